"""How much memory the ranks on this node may use between them."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


@functools.cache
def memory_of_node(root: Path = Path("/")) -> int:
    """What is installed, or less where a batch system or a container sets a limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Of our cgroup and all above it: SLURM limits the job and the step, which hold the task."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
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
