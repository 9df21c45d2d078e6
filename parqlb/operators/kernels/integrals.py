"""The kernel that sums the built-in densities of many states; states/integrals.py has its tables.

It takes one tile of all the states in turn, so that the tables of that tile stay in the cache.
compiler/vectors.py explains the words of a kernel. Start with `sum_densities`.
"""

from typing import Any

from parqlb.compiler.convolutions import convolve_across, convolve_along
from parqlb.compiler.vectors import (
    address,
    complex_row,
    conjugate_times,
    flush_denormals,
    fma,
    inlined,
    lanes_of,
    line_of,
    load,
    load_complex,
    moved,
    restore_denormals,
    spinor_row,
    store,
    store_complex,
    times,
    total,
    widened,
    zero_sum,
)
from parqlb.operators.kernels.job import BAND
from parqlb.operators.kernels.rows import copy_row

_ROWS = tuple(range(BAND))  # numba knows the length of a tuple when it compiles, and so can unroll


@inlined
def _table_row(table: Any, row: int, column: int) -> Any:
    """Return a handle on a table's row. One that is uniform along it has a single cache line."""
    mask = -1 if table.shape[2] > line_of(table) else 0
    return complex_row(table, row, 0, column & mask), mask


@inlined
def _pair(handle: Any, j: int) -> Any:
    return load_complex(handle[0], j & handle[1])


@inlined
def _scaled(factor: Any, z: Any) -> Any:
    return factor * z[0], factor * z[1]


@inlined
def _spinor(row: Any, j: int, factor: Any) -> Any:
    return _scaled(factor, load_complex(row[0], j)), _scaled(factor, load_complex(row[1], j))


@inlined
def _dot(a: Any, b: Any) -> Any:
    """Return Re a* b."""
    return fma(a[0], b[0], a[1] * b[1])


@inlined
def _plus(sums: Any, z: Any) -> Any:
    return sums[0] + z[0], sums[1] + z[1]


@inlined
def _zeros(tables: Any) -> Any:
    """Return two vectors of zeros in the states' precision, which suffices for a tile's sums."""
    zero = 0.0 * load(address(tables.inside, (0,)), 0)
    return zero, zero


@inlined
def _add(place: Any, pair: Any) -> None:
    place[0] += total(pair[0])
    place[1] += total(pair[1])


@inlined
def _sublattices(state: Any, bra: Any, inside: Any, tile: Any, sums: Any) -> None:
    """Add the probability on A and on B, and the overlap of each with `bra`."""
    low, high, left, right = tile
    norms = on_a = on_b = zero_sum(state), zero_sum(state)
    for row in range(low, high):
        values, other = spinor_row(state, row, left), spinor_row(bra, row, left)
        for j in range(0, right - left, lanes_of(state)):
            up, down = _spinor(values, j, load(inside, j))
            norms = _plus(norms, (_dot(up, up), _dot(down, down)))
            on_a = _plus(on_a, conjugate_times(load_complex(other[0], j), up))
            on_b = _plus(on_b, conjugate_times(load_complex(other[1], j), down))
    for k, pair in enumerate((norms, on_a, on_b)):
        _add(moved(sums, 2 * k), pair)


@inlined
def _places(state: Any, tables: Any, inside: Any, tile: Any, sums: Any) -> None:
    """Add the probability times x, y and x² + y². A spread is their difference, so in double."""
    low, high, left, right = tile
    first = second = zero_sum(state), zero_sum(state)
    for row in range(low, high):
        values = spinor_row(state, row, left)
        across, along = _table_row(tables.rows, row, left), _table_row(tables.columns, row, left)
        for j in range(0, right - left, lanes_of(state)):
            up, down = load_complex(values[0], j), load_complex(values[1], j)
            probability = widened(load(inside, j) * (_dot(up, up) + _dot(down, down)))
            x, y = _plus(_pair(across, j), _pair(along, j))
            moments = probability * x, probability * y
            first = _plus(first, moments)
            second = fma(moments[0], x, second[0]), fma(moments[1], y, second[1])
    _add(sums, first)
    sums[2] += total(second[0] + second[1])


@inlined
def _on_sites(state: Any, tables: Any, inside: Any, tile: Any, sums: Any) -> None:
    """Add the current, and the parts of the momentum and the energy that need no neighbours."""
    (low, high, left, right), (of_x, of_y) = tile, tables.axes
    current = momentum = _zeros(tables)
    energy = current[0]
    for row in range(low, high):
        values, shifts = spinor_row(state, row, left), _table_row(tables.shift, row, left)
        alphas = _table_row(of_x.alpha, row, left), _table_row(of_y.alpha, row, left)
        shares = _table_row(of_x.share, row, left), _table_row(of_y.share, row, left)
        local = _table_row(tables.diagonal, row, left), _table_row(tables.lower, row, left)
        for j in range(0, right - left, lanes_of(state)):
            up, down = _spinor(values, j, load(inside, j))
            weights, shift = (_dot(up, up), _dot(down, down)), _pair(shifts, j)
            mixed = _scaled(2.0, conjugate_times(up, down))
            flow = _dot(_pair(alphas[0], j), mixed), _dot(_pair(alphas[1], j), mixed)
            current = _plus(current, flow)
            of_terms = _dot(_pair(local[0], j), weights) + _dot(_pair(local[1], j), mixed)
            energy = energy + (of_terms + _dot(shift, flow))
            drift = _scaled(weights[0] + weights[1], shift)
            along_x, along_y = _pair(shares[0], j), _pair(shares[1], j)
            momentum = _plus(
                momentum, _plus(_scaled(drift[0], along_x), _scaled(drift[1], along_y))
            )
    _add(sums, current)
    _add(moved(sums, 2), momentum)
    sums[4] += total(energy)


