"""One HDF5 file that all ranks write together, and that appears only when it is whole.

Rank 0 lays out the file and reserves its space. The ranks then fill the datasets through one of
four writers, all of which give the same bytes.
"""

import contextlib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.storage import atomic
from parqlb.storage.hdf5 import allocate, editing

#: The most in one write. MPI counts in 32-bit integers, and Linux ends a write at 2 GiB.
MAX_WRITE_BYTES = 2**30
#: The buffer of a rank that shares its rows. The choice trades memory for fewer, longer writes.
GATHERED_BYTES = 2**26

#: A function from a slab of local rows to the complex array (components, rows, local columns).
SlabReader = Callable[[slice], np.ndarray]


@dataclass(frozen=True)
class Extent:
    """The place of a contiguous dataset in its file."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int


class Writer(Protocol):
    """A way to fill a file. All its calls are collective, and `data` is contiguous or empty."""

    def write(self, extent: Extent, start: tuple[int, ...], data: np.ndarray) -> None: ...

    def close(self) -> None: ...


class SerialWriter:
    """The writer of a single rank, which uses plain h5py."""

    def __init__(self, path: Path, world: World) -> None:
        self._open = contextlib.ExitStack()
        self._file = self._open.enter_context(editing(path, "r+"))
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)

    def write(self, extent: Extent, start: tuple[int, ...], data: np.ndarray) -> None:
        # h5py's own slicing skips an empty selection, which would leave the other ranks waiting.
        dataset = self._file[extent.name].id
        in_file = dataset.get_space()
        if data.size:
            in_memory = h5py.h5s.create_simple(data.shape)
            in_file.select_hyperslab(start, data.shape)
        else:
            data, in_memory = np.zeros(1, data.dtype), h5py.h5s.create_simple((1,))
            in_memory.select_none()
            in_file.select_none()
        dataset.write(in_memory, in_file, data, dxpl=self._transfer)

    def close(self) -> None:
        self._open.close()


class ParallelHdf5Writer(SerialWriter):
    """The writer that uses h5py's mpio driver, with collective transfers."""

    def __init__(self, path: Path, world: World) -> None:
        from mpi4py import MPI

        info = MPI.Info.Create(io_hints())
        self._file = h5py.File(path, "r+", driver="mpio", comm=world.comm, info=info, locking=False)
        info.Free()
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def close(self) -> None:
        self._file.flush()  # which is MPI_File_sync
        self._file.close()


class MpiIoWriter:
    """The writer that uses MPI-IO, straight into the bytes that HDF5 has set aside."""

    def __init__(self, path: Path, world: World) -> None:
        from mpi4py import MPI

        info = MPI.Info.Create(io_hints())
        self._file = MPI.File.Open(world.comm, str(path), MPI.MODE_RDWR, info)
        info.Free()

    def write(self, extent: Extent, start: tuple[int, ...], data: np.ndarray) -> None:
        from mpi4py import MPI

        element = MPI.Datatype.fromcode(extent.dtype.char)
        # MPI has no empty subarray: a rank with nothing to write takes the whole as its view.
        size, corner = (data.shape, start) if data.size else (extent.shape, (0,) * len(start))
        view = element.Create_subarray(extent.shape, size, corner).Commit()
        self._file.Set_view(extent.offset, element, view)
        status = MPI.Status()
        self._file.Write_all([data, data.size, element], status)
        view.Free()
        if data.size and status.Get_count(element) < data.size:
            raise OSError("MPI-IO wrote only part of the data; the disk may be full")

    def close(self) -> None:
        self._file.Sync()
        self._file.Close()


