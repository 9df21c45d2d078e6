"""On-site fields with a pole, a kink or a step can be filtered to the waves that a grid has.

Sampled at the sites, such a field acts with a strength that depends on where its singular spot lies
among them, and a result jumps from grid to grid. Here a site takes the integral of the field times
its own interpolating function. The sum over the sites of U |ψ|² is then the true integral for any
|ψ|² that the grid resolves, and a smooth field keeps its values to high order.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parqlb.model.cells import CellFields
from parqlb.model.lattice import with_sites
from parqlb.model.on_site import Combination
from parqlb.model.sheet import Sheet

# The integral is a sum over so many samples along each side of a cell. It is odd, so that they tile
# the cells, and it trades the time of setting up against what is left of the jumps.
_SAMPLES = 5
_REACH = 8  # sites to each side, over which the interpolation is of order 17
_BATCH = 2**18  # samples in one call of a field, which keeps its temporaries to a few MB


@dataclass(frozen=True)
class LowPassFields(CellFields):
    """The filtered fields on some `rows` and `columns`, which are sorted."""

    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    columns: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    tables: Mapping[Combination, np.ndarray] = field(default_factory=dict)

    def values(self, combination: Combination, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        table, lattice = self.tables[combination], self.sheet.lattice
        i, j = (
            self.rows.searchsorted(rows % lattice.nx),
            self.columns.searchsorted(columns % lattice.ny),
        )
        return table[np.ix_(i if len(table) > 1 else [0], j if table.shape[1] > 1 else [0])]


def low_pass(
    sheet: Sheet, combinations: list[Combination], rows: np.ndarray, columns: np.ndarray
) -> LowPassFields:
    """Return these sums of on-site fields, filtered, on some global rows and columns."""
    nx, ny = sheet.lattice.shape
    rows, columns = np.unique(rows % nx), np.unique(columns % ny)
    (fine_rows, along_x), (fine_columns, along_y) = _filter(rows, nx), _filter(columns, ny)
    fine = with_sites(sheet.lattice, _SAMPLES * nx, _SAMPLES * ny if ny > 1 else 1)
    samples = CellFields(sheet.with_fields(lattice=fine)).averaged(fine_rows, fine_columns)
    slabs = np.array_split(
        fine_rows, math.ceil(len(fine_rows) / max(4, _BATCH // len(fine_columns)))
    )

    def filtered(combination: Combination) -> np.ndarray:
        def on_slab(slab: np.ndarray) -> np.ndarray:
            # A sample that falls on a pole counts as 0, since it stands for next to no area.
            central = samples.sheet.on_site(
                combination, fine.x(slab), fine.y(fine_columns), checked=False
            )
            values = samples.corrected(central, combination, slab, fine_columns)
            return (along_y @ values.T).T if values.shape[1] > 1 else values

        first = on_slab(slabs[0])
        return (
            along_x @ np.concatenate([first, *map(on_slab, slabs[1:])]) if len(first) > 1 else first
        )

    tables = {each: filtered(each) for each in combinations}
    return LowPassFields(sheet, rows=rows, columns=columns, tables=tables)


def lagrange_weights(cells: float, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites within `reach` of a place, which is counted in cells, and their weights."""
    sites = round(cells) + np.arange(-reach, reach + 1)
    weights = [
        math.prod((cells - other) / (site - other) for other in sites if other != site)
        for site in sites
    ]
    return sites, np.array(weights, float)


def _filter(sites: np.ndarray, count: int) -> tuple[np.ndarray, Any]:
    """Return the samples that some sites of an axis need, and their weights as a matrix."""
    from scipy.sparse import csr_array

    if count == 1:
        return np.zeros(1, int), None
    within_cell = np.arange(_SAMPLES) - _SAMPLES // 2
    weights = np.array([lagrange_weights(m / _SAMPLES, _REACH)[1] for m in within_cell]) / _SAMPLES
    # A sample gives its weight n to the site that lies n cells beyond its own.
    offsets = within_cell[:, None] - _SAMPLES * np.arange(-_REACH, _REACH + 1)
    reached = (_SAMPLES * sites[:, None] + offsets.ravel()) % (_SAMPLES * count)
    needed, places = np.unique(reached, return_inverse=True)
    own = np.repeat(np.arange(len(sites)), offsets.size)
    return needed, csr_array((np.tile(weights.ravel(), len(sites)), (own, places.ravel())))