@inlined
def _gauge_row(state: Any, axis: Any, tables: Any, place: Any, into: Any) -> None:
    """Store φ = e^(−iΦ) Ψ of the `place` = (row, left, right), in which Π is a plain difference."""
    row, left, right = place
    values = spinor_row(state, tables.images[row], left)
    phases, weights = _table_row(axis.phase, row, left), _table_row(tables.weight, row, left)
    for j in range(0, right - left, lanes_of(state)):
        factor = _scaled(_pair(weights, j)[0], _pair(phases, j))
        for k in range(2):
            value = times(factor, load_complex(values[k], j))
            store_complex(into[0][k], j, value)
            if not axis.is_across:  # a difference along the row is taken in place, on a copy
                store_complex(into[1][k], j, value)


@inlined
def _convolve_band(taps: Any, gauged: Any, row: int, count: int, band: Any) -> None:
    """Convolve `BAND` rows of `gauged` across, from that row and the ghosts before it on."""
    stride = gauged.strides[0] // gauged.itemsize
    for plane in range(4):
        source = address(gauged, (row, plane, 0))
        for j in range(0, count, lanes_of(band)):
            for k, value in enumerate(convolve_across(source, j, stride, taps, _ROWS)):
                store(address(band, (k, plane, 0)), j, value)


@inlined
def _add_row(axis: Any, tables: Any, place: Any, rows: Any, found: Any) -> Any:
    """Add what Π = −iD gives to the momentum and the energy, from the `rows` of φ and of Dφ.

    Bra and ket have the same phase, which therefore need not be put back.
    """
    (row, left, right), (values, differences), (momentum, energy) = place, rows, found
    inside, weights = address(tables.inside, (left,)), _table_row(tables.weight, row, left)
    alpha, share = _table_row(axis.alpha, row, left), _table_row(axis.share, row, left)
    for j in range(0, right - left, lanes_of(values)):
        (a, b), (c, d) = load_complex(differences[0], j), load_complex(differences[1], j)
        up, down = load_complex(values[0], j), load_complex(values[1], j)
        of_up, of_down, area = (b, -a), (d, -c), load(inside, j) * _pair(weights, j)[1]
        along, shares = area * (_dot(up, of_up) + _dot(down, of_down)), _pair(share, j)
        momentum = fma(along, shares[0], momentum[0]), fma(along, shares[1], momentum[1])
        mixed = _plus(conjugate_times(up, of_down), conjugate_times(of_up, down))
        energy = fma(area, _dot(_pair(alpha, j), mixed), energy)
    return momentum, energy


@inlined
def _along_axis(state: Any, axis: Any, taps: Any, tables: Any, tile: Any, sums: Any) -> None:
    """Add what the kinetic momentum along one axis gives to the momentum and the energy."""
    (low, high, left, right), line, (gauged, band) = tile, line_of(state), tables.scratch
    found, reach = (_zeros(tables), _zeros(tables)[0]), len(taps) // 2
    # The ghosts that the difference needs, and the rows that are convolved together.
    rows, columns, together = (reach, 0, BAND) if axis.is_across else (0, line, 1)
    prepared = low - rows
    for start in range(low, high, together):
        stop, first = min(start + together, high), (start - low) * axis.is_across
        for row in range(prepared, stop + rows):
            into = spinor_row(gauged, first + row + rows - start, 0), spinor_row(band, 0, 0)
            _gauge_row(state, axis, tables, (row, left - columns, right + columns), into)
        prepared = stop + rows
        if axis.is_across:
            _convolve_band(taps, gauged, first, right - left, band)
        for plane in range(0 if axis.is_across else 4):
            convolve_along(address(band, (0, plane, line)), right - left, taps)
        for k in range(stop - start):
            both = spinor_row(gauged, first + k + rows, columns), spinor_row(band, k, columns)
            found = _add_row(axis, tables, (start + k, left, right), both, found)
    _add(sums, found[0])
    sums[2] += total(found[1])


@inlined
def _wrap_columns(state: Any, tile: Any, region: Any) -> None:
    """Fill the ghosts at those ends of a tile's rows that are the ends of the whole grid."""
    (low, high, left, right), line = tile, line_of(state)
    for row in range(low, high):
        if left == region.left:
            image = spinor_row(state, row, region.right - line)
            copy_row(image, spinor_row(state, row, left - line), line)
        if right + line > region.right:
            image = spinor_row(state, row, region.left)
            copy_row(image, spinor_row(state, row, region.right), line)


def sum_densities(states: Any, bra: Any, tables: Any, taps: Any, job: Any, sums: Any) -> None:
    """Add the densities of `states[k]` on the job's region to `sums[k]`, as far as it asks.

    `taps` has those of the difference along each axis, or is None if none is needed.
    """
    mode, (low, high, left, right), (height, width) = flush_denormals(), job.region, job.tile
    for column in range(left, right, width):
        inside = address(tables.inside, (column,))
        for row in range(low, high, height):
            tile = row, min(row + height, high), column, min(column + width, right)
            for k in range(len(states)):
                state = states[k]
                if job.sublattices >= 0:
                    _sublattices(state, bra, inside, tile, address(sums, (k, job.sublattices)))
                if job.places >= 0:
                    _places(state, tables, inside, tile, address(sums, (k, job.places)))
                if job.on_sites >= 0:
                    _on_sites(state, tables, inside, tile, address(sums, (k, job.on_sites)))
                if taps is not None:
                    if job.wraps_columns:
                        _wrap_columns(state, tile, job.region)
                    for axis in range(job.axes):
                        place = address(sums, (k, job.differences))
                        _along_axis(state, tables.axes[axis], taps[axis], tables, tile, place)
    restore_denormals(mode)
