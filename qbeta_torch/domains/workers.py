"""What all processes that step environments have in common."""

import signal
import sys
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess

from qbeta_torch.errors import RunError

SECONDS_TO_CLOSE = 3


def become_a_worker() -> None:
    """Shed what a forked process must not keep of the run."""
    # torch would wait for ever for its threads, which forking does not copy.
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    # These reach the whole process group. The run needs its workers to stop well, and a handler
    # inherited from submitit would requeue the job once for each worker.
    for name in ("SIGINT", "SIGTERM", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)


def death_among(workers: Sequence[BaseProcess], key: str) -> RunError:
    codes = [worker.exitcode for worker in workers if not worker.is_alive()]
    return RunError(
        f"An environment's process died{f' with exit code {codes[0]}' if codes else ''}. "
        f"{key}=false shows its error, if it has one."
    )


def end_all(workers: Sequence[BaseProcess], patiently: bool) -> None:
    deadline = time.monotonic() + SECONDS_TO_CLOSE * patiently
    for worker in workers:
        worker.join(max(deadline - time.monotonic(), 0))
        worker.kill()
        worker.join()
