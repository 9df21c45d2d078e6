"""A torus holds a whole number of flux quanta, so either its field or its box has to give way."""

import math
from dataclasses import replace
from typing import Any

from parqlb.arguments import is_real
from parqlb.errors import InputError
from parqlb.model.lattice import Lattice, is_absorbing, second_side
from parqlb.model.units import Units

QUANTA_KEY = "fields.flux_quanta"
_FIELD_TOLERANCE = 1e-6  # relative; wide enough for the seven digits that the refusal prints
_MOST_QUANTA = 2**53  # beyond it a float cannot tell whole numbers from others


def flux_quantum(lattice: Lattice, charge: float, units: Units) -> float:
    """Return the field, in deck units, that puts one flux quantum through the box."""
    of_rectangle = abs(charge) * lattice.lx * lattice.ny * lattice.dy
    return 2 * math.pi * units.field_scale / (of_rectangle * second_side(lattice)[1])


def commensurate_field(lattice: Lattice, b: float, charge: float, units: Units) -> float:
    """Return the field `b`, in deck units, made exact where the boundaries quantise it.

    A torus holds a whole number of flux quanta: q b × area = 2πħ N. An absorbing edge cuts it open.
    """
    if lattice.boundary_x != "magnetic" or is_absorbing(lattice, 1) or charge == 0:
        return b
    quantum = flux_quantum(lattice, charge, units)
    quanta = b / quantum
    if _is_whole(quanta):
        return round(quanta) * quantum
    below, above = (
        f"b = {count * quantum:.7g} {units.field}".rstrip() + f" ({abs(count)})"
        for count in (math.floor(quanta), math.ceil(quanta))
    )
    raise InputError(
        f"a magnetic boundary needs a whole number of flux quanta through the box, but b = {b:.7g} "
        f"gives {abs(quanta):.7g}. The nearest fields that fit are {below} and {above}. Or "
        "give flux_quanta in place of b",
        "fields.b",
    )


def field_of_quanta(lattice: Lattice, quanta: Any, charge: float, units: Units) -> float:
    """Return the field, in deck units, that puts so many flux quanta through the box."""
    if not (is_real(quanta) and abs(quanta) <= _MOST_QUANTA and quanta == round(quanta)):
        raise InputError(f"must be a whole number, not {quanta!r:.60}", QUANTA_KEY)
    if lattice.ny == 1:
        message = "needs a box with an area, which a sheet with ny = 1 lacks. Give b instead"
        raise InputError(message, QUANTA_KEY)
    if not charge:
        raise InputError("has no meaning without a charge, and model.charge is 0", QUANTA_KEY)
    return 2 * math.pi * units.field_scale * quanta / (abs(charge) * lattice.area)


def fitted(lattice: Lattice, b: float | None, charge: float, units: Units) -> Lattice:
    """Return the lattice as a magnetic torus in the field `b`, as far as it has the leeway.

    Without `b`, the field is one of whole quanta already.
    """
    side, rounding, boundaries = lattice.leeway
    may_twist = "boundary_x" in boundaries or lattice.boundary_x == "magnetic"
    if not (may_twist and charge and lattice.ny > 1) or is_absorbing(lattice, 1):
        return lattice
    changes: dict[str, Any] = dict.fromkeys(boundaries, "magnetic")
    if b is None:
        return replace(lattice, **changes)
    if not (b and side):
        return lattice
    quanta = abs(b) / flux_quantum(lattice, charge, units)
    if not 1 / _MOST_QUANTA < quanta < _MOST_QUANTA:
        message = f"puts {quanta:.3g} flux quanta through the box, to which no side can be fitted"
        raise InputError(message, "fields.b")
    if rounding and not _is_whole(quanta):
        if rounding is math.floor and quanta < 1:
            raise InputError(
                f"puts only {quanta:.3g} of a flux quantum through the file's surface, and a "
                "magnetic box needs a whole one. Set surface.taper, so that the box can be larger",
                "fields.b",
            )
        changes[side] = getattr(lattice, side) * max(1, rounding(quanta)) / quanta
    return replace(lattice, **changes)


def _is_whole(quanta: float) -> bool:
    return abs(quanta - round(quanta)) <= _FIELD_TOLERANCE * abs(quanta)
