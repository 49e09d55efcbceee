"""A learner in another process, which makes one round's updates while the run acts."""

import io
import multiprocessing
import pickle
import traceback
from collections.abc import Iterable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np
import psutil
import torch
from threadpoolctl import threadpool_limits

from qbeta_torch.domains.workers import become_a_worker
from qbeta_torch.errors import InputError, RunError, brief
from qbeta_torch.learning.learner import Learner, Metrics, assign
from qbeta_torch.replay.records import Windows

REMEDY = "domain.overlap=false keeps it in the run's own process."


class SecondCore:
    """Stands in for a learner, whose copy in the other process does the work.

    The run's own networks take the weights of one round's updates when the next round is handed
    over. So they lag by exactly one round, and no result depends on which process is faster.
    """

    def __init__(self, learner: Learner, threads: int) -> None:
        from joblib.externals.loky.backend import get_context  # which would slow every start

        self.updates = learner.updates
        self._learner, self._weights = learner, learner.weights()
        self._is_busy = False
        self._ahead: tuple[list[np.ndarray], Metrics] | None = None  # of the round handed over
        if multiprocessing.current_process().daemon:
            raise InputError(f"A daemon process cannot start one for the learner. {REMEDY}")
        packed = _packed(learner)
        context = get_context("loky")  # which needs no `if __name__ == "__main__"` of the user
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, threads), daemon=True)
        self._process.start()
        theirs.close()
        try:
            self._ask("take_over", packed, torch.initial_seed() + 1)
        except BaseException:
            self.close()
            raise

    def learn(self, batches: Iterable[Windows], progress: float) -> Metrics:
        """Hand these batches over, and return the metrics of those before."""
        batches = list(batches)  # while the other process may still be busy
        request = pickle.dumps(("learn", batches, progress))
        self._wait()
        ahead, self._ahead = self._ahead, None
        if batches:
            self._send(request)
            self._is_busy, self.updates = True, self.updates + len(batches)
        if ahead:
            assign(self._weights, ahead[0])
        return ahead[1] if ahead else {}

    def state_dict(self) -> dict[str, Any]:
        """A learner in the run's own process can load it too."""
        self._wait()
        state, weights, rng = self._ask("state_dict")
        metrics = self._ahead[1] if self._ahead else {}
        lag = {"behind": _arrays(self._weights), "ahead": weights, "metrics": metrics, "rng": rng}
        return state | {"lag": lag}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._learner.load_state_dict(state)
        self.updates, lag = self._learner.updates, state.get("lag")
        self._ask("load_state_dict", state, _arrays(self._weights))
        if lag:
            assign(self._weights, lag["behind"])
            self._ahead = lag["ahead"], lag["metrics"]

    def close(self) -> None:
        self._pipe.close()
        if self._process.is_alive():
            psutil.Process(self._process.pid).kill()  # it has nothing to save
        self._process.join()

    def _wait(self) -> None:
        if self._is_busy:
            self._is_busy = False
            self._ahead = self._receive()

    def _ask(self, *request: Any) -> Any:
        self._send(pickle.dumps(request))
        return self._receive()

    def _send(self, request: bytes) -> None:
        with suppress(ConnectionError):  # the answer will tell of it
            self._pipe.send_bytes(request)

    def _receive(self) -> Any:
        try:
            answer = pickle.loads(self._pipe.recv_bytes())
        except (EOFError, OSError):
            self._process.join(1)
            code = self._process.exitcode
            raise RunError(f"The learner's process died with exit code {code}. {REMEDY}") from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class _Server:
    """What the other process can be asked."""

    def take_over(self, packed: bytes, seed: int) -> None:
        self._learner: Learner = torch.load(io.BytesIO(packed), weights_only=False)
        torch.manual_seed(seed)  # for a user's dropout

    def learn(self, batches: list[Windows], progress: float) -> tuple[list[np.ndarray], Metrics]:
        metrics = self._learner.learn(batches, progress)
        return _arrays(self._learner.weights()), metrics

    def state_dict(self) -> tuple[dict[str, Any], list[np.ndarray], np.ndarray]:
        learner = self._learner
        return learner.state_dict(), _arrays(learner.weights()), torch.get_rng_state().numpy()

    def load_state_dict(self, state: dict[str, Any], weights: list[np.ndarray]) -> None:
        self._learner.load_state_dict(state)
        assign(self._learner.weights(), weights)
        if "lag" in state:
            torch.set_rng_state(torch.from_numpy(state["lag"]["rng"]))


def _serve(pipe: Connection, threads: int) -> None:
    become_a_worker()
    torch.set_num_threads(threads)
    threadpool_limits(threads, user_api="blas")
    server = _Server()
    with suppress(EOFError, ConnectionError):  # the run has ended
        while True:
            name, *arguments = pickle.loads(pipe.recv_bytes())
            try:
                answer = getattr(server, name)(*arguments)
            except Exception as error:
                answer = _portable(error)
            pipe.send_bytes(pickle.dumps(answer))


def _packed(learner: Learner) -> bytes:
    """Plain pickling would part the tensors that share their memory."""
    file = io.BytesIO()
    try:
        torch.save(
            learner, file, pickle_module=cloudpickle, pickle_protocol=pickle.HIGHEST_PROTOCOL
        )
    except Exception as error:  # each object refuses in its own way
        raise InputError(
            f"The learner cannot go to another process: {brief(error)}. {REMEDY}"
        ) from None
    return file.getvalue()


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, since pickling drops that."""
    details = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"An update failed:\n{details}")
    error.add_note(f"In the learner's process:\n{details}")
    return error


def _arrays(weights: Sequence[torch.Tensor]) -> list[np.ndarray]:
    return [each.numpy(force=True) for each in weights]
