"""The Hamiltonian of a sheet that moves. Only the tables of what moves are written again."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parqlb.compiler.kernels import Packed, entry_of
from parqlb.model.drives.drive import Change, Drive, largest, steps_at_start
from parqlb.model.fields import ONE, ZERO, Vector, complex_product, is_zero, plus, polar
from parqlb.model.terms import TERMS
from parqlb.operators.field import Layout
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelOperator
from parqlb.operators.kernels.job import SERIES
from parqlb.operators.kernels.tables import (
    Built,
    Filling,
    Table,
    Tables,
    build_tables,
    link_angles,
    padded_slabs,
    zeros_like,
)
from parqlb.parallel.decomposition import Block

Changes = Sequence[Change]  # one for each slab

_SLOWEST = 1e-12  # a floor on the speed, which Magnus's negative weights may take below zero
# With ny = 1 and up to so many sites, products cost next to nothing. Such a grid gets every table
# on every site, so that one compiled kernel serves all its drives.
_SHORT_COLUMN = 4096
_RADII = 64  # in an octave, which wastes about 1%; with so few, a series' weights can be used again


class MovingOperator(KernelOperator):
    """The operator of t = 0, until it is given a change to `take`. Its `centre` stays fixed."""

    def __init__(self, hamiltonian: Hamiltonian, block: Block, probes: np.ndarray) -> None:
        self._sheet, self._world, self._is_at_rest = hamiltonian.sheet, block.world, True
        super().__init__(hamiltonian, block, probes)

    def changes(self, time: float) -> list[Change]:
        """Return what H has gained by a time in the deck's units. It may fail on one rank alone."""
        return [drive.change(time) for drive in self.drives]

    def take(self, changes: Changes) -> None:
        """Become the H of t = 0 plus these changes, with a new radius. The call is collective."""
        has_grown, self._is_at_rest = self._write(changes), False
        if self._surface_moves:
            speeds = [max(_modulus(c, axis).max() for c in changes) for axis in (0, 1)]
        else:
            speeds = [0.0, 0.0]
        diagonal = max(largest(change.energy) + largest(change.mass) for change in changes)
        distance = max(map(Drive.distance, self.drives, changes))
        found = [*speeds, diagonal, *self._largest_lower, distance, has_grown]
        *speeds, diagonal, real, imaginary, self.distance, on_any = self._world.maxima(
            np.array(found)
        )
        if on_any:
            self._use(*self._tables())
        #: The most by which U differs from the centre.
        self.depth = self._depth + diagonal
        radius = self._bound
        if self._surface_moves:
            moved = self._start._replace(speed_x=speeds[0], speed_y=speeds[1])
            radius = moved.bounds(self._sheet.lattice, self.hamiltonian.stencil).radius
        radius += diagonal + math.sqrt(real * real + imaginary * imaginary)
        self.radius = self._world.broadcast(rounded_radius(radius))

    @property
    def radius_at_rest(self) -> float:
        return self._bound

    def rest(self, radius: float) -> None:
        """Become the H of t = 0 again, with at least this radius. The call is collective."""
        if not self._is_at_rest:
            self.take([Change()] * len(self.drives))
        self.radius, self._is_at_rest = rounded_radius(radius), True

    def product_call(
        self, fields: Packed, weights: Packed, sums: Packed
    ) -> tuple[int, int, np.ndarray] | None:
        """Return how another kernel can take a product of `recur`, or None if that needs Python.

        That is the address to call, the place of the products' range among the words of the
        arguments, and those words.
        """
        if not (self._is_alone and (entry := entry_of(self._kernel))):
            return None
        before = fields.words + self._fixed.words
        after = self._job(range(1), self._whole, SERIES).words + weights.words + sums.words
        return entry, len(before) // 8, np.frombuffer(bytearray(before + after), np.int64)

    def local_tables(self, changes: Changes) -> tuple[Table, Table]:
        """Return the on-site tables of the changes alone. They hold until the next call."""
        if self._has_potentials:
            self._kick[0].put([(c.energy + c.mass, c.energy - c.mass) for c in changes])
        if self._has_lower:
            self._kick[1].put([d.lower(c) for d, c in zip(self.drives, changes, strict=True)])
        return self._kick[0].table, self._kick[1].table

    def _build(self, centre: float | None) -> Built:
        """Build the tables of t = 0, and give those that will move the shapes that they need."""
        layout, sheet, hamiltonian = self.layout, self._sheet, self.hamiltonian
        self._built = built = build_tables(hamiltonian, layout, centre)
        self._start, centre = built.extremes, built.bounds.centre
        self._valley, self._surface_moves = hamiltonian.sector.valley, sheet.surface_moves
        slabs, (rows, columns) = padded_slabs(layout), map(layout.global_sites, (0, 1))
        self._turns: list[list[np.ndarray]] = []  # e^(−iΦ), by axis and slab
        for axis in hamiltonian.axes if self._surface_moves else ():
            angles = link_angles(hamiltonian, axis, layout)
            self._turns.append([ONE + 0j if is_zero(a) else polar(-a) for a in angles])
        with self._world.together():
            here = steps_at_start(sheet, (rows, columns))
        steps = self._world.maxima(np.array(here, float))
        self.has_steps, self.moving_keys = any(steps), sheet.moving_keys
        with self._world.together():
            self.drives = [Drive(sheet, self._valley, (rows[s], columns), steps) for s in slabs]
            self._locals = [hamiltonian.local(rows[slab], columns) for slab in slabs]
            changes = self.changes(0.0)
            # Light needs a table of the velocity's shape, which a change of 0 would not show.
            lit = [d.lower(Change(along_x=ONE, along_y=ONE)) for d in self.drives]
        self._depth = self._world.max(max(largest(at.energy - centre) for at in self._locals))
        self.top_speed = max(self._start[:2])
        names = {key.partition(".")[2] for key in sheet.moving_keys}
        self._has_potentials = bool(names & {term.name for term in TERMS})
        self._has_lower = bool(names & {"ax", "ay"}) and not self._surface_moves
        self._diagonal, self._lower, *self._kick = (_Growing(layout, slabs) for _ in range(4))
        self._factors = [(_Growing(layout, slabs), _Growing(layout, slabs)) for _ in self._turns]
        if sheet.lattice.ny == 1 and sheet.lattice.nx <= _SHORT_COLUMN:
            self._fill_all(hamiltonian)
        if self._has_lower:
            for table in (self._lower, self._kick[1]):
                table.put(lit)
        self._write(changes)
        of_h, of_wilson = self._tables()
        self._built = built._replace(of_h=of_h, of_wilson=of_wilson)
        return self._built

    def _fill_all(self, hamiltonian: Hamiltonian) -> None:
        """Give a short grid with ny = 1 every table, and write now what stands still."""
        sites = self.layout.global_sites(0), self.layout.global_sites(1)
        zeros, start = np.zeros((len(sites[0]), 1)), self._locals[0]
        energy, (real, imaginary) = zeros + (start.energy - self._built.bounds.centre), start.lower
        self._diagonal.put([(energy + start.mass, energy - start.mass)])
        self._lower.put([(zeros + real, imaginary)])
        for table in self._kick:
            table.put([(zeros, zeros)])
        (size, angle), _ = hamiltonian.roots(*sites)
        (phase,) = link_angles(hamiltonian, 0, self.layout)
        self._factors = [
            (_Growing(self.layout, [slice(None)]), _Growing(self.layout, [slice(None)]))
        ]
        for table, sign in zip(self._factors[0], (1, -1), strict=True):
            factor = polar(zeros + sign * angle - phase, size)
            table.put([(factor.real, factor.imag)])

    def _write(self, changes: Changes) -> bool:
        """Write the tables that move, and tell whether any has become another array."""
        centre, starts = self._built.bounds.centre, self._locals
        if self._has_potentials:
            pairs = zip(changes, starts, strict=True)
            sums = ((c.energy + (at.energy - centre), c.mass + at.mass) for c, at in pairs)
            self._diagonal.put([(energy + mass, energy - mass) for energy, mass in sums])
        gained = list(map(Drive.lower, self.drives, changes))
        self._largest_lower = [max(largest(pair[k]) for pair in gained) for k in (0, 1)]
        has_gained = not all(is_zero(part) for pair in gained for part in pair)
        if has_gained or self._lower.table is not None:
            both = zip(gained, starts, strict=True)
            self._lower.put([(plus(a, at.lower[0]), plus(b, at.lower[1])) for (a, b), at in both])
        for axis, (up, down) in enumerate(self._factors if self._surface_moves else ()):
            roots, turns = [self._root(change, axis) for change in changes], self._turns[axis]
            up.put(list(map(_turned, roots, turns)))
            if down.table is not None or not all(is_zero(imag) for _, imag in roots):
                down.put(list(map(_turned, [(real, -imag) for real, imag in roots], turns)))
        tables = self._diagonal, self._lower, *(each for pair in self._factors for each in pair)
        return sum(table.has_grown() for table in tables) > 0

    def _tables(self) -> tuple[Tables, Tables]:
        """Return the tables of H and of W: those of t = 0, but for the ones that move."""

        def with_factors(tables: Tables) -> Tables:
            for axis, (up, down) in enumerate(self._factors):
                name = Tables._fields[self.layout.axes.index(axis)]
                of_down = up.table if down.table is None else down.table
                moved = getattr(tables, name)._replace(up=up.table, down=of_down)
                tables = tables._replace(**{name: moved})
            return tables

        of_h, of_wilson = with_factors(self._built.of_h), with_factors(self._built.of_wilson)
        for name, own in (("diagonal", self._diagonal), ("lower", self._lower)):
            if own.table is not None:
                table: Any = own.table
                zeros: Any = zeros_like(table)
                of_h = of_h._replace(**{name: table})
                of_wilson = of_wilson._replace(**{name: zeros})
        return of_h, of_wilson

    def _root(self, change: Change, axis: int) -> Vector:
        """Return Re and Im of the root that `Hamiltonian.roots` gives as a modulus and an angle."""
        along = np.maximum((change.vxx, change.vyy)[axis], _SLOWEST)
        if is_zero(change.vxy):
            return np.sqrt(along), ZERO
        real = np.sqrt((_modulus(change, axis) + along) / 2)
        return real, (self._valley, -self._valley)[axis] / 2 * change.vxy / real


