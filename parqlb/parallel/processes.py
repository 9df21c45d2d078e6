"""What this machine tells of its processes. Without /proc it tells only which are alive."""

import os
from collections.abc import Iterator
from pathlib import Path


def process_table() -> str:
    """Equal for processes that see each other's ids: not so across boots or containers."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink(
            "/proc/self/ns/pid"
        )
    except OSError:
        return ""


def start_of(pid: int) -> str | None:
    """When a process started, which tells it from a later one with its id; None if it is dead."""
    try:
        if not os.path.exists("/proc/self/stat"):
            os.kill(pid, 0)
            return "alive"
        state, *fields = _status(pid)
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


def ancestors() -> Iterator[int]:
    """The parent of this process, its parent, and so on."""
    pid = os.getppid()
    while pid > 0:
        yield pid
        try:
            pid = int(_status(pid)[1])
        except OSError:
            return


def command_of(pid: int) -> list[str]:
    """A process's program and arguments; empty if it is gone."""
    return _words(pid, "cmdline")


def environment_of(pid: int) -> dict[str, str]:
    """The variables with which a process started; empty if it is gone or someone else's."""
    return dict(word.partition("=")[::2] for word in _words(pid, "environ"))


def _status(pid: int) -> list[str]:
    """The fields after the program's name, which may hold any character."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


def _words(pid: int, name: str) -> list[str]:
    try:
        content = Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return []
    return [os.fsdecode(word) for word in content.split(b"\0") if word]
