"""Fields with a pole, a kink or a step can be filtered to the waves that a grid has.

Sampled at the sites, such a field acts with a strength that depends on where its singular spot lies
among them, and a result jumps from grid to grid. Here a site takes the integral of the field times
its own interpolating function. The sum over the sites of U |ψ|² is then the true integral for any
|ψ|² that the grid resolves, and a smooth field keeps its values to high order.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.model.cells import CellFields
from parqlb.model.fields import GAUSS_RULES, Tensor, dot, plus, sample, times
from parqlb.model.lattice import with_sites
from parqlb.model.on_site import Combination
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import FIELD_KEYS, METRIC, SHAPE

# The integral is a sum over so many samples along each side of a cell. It is odd, so that they tile
# the cells, and it trades the time of setting up against what is left of the jumps.
_SAMPLES_IN_A_PLANE, _SAMPLES_ON_A_LINE = 5, 75
_REACH = 8  # sites to each side, over which the interpolation is of order 17
_MEAN_POLE = 1 / (4 * math.asinh(1))  # the r at which 1/r equals its mean over a unit square
_BATCH = 2**18  # samples in one call of a field, which keeps its temporaries to a few MB


class LowPass:
    """The filter that gives some global rows and columns of a sheet's grid."""

    def __init__(self, sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> None:
        self._shape = nx, ny = sheet.lattice.shape
        self._sites = np.unique(rows % nx), np.unique(columns % ny)
        self._count = n = _SAMPLES_IN_A_PLANE if _varies_along_both(sheet) else _SAMPLES_ON_A_LINE
        fine = with_sites(sheet.lattice, n * nx, n * ny if ny > 1 else 1)
        #: The sheet whose sites are the samples, and the rows and columns of it that are needed.
        self.fine = sheet.with_fields(lattice=fine)
        self.samples = [np.unique(self._reached(axis)) for axis in (0, 1)]

    def tables(
        self,
        fields: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
        links: Sequence[int | None],
    ) -> list[np.ndarray]:
        """Filter the `fields` of some rows and columns of the samples. Each keeps its shape.

        A field is taken on the sites, or as its mean over the links along its axis in `links`.
        """
        rows, columns = self.samples
        width = len(columns) if self._count == _SAMPLES_IN_A_PLANE else 1
        slabs = np.array_split(rows, math.ceil(len(rows) / max(4, _BATCH // width)))

        matrix = cache(self._matrix)  # all slabs and fields share them

        def along_y(values: np.ndarray, link: int | None) -> np.ndarray:
            return (matrix(1, link == 1) @ values.T).T if values.shape[1] > 1 else values

        def along_x(parts: Sequence[np.ndarray], link: int | None) -> np.ndarray:
            varies = len(parts[0]) > 1
            return matrix(0, link == 0) @ np.concatenate(parts) if varies else parts[0]

        by_slab = (list(map(along_y, fields(slab, columns), links)) for slab in slabs)
        return list(map(along_x, zip(*by_slab, strict=True), links))

    def on(self, table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the part of a table on some of its global rows and columns."""
        axes = zip(self._sites, (rows, columns), self._shape, table.shape, strict=True)
        i, j = (own.searchsorted(at % count) if n > 1 else [0] for own, at, count, n in axes)
        return table[np.ix_(i, j)]

    def _reached(self, axis: int) -> np.ndarray:
        count = self.fine.lattice.shape[axis]
        return (self._count * self._sites[axis][:, None] + _offsets(self._count)).ravel() % count

    def _matrix(self, axis: int, is_link: bool) -> Any:
        from scipy.sparse import csr_array

        count, places = len(self._sites[axis]), self.samples[axis].searchsorted(self._reached(axis))
        weights = _weights(self._count, is_link)
        own = np.repeat(np.arange(count), len(weights))
        return csr_array((np.tile(weights, count), (own, places)))


@dataclass(frozen=True, kw_only=True)
class FilteredTerms(CellFields):
    """The filtered fields of the on-site terms."""

    low_pass: LowPass
    tables: Mapping[Combination, np.ndarray] = field(repr=False)

    @classmethod
    def of(cls, sheet: Sheet, sums: list[Combination], low_pass: LowPass) -> "FilteredTerms":
        fine = low_pass.fine
        steps = CellFields(fine).averaged(*low_pass.samples)

        def fields(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
            x, y = fine.lattice.x(rows), fine.lattice.y(columns)
            central = ((each, _beside_poles(fine, each, x, y)) for each in sums)
            return [steps.corrected(values, each, rows, columns) for each, values in central]

        tables = low_pass.tables(fields, [None] * len(sums))
        return cls(sheet, low_pass=low_pass, tables=dict(zip(sums, tables, strict=True)))

    def values(self, combination: Combination, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.low_pass.on(self.tables[combination], rows, columns)


class FilteredKinetics:
    """The filtered velocity, and the filtered part of 𝒜 that the surface, ax and ay give."""

    def __init__(self, low_pass: LowPass) -> None:
        fine, sides = low_pass.fine, low_pass.fine.lattice.directions.T
        applied = fine.with_fields(
            b=0.0, column_momenta=(0.0, 0.0), **dict.fromkeys(SHAPE + METRIC)
        )

        def fields(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
            x, y = fine.lattice.x(rows), fine.lattice.y(columns)
            parts = applied.at_momentum(0, 0).vector_potential(x, y, 1), fine.pseudo_potential(x, y)
            return [
                *fine.box_velocity(x, y),
                *(dot(each, tuple(s)) for s in sides for each in parts),
            ]

        tables = low_pass.tables(fields, [None, None, None, 0, 0, 1, 1])
        self._on, self._velocity, self._gauge = low_pass.on, tables[:3], (tables[3:5], tables[5:])

    @staticmethod
    def rest_of(sheet: Sheet) -> Sheet:
        """Return the sheet that has the rest of 𝒜, which is the uniform field and the momentum."""
        return sheet.with_fields(**dict.fromkeys(("ax", "ay", *SHAPE, *METRIC)))

    def velocity(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        vxx, vxy, vyy = (self._on(table, rows, columns) for table in self._velocity)
        return vxx, vxy, vyy

    def gauge(self, axis: int, valley: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return its part of 𝒜 along a side, as the mean over the link from each site."""
        applied, of_strain = (self._on(table, rows, columns) for table in self._gauge[axis])
        return plus(applied, times(of_strain, valley))


def _beside_poles(sheet: Sheet, terms: Combination, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a sum of on-site fields. A point on a pole takes the mean of 1/r over its cell."""
    with suppress(InputError):
        return sheet.on_site(terms, x, y)
    cell = math.sqrt(sheet.lattice.dx * sheet.lattice.dy)
    at, near, beside = (
        sheet.on_site(terms, x + share * cell, y, checked=False) for share in (0, 1e-6, _MEAN_POLE)
    )
    return np.where(np.abs(near) > 100 * (np.abs(at) + np.abs(beside)), beside, at)


def _offsets(samples: int) -> np.ndarray:
    """Return the samples that count for a site or its link, from the one on the site."""
    return np.arange(-samples * (_REACH + 1), samples * (_REACH + 2))


def _weights(samples: int, is_link: bool) -> np.ndarray:
    """Return the weights of those samples in a site, or in the mean over its link."""

    def interpolating(cells: np.ndarray) -> np.ndarray:
        """Return the weight of the site 0 in Lagrange's polynomial about each place."""
        sites = np.floor(cells + 0.5 + 1e-9)[:, None] + np.arange(-_REACH, _REACH + 1)
        factors = 1 - cells[:, None] / np.where(sites, sites, np.inf)
        return factors.prod(axis=1) * (sites == 0).any(axis=1)

    rule, places = GAUSS_RULES[5] if is_link else [(0.0, 2.0)], _offsets(samples) / samples
    return np.sum([w / 2 * interpolating(places - node) for node, w in rule], axis=0) / samples


def _varies_along_both(sheet: Sheet) -> bool:
    points = sheet.lattice.cartesian(sheet.lattice.x([0, 1]), sheet.lattice.y([0, 1]))
    shapes = (sample(sheet.value_of(key), *points).shape for key in FIELD_KEYS)
    return sheet.lattice.ny > 1 and np.broadcast_shapes(*shapes) == (2, 2)
