"""The coefficients of the Dirac equation, as the functions of position that a grid must resolve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import sample
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE
from parqlb.model.terms import TERMS


class Coefficient(NamedTuple):
    """The part of H that one key gives, with its components along the first axis of `values`."""

    key: str
    #: A function of the coordinates along the box's sides. It gives energies in internal units.
    values: Callable[[np.ndarray, np.ndarray], np.ndarray]
    #: Whether it holds the slopes of the key's field, so that a step in it is a kink in the field.
    is_slope: bool = False
    #: Whether the grid takes its mean over each cell that has a step.
    is_averaged: bool = False


def coefficients(
    sheet: Sheet, momentum: float, without_gauge_along: int | None = None
) -> list[Coefficient]:
    """Return the coefficients that vary. A velocity counts as the energy that `momentum` has.

    The links along an axis are exact for 𝒜 along it, which can therefore be left out.
    """
    kept = [axis for axis in (0, 1) if axis != without_gauge_along]

    def of_field(name: str, factor: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        field = getattr(sheet, name)
        return lambda x, y: _stacked(x, y, factor * sample(field, *sheet.lattice.cartesian(x, y)))

    def of_surface(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        speeds = (momentum * part for part in sheet.box_velocity(x, y))
        gauge = sheet.pseudo_potential(x, y)
        return _stacked(x, y, *speeds, *(gauge[axis] for axis in kept))

    found = [
        Coefficient(term.key, of_field(term.name, 1 / sheet.units.energy_scale), is_averaged=True)
        for term in TERMS
        if callable(getattr(sheet, term.name))
    ]
    gauges = [("ax", "ay")[axis] for axis in kept]
    for name in filter(lambda name: callable(getattr(sheet, name)), gauges):
        coupling = sheet.charge / sheet.units.field_scale
        found.append(Coefficient(f"fields.{name}", of_field(name, coupling)))
    if surface := [name for name in (*SHAPE, *METRIC) if callable(getattr(sheet, name))]:
        found.append(Coefficient(f"surface.{surface[0]}", of_surface, surface[0] in SHAPE))
    return found


def _stacked(x: np.ndarray, y: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(x, y, *parts)[2:])
