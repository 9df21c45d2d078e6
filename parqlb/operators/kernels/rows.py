"""The arithmetic of a product with the stencil's H, for one row of a tile.

docs/method.md writes H = Σ_i G_i† (σx Π_i + σz W_i) G_i + σz M + U, where Π is a central
difference and W is Wilson's term. With the phases of the links moved into G, both are convolutions
with real weights, the "taps". So the term of each axis takes three stages:

    1. multiply the spinor (u, d) by G, and form u + d′ and u − d′          `prepare_row`
    2. convolve the first with the taps, and the second with their          `convolve_band`,
       mirror image, which gives B and A                                    `convolve_line`
    3. go back to (u, d′) = (A + B, A − B), and multiply by G†              `begin_row`,
                                                                            `finish_row`

Here d′ is −i d along x and d along y; `Axis` in tables.py derives this. The functions after
`finish_row` add up and sample the terms of a Chebyshev series. A spinor's value is a pair of
complex values, and compiler/vectors.py explains the other words of a kernel.
parqlb/operators/sparse.py builds the same H as a plain matrix.

The fields and tables are all in double or all in single precision. Sums over sites are in double.
"""

from typing import Any

from parqlb.compiler.convolutions import convolve_across, convolve_along
from parqlb.compiler.vectors import (
    address,
    conjugate_times,
    entries,
    fma,
    inlined,
    lanes_of,
    line_of,
    load_complex,
    moved,
    prefetch,
    spinor_row,
    store,
    store_complex,
    sum_and_difference,
    table_row,
    times,
    widened,
)
from parqlb.operators.kernels.job import BAND

_ROWS = tuple(range(BAND))  # numba knows the length of a tuple when it compiles, and so can unroll
_LINE_BYTES = 64


@inlined
def _load(row: Any, j: int) -> Any:
    return load_complex(row[0], j), load_complex(row[1], j)


@inlined
def _store(row: Any, j: int, value: Any) -> None:
    store_complex(row[0], j, value[0])
    store_complex(row[1], j, value[1])


@inlined
def copy_row(source: Any, target: Any, count: int) -> None:
    for j in range(0, count, lanes_of(target)):
        _store(target, j, _load(source, j))


@inlined
def _add_conjugate_product(factor: Any, z: Any, to: Any) -> Any:
    """Return to + factor* z for complex numbers. A factor of None stands for 1."""
    if factor is None:
        return to[0] + z[0], to[1] + z[1]
    c, s = factor
    return fma(c, z[0], fma(s, z[1], to[0])), fma(c, z[1], fma(-s, z[0], to[1]))


@inlined
def prepare_row(axis: Any, source: Any, row: int, column: int, target: Any, count: int) -> None:
    """Multiply a row of `source` by the axis's G, and store u + d′ and u − d′ in `target`."""
    of_up, of_down = table_row(axis.up, row, column), table_row(axis.down, row, column)
    values = spinor_row(source, row, column)
    for j in range(0, count, lanes_of(source)):
        up, down = _load(values, j)
        up, down = times(entries(of_up, j), up), times(entries(of_down, j), down)
        turned = down if axis.turns is None else (down[1], -down[0])  # d′
        _store(target, j, sum_and_difference(up, turned))


@inlined
def convolve_band(taps: Any, strip: Any, band: Any) -> None:
    """Convolve a strip across its rows, into the rows of a band. Both point to packed rows."""
    line = line_of(strip)
    for plane in range(2):
        for j in range(line * plane, line * (plane + 1), lanes_of(strip)):
            for k, value in enumerate(convolve_across(strip, j, 4 * line, taps, _ROWS)):
                store(band, j + 4 * line * k, value)
            mirrored = convolve_across(strip, j + 2 * line, 4 * line, taps[::-1], _ROWS)
            for k, value in enumerate(mirrored):
                store(band, j + 2 * line + 4 * line * k, value)


