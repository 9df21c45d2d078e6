"""The change of a moving sheet since its start, in the terms in which H is linear.

H is linear in v, v𝒜, M and U. The links keep the 𝒜 of t = 0, and what it gains acts on the site, as
−α·(𝒜 − 𝒜₀). So light is one number for each axis, and no link is ever summed again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import MovingField, parts_of
from parqlb.model.fields import ONE, ZERO, Field, Vector, evaluate, gradient, plus, times
from parqlb.model.geometry import product
from parqlb.model.on_site import Combination
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE, key_of
from parqlb.model.strain.displacement import SLOPE_STEP
from parqlb.model.terms import ENERGY, MASS, TERMS

Arrays = tuple[np.ndarray, ...]
Cells = tuple[np.ndarray, np.ndarray]  # global rows and columns
# The fields that may move, and that are averaged over the cells which hold their steps.
_AVERAGED = *(term.name for term in TERMS if term.may_move), "ax", "ay"


class Change(NamedTuple):
    """The change of H since t = 0, in internal units and in broadcast shapes.

    If the surface moves, `along_x` and `along_y` are the change of v𝒜, and v itself follows.
    Otherwise they are the change of 𝒜.
    """

    energy: np.ndarray = ZERO
    mass: np.ndarray = ZERO
    along_x: np.ndarray = ZERO
    along_y: np.ndarray = ZERO
    vxx: np.ndarray = ZERO
    vxy: np.ndarray = ZERO
    vyy: np.ndarray = ZERO

    def mixed(self, weight: float, other: Change, of_other: float) -> Change:
        """Return `weight` times this change plus `of_other` times another."""
        pairs = zip(self, other, strict=True)
        return Change(*(a if a is b is ZERO else weight * a + of_other * b for a, b in pairs))


class DrivePart(NamedTuple):
    """A part of a drive: H gains `change` times what the `field` has gained since its `start`."""

    key: str
    field: MovingField
    start: np.ndarray | float
    change: Change


class Drive:
    """The drive of one valley, in some cells. Times are in the deck's units.

    `steps` is what `steps_at_start` finds on the whole sheet. If there are any, cells are averaged.
    """

    def __init__(self, sheet: Sheet, valley: int, cells: Cells, steps: Sequence[float]) -> None:
        self._sheet, self._valley, self._cells = sheet, valley, cells
        self.sites = sheet.lattice.x(cells[0]), sheet.lattice.y(cells[1])
        self._averages_shapes, self.averages_start = map(bool, steps)
        #: Whether the rest of A, U and V is averaged too, which costs more than to evaluate it.
        self.averages = self.averages_start
        self._rest = [term for name in _AVERAGED for term in parts_of(getattr(sheet, name)).rest]
        self.may_have_steps = bool(self._rest)
        self._velocity = sheet.velocity(*self.sites)
        self._surface_moves = sheet.surface_moves
        names = [key.partition(".")[2] for key in sheet.moving_keys]
        if self._surface_moves:
            names = [*dict.fromkeys([*names, *sheet.given(*SHAPE, *METRIC)])]
            self._pseudo = sheet.pseudo_potential(*self.sites)
            is_column = sheet.lattice.ny == 1  # which has no links along y
            self._unlinked = sheet.vector_potential(*self.sites, valley)[1] if is_column else ZERO
            self._v_times_gauge = product(self._velocity, (ZERO, self._unlinked))
            # The bonds are taken at the atoms' places at rest. If those move, nothing can be kept.
            self._seeks_atoms = sheet.strain == "bonds" and sheet.displacement.is_in_plane
        self._gains = {
            name: _Gain(getattr(sheet, name), key_of(name), self._measure(name)) for name in names
        }
        self._starts = {
            name: self._measure(name)(getattr(sheet, name), False)
            for name in names
            if name in (*SHAPE, *METRIC)
        }

    def change(self, time: float) -> Change:
        """Return the change up to a time. Raise an InputError if the sheet is unusable then."""
        sheet = self._sheet
        gains = {name: self._gains[name].at(time)[0] for name in _AVERAGED if name in self._gains}
        change = self._change_of(gains)
        if not self._surface_moves:
            return change
        local, applied = change[:2], change[2:4]
        moved = self._surface_at(time)
        try:
            velocity = moved.velocity(*self.sites)
        except InputError:  # only the fields themselves, and not their slopes, can show a jump
            sheet.at(time).velocity(*self.sites)
            raise
        pairs = zip(moved.pseudo_potential(*self.sites), self._pseudo, strict=True)
        of_x, of_y = (times(plus(now, -then), self._valley) for now, then in pairs)
        gauge = plus(applied[0], of_x), plus(applied[1], of_y, self._unlinked)
        products = zip(product(velocity, gauge), self._v_times_gauge, strict=True)
        along_x, along_y = (plus(now, -then) for now, then in products)
        return Change(*local, along_x, along_y, *velocity)

    def parts(self) -> list[DrivePart]:
        """Return the parts of a drive that leaves the surface alone, with no averaged `rest`."""
        return [
            DrivePart(key_of(name), field, start, self._change_of({name: shape}))
            for name, gain in self._gains.items()
            for field, start, shape in gain.parts()
        ]

    def lower(self, change: Change) -> Vector:
        """Return Re and Im of what the term below the diagonal, −w·𝒜, has gained."""
        gained = change.along_x, change.along_y
        along_x, along_y = gained if self._surface_moves else product(self._velocity, gained)
        return -along_x, -self._valley * along_y

    def distance(self, change: Change) -> float:
        """Return the size of a change as a pure number, without the parts that are uniform."""
        cell = self._sheet.lattice.dx
        sizes = [cell * largest(values) for values in change[:4] if values.size > 1]
        if self._surface_moves:
            sizes += [largest(a - b) for a, b in zip(change[4:], self._velocity, strict=True)]
        return max(sizes, default=0.0)

    def edges(self, time: float) -> np.ndarray:
        """Mark the cells that hold a step of the rest of A, U and V at this time."""
        found = np.zeros((1, 1), bool)
        for term in self._rest:
            found = found | (self._excess(term.at(time)) != 0)
        return found

    def has_steps_at(self, time: float) -> bool:
        """Tell whether that rest has a step away from the seams at this time."""
        return any(_averaged(self._sheet, f.at(time), self._cells).has_steps for f in self._rest)

    def _change_of(self, gains: Mapping[str, np.ndarray]) -> Change:
        """Return the change of H when the named fields among A, U and V gain so much."""
        units = self._sheet.units

        def gained(name: str, scale: float) -> np.ndarray:
            return gains[name] * scale if name in gains else ZERO

        def on_site(combination: Combination) -> np.ndarray:
            unit = units.energy_scale
            parts = [gained(t.name, w / unit) for w, t in combination if t.name in gains]
            return sum(parts[1:], parts[0]) if parts else ZERO

        coupling = self._sheet.charge / units.field_scale
        return Change(
            on_site(ENERGY), on_site(MASS), gained("ax", coupling), gained("ay", coupling)
        )

    def _surface_at(self, time: float) -> Sheet:
        """Return the sheet with the surface of this time, valid on the drive's sites."""
        if self._seeks_atoms:
            return self._sheet.at(time)
        known = {}
        for name, start in self._starts.items():
            known[name] = _Evaluated(tuple(map(plus, start, self._gains[name].at(time))))
        return self._sheet.with_fields(**known)

    def _excess(self, field: Field) -> np.ndarray:
        """Return the mean less the central value, in the cells in which a field has a step."""
        cells = _averaged(self._sheet, field, self._cells)
        return cells.corrected(ZERO, ENERGY, *self._cells) * self._sheet.units.energy_scale

    def _measure(self, name: str) -> Callable[[Any, bool], Arrays]:
        """Return the linear map from a field, or a product's shape g, to what H takes of it."""
        lattice, key = self._sheet.lattice, key_of(name)

        def measure(field: Any, is_shape: bool) -> Arrays:
            if name in SHAPE:
                return gradient(field, *self.sites, SLOPE_STEP * min(lattice.dx, lattice.dy), key)
            values = evaluate(field, *self.sites, key)
            if name not in _AVERAGED or not (self._averages_shapes if is_shape else self.averages):
                return (values,)
            return (values + self._excess(field),)

        return measure


