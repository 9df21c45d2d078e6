"""The arithmetic of the unitary scheme: a time step, a damping and a sample, for one row of sites.

The state is a pair of movers (f, r), as angles.py defines them. One time step is
x⁺ L y⁻ y⁺ L x⁻ of docs/method.md, or its mirror image. All that lies between two shifts has been
multiplied out into phases and one real rotation, so on the link from row i to row i + 1:

    x⁺    f of row i and r of row i + 1 meet in the middle of the link
          phases from 𝒜_x and U; a rotation to the movers along y, with the mass    `enter_link`
    y⁻    f moves half a cell up along y, and r half a cell down
          phases from 𝒜_y; a rotation from the angle θ⁻ to θ⁺                       `cross_link`
    y⁺    f and r move on by half a cell
          a rotation back to the movers along x, with the mass                      `leave_link`
    x⁻    f goes on to row i + 1, and r to row i

Each operation is unitary, so the norm is kept to round-off. An `angle` below is the pair (cos, sin)
from one of the tables of compiler/vectors.py, or None if it is zero on the whole block.
compiler/vectors.py explains `load`, `fma` and the other words of a kernel.
"""

from typing import Any

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.vectors import (
    address,
    complex_row,
    conjugate_times,
    entries,
    fma,
    inlined,
    last,
    load,
    load_complex,
    slide,
    splat,
    store_complex,
    times,
    total,
)
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP, PROBES

F, R = 0, 2  # the planes of Re f and Re r in a field; each imaginary part is in the next plane


@inlined
def slide_complex(before: Any, z: Any) -> Any:
    """Shift z by one site along the row, taking the first site from the end of `before`."""
    return slide(before[0], z[0]), slide(before[1], z[1])


@inlined
def _rotate(f: Any, r: Any, angle: Any) -> Any:
    """Return (c f + s r, c r − s f), where c and s are the cosine and the sine of the angle."""
    if angle is None:
        return f, r
    c, s = angle
    return (
        (fma(c, f[0], s * r[0]), fma(c, f[1], s * r[1])),
        (fma(c, r[0], -(s * f[0])), fma(c, r[1], -(s * f[1]))),
    )


@inlined
def enter_link(f: Any, r: Any, phase_f: Any, phase_r: Any, angle: Any) -> Any:
    """Apply the phases of the way along x, and rotate from the movers along x to those along y."""
    return _rotate(times(phase_f, f), times(phase_r, r), angle)


@inlined
def cross_link(f: Any, r: Any, link: Any, middle: Any) -> Any:
    """Mix f of one column with r of the next, where they meet between the two shifts along y.

    Both are taken in the gauge of f's column. So r gets the phase of the whole link before the
    rotation, and f gets it afterwards.
    """
    f, r = _rotate(f, conjugate_times(link, r), middle)
    return times(link, f), r


@inlined
def leave_link(f: Any, r: Any, angle: Any) -> Any:
    """Rotate back to the movers along x, and change the sign of r, as `LinkAngles` explains."""
    c, s = angle
    return (
        (fma(c, f[0], s * r[0]), fma(c, f[1], s * r[1])),
        (fma(s, f[0], -(c * r[0])), fma(s, f[1], -(c * r[1]))),
    )


@inlined
def step_row(source: Any, target: Any, angles: Any, carry: Any, count: int) -> None:
    """Take one time step on `count` links, from the rows (f, r) of `source` to those of `target`.

    The caller does the shifts along x, by its choice of rows. Along y, r stays in its place and f
    slides by one place for each half cell that both should move. So the result lags by one site:
    place j of the target gets the site before place j of the source, and the two may be the same
    rows. `carry` holds the two values of f that slide from one tile into the next.

    tests/plain_unitary.py does the same in plain numpy.
    """
    phase_f, phase_r, enter, link, middle, leave = angles
    entered_f = splat(carry[0]), splat(carry[1])
    middle_f = splat(carry[2]), splat(carry[3])
    for j in range(0, count, WIDTH):
        f, r = load_complex(source[0], j), load_complex(source[1], j)
        f, r = enter_link(f, r, entries(phase_f, j), entries(phase_r, j), entries(enter, j))
        f, entered_f = slide_complex(entered_f, f), f  # the first shift along y
        f, r = cross_link(f, r, entries(link, j), entries(middle, j))
        f, middle_f = slide_complex(middle_f, f), f  # the second
        f, r = leave_link(f, r, entries(leave, j))
        store_complex(target[0], j, f)
        store_complex(target[1], j, r)
    carry[0], carry[1] = last(entered_f[0]), last(entered_f[1])
    carry[2], carry[3] = last(middle_f[0]), last(middle_f[1])


