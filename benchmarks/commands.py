"""Whole commands to time, each in a process of its own."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
STATUS = "/proc/self/status"  # Linux only
QUIET = ("progress=false", "device=cpu")
# Leaves at the end of the first step, which is what a user waits for.
FIRST_STEP = """
import os, sys
from qbeta_torch.cli import main
from qbeta_torch.loop import Loop
advance = Loop.advance
Loop.advance = lambda loop: (advance(loop), os._exit(0))
main(["train", *sys.argv[1:]])
"""
MEASURED_RUN = f"""
import sys
from qbeta_torch.cli import main
code = main(["train", *sys.argv[1:]])
print(open({STATUS!r}).read())
sys.exit(code)
"""


def peak_memory(status: str) -> float:
    """In MB. `ru_maxrss` would not do: a new process inherits its parent's."""
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def python(*arguments: str, exit_code: int = 0, copies: int = 1) -> tuple[float, str]:
    """Seconds until all copies have ended, and what they printed."""
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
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
        codes, seconds = {process.wait() for process in processes}, time.perf_counter() - started
        output.seek(0)
        if codes != {exit_code}:
            raise RuntimeError(f"{arguments} failed:\n{output.read()}")
        return seconds, output.read()


def train(overrides: str, exit_code: int = 0, copies: int = 1) -> float:
    arguments = (str(ROOT / "train.py"), *overrides.split(), *QUIET)
    return python(*arguments, exit_code=exit_code, copies=copies)[0]


def peak_of_run(overrides: str) -> float:
    """The peak memory of a whole training command, in MB."""
    return peak_memory(python("-c", MEASURED_RUN, *overrides.split(), *QUIET)[1])


def import_torch() -> float:
    """Up to the end of the import, without the interpreter's slow exit."""
    return python("-c", "import os, torch; os._exit(0)")[0]


def first_step() -> float:
    return python("-c", FIRST_STEP, *QUIET)[0]


def hardware() -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = named[1] if named else platform.machine()
    return (
        f"{processor}, {os.cpu_count()} logical cores, {torch.backends.cpu.get_cpu_capability()}; "
        f"{platform.system()}, Python {platform.python_version()}, torch {torch.__version__}"
    )
