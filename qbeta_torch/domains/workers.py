"""Processes that step environments."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any

import torch
from gymnasium.vector import AsyncVectorEnv
from gymnasium.vector.async_vector_env import AsyncState

from qbeta_torch.errors import RunError

SECONDS_TO_CLOSE = 3


def become_a_worker() -> None:
    """Shed what a forked process must not keep of the run."""
    torch.set_num_threads(1)  # it would wait for ever for its threads, which forking does not copy
    # These reach the whole process group. The run needs its workers to stop well, and a handler
    # inherited from submitit would requeue the job once for each worker.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR2", "SIGXCPU", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)


def _telling_of_deaths(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def watched(workers: "Workers", *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(workers, *arguments, **keywords)
        except (EOFError, ConnectionError) as error:
            if None in workers.parent_pipes:  # the environment itself raised it
                raise
            raise workers.death() from error

    return watched


class Workers(AsyncVectorEnv[Any, Any]):
    """Gymnasium's workers, but that their deaths are named and closing never hangs.

    They are not daemons, since those cannot start processes, and an environment may.
    """

    def __init__(self, makers: Sequence[Callable[[], Any]], **settings: Any) -> None:
        self.processes, self.parent_pipes = [], []
        self._state = AsyncState.WAITING_CALL
        try:
            super().__init__(makers, daemon=False, **settings)
        except BaseException:
            self.close()
            raise

    reset = _telling_of_deaths(AsyncVectorEnv.reset)
    step_async = _telling_of_deaths(AsyncVectorEnv.step_async)
    step_wait = _telling_of_deaths(AsyncVectorEnv.step_wait)
    call_async = _telling_of_deaths(AsyncVectorEnv.call_async)
    call_wait = _telling_of_deaths(AsyncVectorEnv.call_wait)

    def death(self) -> RunError:
        self.processes[0].join(1)
        codes = [worker.exitcode for worker in self.processes if not worker.is_alive()]
        return RunError(
            f"An environment's process died{f' with exit code {codes[0]}' if codes else ''}. "
            "domain.processes=false shows its error, if it has one."
        )

    def close_extras(self, timeout: float | None = None, terminate: bool = False) -> None:
        """Gymnasium would wait for ever on workers that are dead, or in the middle of a call."""
        idle = self._state == AsyncState.DEFAULT
        for pipe in filter(None, self.parent_pipes if idle else ()):
            with suppress(OSError):
                pipe.send(("close", None))
        deadline = time.monotonic() + SECONDS_TO_CLOSE * idle
        for worker in (each for each in self.processes if each.pid):
            worker.join(max(deadline - time.monotonic(), 0))
            worker.kill()
            worker.join()
