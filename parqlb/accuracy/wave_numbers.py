"""The wave numbers that a sheet's states have along each axis, and the stencil that suits them.

A state has the wave number of its kinetic energy, the tail of its orbit in a field, and a side band
for each short wave in the fields. This model only proposes a stencil and a first grid. Their error
is then measured by the ladder.
"""

import bisect
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from parqlb.accuracy.coefficients import coefficients
from parqlb.accuracy.first_grid import FEWEST_SITES, disorder_lengths
from parqlb.accuracy.request import Demand, Request
from parqlb.accuracy.survey import Shape
from parqlb.model.fields import off_grid
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WIDEST_BAND, WILSON, Stencil, Taps, taps

# The fields are sampled on some lines along an axis. The points of a line are so many to a radian
# of the fastest wave, within limits that bound the time.
_LINES, _TO_A_RADIAN, _FEWEST_POINTS, _MOST_POINTS = 12, 4, 128, 2**13
_PLACES = (np.arange(12) + 0.5) / 12  # the quantiles of the box that stand for all its places
_BULK = 0.99  # of the box, which leaves out the tip of a narrow well
_CLEAR = 0.85  # of the spurious cones' mass; in a field their lowest level lies some 5% below it
_TUNNELLED = 0.08  # the weight of an oscillator's ground state beyond one turning point
_POLARISED = 0.2  # a choice: the ⟨σz⟩ by which W moves a massless state at first order
_STRONGEST = 5.0  # of r; a wall of negative mass that asks for more gets finer cells
_BANDS = np.arange(0.5, 2.5, 0.1)  # radians per cell, among which the best is sought
_RADIANS = np.linspace(0, math.pi, 129)


def lines_along(sheet: Sheet, axis: int, momentum: float) -> tuple[np.ndarray, ...]:
    """Return the x and y of some lines along an axis, which resolve waves beyond this momentum."""
    lattice = sheet.lattice
    length, across = (lattice.lx, lattice.ly)[axis], (lattice.ly, lattice.lx)[axis]
    count = int(np.clip(_TO_A_RADIAN * momentum * length, _FEWEST_POINTS, _MOST_POINTS))
    axes = off_grid(length, count), off_grid(across, _LINES) if lattice.ny > 1 else np.zeros(1)
    return np.ix_(*(axes[::-1] if axis else axes))


def orbit_tail(waves: np.ndarray, turning: np.ndarray | float, field: float) -> np.ndarray:
    """Return WKB's exp(−2∫κ) for an orbit in a field, at wave numbers beyond its turning point."""
    angle = np.arccosh(np.maximum(waves / turning, 1))
    return np.exp(-(turning**2) / field * (np.sinh(2 * angle) / 2 - angle))


@functools.lru_cache(maxsize=64)
def _errors_of_waves(of_cell: Taps, polarisation: float) -> np.ndarray:
    """Return the largest error of the energy of a wave up to each of `_RADIANS`."""
    momentum, wilson = of_cell.symbols(_RADIANS)
    errors = np.abs(np.hypot(momentum, wilson) - _RADIANS) + polarisation * np.abs(wilson)
    return np.maximum.accumulate(errors)


class AxisWaves:
    """The waves along one axis at the furthest energies of a demand. It is for one rank."""

    def __init__(
        self, sheet: Sheet, demand: Demand, axis: int, momentum: float, is_smooth: bool
    ) -> None:
        self.length = (sheet.lattice.lx, sheet.lattice.ly)[axis]
        x, y = lines_along(sheet, axis, momentum)
        count = (x, y)[axis].size
        potential, mass = (f(x, y, checked=False) for f in (sheet.energy_term, sheet.mass_term))
        kinetic = np.maximum(*(np.abs(end - potential) for end in demand.ends))
        speed = sheet.box_velocity(x, y)[2 * axis]
        squares = np.maximum(kinetic**2 - mass**2, 0) / speed**2
        #: The squared wave numbers at places that share the states' weight evenly.
        self._squares = np.quantile(squares[squares > 0] if squares.any() else 0.0, _PLACES)
        reached = np.maximum(kinetic + demand.tail - mass, 0) / speed
        #: The least r / Δx, for the spurious cones have the mass M + r v / Δx. It has to be safe,
        #: since the random vectors of a trial hold little of their waves.
        self.cone = float(np.quantile(reached, _BULK)) / _CLEAR
        self._massive = float(np.mean(np.abs(mass) / np.maximum(kinetic, np.abs(mass))))
        self._finest = min(self.length / FEWEST_SITES, *disorder_lengths(sheet), math.inf)

        self._q = q = 2 * math.pi * np.fft.rfftfreq(count, self.length / count)[1:]
        self._power, of_gauge = np.zeros((2, len(q)))
        for each in coefficients(sheet, momentum, without_gauge_along=axis) if is_smooth else ():
            waves = np.fft.rfft(np.nan_to_num(each.values(x, y)), axis=1 + axis, norm="forward")
            power = np.mean(np.abs(waves) ** 2, axis=2 - axis)[:, 1:]
            self._power += power.sum(axis=0)
            of_gauge += power[-1] * (not each.is_averaged)
        # A long wave of 𝒜 across this axis bends the orbits. A short one shakes them sideways.
        is_long = q < max(momentum, 1 / self.length)
        self.field = 2 * math.sqrt(np.sum(of_gauge * q**2, where=is_long))
        self.shaking = 2 * math.sqrt(np.sum(of_gauge, where=~is_long))

    def spread(self, field: float, shaking: float) -> None:
        """Work out the weight of each wave number, from what the whole sheet does to the orbits."""
        turning = np.sqrt(self._squares + field)[:, None]
        self._fastest = float(turning.max()) + shaking
        # The tail has fallen by e⁻¹⁶ or more at the last of these waves.
        waves = turning + np.linspace(0, 4, 17) * math.sqrt(field)
        beyond = _TUNNELLED * orbit_tail(waves, turning, field) if field else 0 * waves
        weights = -np.diff(beyond, prepend=1) / len(turning)
        # First order in a field's wave, which stays below 1 where the wave is too long for that.
        side_bands = self._power / (self._q**2 + 8 * self._power.sum())
        self._waves = np.append(waves, turning.mean() + self._q) + shaking
        self._weights = np.append(weights, side_bands)
        of_zero_level = 3 * field / (self._squares.max() + 3 * field) if field else 0.0
        self._polarisation = max(_POLARISED, self._massive, of_zero_level)

    def error(self, of_cell: Taps, cell: float) -> float:
        """Estimate by how much these taps misplace a level, on cells of this length."""
        errors = _errors_of_waves(of_cell, self._polarisation)
        of_waves = self._weights @ np.interp(cell * self._waves, _RADIANS, errors) / cell
        # The grid mistakes a field's shortest waves for long ones, which scatter at first order.
        is_aliased = cell * self._q > max(math.pi, 2 * (math.pi - cell * self._fastest))
        return float(of_waves) + math.sqrt(self._power.max(initial=0, where=is_aliased))

    def counts(self, k_max: float = 0.0, cone: float = 0.0) -> range:
        """Return the numbers of points that might serve, up to far more than any ladder reaches."""
        density = max(1 / self._finest, max(self._fastest, k_max) / WIDEST_BAND, cone)
        fewest = math.ceil(self.length * density - 1e-9)
        return range(fewest, 64 * fewest)


