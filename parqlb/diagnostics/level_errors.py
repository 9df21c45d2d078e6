"""The Landau levels that the fields around a state should give, and the terms of their errors.

The coefficients of a ladder's uncertainty are chosen, and not derived. Larger ones would admit
false ladders, and smaller ones lose true ones. docs/audits.md has how often labels are right.

A scheme's error terms are means over the part of the sheet that a level reaches. The stencil also
errs by the state's weight in waves near the grid's cut-off, which Wilson's term W measures.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.model.fields import GAUSS_RULES, ZERO, sample, terms_of
from parqlb.model.geometry import determinant

_ASYMMETRY = 0.05  # a choice: the share of a field's variation that may be odd in an even sheet
_WALL = 4  # a choice: a mass that rises by so many times E_1 is a wall, which levels do not enter
_RADII = 12  # doublings of a disc, from a cell to 4,096: half of a patch's longest line
_STENCIL_DIFFERENCE = 20  # an order that leaves under 1e-12 of a wave of one radian per cell
_SLOPE_STEP = 2**-10  # in cells; chosen far below a cell, and far above round-off
_STEP_FACTOR = 2 / 3  # a third by the bound, and twice that for the crest of a standing wave
_LOBATTO = [(1.0, 1 / 15)] + [  # six points, as ±place on [−1, 1] and weight
    (math.sqrt(1 / 3 + side * 2 * math.sqrt(7) / 21), (14 - side * math.sqrt(7)) / 30)
    for side in (1, -1)
]
_GAUSS_LESS_LOBATTO = GAUSS_RULES[5] + [
    (0.5 + side * place / 2, -weight) for place, weight in _LOBATTO for side in (-1, 1)
]
_LINK_FACTOR = 3  # at a step, Gauss's error is at most 1.5 times that difference

# ΔH is σz W and σx (Π − k), which anticommute; and |Π − k| ≤ (π/r) W, as at the zone's edge.
DIFFERENCE_OVER_WILSON = 2.3


@dataclass(frozen=True)
class ExpectedLadder:
    """The levels E_n = offset ± √(gap² + slope² n), in internal units or scaled to the deck's.

    `slope` is 0 if there is no ladder. ln slope² may be higher by `tolerance`, or lower by
    `shortfall`. The spreads are how much the offset and the gap vary over the levels' orbits.
    """

    slope: float = 0.0
    tolerance: float = 0.0
    offset: float = 0.0
    offset_spread: float = 0.0
    gap: float = 0.0
    gap_spread: float = 0.0
    is_column: bool = False  # with a single k_y, each level is one line
    is_symmetric: bool = False  # only such a column can hide every other level
    shortfall: float = 0.0
    zero_side: int = 0  # the zero level lies at offset + zero_side × gap; 0 if M has no clear sign

    @property
    def is_surveyed(self) -> bool:
        """True if more than b and the mass is known of the sheet, so that spreads are finite."""
        return math.isfinite(self.offset_spread)

    def scaled(self, unit: float) -> "ExpectedLadder":
        names = "slope", "offset", "offset_spread", "gap", "gap_spread"
        energies: dict[str, Any] = {name: unit * getattr(self, name) for name in names}
        return replace(self, **energies)


def expect_ladder(patch: Patch, valley: int) -> ExpectedLadder:
    """Return a valley's ladder, from the means of the fields over its lowest orbits."""
    weight, field = patch.orbits[valley]
    if not field:
        return ExpectedLadder()
    wall = patch.mass_at_start + _WALL * math.sqrt(2 * abs(field))
    weight = weight * (np.abs(patch.mass) <= wall)
    if not weight.any():
        return ExpectedLadder()
    weight = weight / weight.sum()

    def mean(values: np.ndarray) -> float:
        return values.item() if values.size == 1 else float(np.sum(weight * values))

    def spread(values: np.ndarray) -> float:
        return math.sqrt(mean((values - mean(values)) ** 2))

    def response(values: np.ndarray, order: int) -> float:
        """Return ⟨φ²⟩, where φ is the varying part of `values` integrated `order` times."""
        waves = np.abs(np.fft.fft2((values - mean(values)) * np.sqrt(weight), norm="ortho")) ** 2
        qx, qy = map(np.fft.fftfreq, patch.shape, patch.spacing)
        q_squared = (2 * np.pi) ** 2 * np.add.outer(qx**2, qy**2)
        return float(np.sum(waves / (q_squared + abs(field)) ** order))

    area_speed = determinant(patch.velocity)
    speed_squared = 1 / mean(1 / area_speed)
    forces = [mean(patch.slope(patch.energy, axis)) for axis in (0, 1)]
    drift_squared = (forces[0] ** 2 + forces[1] ** 2) / (field**2 * speed_squared)
    if drift_squared >= 1:  # the electric field wins, and the orbits are open
        return ExpectedLadder()

    # Short waves in U, M and the field lower v_x v_y, here to second order in their phases. An
    # even electric field shrinks the ladder: Lukose, Shankar and Baskaran, PRL 98, 116802 (2007).
    uneven = patch.energy - forces[0] * patch.x - forces[1] * patch.y
    slowing = 2 * response(uneven, 1) + 2 * response(patch.mass, 1)
    slowing = (slowing + 4 * response(patch.field(valley), 2)) / speed_squared
    square = 2 * abs(field) * speed_squared * (1 - drift_squared) ** 1.5 * math.exp(-slowing)
    cell = max(patch.sheet.lattice.dx, patch.sheet.lattice.dy)
    uncertainty = 0.04 + spread(np.log(area_speed)) + 4 * abs(field) * cell**2
    uncertainty += 0.1 * drift_squared / (1 - drift_squared) + 0.3 * math.sqrt(slowing)
    gap = abs(mean(patch.mass))
    side = int(np.sign(valley * field * mean(patch.mass)))
    uneven_energy = min(1, spread(patch.energy) / math.sqrt(abs(field)))
    return ExpectedLadder(
        slope=math.sqrt(square),
        # The second order overrates the slowing.
        tolerance=uncertainty + slowing * min(1, 0.6 + slowing),
        shortfall=uncertainty + 0.3 * slowing,
        offset=mean(patch.energy),
        offset_spread=spread(patch.energy),
        gap=gap * math.sqrt(1 - drift_squared),
        gap_spread=spread(patch.mass) + gap * uneven_energy,
        is_column=patch.is_column,
        zero_side=side if gap > spread(patch.mass) else 0,
        is_symmetric=patch.is_column and _is_symmetric(patch, valley),
    )


