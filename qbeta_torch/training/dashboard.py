"""What a run shows in TensorBoard."""

import math
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from qbeta_torch.config.settings import flattened

CHARTS = {
    "Values": {
        "predicted value and realised return": [
            "Multiline",
            ["eval/predicted_value$", "eval/discounted_return$"],
        ]
    },
}
MAX_CLOCK_SKEW = 10  # seconds, between the machines that a run moves across
HEADLINE_TAGS = ("eval/return", "eval/length", "eval/discounted_return")


class Dashboard:
    """A run's event file."""

    def __init__(self, folder: Path, settings: dict[str, Any], steps_done: int) -> None:
        _wait_to_sort_last(folder)
        # Points past the checkpoint belong to a stretch that is about to be run again.
        self._writer = SummaryWriter(str(folder), purge_step=steps_done + 1 if steps_done else 0)
        shown = {
            key: value if isinstance(value, bool | int | float | str) else str(value)
            for key, value in flattened(settings)
            if value is not None
        }
        # add_hparams would open a second run in a subfolder, apart from the curves.
        assert self._writer.file_writer is not None
        for summary in hparams(shown, dict.fromkeys(HEADLINE_TAGS, 0))[:2]:
            self._writer.file_writer.add_summary(summary)
        self._writer.add_custom_scalars(CHARTS)

    def scalars(self, group: str, figures: dict[str, Any], step: int) -> None:
        """One event holds them all, since each event has a cost of its own."""
        values = [
            Summary.Value(tag=f"{group}/{name}", simple_value=value)
            for name, value in figures.items()
            if math.isfinite(value)
        ]
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(Summary(value=values), step)

    def option_use(self, names: list[str], counts: np.ndarray, step: int) -> None:
        self._for_each_option("option_use", names, counts / max(counts.sum(), 1), step)

    def option_durations(
        self, names: list[str], steps: np.ndarray, starts: np.ndarray, step: int
    ) -> None:
        durations = np.where(starts, steps / starts.clip(1), np.nan)
        self._for_each_option("option_duration", names, durations, step)

    def _for_each_option(self, group: str, names: list[str], values: np.ndarray, step: int) -> None:
        tags = [re.sub(r"[/\s]", " ", f"{i:02} {name}") for i, name in enumerate(names)]
        self.scalars(group, dict(zip(tags, values, strict=True)), step)

    def picture(self, tag: str, pixels: np.ndarray, step: int) -> None:
        self._writer.add_image(tag, pixels, step, dataformats="HWC")

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


def _wait_to_sort_last(folder: Path) -> None:
    """TensorBoard reads event files in the order of their names, which tell time in seconds.

    If an older file sorted after the new one, its purge would erase the resumed curves.
    """
    names = " ".join(path.name for path in folder.glob("events.out.tfevents.*"))
    latest = max(map(int, re.findall(r"tfevents\.(\d+)", names)), default=0)
    time.sleep(min(max(latest + 1 - time.time(), 0), MAX_CLOCK_SKEW))
