"""The conventions of all our HDF5 files: a version, plain attributes, checksums, and no locks.

The checksum of a distributed array does not depend on how it is split between ranks. With w its
32-bit words, it is Σ w[c, i, k] a[c, i] b[k] mod 2^64, where a and b are odd pseudo-random numbers
fixed by the global indices. Parts simply add. Any change to one word changes the sum, and so, all
but certainly, does a block that is zeroed or in the wrong place.

A file of results lists its checksums in one attribute, as JSON: a CRC-32 of each other attribute
and of each small dataset, and that sum for each entry of a dataset over the grid.
"""

import io
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from parqlb.errors import InputError
from parqlb.parallel.world import World
from parqlb.split_mix import split_mix
from parqlb.storage.atomic import reason
from parqlb.version import __version__

#: The newest layout of the files that this release reads.
FORMAT_VERSION = 3
# A file is written in the oldest format that can hold it. Format 2 adds only this attribute, which
# describes a long series' raw files. Format 3 has new checkpoints for static kinds and chebyshev.
SERIES_DATA = "series_data"
# The layout of HDF5 1.8: every reader knows it, and its metadata carry checksums.
LIBRARY_VERSIONS = ("v108", "v108")
# What reading a damaged file raises, depending on where the damage is.
DAMAGE = (InputError, OSError, RuntimeError, KeyError, ValueError, TypeError)
#: The part of a long dataset that is in memory at a time. More would save only a few calls.
BLOCK_BYTES = 2**21
CHECKSUMS = "checksums"  # the attribute's name

Checksums = dict[str, int | list[int]]  # an attribute's name has "@" before it


class NewerFormatError(InputError):
    """A file that is whole, but that only a later parqlb can read."""


class ForeignFileError(InputError):
    """A sound HDF5 file that parqlb did not write."""


class DamagedFileError(InputError):
    """A file whose content is not what was written."""


def open_file(path: str | Path) -> h5py.File:
    """Open one of our files for reading. No lock is needed, since files are never changed."""
    try:
        file = _opened(path)
    except OSError as error:
        raise _unreadable(path, error, reason(error)) from error
    try:
        with blaming(path):
            _check_version(file, path)
    except BaseException:
        file.close()
        raise
    return file


def _opened(path: str | Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    return h5py.File(path, "r")  # the user's script has it open, and HDF5 wants the same flags


def _check_version(file: h5py.File, path: str | Path) -> None:
    # With `get`, damage would pass for the lack of an attribute.
    version = file.attrs["format_version"] if "format_version" in list(file.attrs) else None
    if not isinstance(version, np.integer):
        raise ForeignFileError(f"{path} has no format_version: it is not a file of a parqlb run")
    if version > FORMAT_VERSION:
        writer = read_attributes(file).get("program_version", "of a later date")
        raise NewerFormatError(
            f"{path} has format_version {version}, from parqlb {writer}. This is parqlb "
            f"{__version__}, which reads formats up to {FORMAT_VERSION}: upgrade it"
        )


def read_attributes(file: h5py.File) -> dict[str, Any]:
    """Return the file's attributes, with text and scalars as plain Python values."""
    return {name: _plain(value) for name, value in file.attrs.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


def stamped(attributes: Mapping[str, Any], oldest: int = 1) -> dict[str, Any]:
    """Return the attributes that have a value, with the versions of the format and the program."""
    # A path in a deck may hold bytes that are not UTF-8. HDF5 may not, so they are escaped.
    present = {
        name: value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
        for name, value in attributes.items()
        if value is not None
    }
    version = max(oldest, 2 if SERIES_DATA in present else 1)
    return {**present, "format_version": version, "program_version": __version__}


def fixed_text(text: str) -> np.ndarray:
    """Return text as an attribute of fixed length.

    HDF5 keeps text of variable length in a heap with no checksum, where damage can hang a reader.
    """
    data = text.encode()
    return np.array(data, h5py.string_dtype("utf-8", max(1, len(data))))


class _ShieldedFile(io.FileIO):
    """A file that hides a failed write from HDF5, which would crash the process on closing it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting_failure():
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


@contextmanager
def editing(path: Path, mode: str) -> Iterator[h5py.File]:
    """Create ("w") or change ("r+") a file on one rank. A write that failed raises at the end."""
    with _ShieldedFile(path, "w+" if mode == "w" else "r+") as raw:
        try:
            with h5py.File(raw, mode, libver=LIBRARY_VERSIONS) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def allocate(file: h5py.File, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> h5py.Dataset:
    """Create a contiguous dataset, with its place in the file fixed and nothing written yet."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")


def row_blocks(rows: int, size: int) -> Iterator[slice]:
    """Cut so many rows, of `size` bytes in all, into blocks of about `BLOCK_BYTES`."""
    step = max(1, BLOCK_BYTES * rows // max(size, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


@contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Turn a failure to read a file, which may be damaged or lack a dataset, into an InputError."""
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        raise _unreadable(path, error, str(error)) from error


def _unreadable(path: str | Path, error: Exception, cause: str) -> InputError:
    """Return the refusal of a file. An error with no errno is HDF5's, and so means damage."""
    verdict = "" if getattr(error, "errno", None) else ". The file is damaged or incomplete"
    return InputError(f"cannot read {path}: {cause}{verdict}")


def partial_checksum(data: np.ndarray, row: int, column: int, component: int = 0) -> int:
    """Return the partial sum of `data`, (..., rows, columns), which starts at these indices."""
    if not data.size:
        return 0
    values = np.ascontiguousarray(data, "<c16" if np.iscomplexobj(data) else "<f8")
    words = values.reshape(-1, *values.shape[-2:]).view("<u4")
    components, rows, width = (np.arange(n, dtype=np.uint64) for n in words.shape)
    # These are b and a of the formula above. An odd weight cannot turn a change into 0 mod 2^64.
    across = split_mix(0, width + values.itemsize // 4 * column + 1) | 1
    down = split_mix(0, ((components[:, None] + component + 1) << 48) + rows + row + 1) | 1
    return int((np.einsum("cik,k->ci", words, across, dtype=np.uint64) * down).sum())


def combine(shares: Iterable[int]) -> int:
    return sum(shares) % 2**64


def totals(world: World, shares: Mapping[Any, list[int]]) -> dict[Any, int]:
    """Add up each array's shares over all ranks. Collective."""
    # In halves of 32 bits, since MPI does not promise that a sum wraps round.
    halves = np.array([divmod(combine(parts), 2**32) for parts in shares.values()], np.int64)
    summed = zip(shares, world.sum(halves).tolist(), strict=True)
    return {name: combine([high << 32, low]) for name, (high, low) in summed}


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
        length = dataset.shape[len(leading)]
        for index in np.ndindex(leading):
            for rows in row_blocks(length, dataset.nbytes // math.prod(leading)):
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
