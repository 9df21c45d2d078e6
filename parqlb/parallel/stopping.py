"""Signals that ask a run to stop. They are only noted, so that all ranks can stop at one step."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# One key press can arrive twice, from the terminal and from the launcher.
_ECHO_SECONDS = 1.0

_arrivals: dict[int, float] = {}
_is_catching = False


def received(number: int) -> bool:
    return number in _arrivals


@contextmanager
def catching_signals(then_ignore: bool = False) -> Iterator[None]:
    """Note the stop signals while inside. A second Ctrl-C interrupts at once.

    Entering again keeps what was noted, and takes the signals back from any library that has
    claimed them since, as MPI_Init may. `then_ignore` is for a process that is about to exit,
    whose status a late signal should not change.
    """
    global _is_catching
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    was_catching, _is_catching = _is_catching, True
    previous = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    for number in STOP_SIGNALS:
        signal.siginterrupt(number, False)  # not every library retries an interrupted write
    try:
        yield
    finally:
        _is_catching = was_catching
        if not was_catching:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_IGN if then_ignore else handler or signal.SIG_DFL)
            _arrivals.clear()


def _note(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    first = _arrivals.setdefault(number, now)
    if number == signal.SIGINT and now - first > _ECHO_SECONDS:
        raise KeyboardInterrupt
