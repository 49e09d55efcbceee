"""Discover eigenoptions once in Four Rooms without a goal, then learn many goals with them.

Each seed discovers its own options with the network. The goals are learned by the paper's tabular
learner, which is fast enough to give every arm its own step size on a seed kept for tuning.
"""

from pathlib import Path
from typing import Any

import numpy as np

from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.interpolation import escaped
from qbeta_torch.config.settings import Settings
from qbeta_torch.domains.rooms import FOUR, parse_rooms
from qbeta_torch.reference.online import OnlineLearner
from qbeta_torch.reference.worlds import build_world
from qbeta_torch.reports import plots
from qbeta_torch.reports.tables import Row, write_text
from qbeta_torch.studies.by_seed import StudyBySeed, train_quietly
from qbeta_torch.studies.plan import FIRST_TUNING_SEED
from qbeta_torch.studies.trials import online_rules
from qbeta_torch.studies.verdicts import Contrast, Finding

GAMMA, TIME_LIMIT = 0.99, 200
STEP_SIZES = (0.1, 0.3, 0.6)
POINTS, EPISODES = 100, 10
MIN_DISTANCE = 8  # rows and columns between the start and a goal
SOLVED = 0.9  # of the best discounted return


PRIMITIVE, TO_THEIR_ENDS = "primitive actions", "options to their ends"
ON_POLICY, OFF_POLICY = "onpolicy_plain, β = 0.5", "offpolicy_plain, β = 0.5"
Q_BETAS = {f"Q(β), β = {beta:g}": {"beta": beta} for beta in (0.2, 0.5, 1.0)}
MIDDLE = "Q(β), β = 0.5"
ARMS: dict[str, Settings] = {
    PRIMITIVE: {"beta": 1.0, "zeta": 1.0, "options": "actions"},
    TO_THEIR_ENDS: {"beta": 0.0, "algorithm": "offpolicy_plain"},
    ON_POLICY: {"beta": 0.5, "algorithm": "onpolicy_plain", "zeta": None},
    OFF_POLICY: {"beta": 0.5, "algorithm": "offpolicy_plain"},
    **Q_BETAS,
}
COMMON = {"zeta": 0.0, "gamma": GAMMA, "epsilon": 0.1, "epsilon_opt": 0.0, "discover": None}


