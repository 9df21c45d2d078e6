"""Checks of what the stencil of `chebyshev` cannot resolve. Each names a grid that would do."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import (
    SAMPLES,
    Limits,
    Need,
    energy_text,
    largest_met,
    too_coarse,
)
from parqlb.findings import SHORT_WAVES, Finding
from parqlb.model.fields import ZERO
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WILSON, shortest_wave

_WAVE_ERROR = 0.01  # the relative error of an energy at which all warnings begin
_TAIL = 1.5  # a chosen margin: a state's largest momentum that matters, over its typical one
_CONE_LIMIT = WILSON / 2  # of −M + |E − U| times a cell; at r the spurious cone has the energy E
# Of a step's height times a cell, where it moves a level by up to about 0.5%: in general, and for
# a wall of mass, of which only the place matters.
_STEP_LIMIT, _WALL_LIMIT = 0.35, 1.0
_SHORT_WAVE_LIMIT = 0.02  # of ⟨W⟩ times a cell: about that of a wave whose energy is 1% off
_FEWEST_SAMPLES = 32  # along an axis; a choice, which costs next to nothing


def limits_of(sheet: Sheet, order: int) -> Limits:
    """Return what the stencil of this order resolves.

    The sheet is sampled less than once in a cell, or that would take longer than a short run.
    """
    shortest = shortest_wave(order, _WAVE_ERROR)
    nx, ny = (min(max(_FEWEST_SAMPLES, sites // 2), SAMPLES) for sites in sheet.lattice.shape)
    samples = (nx, ny) if sheet.lattice.ny > 1 else (SAMPLES, 1)
    # What the sheet's own waves add to a state is a small part of it, and so is their tail.
    return Limits(wave=shortest / _TAIL, surface=shortest, has_y_links=False, samples=samples)


def stencil_warnings(patch: Patch, order: int) -> list[Finding]:
    """Check U and M where the state meets them."""
    return too_coarse(patch.sheet, [*_cone(patch, order), *_steps(patch)])


def short_wave_warnings(sheet: Sheet, order: int, wilson: float, has_steps: bool) -> list[Finding]:
    """Check a state in which the mean of Wilson's term has been measured as `wilson`."""
    lattice = sheet.lattice
    cell = max(lattice.dx, lattice.dy)
    if (excess := wilson * cell / _SHORT_WAVE_LIMIT) <= 1:
        return []
    finer = _TAIL * excess ** (1 / 3 if has_steps else 1 / order)
    cells = lattice.dx / finer, lattice.dy / finer
    need = Need("", "the short waves that the state has come to hold", cells)
    return too_coarse(sheet, [need], SHORT_WAVES)


def _cone(patch: Patch, order: int) -> Iterator[Need]:
    """Yield the needs of a negative M or a large |E − U|, which undo Wilson's mass of a doubler."""
    sheet, start = patch.sheet, patch.start
    cell = max(sheet.lattice.dx, sheet.lattice.dy)

    def kinetic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.abs(sheet.energy_term(x, y) - start.energy)

    if (mass := largest_met(patch, lambda x, y: -sheet.mass_term(x, y))) * cell > _CONE_LIMIT / 2:
        largest = _CONE_LIMIT / largest_met(
            patch, lambda x, y: kinetic(x, y) / 2 - sheet.mass_term(x, y)
        )
        text = (
            f"the negative mass M, which reaches {energy_text(sheet, -mass)} and so wakes a "
            "spurious cone, through which it leaks"
        )
        yield Need("large_mass", text, (largest, largest))
    limit = min(limits_of(sheet, order).wave, 2 / 3 * WILSON)
    if np.ptp(patch.energy) * cell > limit / 2:  # or else the initial state is to blame
        size = largest_met(patch, kinetic)
        text = (
            f"the potential U, which differs from the state's energy by {energy_text(sheet, size)} "
            "and so makes short waves or wakes a spurious cone"
        )
        yield Need("large_potential", text, (limit / size, limit / size))


def _steps(patch: Patch) -> Iterator[Need]:
    """Yield the needs of steps, whose heights a second difference over half cells picks out."""
    sheet = patch.sheet

    def height(field: Callable[..., np.ndarray], axis: int) -> float:
        def bend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            values = field(x, y, checked=False)
            if values.shape[axis] < 3:
                return ZERO
            bends = np.zeros(values.shape)
            bends.swapaxes(0, axis)[1:-1] = np.abs(np.diff(values, 2, axis)).swapaxes(0, axis)
            return np.minimum(bends, np.ptp(values))  # a line that grazes an edge crosses it twice

        if patch.shape[axis] == 1:
            return 0.0
        return float(np.max(patch.is_met * patch.pooled(bend, axis, np.maximum, per_cell=2)))

    for name, field in (("U", sheet.energy_term), ("M", sheet.mass_term)):
        heights = height(field, 0), height(field, 1)
        limit = _WALL_LIMIT if name == "M" and _is_wall(patch, max(heights)) else _STEP_LIMIT
        along_x, along_y = (limit / each if each else math.inf for each in heights)
        text = (
            f"the sharp steps of {energy_text(sheet, max(heights))} in {name}, at which the "
            "stencil is of second order at best"
        )
        yield Need("steps", text, (along_x, along_y))


def _is_wall(patch: Patch, height: float) -> bool:
    """Tell whether the state stays out of most of the mass that lies behind such a step."""
    is_heavy = np.broadcast_to(np.abs(patch.mass) > height / 2, patch.shape)
    return 2 * np.sum(is_heavy & patch.is_met) < np.sum(is_heavy)
