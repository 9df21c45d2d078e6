"""The file of a run that has no series: written by all ranks together, and read with checks."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.storage import atomic
from parqlb.storage.checksums import (
    Checksums,
    partial_checksum,
    seal,
    stored_checksums,
    totals,
    verified_values,
)
from parqlb.storage.hdf5 import editing, stamped
from parqlb.storage.shared_file import SharedFile
from parqlb.storage.stored_array import StoredArray


class BlockDataset(NamedTuple):
    """Of shape (*leading, nx, ny). `read` gives this block of one entry of the first axis."""

    leading: tuple[int, ...]
    dtype: type
    block: Block
    read: Callable[[int], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.leading, *self.block.shape

    def gathered(self) -> np.ndarray:
        """The whole of it, on every rank. Collective."""
        block = self.block
        with block.world.together():
            whole: np.ndarray = np.empty(self.shape, self.dtype)
        places = block.world.gather((block.rows, block.columns))
        for index, entry in enumerate(whole):
            for (x, y), part in zip(places, block.world.gather(self.read(index)), strict=True):
                entry[..., x.start : x.stop, y.start : y.stop] = part
        return whole


def write_results(
    path: Path,
    world: World,
    small: Mapping[str, np.ndarray],
    large: Mapping[str, BlockDataset],
    attributes: Mapping[str, Any],
) -> None:
    """Collective. `small` and `attributes` are taken from rank 0."""
    filled = {name: each for name, each in large.items() if each.leading[0]}

    def describe(file: h5py.File) -> None:
        file.attrs.update(stamped(attributes))
        file.update(small)
        for name in large.keys() - filled.keys():
            file.create_dataset(name, large[name].shape, large[name].dtype)

    def write_on_one_rank() -> None:
        with atomic.replacing(path) as temporary, editing(temporary, "w") as file:
            describe(file)
            seal(file, small, {})

    if not filled:
        return world.on_root(write_on_one_rank)
    datasets = {name: (each.shape, each.dtype) for name, each in filled.items()}
    entries: Checksums = {}
    with SharedFile(path, world, datasets, describe) as shared:
        for name, each in filled.items():
            corner, shares = (each.block.rows[0], each.block.columns[0]), {}
            for index in range(each.leading[0]):
                data = each.read(index)
                shared.write(name, (index, *[0] * (data.ndim - 2), *corner), data[None])
                shares[index] = [partial_checksum(data, *corner)]
            entries[name] = list(totals(world, shares).values())
        shared.finish(lambda file: seal(file, small, entries))


def read_datasets(path: Path, file: h5py.File, on_demand: Collection[str]) -> dict[str, Any]:
    """Read and verify an open file's datasets. Those `on_demand` stay there until they are used."""
    checksums = stored_checksums(file)
    return {
        name: StoredArray(path, file[name])
        if name in on_demand
        else verified_values(file[name], checksums.get(name))
        for name in file
    }


def verify_datasets(path: Path, file: h5py.File) -> None:
    """Raise DamagedFileError if any dataset of an open file has changed. None is kept in memory."""
    for name in file:
        if file[name].ndim:
            StoredArray(path, file[name]).verify(file)
