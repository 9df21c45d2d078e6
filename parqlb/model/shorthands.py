"""The keys of a deck that a `Sheet` takes as arguments, and turns into its fields and its units.

Each of them reads None afterwards. So a copy of a sheet, which is made from its attributes, gets
the ripples and the disorder once, as parts of its `height` and its `potential`.
"""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np

from parqlb.arguments import from_later_layer, require_real
from parqlb.errors import InputError
from parqlb.model.fields import Field, Vector, evaluate, gradient, plus, terms_of
from parqlb.model.gridded import on_lattice
from parqlb.model.lattice import Lattice
from parqlb.model.random_fields import RandomField, Stream
from parqlb.model.strain.displacement import SLOPE_STEP
from parqlb.model.units import Units, physical

#: The key of the field to which each kind of randomness is added.
RANDOM_PARTS: dict[Stream, str] = {"ripple": "surface.height", "disorder": "fields.potential"}


def _optional() -> Any:
    return dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shorthands:
    """The arguments of a `Sheet` that stand for something else, which its docstring describes."""

    fermi_velocity: float | None = _optional()
    ripple_rms: float | None = _optional()
    ripple_length: float | None = _optional()
    ripple_seed: int | None = _optional()
    disorder_rms: float | None = _optional()
    disorder_length: float | None = _optional()
    disorder_seed: int | None = _optional()
    height_file: str | os.PathLike[str] | None = _optional()  # noqa: RUF009
    file_format: str | None = _optional()
    file_xy_unit: str | float | None = _optional()
    file_z_unit: str | float | None = _optional()
    file_size: float | tuple[float, float] | None = _optional()
    file_orientation: str | None = _optional()
    channel: str | int | None = _optional()
    frame: int | None = _optional()
    layer: int | None = _optional()
    crop: tuple[float, float, float, float] | None = _optional()
    level: str | None = _optional()
    smoothing: float | None = _optional()
    taper: float | None = _optional()
    taper_to: str | None = _optional()

    def _take_shorthands(self) -> dict[str, Any]:
        """Return those that were given, by name, and set them to None."""
        given = {name: value for name in NAMES if (value := getattr(self, name)) is not None}
        vars(self).update(dict.fromkeys(given))
        return given


NAMES = [each.name for each in dataclasses.fields(Shorthands)]
FILE_NAMES = NAMES[NAMES.index("height_file") :]


def units_with(units: Units, given: dict[str, Any]) -> Units:
    """Return the units with the `fermi_velocity` that is given, if one is."""
    if "fermi_velocity" not in given:
        return units
    if units.name != "physical":
        raise InputError('has an effect only with units="physical"', "model.fermi_velocity")
    return physical(given["fermi_velocity"])


def height_with(height: Any, lattice: Lattice | None, units: Units, given: dict[str, Any]) -> Any:
    """Return the surface in the `height_file` that is given, or else the height as it is."""
    options = {name: given[name] for name in FILE_NAMES if name in given}
    if (path := options.pop("height_file", None)) is None:
        for name in options:
            raise InputError("has an effect only with height_file", f"surface.{name}")
        return height
    if height is not None:
        message = "stands in place of height; give only one of the two"
        raise InputError(message, "surface.height_file")
    if not isinstance(path, str | os.PathLike):
        message = f"must be the path of a file, not {path!r:.60}. An array is given as height"
        raise InputError(message, "surface.height_file")
    return from_later_layer("surfaces.load.load_height")(path, lattice, units, **options)


def with_random(field: Any, stream: Stream, lattice: Lattice, given: dict[str, Any]) -> Any:
    """Return the height with the ripples that are given, or the potential with its disorder.

    They take the place of any that the field has already, and keep what is not given anew. That
    lets `dataclasses.replace` change only the seed, or only the strength.
    """
    key, names = RANDOM_PARTS[stream], ("rms", "length", "seed")
    asked = {name: given[f"{stream}_{name}"] for name in names if f"{stream}_{name}" in given}
    if not asked:
        return field
    values, stem = {"seed": 0}, f"{key.partition('.')[0]}.{stream}"
    for term in terms_of(field):
        if isinstance(term, RandomField) and term.stream == stream:
            values = {name: getattr(term, name) for name in names}
            field = None if term is field else field.terms[0]
    values |= asked
    if "rms" not in values:
        raise InputError(f"has an effect only with {stream}_rms", f"{stem}_{next(iter(asked))}")
    require_real(values["rms"], f"{stem}_rms")
    if not values["rms"]:
        return field
    if "length" not in values:
        raise InputError(f"is missing; {stream}_rms needs it", f"{stem}_length")
    require_real(values["length"], f"{stem}_length", positive=True)
    random = RandomField(lattice, stream=stream, **values)
    return random if field is None else _Sum((field, random), lattice, key)


class _Sum:
    """A sum of fields, in which each term keeps its own gradient."""

    def __init__(self, terms: tuple[Field | float, ...], lattice: Lattice, key: str) -> None:
        self.terms, self._key = terms, key
        self._step = SLOPE_STEP * min(lattice.dx, lattice.dy)

    def on_lattice(self, old: Lattice, new: Lattice) -> _Sum:
        return _Sum(tuple(on_lattice(term, old, new) for term in self.terms), new, self._key)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return plus(*(evaluate(term, x, y, self._key) for term in self.terms))

    def gradient(self, x: np.ndarray, y: np.ndarray) -> Vector:
        slopes = [gradient(term, x, y, self._step, self._key) for term in self.terms]
        return plus(*(slope[0] for slope in slopes)), plus(*(slope[1] for slope in slopes))
