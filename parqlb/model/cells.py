"""The on-site fields on the grid, in which a cell that holds a sharp step gets its mean.

A step that is sampled at points moves by up to half a cell, which acts as disorder. A field is a
black box here, so its steps are found by sampling. Each cell is judged from its own surroundings
alone, so that all rank counts give the same bits, and a cell without a step keeps its value.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from parqlb.model.fields import Field, terms_of
from parqlb.model.lattice import Lattice
from parqlb.model.on_site import Combination
from parqlb.model.sheet import Sheet
from parqlb.model.terms import ENERGY, MASS

_SMALLEST_JUMP = 1e-9  # times a cell, in radians; less is round-off or a packet's far tail
# A step is sought along lines that cut a cell into 24 pieces and reach half a cell beyond it. It
# rises within a third of a cell, whereas a kink or a smooth rise takes more pieces.
_PIECES, _STEEP_PIECES = 24, 8
_LINE = np.arange(-_PIECES, _PIECES + 1) / _PIECES
_ACROSS = np.array([-0.5, 0.0, 0.5])  # the lines run through the middle and along the edges
# So many samples place a step to 6e-5 of a cell in one dimension, and to 1e-3 or 2e-2 in two.
_SAMPLES_IN_A_LINE, _SAMPLES_IN_A_SQUARE = 2**14, 2**12
_BATCH = 2**18  # samples in one call of a field, which keeps its temporaries to a few MB


@dataclass(frozen=True)
class _Corrections:
    """The mean less the central value in some cells. Along an axis not `used`, the index is 0."""

    used: tuple[bool, bool]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    at_seam: np.ndarray

    def on(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the corrections on these rows and columns, with 0 in the other cells."""
        (own_rows, row_order), (own_columns, column_order) = (
            np.unique(indices if used else [0], return_inverse=True)
            for indices, used in zip((rows, columns), self.used, strict=True)
        )
        here = np.isin(self.rows, own_rows) & np.isin(self.columns, own_columns)
        table = np.zeros((len(own_rows), len(own_columns)))
        i, j = own_rows.searchsorted(self.rows[here]), own_columns.searchsorted(self.columns[here])
        table[i, j] = self.values[here]
        return table[np.ix_(row_order, column_order)]


