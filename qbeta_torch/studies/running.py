"""Tunes an arm and runs its seeds. Each batch of runs is stored, and is never run twice."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qbeta_torch import __version__
from qbeta_torch.errors import RunError
from qbeta_torch.reports.tables import write_text
from qbeta_torch.studies.plan import FIRST_TUNING_SEED, LONG, NETWORK, Arm
from qbeta_torch.studies.results import Chosen, at_the_end, over_the_run, resampled
from qbeta_torch.studies.trials import Trials


class UnfinishedError(RunError):
    pass


@dataclass(frozen=True)
class Runner:
    folder: Path
    lower_is_better: bool
    may_run: bool

    def outcome(self, arm: Arm) -> dict[str, Chosen]:
        """The reported runs for each clock, with the candidate that did best on it."""
        best = self._tune(arm)
        outcome: dict[str, Chosen] = {}
        for index in sorted(set(best.values())):
            horizons = {c: horizon for c, horizon in arm.horizons.items() if best[c] == index}
            runs = self._batch(arm, arm.candidates[index], horizons, range(arm.seeds))
            outcome |= {c: Chosen(arm.candidates[index], runs, horizons[c]) for c in horizons}
        return outcome

    def _tune(self, arm: Arm) -> dict[str, int]:
        if len(arm.candidates) == 1:
            return dict.fromkeys(arm.horizons, 0)
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + arm.tuning_seeds)
        batches = [self._batch(arm, each, arm.horizons, seeds) for each in arm.candidates]
        best = {}
        for clock, horizon in arm.horizons.items():
            score = at_the_end if clock == LONG else over_the_run
            scores = [score(resampled(runs, clock, horizon)).mean() for runs in batches]
            best[clock] = int(
                np.nanargmin(scores) if self.lower_is_better else np.nanargmax(scores)
            )
        return best

    def _batch(
        self, arm: Arm, candidate: dict[str, float], horizons: dict[str, int], seeds: range
    ) -> list[np.ndarray]:
        config = arm.config(candidate, seeds[0])
        about = {
            "version": __version__,
            "learner": arm.cell.learner,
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
                raise UnfinishedError(f"{arm.cell} is unfinished.") from None
        trials = Trials(config)
        if arm.cell.learner == NETWORK:
            trials.network(0, config.learner.warmup + 4 * config.num_envs, 1)  # compiles
            runs = [trials.network(seed, config.steps) for seed in seeds]
        else:
            runs = [trials.online(candidate["step_size"], horizons, seed) for seed in seeds]
        write_text(path, json.dumps(about | {"runs": [run.tolist() for run in runs]}))
        return runs
