"""Files that appear whole or not at all: written under a temporary name, synced and renamed."""

import contextlib
import ctypes
import errno
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from parqlb.errors import RunError

_TEMPORARY = re.compile(r"\.(.+)\.[0-9a-f]{8}\.part")
#: How long we wait for a file that is open elsewhere: chosen to outlast a plot or a virus scanner.
IN_USE_SECONDS = 10.0


class InUseError(RunError):
    """A file cannot be replaced or removed, as on Windows while a program has it open."""


def temporary_path(path: Path) -> Path:
    """Return a name that is new each time, so that a killed run's ranks cannot write to ours."""
    return path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")


def intended_name(path: Path) -> str | None:
    """Return the name that a temporary file was to get, or None for any other file."""
    match = _TEMPORARY.fullmatch(path.name)
    return match[1] if match else None


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write. After a failure or a kill, `path` is as it was before."""
    temporary = temporary_path(path)
    with discarded_on_failure(temporary), writing(path):
        yield temporary
        publish(temporary, path)


@contextlib.contextmanager
def discarded_on_failure(temporary: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        discard(temporary)
        raise


def publish(temporary: Path, path: Path) -> None:
    """Put a finished file in place, so that it also survives a loss of power."""
    sync(temporary)
    rename(temporary, path)
    sync_folder(path.parent)


def rename(source: Path, path: Path) -> None:
    _when_free(path, lambda: os.replace(source, path))


def remove(path: Path) -> None:
    _when_free(path, lambda: path.unlink(missing_ok=True))


def _when_free(path: Path, change: Callable[[], None]) -> None:
    """Change a file, and wait for that if another program has it open."""
    deadline = time.monotonic() + IN_USE_SECONDS
    while True:
        try:
            return change()
        except PermissionError as error:
            if time.monotonic() >= deadline or path.is_dir():
                message = f"cannot write {path}: {reason(error)}"
                raise InUseError(f"{message}. Close any program that has it open") from error
            time.sleep(0.05)


def sync(path: Path, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(path: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        sync(path, os.O_RDONLY)


def discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def reserve(path: Path) -> None:
    """Claim the disk space of a sparse file now.

    One rank then meets a full disk or quota, and not several inside a collective write, where
    MPI libraries hang or lose the error.
    """
    size = path.stat().st_size
    try:
        # Not os.posix_fallocate: where the file system cannot reserve, it writes every block.
        fallocate = ctypes.CDLL(None, use_errno=True).fallocate
    except (AttributeError, OSError, TypeError):  # only Linux has it
        pass
    else:
        fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
        with open(path, "r+b") as file:
            if fallocate(file.fileno(), 0, 0, size) == 0:
                return
            code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
    if size > free_space(path.parent):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def free_space(directory: Path) -> float:
    """Return the bytes free where `directory` is or would be, or infinity if that is unknown."""
    total, _, free = _usage(directory)
    return free if total else float("inf")


def disk_size(directory: Path) -> float:
    """Return the bytes of the disk of `directory`, or infinity if that is unknown."""
    return _usage(directory)[0] or float("inf")


def _usage(directory: Path) -> tuple[int, int, int]:
    directory = directory.absolute()
    for path in (directory, *directory.parents):
        with contextlib.suppress(AttributeError, OSError):  # not there yet, or nothing tells
            return shutil.disk_usage(path)
    return 0, 0, 0


@contextlib.contextmanager
def writing(path: Path, *others: type[Exception]) -> Iterator[None]:
    """Turn an OSError, or one of the `others`, into one line that names the file and the cause."""
    kinds: tuple[type[Exception], ...] = (OSError, *others)
    try:
        yield
    except RunError:
        raise
    except kinds as error:
        raise RunError(f"cannot write {path}: {reason(error)}") from error


def reason(error: Exception) -> str:
    """Return the system's own words for an error, which HDF5 buries in a long message."""
    buried = re.search(r"errno = (\d+)", str(error))
    code = int(buried[1]) if buried else getattr(error, "errno", None)
    return os.strerror(code) if code else " ".join(str(error).split())
