"""One half-step of the scheme of Debus et al., in place and in one pass over memory.

Their eq. (12) splits a time step into a half-step along a = x and one along a = y. Each solves

    ∂_t Ψ + σ^a v_a^i ∂_i Ψ = (C − iU/2) Ψ,    C = −iM σz/2 − σ^a (Γ_a − i v_a^i 𝒜_i)

In the eigenbasis of σ^a this is a Boltzmann equation for two populations, the "movers": f travels
forwards along a, and r backwards. A half-step has the five stages of docs/method.md:

    1. rotate Ψ to (f, r)                       eqs. (13) and (14)    `_collide`
    2. collide them on each site                eqs. (15) and (16)    `_collision_matrix`
    3. force them along the other axis          eq. (17)              `_cross`
    4. force and stream them along a            eqs. (15) and (17)    `_stream`
    5. rotate back to Ψ                                               `_stream`

Start with `half_step`, at the end. A row of the arrays has one x and runs along y.
compiler/vectors.py explains `load`, `fma` and the other words of a kernel.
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
    spinor_row,
    splat,
    store_complex,
    sum_and_difference,
    times,
    total,
)
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP
from parqlb.qlb.paper.coefficients import MATRIX, RING, SPARE


@inlined
def _row_of(table: Any, row: int, column: int) -> Any:
    """Return a row of a table and its stride along y, which is 0 if it does not depend on y."""
    stride = 1 if table.shape[1] > WIDTH else 0
    return address(table, (row if len(table) > 1 else 0, column * stride)), stride


@inlined
def _at(row: Any, j: int) -> Any:
    """Return the coefficient at column j of a row that `_row_of` gave."""
    return load(row[0], j * row[1])


@inlined
def _times_plus(a: Any, b: Any, c: Any) -> Any:
    """Return a b + c for complex numbers."""
    return fma(a[0], b[0], fma(-a[1], b[1], c[0])), fma(a[0], b[1], fma(a[1], b[0], c[1]))


@inlined
def _blend(share: Any, a: Any, rest: Any, b: Any) -> Any:
    """Return share × a + rest × b, for real weights and complex a and b."""
    return fma(share, a[0], rest * b[0]), fma(share, a[1], rest * b[1])


@inlined
def _collision_matrix(tables: Any, row: int, job: Any, matrix: Any) -> int:
    """Fill the entries (ff, rr, fr) of the collision's symmetric `matrix` along one row.

    In the basis (f, r), C Δt/2 of eq. (16) is K = z σz − iμ σx. Since K² is the number s = z² − μ²,
    the Cayley form (1 − K)⁻¹(1 + K) of eq. (15) is (1 + s + 2K) / (1 − s).

    Return the matrix's stride along y, which is 0 if one matrix serves the whole row.
    """
    direction, common = tables
    column = job.left - 1
    gain, turn = _row_of(direction.gain, row, column), _row_of(direction.turn, row, column)
    mass = _row_of(common.mass, row, column)
    cosine, sine = _row_of(common.cosine, row, column), _row_of(common.sine, row, column)
    stride = gain[1] | turn[1] | mass[1] | sine[1]
    half, one = splat(0.5), splat(1.0)
    for j in range(0, job.columns + 2 if stride else 1, WIDTH):
        # z = (−Γ_a + i v_a^i 𝒜_i) Δt/2 and μ = M Δt/4.
        z, mu = (_at(gain, j), _at(turn, j)), _at(mass, j)
        square = times(z, z)
        s = square[0] - mu * mu, square[1]
        # factor = ½ exp(−iU Δt/2) / (1 − s). The exact half stands for the 1/√2 of both rotations,
        # whose rounding would change the norm.
        below = one - s[0]
        scale = half / fma(below, below, s[1] * s[1])
        factor = times((below, s[1]), (_at(cosine, j), _at(sine, j)))
        factor = factor[0] * scale, factor[1] * scale
        # The diagonal is factor × (1 + s ± 2z), and the entry beside it is factor × (−2iμ).
        ff, rr = sum_and_difference((one + s[0], s[1]), (z[0] + z[0], z[1] + z[1]))
        store_complex(matrix[0], j, times(factor, ff))
        store_complex(matrix[1], j, times(factor, rr))
        store_complex(matrix[2], j, ((mu + mu) * factor[1], -((mu + mu) * factor[0])))
    return stride


@inlined
def _collide(spinor: Any, movers: Any, matrix: Any, stride: int, job: Any) -> None:
    """Rotate a row of Ψ to (f, r) and collide it, with one ghost column at each end."""
    tau = splat(job.valley)
    for j in range(0, job.columns + 2, WIDTH):
        up, down = load_complex(spinor[0], j), load_complex(spinor[1], j)
        # X_a† Ψ of eqs. (13) and (14) is (up ± down) for σx, and (up ∓ iτ down) for τσy.
        if job.axis == 1:
            down = tau * down[1], -(tau * down[0])
        f, r = sum_and_difference(up, down)
        fr = load_complex(matrix[2], j * stride)
        new_f = _times_plus(load_complex(matrix[0], j * stride), f, times(fr, r))
        store_complex(movers[0], j, new_f)
        new_r = _times_plus(load_complex(matrix[1], j * stride), r, times(fr, f))
        store_complex(movers[1], j, new_r)


@inlined
def _cross(rows: Any, target: Any, fraction: Any, count: int) -> None:
    """Apply the forcing of eq. (17) along the other axis j, which only a sheared v has.

    With c = v_a^j Δt / Δx_j, a site keeps 1 − |c| of each mover, and takes |c| from its neighbour
    upwind. For c > 0, that is the site before it for f and the site after it for r.
    """
    before, here, after = rows
    half, one = splat(0.5), splat(1.0)
    for j in range(0, count, WIDTH):
        c = _at(fraction, j)
        # Without a branch, these are max(c, 0), max(−c, 0) and 1 − |c|.
        forward, backward, rest = half * (abs(c) + c), half * (abs(c) - c), one - abs(c)
        f = _blend(forward, load_complex(before[0], j), backward, load_complex(after[0], j))
        r = _blend(forward, load_complex(after[1], j), backward, load_complex(before[1], j))
        store_complex(target[0], j, _blend(rest, load_complex(here[0], j), one, f))
        store_complex(target[1], j, _blend(rest, load_complex(here[1], j), one, r))


@inlined
def _stream(rows: Any, spinor: Any, fraction: Any, own: Any, job: Any) -> None:
    """Stream the movers along the half-step's axis, and rotate them back into a row of Ψ.

    Eq. (15) moves them by a whole cell, and the forcing of eq. (17) corrects that to the local
    speed. Together they move the fraction e = v_a^a Δt / Δx_a of each mover to the next site.
    """
    before, here, after = rows
    tau = splat(job.valley)
    for j in range(0, job.columns, WIDTH):
        # The last vector spills beyond the block, where `own` is 0 and keeps the state at zero.
        moves = load(own, j) * _at(fraction, j)
        stays = load(own, j) - moves
        f = _blend(moves, load_complex(before[0], j), stays, load_complex(here[0], j))
        r = _blend(moves, load_complex(after[1], j), stays, load_complex(here[1], j))
        # X_a (f, r) undoes the rotation of `_collide`.
        up, down = sum_and_difference(f, r)
        if job.axis == 1:
            down = -(tau * down[1]), tau * down[0]
        store_complex(spinor[0], j, up)
        store_complex(spinor[1], j, down)


@inlined
def _apply_seam_phase(movers: Any, factor: Any, count: int) -> None:
    """Multiply the movers of a ghost row by the gauge factor of the magnetic seam."""
    for j in range(0, count, WIDTH):
        store_complex(movers[0], j, times(load_complex(factor, j), load_complex(movers[0], j)))
        store_complex(movers[1], j, times(load_complex(factor, j), load_complex(movers[1], j)))


@inlined
def _sample(spinor: Any, initial: Any, area: Any, own: Any, count: int, sums: Any) -> None:
    """Add a row's share of the norm and of the overlap with the initial state to `sums`."""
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
    """Damp a row in the absorbing layers, and add the probability that each edge takes to `sums`.

    In a corner, the layer along x takes its share first.
    """
    columns = absorber.columns
    own, keep_y = address(columns, (0, job.left)), address(columns, (1, job.left))
    low_loss, high_loss = address(columns, (2, job.left)), address(columns, (3, job.left))
    keep_x = absorber.keep_row[row]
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
    sums[ABSORBED + absorber.edge_of_row[row]] += (1 - keep_x * keep_x) * total(before)
    sums[ABSORBED + 2] += keep_x * keep_x * total(low)
    sums[ABSORBED + 3] += keep_x * keep_x * total(high)


