"""Keep a second run out of a live run's directory, with no file locks and across nodes.

A run creates `.running-N`, which says who it is, and touches it every second. A later run may
create `.running-N+1` once that holder is known to be dead: from the process table on the same
machine, from SLURM's restart count after a requeue, or else from its silence.
"""

import contextlib
import json
import os
import re
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from parqlb.errors import InputError, RunError
from parqlb.parallel.launcher import UNKNOWN_START, process_table, start_of
from parqlb.storage.atomic import discard

# These times are choices. Longer ones delay a restart, and shorter ones may misjudge the holder.
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 30.0  # so that a file system may stall for many heartbeats
DYING_SECONDS = 2.0  # ranks outlive a killed launcher for a moment

_NAME = re.compile(r"\.running-(\d+)")


class Claim:
    """One rank's hold on a directory. Making it raises InputError if a live run has one."""

    def __init__(self, directory: Path, notify: Callable[[str], None]) -> None:
        me = {
            "host": socket.gethostname(),
            "process_table": process_table(),
            "pid": os.getpid(),
            "started": start_of(os.getpid()),
            "directory": str(directory.resolve()),
            "job": os.environ.get("SLURM_JOB_ID"),
            "restart": os.environ.get("SLURM_RESTART_COUNT", "0"),
        }
        self._content = json.dumps(me)
        earlier = _claims(directory)
        last = max(earlier, default=0)
        if earlier:
            _require_dead(earlier[last], me, notify)
        self._path = directory / f".running-{last + 1}"
        try:
            with open(self._path, "x", encoding="ascii") as file:
                file.write(self._content)
        except FileExistsError:
            raise _refusal(directory, {}) from None
        except OSError:
            discard(self._path)
            raise
        for path in earlier.values():
            discard(path)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def confirm(self) -> None:
        """Raise if another run took over while this one was suspended or cut off."""
        if not self._is_held():
            raise RunError(
                f"{self._path} has gone: another run has taken over the directory, or it was "
                "moved or removed"
            )

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self._is_held():
                self._path.unlink()

    def _is_held(self) -> bool:
        try:
            return self._path.read_bytes() == self._content.encode()
        except FileNotFoundError:
            return False

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._path)


def _claims(directory: Path) -> dict[int, Path]:
    return {int(m[1]): path for path in directory.iterdir() if (m := _NAME.fullmatch(path.name))}


def _require_dead(path: Path, me: dict[str, Any], notify: Callable[[str], None]) -> None:
    """Return once the holder of the claim at `path` is known to be dead, or raise InputError."""
    try:
        holder = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        holder = {}

    def same(*keys: str) -> bool:
        return all(holder.get(key) == me[key] for key in keys)

    if same("host", "process_table"):
        deadline = time.monotonic() + DYING_SECONDS
        while path.exists():
            start = start_of(holder["pid"])
            if start not in (holder["started"], UNKNOWN_START):
                return
            # The id may have gone to another process, or this may be a copy of the live run's
            # directory. Only the heartbeat can tell.
            if start == UNKNOWN_START or not same("directory"):
                break
            if time.monotonic() > deadline:
                raise _refusal(path.parent, holder)
            time.sleep(0.05)
        else:
            return
    elif me["job"] and same("job") and not same("restart"):
        return
    with contextlib.suppress(FileNotFoundError):  # the holder has just finished
        _await_silence(path, holder, notify)


def _await_silence(path: Path, holder: dict[str, Any], notify: Callable[[str], None]) -> None:
    """Watch a claim for `SILENCE_SECONDS`, and raise InputError if its holder touches it.

    Only a change of the file's time counts. Its age says nothing: Lustre takes the time from the
    holder's clock and NFS from the server's, and neither need agree with ours.
    """
    last_beat = _modified(path)
    where = holder.get("host", "another machine")
    notify(f"waiting up to {SILENCE_SECONDS:.0f} s to see whether the run on {where} is alive")
    deadline = time.monotonic() + SILENCE_SECONDS
    is_last_look = False
    while not is_last_look:
        time.sleep(HEARTBEAT_SECONDS / 4)
        is_last_look = time.monotonic() >= deadline  # before the look, in case we are suspended
        if _modified(path) != last_beat:
            raise _refusal(path.parent, holder)


def _modified(path: Path) -> int:
    with open(path, "rb") as file:  # NFS refreshes its cached times on open, and not on stat
        return os.fstat(file.fileno()).st_mtime_ns


def _refusal(directory: Path, holder: dict[str, Any]) -> InputError:
    who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
    return InputError(
        f"another run is live in {directory}{who}. Stop it first, or choose another directory "
        "with -o"
    )
