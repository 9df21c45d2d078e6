"""Initial states whose autocorrelation gives the density of states, in all or at one point.

On a grid a valley has four Dirac cones, at k = 0 or π/cell along each axis, and only the one at
k = 0 is physical. So both states pass through a filter along each axis,

    F(k) = cos(π/4 − (π/4) cos k),   F(k)² + F(k + π)² = 1,   F(k)² ≈ 1 − 0.15 k⁴,

where k is the kinetic momentum times the cell: the filter's taps are carried along the links. It
keeps exactly half of the states along an axis, and all of those that the grid resolves.

The stencil of high order has no spurious cones, so for it the filter is left out.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.model.fields import ZERO, Vector, complex_product, is_zero, polar
from parqlb.model.lattice import Lattice
from parqlb.model.sector import VALLEYS, Valley
from parqlb.model.sheet import Sheet
from parqlb.split_mix import split_mix
from parqlb.states.initial import InitialState, NamedState, Sublattice, require_inside

_Source = Callable[[np.ndarray, np.ndarray], np.ndarray]

_REACH = 5  # the taps fall like J_n(π/4), and the next is 4e-6
# The taps are the Fourier coefficients of F. A sum over 32 waves gives them to round-off.
_WAVES = [2 * math.pi * n / 32 for n in range(32)]
_TAPS = [
    math.fsum(math.cos(math.pi / 4 * (1 - math.cos(k))) * math.cos(n * k) for k in _WAVES) / 32
    for n in range(_REACH + 1)
]
_QUARTER_TURNS = np.array([1, 1j, -1, -1j])


class _AllWaves(NamedState):
    """A state that holds all the waves which the grid resolves."""

    is_band_limited = True
    _is_filtered = True

    def unfiltered(self) -> InitialState:
        state = copy.copy(self)
        object.__setattr__(state, "_is_filtered", False)
        return state

    def _kept(self, lattice: Lattice) -> float:
        """Return the share of a grid's states that the filter keeps."""
        return 0.5 ** sum(sites > 1 and self._is_filtered for sites in lattice.shape)

    def _passed(
        self, sheet: Sheet, valley: int, source: _Source, rows: range, columns: range
    ) -> np.ndarray:
        if self._is_filtered:
            return _band_limited(sheet, valley, source, rows, columns)
        return source(np.asarray(rows) % sheet.lattice.nx, np.asarray(columns) % sheet.lattice.ny)


