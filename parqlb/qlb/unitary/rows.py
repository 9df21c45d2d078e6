"""What the unitary scheme does to one row of sites: a step, a damping, a sample.

A table of angles holds their cosines and sines, in one of the shapes of compiler/tables.py.

What both kernels do after every second step: damp a row, and add what it holds to the sums.
"""

from typing import Any

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.tables import entries
from parqlb.compiler.vectors import (
    address,
    complex_row,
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

F, R = 0, 2  # the planes of the real parts; the imaginary parts follow them


@inlined
def slide_complex(before: Any, z: Any) -> Any:
    return slide(before[0], z[0]), slide(before[1], z[1])


@inlined
def _advance_phase(z: Any, angle: Any) -> Any:
    if angle is None:
        return z
    return times(angle, z)


@inlined
def _retard_phase(z: Any, angle: Any) -> Any:
    if angle is None:
        return z
    return times((angle[0], -angle[1]), z)


@inlined
def _rotate(f: Any, r: Any, angle: Any) -> Any:
    if angle is None:
        return f, r
    c, s = angle
    return (
        (fma(c, f[0], s * r[0]), fma(c, f[1], s * r[1])),
        (fma(c, r[0], -(s * f[0])), fma(c, r[1], -(s * f[1]))),
    )


@inlined
def enter_link(f: Any, r: Any, phase_f: Any, phase_r: Any, angle: Any) -> Any:
    """The part of a step before the first shift along y."""
    return _rotate(_advance_phase(f, phase_f), _advance_phase(r, phase_r), angle)


@inlined
def cross_link(f: Any, r: Any, link: Any, middle: Any) -> Any:
    """The part between the two shifts along y, where f of one column meets r of the next."""
    f, r = _rotate(f, _retard_phase(r, link), middle)
    return _advance_phase(f, link), r


@inlined
def leave_link(f: Any, r: Any, angle: Any) -> Any:
    """The part after the second shift: a rotation, then a change of the sign of r."""
    c, s = angle
    return (
        (fma(c, f[0], s * r[0]), fma(c, f[1], s * r[1])),
        (fma(s, f[0], -(c * r[0])), fma(s, f[1], -(c * r[1]))),
    )


@inlined
def step_row(source: Any, target: Any, angles: Any, carry: Any, count: int) -> None:
    """One time step of `count` sites, from the rows (f, r) of `source` into those of `target`.

    The result lags by one site: place j of the target gets the site before place j of the source.
    That lets the two be the same rows. `carry` hands on what crosses into the next tile.

    The step is x+ L y− y+ L x− of docs/method.md, or its mirror image, less the shifts along x.
    tests/plain_unitary.py does the same in plain numpy.
    """
    phase_f, phase_r, enter, link, middle, leave = angles
    entered_f = splat(carry[0]), splat(carry[1])
    middle_f = splat(carry[2]), splat(carry[3])
    for j in range(0, count, WIDTH):
        f, r = load_complex(source[0], j), load_complex(source[1], j)
        f, r = enter_link(f, r, entries(phase_f, j), entries(phase_r, j), entries(enter, j))
        f, entered_f = slide_complex(entered_f, f), f
        f, r = cross_link(f, r, entries(link, j), entries(middle, j))
        f, middle_f = slide_complex(middle_f, f), f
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
def damp_row(row: Any, keep_row: float, columns: Any, count: int) -> tuple[float, float, float]:
    """Scale a row by `keep_row` times the factor of each column.

    Returns the probability on the block's own sites before, and what the layers at the row's two
    ends take of it.
    """
    own, keep_column, low_loss, high_loss = columns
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
def sample_row(row: Any, initial: Any, own: Any, count: int) -> tuple[float, float, float]:
    """The norm of a row's own sites, and Re and Im of its overlap with `initial`."""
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
    """Whether any of these columns absorbs."""
    return absorber.damped_before[stop] > absorber.damped_before[start]


@inlined
def observe_row(
    data: Any, plane: int, row: int, span: Any, flags: Any, observed: Any, sums: Any
) -> None:
    """Damp and sample one row of f or r, which holds the columns `span` = (first, count).

    `probes` has the number, row and column of each; all indices are those of the padded fields.
    """
    column, count = span
    in_layer, sample, own_row, transposed = flags
    initial, probes, absorber = observed
    own = address(absorber.columns, (0, column))
    keep = absorber.keep_x[row]
    if in_layer or keep != 1:
        columns = (
            own,
            address(absorber.columns, (1, column)),
            address(absorber.columns, (2, column)),
            address(absorber.columns, (3, column)),
        )
        before, low, high = damp_row(data, keep, columns, count)
        # In a corner the layer along x takes its share first.
        if transposed:
            sums[ABSORBED] += low
            sums[ABSORBED + 1] += high
            sums[ABSORBED + 2 + absorber.edge_x[row]] += (1 - keep * keep) * (before - low - high)
        elif own_row:
            sums[ABSORBED + absorber.edge_x[row]] += (1 - keep * keep) * before
            sums[ABSORBED + 2] += keep * keep * low
            sums[ABSORBED + 3] += keep * keep * high
    if not (sample and own_row):
        return
    norm, real, imaginary = sample_row(data, complex_row(initial, row, plane, column), own, count)
    sums[NORM] += norm
    sums[OVERLAP] += real
    sums[OVERLAP + 1] += imaginary
    for probe in range(len(probes)):
        j = probes[probe, 2] - column
        if probes[probe, 1] == row and 0 <= j < count:
            place = PROBES + 4 * probes[probe, 0] + plane
            sums[place], sums[place + 1] = data[0][j], data[1][j]
