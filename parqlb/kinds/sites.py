"""Every kind of calculation begins with a look at the sheet on the sites of each rank's block."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from parqlb.arguments import real_rows
from parqlb.errors import InputError
from parqlb.model.fields import evaluate
from parqlb.model.gridded import Region
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import FIELD_KEYS, METRIC
from parqlb.model.terms import TERMS
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import hand_out

# A site's links, the differences of its pseudo-field and the filter of a point's state reach no
# further than so many cells.
_SPARE_CELLS = 8

Ranges = dict[str, tuple[float, float]]


def slabs(lattice: Lattice, block: Block) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield the local rows, x and y of each slab of a block that is not empty."""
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


def require_finite_fields(sheet: Sheet, block: Block, is_filtered: bool = False) -> None:
    """Refuse a pole on a site, which a scheme that looks between them would miss, on all ranks.

    An on-site field that `is_filtered` may have one, so it is examined just beside the sites.
    """
    shifts = {term.key: 1e-6 * sheet.lattice.dx * is_filtered for term in TERMS}
    with block.world.together():
        for _, x, y in slabs(sheet.lattice, block):
            for key in FIELD_KEYS:
                try:
                    places = sheet.lattice.cartesian(x, y + shifts.get(key, 0.0))
                    evaluate(sheet.value_of(key), *places, key)
                except InputError as error:
                    when = ", at t = 0" if key in sheet.moving_keys else ""
                    raise InputError(error.message + when, key) from error.__cause__


def sheet_attributes(sheet: Sheet, block: Block) -> dict[str, Any]:
    """Return what every file says of the sheet and its units. The call is collective."""
    lattice, units = sheet.lattice, sheet.units
    parts = (sheet.deformation(x, y).mean() * x.size * y.size for _, x, y in slabs(lattice, block))
    deformation = block.world.sum(np.array([sum(parts)]))[0] / math.prod(lattice.shape)
    return {
        **{name: getattr(lattice, name) for name in ("nx", "ny", "lx", "ly", "dx", "dy")},
        "angle": float(lattice.angle),
        "boundary_x": lattice.boundary_x,
        "boundary_y": lattice.boundary_y,
        "kind": sheet.kind,
        **{name: float(getattr(sheet, name)) for name in ("b", "charge", "landau_scale")},
        "mass": float(sheet.mass_at(0, 0)),
        "mean_deformation": float(deformation),
        "units": units.name,
        **{f"{name}_unit": getattr(units, name) for name in ("length", "time", "energy", "field")},
        **{name: getattr(units, name) for name in ("hbar", "energy_scale", "field_scale")},
    }


def points_inside(lattice: Lattice, values: Any, key: str) -> np.ndarray:
    """Return a key's points as an array of shape (n, 2), or refuse one that is outside the box."""
    points = real_rows(values, 2, "a point (x, y) or a list of them", key)
    for x, y in points:
        # A corner of an oblique box can only be typed to some digits.
        first, second = np.abs(lattice.box_coordinates(x, y)) * (1 - 1e-6 * lattice.is_oblique)
        if not (first <= lattice.lx / 2 and (lattice.ny == 1 or second <= lattice.ly / 2)):
            box = f"|x| ≤ {lattice.lx / 2:g}, |y| ≤ {lattice.ly / 2:g}"
            if lattice.is_oblique:
                ends = (
                    lattice.cartesian(side * lattice.lx / 2, lattice.ly / 2) for side in (1, -1)
                )
                box = "whose corners are " + " and ".join(
                    "±({:g}, {:g})".format(*at) for at in ends
                )
            raise InputError(f"({x:g}, {y:g}) lies outside the box, {box}", key)
    return points


def share_surface(sheet: Sheet, block: Block, halo: int, elsewhere: Sequence[Region] = ()) -> None:
    """Hand each rank its parts of a surface that rank 0 has read or relaxed. This is collective.

    A rank needs its block with so many cells of `halo`, and the regions `elsewhere`. Every rank
    also tries the shapes of the fields at the first site.
    """
    world, lattice = block.world, sheet.lattice
    own = around(lattice, block.rows or [0], block.columns, halo + _SPARE_CELLS)
    regions = [own, around(lattice, [0], [0]), *elsewhere]
    for surface in sheet.gridded_fields if world.size > 1 else ():
        surface.outline = world.on_root(partial(getattr, surface, "outline"))
        lacking = [region for region in regions if not (world.is_root or surface.holds(region))]
        wishes = world.gather(lacking)
        if any(wishes):
            world.on_root(surface.hold_all)
            for region, part in zip(lacking, hand_out(world, wishes, surface.part), strict=True):
                surface.add(region, part)


def around(
    lattice: Lattice, rows: Sequence[int], columns: Sequence[int], cells: int = _SPARE_CELLS
) -> Region:
    """Return the region that lies within so many cells of some rows and columns."""
    x, y = lattice.x([rows[0], rows[-1]]).ravel(), lattice.y([columns[0], columns[-1]]).ravel()
    along_x, along_y = cells * lattice.dx, cells * lattice.dy
    return (x[0] - along_x, x[1] + along_x), (y[0] - along_y, y[1] + along_y)


def strongest_term(parts: list[Ranges]) -> tuple[str, float]:
    """Return the key that widens the spectrum most, and by how much, from parts of the sheet."""
    sizes = {key: max(np.abs(terms[key]).max() for terms in parts) for key in parts[0]}
    # A uniform potential only shifts the spectrum.
    sizes["fields.potential"] = np.ptp([terms["fields.potential"] for terms in parts]) / 2
    return max(sizes.items(), key=lambda item: item[1])


def energy_ranges(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> Ranges:
    """Return the least and the greatest energy that each key gives on these sites."""
    lattice, coupling = sheet.lattice, sheet.charge / sheet.units.field_scale
    terms = {term.key: sheet.on_site(((1.0, term),), x, y, checked=False) for term in TERMS}
    if surface := sheet.given("ux", "uy", *METRIC, "height"):
        speed = max(np.abs(part).max() for part in sheet.box_velocity(x, y))
        shift = max(np.abs(part).max() for part in sheet.pseudo_potential(x, y))
        terms[f"surface.{surface[0]}"] = speed / min(lattice.dx, lattice.dy) + shift
    if lattice.ny == 1:  # where 𝒜_y is no phase on a link, but an energy
        applied = coupling * evaluate(sheet.ay, x, y, "fields.ay")
        terms["fields.b"], terms["fields.ay"] = coupling * sheet.b * x, applied
        # The state's canonical momentum holds the 𝒜_y at its centre, which is not its own fault.
        terms["initial.ky"] = 0.999 * np.array(sheet.column_momenta)
    return {key: (float(np.min(values)), float(np.max(values))) for key, values in terms.items()}
