"""Spinors on a block: random ones, those at a point, and lists of them for a checkpoint.

All are complex arrays of shape (2, rows, columns), and none depends on the number of ranks.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parqlb.model.random_fields import split_mix
from parqlb.operators.field import SpinorField
from parqlb.operators.stencil import Coefficients
from parqlb.parallel.decomposition import Block

_QUARTER_TURNS = np.array([1, 1j, -1, -1j])
_IN_ONE_DATASET = 16  # spinors; a checkpoint copies a whole dataset's slab at once


def fill(field: SpinorField, values: Callable[[slice], np.ndarray]) -> None:
    """With the values on each slab of local rows."""
    for rows in field.block.slabs():
        field.write(rows, values(rows))


def stream(*numbers: int) -> np.ndarray:
    """A seed for `split_mix` that differs for each list of numbers."""
    key = np.zeros(1, np.uint64)
    for number in numbers:
        key = split_mix(key, np.array([number % 2**64], np.uint64) + np.uint64(1))
    return key


def noise(block: Block, numbers: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
    """Random phases of modulus 1. The first of the `numbers` tells one use from another."""
    sites = np.asarray(block.rows[rows], int)[:, None] * block.shape[1] + np.asarray(block.columns)
    bits = split_mix(stream(*numbers), sites.astype(np.uint64))
    return _QUARTER_TURNS[np.stack([bits >> shift & 3 for shift in (62, 60)]).astype(int)]


class RandomBasis:
    """The plane waves of the lattice in a random order, all times the same random phases.

    Any few of them are as good as independent random vectors, and all give a trace exactly.
    """

    def __init__(self, block: Block, seed: int, valley: int) -> None:
        self._block, self._numbers = block, (4, seed, valley)
        self.size = 2 * math.prod(block.shape)
        self._shuffled: dict[int, int] = {}  # where Fisher and Yates's list is not 0, 1, 2, ...
        self._drawn = 0

    def vector(self, index: int, rows: slice) -> np.ndarray:
        block, (nx, ny) = self._block, self._block.shape
        across, sign = divmod(self._wave(index), 2)
        n_x, n_y = divmod(across, ny)
        along_x = np.exp(2j * np.pi / nx * (n_x * np.asarray(block.rows[rows], int) % nx))
        along_y = np.exp(2j * np.pi / ny * (n_y * np.asarray(block.columns) % ny))
        values = noise(block, self._numbers, rows) * (along_x[:, None] * along_y)
        values[1] *= 1 - 2 * sign
        return values

    def _wave(self, index: int) -> int:
        places, shuffled = range(self._drawn, index + 1), self._shuffled
        draws = split_mix(stream(*self._numbers, 1), np.array(places, np.uint64)).tolist()
        for place, draw in zip(places, draws, strict=True):
            other = place + draw % (self.size - place)
            shuffled[place], shuffled[other] = (
                shuffled.get(other, other),
                shuffled.get(place, place),
            )
        self._drawn = max(self._drawn, index + 1)
        return shuffled[index]


class PointVector(NamedTuple):
    """φ on some global rows and columns, such that ⟨φ|ψ⟩ is ψ at a point between the sites."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def at(cls, coefficients: Coefficients, order: int, x: float, y: float) -> "PointVector":
        """By Lagrange's polynomials, of the stencil's order, and along the sites' links."""
        lattice, middle = coefficients.cells.sheet.lattice, order // 2
        cells = (x + lattice.lx / 2) / lattice.dx, (y + lattice.ly / 2) / lattice.dy
        rows, along_x = _lagrange(cells[0], middle)
        columns, along_y = _lagrange(cells[1], middle) if lattice.ny > 1 else _lagrange(0.0, 0)
        phases = np.zeros((len(rows), len(columns)))
        for axis in coefficients.axes:  # along x through the middle, and from there along y
            through = columns if axis else columns[[len(columns) // 2]]
            links = coefficients.links(axis, rows, through) + np.zeros((len(rows), len(through)))
            summed = np.cumsum(links, axis) - links
            phases += summed - np.take(summed, [middle], axis)
        values = np.outer(along_x, along_y) * np.exp(1j * phases)
        return cls(rows % lattice.nx, columns % lattice.ny, values)

    def on(self, block: Block, rows: slice, sublattice: int) -> np.ndarray:
        own = block.rows[rows]
        spinor = np.zeros((2, len(own), len(block.columns)), complex)
        i, j = np.meshgrid(self.rows - own.start, self.columns - block.columns.start, indexing="ij")
        here = (i >= 0) & (i < len(own)) & (j >= 0) & (j < len(block.columns))
        np.add.at(spinor[sublattice], (i[here], j[here]), self.values[here])
        return spinor


def _lagrange(cells: float, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites within `reach` of the nearest, and their weights at a place counted in cells."""
    sites = round(cells) + np.arange(-reach, reach + 1)
    weights = [
        math.prod((cells - other) / (site - other) for other in sites if other != site)
        for site in sites
    ]
    return sites, np.array(weights, float)


class Spinors:
    """Some arrays of shape (2, rows, columns) as one `StateArray`."""

    def __init__(self, block: Block, spinors: Sequence[np.ndarray]) -> None:
        self.block, self.components, self._spinors = block, 2 * len(spinors), spinors

    @classmethod
    def named(cls, name: str, block: Block, spinors: Sequence[np.ndarray]) -> dict[str, "Spinors"]:
        starts = range(0, len(spinors), _IN_ONE_DATASET)
        return {f"{name}_{k}": cls(block, spinors[k : k + _IN_ONE_DATASET]) for k in starts}

    def read(self, rows: slice) -> np.ndarray:
        return np.concatenate([spinor[:, rows] for spinor in self._spinors], dtype=complex)

    def write(self, rows: slice, data: np.ndarray) -> None:
        for k, spinor in enumerate(self._spinors):
            values = data[2 * k : 2 * k + 2]
            spinor[:, rows] = values if np.iscomplexobj(spinor) else values.real
