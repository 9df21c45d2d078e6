"""Which parts of a surface on a grid a rank needs for its set-up, and how it gets them."""

from collections.abc import Sequence
from functools import partial

from parqlb.parallel.decomposition import Block
from parqlb.parallel.handout import hand_out
from parqlb.physics.gridded import Region
from parqlb.physics.initial import InitialState
from parqlb.physics.lattice import Lattice
from parqlb.physics.plane_wave import PlaneWave
from parqlb.physics.sheet import Sheet
from parqlb.schemes.unitary.passes import MOST_STEPS, choose_strip_depth

# Beyond a site: its links, the differences of the pseudo-field, and the filter of a point's state.
_SPARE_CELLS = 8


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
