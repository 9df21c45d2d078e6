"""The ways in which ranks fill the datasets of one file. All of them give the same bytes."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.world import World
from parqlb.storage.hdf5 import editing

# Data sieving makes ROMIO lock the file and rewrite the bytes of other ranks.
DEFAULT_HINTS = {"romio_ds_write": "disable"}


@dataclass(frozen=True)
class Extent:
    """Where a contiguous dataset lies in its file."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int


class Writer(Protocol):
    """Opening, `write` and `close` are collective. `data` is contiguous, and may be empty."""

    def write(self, extent: Extent, start: tuple[int, ...], data: np.ndarray) -> None: ...

    def close(self) -> None: ...


class SerialWriter:
    """One rank, with plain h5py."""

    def __init__(self, path: Path, world: World) -> None:
        self._open = ExitStack()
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
    """h5py's mpio driver, with collective transfers."""

    def __init__(self, path: Path, world: World) -> None:
        info = _info()
        self._file = h5py.File(path, "r+", driver="mpio", comm=world.comm, info=info, locking=False)
        info.Free()
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def close(self) -> None:
        self._file.flush()  # which is MPI_File_sync
        self._file.close()


class MpiIoWriter:
    """MPI-IO, straight into the bytes that HDF5 has set aside."""

    def __init__(self, path: Path, world: World) -> None:
        from mpi4py import MPI

        info = _info()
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
    """Each rank writes its own runs of bytes. Slower than MPI-IO, but it never takes a lock."""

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
    """The value of PARQLB_IO, after checking it and the hints."""
    io_hints()
    method = os.environ.get("PARQLB_IO", "").strip().lower() or "auto"
    if method not in ("auto", "mpio", "mpi-io", "posix"):
        raise InputError(f"must be auto, mpio, mpi-io or posix, not {method!r}", "PARQLB_IO")
    if method == "mpio" and not h5py.get_config().mpi:
        raise InputError("this h5py was built without the mpio driver", "PARQLB_IO")
    return method


def choose_method(path: Path, ranks: int) -> str:
    """The name of the writer for the existing file `path`."""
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
    """Our MPI-IO hints, overridden by those in PARQLB_IO_HINTS."""
    hints = dict(DEFAULT_HINTS)
    for entry in filter(str.strip, os.environ.get("PARQLB_IO_HINTS", "").split(",")):
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise InputError(f"expected name=value,name=value, not {entry!r}", "PARQLB_IO_HINTS")
        hints[name] = value
    return hints


def _info() -> Any:
    from mpi4py import MPI

    return MPI.Info.Create(io_hints())


def _has_locks(path: Path) -> bool:
    with open(path, "r+b") as file:
        try:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError):
            return False
    return True