class _Growing:
    """A table that becomes another array when it is given values of a larger shape."""

    def __init__(self, layout: Layout, slabs: list[slice]) -> None:
        self._layout, self._slabs = layout, slabs
        self._filling, self._shape, self._is_new = Filling(layout), (0, 0), False

    @property
    def table(self) -> Table:
        return self._filling.table

    def put(self, pairs: Sequence[Vector]) -> None:
        """Write a pair of values for each slab."""
        shapes = [part.shape for pair in pairs for part in pair]
        shape = [min(2, max(along)) for along in zip(*shapes, strict=True)]
        if shape[0] > self._shape[0] or shape[1] > self._shape[1]:
            self._shape = max(shape[0], self._shape[0]), max(shape[1], self._shape[1])
            self._filling, self._is_new = Filling(self._layout, self._shape), True
        for slab, pair in zip(self._slabs, pairs, strict=True):
            self._filling.put(slab, *pair)

    def has_grown(self) -> bool:
        """Tell whether the table has become another array since the last call."""
        is_new, self._is_new = self._is_new, False
        return is_new


def rounded_radius(radius: float) -> float:
    """Round a radius up to one of `_RADII` in its octave."""
    if not radius < math.inf:
        return radius
    fraction, exponent = math.frexp(radius)
    return math.ldexp(math.ceil(2 * _RADII * fraction) / (2 * _RADII), exponent)


def _modulus(change: Change, axis: int) -> np.ndarray:
    along = np.maximum((change.vxx, change.vyy)[axis], _SLOWEST)
    return along if is_zero(change.vxy) else np.sqrt(along * along + change.vxy * change.vxy)


def _turned(root: Vector, turn: np.ndarray) -> Vector:
    if turn.size == 1:
        return root
    product = complex_product(root[0] + 1j * root[1], turn)
    return product.real, product.imag
