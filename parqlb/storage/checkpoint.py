"""Checkpoints: the exact working state in its global shape, the series so far, and a checksum."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from parqlb.errors import RunError
from parqlb.parallel.decomposition import Block
from parqlb.storage.atomic import reason
from parqlb.storage.checksum import combine, partial_checksum
from parqlb.storage.hdf5 import DAMAGE, NewerFormatError, open_file, read_attributes, stamped
from parqlb.storage.shared_file import SharedFile


class StateArray(Protocol):
    """Complex (components, rows, columns) on one block, handled in slabs of local rows."""

    @property
    def components(self) -> int: ...

    def read(self, rows: slice) -> np.ndarray: ...

    def write(self, rows: slice, data: np.ndarray) -> None: ...


class DamagedCheckpointError(RunError):
    """A checkpoint that cannot be trusted. The message says why, and not which."""


@dataclass(frozen=True)
class Header:
    """All of a checkpoint but its state, verified."""

    attributes: dict[str, Any]
    history: dict[str, np.ndarray]
    state_checksums: dict[str, int]


def write_checkpoint(
    path: Path,
    block: Block,
    arrays: Mapping[str, StateArray],
    history: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """Collective. `history` and `attributes` are taken from rank 0."""

    def describe(file: h5py.File) -> None:
        for name, value in stamped(attributes).items():
            file.attrs[name] = _fixed_text(value) if isinstance(value, str) else value
        group = file.create_group("series")
        for name, values in history.items():
            group[name] = values

    def read(name: str, rows: slice) -> np.ndarray:
        data = arrays[name].read(rows)
        shares[name].append(partial_checksum(data, block.rows[rows].start, block.columns.start))
        return data

    def seal(file: h5py.File) -> None:
        for name in arrays:
            file["state"][name].attrs["checksum"] = np.uint64(totals[name])
        file.attrs["checksum"] = _fixed_text(_digest(_header(file)))

    datasets = {
        f"state/{name}": ((array.components, *block.shape), complex)
        for name, array in arrays.items()
    }
    shares: dict[str, list[int]] = {name: [] for name in arrays}
    with SharedFile(path, block.world, datasets, describe) as shared:
        for name in arrays:
            shared.write_block(f"state/{name}", block, partial(read, name))
        totals = _totals(block, shares)
        shared.finish(seal)


def read_header(path: Path) -> Header:
    """On the calling rank alone. Raises DamagedCheckpointError or NewerFormatError."""
    with _reading(path) as file:
        header = _header(file)
        if read_attributes(file)["checksum"] != _digest(header):
            raise DamagedCheckpointError("its attributes or series do not match their checksum")
    return header


def read_state(path: Path, header: Header, block: Block, arrays: Mapping[str, StateArray]) -> None:
    """Collectively fill `arrays`. After a DamagedCheckpointError they hold nothing of use."""
    shares: dict[str, list[int]] = {name: [] for name in arrays}
    columns = slice(block.columns.start, block.columns.stop)
    with block.world.together(), _reading(path) as file:
        for name, array in arrays.items():
            dataset = file["state"][name]
            if dataset.shape != (array.components, *block.shape):
                raise DamagedCheckpointError(f"its state has the shape {dataset.shape}")
            for rows in block.slabs():
                if part := block.rows[rows]:
                    data = dataset[:, part.start : part.stop, columns]
                    shares[name].append(partial_checksum(data, part.start, columns.start))
                    array.write(rows, data)
    if _totals(block, shares) != header.state_checksums:
        raise DamagedCheckpointError("its state does not match its checksum")


def _totals(block: Block, shares: Mapping[str, list[int]]) -> dict[str, int]:
    ranks = block.world.gather({name: combine(parts) for name, parts in shares.items()})
    return {name: combine([rank[name] for rank in ranks]) for name in shares}


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with open_file(path) as file:
            yield file
    except (DamagedCheckpointError, NewerFormatError):
        raise
    except DAMAGE as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        if isinstance(cause, PermissionError):
            raise  # the file may be perfectly good
        raise DamagedCheckpointError(f"it cannot be read: {reason(cause)}") from error


def _header(file: h5py.File) -> Header:
    attributes = read_attributes(file)
    attributes.pop("checksum", None)
    series, state = file["series"], file["state"]  # their items() would hide a failure as None
    return Header(
        attributes,
        {name: series[name][...] for name in series},
        {name: int(state[name].attrs["checksum"]) for name in state},
    )


def _digest(header: Header) -> str:
    digest = hashlib.sha256()
    parts: tuple[Mapping[str, Any], ...] = (header.attributes, header.history)
    for part in parts:
        for name in sorted(part):
            value = part[name]
            array = np.asarray(value.encode() if isinstance(value, str) else value)
            digest.update(f"{name} {array.dtype.str} {array.shape}\n".encode())
            digest.update(array.tobytes())
    for name, checksum in sorted(header.state_checksums.items()):
        digest.update(f"{name} {checksum}\n".encode())
    return digest.hexdigest()


def _fixed_text(text: str) -> np.ndarray:
    """HDF5 keeps text of variable length in a heap with no checksum; damage there can hang it."""
    data = text.encode()
    return np.array(data, h5py.string_dtype("utf-8", max(1, len(data))))
