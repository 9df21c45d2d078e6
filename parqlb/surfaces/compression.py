"""Compressed files, which are told by their bytes and unpacked up to the limit of their size."""

import importlib
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from parqlb.errors import InputError
from parqlb.surfaces.limits import SizeLimit
from parqlb.surfaces.options import SurfaceFile

_HEAD_BYTES, _CHUNK_BYTES = 512, 2**20
# The name, its module in the standard library, and how such a file starts.
_CODECS = (
    ("gzip", "gzip", rb"\x1f\x8b\x08"),
    ("bzip2", "bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    ("xz", "lzma", rb"\xfd7zXZ\0"),
)


def is_compressed(source: SurfaceFile) -> bool:
    return _codec(source) is not None


@contextmanager
def unpacked(source: SurfaceFile, limit_for: Callable[[bytes], SizeLimit]) -> Iterator[SurfaceFile]:
    """Give the content as a temporary file of the same name, so that every reader can take it.

    `limit_for` tells from the content's first bytes how large it may be.
    """
    codec = _codec(source)
    assert codec is not None
    try:
        folder = tempfile.TemporaryDirectory(prefix="parqlb-")
    except OSError as error:
        raise _no_room(source, error) from None
    with folder:
        path = Path(folder.name, source.path.name)
        _unpack(source, *codec, path, limit_for)
        try:
            yield replace(source, path=path)
        except InputError as error:
            message = error.message.replace(str(path), f"the content of {source.path}")
            raise InputError(message, error.key, error.location) from None


def _unpack(
    source: SurfaceFile,
    name: str,
    module: str,
    target: Path,
    limit_for: Callable[[bytes], SizeLimit],
) -> None:
    try:
        if _ends_in_zeros(source):  # which the module would skip one by one
            raise EOFError
        codec, size = importlib.import_module(module), source.path.stat().st_size
        with source.path.open("rb") as raw, codec.open(raw) as packed, target.open("wb") as file:
            chunk = packed.read(_CHUNK_BYTES)
            limit = limit_for(chunk)
            while chunk:
                limit.check(file.tell() + len(chunk), source, is_part=True)
                limit.check_course(file.tell(), raw.tell() / size, source)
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


def _ends_in_zeros(source: SurfaceFile) -> bool:
    """Say whether room has been set aside for more data than were written."""
    with open(source.path, "rb") as file:
        file.seek(max(0, source.path.stat().st_size - _CHUNK_BYTES))
        return not file.read().strip(b"\0")


def _no_room(source: SurfaceFile, error: OSError) -> InputError:
    return source.error(
        f"it cannot be unpacked into a temporary folder ({error.strerror or error}); set TMPDIR "
        "to one with room, or unpack the file"
    )


def _codec(source: SurfaceFile) -> tuple[str, str] | None:
    head = source.head(_HEAD_BYTES)
    return next(((name, module) for name, module, start in _CODECS if re.match(start, head)), None)
