"""A results file with datasets over the lattice, which all ranks write together."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.storage.hdf5 import stamped
from parqlb.storage.shared_file import SharedFile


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


def write_large_results(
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

    datasets = {name: (each.shape, each.dtype) for name, each in filled.items()}
    with SharedFile(path, world, datasets, describe) as shared:
        for name, each in filled.items():
            corner = (0,) * (len(each.leading) - 1) + (each.block.rows[0], each.block.columns[0])
            for index in range(each.leading[0]):
                shared.write(name, (index, *corner), each.read(index)[None])
        shared.finish()
