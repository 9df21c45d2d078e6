"""The bonds among a frame's atoms, and the vectors of its cell along which they repeat."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from parqlb.model.lattice import Lattice
from parqlb.surfaces.atoms.frames import Frame
from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import with_images

BOND_RANGE = 1.5  # times the distance to the nearest neighbour; graphite's layers are at 2.4
FEWEST_ATOMS = 8  # the chosen minimum for a layer, unless a smaller cell repeats
_SMALL_CELL = 16  # atoms; up to here, most of an atom's neighbours may lie in the next cells
_MOST_BONDS = 6  # of one atom; an adatom over the centre of a hexagon has so many
_TRUE_BONDS = np.array([0.08, 0.18])  # nm; the range holds those of water and of strained carbon
_MOST_CELLS = 32  # along a vector; the search for a periodic rectangle is chosen to end there

# These lengths are in units of the bond length.
_LONGEST_AT_SEAM = 1.35  # a box is often drawn 1 Å around a flake, which leaves a gap of 1.41
_THINNEST_CELL = 0.05  # between two faces; a thinner cell would need too many copies
_REACH = 4  # of the copies: a metal's bonds are 2.7 times those of hydrogen, and count up to 1.5
_CELL_ROUNDING = 7e-4  # the most by which a cell's numbers are taken to be rounded: 0.001 Å
_NEGLIGIBLE = 0.03  # the largest step at a seam that is ignored, chosen as 0.04 Å


@dataclass(frozen=True)
class Network:
    """The bonds among n atoms, and the connected groups that they form.

    `pairs` (m, 2) and `vectors` (m, 3) list each bond from both ends. `nearest` (n) is each atom's
    distance to its nearest neighbour, and `groups` (n) the number of its group. Adding `shifts` (n,
    3) times the cell's vectors puts each group in one piece. `closes` (groups, 3) says along which
    vectors a group is bonded to its own copy. No bond is followed along a vector that `overlaps`
    (3) marks, since the atoms of the next cell would lie on these.
    """

    pairs: np.ndarray
    vectors: np.ndarray
    nearest: np.ndarray
    groups: np.ndarray
    shifts: np.ndarray
    closes: np.ndarray
    overlaps: np.ndarray


def neighbours_of(
    atoms: np.ndarray, among: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and indices of each atom's nearest neighbours, as (n, count)."""
    return KDTree(among).query(atoms, k=list(range(2, count + 2)))


def shortest_bond(nearest: np.ndarray) -> float:
    """Estimate the shortest bond from the nearest distances, ignoring a few duplicate atoms."""
    common = float(np.quantile(nearest, 0.02, method="lower"))
    return min([common, *np.sort(nearest[nearest > common / 3])[FEWEST_ATOMS - 1 : FEWEST_ATOMS]])


def bond_network(frame: Frame) -> Network:
    """Find the bonds of two or more atoms, across the faces of the cell too."""
    count, stated = len(frame.positions), frame.periodic & frame.cell.any(axis=1)
    bond = _rough_bond(frame.positions, frame.cell[stated], frame.unit)
    overlaps = np.array([stated[k] and _overlaps(frame, k, bond) for k in range(3)])
    followed = stated & ~overlaps
    periods = frame.cell[followed]
    numbered = np.column_stack([frame.positions, np.arange(count)])
    images = with_images(numbered, periods, _REACH * bond)
    lengths, found = neighbours_of(images[:count, :3], images[:, :3], _MOST_BONDS)
    nearest = lengths[:, 0]

    starts, ranks = np.nonzero(lengths < BOND_RANGE * nearest[:, None])
    lengths, found = lengths[starts, ranks], found[starts, ranks]
    ends, vectors = images[found, 3].astype(np.int64), images[found, :3] - images[starts, :3]
    # `steps` counts the faces of the cell that each bond crosses, along each vector.
    steps = np.zeros((len(starts), 3), np.int64)
    in_file = frame.positions[ends] - frame.positions[starts]
    steps[:, followed] = np.rint((vectors - in_file) @ np.linalg.pinv(periods))
    is_bond = (starts != ends) & (lengths < BOND_RANGE * nearest[ends])
    longest = _LONGEST_AT_SEAM * np.maximum(nearest[starts], nearest[ends])
    is_bond &= (lengths < longest) | ~steps.any(axis=1)
    pairs, steps = np.column_stack([starts, ends])[is_bond], steps[is_bond]

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    total, groups = connected_components(graph, directed=False)
    shifts = _shifts(pairs, steps, groups)
    closes = np.zeros((total, 3), bool)
    # A bond that the shifts do not account for closes a loop around the periodic cell.
    loops, axes = np.nonzero(shifts[pairs[:, 1]] - shifts[pairs[:, 0]] - steps)
    closes[groups[pairs[loops, 0]], axes] = True
    return Network(pairs, vectors[is_bond], nearest, groups, shifts, closes, overlaps)


