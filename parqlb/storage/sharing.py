"""Refuse a directory that is not one and the same for all ranks, such as each node's own /tmp.

Rank 0 makes an empty file, and the others open it. NFS may go on denying a new name for a minute,
but `mkdir` always asks the server. That tells a slow cache from another disk in seconds.
"""

import contextlib
import itertools
import os
import socket
import time
from pathlib import Path

from parqlb.errors import InputError
from parqlb.parallel.world import World
from parqlb.storage import atomic
from parqlb.storage.directory import RunDirectory

GRACE_SECONDS = 5.0  # the wait on any file system, chosen short so that a refusal comes soon
CACHE_SECONDS = 120.0  # the wait if the server has the file: twice the default acdirmax of NFS
_POLL_SECONDS = 0.1  # between two looks; any small part of the grace would do


def require_shared(world: World, directory: Path) -> None:
    """Raise InputError unless all ranks can write to rank 0's `directory`. Collective.

    The directory need not exist, and is left as it was.
    """
    if world.size == 1:
        return
    world.barrier()  # so that the files are there for a moment only
    for folder, probe in world.on_root(lambda: _probes(directory)):
        try:
            _await_everywhere(world, folder, probe)
        finally:
            if world.is_root:
                atomic.discard(probe)


def _probes(directory: Path) -> list[tuple[Path, Path]]:
    """Return the folders that a run writes in, each with the name of a new file on its disk."""
    paths = RunDirectory(directory)
    inner = (paths.checkpoint(0).parent, paths.snapshot(0).parent)  # may be links to other disks
    probes = []
    for folder in (directory, *filter(os.path.isdir, inner)):
        nearest = next(filter(os.path.exists, (folder, *folder.parents)))
        # Named as a half-written file, which the next run clears away if this one is killed.
        probes.append((folder, atomic.temporary_path(nearest / paths.final.name)))
    return probes


def _await_everywhere(world: World, folder: Path, probe: Path) -> None:
    for look in itertools.count():
        # Made each time, since a run that starts here meanwhile clears it away.
        if not world.on_root(lambda: _make(probe)):
            return  # not even rank 0 can write here, which the run's other checks explain
        problem = _problem(probe)
        first = world.first_rank(bool(problem))
        if first is None:
            return
        waited = look * _POLL_SECONDS  # not a clock, so that all ranks agree
        if waited >= GRACE_SECONDS:
            is_coming = world.broadcast(world.rank == first and _server_has(probe), first)
            if not is_coming or waited >= CACHE_SECONDS:
                raise _refusal(world, folder, problem)
        time.sleep(_POLL_SECONDS)
        if problem:
            _refresh(probe)


def _make(probe: Path) -> bool:
    try:
        probe.touch()
    except OSError:
        return False
    return True


def _problem(probe: Path) -> str:
    try:
        probe.open("r+b").close()
    except FileNotFoundError:
        return "cannot see"
    except OSError as error:
        return f"cannot write to ({atomic.reason(error)})"
    return ""


def _refresh(path: Path) -> None:
    """Open each directory above a path, which makes NFS check what it has cached of it."""
    for folder in reversed(path.parents):
        with contextlib.suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))


def _server_has(probe: Path) -> bool:
    """Tell whether the first part of the path that seems to be missing is in fact there."""
    missing = [path for path in (probe, *probe.parents) if not os.path.lexists(path)]
    if not missing:
        return not _problem(probe)
    try:
        missing[-1].mkdir()
        missing[-1].rmdir()
    except OSError as error:
        return isinstance(error, FileExistsError)
    return False


def _refusal(world: World, folder: Path, problem: str) -> InputError:
    found = world.gather((socket.gethostname(), problem))
    rank, (host, problem) = next(item for item in enumerate(found) if item[1][1])
    return InputError(
        f"{folder} is not shared by all nodes: a file that rank 0 made there on {found[0][0]} is "
        f"one that rank {rank} on {host} {problem}. All ranks write into the same files, so "
        "choose with -o a directory on a file system that every node mounts for writing, or run "
        "on one node"
    )
