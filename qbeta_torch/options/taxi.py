"""Options for Gymnasium's Taxi: drive to each stand, pick up, drop off."""

import numpy as np
from gymnasium.envs.toy_text.taxi import TaxiEnv

from qbeta_torch.domains.actions import Masks
from qbeta_torch.options.option_set import OptionSet

MOVES, PICK_UP, DROP_OFF = 4, 4, 5


class TaxiOptions(OptionSet):
    """Read from the observation alone, so the agent needs no action mask."""

    def __init__(self) -> None:
        self.names = ["to red", "to green", "to yellow", "to blue", "pick up", "drop off"]
        env = TaxiEnv()
        states = range(len(env.P))
        cells = np.array([list(env.decode(state))[:2] for state in states])
        after_move = np.array([[env.P[s][move][0][1] for move in range(MOVES)] for s in states])
        at_stand = (cells[:, None] == np.array(env.locs)).all(2)

        distance = np.where(at_stand, 0, np.inf)
        while np.isinf(distance).any():
            distance = np.minimum(distance, 1 + distance[after_move].min(1))

        legal = np.array([env.action_mask(state)[MOVES:] for state in states], bool)
        self._can_start = np.hstack([~at_stand, legal])
        self._ends = np.hstack([at_stand, np.ones_like(legal)]).astype(np.float32)
        self._actions = np.hstack(
            [distance[after_move].argmin(1), np.broadcast_to([PICK_UP, DROP_OFF], legal.shape)]
        )

    def status(self, observations: np.ndarray, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        return self._can_start[observations], self._ends[observations]

    def act(
        self,
        observations: np.ndarray,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return self._actions[observations, running]

    def policies(self, observations: np.ndarray, masks: Masks = None) -> np.ndarray:
        return np.eye(DROP_OFF + 1, dtype=np.float32)[self._actions[observations]]
