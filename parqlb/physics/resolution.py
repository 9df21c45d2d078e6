"""Whether the lattice resolves the packet, the magnetic length and the surface.

Differences are taken over a fraction of a cell, so that a wave which the sites alias is still seen.
The cost does not grow with the lattice's area, and one rank can do it for all.
"""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.fields import Vector, derivative, point
from parqlb.physics.initial import InitialState
from parqlb.physics.sheet import Sheet

# The most radians per cell. At 0.5 a wave's energy is off by about 1%.
_WAVE_LIMIT = 0.5
_SURFACE_LIMIT = math.pi / 2  # of the velocity, which varies twice as fast as a ripple's height
_FAINT_SURFACE = 1e-3  # a smaller variation of the velocity does no harm, resolved or not
_ROUND_OFF = 1e-9  # above that of a field made by finite differences
_STEP = 1 / 8  # in cells
_SAMPLES = 192  # along each axis

_Need = tuple[str, tuple[float, float]]  # a description, and the largest cell along x and y


def resolution_warnings(
    sheet: Sheet, initial: InitialState, peak: tuple[float, float]
) -> list[str]:
    """One text for each thing that the lattice is too coarse for, naming a lattice that would do.

    `peak` is the site at which the initial state is largest.
    """
    needs = [*_packet(sheet, initial, peak), *_field(sheet, initial), *_surface(sheet)]
    lattice, warnings = sheet.lattice, []
    for subject, cells in needs:
        remedies = [
            f"n{name} = {_round_up(length / cell)}"
            for name, length, sites, cell in zip(
                "xy", (lattice.lx, lattice.ly), lattice.shape, cells, strict=True
            )
            if sites > 1 and length / sites > cell
        ]
        if remedies:
            remedy = " and ".join(remedies)
            warnings.append(f"the lattice is too coarse for {subject}; {remedy} would do")
    if lattice.ny == 1 and _varies_along_y(sheet):
        warnings.append(
            "the surface or the fields vary along y, but with ny = 1 the whole sheet is taken to "
            "be as it is at y = 0"
        )
    return warnings


def sample_points(sheet: Sheet) -> Vector:
    """Points all over the box, unevenly spaced so that no ripple can hide between them."""
    lattice = sheet.lattice
    jitter = np.arange(_SAMPLES) * (math.sqrt(5) - 1) / 2 % 1
    along = (np.arange(_SAMPLES) + jitter) / _SAMPLES - 0.5
    x, y = along * (lattice.lx - 2 * lattice.dx), along * (lattice.ly - 2 * lattice.dy)
    return x.reshape(-1, 1), y.reshape(1, -1) if lattice.ny > 1 else np.zeros((1, 1))


def _packet(sheet: Sheet, initial: InitialState, peak: tuple[float, float]) -> Iterator[_Need]:
    if initial.is_band_limited:
        return
    kx, ky = (_wave_number(sheet, initial, peak, axis) for axis in (0, 1))
    if max(kx, ky) > 0:
        wavelength = _length(sheet, 2 * math.pi / max(kx, ky))
        cells = (_WAVE_LIMIT / kx if kx else math.inf), (_WAVE_LIMIT / ky if ky else math.inf)
        yield f"the initial state, whose typical wavelength is {wavelength}", cells


def _wave_number(
    sheet: Sheet, initial: InitialState, peak: tuple[float, float], axis: int
) -> float:
    """The root-mean-square kinetic momentum along the line through `peak`."""
    lattice = sheet.lattice
    if lattice.shape[axis] == 1:
        return 0.0
    step, length = _STEP * (lattice.dx, lattice.dy)[axis], (lattice.lx, lattice.ly)[axis]
    along = -length / 2 + step * np.arange(round(length / step))
    x, y = point(*peak)
    x, y = (along.reshape(-1, 1), y) if axis == 0 else (x, along.reshape(1, -1))
    lines, carried = [], []
    for valley in initial.valleys:
        link = np.exp(1j * sheet.link_phase(axis, x, y, step, valley)).ravel()
        for component in initial.spinor(sheet, valley, x, y):
            lines.append(np.broadcast_to(component.ravel(), along.shape))
            carried.append(link * lines[-1])
    scale = np.abs(lines).max() or 1.0  # the state is not normalised, and its square may overflow
    here, arriving = np.array(lines) / scale, np.array(carried) / scale
    change = np.sum(np.abs(here[:, 1:] - arriving[:, :-1]) ** 2)
    return _from_difference(change, np.sum(np.abs(here) ** 2), step)


