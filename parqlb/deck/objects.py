"""The sheet and the initial state that validated settings describe."""

import inspect
from collections.abc import Callable
from typing import Any

from parqlb.deck.moving import MovingFormula
from parqlb.deck.rules import FILE_OPTIONS, broken_rule
from parqlb.deck.schema import KEYS, NAMES_IN, STATES, Settings
from parqlb.keys.formula import Formula
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.model.shorthands import FILE_NAMES
from parqlb.model.units import NATURAL, Units, physical
from parqlb.states.initial import InitialState
from parqlb.surfaces.load import HeightMap
from parqlb.surfaces.options import SurfaceFile


def build_lattice(settings: Settings) -> Lattice:
    """Return the grid that [lattice] describes."""
    return Lattice(**_in_effect(Lattice, settings, "lattice"))


def load_height_file(settings: Settings) -> HeightMap | None:
    """Read `surface.height_file`, if there is one, and place it in the box."""
    if settings.surface.height_file is None:
        return None
    return HeightMap(surface_file(settings), build_lattice(settings))


def surface_file(settings: Settings) -> SurfaceFile:
    """Return `surface.height_file` with the keys for reading it."""
    path, in_nm = settings["surface.height_file"].absolute(), settings.model.units == "physical"
    return SurfaceFile(path, in_nm, **_arguments(settings, *FILE_OPTIONS))


def build_units(settings: Settings) -> Units:
    """Return the units of the deck."""
    model = settings.model
    return physical(model.fermi_velocity) if model.units == "physical" else NATURAL


def build_sheet(settings: Settings, height_map: HeightMap | None) -> Sheet:
    """Return the sheet. Its surface file has been read already, by rank 0 for all ranks."""
    given = _in_effect(Sheet, settings, "model", "surface", "fields")
    for name in FILE_NAMES:
        given.pop(name, None)
    if height_map is not None:
        given["height"] = height_map
    return Sheet(build_lattice(settings), **given)


def build_state(settings: Settings) -> InitialState:
    """Return the state that [initial] describes."""
    kind = STATES[settings.initial.kind]
    return kind(**arguments_for(kind, settings, "initial"))


def arguments_for(kind: Callable[..., Any], settings: Settings, *sections: str) -> dict[str, Any]:
    """Return the values of those keys in these sections that `kind` takes as arguments."""
    names = inspect.signature(kind).parameters
    keys = (f"{section}.{name}" for section in sections for name in NAMES_IN[section])
    return _arguments(settings, *(key for key in keys if key.partition(".")[2] in names))


def _in_effect(kind: Callable[..., Any], settings: Settings, *sections: str) -> dict[str, Any]:
    """Return the same without the defaults that have no effect, which `kind` would refuse."""
    given = arguments_for(kind, settings, *sections)
    keys = (key for section in sections for name in given if (key := f"{section}.{name}") in KEYS)
    idle = {key.partition(".")[2] for key in keys if broken_rule(key, settings)}
    return {name: value for name, value in given.items() if name not in idle}


def as_argument(value: Any) -> Any:
    """Return a key's value as a script gives it. A constant is a number, which costs nothing."""
    if not isinstance(value, Formula):
        return value
    if value.has_time:
        return MovingFormula(value)
    return value if value.value is None else value.value


def _arguments(settings: Settings, *keys: str) -> dict[str, Any]:
    return {
        key.partition(".")[2]: as_argument(settings[key])
        for key in keys
        if settings[key] is not None
    }
