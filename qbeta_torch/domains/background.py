"""A batch of environments in one other process, where it steps while the run learns."""

import multiprocessing
import pickle
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from gymnasium.vector.utils import CloudpickleWrapper

from qbeta_torch.domains.interface import BatchedEnv, StepResult
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.domains.workers import become_a_worker, death_among, end_all
from qbeta_torch.errors import RunError


class Background(BatchedEnv):
    """Passes each call on to the batch in the other process."""

    def __init__(self, make: Callable[[], BatchedEnv], size: int) -> None:
        self.size = size
        self._observations: Observations = None
        self._pipe, far_end = multiprocessing.Pipe()
        # Not a daemon, since those cannot start processes, and an environment may.
        self._worker = multiprocessing.Process(
            target=_serve, args=(CloudpickleWrapper(make), far_end, self._pipe)
        )
        self._worker.start()
        far_end.close()
        self._busy = False

    @property
    def observations(self) -> Observations:
        return self._observations

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        rng.bit_generator.state = self._ask("reset", where, rng.bit_generator.state)

    def step(self, actions: np.ndarray) -> StepResult:
        return self._ask("step", actions)

    def step_during(self, actions: np.ndarray, work: Callable[[], None]) -> StepResult:
        self._send("step", actions)
        work()
        return self._receive()

    def state_dict(self) -> dict[str, Any]:
        return self._ask("state_dict")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ask("load_state_dict", state)

    def close(self) -> None:
        with suppress(OSError):
            self._pipe.send(None)  # a process forked since may hold the pipe open
        self._pipe.close()
        end_all([self._worker], patiently=not self._busy)

    def _ask(self, *request: Any) -> Any:
        self._send(*request)
        return self._receive()

    def _send(self, *request: Any) -> None:
        self._busy = True
        with suppress(ConnectionError):  # receiving will tell why
            self._pipe.send(request)

    def _receive(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, ConnectionError) as error:
            self._worker.join(1)
            raise death_among([self._worker], "domain.overlap") from error
        self._busy = False
        if isinstance(answer, Exception):
            raise answer
        result, self._observations, self.action_masks = answer
        return result


def _serve(make: Callable[[], BatchedEnv], pipe: Connection, near_end: Connection) -> None:
    near_end.close()  # or the run's death would go unnoticed
    become_a_worker()
    env, rng = None, np.random.default_rng()
    with ExitStack() as resources, suppress(EOFError, ConnectionError):
        while request := pipe.recv():
            name, *arguments = request
            try:
                env = env or resources.enter_context(closing(make()))
                if name == "reset":
                    where, rng.bit_generator.state = arguments
                    env.reset(where, rng)
                    result = rng.bit_generator.state
                else:
                    result = getattr(env, name)(*arguments)
                answer: Any = (result, env.observations, env.action_masks)
            except Exception as error:
                answer = _portable(error)
            pipe.send(answer)


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, since pickling drops that."""
    details = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"An environment failed:\n{details}")
    error.add_note(f"In the environments' process:\n{details}")
    return error
