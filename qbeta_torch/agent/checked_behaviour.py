"""A user's behaviour rule, with everything that it returns checked."""

from typing import Any

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.errors import InputError, brief


class CheckedBehaviour:
    """Stands in for the rule. What it does not check, it passes on."""

    def __init__(self, rule: Behaviour) -> None:
        self._rule, self._policy = rule, rule.context.policy

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rule, name)

    def choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        chosen, choices = np.asarray(self._rule.choose(now, rows)), self._policy.choices
        can_start = now.can_start[rows]
        fits = chosen.shape == (len(rows), *choices.shape) and chosen.dtype.kind in "iu"
        exists = fits and ((chosen >= 0) & (chosen < choices.grouped(can_start).shape[-1])).all()
        if not (exists and choices.picked(can_start, chosen).all()):
            expected = f"the number of an option that can start, for each of the {len(rows)} rows"
            raise self._invalid("choose", chosen, expected)
        return chosen

    def stop_chance(self, now: Moment, running: np.ndarray, age: np.ndarray) -> np.ndarray:
        early = np.asarray(self._rule.stop_chance(now, running, age), float)
        early = early.reshape(-1, 1) if early.ndim < 2 else early
        size, options = now.can_start.shape
        fits = early.ndim == 2 and early.shape[0] in (1, size) and early.shape[1] in (1, options)
        if not (fits and ((early >= 0) & (early <= 1)).all()):
            expected = f"a number from 0 to 1, or the shape ({size},) or ({size}, {options})"
            raise self._invalid("stop_chance", early, expected)
        return early

    def act(self, now: Moment, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions, noisy = self._rule.act(now, running)
        if (count := self._policy.actions.count) and not ((actions >= 0) & (actions < count)).all():
            raise self._invalid("act", actions, f"actions from 0 to {count - 1}")
        return actions, noisy

    def _invalid(self, method: str, answer: np.ndarray, expected: str) -> InputError:
        name = type(self._rule).__name__
        return InputError(f"{name}.{method} returned {brief(answer)}. Expected {expected}.")
