"""The launcher through which a Hydra sweeper hands its jobs to qbeta_torch/sweeps.

Hydra takes plugins from this namespace alone. Every Hydra application imports them all, so this
one imports nothing else.
"""

from collections.abc import Sequence
from typing import Any

from hydra.plugins.launcher import Launcher


class BatchLauncher(Launcher):
    """Its task function takes a whole batch of jobs."""

    def setup(self, *, task_function: Any, **_: Any) -> None:
        self._launch = task_function

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Any:
        return self._launch(job_overrides, initial_job_idx)
