"""The device, torch's global state, and the random generators of a run."""

import errno
from contextlib import ExitStack

import numpy as np
import torch

from qbeta_torch.config.schema import Config
from qbeta_torch.errors import InputError, RunError


def pick_device(name: str) -> torch.device:
    present = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    present += ["mps", "cpu"] if torch.backends.mps.is_available() else ["cpu"]
    device = {"auto": present[0], "cuda": "cuda:0"}.get(name, name)
    if device not in present:
        raise InputError(f"device={name} is not present. Expected auto or {' or '.join(present)}.")
    return torch.device(device)


def generator(seed: int, purpose: str, *more: int) -> np.random.Generator:
    """Return a stream of its own, so that evaluating or drawing never changes what is learned."""
    return np.random.default_rng([seed, *more, *purpose.encode()])


def isolate_torch(config: Config, resources: ExitStack) -> None:
    """Seed torch and set its threads, and give the caller theirs back afterwards."""
    resources.push(_explain_full_disk)
    resources.enter_context(torch.random.fork_rng(devices=range(torch.cuda.device_count())))
    resources.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(config.threads)
    torch.manual_seed(config.seed)


def _explain_full_disk(kind: object, error: BaseException | None, traceback: object) -> None:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise RunError(
            f"Cannot write the run's files: {error.strerror}. Any checkpoint is kept, and "
            "resume=true goes on from it."
        ) from error
