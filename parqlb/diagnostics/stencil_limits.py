"""Checks of what only the stencil of `chebyshev` can get wrong: its band and its spurious cones."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import (
    TAIL,
    WAVE_ERROR,
    Need,
    energy_text,
    largest_met,
    resolved_wave,
    too_coarse,
)
from parqlb.diagnostics.stencil_error import widest_band
from parqlb.findings import SHORT_WAVES, Finding
from parqlb.model.fields import ZERO
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WILSON, Stencil

_CONE_LIMIT = 1 / 2  # of −M + |E − U| times a cell over r; at 1 a spurious cone has the energy E
#: The energies that are analysed reach this share of a spurious cone's at most. It is a choice.
BELOW_THE_CONES = 0.9
# Of a step's height times a cell, where it moves a level by up to about 0.5%: in general, and for
# a wall of mass, of which only the place matters.
_STEP_LIMIT, _WALL_STEP_LIMIT = 0.35, 1.0
_SHORT_WAVE_LIMIT = 0.02  # of ⟨W⟩ times a cell: about that of a wave whose energy is 1% off


def trusted_wave(stencil: Stencil, cells: Sequence[float]) -> float:
    """Return the wave number up to which a stencil has the levels of the continuum, and no more."""
    plain, widest = resolved_wave(stencil.order), _widest_band(stencil)
    bands = (k * cell for k, cell in zip(stencil.k_max, cells, strict=False))
    radians = (max(plain, band * (band <= widest)) for band in bands)
    cone = BELOW_THE_CONES * stencil.wilson
    return min(min(each, cone) / cell for each, cell in zip(radians, cells, strict=True))


def stencil_warnings(patch: Patch, stencil: Stencil) -> list[Finding]:
    """Check the stencil's band, and that it resolves U and M where the state meets them."""
    found = too_coarse(patch.sheet, [*_cone(patch, stencil), *_steps(patch, stencil)])
    return _band_warnings(patch.sheet, stencil) + _with_weak_wilson(found, stencil)


def short_wave_warnings(
    sheet: Sheet, stencil: Stencil, wilson: float, has_steps: bool
) -> list[Finding]:
    """Check a state whose mean of Wilson's term is `wilson`, scaled to an r of at least 1.5."""
    lattice, order = sheet.lattice, stencil.order
    cell = max(lattice.dx, lattice.dy)
    if (excess := wilson * cell / _SHORT_WAVE_LIMIT) <= 1:
        return []
    finer = TAIL * excess ** (1 / 3 if has_steps else 1 / order)
    cells = lattice.dx / finer, lattice.dy / finer
    need = Need("", "the short waves that the state has developed", cells)
    return _with_weak_wilson(too_coarse(sheet, [need], SHORT_WAVES), stencil)


def _widest_band(stencil: Stencil) -> float:
    return widest_band(stencil.order, WAVE_ERROR, stencil.wilson) if any(stencil.k_max) else 0.0


def _band_warnings(sheet: Sheet, stencil: Stencil) -> list[Finding]:
    """Check that the taps can be fitted to their band, or else even the longest waves are off."""
    widest, lattice = _widest_band(stencil), sheet.lattice
    along_x, along_y = (widest / k if k else math.inf for k in stencil.k_max)
    text = f"model.k_max, since order {stencil.order} errs by over 1% within so wide a band"
    cure = f", or k_max ≤ {widest / lattice.dx:.3g}"
    cure += f", {widest / lattice.dy:.3g}" if lattice.ny > 1 else ""
    found = too_coarse(sheet, [Need("wide_band", text, (along_x, along_y))])
    return [replace(f, text=f.text + cure, cures={**f.cures, "model.k_max": None}) for f in found]


def _with_weak_wilson(findings: list[Finding], stencil: Stencil) -> list[Finding]:
    """Name a small r too, which lets the spurious cones down to the state's energies."""
    if stencil.wilson >= WILSON:
        return findings
    cure, text = {"model.wilson": WILSON}, f". Raising model.wilson to {WILSON} may also help"
    return [replace(each, text=each.text + text, cures={**each.cures, **cure}) for each in findings]


def _cone(patch: Patch, stencil: Stencil) -> Iterator[Need]:
    """Yield the needs of a negative M or a large |E − U|, which undo Wilson's mass of a doubler."""
    sheet, start = patch.sheet, patch.start
    cell, cone = max(sheet.lattice.dx, sheet.lattice.dy), _CONE_LIMIT * stencil.wilson

    def kinetic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.abs(sheet.energy_term(x, y) - start.energy)

    mass = largest_met(patch, lambda x, y: -sheet.mass_term(x, y))
    if np.ptp(patch.mass) == 0:  # which couples no wave to the spurious cones
        # Only a state of all waves holds theirs, which then lie in the gap if M + r/Δx < |M|.
        if start.has_all_waves and mass > 0:
            text = (
                f"the mass {energy_text(sheet, -mass)}, which moves a spurious Dirac cone of the "
                "grid into the gap"
            )
            yield Need("spurious_cone", text, (cone / mass, cone / mass))
    elif mass * cell > cone / 2:
        undone = largest_met(patch, lambda x, y: kinetic(x, y) / 2 - sheet.mass_term(x, y))
        largest = cone / undone
        text = (
            f"the negative mass M, which reaches {energy_text(sheet, -mass)} and so lets the "
            "state leak through a spurious Dirac cone of the grid"
        )
        yield Need("large_mass", text, (largest, largest))
    limit = min(resolved_wave(stencil.order), 2 / 3 * stencil.wilson)
    if np.ptp(patch.energy) * cell > limit / 2:  # or else the initial state is to blame
        size = largest_met(patch, kinetic)
        text = (
            f"the potential U, which differs from the state's energy by {energy_text(sheet, size)} "
            "and so creates waves near the grid's cut-off, or excites a spurious Dirac cone"
        )
        yield Need("large_potential", text, (limit / size, limit / size))


def _steps(patch: Patch, stencil: Stencil) -> Iterator[Need]:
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
        return float(np.max(patch.is_met * patch.pooled(bend, axis, per_cell=2)))

    for name, field in (("U", sheet.energy_term), ("M", sheet.mass_term)):
        heights = height(field, 0), height(field, 1)
        limit = _WALL_STEP_LIMIT if name == "M" and _is_wall(patch, max(heights)) else _STEP_LIMIT
        limit *= min(1, stencil.wilson / WILSON)
        along_x, along_y = (limit / each if each else math.inf for each in heights)
        text = (
            f"the sharp steps of {energy_text(sheet, max(heights))} in {name}, where the "
            "error falls only as the square of the grid spacing, or more slowly"
        )
        yield Need("steps", text, (along_x, along_y))


def _is_wall(patch: Patch, height: float) -> bool:
    """Tell whether the state stays out of most of the mass that lies behind such a step."""
    is_heavy = np.broadcast_to(np.abs(patch.mass) > height / 2, patch.shape)
    return 2 * np.sum(is_heavy & patch.is_met) < np.sum(is_heavy)
