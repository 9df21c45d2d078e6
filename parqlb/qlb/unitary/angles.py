"""The angles of the unitary scheme, from a sheet's fields, and the tables that hold them.

Let w_i = (v_1^i + iτ v_2^i) Δt / Δx_i be the velocity along the axis i, in cells per step. A mover
must cross half a cell in each half-stream, although |w| ≤ 1. But w is the mean of the two unit
velocities at the angles θ^± = arg w ± arccos |w|, so one half-stream takes each of those. Below,
arg w is the "heading" and arccos |w| the "opening". docs/method.md derives the step.

The working state at a site is (f, r) with f = (a + b)/√2 and r = i (a − b)/√2, where a and b are
the spinor's components times exp(±iθ_x⁺/2). The factor i makes every change of basis a real
rotation, and the mass too.

This is a split-step quantum walk, as in Arnault and Debbasch, arXiv:1609.00722, and not the scheme
of Debus et al. It solves their eqs. (6) and (7) with the spin connection as an anticommutator.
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
from parqlb.model.strain.cone import LEVEL_ROUNDING
from parqlb.operators.field import Layout
from parqlb.parallel.decomposition import SLAB_SITES

COLLISION_OFFSET = 0.5  # in cells along x: U and M act in the middle of the links
# A |w| this close to 1 counts as 1, for arccos would magnify its rounding to about 1e-8.
_ROUND_OFF = 4 * np.finfo(float).eps


class LinkAngles(NamedTuple):
    """The angles of one time step on the link from row i to row i + 1, in the order of their use.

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
    """Return the largest |v^i| / Δx_i where the scheme streams along i. It keeps |w| ≤ 1."""
    lattice = sheet.lattice
    x, y = lattice.x(rows), lattice.y(columns)
    x_half, y_half = lattice.x(rows, 0.5), lattice.y(columns, 0.5)
    site, link = sheet.velocity(x, y), sheet.velocity(x_half, y)
    centre = sheet.velocity(x_half, y_half)
    along_x = max(_speed(vxx, vxy).max() for vxx, vxy, _ in (site, link))
    along_y = max(_speed(vyy, vxy).max() for _, vxy, vyy in (link, centre))
    return float(max(along_x / lattice.dx, along_y / lattice.dy))


