"""The series of a run: its HDF5 file, and the rows that are added to it as the run goes on.

The file is replaced as a whole, so it can be read at any moment. While a long series grows, the
file only points to its rows, which lie in one raw file for each dataset. Raw files only ever grow.
A file that refers to them says how many rows count, and holds the CRC-32 of those. Any bytes beyond
them were left by a killed run, and are written over.
"""

import io
import json
import os
import time
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from parqlb.errors import RunError
from parqlb.storage import atomic, hdf5
from parqlb.storage.checkpoint import DamagedCheckpointError
from parqlb.storage.directory import RAW_SUFFIX, RunDirectory, data_folder
from parqlb.storage.hdf5 import SERIES_DATA, crc, stored_checksums

#: The longest series that is copied into each file. The choice keeps each such copy cheap.
SHORT_BYTES = 2**22
#: The most that awaits a sync. At the 50 MB/s of a slow disk, it delays a stop by under a second.
UNSYNCED_BYTES = 2**25
#: The edges of the box, in the order of the last axis of the dataset `absorbed`.
EDGES = ("-x", "+x", "-y", "+y")

Rows = Mapping[str, np.ndarray]


@dataclass
class Column:
    """The type and shape of one row of a dataset, and the checksum of its rows so far."""

    dtype: str
    shape: list[int]
    checksum: int = 0

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * int(np.prod(self.shape))


@dataclass
class RawSeries:
    """The raw files of a long series, for one rank. The `token` tells them from another run's."""

    folder: Path
    token: str
    columns: dict[str, Column]
    rows: int = 0

    @classmethod
    def like(cls, rows: Rows, folder: Path, token: str = "") -> "RawSeries":
        """Return an empty series for rows of these types and shapes."""
        columns = {name: Column(v.dtype.str, list(v.shape[1:])) for name, v in rows.items()}
        return cls(folder, token or os.urandom(4).hex(), columns)

    @classmethod
    def described(cls, description: str, folder: Path) -> "RawSeries":
        found = json.loads(description)
        columns = {name: Column(**column) for name, column in found["columns"].items()}
        return cls(folder, found["token"], columns, found["rows"])

    def description(self) -> str:
        columns = {name: asdict(column) for name, column in self.columns.items()}
        return json.dumps({"token": self.token, "rows": self.rows, "columns": columns})

    def path(self, name: str) -> Path:
        return self.folder / (quote(f"{name}.{self.token}", safe="") + RAW_SUFFIX)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.rows, *self.columns[name].shape

    def size(self, name: str) -> int:
        return self.rows * self.columns[name].row_bytes

    def incomplete(self) -> list[Path]:
        """Return the files that are absent, or too short for their rows."""
        sizes = {self.path(name): self.size(name) for name in self.columns}
        return [
            path for path, size in sizes.items() if not path.is_file() or path.stat().st_size < size
        ]

    def append(self, rows: Rows) -> None:
        """Add rows, which are safe from a loss of power only after a `sync`."""
        for name, column in self.columns.items():
            values = rows[name].astype(column.dtype, order="C", casting="safe", copy=False)
            with atomic.writing(self.path(name)):
                if not self.rows:
                    self.folder.mkdir(exist_ok=True)
                    self.path(name).touch()
                with open(self.path(name), "r+b") as file:
                    file.seek(self.size(name))
                    file.write(values.data)
            column.checksum = zlib.crc32(values.data, column.checksum)
        self.rows += len(values)

    def sync(self) -> None:
        for path in map(self.path, self.columns):
            with atomic.writing(path):
                atomic.sync(path)
        atomic.sync_folder(self.folder)
        atomic.sync_folder(self.folder.parent)

    def blocks(self, name: str) -> Iterator[bytes]:
        with open(self.path(name), "rb") as file:
            for start in range(0, self.size(name), hdf5.BLOCK_BYTES):
                wanted = min(hdf5.BLOCK_BYTES, self.size(name) - start)
                if len(block := file.read(wanted)) < wanted:
                    raise OSError(f"{self.path(name)} has been cut short")
                yield block

    def read(self, name: str, first: int = 0) -> np.ndarray:
        """Return the rows of a dataset from `first` on."""
        column, shape = self.columns[name], (self.rows - first, *self.columns[name].shape)
        count, offset = int(np.prod(shape)), first * column.row_bytes
        return np.fromfile(self.path(name), column.dtype, count, offset=offset).reshape(shape)


