"""Makes a buffer that fits the run and the machine."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps

MAX_MEMORY_SHARE = 0.45  # resuming holds the buffer twice for a moment
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
SPARE_SLOTS = 16  # for the first state, and for episodes that begin afresh on resuming


def new_buffer(
    capacity: int, steps: int, states: States, example: Steps, parts: Sequence[Part]
) -> TrajectoryBuffer:
    """`steps` are those of the whole run, and `states` are its first."""
    per_step = TrajectoryBuffer.bytes_per_step(states, example, parts)
    needed = per_step * min(capacity, steps)
    allowed = MAX_MEMORY_SHARE * memory_limit()
    if needed > allowed:
        raise InputError(
            f"buffer.capacity={capacity} needs {needed / 1e9:,.1f} GB. The limit is "
            f"{MAX_MEMORY_SHARE:.0%} of the memory that this process may use, which fits "
            f"{int(allowed / per_step):,} steps."
        )
    length = ring_length(capacity, len(example.reward), steps)
    return TrajectoryBuffer(length, states, example, parts)


def memory_limit() -> int:
    """The machine's memory, or less where a container, a scheduler or `ulimit` says so."""
    limits, process = [psutil.virtual_memory().total], psutil.Process()
    if sys.platform == "linux":
        used = process.memory_info()  # these two count address space, much of which torch has taken
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (soft := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(soft - taken, 0))
    for path in _control_group_files():
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _control_group_files() -> Iterator[Path]:
    """Yield the memory limits of this process's groups and those above, in both versions."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield GROUPS / each / "memory.max"
            elif "memory" in controllers.split(","):
                yield GROUPS / "memory" / each / "memory.limit_in_bytes"


def ring_length(capacity: int, envs: int, steps: int) -> int:
    """Return the slots for each environment: no more than a run of `steps` could fill.

    A step takes two where its episode is cut. Memory that is never written is never taken.
    """
    full = -(-capacity // envs) + 1  # one more for the newest state
    return min(full, 2 * -(-steps // envs) + SPARE_SLOTS)