def steps_at_start(sheet: Sheet, cells: Cells) -> tuple[bool, bool]:
    """Tell whether these cells hold steps of a shape g in A, U or V, and of their `rest`."""
    both = [parts_of(getattr(sheet, name)) for name in _AVERAGED]
    shapes = [shape for parts in both for _, shape in parts.products]
    rest = [term.at(0) for parts in both for term in parts.rest]
    in_shapes, in_rest = (
        any(_averaged(sheet, field, cells).has_steps for field in fields)
        for fields in (shapes, rest)
    )
    return in_shapes, in_rest


def _averaged(sheet: Sheet, field: Field, cells: Cells) -> CellFields:
    """Return the averaged cells of a sheet whose only on-site field is U = `field`."""
    alone = {term.name: None for term in TERMS if term.is_field} | {"potential": field}
    return CellFields(sheet.with_fields(**alone)).averaged(*cells)


class _Gain:
    """The gain of a linear measure of a field since t = 0. Each g(x, y) is measured only once."""

    def __init__(self, field: Any, key: str, measure: Callable[[Any, bool], Arrays]) -> None:
        products, self._rest = parts_of(field)
        self._key, self._measure = key, measure
        self._products = [
            (factor, self._number(factor.at(0)), measure(shape, True)) for factor, shape in products
        ]
        self._rest_at_start = [measure(term.at(0), False) for term in self._rest]
        self._no_gain = (ZERO, ZERO) if key.partition(".")[2] in SHAPE else (ZERO,)

    def at(self, time: float) -> Arrays:
        terms = []
        for factor, start, shape in self._products:
            size = self._number(factor.at(time)) - start
            terms.append([size * part for part in shape])
        for term, before in zip(self._rest, self._rest_at_start, strict=True):
            terms.append(list(map(np.subtract, self._measure(term.at(time), False), before)))
        return tuple(plus(*parts) for parts in zip(*terms, strict=True)) or self._no_gain

    def parts(self) -> list[tuple[MovingField, Any, np.ndarray]]:
        """Return each field that moves, its value at t = 0, and the shape that it multiplies."""
        rest = zip(self._rest, self._rest_at_start, strict=True)
        products = [(factor, start, shape[0]) for factor, start, shape in self._products]
        return [*products, *((term, start[0], ONE) for term, start in rest)]

    def _number(self, factor: Field) -> float:
        try:
            return evaluate(factor, ZERO, ZERO, self._key).item()
        except InputError as error:  # the factor is uniform, so a place would mislead
            raise InputError(error.message.partition(" at x")[0], self._key) from None


class _Evaluated:
    """A field of which the values, or the slopes, on the drive's sites have been worked out."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (values,) = self._arrays
        return values

    def gradient(self, x: np.ndarray, y: np.ndarray) -> Arrays:
        return self._arrays


def largest(values: np.ndarray) -> float:
    """Return the largest modulus of real values, without making an array of them."""
    return abs(values.item()) if values.size == 1 else max(values.max(), -values.min())