@inlined
def packed_row(rows: Any, row: int) -> Any:
    """Return one spinor row, from a pointer to rows whose four planes are one cache line each."""
    line = line_of(rows)
    start = 4 * line * row
    up = moved(rows, start), moved(rows, start + line)
    return up, (moved(rows, start + 2 * line), moved(rows, start + 3 * line))


@inlined
def convolve_line(taps: Any, line: Any, count: int, streams: Any, ahead: Any) -> None:
    """Convolve the first row of `line` along its length, in place, from its second cache line on.

    Meanwhile, prefetch a row that a later tile will need, since the rows of a tile are too short
    for the processor to foresee that. Each of `streams` is the address of a plane and the bytes
    between its rows. This call fetches every `step`-th of them, from `first` on, between the
    bytes `left` and `right`.
    """
    row, first, step, left, right = ahead
    for plane in range(2):
        for stream in range(first + step * plane, len(streams), 2 * step):
            start = streams[stream, 0] + row * streams[stream, 1]
            for place in range(start + left, start + right, _LINE_BYTES):
                prefetch(place)
        convolve_along(address(line, (0, plane, line_of(line))), count, taps)
        convolve_along(address(line, (0, plane + 2, line_of(line))), count, taps[::-1])


@inlined
def _separated(axis: Any, convolved: Any) -> Any:
    """Return the spinor (u, d) that belongs to the two convolutions (B, A)."""
    (b, a), sign = convolved, axis.mirror
    up = fma(sign, a[0], b[0]), fma(sign, a[1], b[1])
    down = fma(sign, a[0], -b[0]), fma(sign, a[1], -b[1])
    return up, down if axis.turns is None else (-down[1], down[0])


@inlined
def _add_lower(lower: Any, value: Any, to: Any) -> Any:
    """Return to + [[0, l*], [l, 0]] value, for the on-site entry l below the diagonal."""
    if lower is None:
        return to
    return (
        _add_conjugate_product(lower, value[1], to[0]),
        _add_conjugate_product((lower[0], -lower[1]), value[0], to[1]),
    )


@inlined
def _add_scaled(factor: Any, h: Any, to: Any) -> Any:
    """Return to + factor × h, for a real factor and spinors h and `to`."""
    up = fma(factor, h[0][0], to[0][0]), fma(factor, h[0][1], to[0][1])
    return up, (fma(factor, h[1][0], to[1][0]), fma(factor, h[1][1], to[1][1]))


@inlined
def _negated(value: Any) -> Any:
    return (-value[0][0], -value[0][1]), (-value[1][0], -value[1][1])


@inlined
def begin_row(axis: Any, row: int, column: int, convolved: Any, scale: float, target: Any) -> None:
    """Set target = scale × (H's term across the rows) − target, on one cache line.

    The target held T_(n−1), which Chebyshev's recurrence subtracts.
    """
    for j in range(0, line_of(target), lanes_of(target)):
        up, down = _separated(axis, _load(convolved, j))
        up = conjugate_times(entries(table_row(axis.up, row, column), j), up)
        down = conjugate_times(entries(table_row(axis.down, row, column), j), down)
        _store(target, j, _add_scaled(scale, (up, down), _negated(_load(target, j))))


@inlined
def finish_row(
    tables: Any, place: Any, source: Any, convolved: Any, scale: float, target: Any, count: int
) -> None:
    """Add scale × (H's on-site terms and its term along the row) to the target.

    `place` is the row and the first column in the tables.
    """
    along = tables.along
    diagonal, lower = table_row(tables.diagonal, *place), table_row(tables.lower, *place)
    of_up, of_down = table_row(along.up, *place), table_row(along.down, *place)
    for j in range(0, count, lanes_of(source)):
        (up, down), (on_up, on_down) = _load(source, j), entries(diagonal, j)
        h = (on_up * up[0], on_up * up[1]), (on_down * down[0], on_down * down[1])
        h = _add_lower(entries(lower, j), (up, down), h)
        up, down = _separated(along, _load(convolved, j))
        up = _add_conjugate_product(entries(of_up, j), up, h[0])
        down = _add_conjugate_product(entries(of_down, j), down, h[1])
        old = _load(target, j)
        # With ny = 1 there is no `begin_row`, so T_(n−1) has yet to change its sign.
        old = _negated(old) if tables.across is None else old
        _store(target, j, _add_scaled(scale, (up, down), old))