class Transfer(StudyBySeed):
    """Curves are [goals, step sizes, points]: the discounted return, as a share of the best."""

    def __init__(self, folder: Path, quick: bool) -> None:
        super().__init__(folder, "transfer", quick, [FIRST_TUNING_SEED, *range(2 if quick else 5)])
        self._goals, self._steps = (4, 20_000) if quick else (20, 100_000)
        self._discovery_steps = 25_600 if quick else 300_032

    def measure(self, seed: int, folder: Path) -> dict[str, Any]:
        layout, run = folder / "no_goal.txt", folder / "discovery"
        write_text(layout, FOUR.replace("G", "."))
        settings: Settings = {"domain": "rooms", "domain.layout": layout, "discover": "eigen"}
        settings |= {"seed": seed, "steps": self._discovery_steps, "run_dir": run, "resume": True}
        train_quietly(settings | {"evaluation": {"every": 10**9, "final_episodes": 1}})
        free = np.argwhere(parse_rooms(FOUR, "four") != "#")
        far = [place for place in free if (place - 1).sum() >= MIN_DISTANCE]
        goals = generator(seed, "goals").permutation(far)[: self._goals].tolist()
        common = COMMON | {"options": ["actions", {"run": escaped(str(run))}]}
        return {
            name: [self._learn(common | arm, goal, seed) for goal in goals]
            for name, arm in ARMS.items()
        }

    def _learn(self, arm: Settings, goal: list[int], seed: int) -> list[list[float]]:
        config = fresh_config(arm | {"domain": {"name": "rooms", "goal": goal}})
        problem = build_problem(config, {})
        world = build_world(problem.domain, problem.options)
        best, curves = _best_return(world.next_state, world.terminates, int(world.starts[0, 0])), []
        for step_size in STEP_SIZES:
            rules = online_rules(config, step_size, TIME_LIMIT)
            learner = OnlineLearner(world, rules, generator(seed, "online", *goal))
            rng, curve = generator(seed, "evaluation", *goal), []
            for mark in self._marks():
                learner.learn(mark)
                curve.append(learner.evaluate(EPISODES, rng)[0] / best)
            curves.append(curve)
        return curves

    def _marks(self) -> np.ndarray:
        return np.linspace(0, self._steps, POINTS + 1)[1:]

    def curves(self) -> dict[str, np.ndarray]:
        """Return each arm's [seeds, goals, points], at the step size that did best in tuning."""
        tuning, *reported = self.stored()
        best = {name: np.mean(tuning[name], (0, 2)).argmax() for name in ARMS}
        return {name: np.array([run[name] for run in reported])[:, :, best[name]] for name in ARMS}

    def steps_to_solve(self, curves: np.ndarray) -> np.ndarray:
        """Return the mean over goals. A goal that is never solved counts as the whole run."""
        solved = curves >= SOLVED
        return np.where(solved.any(-1), self._marks()[solved.argmax(-1)], self._steps).mean(1)

    def findings(self) -> list[Finding]:
        curves = self.curves()
        steps = {name: self.steps_to_solve(each) for name, each in curves.items()}
        final = {name: each[..., -POINTS // 10 :].mean((1, 2)) for name, each in curves.items()}
        saved, gain = "steps saved for each goal", "gain in share of the best return"
        spread = f"counting discovery spread over {self._goals} goals"
        claims: list[tuple[int, str, str, np.ndarray]] = []
        for name in (TO_THEIR_ENDS, *Q_BETAS):
            fewer = steps[PRIMITIVE] - steps[name]
            claims.append((1, f"{name} is faster than {PRIMITIVE}", saved, fewer))
            claims.append((2, f"{name} is faster, {spread}", saved, fewer - self._cost(name)))
        for name in Q_BETAS:
            better = final[name] - final[TO_THEIR_ENDS]
            claims.append((3, f"{name} ends better than {TO_THEIR_ENDS}", gain, better))
        for name in (ON_POLICY, OFF_POLICY):
            fewer = steps[name] - steps[MIDDLE]
            claims.append((4, f"{MIDDLE} is faster than {name}", saved, fewer))
        return [
            Finding(claim, statement, effect, "table", "steps", [Contrast(statement, values)])
            for claim, statement, effect, values in claims
        ]

    def rows(self) -> list[Row]:
        return [
            {
                "arm": name,
                "seed": seed,
                "step": int(step),
                "step_with_discovery": int(step + self._cost(name)),
                "share_of_best_return": value,
            }
            for name, curves in self.curves().items()
            for seed, curve in enumerate(curves.mean(1).tolist())
            for step, value in zip(self._marks(), curve, strict=True)
        ]

    def _cost(self, name: str) -> float:
        return self._discovery_steps / self._goals * (name != PRIMITIVE)

    def draw(self, folder: Path) -> list[Path]:
        figure, grid = plots.panels(1, 2, width=4.6, sharey=True)
        titles = ("Without the steps of discovery", f"With them, spread over {self._goals} goals")
        for counted, (axes, title) in enumerate(zip(grid[0], titles, strict=True)):
            for index, (name, curves) in enumerate(self.curves().items()):
                steps = self._marks() + counted * self._cost(name)
                plots.draw_medians(axes, steps, curves.mean(1), name, plots.style(index))
            plots.label_clock(axes, "steps")
            axes.set(title=title, xlabel="environment steps for each goal")
        grid[0, 0].set_ylabel("share of the best return")
        plots.legend_beside(grid[0, 1])
        return [plots.save(figure, folder / "transfer_curves.png")]


def _best_return(next_state: np.ndarray, terminates: np.ndarray, start: int) -> float:
    values = np.zeros(len(next_state))
    for _ in range(TIME_LIMIT):
        values = np.where(terminates, 1, GAMMA * values[next_state]).max(1)
    return float(values[start])
