"""The taps and the strength of Wilson's term that go with a chosen grid.

Both stay as they are on all grids of a ladder, which then measures their error with the rest. The
band holds only waves that are sure to occur. Beyond it, fitted taps err less than Taylor's.
"""

import math

import numpy as np

from parqlb.accuracy.first_grid import Waves, disorder_lengths
from parqlb.accuracy.request import Demand
from parqlb.diagnostics.stencil_error import widest_band
from parqlb.diagnostics.stencil_limits import BELOW_THE_CONES
from parqlb.kinds.evolution.grid.levels import Band
from parqlb.kinds.evolution.grid.start_waves import StartWaves
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WILSON, Stencil

# A packet's probability beyond the band: over the accuracy, and at the least. Scans of k_max for
# Gaussian packets found this band best on the coarsest grid of a ladder, and a wider one worse.
_BEYOND_THE_BAND, _LEAST_BEYOND = 1 / 3, 3e-4
# The bound on a level is about ten times the error within the band, and should meet the accuracy.
_BOUND_OVER_ERROR = 10
_SPARE = 1.05  # a chosen margin, which keeps the highest level within the band
_STRONGEST = 1.8  # r; above 1.5 the radius of H grows with it, and so does the number of products


def fitted_to_packet(order: int, waves: StartWaves, accuracy: float, turns: bool) -> Stencil:
    """Return the stencil for the error of Ψ. The sheet may be one that `turns` waves.

    Wilson's r stays 1.5. A weaker term lets the fields scatter into the spurious cones, and saves
    under 3% of the radius.
    """
    held = 1 - max(_BEYOND_THE_BAND * accuracy, _LEAST_BEYOND)
    edges = [waves.quantile(axis, held) for axis in waves.axes]
    return Stencil(order, _pair([max(edges)] * len(edges) if turns else edges))


class LevelWaves:
    """The waves of the levels in a band. It is for one rank."""

    def __init__(self, sheet: Sheet, valleys: tuple[int, ...], band: Band, order: int) -> None:
        demand = Demand((band.centre - band.reach, band.centre + band.reach), band.reach, 0.0)
        self._waves, self._order = Waves(sheet.at(0.0), valleys, demand, order), order
        lattice = sheet.lattice
        self._sides = (lattice.lx, lattice.ly)[: 1 + (lattice.ny > 1)]
        self._finest = min([math.inf, *disorder_lengths(sheet)])  # cell
        #: The typical wave numbers along x and y at the ends of the band.
        self.momenta = self._waves.momenta
        self._edges = [_SPARE * k for k in self.momenta[: len(self._sides)]]
        # The r / Δx that keeps the spurious cones out of the band, and the band's waves trusted.
        pairs = zip(self._edges, self._waves.cones, strict=False)
        self._gaps = [max(pair) / BELOW_THE_CONES for pair in pairs]

    def stencil(self, accuracy: float) -> Stencil:
        """Return taps for all these waves, and the r that their coarsest grid needs."""
        widest = widest_band(self._order, accuracy / _BOUND_OVER_ERROR, _STRONGEST)
        pairs = zip(self._gaps, self._edges, strict=True)
        needed = max((gap * widest / edge for gap, edge in pairs if edge), default=WILSON)
        wilson = math.ceil(100 * min(max(needed, WILSON), _STRONGEST)) / 100
        return Stencil(self._order, _pair(self._edges), wilson)

    def sites(self, stencil: Stencil, accuracy: float) -> tuple[float, float]:
        """Return the grid points along x and y that a stencil needs for these waves."""
        of_taylor = self._waves.sites(accuracy)
        if (stencil.k_max, stencil.wilson) == ((0, 0), WILSON):
            return of_taylor
        widest = widest_band(self._order, accuracy / _BOUND_OVER_ERROR, stencil.wilson)
        found = [1.0, 1.0]
        for axis, side in enumerate(self._sides):
            k_max, is_held = stencil.k_max[axis], stencil.k_max[axis] >= self.momenta[axis]
            of_taps = max(side * k_max / widest, 0 if is_held else of_taylor[axis])
            found[axis] = max(
                of_taps, side * self._gaps[axis] / stencil.wilson, side / self._finest
            )
        return found[0], found[1]


def error_in_band(stencil: Stencil, cells: tuple[float, ...], mass: float) -> float:
    """Return the most by which the taps misplace the energy of a wave within their band.

    That error changes sign from wave to wave, so two grids may agree by chance on a narrow packet.
    W counts as far as the `mass` makes a wave lie on one sublattice.
    """
    errors = []
    for axis, cell in enumerate(cells):
        if stencil.k_max[axis]:
            waves = np.linspace(0, min(stencil.k_max[axis] * cell, math.pi), 65)[1:]
            momentum, wilson = stencil.taps(axis, cell).symbols(waves)
            angle = np.arctan2(abs(mass) * cell, waves)
            shifts = np.cos(angle) * np.abs(momentum - waves) + np.sin(angle) * np.abs(wilson)
            errors.append(shifts.max() / cell)
    return math.hypot(*errors)


def _pair(edges: list[float]) -> tuple[float, float]:
    """Return k_max with three digits, as the deck records it. A column has none along y."""
    along_x, along_y = (float(f"{edge:.3g}") for edge in [*edges, 0.0][:2])
    return along_x, along_y
