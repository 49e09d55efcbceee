"""A user's option as an option set, with everything it returns checked."""

import difflib
import inspect
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import Observations, batch_size, take
from qbeta_torch.errors import InputError, brief
from qbeta_torch.options.option import Option
from qbeta_torch.options.option_set import OptionSet

log = logging.getLogger(__name__)

# The optional methods, by their names here and in the literature.
_MEANT = {name: name for name in ("can_start", "end_probability", "action_probabilities")} | {
    "initiation": "can_start",
    "termination": "end_probability",
    "terminates": "end_probability",
}


class CheckedOption(OptionSet):
    """One `Option` as a set of one."""

    def __init__(self, option: Option, actions: Actions) -> None:
        self.names = [str(option.name or type(option).__name__)]
        self._option = option
        self._actions = actions
        self._takes_masks = {
            name
            for method in ("act", "can_start", "end_probability", "action_probabilities")
            for name, argument in ((method, "action_mask"), (f"{method}_batch", "action_masks"))
            if argument in inspect.signature(getattr(option, name)).parameters
        }
        if not self._defines("act"):
            raise InputError(f"Option {self.names[0]!r} defines neither act nor act_batch.")
        try:
            inspect.signature(option.act).bind(
                "observation", "rng", **{"action_mask": None} if "act" in self._takes_masks else {}
            )
        except TypeError:
            raise InputError(
                f"Option {self.names[0]!r}: expected act(self, observation, rng)."
            ) from None
        self._warn_of_near_misses()

    def _warn_of_near_misses(self) -> None:
        """A misspelt method would leave the default in force, and the results quietly wrong."""
        for name in set(dir(type(self._option))) - set(dir(Option)):
            close = difflib.get_close_matches(name, _MEANT, n=1, cutoff=0.75)
            if close and not name.startswith("_") and not self._defines(_MEANT[close[0]]):
                log.warning(
                    "Option %r: %s is never called. Did you mean %s?",
                    self.names[0],
                    name,
                    _MEANT[close[0]],
                )

    @property
    def deterministic(self) -> np.ndarray:
        return np.array([bool(self._option.deterministic)])

    @property
    def reports_policy(self) -> np.ndarray:
        known = self._option.deterministic or self._defines("action_probabilities")
        return np.array([bool(known and self._actions.count)])

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        can_start = self._numbers(
            "can_start",
            observations,
            masks,
            (),
            lambda x: (x == 0) | (x == 1),
            "True or False",
        )
        ends = self._numbers(
            "end_probability",
            observations,
            masks,
            (),
            lambda x: (x >= 0) & (x <= 1),
            "0 to 1",
        )
        return can_start[:, None].astype(bool), ends[:, None].astype(np.float32)

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        actions = self._actions.empty(batch_size(observations))
        for row, answer in enumerate(self._ask("act", observations, masks, rng)):
            action = self._actions.from_env(answer)
            if action is None:
                expected = f"an action in {self._actions.space}"
                raise self._invalid("act", answer, take(observations, row), expected)
            actions[row] = action
        return actions

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        size, count = batch_size(observations), self._actions.count
        policies = np.zeros((size, 1, count), np.float32)
        if self._defines("action_probabilities"):
            least_peak = 1 - 1e-4 if self._option.deterministic else 0
            policies[:, 0] = self._numbers(
                "action_probabilities",
                observations,
                masks,
                (count,),
                lambda x: (
                    (x >= 0).all(-1) & (abs(x.sum(-1) - 1) < 1e-4) & (x.max(-1) >= least_peak)
                ),
                f"{count} probabilities that sum to 1"
                + (", one of them 1, since deterministic is set" if least_peak else ""),
            )
        elif self._option.deterministic:
            rng = np.random.default_rng(0)
            before = rng.bit_generator.state
            policies[np.arange(size), 0, self.act(observations, np.zeros(size), rng, masks)] = 1
            if rng.bit_generator.state != before:
                raise InputError(f"Option {self.names[0]!r} is deterministic but draws from rng.")
        return policies

    def _defines(self, method: str) -> bool:
        return any(
            getattr(type(self._option), name) is not getattr(Option, name)
            for name in (method, f"{method}_batch")
        )

    def _ask(self, method: str, observations: Observations, masks: Masks, *extra: Any) -> Any:
        size = batch_size(observations)
        single, batch = getattr(self._option, method), getattr(self._option, f"{method}_batch")
        if masks is None and self._takes_masks:
            masks = np.tile(self._actions.exists, (size, 1))
        if f"{method}_batch" in self._takes_masks:
            answers = batch(observations, *extra, action_masks=masks)
        elif method in self._takes_masks and masks is not None:
            answers = [
                single(take(observations, i), *extra, action_mask=masks[i]) for i in range(size)
            ]
        else:
            answers = batch(observations, *extra)
        if (
            getattr(answers, "ndim", 1) == 0
            or not hasattr(answers, "__len__")
            or len(answers) != size
        ):
            raise InputError(
                f"Option {self.names[0]!r}: {method}_batch returned {brief(answers)} for "
                f"{size} observations. Expected one answer for each."
            )
        return answers

    def _numbers(
        self,
        method: str,
        observations: Observations,
        masks: Masks,
        shape: tuple[int, ...],
        is_valid: Callable[[np.ndarray], np.ndarray],
        expected: str,
    ) -> np.ndarray:
        def checked(answers: Any) -> np.ndarray | None:
            try:
                numbers = np.asarray(answers, float)
            except (TypeError, ValueError):
                return None
            return numbers if numbers.shape[1:] == shape and is_valid(numbers).all() else None

        answers = self._ask(method, observations, masks)
        numbers = checked(answers)
        if numbers is None:
            row = next(row for row, answer in enumerate(answers) if checked([answer]) is None)
            raise self._invalid(method, answers[row], take(observations, row), expected)
        return numbers

    def _invalid(self, method: str, answer: Any, observation: Any, expected: str) -> InputError:
        return InputError(
            f"Option {self.names[0]!r}: {method} returned {brief(answer)} in state "
            f"{brief(observation)}. Expected {expected}."
        )
