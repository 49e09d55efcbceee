"""Settings that change in the course of a run."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LinearSchedule:
    """Goes linearly from `start` to `end` over the first `fraction` of a run, then stays."""

    start: Any  # a number, or an array with one per option
    end: Any
    fraction: float = 1.0

    def at(self, progress: float) -> Any:
        if progress >= self.fraction:
            return self.end
        return self.start + (self.end - self.start) * progress / self.fraction


ZERO = LinearSchedule(0.0, 0.0)
