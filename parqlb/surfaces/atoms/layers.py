"""Sort a frame's atoms into layers, and return the heights of the layer that is the sheet.

Each layer is put in one piece and laid flat, and the layers are counted from the bottom. Where the
file names its elements, a sheet is made of carbon.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces.atoms.bonds import (
    BOND_RANGE,
    FEWEST_ATOMS,
    Network,
    Periods,
    bond_network,
    has_gap,
    is_upright,
    neighbours_of,
    notes_on_tiling,
    periodic_sides,
    periods_of,
    shortest_bond,
)
from parqlb.surfaces.atoms.frames import Frame
from parqlb.surfaces.lengths import scale
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import HeightSamples, Points, digest_of

_PLAUSIBLE_BOND = (0.08, 0.5)  # nm; the range is wide, but a wrong unit is off by ten times or more
_GRAPHENE_BOND = (0.12, 0.18)  # nm; graphene's 0.142 nm, however strained
_SMALLEST_LAYER = 0.05  # of the largest layer's atoms; less is taken for adatoms or molecules

# These lengths are in units of the bond length.
_VACUUM = 3.5  # 5 Å, which no gap between two layers in contact reaches
_SAME_GAP = 0.5  # heat and stacking change the gap between two layers by less


@dataclass(frozen=True)
class LayerStack:
    """The layers that some of a frame's atoms form. `members` are those atoms' indices.

    `frame` holds the members alone, joined up and turned flat, and `normal` is the file's axis
    that has become z. `layers` are indices into the members, from the bottom. `adatoms` stand on
    a layer and have been taken from it. `bond` is the median of `nearest` in the layers.
    """

    members: np.ndarray
    frame: Frame
    nearest: np.ndarray
    layers: list[np.ndarray]
    adatoms: np.ndarray
    periods: Periods
    normal: int
    bond: float


class _Layer(NamedTuple):
    """A layer's atoms, as indices into its stack, and its mean height among all the layers."""

    stack: LayerStack
    indices: np.ndarray
    height: float

    @property
    def atoms(self) -> np.ndarray:
        """The indices of its atoms in the frame."""
        return self.stack.members[self.indices]


def layer_of(frame: Frame, source: SurfaceFile, lattice: Lattice) -> HeightSamples:
    """Return the heights of the layer that the deck asks for, or of the only sheet."""
    numbers = np.vstack([frame.positions, frame.cell, frame.origin])
    if not (np.abs(numbers) < 1e100).all():  # their squares must fit in a float
        raise source.error(f"{frame.description} holds numbers that are not finite, or are huge")
    # Among several elements the sheets are sought in the carbon alone. The stack of all atoms is
    # still needed, because `layer` counts a substrate too.
    carbon = whole = None
    if frame.carbon is not None and frame.carbon.any() and not frame.carbon.all():
        with suppress(InputError):
            carbon = _stack_of(frame, source, only_carbon=True)
    if carbon is None:
        sheets = layers = _layers(_stack_of(frame, source))
    else:
        with suppress(InputError):
            whole = _with_substrate(_stack_of(frame, source))
        sheets = _layers(carbon)
        layers = _merged(_layers(whole), sheets, len(frame.positions)) if whole else sheets
    layer, which = _choose(layers, sheets[0].stack, frame, source)
    digest = _digest(frame, layer, layers, whole, source)
    return _sheet(frame, layer, which, digest, source, lattice)


def _layers(stack: LayerStack) -> list[_Layer]:
    return [_Layer(stack, at, stack.frame.positions[at, 2].mean()) for at in stack.layers]


def _with_substrate(whole: LayerStack) -> LayerStack | None:
    """Return the stack of all atoms, or None if they fill the cell and so have no bottom."""
    frame, bond = whole.frame, float(np.median(whole.nearest))
    upright = [k for k in range(3) if frame.periodic[k] and is_upright(frame.cell[k])]
    return whole if all(has_gap(frame.positions, frame.cell, k, bond) for k in upright) else None


def _merged(layers: list[_Layer], sheets: list[_Layer], count: int) -> list[_Layer]:
    """Put each sheet of carbon in its place among all the layers, if no two share a place."""
    place_of = np.full(count, len(layers))
    for place, layer in enumerate(layers):
        place_of[layer.atoms] = place
    places = {int(np.bincount(place_of[sheet.atoms]).argmax()): sheet for sheet in sheets}
    if len(places.keys() - {len(layers)}) < len(sheets):
        return sheets
    return [places.get(n, layer)._replace(height=layer.height) for n, layer in enumerate(layers)]


