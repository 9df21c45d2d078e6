"""The Berry curvature and the Chern number of each group of bands that touches no other.

The Berry flux through a cell of the zone is the phase that the states' overlaps gather round it,
and the fluxes add up to 2π times an integer on any mesh. This is the method of Fukui, Hatsugai and
Suzuki. That integer is the Chern number only if the states change little from each momentum to the
next. So cells are quartered until they do, or until two bands are seen to touch.

The connection is A = i⟨u|∇u⟩, and the curvature is its curl.
"""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

Node = tuple[int, int]

# A cell of the first mesh has so many steps along a side, and so can be quartered 12 times.
_SIDE = 2**12
# The least share of a state that its group must have at the next momentum. Round a Dirac point the
# spinor turns by π, so one side of a square that holds it has ½ or less.
_ALIKE = 0.7
# A gap that changes by this factor round a cell may close within it, whatever the overlaps are.
_UNEVEN = 3.0


class Bands(NamedTuple):
    """Consecutive bands at one momentum. The lowest has the number `first`, if that is known."""

    energy: np.ndarray
    #: Orthonormal, with the axes (band, component, first side of the box, second side).
    states: np.ndarray
    first: int | None = None


class Cell(NamedTuple):
    """A square of the zone, by its first corner and its side."""

    i: int
    j: int
    side: int

    def quarters(self) -> list["Cell"]:
        half = self.side // 2
        return [Cell(self.i + i, self.j + j, half) for i, j in product((0, half), repeat=2)]

    def corners(self) -> list[Node]:
        """Return the corners, anticlockwise."""
        i, j, side = self
        return [(i, j), (i + side, j), (i + side, j + side), (i, j + side)]


class Group(NamedTuple):
    """Bands that have a gap below and above them at every momentum."""

    bands: int
    energies: tuple[float, float]
    #: The least distances to the next band below and above.
    gaps: tuple[float, float]
    #: The Berry flux through each cell of the first mesh, or NaN if the mesh does not resolve it.
    flux: np.ndarray


