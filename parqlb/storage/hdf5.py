"""The conventions of all our HDF5 files: a version, plain attributes, and no file locks."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from parqlb.errors import InputError
from parqlb.storage.atomic import reason
from parqlb.version import __version__

#: The newest layout of the files that this release reads.
FORMAT_VERSION = 2
# The attribute that describes a long series' raw files. It is all that format 2 adds, so a file
# without it is written as format 1, which every release reads.
SERIES_DATA = "series_data"
# The layout of HDF5 1.8: every reader knows it, and its metadata carry checksums.
LIBRARY_VERSIONS = ("v108", "v108")
# What reading a damaged file raises, depending on where the damage is.
DAMAGE = (InputError, OSError, RuntimeError, KeyError, ValueError, TypeError)
#: The part of a long dataset that is in memory at a time. More would save only a few calls.
BLOCK_BYTES = 2**21


class NewerFormatError(InputError):
    """A file that is whole, but that only a later parqlb can read."""


class ForeignFileError(InputError):
    """A sound HDF5 file that parqlb did not write."""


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


def stamped(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that have a value, with the versions of the format and the program."""
    present = {name: _storable(value) for name, value in attributes.items() if value is not None}
    version = FORMAT_VERSION if SERIES_DATA in present else 1
    return {**present, "format_version": version, "program_version": __version__}


def _storable(value: Any) -> Any:
    """Escape any bytes that are not UTF-8, which a path in a deck may hold and HDF5 may not."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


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
