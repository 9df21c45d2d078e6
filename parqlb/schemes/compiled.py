"""Compiles a kernel once and shares it safely between processes.

numba's own cache is corrupted when processes write it at the same moment, and file locks are not
to be had on every cluster. So each variant of a kernel is compiled into a private directory, which
is then renamed into place and never written again.
"""

import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from parqlb.parallel.world import World

Kernel = Callable[..., Any]

_loaded: dict[tuple[Kernel, tuple[Any, ...]], Kernel] = {}


def compile_kernel(function: Kernel, arguments: tuple[Any, ...], world: World) -> Kernel:
    """`function`, a plain one from this package, compiled for the types of `arguments`.

    Collective: rank 0 compiles while the others wait, and they then load its result.
    """
    key = function, tuple(numba.typeof(argument) for argument in arguments)

    def load() -> None:
        if key not in _loaded:
            _loaded[key] = _load_or_compile(*key)

    if not _entry_exists_everywhere(key, world):
        world.on_root(load)
    load()
    return _loaded[key]


def _entry_exists_everywhere(key: tuple[Kernel, tuple[Any, ...]], world: World) -> bool:
    root = cache_directory()
    return all(world.gather(root is None or (root / _entry_name(*key)).is_dir()))


def cache_directory() -> Path | None:
    """The first place for compiled kernels that we can write, or None."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if not parent:
            continue
        directory = Path(parent, "parqlb")
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(directory, os.W_OK):
            return directory
    return None


@functools.cache
def _toolchain() -> str:
    """All that decides a kernel's machine code, beside its signature."""
    # numba keys its cache on the path and the age of a kernel's own file, and on no other file.
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in sources]
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return repr((stamps, processor, settings, numba.__version__, sys.version))


def _entry_name(function: Kernel, signature: tuple[Any, ...]) -> str:
    identity = repr((_toolchain(), function.__module__, [str(kind) for kind in signature]))
    return f"{function.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}"


def _jit(function: Kernel, signature: tuple[Any, ...], cache: Path | str | None) -> Kernel:
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache or "")
    try:
        options = {"error_model": "numpy", "no_cfunc_wrapper": True}
        return numba.njit([signature], cache=cache is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = before


def _load_or_compile(function: Kernel, signature: tuple[Any, ...]) -> Kernel:
    root = cache_directory()
    if root is None:
        return _jit(function, signature, None)
    entry = root / _entry_name(function, signature)
    if entry.is_dir():
        try:
            return _jit(function, signature, entry)
        except Exception:  # a damaged entry can fail in any way; a true fault recurs below
            shutil.rmtree(entry, ignore_errors=True)
    try:
        with tempfile.TemporaryDirectory(dir=root, prefix=".new-") as private:
            kernel = _jit(function, signature, Path(private, "entry"))
            if not entry.is_dir():
                Path(private, "entry").rename(entry)
            return kernel
    except OSError:  # a full disk, or another process published first
        return _jit(function, signature, None)
