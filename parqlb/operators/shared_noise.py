"""Random vectors that are the same on every grid, so that their noise hides no grid's error.

The random phases ξ_p lie on the points of one fixed grid. On any other grid, the vector r is that
for which ⟨r|ψ⟩ is Σ ξ_p* ψ(p), where ψ is interpolated as it is for an LDOS at a point.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.model.low_pass import lagrange_weights
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.vectors import noise, whole_block
from parqlb.parallel.decomposition import Block


class _Spread(NamedTuple):
    """The sites around each point along one axis, as arrays of the shape (point, site)."""

    places: np.ndarray  # of the points themselves, with one axis
    sites: np.ndarray  # not wrapped into the box
    weights: np.ndarray
    distances: np.ndarray  # from the point, in cells


class SharedNoise:
    """The random vectors of one sector on a block, drawn on the grid `drawn_on`."""

    def __init__(
        self, hamiltonian: Hamiltonian, block: Block, seed: int, drawn_on: tuple[int, int]
    ) -> None:
        self._hamiltonian, self._block, self._points = hamiltonian, block, whole_block(drawn_on)
        self._numbers = 5, seed, hamiltonian.sector.valley
        self._along_x, self._along_y = self._spread(0), self._spread(1)

    def vector(self, index: int, rows: slice) -> np.ndarray:
        """Return the vector of that number, on some rows of the block."""
        block, lattice, along_x = self._block, self._hamiltonian.sheet.lattice, self._along_x
        own = block.rows[rows]
        offsets = along_x.sites % lattice.nx - own.start
        is_own = (offsets >= 0) & (offsets < len(own))
        near = np.flatnonzero(is_own.any(axis=1))
        x, y = along_x.places[near, None], lattice.y(block.columns)
        found = np.zeros((self._hamiltonian.components, len(own), len(block.columns)), complex)
        if not len(near):
            return found
        lines = self._spread_along_y(index, near)
        per_cell, twist = self._link(0, x, y), self._hamiltonian.sheet.seam_phase(y)
        for tap in range(offsets.shape[1]):
            turns, here = along_x.sites[near, tap, None] // lattice.nx, is_own[near, tap]
            phases = per_cell * along_x.distances[near, tap, None] + twist * turns
            terms = lines * (along_x.weights[near, tap, None] * np.exp(1j * phases))
            np.add.at(found.swapaxes(0, 1), offsets[near, tap][here], terms[:, here].swapaxes(0, 1))
        return found * math.sqrt(math.prod(lattice.shape) / math.prod(self._points.shape))

    def _spread_along_y(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Return the phases on some rows of the points, carried to the columns of the block."""
        ny, columns, along_y = self._block.shape[1], self._block.columns, self._along_y
        drawn = noise(self._points, self._hamiltonian.components, (*self._numbers, index), rows)
        per_cell = self._link(1, self._along_x.places[rows, None], along_y.places[None, :])
        lines = np.zeros((*drawn.shape[:2], ny), complex)
        for sites, weights, distances in zip(*(each.T for each in along_y[1:]), strict=True):
            np.add.at(lines.T, sites % ny, (drawn * weights * np.exp(1j * per_cell * distances)).T)
        return lines[..., columns.start : columns.stop]

    def _link(self, axis: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the phase by which 𝒜 winds a state over one cell, around these points."""
        sheet, valley = self._hamiltonian.sheet, self._hamiltonian.sector.valley
        cell = (sheet.lattice.dx, sheet.lattice.dy)[axis]
        x, y = (x - cell / 2, y) if axis == 0 else (x, y - cell / 2)
        return sheet.link_phase(axis, x, y, cell, valley)

    def _spread(self, axis: int) -> _Spread:
        lattice, count = self._hamiltonian.sheet.lattice, self._points.shape[axis]
        # Off the sites of any grid, so that none is favoured by needing no interpolation.
        cells = (np.arange(count) + 0.382 * (count > 1)) * (lattice.shape[axis] / count)
        reach = self._hamiltonian.order // 2 * (axis in self._hamiltonian.axes)
        sites, weights = map(
            np.array, zip(*(lagrange_weights(c, reach) for c in cells), strict=True)
        )
        places = (lattice.x, lattice.y)[axis](cells).ravel()
        return _Spread(places, sites, weights, sites - cells[:, None])
