"""What a product with H does to one row of a tile. parqlb/physics/matrix.py is its plain twin.

A spinor's row is a pair of complex rows, and a spinor's value a pair of complex values.
"""

from typing import Any

from parqlb.compiler.alignment import LINE, WIDTH
from parqlb.compiler.convolution import convolve_across, convolve_along
from parqlb.compiler.tables import entries, table_row
from parqlb.compiler.vectors import (
    address,
    complex_row,
    fma,
    inlined,
    load_complex,
    splat,
    store,
    store_complex,
    times,
    total,
)
from parqlb.schemes.stencil.job import BAND, PITCH

_ROWS = tuple(range(BAND))


@inlined
def spinor_row(planes: Any, row: int, column: int) -> Any:
    return complex_row(planes, row, 0, column), complex_row(planes, row, 2, column)


@inlined
def _load(row: Any, j: int) -> Any:
    return load_complex(row[0], j), load_complex(row[1], j)


@inlined
def _store(row: Any, j: int, value: Any) -> None:
    store_complex(row[0], j, value[0])
    store_complex(row[1], j, value[1])


@inlined
def copy_row(source: Any, target: Any, count: int) -> None:
    for j in range(0, count, WIDTH):
        _store(target, j, _load(source, j))


@inlined
def _add_conjugate_product(factor: Any, z: Any, to: Any) -> Any:
    if factor is None:
        return to[0] + z[0], to[1] + z[1]
    c, s = factor
    return fma(c, z[0], fma(s, z[1], to[0])), fma(c, z[1], fma(-s, z[0], to[1]))


@inlined
def _product(factor: Any, z: Any) -> Any:
    if factor is None:
        return z
    return times(factor, z)


@inlined
def _sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def prepare_row(axis: Any, source: Any, row: int, column: int, target: Any, count: int) -> None:
    """The u + d' and u − d' of `tables.Axis`, for a row of `source` times the axis's factors."""
    of_up, of_down = table_row(axis.up, row, column), table_row(axis.down, row, column)
    values = spinor_row(source, row, column)
    for j in range(0, count, WIDTH):
        up, down = _load(values, j)
        up, down = _product(entries(of_up, j), up), _product(entries(of_down, j), down)
        _store(
            target, j, _sum_and_difference(up, down if axis.turns is None else (down[1], -down[0]))
        )


@inlined
def convolve_band(taps: Any, ring: Any, starts: Any, target: Any, count: int) -> None:
    """Across the rows of the three bands of `ring` that begin at `starts`, into those of `target`."""
    for plane in range(4):
        weights, into = taps if plane < 2 else taps[::-1], address(target, (0, plane, 0))
        bands = (
            address(ring, (starts[0], plane, 0)),
            address(ring, (starts[1], plane, 0)),
            address(ring, (starts[2], plane, 0)),
        )
        for j in range(0, count, WIDTH):
            sums = convolve_across(bands, j, 4 * PITCH, weights, _ROWS)
            for k in range(BAND):
                store(into, j + 4 * PITCH * k, sums[k])


@inlined
def convolve_line(taps: Any, line: Any, count: int) -> None:
    """Along the first row of `line`, in place, from its column `LINE` on."""
    for plane in range(4):
        convolve_along(address(line, (0, plane, LINE)), count, taps if plane < 2 else taps[::-1])


@inlined
def _add_axis(axis: Any, row: int, column: int, convolved: Any, j: int, to: Any) -> Any:
    """Undo `prepare_row`."""
    if axis is None:
        return to
    up, down = _sum_and_difference(convolved[1], convolved[0])
    down = down if axis.turns is None else (-down[1], down[0])
    return (
        _add_conjugate_product(entries(table_row(axis.up, row, column), j), up, to[0]),
        _add_conjugate_product(entries(table_row(axis.down, row, column), j), down, to[1]),
    )


@inlined
def _add_lower(lower: Any, value: Any, to: Any) -> Any:
    if lower is None:
        return to
    return (
        _add_conjugate_product(lower, value[1], to[0]),
        _add_conjugate_product((lower[0], -lower[1]), value[0], to[1]),
    )


@inlined
def recur_row(
    tables: Any, place: Any, source: Any, parts: Any, scale: float, target: Any, count: int
) -> None:
    """target = scale × H source − target, on the row and from the column that `place` gives.

    `parts` are the convolutions across the rows and along them.
    """
    (row, column), (across, along), factor = place, parts, splat(scale)
    diagonal, lower = table_row(tables.diagonal, row, column), table_row(tables.lower, row, column)
    for j in range(0, count, WIDTH):
        value, old = _load(source, j), _load(target, j)
        (up, down), (on_up, on_down) = value, entries(diagonal, j)
        h = (on_up * up[0], on_up * up[1]), (on_down * down[0], on_down * down[1])
        h = _add_lower(entries(lower, j), value, h)
        h = _add_axis(tables.across, row, column, _load(across, j), j, h)
        up, down = _add_axis(tables.along, row, column, _load(along, j), j, h)
        up = fma(factor, up[0], -old[0][0]), fma(factor, up[1], -old[0][1])
        down = fma(factor, down[0], -old[1][0]), fma(factor, down[1], -old[1][1])
        _store(target, j, (up, down))


@inlined
def measure_row(source: Any, product: Any, count: int) -> tuple[float, float]:
    """⟨source|W|source⟩ and |W source|², from the `product` σz W source, which is cleared."""
    mean = square = splat(0.0)
    for j in range(0, count, WIDTH):
        (a, b), (up, down) = _load(source, j), _load(product, j)
        mean = mean + a[0] * up[0] + a[1] * up[1] - b[0] * down[0] - b[1] * down[1]
        square = square + up[0] * up[0] + up[1] * up[1] + down[0] * down[0] + down[1] * down[1]
        clear_from(product, j)
    return total(mean), total(square)


@inlined
def clear_from(row: Any, column: int) -> None:
    """One vector of sites."""
    zero = splat(0.0), splat(0.0)
    _store(row, column, (zero, zero))


@inlined
def gather_band(fields: Any, band: Any, weights: Any) -> Any:
    """Add two terms times their weights to the series; return Re and Im of ⟨bra|term⟩ of each."""
    (even, odd, series, bra), (_, low, high, column, count) = fields, band
    first = splat(weights[0]), splat(-weights[1])
    second = splat(weights[2]), splat(-weights[3])
    of_even = of_odd = splat(0.0), splat(0.0)
    for line in range(2 * low, 2 * high):
        place = line >> 1, 2 * (line & 1), column
        from_even, from_odd = complex_row(even, *place), complex_row(odd, *place)
        into, from_bra = complex_row(series, *place), complex_row(bra, *place)
        for j in range(0, count, WIDTH):
            a, b = load_complex(from_even, j), load_complex(from_odd, j)
            so_far = _add_conjugate_product(first, a, load_complex(into, j))
            store_complex(into, j, _add_conjugate_product(second, b, so_far))
            own = load_complex(from_bra, j)  # zero on the ghosts
            of_even = _add_conjugate_product(own, a, of_even)
            of_odd = _add_conjugate_product(own, b, of_odd)
    return total(of_even[0]), total(of_even[1]), total(of_odd[0]), total(of_odd[1])
