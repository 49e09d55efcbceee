"""Makes a buffer that fits the run and the machine."""

from collections.abc import Sequence

import psutil

from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps

MAX_MEMORY_SHARE = 0.45  # resuming holds the buffer twice for a moment
SPARE_SLOTS = 16  # for the first state, and for episodes that begin afresh on resuming


def new_buffer(
    capacity: int, steps: int, states: States, example: Steps, parts: Sequence[Part]
) -> TrajectoryBuffer:
    """`steps` are those of the whole run, and `states` are its first."""
    per_step = TrajectoryBuffer.bytes_per_step(states, example, parts)
    needed = per_step * min(capacity, steps)
    allowed = MAX_MEMORY_SHARE * psutil.virtual_memory().total
    if needed > allowed:
        raise InputError(
            f"buffer.capacity={capacity} needs {needed / 1e9:,.1f} GB. The limit is "
            f"{MAX_MEMORY_SHARE:.0%} of this machine's memory, which fits "
            f"{int(allowed / per_step):,} steps."
        )
    length = ring_length(capacity, len(example.reward), steps)
    return TrajectoryBuffer(length, states, example, parts)


def ring_length(capacity: int, envs: int, steps: int) -> int:
    """Return the slots for each environment: no more than a run of `steps` could fill.

    A step takes two where its episode is cut. Memory that is never written is never taken.
    """
    full = -(-capacity // envs) + 1  # one more for the newest state
    return min(full, 2 * -(-steps // envs) + SPARE_SLOTS)
