"""A small process beside a rank, which ends that rank on its second SIGTERM.

The rank cannot do that itself: its handlers wait until a call into MPI, a kernel or a read returns,
and a thread of its own waits for the interpreter's lock. But the number of each signal is written
to a pipe at once, and this program reads the pipe. It imports nothing from the package.

    python watcher.py PID < the pipe
"""

import contextlib
import os
import select
import signal
import sys
import time

# One signal can arrive twice: from the terminal or the scheduler, and from the launcher. These
# times are choices. A repeat after more than this is taken to be meant.
ECHO_SECONDS = 1.0
# A repeat between 0.1 s and that may be meant, so the rank gets only 10 s more for its checkpoint.
_SURE_ECHO_SECONDS, _GRACE_SECONDS = 0.1, 10


def watch(rank: int) -> None:
    """Count SIGTERMs until the process `rank`, which started this one, ends or closes the pipe."""
    _pass_on_signals(rank)
    first, patience = None, None
    while patience is None or select.select([0], [], [], patience)[0]:
        if not (numbers := os.read(0, 256)):
            return
        if signal.SIGTERM in numbers:
            first = first or time.monotonic()
            if (later := time.monotonic() - first) > _SURE_ECHO_SECONDS:
                patience = 0 if later > ECHO_SECONDS else _GRACE_SECONDS
    if os.getppid() == rank:
        text = b"parqlb: killed on a second SIGTERM; --resume goes on from the last checkpoint\n"
        with contextlib.suppress(OSError):
            if select.select([], [2], [], 0)[1]:  # a blocked stderr may be why the rank is stuck
                os.write(2, text)
        os.kill(rank, signal.SIGKILL)


def _pass_on_signals(rank: int) -> None:
    """Forward signals to the rank, since a user who looks up its id may well find this process."""

    def pass_on(number: int, frame: object) -> None:
        if os.getppid() == rank:
            os.kill(rank, number)

    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, pass_on)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])


if __name__ == "__main__":
    watch(int(sys.argv[1]))
