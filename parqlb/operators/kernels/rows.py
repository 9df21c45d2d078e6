"""What a product with H does to one row of a tile. parqlb/operators/sparse.py is its plain twin.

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
    moved,
    prefetch,
    splat,
    store,
    store_complex,
    times,
)
from parqlb.operators.kernels.job import BAND

_ROWS = tuple(range(BAND))
_PACKED = 4 * LINE  # doubles in a row of a strip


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
def _conjugate_product(factor: Any, z: Any) -> Any:
    if factor is None:
        return z
    return times((factor[0], -factor[1]), z)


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
def convolve_band(taps: Any, strip: Any, band: Any) -> None:
    """Across the rows of a strip, into those of a band. Both are pointers to packed rows."""
    for plane in range(2):
        for j in range(LINE * plane, LINE * (plane + 1), WIDTH):
            for k, value in enumerate(convolve_across(strip, j, _PACKED, taps, _ROWS)):
                store(band, j + _PACKED * k, value)
            for k, value in enumerate(
                convolve_across(strip, j + 2 * LINE, _PACKED, taps[::-1], _ROWS)
            ):
                store(band, j + 2 * LINE + _PACKED * k, value)


@inlined
def packed_row(rows: Any, row: int) -> Any:
    """A spinor's row of `LINE` sites, from a pointer to such rows."""
    start = _PACKED * row
    up = moved(rows, start), moved(rows, start + LINE)
    return up, (moved(rows, start + 2 * LINE), moved(rows, start + 3 * LINE))


@inlined
def convolve_line(taps: Any, line: Any, count: int, streams: Any, ahead: Any) -> None:
    """Along the first row of `line`, in place, from its column `LINE` on.

    Meanwhile it fetches every `step`-th of `streams` from `first` on, each the address of a plane
    and the bytes between its rows. The rows of a tile are too short for the processor to see that.
    """
    row, first, step, left, right = ahead
    for plane in range(2):
        for stream in range(first + step * plane, len(streams), 2 * step):
            start = streams[stream, 0] + row * streams[stream, 1]
            for place in range(start + 8 * left, start + 8 * right, 8 * LINE):
                prefetch(place)
        convolve_along(address(line, (0, plane, LINE)), count, taps)
        convolve_along(address(line, (0, plane + 2, LINE)), count, taps[::-1])


@inlined
def _separated(axis: Any, convolved: Any) -> Any:
    """u and d, from the B and A of `tables.Axis`."""
    (b, a), sign = convolved, splat(axis.mirror)
    up = fma(sign, a[0], b[0]), fma(sign, a[1], b[1])
    down = fma(sign, a[0], -b[0]), fma(sign, a[1], -b[1])
    return up, down if axis.turns is None else (-down[1], down[0])


@inlined
def _add_lower(lower: Any, value: Any, to: Any) -> Any:
    if lower is None:
        return to
    return (
        _add_conjugate_product(lower, value[1], to[0]),
        _add_conjugate_product((lower[0], -lower[1]), value[0], to[1]),
    )


@inlined
def _scaled(factor: Any, h: Any, to: Any) -> Any:
    up = fma(factor, h[0][0], to[0][0]), fma(factor, h[0][1], to[0][1])
    return up, (fma(factor, h[1][0], to[1][0]), fma(factor, h[1][1], to[1][1]))


@inlined
def _negated(value: Any) -> Any:
    return (-value[0][0], -value[0][1]), (-value[1][0], -value[1][1])


@inlined
def begin_row(axis: Any, row: int, column: int, convolved: Any, scale: float, target: Any) -> None:
    """target = scale × (the term across the rows) − target, on `LINE` sites."""
    for j in range(0, LINE, WIDTH):
        up, down = _separated(axis, _load(convolved, j))
        up = _conjugate_product(entries(table_row(axis.up, row, column), j), up)
        down = _conjugate_product(entries(table_row(axis.down, row, column), j), down)
        _store(target, j, _scaled(splat(scale), (up, down), _negated(_load(target, j))))