def _field(sheet: Sheet, initial: InitialState) -> Iterator[_Need]:
    strongest = max((_strongest_field(sheet, valley) for valley in initial.valleys), default=0)
    if strongest > 0:
        length = 1 / math.sqrt(strongest)
        cell = _WAVE_LIMIT * length / math.sqrt(2)  # the first Landau level has k = √2 / length
        where = "where the field, with the strain's, is strongest"
        yield f"the magnetic length, {_length(sheet, length)} {where}", (cell, cell)


def _strongest_field(sheet: Sheet, valley: int) -> float:
    x, y = sample_points(sheet)
    step = _STEP * min(sheet.lattice.dx, sheet.lattice.dy)
    curl = derivative(lambda x, y: sheet.vector_potential(x, y, valley)[1], 0, x, y, step)
    curl = curl - derivative(lambda x, y: sheet.vector_potential(x, y, valley)[0], 1, x, y, step)
    return float(np.abs(curl).max())


def _surface(sheet: Sheet) -> Iterator[_Need]:
    x, y = sample_points(sheet)
    centre, periods = sheet.velocity(x, y), []
    for axis, cell in enumerate((sheet.lattice.dx, sheet.lattice.dy)):
        step = _STEP * cell
        shifts = [(x + d, y) if axis == 0 else (x, y + d) for d in (step, -step)]
        stencils = list(zip(centre, *(sheet.velocity(*at) for at in shifts), strict=True))
        bends = [ahead - 2 * here + behind for here, ahead, behind in stencils]
        slopes = sum(np.mean((ahead - here) ** 2) for here, ahead, _ in stencils)
        k = _from_difference(sum(np.mean(bend**2) for bend in bends), slopes, step)
        matters = max(np.abs(bend).max() for bend in bends) > _FAINT_SURFACE * (k * step) ** 2
        periods.append(2 * math.pi / k if k and matters else math.inf)
    if min(periods) < math.inf:
        cell_x, cell_y = (_SURFACE_LIMIT * period / (2 * math.pi) for period in periods)
        subject = (
            f"the surface, whose velocity varies with a period of {_length(sheet, min(periods))}"
        )
        yield subject, (cell_x, cell_y)


def _varies_along_y(sheet: Sheet) -> bool:
    x, _ = sample_points(sheet)
    y = np.array([[0.0, 0.37 * sheet.lattice.ly, -0.21 * sheet.lattice.lx]])
    try:
        fields = [*sheet.velocity(x, y), sheet.mass_term(x, y), sheet.energy_term(x, y)]
        fields += sheet.vector_potential(x, y, +1)
    except InputError:  # what is valid at y = 0 and not elsewhere varies
        return True
    return any(np.ptp(values, axis=1).max() > _ROUND_OFF for values in fields)


def _from_difference(squared_difference: float, square: float, step: float) -> float:
    """k of the wave whose difference over `step` is that large: |Δf| = 2 |f| sin(k step / 2)."""
    if not square > 0:
        return 0.0
    return 2 * math.asin(min(1.0, math.sqrt(squared_difference / square) / 2)) / step


def _round_up(sites: float) -> int:
    """With a margin for the estimate's own error, to a number with at most four binary digits."""
    unit = 2 ** max(0, math.floor(math.log2(sites)) - 3)
    return math.ceil(1.05 * sites / unit) * unit


def _length(sheet: Sheet, length: float) -> str:
    return f"{length:.3g} {sheet.units.length}".rstrip()
