"""Use the readers' libraries without MPI, and on bytes in place of a path."""

import importlib
import io
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

# SurfaceTopography imports mpi4py's MPI, through NuMPI and through a parallel h5py. That starts
# MPI, or fails if there is no MPI library. So we load a copy of it that sees neither, and keep
# that copy out of `sys.modules`, where a user's own import would find it.
_PRIVATE = ("SurfaceTopography", "NuMPI", "mpi4py", "h5py")
_our_modules: dict[str, Any] = {"mpi4py": None, "h5py": ModuleType("h5py")}


def topographies(content: bytes, file_format: str) -> list[tuple[Any, np.ndarray]]:
    """SurfaceTopography's description of each channel, and its picture."""
    theirs = _take_private_modules()
    sys.modules.update(_our_modules)
    try:
        library = importlib.import_module("SurfaceTopography")
        reader = library.open_topography(io.BytesIO(content), format=file_format)
        return [
            (channel, np.ma.filled(channel.topography().heights().astype(float), np.nan).T)
            for channel in reader.channels
        ]
    finally:
        _our_modules.update(_take_private_modules())
        sys.modules.update(theirs)


def _take_private_modules() -> dict[str, Any]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] in _PRIVATE]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def as_file(content: bytes, name: str) -> Iterator[str]:
    """For a library that wants a path, or judges a file by its name."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, name)
        path.write_bytes(content)
        yield str(path)
