"""Checks of the model itself, which no grid would mend: its strain, and inputs without effect.

The linear strain model ends at large strain, and that of the bonds where the Dirac cone does.
docs/audits.md has the comparisons with tight binding behind the limits.
"""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.fields import terms_of
from parqlb.model.geometry import determinant
from parqlb.model.gridded import has_atoms
from parqlb.model.sheet import Sheet

_STRAIN_ERROR = 0.01  # the relative error at which all warnings begin
_NEAR_SADDLE = 0.45  # of its energy; levels there are 1% off, and that grows with the square
_GAUGE_SWING = 0.05  # radians per bond; the levels of ripples are 1% off from about 0.06
_REACHED = 0.1  # a chosen `reach`, below which a place has too little weight to move a level


def strain_warnings(patch: Patch) -> Iterator[Finding]:
    """Yield the findings about the strain model of a graphene sheet."""
    sheet = patch.sheet
    if sheet.kind != "graphene":
        return
    if sheet.strain == "linear" and any(map(has_atoms, terms_of(sheet.height))):
        text = (
            "only the heights of the file's atoms are used, and not their positions in the plane, "
            "which can cause most of the strain and of the pseudo-field. Set model.strain = bonds"
        )
        yield Finding("unused_atoms", text, {"model.strain": "bonds"})
    bond_length = sheet.strain_coupling[1]
    if bond_length == math.inf:
        return
    if sheet.strain == "linear":
        yield from _large_strain(patch, bond_length)
    else:
        yield from list(_beyond_the_cone(patch, bond_length))[:1]


def _large_strain(patch: Patch, bond_length: float) -> Iterator[Finding]:
    """Compare the linear model with the three bonds, where the state goes."""
    sheet = patch.sheet
    try:
        bonds = sheet.displacement.bonds(patch.x, patch.y)
    except InputError as refusal:
        text = f"the linear strain model does not hold here: {refusal.message}"
        yield Finding("broken_bonds", text, {refusal.key or "surface": None})
        return
    along_x, along_y = bonds.shift(bond_length)
    linear_x, linear_y = sheet.pseudo_potential(patch.x, patch.y)
    missing = patch.curl(along_x - linear_x, along_y - linear_y)
    linear = determinant(patch.velocity)
    slower = bonds.area_speed / linear - 1  # the error along the strain, if that has one axis
    longest = max(sheet.lattice.lx, sheet.lattice.ly)
    faint = (2 * math.pi / longest) ** 2  # a field that bends nothing
    errors = {"velocity": 0.0, "pseudo-field": 0.0}
    for valley, momentum in (*patch.typical_momenta(1), *patch.typical_momenta(4)):
        reach, field = patch.reach_of(momentum, valley), patch.field(valley)
        weight = reach / linear / np.sum(reach / linear)
        # A narrow ridge counts too, though it moves no level: a tenth of its own error.
        of_velocity = max(abs(np.sum(weight * slower)), np.max(np.abs(slower) * reach) / 10)
        of_field = abs(np.sum(weight * field * missing)) / (np.sum(weight * field**2) + faint**2)
        errors["velocity"] = max(errors["velocity"], of_velocity)
        errors["pseudo-field"] = max(errors["pseudo-field"], of_field)
    quantity, error = max(errors.items(), key=lambda item: item[1])
    if error > _STRAIN_ERROR:
        text = (
            f"the strain is too large for the linear strain model, whose {quantity} is about "
            f"{error:.0%} off that of the stretched bonds. Levels can be off by as much or more, "
            "which their stated errors do not include. Set model.strain = bonds"
        )
        yield Finding("large_strain", text, {"model.strain": "bonds"})


def _beyond_the_cone(patch: Patch, bond_length: float) -> Iterator[Finding]:
    """Check the bending of the bands, since the bonds give only the cone itself exactly."""
    sheet = patch.sheet
    saddle = sheet.displacement.bonds(patch.x, patch.y).saddle / (1.5 * bond_length)
    speed = np.sqrt(determinant(patch.velocity))
    field = patch.curl(*sheet.pseudo_potential(patch.x, patch.y))
    cure = (
        "Levels can be off by 1% or more, which their stated errors do not include. Check them "
        "with tight binding"
    )
    for valley, momentum in patch.typical_momenta(4):
        is_reached = np.broadcast_to(patch.reach_of(momentum, valley) > _REACHED, patch.shape)
        if np.max(is_reached * momentum * speed / saddle) > _NEAR_SADDLE:
            lowest = np.where(is_reached, saddle, np.inf).min() * sheet.units.energy_scale
            text = (
                "the state is too high in energy for a Dirac cone, which ends at "
                f"{f'{lowest:.3g} {sheet.units.energy}'.strip()} where the bonds are most uneven. "
                f"{cure}"
            )
            yield Finding("beyond_cone", text)
        # A uniform pseudo-field only makes orbits, whose momentum is counted above.
        uneven = field - np.sum(is_reached * field) / is_reached.sum()
        steepest = np.max(is_reached * np.hypot(patch.slope(field, 0), patch.slope(field, 1)))
        if np.max(is_reached * uneven**2) * bond_length > _GAUGE_SWING * steepest > 0:
            text = (
                "the strain moves the Dirac point so far from place to place that the warping of "
                f"the cone matters, which the Dirac equation leaves out. {cure}"
            )
            yield Finding("warped_cone", text)


def model_warnings(patch: Patch) -> list[Finding]:
    """Return the findings that no grid or boundary would mend. A torn surface hides the rest."""
    return jump_warnings(patch.sheet) or smooth_model_warnings(patch)


def jump_warnings(sheet: Sheet) -> list[Finding]:
    """Return a finding for each part of the surface that is not continuous."""
    return [
        Finding("torn_surface", f"{key} {text}", {key: None}, key)
        for key, text in sheet.displacement.jumps()
    ]


def smooth_model_warnings(patch: Patch) -> list[Finding]:
    """Return the findings about the model of a sheet whose surface is continuous."""
    return [
        *strain_warnings(patch),
        *_without_effect(patch.sheet),
        *(each for field in patch.sheet.gridded_fields for each in field.outline.warnings),
    ]


def _without_effect(sheet: Sheet) -> Iterator[Finding]:
    if sheet.b and not sheet.charge:
        text = "fields.b has no effect, since model.charge is 0"
        yield Finding("no_effect", text, {"model.charge": None}, "fields.b")
    if sheet.kind != "graphene":
        return
    moved = [f"surface.{name}" for name in ("ux", "uy") if callable(getattr(sheet, name))]
    if moved and sheet.strain == "linear" and sheet.strain_coupling == (1, math.inf):
        text = (
            f"{' and '.join(moved)} can have no effect: β = 1 cancels u in v = 1 + u − βε, "
            "and without a bond length there is no pseudo-field. Set model.beta and "
            "model.bond_length, or model.units = physical"
        )
        cures = dict.fromkeys(["model.beta", "model.bond_length"])
        yield Finding("no_effect", text, cures, "displacement")
    if callable(sheet.height) and sheet.strain_coupling[0] == 0:
        text = "the height has no effect, since model.beta is 0"
        yield Finding("no_effect", text, {"model.beta": None}, "surface.height")
