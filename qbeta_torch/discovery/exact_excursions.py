"""Excursions where the actions are exact: hold one action, and add noise to the policy's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.behaviour import BehaviourContext, Moment
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.discovery.excursions import GIVEN, ON_TARGET, Excursions

MOST_NOISE, LEAST_NOISE = 0.6, 0.09  # the environments' deviations, where amounts run from −1 to 1
LEAST_ALONE = 0.18  # where there are no excursions
NOISE_LEFT = 0.5  # at the end of the run, since the critic learns its slopes from it
OTHER_CHOICE = 0.3  # the chance of a random finite part, in units of that deviation
HELD_RANGE = 2.0  # so half of the held amounts are at a bound, which explores furthest


class ExactExcursions(Excursions):
    """An excursion that draws the learned policy holds one random action in its place."""

    def __init__(
        self, context: BehaviourContext, discoveries: Sequence[Discovery] = (), scouts: float = 0.0
    ) -> None:
        super().__init__(context, discoveries, scouts)
        assert isinstance(context.policy, ExactPolicy)
        self._actions, self._own = context.policy.actions, context.policy.own
        # The middles of equal stretches, so that a single environment gets a middling noise.
        least = [LEAST_NOISE, LEAST_ALONE]
        self._noises = np.geomspace(MOST_NOISE, least, 2 * context.copies + 1)[1::2].T
        self._held = self._actions.empty(context.copies)

    def _need(self, progress: float) -> float:
        """Where the rewards lead the way, noise is enough, and an excursion is only a stumble."""
        return 0.0 if self.context.rewards.lead else super()._need(progress)

    def _upkeep(self, progress: float) -> float:
        """The noise keeps the values of nearby actions true, so held ones only search."""
        return self._need(progress)

    def _set_out(
        self, now: Moment, rows: np.ndarray, scouting: np.ndarray, searches: np.ndarray
    ) -> np.ndarray:
        actions, masks = self._actions, None if now.action_masks is None else now.action_masks[rows]
        amounts = self.rng.uniform(-HELD_RANGE, HELD_RANGE, (len(rows), len(actions.real)))
        self._held[rows] = actions.joined(
            actions.finite.uniform(len(rows), masks, self.rng), amounts
        )
        return super()._set_out(now, rows, scouting, searches)

    def act(self, now: Moment, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (taken, noisy), actions, rng = super().act(now, running), self._actions, self.rng
        noise = self._noises[int(self.context.rewards.lead)] * (1 - (1 - NOISE_LEFT) * now.progress)
        choice, amounts = actions.choice(taken), actions.amounts(taken)
        amounts = amounts + noise[:, None] * rng.standard_normal(amounts.shape)
        if actions.width:
            other = rng.random(len(taken)) < OTHER_CHOICE * noise
            choice[other] = actions.finite.uniform(len(taken), now.action_masks, rng)[other]
        own = running == self._own
        shaken, holds = own & (self._kind == ON_TARGET), own & (self._kind == GIVEN)
        if now.action_masks is not None:
            holds &= actions.allowed(self._held, now.action_masks)
        taken[shaken], taken[holds] = actions.joined(choice, amounts)[shaken], self._held[holds]
        return taken, noisy | own

    probability = Excursions.probability  # an exact action counts as certain

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"held": self._held}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._held[:] = state["held"]
