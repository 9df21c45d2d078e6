"""The Hamiltonian of one sector on the grid, which every calculation asks for what it needs.

With w_i = v_1^i + iτ v_2^i, G_i = diag(√w_i, √w_i*), and the Π and W of `stencil.py` taken along
links that carry the phase of 𝒜,

    H = Σ_i G_i† (σx Π_i + σz W_i) G_i + σz M + U + any further on-site terms

This is eqs. (6) and (7) of Debus et al., arXiv:1803.01345, with the anticommutator factorised and
with Wilson's term W. In an oblique box, i counts the sides and v^i is taken along their reciprocal
vectors, which is all that changes. All is in internal units, in which ħ = v_F = 1.
docs/method.md has more.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parqlb.model.cells import CellFields
from parqlb.model.fields import ZERO, Tensor, is_zero, plus, times
from parqlb.model.lattice import Lattice, second_side
from parqlb.model.low_pass import FilteredKinetics, FilteredTerms, LowPass
from parqlb.model.on_site import SIGMA_X, SIGMA_Y, LocalTerm, OnSite
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil, Taps, flat_norm
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GAUSS_POINTS = 5  # on a link; they integrate 𝒜 to the tenth order
Roots = list[tuple[np.ndarray, np.ndarray]]


class Bounds(NamedTuple):
    """All energies lie within `radius` of the `centre`.

    `likely_radius` is the radius if the two axes commuted. It is closer to the truth, but no bound.
    """

    centre: float
    radius: float
    likely_radius: float

    def about(self, centre: float | None) -> Bounds:
        """Return the bounds about another centre, if one is given."""
        if centre is None:
            return self
        shift = abs(centre - self.centre)
        return Bounds(centre, self.radius + shift, self.likely_radius + shift)


class Extremes(NamedTuple):
    """The maxima over some sites that bound H. Those of several slabs or ranks combine."""

    speed_x: float  # |w_x|
    speed_y: float
    above: float  # the highest eigenvalue of the on-site part
    below: float  # and minus its lowest

    @classmethod
    def of(cls, roots: Roots, local: LocalTerm) -> Extremes:
        """Take the maxima of one cone's coefficients."""
        gap = _modulus(local.mass, *local.lower)
        speed_x, speed_y = (modulus.max() ** 2 for modulus, _ in roots)
        return cls(speed_x, speed_y, (gap + local.energy).max(), (gap - local.energy).max())

    def rates(self, lattice: Lattice) -> tuple[float, float]:
        """Return |w_i| / Δx_i along the axes that have a stencil."""
        return self.speed_x / lattice.dx, self.speed_y / lattice.dy * (lattice.ny > 1)

    def bounds(self, lattice: Lattice, stencil: Stencil, is_flat: bool = False) -> Bounds:
        """Return the bounds of H. If it `is_flat` and in no field, the two axes do commute.

        The shift along a link is unitary, so each axis adds at most max |w| times its flat norm.
        """
        rates, spread = self.rates(lattice), (self.above + self.below) / 2
        both = stencil.taps(0, lattice.dx), stencil.taps(1, lattice.dy)
        likely = flat_norm(*both, *rates, second_side(lattice)[0]) + spread
        of_x, of_y = (flat_norm(each, each, 1, 0) for each in both)
        kinetic = sum(rates) * of_x if of_x == of_y else rates[0] * of_x + rates[1] * of_y
        radius = likely if is_flat else kinetic + spread
        return Bounds((self.above - self.below) / 2, radius, likely)


