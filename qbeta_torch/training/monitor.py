"""Everything a run measures and reports. Nothing here changes what is learned."""

import logging
from collections import Counter
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from qbeta_torch.agent.actor import Actor
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config.schema import Config
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.domains.exact import actions_of
from qbeta_torch.domains.interface import Domain
from qbeta_torch.evaluation.episodes import Evaluation, evaluate_actor, guide_player, score
from qbeta_torch.evaluation.exact import ExactCheck
from qbeta_torch.evaluation.visits import VisitMap
from qbeta_torch.files import replacing
from qbeta_torch.loop import Loop
from qbeta_torch.options.guide import Guide
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.training.dashboard import Dashboard

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EvaluationPlan:
    """What a run's evaluations measure."""

    domain: Domain
    gamma: float
    seed: int
    extra_betas: list[float]
    exact: ExactCheck | None
    visits: VisitMap | None

    @classmethod
    def of(cls, config: Config, problem: Problem, actor: Actor) -> "EvaluationPlan":
        domain, exact = problem.domain, None
        if domain.actions.count and not actor.policy.memories:  # else there is no table
            noise = 0.0 if config.all_options or problem.learned.policies else config.epsilon_opt
            exact = ExactCheck.where_possible(domain, problem.options, config.gamma, noise)
        visits = VisitMap.where_possible(domain) if config.behaviour != "paper" else None
        return cls(domain, config.gamma, config.seed, config.extra_betas, exact, visits)


