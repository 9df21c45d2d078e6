"""Whether a sheet is the closed torus that Kubo's formula needs, and a large enough one."""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.resolution import length_text
from parqlb.diagnostics.stencil_limits import energy_text
from parqlb.errors import InputError
from parqlb.kinds.conductivity.curves import GroupCurves
from parqlb.methods.kubo import DOS, HALL, XX, YY, flight_time
from parqlb.model.lattice import is_absorbing
from parqlb.model.sheet import Sheet

_GAP = 1e-5  # states within a broadening
_QUANTISED, _SIGNIFICANT, _FEWEST_VECTORS = 0.01, 6.0, 8  # e²/h; errors
_FLIGHTS = 3.4  # a box of so many √(2Dτ) returns 1% of a wave


def require_torus(sheet: Sheet) -> None:
    lattice = sheet.lattice
    closed = "magnetic" if sheet.b * sheet.charge else "periodic"
    if min(lattice.shape) == 1:
        raise InputError(
            "a conductivity is a sum over the waves along both x and y, so it needs more than one "
            "site along each. For a sheet that is uniform along y, a narrow box will do. "
            "run.kind = transmission takes ny = 1",
            "lattice.ny" if lattice.ny == 1 else "lattice.nx",
        )
    if is_absorbing(lattice, 0) or is_absorbing(lattice, 1):
        raise InputError(
            f"a conductivity is that of a closed box, without edges: use boundary = {closed}. For "
            "an open sheet between two leads there is run.kind = transmission",
            "lattice.boundary",
        )
    if closed == "magnetic" and lattice.boundary_x != closed:
        raise InputError(
            "with a periodic boundary, all the flux of b returns through the seam, and the box has "
            "no Hall effect: use boundary = magnetic",
            "lattice.boundary",
        )


def survey(window: EnergyWindow) -> dict[str, np.ndarray | float]:
    """What the steps of σ_xy are judged by, in the deck's units."""
    sheet, patch, scale = window.sheet, window.patch, window.sheet.units.energy_scale
    potential, mass = (
        scale * np.array([each.mean(), each.std()]) for each in (patch.energy, patch.mass)
    )
    field = sheet.charge * sheet.b / sheet.units.field_scale
    speed = min(patch.velocity[0].min(), patch.velocity[2].min())
    return {
        "potential_mean_and_spread": potential,
        "mass_mean_and_spread": mass,
        "first_flat_level": sheet.landau_scale,
        "flux_density": abs(field) / (2 * math.pi),
        "cell_over_magnetic_length": max(sheet.lattice.dx, sheet.lattice.dy)
        * math.sqrt(abs(field) / speed),
    }


def torus_warnings(window: EnergyWindow) -> Iterator[str]:
    for seam in window.seams:
        name = "xy"[seam.axis]
        yield (
            f"there is a jump in {' and '.join(seam.fields)} at the seam at {name} = ±l{name}/2. "
            "It scatters like a wall or a junction across the sheet, and changes the "
            f"conductivities. Use fields that are periodic{seam.magnetic_cure(window.sheet)}"
        )


def small_box_warnings(
    window: EnergyWindow, stored: GroupCurves, ends: tuple[float, float], broadening: float
) -> list[str]:
    """What the curves show of the box's size. The energies are the deck's."""
    sheet, curves = window.sheet, stored.samples[0].sum(axis=0)
    has_field, found = bool(sheet.b * sheet.charge), []
    if not has_field:
        found = _returning(window, curves, broadening / sheet.units.energy_scale)
    if has_field or (window.patch.mass.any() and not found):
        is_asked = (ends[0] <= stored.curve_energy) & (stored.curve_energy <= ends[1])
        found = _unquantised(sheet, stored, is_asked & (broadening * curves[DOS] < _GAP))
    return found


def _unquantised(sheet: Sheet, stored: GroupCurves, is_gap: np.ndarray) -> list[str]:
    """In a gap, σ_xy of an endless sheet is a half-integer in each valley."""
    hall = stored.samples[:, :, HALL] + 0.5
    misses = np.abs(hall[0] - np.rint(hall[0])).sum(axis=0)
    # A dozen gaps must not raise a false alarm, even where a few vectors agree by chance.
    allowed = _QUANTISED + _SIGNIFICANT * stored.error(hall).sum(axis=0)
    is_wrong = is_gap & (misses > allowed) & (stored.vectors >= _FEWEST_VECTORS)
    if not is_wrong.any():
        return []
    worst = np.argmax(misses * is_wrong)
    return [
        f"in the gap at {energy_text(sheet, stored.curve_energy[worst] / sheet.units.energy_scale)}"
        f", σ_xy misses its plateau by {misses[worst]:.2g} e²/h. The box is too small to stand for "
        "an endless sheet, or else the lattice is too coarse: enlarge the box or refine the lattice"
    ]


def _returning(window: EnergyWindow, curves: np.ndarray, broadening: float) -> list[str]:
    """Without a field to hold them, electrons go round a box that is short beside their flight.

    Einstein's relation gives the diffusion.
    """
    sheet, time, short = window.sheet, flight_time(broadening), {}
    lengths = sheet.lattice.lx, sheet.lattice.ly
    states = 2 * math.pi * sheet.units.energy_scale * curves[DOS].sum()
    for name, length, part in zip("xy", lengths, (XX, YY), strict=True):
        if states * broadening > 1:
            diffusion = np.clip(curves[part].sum() * math.prod(lengths) / states, 0, time / 2)
        else:  # a gap, which is the box's own unless there is a mass
            diffusion = time / 2 * (not window.patch.mass.any())
        if length < (least := _FLIGHTS * math.sqrt(2 * diffusion * time)):
            short[name] = 1.05 * least, 1.05 * broadening * least / length
    if not short:
        return []
    cures = (f"l{name} = {length_text(sheet, least)}" for name, (least, _) in short.items())
    return [
        "an electron goes round the box before the broadening ends its flight, so the "
        f"conductivities show the box's own levels. {' and '.join(cures)} would do, or a "
        f"broadening of about {energy_text(sheet, max(wider for _, wider in short.values()))}"
    ]
