"""Kubo's formula needs a closed torus, which is large enough to stand for an endless sheet."""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.resolution import energy_text, length_text
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.conductivity.curves import GroupCurves
from parqlb.methods.kubo import DOS, HALL, XX, YY, flight_time
from parqlb.model.lattice import is_absorbing
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet

_GAP = 1e-5  # states of a cone within a broadening; so few lie only far out in a level's tail
# A plateau is missed if σ_xy is off by 0.01 e²/h and by six errors, once eight vectors give those.
# These are choices, by which a dozen gaps raise no false alarm where a few vectors agree by chance.
_QUANTISED, _SIGNIFICANT, _FEWEST_VECTORS = 0.01, 6.0, 8
# The least length of the box, in spreads √(2Dτ) of a wave. A Gaussian then has 2 exp(−3.4² / 2),
# which is under 1% of its peak, at its two nearest images.
_FLIGHTS = 3.4


def require_torus(sheet: Sheet) -> None:
    """Refuse a box that is a single line, that has edges, or that does not hold its flux."""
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


def staircase_attributes(window: EnergyWindow) -> dict[str, np.ndarray | float]:
    """Return what the steps of σ_xy are judged by, in the deck's units."""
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


def torus_warnings(window: EnergyWindow) -> Iterator[Finding]:
    """Yield a finding for each seam at which a field jumps."""
    for seam in window.seams:
        name = "xy"[seam.axis]
        text = (
            f"there is a jump in {' and '.join(seam.fields)} at the seam at {name} = ±l{name}/2. "
            "It scatters like a wall or a junction across the sheet, and changes the "
            f"conductivities. Use fields that are periodic{seam.magnetic_cure(window.sheet)}"
        )
        yield Finding("seam", text, seam.cures(window.sheet, may_absorb=False), name)


def small_box_warnings(
    window: EnergyWindow, stored: GroupCurves, ends: tuple[float, float], broadening: float
) -> list[Finding]:
    """Return what the curves show of the box's size. The energies are the deck's."""
    sheet, curves = window.sheet, stored.samples[0].sum(axis=0)
    has_field, found = bool(sheet.b * sheet.charge), []
    if not has_field:
        found = _returning(window, curves, broadening / sheet.units.energy_scale)
    if has_field or (_has_mass(window) and not found):
        is_asked = (ends[0] <= stored.curve_energy) & (stored.curve_energy <= ends[1])
        is_gap = broadening * curves[DOS] < _GAP * _cones(sheet)
        found = _unquantised(sheet, stored, is_asked & is_gap)
    return found


def _unquantised(sheet: Sheet, stored: GroupCurves, is_gap: np.ndarray) -> list[Finding]:
    """Warn if σ_xy in a gap is not that of an endless sheet, a half-integer for each cone."""
    hall = stored.samples[:, :, HALL] + _cones(sheet) / 2
    misses = np.abs(hall[0] - np.rint(hall[0])).sum(axis=0)
    allowed = _QUANTISED + _SIGNIFICANT * stored.error(hall).sum(axis=0)
    is_wrong = is_gap & (misses > allowed) & (stored.vectors >= _FEWEST_VECTORS)
    if not is_wrong.any():
        return []
    worst = np.argmax(misses * is_wrong)
    text = (
        f"in the gap at {energy_text(sheet, stored.curve_energy[worst] / sheet.units.energy_scale)}"
        f", σ_xy misses its plateau by {misses[worst]:.2g} e²/h. The box is too small to stand for "
        "an endless sheet, or else the lattice is too coarse: enlarge the box or refine the lattice"
    )
    keys = (f"lattice.{name}" for name in ("lx", "ly", "nx", "ny"))
    return [Finding("missed_plateau", text, dict.fromkeys(keys))]


def _returning(window: EnergyWindow, curves: np.ndarray, broadening: float) -> list[Finding]:
    """Warn if electrons go round the box within their time of flight, as no field holds them.

    Einstein's relation σ = e² D × (density of states) gives their diffusion constant D.
    """
    sheet, time, short = window.sheet, flight_time(broadening), {}
    lengths = sheet.lattice.lx, sheet.lattice.ly
    states = 2 * math.pi * sheet.units.energy_scale * curves[DOS].sum()
    for name, length, part in zip("xy", lengths, (XX, YY), strict=True):
        if states * broadening > _cones(sheet):
            diffusion = np.clip(curves[part].sum() * math.prod(lengths) / states, 0, time / 2)
        else:  # a gap, which is the box's own unless there is a mass
            diffusion = 0.0 if _has_mass(window) else time / 2
        if length < (least := _FLIGHTS * math.sqrt(2 * diffusion * time)):
            short[name] = 1.05 * least, 1.05 * broadening * least / length
    if not short:
        return []
    cures = (f"l{name} = {length_text(sheet, least)}" for name, (least, _) in short.items())
    text = (
        "an electron goes round the box before the broadening ends its flight, so the "
        f"conductivities show the box's own levels. {' and '.join(cures)} would do, or a "
        f"broadening of about {energy_text(sheet, max(wider for _, wider in short.values()))}"
    )
    longer = {f"lattice.l{name}": least for name, (least, _) in short.items()}
    return [Finding("short_box", text, {**longer, "conductivity.broadening": None})]


def _cones(sheet: Sheet) -> int:
    return Sector(sheet, +1).cones


def _has_mass(window: EnergyWindow) -> bool:
    """Tell whether a term acts differently on the two sublattices, and so may open a gap."""
    sector = Sector(window.sheet, +1)
    on_a = sector.sublattice_signs > 0
    _, _, *further = (matrix for _, matrix in sector.terms)  # U and M come first
    is_uneven = (not np.array_equal(m[on_a][:, on_a], m[~on_a][:, ~on_a]) for m in further)
    return bool(window.patch.mass.any()) or any(is_uneven)
