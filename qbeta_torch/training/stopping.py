"""Signals to stop, as requests that the training loop answers between two steps."""

import signal
import threading
from types import FrameType
from typing import Any, NoReturn, Self

# submitit answers this one by requeueing the job at once, which should wait for a checkpoint.
REQUEUE = getattr(signal, "SIGUSR2", None)
# A closed terminal, a limit on CPU time, and Windows' Ctrl-Break. Not every system has them.
OTHERS = [getattr(signal, n) for n in ("SIGHUP", "SIGXCPU", "SIGBREAK") if hasattr(signal, n)]


class StopRequest:
    """Notes signals while it is entered."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.save_due = False  # without stopping
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            requeue = [REQUEUE] if REQUEUE and callable(signal.getsignal(REQUEUE)) else []
            fatal = [
                each for each in OTHERS if signal.getsignal(each) == signal.SIG_DFL
            ]  # not nohup
            for number in (signal.SIGINT, signal.SIGTERM, *fatal, *requeue):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        if (
            number == signal.SIGTERM
            and REQUEUE in self._handlers
            and callable(self._handlers[number])
        ):
            # submitit sits out SIGTERM, which Slurm may send before the signal to requeue. Leaving
            # now would lose the requeue. If the job was cancelled, SIGKILL follows.
            self.save_due = True
        elif self.signal is None or self.signal != REQUEUE:
            self.signal = number

    def obey(self) -> NoReturn:
        if self.signal and self.signal == REQUEUE:
            self._handlers[self.signal](self.signal, None)
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        assert self.signal
        raise SystemExit(128 + (self.signal if self.signal in OTHERS else signal.SIGTERM))