def _rough_bond(atoms: np.ndarray, periods: np.ndarray, unit: str) -> float:
    """Estimate the shortest bond, before it is known whether the atoms repeat with the cell."""
    count = len(atoms)
    if count <= _SMALL_CELL:
        inside = with_images(atoms, periods, 0.0)[:count]
        cells = np.array(list(itertools.product((-1, 0, 1), repeat=len(periods)))) @ periods
        apart = np.linalg.norm(inside[:, None] - inside + cells[:, None, None], axis=3).min(axis=0)
        return shortest_bond(np.sort(apart)[:, 1])
    bond = shortest_bond(neighbours_of(atoms, atoms, 1)[0][:, 0])
    shortest, longest = _TRUE_BONDS / size if (size := nanometres(unit)) else (0.0, bond / 2)
    if bond < longest:
        return bond
    # Every bond may cross a face, as those of a buckled sheet that lies in one do.
    wide = [k for k, row in enumerate(periods) if np.linalg.norm(row) > longest]
    wide = [k for k in wide if not _is_sliver(periods, k, longest)]
    images = with_images(atoms, periods[wide], longest)
    nearest = neighbours_of(images[:count], images, 1)[0][:, 0]
    # Wrapped into a cell that is too small for them, some atoms would collide.
    return min(bond, shortest_bond(nearest)) if nearest.min() > shortest else bond


def _overlaps(frame: Frame, axis: int, bond: float) -> bool:
    """Tell whether the atoms would collide with their copies along one of the cell's vectors.

    They do if the cell is only drawn around them, or is the thin one of a 2D simulation.
    """
    atoms, vector = frame.positions, frame.cell[axis]
    if np.linalg.norm(vector) < BOND_RANGE * bond or _is_sliver(frame.cell, axis, bond):
        return True
    # The atoms of an oblique cell may be laid out as a rectangle.
    others = [other for other in np.delete(frame.cell, axis, 0) if other.any()]
    tilts = [other * np.rint(vector @ other / (other @ other)) for other in others]
    copies = np.vstack([atoms + vector, *(atoms + vector - tilt for tilt in tilts if tilt.any())])
    distances, _ = KDTree(atoms).query(copies, distance_upper_bound=_LONGEST_AT_SEAM * bond)
    # The cells overlap if over a tenth of the contacts between them are too short for bonds.
    return bool((distances < 0.9 * bond).sum() > 0.1 * np.isfinite(distances).sum())


