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
from parqlb.findings import COARSE_GRID, SHORT_WAVES, Finding
from parqlb.model.fields import GOLDEN, ZERO, Vector, derivative, sample, terms_of, wave_number
from parqlb.model.random_fields import RandomField
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WILSON, shortest_wave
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
_WAVE_ERROR = 0.01  # the relative error of an energy at which all warnings begin
_TAIL = 1.5  # a chosen margin: a state's largest momentum that matters, over its typical one
_CONE_LIMIT = WILSON / 2  # of −M + |E − U| times a cell; at r the spurious cone has the energy E
# Of a step's height times a cell, where it moves a level by up to about 0.5%: in general, and for
# a wall of mass, of which only the place matters.
_STEP_LIMIT, _WALL_STEP_LIMIT = 0.35, 1.0
_SHORT_WAVE_LIMIT = 0.02  # of ⟨W⟩ times a cell: about that of a wave whose energy is 1% off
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


def limits_of(sheet: Sheet, order: int) -> Limits:
    """Return what the stencil of this order resolves.

    The sheet is sampled less than once in a cell, or that would take longer than a short run.
    """
    shortest = shortest_wave(order, _WAVE_ERROR)
    nx, ny = (min(max(_FEWEST_SAMPLES, sites // 2), SAMPLES) for sites in sheet.lattice.shape)
    samples = (nx, ny) if sheet.lattice.ny > 1 else (SAMPLES, 1)
    # What the sheet's own waves add to a state is a small part of it, and so is their tail.
    return Limits(resolved_wave(order), shortest, has_y_links=False, samples=samples)


def resolved_wave(order: int | None) -> float:
    """Return the most radians per cell that a stencil resolves, or for None lattice Boltzmann."""
    return shortest_wave(order, _WAVE_ERROR) / _TAIL if order else _WAVE_LIMIT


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


def stencil_warnings(patch: Patch, order: int) -> list[Finding]:
    """Check that the stencil resolves U and M, where the state meets them."""
    return too_coarse(patch.sheet, [*_cone(patch, order), *_steps(patch)])


def short_wave_warnings(sheet: Sheet, order: int, wilson: float, has_steps: bool) -> list[Finding]:
    """Check a state in which the mean of Wilson's term has been measured as `wilson`."""
    lattice = sheet.lattice
    cell = max(lattice.dx, lattice.dy)
    if (excess := wilson * cell / _SHORT_WAVE_LIMIT) <= 1:
        return []
    finer = _TAIL * excess ** (1 / 3 if has_steps else 1 / order)
    cells = lattice.dx / finer, lattice.dy / finer
    need = Need("", "the short waves that the state has developed", cells)
    return too_coarse(sheet, [need], SHORT_WAVES)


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
        cells = (limits.wave / kx if kx else math.inf), (limits.wave / ky if ky else math.inf)
        yield Need("initial", f"the initial state, whose typical wavelength is {wavelength}", cells)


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
        cell = limits.wave * length / math.sqrt(2)  # the first Landau level has k = √2 / length
        where = "where the field, including the pseudo-field, is strongest"
        text = f"the magnetic length, which is {length_text(sheet, length)} {where}"
        yield Need("magnetic_length", text, (cell, cell))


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


def _cone(patch: Patch, order: int) -> Iterator[Need]:
    """Yield the needs of a negative M or a large |E − U|, which undo Wilson's mass of a doubler."""
    sheet, start = patch.sheet, patch.start
    cell = max(sheet.lattice.dx, sheet.lattice.dy)

    def kinetic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.abs(sheet.energy_term(x, y) - start.energy)

    mass = largest_met(patch, lambda x, y: -sheet.mass_term(x, y))
    if np.ptp(patch.mass) == 0:  # which couples no wave to the spurious cones
        # Only a state of all waves holds theirs, which then lie in the gap if M + r/Δx < |M|.
        if start.has_all_waves and mass > 0:
            text = (
                f"the mass {energy_text(sheet, -mass)}, which moves a spurious Dirac cone of the "
                "grid into the gap"
            )
            yield Need("spurious_cone", text, (_CONE_LIMIT / mass, _CONE_LIMIT / mass))
    elif mass * cell > _CONE_LIMIT / 2:
        undone = largest_met(patch, lambda x, y: kinetic(x, y) / 2 - sheet.mass_term(x, y))
        largest = _CONE_LIMIT / undone
        text = (
            f"the negative mass M, which reaches {energy_text(sheet, -mass)} and so lets the "
            "state leak through a spurious Dirac cone of the grid"
        )
        yield Need("large_mass", text, (largest, largest))
    limit = min(limits_of(sheet, order).wave, 2 / 3 * WILSON)
    if np.ptp(patch.energy) * cell > limit / 2:  # or else the initial state is to blame
        size = largest_met(patch, kinetic)
        text = (
            f"the potential U, which differs from the state's energy by {energy_text(sheet, size)} "
            "and so creates waves near the grid's cut-off, or excites a spurious Dirac cone"
        )
        yield Need("large_potential", text, (limit / size, limit / size))


def _steps(patch: Patch) -> Iterator[Need]:
    """Yield the needs of steps, whose heights a second difference over half cells picks out."""
    sheet = patch.sheet

    def height(field: Callable[..., np.ndarray], axis: int) -> float:
        def bend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            values = field(x, y, checked=False)
            if values.shape[axis] < 3:
                return ZERO
            bends = np.zeros(values.shape)
            bends.swapaxes(0, axis)[1:-1] = np.abs(np.diff(values, 2, axis)).swapaxes(0, axis)
            return np.minimum(bends, np.ptp(values))  # a line that grazes an edge crosses it twice

        if patch.shape[axis] == 1:
            return 0.0
        return float(np.max(patch.is_met * patch.pooled(bend, axis, per_cell=2)))

    for name, field in (("U", sheet.energy_term), ("M", sheet.mass_term)):
        heights = height(field, 0), height(field, 1)
        limit = _WALL_STEP_LIMIT if name == "M" and _is_wall(patch, max(heights)) else _STEP_LIMIT
        along_x, along_y = (limit / each if each else math.inf for each in heights)
        text = (
            f"the sharp steps of {energy_text(sheet, max(heights))} in {name}, where the "
            "error falls only as the square of the grid spacing, or more slowly"
        )
        yield Need("steps", text, (along_x, along_y))


def _is_wall(patch: Patch, height: float) -> bool:
    """Tell whether the state stays out of most of the mass that lies behind such a step."""
    is_heavy = np.broadcast_to(np.abs(patch.mass) > height / 2, patch.shape)
    return 2 * np.sum(is_heavy & patch.is_met) < np.sum(is_heavy)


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
