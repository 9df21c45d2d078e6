"""The other processes of this machine. Without /proc, we learn at most which are alive."""

import ctypes
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

#: Stands for the start of a process that is not known to be dead, where the system tells no more.
UNKNOWN_START = "alive"
# From winnt.h and winerror.h.
_QUERY_LIMITED_INFORMATION, _STILL_ACTIVE, _INVALID_PARAMETER = 0x1000, 259, 87


def process_table() -> str:
    """Return a text that is equal for processes of one boot and one container, which share ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes().decode()
        return boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


def start_of(pid: int) -> str | None:
    """Return a process's start, which tells it from a later one with its id; None if it is dead."""
    if not _has_proc():
        return _start_without_proc(pid)
    try:
        state, *fields = _status(pid)
    except OSError:
        return None
    return None if state in "ZX" else fields[18]  # `starttime` in proc(5)


def _has_proc() -> bool:
    """Tell whether there is a /proc that knows processes by our ids, and not by those of a host."""
    try:
        return Path("/proc/self/stat").read_bytes().startswith(b"%d " % os.getpid())
    except OSError:
        return False


def _start_without_proc(pid: int) -> str | None:
    """Probe a process, but not by os.kill(pid, 0), which on Windows sends it a Ctrl-C."""
    if hasattr(ctypes, "WinDLL"):
        return _start_on_windows(ctypes, pid)
    try:
        os.getpgid(pid)
    except ProcessLookupError:
        return None
    except (AttributeError, OSError):
        pass
    return UNKNOWN_START


def _start_on_windows(windows: Any, pid: int) -> str | None:
    """Ask Windows for a process's start. `windows` is ctypes, with the names that it has there."""
    system = windows.WinDLL("kernel32", use_last_error=True)
    system.OpenProcess.restype = ctypes.c_void_p
    process = ctypes.c_void_p(system.OpenProcess(_QUERY_LIMITED_INFORMATION, False, pid))
    if not process:  # no process has that id, or it is another user's
        return None if windows.get_last_error() == _INVALID_PARAMETER else UNKNOWN_START
    status, times = ctypes.c_uint32(_STILL_ACTIVE), [ctypes.c_uint64() for _ in range(4)]
    system.GetExitCodeProcess(process, ctypes.byref(status))
    is_known = system.GetProcessTimes(process, *map(ctypes.byref, times))
    system.CloseHandle(process)
    if status.value != _STILL_ACTIVE:
        return None
    return str(times[0].value) if is_known else UNKNOWN_START


def ancestors() -> Iterator[int]:
    """Yield the parent of this process, its parent, and so on."""
    pid = os.getppid()
    while pid > 0:
        yield pid
        try:
            pid = int(_status(pid)[1])
        except OSError:
            return


def command_of(pid: int) -> list[str]:
    """Return a process's program and arguments, or nothing if it is gone."""
    return _words(pid, "cmdline")


def environment_of(pid: int) -> dict[str, str]:
    """Return the variables with which a process started, or nothing if it is gone or not ours."""
    return dict(word.partition("=")[::2] for word in _words(pid, "environ"))


def _status(pid: int) -> list[str]:
    """Return the fields of /proc/PID/stat after the program's name, which may hold any bytes."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


def _words(pid: int, name: str) -> list[str]:
    try:
        content = Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return []
    return [os.fsdecode(word) for word in content.split(b"\0") if word]
