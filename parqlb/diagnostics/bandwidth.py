"""The highest energies of an initial state, which decide how often its series must be sampled."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from parqlb.model.fields import point
from parqlb.model.sheet import Sheet
from parqlb.states.initial import InitialState

#: A wave with a smaller share than this, of a state's probability or a field's swing, is left out.
NEGLIGIBLE = 1e-3
_DIFFERENCES = (
    6  # the ratio of the last two gives 3.3 σ of a Gaussian, beyond which 1e-3 of it lies
)
_FEWEST_POINTS = 32
_ACROSS = 1 / 64  # of a cell, for the derivative across a line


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
        across = np.minimum(
            np.sqrt(change[held] / density[held]) / aside, math.pi / cells[1 - axis]
        )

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
    return float(np.ptp(np.append(potential + energies, potential - energies)) / 2)
