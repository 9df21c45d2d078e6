"""Whether a run may go into its directory. These checks are for one rank, and write nothing."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parqlb.errors import InputError
from parqlb.simulation.plan import RunPlan
from parqlb.storage.atomic import free_space
from parqlb.storage.checkpoint import DamagedCheckpointError, read_header
from parqlb.storage.directory import CHECKPOINTS_KEPT, RunDirectory
from parqlb.storage.hdf5 import (
    DAMAGE,
    ForeignFileError,
    NewerFormatError,
    open_file,
    read_attributes,
)
from parqlb.storage.writers import requested_method

# Compared on top of the plan's `physics`, which a script may well leave empty.
_FIXED_ATTRIBUTES = ("scheme", "kind", "units", "nx", "ny", "lx", "ly", "mass", "b", "dt")


def check_directory(plan: RunPlan, resume: bool, overwrite: bool) -> None:
    """Refuse to mix two runs, or to lose one that the user has not given up."""
    requested_method()
    directory = RunDirectory(plan.directory)
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    nearest = next(p for p in (plan.directory, *plan.directory.parents) if os.path.exists(p))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        problem = "is not writable" if nearest.is_dir() else "is not a directory"
        raise InputError(f"cannot write in {plan.directory}: {nearest} {problem}")
    for path in (directory.series, directory.final, directory.maps):
        _refuse_foreign(path)
    if overwrite or not directory.results():
        return
    if not resume:
        raise InputError(
            f"{plan.directory} already holds a run. Continue it with --resume, replace it with "
            "--overwrite, or choose another directory with -o"
        )
    check_same_physics(plan, {}, _earlier_attributes(directory))


def check_same_physics(plan: RunPlan, now: Mapping[str, Any], earlier: Mapping[str, Any]) -> None:
    """Compare the plan, and those of a simulation's attributes given `now`, with a file's."""
    before = json.loads(earlier.get("physics", "{}"))
    changes = {
        key: (before.get(key, "not set"), plan.physics.get(key, "not set"))
        for key in (*plan.physics, *before)
        if before.get(key) != plan.physics.get(key)
    } or {
        name: (earlier.get(name), now[name])
        for name in (*_FIXED_ATTRIBUTES, "sample_every")
        if name in now and not _same(earlier.get(name), now[name])
    }
    if changes:
        (key, (old, new)), *others = changes.items()
        also = f" (also changed: {', '.join(key for key, _ in others)})" if others else ""
        raise InputError(
            f"cannot resume with changed physics: this is {new}, but was {old} in "
            f"{plan.directory}{also}. Change it back, or use another directory or --overwrite",
            key,
        )


def disk_needed(plan: RunPlan, sites: int, valleys: int, maps: int, steps: int) -> int:
    """The most bytes that the run's large files take at one time."""
    snapshots = steps // plan.snapshot_every + 1 if plan.snapshot_every else 0
    checkpoints = CHECKPOINTS_KEPT + 1  # the oldest goes only once the newest is whole
    return checkpoints * checkpoint_bytes(sites, valleys, maps) + sites * (
        72 * (snapshots + 1) + 64 * maps
    )


def checkpoint_bytes(sites: int, valleys: int, maps: int) -> int:
    return 32 * sites * valleys * (1 + maps)


def check_disk(plan: RunPlan, needed: int) -> None:
    """An earlier run's files count as free, since they are continued or replaced."""
    held = sum(path.stat().st_size for path in RunDirectory(plan.directory).results())
    room = free_space(plan.directory) + held
    if needed > room:
        hint = "fewer snapshots, " if plan.snapshot_every else ""
        raise InputError(
            f"the run needs {format_bytes(needed)} of disk, but {plan.directory} has room for "
            f"{format_bytes(room)}. Use {hint}a smaller lattice or another disk",
            "output.snapshot_every" if plan.snapshot_every else "lattice.nx",
        )


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def _refuse_foreign(path: Path) -> None:
    try:
        open_file(path).close()
    except ForeignFileError as error:
        raise InputError(f"{error}. Move it away, or choose another directory with -o") from None
    except DAMAGE:
        return  # absent, or ours and damaged


def _earlier_attributes(directory: RunDirectory) -> dict[str, Any]:
    for path in reversed(directory.checkpoints().values()):
        try:
            return read_header(path).attributes
        except DamagedCheckpointError:
            continue
    for path in (directory.series, directory.final, *directory.snapshots().values()):
        try:
            with open_file(path) as file:
                return read_attributes(file)
        except NewerFormatError:
            raise
        except DAMAGE:
            continue
    raise InputError(
        f"cannot resume: no file of the run in {directory.path} can be read. "
        "Start again with --overwrite"
    )


def _same(earlier: Any, now: Any) -> bool:
    if isinstance(earlier, float) and isinstance(now, float):
        return math.isclose(earlier, now, rel_tol=1e-12)  # another machine's cos may differ
    return bool(earlier == now)