class PosixWriter:
    """The writer in which each rank writes its own bytes. It is slower, but takes no lock."""

    def __init__(self, path: Path, world: World) -> None:
        self._file = open(path, "r+b")  # noqa: SIM115
        self._world = world

    def write(self, extent: Extent, start: tuple[int, ...], data: np.ndarray) -> None:
        if not data.size:
            return
        # Whole rows are neighbours in the file, and go out as one run.
        outer = data.ndim - 1
        while outer and data.shape[outer] == extent.shape[outer]:
            outer -= 1
        for index in np.ndindex(data.shape[:outer]):
            corner = (*np.add(index, start[:outer]).astype(int), *start[outer:])
            element = int(np.ravel_multi_index(corner, extent.shape))
            self._file.seek(extent.offset + element * data.itemsize)
            self._file.write(data[index].data)

    def close(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.close()
        self._world.barrier()


WRITERS: dict[str, type[Any]] = {
    "serial": SerialWriter,
    "mpio": ParallelHdf5Writer,
    "mpi-io": MpiIoWriter,
    "posix": PosixWriter,
}


def requested_method() -> str:
    """Return the value of PARQLB_IO, after checking it and the hints."""
    io_hints()
    method = os.environ.get("PARQLB_IO", "").strip().lower() or "auto"
    if method not in ("auto", "mpio", "mpi-io", "posix"):
        raise InputError(f"must be auto, mpio, mpi-io or posix, not {method!r}", "PARQLB_IO")
    if method == "mpio" and not h5py.get_config().mpi:
        raise InputError("this h5py was built without the mpio driver", "PARQLB_IO")
    return method


def choose_method(path: Path, ranks: int) -> str:
    """Return the name of the writer for the existing file `path`."""
    method = requested_method()
    if ranks == 1:
        return "serial"
    if method != "auto":
        return method
    # MPI-IO aborts when it wants a lock and gets none, as it does on NFS and Lustre, and ROMIO
    # takes whatever precedes a colon in a path for the name of a file system.
    if ":" in str(path) or not _has_locks(path):
        return "posix"
    return "mpio" if h5py.get_config().mpi else "mpi-io"


def io_hints() -> dict[str, str]:
    """Return our MPI-IO hints, overridden by those in PARQLB_IO_HINTS."""
    # Data sieving makes ROMIO lock the file and rewrite the bytes of other ranks.
    hints = {"romio_ds_write": "disable"}
    for entry in filter(str.strip, os.environ.get("PARQLB_IO_HINTS", "").split(",")):
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise InputError(f"expected name=value,name=value, not {entry!r}", "PARQLB_IO_HINTS")
        hints[name] = value
    return hints


def _has_locks(path: Path) -> bool:
    with open(path, "r+b") as file:
        try:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError):
            return False
    return True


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
        self._writer: Writer | None = None

        def lay_out() -> tuple[Path, dict[str, Extent], str]:
            temporary, extents = atomic.temporary_path(path.absolute()), {}
            with atomic.discarded_on_failure(temporary), self._writing():
                temporary.parent.mkdir(exist_ok=True)
                with editing(temporary, "w") as file:
                    for name, (shape, dtype) in datasets.items():
                        offset = allocate(file, name, shape, dtype).id.get_offset()
                        extents[name] = Extent(name, shape, np.dtype(dtype), offset)
                    describe(file)
                atomic.reserve(temporary)
                return temporary, extents, choose_method(temporary, world.size)

        self._temporary, self._extents, self.method = world.on_root(lay_out)

    def __enter__(self) -> "SharedFile":
        with atomic.discarded_on_failure(self._temporary), self._writing():
            self._writer = WRITERS[self.method](self._temporary, self._world)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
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

    def write_block(
        self, name: str, block: Block, read: SlabReader, own: tuple[int | None, int] | None = None
    ) -> None:
        """Collectively fill a dataset of shape (..., nx, ny), reading each slab once.

        If this rank fills only a part of the first axis, `own` is its start and its length. With
        None as the start, it writes nothing.

        To write around a gap, MPI-IO reads and rewrites its whole buffer. So a block that does not
        fit in one call goes one component at a time, and in long runs of rows if ranks share rows.
        """
        extent = self._extents[name]
        first, count = own or (0, extent.shape[0])
        leading = (count, *extent.shape[1:-2])[: len(extent.shape) - 2]
        sites = GATHERED_BYTES // (math.prod(leading) * extent.dtype.itemsize)
        pieces = block.slabs() if block.grid[1] == 1 else block.slabs(sites)
        for piece in pieces:
            rows = slice(0, 0) if first is None else piece
            data = _gathered(block, read, rows, math.prod(leading))
            data = data.reshape(*leading, *data.shape[1:])
            corner = (block.rows.start + piece.start, block.columns.start)
            for index in [(0,) * len(leading)] if len(pieces) == 1 else np.ndindex(leading):
                part = data if len(pieces) == 1 else data[tuple(slice(i, i + 1) for i in index)]
                start = *(i + (first or 0) for i in index[:1]), *index[1:], *corner
                self.write(name, start, part)
            del data  # before the next piece is gathered

    def finish(self, amend: Callable[[h5py.File], None] | None = None) -> None:
        """Sync the file and give it its name. Rank 0 may first `amend` what `describe` wrote."""
        assert self._writer is not None, "the file is not open"

        def publish() -> None:
            with self._writing():
                if amend is not None:
                    with editing(self._temporary, "r+") as file:
                        amend(file)
                atomic.publish(self._temporary, self._path)

        with self._writing():
            self._writer.close()
        self._writer = None
        self._world.barrier()  # a rank that failed never arrives, so no partial file is published
        self._world.on_root(publish)

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return atomic.writing(self._path, RuntimeError)  # which h5py and mpi4py both raise


def _gathered(block: Block, read: SlabReader, piece: slice, components: int) -> np.ndarray:
    """Return some local rows, read in slabs so that the reader's temporaries stay small."""
    count, height = piece.stop - piece.start, max(1, block.slabs()[0].stop)
    if 0 < count <= height:
        return read(piece)
    data = np.empty((components, count, len(block.columns)), complex)
    for start in range(0, count, height):
        rows = slice(piece.start + start, min(piece.start + start + height, piece.stop))
        data[:, start : start + height] = read(rows)
    return data