class ZoneMesh:
    """A mesh of the Brillouin zone that refines itself. It is for one rank.

    It is given the bands at each momentum that it has `wanted`: all those between the `searched`
    energies, and any more. Its groups lie within `ends`, and bands touch if they come as close as
    the `tolerance`. It stops refining at about `most` momenta.
    """

    def __init__(
        self,
        points: int,
        ends: tuple[float, float],
        searched: tuple[float, float],
        tolerance: float,
        most: int,
    ) -> None:
        self._points, self._period, self._most, self._rounds = points, points * _SIDE, most, 0
        self._ends, self._searched, self._tolerance = ends, searched, tolerance
        self._cells = {Cell(i * _SIDE, j * _SIDE, _SIDE) for i, j in np.ndindex(points, points)}
        self._bands: dict[Node, Bands] = {}
        self._links: dict[tuple[Node, Node, int, int, int], tuple[np.ndarray, float]] = {}
        # For each momentum, the energies of the same bands, and the place of its first among them.
        self._energies: dict[Node, np.ndarray] = {}
        self._offsets: dict[Node, int] = {}

    @property
    def size(self) -> int:
        """The number of momenta that it has been given."""
        return len(self._bands)

    def wanted(self) -> dict[Node, tuple[float, float]]:
        """Refine, and return the new momenta as shares of the reciprocal vectors; at last none."""
        while True:
            nodes = {self._wrapped(node) for cell in self._cells for node in cell.corners()}
            if new := sorted(nodes - self._bands.keys()):
                return {(i, j): (i / self._period, j / self._period) for i, j in new}
            # The narrowest gaps come first: if one closes, the other cells round it are spared.
            count, self._rounds = 1 + self._rounds // 4, self._rounds + 1
            worst = (self._unresolved(bands)[:count] for bands in self._groups()[0])
            split = {cell for cells in worst for cell in cells if cell.side > 1}
            if not split or self.size >= self._most:
                return {}
            self._cells -= split
            self._cells.update(quarter for cell in split for quarter in cell.quarters())

    def add(self, found: Mapping[Node, Bands]) -> None:
        """Take the bands at some momenta, and number the bands alike at all."""
        self._bands.update(found)
        self._offsets = dict(zip(self._bands, self._numbered(), strict=True))
        count = 1 + max(self._offsets[n] + len(each.energy) for n, each in self._bands.items())
        for node, (energy, *_) in self._bands.items():
            # A band that was not found lies at least as far out as the search went.
            outer = energy.min(initial=self._searched[0]), energy.max(initial=self._searched[1])
            row = np.where(np.arange(count) < self._offsets[node], *outer)
            row[self._offsets[node] :][: len(energy)] = energy
            self._energies[node] = row

    def groups(self) -> list[Group]:
        """Return the groups that lie within the ends, by rising energy."""
        table, found = np.array(list(self._energies.values())), []
        gaps = np.diff(table).min(axis=0)
        for bands in self._groups()[0]:
            flux = np.full((self._points,) * 2, math.nan if self._unresolved(bands) else 0.0)
            for cell in sorted(self._cells):
                flux[cell.i // _SIDE, cell.j // _SIDE] += self._flux(cell, bands)
            energies = table[:, bands.start].min(), table[:, bands[-1]].max()
            found.append(
                Group(len(bands), energies, (gaps[bands.start - 1], gaps[bands[-1]]), flux)
            )
        return found

    def cut_off(self) -> list[tuple[float, float]]:
        """Return the part within the ends of each group that reaches beyond them."""
        table = np.clip(list(self._energies.values()), *self._ends)
        return [(table[:, bands].min(), table[:, bands].max()) for bands in self._groups()[1]]

    def _numbered(self) -> np.ndarray:
        """Return the number of each momentum's first band, counted from 1.

        Bands that came without numbers are counted from the widest gap that all momenta share.
        """
        firsts = [each.first for each in self._bands.values()]
        if None in firsts:
            levels = [each.energy for each in self._bands.values()]
            edges = np.sort(np.concatenate([self._searched, *levels]))
            widest = np.diff(edges).argmax()
            firsts = [-int(each.searchsorted(edges[widest : widest + 2].mean())) for each in levels]
        return 1 + np.array(firsts) - np.min(np.array(firsts))

    def _groups(self) -> tuple[list[range], list[range]]:
        """Return the bands of the groups within the ends, and of those that an end cuts."""
        table = np.array(list(self._energies.values()))
        starts = 1 + np.flatnonzero(np.diff(table).min(axis=0) > self._tolerance)
        (low, high), slack = self._ends, self._tolerance / 2
        within, cut = list[range](), list[range]()
        for start, stop in pairwise([0, *starts.tolist(), table.shape[1]]):
            energies = table[:, start:stop]
            is_inside = (energies >= low - slack) & (energies <= high + slack)
            if is_inside.any():
                (within if is_inside.all() else cut).append(range(start, stop))
        return within, cut

    def _unresolved(self, bands: range) -> list[Cell]:
        """Return the cells in which a group changes too much, those of its narrowest gap first."""
        sides, found = np.array([bands.start, bands.stop]), []
        gaps_at = {node: row[sides] - row[sides - 1] for node, row in self._energies.items()}
        for cell in self._cells:
            outline = list(self._outline(cell))
            gaps = np.array([gaps_at[self._wrapped(node)] for node, _ in outline])
            is_uneven = np.any(gaps.max(axis=0) > _UNEVEN * gaps.min(axis=0))
            if is_uneven or min(self._link(*step, bands)[1] for step in outline) < _ALIKE:
                # Rounding lets cells that a symmetry makes equal come in the same order anywhere.
                found.append((round(gaps.min() / self._tolerance, 3), cell))
        return [cell for _, cell in sorted(found)]

    def _flux(self, cell: Cell, bands: range) -> float:
        """Return the Berry flux through a cell. Each band adds a small phase, so none wraps."""
        loop = reduce(np.matmul, (self._link(*step, bands)[0] for step in self._outline(cell)))
        return -float(np.angle(np.linalg.eigvals(loop)).sum())

    def _outline(self, cell: Cell) -> Iterator[tuple[Node, Node]]:
        """Go round a cell by all momenta on its sides, so that neighbours share the same steps."""

        def steps(start: Node, end: Node) -> Iterator[tuple[Node, Node]]:
            middle = (start[0] + end[0]) // 2, (start[1] + end[1]) // 2
            if middle in (start, end) or self._wrapped(middle) not in self._bands:
                yield start, end
            else:
                yield from steps(start, middle)
                yield from steps(middle, end)

        corners = cell.corners()
        for start, end in pairwise([*corners, corners[0]]):
            yield from steps(start, end)

    def _link(self, start: Node, end: Node, bands: range) -> tuple[np.ndarray, float]:
        """Return the unitary part of a group's overlaps on a step, and the least share it keeps."""
        if end < start:
            unitary, share = self._link(end, start, bands)
            return unitary.conj().T, share
        firsts = [bands.start - self._offsets[self._wrapped(node)] for node in (start, end)]
        key = start, end, firsts[0], firsts[1], len(bands)
        if key not in self._links:
            bras, kets = map(self._states, (start, end), firsts, [len(bands)] * 2)
            left, values, right = np.linalg.svd(bras.conj() @ kets.T)
            self._links[key] = left @ right, float(values[-1]) ** 2
        return self._links[key]

    def _states(self, node: Node, first: int, count: int) -> np.ndarray:
        """Return some states as rows. Beyond the zone's edge, u at k + G is exp(−iG·r) u at k."""
        states = self._bands[self._wrapped(node)].states[first : first + count].astype(complex)
        for axis in (0, 1):
            if node[axis] == self._period:
                sites = states.shape[2 + axis]
                phases = np.exp(-2j * math.pi * np.arange(sites) / sites)
                states *= phases if axis else phases[:, None]
        return states.reshape(count, -1)

    def _wrapped(self, node: Node) -> Node:
        return node[0] % self._period, node[1] % self._period