@inlined
def clear_from(row: Any, column: int) -> None:
    """Set a cache line's length of a spinor row to zero, from `column` on."""
    zero = 0.0, 0.0
    for j in range(0, line_of(row), lanes_of(row)):
        _store(row, column + j, (zero, zero))


@inlined
def _load_wide(row: Any, j: int) -> Any:
    """Load a spinor in double precision, whose squares neither overflow nor vanish in any units."""
    up, down = _load(row, j)
    return (widened(up[0]), widened(up[1])), (widened(down[0]), widened(down[1]))


@inlined
def measure_row(source: Any, product: Any, count: int, sums: Any) -> Any:
    """Add ⟨source|W|source⟩ and |W source|² to `sums`, from the `product` σz W source.

    The product is then cleared, for the next measurement.
    """
    mean, square = sums[0]
    for j in range(0, count, lanes_of(source)):
        (a, b), (up, down) = _load_wide(source, j), _load_wide(product, j)
        mean = mean + a[0] * up[0] + a[1] * up[1] - b[0] * down[0] - b[1] * down[1]
        square = square + up[0] * up[0] + up[1] * up[1] + down[0] * down[0] + down[1] * down[1]
    for j in range(0, count, line_of(source)):
        clear_from(product, j)
    return (mean, square), sums[1]


@inlined
def gather_row(terms: Any, weights: Any, series: Any, bra: Any, count: int, sums: Any) -> Any:
    """Add two terms times their complex weights to the series, and each ⟨bra|term⟩ to `sums`."""
    # The weights are conjugated here, because the products below conjugate them again.
    first, second = (weights[0], -weights[1]), (weights[2], -weights[3])
    of_even, of_odd = sums
    for j in range(0, count, lanes_of(series)):
        even, odd, so_far = _load(terms[0], j), _load(terms[1], j), _load(series, j)
        up = _add_conjugate_product(first, even[0], so_far[0])
        up = _add_conjugate_product(second, odd[0], up)
        down = _add_conjugate_product(first, even[1], so_far[1])
        down = _add_conjugate_product(second, odd[1], down)
        _store(series, j, (up, down))
        up, down = _load(bra, j)  # zero on the ghosts
        of_even = _add_conjugate_product(down, even[1], of_even)
        of_even = _add_conjugate_product(up, even[0], of_even)
        of_odd = _add_conjugate_product(down, odd[1], of_odd)
        of_odd = _add_conjugate_product(up, odd[0], of_odd)
    return of_even, of_odd


@inlined
def _add_real_product(a: Any, b: Any, to: Any) -> Any:
    """Return to + Re a†b for two spinors."""
    return to + fma(
        a[0][0], b[0][0], fma(a[0][1], b[0][1], fma(a[1][0], b[1][0], a[1][1] * b[1][1]))
    )


@inlined
def overlap_row(present: Any, following: Any, count: int, sums: Any) -> Any:
    """Add ⟨following|following⟩ and Re ⟨following|present⟩ to `sums`. They give two moments."""
    square, overlap = sums[0]
    for j in range(0, count, lanes_of(present)):
        new = _load(following, j)  # zero on the ghosts
        square = _add_real_product(new, new, square)
        overlap = _add_real_product(new, _load(present, j), overlap)
    return (square, overlap), sums[1]


@inlined
def add_row(terms: Any, first: float, second: float, series: Any, count: int) -> None:
    """Add two terms times their real weights to a series."""
    for j in range(0, count, lanes_of(series)):
        so_far = _add_scaled(first, _load(terms[0], j), _load(series, j))
        _store(series, j, _add_scaled(second, _load(terms[1], j), so_far))