class Monitor:
    """Writes a run's metrics and pictures."""

    def __init__(
        self, plan: EvaluationPlan, actor: Actor, loop: Loop, dashboard: Dashboard
    ) -> None:
        self._plan = plan
        self._actor = actor
        self._collector = loop.collector
        self._history: list[list[float]] = []  # at each report: steps, episodes and returns so far
        self.last_evaluation: Evaluation | None = None
        self._cut_at: int | None = None  # while episodes have no end, which is slow to find out
        self._guide_return: float | None = None
        self._dashboard = dashboard
        self._totals: Counter[str] = Counter()  # at the last report
        self._option_steps, self._option_starts = np.zeros((2, len(actor.option_names)), np.int64)

    def note_step(self) -> None:
        if self._plan.visits:
            self._plan.visits.add(self._collector.now.observations)

    def recent_returns(self) -> tuple[int, float]:
        """Return how many training episodes ended in the last tenth, and their mean return."""
        totals = self._collector.tally.totals
        earlier = [row for row in self._history if row[0] <= 0.9 * totals["steps"]]
        _, episodes, returns = earlier[-1] if earlier else (0, 0, 0)
        count = int(totals["episodes"] - episodes)
        return count, (totals["return"] - returns) / max(count, 1)

    def _coverage(self) -> dict[str, float]:
        if self._plan.visits:
            return {"coverage": int(np.count_nonzero(self._plan.visits.counts))}
        visits = self._collector.visits
        return {"coverage": visits.coverage()} if isinstance(visits, VisitCounts) else {}

    def _exploration(self) -> dict[str, float]:
        figures = dict(self._collector.behaviour.figures()) | self._coverage()
        if guiding := self._collector.guiding:
            figures["guide_trust"] = guiding.trust
        figures["reward_density"] = self._collector.rewards.density
        if first := self._collector.rewards.first_reward:
            figures["first_reward_step"] = first[0]
        return figures

    def report_behaviour(self) -> None:
        totals, option_steps = (
            self._collector.tally.totals.copy(),
            self._collector.tally.option_steps.copy(),
        )
        new = {
            key: totals[key] - self._totals[key]
            for key in ("steps", "decisions", "episodes", "return", "length")
        }
        figures = {"decisions": totals["decisions"], "episodes": totals["episodes"]}
        means = {key: new[key] / new["episodes"] for key in ("return", "length") if new["episodes"]}
        if new["decisions"]:
            means["segment_length"] = new["steps"] / new["decisions"]
        self._dashboard.scalars("train", figures | means, totals["steps"])
        self._dashboard.scalars("exploration", self._exploration(), totals["steps"])
        used = option_steps - self._option_steps
        if self._actor.policy.names_its_choices:
            self._dashboard.option_use(self._actor.option_names, used, totals["steps"])
            starts = self._collector.tally.option_starts - self._option_starts
            self._dashboard.option_durations(
                self._actor.option_names, used, starts, totals["steps"]
            )
        self._totals, self._option_steps = totals, option_steps
        self._option_starts = self._collector.tally.option_starts.copy()
        self._history.append([totals[key] for key in ("steps", "episodes", "return")])

    def evaluate(self, episodes: int, is_final: bool) -> dict[str, Any]:
        """Return the measured parts of summary.json."""
        self._cut_at = None if is_final else self._cut_at
        results = self._measure(self._actor, episodes, "eval", "exact")
        self._cut_at = results["evaluation"].get("cut_at")
        if guiding := self._collector.guiding:
            results |= self._measure_guide(guiding.guide, episodes, is_final)
        if self._plan.extra_betas:
            results["extra_betas"] = [
                self._measure(
                    self._actor.with_beta(b), episodes, f"eval_beta_{b:g}", f"exact_beta_{b:g}"
                )
                for b in self._plan.extra_betas
            ]
        return results

    def play(self, actor: Actor, episodes: int) -> Evaluation:
        rng = generator(self._plan.seed, "evaluation", self._collector.tally.totals["steps"])
        return evaluate_actor(
            actor, self._plan.domain, self._plan.gamma, episodes, rng, self._cut_at
        )

    def _measure_guide(self, guide: Guide, episodes: int, is_final: bool) -> dict[str, Any]:
        """A guide does not change, and may be slow, so it plays only at first and at the end."""
        step, results = self._collector.tally.totals["steps"], {}
        if is_final or self._guide_return is None:
            domain = copy(self._plan.domain)
            if domain.action_levels:  # which only the agent must keep to
                domain.actions = actions_of(domain.action_space, None)
            player = partial(guide_player, replace(guide, actions=domain.actions))
            rng = generator(self._plan.seed, "evaluation", step)
            figures, _ = score(player, domain, self._plan.gamma, episodes, rng, self._cut_at)
            self._guide_return, results = figures["return_mean"], {"guide": {"beta": 0.0} | figures}
            log.info("The guide, over the same episodes: return %.5g", self._guide_return)
        assert self._guide_return is not None
        self._dashboard.scalars("eval", {"guide_return": self._guide_return}, step)
        return results

    def _measure(self, actor: Actor, episodes: int, group: str, exact_group: str) -> dict[str, Any]:
        step = self._collector.tally.totals["steps"]
        evaluation = self.play(actor, episodes)
        figures = evaluation.figures
        if actor is self._actor:
            self.last_evaluation = evaluation
        curves = {
            name: figures[f"{name}_mean"] for name in ("return", "length", "discounted_return")
        }
        shares = ("terminated_fraction", "success_rate", "success_once_rate")
        curves |= {name: figures[name] for name in shares if name in figures}
        curves["predicted_value"] = evaluation.predicted_value
        self._dashboard.scalars(group, curves, step)
        logged = curves | self._coverage()
        shown = ", ".join(f"{name} {value:.5g}" for name, value in logged.items())
        log.info("Step %d, %s: %s, over %d episodes", step, group, shown, episodes)
        results: dict[str, Any] = {"evaluation": figures}
        if self._plan.exact:
            results["exact"] = self._plan.exact.measure(actor)
            self._dashboard.scalars(exact_group, results["exact"], step)
        return results

    def draw(self, results: dict[str, Any], folder: RunFolder) -> None:
        # Imported here, so that the first step does not wait for matplotlib.
        from qbeta_torch.evaluation.pictures import beta_picture, policy_picture, visits_picture

        step = self._collector.tally.totals["steps"]
        pictures = {folder.picture: policy_picture(self._actor, self._plan.domain)}
        if self._plan.visits:
            pictures[folder.visits] = visits_picture(self._plan.visits.counts, self._plan.domain)
        for path, picture in pictures.items():
            if picture is not None:
                self._dashboard.picture(path.stem, picture, step)
                with replacing(path) as file:
                    Image.fromarray(picture).save(file, "PNG")
        if self._plan.extra_betas:
            each = [entry["evaluation"] for entry in (results, *results["extra_betas"])]
            returns = {e["beta"]: e["return_mean"] for e in each if isinstance(e["beta"], float)}
            self._dashboard.picture("return_against_beta", beta_picture(returns), step)

    def state_dict(self) -> dict[str, Any]:
        return {
            "totals": dict(self._totals),
            "option_steps": self._option_steps,
            "option_starts": self._option_starts,
            "history": self._history,
            "guide_return": self._guide_return,
            "cut_at": self._cut_at,
            "visits": self._plan.visits and self._plan.visits.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._totals, self._option_steps = Counter(state["totals"]), state["option_steps"]
        self._history, self._option_starts = state["history"], state["option_starts"]
        self._cut_at = state["cut_at"]
        self._guide_return = state["guide_return"]
        if self._plan.visits:
            self._plan.visits.load_state_dict(state["visits"])
