"""Vectors on a block of the grid: random ones, those at a point, and lists for a checkpoint.

Their values are complex arrays of shape (components, rows, columns), and none of them depends on
the number of ranks.
"""

import functools
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import NamedTuple, Protocol

import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.world import World
from parqlb.split_mix import split_mix

ALL_ROWS = slice(None)
_QUARTER_TURNS = np.array([1, 1j, -1, -1j])
_IN_ONE_DATASET = 16  # vectors; a checkpoint copies a slab of a whole dataset at once


class Vector(Protocol):
    """A vector in whatever form a backend keeps it. Rows are counted within the block."""

    block: Block
    components: int

    def read(self, rows: slice) -> np.ndarray: ...

    def read_into(self, values: np.ndarray) -> None: ...

    def write(self, rows: slice, values: np.ndarray) -> None: ...

    def clear(self) -> None: ...

    def squares(self) -> float: ...


class PlainVector:
    """A `Vector` that is simply the array of its `values`, and zero at first."""

    def __init__(self, block: Block, components: int) -> None:
        self.block, self.components = block, components
        self.values = np.zeros((components, len(block.rows), len(block.columns)), complex)

    def read(self, rows: slice) -> np.ndarray:
        return self.values[:, rows].copy()

    def read_into(self, values: np.ndarray) -> None:
        values[...] = self.values

    def write(self, rows: slice, values: np.ndarray) -> None:
        self.values[:, rows] = values

    def clear(self) -> None:
        self.values.fill(0)

    def squares(self) -> float:
        return float(np.vdot(self.values, self.values).real)


class Stack:
    """Several arrays, real or complex, that a checkpoint holds in one dataset."""

    def __init__(self, block: Block, arrays: Sequence[np.ndarray]) -> None:
        self.block, self.components, self._arrays = block, sum(map(len, arrays)), arrays

    @classmethod
    def named(cls, name: str, block: Block, arrays: Sequence[np.ndarray]) -> dict[str, "Stack"]:
        """Return the datasets that hold any number of arrays, by their names."""
        starts = range(0, len(arrays), _IN_ONE_DATASET)
        return {f"{name}_{k}": cls(block, arrays[k : k + _IN_ONE_DATASET]) for k in starts}

    def read(self, rows: slice) -> np.ndarray:
        return np.concatenate([array[:, rows] for array in self._arrays], dtype=complex)

    def write(self, rows: slice, data: np.ndarray) -> None:
        for array, values in zip(self._arrays, np.split(data, len(self._arrays)), strict=True):
            array[:, rows] = values if np.iscomplexobj(array) else values.real


def whole_block(shape: tuple[int, int]) -> Block:
    """Return the whole grid as the block of a rank that works alone."""
    return decompose(shape, World())


def own_sites(block: Block) -> tuple[EllipsisType, slice, slice]:
    """Return the index of a block in an array whose last two axes are the whole grid."""
    rows, columns = block.rows, block.columns
    return ..., slice(rows.start, rows.stop), slice(columns.start, columns.stop)


def fill(vector: Vector, values: Callable[[slice], np.ndarray]) -> None:
    """Write a vector a slab of rows at a time, so that the temporaries stay small."""
    for rows in vector.block.slabs():
        vector.write(rows, values(rows))


def noise(
    block: Block, components: int, numbers: Sequence[int], rows: slice | np.ndarray = ALL_ROWS
) -> np.ndarray:
    """Return random phases of modulus 1. The first of the seed's `numbers` tells their use."""
    sites = np.asarray(block.rows, int)[rows, None] * block.shape[1] + np.asarray(block.columns)
    bits = split_mix(_seed(*numbers), sites.astype(np.uint64))
    return _QUARTER_TURNS[np.stack([bits >> 62 - 2 * k & 3 for k in range(components)]).astype(int)]


@functools.lru_cache(maxsize=64)  # on a tiny grid it takes as long as all the phases
def _seed(*numbers: int) -> np.ndarray:
    """Return a seed for `split_mix` that differs for each list of numbers."""
    if not numbers:
        return np.zeros(1, np.uint64)
    return split_mix(_seed(*numbers[:-1]), np.array([(numbers[-1] + 1) % 2**64], np.uint64))


