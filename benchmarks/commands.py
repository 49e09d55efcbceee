"""Whole commands to time, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
QUIET = ("progress=false", "device=cpu")
# Leaves at the end of the first step, which is what a user waits for.
FIRST_STEP = """
import os, sys
from qbeta_torch.cli import main
from qbeta_torch.runs.loop import Loop
advance = Loop.advance
Loop.advance = lambda loop: (advance(loop), os._exit(0))
main(["train", *sys.argv[1:]])
"""


def python(*arguments: str, exit_code: int = 0, copies: int = 1) -> tuple[float, float]:
    """Seconds until all copies have ended, and the peak memory of one in MB."""
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        processes = [
            subprocess.Popen(
                [sys.executable, *arguments],
                cwd=folder,
                env=environment | {"PYTHONPATH": str(ROOT)},
                stdout=output,
                stderr=output,
            )
            for _ in range(copies)
        ]
        for process in processes:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode != exit_code:
                output.seek(0)
                raise RuntimeError(f"{json.dumps(arguments)} failed:\n{output.read().decode()}")
        return time.perf_counter() - started, usage.ru_maxrss / 1024


def train(overrides: str, exit_code: int = 0, copies: int = 1) -> tuple[float, float]:
    arguments = (str(ROOT / "train.py"), *overrides.split(), *QUIET)
    return python(*arguments, exit_code=exit_code, copies=copies)


def import_torch() -> float:
    """Up to the end of the import, without the interpreter's slow exit."""
    return python("-c", "import os, torch; os._exit(0)")[0]


def first_step() -> float:
    return python("-c", FIRST_STEP, *QUIET)[0]
