"""The ranks of a sweep's case run this module: it is `parqlb`, with a watch for a stop file.

No signal gets through every mpirun unharmed, and Windows has none to send, so the sweep asks by
making a file. That also reaches ranks on other nodes, and those that have not started yet.
"""

import contextlib
import hashlib
import os
import socket
import sys
import threading
import time
from pathlib import Path

from parqlb.cli.run import main
from parqlb.parallel.launcher import is_first_copy, process_table, start_of
from parqlb.parallel.stopping import request_stop

_POLL_SECONDS = 0.25  # a choice between a prompt stop and the load on a shared file system


def stop_file(directory: Path) -> Path:
    """Return the file by which this process would stop a case. Its name identifies the process."""
    return directory / f".stop-{_machine()}-{os.getpid()}-{start_of(os.getpid())}"


def _machine() -> str:
    return hashlib.sha256(os.fsencode(socket.gethostname() + process_table())).hexdigest()[:8]


def _is_to_stop(path: Path) -> bool:
    """Tell whether the sweep has made the file, or has died and left nobody to stop the case."""
    _, machine, pid, started = path.name.split("-")
    if machine == _machine() and start_of(int(pid)) != started:
        return True
    with contextlib.suppress(OSError):
        return path.name in os.listdir(path.parent)  # NFS would remember that a name was missing
    return False


def _watch(path: Path) -> None:
    while not _is_to_stop(path):
        time.sleep(_POLL_SECONDS)
    request_stop()


if __name__ == "__main__":
    watched = Path(sys.argv.pop(1))
    if is_first_copy():
        threading.Thread(target=_watch, args=[watched], daemon=True).start()
    sys.exit(main())
