"""The device, torch's global state, and the random generators of a run."""

import errno
from contextlib import ExitStack
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from qbeta_torch.config.schema import Config
from qbeta_torch.errors import InputError, RunError

_thread_pools = cache(ThreadpoolController)  # finding them takes a while


def _usable_gpus() -> int:
    """`device_count` also counts devices whose driver is too old for CUDA to start."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def pick_device(name: str) -> torch.device:
    if name == "cpu":
        return torch.device(name)
    present = [f"cuda:{index}" for index in range(_usable_gpus())]
    present += ["mps", "cpu"] if torch.backends.mps.is_available() else ["cpu"]
    device = {"auto": present[0], "cuda": "cuda:0"}.get(name, name)
    if device not in present:
        raise InputError(f"device={name} is not present. Expected auto or {' or '.join(present)}.")
    return torch.device(device)


def generator(seed: int, purpose: str, *more: int) -> np.random.Generator:
    """Return a stream of its own, so that evaluating or drawing never changes what is learned."""
    return np.random.default_rng([seed, *more, *purpose.encode()])


def isolate_torch(config: Config, resources: ExitStack) -> None:
    """Seed torch, set its threads and NumPy's, and give the caller theirs back afterwards."""
    resources.push(_explain_full_disk)
    resources.enter_context(
        torch.random.fork_rng(devices=range(_usable_gpus() if config.device != "cpu" else 0))
    )
    limit_threads(config.threads, resources)
    # On a CPU, leave CUDA alone: seeding it would change the caller's streams there.
    seed = torch.default_generator.manual_seed if config.device == "cpu" else torch.manual_seed
    seed(config.seed)


def limit_threads(threads: int, resources: ExitStack) -> None:
    resources.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(threads)
    resources.enter_context(_thread_pools().limit(limits=threads, user_api="blas"))


def _explain_full_disk(kind: object, error: BaseException | None, traceback: object) -> None:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise RunError(
            f"Cannot write the run's files: {error.strerror}. Any checkpoint is kept, and "
            "resume=true goes on from it."
        ) from error
