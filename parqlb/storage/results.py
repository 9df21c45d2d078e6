"""The results file of a run that has no series: written by all ranks, and read with checks."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from parqlb.errors import InputError
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.storage import atomic, hdf5
from parqlb.storage.shared_file import SharedFile


class BlockDataset(NamedTuple):
    """A dataset (*leading, nx, ny). `read(i)` gives this rank's block of its entry i.

    A rank that does not hold that entry, as in another group of ranks, gives None.
    """

    leading: tuple[int, ...]
    dtype: type
    block: Block
    read: Callable[[int], np.ndarray | None]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.leading, *self.block.shape

    def gathered(self, world: World) -> np.ndarray:
        """Return the whole dataset on every rank. Collective."""
        rows, columns = self.block.rows, self.block.columns
        with world.together():
            whole: np.ndarray = np.zeros(self.shape, self.dtype)
        for index in range(len(whole)):
            if (part := self.read(index)) is not None:
                whole[index, ..., rows.start : rows.stop, columns.start : columns.stop] = part
            whole[index] = world.sum(whole[index])  # the other ranks add zeros
        return whole


def write_results(
    path: Path,
    world: World,
    small: Mapping[str, np.ndarray],
    large: Mapping[str, BlockDataset],
    attributes: Mapping[str, Any],
) -> None:
    """Write a results file, with the `small` datasets and `attributes` of rank 0. Collective."""
    filled = {name: each for name, each in large.items() if each.leading[0]}

    def describe(file: h5py.File) -> None:
        file.attrs.update(hdf5.stamped(attributes))
        file.update(small)
        for name in large.keys() - filled.keys():
            file.create_dataset(name, large[name].shape, large[name].dtype)

    def write_on_one_rank() -> None:
        with atomic.replacing(path) as temporary, hdf5.editing(temporary, "w") as file:
            describe(file)
            hdf5.seal(file, small, {})

    if not filled:
        return world.on_root(write_on_one_rank)
    datasets = {name: (each.shape, each.dtype) for name, each in filled.items()}
    entries: hdf5.Checksums = {}
    with SharedFile(path, world, datasets, describe) as shared:
        for name, each in filled.items():
            entries[name] = _write_entries(shared, world, name, each)
        shared.finish(lambda file: hdf5.seal(file, small, entries))


def _write_entries(shared: SharedFile, world: World, name: str, dataset: BlockDataset) -> list[int]:
    """Write a dataset, as many entries at once as are small and on the same ranks. Collective.

    The checksums of its entries are returned.
    """
    corner, shares = (dataset.block.rows.start, dataset.block.columns.start), {}
    nothing: np.ndarray = np.zeros((*dataset.leading[1:], 0, 0), dataset.dtype)
    size = math.prod(dataset.shape) * nothing.itemsize
    for batch in hdf5.row_blocks(dataset.leading[0], size):
        read = map(dataset.read, range(batch.start, batch.stop))
        parts = [nothing if part is None else part for part in read]
        count = 1 if world.max(len({part.shape for part in parts})) > 1 else len(parts)
        for first in range(0, len(parts), count):
            stack = np.stack(parts[first : first + count]) if count > 1 else parts[first][None]
            shared.write(name, (batch.start + first, *[0] * (nothing.ndim - 2), *corner), stack)
        for index, part in enumerate(parts, batch.start):
            shares[index] = [hdf5.partial_checksum(part, *corner)]
    return list(hdf5.totals(world, shares).values())


def copy_results(
    path: Path, datasets: Mapping[str, Any], large: Collection[str], attributes: Mapping[str, Any]
) -> None:
    """Write a results file from one process. The `large` datasets go an entry at a time."""
    small = {name: np.asarray(values) for name, values in datasets.items() if name not in large}
    entries: hdf5.Checksums = {}
    with atomic.replacing(path) as temporary, hdf5.editing(temporary, "w") as file:
        file.attrs.update(hdf5.stamped(attributes))
        file.update(small)
        for name in datasets.keys() - small.keys():
            values, checksums = datasets[name], []
            copy = file.create_dataset(name, values.shape, values.dtype)
            for index in range(len(values)):
                copy[index] = entry = values[index]
                checksums.append(hdf5.partial_checksum(entry, 0, 0))
            entries[name] = checksums
        hdf5.seal(file, small, entries)


def read_datasets(path: Path, file: h5py.File, on_demand: Collection[str]) -> dict[str, Any]:
    """Read and verify an open file's datasets. Those `on_demand` stay there until they are used."""
    checksums = hdf5.stored_checksums(file)
    return {
        name: StoredArray(path, file[name])
        if name in on_demand
        else hdf5.verified_values(file[name], checksums.get(name))
        for name in file
    }


def verify_datasets(path: Path, file: h5py.File) -> None:
    """Raise DamagedFileError if any dataset of an open file has changed. None is kept in memory."""
    for name in file:
        if file[name].ndim:
            StoredArray(path, file[name]).verify(file)


class StoredArray(NDArrayOperatorsMixin):
    """A dataset that acts as a numpy array, and is read only when it is used.

    Integers and slices read only their part, and any other use reads the whole. An entry of the
    first axis is compared with its checksum when it is first touched.
    """

    def __init__(self, path: Path, dataset: h5py.Dataset) -> None:
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim
        self.size = math.prod(self.shape)
        self._path, self._name, self._run = path.absolute(), dataset.name, _identity(dataset)
        self._verified: set[tuple[int | None, int]] = set()  # entries, with their checksums

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if not all(map(_is_plain, parts)):
            return self[...][index]
        with hdf5.blaming(self._path), hdf5.open_file(self._path) as file:
            if self._name not in file or _identity(file[self._name]) != self._run:
                raise InputError(f"{self._path} has been replaced: open the run again")
            self.verify(file, parts[0] if parts else ...)
            return file[self._name][index]

    def verify(self, file: h5py.File, entries: Any = ...) -> None:
        """Raise DamagedFileError if one of these entries of the first axis has changed."""
        stored = hdf5.stored_checksums(file).get(self._name[1:])
        if isinstance(stored, list):
            due = [(n, stored[n]) for n in np.ravel(np.arange(len(stored))[entries]).tolist()]
        else:
            due = [] if stored is None else [(None, stored)]
        for entry, checksum in set(due) - self._verified:
            hdf5.verify(file[self._name], checksum, entry)
            self._verified.add((entry, checksum))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, StoredArray) for each in options.get("out", ())):
            raise InputError("a run's file cannot be changed: take a copy with [...] first")
        arrays = (each[...] if isinstance(each, StoredArray) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[...], name)

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} in {self._path}>"


def _is_plain(part: Any) -> bool:
    """Tell whether h5py takes this part of an index as numpy does."""
    if isinstance(part, slice):
        return (part.step or 1) > 0
    return part is ... or (isinstance(part, int | np.integer) and not isinstance(part, bool))


def _identity(dataset: h5py.Dataset) -> tuple[Any, ...]:
    """Return what stays the same when a run goes on, and changes when another replaces it."""
    return dataset.shape, dataset.file.attrs.get("deck"), dataset.file.attrs.get("physics")
