"""The early stop of a run, on a signal or at the end of its wall time.

A signal is only noted, so that all ranks can stop at the same step. Work that is long asks now and
then whether a stop is due, or else it runs in a thread that can be left behind.
"""

import atexit
import contextvars
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from parqlb.errors import RunError
from parqlb.parallel import watcher
from parqlb.parallel.launcher import is_first_copy

if TYPE_CHECKING:  # the command installs its handlers before it takes the time to import numpy
    from parqlb.parallel.world import World

T = TypeVar("T")

#: Windows lacks SIGUSR1, and alone has SIGBREAK, which is Ctrl-Break.
STOP_SIGNALS: tuple[signal.Signals, ...] = tuple(
    getattr(signal, name)
    for name in ("SIGUSR1", "SIGTERM", "SIGINT", "SIGBREAK")
    if hasattr(signal, name)
)
#: Work that is shorter than this is finished and kept: the runner aims at chunks of half a second.
PATIENCE_SECONDS = 1.0
_WORKER_NAME = "parqlb-work"

_arrivals: dict[int, float] = {}  # when each signal first came, on the monotonic clock
_is_catching = False
_deadline: float | None = None  # on the monotonic clock; None outside the runner
_worker: futures.ThreadPoolExecutor | None = None
_abandoned: list[futures.Future[Any]] = []


class StopRequested(Exception):
    """A stop has cut long work short. It is raised on all ranks, and the work left no trace."""


def received(number: int) -> bool:
    return number in _arrivals


def request_stop() -> None:
    """Act as if the first of the stop signals had arrived. Any thread may call this."""
    _arrivals.setdefault(STOP_SIGNALS[0], time.monotonic())


@contextmanager
def catching_signals() -> Iterator[None]:
    """Note the stop signals while inside. A second Ctrl-C interrupts at once.

    Entering again keeps what was noted, and takes the signals back from any library that has
    claimed them since, as MPI_Init may.
    """
    global _is_catching
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    was_catching, previous = _is_catching, _catch()
    try:
        yield
    finally:
        _is_catching = was_catching
        if not was_catching:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
            _arrivals.clear()


def catch_signals_until_exit() -> None:
    """Note the stop signals for the rest of this process, and let a second SIGTERM kill it."""
    if threading.current_thread() is threading.main_thread():
        _catch()
        atexit.register(_ignore_signals)
        # A limit on processes, or a pipe that takes no signals, is no reason to refuse a run.
        with suppress(OSError, ValueError):
            _start_watcher()


def unless_stopped(wait: Callable[[], T], awaited: str) -> T:
    """Return the result of a call that may never return. SIGTERM or Ctrl-C gives up on it."""
    outcome: futures.Future[T] = futures.Future()

    def call() -> None:
        try:
            outcome.set_result(wait())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    while not futures.wait([outcome], PATIENCE_SECONDS / 2).done:
        if received(signal.SIGTERM) or received(signal.SIGINT):
            raise RunError(f"stopped while waiting for {awaited}")
    return outcome.result()


def _catch() -> dict[signal.Signals, Callable[..., object] | int | None]:
    """Install our handlers, and return those that were in place."""
    global _is_catching
    _is_catching = True
    previous = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    if hasattr(signal, "siginterrupt"):
        for number in STOP_SIGNALS:
            signal.siginterrupt(number, False)  # not every library retries an interrupted write
    return previous


def _ignore_signals() -> None:
    """Keep a late signal from changing the exit status once Python has dropped its handlers."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _start_watcher() -> None:
    names = ("SIGUSR1", "SIGKILL", "SIG_BLOCK", "pthread_sigmask", "set_wakeup_fd")
    if not (hasattr(os, "set_blocking") and all(hasattr(signal, name) for name in names)):
        return  # Windows needs no watcher, since its first SIGTERM kills
    # It inherits the mask, and so outlives the signals that go to a whole group or job.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        command = [sys.executable, "-I", "-S", watcher.__file__, str(os.getpid())]
        messages = None if is_first_copy() else subprocess.DEVNULL  # one speaks for all
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=messages
        )
        pipe = process.stdin
        assert pipe is not None
        os.set_blocking(pipe.fileno(), False)
        signal.set_wakeup_fd(pipe.fileno(), warn_on_full_buffer=False)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    @atexit.register
    def dismiss() -> None:
        signal.set_wakeup_fd(-1)
        pipe.close()
        process.kill()
        process.wait()


def _note(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    first = _arrivals.setdefault(number, now)
    if number == signal.SIGINT and now - first > watcher.ECHO_SECONDS:
        raise KeyboardInterrupt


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
    """Tell whether this rank has had a stop signal or reached its deadline. Not collective."""
    is_late = _deadline is not None and time.monotonic() > _deadline
    return is_late or any(map(received, STOP_SIGNALS))


def give_way(world: "World") -> None:
    """Raise StopRequested on all ranks if a stop is due on any. Collective."""
    if _deadline is not None and world.max(is_stop_due()):
        raise StopRequested


def must_give_way() -> bool:
    """Tell whether a stop is due on this rank, in work that is to heed it. Not collective."""
    return _deadline is not None and is_stop_due()


def in_background(work: Callable[[], T]) -> futures.Future[T]:
    """Begin some work in a thread of its own, for which the end of a stopped run does not wait."""
    worker = futures.ThreadPoolExecutor(1, _WORKER_NAME)
    outcome = worker.submit(contextvars.copy_context().run, work)
    worker.shutdown(wait=False)
    _abandoned[:] = [*(each for each in _abandoned if not each.done()), outcome]
    return outcome


def interruptibly(world: "World", work: Callable[[], T]) -> T:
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
            is_busy, is_due = world.maxima([float(not outcome.done()), float(is_stop_due())])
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
