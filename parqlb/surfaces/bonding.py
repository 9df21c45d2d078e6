"""The bonds of a frame of atoms, followed across every face of its cell."""

import itertools
from dataclasses import dataclass

import numpy as np

from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.gridding import with_images
from parqlb.surfaces.lengths import nanometres

BOND_RANGE = 1.5  # times the distance to the nearest neighbour; graphite's layers are at 2.4
FEWEST_ATOMS = 8  # of a layer, unless a smaller cell repeats
_SMALL_CELL = 16  # atoms: up to here, most of an atom's neighbours may lie in the next cells
_MOST_BONDS = 6  # of one atom; that over a hollow has so many
_TRUE_BONDS = np.array([0.08, 0.18])  # nm; they enclose those of water and of strained carbon

# In bonds:
_LONGEST_AT_SEAM = 1.35  # a box is often drawn 1 Å around a flake, which leaves 1.41
_THINNEST_CELL = 0.05  # between two faces; a thinner cell would need too many copies
_REACH = 4  # of the copies: a metal's bonds are 2.7 times those of hydrogen, and count up to 1.5


@dataclass(frozen=True)
class Network:
    """The bonds among n atoms, and the groups that they join.

    `pairs` (m, 2) and `vectors` (m, 3) list each bond from both ends. `nearest` (n) is each atom's
    distance to its nearest neighbour, and `groups` (n) the number of its group. Adding `shifts`
    (n, 3) times the cell's vectors puts each group in one piece. `closes` (groups, 3) says along
    which vectors a group is bonded to its own copy. No bond is followed along a vector that
    `overlaps` (3) marks, since the atoms of the next cell would lie on these.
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
    """Return the distances and indices of each atom's nearest others, of shape (n, count)."""
    from scipy.spatial import KDTree

    return KDTree(among).query(atoms, k=list(range(2, count + 2)))


def shortest_bond(nearest: np.ndarray) -> float:
    """Return the shortest distance that a small layer could have, and that is no duplicate's."""
    common = float(np.quantile(nearest, 0.02, method="lower"))
    return min([common, *np.sort(nearest[nearest > common / 3])[FEWEST_ATOMS - 1 : FEWEST_ATOMS]])


def bond_network(frame: Frame) -> Network:
    """Find the bonds of two or more atoms, wherever the file has put each among the cells."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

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
    loops, axes = np.nonzero(shifts[pairs[:, 1]] - shifts[pairs[:, 0]] - steps)
    closes[groups[pairs[loops, 0]], axes] = True
    return Network(pairs, vectors[is_bond], nearest, groups, shifts, closes, overlaps)


def is_sliver(cell: np.ndarray, axis: int, bond: float) -> bool:
    """Say whether the two faces that this vector joins all but touch."""
    return bool(np.linalg.norm(np.linalg.pinv(cell)[:, axis]) * _THINNEST_CELL * bond > 1)


def _rough_bond(atoms: np.ndarray, periods: np.ndarray, unit: str) -> float:
    """Estimate the shortest bond before it is known whether the cell is a true one."""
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
    wide = [k for k in wide if not is_sliver(periods, k, longest)]
    images = with_images(atoms, periods[wide], longest)
    nearest = neighbours_of(images[:count], images, 1)[0][:, 0]
    # Wrapped into a cell that is too small for them, some atoms would collide.
    return min(bond, shortest_bond(nearest)) if nearest.min() > shortest else bond


def _overlaps(frame: Frame, axis: int, bond: float) -> bool:
    """Say whether a cell is only drawn around its atoms, or is the thin one of a 2D simulation."""
    from scipy.spatial import KDTree

    atoms, vector = frame.positions, frame.cell[axis]
    if np.linalg.norm(vector) < BOND_RANGE * bond or is_sliver(frame.cell, axis, bond):
        return True
    # The atoms of an oblique cell may be laid out as a rectangle.
    others = [other for other in np.delete(frame.cell, axis, 0) if other.any()]
    tilts = [other * np.rint(vector @ other / (other @ other)) for other in others]
    copies = np.vstack([atoms + vector, *(atoms + vector - tilt for tilt in tilts if tilt.any())])
    distances, _ = KDTree(atoms).query(copies, distance_upper_bound=_LONGEST_AT_SEAM * bond)
    return bool((distances < 0.9 * bond).sum() > 0.1 * np.isfinite(distances).sum())


def _shifts(pairs: np.ndarray, steps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Add up the cells that the bonds step over, along a tree that spans each group."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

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