@inlined
def _along_x(scratch: Any, row: int, column: int) -> Any:
    """Return the movers of the rows before, at and after `row`, from the ring in `scratch`."""
    return (
        spinor_row(scratch, (row + RING - 1) % RING, column),
        spinor_row(scratch, row % RING, column),
        spinor_row(scratch, (row + 1) % RING, column),
    )


@inlined
def _along_y(scratch: Any, slot: int) -> Any:
    """Return the movers of one row of `scratch`, shifted by −1, 0 and +1 sites along y."""
    return spinor_row(scratch, slot, 0), spinor_row(scratch, slot, 1), spinor_row(scratch, slot, 2)


def half_step(fixed: Any, sums: np.ndarray) -> None:
    """Do a `HalfStep` on a state whose ghosts are filled, and add what is observed to `sums`.

    Streaming needs the collided movers of a row's two neighbours. So `scratch` keeps those of the
    last three rows in a ring, and each row of Ψ is overwritten once the next has been collided.
    Column 0 of `scratch` holds the ghost before the block's first column.
    """
    (state, initial, scratch), tables, edges, job = fixed
    direction, common = tables
    mode = flush_denormals()
    own = address(edges.absorber.columns, (0, job.left))
    matrix = (*spinor_row(scratch, MATRIX, 0), complex_row(scratch, MATRIX + 1, 0, 0))
    crosses_y = job.has_cross_term and job.axis == 0
    for row in range(len(state)):
        # Stages 1 and 2. In a half-step along x, stage 3 acts along y, and so within this row.
        slot = row % RING
        collided = spinor_row(scratch, SPARE if crosses_y else slot, 0)
        stride = _collision_matrix(tables, row, job, matrix)
        _collide(spinor_row(state, row, job.left - 1), collided, matrix, stride, job)
        if crosses_y:
            fraction = _row_of(direction.cross, row, job.left)
            _cross(_along_y(scratch, SPARE), spinor_row(scratch, slot, 1), fraction, job.columns)
        if (row == 0 or row == len(state) - 1) and edges.twisted[min(row, 1)]:
            twist = complex_row(edges.twists, min(row, 1), 0, job.left - 1)
            _apply_seam_phase(spinor_row(scratch, slot, 0), twist, job.columns + 2)
        if row < 2:
            continue

        # The row before this one now has both neighbours. In a half-step along y, stage 3 needs
        # them; in one along x, stage 4 does.
        done = row - 1
        if job.axis == 0:
            neighbours = _along_x(scratch, done, 1)
        elif job.has_cross_term:
            fraction = _row_of(direction.cross, done, job.left - 1)
            crossed = spinor_row(scratch, SPARE, 0)
            _cross(_along_x(scratch, done, 0), crossed, fraction, job.columns + 2)
            neighbours = _along_y(scratch, SPARE)
        else:
            neighbours = _along_y(scratch, done % RING)
        # Stages 4 and 5. The absorber and the sample follow while the row is in the cache.
        spinor = spinor_row(state, done, job.left)
        area = _row_of(common.area, done, job.left)
        _stream(neighbours, spinor, _row_of(direction.stream, done, job.left), own, job)
        if job.damp:
            _damp(spinor, area, edges.absorber, done, job, sums)
        if job.sample:
            _sample(spinor, spinor_row(initial, done, job.left), area, own, job.columns, sums)
    restore_denormals(mode)
