"""The checks of whether a run may go into its directory. They are for one rank, and only read."""

import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from parqlb.errors import InputError
from parqlb.runner.calculation import AUTO, RunPlan
from parqlb.storage import hdf5
from parqlb.storage.atomic import disk_size, free_space
from parqlb.storage.checkpoint import DamagedCheckpointError, read_header
from parqlb.storage.directory import RunDirectory
from parqlb.storage.shared_file import requested_method

# The advice for a full disk, by a word in the key that takes the most of it.
_LESS_DISK = {
    "snapshot": "fewer snapshots",
    "map": "fewer maps",
    "points": "fewer points",
    "temperature": "fewer or lower temperatures",
    "energies": "fewer energies",
    "range": "a narrower range",
    "broadening": "a wider broadening",
}


def check_directory(plan: RunPlan, resume: bool, overwrite: bool) -> dict[str, Any]:
    """Refuse to mix two runs, or to lose one that the user has not given up.

    Returns the attributes of the run that would be continued, if there is any.
    """
    requested_method()
    directory = plan.paths
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    nearest = next(p for p in (plan.directory, *plan.directory.parents) if os.path.exists(p))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        problem = "is not writable" if nearest.is_dir() else "is not a directory"
        raise InputError(f"cannot write in {plan.directory}: {nearest} {problem}")
    for path in (directory.results, directory.series, directory.final, directory.maps):
        try:
            hdf5.open_file(path).close()
        except hdf5.ForeignFileError as error:
            advice = "Move it away, or choose another directory with -o"
            raise InputError(f"{error}. {advice}") from None
        except hdf5.DAMAGE:
            continue  # absent, or ours and damaged
    if overwrite or not directory.files():
        return {}
    if not resume:
        raise InputError(
            f"{plan.directory} already holds a run. Continue it with --resume, replace it with "
            "--overwrite, or choose another directory with -o"
        )
    earlier = earlier_attributes(directory)
    check_same_physics(plan, earlier)
    return earlier


def check_same_physics(plan: RunPlan, earlier: Mapping[str, Any]) -> None:
    """Compare the plan with the attributes of a file. A key that either lacks has its default."""
    stored = json.loads(earlier.get("physics", "{}"))
    before, now = ({**plan.defaults, **physics} for physics in (stored, plan.physics))
    changed = [key for key in {**plan.physics, **stored} if before.get(key) != now.get(key)]
    changed = [key for key in changed if now.get(key) != AUTO]
    # If the kind differs, most other keys do too, and they are not listed.
    _refuse_changes(plan, ["run.kind"] if "run.kind" in changed else changed, before, now)


def check_same_choices(plan: RunPlan, now: Mapping[str, Any], earlier: Mapping[str, Any]) -> None:
    """Compare the attributes that a calculation has chosen by itself with those of a file."""
    changed = [name for name in now if not _same(earlier.get(name), now[name])]
    _refuse_changes(plan, changed, earlier, now)


def check_disk(plan: RunPlan, needed: int, key: str, of_series: int, length_key: str) -> list[str]:
    """Refuse a run that cannot fit. An earlier run's files count as free, being kept or replaced.

    A series grows slowly, and a run may be meant to be stopped long before its end. So one that
    an emptier disk would hold only gets the warning that is returned.
    """
    held = sum(path.stat().st_size for path in plan.paths.files())
    room, total = free_space(plan.directory) + held, needed + of_series
    if total <= room:
        return []
    lack = f"the run needs {format_bytes(total)} of disk, "
    if of_series > 0:
        lack += f"{format_bytes(of_series)} of it for the series, "
    lack += f"but {plan.directory} has room for {format_bytes(room)}"
    if needed > room:
        hint = next((f"{cure}, " for word, cure in _LESS_DISK.items() if word in key), "")
        raise InputError(f"{lack}. Use {hint}a coarser grid or another disk", key)
    cure = "a shorter run, a larger output.sample_every, fewer probes or another disk"
    if total > disk_size(plan.directory):
        raise InputError(f"{lack}. Use {cure}", length_key)
    return [f"{lack}. It will fail when the disk is full. Make room meanwhile, or use {cure}"]


def past_the_end(step: int, target: int) -> str:
    """Say where a run is that has gone further than is asked, if only by a part of a step."""
    asked = f"the {target} asked for" if step > target else "the end that is asked for"
    return f"already at step {step}, beyond {asked}"


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def _refuse_changes(
    plan: RunPlan, changed: list[str], before: Mapping[str, Any], now: Mapping[str, Any]
) -> None:
    if changed:
        key, *others = changed
        also = f" (also changed: {', '.join(others)})" if others else ""
        raise InputError(
            f"cannot resume with changed physics: this is {now.get(key, 'not set')}, but was "
            f"{before.get(key, 'not set')} in {plan.directory}{also}. Change it back, or use "
            "another directory or --overwrite",
            key,
        )


def earlier_attributes(directory: RunDirectory) -> dict[str, Any]:
    """Return the attributes of the newest readable checkpoint, or else of another of the files."""
    for path in reversed(directory.checkpoints().values()):
        with suppress(DamagedCheckpointError):
            return read_header(path).attributes
    for path in (*directory.any_results(), directory.final, *directory.snapshots().values()):
        try:
            with hdf5.open_file(path) as file:
                return hdf5.verified_attributes(file)
        except (hdf5.NewerFormatError, hdf5.DamagedFileError):
            raise
        except hdf5.DAMAGE:
            continue
    raise InputError(
        f"cannot resume: no file of the run in {directory.path} can be read. "
        "Start again with --overwrite"
    )


def _same(earlier: Any, now: Any) -> bool:
    if isinstance(earlier, float) and isinstance(now, float):
        return math.isclose(earlier, now, rel_tol=1e-12)  # another machine's cos may differ
    return bool(earlier == now)
