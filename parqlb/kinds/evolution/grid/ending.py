"""The states at the end of two runs are compared on some of the sites of one of them.

That one, a trial, keeps Ψ on those sites at a few steps, since the lattice Boltzmann schemes end at
different times on different grids. The other's Ψ is interpolated to those sites. Its phase may turn
by more than π in a cell, so each value is first carried there with the phase 𝒜·Δr.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from parqlb.accuracy.readings import Arrays, Readings
from parqlb.kinds.evolution.grid.problem import PSI
from parqlb.model.fields import GOLDEN
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import Block

#: Gives one valley's Ψ on some local rows, with the shape (2, rows, columns).
Reader = Callable[[slice], np.ndarray]
Indices = tuple[np.ndarray, np.ndarray]

DENSITY, ABSORBED = "density", "absorbed"
_SUBJECTS = {PSI: "Ψ at the end", DENSITY: "the density at the end", ABSORBED: "what is absorbed"}
# The rows and the columns that are compared, in a plane and in a column. These choices bound the
# memory, whatever the grid, and leave a few percent of noise in an error.
_LINES, _LINES_OF_A_COLUMN = 96, 4096
_EVEN_SHARE = 0.2  # of the lines, which are spread evenly so that no stray wave is missed
# The least norm of which the accuracy is a share. What absorbers leave of a packet is of no
# interest by itself, and what they have taken is compared too.
_LEAST_NORM = 0.25


@dataclass(frozen=True)
class State:
    """This rank's block of Ψ at one time, with the sheet as it is then. Methods are collective."""

    sheet: Sheet
    block: Block
    readers: dict[int, Reader]
    time: float

    def copy(self) -> State:
        """Return a state that outlives its simulation."""

        def held(read: Reader) -> Reader:
            values = np.empty((2, len(self.block.rows), len(self.block.columns)), complex)
            for rows in self._slabs():
                values[:, rows] = read(rows)
            return lambda rows: values[:, rows]

        readers = {valley: held(read) for valley, read in self.readers.items()}
        return State(self.sheet, self.block, readers, self.time)

    def on_sites(self, indices: Indices) -> np.ndarray:
        """Return Ψ where some rising rows and columns cross, as (valleys, 2, rows, columns)."""
        block, (rows, columns) = self.block, indices
        found = np.zeros((len(self.readers), 2, rows.size, columns.size), complex)
        own = slice(*np.searchsorted(columns, [block.columns.start, block.columns.stop]))
        for slab in self._slabs():
            held = block.rows[slab]
            first, last = np.searchsorted(rows, [held.start, held.stop])
            wanted = (rows[first:last] - held.start)[:, None], columns[own] - block.columns.start
            for values, read in zip(found, self.readers.values(), strict=True):
                if last > first:
                    values[:, first:last, own] = read(slab)[:, wanted[0], wanted[1]]
        # A single column's Ψ is normalised over a width of one cell.
        lattice = self.sheet.lattice
        return block.world.sum(found) * (1 if lattice.ny > 1 else math.sqrt(lattice.dy))

    def typical_sites(self) -> tuple[Indices, np.ndarray]:
        """Return rows and columns, more where Ψ is large, and the area that each site has."""
        block, lattice = self.block, self.sheet.lattice
        along_x, along_y = np.zeros(lattice.nx), np.zeros(lattice.ny)
        for slab in self._slabs():
            density = sum(np.sum(np.abs(read(slab)) ** 2, axis=0) for read in self.readers.values())
            along_x[block.rows[slab]] = np.sum(density, axis=1)
            along_y[block.columns] += np.sum(density, axis=0)
        count = _LINES if lattice.ny > 1 else _LINES_OF_A_COLUMN
        picked = [_picked(block.world.sum(each), count) for each in (along_x, along_y)]
        (rows, widths), (columns, heights) = block.world.broadcast(picked)
        cell = lattice.cell_area if lattice.ny > 1 else lattice.dx
        return (rows, columns), cell * np.outer(widths, heights)

    def at(self, x: np.ndarray, y: np.ndarray, taps: int) -> np.ndarray | None:
        """Return to rank 0 the Ψ where x (n, 1) and y (1, m) cross, from so many sites each."""
        lattice = self.sheet.lattice
        along_x = _Taps(x.ravel(), lattice.lx, lattice.nx, taps)
        along_y = _Taps(y.ravel(), lattice.ly, lattice.ny, taps)
        on_sites = self.on_sites((along_x.sites, along_y.sites))

        def interpolated(values: np.ndarray, valley: int) -> np.ndarray:
            if lattice.ny > 1:
                gauge = self.sheet.vector_potential(lattice.x(along_x.sites), y, valley)[1]
                values = along_y.sum(values.swapaxes(1, 2), gauge.T, 0.0).swapaxes(1, 2)
            gauge = self.sheet.vector_potential(x, y, valley)[0]
            return along_x.sum(values, gauge, self.sheet.seam_phase(y))

        if not self.block.world.is_root:
            return None
        return np.array([*map(interpolated, on_sites, self.readers)])

    def _slabs(self) -> list[slice]:
        return [slab for slab in self.block.slabs() if slab.stop > slab.start]


