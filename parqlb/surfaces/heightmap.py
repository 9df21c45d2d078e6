"""The surface of a file as a field, of which a rank keeps only the parts that it needs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parqlb.physics.spline import SampledAxis, Spline

Interval = tuple[float, float]
#: Along x and along y. It may wrap round the box.
Region = tuple[Interval, Interval]


class _Part(NamedTuple):
    """The spline's coefficients at some knots, which are sorted."""

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray


class HeightMap(Spline):
    """The height h(x, y) through `heights`, an array indexed [x, y].

    `digest` identifies the numbers in the file, and `summary` describes them in one line.
    `reread` gives the heights again if the field is wanted where no part of it is held.
    """

    def __init__(
        self,
        heights: np.ndarray,
        axes: tuple[SampledAxis, SampledAxis],
        reread: Callable[[], np.ndarray],
        digest: str,
        summary: str,
        warnings: tuple[str, ...] = (),
    ) -> None:
        super().__init__(heights, axes)
        self.digest = digest
        self.summary = summary
        self.warnings = warnings
        self._reread = reread

    @property
    def nbytes(self) -> int:
        return sum(part.coefficients.nbytes for part in self._parts)

    def emptied(self) -> HeightMap:
        """A copy that holds no part, and so is cheap to send."""
        empty = copy.copy(self)
        empty._parts = []
        return empty

    def holds(self, region: Region) -> bool:
        return self._part_with(*self._knots(region)) is not None

    def hold_all(self) -> None:
        """Read the file again, if any of it has been dropped."""
        if not any(part.coefficients.shape == self._shape for part in self._parts):
            self._fit(self._reread())

    def part(self, region: Region) -> np.ndarray:
        """What `add` takes."""
        return self._lookup(*self._knots(region))

    def add(self, region: Region, part: np.ndarray) -> None:
        self._parts.append(_Part(*self._knots(region), part))

    def restrict(self, x_range: Interval, y_range: Interval) -> None:
        """Free all but the part that covers these intervals, which may wrap round the box."""
        knots = self._knots((x_range, y_range))
        self._parts = [_Part(*knots, self._lookup(*knots))]

    def _knots(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        return self.axes[0].knots_between(*region[0]), self.axes[1].knots_between(*region[1])

    def _fit(self, values: np.ndarray) -> None:
        coefficients = self._solved(values)
        self._shape = rows, columns = coefficients.shape
        self._parts = [_Part(np.arange(rows), np.arange(columns), coefficients)]

    def _part_with(self, rows: np.ndarray, columns: np.ndarray) -> _Part | None:
        for part in self._parts:
            if np.isin(rows, part.rows).all() and np.isin(columns, part.columns).all():
                return part
        return None

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        part = self._part_with(rows, columns)
        if part is None:
            self.hold_all()
            part = self._parts[0]
        places = part.rows.searchsorted(rows), part.columns.searchsorted(columns)
        return part.coefficients[np.ix_(*places)]
