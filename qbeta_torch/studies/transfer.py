"""Discover eigenoptions once in Four Rooms without a goal, then learn many goals with them.

Each seed discovers its own options with the network. The goals are learned by the paper's tabular
learner, which is fast enough to give every arm its own step size on a seed kept for tuning.
"""

import json
import logging
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.interpolation import escaped
from qbeta_torch.config.settings import nested
from qbeta_torch.domains.rooms import FOUR, parse_rooms
from qbeta_torch.fingerprint import fingerprint
from qbeta_torch.reference.online import OnlineLearner, Rules
from qbeta_torch.reference.worlds import build_world
from qbeta_torch.reports import plots
from qbeta_torch.reports.tables import Row, write_text
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.studies.plan import FIRST_TUNING_SEED
from qbeta_torch.studies.running import SOURCES
from qbeta_torch.studies.verdicts import Contrast, Finding
from qbeta_torch.sweeps.jobs import Job
from qbeta_torch.training.run import run_training

GAMMA, EPSILON, TIME_LIMIT = 0.99, 0.1, 200
STEP_SIZES = (0.1, 0.3, 0.6)
POINTS, EPISODES = 100, 10
MIN_DISTANCE = 8  # rows and columns between the start and a goal
SOLVED = 0.9  # of the best discounted return


class Arm(NamedTuple):
    """One way of learning a new goal."""

    beta: float
    zeta: float
    plain: bool = False
    with_options: bool = True


PRIMITIVE, TO_THEIR_ENDS = "primitive actions", "options to their ends"
ON_POLICY, OFF_POLICY, MIDDLE = (
    "onpolicy_plain, β = 0.5",
    "offpolicy_plain, β = 0.5",
    "Q(β), β = 0.5",
)
ARMS = {
    PRIMITIVE: Arm(1.0, 1.0, with_options=False),
    TO_THEIR_ENDS: Arm(0.0, 0.0, plain=True),
    ON_POLICY: Arm(0.5, 0.5, plain=True),
    OFF_POLICY: Arm(0.5, 0.0, plain=True),
} | {f"Q(β), β = {beta:g}": Arm(beta, 0.0) for beta in (0.2, 0.5, 1.0)}
Q_BETAS = list(ARMS)[4:]


class Transfer:
    """Curves are [step sizes, goals, points]: the discounted return, as a share of the best."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self.all_seeds = [FIRST_TUNING_SEED, *range(2 if quick else 5)]
        self._goals, self._steps = (4, 20_000) if quick else (20, 100_000)
        self._discovery_steps = 25_600 if quick else 300_032
        source = fingerprint(*SOURCES, "studies/transfer.py")
        self._folder = folder / f"transfer-{source}{'-quick' * quick}"

    def missing_jobs(self) -> list[Job]:
        seeds = [seed for seed in self.all_seeds if not self._path(seed).exists()]
        return [Job(f"seed={seed}", partial(self._run, seed)) for seed in seeds]

    def _path(self, seed: int) -> Path:
        return self._folder / f"seed={seed}" / "curves.json"

    def _run(self, seed: int) -> str:
        folder = self._path(seed).parent
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / "no_goal.txt", FOUR.replace("G", "."))
        run = folder / "discovery"
        settings: dict[str, Any] = {
            "domain": "rooms",
            "domain.layout": escaped(str(folder / "no_goal.txt")),
            "discover": "eigen",
        }
        settings |= {
            "run_dir": escaped(str(run)),
            "resume": RunFolder(run).holds_run(),
            "progress": False,
            "device": "cpu",
        }
        settings |= {"seed": seed, "steps": self._discovery_steps, "keep_replay": False}
        logging.disable(logging.WARNING)  # that no reward was seen, which is the point
        try:
            run_training(
                nested(
                    (settings | {"evaluation.every": 10**9, "evaluation.final_episodes": 1}).items()
                ),
                {},
            )
        finally:
            logging.disable(logging.NOTSET)
        cells = parse_rooms(FOUR, "four")
        far = [cell for cell in np.argwhere(cells != "#") if (cell - 1).sum() >= MIN_DISTANCE]
        goals = generator(seed, "goals").permutation(far)[: self._goals].tolist()
        curves = {
            name: [self._learn(arm, run, goal, seed) for goal in goals]
            for name, arm in ARMS.items()
        }
        write_text(
            self._path(seed),
            json.dumps({k: np.swapaxes(v, 0, 1).tolist() for k, v in curves.items()}),
        )
        return ""

    def _learn(self, arm: Arm, run: Path, goal: list[int], seed: int) -> list[list[float]]:
        options: list[Any] = ["actions", *[{"run": escaped(str(run))}] * arm.with_options]
        task = {"domain": {"name": "rooms", "goal": goal}, "options": options, "discover": None}
        problem = build_problem(fresh_config(task), {})
        world = build_world(problem.domain, problem.options)
        best, curves = _best_return(world.next_state, world.terminates, int(world.starts[0, 0])), []
        for step_size in STEP_SIZES:
            rules = Rules(
                beta=arm.beta,
                zeta=arm.zeta,
                plain=arm.plain,
                greedy=True,
                gamma=GAMMA,
                epsilon=EPSILON,
                epsilon_opt=0.0,
                max_segment=TIME_LIMIT,
                step_size=step_size,
            )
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
        tuning, *reported = (json.loads(self._path(s).read_bytes()) for s in self.all_seeds)
        best = {name: int(np.mean(tuning[name], (1, 2)).argmax()) for name in ARMS}
        return {name: np.array([run[name][best[name]] for run in reported]) for name in ARMS}

    def steps_to_solve(self, curves: np.ndarray) -> np.ndarray:
        """Return the mean over goals. A goal that is never solved counts as the whole run."""
        solved = curves >= SOLVED
        return np.where(solved.any(-1), self._marks()[solved.argmax(-1)], self._steps).mean(1)

    def findings(self) -> list[Finding]:
        curves = self.curves()
        steps = {name: self.steps_to_solve(each) for name, each in curves.items()}
        final = {name: each[..., -POINTS // 10 :].mean((1, 2)) for name, each in curves.items()}
        saved, share = "steps saved for each goal", self._discovery_steps / self._goals
        pairs: list[tuple[int, str, str, np.ndarray]] = []
        for name in (TO_THEIR_ENDS, *Q_BETAS):
            pairs.append(
                (1, f"{name} is faster than {PRIMITIVE}", saved, steps[PRIMITIVE] - steps[name])
            )
            statement = f"{name} is faster, counting discovery spread over {self._goals} goals"
            pairs.append((2, statement, saved, steps[PRIMITIVE] - steps[name] - share))
        for name in Q_BETAS:
            pairs.append(
                (
                    3,
                    f"{name} ends better than {TO_THEIR_ENDS}",
                    "gain in share of the best return",
                    final[name] - final[TO_THEIR_ENDS],
                )
            )
        for name in (ON_POLICY, OFF_POLICY):
            pairs.append((4, f"{MIDDLE} is faster than {name}", saved, steps[name] - steps[MIDDLE]))
        return [
            Finding(claim, statement, effect, "table", "steps", [Contrast(statement, values)])
            for claim, statement, effect, values in pairs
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
        return self._discovery_steps / self._goals * ARMS[name].with_options

    def draw(self, folder: Path) -> Path:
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
        return plots.save(figure, folder / "transfer_curves.png")


def _best_return(next_state: np.ndarray, terminates: np.ndarray, start: int) -> float:
    values = np.zeros(len(next_state))
    for _ in range(TIME_LIMIT):
        values = np.where(terminates, 1, GAMMA * values[next_state]).max(1)
    return float(values[start])