@inlined
def finish_row(
    tables: Any, place: Any, source: Any, convolved: Any, scale: float, target: Any, count: int
) -> None:
    """Add scale × the other terms of H, on the row and from the column that `place` gives."""
    along, diagonal, lower = (
        tables.along,
        table_row(tables.diagonal, *place),
        table_row(tables.lower, *place),
    )
    of_up, of_down = table_row(along.up, *place), table_row(along.down, *place)
    for j in range(0, count, WIDTH):
        (up, down), (on_up, on_down) = _load(source, j), entries(diagonal, j)
        h = (on_up * up[0], on_up * up[1]), (on_down * down[0], on_down * down[1])
        h = _add_lower(entries(lower, j), (up, down), h)
        up, down = _separated(along, _load(convolved, j))
        up = _add_conjugate_product(entries(of_up, j), up, h[0])
        down = _add_conjugate_product(entries(of_down, j), down, h[1])
        old = _load(target, j)
        old = _negated(old) if tables.across is None else old  # a column has no `begin_row`
        _store(target, j, _scaled(splat(scale), (up, down), old))


@inlined
def clear_from(row: Any, column: int) -> None:
    """`LINE` sites."""
    zero = splat(0.0), splat(0.0)
    for j in range(0, LINE, WIDTH):
        _store(row, column + j, (zero, zero))


@inlined
def measure_row(source: Any, product: Any, count: int, sums: Any) -> Any:
    """Add ⟨source|W|source⟩ and |W source|², from the `product` σz W source, which is cleared."""
    mean, square = sums[0]
    for j in range(0, count, WIDTH):
        (a, b), (up, down) = _load(source, j), _load(product, j)
        mean = mean + a[0] * up[0] + a[1] * up[1] - b[0] * down[0] - b[1] * down[1]
        square = square + up[0] * up[0] + up[1] * up[1] + down[0] * down[0] + down[1] * down[1]
    for j in range(0, count, LINE):
        clear_from(product, j)
    return (mean, square), sums[1]


@inlined
def gather_row(terms: Any, weights: Any, series: Any, bra: Any, count: int, sums: Any) -> Any:
    """Add two terms times their weights to the series, and ⟨bra|term⟩ of each to `sums`."""
    first = splat(weights[0]), splat(-weights[1])
    second = splat(weights[2]), splat(-weights[3])
    of_even, of_odd = sums
    for j in range(0, count, WIDTH):
        even, odd, so_far = _load(terms[0], j), _load(terms[1], j), _load(series, j)
        up = _add_conjugate_product(
            second, odd[0], _add_conjugate_product(first, even[0], so_far[0])
        )
        down = _add_conjugate_product(
            second, odd[1], _add_conjugate_product(first, even[1], so_far[1])
        )
        _store(series, j, (up, down))
        up, down = _load(bra, j)  # zero on the ghosts
        of_even = _add_conjugate_product(
            up, even[0], _add_conjugate_product(down, even[1], of_even)
        )
        of_odd = _add_conjugate_product(up, odd[0], _add_conjugate_product(down, odd[1], of_odd))
    return of_even, of_odd


@inlined
def _add_real_product(a: Any, b: Any, to: Any) -> Any:
    """to + Re a†b."""
    return to + fma(
        a[0][0], b[0][0], fma(a[0][1], b[0][1], fma(a[1][0], b[1][0], a[1][1] * b[1][1]))
    )


@inlined
def overlap_row(present: Any, following: Any, count: int, sums: Any) -> Any:
    """Add ⟨following|following⟩ and Re ⟨following|present⟩."""
    square, overlap = sums[0]
    for j in range(0, count, WIDTH):
        new = _load(following, j)  # zero on the ghosts
        square = _add_real_product(new, new, square)
        overlap = _add_real_product(new, _load(present, j), overlap)
    return (square, overlap), sums[1]


@inlined
def add_row(terms: Any, first: float, second: float, series: Any, count: int) -> None:
    """Add two terms times their real weights to a series."""
    for j in range(0, count, WIDTH):
        so_far = _scaled(splat(first), _load(terms[0], j), _load(series, j))
        _store(series, j, _scaled(splat(second), _load(terms[1], j), so_far))
