"""One sheet out of a frame of atoms. A layer is a set of atoms joined by bonds."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.lattice import Lattice
from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.cells import (
    BOND_RANGE,
    Joined,
    has_bonds,
    joined_up,
    nearest_distances,
    neighbours_of,
    notes_on_tiling,
    periodic_sides,
)
from parqlb.surfaces.gridding import with_images
from parqlb.surfaces.lengths import scale
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import Points, Samples, digest_of

_SMALLEST_LAYER = 0.05  # of the largest; less is an adatom or a molecule
_FEWEST_ATOMS = 8  # unless a smaller cell repeats
_HUGE = 1e100  # its square still fits in a float
_PLAUSIBLE_BOND = (0.08, 0.5)  # nm
_GRAPHENE_BOND = (0.12, 0.18)  # nm, however strained


@dataclass(frozen=True)
class _Stack:
    """The layers of some of a frame's atoms, by their numbers, as indices into `members`."""

    members: np.ndarray
    joined: Joined
    nearest: np.ndarray
    layers: dict[int, np.ndarray]

    @property
    def bond(self) -> float:
        return float(np.median(self.nearest))


def layer_of(frame: Frame, source: SurfaceFile, lattice: Lattice) -> Samples:
    numbers = np.vstack([frame.positions, frame.cell, frame.origin])
    if not (np.abs(numbers) < _HUGE).all():
        raise source.error(f"{frame.description} holds numbers that are not finite, or are huge")
    everything = np.arange(len(frame.positions))
    if frame.carbon is None or frame.carbon.all() or not frame.carbon.any():
        return _sheet(frame, _stack(frame, everything, source), source, lattice)

    whole = None
    with suppress(InputError):
        whole = _stack(frame, everything, source)
        if frame.states_periodic:
            # A dump or an XYZ file keeps what is bonded to the sheet's edges, as it always has:
            # a run resumes only on the same heights.
            return _sheet(frame, whole, source, lattice)
    try:
        carbon = _carbon_stack(frame, whole, source)
    except InputError:
        if whole is None or not whole.layers:
            raise
        return _sheet(frame, whole, source, lattice)
    if whole is not None and source.layer in whole.layers.keys() - carbon.layers.keys():
        with suppress(InputError):
            return _sheet(frame, whole, source, lattice)
    return _sheet(frame, carbon, source, lattice)


def _stack(frame: Frame, members: np.ndarray, source: SurfaceFile) -> _Stack:
    frame = replace(frame, positions=frame.positions[members])
    too_few = source.error(f"{len(members)} atoms are too few for a surface")
    if len(members) < 2:
        raise too_few
    nearest = nearest_distances(frame)
    bond = float(np.median(nearest))
    if bond == 0:
        raise source.error("its atoms lie on top of each other")
    joined = joined_up(frame, nearest, source)
    if len(members) < _FEWEST_ATOMS and len(joined.periods) < 2:
        raise too_few
    is_plausible = _PLAUSIBLE_BOND[0] < bond * _factors(frame, source)[0] < _PLAUSIBLE_BOND[1]
    if source.physical and source.file_xy_unit is None and not is_plausible:
        raise source.error(
            f"its atoms are {bond:.3g} apart, which cannot be {frame.unit}; set file_xy_unit",
            "file_xy_unit",
        )
    layers = _layers(joined.positions, joined.periods, bond)
    return _Stack(members, joined, nearest, dict(enumerate(layers, 1)))


def _carbon_stack(frame: Frame, whole: _Stack | None, source: SurfaceFile) -> _Stack:
    """The layers of the carbon alone, with the numbers that they have among all layers."""
    assert frame.carbon is not None
    members = np.flatnonzero(frame.carbon)
    # The carbon of a carbide, or of methanol, is not bonded to carbon.
    bonded = has_bonds(replace(frame, positions=frame.positions[members]))
    stack = _stack(frame, members[bonded], source)
    if not (layers := list(stack.layers.values())):
        raise source.error("its carbon atoms form no bonded sheet")
    numbers = list(range(1, len(layers) + 1))
    if whole is not None:
        number_of = np.zeros(len(frame.positions), int)
        for number, layer in whole.layers.items():
            number_of[layer] = number
        among_all = [int(np.bincount(number_of[stack.members[layer]]).argmax()) for layer in layers]
        if len(set(among_all) - {0}) == len(layers):
            numbers = among_all
    return replace(stack, layers=dict(zip(numbers, layers, strict=True)))


def _factors(frame: Frame, source: SurfaceFile) -> tuple[float, float]:
    """Deck lengths per unit of the file, in the plane and along z."""
    factor = scale(source, "file_xy_unit", frame.unit)
    return factor, factor if source.file_z_unit is None else scale(source, "file_z_unit", None)


