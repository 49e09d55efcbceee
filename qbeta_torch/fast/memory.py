"""`VisitMemory` as a loop that looks back only as far as the latest visit."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.memory import MAX_VISITS, State, VisitMemory
from qbeta_torch.compiling import jit


class CompiledVisitMemory(VisitMemory):
    """The same state, and the same flags."""

    def recall(self, parts: Sequence[Tensor], last_action: Tensor, state: State) -> Tensor:
        arrays = (state[f"visit_{name}"].numpy() for name in ("keys", "records", "steps"))
        key, actions = self.fingerprints(parts).numpy(), len(self._actions)
        return torch.from_numpy(_recall(key, last_action.numpy(), actions, *arrays))


@jit()
def _recall(
    key: np.ndarray,
    last_action: np.ndarray,
    actions: int,
    keys: np.ndarray,
    records: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    envs, length = keys.shape
    flags = np.zeros((envs, 2 * actions + MAX_VISITS), np.uint8)
    for env in range(envs):
        step, record = steps[env, 0], 0
        if step and 0 <= last_action[env] < actions:  # it may come from a user's state
            flags[env, last_action[env]] = 1
            records[env, (step - 1) % length] |= 4 << last_action[env]
        here = place = step % length
        for _ in range(min(step, length)):
            place = place - 1 if place else length - 1
            if keys[env, place] == key[env, 0]:
                record = records[env, place]
                break
        visits = record % 4
        keys[env, here], records[env, here] = key[env, 0], record + (visits < MAX_VISITS)
        steps[env, 0] += 1
        for visit in range(visits):
            flags[env, actions + visit] = 1
        for action in range(actions):
            flags[env, actions + MAX_VISITS + action] = record >> (2 + action) & 1
    return flags
