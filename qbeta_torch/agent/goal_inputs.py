"""What a network sees of a task with goals, beside the observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from qbeta_torch.agent.choices import TINY
from qbeta_torch.domains.parts import Part


class GoalInputs:
    """One more part: the way from the achieved goal to the desired one.

    What decides success is small beside the range that exploring covers, as is the gap between a
    hand and a block. Square roots magnify all that lies near 0, whatever its units. So a way
    between real numbers is shrunk to the root of its length, and is joined by that root and by the
    signed root of every other number.
    """

    def __init__(self, parts: Sequence[Part], goals: tuple[int, int]) -> None:
        self._goals, goal = goals, parts[goals[1]]
        self._others = [
            index
            for index, part in enumerate(parts)
            if part.kind == "real" and not part.table and index not in goals
        ]
        width = goal.shape[0] + 1 + sum(parts[index].shape[0] for index in self._others)
        self.part = Part("real", (width,)) if goal.kind == "real" else Part("flags", goal.shape)

    def __call__(self, parts: Sequence[Any]) -> Any:
        """`parts` are arrays or tensors."""
        achieved, desired = (parts[index] for index in self._goals)
        if self.part.kind == "flags":
            return desired != achieved
        way = desired - achieved
        # Clipped, since the ONNX exporter would drop so small a summand.
        root = (way * way).sum(1)[:, None].clip(min=TINY) ** 0.25
        others = [parts[index] / abs(parts[index]).clip(min=TINY) ** 0.5 for index in self._others]
        join: Any = np.concatenate if isinstance(way, np.ndarray) else torch.cat
        return join([way / root, root, *others], 1)