def _choose(
    layers: list[_Layer], of_sheets: LayerStack, frame: Frame, source: SurfaceFile
) -> tuple[_Layer, str]:
    """Return the layer, and a phrase that says which it is."""
    sheets = [layer for layer in layers if layer.stack is of_sheets]
    factor, z_factor = _factors(frame, source)
    is_plausible = _PLAUSIBLE_BOND[0] < of_sheets.bond * factor < _PLAUSIBLE_BOND[1]
    if source.physical and source.file_xy_unit is None and not is_plausible:
        raise source.error(
            f"its atoms are {of_sheets.bond:.3g} apart, which cannot be {frame.unit}; set "
            "file_xy_unit",
            "file_xy_unit",
        )
    if source.layer is None and len(sheets) == 1:
        return sheets[0], ""
    if source.layer is not None and source.layer in range(1, len(layers) + 1):
        return layers[int(source.layer) - 1], f" of layer {source.layer} (of {len(layers)})"
    listing = [
        f"{n} for the {len(layer.atoms)} atoms{_named_kinds(frame, layer.atoms)} around "
        f"{'xyz'[layer.stack.normal]} = {layer.height * z_factor:.4g}"
        for n, layer in enumerate(layers[:30], 1)
    ]
    holds = f"{len(sheets)} layers" if len(sheets) > 1 else "one layer"
    if len(of_sheets.members) < len(frame.positions):
        holds += " of carbon"
    order = ". They are counted from the bottom" if len(layers) > 1 else ""
    raise source.error(f"it holds {holds}; set layer to {'; '.join(listing)}{order}", "layer")


def _named_kinds(frame: Frame, atoms: np.ndarray) -> str:
    """Name the elements or types of these atoms, the commonest first, as in " of B and N"."""
    if frame.kinds is None:
        return ""
    kinds = [kind for kind, _ in Counter(frame.kinds[atom] for atom in atoms).most_common()]
    if len(kinds) > 4:
        kinds[3:] = ["others"]
    return " of " + " and ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))


def _digest(
    frame: Frame, layer: _Layer, layers: list[_Layer], whole: LayerStack | None, source: SurfaceFile
) -> str:
    """Hash the frame, and whatever else decides the heights.

    A checkpoint holds the digest, so a frame must keep it for as long as it gives the same sheet.
    In a dump or an XYZ file, the choice of carbon is hashed only where it makes a difference.
    """
    stack = layer.stack
    is_chosen = len(stack.members) < len(frame.positions)
    if whole and frame.states_periodic and (source.layer or len(whole.layers) == 1):
        is_alike = any(np.array_equal(layer.atoms, other) for other in whole.layers)
        is_alike &= np.array_equal(whole.periods.along, stack.periods.along)
        is_chosen &= bool(whole.adatoms.size) or not is_alike
    more = [stack.members] if is_chosen else []
    more += [stack.adatoms] if stack.adatoms.size else []
    # Across a face of the cell, the order from the bottom is not that of the file's z.
    heights = [np.median(frame.positions[each.atoms, stack.normal]) for each in layers]
    more += [layer.atoms] if source.layer and heights != sorted(heights) else []
    more += [frame.origin] if frame.hashes_origin and stack.periods.along.any() else []
    return digest_of(frame.positions, frame.cell, frame.periodic, _factors(frame, source)[0], *more)


def _factors(frame: Frame, source: SurfaceFile) -> tuple[float, float]:
    """Return the deck lengths per unit of the file, in the plane and along z."""
    factor = scale(source, "file_xy_unit", frame.unit)
    return factor, factor if source.file_z_unit is None else scale(source, "file_z_unit", None)


def _sheet(
    frame: Frame, layer: _Layer, which: str, digest: str, source: SurfaceFile, lattice: Lattice
) -> HeightSamples:
    """Return the chosen layer's atoms as samples in deck lengths, with notes and warnings."""
    factor, z_factor = _factors(frame, source)
    stack = layer.stack
    positions, periods = stack.frame.positions[layer.indices], stack.periods.vectors
    _refuse_overhangs(positions, stack.bond, source)
    bounds = _bounds(positions, periods, stack.frame.origin)
    if np.diff(bounds).min() < stack.bond:
        raise source.error("its atoms do not spread over the x-y plane")

    carbon = None if frame.carbon is None else frame.carbon[layer.atoms]
    notes, warnings = _remarks_on_elements(frame, layer, source)
    if strays := len(stack.members) - sum(map(len, stack.layers)):
        notes.append(f"{strays} of its atoms belong to no layer")
    if stack.normal != 2:
        x, y, z = np.roll(list("xyz"), 2 - stack.normal)
        notes.append(f"it stands upright and is turned: the file's {x}, {y}, {z} are x, y, z here")
    bond = float(np.median(stack.nearest[layer.indices])) * factor
    if source.physical and not _GRAPHENE_BOND[0] < bond < _GRAPHENE_BOND[1]:
        warnings.append(
            f"the atoms of {source.path.name} are {bond:.3g} nm apart, and graphene's 0.142 nm; "
            "check file_xy_unit and layer"
        )
    sides = [side and side * factor for side in periodic_sides(periods, stack.bond, frame.rounding)]
    positions, periods = positions * [factor, factor, z_factor], periods * factor
    notes += [*stack.periods.notes, *notes_on_tiling(periods, sides, bond, lattice, source.taper)]
    return HeightSamples(
        Points(positions, bounds * factor, periods, carbon),
        f"{len(positions)} atoms{which} in {frame.description}",
        digest,
        notes=tuple(notes),
        warnings=(*warnings, *stack.periods.warnings),
        size=(sides[0], sides[1]) if sides[0] and sides[1] else None,
        is_atoms=True,
    )


