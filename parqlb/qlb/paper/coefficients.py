"""The coefficients of the paper's scheme, from a sheet's fields, and its kernel's other arguments.

Equation numbers are those of Debus et al., and docs/method.md has the notation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import WIDTH, aligned_zeros
from parqlb.model.cells import CellFields
from parqlb.model.fields import ZERO, plus, times
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout
from parqlb.qlb.absorber import Absorber

# The kernel's scratch has a ring for a row of movers and its two neighbours, then one spare row,
# and then two for the collision matrix.
RING = 3
SPARE, MATRIX, SCRATCH_ROWS = RING, RING + 1, RING + 3


class HalfStep(NamedTuple):
    """The options of one half-step. The block needs one layer of ghost sites around it."""

    axis: int
    valley: float  # τ = ±1
    has_cross_term: bool  # whether v has entries off its diagonal
    left: int  # the block's first column in the padded state
    columns: int
    damp: bool  # whether the absorbing layers act afterwards
    sample: bool  # whether the norm and the autocorrelation are then taken


class Edges(NamedTuple):
    """The phases and the damping at the box's edges, in the indices of the padded state."""

    twisted: np.ndarray  # (2,): whether the low and the high ghost row lie across a magnetic seam
    twists: np.ndarray  # (2, 2, columns): their phase factors
    absorber: Absorber


class AxisTerms(NamedTuple):
    """The coefficients of the half-step along the axis a. The other axis is j."""

    stream: np.ndarray  # v_a^a Δt / Δx_a, the cells that a wave crosses along a in one step
    cross: np.ndarray  # v_a^j Δt / Δx_j, the same along j
    gain: np.ndarray  # −Γ_a Δt / 2, from the spin connection
    turn: np.ndarray  # v_a^i 𝒜_i Δt / 2, from the vector potential and the strain


class SharedTerms(NamedTuple):
    """The coefficients that both half-steps share."""

    mass: np.ndarray  # M Δt / 4: each half-step has half of the mass
    cosine: np.ndarray  # with `sine`, the phase exp(−iU Δt / 2)
    sine: np.ndarray
    area: np.ndarray  # √g, the weight of a site in the norm


class StepTerms(NamedTuple):
    """All the coefficients of a time step, as values on some sites or as the kernel's tables."""

    x: AxisTerms
    y: AxisTerms
    common: SharedTerms

    def flat(self) -> list[np.ndarray]:
        return [*self.x, *self.y, *self.common]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "StepTerms":
        x, y, common = (map(function, group) for group in self)
        return StepTerms(AxisTerms(*x), AxisTerms(*y), SharedTerms(*common))


def crossing_rate(sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> float:
    """Return the largest |v_a^i| / Δx_i, since no mover may pass the next site in one step."""
    lattice = sheet.lattice
    vxx, vxy, vyy = sheet.velocity(lattice.x(rows), lattice.y(columns))
    across = abs(vxy).max() / min(lattice.dx, lattice.dy)
    return float(max(vxx.max() / lattice.dx, vyy.max() / lattice.dy, across))


def evaluate(
    cells: CellFields, valley: int, dt: float, rows: np.ndarray, columns: np.ndarray
) -> StepTerms:
    """Return the coefficients at global row and column indices, each in its broadcast shape."""
    sheet, lattice = cells.sheet, cells.sheet.lattice
    x, y = lattice.x(rows), lattice.y(columns)
    vxx, vxy, vyy = sheet.velocity(x, y)
    ax, ay = sheet.vector_potential(x, y, valley)
    area = np.square(sheet.amplitude_weight(x, y))
    gain_x, gain_y = (-dt / 4 * term / area for term in _divergence(sheet, rows, columns))
    per_dx, per_dy = dt / lattice.dx, dt / lattice.dy
    turn_x, turn_y = plus(times(vxx, ax), times(vxy, ay)), plus(times(vxy, ax), times(vyy, ay))
    angle = -dt / 2 * cells.energy(rows, columns)
    # `stream` and `cross` are for the forcing of eqs. (11) and (17). `gain`, `turn` and `mass` are
    # Δt/2 times the terms of eq. (16), with the potentials of eq. (6).
    return StepTerms(
        AxisTerms(vxx * per_dx, vxy * per_dy, gain_x, dt / 2 * turn_x),
        AxisTerms(vyy * per_dy, vxy * per_dx, gain_y, dt / 2 * turn_y),
        SharedTerms(dt / 4 * cells.mass(rows, columns), np.cos(angle), np.sin(angle), area),
    )


def _divergence(sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Return ∂_i(√g v_a^i) = 2 √g Γ_a for a = x and y.

    σ^a Γ_a is the spin connection of eq. (5); for graphene Γ_a is the Γ* of eq. (7). Differences
    between the midpoints of the links stay finite at a kink or a seam.
    """
    lattice = sheet.lattice
    x, y = lattice.x(rows), lattice.y(columns)
    x_links = lattice.x(np.append(rows[0] - 1, rows), 0.5)
    y_links = lattice.y(np.append(columns[0] - 1, columns), 0.5)
    terms = [ZERO, ZERO]
    for axis, points, spacing in ((0, (x_links, y), lattice.dx), (1, (x, y_links), lattice.dy)):
        area, velocity = np.square(sheet.amplitude_weight(*points)), sheet.velocity(*points)
        for a in (0, 1):
            flux = times(area, velocity[a + axis])
            if flux.shape[axis] > 1 and lattice.shape[axis] > 1:
                terms[a] = terms[a] + np.diff(flux, axis=axis) / spacing
    return terms


def probe_shapes(sheet: Sheet, row: int = 0, column: int = 0) -> StepTerms:
    """Return the coefficients of 2 × 2 sites, whose shapes tell on which axes each depends."""
    columns = np.arange(2 if sheet.lattice.ny > 1 else 1)
    return evaluate(CellFields(sheet), +1, 1.0, row + np.arange(2), column + columns)


def build_tables(
    cells: CellFields, valley: int, dt: float, shapes: StepTerms, layout: Layout
) -> StepTerms:
    """Tabulate the coefficients on a block and its ghosts, a slab of rows at a time.

    A table that does not depend on x has one row. One that does not depend on y is one vector
    wide, so that the same kernel reads them all.
    """

    def allocate(values: np.ndarray) -> np.ndarray:
        height = layout.height if values.shape[0] > 1 else 1
        return aligned_zeros((height, layout.width if values.shape[1] > 1 else WIDTH))

    tables = shapes.map(allocate)
    rows, columns, slabs = layout.global_rows(), layout.global_columns(), layout.slabs()
    if all(values.shape[1] == 1 for values in shapes.flat()):
        columns, slabs = columns[:1], [slice(None)]
    for slab in slabs:
        found = evaluate(cells, valley, dt, rows[slab], columns)
        for table, values in zip(tables.flat(), found.flat(), strict=True):
            part = table[slab] if len(table) > 1 else table
            filled = layout.filled_columns if table.shape[1] > WIDTH else slice(None)
            part[:, filled] = values + 0.0  # −0 becomes +0, so the slabs cannot change a bit
    return tables
