"""One half-step of the paper's scheme, in place and in one pass over memory.

The state is Ψ. A row is rotated to (f, r), the parts that move forwards and backwards along the
half-step's axis, and collided. Differences along y are taken within the row, and differences
along x from a ring of the last three rows. A row of movers is a pair of complex rows.

A half-step is one line of Debus et al., eq. (12), rotated as in eqs. (13) and (14).
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.vectors import (
    address,
    complex_row,
    flush_denormals,
    fma,
    inlined,
    load,
    load_complex,
    restore_denormals,
    splat,
    store_complex,
    times,
    total,
)
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP
from parqlb.qlb.paper.coefficients import MATRIX, RING, SPARE


@inlined
def _table_row(table: Any, row: int, column: int) -> Any:
    """A pointer and its stride along y, which is zero if the table does not depend on y."""
    stride = 1 if table.shape[1] > WIDTH else 0
    return address(table, (row if len(table) > 1 else 0, column * stride)), stride


@inlined
def _at(row: Any, j: int) -> Any:
    return load(row[0], j * row[1])


@inlined
def _movers(array: Any, row: int, column: int) -> Any:
    return complex_row(array, row, 0, column), complex_row(array, row, 2, column)


@inlined
def _times_plus(a: Any, b: Any, c: Any) -> Any:
    return fma(a[0], b[0], fma(-a[1], b[1], c[0])), fma(a[0], b[1], fma(a[1], b[0], c[1]))


@inlined
def _sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _blend(share: Any, a: Any, rest: Any, b: Any) -> Any:
    return fma(share, a[0], rest * b[0]), fma(share, a[1], rest * b[1])


@inlined
def _collision_matrix(tables: Any, row: int, job: Any, matrix: Any) -> int:
    """Fill the rows (ff, rr, fr) of a symmetric `matrix`, and return their stride along y.

    With K = z σz − iμ σx, which is Δt/2 times the collision operator, K² is the number s, and
    the Cayley form (1 − K)⁻¹(1 + K) is (1 + s + 2K) / (1 − s).
    """
    direction, common = tables
    column = job.left - 1
    gain, turn = _table_row(direction.gain, row, column), _table_row(direction.turn, row, column)
    mass = _table_row(common.mass, row, column)
    cosine, sine = _table_row(common.cosine, row, column), _table_row(common.sine, row, column)
    stride = gain[1] | turn[1] | mass[1] | sine[1]
    # An exact half stands for the 1/√2 of both rotations, whose rounding would change the norm.
    half, one = splat(0.5), splat(1.0)
    for j in range(0, job.columns + 2 if stride else 1, WIDTH):
        # K is from Debus et al., eq. (16), and its Cayley form is in eq. (15).
        z, mu = (_at(gain, j), _at(turn, j)), _at(mass, j)
        square = times(z, z)
        s = square[0] - mu * mu, square[1]
        below = one - s[0]
        scale = half / fma(below, below, s[1] * s[1])
        factor = times((below, s[1]), (_at(cosine, j), _at(sine, j)))
        factor = factor[0] * scale, factor[1] * scale
        ff, rr = _sum_and_difference((one + s[0], s[1]), (z[0] + z[0], z[1] + z[1]))
        store_complex(matrix[0], j, times(factor, ff))
        store_complex(matrix[1], j, times(factor, rr))
        store_complex(matrix[2], j, ((mu + mu) * factor[1], -((mu + mu) * factor[0])))
    return stride


@inlined
def _collide(spinor: Any, movers: Any, matrix: Any, stride: int, job: Any) -> None:
    """Rotate and collide a row, from the ghost before its columns to the ghost after them."""
    tau = splat(job.valley)
    for j in range(0, job.columns + 2, WIDTH):
        up, down = load_complex(spinor[0], j), load_complex(spinor[1], j)
        # X_a† Ψ in Debus et al., eqs. (13) and (14).
        if job.axis == 1:
            down = tau * down[1], -(tau * down[0])
        f, r = _sum_and_difference(up, down)
        fr = load_complex(matrix[2], j * stride)
        store_complex(
            movers[0], j, _times_plus(load_complex(matrix[0], j * stride), f, times(fr, r))
        )
        store_complex(
            movers[1], j, _times_plus(load_complex(matrix[1], j * stride), r, times(fr, f))
        )


@inlined
def _cross(rows: Any, target: Any, fraction: Any, count: int) -> None:
    """The difference across the half-step's axis, upwind by the sign of its coefficient."""
    before, here, after = rows
    half, one = splat(0.5), splat(1.0)
    for j in range(0, count, WIDTH):
        # The term of Debus et al., eq. (17), along the other axis.
        c = _at(fraction, j)
        forward, backward, rest = half * (abs(c) + c), half * (abs(c) - c), one - abs(c)
        f = _blend(forward, load_complex(before[0], j), backward, load_complex(after[0], j))
        r = _blend(forward, load_complex(after[1], j), backward, load_complex(before[1], j))
        store_complex(target[0], j, _blend(rest, load_complex(here[0], j), one, f))
        store_complex(target[1], j, _blend(rest, load_complex(here[1], j), one, r))


