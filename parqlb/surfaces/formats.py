"""Open a surface file, unpack it if need be, and hand it to the reader of its format."""

import importlib
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces.atoms import holds_atoms, read_atoms
from parqlb.surfaces.limits import (
    ATOMS,
    SCAN,
    SizeLimit,
    refuse_endless_words,
)
from parqlb.surfaces.microscopes import microscope_format
from parqlb.surfaces.options import FILE_KEY, SurfaceFile
from parqlb.surfaces.samples import HeightSamples
from parqlb.surfaces.scans import read_scan
from parqlb.surfaces.text.channels import read_numbers
from parqlb.surfaces.text.heights import read_npy
from parqlb.surfaces.unsupported import naming_other_formats
from parqlb.textfile import read_text

_HEAD_BYTES = 2**14  # chosen to be enough to recognise a trajectory
_CHUNK_BYTES = 2**20  # unpacked between two checks of the size; the value is not critical
# Each compression has a name, a module in the standard library, and a pattern of first bytes.
_CODECS = (
    ("gzip", "gzip", rb"\x1f\x8b\x08"),
    ("bzip2", "bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    ("xz", "lzma", rb"\xfd7zXZ\0"),
)


def read_samples(source: SurfaceFile, lattice: Lattice, depth: int = 0) -> HeightSamples:
    """Read a file's heights in deck lengths. Its content decides the format, not its name.

    `depth` counts the compressions that have been undone.
    """
    size = _size_of(source)
    head = source.head(_HEAD_BYTES)
    if codec := next((codec for codec in _CODECS if re.match(codec[2], head)), None):
        ATOMS.check(size, source)
        if depth == 3:  # a download may compress a compressed file again, but not without end
            raise source.error(f"it is compressed more than {depth} times over; unpack it")
        with _unpacked(source, *codec[:2]) as content:
            return read_samples(content, lattice, depth + 1)
    limit = _limit_for(head)
    limit.check(size, source)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return read_npy(source, lattice)
    if instrument := microscope_format(source):
        return read_scan(instrument, source)
    with naming_other_formats(source):
        text = read_text(source.path, FILE_KEY, limit.most_bytes)
        refuse_endless_words(text, source)
    if (frame := read_atoms(text, source)) is not None:
        del text  # a trajectory may fill half of the memory
        from parqlb.surfaces.atoms.layers import layer_of  # late, as it imports scipy

        return layer_of(frame, source, lattice)
    with naming_other_formats(source):
        return read_numbers(text, source, lattice)


def _size_of(source: SurfaceFile) -> int:
    """Return a file's size in bytes. Refuse a pipe or a device, which cannot be read twice."""
    try:
        status = source.path.stat()
    except (OSError, ValueError):
        return 0  # the reader will say why the file cannot be opened
    if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        raise source.error("it is a pipe or a device; save what it gives to a file, and name that")
    return status.st_size


def _limit_for(head: bytes) -> SizeLimit:
    return ATOMS if holds_atoms(head[:_HEAD_BYTES].replace(b"\r", b"").decode("latin-1")) else SCAN


@contextmanager
def _unpacked(source: SurfaceFile, name: str, module: str) -> Iterator[SurfaceFile]:
    """Yield a compressed file's content as a temporary file, which every reader can take."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="parqlb-")
    except OSError as error:
        raise _no_room(source, error) from None
    with folder:
        path = Path(folder.name, source.path.name)
        _unpack(source, name, module, path)
        try:
            yield replace(source, path=path)
        except InputError as error:
            message = error.message.replace(str(path), f"the content of {source.path}")
            raise InputError(message, error.key, error.location) from None


def _unpack(source: SurfaceFile, name: str, module: str, target: Path) -> None:
    """Write a compressed file's content to `target`, and stop as soon as it is too large."""
    try:
        # Zeros at the end are room for data that never came. The module would skip them one by one.
        with source.path.open("rb") as raw:
            raw.seek(max(0, source.path.stat().st_size - _CHUNK_BYTES))
            if not raw.read().strip(b"\0"):
                raise EOFError
        codec, size = importlib.import_module(module), source.path.stat().st_size
        with source.path.open("rb") as raw, codec.open(raw) as packed, target.open("wb") as file:
            chunk = packed.read(_CHUNK_BYTES)
            limit = _limit_for(chunk)
            while chunk:
                limit.check(file.tell() + len(chunk), source, is_part=True)
                limit.check_forecast(file.tell(), raw.tell() / size, source)
                file.write(chunk)
                chunk = packed.read(_CHUNK_BYTES)
    except (InputError, MemoryError):
        raise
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
