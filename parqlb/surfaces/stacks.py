"""The layers of a frame of atoms: each in one piece, lying flat, and in order from the bottom."""

from dataclasses import dataclass, replace

import numpy as np

from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.bonding import BOND_RANGE, FEWEST_ATOMS, Network, bond_network, shortest_bond
from parqlb.surfaces.cells import Periods, is_upright, periods_of
from parqlb.surfaces.options import SurfaceFile

_SMALLEST_LAYER = 0.05  # of the largest; less is an adatom or a molecule

# In bonds:
_VACUUM = 3.5  # 5 Å, which no gap between two layers in contact reaches
_SAME_GAP = 0.5  # heat and stacking change the gap between two layers by less


@dataclass(frozen=True)
class Stack:
    """The layers among some of a frame's atoms, its `members`.

    `frame` holds the members alone, joined up and turned flat, and `normal` is the file's axis
    that has become z. `layers` are indices into the members, from the bottom. `adatoms` stand on
    a layer and have been taken from it.
    """

    members: np.ndarray
    frame: Frame
    nearest: np.ndarray
    layers: list[np.ndarray]
    adatoms: np.ndarray
    periods: Periods
    normal: int

    @property
    def bond(self) -> float:
        return float(np.median(self.nearest[np.concatenate(self.layers)]))


def stack_of(frame: Frame, source: SurfaceFile, only_carbon: bool = False) -> Stack:
    """Sort a frame's atoms, or its carbon alone, into one layer or more."""
    members = np.arange(len(frame.positions))
    if only_carbon:
        members = np.flatnonzero(np.asarray(frame.carbon))
    network = _network(frame, members, source)
    if only_carbon:  # that of a carbide, or of methanol, is not bonded to carbon
        bonded = network.nearest <= BOND_RANGE * shortest_bond(network.nearest)
        if not bonded.all():
            members = members[bonded]
            network = _network(frame, members, source)
    if not (layers := _large_groups(network)):
        few = f"{len(members)} atoms are too few for a surface"
        raise source.error(few if len(members) < FEWEST_ATOMS else "its atoms form no bonded sheet")
    is_adatom = _adatoms(network, layers)
    layers = [layer[~is_adatom[layer]] for layer in layers]

    normal = _normal(network, layers)
    axes = np.roll(np.arange(3), 2 - normal)  # in cyclic order, so that nothing is mirrored
    positions, cell = frame.positions[members][:, axes], frame.cell[:, axes]
    flat = replace(frame, positions=positions, cell=cell, origin=frame.origin[axes])
    bond = float(np.median(network.nearest[np.concatenate(layers)]))
    periods = periods_of(flat, network, layers, bond, source)
    for axis in np.flatnonzero(~periods.along).tolist():
        shifts = network.shifts[:, axis].copy()
        for layer in layers:  # most of its atoms stay where the file has them
            shifts[layer] -= _middle(shifts[layer])
        positions += np.outer(shifts, cell[axis])
        if frame.periodic[axis] and is_upright(cell[axis]) and not network.overlaps[axis]:
            _pile_up(flat, axis, layers, bond)
    layers.sort(key=lambda layer: positions[layer, 2].mean())
    return Stack(members, flat, network.nearest, layers, np.flatnonzero(is_adatom), periods, normal)


def _network(frame: Frame, members: np.ndarray, source: SurfaceFile) -> Network:
    if len(members) < 2:
        raise source.error(f"{len(members)} atoms are too few for a surface")
    positions = frame.positions[members]
    if 2 * np.unique(positions @ [1, np.e, np.pi]).size <= len(members):
        raise source.error("its atoms lie on top of each other")
    return bond_network(replace(frame, positions=positions))


def _large_groups(network: Network) -> list[np.ndarray]:
    """List the atoms of each layer. Unlike a cut in z, bonds follow the ripples."""
    sizes = np.bincount(network.groups)
    if sizes.max() >= FEWEST_ATOMS:
        is_large = sizes >= max(FEWEST_ATOMS, _SMALLEST_LAYER * sizes.max())
    else:
        is_large = network.closes.sum(axis=1) >= 2
    by_group, ends = np.argsort(network.groups, kind="stable"), np.cumsum(sizes)
    return [by_group[ends[n] - sizes[n] : ends[n]] for n in np.flatnonzero(is_large)]


def _adatoms(network: Network, layers: list[np.ndarray]) -> np.ndarray:
    """Mark the atoms on a honeycomb: their bonds all point one way, to atoms with four or more."""
    (starts, ends), count = network.pairs.T, len(network.groups)
    bonds = np.bincount(starts, minlength=count)
    pulls = np.linalg.norm([np.bincount(starts, part, count) for part in network.vectors.T], axis=0)
    is_aside = pulls > bonds * network.nearest / 2
    stands = is_aside & (np.bincount(starts, bonds[ends] < 4, count) == 0)
    found = np.zeros(count, bool)
    for layer in layers:
        if np.median(bonds[layer]) == 3:
            found[layer] = stands[layer]
    return found


def _normal(network: Network, layers: list[np.ndarray]) -> int:
    """Find the axis along which the bonds hardly reach. It is z if that holds for any layer."""
    of_bond = network.groups[network.pairs[:, 0]]
    total = len(network.closes)
    spreads = np.column_stack([np.bincount(of_bond, part**2, total) for part in network.vectors.T])
    spreads = spreads[[network.groups[layer[0]] for layer in sorted(layers, key=len)]]
    normals = [int(spread.argmin()) for spread in spreads if spread.min() < np.median(spread) / 2]
    return 2 if 2 in normals or not normals else normals[-1]


def _pile_up(frame: Frame, axis: int, layers: list[np.ndarray], bond: float) -> None:
    """Move whole layers by an upright vector of the cell, so that the vacuum is above them all.

    Where no gap stands out, as in graphite, the pile starts at the cell's lower face.
    """
    vector = frame.cell[axis] * np.sign(frame.cell[axis, 2])
    period, heights = vector[2], frame.positions[:, 2] - frame.origin[2]
    low, mean, high = (
        np.array([f(heights[at]) for at in layers]) for f in (np.min, np.mean, np.max)
    )
    cells = -np.floor(high / period + 1e-9)
    order = np.argsort(mean + cells * period)
    low, high = ((end + cells * period)[order] for end in (low, high))
    gaps = np.append(low[1:], low[0] + period) - high
    at_face, widest = gaps[-1], gaps.max()
    if at_face < widest - _SAME_GAP * bond and at_face < max(_VACUUM * bond, widest / 2):
        cells[order[: gaps.argmax() + 1]] += 1
    cells -= _middle(np.repeat(cells, list(map(len, layers))))
    for layer, count in zip(layers, cells, strict=True):
        frame.positions[layer] += count * vector


def _middle(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[(values.size - 1) // 2]
