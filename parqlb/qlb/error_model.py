"""The error by which a lattice Boltzmann scheme moves an energy level, estimated from the sheet.

A symmetric splitting of H moves a level by Δt² times the mean of double commutators of its parts.
`TERMS` lists their sizes, each of them an energy. There ε = |E − U| is the kinetic energy,
k² = ε² − M², p is the largest momentum, and w is the number of cells that a step crosses. Each is
averaged over the part of the sheet that a state of the energy E can reach.
analysis/grid_errors.py then adds them up with the `FACTORS` of a scheme.

The factors, and the numbers within the terms, were chosen so that the sum covers the true errors of
sheets with known levels. docs/audits.md tests them on other sheets.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from parqlb.diagnostics.level_errors import PatchTerms
from parqlb.diagnostics.patch import Patch
from parqlb.model.fields import ZERO, plus
from parqlb.model.strain.cone import LEVEL_ROUNDING

TERMS = (
    "dispersion",  # Δt² ε k²
    "slow",  # the same times 1/|w|² − 1, where a step crosses less than a cell
    "field",  # Δt² ε |curl 𝒜|
    "mass",  # Δt² |M| (|curl 𝒜| + 0.4 k²); in the first, an uneven U counts as a mass
    "patchy",  # Δx² (ε + √δ/5) δ, for the part δ of a field that varies along both axes
    "force",  # Δt² p (|∇U| + 2.5 |∇M|)
    "turning",  # Δx² ε |∇θ|², of the angles θ = arg w ± arccos |w| along which `unitary` streams
    "bending",  # Δx² ε |∇ ln v|²
    "collision",  # Δt² ε (𝒜² + M²/8), where these act in a Cayley form and not as phases
    "first_order",  # Δt p times how much 𝒜_x varies, or 𝒜_y along y; only in `paper`
    "rough",  # what the points at which U and M are sampled miss of their means
)
_POINTS_IN_A_CELL = 8  # chosen so that a barrier thinner than a cell is seen, if there are steps
_ROUND_OFF = 1e-7  # radians per cell; chosen so that a smaller variation counts as none

FACTORS = {
    "unitary": {
        "dispersion": 1 / 24,
        "slow": 1 / 6,
        "field": 1 / 24,
        "mass": 1 / 3,
        "patchy": 1 / 4,
        "force": 1 / 12,
        "turning": 1 / 6,
        "bending": 1 / 6,
    },
    "paper": {
        "dispersion": 1 / 10,
        "slow": 1 / 6,
        "field": 1 / 12,
        "mass": 1 / 3,
        "patchy": 1 / 4,
        "force": 1 / 6,
        "bending": 1 / 6,
        "collision": 1 / 2,
    },
}


class ErrorTerms(PatchTerms):
    """The `TERMS` on a patch of the sheet, for the time step `dt`.

    `has_steps` tells whether U or M has sharp steps, and `averages_steps` whether the scheme has
    averaged those of the formulas over its cells.
    """

    names = TERMS

    def __init__(self, patch: Patch, dt: float, has_steps: bool, averages_steps: bool) -> None:
        super().__init__(patch)
        self._dt, self._has_steps, sheet = dt, has_steps, patch.sheet
        self._slow = np.maximum(*(1 / abs(w) ** 2 - 1 for w in self._crossings(patch.velocity)))
        self._force = self._steepness(sheet.energy_term) + 2.5 * self._steepness(sheet.mass_term)
        self._turning = self._bending = self._curving = ZERO
        for axis in self._axes:
            self._add_surface(axis)
        self._rough = self._missed_by_samples(has_steps and averages_steps, difference=8)
        self._distance = self._distance_from_start(dt**2 * self._force + self._turning)

    @property
    def fineness(self) -> float:
        """The radians per cell of the shortest variation of the surface, 𝒜, or a smooth U or M."""
        patch, bending = self._patch, self._bending.mean()
        # For a wave, the mean square of the second difference is (kΔx)² times that of the first.
        squares = [self._curving.mean() / bending if bending > _ROUND_OFF**2 else 0.0]
        fields = [part for parts in patch.gauge.values() for part in parts]
        fields += [] if self._has_steps else [patch.energy, patch.mass]
        for values, axis in product(fields, self._axes):
            cell = self._cells[axis]
            if values.shape[axis] > 2 and np.ptp(values, axis).max() * cell > _ROUND_OFF:
                first, second = (np.mean(np.diff(values, n, axis) ** 2) for n in (1, 2))
                squares.append(second / first * (cell / patch.spacing[axis]) ** 2)
        return math.sqrt(max(squares))

    @property
    def cusp_splitting(self) -> float:
        """The energy by which cusps in θ can split a level, if they fall in step with the grid."""
        opening, turn = _least_opening(self._patch, self._dt), math.sqrt(self._turning.mean())
        if opening is None or not turn:
            return 0.0
        rounding = math.exp(-opening / turn)  # an opening above 0 rounds a cusp over some cells
        return 0.05 * turn * rounding * self.fineness / max(self._cells)

    def at(self, energy: float, valley: int) -> np.ndarray:
        """Return the `TERMS` of a state at this energy, in their order."""
        patch, dt, field = self._patch, self._dt, self._patch.orbits[valley][1]
        kinetic = np.abs(energy - patch.energy)
        k_squared = np.maximum(kinetic**2 - patch.mass**2, 0)
        local = patch.field(valley)
        curl, mass = np.abs(local), np.abs(patch.mass)
        momenta = np.sqrt(np.maximum(kinetic**2, patch.gap(valley) ** 2 - mass**2) + abs(field))
        heavy = np.minimum(kinetic, mass + np.abs(patch.energy - patch.start.potential))
        patchy = np.abs(local - field) if min(curl.shape) > 1 else ZERO
        terms = (
            dt**2 * kinetic * k_squared,
            dt**2 * kinetic * k_squared * self._slow,
            dt**2 * kinetic * curl,
            dt**2 * (heavy * curl * (1 + 4 / 3 * self._slow) + 0.4 * mass * k_squared),
            max(self._cells) ** 2 * (kinetic + np.sqrt(patchy) / 5) * patchy,
            dt**2 * momenta * self._force * (1 + self._slow),
            kinetic * self._turning,
            kinetic * self._bending,
            dt**2 * kinetic * (self._gauge_squared(valley) + np.minimum(mass, kinetic) ** 2 / 8),
            dt * momenta * self._uneven_gauge(valley),
            self._rough,
        )
        return self._largest_means(terms, energy, valley)

    def _gauge_squared(self, valley: int) -> np.ndarray:
        """Return 𝒜². On a sheet that is uniform along y, the other terms count 𝒜_y as momentum."""
        along_x, along_y = self._patch.gauge[valley]
        return along_x**2 + along_y**2 * (not self._patch.is_column)

    def _uneven_gauge(self, valley: int) -> np.ndarray:
        """Return how far 𝒜 is from the form (constant, 𝒜_y(x)), in which `paper` is of order 2."""
        along_x, along_y = self._patch.gauge[valley]
        uneven_y = along_y - along_y.mean(axis=1, keepdims=True)
        return plus(*(np.abs(part) for part in (along_x - along_x.mean(), uneven_y) if part.any()))

    def _crossings(self, velocity: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Return w along x and y: the cells that a step crosses, as complex numbers."""
        vxx, vxy, vyy = velocity
        dx, dy = self._cells
        return [(vxx + 1j * vxy) * (self._dt / dx), (vxy + 1j * vyy) * (self._dt / dy)]

    def _add_surface(self, axis: int) -> None:
        """Add the squared changes of θ, of ln w and of its slope over a cell along one axis."""
        here = self._crossings(self._patch.velocity)
        behind, ahead = (
            self._crossings(self._patch.sheet.velocity(*self._moved(axis, d))) for d in (-0.5, 0.5)
        )
        for before, middle, after in zip(behind, here, ahead, strict=True):
            for side in (before, after):
                opening = _opening(side) - _opening(middle)
                self._turning = self._turning + 2 * (opening**2 + np.angle(side / middle) ** 2)
            self._bending = self._bending + abs((after - before) / middle) ** 2
            self._curving = self._curving + 16 * abs((after + before) / middle - 2) ** 2

    def _steepness(self, field: Callable[..., np.ndarray]) -> np.ndarray:
        """Return |∇field|, as a mean over the cells about each point."""
        patch, squares = self._patch, ZERO
        per_cell = _POINTS_IN_A_CELL if self._has_steps else 1
        for axis in self._axes:

            def rise(x: np.ndarray, y: np.ndarray, axis: int = axis) -> np.ndarray:
                values = field(x, y, checked=False)
                return np.abs(np.gradient(values, axis=axis)) if values.shape[axis] > 1 else ZERO

            slope = patch.pooled(rise, axis, np.add, per_cell) / patch.spacing[axis]
            squares = squares + slope**2
        return np.sqrt(squares)


def _opening(w: np.ndarray) -> np.ndarray:
    return np.arccos(np.minimum(abs(w), 1))


def _least_opening(patch: Patch, dt: float) -> float | None:
    """Return the least arccos |w| at a cusp, or None if there is no cusp.

    Cusps lie where |w| nears 1, unless `unitary` gives the arccos the sign of the slope.
    """
    sheet, (vxx, vxy, vyy) = patch.sheet, patch.velocity
    openings = []
    for along, cell in ((vxx, sheet.lattice.dx), (vyy, sheet.lattice.dy)):
        crossed = np.hypot(along, vxy) * (dt / cell)
        is_signed = sheet.has_free_crests and abs(dt / cell - 1) < LEVEL_ROUNDING
        if crossed.max() > 0.95 and np.ptp(crossed) > 1e-9 and not is_signed:
            openings.append(math.acos(min(crossed.max(), 1)))
    return min(openings, default=None)
