"""The sheet and the initial state that validated settings describe."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from parqlb.deck.moving import MovingFormula
from parqlb.deck.rules import FILE_OPTIONS
from parqlb.deck.schema import NAMES_IN, STATES, Settings
from parqlb.keys.formula import Formula
from parqlb.model.fields import Field, Vector, evaluate, gradient, plus
from parqlb.model.lattice import Lattice
from parqlb.model.random_fields import RandomField
from parqlb.model.sheet import Sheet
from parqlb.model.strain.displacement import SLOPE_STEP
from parqlb.model.units import NATURAL, Units, physical
from parqlb.states.initial import InitialState
from parqlb.surfaces.heightmap import HeightMap
from parqlb.surfaces.load import height_map_of
from parqlb.surfaces.options import SurfaceFile


def build_lattice(settings: Settings) -> Lattice:
    """Return the grid that [lattice] describes."""
    box = settings.lattice
    layer = box.absorber_width, box.absorber_strength
    return Lattice(box.nx, box.ny, box.lx, box.ly or 0.0, *box.boundaries, *layer)


def load_height_file(settings: Settings) -> HeightMap | None:
    """Read `surface.height_file`, if there is one, and place it in the box."""
    if settings.surface.height_file is None:
        return None
    options = _arguments(settings, *FILE_OPTIONS)
    path, in_nm = settings.surface.height_file.absolute(), settings.model.units == "physical"
    return height_map_of(SurfaceFile(path, in_nm, **options), build_lattice(settings))


def build_sheet(settings: Settings, height_map: HeightMap | None) -> Sheet:
    """Return the sheet, with the random ripples and disorder added to its fields."""
    lattice = build_lattice(settings)
    given = arguments_for(Sheet, settings, "model", "surface", "fields")
    height = given.get("height") if height_map is None else height_map
    ripples = _random(lattice, settings, "surface", "ripple")
    disorder = _random(lattice, settings, "fields", "disorder")
    given["units"] = _units(settings)
    given["height"] = _sum(height, ripples, lattice, "surface.height")
    given["potential"] = _sum(given.get("potential"), disorder, lattice, "fields.potential")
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


def _units(settings: Settings) -> Units:
    model = settings.model
    return physical(model.fermi_velocity) if model.units == "physical" else NATURAL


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


def _random(
    lattice: Lattice, settings: Settings, section: str, stream: Literal["ripple", "disorder"]
) -> RandomField | None:
    rms, length, seed = (settings[f"{section}.{stream}_{end}"] for end in ("rms", "length", "seed"))
    return RandomField(lattice, rms, length, seed, stream) if rms else None


def _sum(
    given: Field | float | None, random: Field | None, lattice: Lattice, key: str
) -> Field | float | None:
    if given is None or random is None:
        return given if random is None else random
    return _Sum((given, random), SLOPE_STEP * min(lattice.dx, lattice.dy), key)


class _Sum:
    """A sum of fields, in which each term keeps its own gradient."""

    def __init__(self, terms: tuple[Field | float, ...], step: float, key: str) -> None:
        self.terms, self._step, self._key = terms, step, key

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return plus(*(evaluate(term, x, y, self._key) for term in self.terms))

    def gradient(self, x: np.ndarray, y: np.ndarray) -> Vector:
        slopes = [gradient(term, x, y, self._step, self._key) for term in self.terms]
        return plus(*(slope[0] for slope in slopes)), plus(*(slope[1] for slope in slopes))
