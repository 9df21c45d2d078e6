"""Where an initial state lies and how it moves, from the two lines through its densest site.

Differences are taken over a fraction of a cell, so that a wave which the sites alias is still seen.
The cost does not grow with the lattice's area, and one rank can do it for all.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.physics.fields import point, wave_number
from parqlb.physics.initial import InitialState
from parqlb.physics.sheet import Sheet
from parqlb.physics.spectroscopy import PointState

_STEP = 1 / 8  # in cells
_SEARCHED = 256  # sites along each axis, in the first look for the densest


class StartSummary(NamedTuple):
    """In internal units. A state that fills the box has an infinite `spread`.

    `momenta` are root-mean-square kinetic momenta, and 0 for a state that `has_all_waves`.
    """

    centre: tuple[float, float]
    spread: tuple[float, float]
    momenta: tuple[float, float]
    potential: float  # ⟨U⟩
    energy: float  # ⟨H⟩
    has_all_waves: bool = False
    is_stripe: bool = False  # the same for all y


def summarise_start(
    sheet: Sheet, initial: InitialState, peak: tuple[float, float] | None = None
) -> StartSummary:
    """`peak` is the site at which the state is densest, if that is known."""
    if isinstance(initial, PointState):
        i, j = sheet.lattice.nearest_site(initial.x0, initial.y0)
        site = sheet.lattice.x(i), sheet.lattice.y(j)
        potential = sheet.energy_term(*site).item()
        mass = sheet.mass_term(*site).item() * (1 if initial.sublattice == "A" else -1)
        centre = site[0].item(), site[1].item()
        return StartSummary(centre, (0, 0), (0, 0), potential, potential + mass, True)
    if initial.is_band_limited:
        potential = float(sheet.energy_term(*_some_sites(sheet)).mean())
        return StartSummary((0, 0), (math.inf, math.inf), (0, 0), potential, potential, True)

    lattice, peak = sheet.lattice, peak or _densest_site(sheet, initial)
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
    spread: float
    momentum: float
    potential: float
    mass: float  # ⟨σz M⟩
    kinetic: float  # ⟨α^i Π_i⟩ along the line's own axis


def _along_line(sheet: Sheet, initial: InitialState, peak: tuple[float, float], axis: int) -> _Line:
    lattice = sheet.lattice
    step, length = _STEP * (lattice.dx, lattice.dy)[axis], (lattice.lx, lattice.ly)[axis]
    is_column = axis == 1 and lattice.ny == 1
    along = (
        step * np.arange(2) if is_column else -length / 2 + step * np.arange(round(length / step))
    )
    x, y = point(*peak)
    x, y = (along.reshape(-1, 1), y) if axis == 0 or is_column else (x, along.reshape(1, -1))
    if is_column:  # the state is the same at both places, and its momentum is on the link
        x = np.full((2, 1), peak[0])

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values.ravel(), along.shape)

    valleys = initial.valleys
    state = np.array([[flat(c) for c in initial.spinor(sheet, v, x, y)] for v in valleys])
    if not state.any():
        return _Line(0.0, 0.0, 0.0, 0.0, 0.0)
    state = state / np.abs(state).max()  # it is not normalised, and its square may overflow
    state = state / np.linalg.norm(state[..., :-1] if is_column else state)
    links = np.array([np.exp(1j * flat(sheet.link_phase(axis, x, y, step, v))) for v in valleys])
    change = state[..., 1:] * links[:, None, :-1].conj() - state[..., :-1]

    first, second = map(flat, sheet.velocity(x, y)[axis : axis + 2])
    alpha = (first + 1j * np.array(valleys)[:, None] * second)[:, :-1]  # below the diagonal
    up, down = state[..., :-1].conj().swapaxes(0, 1)
    kinetic = np.sum(up * alpha.conj() * change[:, 1] + down * alpha * change[:, 0]).imag / step
    on_a, on_b = np.sum(np.abs(state) ** 2, axis=0)
    offset = (along - peak[axis] + length / 2) % length - length / 2
    return _Line(
        spread=0.0 if is_column else math.sqrt((on_a + on_b) @ offset**2),
        momentum=wave_number(np.sum(np.abs(change) ** 2), 1.0, step),
        potential=float((on_a + on_b) @ flat(sheet.energy_term(x, y, checked=False))),
        mass=float((on_a - on_b) @ flat(sheet.mass_term(x, y, checked=False))),
        kinetic=float(kinetic),
    )


def _some_sites(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.arange(0, n, -(-n // _SEARCHED)) for n in sheet.lattice.shape)
    return sheet.lattice.x(rows), sheet.lattice.y(columns)


def _densest_site(sheet: Sheet, initial: InitialState) -> tuple[float, float]:
    """The best of a few sites, improved along its row and column. Ties go to the box's centre."""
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
