"""One object in a periodic box has images of itself all around, which a larger box moves away."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from parqlb.accuracy.allowance import BeyondReach
from parqlb.accuracy.coefficients import Coefficient, coefficients
from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import ACCURACY_KEY
from parqlb.arguments import percent
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.fields import off_grid
from parqlb.model.sheet import Sheet

Factors = tuple[int, int]

# Whole factors keep the flux through a torus whole, and the sites of an even grid where they were.
_FACTORS = 1, 2, 3, 4, 6, 8, 12, 16
_SAMPLES = 48  # along each axis of the box; a choice, which shows an object's outline
# The share of its variation in the box that an object's field may keep outside it. It is a choice,
# which lets Coulomb's tail pass and a slope or a parabola not.
_FADED = 0.25


def isolated_axes(sheet: Sheet) -> list[int]:
    """Return the axes along which the fields are those of one object, and fade beyond the box."""
    if sheet.gridded_fields:  # which end with the box
        return []
    lattice, fields = sheet.lattice, coefficients(sheet, momentum=1.0)
    x = off_grid(lattice.lx, _SAMPLES)[:, None]
    y = off_grid(lattice.ly, _SAMPLES)[None, :] if lattice.ny > 1 else np.zeros((1, 1))

    def fades(field: Coefficient, axis: int) -> bool | None:
        """Tell whether the field fades in the next box, or None if it repeats there."""
        inside = field.values(x, y)
        beyond = field.values(x + lattice.lx * (axis == 0), y + lattice.ly * (axis == 1))
        variation = np.ptp(inside, axis=(1, 2)).max()
        if np.abs(beyond - inside).max() <= 1e-6 * variation:
            return None
        before = field.values(x - lattice.lx * (axis == 0), y - lattice.ly * (axis == 1))
        return bool(np.ptp([before, beyond], axis=(0, 2, 3)).max() < _FADED * variation)

    try:
        found = [{fades(each, axis) for each in fields} for axis in range(1 + (lattice.ny > 1))]
    except InputError:  # a field that holds only in the box
        return []
    return [axis for axis, verdicts in enumerate(found) if verdicts - {None} == {True}]


def enlarged(sheet: Sheet, factors: Factors) -> Sheet:
    """Return the same fields and cells in a box whose sides are so many times as long."""
    box, (along_x, along_y) = sheet.lattice, factors
    box = replace(box, nx=box.nx * along_x, lx=box.lx * along_x)
    return replace(sheet, lattice=replace(box, ny=box.ny * along_y, ly=box.ly * along_y))


def image_findings(
    sheet: Sheet,
    axes: list[int],
    read: Callable[[Factors], Readings],
    names: tuple[str, ...],
    accuracy: float,
) -> list[Finding]:
    """Return a finding if the readings of these names change as the box grows along some axes."""

    def change(factor: int, larger: int) -> tuple[float, str]:
        one, other = (
            read((n if 0 in axes else 1, n if 1 in axes else 1)) for n in (factor, larger)
        )
        differences = one.differences(other)
        share, name = one.worst({name: differences[name] for name in names if name in differences})
        return share, name and one.subject(name)

    share, subject = change(*_FACTORS[:2])
    if share <= accuracy:
        return []
    verdict = "Use at least"
    try:
        for factor, larger in pairwise(_FACTORS[1:]):
            if change(factor, larger)[0] <= accuracy:
                verdict = "Use"
                break
    except BeyondReach:
        pass
    sides = {f"l{'xy'[a]}": factor * (sheet.lattice.lx, sheet.lattice.ly)[a] for a in axes}
    box = " and ".join(f"{name} = {side:.10g}" for name, side in sides.items())
    text = (
        f"the box repeats, and the images of the object in it change {subject} by "
        f"{percent(share)}, where {ACCURACY_KEY} allows {percent(accuracy)}. {verdict} {box} for "
        "one object in an open sheet, with cells of the same size"
    )
    return [Finding("images", text, {f"lattice.{name}": side for name, side in sides.items()})]
