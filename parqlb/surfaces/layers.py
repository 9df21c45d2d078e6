"""One sheet out of a frame of atoms. Where the elements are named, a sheet is carbon."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.bonding import neighbours_of
from parqlb.surfaces.cells import has_gap, is_upright, notes_on_tiling, periodic_sides
from parqlb.surfaces.lengths import scale
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import Points, Samples, digest_of
from parqlb.surfaces.stacks import Stack, stack_of

_HUGE = 1e100  # its square still fits in a float
_PLAUSIBLE_BOND = (0.08, 0.5)  # nm
_GRAPHENE_BOND = (0.12, 0.18)  # nm, however strained
_MOST_LISTED_KINDS, _MOST_LISTED_LAYERS = 4, 30


class _Layer(NamedTuple):
    """A layer's atoms, as indices into its stack, and its mean height among all the layers."""

    stack: Stack
    indices: np.ndarray
    height: float

    @property
    def atoms(self) -> np.ndarray:
        """The indices of its atoms in the frame."""
        return self.stack.members[self.indices]


def layer_of(frame: Frame, source: SurfaceFile, lattice: Lattice) -> Samples:
    """Return the heights of the layer that the deck asks for, or of the only sheet."""
    numbers = np.vstack([frame.positions, frame.cell, frame.origin])
    if not (np.abs(numbers) < _HUGE).all():
        raise source.error(f"{frame.description} holds numbers that are not finite, or are huge")
    carbon = whole = None
    if frame.carbon is not None and frame.carbon.any() and not frame.carbon.all():
        with suppress(InputError):
            carbon = stack_of(frame, source, only_carbon=True)
    if carbon is None:
        sheets = layers = _layers(stack_of(frame, source))
    else:
        with suppress(InputError):
            whole = _with_substrate(stack_of(frame, source))
        sheets = _layers(carbon)
        layers = _among(_layers(whole), sheets, len(frame.positions)) if whole else sheets
    layer, which = _choose(layers, sheets[0].stack, frame, source)
    digest = _digest(frame, layer, layers, whole, source)
    return _sheet(frame, layer, which, digest, source, lattice)


def _layers(stack: Stack) -> list[_Layer]:
    return [_Layer(stack, at, stack.frame.positions[at, 2].mean()) for at in stack.layers]


def _with_substrate(whole: Stack) -> Stack | None:
    """Return the stack of all atoms, unless they fill the cell, so that none is at the bottom."""
    frame, bond = whole.frame, float(np.median(whole.nearest))
    upright = [k for k in range(3) if frame.periodic[k] and is_upright(frame.cell[k])]
    return whole if all(has_gap(frame.positions, frame.cell, k, bond) for k in upright) else None


def _among(layers: list[_Layer], sheets: list[_Layer], count: int) -> list[_Layer]:
    """Put each sheet of carbon in its place among all layers, if each has one of its own."""
    place_of = np.full(count, len(layers))
    for place, layer in enumerate(layers):
        place_of[layer.atoms] = place
    places = {int(np.bincount(place_of[sheet.atoms]).argmax()): sheet for sheet in sheets}
    if len(places.keys() - {len(layers)}) < len(sheets):
        return sheets
    return [places.get(n, layer)._replace(height=layer.height) for n, layer in enumerate(layers)]


def _choose(
    layers: list[_Layer], of_sheets: Stack, frame: Frame, source: SurfaceFile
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
        f"{n} for the {len(layer.atoms)} atoms{_kinds(frame, layer.atoms)} around "
        f"{'xyz'[layer.stack.normal]} = {layer.height * z_factor:.4g}"
        for n, layer in enumerate(layers[:_MOST_LISTED_LAYERS], 1)
    ]
    holds = f"{len(sheets)} layers" if len(sheets) > 1 else "one layer"
    if len(of_sheets.members) < len(frame.positions):
        holds += " of carbon"
    order = ". They are counted from the bottom" if len(layers) > 1 else ""
    raise source.error(f"it holds {holds}; set layer to {'; '.join(listing)}{order}", "layer")


def _kinds(frame: Frame, atoms: np.ndarray) -> str:
    """Name the elements or types of these atoms, the commonest first, as in " of B and N"."""
    if frame.kinds is None:
        return ""
    kinds = [kind for kind, _ in Counter(frame.kinds[atom] for atom in atoms).most_common()]
    if len(kinds) > _MOST_LISTED_KINDS:
        kinds[_MOST_LISTED_KINDS - 1 :] = ["others"]
    return " of " + " and ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))


def _digest(
    frame: Frame, layer: _Layer, layers: list[_Layer], whole: Stack | None, source: SurfaceFile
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
) -> Samples:
    factor, z_factor = _factors(frame, source)
    stack = layer.stack
    positions, periods = stack.frame.positions[layer.indices], stack.periods.vectors
    _refuse_overhangs(positions, stack.bond, source)
    bounds = _bounds(positions, periods, stack.frame.origin)
    if np.diff(bounds).min() < stack.bond:
        raise source.error("its atoms do not spread over the x-y plane")

    carbon = None if frame.carbon is None else frame.carbon[layer.atoms]
    notes, warnings = _on_elements(frame, layer, source)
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
    return Samples(
        Points(positions, bounds * factor, periods, carbon),
        f"{len(positions)} atoms{which} in {frame.description}",
        digest,
        notes=tuple(notes),
        warnings=(*warnings, *stack.periods.warnings),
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


def _on_elements(frame: Frame, layer: _Layer, source: SurfaceFile) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on what the layer is made of."""
    name, kinds = source.path.name, _kinds(frame, layer.atoms)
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
        left_out = (
            "1 atom of another element" if others == 1 else f"{others} atoms of other elements"
        )
        return [f"the carbon is taken, without {left_out}"], []
    lack = "no sheet of carbon" if carbon.any() else "no carbon"
    return [], [
        f"the layer taken from {name} holds {lack}, so its atoms{kinds} give the heights; check "
        "layer, and the file's elements"
    ]


def _refuse_overhangs(positions: np.ndarray, bond: float, source: SurfaceFile) -> None:
    distances, neighbours = neighbours_of(positions[:, :2], positions[:, :2], 1)
    rise = np.abs(positions[:, 2] - positions[neighbours[:, 0], 2])
    if (steep := np.flatnonzero(rise > np.maximum(2 * distances[:, 0], bond / 2))).size:
        x, y, _ = positions[steep[0]]
        raise source.error(
            f"the layer has atoms above one another near x = {x:.4g}, y = {y:.4g} (in the file's "
            "units), so it has no single height; the sheet's normal must be along x, y or z, and a "
            "substrate or adatoms must be removed, or the file must name the elements"
        )
