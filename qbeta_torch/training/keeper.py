"""Writes a run's checkpoints."""

import logging
import math
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.assembly.discovery import stored_novelty
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.skills import stored_skills
from qbeta_torch.config.schema import Config
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.loop import Loop
from qbeta_torch.storage.checkpoint import read_checkpoint, save_checkpoint
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.storage.replay_files import Reference, remove_replays, save_replay

log = logging.getLogger(__name__)

MAX_UNSAVED_SECONDS = 600  # a slow simulator may never reach `checkpoint_every`
IN_THE_REPLAY_FILE = ("collector", "balancer", "discovery")  # these grow with the run


class Keeper:
    """last.pt holds all that resuming needs, and best.pt the agent with the highest score."""

    def __init__(self, config: Config, assets: Assets, loop: Loop, folder: RunFolder) -> None:
        self._config, self._assets, self._loop, self._folder = config, assets, loop, folder
        self.best = [-math.inf, -math.inf]
        self.replay: Reference | None = None  # that of last.pt
        self._saved_at = time.monotonic()
        folder.last.parent.mkdir(exist_ok=True)

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() - self._saved_at > MAX_UNSAVED_SECONDS

    def respect_earlier_best(self, evaluate: Callable[[Actor], dict[str, Any]]) -> None:
        """best.pt may be from after last.pt, in a stretch that will not go the same way again."""
        try:
            earlier = read_checkpoint(self._folder.best)
        except InputError:  # there is none, or none that could be used
            return
        score = earlier.content.get("score")
        if score is None and earlier.content["steps"] > self._loop.steps:
            actor = self._loop.actor
            policy = replace(actor.policy, network=deepcopy(actor.policy.network))
            actor = replace(actor, policy=policy, progress=earlier.content["progress"])
            earlier.load_into(actor)
            score = _score(evaluate(actor))
        self.best = max(self.best, score or self.best)

    def keep_if_best(self, evaluation: dict[str, Any]) -> None:
        if (score := _score(evaluation)) >= self.best:
            self.best = score
            self._write(self._folder.best, score=score, training=None)

    def save(self, training: dict[str, Any]) -> None:
        """`training` is what resuming needs beside the loop's own state."""
        loop, folder = self._loop, self._folder.last.parent
        training = loop.state_dict() | training | {"best": self.best}
        # The replay goes first and under a new name, so last.pt always has its own beside it.
        bulk = {name: training.pop(name) for name in IN_THE_REPLAY_FILE if name in training}
        is_finished, replay = training["summary"] is not None, None
        if self._config.keep_replay or not is_finished:
            try:
                network = loop.actor.policy.network
                replay = save_replay(folder, loop.steps, network, bulk, self.replay)
            except RunError as error:
                if not is_finished:  # the earlier checkpoint can be resumed, and this could not
                    raise
                log.warning("%s The finished run is saved without it.", error)
        self._write(self._folder.last, training=training | {"replay": replay})
        self.replay = replay
        remove_replays(folder, but=replay)
        self._saved_at = time.monotonic()

    def _write(self, path: Path, **more: Any) -> None:
        config, loop = self._config, self._loop
        if loop.collector.env.action_masks is not None:  # they may have begun in mid-run
            self._assets["gave_masks"] = True
        more["skills"] = stored_skills(config, loop.actor, loop.discoveries)
        more["novelty"] = stored_novelty(loop.discoveries)
        save_checkpoint(path, config, self._assets, loop.actor, loop.steps, **more)


def _score(evaluation: dict[str, Any]) -> list[float]:
    return [evaluation["return_mean"], evaluation["discounted_return_mean"]]