@dataclass(frozen=True)
class Hamiltonian:
    """The Hamiltonian of a sector on a stencil. To make one costs nothing.

    It acts on arrays of shape (components, nx, ny). Its coefficients are given on global rows and
    columns, and keep their broadcast shape. A backend turns it into products: see `backend.py`.
    """

    sector: Sector
    stencil: Stencil
    #: The on-site fields averaged over the cells of a block, if they have sharp steps.
    averaged: CellFields | None = None
    #: Whether those fields are to be filtered instead, as they are on a chosen grid if singular.
    is_filtered: bool = False
    #: Whether the same holds for v and 𝒜; and what the filter has made of them on a block.
    filters_kinetics: bool = False
    kinetics: FilteredKinetics | None = None

    def on_block(self, block: Block) -> Hamiltonian:
        """Return it with the sharp steps on a block and its halo averaged. This is collective."""
        depths = self.order // 2, self.order // 2 * (1 in self.axes)
        pairs = zip((block.rows, block.columns), depths, strict=True)
        sites = [np.arange(own.start - depth, own.stop + depth) for own, depth in pairs]
        sheet, kinetics, averaged = self.sheet, None, self.averaged
        with block.world.together():
            if self.filters_kinetics:
                kinetics = FilteredKinetics(LowPass(sheet, *sites))
            if self.is_filtered:
                sums = [each for each, _ in self.sector.terms]
                averaged = FilteredTerms.of(sheet, sums, LowPass(sheet, *sites))
        if not self.is_filtered:
            averaged = averaged_cells(CellFields(sheet), block.world, *sites)
        return replace(self, averaged=averaged, kinetics=kinetics)

    @property
    def order(self) -> int:
        return self.stencil.order

    def taps(self, axis: int) -> Taps:
        """Return the stencil's taps along an axis."""
        lattice = self.sheet.lattice
        return self.stencil.taps(axis, (lattice.dx, lattice.dy)[axis])

    def interpolation(self, axis: int, places: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the points around places that are counted in cells, and their weights."""
        nearest = np.round(places).astype(int)[..., None]
        if axis not in self.axes:
            return 0 * nearest, np.ones(nearest.shape)
        weights = self.stencil.interpolation(axis, self.cells[axis], places - nearest[..., 0])
        return nearest + np.arange(-self.order // 2, self.order // 2 + 1), weights

    @property
    def cells(self) -> tuple[float, ...]:
        """The length of a cell along each axis that has a stencil."""
        return cells_of(self.sheet.lattice)

    @property
    def sheet(self) -> Sheet:
        """The sheet that it belongs to."""
        return self.sector.sheet

    @property
    def components(self) -> int:
        """The number of components on a site."""
        return len(self.sector.components)

    @property
    def size(self) -> int:
        """The number of its rows."""
        return self.components * math.prod(self.sheet.lattice.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that have a stencil. With ny = 1, k_y is exact and acts on the sites."""
        return (0, 1) if self.sheet.lattice.ny > 1 else (0,)

    @property
    def is_flat(self) -> bool:
        """Whether the sheet has no strain and no gauge field, as the shapes on a few sites show."""
        sites = [np.arange(min(2, count)) for count in self.sheet.lattice.shape]
        roots = self.roots(*sites)
        parts = ((self.links(k, *sites), roots[k][0] - 1, roots[k][1]) for k in self.axes)
        return all(is_zero(values) for each in parts for values in each)

    @property
    def wilson_hall_conductivity(self) -> float:
        """The σ_xy, in e²/h, that the spurious cones add: a half for each true one."""
        return self.sector.valley * self.sector.cones / 2

    def roots(self, rows: np.ndarray, columns: np.ndarray) -> Roots:
        """Return the modulus and the angle of √w_x and of √(w_y / iτ), both 1 on a flat sheet.

        The factor iτ that is left out of G_y turns σx into τ σy.
        """
        vxx, vxy, vyy = self._velocity(rows, columns)
        # Each row of v turns into the rates of the two box coordinates, as a displacement does.
        (v11, v12), (v21, v22) = (
            self.sheet.lattice.box_coordinates(*row) for row in ((vxx, vxy), (vxy, vyy))
        )
        valley = self.sector.valley
        return [
            (np.sqrt(_modulus(along, across)), np.arctan2(sign * across, along) / 2)
            if not is_zero(across)
            else (np.sqrt(along), ZERO)
            for along, across, sign in ((v11, v21, valley), (v22, v12, -valley))
        ]

    def links(self, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return ∫𝒜·dl from each site to the next along an axis, with a magnetic seam's twist."""
        sheet, y = self.sheet, self.sheet.lattice.y(columns)
        phase = self._link_phase(axis, rows, columns)
        if axis == 1:
            return phase
        return plus(phase, times(sheet.seam_phase(y), (rows[:, None] + 1) % sheet.lattice.nx == 0))

    def on_site(self, rows: np.ndarray, columns: np.ndarray) -> OnSite:
        """Return all that joins a site to itself, but for W, as fields times matrices."""
        sector = self.sector
        found = [(self._cells.values(f, rows, columns), matrix) for f, matrix in sector.terms]
        if 1 not in self.axes:  # the term w_y (k_y − 𝒜_y), whose k_y the sheet counts in 𝒜_y
            (_, vxy, vyy), cones = self._velocity(rows, columns), np.eye(sector.cones)
            momentum = -self._link_phase(1, rows, columns, length=1.0)
            found.append((times(momentum, vxy), np.kron(cones, SIGMA_X)))
            found.append((times(momentum, sector.valley * vyy), np.kron(cones, SIGMA_Y)))
        return found

    def local(self, rows: np.ndarray, columns: np.ndarray) -> LocalTerm:
        """Return the on-site part of a sector of one cone, as the kernels take it."""
        return LocalTerm.of(self.on_site(rows, columns))

    def extremes(self, rows: np.ndarray, columns: np.ndarray) -> Extremes:
        """Return the maxima on these sites, from which the bounds follow."""
        if self.sector.cones == 1:
            local = self.local(rows, columns)
        else:  # by the triangle inequality, no eigenvalue is further from U than this sum
            (energy, _), *others = self.on_site(rows, columns)
            gap = plus(*(np.abs(f) * np.linalg.norm(matrix, 2) for f, matrix in others))
            local = LocalTerm(energy, gap, (ZERO, ZERO))
        return Extremes.of(self.roots(rows, columns), local)

    def bounds(self, most_sites: float = math.inf, is_flat: bool = False) -> Bounds:
        """Return the bounds from all sites, or an estimate from so many along each axis."""
        lattice = self.sheet.lattice
        sites = [np.arange(0, n, max(1, math.ceil(n / most_sites))) for n in lattice.shape]
        return self.extremes(*sites).bounds(lattice, self.stencil, is_flat)

    def matrices(self) -> tuple[csr_array, csr_array]:
        """Return H, and Wilson's term in it without its σz, as sparse matrices."""
        from scipy import sparse

        kinetic, wilson = self._hopping(self.axes, is_velocity=False)
        shape = self.sheet.lattice.shape
        for values, matrix in self.on_site(*map(np.arange, shape)):
            if not is_zero(values):
                diagonal = sparse.diags(np.broadcast_to(values, shape).ravel())
                kinetic = kinetic + sparse.kron(matrix, diagonal, format="csr")
        return sparse.csr_array(kinetic), wilson

    def neutral_matrix(self) -> csr_array:
        """Return H without its on-site terms. A neutral sheet fills its states below 0."""
        return self._hopping(self.axes, is_velocity=False)[0]

    def velocity_matrix(self, axis: int) -> csr_array:
        """Return the velocity i[H, x] or i[H, y] of a box coordinate that has a stencil."""
        return self._hopping((axis,), is_velocity=True)[0]

    def _hopping(self, axes: tuple[int, ...], is_velocity: bool) -> tuple[csr_array, csr_array]:
        """Return the terms of H along some axes, or their velocity; and W alone."""
        from scipy import sparse

        lattice = self.sheet.lattice
        sites = np.arange(lattice.nx), np.arange(lattice.ny)
        numbers = np.arange(lattice.nx * lattice.ny).reshape(lattice.shape)
        roots, hops = self.roots(*sites), []
        for axis in axes:
            cell, (of_wilson, of_momentum) = (lattice.dx, lattice.dy)[axis], self.taps(axis)
            shift = np.broadcast_to(np.exp(-1j * self.links(axis, *sites)), lattice.shape)
            root = np.broadcast_to(roots[axis][0] * np.exp(1j * roots[axis][1]), lattice.shape)
            power, factor = np.full(lattice.shape, 1 / cell), (1, 1j * self.sector.valley)[axis]
            # Each hop is listed with its way back, so the entry of W on the site itself is halved.
            taps = zip((of_wilson[0] / 2, *of_wilson[1:]), (0, *of_momentum), strict=True)
            for m, (even, odd) in enumerate(taps):
                hop = 1j * m * cell * power if is_velocity else power  # i[S^m, x] = i m Δx S^m
                here, there = (numbers, root), (np.roll(numbers, -m, axis), np.roll(root, -m, axis))
                for (a, of_a), (b, of_b), wilson, momentum in (
                    (here, there, even * hop, -1j * odd * hop),
                    (there, here, even * hop.conj(), 1j * odd * hop.conj()),
                ):
                    within = of_a.conj() * wilson * of_b, of_a * wilson * of_b.conj()
                    hops.append((a, b, *within, factor * of_a * momentum * of_b))
                power = power * np.roll(shift, -m, axis)
        # One assembly, since each operation on a small sparse matrix costs as much as all of them.
        starts, ends, on_a, on_b, lower = (np.ravel(each) for each in zip(*hops, strict=True))
        size, cones = numbers.size, self.sector.cones

        def assembled(*blocks: tuple[int, int, np.ndarray]) -> csr_array:
            """Return the matrix of all cones, from each block's row, column and entries."""
            parts = [
                (entries, starts + (2 * cone + row) * size, ends + (2 * cone + column) * size)
                for cone in range(cones)
                for row, column, entries in blocks
            ]
            entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            return sparse.csr_array((entries, (rows, columns)), (self.size, self.size))

        # Half of each diagonal block comes from the adjoint, so that H is Hermitian to the bit.
        half = assembled((0, 0, on_a / 2), (1, 0, lower), (1, 1, -on_b / 2))
        return sparse.csr_array(half + half.conj().T), assembled((0, 0, on_a), (1, 1, on_b))

    @cached_property
    def _cells(self) -> CellFields:
        return replace(self.averaged or CellFields(self.sheet), sheet=self.sheet)

    def _velocity(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        if self.kinetics is None:
            return self.sheet.box_velocity(*self._places(rows, columns))
        return self.kinetics.velocity(rows, columns)

    def _link_phase(
        self, axis: int, rows: np.ndarray, columns: np.ndarray, length: float | None = None
    ) -> np.ndarray:
        """Return ∫𝒜·dl over a cell, or over any `length` along a sheet that is uniform along y."""
        sheet, valley, (x, y) = self.sheet, self.sector.valley, self._places(rows, columns)
        length = length or (sheet.lattice.dx, sheet.lattice.dy)[axis]
        if self.kinetics is None:
            return sheet.link_phase(axis, x, y, length, valley, _GAUSS_POINTS)
        rest = self.kinetics.rest_of(sheet).link_phase(axis, x, y, length, valley)
        return plus(rest, times(self.kinetics.gauge(axis, valley, rows, columns), length))

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.sheet.lattice.x(rows), self.sheet.lattice.y(columns)


def cells_of(lattice: Lattice) -> tuple[float, ...]:
    """Return the length of a cell along each axis that has a stencil."""
    return (lattice.dx, lattice.dy)[: 1 + (lattice.ny > 1)]


def averaged_cells(
    cells: CellFields, world: World, rows: np.ndarray, columns: np.ndarray
) -> CellFields | None:
    """Average the steps in this rank's cells, or return None if no rank has any. It is collective.

    A sheet without steps so keeps its values at the centres, even where it jumps at a seam.
    """
    with world.together():
        averaged = cells.averaged(rows, columns)
    return averaged if world.max(averaged.has_steps) else None


def _modulus(*parts: np.ndarray) -> np.ndarray:
    return np.sqrt(plus(*(part * part for part in parts)))