def _sheet(frame: Frame, stack: _Stack, source: SurfaceFile, lattice: Lattice) -> Samples:
    factor, z_factor = _factors(frame, source)
    layer, which = _choose(stack, z_factor, source)
    positions, periods = stack.joined.positions[layer], stack.joined.periods
    _refuse_overhangs(positions, stack.bond, source)
    bounds = _bounds(positions, periods, frame.origin)
    if np.diff(bounds).min() < stack.bond:
        raise source.error("its atoms do not spread over the x-y plane")

    carbon = None if frame.carbon is None else frame.carbon[stack.members[layer]]
    notes, warnings = _on_elements(frame, carbon, source)
    strays = len(stack.members) - sum(map(len, stack.layers.values()))
    if strays and not notes:
        notes.append(f"{strays} of its atoms belong to no layer")
    bond = float(np.median(stack.nearest[layer])) * factor
    if source.physical and not _GRAPHENE_BOND[0] < bond < _GRAPHENE_BOND[1]:
        warnings.append(
            f"the atoms of {source.path.name} are {bond:.3g} nm apart, and graphene's 0.142 nm; "
            "check file_xy_unit and layer"
        )
    sides = [side and side * factor for side in periodic_sides(periods, stack.bond, frame.rounding)]
    positions, periods = positions * [factor, factor, z_factor], periods * factor
    notes += [*stack.joined.notes, *notes_on_tiling(periods, sides, bond, lattice, source.taper)]
    chosen = [stack.members] if len(stack.members) < len(frame.positions) else []
    return Samples(
        Points(positions, bounds * factor, periods, carbon),
        f"{len(positions)} atoms{which} in {frame.description}",
        digest_of(frame.positions, frame.cell, frame.periodic, factor, *chosen),
        notes=tuple(notes),
        warnings=(*warnings, *stack.joined.warnings),
        size=(sides[0], sides[1]) if sides[0] and sides[1] else None,
        is_atoms=True,
    )


def _bounds(positions: np.ndarray, periods: np.ndarray, origin: np.ndarray) -> np.ndarray:
    bounds = np.column_stack([positions[:, :2].min(axis=0), positions[:, :2].max(axis=0)])
    widths = np.abs(periods).max(axis=0, initial=0)
    if len(periods) == 2:  # the rectangle with the cell's area, on its longest side in x
        widths[1] = abs(periods[0, 0] * periods[1, 1] - periods[0, 1] * periods[1, 0]) / widths[0]
    for axis in np.flatnonzero(widths):
        bounds[axis] = origin[axis], origin[axis] + widths[axis]
    return bounds


def _on_elements(
    frame: Frame, carbon: np.ndarray | None, source: SurfaceFile
) -> tuple[list[str], list[str]]:
    """Notes and warnings. `carbon` marks the carbon among the layer's atoms."""
    if frame.carbon is None or carbon is None or frame.carbon.all():
        return [], []
    if not frame.carbon.any():
        return ["none of its atoms is named as carbon"], []
    if not carbon.any():
        return [], [f"the layer taken from {source.path.name} holds no carbon; check layer"]
    if not carbon.all():
        return [f"{(~carbon).sum()} of the layer's atoms are not carbon"], []
    return [f"the carbon is taken, without {(~frame.carbon).sum()} atoms of other elements"], []


def _layers(positions: np.ndarray, periods: np.ndarray, bond: float) -> list[np.ndarray]:
    """The atoms of each layer, from the bottom up. Unlike a cut in z, this follows ripples."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(positions)
    images = with_images(np.column_stack([positions, np.arange(count)]), periods, 4 * bond)
    distances, neighbours = neighbours_of(images[:count, :3], images[:, :3], 6)
    neighbours = images[neighbours, 3].astype(np.int64)
    nearest = distances[:, 0]
    bonded = distances < BOND_RANGE * np.minimum(nearest[:, None], nearest[neighbours])
    bonds = (np.nonzero(bonded)[0], neighbours[bonded])
    graph = coo_array((np.ones(bonded.sum()), bonds), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    # A honeycomb has an atom on every 1.3 squared bonds, so a small cell holds few.
    room = abs(np.linalg.det(periods)) / (1.3 * bond**2) if len(periods) == 2 else np.inf
    fewest = _FEWEST_ATOMS if sizes.max() >= _FEWEST_ATOMS else max(2, 0.7 * room)
    large = np.flatnonzero(sizes >= max(fewest, _SMALLEST_LAYER * sizes.max()))
    layers = [np.flatnonzero(labels == label) for label in large]
    return sorted(layers, key=lambda layer: positions[layer, 2].mean())


def _choose(stack: _Stack, factor: float, source: SurfaceFile) -> tuple[np.ndarray, str]:
    layers, heights = stack.layers, stack.joined.positions[:, 2]
    if not layers:
        raise source.error("its atoms form no bonded sheet")
    if source.layer is None and len(layers) == 1:
        return next(iter(layers.values())), ""
    if source.layer is None or source.layer not in layers:
        listing = "; ".join(
            f"{n} for the {len(layer)} atoms around z = {heights[layer].mean() * factor:.4g}"
            for n, layer in layers.items()
        )
        holds = f"{len(layers)} layers" if len(layers) > 1 else "one layer"
        of = "" if max(layers) == len(layers) else " of carbon"
        raise source.error(f"it holds {holds}{of}; set layer to {listing}", "layer")
    return layers[source.layer], f" of layer {source.layer} (of {max(layers)})"


def _refuse_overhangs(positions: np.ndarray, bond: float, source: SurfaceFile) -> None:
    distances, neighbours = neighbours_of(positions[:, :2], positions[:, :2], 1)
    rise = np.abs(positions[:, 2] - positions[neighbours[:, 0], 2])
    if (steep := np.flatnonzero(rise > np.maximum(2 * distances[:, 0], bond / 2))).size:
        x, y, _ = positions[steep[0]]
        raise source.error(
            f"the layer has atoms above one another near x = {x:.4g}, y = {y:.4g} (in the file's "
            "units), so it has no single height; the sheet must lie in x-y, and a substrate or "
            "adatoms must be removed, or the file must name the elements"
        )