@dataclass(frozen=True)
class CellFields:
    """The on-site fields of the cells whose centres lie `offset` cells along x from the sites.

    As constructed it takes them at the centres, and `averaged` finds the steps. Values are in
    internal units, on global rows and columns, and keep their broadcast shape.
    """

    sheet: Sheet
    offset: float = 0.0
    _steps: Mapping[Combination, Sequence[_Corrections]] = field(default_factory=dict)
    #: Whether a pole on a site is refused. Otherwise it counts as 0, which serves an estimate.
    is_checked: bool = True

    def values(self, combination: Combination, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return a sum of the fields of on-site terms."""
        lattice = self.sheet.lattice
        x, y = lattice.x(rows, self.offset), lattice.y(columns)
        central = self.sheet.on_site(combination, x, y, checked=self.is_checked)
        return self.corrected(central, combination, rows, columns)

    def mass(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.values(MASS, rows, columns)

    def energy(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.values(ENERGY, rows, columns)

    def corrected(
        self, values: np.ndarray, combination: Combination, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return `values` plus what averaging adds to that combination of terms."""
        for each in self._steps.get(combination, ()):
            change = each.on(rows % self.sheet.lattice.nx, columns % self.sheet.lattice.ny)
            values = np.where(change == 0, values, values + change)
        return values

    def averaged(self, rows: np.ndarray, columns: np.ndarray) -> "CellFields":
        """Return a copy that has the mean in each cell of these rows and columns with a step."""
        sheet, lattice = self.sheet, self.sheet.lattice
        cells = np.unique(rows % lattice.nx), np.unique(columns % lattice.ny)

        def corrections(combination: Combination) -> list[_Corrections]:
            searches = (
                _Search(function, weight / sheet.units.energy_scale, lattice, self.offset)
                for weight, term in combination
                for function in terms_of(getattr(sheet, term.name))
                if not hasattr(function, "gradient")  # a field that knows its gradient is smooth
            )
            return [found for search in searches if (found := search.among(*cells)).values.size]

        combinations = MASS, ENERGY, *(((1.0, term),) for term in sheet.further_terms)
        return replace(self, _steps={each: corrections(each) for each in combinations})

    @property
    def has_steps(self) -> bool:
        """Whether a step was found away from the seams, where a smooth field may jump too."""
        return any(not each.at_seam.all() for found in self._steps.values() for each in found)


def has_steps(sheet: Sheet) -> bool:
    """Tell whether an on-site field has a step anywhere. One rank looks at the whole sheet."""
    return CellFields(sheet).averaged(*map(np.arange, sheet.lattice.shape)).has_steps


class _Search:
    """The search for the steps of `scale` times one field, and for their means over the cells."""

    def __init__(self, function: Field, scale: float, lattice: Lattice, offset: float) -> None:
        self._field, self._scale, self._lattice = function, scale, lattice
        self._offsets = offset, 0.0
        self._floor = _SMALLEST_JUMP / max(lattice.dx, lattice.dy)
        shape = np.atleast_2d(self._call(np.arange(2.0), np.arange(2.0))).shape
        self._used = shape[0] > 1 and lattice.nx > 1, shape[1] > 1 and lattice.ny > 1

    def among(self, rows: np.ndarray, columns: np.ndarray) -> _Corrections:
        """Return the corrections of the cells in these rows and columns that hold a step."""
        found = [np.empty((3, 0))]
        for i, j in self._candidates(rows, columns):
            crossings = self._crossings(i, j)
            for kind in np.unique(crossings[crossings > 0]):
                is_kind = crossings == kind
                cells = [at[is_kind] if len(at) == len(is_kind) else at for at in (i, j)]
                found.append(np.stack(np.broadcast_arrays(*cells, self._excess(kind, *cells))))
        table = np.concatenate(found, axis=1)
        i, j, excess = table[:, np.isfinite(table[2])]
        at_seam = self._touches_seam(0, i) | self._touches_seam(1, j)
        return _Corrections(self._used, i.astype(int), j.astype(int), excess, at_seam)

    def _candidates(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield runs of cells, along one row or one column, that may hold a step."""
        zero, run = np.zeros(1, int), _BATCH // len(_LINE)
        if not all(self._used):
            line = rows if self._used[0] else columns if self._used[1] else zero[:0]
            for start in range(0, len(line), run):
                part = line[start : start + run]
                yield (part, zero) if self._used[0] else (zero, part)
            return
        height = max(1, _BATCH // (4 * len(columns)))
        for start in range(0, len(rows), height):
            slab = rows[start : start + height]
            is_rough = self._is_rough(slab, columns)
            for k in np.flatnonzero(is_rough.any(axis=1)):
                yield slab[k : k + 1], columns[is_rough[k]]

    def _is_rough(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Mark the cells whose fourth difference, over half cells, is as large as their rise."""
        (halves_x, first_x), (halves_y, first_y) = (_half_cells(at) for at in (rows, columns))
        values = self._values(halves_x / 2, halves_y / 2)

        def along_first_axis(
            table: np.ndarray, along: np.ndarray, across: np.ndarray
        ) -> np.ndarray:
            a, b, c, d, e = (table[along + k] for k in range(5))
            with np.errstate(all="ignore"):
                fourth = np.abs(a + e - 4 * (b + d) + 6 * c)
                rough = fourth > 0.1 * (np.abs(a - c) + np.abs(e - c)) + self._floor
            return rough[:, across + 1] | rough[:, across + 2] | rough[:, across + 3]

        along_x = along_first_axis(values, first_x, first_y)
        return along_x | along_first_axis(values.T, first_y, first_x).T

    def _crossings(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return 1 for a cell in which a line along x meets a step, plus 2 if one along y does."""
        along_x, along_y = (_LINE if used else np.zeros(1) for used in self._used)
        across = _ACROSS if all(self._used) else np.zeros(1)
        lines = (
            self._in_cells(i, j, along_x, across).swapaxes(1, 2),
            self._in_cells(i, j, across, along_y),
        )
        crossings = np.zeros(len(lines[0]), int)
        for axis in np.flatnonzero(self._used):
            with np.errstate(all="ignore"):
                # A line that grazes the foot of a smooth hill meets a narrow bump, but a low one.
                least = 0.1 * np.ptp(lines[1 - axis], axis=-1).max(axis=-1) + self._floor
                crossings += (axis + 1) * _jumps(lines[axis], least[:, None]).any(axis=-1)
        return crossings

    def _excess(self, crossings: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the mean less the central value, by the midpoint rule across the steps."""
        total = _SAMPLES_IN_A_SQUARE if all(self._used) else _SAMPLES_IN_A_LINE
        few = 4 if all(self._used) else 1
        along_x = {1: total // few, 2: few, 3: round(total**0.5)}[crossings]
        points = [(np.arange(count) + 0.5) / count - 0.5 for count in (along_x, total // along_x)]
        means, run, centre = [], _BATCH // total, np.zeros(1)
        for start in range(0, max(len(i), len(j)), run):
            rows, columns = (at[start : start + run] if len(at) > 1 else at for at in (i, j))
            with np.errstate(all="ignore"):
                excess = self._in_cells(rows, columns, *points)
                excess = excess - self._in_cells(rows, columns, centre, centre)
                means.append(np.ascontiguousarray(excess).reshape(-1, total).mean(axis=1))
        return np.concatenate(means)

    def _in_cells(
        self, i: np.ndarray, j: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
    ) -> np.ndarray:
        """Return the field at these offsets from each centre, as (cells, along x, along y)."""
        values = self._values((i[:, None] + along_x).ravel(), (j[:, None] + along_y).ravel())
        values = values.reshape(len(i), len(along_x), len(j), len(along_y))
        return values.swapaxes(1, 2).reshape(-1, len(along_x), len(along_y))

    def _values(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        values = np.real(self._call(i, j)).astype(float) * self._scale
        return np.broadcast_to(values, (len(i), len(j)))

    def _call(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Call the field unchecked, since a pole between the sites is no fault."""
        with np.errstate(all="ignore"):
            x, y = self._lattice.x(i + self._offsets[0]), self._lattice.y(j)
            return np.asarray(self._field(*self._lattice.cartesian(x, y)))

    def _touches_seam(self, axis: int, cells: np.ndarray) -> np.ndarray:
        centres, count = cells + self._offsets[axis], self._lattice.shape[axis]
        return self._used[axis] & ((centres <= 0.5) | (centres >= count - 0.5))


def _jumps(lines: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Tell whether a few pieces in the middle half of each line hold most of its rise."""
    rises, own = np.diff(lines), np.s_[..., _PIECES // 2 : -_PIECES // 2]
    beyond_slope = np.abs(rises - np.median(rises, axis=-1, keepdims=True))
    jump = beyond_slope[own].max(axis=-1)
    is_large = jump > np.maximum(0.1 * np.abs(rises[own]).sum(axis=-1), least)
    return is_large & ((beyond_slope > 0.05 * jump[..., None]).sum(axis=-1) <= _STEEP_PIECES)


def _half_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the half cells within a cell of each centre, and where each cell's five begin."""
    halves = np.unique(2 * cells[:, None] + np.arange(-2, 3))
    return halves, halves.searchsorted(2 * cells - 2)
