"""The sheet and the initial state that validated settings describe."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from parqlb.deck.moving import MovingFormula
from parqlb.deck.rules import FILE_OPTIONS
from parqlb.deck.schema import NAMES_IN, STATES, Settings
from parqlb.keys.formula import Formula
from parqlb.model.fields import Field, Vector, evaluate, gradient, plus
from parqlb.model.gridded import on_lattice
from parqlb.model.lattice import Lattice
from parqlb.model.random_fields import RandomField, Stream
from parqlb.model.sheet import Sheet
from parqlb.model.strain.displacement import SLOPE_STEP
from parqlb.model.units import NATURAL, Units, physical
from parqlb.states.initial import InitialState
from parqlb.surfaces.load import HeightMap
from parqlb.surfaces.options import SurfaceFile


def build_lattice(settings: Settings) -> Lattice:
    """Return the grid that [lattice] describes."""
    box = settings.lattice
    edges: dict[str, Any] = dict(zip(("boundary_x", "boundary_y"), box.boundaries, strict=True))
    return Lattice(**arguments_for(Lattice, settings, "lattice") | edges)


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
    """Return the sheet, with the random ripples and disorder added to its fields."""
    lattice = build_lattice(settings)
    given = arguments_for(Sheet, settings, "model", "surface", "fields")
    height = given.get("height") if height_map is None else height_map
    given["height"] = _with_random(height, "ripple", lattice, settings)
    given["potential"] = _with_random(given.get("potential"), "disorder", lattice, settings)
    given["units"] = build_units(settings)
    return Sheet(lattice, **given)


def build_state(settings: Settings) -> InitialState:
    """Return the state that [initial] describes."""
    kind = STATES[settings.initial.kind]
    return kind(**arguments_for(kind, settings, "initial"))


def arguments_for(kind: Callable[..., Any], settings: Settings, *sections: str) -> dict[str, Any]:
    """Return the values of those keys in these sections that `kind` takes as arguments."""
    names = inspect.signature(kind).parameters
    keys = (f"{section}.{name}" for section in sections for name in NAMES_IN[section])
    return _arguments(settings, *(key for key in keys if key.partition(".")[2] in names))


def _field(value: Any) -> Any:
    """Return a constant formula as a number, so that a zero costs nothing."""
    if not isinstance(value, Formula):
        return value
    if value.has_time:
        return MovingFormula(value)
    return value if value.value is None else value.value


def _arguments(settings: Settings, *keys: str) -> dict[str, Any]:
    return {
        key.partition(".")[2]: _field(settings[key]) for key in keys if settings[key] is not None
    }


def _with_random(
    given: Any, stream: Stream, lattice: Lattice, settings: Settings
) -> Field | float | None:
    """Return the height plus its random ripples, or the potential plus its disorder, if any."""
    key = "surface.height" if stream == "ripple" else "fields.potential"
    section = key.partition(".")[0]
    rms, length, seed = (settings[f"{section}.{stream}_{end}"] for end in ("rms", "length", "seed"))
    if not rms:
        return given
    random = RandomField(lattice, rms, length, seed, stream)
    return random if given is None else _Sum((given, random), lattice, key)


class _Sum:
    """A sum of fields, in which each term keeps its own gradient."""

    def __init__(self, terms: tuple[Field | float, ...], lattice: Lattice, key: str) -> None:
        self.terms, self._key = terms, key
        self._step = SLOPE_STEP * min(lattice.dx, lattice.dy)

    def on_lattice(self, old: Lattice, new: Lattice) -> "_Sum":
        return _Sum(tuple(on_lattice(term, old, new) for term in self.terms), new, self._key)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return plus(*(evaluate(term, x, y, self._key) for term in self.terms))

    def gradient(self, x: np.ndarray, y: np.ndarray) -> Vector:
        slopes = [gradient(term, x, y, self._step, self._key) for term in self.terms]
        return plus(*(slope[0] for slope in slopes)), plus(*(slope[1] for slope in slopes))
