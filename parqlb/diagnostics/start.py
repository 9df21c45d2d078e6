"""The place, the motion and the highest energies of an initial state.

All comes from the two lines through the state's densest site, so the cost does not grow with the
grid's area and one rank can do it for all.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import point, wave_number
from parqlb.model.on_site import Term
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.states.initial import InitialState
from parqlb.states.spectroscopy import PointState

#: A wave with a smaller share than this, of a state's probability or a field's swing, is left out.
NEGLIGIBLE = 1e-3
# The highest difference that is taken. For a Gaussian the ratio of the last two gives 3.3 σ, beyond
# which lies the share `NEGLIGIBLE`.
_DIFFERENCES = 6
#: The spacing of a difference, in cells. It is chosen to show waves that the sites would alias.
SUBCELL = 1 / 8
_ACROSS = 1 / 64  # the same for the derivative across a line, where it costs no further points
# These two choices trade the time of a survey against the smallest feature that it sees.
_SEARCHED = 256  # sites along each axis, in the first search for the densest one
_FEWEST_POINTS = 32  # on a line


class StartSummary(NamedTuple):
    """The place, size, momenta and energy of an initial state, in internal units.

    A state that fills the box has an infinite `spread`. The `momenta` are root-mean-square kinetic
    momenta, and are 0 for a state that `has_all_waves`.
    """

    centre: tuple[float, float]
    spread: tuple[float, float]
    momenta: tuple[float, float]
    potential: float  # ⟨U⟩
    energy: float  # ⟨H⟩
    has_all_waves: bool = False
    is_stripe: bool = False  # the same for all y


def summarise_start(sheet: Sheet, initial: InitialState) -> StartSummary:
    if isinstance(initial, PointState):
        i, j = sheet.lattice.nearest_site(initial.x0, initial.y0)
        site = sheet.lattice.x(i), sheet.lattice.y(j)
        local = Sector(sheet, initial.valleys[0]).local(*site)
        potential = sheet.energy_term(*site).item()
        mass = local.mass.item() * (1 if initial.sublattice == "A" else -1)
        centre = site[0].item(), site[1].item()
        return StartSummary(centre, (0, 0), (0, 0), potential, potential + mass, True)
    if initial.is_band_limited:
        potential = float(sheet.energy_term(*_some_sites(sheet)).mean())
        return StartSummary((0, 0), (math.inf, math.inf), (0, 0), potential, potential, True)

    lattice, peak = sheet.lattice, _densest_site(sheet, initial)
    x, y = (_along_line(sheet, initial, peak, axis) for axis in (0, 1))
    lines = (x, y) if lattice.ny > 1 else (x,)
    potential = sum(line.potential for line in lines) / len(lines)
    energy = potential + sum(line.mass for line in lines) / len(lines) + x.kinetic + y.kinetic
    sites = np.full((1, 1), peak[0]), lattice.y(np.arange(lattice.ny))
    across = (part for valley in initial.valleys for part in initial.spinor(sheet, valley, *sites))
    is_stripe = all((part == part[0, 0]).all() for part in across)
    moments = (x.spread, y.spread), (x.momentum, y.momentum), potential, energy
    return StartSummary(peak, *moments, is_stripe=is_stripe)


class _Line(NamedTuple):
    """The means of a state on one line through its densest site."""

    spread: float
    momentum: float
    potential: float
    mass: float  # ⟨σz M⟩, with any further on-site terms
    kinetic: float  # ⟨α^i Π_i⟩ along the line's own axis


def _along_line(sheet: Sheet, initial: InitialState, peak: tuple[float, float], axis: int) -> _Line:
    lattice = sheet.lattice
    step, length = SUBCELL * (lattice.dx, lattice.dy)[axis], (lattice.lx, lattice.ly)[axis]
    is_column = axis == 1 and lattice.ny == 1
    x, y = point(*peak)
    if is_column:  # the state is the same at both places, and its momentum is on the link
        along, x = step * np.arange(2), np.full((2, 1), peak[0])
    else:
        along = -length / 2 + step * np.arange(round(length / step))
        x, y = (along[:, None], y) if axis == 0 else (x, along[None, :])

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values.ravel(), along.shape)

    valleys = initial.valleys
    state = np.array([[flat(c) for c in initial.spinor(sheet, v, x, y)] for v in valleys])
    if not state.any():
        return _Line(0.0, 0.0, 0.0, 0.0, 0.0)
    state = state / np.abs(state).max()  # it is not normalised, and its square may overflow
    state = state / np.linalg.norm(state[..., :-1] if is_column else state)
    links = np.array([np.exp(1j * flat(sheet.link_phase(axis, x, y, step, v))) for v in valleys])
    # The covariant difference carries the next point back along the link, and so is i step Π Ψ.
    change = state[..., 1:] * links[:, None, :-1].conj() - state[..., :-1]

    velocity = sheet.velocity(x, y)
    each = (Sector(sheet, v).complex_velocities(velocity)[axis] for v in valleys)
    alpha = np.array([flat(values)[:-1] for values in each])
    up, down = state[..., :-1].conj().swapaxes(0, 1)
    kinetic = np.sum(up * alpha.conj() * change[:, 1] + down * alpha * change[:, 0]).imag / step
    on_a, on_b = np.sum(np.abs(state) ** 2, axis=0)
    further = 0.0
    for (valley, spinor), term in product(zip(valleys, state, strict=True), sheet.further_terms):
        values = flat(term_values(sheet, term, x, y, checked=False))
        further += np.vdot(spinor, values * (term.matrix(valley) @ spinor)).real
    offset = (along - peak[axis] + length / 2) % length - length / 2
    return _Line(
        spread=0.0 if is_column else math.sqrt((on_a + on_b) @ offset**2),
        momentum=wave_number(np.sum(np.abs(change) ** 2), 1.0, step),
        potential=float((on_a + on_b) @ flat(sheet.energy_term(x, y, checked=False))),
        mass=float((on_a - on_b) @ flat(sheet.mass_term(x, y, checked=False)) + further),
        kinetic=float(kinetic),
    )


def _some_sites(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.arange(0, n, -(-n // _SEARCHED)) for n in sheet.lattice.shape)
    return sheet.lattice.x(rows), sheet.lattice.y(columns)


def _densest_site(sheet: Sheet, initial: InitialState) -> tuple[float, float]:
    """Return the best of a few sites, improved along its row and column. Ties go to the centre."""
    lattice = sheet.lattice
    every_x, every_y = lattice.x(np.arange(lattice.nx)), lattice.y(np.arange(lattice.ny))

    def best(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
        size = sum(np.abs(c) for v in initial.valleys for c in initial.spinor(sheet, v, x, y))
        size = size * (1 - 1e-6 * ((x / lattice.lx) ** 2 + (y / lattice.ly) ** 2))
        i, j = np.unravel_index(size.argmax(), size.shape)
        return size[i, j], x[i, 0].item(), y[0, j].item()

    size, x, y = best(*_some_sites(sheet))
    if size == 0:  # a state of a few sites, on a large lattice
        slabs = np.array_split(every_x, -(-lattice.nx * lattice.ny // _SEARCHED**2))
        _, x, y = max(best(slab, every_y) for slab in slabs if slab.size)
    _, x, y = best(every_x, np.full((1, 1), y))
    return best(np.full((1, 1), x), every_y)[1:]


def term_values(
    sheet: Sheet, term: Term, x: np.ndarray, y: np.ndarray, checked: bool = True
) -> np.ndarray:
    """Return the field of one on-site term, as an inverse length."""
    return sheet.on_site(((1.0, term),), x, y, checked=checked)


def highest_frequency(moments: Sequence[float], least: float) -> float:
    """Return the highest ω with a weight of at least `least`, from the moments Σ weight ω^(2n).

    The ratio of two successive moments tends to the highest ω², however faint that wave is. The
    moments themselves then tell its weight.
    """
    found = 0.0
    for n, (lower, higher) in enumerate(pairwise(moments)):
        if lower > 0 and lower >= least * (higher / lower) ** n:
            found = max(found, math.sqrt(higher / lower))
    return found


def highest_energy(sheet: Sheet, initial: InitialState, centre: tuple[float, float]) -> float:
    """Return how far the state's energies reach from the potential under it, in internal units.

    The estimate comes from the two lines through the state's `centre`. A state that holds all
    waves reaches as far as the grid does, and gets infinity.
    """
    if initial.is_band_limited:
        return math.inf
    axes = (0, 1) if sheet.lattice.ny > 1 else (0,)
    return max(_on_line(sheet, initial, centre, axis) for axis in axes)


def _on_line(sheet: Sheet, initial: InitialState, centre: tuple[float, float], axis: int) -> float:
    """Return half the range of the energies that the state has on one line."""
    lattice, cells = sheet.lattice, (sheet.lattice.dx, sheet.lattice.dy)
    count = max(2 * lattice.shape[axis], _FEWEST_POINTS)
    step = (lattice.lx, lattice.ly)[axis] / count
    along = step * (np.arange(count) - count / 2)
    x, y = point(*centre)
    x, y = (along[:, None], y) if axis == 0 else (x, along[None, :])

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.ravel(values), along.shape)

    def state_at(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([[*map(flat, initial.spinor(sheet, v, x, y))] for v in initial.valleys])

    def phases(axis: int, length: float) -> np.ndarray:
        each = [flat(sheet.link_phase(axis, x, y, length, v)) for v in initial.valleys]
        return np.array(each)[:, None]

    state, aside = state_at(x, y), _ACROSS * cells[1 - axis]
    if not (size := np.abs(state).max()):
        return 0.0
    is_column = lattice.ny == 1  # whose momentum along y is on the link
    beside = state if is_column else state_at(*((x, y + aside) if axis == 0 else (x + aside, y)))
    state, beside = state / size, beside / size * np.exp(-1j * phases(1 - axis, aside))
    density = np.sum(np.abs(state) ** 2, axis=(0, 1))
    order = np.argsort(density)
    held = order[np.cumsum(density[order]) > NEGLIGIBLE * density.sum()]
    if is_column:
        across = np.abs(phases(1, 1.0)).max(axis=(0, 1))[held]
    else:
        change = np.sum(np.abs(beside - state) ** 2, axis=(0, 1))
        across = np.sqrt(change[held] / density[held]) / aside
        across = np.minimum(across, math.pi / cells[1 - axis])

    # With the phase ∫𝒜·dl taken out, plain differences give the moments of the kinetic momentum.
    links = phases(axis, step)
    kinetic = state * np.exp(-1j * (np.cumsum(links, axis=-1) - links))
    moments = [np.mean(np.abs(np.diff(kinetic, n)) ** 2) for n in range(_DIFFERENCES + 1)]
    chord = highest_frequency(moments, NEGLIGIBLE * moments[0])  # 2 sin(k step / 2)
    momentum = 2 * math.asin(min(1.0, chord / 2)) / step

    velocity = sheet.velocity(x, y)
    mass = flat(sheet.mass_term(x, y, checked=False))[held]
    potential = flat(sheet.energy_term(x, y, checked=False))[held]
    speed, speed_across = (flat(velocity[2 * each])[held] for each in (axis, 1 - axis))
    energies = np.hypot(speed * momentum, np.hypot(speed_across * across, mass))
    for term in sheet.further_terms:  # none moves an energy by more than its norm
        norm = np.linalg.norm(term.matrix(+1), 2)
        energies += norm * np.abs(flat(term_values(sheet, term, x, y, checked=False))[held])
    return float(np.ptp(np.append(potential + energies, potential - energies)) / 2)
