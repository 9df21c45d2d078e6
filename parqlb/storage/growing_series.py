"""The rows that a run adds to its results, kept at a cost that does not grow with their number."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.storage import atomic
from parqlb.storage.checkpoint import DamagedCheckpointError
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import DAMAGE, SERIES_DATA, open_file
from parqlb.storage.series import write_series, write_whole_series
from parqlb.storage.series_data import UNSYNCED_BYTES, SeriesData, row_blocks

Rows = Mapping[str, np.ndarray]

SHORT_BYTES = 2**22


class GrowingSeries:
    """For rank 0. A short series stays in memory, and each file gets a copy of it.

    From `SHORT_BYTES` on it goes to raw files, to which the results and the checkpoints refer. Only
    a finished run's results get a copy of those.
    """

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        self._short: list[Rows] = []
        self._data: SeriesData | None = None
        self._source: tuple[Path, str, list[str], int | None] | None = None
        self.last: dict[str, np.ndarray] = {}  # the last row, as a series of one
        self._size = self.unsynced = 0  # in bytes

    def start(self, rows: Rows) -> None:
        """With the first rows, which a `resume` replaces. This writes nothing."""
        self._short, self.last, self._size = [rows], _last(rows), _size(rows)

    def append(self, rows: Rows) -> None:
        self.last, size = _last(rows), _size(rows)
        self._size += size
        if self._data is None:
            self._short.append(rows)
            if self._size <= SHORT_BYTES:
                return
            rows, size, self._short = self._joined(), self._size, []
            self._data = SeriesData.like(rows, self._directory.series_data)
        self._data.append(rows)
        self.unsynced += size
        if self.unsynced >= UNSYNCED_BYTES:
            self._sync()

    def for_checkpoint(self) -> tuple[Rows, dict[str, Any]]:
        """The arrays and the attributes that `resume` will need."""
        self._sync()
        return self._joined(), {SERIES_DATA: self._data and self._data.description()}

    def write(self, others: Rows, attributes: Mapping[str, Any], deadline: float) -> list[str]:
        """Replace the results file, which also gets the `others`. Returns any warnings."""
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
        data = SeriesData.described(attributes[SERIES_DATA], self._directory.series_data)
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
            self._data = SeriesData.like(self.last, data.folder, data.token)
        with open_file(path) as file:
            datasets = {name: file[group][name] for name in names}
            count = count or min(map(len, datasets.values()), default=0)
            for rows in row_blocks(count, count * _size(self.last)):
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

    def _results_hold(self, data: SeriesData) -> bool:
        """A finished run's do, so its raw files may have been removed to save space."""
        try:
            with open_file(self._directory.results) as file:
                is_whole = SERIES_DATA not in file.attrs
                return is_whole and all(len(file[name]) >= data.rows for name in data.columns)
        except DAMAGE:
            return False


def _last(rows: Rows) -> dict[str, np.ndarray]:
    return {name: values[-1:].copy() for name, values in rows.items()}


def _size(rows: Rows) -> int:
    return sum(values.nbytes for values in rows.values())
