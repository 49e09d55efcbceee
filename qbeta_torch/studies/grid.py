"""A study over a grid of conditions: tunes each arm, and runs its seeds.

Each batch of runs is stored, and is never run twice.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from types import ModuleType

import numpy as np

from qbeta_torch.errors import RunError
from qbeta_torch.fingerprint import fingerprint
from qbeta_torch.reports.tables import Row, write_text
from qbeta_torch.studies.plan import FIRST_TUNING_SEED, NETWORK, Arm
from qbeta_torch.studies.results import (
    Chosen,
    Outcome,
    Results,
    Score,
    at_the_end,
    over_the_run,
    resampled,
)
from qbeta_torch.studies.trials import Trials
from qbeta_torch.studies.verdicts import Finding
from qbeta_torch.sweeps.jobs import Job

# What a run's numbers depend on, besides its settings.
_FOLDERS = "domains options reference agent replay learning discovery fast assembly"
SOURCES = [f"{folder}/**/*.py" for folder in _FOLDERS.split()]
SOURCES += ["domains/pinball/*.cfg", "evaluation/episodes.py", "schedules.py", "loop.py"]
SOURCES += ["studies/trials.py"]


class Grid:
    """`subject` is the module that has the study's arms, claims and charts."""

    unit = "conditions"

    def __init__(self, subject: ModuleType, folder: Path, quick: bool, network: bool) -> None:
        self._subject, self._quick = subject, quick
        self._runner = Runner(folder, subject.LOWER_IS_BETTER)
        self._arms = [a for a in subject.arms(quick) if network or a.condition.learner != NETWORK]
        self.size = len(self._arms)

    def missing_jobs(self) -> list[Job]:
        arms = [arm for arm in self._arms if not self._runner.has_finished(arm)]
        return [Job(str(arm.condition), partial(self._runner.finish, arm)) for arm in arms]

    @cached_property
    def _results(self) -> Results:
        return Results({arm.condition: self._runner.outcome(arm) for arm in self._arms})

    def findings(self) -> list[Finding]:
        return self._subject.findings(self._results, self._quick)

    def rows(self) -> list[Row]:
        return self._results.rows(self._subject.MEASURE)

    def draw(self, folder: Path) -> list[Path]:
        return [path for c in self._subject.charts() if (path := c.draw(self._results, folder))]


@dataclass(frozen=True)
class Runner:
    """Runs what is missing of a study, and keeps what is done."""

    folder: Path
    lower_is_better: bool
    may_run: bool = True

    def finish(self, arm: Arm) -> None:
        self.outcome(arm)

    def has_finished(self, arm: Arm) -> bool:
        try:
            return bool(replace(self, may_run=False).outcome(arm))
        except RunError:
            return False

    def outcome(self, arm: Arm) -> Outcome:
        """The reported runs for each clock and score, with the candidate that did best on them."""
        best = self._tune(arm)
        outcome: Outcome = {}
        for index, candidate in enumerate(arm.candidates):
            if aims := [aim for aim in best if best[aim] == index]:
                horizons = {clock: arm.horizons[clock] for clock, _ in aims}
                runs = self._batch(arm, candidate, horizons, range(arm.seeds))
                outcome |= {aim: Chosen(candidate, runs, horizons[aim[0]]) for aim in aims}
        return outcome

    def _tune(self, arm: Arm) -> dict[tuple[str, Score], int]:
        if len(arm.candidates) == 1:
            return {(clock, over_the_run): 0 for clock in arm.horizons}
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + arm.tuning_seeds)
        batches = [self._batch(arm, each, arm.horizons, seeds) for each in arm.candidates]
        # A network's step size falls to zero, so one choice serves for its end too.
        scores = [over_the_run] if arm.condition.learner == NETWORK else [over_the_run, at_the_end]
        pick, best = np.nanargmin if self.lower_is_better else np.nanargmax, {}
        for (clock, horizon), score in product(arm.horizons.items(), scores):
            means = [score(resampled(runs, clock, horizon)).mean() for runs in batches]
            best[clock, score] = int(pick(means))
        return best

    def _batch(
        self, arm: Arm, candidate: dict[str, float], horizons: dict[str, int], seeds: range
    ) -> list[np.ndarray]:
        config = arm.config(candidate, seeds[0])
        about = {
            "source": fingerprint(*SOURCES),
            "learner": arm.condition.learner,
            "candidate": candidate,
            "horizons": horizons,
            "seeds": list(seeds),
            "config": config.model_dump(),
        }
        # Named by all that defines it, so that other settings never pass for these.
        name = hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()[:20]
        path = self.folder / f"{name}.json"
        try:
            return [np.array(run, float) for run in json.loads(path.read_bytes())["runs"]]
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            if not self.may_run:
                raise RunError(f"{arm.condition} is unfinished.") from None
        trials = Trials(config)
        if arm.condition.learner == NETWORK:
            trials.network(0, config.learner.warmup + 4 * config.num_envs, 1)  # compiles
            runs = [trials.network(seed, config.steps) for seed in seeds]
        else:
            runs = [trials.online(candidate["step_size"], horizons, seed) for seed in seeds]
        write_text(path, json.dumps(about | {"runs": [run.tolist() for run in runs]}))
        return runs
