"""`qbeta train` in a process that is quick to start, with a fault during one write if wanted."""

import multiprocessing
import os
import resource
import signal
import sys
from pathlib import Path

import torch

from qbeta_torch.cli import main

# Forking a process that has done the imports saves each start about four seconds.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["qbeta_torch.cli", "qbeta_torch.training.start"])
ERRORS = Path("errors.txt")


def start(arguments, fault=None, write=0):
    """The fault comes during that write of last.pt, or of the replay. Errors go to ERRORS."""
    process = CONTEXT.Process(target=_train, args=(arguments, fault, write), daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join()
    return process.exitcode


def _train(arguments, fault, remaining):
    multiprocessing.current_process().daemon = False  # so that it may start workers
    multiprocessing.set_start_method(None, force=True)  # as a new interpreter would
    save = torch.save

    def faulty_save(content, file):
        nonlocal remaining
        remaining -= ("replay" if fault == "kill in the replay" else "last.pt") in file.name
        if remaining == 0 and fault == "kill between":
            os.kill(os.getpid(), signal.SIGKILL)
        if remaining == 0 and fault == "kill after":  # before the older replay is removed
            Path.unlink = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
        if remaining == 0 and fault == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        save(content, file)
        if remaining == 0 and fault in ("kill", "kill in the replay"):
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save = faulty_save
    with ERRORS.open("w") as errors:
        os.dup2(errors.fileno(), 2)
    sys.exit(main(["train", *arguments]))
