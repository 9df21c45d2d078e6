"""The sizes of a SIMD vector and of a cache line, and arrays that fit them. This needs no numba."""

import math

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import DTypeLike

# The doubles in a SIMD vector: 512 bits with AVX-512, and otherwise the 256 bits of AVX2.
WIDTH = 8 if llvm.get_host_cpu_features().get("avx512f") else 4
LINE = 8  # the doubles in a cache line of 64 bytes


def numbers_in_line(dtype: DTypeLike) -> int:
    """Return how many numbers of a type fill a cache line."""
    return 8 * LINE // np.dtype(dtype).itemsize


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Return an array of zeros that begins on a cache line."""
    line = numbers_in_line(dtype)
    memory = np.zeros(math.prod(shape) + line, dtype)
    skip = -memory.ctypes.data // memory.itemsize % line
    return memory[skip : skip + math.prod(shape)].reshape(shape)


def padded_width(columns: int, line: int = LINE) -> int:
    """Round a row up to an odd number of cache lines, so that rows do not evict one another."""
    return (-(-columns // line) | 1) * line
