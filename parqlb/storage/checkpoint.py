"""Checkpoints: the exact working state in its global shape, its history, and their checksums."""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from parqlb.errors import RunError
from parqlb.parallel.decomposition import Block
from parqlb.parallel.groups import Groups
from parqlb.parallel.world import World
from parqlb.storage import hdf5
from parqlb.storage.atomic import reason
from parqlb.storage.shared_file import SharedFile

# Only release 0.1 put a series longer than this in its checkpoints.
_QUICK_BYTES = 2**24
# Linux ends a read after so many bytes. That release's digest took the rest of a dataset as zeros.
_COVERED_BYTES = 0x7FFFF000


class StateArray(Protocol):
    """One rank's block of a complex array (components, nx, ny), handled in slabs of local rows."""

    @property
    def block(self) -> Block: ...

    @property
    def components(self) -> int: ...

    def read(self, rows: slice) -> np.ndarray: ...

    def write(self, rows: slice, data: np.ndarray) -> None: ...


@dataclass(frozen=True)
class GroupArray:
    """An array of which each group of ranks has its own. A checkpoint stacks their components.

    An idle rank has no `array`, but names the `block` and the `components` as the others do.
    """

    groups: Groups
    block: Block
    components: int
    array: StateArray | None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.groups.division.groups * self.components, *self.block.shape

    @property
    def first(self) -> int | None:
        """The first of this group's components in the dataset, or None on an idle rank."""
        return None if self.groups.index is None else self.groups.index * self.components


Saved = StateArray | GroupArray


def _placed(saved: Saved) -> tuple[StateArray | None, tuple[int, ...], int | None]:
    """Return this rank's array, the shape of its dataset, and its first component there."""
    if isinstance(saved, GroupArray):
        return saved.array, saved.shape, saved.first
    return saved, (saved.components, *saved.block.shape), 0


class DamagedCheckpointError(RunError):
    """A checkpoint cannot be trusted. The message says why, and leaves out the file's name."""


@dataclass(frozen=True)
class CheckpointHeader:
    """The content of a checkpoint, without its arrays over the grid."""

    attributes: dict[str, Any]
    history: dict[str, np.ndarray]
    state_checksums: dict[str, int]


def write_checkpoint(
    path: Path,
    world: World,
    arrays: Mapping[str, Saved],
    history: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    version: int = 1,
) -> None:
    """Write a checkpoint, with the `history` and `attributes` of rank 0. Collective."""

    def describe(file: h5py.File) -> None:
        for name, value in hdf5.stamped(attributes, version).items():
            file.attrs[name] = hdf5.fixed_text(value) if isinstance(value, str) else value
        file.require_group("state")
        group = file.create_group("series")
        for name, values in history.items():
            group[name] = values

    def read(name: str, rows: slice) -> np.ndarray:
        array, _, first = _placed(arrays[name])
        assert array is not None and first is not None
        data, block = array.read(rows), array.block
        corner = block.rows[rows].start, block.columns.start
        shares[name].append(hdf5.partial_checksum(data, *corner, first))
        return data

    def seal(file: h5py.File) -> None:
        for name in arrays:
            file["state"][name].attrs["checksum"] = np.uint64(checksums[name])
        file.attrs["checksum"] = hdf5.fixed_text(_digest(_header(file)))

    datasets = {f"state/{name}": (_placed(each)[1], complex) for name, each in arrays.items()}
    shares: dict[str, list[int]] = {name: [] for name in arrays}
    with SharedFile(path, world, datasets, describe) as shared:
        for name, array in arrays.items():
            own = _placed(array)[2], array.components
            shared.write_block(f"state/{name}", array.block, partial(read, name), own)
        checksums = hdf5.totals(world, shares)
        shared.finish(seal)


def read_header(path: Path, skipped: Collection[str] | None = None) -> CheckpointHeader:
    """Read and verify a header on this rank, or raise DamagedCheckpointError or NewerFormatError.

    The history that is named in `skipped` is verified, but not returned. Without `skipped`, a very
    long history is neither read nor verified, so that a look at the attributes is always quick.
    """
    with _reading(path) as file:
        header = _header(file)
        if skipped is None and sum(each.nbytes for each in header.history.values()) > _QUICK_BYTES:
            return replace(header, history={})
        if hdf5.read_attributes(file)["checksum"] != _digest(header):
            raise DamagedCheckpointError("its attributes or series do not match their checksum")
        wanted = (name for name in header.history if name not in (skipped or ()))
        return replace(header, history={name: header.history[name][...] for name in wanted})


def read_state(
    path: Path, header: CheckpointHeader, world: World, arrays: Mapping[str, Saved]
) -> None:
    """Fill `arrays` from a checkpoint, collectively. After an error they hold nothing of use.

    A dataset that is not among them is passed over, as are those of groups that no longer exist.
    """
    shares: dict[str, list[int]] = {name: [] for name in arrays}
    with world.together(), _reading(path) as file:
        for name, saved in arrays.items():
            (array, shape, first), dataset, block = _placed(saved), file["state"][name], saved.block
            columns = slice(block.columns.start, block.columns.stop)
            if dataset.shape != shape:
                raise DamagedCheckpointError(f"its state has the shape {dataset.shape}")
            if array is None or first is None:
                continue
            for rows in block.slabs():
                if part := block.rows[rows]:
                    data = dataset[
                        first : first + saved.components, part.start : part.stop, columns
                    ]
                    corner = part.start, columns.start, first
                    shares[name].append(hdf5.partial_checksum(data, *corner))
                    array.write(rows, data)
    if hdf5.totals(world, shares) != {name: header.state_checksums[name] for name in arrays}:
        raise DamagedCheckpointError("its state does not match its checksum")


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with hdf5.open_file(path) as file:
            yield file
    except (DamagedCheckpointError, hdf5.NewerFormatError):
        raise
    except hdf5.DAMAGE as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        if isinstance(cause, PermissionError):
            raise  # the file may be perfectly good
        raise DamagedCheckpointError(f"it cannot be read: {reason(cause)}") from error


def _header(file: h5py.File) -> CheckpointHeader:
    """Return the unverified header, whose history is still the open file's datasets."""
    attributes = hdf5.read_attributes(file)
    attributes.pop("checksum", None)
    series, state = file["series"], file["state"]  # their items() would hide a failure as None
    return CheckpointHeader(
        attributes,
        {name: series[name] for name in series},
        {name: int(state[name].attrs["checksum"]) for name in state},
    )


def _digest(header: CheckpointHeader) -> str:
    digest = hashlib.sha256()
    parts: tuple[Mapping[str, Any], ...] = (header.attributes, header.history)
    for part in parts:
        for name in sorted(part):
            value = part[name]
            if not isinstance(value, h5py.Dataset):
                value = np.asarray(value.encode() if isinstance(value, str) else value)
            digest.update(f"{name} {value.dtype.str} {value.shape}\n".encode())
            covered = _COVERED_BYTES
            for rows in hdf5.row_blocks(len(value), value.nbytes) if value.ndim else [...]:
                block = value[rows].tobytes()
                digest.update(block[: max(covered, 0)].ljust(len(block), b"\0"))
                covered -= len(block)
    for name, checksum in sorted(header.state_checksums.items()):
        digest.update(f"{name} {checksum}\n".encode())
    return digest.hexdigest()
