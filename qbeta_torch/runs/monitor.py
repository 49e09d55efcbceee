"""Everything a run measures and reports. Nothing here changes what is learned."""

import logging
from collections import Counter
from typing import Any

import numpy as np
from PIL import Image

from qbeta_torch.config.schema import Config
from qbeta_torch.learning.agent import Agent
from qbeta_torch.learning.collector import Collector
from qbeta_torch.runs.assembly import generator
from qbeta_torch.runs.dashboard import Dashboard
from qbeta_torch.runs.evaluation import evaluate_agent, with_beta
from qbeta_torch.runs.exact import ExactCheck
from qbeta_torch.runs.files import replacing
from qbeta_torch.runs.folder import RunFolder
from qbeta_torch.runs.problem import Problem

log = logging.getLogger(__name__)


class Monitor:
    def __init__(
        self,
        config: Config,
        problem: Problem,
        agent: Agent,
        collector: Collector,
        dashboard: Dashboard,
    ) -> None:
        self._config = config
        self._problem = problem
        self._agent = agent
        self._collector = collector
        self._dashboard = dashboard
        self._exact = ExactCheck.where_possible(config, problem)
        self._totals: Counter[str] = Counter()  # at the last report
        self._option_steps = np.zeros(len(problem.options), np.int64)

    def report_behaviour(self) -> None:
        totals, option_steps = self._collector.totals.copy(), self._collector.option_steps
        new = {
            key: totals[key] - self._totals[key]
            for key in ("steps", "decisions", "episodes", "return", "length")
        }
        figures = {"decisions": totals["decisions"], "episodes": totals["episodes"]}
        means = {key: new[key] / new["episodes"] for key in ("return", "length") if new["episodes"]}
        if new["decisions"]:
            means["segment_length"] = new["steps"] / new["decisions"]
        self._dashboard.scalars("train", figures | means, totals["steps"])
        used = option_steps - self._option_steps
        self._dashboard.option_use(self._agent.option_names, used, totals["steps"])
        self._totals, self._option_steps = totals, option_steps

    def evaluate(self, episodes: int) -> dict[str, Any]:
        """Return the measured parts of summary.json."""
        results = self._measure(self._agent, episodes, "eval", "exact")
        if self._config.extra_betas:
            results["extra_betas"] = [
                self._measure(
                    with_beta(self._agent, b), episodes, f"eval_beta_{b:g}", f"exact_beta_{b:g}"
                )
                for b in self._config.extra_betas
            ]
        return results

    def _measure(self, agent: Agent, episodes: int, group: str, exact_group: str) -> dict[str, Any]:
        step = self._collector.totals["steps"]
        rng = generator(self._config.seed, "evaluation", step)
        evaluation = evaluate_agent(agent, self._problem.domain, self._config.gamma, episodes, rng)
        figures = evaluation.figures
        curves = {
            name: figures[f"{name}_mean"] for name in ("return", "length", "discounted_return")
        }
        curves["terminated_fraction"] = figures["terminated_fraction"]
        curves["predicted_value"] = evaluation.predicted_value
        self._dashboard.scalars(group, curves, step)
        shown = ", ".join(f"{name} {value:.5g}" for name, value in curves.items())
        log.info("Step %d, %s: %s", step, group, shown)
        results: dict[str, Any] = {"evaluation": figures}
        if self._exact:
            results["exact"] = self._exact.measure(agent)
            self._dashboard.scalars(exact_group, results["exact"], step)
        return results

    def draw(self, results: dict[str, Any], folder: RunFolder) -> None:
        # Imported here, so that the first step does not wait for matplotlib.
        from qbeta_torch.runs.pictures import beta_picture, policy_picture

        step = self._collector.totals["steps"]
        picture = policy_picture(self._agent, self._problem.domain)
        if picture is not None:
            self._dashboard.picture("policy", picture, step)
            with replacing(folder.picture) as file:
                Image.fromarray(picture).save(file, "PNG")
        if self._config.extra_betas:
            each = [entry["evaluation"] for entry in (results, *results["extra_betas"])]
            returns = {e["beta"]: e["return_mean"] for e in each if isinstance(e["beta"], float)}
            self._dashboard.picture("return_against_beta", beta_picture(returns), step)

    def state_dict(self) -> dict[str, Any]:
        return {"totals": dict(self._totals), "option_steps": self._option_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._totals, self._option_steps = Counter(state["totals"]), state["option_steps"]