class WaveNumbers:
    """The waves along each axis that has a stencil. It is for one rank.

    `momentum` is that of a typical fast wave, and `tolerance` the error that a level may have.
    Unless the sheet `is_smooth`, its side bands have no end, and are left to the ladder.
    """

    def __init__(
        self,
        sheet: Sheet,
        demand: Demand,
        momentum: float,
        tolerance: float,
        is_smooth: bool = True,
    ) -> None:
        count = 1 + (sheet.lattice.ny > 1)
        self._axes = [AxisWaves(sheet, demand, axis, momentum, is_smooth) for axis in range(count)]
        self._tolerance = tolerance
        applied = abs(sheet.charge * sheet.b) / sheet.units.field_scale
        field = applied + math.hypot(*(each.field for each in self._axes))
        for each, other in zip(self._axes, self._axes[::-1], strict=True):
            each.spread(field, other.shaking * (count > 1))

    def stencil(self, request: Request, order: int) -> Stencil:
        """Return the stencil that allows the fewest points, with the keys that are given."""
        wilson, k_max = request.wilson or WILSON, request.k_max
        for _ in range(1 if request.wilson else 2):  # a stronger W has a larger error
            k_x, k_y = k_max = request.k_max or self._best_bands(order, wilson, request.wilson)
            stencil = Stencil(order, (k_x, k_y), wilson)
            cells = zip(self._axes, self._counts(stencil, clears_cones=False), strict=True)
            needed = max(each.cone * each.length / count for each, count in cells)
            wilson = request.wilson or min(max(WILSON, math.ceil(20 * needed) / 20), _STRONGEST)
        assert k_max is not None
        return Stencil(order, k_max, wilson)

    def sites(self, stencil: Stencil) -> Shape:
        """Return the coarsest grid on which the stencil should meet the tolerance."""
        nx, ny, *_ = *self._counts(stencil, clears_cones=True), 1
        return nx, ny

    def _best_bands(self, order: int, wilson: float, given: float | None) -> tuple[float, float]:
        def best(waves: AxisWaves) -> float:
            counts = waves.counts(cone=waves.cone / given if given else 0.0)

            def fewest(band: float) -> tuple[int, float]:
                of_cell = taps(order, band, wilson)
                count = self._first(counts, lambda n: waves.error(of_cell, waves.length / n))
                return count, waves.error(of_cell, waves.length / count)

            band = min(_BANDS.tolist(), key=fewest)
            return float(f"{band * fewest(band)[0] / waves.length:.3g}")

        k_x, k_y, *_ = *map(best, self._axes), 0.0
        return k_x, k_y

    def _counts(self, stencil: Stencil, clears_cones: bool) -> Iterator[int]:
        for axis, waves in enumerate(self._axes):

            def error(count: int, axis: int = axis, waves: AxisWaves = waves) -> float:
                cell = waves.length / count
                return waves.error(stencil.taps(axis, cell), cell)

            cone = waves.cone / stencil.wilson * clears_cones
            yield self._first(waves.counts(stencil.k_max[axis], cone), error)

    def _first(self, counts: range, error: Callable[[int], float]) -> int:
        """Return the first of some numbers of points that meets the tolerance, or the last."""
        index = bisect.bisect_left(counts, True, key=lambda n: error(n) <= self._tolerance)
        return counts[min(index, len(counts) - 1)]
