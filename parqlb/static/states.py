"""Eigenstates as they are reported: in a basis that no rank count changes, with their errors."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.physics.boundaries import layer_widths
from parqlb.physics.patch import Patch
from parqlb.physics.patch_terms import SamplingTerms
from parqlb.physics.sheet import Sheet
from parqlb.physics.short_waves import DIFFERENCE_OVER_WILSON
from parqlb.physics.start_summary import StartSummary
from parqlb.static.subspace import combine, overlaps
from parqlb.static.vectors import noise

#: A state's row in the table, in internal units. `short_waves` is the stencil's part of its error.
ROW = np.dtype(
    [(name, float) for name in ("energy", "error", "short_waves", "ky", "sublattice_a")]
    + [("valley", int), ("position", float, 2), ("at_edges", float, 2)]
)
#: Of the range: a level that lies on its end but for its error is within it.
SLACK = 1e-4
_DEGENERATE = 1e-12  # of the spectrum's radius
_ROUND_OFF = 1e-15  # likewise
_STRIP = 1 / 32  # of the box, on each side of a seam

#: From a vector to H times it, and its ⟨W⟩.
Operator = Callable[[np.ndarray], tuple[np.ndarray, float]]


class Problem(NamedTuple):
    """One valley of a sheet, which on a column has its k_y."""

    sheet: Sheet
    valley: int
    has_steps: bool
    ends: tuple[float, float]

    @property
    def searched(self) -> tuple[float, float]:
        low, high = self.ends
        return low - SLACK * (high - low), high + SLACK * (high - low)


def describe(
    problem: Problem,
    block: Block,
    energies: np.ndarray,
    states: np.ndarray,
    apply: Operator,
    radius: float,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The table's rows and Ψ of those in the range, from rising energies and unit vectors.

    Collective. `states` are changed.
    """
    (sheet, valley, has_steps, (low, high)), world, lattice = (
        problem,
        block.world,
        problem.sheet.lattice,
    )
    near = slice(*energies.searchsorted(problem.searched))
    energies, states = energies[near].copy(), states[near]
    x, y = lattice.x(block.rows), lattice.y(block.columns)
    _fix_basis(block, x / lattice.lx, y / lattice.ly, energies, states, _DEGENERATE * radius)
    with world.together():
        missed = _sampling(sheet, valley, has_steps, block) if len(states) else None
    rows = np.zeros(len(states), ROW)
    for row, energy, state in zip(rows, energies, states, strict=True):
        assert missed is not None
        product, wilson = apply(state)
        on_a, on_b = state.real**2 + state.imag**2
        density, residual = on_a + on_b, product - energy * state
        sums = [np.vdot(residual, residual).real, np.sum(density * missed(energy)), on_a.sum()]
        sums += [
            *_places(sheet, 0, x.ravel(), density.sum(1)),
            *_places(sheet, 1, y.ravel(), density.sum(0)),
        ]
        square, of_sampling, row["sublattice_a"], *places = world.sum(np.array(sums))
        row["short_waves"] = DIFFERENCE_OVER_WILSON * abs(wilson)
        row["error"] = math.sqrt(square) + row["short_waves"] + of_sampling + _ROUND_OFF * radius
        row["position"] = _mean(lattice.lx, *places[:4]), _mean(lattice.ly, *places[5:9])
        row["at_edges"] = places[4], places[9]
    rows["energy"], rows["valley"], rows["ky"] = energies, valley, sheet.column_momenta[valley < 0]
    is_within = world.broadcast(
        (energies + rows["error"] >= low) & (energies - rows["error"] <= high)
    )
    weight = sheet.amplitude_weight(x, y) * math.sqrt(lattice.cell_area)
    return rows[is_within], [states[k] / weight for k in np.flatnonzero(is_within)]


def _fix_basis(
    block: Block, u: np.ndarray, v: np.ndarray, energies: np.ndarray, states: np.ndarray, gap: float
) -> None:
    """Sort the states of a degenerate level by their place, and give each a definite phase."""
    if not len(states):
        return
    world, vectors = block.world, states.reshape(len(states), -1)
    # Mostly x, and with no symmetry that could leave two places equal.
    place = u + 0.7 * u * u + 0.03 * (v + 0.7 * v * v) + np.array([1e-3, 0])[:, None, None]
    starts = [0, *np.flatnonzero(np.diff(energies) > gap) + 1, len(energies)]
    for level in map(slice, starts, starts[1:]):
        if level.stop - level.start > 1:
            matrix = world.sum(overlaps(vectors[level], vectors[level], place.ravel()))
            combine(world.on_root(partial(np.linalg.eigh, matrix))[1], vectors[level])
            energies[level] = energies[level].mean()
    anchor = noise(block, (3,)) * (2 + place)
    phases = np.angle(world.sum(vectors @ anchor.conj().ravel()))
    vectors *= np.exp(-1j * phases)[:, None]


def _sampling(
    sheet: Sheet, valley: int, has_steps: bool, block: Block
) -> Callable[[float], np.ndarray]:
    """What the sites miss of a kink or a step, on this block, for a state of some energy."""
    rows, columns = block.rows, block.columns
    # One site more, since a patch takes a single point for an axis along which nothing varies.
    points = sheet.lattice.x([*rows, rows.stop]), sheet.lattice.y([*columns, columns.stop])
    start = StartSummary((0, 0), (0, 0), (0, 0), 0.0, 0.0)
    terms = SamplingTerms(Patch(sheet, start, (valley,), points), has_steps)
    return lambda energy: terms.missed(energy, valley)[: len(rows), : len(columns)]


def _places(sheet: Sheet, axis: int, at: np.ndarray, density: np.ndarray) -> list[float]:
    """Two moments with the box cut at its seam, two with it cut in half, and the edges' weight."""
    length = (sheet.lattice.lx, sheet.lattice.ly)[axis]
    edge = layer_widths(sheet.lattice).get(axis, _STRIP * length)
    is_outer = np.abs(at) >= length / 2 - edge
    return [density @ each for each in (at, at**2, at % length, (at % length) ** 2, is_outer)]


def _mean(length: float, mean: float, square: float, across: float, its_square: float) -> float:
    """A state that straddles the seam is there, and not in the middle."""
    if its_square - across**2 < (square - mean**2) / 2:
        return (across + length / 2) % length - length / 2
    return mean
