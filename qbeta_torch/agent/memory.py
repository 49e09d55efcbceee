"""What the agent remembers of its episode, for tasks where it sees only part of the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.features import sketches
from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part

MAX_VISITS = 3
MAX_REMEMBERED_ACTIONS = 28  # a record has 31 bits: two count visits, and the rest mark actions
MAX_REMEMBERED_STEPS = 2**14
LAGS, RATES = 4, (1 / 4, 1 / 16, 1 / 64)
MAX_NUMBERS, MAX_OTHERS = 128, 24  # what a history keeps of each part, by its kind

State = dict[str, Tensor]


class Memory:
    """Turns an episode so far into one more part of the network's input."""

    part: Part

    def blank(self, envs: int) -> State:
        """Return the state of episodes that have not begun, which is all zeros."""
        raise NotImplementedError

    def recall(self, parts: Sequence[Tensor], last_action: Tensor, state: State) -> Tensor:
        """Add an observation to `state`, and return the part."""
        raise NotImplementedError


class VisitMemory(Memory):
    """The last action, the earlier visits to this observation, and the actions taken from it.

    It lets a policy notice that it is walking in a loop, and try something else. Each step of the
    episode keeps a fingerprint of its observation, and a record of the visits and actions there.
    """

    def __init__(self, parts: Sequence[Part], actions: int, steps: int) -> None:
        self.part = Part("flags", (actions + MAX_VISITS + actions,))
        self._length = min(steps + 1, MAX_REMEMBERED_STEPS)
        rng = np.random.default_rng(0)
        self._weights = [torch.tensor(rng.uniform(1, 2, np.prod(part.shape))) for part in parts]
        self._actions = torch.arange(actions)
        self._bits = 2 ** (2 + self._actions).int()

    def blank(self, envs: int) -> State:
        return {
            "visit_keys": torch.zeros(envs, self._length, dtype=torch.float64),
            "visit_records": torch.zeros(envs, self._length, dtype=torch.int32),
            "visit_steps": torch.zeros(envs, 1, dtype=torch.int64),
        }

    def recall(self, parts: Sequence[Tensor], last_action: Tensor, state: State) -> Tensor:
        keys, records, steps = (state[f"visit_{name}"] for name in ("keys", "records", "steps"))
        last = (last_action.unsqueeze(1) == self._actions) & (steps > 0)
        left = (steps + self._length - 1) % self._length
        record = records.gather(1, left)
        new_bit = (self._bits * (last & ~self._taken(record))).sum(1, keepdim=True)
        records.scatter_(1, left, record + new_bit.int())

        key = self.fingerprints(parts)
        # A record only grows from one visit to the next, so the largest is the latest.
        record = (records * (keys == key)).amax(1, keepdim=True)
        visits, here = record % 4, steps % self._length
        keys.scatter_(1, here, key)
        records.scatter_(1, here, record + (visits < MAX_VISITS).int())
        steps += 1
        flags = [last, visits > torch.arange(MAX_VISITS), self._taken(record)]
        return torch.cat(flags, 1).to(torch.uint8)

    def fingerprints(self, parts: Sequence[Tensor]) -> Tensor:
        weighted = zip(parts, self._weights, strict=True)
        sums = [(part.flatten(1).double() * weights).sum(1) for part, weights in weighted]
        return torch.stack(sums, 1).sum(1, keepdim=True)

    def _taken(self, record: Tensor) -> Tensor:
        return (record & self._bits) != 0


class History(Memory):
    """The last few observations and actions, and moving averages of them (Eberhard et al., 2025).

    It has no weights, so it is stored with each state, and replay needs no burn-in. Pictures and
    grids are first cut down to a few numbers.
    """

    def __init__(self, parts: Sequence[Part], action: Part, goal: int | None = None) -> None:
        """The part `goal` is left out, since hindsight changes it."""
        self._sketches = sketches([*parts, action], MAX_NUMBERS, MAX_OTHERS)
        self._sketches = {index: each for index, each in self._sketches.items() if index != goal}
        kinds = [index < len(parts) and parts[index].kind == "real" for index in self._sketches]
        widths = [sketch.width for sketch in self._sketches.values()]
        # A number's change says more than its old value, from which it hardly differs.
        self._as_change = torch.tensor(np.repeat(kinds, widths)).float()
        self._width = sum(widths)
        self.part = Part("real", ((LAGS + len(RATES)) * self._width + widths[-1],))

    def blank(self, envs: int) -> State:
        return {
            "history_recent": torch.zeros(envs, LAGS, self._width),
            "history_averages": torch.zeros(envs, len(RATES), self._width),
            "history_begun": torch.zeros(envs, 1),
        }

    def recall(self, parts: Sequence[Tensor], last_action: Tensor, state: State) -> Tensor:
        recent, averages, begun = (state[f"history_{k}"] for k in ("recent", "averages", "begun"))
        given = [*parts, last_action.reshape(last_action.shape[0], -1)]
        *observed, action = (sketch(given[index]) for index, sketch in self._sketches.items())
        now = torch.cat([*observed, action * begun], 1).unsqueeze(1)
        earlier = recent + (1 - begun).unsqueeze(1) * self._as_change * now  # no change at a start
        later = torch.cat([now, earlier[:, :-1]], 1)
        recalled = [action * begun, (earlier - self._as_change * later).flatten(1)]
        averages += torch.tensor(RATES).unsqueeze(1) * (now - averages)
        recent.copy_(later)
        begun.fill_(1)
        return torch.cat([*recalled, averages.flatten(1)], 1)


class Recall:
    """The memories of a batch of environments."""

    def __init__(self, memories: Sequence[Memory], no_actions: np.ndarray) -> None:
        self._memories, self.last_action = memories, no_actions
        self._state = {k: v for each in memories for k, v in each.blank(len(no_actions)).items()}
        self._arrays = {name: tensor.numpy() for name, tensor in self._state.items()}

    def arrive(self, states: States, envs: np.ndarray, fresh: np.ndarray) -> States:
        """Return the states with each memory as one more part. `fresh` rows begin an episode."""
        for array in self._arrays.values() if fresh.any() else ():
            array[envs[fresh]] = 0
        some = len(envs) < len(self.last_action)
        state = {k: v[envs] for k, v in self._state.items()} if some else self._state
        parts = [torch.from_numpy(part) for part in states.parts]
        last_action = torch.from_numpy(self.last_action[envs])
        recalled = [each.recall(parts, last_action, state).numpy() for each in self._memories]
        for name, array in self._arrays.items() if some else ():
            array[envs] = state[name].numpy()
        return states._replace(parts=(*states.parts, *recalled))

    def state_dict(self) -> dict[str, Any]:
        return self._arrays | {"last_action": self.last_action}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.state_dict().items():
            array[:] = state[name]
