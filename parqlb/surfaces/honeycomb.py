"""The bonds of a layer of atoms, sorted into the three directions of a honeycomb."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqlb.surfaces.gridding import point_spacing, with_images
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import Points

# Over the typical bond. One to hydrogen is 0.77, and second neighbours are at 1.73.
_SHORTEST, _LONGEST = 0.83, 1.4
_MOST_ASKEW = 20  # degrees; the turned bond of a Stone–Wales defect is 30 off
_NEIGHBOURHOOD = 4.2  # bonds; it holds 43 atoms of a whole sheet
_INNER_SHARE = 0.8  # of those; an atom on a straight edge has 0.6, and one at a vacancy 0.98
_MOST_DEFECTS = 0.25  # of the inner atoms
_ARMCHAIR_SIDE = 0.5  # degrees; armchair along x is always −30, which is the same as 90


@dataclass(frozen=True)
class Honeycomb:
    """`middles` (n, 2) and `vectors` (n, 3) of the bonds from A to B, for each direction.

    The directions are 90, 210 and 330 degrees from `zigzag_angle`. `defects` (n, 2) are the atoms
    away from the edges that lack one bond in each direction, or have others.
    """

    middles: list[np.ndarray]
    vectors: list[np.ndarray]
    zigzag_angle: float
    defects: np.ndarray

    @cached_property
    def mean_length(self) -> float:
        return float(np.mean([np.linalg.norm(bonds, axis=1).mean() for bonds in self.vectors]))


def find_honeycomb(atoms: Points, near_angle: float, source: SurfaceFile) -> Honeycomb:
    """Of the six zigzag directions, that nearest to `near_angle` says which sublattice is A."""
    from scipy.spatial import KDTree

    positions = atoms.positions
    if atoms.carbon is not None and atoms.carbon.any():
        positions = positions[atoms.carbon]
    count = len(positions)
    # The spacing is at least 1.1 bonds.
    images = with_images(positions, atoms.periods, 1.3 * _NEIGHBOURHOOD * point_spacing(atoms))
    own, tree = images[:count], KDTree(images)
    lengths, others = tree.query(own, k=list(range(2, 7)))
    typical = np.median(lengths[:, :2])
    is_bond = (_SHORTEST * typical < lengths) & (lengths < _LONGEST * typical)
    starts = np.nonzero(is_bond)[0]
    vectors = images[others[is_bond]] - own[starts]

    headings = np.arctan2(vectors[:, 1], vectors[:, 0])
    found = math.degrees(np.angle(np.exp(6j * headings).sum())) / 6 - 90
    lowest = near_angle - 30 - _ARMCHAIR_SIDE
    angle = lowest + (found - lowest) % 60
    # Even sixths of a turn from the first bond leave an A atom, and odd ones a B atom.
    turns = (np.degrees(headings) - angle - 90) / 60
    is_straight = np.abs(turns - np.rint(turns)) < _MOST_ASKEW / 60
    sixths = np.rint(turns).astype(np.int64) % 6
    pattern = np.bincount(starts, np.where(is_straight, 8.0**sixths, 8.0**6), count)
    of_a = 1 + 8**2 + 8**4
    odd = np.flatnonzero((pattern != of_a) & (pattern != 8 * of_a))

    def crowd(chosen: np.ndarray) -> np.ndarray:
        return tree.query_ball_point(own[chosen], _NEIGHBOURHOOD * typical, return_length=True)

    whole = math.pi * _NEIGHBOURHOOD**2 * 4 / (3 * math.sqrt(3))
    # An edge only takes bonds away.
    is_wrong = np.bincount(starts, ~is_straight, count)[odd] > 0
    defects = odd[is_wrong | (crowd(odd) > _INNER_SHARE * whole)]
    families = [is_straight & (sixths == sixth) for sixth in (0, 2, 4)]
    inner = count - len(odd) + len(defects)
    if len(odd) == count or len(defects) > _MOST_DEFECTS * inner:
        raise source.error(
            f"its atoms are not one honeycomb: only {count - len(odd)} of {count} have three bonds "
            "along the same three directions, so strain = bonds cannot take hoppings from them. "
            "Keep a single grain of graphene, or take only the heights with model.strain = linear"
        )
    middles = own[starts, :2] + vectors[:, :2] / 2
    return Honeycomb(
        [middles[family] for family in families],
        [vectors[family] for family in families],
        angle,
        own[defects, :2],
    )
