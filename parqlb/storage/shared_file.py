"""One HDF5 file that all ranks write together, and that appears only when it is whole."""

import contextlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType

import h5py
import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.storage import atomic
from parqlb.storage.hdf5 import allocate, editing
from parqlb.storage.writers import WRITERS, Extent, Writer, choose_method

MAX_WRITE_BYTES = 2**30  # MPI counts in 32-bit integers, and Linux ends a write at 2 GiB
GATHERED_BYTES = 2**26

# From a slab of local rows to the complex array (components, rows, local columns).
SlabReader = Callable[[slice], np.ndarray]

# Closing is collective, so after a failure on one rank a writer must not even be garbage collected.
_abandoned: list[Writer] = []


class SharedFile:
    """A context in which all ranks `write` their parts of `datasets`, and then `finish`.

    `datasets` maps names to global shapes and types. `describe` runs on rank 0 and adds whatever
    is small: attributes, coordinates, a series.
    """

    def __init__(
        self,
        path: Path,
        world: World,
        datasets: Mapping[str, tuple[tuple[int, ...], type]],
        describe: Callable[[h5py.File], None],
    ) -> None:
        self._path, self._world = path, world
        self._temporary, self._extents, self.method = world.on_root(
            lambda: self._lay_out(datasets, describe)
        )
        self._writer: Writer | None = None

    def __enter__(self) -> "SharedFile":
        try:
            with self._writing():
                self._writer = WRITERS[self.method](self._temporary, self._world)
        except BaseException:
            atomic.discard(self._temporary)
            raise
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._writer is not None and self._world.size > 1:
            _abandoned.append(self._writer)
        elif self._writer is not None:
            with contextlib.suppress(OSError, RuntimeError):
                self._writer.close()
        if error is not None or self._world.is_root:
            atomic.discard(self._temporary)

    def write(self, name: str, start: tuple[int, ...], data: np.ndarray) -> None:
        """Collectively put each rank's `data`, which may be empty, at its index `start`."""
        assert self._writer is not None, "the file is not open"
        extent = self._extents[name]
        pieces = 1
        if math.prod(extent.shape) * extent.dtype.itemsize > MAX_WRITE_BYTES:
            needed = math.ceil(data.size * extent.dtype.itemsize / MAX_WRITE_BYTES)
            pieces = int(self._world.max(max(1, needed)))
        axis, corner = int(np.argmax(data.shape)), list(start)
        with self._writing():
            for piece in np.array_split(data, pieces, axis):
                self._writer.write(extent, tuple(corner), np.ascontiguousarray(piece, extent.dtype))
                corner[axis] += piece.shape[axis]

    def write_block(self, name: str, block: Block, read: SlabReader) -> None:
        """Collectively fill a dataset of shape (..., nx, ny), reading each slab once.

        To write around a gap, MPI-IO reads and rewrites its whole buffer. So a block that does not
        fit in one call goes one component at a time, and in long runs of rows if ranks share rows.
        """
        extent = self._extents[name]
        leading = extent.shape[:-2]
        sites = GATHERED_BYTES // (math.prod(leading) * extent.dtype.itemsize)
        pieces = block.slabs() if block.grid[1] == 1 else block.slabs(sites)
        for piece in pieces:
            data = _gathered(block, read, piece, math.prod(leading))
            data = data.reshape(*leading, *data.shape[1:])
            corner = (block.rows.start + piece.start, block.columns.start)
            if len(pieces) == 1:
                self.write(name, (0,) * len(leading) + corner, data)
            else:
                for index in np.ndindex(leading):
                    self.write(name, index + corner, data[tuple(slice(i, i + 1) for i in index)])
            del data  # before the next piece is gathered

    def finish(self, amend: Callable[[h5py.File], None] | None = None) -> None:
        """Sync the file and give it its name. Rank 0 may first `amend` what `describe` wrote."""
        assert self._writer is not None, "the file is not open"
        with self._writing():
            self._writer.close()
        self._writer = None
        self._world.barrier()  # a rank that failed never arrives, so no partial file is published
        self._world.on_root(lambda: self._publish(amend))

    def _lay_out(
        self,
        datasets: Mapping[str, tuple[tuple[int, ...], type]],
        describe: Callable[[h5py.File], None],
    ) -> tuple[Path, dict[str, Extent], str]:
        temporary = atomic.temporary_path(self._path.absolute())
        extents = {}
        try:
            with self._writing():
                temporary.parent.mkdir(exist_ok=True)
                with editing(temporary, "w") as file:
                    for name, (shape, dtype) in datasets.items():
                        offset = allocate(file, name, shape, dtype).id.get_offset()
                        extents[name] = Extent(name, shape, np.dtype(dtype), offset)
                    describe(file)
                atomic.reserve(temporary)
                return temporary, extents, choose_method(temporary, self._world.size)
        except BaseException:
            atomic.discard(temporary)
            raise

    def _publish(self, amend: Callable[[h5py.File], None] | None) -> None:
        with self._writing():
            if amend is not None:
                with editing(self._temporary, "r+") as file:
                    amend(file)
            atomic.publish(self._temporary, self._path)

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return atomic.writing(self._path, RuntimeError)  # which h5py and mpi4py both raise


def _gathered(block: Block, read: SlabReader, piece: slice, components: int) -> np.ndarray:
    """Some local rows, read in slabs so that the reader's temporaries stay small."""
    count, height = piece.stop - piece.start, block.slabs()[0].stop
    if 0 < count <= height:
        return read(piece)
    data = np.empty((components, count, len(block.columns)), complex)
    for start in range(0, count, height):
        rows = slice(piece.start + start, min(piece.start + start + height, piece.stop))
        data[:, start : start + height] = read(rows)
    return data
