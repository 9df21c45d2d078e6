"""Eigenstates as they are reported: in a basis that no rank count changes, with their errors."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON, SamplingTerms
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import energy_text
from parqlb.diagnostics.seams import ARRIVED, STRIP, Seam
from parqlb.diagnostics.start import StartSummary
from parqlb.diagnostics.stencil_error import StencilError
from parqlb.findings import Finding
from parqlb.methods.ritz import in_eigenbasis
from parqlb.model.lattice import Lattice, layer_widths
from parqlb.model.sheet import Sheet
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.vectors import noise
from parqlb.parallel.decomposition import Block, Halos

#: A state's row in the table, in internal units. `residual` is the solver's error. `error` adds a
#: bound on the grid's, `wilson` is the state's ⟨W⟩, and `point` counts the momenta.
ROW = np.dtype(
    [
        (name, float)
        for name in ("energy", "error", "residual", "wilson", "kx", "ky", "sublattice_a")
    ]
    + [("valley", int), ("point", int), ("position", float, 2), ("at_edges", float, 2)]
)
# Over the spectrum's radius: the round-off in an energy, and a gap that is taken for none.
_ROUND_OFF, _DEGENERATE = 1e-15, 1e-12

#: The function that gives H times each of some vectors, and the vector's ⟨W⟩.
Product = Callable[[Iterable[np.ndarray]], Iterable[tuple[np.ndarray, float]]]


class Problem(NamedTuple):
    """The search for one sector's states between two energies, in internal units."""

    hamiltonian: Hamiltonian
    ends: tuple[float, float]
    #: How far beyond the ends states are sought, since their errors may reach into the range.
    margin: float
    #: The number of its momentum, among all that are asked for.
    point: int = 0

    @property
    def searched(self) -> tuple[float, float]:
        return self.ends[0] - self.margin, self.ends[1] + self.margin


