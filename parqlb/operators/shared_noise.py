"""Random vectors that are the same on every grid, so that their noise hides no grid's error.

The random phases ξ_p lie on the points of one fixed grid. On any other grid, the vector r is that
for which ⟨r|ψ⟩ is Σ ξ_p* ψ(p), where ψ is interpolated as it is for an LDOS at a point.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from parqlb.model.fields import plus, times
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.vectors import RandomBasis, noise, whole_block
from parqlb.parallel.decomposition import Block

_OFFSET = 0.382  # of the places from those of any grid, so that none needs no interpolation
_NUDGE = 1e-6  # of a cell, so that round-off does not decide which point is the nearest
_GAUSS_POINTS = 5  # on a link, as in the Hamiltonian


class _Spread(NamedTuple):
    """The way in which the phases along one axis reach some neighbouring rows or columns."""

    axis: int
    sites: np.ndarray
    #: The numbers of the phases that reach them, and their places in cells. Neither is wrapped.
    numbers: np.ndarray
    places: np.ndarray
    #: Which of those phases each site takes, and with what weight, as arrays (tap, site).
    taken: np.ndarray
    weights: np.ndarray


class SharedNoise:
    """The random vectors of one sector on a block, drawn on the grid `drawn_on`.

    If they are `of_a_run`, they are that grid's `RandomBasis`, and lie on its very points.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        block: Block,
        seed: int,
        drawn_on: tuple[int, int],
        of_a_run: bool = False,
    ) -> None:
        self._hamiltonian, self._block, self._points = hamiltonian, block, whole_block(drawn_on)
        self._numbers = 5, seed, hamiltonian.sector.valley
        self._basis = RandomBasis(hamiltonian, self._points, seed) if of_a_run else None
        self._along_y = self._spread(1, block.columns) if block.columns else None

    def vector(self, index: int, rows: slice) -> np.ndarray:
        """Return the vector of that number, on some rows of the block."""
        lattice, components = self._hamiltonian.sheet.lattice, self._hamiltonian.components
        own, along_y, (count_x, count_y) = self._block.rows[rows], self._along_y, self._points.shape
        if along_y is None or not own:
            return np.zeros((components, len(own), len(self._block.columns)), complex)
        along_x = self._spread(0, own)
        if self._basis:
            drawn = self._basis.vector(index, along_x.numbers % count_x)
        else:
            drawn = noise(
                self._points, components, (*self._numbers, index), along_x.numbers % count_x
            )
        lines = drawn[..., along_y.numbers % count_y]
        if lattice.ny > 1:
            lines = self._carried(lines, along_y, lattice.x(along_x.places))
        found = self._carried(lines, along_x, lattice.y(along_y.sites))
        return found * math.sqrt(math.prod(lattice.shape) / (count_x * count_y))

    def _spread(self, axis: int, own: range) -> _Spread:
        sites, reach = np.asarray(own), self._hamiltonian.order // 2
        if axis not in self._hamiltonian.axes:
            return _Spread(axis, sites, sites, sites, sites[None], np.ones((1, 1)))
        step = self._block.shape[axis] / self._points.shape[axis]
        first, last = (own[0] - reach - 1) / step, (own[-1] + reach + 1) / step
        numbers = np.arange(math.floor(first) - 1, math.ceil(last) + 1)
        places = (numbers + (_NUDGE if self._basis else _OFFSET)) * step
        around, weights = self._hamiltonian.interpolation(axis, places)
        starts, stops = around[:, -1].searchsorted(sites), around[:, 0].searchsorted(sites, "right")
        taken = starts + np.arange((stops - starts).max())[:, None]
        taken, is_near = np.minimum(taken, len(places) - 1), taken < stops
        of_sites = weights[taken, (sites - around[taken, 0]) * is_near] * is_near
        return _Spread(axis, sites, numbers, places, taken, of_sites)

    def _carried(self, values: np.ndarray, spread: _Spread, across: np.ndarray) -> np.ndarray:
        """Spread values from their places to the sites, along the lines at the places `across`."""
        axis, (at_places, at_sites) = spread.axis, self._phases(spread, across)
        values, total = values * np.exp(-1j * at_places), np.zeros((), complex)
        for taken, weights in zip(spread.taken, spread.weights, strict=True):
            total = total + values.take(taken, 1 + axis) * np.expand_dims(weights, 1 - axis)
        return total * np.exp(1j * at_sites)

    def _phases(self, spread: _Spread, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫𝒜·dl along each line, from one start to each place and to each site."""
        sheet, valley, axis = self._hamiltonian.sheet, self._hamiltonian.sector.valley, spread.axis
        lattice, before = sheet.lattice, np.floor(spread.places).astype(int)
        passed = np.arange(before[0], before[-1] + 1)

        def links(starts: np.ndarray, cells: np.ndarray) -> np.ndarray:
            x, y = (lattice.x(starts), across) if axis == 0 else (across, lattice.y(starts))
            lengths = np.expand_dims(cells * self._hamiltonian.cells[axis], 1 - axis)
            phases = sheet.link_phase(axis, x, y, cast(float, lengths), valley, _GAUSS_POINTS)
            return phases + np.zeros(lengths.shape)

        whole = links(passed, np.ones(len(passed)))
        if axis == 0:
            is_seam = (passed[:, None] + 1) % lattice.nx == 0
            whole = plus(whole, times(sheet.seam_phase(across), is_seam))
        summed = np.cumsum(whole, axis) - whole
        at_places = summed.take(before - passed[0], axis) + links(before, spread.places - before)
        return at_places, summed.take(spread.sites - passed[0], axis)