def _is_symmetric(patch: Patch, valley: int) -> bool:
    """Tell whether a sheet that is uniform along y is even in x about the centre of its orbits."""
    x, weight = patch.x.ravel(), patch.orbits[valley][0].ravel()
    mirrored = 2 * (weight @ x) - x
    vxx, _, vyy = patch.velocity
    for values in (vxx, vyy, patch.mass, patch.energy, patch.field(valley)):
        values = np.broadcast_to(values.ravel(), x.shape)
        odd = weight @ (values - np.interp(mirrored, x, values)) ** 2
        variance = weight @ (values - weight @ values) ** 2
        if odd > _ASYMMETRY**2 * (variance + weight @ values**2 / 1e4):
            return False
    return True


class PatchTerms(ABC):
    """The error terms of one scheme, in internal units. `Survey` explains the two properties."""

    names: tuple[str, ...]
    _distance: np.ndarray

    def __init__(self, patch: Patch) -> None:
        self._patch, self._cells = patch, (patch.sheet.lattice.dx, patch.sheet.lattice.dy)
        self._axes = [axis for axis in (0, 1) if patch.shape[axis] > 1]

    @property
    def fineness(self) -> float:
        return 0.0

    @property
    def cusp_splitting(self) -> float:
        return 0.0

    @abstractmethod
    def at(self, energy: float, valley: int) -> np.ndarray:
        """Return the terms of `names` for a state at `energy`."""

    def _largest_means(self, terms: Sequence[np.ndarray], energy: float, valley: int) -> np.ndarray:
        """Return each term's largest mean over discs at the start, as a state may dwell in any."""
        patch, field = self._patch, self._patch.orbits[valley][1]
        weight = patch.reach(energy, valley)
        momentum = math.sqrt(abs(field) + (energy - patch.start.potential) ** 2)
        smallest = max(1 / max(momentum, 1e-100), *self._cells)
        ring = np.log2(np.maximum(self._distance / smallest, 1))
        ring = np.minimum(np.ceil(ring), _RADII).astype(int).ravel()

        def within_each_radius(values: np.ndarray) -> np.ndarray:
            return np.cumsum(np.bincount(ring, (weight * values).ravel()))

        totals = within_each_radius(np.ones((1, 1)))
        holds = totals >= min(1.0, totals[-1] / 2)  # at least one free point's worth

        def largest_mean(term: np.ndarray) -> float:
            return (within_each_radius(term)[holds] / totals[holds]).max()

        return np.array([term.item() if term.size == 1 else largest_mean(term) for term in terms])

    def _moved(self, axis: int, cells: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the patch's points moved along an axis, but not out of the box."""
        lattice, points = self._patch.sheet.lattice, [self._patch.x, self._patch.y]
        cell, half = self._cells[axis], (lattice.lx, lattice.ly)[axis] / 2
        points[axis] = np.clip(points[axis] + cells * cell, -half, half - cell / 2)
        return points[0], points[1]

    def _missed_by_samples(self, steps_are_averaged: bool, difference: int) -> np.ndarray:
        """Return what the points at which U and M are sampled miss of their means."""
        sheet = self._patch.sheet
        on_site = sheet.potential, sheet.mass, sheet.scalar_potential
        fields = [term for field in on_site for term in terms_of(field)]
        if steps_are_averaged:
            fields = [field for field in fields if hasattr(field, "gradient")]
        each = product((partial(sample, field) for field in fields), self._axes)
        missed = sum((self._roughness(field, axis, difference) for field, axis in each), ZERO)
        return missed / sheet.units.energy_scale

    def _roughness(
        self, field: Callable[[np.ndarray, np.ndarray], np.ndarray], axis: int, order: int
    ) -> np.ndarray:
        """Return a high difference over half cells, scaled to what sampling misses of a step.

        That overrates a kink by half, and is negligible for a wave that the grid resolves.
        """
        patch = self._patch
        difference = sum(
            (-1) ** k * math.comb(order, k) * field(*self._moved(axis, (k - order / 2) / 2))
            for k in range(order + 1)
        )
        half = (patch.sheet.lattice.lx, patch.sheet.lattice.ly)[axis] / 2
        is_inside = np.abs((patch.x, patch.y)[axis]) < half - (order / 4 + 1) * self._cells[axis]
        return is_inside * np.abs(difference) / 2 ** (order - 1)

    def _distance_from_start(self, harm: np.ndarray) -> np.ndarray:
        """Return the distance from the start or, if that fills the box, from the worst place."""
        patch = self._patch
        if math.isfinite(patch.start.spread[0]):
            return np.broadcast_to(patch.distance, patch.shape)
        worst = np.broadcast_to(harm, patch.shape).argmax()
        i, j = np.unravel_index(worst, patch.shape)
        offsets = patch.offsets((patch.x[i, 0], patch.y[0, j]))
        return np.broadcast_to(np.hypot(*offsets), patch.shape)


class SamplingTerms(PatchTerms):
    """The stencil's error that its state cannot show: what the sites miss of a kink or a step.

    The mean over its cell leaves of a step h up to h ρ′ Δx² / 12, where ρ is the density that it
    acts on. By the Dirac equation, with P the momentum along the step, v |ρ′| / 2|Ψ|² is at most
    √(M² + P²) for a step in U, and |E − U| + |P| for one in M.
    """

    names = ("rough",)

    def __init__(self, patch: Patch, has_steps: bool) -> None:
        super().__init__(patch)
        sheet, order, self._has_steps = patch.sheet, _STENCIL_DIFFERENCE, has_steps
        self._speed = np.minimum(patch.velocity[0], patch.velocity[2])
        self._of_energy, self._of_steps = self._missed_by_samples(has_steps, order), [ZERO, ZERO]
        terms = partial(sheet.energy_term, checked=False), partial(sheet.mass_term, checked=False)
        for (k, field), axis in product(enumerate(terms), self._axes) if has_steps else ():
            cell, slope = self._cells[axis], partial(self._smooth_slope, field, axis)
            self._of_steps[k] = self._of_steps[k] + cell * self._roughness(field, axis, order)
            self._of_energy = self._of_energy + cell / 4 * self._roughness(slope, axis, order)

        def velocity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.stack(np.broadcast_arrays(*sheet.velocity(x, y)))

        of_each = (self._roughness(velocity, axis, order).sum(axis=0) for axis in self._axes)
        self._of_velocity = sum(of_each, ZERO) / self._speed
        for valley in patch.gauge if sheet.lattice.ny == 1 and self._axes else ():
            # A column takes 𝒜_y at points, and not along links.
            across = partial(self._gauge, valley, 1)
            self._of_energy = self._of_energy + self._roughness(across, 0, order)
        self._distance = self._distance_from_start(
            self._of_energy * max(self._cells) + self._of_velocity + sum(self._of_steps)
        )

    def at(self, energy: float, valley: int) -> np.ndarray:
        patch, (in_energy, in_mass) = self._patch, self._of_steps
        kinetic = along = np.abs(energy - patch.energy)
        if patch.is_column:
            along = np.abs(patch.velocity[2] * patch.gauge[valley][1])
        of_steps = in_energy * np.hypot(patch.mass, along) + in_mass * (kinetic + along)
        missed = self._of_kinks(energy) + _STEP_FACTOR * of_steps / self._speed
        return self._largest_means([missed], energy, valley)

    def weights(self, energy: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the factors of ρ, |∇ρ| and |∇(ρ_A − ρ_B)| in the error of a known state."""
        in_energy, in_mass = self._of_steps
        of_density = self._of_kinks(energy) + self._between_sites
        return of_density, _STEP_FACTOR / 2 * in_energy, _STEP_FACTOR / 2 * in_mass

    @cached_property
    def _between_sites(self) -> np.ndarray:
        """The error from steps in 𝒜, and from features of 𝒜 or U narrower than half a cell.

        Gauss's rule and Lobatto's agree on a link to the tenth order, unless it holds one of those.
        """
        patch, sheet, total = self._patch, self._patch.sheet, ZERO

        def on_links(valley: int, axis: int, share: float) -> np.ndarray:
            step = share * self._cells[axis]
            x, y = patch.x + step * (axis == 0), patch.y + step * (axis == 1)
            found = list(sheet.vector_potential(x, y, valley))
            if not self._has_steps:
                found.append(sheet.energy_term(x, y, checked=False))
                found.append(sheet.mass_term(x, y, checked=False))
            return np.stack(np.broadcast_arrays(*found))

        for valley, axis in product(patch.gauge, self._axes):
            shifted = partial(on_links, valley, axis)
            difference = sum(weight / 2 * shifted(node) for node, weight in _GAUSS_LESS_LOBATTO)
            total = total + _LINK_FACTOR * np.abs(difference).sum(axis=0)
            if sheet.lattice.ny > 1:  # the component across a link is taken at points along it
                across = partial(self._gauge, valley, 1 - axis)
                total = total + self._roughness(across, axis, _STENCIL_DIFFERENCE)
        return total

    def _gauge(self, valley: int, axis: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._patch.sheet.vector_potential(x, y, valley)[axis]

    def _of_kinks(self, energy: float) -> np.ndarray:
        return self._of_energy + self._of_velocity * np.abs(energy - self._patch.energy)

    def _smooth_slope(
        self, field: Callable[..., np.ndarray], axis: int, x: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Return the lesser of two slopes just beside each point, which shows a kink and no step.

        A formula may have a value of its own on an edge, and edges often lie on sites.
        """
        step = _SLOPE_STEP * self._cells[axis]
        shifts = step * np.arange(1, 4)
        first, second, third = (field(x + s * (axis == 0), y + s * (axis == 1)) for s in shifts)
        before, after = second - first, third - second
        return np.where(np.abs(before) < np.abs(after), before, after) / step