def describe(
    problem: Problem,
    block: Block,
    energies: np.ndarray,
    states: np.ndarray,
    apply: Product,
    radius: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's rows and Ψ of the states that were sought, from rising eigenpairs.

    The call is collective, and changes `states`.
    """
    sector, world = problem.hamiltonian.sector, block.world
    sheet, lattice = sector.sheet, sector.sheet.lattice
    near = slice(*energies.searchsorted(problem.searched))
    energies, states = energies[near].copy(), states[near]
    rows = np.zeros(len(states), ROW)
    if not len(states):
        return rows, states.copy()
    x, y = lattice.x(block.rows), lattice.y(block.columns)
    _fix_basis(block, x / lattice.lx, y / lattice.ly, energies, states, _DEGENERATE * radius)
    with world.together():
        sampling = _sampling_terms(problem, block)
    gain, offset = StencilError.of(problem.hamiltonian.stencil, lattice, (1, 1), radius)
    # The ranks add up their parts of all states at once, so that they seldom wait for each other.
    sums, places = np.zeros((3, len(states))), np.zeros((2, len(states), 5))
    along_x, along_y = _place_weights(lattice, 0, x), _place_weights(lattice, 1, y)
    for n, (product, wilson) in enumerate(apply(states)):
        energy, state = energies[n], states[n]
        weights = state.real**2 + state.imag**2
        density, residual = weights.sum(axis=0), product - energy * state
        polarisation = np.tensordot(sector.sublattice_signs, weights, 1)
        measures = density, *_slopes(block, lattice, density, polarisation)
        pairs = zip(measures, sampling.weights(energy), strict=True)
        missed = sum(np.sum(each * weight[: x.size, : y.size]) for each, weight in pairs)
        on_a = weights[sector.sublattice_signs > 0].sum()
        sums[:, n] = np.vdot(residual, residual).real, missed, on_a
        places[:, n] = along_x @ density.sum(axis=1), along_y @ density.sum(axis=0)
        rows["wilson"][n] = wilson
    of_stencil = DIFFERENCE_OVER_WILSON * np.abs(gain * rows["wilson"] + offset)
    squares, of_sampling, rows["sublattice_a"] = world.sum(sums)
    rows["residual"] = np.sqrt(squares) + _ROUND_OFF * radius
    # The error adds the residual, the stencil's own, and what the grid misses of the fields.
    rows["error"] = rows["residual"] + of_stencil + of_sampling
    for axis, means in enumerate(world.sum(places)):
        length = (lattice.lx, lattice.ly)[axis]
        rows["position"][:, axis], rows["at_edges"][:, axis] = _places(length, means)
    rows["position"] = np.column_stack(lattice.cartesian(*rows["position"].T))
    rows["energy"], rows["valley"] = energies, sector.valley
    rows["kx"], rows["ky"] = sheet.bloch_momentum
    rows["ky"] += sheet.column_momenta[sector.valley < 0]
    rows["point"] = problem.point
    weight = sheet.amplitude_weight(x, y) * math.sqrt(lattice.cell_area)
    return world.broadcast(rows), states / weight


def edge_warnings(
    sheet: Sheet, seams: list[Seam], rows: np.ndarray
) -> tuple[list[Finding], np.ndarray]:
    """Return the findings on states at `seams` or in absorbing layers, and mark the others."""
    findings, is_sound, jumps = [], np.ones(len(rows), bool), dict(seams)
    for axis in [*layer_widths(sheet.lattice), *jumps]:
        name, is_outer = "xy"[axis], rows["at_edges"][:, axis] > ARRIVED
        if not is_outer.any():
            continue
        is_sound &= ~is_outer
        lowest = energy_text(sheet, min(rows["energy"][is_outer], key=abs))
        which = f"{is_outer.sum()} of the {len(rows)} states, the first at {lowest},"
        if axis in jumps:
            seam = Seam(axis, jumps[axis])
            text = (
                f"{which} reach the seam {seam.place(sheet)}, where there is a jump in "
                f"{' and '.join(jumps[axis])}, so they are artefacts of the box. Their "
                f"position tells them from the others. To remove them, use fields that "
                f"are periodic, or a wall of mass{seam.magnetic_cure(sheet)}"
            )
            findings.append(Finding("states_at_seam", text, {f"lattice.boundary_{name}": None}))
        else:
            text = (
                f"{which} reach the absorbing layers along {name}, and so are the box's: an open "
                "sheet has only its bound states. Use a larger box, or run.kind = spectrum"
            )
            findings.append(Finding("states_in_absorber", text, {f"lattice.l{name}": None}))
    return findings, is_sound


def _fix_basis(
    block: Block, u: np.ndarray, v: np.ndarray, energies: np.ndarray, states: np.ndarray, gap: float
) -> None:
    """Sort the states of a degenerate level by their place, and give each a definite phase."""
    world, vectors = block.world, states.reshape(len(states), -1)
    components = states.shape[1]
    by_component = np.linspace(1e-3, 0, components)
    # The place is mostly x, and with no symmetry that could leave two places equal.
    place = u + 0.7 * u * u + 0.03 * (v + 0.7 * v * v) + by_component[:, None, None]
    starts = [0, *np.flatnonzero(np.diff(energies) > gap) + 1, len(energies)]
    for level in map(slice, starts, starts[1:]):
        if level.stop - level.start > 1:
            vectors[level] = in_eigenbasis(world, vectors[level], place.ravel())
            energies[level] = energies[level].mean()
    anchor = noise(block, components, (3,)) * (2 + place)
    phases = np.angle(world.sum(vectors @ anchor.conj().ravel()))
    vectors *= np.exp(-1j * phases)[:, None]


def _sampling_terms(problem: Problem, block: Block) -> SamplingTerms:
    """Return the sampling errors on the block and one site more, so that no axis is one point."""
    hamiltonian, rows, columns = problem.hamiltonian, block.rows, block.columns
    sheet, valleys = hamiltonian.sheet, (hamiltonian.sector.valley,)
    points = sheet.lattice.x([*rows, rows.stop]), sheet.lattice.y([*columns, columns.stop])
    start = StartSummary((0, 0), (0, 0), (0, 0), 0.0, 0.0)
    return SamplingTerms(Patch(sheet, start, valleys, points), hamiltonian.averaged is not None)


def _slopes(block: Block, lattice: Lattice, *densities: np.ndarray) -> np.ndarray:
    """Return |∇| of each density, by central differences. The call is collective."""
    padded, halos = np.pad(np.stack(densities, axis=1), ((1, 1), (0, 0), (1, 1))), Halos(block, 1)
    for axis in (1, 0):
        halos.exchange(padded, axis)
    along_x = (padded[2:, :, 1:-1] - padded[:-2, :, 1:-1]) / (2 * lattice.dx)
    along_y = (padded[1:-1, :, 2:] - padded[1:-1, :, :-2]) / (2 * lattice.dy)
    return np.hypot(along_x, along_y).swapaxes(0, 1)


def _place_weights(lattice: Lattice, axis: int, at: np.ndarray) -> np.ndarray:
    """Return the five functions along an axis whose means `_places` takes."""
    length, at = (lattice.lx, lattice.ly)[axis], at.ravel()
    is_outer = np.abs(at) >= length / 2 - layer_widths(lattice).get(axis, STRIP * length)
    return np.array([at, at**2, at % length, (at % length) ** 2, is_outer])


def _places(length: float, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's mean place along an axis, and its weight at the edges.

    A state straddles the seam if it looks far narrower once the box is cut in the middle instead.
    """
    mean, square, across, its_square, outer = means.T
    straddles = its_square - across**2 < (square - mean**2) / 2
    return np.where(straddles, (across + length / 2) % length - length / 2, mean), outer