class RandomBasis:
    """The plane waves of the grid in a random order, all times the same random phases.

    Any few of them are as good as independent random vectors, and all give a trace exactly.
    """

    def __init__(self, hamiltonian: Hamiltonian, block: Block, seed: int) -> None:
        self._block, self._numbers = block, (4, seed, hamiltonian.sector.valley)
        self._components = hamiltonian.components
        self._size = self._components * block.shape[0] * block.shape[1]
        self._shuffled: dict[int, int] = {}  # where the shuffled list is not 0, 1, 2, ...
        self._drawn = 0
        # All vectors have the same phases. Those of one slab are kept, which on most grids is all.
        self._phases: tuple[np.ndarray, np.ndarray] | None = None

    def vector(self, index: int, rows: slice | np.ndarray) -> np.ndarray:
        """Return the vector of that number, on some rows of the block."""
        block, (nx, ny), count = self._block, self._block.shape, self._components
        n_x, n_y, n_component = np.unravel_index(self._wave(index), (nx, ny, count))
        numbers = np.asarray(block.rows, int)[rows]
        along_x = np.exp(2j * np.pi / nx * (n_x * numbers % nx))
        along_y = np.exp(2j * np.pi / ny * (n_y * np.asarray(block.columns) % ny))
        if self._phases is None or not np.array_equal(self._phases[0], numbers):
            self._phases = numbers, noise(block, count, self._numbers, rows)
        values = self._phases[1] * (along_x[:, None] * along_y)
        for k in range(1, count):
            values[k] *= np.exp(2j * np.pi / count * n_component * k).round(15)
        return values

    def _wave(self, index: int) -> int:
        """Return the wave at a place in the order, by Fisher and Yates's shuffle as far as that."""
        places, shuffled = range(self._drawn, index + 1), self._shuffled
        draws = split_mix(_seed(*self._numbers, 1), np.array(places, np.uint64)).tolist()
        for place, draw in zip(places, draws, strict=True):
            other = place + draw % (self._size - place)
            pair = shuffled.get(other, other), shuffled.get(place, place)
            shuffled[place], shuffled[other] = pair
        self._drawn = max(self._drawn, index + 1)
        return shuffled[index]


class PointVector(NamedTuple):
    """The φ on some global rows and columns for which ⟨φ|ψ⟩ is ψ at a point between the sites."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def at(cls, hamiltonian: Hamiltonian, x: float, y: float) -> "PointVector":
        """Interpolate at the order of the stencil, and for its band of waves."""
        lattice, middle = hamiltonian.sheet.lattice, hamiltonian.order // 2
        x, y = lattice.box_coordinates(x, y)
        cells = (x + lattice.lx / 2) / lattice.dx, (y + lattice.ly / 2) / lattice.dy
        (rows, along_x), (columns, along_y) = map(hamiltonian.interpolation, (0, 1), cells)
        # In a field ψ winds from site to site. So each value is carried to the middle along the
        # links: first along y, and then along x.
        phases = np.zeros((len(rows), len(columns)))
        for axis in hamiltonian.axes:
            through = columns if axis else columns[[len(columns) // 2]]
            links = hamiltonian.links(axis, rows, through) + np.zeros((len(rows), len(through)))
            summed = np.cumsum(links, axis) - links
            phases += summed - np.take(summed, [middle], axis)
        values = np.outer(along_x, along_y) * np.exp(1j * phases)
        return cls(rows % lattice.nx, columns % lattice.ny, values)

    def at_momentum(self, lattice: Lattice, momentum: np.ndarray) -> "PointVector":
        """Return it for a Bloch momentum more, which adds the same phase to all parallel links."""
        per_cell = momentum @ np.array(lattice.cartesian(*np.diag([lattice.dx, lattice.dy])))
        along_x, along_y = (np.arange(count) - count // 2 for count in self.values.shape)
        phases = np.add.outer(per_cell[0] * along_x, per_cell[1] * along_y)
        return self._replace(values=self.values * np.exp(-1j * phases))

    def write_to(self, vector: Vector, component: int) -> None:
        """Make it one component of a vector, and the other components zero."""
        block = vector.block
        vector.clear()
        rows, columns = self.rows - block.rows.start, self.columns - block.columns.start
        is_own = (columns >= 0) & (columns < len(block.columns))
        # The rows lie side by side, unless a seam parts them or a short side repeats them.
        own = sorted({row for row in rows.tolist() if 0 <= row < len(block.rows)})
        for run in filter(len, np.split(own, 1 + np.flatnonzero(np.diff(own) > 1))):
            values = np.zeros((vector.components, len(run), len(block.columns)), complex)
            here = (run[0] <= rows) & (rows <= run[-1])
            places = rows[here, None] - run[0], columns[is_own]
            np.add.at(values[component], places, self.values[here][:, is_own])
            vector.write(slice(run[0], run[-1] + 1), values)
