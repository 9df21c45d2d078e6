"""Sharp steps in U and M, averaged over the cells that hold them.

A step that is sampled at points moves by up to half a cell, which acts as disorder. A field is a
black box here, so its steps are found by sampling. Each cell is judged from its own surroundings
alone, so that all rank counts give the same bits, and a cell without a step keeps its value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from parqlb.model.fields import Field, terms_of
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet

_SMALLEST_JUMP = 1e-9  # times a cell, in radians; less is round-off or a packet's far tail
_PIECES = 24  # of a cell, on the lines along which a step is sought
_LINE = np.arange(-_PIECES, _PIECES + 1) / _PIECES  # such a line reaches half a cell beyond it
_ACROSS = np.array([-0.5, 0.0, 0.5])
_STEEP_PIECES = 8  # a step has at most so many; a kink or a smooth rise has more
_SAMPLES_IN_A_LINE, _SAMPLES_IN_A_SQUARE = 2**14, 2**12  # for the mean over one cell
_BATCH = 2**18  # samples in one call of a field


@dataclass(frozen=True)
class _Corrections:
    """The mean less the central value of some cells. An axis that is not `used` has the index 0."""

    used: tuple[bool, bool]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    at_seam: np.ndarray

    def on(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (own_rows, row_order), (own_columns, column_order) = (
            np.unique(indices if used else [0], return_inverse=True)
            for indices, used in zip((rows, columns), self.used, strict=True)
        )
        here = np.isin(self.rows, own_rows) & np.isin(self.columns, own_columns)
        table = np.zeros((len(own_rows), len(own_columns)))
        places = (
            own_rows.searchsorted(self.rows[here]),
            own_columns.searchsorted(self.columns[here]),
        )
        table[places] = self.values[here]
        return table[np.ix_(row_order, column_order)]


@dataclass(frozen=True)
class CellFields:
    """M and U of the cells whose centres lie `offset` cells along x from the sites.

    As constructed it takes them at the centres; `averaged` finds the steps.
    """

    sheet: Sheet
    offset: float = 0.0
    _mass: tuple[_Corrections, ...] = ()
    _energy: tuple[_Corrections, ...] = ()

    def mass(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """M on global rows and columns, in its broadcast shape and in internal units."""
        values = self.sheet.mass_term(*self._centres(rows, columns))
        return self._corrected(values, self._mass, rows, columns)

    def energy(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """U, likewise."""
        values = self.sheet.energy_term(*self._centres(rows, columns))
        return self._corrected(values, self._energy, rows, columns)

    def excess(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What averaging adds to U."""
        return self._corrected(np.zeros((1, 1)), self._energy, rows, columns)

    def averaged(self, rows: np.ndarray, columns: np.ndarray) -> "CellFields":
        """With the mean in each cell of these rows and columns that holds a step."""
        sheet, lattice = self.sheet, self.sheet.lattice
        cells = np.unique(rows % lattice.nx), np.unique(columns % lattice.ny)

        def corrections(field: Field | float | None, sign: int) -> tuple[_Corrections, ...]:
            scale = sign / sheet.units.energy_scale
            rough = (term for term in terms_of(field) if not hasattr(term, "gradient"))
            found = (_Search(term, scale, lattice, self.offset).among(*cells) for term in rough)
            return tuple(each for each in found if each.values.size)

        mass, energy = corrections(sheet.scalar_potential, -1), corrections(sheet.potential, +1)
        return replace(self, _mass=mass, _energy=energy)

    def over_steps(self, rows: np.ndarray, columns: np.ndarray) -> "CellFields":
        """`averaged`, given all rows and columns, if the sheet has steps; otherwise as it is."""
        averaged = self.averaged(rows, columns)
        return averaged if averaged.has_steps else self

    @property
    def has_steps(self) -> bool:
        """Whether any was found away from the seams, where a smooth field may jump too."""
        return any(not each.at_seam.all() for each in self._mass + self._energy)

    def _centres(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.sheet.lattice.x(rows, self.offset), self.sheet.lattice.y(columns)

    def _corrected(
        self,
        values: np.ndarray,
        corrections: tuple[_Corrections, ...],
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        for each in corrections:
            change = each.on(rows % self.sheet.lattice.nx, columns % self.sheet.lattice.ny)
            values = np.where(change == 0, values, values + change)
        return values


def has_steps(sheet: Sheet) -> bool:
    """Whether U or M has a step anywhere. One rank looks at the whole sheet."""
    rows, columns = (np.arange(count) for count in sheet.lattice.shape)
    return CellFields(sheet).averaged(rows, columns).has_steps


class _Search:
    """Finds and averages the steps of `scale` times one field."""

    def __init__(self, field: Field, scale: float, lattice: Lattice, offset: float) -> None:
        self._field, self._scale, self._lattice = field, scale, lattice
        self._offsets = offset, 0.0
        self._floor = _SMALLEST_JUMP / max(lattice.dx, lattice.dy)
        shape = np.atleast_2d(self._call(np.arange(2.0), np.arange(2.0))).shape
        self._used = shape[0] > 1 and lattice.nx > 1, shape[1] > 1 and lattice.ny > 1

    def among(self, rows: np.ndarray, columns: np.ndarray) -> _Corrections:
        found = [np.empty((3, 0))]
        for i, j in self._candidates(rows, columns):
            crossings = self._crossings(i, j)
            for kind in np.unique(crossings[crossings > 0]):
                cells = [
                    at[crossings == kind] if len(at) == len(crossings) else at for at in (i, j)
                ]
                found.append(np.stack(np.broadcast_arrays(*cells, self._excess(kind, *cells))))
        table = np.concatenate(found, axis=1)
        i, j, excess = table[:, np.isfinite(table[2])]
        at_seam = self._touches_seam(0, i) | self._touches_seam(1, j)
        return _Corrections(self._used, i.astype(int), j.astype(int), excess, at_seam)

    def _candidates(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of cells, along one row or one column, that may hold a step."""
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
        """A cheap first look, at half cells: a step's fourth difference is of its own size."""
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
        """For each cell, 1 if a line along x meets a step within it, plus 2 if one along y does."""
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
        """The midpoint rule, with its points spent on the axes along which a step was met."""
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
        """The field at these offsets, in cells, from each centre: (cells, along x, along y)."""
        values = self._values((i[:, None] + along_x).ravel(), (j[:, None] + along_y).ravel())
        values = values.reshape(len(i), len(along_x), len(j), len(along_y))
        return values.swapaxes(1, 2).reshape(-1, len(along_x), len(along_y))

    def _values(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        values = np.real(self._call(i, j)).astype(float) * self._scale
        return np.broadcast_to(values, (len(i), len(j)))

    def _call(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Unchecked: a pole between the points that a scheme uses is no fault of the field."""
        with np.errstate(all="ignore"):
            return np.asarray(
                self._field(self._lattice.x(i + self._offsets[0]), self._lattice.y(j))
            )

    def _touches_seam(self, axis: int, cells: np.ndarray) -> np.ndarray:
        centres, count = cells + self._offsets[axis], self._lattice.shape[axis]
        return self._used[axis] & ((centres <= 0.5) | (centres >= count - 0.5))


def _jumps(lines: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Whether a few pieces in the middle half of each line hold its rise, beyond an even slope."""
    rises, own = np.diff(lines), np.s_[..., _PIECES // 2 : -_PIECES // 2]
    beyond_slope = np.abs(rises - np.median(rises, axis=-1, keepdims=True))
    jump = beyond_slope[own].max(axis=-1)
    is_large = jump > np.maximum(0.1 * np.abs(rises[own]).sum(axis=-1), least)
    return is_large & ((beyond_slope > 0.05 * jump[..., None]).sum(axis=-1) <= _STEEP_PIECES)


def _half_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The half cells within a cell of each centre, and where each cell's five of them begin."""
    halves = np.unique(2 * cells[:, None] + np.arange(-2, 3))
    return halves, halves.searchsorted(2 * cells - 2)
