"""Fields that one rank works out on a grid for all, and of which each keeps only some parts."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parqlb.model.spline import SampledAxis, Spline

Interval = tuple[float, float]
#: Along x and along y. It may wrap round the box.
Region = tuple[Interval, Interval]
Self = TypeVar("Self", bound="GriddedField")


class Outline(NamedTuple):
    """All of a gridded field but its values. `base` is added to them, and a taper fades to it."""

    axes: tuple[SampledAxis, SampledAxis]
    summary: str
    warnings: tuple[str, ...] = ()
    base: np.ndarray | None = None


class _Part(NamedTuple):
    """The spline's coefficients at some knots, which are sorted."""

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray


class GriddedField(Spline):
    """The spline through the array that `make` gives, indexed [x, y] or [component, x, y].

    `make` is called when the field is wanted where no part of it is held.
    """

    def __init__(self, make: Callable[[], tuple[np.ndarray, Outline]]) -> None:
        self._make = make
        self._outline: Outline | None = None
        self._parts: list[_Part] = []
        self._holds_all = False

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        values, base = super().__call__(x, y), self.outline.base
        return values if base is None else values + base

    @property
    def outline(self) -> Outline:
        return self._outline or self._hold(*self._make())

    @outline.setter
    def outline(self, outline: Outline) -> None:
        if self._outline is None or self._outline.axes != outline.axes:
            self._outline, self._parts, self._holds_all = outline, [], False

    @property
    def axes(self) -> tuple[SampledAxis, SampledAxis]:
        return self.outline.axes

    @property
    def summary(self) -> str:
        """What was found, in one line."""
        return self.outline.summary

    @property
    def nbytes(self) -> int:
        return sum(part.coefficients.nbytes for part in self._parts)

    def emptied(self: Self) -> Self:
        """A copy that holds no part, and so is cheap to send."""
        empty = copy.copy(self)
        empty._parts, empty._holds_all = [], False
        return empty

    def holds(self, region: Region) -> bool:
        return self._part_with(*self._knots(region)) is not None

    def hold_all(self) -> None:
        """Make the field again, if any of it has been dropped."""
        if not self._holds_all:
            self._hold(*self._make())

    def part(self, region: Region) -> np.ndarray:
        """What `add` takes."""
        return self._lookup(*self._knots(region))

    def add(self, region: Region, part: np.ndarray) -> None:
        self._parts.append(_Part(*self._knots(region), part))

    def restrict(self, x_range: Interval, y_range: Interval) -> None:
        """Free all but the part that covers these intervals, which may wrap round the box."""
        knots = self._knots((x_range, y_range))
        self._parts, self._holds_all = [_Part(*knots, self._lookup(*knots))], False

    def _knots(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        return self.axes[0].knots_between(*region[0]), self.axes[1].knots_between(*region[1])

    def _hold(self, values: np.ndarray, outline: Outline) -> Outline:
        self._outline = outline
        coefficients = self._solved(values)
        rows, columns = coefficients.shape[-2:]
        self._parts = [_Part(np.arange(rows), np.arange(columns), coefficients)]
        self._holds_all = True
        return outline

    def _part_with(self, rows: np.ndarray, columns: np.ndarray) -> _Part | None:
        for part in self._parts:
            if np.isin(rows, part.rows).all() and np.isin(columns, part.columns).all():
                return part
        return None

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        part = self._parts[0] if self._holds_all else self._part_with(rows, columns)
        if part is None:
            self.hold_all()
            part = self._parts[0]
        row, column = part.rows.searchsorted(rows), part.columns.searchsorted(columns)
        return part.coefficients[..., row[:, None], column]
