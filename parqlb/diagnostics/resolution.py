"""Checks of whether the grid resolves the packet, the magnetic length, the surface, U and M.

Differences are taken over a fraction of a cell, so that a wave which the sites alias is still seen.
The cost does not grow with the grid's area, and one rank can do it for all. The limits lie where
energies are off by about 1%; docs/warnings.md lists them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.patch import Patch, local_fields
from parqlb.diagnostics.start import SUBCELL
from parqlb.errors import InputError
from parqlb.findings import COARSE_GRID, Finding
from parqlb.model.fields import GOLDEN, Vector, derivative, sample, terms_of, wave_number
from parqlb.model.random_fields import RandomField
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil, shortest_wave
from parqlb.states.initial import InitialState

_WAVE_LIMIT = 0.5  # radians per cell, at which a wave's energy is off by about 1%
# A wall of mass may have more, if ∫M dl across it is so large that only e^(−12) tunnels through.
_WALL_LIMIT, _OPAQUE = 1.0, 6.0
_DISORDER_CELLS = 2.0  # in a correlation length; the shortest waves then hold e^(−π²) of the power
_SURFACE_LIMIT = math.pi / 2  # four cells in a period of the velocity, or eight in a ripple's
# Variations that are a tenth of that 1% are taken to do no harm, whether resolved or not.
_FAINT_POTENTIAL = 1e-3  # in radians per cell
_FAINT_SURFACE = 1e-3  # of the velocity
_ROUND_OFF = 1e-9  # above that of a field made by finite differences
#: The wave number in 1/nm, or about 1 eV, beyond which graphene's bands are no longer a cone.
END_OF_THE_CONE = 1.5
#: The points along each axis: a choice that trades time against the smallest feature that is seen.
SAMPLES = 192

# The limits of the stencil of `chebyshev`.
#: The relative error of an energy at which all warnings begin.
WAVE_ERROR = 0.01
#: A chosen margin: a state's largest momentum that matters, over its typical one.
TAIL = 1.5
_FEWEST_SAMPLES = 32  # along an axis; a choice, which costs next to nothing


class Need(NamedTuple):
    """The largest cells, along x and y, that resolve one feature of the sheet or the state."""

    subject: str  # as in `Finding`
    description: str
    cells: tuple[float, float]


class Limits(NamedTuple):
    """The most radians per cell that a scheme resolves; by default a lattice Boltzmann scheme."""

    wave: float = _WAVE_LIMIT
    surface: float = _SURFACE_LIMIT
    has_y_links: bool = True  # even with ny = 1, where they are as long as a cell
    samples: tuple[int, int] = SAMPLES, SAMPLES
    #: The typical wave numbers along x and y that fitted taps resolve, beyond that limit.
    fitted: tuple[float, float] = 0.0, 0.0

    def cells(self, kx: float, ky: float) -> tuple[float, float]:
        """Return the largest cells for a state with these typical wave numbers."""
        pairs = zip((kx, ky), self.fitted, strict=True)
        along_x, along_y = (self.wave / k if k > fitted else math.inf for k, fitted in pairs)
        return along_x, along_y


def limits_of(sheet: Sheet, stencil: Stencil) -> Limits:
    """Return what a stencil resolves. `stencil_warnings` checks that its band is not too wide.

    The sheet is sampled less than once in a cell, or that would take longer than a short run.
    """
    shortest, (k_x, k_y) = shortest_wave(stencil.order, WAVE_ERROR), stencil.k_max
    nx, ny = (min(max(_FEWEST_SAMPLES, sites // 2), SAMPLES) for sites in sheet.lattice.shape)
    samples = (nx, ny) if sheet.lattice.ny > 1 else (SAMPLES, 1)
    # What the sheet's own waves add to a state is a small part of it, and so is their tail.
    return Limits(shortest / TAIL, shortest, False, samples, (k_x / TAIL, k_y / TAIL))


def resolved_wave(order: int | None) -> float:
    """Return the most radians per cell that a stencil resolves, or for None lattice Boltzmann."""
    return shortest_wave(order, WAVE_ERROR) / TAIL if order else _WAVE_LIMIT


def largest_speeds(sheet: Sheet) -> tuple[float, float]:
    """Return about the largest speeds along x and y, in units of the Fermi velocity."""
    vxx, vxy, vyy = sheet.velocity(*sample_points(sheet, (_FEWEST_SAMPLES, _FEWEST_SAMPLES)))
    return float(np.hypot(vxx, vxy).max()), float(np.hypot(vxy, vyy).max())


def resolution_warnings(patch: Patch, initial: InitialState, limits: Limits) -> list[Finding]:
    """Return a finding for each feature of the state or the sheet that the grid misses."""
    sheet = patch.sheet
    of_packet = too_coarse(sheet, _packet(sheet, patch.start.momenta, limits))
    return of_packet + sheet_warnings(sheet, initial.valleys, limits)


def sheet_warnings(sheet: Sheet, valleys: Sequence[int], limits: Limits) -> list[Finding]:
    """Return the findings about the grid that hold whatever the state is."""
    surface = sheet.velocity, _FAINT_SURFACE, "surface", "the surface, whose velocity varies"
    needs = [
        *_field(sheet, valleys, limits),
        *_shortest_period(sheet, limits, *surface, but_for_steps=False),
        *_waves(sheet, limits),
    ]
    return too_coarse(sheet, needs) + column_warnings(sheet)


def column_warnings(sheet: Sheet) -> list[Finding]:
    """Return a finding if the sheet has one column of sites, but is not uniform along y."""
    if sheet.lattice.ny > 1 or not _varies_along_y(sheet):
        return []
    text = (
        "the surface or the fields vary along y, but with ny = 1 the whole sheet is taken to be as "
        "it is at y = 0. Raise ny, or leave it out"
    )
    return [Finding("varies_along_y", text, {"lattice.ny": None})]


def gained_potential_warnings(sheet: Sheet, start: Sheet, limits: Limits) -> list[Finding]:
    """Check what A has gained since the `start`, which acts on the sites as U does."""

    def gain(name: str, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [sample(getattr(sheet, name), x, y) - sample(getattr(start, name), x, y)]

    faint = _FAINT_POTENTIAL / sheet.lattice.dx * sheet.units.field_scale
    needs: list[Need] = []
    for name in ("ax", "ay"):
        if f"fields.{name}" in start.moving_keys:
            values, text = partial(gain, name), f"the change of {name}, which varies"
            needs += _shortest_period(sheet, limits, values, faint, name, text)
    return too_coarse(sheet, needs)


def potential_warnings(patch: Patch, dt: float) -> list[Finding]:
    """Check that U and M are small enough for the time step `dt`, where the state meets them.

    Both act as angles, so that a wall with M Δt = π is no wall at all.
    """
    sheet, start, lattice = patch.sheet, patch.start, patch.sheet.lattice
    cell = max(lattice.dx, lattice.dy)

    def need(subject: str, text: str, size: float, limit: float) -> Need:
        angle = f"{size * max(dt, cell):.2g} radians per time step or grid cell"
        largest = limit / size * cell / max(dt, cell)
        text = f"{text} {energy_text(sheet, size)} and so changes the phase by {angle}"
        return Need(subject, text, (largest, largest))

    needs = []
    if mass := largest_met(patch, lambda x, y: np.abs(sheet.mass_term(x, y))):
        is_wall = patch.mass_at_start * cell < _WAVE_LIMIT and _is_opaque(patch, mass)
        limit = _WALL_LIMIT if is_wall else _WAVE_LIMIT
        needs.append(need("large_mass", "the mass M, which reaches", mass, limit))
    varies = largest_met(patch, lambda x, y: np.abs(sheet.energy_term(x, y) - start.potential))
    if varies * max(dt, cell) > _WAVE_LIMIT / 2:  # or else the initial state is to blame
        kinetic = largest_met(patch, lambda x, y: np.abs(sheet.energy_term(x, y) - start.energy))
        text = "the potential U, which differs from the state's energy by"
        needs.append(need("large_potential", text, kinetic, _WAVE_LIMIT))
    return too_coarse(sheet, needs)


def largest_met(patch: Patch, measure: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """Return the largest value of `measure` on the sites that the state reaches."""
    return max(float(np.max(patch.is_met * patch.pooled(measure, axis))) for axis in (0, 1))


def _is_opaque(patch: Patch, mass: float) -> bool:
    """Tell whether a mass is a wall so thick that an error in its rate of decay is harmless."""
    heavy = np.abs(patch.mass) * (np.abs(patch.mass) > mass / 2)
    axes = [axis for axis in (0, 1) if heavy.shape[axis] > 1]
    lines = (heavy.sum(axis) * patch.spacing[axis] for axis in axes)
    return min((np.median(line[line > 0]) for line in lines if line.any()), default=0) > _OPAQUE


def too_coarse(sheet: Sheet, needs: Iterable[Need], code: str = COARSE_GRID) -> list[Finding]:
    """Return a finding for each need that the grid does not meet, with a grid that does."""
    lattice, findings = sheet.lattice, []
    for need in needs:
        axes = zip(("nx", "ny"), (lattice.lx, lattice.ly), lattice.shape, need.cells, strict=True)
        counts = {
            name: _round_up(length / cell)
            for name, length, sites, cell in axes
            if sites > 1 and length / sites > cell
        }
        if counts:
            remedy = " and ".join(f"{name} ≥ {count}" for name, count in counts.items())
            text = f"the grid is too coarse for {need.description}. Use {remedy}"
            cures = {f"lattice.{name}": count for name, count in counts.items()}
            findings.append(Finding(code, text, cures, need.subject))
    return findings


def sample_points(sheet: Sheet, counts: tuple[int, int] = (SAMPLES, SAMPLES)) -> Vector:
    """Return points all over the box, unevenly spaced so that no ripple hides between them."""
    lattice = sheet.lattice
    x, y = ((np.arange(n) + np.arange(n) * GOLDEN % 1) / n - 0.5 for n in counts)
    x, y = x * (lattice.lx - 2 * lattice.dx), y * (lattice.ly - 2 * lattice.dy)
    return x.reshape(-1, 1), y.reshape(1, -1) if lattice.ny > 1 else np.zeros((1, 1))


def _packet(sheet: Sheet, momenta: tuple[float, float], limits: Limits) -> Iterator[Need]:
    kx, ky = momenta
    if max(kx, ky) > 0:
        wavelength = length_text(sheet, 2 * math.pi / max(kx, ky))
        if sheet.lattice.ny == 1 and limits.has_y_links:  # as long as its cells
            kx = max(kx, ky)
        text = f"the initial state, whose typical wavelength is {wavelength}"
        yield Need("initial", text, limits.cells(kx, ky))


def _field(sheet: Sheet, valleys: Sequence[int], limits: Limits) -> Iterator[Need]:
    x, y = sample_points(sheet, limits.samples)
    step = SUBCELL * min(sheet.lattice.dx, sheet.lattice.dy)

    def curl(valley: int) -> np.ndarray:
        of_ay = derivative(lambda x, y: sheet.vector_potential(x, y, valley)[1], 0, x, y, step)
        of_ax = derivative(lambda x, y: sheet.vector_potential(x, y, valley)[0], 1, x, y, step)
        return of_ay - of_ax

    strongest = max((float(np.abs(curl(valley)).max()) for valley in valleys), default=0.0)
    if strongest > 0:
        length = 1 / math.sqrt(strongest)
        wave = math.sqrt(2) / length  # of the first Landau level
        where = "where the field, including the pseudo-field, is strongest"
        text = f"the magnetic length, which is {length_text(sheet, length)} {where}"
        yield Need("magnetic_length", text, limits.cells(wave, wave))


def _waves(sheet: Sheet, limits: Limits) -> Iterator[Need]:
    """Yield the needs of disorder and of waves in on-site terms. Averaged steps have none."""
    faint = _FAINT_POTENTIAL / sheet.lattice.dx * sheet.units.energy_scale
    further = (term.name for term in sheet.further_terms)
    for name in ("potential", "mass", "scalar_potential", *further):
        for term in terms_of(getattr(sheet, name)):
            if isinstance(term, RandomField):
                length = length_text(sheet, term.length)
                text = f"the disorder, whose correlation length is {length}"
                cell = term.length / _DISORDER_CELLS * limits.surface / _SURFACE_LIMIT
                yield Need("disorder", text, (cell, cell))
                continue

            def values(x: np.ndarray, y: np.ndarray, term: Callable = term) -> list[np.ndarray]:
                return [sample(term, x, y)]

            text = f"the {name.replace('_', ' ')}, which varies"
            yield from _shortest_period(sheet, limits, values, faint, name, text)


def _shortest_period(
    sheet: Sheet,
    limits: Limits,
    fields: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
    faint: float,
    subject: str,
    text: str,
    but_for_steps: bool = True,
) -> Iterator[Need]:
    """Yield the need of some fields that vary by more than `faint`.

    Their wave number is the root-mean-square second difference over the first.
    """
    x, y = sample_points(sheet, limits.samples)
    centre, periods = fields(x, y), []
    for axis, cell in enumerate((sheet.lattice.dx, sheet.lattice.dy)):
        step = SUBCELL * cell
        shifts = [(x + d, y) if axis == 0 else (x, y + d) for d in (step, -step)]
        stencils = zip(centre, *(fields(*at) for at in shifts), strict=True)
        rises = [(ahead - here, here - behind) for here, ahead, behind in stencils]
        if but_for_steps:  # at a step, one side has all the rise
            sizes = [(abs(a), abs(b)) for a, b in rises]
            smooth = [np.minimum(a, b) > 0.1 * np.maximum(a, b) for a, b in sizes]
            rises = [(a * keep, b * keep) for (a, b), keep in zip(rises, smooth, strict=True)]
        bends = [ahead - behind for ahead, behind in rises]
        slopes = sum(np.mean(ahead**2) for ahead, _ in rises)
        k = wave_number(sum(np.mean(bend**2) for bend in bends), slopes, step)
        matters = max(np.abs(bend).max() for bend in bends) > faint * (k * step) ** 2
        periods.append(2 * math.pi / k if k and matters else math.inf)
    if min(periods) < math.inf:
        cell_x, cell_y = (limits.surface * period / (2 * math.pi) for period in periods)
        text = f"{text} with a period of {length_text(sheet, min(periods))}"
        yield Need(subject, text, (cell_x, cell_y))


def _varies_along_y(sheet: Sheet) -> bool:
    x, _ = sample_points(sheet)
    y = np.array([[0.0, 0.37 * sheet.lattice.ly, -0.21 * sheet.lattice.lx]])
    try:
        fields = local_fields(sheet, x, y)
    except InputError:  # what is valid at y = 0 and not elsewhere varies
        return True
    return any(np.ptp(values, axis=1).max() > _ROUND_OFF for values in fields)


def _round_up(sites: float) -> int:
    """Add a margin for the estimate's own error, and round up to four binary digits."""
    unit = 2 ** max(0, math.floor(math.log2(sites)) - 3)
    return math.ceil(1.05 * sites / unit) * unit


def length_text(sheet: Sheet, length: float) -> str:
    """Return a length with its unit."""
    return f"{length:.3g} {sheet.units.length}".rstrip()


def energy_text(sheet: Sheet, energy: float) -> str:
    """Return an energy that is in internal units, converted to the deck's and with its unit."""
    return f"{energy * sheet.units.energy_scale:.4g} {sheet.units.energy}".rstrip()


def time_text(sheet: Sheet, time: float) -> str:
    """Return a time that is in the deck's units, as in "t = 2.5 fs"."""
    return f"t = {time:.4g} {sheet.units.time}".rstrip()
