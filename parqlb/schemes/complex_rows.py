"""Rows of complex numbers inside a kernel.

A row is a pair of pointers, to its real and its imaginary parts, and a value is a pair of vectors.
"""

from typing import Any

import numba

from parqlb.schemes.lanes import address, fma, load, store

# Without numba's runtime, passing an array costs no reference counting.
INLINED = {
    "_nrt": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
inlined = numba.njit(**INLINED)


@inlined
def complex_row(array: Any, row: int, plane: int, column: int) -> Any:
    return address(array, (row, plane, column)), address(array, (row, plane + 1, column))


@inlined
def load_complex(row: Any, j: int) -> Any:
    return load(row[0], j), load(row[1], j)


@inlined
def store_complex(row: Any, j: int, z: Any) -> None:
    store(row[0], j, z[0])
    store(row[1], j, z[1])


@inlined
def times(a: Any, b: Any) -> Any:
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])
