"""How work that is long hears of a signal or of the end of the wall time, and gives way."""

import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from parqlb.parallel.stopping import STOP_SIGNALS, StopRequested, received
from parqlb.parallel.world import World

T = TypeVar("T")

#: Work that is shorter than this is finished and kept: the runner aims at chunks of half a second.
PATIENCE_SECONDS = 1.0

_deadline: float | None = None  # on the monotonic clock; None outside the runner
_WORKER_NAME = "parqlb-work"
_worker: futures.ThreadPoolExecutor | None = None
_abandoned: list[futures.Future[Any]] = []


@contextmanager
def stopping_at(deadline: float) -> Iterator[None]:
    """Ask the work inside to give way to a signal, or at this time of the monotonic clock."""
    global _deadline
    _deadline = max(deadline, time.monotonic() + PATIENCE_SECONDS)
    try:
        yield
    finally:
        _deadline = None


def is_stop_due() -> bool:
    """Whether this rank has had a stop signal, or has reached its deadline. Not collective."""
    is_late = _deadline is not None and time.monotonic() > _deadline
    return is_late or any(map(received, STOP_SIGNALS))


def give_way(world: World) -> None:
    """Raise StopRequested on all ranks if a stop is due on any. Collective."""
    if _deadline is not None and world.max(is_stop_due()):
        raise StopRequested


def interruptibly(world: World, work: Callable[[], T]) -> T:
    """Return the result of `work`, or raise StopRequested on all ranks once a stop is due on any.

    It is collective, but `work` must not be. A call into LAPACK cannot be cut short, so the work
    runs in a thread that is left behind. It must therefore change nothing that a checkpoint holds.
    """
    global _worker
    if _deadline is None or threading.current_thread().name.startswith(_WORKER_NAME):
        with world.together():
            return work()
    _worker = _worker or futures.ThreadPoolExecutor(1, _WORKER_NAME)
    outcome = _worker.submit(contextvars.copy_context().run, work)
    try:
        while True:
            futures.wait([outcome], PATIENCE_SECONDS / 2)
            is_busy, is_due = world.maxima(np.array([not outcome.done(), is_stop_due()], float))
            if not is_busy:
                break
            if is_due:
                raise StopRequested
    finally:
        if not outcome.done():
            _abandoned.append(outcome)
            _worker.shutdown(wait=False)
            _worker = None
    with world.together():
        return outcome.result()


def exit_past_abandoned_work(status: int) -> None:
    """End the process now if Python would wait at its exit for work that was given up."""
    if not all(work.done() for work in _abandoned):
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        if mpi := sys.modules.get("mpi4py.MPI"):  # or the launcher would report a crash
            mpi.Finalize()
        os._exit(status)
