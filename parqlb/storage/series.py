"""The file of a series, which is replaced as a whole, so it can be read at any moment.

While a long series grows, that file only points to its rows: see series_data.py.
"""

import io
import json
import os
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parqlb.errors import RunError
from parqlb.storage import atomic
from parqlb.storage.checksums import CHECKSUMS, crc, store_checksums, stored_checksums
from parqlb.storage.directory import data_folder
from parqlb.storage.hdf5 import (
    LIBRARY_VERSIONS,
    SERIES_DATA,
    allocate,
    editing,
    open_file,
    read_attributes,
    stamped,
)
from parqlb.storage.series_data import UNSYNCED_BYTES, SeriesData

EDGES = ("-x", "+x", "-y", "+y")  # along the last axis of `absorbed`


class OutOfTimeError(RunError):
    """A file that was given up, and left as it was."""


def absorbed_by_edge(
    series: Mapping[str, np.ndarray], attributes: Mapping[str, Any]
) -> dict[str, float]:
    """The probability that has left through each absorbing edge, in both valleys together."""
    if "absorbed" not in series:
        return {}
    return {
        edge: float(lost)
        for edge, lost in zip(EDGES, series["absorbed"][-1].sum(axis=0), strict=True)
        if attributes[f"boundary_{edge[1]}"] == "absorbing" and attributes[f"n{edge[1]}"] > 1
    }


def write_series(
    path: Path,
    series: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    data: SeriesData | None = None,
) -> None:
    """On the calling rank alone. Those of `data` stay where they are, as external storage."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=LIBRARY_VERSIONS) as file:
        file.attrs.update(stamped({**attributes, SERIES_DATA: data and data.description()}))
        file.update(series)
        if data is not None:
            _point_to(data, file)
        store_checksums(file, {name: crc(values) for name, values in series.items()})
    atomic.write_bytes(path, image.getbuffer())


def _point_to(data: SeriesData, file: h5py.File) -> None:
    for name, column in data.columns.items():
        # Absolute, since other readers would look for a relative name in their own directory.
        where, size = os.fsencode(data.path(name).absolute()), data.size(name)
        external = [(where, 0, size)] if size else None
        file.create_dataset(name, data.shape(name), column.dtype, external=external)


def write_whole_series(
    path: Path,
    series: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    data: SeriesData,
    deadline: float,
) -> list[str]:
    """The same, with `data` copied in a block at a time. Returns warnings of any damage to it.

    Raises OutOfTimeError once it is clear that the monotonic clock would pass `deadline` first.
    """
    with atomic.replacing(path) as temporary:
        with editing(temporary, "w") as file:
            file.update(series)
            offsets = {
                name: allocate(file, name, data.shape(name), column.dtype).id.get_offset()
                for name, column in data.columns.items()
            }
        atomic.reserve(temporary)
        checksums = _copy(data, temporary, offsets, deadline)
        damage = _damage(data, checksums)
        with editing(temporary, "r+") as file:
            file.attrs.update(stamped(_with_warnings(attributes, damage)))
            store_checksums(file, checksums)
    return damage


def _copy(
    data: SeriesData, path: Path, offsets: Mapping[str, int | None], deadline: float
) -> dict[str, int]:
    """Returns the checksums of what was copied."""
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
    """The series and the file's attributes."""
    series, attributes, damage = _read(Path(path))
    if damage:  # or a run has just resumed, and is taking those samples again
        series, attributes, damage = _read(Path(path))
    return series, _with_warnings(attributes, damage)


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any], list[str]]:
    with open_file(path) as file:
        attributes = read_attributes(file)
        attributes.pop(CHECKSUMS, None)
        if SERIES_DATA not in attributes:
            series, stored = {name: file[name][...] for name in file}, stored_checksums(file)
            wrong = (name for name in series if stored.get(name) not in (None, crc(series[name])))
            return series, attributes, [_damaged(name, path.name) for name in wrong]
        # From beside the file, and not from where it says: the run may have been moved.
        data = SeriesData.described(attributes.pop(SERIES_DATA), data_folder(path.resolve()))
        if lost := data.incomplete():
            raise OSError(
                f"the run is long and unfinished, so its samples are in {data.folder}, where "
                f"{lost[0].name} is missing or cut short. Keep that folder beside {path.name}"
            )
        series = {n: data.read(n) if n in data.columns else file[n][...] for n in file}
    checksums = {name: zlib.crc32(series[name].data) for name in data.columns}
    return series, attributes, _damage(data, checksums)


def _damage(data: SeriesData, checksums: Mapping[str, int]) -> list[str]:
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