def _speed(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.sqrt(along * along + across * across)


@dataclass(frozen=True)
class Angles:
    """The angles of one valley as functions of global row and column indices.

    Each result keeps its broadcast shape, which tells along which axes it varies.
    """

    sheet: Sheet
    valley: int
    dt: float
    cells: CellFields

    def of_links(self, rows: np.ndarray, columns: np.ndarray) -> LinkAngles:
        """Return the angles of a step on the links along x that start at these sites."""
        sheet, lattice = self.sheet, self.sheet.lattice
        x, y, y_half = lattice.x(rows, 0.5), lattice.y(columns), lattice.y(columns, 0.5)
        vxx, vxy, vyy = sheet.velocity(x, y)
        # A change from the movers at one angle θ to those at another is a rotation by half of the
        # difference. `enter` leads from θ_x⁺ to θ_y⁻, and `leave` from θ_y⁺ to θ_x⁻.
        heading_x = np.arctan2(self.valley * vxy, vxx)
        heading_y = np.arctan2(self.valley * vyy, vxy)
        turn = (heading_y - heading_x) / 2
        opening_x = self._opening(0, _speed(vxx, vxy), x, y)
        opening = (opening_x + self._opening(1, _speed(vyy, vxy), x, y)) / 2
        enter, leave = turn - opening, -turn - opening
        # On (f, r) the mass in L is a rotation too, by M Δt/2.
        mass = self.cells.mass(rows, columns) * (self.dt / 2)
        if is_zero(mass):
            rotations = (enter, leave), (leave, enter)
        else:
            rotations = (enter - mass, leave + mass), (leave - mass, enter + mass)

        # The two half-streams along y meet in the cell's centre, where θ_y⁻ changes to θ_y⁺.
        _, centre_vxy, centre_vyy = sheet.velocity(x, y_half)
        half_links = (
            sheet.link_phase(1, x, start, lattice.dy / 2, self.valley) for start in (y, y_half)
        )
        lower, upper, energy = self._along_x(rows, columns)
        return LinkAngles(
            phase_f=self._pending_f(rows, columns) + lower + energy,
            phase_r=self._pending_r(rows + 1, columns) - upper + energy,
            enter=rotations[0],
            link=np.add(*half_links),
            middle=self._opening(1, _speed(centre_vyy, centre_vxy), x, y_half),
            leave=rotations[1],
        )

    def of_sites(self, rows: np.ndarray, columns: np.ndarray) -> "Basis":
        """Return the map between Ψ and the working state on these sites."""
        lattice = self.sheet.lattice
        x, y = lattice.x(rows), lattice.y(columns)
        vxx, vxy, _ = self.sheet.velocity(x, y)
        theta = np.arctan2(self.valley * vxy, vxx) + self._opening(0, _speed(vxx, vxy), x, y)
        return Basis(
            weight=self.sheet.amplitude_weight(x, y),
            half_theta=theta / 2,
            pending_f=self._pending_f(rows, columns),
            pending_r=self._pending_r(rows, columns),
        )

    def _opening(self, axis: int, speed: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return ±arccos |w|, half the angle between the two unit velocities whose mean is w.

        Either sign gives the same mean. If |w| is 1 wherever the surface is level, arccos |w|
        follows the modulus of the slope. Its cusps would scatter into the grid's shortest waves
        and split the levels, so there it takes the slope's sign, which makes it smooth.
        """
        sheet = self.sheet
        cell = (sheet.lattice.dx, sheet.lattice.dy)[axis]
        length = speed * (self.dt / cell)
        opening = np.arccos(np.where(length > 1 - _ROUND_OFF, 1.0, length))
        if self.dt / cell <= 1 - LEVEL_ROUNDING or is_zero(opening) or not sheet.has_free_crests:
            return opening
        # Only the slope's sign is needed, so any small part of a cell will do.
        dx, dy = (cell / 32, 0) if axis == 0 else (0, cell / 32)
        ahead = evaluate(sheet.height, x + dx, y + dy, "surface.height")
        behind = evaluate(sheet.height, x - dx, y - dy, "surface.height")
        return np.where(ahead < behind, -opening, opening)

    def _along_x(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return ∫𝒜·dl over each half of the links from `rows`, and the phase −U Δt/2 of one L."""
        sheet, lattice = self.sheet, self.sheet.lattice
        x, x_half, y = lattice.x(rows), lattice.x(rows, 0.5), lattice.y(columns)
        lower = sheet.link_phase(0, x, y, lattice.dx / 2, self.valley)
        upper = sheet.link_phase(0, x_half, y, lattice.dx / 2, self.valley)
        twist = sheet.seam_phase(y)
        if not is_zero(twist):  # the link that closes a magnetic seam has its gauge phase too
            upper = upper + np.where((rows[:, None] + 1) % lattice.nx == 0, twist, 0.0)
        return lower, upper, self.cells.energy(rows, columns) * (-self.dt / 2)

    def _pending_f(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the phase of f from the middle of the last link to a site.

        The next step applies it together with its own, so the working state does not have it yet.
        """
        _, upper, energy = self._along_x(rows - 1, columns)
        return energy + upper

    def _pending_r(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the phase of r from the middle of the next link back to a site."""
        lower, _, energy = self._along_x(rows, columns)
        return energy - lower


class Basis(NamedTuple):
    """The map between Ψ and the working state (f, r) on some sites."""

    weight: np.ndarray  # (det g)^(1/4), which turns the norm into a plain sum over sites
    half_theta: np.ndarray  # θ_x⁺ / 2
    pending_f: np.ndarray  # the phases that the next step has yet to apply
    pending_r: np.ndarray

    def to_working(self, spinor: np.ndarray) -> np.ndarray:
        turn = polar(self.half_theta, self.weight * np.sqrt(0.5))
        a, b = complex_product(spinor[0], turn), complex_product(spinor[1], turn.conj())
        f = complex_product(a + b, polar(-self.pending_f))
        return np.stack([f, complex_product(a - b, polar(np.pi / 2 - self.pending_r))])

    def to_spinor(self, working: np.ndarray) -> np.ndarray:
        f = complex_product(working[0], polar(self.pending_f))
        r = complex_product(working[1], polar(self.pending_r - np.pi / 2))
        turn = polar(self.half_theta, np.sqrt(0.5) / self.weight)
        return np.stack([complex_product(f + r, turn.conj()), complex_product(f - r, turn)])


class LinkTables(NamedTuple):
    """The cosines and sines of the `LinkAngles`, in the shapes of compiler/vectors.py."""

    phase_f: np.ndarray | None
    phase_r: np.ndarray | None
    enter: tuple[np.ndarray, np.ndarray]
    link: np.ndarray | None
    middle: np.ndarray | None
    leave: tuple[np.ndarray, np.ndarray]


def _distinct(links: Any) -> Iterator[Any]:
    """Yield the entries of `LinkAngles` or `LinkTables`, but a shared rotation only once."""
    yield from (links.phase_f, links.phase_r, links.link, links.middle)
    yield from (links.enter[0], links.leave[0])
    if links.enter[1] is not links.leave[0]:
        yield from (links.enter[1], links.leave[1])


def probe_shapes(angles: Angles, row: int = 0, column: int = 0) -> LinkAngles:
    """Return the angles of 2 × 2 sites, whose shapes tell on which axes each depends."""
    columns = np.arange(2 if angles.sheet.lattice.ny > 1 else 1)
    return angles.of_links(row + np.arange(2), column + columns)


def bytes_per_site(shapes: LinkAngles) -> int:
    """Return the memory of the tables: two doubles for each angle that depends on y."""
    return sum(16 for angle in _distinct(shapes) if angle.shape[1] > 1)


def build_tables(angles: Angles, shapes: LinkAngles, layout: Layout) -> LinkTables:
    """Tabulate the angles on a block and its ghosts, each in the smallest table that holds it."""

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
    # A slab has two rows or more, since a field that is zero on a single site would seem absent.
    count = min(math.ceil(len(rows) * len(columns) / SLAB_SITES), len(rows) // 2)
    for start, stop in pairwise(len(rows) * n // count for n in range(count + 1)):
        links = angles.of_links(rows[start:stop], columns)
        for table, angle in zip(_distinct(tables), _distinct(links), strict=False):
            if table is not None:
                part = _by_site(table, layout)[start:stop]
                part[:, 0], part[:, 1] = np.cos(angle), np.sin(angle)
    return tables


def _by_site(table: np.ndarray, layout: Layout) -> np.ndarray:
    """Return a view of a table's own and ghost sites, with the axes (x, 2, y)."""
    if table.ndim == 2:
        return table[:, :, None]
    return layout.upright(table[:, :, layout.filled_columns])
