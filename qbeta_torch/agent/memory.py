"""A small memory of the episode, for tasks where the agent sees only part of the state."""

from typing import Any

import numpy as np

from qbeta_torch.agent.hashing import EPISODE_BUCKETS, hash_rows
from qbeta_torch.agent.states import States
from qbeta_torch.compiling import jit
from qbeta_torch.domains.parts import Part

MAX_VISITS = 3
MAX_REMEMBERED_ACTIONS = 28  # a bucket has 32 bits: two count visits, and the rest mark actions


def memory_part(actions: int) -> Part:
    """The last action, the earlier visits to this observation, and the actions taken from it."""
    return Part("flags", (actions + MAX_VISITS + actions,))


class Memory:
    """It lets a policy notice that it is walking in a loop, and try something else."""

    def __init__(self, copies: int, actions: int) -> None:
        (self._width,) = memory_part(actions).shape
        self.table = np.zeros((copies, EPISODE_BUCKETS), np.uint32)
        self.bucket = np.zeros(copies, np.int64)  # of the observation that each copy is leaving
        self.last_action = np.zeros(copies, np.int64)

    def arrive(self, states: States, copies: np.ndarray, fresh: np.ndarray) -> States:
        """Return the states with the memory as one more part. `fresh` rows begin an episode."""
        recalled = np.zeros((len(copies), self._width), np.uint8)
        hashes = hash_rows(states.parts)
        _recall(self.table, self.bucket, self.last_action, copies, fresh, hashes, recalled)
        return states._replace(parts=(*states.parts, recalled))

    def state_dict(self) -> dict[str, Any]:
        return {
            "table": self.table.view(np.int32),
            "bucket": self.bucket,
            "last_action": self.last_action,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.state_dict().items():
            array[:] = state[name]


@jit()
def _recall(
    table: np.ndarray,
    left: np.ndarray,
    last_action: np.ndarray,
    copies: np.ndarray,
    fresh: np.ndarray,
    hashes: np.ndarray,
    recalled: np.ndarray,
) -> None:
    actions = (recalled.shape[1] - MAX_VISITS) // 2
    for row, copy in enumerate(copies):
        if fresh[row]:
            table[copy] = 0
        else:
            table[copy, left[copy]] |= 4 << last_action[copy]
            recalled[row, last_action[copy]] = 1
        left[copy] = hashes[row] % EPISODE_BUCKETS
        bits = table[copy, left[copy]]
        visits = bits & 3
        recalled[row, actions : actions + visits] = 1
        for action in range(actions):
            recalled[row, actions + MAX_VISITS + action] = (bits >> (2 + action)) & 1
        table[copy, left[copy]] += visits < MAX_VISITS
