"""When a guide acts in the agent's place, and how far its advice is trusted."""

from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.agent.behaviour import Moment
from qbeta_torch.agent.choices import LOGGED
from qbeta_torch.domains.spaces import stacked, take
from qbeta_torch.errors import InputError
from qbeta_torch.options.guide import Controller, Guide
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.standing import Standing, fade

MOST, LEAST = 0.6, 0.1  # shares of guided episodes, with some trust and with none
WHOLE = 0.25  # the share of those in which the guide stays to the end, which measures its return
FOR_EVER = 2**62


class Advice(NamedTuple):
    """One row for each environment."""

    actions: np.ndarray
    asked: np.ndarray  # flags the rows that hold an action
    leads: np.ndarray  # flags those where it is to be taken


class Guiding:
    """The guide begins an episode, and leaves it to the agent at a random step, as in Jump-Start
    RL (Uchendu et al., 2023). It still advises after that, as in DAgger (Ross et al., 2011).
    """

    def __init__(
        self, guide: Guide, standing: Standing, envs: int, rng: np.random.Generator
    ) -> None:
        self.guide, self._standing, self._rng = guide, standing, rng
        self.turns = np.zeros(envs, np.int64)  # how many steps of its episode the guide takes
        self._seeds = np.zeros(envs, np.int64)
        self._controllers: dict[int, Controller] = {}
        self._shown: dict[int, list[Any]] = {}  # to each controller, so that it can be restored
        self._whole = np.zeros(3)  # the count of whole episodes, and their mean return and length

    @property
    def trust(self) -> float:
        """It falls from 1 to 0 as the agent's own episodes come up to the guide's."""
        count, mean, _ = self._whole
        return float(self._standing.behind(mean)) if count else 1.0

    def advise(self, now: Moment, ages: np.ndarray) -> Advice:
        """`ages` are the steps that the episodes have taken."""
        for env in np.flatnonzero(ages == 0).tolist():
            self._begin(env, now.progress)
        actions, asked = self.guide.actions.empty(len(ages)), np.zeros(len(ages), bool)
        for env, controller in self._controllers.items():
            mask = None if now.action_masks is None else now.action_masks[env]
            observation = take(now.observations, env)
            actions[env], asked[env] = controller(observation, mask), True
            self._shown[env].append((observation, np.zeros(0, bool) if mask is None else mask))
        return Advice(actions, asked, ages < self.turns)

    def _begin(self, env: int, progress: float) -> None:
        (count, _, length), (guided, whole, leaves) = self._whole, self._rng.random(3)
        self._controllers.pop(env, None)
        self._shown.pop(env, None)
        self.turns[env] = 0
        if guided < fade(progress) * (LEAST + (MOST - LEAST) * (self.trust > 0)):
            self.turns[env] = FOR_EVER if whole < WHOLE or not count else 1 + leaves * length
            self._seeds[env] = self._rng.integers(2**31)
            self._controllers[env], self._shown[env] = self.guide.for_episode(self._seeds[env]), []

    def finished(self, envs: np.ndarray, returns: np.ndarray, lengths: np.ndarray) -> None:
        for outcome in np.column_stack([returns, lengths])[self.turns[envs] == FOR_EVER]:
            self._whole[0] += 1
            self._whole[1:] += (outcome - self._whole[1:]) / self._whole[0]

    def weighed(self, windows: Windows, progress: float) -> Windows:
        """Return a batch whose advice counts for as much as the guide does now."""
        steps = windows.steps
        assert steps.imitation is not None
        weights = np.where(steps.option == LOGGED, 1, self.trust * fade(progress))
        imitation = steps.imitation * weights.astype(np.float32)
        return windows._replace(steps=steps._replace(imitation=imitation))

    def state_dict(self) -> dict[str, Any]:
        return {
            "fingerprint": self.guide.fingerprint,
            "turns": self.turns,
            "seeds": self._seeds,
            "whole": self._whole,
            "shown": [[env, *stacked(shown)] for env, shown in self._shown.items() if shown],
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self.guide.fingerprint:
            raise InputError("The run that guide names has changed since this one began.")
        self.turns[:], self._seeds[:], self._whole[:] = (
            state[k] for k in ("turns", "seeds", "whole")
        )
        self._rng.bit_generator.state = state["rng"]
        for env, stored, masks in state["shown"]:
            observations, _ = self.guide.layout.as_batch(stored)
            self._controllers[env] = controller = self.guide.for_episode(self._seeds[env])
            self._shown[env] = [take((observations, masks), t) for t in range(len(masks))]
            for observation, mask in self._shown[env]:
                controller(observation, mask if len(mask) else None)
