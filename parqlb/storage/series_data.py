"""The rows of a long series, in a raw file for each dataset, which only ever grows.

A file that refers to them holds their `description`: how many rows count, and the CRC-32 of those.
Bytes beyond them are a killed run's, and are written over.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np

from parqlb.storage import atomic

SUFFIX = ".raw"
BLOCK_BYTES = 2**21  # in memory at a time
UNSYNCED_BYTES = 2**25  # at most, so that a stop never has much to wait for


@dataclass
class Column:
    """One dataset: the type and shape of a row, and the checksum of the rows so far."""

    dtype: str
    shape: list[int]
    checksum: int = 0

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * int(np.prod(self.shape))


@dataclass
class SeriesData:
    """For one rank. The `token` in the files' names keeps any other run's from passing for them."""

    folder: Path
    token: str
    columns: dict[str, Column]
    rows: int = 0

    @classmethod
    def like(cls, rows: Mapping[str, np.ndarray], folder: Path, token: str = "") -> "SeriesData":
        """Empty, for rows of these types and shapes."""
        columns = {name: Column(v.dtype.str, list(v.shape[1:])) for name, v in rows.items()}
        return cls(folder, token or os.urandom(4).hex(), columns)

    @classmethod
    def described(cls, description: str, folder: Path) -> "SeriesData":
        found = json.loads(description)
        columns = {name: Column(**column) for name, column in found["columns"].items()}
        return cls(folder, found["token"], columns, found["rows"])

    def description(self) -> str:
        columns = {name: asdict(column) for name, column in self.columns.items()}
        return json.dumps({"token": self.token, "rows": self.rows, "columns": columns})

    def path(self, name: str) -> Path:
        return self.folder / (quote(f"{name}.{self.token}", safe="") + SUFFIX)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.rows, *self.columns[name].shape

    def size(self, name: str) -> int:
        return self.rows * self.columns[name].row_bytes

    def incomplete(self) -> list[Path]:
        """The files that are absent, or too short for their rows."""
        sizes = {self.path(name): self.size(name) for name in self.columns}
        return [path for path, size in sizes.items() if _size(path) < size]

    def append(self, rows: Mapping[str, np.ndarray]) -> None:
        """They are safe from a loss of power only after a `sync`."""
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
                atomic.sync_file(path)
        atomic.sync_folder(self.folder)
        atomic.sync_folder(self.folder.parent)

    def blocks(self, name: str) -> Iterator[bytes]:
        with open(self.path(name), "rb") as file:
            for start in range(0, self.size(name), BLOCK_BYTES):
                wanted = min(BLOCK_BYTES, self.size(name) - start)
                if len(block := file.read(wanted)) < wanted:
                    raise OSError(f"{self.path(name)} has been cut short")
                yield block

    def read(self, name: str, first: int = 0) -> np.ndarray:
        """Its rows from `first` on."""
        column, shape = self.columns[name], (self.rows - first, *self.columns[name].shape)
        count, offset = int(np.prod(shape)), first * column.row_bytes
        return np.fromfile(self.path(name), column.dtype, count, offset=offset).reshape(shape)


def row_blocks(rows: int, size: int) -> Iterator[slice]:
    """Cuts so many rows, of `size` bytes in all, into blocks that are small in memory."""
    step = max(1, BLOCK_BYTES * rows // max(size, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else -1
