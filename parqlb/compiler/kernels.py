"""The cache that compiles a kernel once, and shares its machine code between processes.

numba's own cache is corrupted when processes write it at the same moment, and takes a second to
load. So each variant of a kernel is kept as one checksummed object file, which appears by a rename
and needs no lock, and is loaded without importing numba at all.

This relies on private parts of numba. Where it fails, each process compiles the kernel with plain
`numba.njit`, which gives the same bits.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import pkgutil
import struct
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from parqlb.compiler.sources import source_digest
from parqlb.errors import Notice, RunError, warn
from parqlb.parallel.world import World
from parqlb.progress import announce

_SYMBOL = "parqlb_kernel"
# numba's convention: status = function(where to put the result, and an exception, arguments).
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)

Kernel = Callable[..., None]

_loaded: dict[str, Kernel] = {}


@dataclass(frozen=True)
class Packed:
    """An argument that is passed many times, converted once to the words that kernels take."""

    value: Any  # keeps the arrays alive
    words: bytes


def pack(value: Any) -> Packed:
    """Convert a number, an array, None or a nested tuple of these into a kernel's argument."""
    return value if isinstance(value, Packed) else Packed(value, _words(value))


def _words(value: Any) -> bytes:
    """Return the 64-bit words of a value. An array is passed as its address, shape and strides."""
    if isinstance(value, Packed):
        return value.words
    if isinstance(value, tuple):
        return b"".join(map(_words, value))
    if isinstance(value, np.ndarray):
        numbers = value.ctypes.data, *value.shape, *value.strides
        return struct.pack(f"{len(numbers)}q", *numbers)
    return b"" if value is None else struct.pack("d" if isinstance(value, float) else "q", value)


def _unpacked(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_unpacked, value))
    return value.value if isinstance(value, Packed) else value


def _signature(value: Any) -> str:
    """Describe the types of a value, which tell the variants of a kernel apart."""
    if isinstance(value, tuple):
        kind = type(value).__name__, *getattr(value, "_fields", ())  # a kernel finds them by name
        return f"{kind}({', '.join(map(_signature, value))})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype.str}[{value.ndim}]"
    return type(value).__name__


class _MachineCode:
    """A loaded object file, to be called with arguments of the types that it was compiled for."""

    def __init__(self, code: bytes, example: tuple[Any, ...]) -> None:
        self.code = code
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        address = self._engine.get_function_address(_SYMBOL)
        if not address:
            raise RuntimeError("the machine code has no entry")
        self.address, self._function = address, _PROTOTYPE(address)
        self._size = len(_words(example))
        self._outputs = (ctypes.c_void_p * 1)()

    def __call__(self, *arguments: Any) -> None:
        words = _words(arguments)
        if len(words) != self._size:
            raise TypeError("the kernel was compiled for other arguments")
        if self._function(self._outputs, self._outputs, words):
            raise RunError("a kernel raised an exception")


def compile_kernel(kernel: str, arguments: tuple[Any, ...], world: World) -> Kernel:
    """Return the function named "module:name", compiled for the types of `arguments`.

    The call is collective. Rank 0 reads the sources, and then reads the cache or compiles. The
    ranks that have the same kind of processor take its code.
    """
    example = _unpacked(arguments)
    sources = world.on_root(lambda: source_digest(kernel))
    identity = f"{sources} {llvmlite.__version__} {_processor()} {kernel} {_signature(example)}"
    name = f"{kernel.partition(':')[2]}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.o"

    def load(code: bytes | None = None, is_reported: bool = False) -> bytes | None:
        """Load the kernel, and return its machine code, or None if plain numba stands in."""
        if name not in _loaded:
            try:
                _loaded[name] = _MachineCode(code or _cached_code(name, kernel, example), example)
            except Exception as error:
                is_first = all(isinstance(other, _MachineCode) for other in _loaded.values())
                _loaded[name] = _plain_numba(kernel, example)
                if is_first and not is_reported:
                    warn(_fallback_notice(error), Notice)
        return getattr(_loaded[name], "code", None)

    name_on_root, code = world.on_root(lambda: (name, load()))
    load(code if name == name_on_root else None, is_reported=code is None)
    return _loaded[name]


def entry_of(kernel: Kernel) -> int:
    """Return the address at which another kernel can call this one, or 0 under plain numba."""
    return getattr(kernel, "address", 0)


def _plain_numba(kernel: str, example: tuple[Any, ...]) -> Kernel:
    """Compile the kernel in this process, through numba's public interface alone."""
    import numba

    function = numba.njit(error_model="numpy")(pkgutil.resolve_name(kernel))
    compiled = function.compile(tuple(_type_of(example)))  # now, and not in the first step
    return lambda *arguments: compiled(*_unpacked(arguments))


def _type_of(value: Any) -> Any:
    """Return numba's type of a value, widened so that its arrays may have any strides."""
    import numba

    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types([_type_of(item) for item in value], type(value))
    kind = numba.typeof(value)
    return kind.copy(layout="A") if isinstance(value, np.ndarray) else kind


def _fallback_notice(error: Exception) -> str:
    import numba

    cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
    return (
        f"the kernel cache does not work with numba {numba.__version__} and llvmlite "
        f"{llvmlite.__version__} ({cause:.120}), so plain numba.njit stands in. The results are "
        "the same, but every run compiles again and may be slower. Upgrade parqlb, or install "
        "an older numba"
    )


def cache_directory() -> Path:
    parent = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(parent or os.path.expanduser("~/.cache"), "parqlb")


def _cached_code(name: str, kernel: str, example: Any) -> bytes:
    """Read an object file from the cache, or compile and store it if it is absent or damaged."""
    path = cache_directory() / name
    with contextlib.suppress(OSError):
        # A file holds the 32 bytes of a SHA-256 checksum, and then the code.
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]

    _announce_compiling()
    from parqlb.compiler.machine_code import compile_object

    code = compile_object(kernel, _type_of(example), _target_machine(), _SYMBOL)
    private = path.with_name(f".{name}.{os.urandom(4).hex()}")
    with contextlib.suppress(OSError):  # with a read-only or full cache, the next run compiles too
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            private.write_bytes(hashlib.sha256(code).digest() + code)
            private.replace(path)
        finally:
            private.unlink(missing_ok=True)
    return code


@functools.cache  # so it is said once, however many kernels a run needs
def _announce_compiling() -> None:
    announce("compiling for this kind of sheet, which takes some seconds the first time")


@functools.cache
def _processor() -> tuple[str, str, str]:
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = _processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)
