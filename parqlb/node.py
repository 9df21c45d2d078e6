"""The limits on memory: the one that the ranks of a node share, and those of each process."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

# Each limit, with the flag of `ulimit` that sets it and the line of /proc/self/status it bounds.
_PROCESS_LIMITS = (("RLIMIT_AS", "-v", "VmSize"), ("RLIMIT_DATA", "-d", "VmData"))
# The figures below were measured in /proc/self/status, on x86-64 with the wheels of PyPI.
#: What a process maps beside its plan once that is made: numba and LLVM at work, the rest of scipy,
#: the heaps of helper threads, and the slabs in which fields are evaluated and files are written.
_STILL_TO_COME = 448 * 2**20
#: scipy brings an OpenBLAS of its own, which maps a buffer and a stack for each of its threads.
_BLAS_THREAD = 40 * 2**20
#: What Python, numpy, MPI, HDF5 and LLVM take, for a system that does not tell.
_USUALLY_TAKEN = 512 * 2**20


class ProcessLimit(NamedTuple):
    """A limit that `ulimit` sets on each process, and the part that no plan can use, in bytes."""

    flag: str
    size: int
    overhead: int

    @property
    def room(self) -> int:
        return max(0, self.size - self.overhead)

    def __str__(self) -> str:
        return (
            f"`ulimit {self.flag}` allows a process {self.size / 2**30:,.2f} GiB, of which Python "
            f"and its libraries need {self.overhead / 2**30:,.2f} GiB"
        )


def limit_of_process() -> ProcessLimit | None:
    """Return the limit that leaves this process the least room at present, or None if none is set.

    Unlike the node's memory, it counts all that is mapped, even if that is never touched.
    """
    try:
        import resource
    except ImportError:
        return None
    limits = []
    for name, flag, line in _PROCESS_LIMITS:
        size = resource.getrlimit(getattr(resource, name))[0]
        if size != resource.RLIM_INFINITY:
            limits.append(ProcessLimit(flag, size, _taken(line) + _still_to_come()))
    return min(limits, key=lambda limit: limit.size - limit.overhead, default=None)


def _taken(name: str) -> int:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_bytes().splitlines():
            if line.startswith(f"{name}:".encode()):
                return 1024 * int(line.split()[1])
    return _USUALLY_TAKEN


def _still_to_come() -> int:
    if "scipy.linalg" in sys.modules:
        return _STILL_TO_COME
    from threadpoolctl import threadpool_info

    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    return _STILL_TO_COME + threads * _BLAS_THREAD


@functools.cache
def memory_of_node(root: Path = Path("/")) -> int:
    """Return the bytes that are installed, or fewer where a batch system or container says so."""
    limits = [_installed()]
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
            limits.append(int(path.read_bytes()))
    return min(limits)


def _installed() -> int:
    """Return the bytes that POSIX or Windows reports, or else 1 TiB, so that little is refused."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if windows := getattr(ctypes, "windll", None):
        # MEMORYSTATUSEX is eight words: its own length, the physical memory, and six others.
        status = (ctypes.c_uint64 * 8)(64)
        if windows.kernel32.GlobalMemoryStatusEx(status):
            return status[1]
    return 2**40


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the files of our cgroup and all above it, since SLURM limits the job and the step."""
    try:
        memberships = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        yield from (mount / level / name for level in (own, *own.parents))
