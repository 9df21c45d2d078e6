"""Compressed files, which are unpacked, and containers, which are named. Both by their bytes."""

import importlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from parqlb.errors import InputError
from parqlb.surfaces.options import SurfaceFile

_HEAD_BYTES = 512
# The name, its module in the standard library, and how such a file starts.
_CODECS = (
    ("gzip", "gzip", rb"\x1f\x8b\x08"),
    ("bzip2", "bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    ("xz", "lzma", rb"\xfd7zXZ\0"),
)
_EXTRACT = "extract the surface's file from it"
_UNPACK = "unpack it, or compress it with gzip, bzip2 or xz"
_EXPORT = "save the frame as extended XYZ, a LAMMPS text dump or data file, .gro or .pdb"
_CONTAINERS = (
    (
        rb"PK\x03\x04.{26}[^\0]{1,100}?\.npy",
        "a NumPy .npz archive",
        "save one array with numpy.save",
    ),
    (rb"PK\x03\x04.*(\[Content_Types|xl/|opendocument)", "a spreadsheet", "save it as CSV"),
    (rb"PK(\x03\x04|\x05\x06)", "a zip archive", _EXTRACT),
    (rb".{257}ustar(\0| +\0)", "a tar archive", _EXTRACT),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _EXTRACT),
    (rb"Rar!\x1a\x07", "a RAR archive", _EXTRACT),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with lz4", _UNPACK),
    (rb"\x1f\x9d", "compressed as .Z", _UNPACK),
    (rb"LammpS RestartT", "a LAMMPS restart file", _EXPORT),
    (rb".{8}DUMP(ATOM|CUSTOM)", "a binary LAMMPS dump", _EXPORT),
    (rb"- of UlmASE-Trajectory", "an ASE trajectory", _EXPORT),
    (rb"(T\0\0\0|\0\0\0T)CORD", "a DCD trajectory", _EXPORT),
    (rb"\0\0\x07[\xc9\xcb]", "a GROMACS trajectory", _EXPORT),
)


def is_compressed(source: SurfaceFile) -> bool:
    return _codec(source) is not None


@contextmanager
def unpacked(source: SurfaceFile) -> Iterator[SurfaceFile]:
    """The content as a temporary file of the same name, so that every reader can take it."""
    codec = _codec(source)
    assert codec is not None
    try:
        folder = tempfile.TemporaryDirectory(prefix="parqlb-")
    except OSError as error:
        raise _no_room(source, error) from None
    with folder:
        path = Path(folder.name, source.path.name)
        _unpack(source, *codec, path)
        try:
            yield replace(source, path=path)
        except InputError as error:
            message = error.message.replace(str(path), f"the content of {source.path}")
            raise InputError(message, error.key, error.location) from None


def refuse_containers(source: SurfaceFile) -> None:
    """Say what a file is, and what to do with it, where "not a text file" would not help."""
    head = source.head(_HEAD_BYTES)
    for start, what, cure in _CONTAINERS:
        if re.match(start, head, re.S):
            raise source.error(f"it is {what}, which is not read; {cure}")


def _unpack(source: SurfaceFile, name: str, module: str, target: Path) -> None:
    try:
        with importlib.import_module(module).open(source.path) as packed, target.open("wb") as file:
            shutil.copyfileobj(packed, file)
    except ImportError:
        raise source.error(f"this Python was built without {name}; unpack the file") from None
    except EOFError:
        raise source.error(
            f"its {name} data are cut short; copy it again, or wait until it is fully written"
        ) from None
    except Exception as error:  # each module has its own type for damaged data
        if isinstance(error, OSError) and error.errno:
            raise _no_room(source, error) from None
        raise source.error(f"its {name} data are damaged ({error}); copy it again") from None


def _no_room(source: SurfaceFile, error: OSError) -> InputError:
    return source.error(
        f"it cannot be unpacked into a temporary folder ({error.strerror or error}); set TMPDIR "
        "to one with room, or unpack the file"
    )


def _codec(source: SurfaceFile) -> tuple[str, str] | None:
    head = source.head(_HEAD_BYTES)
    return next(((name, module) for name, module, start in _CODECS if re.match(start, head)), None)
