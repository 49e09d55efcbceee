"""Everything a run measures and reports. Nothing here changes what is learned."""

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from qbeta_torch.agent.actor import Actor
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.domains.base import Domain
from qbeta_torch.evaluation.episodes import evaluate_actor
from qbeta_torch.evaluation.exact import ExactCheck
from qbeta_torch.files import replacing
from qbeta_torch.replay.collector import Collector
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.training.dashboard import Dashboard

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EvaluationPlan:
    domain: Domain
    gamma: float
    seed: int
    extra_betas: list[float]
    exact: ExactCheck | None


class Monitor:
    def __init__(
        self, plan: EvaluationPlan, actor: Actor, collector: Collector, dashboard: Dashboard
    ) -> None:
        self._plan = plan
        self._actor = actor
        self._collector = collector
        self._dashboard = dashboard
        self._totals: Counter[str] = Counter()  # at the last report
        self._option_steps = np.zeros(len(actor.option_names), np.int64)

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
        self._dashboard.scalars("exploration", self._collector.behaviour.figures(), totals["steps"])
        used = option_steps - self._option_steps
        self._dashboard.option_use(self._actor.option_names, used, totals["steps"])
        self._totals, self._option_steps = totals, option_steps

    def evaluate(self, episodes: int) -> dict[str, Any]:
        """Return the measured parts of summary.json."""
        results = self._measure(self._actor, episodes, "eval", "exact")
        if self._plan.extra_betas:
            results["extra_betas"] = [
                self._measure(
                    self._actor.with_beta(b), episodes, f"eval_beta_{b:g}", f"exact_beta_{b:g}"
                )
                for b in self._plan.extra_betas
            ]
        return results

    def _measure(self, actor: Actor, episodes: int, group: str, exact_group: str) -> dict[str, Any]:
        step = self._collector.totals["steps"]
        rng = generator(self._plan.seed, "evaluation", step)
        evaluation = evaluate_actor(actor, self._plan.domain, self._plan.gamma, episodes, rng)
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
        if self._plan.exact:
            results["exact"] = self._plan.exact.measure(actor)
            self._dashboard.scalars(exact_group, results["exact"], step)
        return results

    def draw(self, results: dict[str, Any], folder: RunFolder) -> None:
        # Imported here, so that the first step does not wait for matplotlib.
        from qbeta_torch.evaluation.pictures import beta_picture, policy_picture

        step = self._collector.totals["steps"]
        picture = policy_picture(self._actor, self._plan.domain)
        if picture is not None:
            self._dashboard.picture("policy", picture, step)
            with replacing(folder.picture) as file:
                Image.fromarray(picture).save(file, "PNG")
        if self._plan.extra_betas:
            each = [entry["evaluation"] for entry in (results, *results["extra_betas"])]
            returns = {e["beta"]: e["return_mean"] for e in each if isinstance(e["beta"], float)}
            self._dashboard.picture("return_against_beta", beta_picture(returns), step)

    def state_dict(self) -> dict[str, Any]:
        return {"totals": dict(self._totals), "option_steps": self._option_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._totals, self._option_steps = Counter(state["totals"]), state["option_steps"]