class GrowingSeries:
    """The rows that rank 0 collects, at a cost that does not grow with their number.

    A short series stays in memory, and each file gets a copy of it. Beyond `SHORT_BYTES` it goes to
    raw files, to which the results and checkpoints refer. Only finished results copy those.
    """

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        self._short: list[Rows] = []
        self._data: RawSeries | None = None
        # The file, group, names and number of the rows that `take_up` has yet to fetch.
        self._source: tuple[Path, str, list[str], int | None] | None = None
        self.last: dict[str, np.ndarray] = {}  # the last row, as a series of one
        self._size = self.unsynced = 0  # in bytes

    def start(self, rows: Rows) -> None:
        """Take the first rows, which a `resume` replaces. This writes nothing."""
        self._short, self.last, self._size = [rows], _last(rows), _size(rows)

    def append(self, rows: Rows) -> None:
        self.last, size = _last(rows), _size(rows)
        self._size += size
        if self._data is None:
            self._short.append(rows)
            if self._size <= SHORT_BYTES:
                return
            rows, size, self._short = self._joined(), self._size, []
            self._data = RawSeries.like(rows, self._directory.series_data)
        self._data.append(rows)
        self.unsynced += size
        if self.unsynced >= UNSYNCED_BYTES:
            self._sync()

    def for_checkpoint(self) -> tuple[Rows, dict[str, Any]]:
        """Return the arrays and the attributes that `resume` will need."""
        self._sync()
        return self._joined(), {SERIES_DATA: self._data and self._data.description()}

    def write(self, others: Rows, attributes: Mapping[str, Any], deadline: float) -> list[str]:
        """Replace the results file, which also gets the `others`, and return any warnings."""
        self._sync()
        path, arrays = self._directory.results, {**others, **self._joined()}
        if self._data is not None and attributes["finished"]:
            return write_whole_series(path, arrays, attributes, self._data, deadline)
        write_series(path, arrays, attributes, self._data)
        return []

    def resume(self, checkpoint: Path, attributes: Mapping[str, Any]) -> None:
        """Go back to the rows of a checkpoint. This writes nothing; `take_up` must follow."""
        names = list(self.last)
        if SERIES_DATA not in attributes:
            self._data, self._source = None, (checkpoint, "series", names, None)
            return
        data = RawSeries.described(attributes[SERIES_DATA], self._directory.series_data)
        # The raw files of a finished run may have been removed to save space.
        if (lost := data.incomplete()) and not self._results_hold(data):
            raise DamagedCheckpointError(f"its series in {lost[0]} is missing or cut short")
        self._data, self._short = data, []
        self._source = (self._directory.results, "/", names, data.rows) if lost else None

    def take_up(self) -> None:
        """Fetch the rows that are not yet where `append` goes on from."""
        data, source = self._data, self._source
        if source is None:
            if data is not None:
                self.last = {name: data.read(name, data.rows - 1) for name in data.columns}
            return
        path, group, names, count = source
        self._short, self._size, self._source = [], 0, None
        if data is not None:  # the same files again, since the checkpoints name them
            self._data = RawSeries.like(self.last, data.folder, data.token)
        with hdf5.open_file(path) as file:
            datasets = {name: file[group][name] for name in names}
            count = count or min(map(len, datasets.values()), default=0)
            for rows in hdf5.row_blocks(count, count * _size(self.last)):
                self.append({name: dataset[rows] for name, dataset in datasets.items()})
        if data is not None:
            self._data = data  # with the checksums of the rows as they were first written

    def discard_others(self) -> None:
        """Remove the raw files of an attempt that no checkpoint was made of."""
        own = [] if self._data is None else list(map(self._data.path, self._data.columns))
        for path in self._directory.raw_files():
            if path not in own:
                atomic.discard(path)

    def _joined(self) -> Rows:
        if len(self._short) > 1:
            parts = self._short
            self._short = [{name: np.concatenate([p[name] for p in parts]) for name in parts[0]}]
        return self._short[0] if self._short else {}

    def _sync(self) -> None:
        if self._data is not None and self.unsynced:
            self._data.sync()
            self.unsynced = 0

    def _results_hold(self, data: RawSeries) -> bool:
        """Tell whether the results hold these rows, as they do once the run has finished."""
        try:
            with hdf5.open_file(self._directory.results) as file:
                is_whole = SERIES_DATA not in file.attrs
                return is_whole and all(len(file[name]) >= data.rows for name in data.columns)
        except hdf5.DAMAGE:
            return False


def _last(rows: Rows) -> dict[str, np.ndarray]:
    return {name: values[-1:].copy() for name, values in rows.items()}


def _size(rows: Rows) -> int:
    return sum(values.nbytes for values in rows.values())


class OutOfTimeError(RunError):
    """The writing of a file was given up, and the file left as it was."""


def absorbed_by_edge(series: Rows, attributes: Mapping[str, Any]) -> dict[str, float]:
    """Return the probability that has left through each absorbing edge, in both valleys."""
    if "absorbed" not in series:
        return {}
    return {
        edge: float(lost)
        for edge, lost in zip(EDGES, series["absorbed"][-1].sum(axis=0), strict=True)
        if attributes[f"boundary_{edge[1]}"] == "absorbing" and attributes[f"n{edge[1]}"] > 1
    }


