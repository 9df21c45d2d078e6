"""Call other projects' file readers quietly, and without letting them start or use MPI."""

import importlib
import io
import logging
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.options import SurfaceFile

# SurfaceTopography imports mpi4py's MPI, through NuMPI and through a parallel h5py. That starts
# MPI, or fails if there is no MPI library. So we load a copy of it that sees neither, and keep
# that copy out of `sys.modules`, where a user's own import would find it.
_PRIVATE = ("SurfaceTopography", "NuMPI", "mpi4py", "h5py")
_our_modules: dict[str, Any] = {"mpi4py": None, "h5py": ModuleType("h5py")}


@contextmanager
def quietly() -> Iterator[None]:
    """Hide whatever a library prints, logs or warns of while it reads a file."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled)


@contextmanager
def ase_reader(module: str, what: str, source: SurfaceFile) -> Iterator[ModuleType]:
    """Yield one of ASE's format modules, silenced, and turn its failures into InputError.

    Never use ase.io.read: it broadcasts over MPI, where the other ranks do not take part.
    """
    with quietly():
        try:
            importlib.import_module("ase.io")
            reader = importlib.import_module(f"ase.io.{module}")
        except ImportError:
            raise source.error(
                f"reading {what} needs ASE; install it with pip install 'parqlb[atoms]'"
            ) from None
        try:
            yield reader
        except (InputError, MemoryError):
            raise
        except Exception as error:  # ASE raises errors of many types for a malformed file
            cause = str(error).strip()[:200] or "it ends early, or lacks a part"
            raise source.error(f"it is not valid as {what} ({cause})") from None


def as_file(lines: Iterable[str]) -> io.StringIO:
    return io.StringIO("\n".join(lines) + "\n")


def topographies(content: bytes, file_format: str) -> list[tuple[Any, np.ndarray]]:
    """Read a scan with SurfaceTopography, and return each channel's description and image."""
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
def temporary_file(content: bytes, name: str) -> Iterator[str]:
    """Yield the path of a file with this content, for a library that cannot read bytes."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, name)
        path.write_bytes(content)
        yield str(path)
