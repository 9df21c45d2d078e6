"""A look at the sheet on every site of a block, which each kind of calculation takes first."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from parqlb.arguments import real_rows
from parqlb.errors import InputError
from parqlb.parallel.decomposition import Block
from parqlb.physics.fields import evaluate
from parqlb.physics.lattice import Lattice
from parqlb.physics.sheet import FIELD_KEYS, Sheet


def slabs(lattice: Lattice, block: Block) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The local rows, x and y of each slab that is not empty."""
    y = lattice.y(block.columns)
    for rows in block.slabs():
        if rows.stop > rows.start:
            yield rows, lattice.x(block.rows[rows]), y


def recycle_temporaries() -> None:
    """Make glibc reuse the memory of one slab for the next, which halves the time of set-up.

    It returns freed memory to the system, to be faulted in again, unless that is less than twice
    the largest block freed so far. Blocks count up to 32 MiB.
    """
    np.empty(2**25 - 2**16, np.uint8)


def require_finite_fields(sheet: Sheet, block: Block) -> None:
    """Refuse a pole on a site, which a scheme that looks between them would miss. Collective."""
    with block.world.together():
        for _, x, y in slabs(sheet.lattice, block):
            for key in FIELD_KEYS:
                try:
                    evaluate(getattr(sheet, key.partition(".")[2]), x, y, key)
                except InputError as error:
                    when = ", at t = 0" * (key in sheet.moving_keys)
                    raise InputError(error.message + when, key) from error.__cause__


def sheet_attributes(sheet: Sheet, block: Block) -> dict[str, Any]:
    """What every file says of the sheet and its units. Collective."""
    lattice, units = sheet.lattice, sheet.units
    parts = (sheet.deformation(x, y).mean() * x.size * y.size for _, x, y in slabs(lattice, block))
    deformation = block.world.sum(np.array([sum(parts)]))[0] / math.prod(lattice.shape)
    return {
        **{name: getattr(lattice, name) for name in ("nx", "ny", "lx", "ly", "dx", "dy")},
        "boundary_x": lattice.boundary_x,
        "boundary_y": lattice.boundary_y,
        "kind": sheet.kind,
        **{name: float(getattr(sheet, name)) for name in ("b", "mass", "charge", "landau_scale")},
        "mean_deformation": float(deformation),
        "units": units.name,
        **{f"{name}_unit": getattr(units, name) for name in ("length", "time", "energy", "field")},
        **{name: getattr(units, name) for name in ("hbar", "energy_scale", "field_scale")},
    }


def points_inside(lattice: Lattice, values: Any, key: str) -> np.ndarray:
    """Of shape (n, 2)."""
    points = real_rows(values, 2, "a point (x, y) or a list of them", key)
    for x, y in points:
        if not (abs(x) <= lattice.lx / 2 and (lattice.ny == 1 or abs(y) <= lattice.ly / 2)):
            box = f"|x| ≤ {lattice.lx / 2:g}, |y| ≤ {lattice.ly / 2:g}"
            raise InputError(f"({x:g}, {y:g}) lies outside the box, {box}", key)
    return points