@dataclass
class Glimpses:
    """Ψ on the typical sites of a trial, and what its edges have absorbed, at a few times."""

    sheet: Sheet
    indices: Indices
    areas: np.ndarray
    #: The state's mean energy over ħ, at which Ψ turns between the times.
    frequency: float
    times: list[float] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    absorbed: list[np.ndarray] = field(default_factory=list)

    def add(self, state: State, absorbed: np.ndarray) -> None:
        self.times.append(state.time)
        self.values.append(state.on_sites(self.indices))
        self.absorbed.append(absorbed)

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return Ψ and the absorbed probabilities at a time among those that were kept."""
        offsets = np.array(self.times) - time
        weights = _lagrange(offsets[None])[0]
        turned = weights * np.exp(1j * self.frequency * offsets)
        return np.tensordot(turned, self.values, 1), np.tensordot(weights, self.absorbed, 1)


@dataclass(frozen=True)
class Ending(Readings):
    """The end of a run or of a trial. Only a trial has `glimpses`, so only it can be the other."""

    state: State
    #: What each edge has taken of each valley, or NaN if that is not known at this time.
    absorbed: np.ndarray
    #: PSI, or DENSITY if the phase is not to be judged.
    name: str
    #: The sites along an axis from which Ψ is interpolated.
    taps: int
    #: What the time steps of a sheet that moves have added, which is no error of the grid.
    time_error: float
    glimpses: Glimpses | None = None

    def differences(self, other: Ending) -> Arrays:
        """Return the distances as shares of their scales. It is collective."""
        assert other.glimpses is not None
        glimpses, lattice = other.glimpses, other.glimpses.sheet.lattice
        x, y = lattice.x(glimpses.indices[0]), lattice.y(glimpses.indices[1])
        own = self.state.at(x, y, self.taps)

        def compare() -> Arrays:
            assert own is not None
            theirs, absorbed = glimpses.at(self.state.time)
            weight = self.state.sheet.amplitude_weight(x, y) ** 2

            def density(psi: np.ndarray) -> np.ndarray:
                return weight * np.sum(np.abs(psi) ** 2, axis=(0, 1))

            norm = math.sqrt(np.sum(glimpses.areas * density(own)))
            if self.name == PSI:
                distance = math.sqrt(np.sum(glimpses.areas * density(own - theirs)))
            else:  # the probability that lies elsewhere
                moved = np.sum(glimpses.areas * np.abs(density(own) - density(theirs))) / 2
                distance = moved / max(norm, _LEAST_NORM)
            distance = max(0.0, distance - self.time_error - other.time_error)
            share = np.array(distance / max(norm, _LEAST_NORM))
            return {self.name: share, ABSORBED: np.nan_to_num(abs(self.absorbed - absorbed))}

        return self.state.block.world.on_root(compare)

    def scale(self, name: str) -> float:
        return 1.0

    def subject(self, name: str) -> str:
        return _SUBJECTS[name]


class _Taps:
    """The sites of one periodic axis from which Lagrange's polynomials reach some points."""

    def __init__(self, points: np.ndarray, length: float, count: int, taps: int) -> None:
        cell, taps = length / count, taps if count > 1 else 1
        places = (points + length / 2) / cell * (count > 1)
        nearest = np.floor(places).astype(int)[:, None] + np.arange(taps) - (taps - 1) // 2
        self._boxes, wrapped = np.divmod(nearest, count)
        self.sites, where = np.unique(wrapped, return_inverse=True)
        self._where, self._offsets = where.reshape(nearest.shape), nearest - places[:, None]
        self._weights, self._cell = _lagrange(self._offsets), cell

    def sum(self, values: np.ndarray, gauge: np.ndarray, twist: np.ndarray | float) -> np.ndarray:
        """Interpolate along axis 1 of `values`. A link across the seam has the extra `twist`."""
        total = np.zeros((1, 1, 1), complex)
        taps = self._where.T, self._weights.T, self._offsets.T, self._boxes.T
        for where, weights, offsets, boxes in zip(*taps, strict=True):
            phases = gauge * (self._cell * offsets[:, None]) + twist * boxes[:, None]
            total = total + weights[:, None] * np.exp(-1j * phases) * values[:, where]
        return total


def _lagrange(offsets: np.ndarray) -> np.ndarray:
    """Return the weights that give the value at 0 from those at the offsets in each row."""
    weights = np.ones(offsets.shape)
    for k, other in enumerate(offsets.T):
        rest = np.arange(offsets.shape[1]) != k
        weights[:, rest] *= other[:, None] / (other[:, None] - offsets[:, rest])
    return weights


def _picked(marginal: np.ndarray, count: int) -> Indices:
    """Pick about so many lines by their amplitude, and return how many each stands for."""
    amplitude = np.sqrt(marginal)
    if amplitude.size <= count:
        return np.arange(amplitude.size), np.ones(amplitude.size)
    shares = (1 - _EVEN_SHARE) * amplitude / (amplitude.sum() or 1) + _EVEN_SHARE / amplitude.size
    shares /= shares.sum()
    # The uneven spacing keeps the picks out of step with any wave.
    marks = (np.arange(count) + (np.arange(count) + 1) * GOLDEN % 1) / count
    lines, hits = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
    return lines, hits / (count * shares[lines])
