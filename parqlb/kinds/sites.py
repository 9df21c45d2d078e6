"""A look at the sheet on every site of a block, which each kind of calculation takes first.

Which parts of a surface on a grid a rank needs for its set-up, and how it gets them.
"""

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
from parqlb.model.sheet import FIELD_KEYS, METRIC, Sheet
from parqlb.parallel.decomposition import Block
from parqlb.parallel.handout import hand_out
from parqlb.qlb.unitary.passes import MOST_STEPS, choose_strip_depth
from parqlb.states.initial import InitialState
from parqlb.states.plane_wave import PlaneWave

# Beyond a site: its links, the differences of the pseudo-field, and the filter of a point's state.
_SPARE_CELLS = 8

Ranges = dict[str, tuple[float, float]]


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


def share_surface(
    sheet: Sheet,
    initial: InitialState,
    block: Block,
    probes: Sequence[tuple[int, int]],
    halo_steps: int | None,
) -> None:
    """Give each rank what it lacks from rank 0, so that no other reads or relaxes. Collective."""
    world = block.world
    for surface in sheet.gridded_fields if world.size > 1 else ():
        surface.outline = world.on_root(partial(getattr, surface, "outline"))
        regions = _regions(sheet.lattice, initial, block, probes, halo_steps)
        lacking = [region for region in regions if not (world.is_root or surface.holds(region))]
        wishes = world.gather(lacking)
        if any(wishes):
            world.on_root(surface.hold_all)
            for region, part in zip(lacking, hand_out(world, wishes, surface.part), strict=True):
                surface.add(region, part)


def _regions(
    lattice: Lattice,
    initial: InitialState,
    block: Block,
    probes: Sequence[tuple[int, int]],
    halo_steps: int | None,
) -> list[Region]:
    """The block with the deepest halo of any scheme, and the few places that all ranks look at."""

    def around(rows: Sequence[int], columns: Sequence[int], cells: int = _SPARE_CELLS) -> Region:
        x, y = lattice.x([rows[0], rows[-1]]).ravel(), lattice.y([columns[0], columns[-1]]).ravel()
        along_x, along_y = cells * lattice.dx, cells * lattice.dy
        return (x[0] - along_x, x[1] + along_x), (y[0] - along_y, y[1] + along_y)

    halo = max(halo_steps or 0, MOST_STEPS, choose_strip_depth(block))
    regions = [around(block.rows, block.columns, halo + _SPARE_CELLS)]
    start = lattice.nearest_site(getattr(initial, "x0", 0.0), getattr(initial, "y0", 0.0))
    # The shapes of the tables are tried at the first site.
    regions += [around([i], [j]) for i, j in [(0, 0), start]]
    regions += [around([i], [j], cells=1) for i, j in probes]
    if isinstance(initial, PlaneWave):  # its phase is an integral along y = 0
        regions.append(around(range(lattice.nx), [start[1]]))
    return regions


def strongest_term(parts: list[Ranges]) -> tuple[str, float]:
    """Return the key that widens the spectrum most, and by how much, from parts of the sheet."""
    sizes = {key: max(np.abs(terms[key]).max() for terms in parts) for key in parts[0]}
    sizes["fields.potential"] = np.ptp([terms["fields.potential"] for terms in parts]) / 2
    return max(sizes.items(), key=lambda item: item[1])


def energy_ranges(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> Ranges:
    """Return the least and the greatest energy that each key gives on these sites."""
    lattice, units = sheet.lattice, sheet.units
    mass, coupling = sheet.mass / units.energy_scale, sheet.charge / units.field_scale
    terms = {
        "model.mass": mass,
        "fields.scalar_potential": sheet.mass_term(x, y) - mass,
        "fields.potential": sheet.energy_term(x, y),
    }
    if surface := sheet.given("ux", "uy", *METRIC, "height"):
        speed = max(np.abs(part).max() for part in sheet.velocity(x, y))
        shift = max(np.abs(part).max() for part in sheet.pseudo_potential(x, y))
        terms[f"surface.{surface[0]}"] = speed / min(lattice.dx, lattice.dy) + shift
    if lattice.ny == 1:  # where 𝒜_y is no phase on a link, but an energy
        applied = coupling * evaluate(sheet.ay, x, y, "fields.ay")
        terms["fields.b"], terms["fields.ay"] = coupling * sheet.b * x, applied
        # The state's canonical momentum holds the 𝒜_y at its centre, which is not its own fault.
        terms["initial.ky"] = 0.999 * np.array(sheet.column_momenta)
    return {key: (float(np.min(values)), float(np.max(values))) for key, values in terms.items()}
