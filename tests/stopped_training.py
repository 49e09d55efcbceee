"""`python train.py`, but for a fault during the Nth write of last.pt: FAULT N key=value …"""

import os
import resource
import signal
import sys
from pathlib import Path

import torch

from qbeta_torch.cli import main

fault, remaining, save = sys.argv[1], int(sys.argv[2]), torch.save


def faulty_save(content, file):
    global remaining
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
sys.exit(main(["train", *sys.argv[3:]]))
