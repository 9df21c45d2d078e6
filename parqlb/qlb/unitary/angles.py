"""The angles of the unitary scheme, from a sheet's fields. docs/method.md derives them.

The working state at a site is (f, r) with f = (a + b)/√2 and r = i (a − b)/√2, where a and b are
the spinor's components turned by ±α_x⁺/2. The factor i makes every collision a real rotation.

This is a split-step quantum walk, as in Arnault and Debbasch, arXiv:1609.00722, and not the scheme
of Debus et al. It solves their eqs. (6) and (7) with the spin connection as an anticommutator.

The cosines and sines that the kernel reads, in the smallest tables that hold them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from parqlb.compiler.alignment import aligned_zeros
from parqlb.model.cells import CellFields
from parqlb.model.fields import complex_product, evaluate, is_zero, polar
from parqlb.model.sheet import Sheet
from parqlb.model.strain.bonds import LEVEL_ROUNDING
from parqlb.operators.field import Layout
from parqlb.parallel.decomposition import SLAB_SITES

COLLISION_OFFSET = 0.5  # in cells along x: U and M act in the middle of the links
_ROUND_OFF = 4 * np.finfo(float).eps


class LinkAngles(NamedTuple):
    """All that happens in one step on the link from row i to row i + 1, in order.

    `enter` and `leave` have an entry for the even and one for the odd steps. An odd step is the
    mirror image of an even one. Since each step ends by changing the sign of r, the odd step's
    rotations are stored reversed, and without a mass they are the even step's, swapped.
    """

    phase_f: np.ndarray  # ∫𝒜·dl along x and the collisions with U, for f
    phase_r: np.ndarray
    enter: tuple[np.ndarray, np.ndarray]  # from the x basis to the y basis, and the mass
    link: np.ndarray  # ∫𝒜·dl from column j to j + 1
    middle: np.ndarray  # from one y half-stream to the other
    leave: tuple[np.ndarray, np.ndarray]  # back to the x basis, and the mass


def crossing_rate(sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> float:
    """The largest |v^i| / Δx_i at the points where the scheme streams along i."""
    lattice = sheet.lattice
    x, x_half, y, y_half = (
        lattice.x(rows),
        lattice.x(rows, 0.5),
        lattice.y(columns),
        lattice.y(columns, 0.5),
    )
    site, link, centre = (
        sheet.velocity(x, y),
        sheet.velocity(x_half, y),
        sheet.velocity(x_half, y_half),
    )
    along_x = max(_speed(vxx, vxy).max() for vxx, vxy, _ in (site, link))
    along_y = max(_speed(vyy, vxy).max() for _, vxy, vyy in (link, centre))
    return float(max(along_x / lattice.dx, along_y / lattice.dy))


def _speed(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.sqrt(along * along + across * across)


@dataclass(frozen=True)
class Angles:
    """Evaluates angles on global row and column indices. Results keep their broadcast shape."""

    sheet: Sheet
    valley: int
    dt: float
    cells: CellFields

    def of_links(self, rows: np.ndarray, columns: np.ndarray) -> LinkAngles:
        sheet, lattice = self.sheet, self.sheet.lattice
        x, y, y_half = lattice.x(rows, 0.5), lattice.y(columns), lattice.y(columns, 0.5)
        vxx, vxy, vyy = sheet.velocity(x, y)
        heading_x = np.arctan2(self.valley * vxy, vxx)
        heading_y = np.arctan2(self.valley * vyy, vxy)
        turn = (heading_y - heading_x) / 2
        opening_x = self._opening(0, _speed(vxx, vxy), x, y)
        opening = (opening_x + self._opening(1, _speed(vyy, vxy), x, y)) / 2
        enter, leave = turn - opening, -turn - opening
        mass = self.cells.mass(rows, columns) * (self.dt / 2)
        if is_zero(mass):
            rotations = (enter, leave), (leave, enter)
        else:
            rotations = (enter - mass, leave + mass), (leave - mass, enter + mass)

        _, centre_vxy, centre_vyy = sheet.velocity(x, y_half)
        half_links = (
            sheet.link_phase(1, x, start, lattice.dy / 2, self.valley) for start in (y, y_half)
        )
        lower, upper, energy = self._along_x(rows, columns)
        return LinkAngles(
            phase_f=self._owed_by_f(rows, columns) + lower + energy,
            phase_r=self._owed_by_r(rows + 1, columns) - upper + energy,
            enter=rotations[0],
            link=np.add(*half_links),
            middle=self._opening(1, _speed(centre_vyy, centre_vxy), x, y_half),
            leave=rotations[1],
        )

    def of_sites(self, rows: np.ndarray, columns: np.ndarray) -> "Basis":
        lattice = self.sheet.lattice
        x, y = lattice.x(rows), lattice.y(columns)
        vxx, vxy, _ = self.sheet.velocity(x, y)
        alpha = np.arctan2(self.valley * vxy, vxx) + self._opening(0, _speed(vxx, vxy), x, y)
        return Basis(
            weight=self.sheet.amplitude_weight(x, y),
            half_alpha=alpha / 2,
            owed_by_f=self._owed_by_f(rows, columns),
            owed_by_r=self._owed_by_r(rows, columns),
        )

    def _opening(self, axis: int, speed: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """±arccos |w|: half the angle between the two unit velocities whose mean is w.

        Either sign gives the same mean. If |w| is 1 wherever the surface is level, arccos |w|
        follows the modulus of the slope. Its cusps would scatter into the lattice's shortest waves
        and split the levels, so there it takes the slope's sign, which makes it smooth.
        """
        sheet = self.sheet
        cell = (sheet.lattice.dx, sheet.lattice.dy)[axis]
        length = speed * (self.dt / cell)
        # θ± = arg w ± arccos |w|, in "Scheme unitary" of docs/method.md.
        opening = np.arccos(np.where(length > 1 - _ROUND_OFF, 1.0, length))
        if self.dt / cell <= 1 - LEVEL_ROUNDING or is_zero(opening) or not sheet.has_free_crests:
            return opening
        dx, dy = (cell / 32, 0) if axis == 0 else (0, cell / 32)
        ahead = evaluate(sheet.height, x + dx, y + dy, "surface.height")
        behind = evaluate(sheet.height, x - dx, y - dy, "surface.height")
        return np.where(ahead < behind, -opening, opening)

    def _along_x(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """∫𝒜·dl over each half of the links from `rows`, and −U Δt/2 between the halves."""
        sheet, lattice = self.sheet, self.sheet.lattice
        x, x_half, y = lattice.x(rows), lattice.x(rows, 0.5), lattice.y(columns)
        lower = sheet.link_phase(0, x, y, lattice.dx / 2, self.valley)
        upper = sheet.link_phase(0, x_half, y, lattice.dx / 2, self.valley)
        twist = sheet.seam_phase(y)
        if not is_zero(twist):
            upper = upper + np.where((rows[:, None] + 1) % lattice.nx == 0, twist, 0.0)
        return lower, upper, self.cells.energy(rows, columns) * (-self.dt / 2)

    # The phases of the way from a link's middle to a site are left for the next step to apply
    # together with its own, so the working state still owes them.
    def _owed_by_f(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        _, upper, energy = self._along_x(rows - 1, columns)
        return energy + upper

    def _owed_by_r(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lower, _, energy = self._along_x(rows, columns)
        return energy - lower


class Basis(NamedTuple):
    """The map between Ψ and the working state at some sites."""

    weight: np.ndarray
    half_alpha: np.ndarray
    owed_by_f: np.ndarray
    owed_by_r: np.ndarray

    def to_working(self, spinor: np.ndarray) -> np.ndarray:
        turn = polar(self.half_alpha, self.weight * np.sqrt(0.5))
        a, b = complex_product(spinor[0], turn), complex_product(spinor[1], turn.conj())
        f = complex_product(a + b, polar(-self.owed_by_f))
        return np.stack([f, complex_product(a - b, polar(np.pi / 2 - self.owed_by_r))])

    def to_spinor(self, working: np.ndarray) -> np.ndarray:
        f = complex_product(working[0], polar(self.owed_by_f))
        r = complex_product(working[1], polar(self.owed_by_r - np.pi / 2))
        turn = polar(self.half_alpha, np.sqrt(0.5) / self.weight)
        return np.stack([complex_product(f + r, turn.conj()), complex_product(f - r, turn)])


class LinkTables(NamedTuple):
    """One table for each of the `LinkAngles`; compiler/tables.py describes their shapes."""

    phase_f: np.ndarray | None
    phase_r: np.ndarray | None
    enter: tuple[np.ndarray, np.ndarray]
    link: np.ndarray | None
    middle: np.ndarray | None
    leave: tuple[np.ndarray, np.ndarray]


def _distinct(links: Any) -> Iterator[Any]:
    """The entries of `LinkAngles` or `LinkTables`, leaving out the rotations that are shared."""
    yield from (links.phase_f, links.phase_r, links.link, links.middle)
    yield from (links.enter[0], links.leave[0])
    if links.enter[1] is not links.leave[0]:
        yield from (links.enter[1], links.leave[1])


def probe_shapes(angles: Angles, row: int = 0, column: int = 0) -> LinkAngles:
    """The angles of 2 × 2 sites: their shapes tell what each depends on."""
    columns = np.arange(2 if angles.sheet.lattice.ny > 1 else 1)
    return angles.of_links(row + np.arange(2), column + columns)


def bytes_per_site(shapes: LinkAngles) -> int:
    return sum(16 for angle in _distinct(shapes) if angle.shape[1] > 1)


def build_tables(angles: Angles, shapes: LinkAngles, layout: Layout) -> LinkTables:
    """Evaluate the tables on a block and its ghosts, a slab at a time."""

    def needed(angle: np.ndarray) -> np.ndarray:
        shape = layout.height, 2, layout.width
        if angle.shape[1] > 1:
            return aligned_zeros(shape)
        if not layout.transposed:
            return aligned_zeros(shape[:2])
        line = aligned_zeros(shape[1:])
        return as_strided(line, shape, (0, *line.strides))  # one line serves every y

    def optional(angle: np.ndarray) -> np.ndarray | None:
        return None if is_zero(angle) else needed(angle)

    enter, leave = needed(shapes.enter[0]), needed(shapes.leave[0])
    shared = shapes.enter[1] is shapes.leave[0]
    tables = LinkTables(
        phase_f=optional(shapes.phase_f),
        phase_r=optional(shapes.phase_r),
        enter=(enter, leave if shared else needed(shapes.enter[1])),
        link=optional(shapes.link),
        middle=optional(shapes.middle),
        leave=(leave, enter if shared else needed(shapes.leave[1])),
    )
    rows, columns = layout.global_sites(0), layout.global_sites(1)
    if not bytes_per_site(shapes):
        columns = columns[:1]
    # A slab has two rows or more, since a field that is zero on a single site passes for absent.
    count = min(math.ceil(len(rows) * len(columns) / SLAB_SITES), len(rows) // 2)
    for start, stop in pairwise(len(rows) * n // count for n in range(count + 1)):
        links = angles.of_links(rows[start:stop], columns)
        for table, angle in zip(_distinct(tables), _distinct(links), strict=False):
            if table is not None:
                part = _by_site(table, layout)[start:stop]
                part[:, 0], part[:, 1] = np.cos(angle), np.sin(angle)
    return tables


def _by_site(table: np.ndarray, layout: Layout) -> np.ndarray:
    """A view of the own and ghost sites, with the axes (x, 2, y)."""
    if table.ndim == 2:
        return table[:, :, None]
    return layout.upright(table[:, :, layout.filled_columns])
