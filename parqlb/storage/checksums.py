"""Checksums of arrays that ranks write in blocks, and of a file of results.

The checksum of a distributed array does not depend on how it is split between ranks. With w its
32-bit words, it is Σ w[c, i, k] a[c, i] b[k] mod 2^64, where a and b are odd pseudo-random numbers
fixed by the global indices. Parts simply add. Any change to one word changes the sum, and so, all
but certainly, does a block that is zeroed or in the wrong place.

A file of results lists its checksums in one attribute, as JSON: a CRC-32 of each other attribute
and of each small dataset, and that sum for each entry of a dataset over the grid.
"""

import json
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.world import World
from parqlb.split_mix import split_mix
from parqlb.storage.hdf5 import fixed_text, read_attributes, row_blocks

CHECKSUMS = "checksums"  # the attribute's name

Checksums = dict[str, int | list[int]]  # an attribute's name has "@" before it


class DamagedFileError(InputError):
    """A file whose content is not what was written."""


def partial_checksum(data: np.ndarray, row: int, column: int) -> int:
    """Return the partial sum of `data`, (..., rows, columns), which starts at (row, column)."""
    if not data.size:
        return 0
    values = np.ascontiguousarray(data, "<c16" if np.iscomplexobj(data) else "<f8")
    words = values.reshape(-1, *values.shape[-2:]).view("<u4")
    components, rows, width = (np.arange(n, dtype=np.uint64) for n in words.shape)
    # These are b and a of the formula above. An odd weight cannot turn a change into 0 mod 2^64.
    across = _odd_weights(width + values.itemsize // 4 * column)
    down = _odd_weights(((components[:, None] + 1) << 48) + rows + row)
    return int((np.einsum("cik,k->ci", words, across, dtype=np.uint64) * down).sum())


def combine(shares: Iterable[int]) -> int:
    return sum(shares) % 2**64


def totals(world: World, shares: Mapping[Any, list[int]]) -> dict[Any, int]:
    """Add up each array's shares over all ranks. Collective."""
    ranks = world.gather({name: combine(parts) for name, parts in shares.items()})
    return {name: combine(rank[name] for rank in ranks) for name in shares}


def seal(file: h5py.File, small: Mapping[str, np.ndarray], entries: Checksums) -> None:
    """Write the checksums of the file's attributes, of its `small` datasets and of `entries`."""
    named = {f"@{name}": value for name, value in read_attributes(file).items()} | dict(small)
    store_checksums(file, {name: crc(value) for name, value in named.items()} | entries)


def store_checksums(file: h5py.File, checksums: Mapping[str, Any]) -> None:
    file.attrs[CHECKSUMS] = fixed_text(json.dumps(checksums))


def stored_checksums(file: h5py.File) -> Checksums:
    """Return the file's checksums. A file of release 0.2 or an older one has none."""
    return json.loads(file.attrs.get(CHECKSUMS, "{}"))


def verified_attributes(file: h5py.File) -> dict[str, Any]:
    """Return the file's attributes without its checksums, or raise DamagedFileError."""
    attributes = read_attributes(file)
    attributes.pop(CHECKSUMS, None)
    for name, expected in stored_checksums(file).items():
        if name.startswith("@"):
            is_whole = name[1:] in attributes and crc(attributes[name[1:]]) == expected
            _require(is_whole, file, f"attribute {name[1:]}")
        else:
            _require(name in file, file, f"dataset {name}")
    return attributes


def verified_values(dataset: h5py.Dataset, expected: Any) -> np.ndarray:
    """Read a small dataset and compare it with its checksum, which may be None."""
    values = dataset[...]
    _require(expected in (None, crc(values)), dataset.file, f"dataset {dataset.name[1:]}")
    return values


def verify(dataset: h5py.Dataset, expected: int, entry: int | None = None) -> None:
    """Check a whole dataset, or one entry of a dataset over the grid, a block at a time."""
    found = 0
    if entry is not None:
        for rows in row_blocks(dataset.shape[-2], dataset.nbytes // len(dataset)):
            found = combine([found, partial_checksum(dataset[entry, ..., rows, :], rows.start, 0)])
    else:
        leading = dataset.shape[:-2]
        for index in np.ndindex(leading):
            for rows in row_blocks(
                dataset.shape[len(leading)], dataset.nbytes // math.prod(leading)
            ):
                found = crc(dataset[(*index, rows)], found)
    _require(found == expected, dataset.file, f"dataset {dataset.name[1:]}")


def _require(is_whole: bool, file: h5py.File, what: str) -> None:
    if not is_whole:
        raise DamagedFileError(
            f"{file.filename} is damaged: its {what} is not as it was written. Resuming the run "
            "mends it if a checkpoint is left. Otherwise restore it, or run again with --overwrite"
        )


def crc(value: Any, start: int = 0) -> int:
    """Return the CRC-32 of a text or an array. It may continue the earlier CRC `start`."""
    if isinstance(value, str):
        return zlib.crc32(value.encode(errors="surrogateescape"), start)
    return zlib.crc32(np.ravel(value).view(np.uint8), start)  # type: ignore[arg-type]


def _odd_weights(index: np.ndarray) -> np.ndarray:
    return split_mix(0, index + 1) | 1