@wrap_signature
@dataclass(frozen=True)
class RandomState(_AllWaves):
    """An initial state with random phases on the whole grid, which gives the density of states.

    Pass its simulation to ``density_of_states``. One such state counts N states to within ±√N, and
    the mean over several seeds does better. It is the same on any number of ranks. For the lattice
    Boltzmann schemes it holds only the waves that the grid resolves. Spin is not counted.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    seed : int, optional
        Picks one state; from 0.
    valley : {"K", "Kp", "both"}, optional
        K by default; "Kp" is K′. With "both", each valley has half of the probability.

    Examples
    --------
    In natural units, a column of length L has 2EL/π states between −E and E: here 1304.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=8192, ny=1, lx=4096))
    >>> simulation = parqlb.Simulation(sheet, parqlb.RandomState(seed=1))
    >>> simulation.advance(time=100)
    >>> count = parqlb.density_of_states(simulation).states_between(-0.5, 0.5)
    >>> abs(count - 1304) < 3 * 1304**0.5
    True
    """

    seed: int = 0
    valley: Valley = "K"

    def __post_init__(self) -> None:
        self._require_integers("seed")
        self._require_choice("valley", *VALLEYS)

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        key = split_mix(int(self.seed) % 2**64, np.zeros((1, 1), np.uint64))

        def noise(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            site = (rows[:, None] * sheet.lattice.ny + columns).astype(np.uint64)
            bits = split_mix(key, site)
            shifts = (62, 60) if valley > 0 else (58, 56)
            return _QUARTER_TURNS[np.stack([bits >> shift & 3 for shift in shifts]).astype(int)]

        rows, columns = _indices(sheet.lattice, x, y)
        spans = (range(at.min(), at.max() + 1) for at in (rows, columns))
        state = self._passed(sheet, valley, noise, *spans)
        up, down = state[:, rows - rows.min()][:, :, columns - columns.min()]
        weight = sheet.amplitude_weight(x, y)
        return complex_product(up, 1 / weight), complex_product(down, 1 / weight)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        lattice = sheet.lattice
        states = 2 * lattice.nx * lattice.ny * self._kept(lattice) * len(self.valleys)
        return {"initial_kind": "random", "spectral_weight": states}


@wrap_signature
@dataclass(frozen=True)
class PointState(_AllWaves):
    """An initial state on one sublattice at one point, which gives the local density of states.

    Pass its simulation to ``density_of_states``. The result is per area in the x-y plane, or with
    ny = 1 per length at k_y = 0. For the lattice Boltzmann schemes the state spreads over a few
    sites, since it holds only the waves that the grid resolves. Spin is not counted.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    x0, y0 : float, optional
        The state is centred on the grid point nearest to this one, in nm in physical units.
    sublattice : {"A", "B"}, optional
        A by default.
    valley : {"K", "Kp", "both"}, optional
        K by default; "Kp" is K′. With "both", each valley has half of the probability.

    Examples
    --------
    In natural units, one valley and sublattice of a flat sheet have E/4π states per energy and
    area, which is 0.0398 at E = 0.5.

    >>> import numpy as np, parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=160, ny=160, lx=40))
    >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
    >>> simulation.advance(time=30)
    >>> ldos = parqlb.density_of_states(simulation)
    >>> print(np.interp(0.5, ldos.energy, ldos.density).round(3))
    0.04
    """

    x0: float = 0.0
    y0: float = 0.0
    sublattice: Sublattice = "A"
    valley: Valley = "K"

    def __post_init__(self) -> None:
        self._require_numbers("x0", "y0")
        self._require_choice("sublattice", "A", "B")
        self._require_choice("valley", *VALLEYS)

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        require_inside(sheet, self.x0, self.y0)
        lattice = sheet.lattice
        i, j = lattice.nearest_site(self.x0, self.y0)
        rows, columns = _indices(lattice, x, y)
        rows, columns = (rows - i + _REACH) % lattice.nx, (columns - j + _REACH) % lattice.ny
        near_x, near_y = rows <= 2 * _REACH, columns <= 2 * _REACH
        if not (near_x.any() and near_y.any()):
            return ZERO, ZERO

        def spike(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return ((rows[:, None] == i) & (columns == j)).astype(complex)[None]

        spans = (range(centre - _REACH, centre + _REACH + 1) for centre in (i, j))
        patch = self._passed(sheet, valley, spike, *spans)[0]
        state = np.zeros((x.size, y.size), complex)
        state[np.ix_(near_x, near_y)] = patch[np.ix_(rows[near_x], columns[near_y])]
        state = complex_product(state, 1 / sheet.amplitude_weight(x, y))
        return (state, ZERO) if self.sublattice == "A" else (ZERO, state)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        lattice = sheet.lattice
        cell = lattice.cell_area if lattice.ny > 1 else lattice.dx
        weight = self._kept(lattice) / cell * len(self.valleys)
        return {
            "initial_kind": "point",
            "initial_sublattice": self.sublattice,
            "spectral_weight": weight,
        }


def _indices(lattice: Lattice, x: np.ndarray, y: np.ndarray) -> Vector:
    rows = np.rint((x.ravel() + lattice.lx / 2) / lattice.dx).astype(int) % lattice.nx
    return rows, np.rint((y.ravel() + lattice.ly / 2) / lattice.dy).astype(int) % lattice.ny


def _band_limited(
    sheet: Sheet, valley: int, source: _Source, rows: range, columns: range
) -> np.ndarray:
    """Apply F_y F_x on a rectangle to the (components, n, m) that `source` gives for indices."""
    lattice = sheet.lattice
    reach_x, reach_y = (_REACH if sites > 1 else 0 for sites in lattice.shape)
    wide_rows = np.arange(rows.start - reach_x, rows.stop + reach_x) % lattice.nx
    wide_columns = np.arange(columns.start - reach_y, columns.stop + reach_y) % lattice.ny
    state, y = source(wide_rows, wide_columns), lattice.y(wide_columns)
    if reach_x:
        links = sheet.link_phase(0, lattice.x(wide_rows), y, lattice.dx, valley)
        twist = sheet.seam_phase(y)
        if not is_zero(twist):
            links = links + np.where(wide_rows[:, None] == lattice.nx - 1, twist, 0.0)
        state = _filtered(state, links)
    if reach_y:
        links = sheet.link_phase(1, lattice.x(rows), y, lattice.dy, valley)
        state = _filtered(state.swapaxes(1, 2), links.T).swapaxes(1, 2)
    return state


def _filtered(state: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Apply F along axis 1, losing `_REACH` sites at each end. `links` lead to the next site."""
    count = state.shape[1] - 2 * _REACH
    factors = np.broadcast_to(polar(links), state.shape[1:])

    def carry(values: np.ndarray, first_link: int, forward: bool) -> np.ndarray:
        if is_zero(links):
            return values
        factor = factors[first_link : first_link + count]
        return complex_product(values, factor if forward else factor.conj())

    def tap(offset: int) -> np.ndarray:
        return _TAPS[abs(offset)] * state[:, _REACH + offset : _REACH + offset + count]

    # Horner's rule, from the farthest taps inwards.
    from_below = from_above = np.zeros((1, 1, 1), complex)
    for distance in range(_REACH, 0, -1):
        from_below = carry(from_below + tap(-distance), _REACH - distance, forward=True)
        from_above = carry(from_above + tap(distance), _REACH + distance - 1, forward=False)
    return tap(0) + (from_below + from_above)