def _bounds(positions: np.ndarray, periods: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the layer's extent: one cell where it repeats, and that of its atoms elsewhere."""
    bounds = np.column_stack([positions[:, :2].min(axis=0), positions[:, :2].max(axis=0)])
    widths = np.abs(periods).max(axis=0, initial=0)
    if len(periods) == 2:  # the rectangle with the cell's area, on its longest side in x
        widths[1] = abs(periods[0, 0] * periods[1, 1] - periods[0, 1] * periods[1, 0]) / widths[0]
    for axis in np.flatnonzero(widths):
        bounds[axis] = origin[axis], origin[axis] + widths[axis]
    return bounds


def _remarks_on_elements(
    frame: Frame, layer: _Layer, source: SurfaceFile
) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on what the layer is made of."""
    name, kinds = source.path.name, _named_kinds(frame, layer.atoms)
    if frame.carbon is None:
        is_mixed = " and " in kinds
        return [f"it names no elements, so its atoms{kinds} all count"] if is_mixed else [], []
    if frame.carbon.all():
        return [], []
    if not frame.carbon.any():
        return ["none of its atoms is named as carbon"], []
    carbon = frame.carbon[layer.atoms]
    if carbon.all():
        others = (~frame.carbon).sum()
        what = "atom of another element" if others == 1 else "atoms of other elements"
        return [f"the carbon is taken, without {others} {what}"], []
    lack = "no sheet of carbon" if carbon.any() else "no carbon"
    return [], [
        f"the layer taken from {name} holds {lack}, so its atoms{kinds} give the heights; check "
        "layer, and the file's elements"
    ]


def _refuse_overhangs(positions: np.ndarray, bond: float, source: SurfaceFile) -> None:
    """Refuse a layer with atoms above one another, which no height h(x, y) describes."""
    distances, neighbours = neighbours_of(positions[:, :2], positions[:, :2], 1)
    rise = np.abs(positions[:, 2] - positions[neighbours[:, 0], 2])
    if (steep := np.flatnonzero(rise > np.maximum(2 * distances[:, 0], bond / 2))).size:
        x, y, _ = positions[steep[0]]
        raise source.error(
            f"the layer has atoms above one another near x = {x:.4g}, y = {y:.4g} (in the file's "
            "units), so it has no single height; the sheet's normal must be along x, y or z, and a "
            "substrate or adatoms must be removed, or the file must name the elements"
        )


def _stack_of(frame: Frame, source: SurfaceFile, only_carbon: bool = False) -> LayerStack:
    """Sort a frame's atoms, or its carbon alone, into one layer or more."""
    members = np.arange(len(frame.positions))
    if only_carbon:
        members = np.flatnonzero(np.asarray(frame.carbon))
    network = _network(frame, members, source)
    if only_carbon:  # leave out carbon with no bond to carbon, as in a carbide or in methanol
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
            shifts[layer] -= _lower_median(shifts[layer])
        positions += np.outer(shifts, cell[axis])
        if frame.periodic[axis] and is_upright(cell[axis]) and not network.overlaps[axis]:
            _pile_up(flat, axis, layers, bond)
    layers.sort(key=lambda layer: positions[layer, 2].mean())
    adatoms = np.flatnonzero(is_adatom)
    return LayerStack(members, flat, network.nearest, layers, adatoms, periods, normal, bond)


def _network(frame: Frame, members: np.ndarray, source: SurfaceFile) -> Network:
    """Return the bonds among the `members`, unless they are too few or coincide."""
    if len(members) < 2:
        raise source.error(f"{len(members)} atoms are too few for a surface")
    positions = frame.positions[members]
    # Projected on an irrational direction, only atoms at one place coincide.
    if 2 * np.unique(positions @ [1, np.e, np.pi]).size <= len(members):
        raise source.error("its atoms lie on top of each other")
    return bond_network(replace(frame, positions=positions))


def _large_groups(network: Network) -> list[np.ndarray]:
    """List each layer's atoms by following bonds, since ripples defeat a cut at fixed z."""
    sizes = np.bincount(network.groups)
    if sizes.max() >= FEWEST_ATOMS:
        is_large = sizes >= max(FEWEST_ATOMS, _SMALLEST_LAYER * sizes.max())
    else:
        is_large = network.closes.sum(axis=1) >= 2
    by_group, ends = np.argsort(network.groups, kind="stable"), np.cumsum(sizes)
    return [by_group[ends[n] - sizes[n] : ends[n]] for n in np.flatnonzero(is_large)]


def _adatoms(network: Network, layers: list[np.ndarray]) -> np.ndarray:
    """Mark the adatoms on a honeycomb: their bonds point one way, to atoms with four or more."""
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
    """Return the axis normal to the layers, along which bonds hardly extend. z is preferred."""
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
    cells -= _lower_median(np.repeat(cells, list(map(len, layers))))
    for layer, count in zip(layers, cells, strict=True):
        frame.positions[layer] += count * vector


def _lower_median(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[(values.size - 1) // 2]
