"""Do learned options shrink to single steps, and does a long target termination prevent that?

Each arm learns the east doorway of Four Rooms, and then a goal in the room beyond it, as in Bacon
et al. (2017). All arms have the settings of +experiment=option_critic, and none is tuned further.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.assembly.solving import solve_config
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.gallery.use import record_use
from qbeta_torch.reports import plots
from qbeta_torch.reports.tables import Row
from qbeta_torch.studies.by_seed import StudyBySeed, train_quietly
from qbeta_torch.studies.verdicts import Contrast, Finding

CRITIC, COST = "option-critic", "option-critic with a cost"
LONG, PRIMITIVE = "β = 0.1 under ζ = 1", "primitive actions"
ARMS: dict[str, dict[str, Any]] = {
    CRITIC: {},
    COST: {"deliberation_cost": 0.02},
    LONG: {"beta": 0.1, "zeta": 1.0},
    PRIMITIVE: {"options": "actions", "beta": 1.0, "zeta": 1.0},
}
DOORWAY = [7, 9]
POINTS, EPISODES, ENVS = 10, 16, 64


class LearnedOptionsStudy(StudyBySeed):
    """A curve is the discounted return as a share of the best, before and after the goal moves."""

    def __init__(self, folder: Path, quick: bool) -> None:
        super().__init__(folder, "learned_options", quick, list(range(2 if quick else 5)))
        self._points = 2 if quick else POINTS
        self._steps = self._points * ENVS * (12 if quick else 100)
        self._episodes = 2 if quick else EPISODES

    def measure(self, seed: int, folder: Path) -> dict[str, Any]:
        moved = generator(seed, "goal").integers([9, 7], 12).tolist()
        results = {}
        for name, arm in ARMS.items():
            with TemporaryDirectory(dir=folder) as runs:
                first = arm | {"seed": seed, "run_dir": f"{runs}/first"}
                second = first | {"run_dir": f"{runs}/second", "init": first["run_dir"]}
                before, duration = self._learn(first, DOORWAY)
                after, _ = self._learn(second, moved)
            results[name] = {"before": before, "after": after, "duration": duration}
        return results

    def _learn(self, settings: dict[str, Any], goal: list[int]) -> tuple[list[float], float]:
        """Return the curve, and the mean steps between changes of option at its end."""
        task = {"domain": {"name": "rooms", "goal": goal}}
        best = solve_config(fresh_config(task | {"agent": "paper"}), {}).start_value
        plan = {"every": self._steps // self._points, "episodes": self._episodes}
        plan["final_episodes"] = self._episodes
        common = {"experiment": "option_critic", "steps": self._steps, "evaluation": plan}
        curve: list[float] = []

        def note(_: object, figures: dict[str, Any]) -> None:
            curve.append(figures["discounted_return_mean"] / best)

        agent = train_quietly(settings | common | {"domain.goal": goal}, note).agent
        used = record_use(agent._actor, build_problem(fresh_config(task), {}).domain, 4, 0)
        return curve, sum(each.steps for each in used) / sum(len(each.chosen_at) for each in used)

    def _measured(self, what: str) -> dict[str, np.ndarray]:
        return {name: np.array([run[name][what] for run in self.stored()]) for name in ARMS}

    def findings(self) -> list[Finding]:
        before, after = (
            {name: curves.mean(1) for name, curves in self._measured(phase).items()}
            for phase in ("before", "after")
        )
        share = "gain in the mean share of the best return"
        claims = [
            (1, "learns the first goal better than", share, before),
            (2, "keeps an option for longer than", "gain in steps", self._measured("duration")),
            (3, "recovers from the move better than", share, after),
        ]
        pairs = [(CRITIC, PRIMITIVE), (COST, CRITIC), (LONG, CRITIC), (LONG, COST)]
        return [
            Finding(claim, text, effect, "Four Rooms", "", [Contrast(text, by[one] - by[other])])
            for claim, verb, effect, by in claims
            for one, other in pairs
            for text in [f"{one} {verb} {other}"]
        ]

    def _curves(self) -> dict[str, np.ndarray]:
        after = self._measured("after")
        return {
            name: np.hstack([each, after[name]]) for name, each in self._measured("before").items()
        }

    def _marks(self) -> np.ndarray:
        return np.arange(1, 2 * self._points + 1) * self._steps // self._points

    def rows(self) -> list[Row]:
        durations = self._measured("duration")
        return [
            {"arm": name, "seed": seed, "step": int(step), "share_of_best_return": value}
            | {"duration_before_the_move": durations[name][seed]}
            for name, curves in self._curves().items()
            for seed, curve in enumerate(curves.tolist())
            for step, value in zip(self._marks(), curve, strict=True)
        ]

    def draw(self, folder: Path) -> list[Path]:
        figure, ((axes,),) = plots.panels(1, 1, width=6.5)
        for index, (name, curves) in enumerate(self._curves().items()):
            plots.draw_medians(axes, self._marks(), curves, name, plots.style(index))
        axes.axvline(self._steps, color="grey", linestyle=":", label="the goal moves")
        plots.label_clock(axes, "steps")
        axes.set(ylabel="share of the best return", title="Medians, and the range over seeds")
        plots.legend_beside(axes)
        return [plots.save(figure, folder / "learned_options.png")]
