"""A batch of environments in one other process, where it steps while the run learns."""

import os
import pickle
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.interface import BatchedEnv, StepResult
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.domains.workers import Workers, become_a_worker
from qbeta_torch.errors import RunError


class Background(BatchedEnv):
    """Passes each call on to the batch in the other process."""

    def __init__(self, make: Callable[[], BatchedEnv], size: int) -> None:
        self.size = size
        self._observations: Observations = None
        self._worker = Workers([partial(_Host, make, os.getpid())], "domain.overlap")

    @property
    def observations(self) -> Observations:
        return self._observations

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        rng.bit_generator.state = self._ask("reset", where, rng.bit_generator.state)

    def step(self, actions: np.ndarray) -> StepResult:
        return self._ask("step", actions)

    def step_during(self, actions: np.ndarray, work: Callable[[], None]) -> StepResult:
        return self._ask("step", actions, meanwhile=work)

    def state_dict(self) -> dict[str, Any]:
        return self._ask("state_dict")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ask("load_state_dict", state)

    def close(self) -> None:
        self._worker.close()

    def _ask(self, *request: Any, meanwhile: Callable[[], None] = lambda: None) -> Any:
        self._worker.call_async("answer", *request)
        meanwhile()
        (answer,) = self._worker.call_wait()
        if isinstance(answer, Exception):
            raise answer
        result, self._observations, self.action_masks = answer
        return result


class _Host(gym.Env[Any, Any]):
    """A whole batch in the guise of one environment, which is what a worker can hold."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, make: Callable[[], BatchedEnv], owner_pid: int) -> None:
        if os.getpid() != owner_pid:
            become_a_worker()
        self._batch, self._rng = make(), np.random.default_rng()

    def answer(self, name: str, *arguments: Any) -> Any:
        batch, bits = self._batch, self._rng.bit_generator
        try:
            if name == "reset":
                where, bits.state = arguments
                batch.reset(where, self._rng)
            result = bits.state if name == "reset" else getattr(batch, name)(*arguments)
            return result, batch.observations, batch.action_masks
        except Exception as error:
            return _portable(error)

    def close(self) -> None:
        self._batch.close()


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, since pickling drops that."""
    details = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"An environment failed:\n{details}")
    error.add_note(f"In the environments' process:\n{details}")
    return error
