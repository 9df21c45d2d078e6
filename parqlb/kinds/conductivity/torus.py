"""Kubo's formula needs a closed torus, which Bloch momenta then turn into an endless sheet."""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.seams import NO_GRID_HELPS
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.fields import terms_of
from parqlb.model.lattice import is_absorbing
from parqlb.model.random_fields import RandomField
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet


def require_torus(sheet: Sheet) -> None:
    """Refuse a box that is a single line, that has edges, or that does not hold its flux."""
    lattice = sheet.lattice
    closed = "magnetic" if sheet.b * sheet.charge else "periodic"
    if min(lattice.shape) == 1:
        raise InputError(
            "a conductivity is a sum over the waves along both x and y, so it needs more than one "
            "site along each. For a sheet that is uniform along y, leave nx and ny out, and give "
            "an ly of about a wavelength, or in a field one that holds a flux quantum. The result "
            "is then integrated over k_y. run.kind = transmission takes ny = 1",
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


def flux_density(sheet: Sheet) -> float:
    """Return the flux quanta of the uniform field for each unit of area."""
    return abs(sheet.charge * sheet.b / sheet.units.field_scale) / (2 * math.pi)


def staircase_attributes(window: EnergyWindow) -> dict[str, np.ndarray | float]:
    """Return what the tables and the steps need to know of the sheet, in the deck's units."""
    sheet, patch, scale = window.sheet, window.patch, window.sheet.units.energy_scale
    potential, mass = (
        scale * np.array([each.mean(), each.std()]) for each in (patch.energy, patch.mass)
    )
    speed = min(patch.velocity[0].min(), patch.velocity[2].min())
    return {
        "potential_mean_and_spread": potential,
        "mass_mean_and_spread": mass,
        "is_strained": not all(map(np.allclose, patch.velocity, (1, 0, 1))),
        "are_valleys_alike": are_valleys_alike(window),
        "sample_seeds": " ".join(
            f"{name}_seed"
            for name, field in (("disorder", sheet.potential), ("ripple", sheet.height))
            if any(isinstance(term, RandomField) for term in terms_of(field))
        ),
        "first_flat_level": sheet.landau_scale,
        "flux_density": flux_density(sheet),
        "cell_over_magnetic_length": max(sheet.lattice.dx, sheet.lattice.dy)
        * math.sqrt(2 * math.pi * flux_density(sheet) / speed),
    }


def torus_warnings(window: EnergyWindow) -> Iterator[Finding]:
    """Yield a finding for each seam at which a field jumps."""
    for seam in window.seams:
        name = "xy"[seam.axis]
        text = (
            f"there is a jump in {' and '.join(seam.fields)} at the seam "
            f"{seam.place(window.sheet)}. It scatters like a wall or a junction across the sheet, "
            f"and changes the conductivities. {NO_GRID_HELPS}. "
        ) + seam.best_cure(window.sheet, "Use fields that are periodic")
        yield Finding("seam", text, seam.cures(window.sheet, may_absorb=False), name)


def are_valleys_alike(window: EnergyWindow) -> bool:
    """Tell whether the Dirac equations of the valleys differ only by a swap of the sublattices."""
    gauges = list(window.patch.gauge.values())
    is_one_gauge = all(map(np.array_equal, gauges[0], gauges[-1]))
    return is_one_gauge and not has_mass(window) and not window.sheet.further_terms


def has_mass(window: EnergyWindow) -> bool:
    """Tell whether a term acts differently on the two sublattices, and so may open a gap."""
    sector = Sector(window.sheet, +1)
    on_a = sector.sublattice_signs > 0
    _, _, *further = (matrix for _, matrix in sector.terms)  # U and M come first
    is_uneven = (not np.array_equal(m[on_a][:, on_a], m[~on_a][:, ~on_a]) for m in further)
    return bool(window.patch.mass.any()) or any(is_uneven)
