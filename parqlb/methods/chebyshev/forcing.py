"""The kernel that adds a drive to Chebyshev's recurrence. forced_series.py derives it.

The drive's part of each product is local, and one pass over memory serves two products. It is
taken off T_(n−1) before an even product, which subtracts that term, and added to the result of an
odd one. So the products themselves are those of a sheet that stands still.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.calls import call_kernel
from parqlb.compiler.vectors import (
    address,
    entries,
    flush_denormals,
    fma,
    inlined,
    load,
    load_complex,
    moved,
    restore_denormals,
    spinor_row,
    splat,
    store,
    store_complex,
    table_row,
)

_SPINOR = 4 * WIDTH  # the numbers in one vector of spinors


@intrinsic
def _maximum(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return a(a, b), generate


@inlined
def _load(row: Any, j: int) -> Any:
    return load_complex(row[0], j), load_complex(row[1], j)


@inlined
def _store(row: Any, j: int, value: Any) -> None:
    store_complex(row[0], j, value[0])
    store_complex(row[1], j, value[1])


@inlined
def _add_real(factor: Any, z: Any, to: Any) -> Any:
    """Return to + factor z for complex values and a real factor."""
    return fma(factor, z[0], to[0]), fma(factor, z[1], to[1])


@inlined
def _add_imaginary(factor: Any, z: Any, to: Any) -> Any:
    """Return to + i factor z for complex values and a real factor."""
    return fma(-factor, z[1], to[0]), fma(factor, z[0], to[1])


@inlined
def _add_scaled(factor: Any, value: Any, to: Any) -> Any:
    return _add_real(factor, value[0], to[0]), _add_real(factor, value[1], to[1])


@inlined
def _add_turned(factor: Any, value: Any, to: Any) -> Any:
    return _add_imaginary(factor, value[0], to[0]), _add_imaginary(factor, value[1], to[1])


@inlined
def _add_diagonal(pair: Any, value: Any, to: Any) -> Any:
    if pair is None:
        return to
    return _add_real(pair[0], value[0], to[0]), _add_real(pair[1], value[1], to[1])


@inlined
def _add_lower(pair: Any, value: Any, to: Any) -> Any:
    if pair is None:
        return to
    up, down = _add_real(pair[0], value[1], to[0]), _add_real(pair[0], value[0], to[1])
    return _add_imaginary(-pair[1], value[1], up), _add_imaginary(pair[1], value[0], down)


@inlined
def _add_local(matrix: Any, value: Any, to: Any) -> Any:
    """Return to + V value, for a Hermitian V that is given as its diagonal and its lower entry."""
    return _add_lower(matrix[1], value, _add_diagonal(matrix[0], value, to))


@inlined
def _matrix(tables: Any, job: Any, power: int, row: int, column: int) -> Any:
    """Return the V of a power of the time. Along an axis on which it is uniform, the step is 0."""
    row, column = row * job.row_step + power, column * job.column_step
    diagonal, lower = table_row(tables[0], row, column), table_row(tables[1], row, column)
    return entries(diagonal, 0), entries(lower, 0)


@inlined
def _add_square(value: Any, to: Any) -> Any:
    (a, b), (c, d) = value
    return fma(a, a, fma(b, b, fma(c, c, fma(d, d, to))))


@inlined
def _force(work: Any, tables: Any, job: Any, n: int) -> float:
    """Add the drive to the odd product n − 1, which has been taken, and to the coming product n.

    Return the largest value of |T_(n−1)|² + |T_n|² on a grid point.
    """
    (low, high, left, right), is_own = work.region, address(work.is_own, (0,))
    start, largest = address(work.running, (0,)), splat(0.0)
    zero = (largest, largest), (largest, largest)
    running = (start, moved(start, WIDTH)), (moved(start, 2 * WIDTH), moved(start, 3 * WIDTH))
    place, unit, weight = 0, 2 / job.phase, 1.0 if n else 0.5  # T_0 counts half
    for row in range(low, high):
        even, odd = spinor_row(work.even, row, left), spinor_row(work.odd, row, left)
        for j in range(0, right - left, WIDTH):
            waiting, constant = place, _matrix(tables, job, 0, row, left + j)
            before = _load(odd, j)
            force = _add_scaled(
                n - 1.0, _load(running, waiting), _add_local(constant, before, zero)
            )
            present = _add_scaled(job.scale, force, _load(even, j))
            _store(even, j, present)
            square = _add_square(before, _add_square(present, zero[0][0]))
            largest = _maximum(square * load(is_own, j), largest)
            # Each power of the time takes a pair of terms from the power below it.
            pair, factors = (before, present), (unit, unit * weight)
            now = following = zero
            place += _SPINOR
            for power in range(1, job.degree + 1):
                old = _load(running, place), _load(running, place + _SPINOR)
                first = _add_turned(factors[0], pair[0], old[0])  # S_(n−1)
                second = _add_turned(factors[1], pair[1], old[1])  # S_n
                _store(running, place, first)
                _store(running, place + _SPINOR, second)
                matrix = _matrix(tables, job, power, row, left + j)
                now = _add_local(matrix, first, now)
                following = _add_local(matrix, second, following)
                pair, factors = (old[1], first), (unit * (n - 1), unit * n)
                place += 2 * _SPINOR
            force = _add_scaled(1.0 * n, now, _add_local(constant, present, zero))
            _store(odd, j, _add_scaled(-job.scale * weight, force, before))
            _store(running, waiting, following)
    store(address(work.lanes, (0,)), 0, largest)
    found = 0.0
    for lane in range(WIDTH):
        found = max(found, work.lanes[lane])
    return found


def force(work: Any, tables: Any, job: Any, limits: np.ndarray, words: np.ndarray) -> None:
    """Add the drive to the pairs of products of a `Forcing`, and note the sizes of their terms.

    If the job has the `entry` of the products' kernel, take the products too, with these `words`.
    The last is the even product n whose size is not between the two `limits[n]`. They are in units
    of the job's `least` and of the first size.
    """
    mode = flush_denormals()
    for n in range(job.first, job.stop, 2):
        work.sizes[n] = size = _force(work, tables, job, n)
        goes_on = limits[n, 0] * job.least < size <= limits[n, 1] * work.sizes[0]
        if job.entry:
            words[job.place], words[job.place + 1] = n, n + 1 + goes_on
            call_kernel(job.entry, address(words, (0,)))
        if not goes_on:
            break
    restore_denormals(mode)