@inlined
def copy_row(source: Any, target: Any, count: int) -> None:
    for j in range(0, count, WIDTH):
        store_complex(target, j, load_complex(source, j))


@inlined
def _damp_row(row: Any, keep_row: float, columns: Any, first: int, count: int) -> Any:
    """Multiply a row by the absorber's factors: `keep_row` times that of each column.

    Return the probability that was on the block's own sites, and the parts of it that the layers at
    the row's two ends take.
    """
    own, keep_column = address(columns, (0, first)), address(columns, (1, first))
    low_loss, high_loss = address(columns, (2, first)), address(columns, (3, first))
    before = low = high = splat(0.0)
    for j in range(0, count, WIDTH):
        re, im = load_complex(row, j)
        density = fma(re, re, im * im)
        before = before + density * load(own, j)
        low = low + density * load(low_loss, j)
        high = high + density * load(high_loss, j)
        keep = splat(keep_row) * load(keep_column, j)
        store_complex(row, j, (keep * re, keep * im))
    return total(before), total(low), total(high)


@inlined
def _sample_row(row: Any, initial: Any, own: Any, count: int) -> tuple[float, float, float]:
    """Return the norm of a row's own sites, and Re and Im of its overlap with `initial`."""
    norm = real = imaginary = splat(0.0)
    for j in range(0, count, WIDTH):
        re, im = load_complex(row, j)
        re0, im0 = load_complex(initial, j)  # zero on the ghosts
        norm = fma(fma(re, re, im * im), load(own, j), norm)
        real = real + fma(re0, re, im0 * im)
        imaginary = imaginary + fma(re0, im, -(im0 * re))
    return total(norm), total(real), total(imaginary)


@inlined
def has_layer(absorber: Any, start: int, stop: int) -> bool:
    """Tell whether any of the columns from `start` to `stop` lies in an absorbing layer."""
    return absorber.damped_before[stop] > absorber.damped_before[start]


@inlined
def observe_row(
    data: Any, plane: int, row: int, span: Any, flags: Any, observed: Any, sums: Any
) -> None:
    """Damp one row of f or r, and add its loss, norm, overlap and probes to `sums`.

    Both kernels call this after every second step, while the row is in the cache. `data` holds the
    columns `span` = (first, count). `probes` has the number, row and column of each probe. All
    indices are those of the padded fields.
    """
    column, count = span
    in_layer, sample, own_row, transposed = flags
    initial, probes, absorber = observed
    own = address(absorber.columns, (0, column))
    keep = absorber.keep_row[row]
    if in_layer or keep != 1:
        before, low, high = _damp_row(data, keep, absorber.columns, column, count)
        # The edges are −x, +x, −y, +y. In a corner, the layer along x takes its share first.
        if transposed:
            sums[ABSORBED] += low
            sums[ABSORBED + 1] += high
            sums[ABSORBED + 2 + absorber.edge_of_row[row]] += (1 - keep * keep) * (
                before - low - high
            )
        elif own_row:
            sums[ABSORBED + absorber.edge_of_row[row]] += (1 - keep * keep) * before
            sums[ABSORBED + 2] += keep * keep * low
            sums[ABSORBED + 3] += keep * keep * high
    if not (sample and own_row):
        return
    norm, real, imaginary = _sample_row(data, complex_row(initial, row, plane, column), own, count)
    sums[NORM] += norm
    sums[OVERLAP] += real
    sums[OVERLAP + 1] += imaginary
    for probe in range(len(probes)):
        j = probes[probe, 2] - column
        if probes[probe, 1] == row and 0 <= j < count:
            place = PROBES + 4 * probes[probe, 0] + plane
            sums[place], sums[place + 1] = data[0][j], data[1][j]
