"""The flux that a magnetic boundary allows, and the layer inside an absorbing one."""

import math

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.fields import ZERO
from parqlb.physics.lattice import Lattice
from parqlb.physics.units import Units

_FIELD_TOLERANCE = 1e-6  # relative; wide enough for the seven digits that the refusal prints
_LAYER_FRACTION = 0.1  # of the box, at each edge
# ∫W dx across a layer. It lets exp(−2 ∫W dx) = 8e-7 of a massless wave through, head on.
LAYER_DEPTH = 7.0


def is_absorbing(lattice: Lattice, axis: int) -> bool:
    """A single column stands for an endless sheet, which has no edge along y."""
    return (lattice.boundary_x, lattice.boundary_y)[axis] == "absorbing" and lattice.shape[axis] > 1


def layer_widths(lattice: Lattice) -> dict[int, float]:
    """For each axis that absorbs."""
    return {axis: layer_width(lattice, axis) for axis in (0, 1) if is_absorbing(lattice, axis)}


def flux_quantum(lattice: Lattice, charge: float, units: Units) -> float:
    """Return the field, in deck units, that puts one flux quantum through the box."""
    return 2 * math.pi * units.field_scale / (abs(charge) * lattice.lx * lattice.ny * lattice.dy)


def commensurate_field(lattice: Lattice, b: float, charge: float, units: Units) -> float:
    """The field `b`, in deck units, made exact where the boundaries quantise it.

    A torus holds a whole number of flux quanta: q b lx ly = 2πħ N. An absorbing edge cuts it open.
    """
    if lattice.boundary_x != "magnetic" or is_absorbing(lattice, 1) or charge == 0:
        return b
    quantum = flux_quantum(lattice, charge, units)
    quanta = b / quantum
    if abs(quanta - round(quanta)) <= _FIELD_TOLERANCE * abs(quanta):
        return round(quanta) * quantum
    below, above = (
        f"b = {count * quantum:.7g} {units.field}".rstrip() + f" ({abs(count)})"
        for count in (math.floor(quanta), math.ceil(quanta))
    )
    raise InputError(
        f"a magnetic boundary needs a whole number of flux quanta through the box, but b = {b:.7g} "
        f"gives {abs(quanta):.7g}. The nearest fields that fit are {below} and {above}",
        "fields.b",
    )


def layer_width(lattice: Lattice, axis: int) -> float:
    """The width of the absorbing layer at each end of an axis."""
    length, width = (lattice.lx, lattice.ly)[axis], lattice.absorber_width
    if width is None:
        return _LAYER_FRACTION * length
    if not 0 < width < length / 2:
        raise InputError(
            f"must be positive and less than half of l{'xy'[axis]} = {length:g}, not {width!r}",
            "lattice.absorber_width",
        )
    return width


def layer_depth(lattice: Lattice, units: Units, axis: int) -> float:
    """∫W dx across that layer."""
    edge = np.full((1, 1), (lattice.lx, lattice.ly)[axis] / 2)
    return absorption(lattice, units, axis, edge).item() * layer_width(lattice, axis) / 3


def absorption(lattice: Lattice, units: Units, axis: int, coordinate: np.ndarray) -> np.ndarray:
    """W = W₀ s², in internal units, where s goes from 0 to 1 across the layer."""
    if not is_absorbing(lattice, axis):
        return ZERO
    width, strength = layer_width(lattice, axis), lattice.absorber_strength
    if strength is not None and not 0 < strength < math.inf:
        message = f"must be a positive energy, not {strength!r}"
        raise InputError(message, "lattice.absorber_strength")
    peak = 3 * LAYER_DEPTH / width if strength is None else strength / units.energy_scale
    start = (lattice.lx, lattice.ly)[axis] / 2 - width
    depth = np.maximum(np.abs(coordinate) - start, 0) / width
    return peak * depth * depth
