"""A user's controller in any of its forms, with what it returns checked."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.domains.text import with_text
from qbeta_torch.errors import InputError, brief

# From an observation and any mask to an action in the package's form.
Controller = Callable[[Any, np.ndarray | None], Any]


@dataclass(frozen=True)
class Guide:
    """`given` is a function, a class of callables, or a model with Stable-Baselines3's predict."""

    given: Any
    layout: ObservationLayout
    actions: Actions
    fingerprint: str = ""  # of a run's agent, whose folder may come to hold another

    def for_episode(self, seed: int) -> Controller:
        """Episodes run side by side, so each gets a controller with a state of its own."""
        made = _own_copy(self.given)
        made = made() if _needs_no_arguments(made) else made
        act = _Predicting(made, seed) if hasattr(made, "predict") else made
        if not callable(act):
            raise InputError(
                f"guide is {brief(made)}. Expected a function from an observation to an action, a "
                "class whose instances are such functions, or a model with a method predict."
            )
        wanted, rng = _parameters(act), np.random.default_rng(seed)

        def controller(observation: Any, mask: np.ndarray | None) -> Any:
            seen = with_text(copy.deepcopy(observation), self.layout.space)
            flags = None if mask is None else self.actions.by_axis(mask)
            extras: dict[str, Any] = {"rng": rng, "action_mask": flags}
            answer = act(seen, **{name: extras[name] for name in extras.keys() & wanted})
            return self._checked(answer, observation, mask)

        return controller

    def _checked(self, answer: Any, observation: Any, mask: np.ndarray | None) -> Any:
        action = self.actions.from_env(answer)
        if action is None:
            fault = f"which is not in {self.actions.space}. Clip its output, and check its shape"
        elif mask is None or self.actions.allowed(np.array([action]), mask[None])[0]:
            return action
        else:
            fault = "which the mask forbids. An argument action_mask shows it the mask"
        raise InputError(
            f"The guide, in state {brief(observation)}, gave {brief(answer)}, {fault}."
        )


class _Predicting:
    """Carries a model's state through one episode."""

    def __init__(self, model: Any, seed: int) -> None:
        self._predict = (model.seeded(seed) if hasattr(model, "seeded") else model).predict
        self._wanted, self._state, self._first = _parameters(self._predict), None, True

    def __call__(self, observation: Any, action_mask: np.ndarray | None) -> Any:
        offered = {
            "state": self._state,
            "episode_start": np.array([self._first]),
            "deterministic": True,
            "action_masks": action_mask,
        }
        answer = self._predict(
            observation, **{k: offered[k] for k in offered.keys() & self._wanted}
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(f"guide.predict returned {brief(answer)}. Expected (action, state).")
        action, self._state, self._first = *answer, False
        return action


def _parameters(function: Any) -> set[str]:
    return set(inspect.signature(function).parameters)


def _needs_no_arguments(given: Any) -> bool:
    """Whether it makes a controller, as a class does, and is not one itself."""
    function = getattr(given, "func", given)
    if inspect.isclass(function):
        return True
    if not inspect.isroutine(function):
        return False
    parameters = inspect.signature(given).parameters.values()
    return all(each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) for each in parameters)


def _own_copy(given: Any) -> Any:
    if hasattr(given, "predict"):  # its state is passed to it
        return given
    try:
        return copy.deepcopy(given)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"guide={brief(given)} cannot be copied for each episode ({error}). Pass its class or, "
            "if it keeps no state, a plain function that calls it."
        ) from error