@inlined
def _stream(rows: Any, spinor: Any, fraction: Any, own: Any, job: Any) -> None:
    """Force and stream in one difference at the site of arrival, and rotate back.

    The last vector spills beyond the block, where `own` keeps the state at zero.
    """
    before, here, after = rows
    tau = splat(job.valley)
    for j in range(0, job.columns, WIDTH):
        # The streaming in Debus et al., eq. (15), with the term of eq. (17) along this axis.
        moves = load(own, j) * _at(fraction, j)
        stays = load(own, j) - moves
        f = _blend(moves, load_complex(before[0], j), stays, load_complex(here[0], j))
        r = _blend(moves, load_complex(after[1], j), stays, load_complex(here[1], j))
        up, down = _sum_and_difference(f, r)
        if job.axis == 1:
            down = -(tau * down[1]), tau * down[0]
        store_complex(spinor[0], j, up)
        store_complex(spinor[1], j, down)


@inlined
def _twist(movers: Any, factor: Any, count: int) -> None:
    for j in range(0, count, WIDTH):
        store_complex(movers[0], j, times(load_complex(factor, j), load_complex(movers[0], j)))
        store_complex(movers[1], j, times(load_complex(factor, j), load_complex(movers[1], j)))


@inlined
def _sample(spinor: Any, initial: Any, area: Any, own: Any, count: int, sums: Any) -> None:
    norm = real = imaginary = splat(0.0)
    for j in range(0, count, WIDTH):
        weight = _at(area, j) * load(own, j)
        for component in range(2):
            re, im = load_complex(spinor[component], j)
            re0, im0 = load_complex(initial[component], j)
            norm = fma(weight, fma(re, re, im * im), norm)
            real = fma(weight, fma(re0, re, im0 * im), real)
            imaginary = fma(weight, fma(re0, im, -(im0 * re)), imaginary)
    sums[NORM] += total(norm)
    sums[OVERLAP] += total(real)
    sums[OVERLAP + 1] += total(imaginary)


@inlined
def _damp(spinor: Any, area: Any, absorber: Any, row: int, job: Any, sums: Any) -> None:
    """Apply the absorbing layers, x before y, and book what each edge takes."""
    own, keep_y = address(absorber.columns, (0, job.left)), address(absorber.columns, (1, job.left))
    low_loss, high_loss = (
        address(absorber.columns, (2, job.left)),
        address(absorber.columns, (3, job.left)),
    )
    keep_x = absorber.keep_x[row]
    before = low = high = splat(0.0)
    for j in range(0, job.columns, WIDTH):
        keep = splat(keep_x) * load(keep_y, j)
        for component in range(2):
            re, im = load_complex(spinor[component], j)
            density = _at(area, j) * fma(re, re, im * im)
            before = fma(density, load(own, j), before)
            low = fma(density, load(low_loss, j), low)
            high = fma(density, load(high_loss, j), high)
            store_complex(spinor[component], j, (keep * re, keep * im))
    sums[ABSORBED + absorber.edge_x[row]] += (1 - keep_x * keep_x) * total(before)
    sums[ABSORBED + 2] += keep_x * keep_x * total(low)
    sums[ABSORBED + 3] += keep_x * keep_x * total(high)


@inlined
def _along_x(scratch: Any, row: int, column: int) -> Any:
    """The movers of a row of the ring and of its two neighbours."""
    return (
        _movers(scratch, (row + RING - 1) % RING, column),
        _movers(scratch, row % RING, column),
        _movers(scratch, (row + 1) % RING, column),
    )


@inlined
def _along_y(scratch: Any, slot: int) -> Any:
    """The movers in one slot, from the columns before, at and after the first own one."""
    return _movers(scratch, slot, 0), _movers(scratch, slot, 1), _movers(scratch, slot, 2)


def half_step(fixed: Any, sums: np.ndarray) -> None:
    """Do a `HalfStep` on a state with filled ghosts, and add what is observed to `sums`.

    Column 0 of `scratch` holds the ghost before the block's first column.
    """
    (state, initial, scratch), tables, edges, job = fixed
    direction, common = tables
    mode = flush_denormals()
    own = address(edges.absorber.columns, (0, job.left))
    matrix = (*_movers(scratch, MATRIX, 0), complex_row(scratch, MATRIX + 1, 0, 0))
    crosses_y = job.has_cross_term and job.axis == 0
    for row in range(len(state)):
        slot = row % RING
        collided = _movers(scratch, SPARE if crosses_y else slot, 0)
        stride = _collision_matrix(tables, row, job, matrix)
        _collide(_movers(state, row, job.left - 1), collided, matrix, stride, job)
        if crosses_y:
            fraction = _table_row(direction.cross, row, job.left)
            _cross(_along_y(scratch, SPARE), _movers(scratch, slot, 1), fraction, job.columns)
        if (row == 0 or row == len(state) - 1) and edges.twisted[min(row, 1)]:
            twist = complex_row(edges.twists, min(row, 1), 0, job.left - 1)
            _twist(_movers(scratch, slot, 0), twist, job.columns + 2)
        if row < 2:
            continue

        done = row - 1
        if job.axis == 0:
            neighbours = _along_x(scratch, done, 1)
        elif job.has_cross_term:
            fraction = _table_row(direction.cross, done, job.left - 1)
            _cross(
                _along_x(scratch, done, 0), _movers(scratch, SPARE, 0), fraction, job.columns + 2
            )
            neighbours = _along_y(scratch, SPARE)
        else:
            neighbours = _along_y(scratch, done % RING)
        spinor, area = _movers(state, done, job.left), _table_row(common.area, done, job.left)
        _stream(neighbours, spinor, _table_row(direction.stream, done, job.left), own, job)
        if job.damp:
            _damp(spinor, area, edges.absorber, done, job, sums)
        if job.sample:
            _sample(spinor, _movers(initial, done, job.left), area, own, job.columns, sums)
    restore_denormals(mode)