def _shifts(pairs: np.ndarray, steps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the cells by which each atom must move to put its group in one piece.

    They are the sums of the bonds' `steps` along a tree that spans the group.
    """
    count = len(groups)
    if not steps.any():
        return np.zeros((count, 3), np.int64)
    # One more node is the root of all the trees.
    firsts = np.unique(groups, return_index=True)[1]
    links = np.vstack([pairs, pairs[:, ::-1], np.column_stack([[count] * len(firsts), firsts])])
    steps = np.vstack([steps, -steps, np.zeros((len(firsts), 3), np.int64)])
    graph = csr_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), (count + 1,) * 2)
    parents = breadth_first_order(graph, count)[1]
    parents[count] = count
    shifts = np.zeros((count + 1, 3), np.int64)
    in_tree = parents[links[:, 1]] == links[:, 0]
    shifts[links[in_tree, 1]] = steps[in_tree]
    while (parents != count).any():  # each pass doubles the length of the paths that are summed
        shifts, parents = shifts + shifts[parents], parents[parents]
    return shifts[:count]


@dataclass(frozen=True)
class Periods:
    """The in-plane `vectors` (k, 2) along which a sheet repeats. `along` marks them in the cell."""

    vectors: np.ndarray
    along: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def periods_of(
    frame: Frame, network: Network, layers: list[np.ndarray], bond: float, source: SurfaceFile
) -> Periods:
    """Find the cell's vectors along which the layers repeat, which excludes any with a vacuum."""
    periods, along, notes, warnings = [], np.zeros(3, bool), [], []
    closes = network.closes[[network.groups[layer[0]] for layer in layers]].max(axis=0)
    in_layers = frame.positions[np.concatenate(layers)]
    for axis in np.flatnonzero(frame.periodic & frame.cell.any(axis=1)).tolist():
        vector = frame.cell[axis]
        name = f"along {'xyz'[np.abs(vector).argmax()]}"
        if is_upright(vector):
            if closes[axis]:
                raise source.error(
                    "its atoms fill the cell along z; a sheet needs a gap above it, and its normal "
                    "along x, y or z"
                )
            continue
        if has_gap(in_layers, frame.cell, axis, bond):
            continue
        if not closes[axis] and not frame.states_periodic:
            fault = "overlap" if network.overlaps[axis] else "do not reach"
            notes.append(f"not repeated {name}, where its atoms {fault} the next cell's")
            continue
        if _is_sliver(frame.cell, axis, bond):
            raise source.error(f"its cell is far thinner than a bond {name}; correct the cell")
        if network.overlaps[axis]:
            warnings.append(
                f"{source.path.name} is periodic {name}, but its atoms overlap the next "
                "cell's; correct the cell, or mark that axis as not periodic"
            )
        if abs(vector[2]) > max(_NEGLIGIBLE * bond, 1e-6 * float(np.linalg.norm(vector))):
            period = "({:g}, {:g}, {:g})".format(*vector)
            raise source.error(f"it repeats along {period}; turn it so that the sheet lies in x-y")
        periods.append(vector[:2])
        along[axis] = True
    if len(periods) == 1 and (across := np.abs(periods[0]).min()) > 0:
        if across > _NEGLIGIBLE * bond:
            raise source.error("it is a ribbon that runs along neither x nor y")
        periods[0] = np.where(np.abs(periods[0]) > across, periods[0], 0)
    if len(periods) > 2 or (len(periods) == 2 and abs(np.linalg.det(periods)) < bond**2):
        raise source.error("two vectors of its cell are parallel, or all three lie in a plane")
    return Periods(np.array(periods).reshape(-1, 2), along, tuple(notes), tuple(warnings))


def has_gap(positions: np.ndarray, cell: np.ndarray, axis: int, bond: float) -> bool:
    """Tell whether the atoms leave an empty slab in the cell that no bond could cross."""
    dual = np.linalg.pinv(cell)[:, axis]
    ordered = np.sort(np.einsum("nk,k->n", positions, dual) % 1)
    widest = np.diff(ordered, append=ordered[0] + 1).max()
    return bool(widest >= BOND_RANGE * bond * np.linalg.norm(dual))


def _is_sliver(cell: np.ndarray, axis: int, bond: float) -> bool:
    """Tell whether the two faces of the cell that this vector joins all but touch."""
    return bool(np.linalg.norm(np.linalg.pinv(cell)[:, axis]) * _THINNEST_CELL * bond > 1)


def is_upright(vector: np.ndarray) -> bool:
    """Tell whether a vector lies nearer to the z axis than to the x-y plane."""
    return bool(abs(vector[2]) > np.hypot(*vector[:2]))


def periodic_sides(periods: np.ndarray, bond: float, rounding: float) -> list[float | None]:
    """Return the shortest periods along x and y, within the rounding of the cell's numbers."""
    errors = np.repeat(rounding * np.linalg.norm(periods, axis=1)[:, None], 2, axis=1)
    for decimals in range(1, 6):
        is_rounded = (periods != 0) & (np.abs(periods - periods.round(decimals)) < 1e-10)
        errors = np.maximum(errors, is_rounded * min(10.0**-decimals, _CELL_ROUNDING * bond))
    multiples = range(-_MOST_CELLS, _MOST_CELLS + 1)
    counts = np.array(list(itertools.product(multiples, repeat=len(periods))), float)
    vectors = np.abs(np.einsum("nk,km->nm", counts, periods))
    is_zero = vectors <= np.einsum("nk,km->nm", np.abs(counts), errors)
    sides = [vectors[is_zero[:, 1 - k] & (vectors[:, k] > bond), k] for k in range(2)]
    return [float(lengths.min()) if lengths.size else None for lengths in sides]


def notes_on_tiling(
    periods: np.ndarray, sides: list[float | None], bond: float, lattice: Lattice, taper: float
) -> list[str]:
    """Return a note if the cell does not tile the box, which matters unless there is a taper."""
    if len(periods) == 2 and None in sides:
        note = f"that is its cell's area, and no rectangle of up to {_MOST_CELLS} cells a side"
        along_x = f" (along x it repeats after {sides[0]:.8g})" if sides[0] else ""
        cure = "" if taper else ", so use taper or absorbing boundaries"
        if not (lattice.ny == 1 and sides[0]):
            return [f"{note} is periodic{along_x}{cure}"]
    box = {"lx": lattice.lx} | ({"ly": lattice.ly} if lattice.ny > 1 else {})
    fitting = {
        key: max(1, round(length / side)) * side
        for (key, length), side in zip(box.items(), sides, strict=False)
        if side
    }
    if taper or all(abs(fitting[key] - box[key]) <= _NEGLIGIBLE * bond for key in fitting):
        return []
    nearest = " and ".join(f"{key} = {length:.8g}" for key, length in fitting.items())
    return [f"its cell does not tile the box, as it would with {nearest}"]