def write_series(
    path: Path, series: Rows, attributes: Mapping[str, Any], data: RawSeries | None = None
) -> None:
    """Write a series on this rank. The rows of `data` stay where they are, as external storage."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=hdf5.LIBRARY_VERSIONS) as file:
        file.attrs.update(hdf5.stamped({**attributes, SERIES_DATA: data and data.description()}))
        file.update(series)
        if data is not None:
            for name, column in data.columns.items():
                # Absolute, since other readers would look for a relative name in their own folder.
                where, size = os.fsencode(data.path(name).absolute()), data.size(name)
                external = [(where, 0, size)] if size else None
                file.create_dataset(name, data.shape(name), column.dtype, external=external)
        hdf5.store_checksums(file, {name: crc(values) for name, values in series.items()})
    atomic.write_bytes(path, image.getbuffer())


def write_whole_series(
    path: Path, series: Rows, attributes: Mapping[str, Any], data: RawSeries, deadline: float
) -> list[str]:
    """Write a series with the rows of `data` copied in, and return warnings of damage to them.

    Raises OutOfTimeError once it is clear that the monotonic clock would pass `deadline` first.
    """
    with atomic.replacing(path) as temporary:
        with hdf5.editing(temporary, "w") as file:
            file.update(series)
            offsets = {
                name: hdf5.allocate(file, name, data.shape(name), column.dtype).id.get_offset()
                for name, column in data.columns.items()
            }
        atomic.reserve(temporary)
        checksums = _copy(data, temporary, offsets, deadline)
        damage = _damage(data, checksums)
        with hdf5.editing(temporary, "r+") as file:
            file.attrs.update(hdf5.stamped(_with_warnings(attributes, damage)))
            hdf5.store_checksums(file, checksums)
    return damage


def _copy(
    data: RawSeries, path: Path, offsets: Mapping[str, int | None], deadline: float
) -> dict[str, int]:
    """Copy each raw file to its offset in the file at `path`, and return the checksums."""
    checksums, total = dict.fromkeys(offsets, 0), sum(map(data.size, offsets))
    started, copied, synced = time.monotonic(), 0, 0
    with open(path, "r+b") as raw:
        for name, offset in offsets.items():
            raw.seek(offset or 0)
            for block in data.blocks(name):
                copied += raw.write(block)
                checksums[name] = zlib.crc32(block, checksums[name])
                if copied - synced >= UNSYNCED_BYTES:  # or the clock would show only the cache
                    raw.flush()
                    os.fsync(raw.fileno())
                    synced = copied
                    if started + (time.monotonic() - started) * total / copied > deadline:
                        raise OutOfTimeError(f"there is no time left to write {path}")
    return checksums


def read_series(path: str | Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the datasets and the attributes of a series, with a warning added for any damage."""
    series, attributes, damage = _read(Path(path))
    if damage:  # a run may just have resumed, and be taking those samples again
        series, attributes, damage = _read(Path(path))
    return series, _with_warnings(attributes, damage)


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any], list[str]]:
    with hdf5.open_file(path) as file:
        attributes = hdf5.read_attributes(file)
        attributes.pop(hdf5.CHECKSUMS, None)
        if SERIES_DATA not in attributes:
            series, stored = {name: file[name][...] for name in file}, stored_checksums(file)
            wrong = (name for name in series if stored.get(name) not in (None, crc(series[name])))
            return series, attributes, [_damaged(name, path.name) for name in wrong]
        # From beside the file, and not from where it says: the run may have been moved.
        data = RawSeries.described(attributes.pop(SERIES_DATA), data_folder(path.resolve()))
        if lost := data.incomplete():
            raise OSError(
                f"the run is long and unfinished, so its samples are in {data.folder}, where "
                f"{lost[0].name} is missing or cut short. Keep that folder beside {path.name}"
            )
        series = {n: data.read(n) if n in data.columns else file[n][...] for n in file}
    checksums = {name: zlib.crc32(series[name].data) for name in data.columns}
    return series, attributes, _damage(data, checksums)


def _damage(data: RawSeries, checksums: Mapping[str, int]) -> list[str]:
    return [
        _damaged(name, f"{data.folder.name}/{data.path(name).name}")
        for name, column in data.columns.items()
        if checksums[name] != column.checksum
    ]


def _damaged(name: str, file: str) -> str:
    return (
        f"some values of {name!r} in the series are wrong: {file} was changed after it was "
        "written, and is damaged. For a sound series, run again with --overwrite"
    )


def _with_warnings(attributes: Mapping[str, Any], texts: list[str]) -> dict[str, Any]:
    earlier = json.loads(attributes.get("warnings", "[]"))
    return {**attributes, "warnings": json.dumps(earlier + texts)} if texts else dict(attributes)
