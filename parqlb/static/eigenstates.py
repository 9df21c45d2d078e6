"""All eigenstates in a range of energy, for each valley and k_y.

Small problems and columns are shared out, a whole one to each rank. All ranks together take a large
one, each on its block.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.arguments import real_rows
from parqlb.errors import InputError
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.memory import fullest_node
from parqlb.parallel.world import World
from parqlb.physics.boundaries import layer_widths
from parqlb.physics.energy_window import EnergyWindow
from parqlb.physics.matrix import matrices
from parqlb.physics.resolution import is_about_coarseness
from parqlb.physics.seams import GAUGE
from parqlb.physics.stencil import Coefficients
from parqlb.physics.stencil_limits import energy_text, short_wave_warnings
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.schemes.stencil.hamiltonian import stencil_layout
from parqlb.schemes.stencil.recurrence import Recurrence
from parqlb.static.calculation import StaticCalculation
from parqlb.static.setup import StaticSetup, as_range, largest_that_fits
from parqlb.static.states import ROW, Problem, describe
from parqlb.static.subspace import Stage, SubspaceSearch
from parqlb.static.vectors import Spinors
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.results import BlockDataset

_KEY = "eigenstates.energy_range"
# Rows of a matrix. LAPACK is taken where it is done before the filter has been compiled, and where
# so many of the states are wanted that a filter would save nothing.
_ALWAYS_DENSE, _DENSE_WORK, _LARGEST_DENSE, _DENSE_SHARE = 448, 6e9, 8192, 0.2
_LONGEST_SHARED_OUT = 4096  # sites of a column
_AT_EDGE = 0.02  # of a state's weight

Found = tuple[np.ndarray, list[np.ndarray]]  # the table's rows, and Ψ


class EigenstateSearch(StaticCalculation):
    """A step is a problem that is shared out, or else a step of a `SubspaceSearch`."""

    kind = "eigenstates"
    length_key = size_key = _KEY
    large_names = ("psi",)

    def __init__(self, setup: StaticSetup, *, energy_range: Any, ky: Any = ()) -> None:
        super().__init__(setup)
        lattice = setup.sheet.lattice
        self._range = as_range(energy_range, _KEY)
        self._ends = self._range[0] / setup.energy_scale, self._range[1] / setup.energy_scale
        self._momenta = real_rows(ky, 1, "a list of wave numbers", "eigenstates.ky")[:, 0].tolist()
        if self._momenta and lattice.ny > 1:
            raise InputError(
                "is for ny = 1, where the sheet is uniform along y. A wider lattice has the wave "
                "numbers that fit its box",
                "eigenstates.ky",
            )
        self._problems = [(k, valley) for k in self._momenta or [None] for valley in setup.valleys]
        self._dimension = size = 2 * lattice.nx * lattice.ny
        self._expected = self.world.on_root(lambda: self._count(self._ends))
        is_quick = size <= _ALWAYS_DENSE or len(self._problems) * size**3 <= _DENSE_WORK
        self._is_dense = is_quick or (
            size <= _LARGEST_DENSE and self._expected > _DENSE_SHARE * size
        )
        self._is_shared_out = self._is_dense or (
            lattice.ny == 1 and lattice.nx <= _LONGEST_SHARED_OUT
        )
        if self._is_shared_out:
            self.step_multiple = self.batch = self.world.size
        self._step = self._solved = 0
        self._table = np.zeros(0, ROW)
        self._states: list[np.ndarray] = []
        self._search: SubspaceSearch | None = None

    def start(self) -> None:
        setup = self.setup
        self._block: Block = setup.block  # of one problem
        if self._is_shared_out:
            self._block = decompose(setup.block.shape, World())
            setup.share(self._block)
        with self.world.together() if self._is_shared_out else nullcontext():
            self._cells, self._has_steps = setup.cell_fields(self._block)
            if not self._is_dense:
                self._recurrence = Recurrence(stencil_layout(self._block, setup.order), 1)
        # This compiles the kernel: for all ranks, or into the cache from which they then take it.
        if not self._is_shared_out:
            self._search = self._new_search(self._problem(0))
        elif not self._is_dense:
            self.world.on_root(lambda: bool(self._new_search(self._problem(0))))

    def work(self) -> str:
        each = f" at each of {len(self._momenta)} ky" * (len(self._momenta) > 1)
        method = "LAPACK" if self._is_dense else "a Chebyshev filter"
        return f"about {max(2, math.ceil(self._expected))} states in a valley{each}, by {method}"

    @property
    def step(self) -> int:
        return self._step

    @property
    def target(self) -> int:
        left = len(self._problems) - self._solved
        if self._is_shared_out or not left:
            return self._step + left
        each = 3 * round(self._expected) + 16
        present = each if self._search is None else self._search.steps_left(self._expected)
        return (
            self._step
            + present
            + (left - 1) * max(each, self._step // max(1, self._solved) * (self._solved > 0))
        )

    def advance(self, steps: int) -> None:
        with self._one_thread():
            if self._is_shared_out:
                self._share_out(steps)
            else:
                self._take_steps(steps)
        if self._solved == len(self._problems):
            self.add_warnings(self.world.on_root(lambda: list(self._measured_warnings())))

    def results(self) -> Arrays:
        table, scale = self._table, self.setup.energy_scale
        found = {name: table[name].copy() for name in ("valley", "ky", "position", "sublattice_a")}
        return (
            found
            | {name: scale * table[name] for name in ("energy", "error")}
            | self.setup.coordinates()
        )

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        psi = BlockDataset(
            (len(self._states), 2), complex, self.setup.block, self._states.__getitem__
        )
        return {"psi": psi} if finished else {}

    def attributes(self) -> dict[str, Any]:
        search = self._search
        return super().attributes() | {
            "energy_range": np.array(self._range),
            "ky_count": max(1, len(self._momenta)),
            "solved": self._solved,
            "states": len(self._states),
            "search": None
            if search is None
            else np.append(search.stage.array(), search.hamiltonian.radius),
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Make room for a checkpoint's fields. Only a results file says `finished`."""
        if "finished" in attributes:
            return
        block, self._search = self.setup.block, None
        self._solved, shape = attributes["solved"], (2, len(block.rows), len(block.columns))
        with self.world.together():
            self._states = [np.zeros(shape, complex) for _ in range(attributes["states"])]
        if "search" in attributes:
            self._search = search = self._new_search(self._problem(self._solved))
            search.stage, search.hamiltonian.radius = (
                Stage.of(attributes["search"][:-1]),
                attributes["search"][-1].item(),
            )
            search.allocate()

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        return len(self._problems) - attributes["solved"]

    def fields(self) -> Mapping[str, StateArray]:
        block, subspace = (
            self.setup.block,
            [] if self._search is None else list(self._search.vectors),
        )
        return Spinors.named("states", block, self._states) | Spinors.named(
            "subspace", block, subspace
        )

    def history(self) -> Arrays:
        return {name: self._table[name].copy() for name in ROW.names or ()}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step, self._table = step, np.zeros(len(self._states), ROW)
        for name, values in history.items():
            self._table[name] = values
        self.add_warnings(json.loads(attributes["warnings"]))

    def checkpoint_bytes(self) -> int:
        subspace = 1.5 * (not self._is_shared_out)
        return int(16 * self._dimension * self._expected * (len(self._problems) + subspace))

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + self.checkpoint_bytes()

    def _one_thread(self) -> AbstractContextManager[Any]:
        """Or each rank's BLAS would start a thread for every core of the node."""
        if self.world.size == 1:
            return nullcontext()
        if self._is_dense:
            import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    def _problem(self, number: int) -> Problem:
        (ky, valley), sheet = self._problems[number], self.setup.sheet
        sheet = sheet if ky is None else sheet.with_column_momenta(ky, ky)
        return Problem(sheet, valley, self._has_steps, self._ends)

    def _coefficients(self, problem: Problem) -> Coefficients:
        return Coefficients(replace(self._cells, sheet=problem.sheet), problem.valley)

    def _new_search(self, problem: Problem) -> SubspaceSearch:
        hamiltonian = self.setup.hamiltonian(self._coefficients(problem), self._recurrence)
        return SubspaceSearch(hamiltonian, self._recurrence, problem.searched)

    def _search_on(self, problem: Problem, search: SubspaceSearch) -> Found | None:
        """One step."""
        search.advance()
        if search.found is not None:
            return describe(
                problem, self._block, *search.found, search.apply, search.hamiltonian.radius
            )
        if search.stage.size > len(search.vectors):
            self._require_room(search.stage.size / 1.5, is_counted=True)
            search.allocate()
        return None

    def _take_steps(self, steps: int) -> None:
        """No further than to a change of pace: the steps of a count and of a filter differ."""
        problem = self._problem(self._solved)
        search = self._search = self._search or self._new_search(problem)
        for _ in range(steps):
            found, self._step = self._search_on(problem, search), self._step + 1
            if found is not None:
                self._search = None
                self._add(*found)
            if not search.stage.filtered:
                return

    def _share_out(self, steps: int) -> None:
        world, block = self.world, self.setup.block
        own = np.s_[:, block.rows.start : block.rows.stop, block.columns.start : block.columns.stop]
        for first in range(self._solved, self._solved + steps, world.size):
            count = min(world.size, self._step + steps - first)
            with world.together():
                found = (
                    self._solve_alone(self._problem(first + world.rank))
                    if world.rank < count
                    else None
                )
            for rank in range(count):
                rows, states = world.broadcast(found, rank) or (self._table[:0], [])
                self._add(rows, [state[own].copy() for state in states])
        self._step += steps

    def _solve_alone(self, problem: Problem) -> Found:
        if not self._is_dense:
            search, found = self._new_search(problem), None
            while found is None:
                found = self._search_on(problem, search)
            return found
        from scipy.linalg import eigh

        matrix, wilson = matrices(self._coefficients(problem), self.setup.order)
        energies, columns = eigh(
            matrix.toarray(order="F"), subset_by_value=problem.searched, overwrite_a=True
        )

        def apply(state: np.ndarray) -> tuple[np.ndarray, float]:
            flat = state.ravel()
            return (matrix @ flat).reshape(state.shape), np.vdot(flat, wilson @ flat).real

        states = np.ascontiguousarray(columns.T).reshape(-1, 2, *self._block.shape)
        return describe(
            problem, self._block, energies, states, apply, abs(matrix).sum(axis=1).max()
        )

    def _add(self, rows: np.ndarray, states: list[np.ndarray]) -> None:
        self._table, self._solved = np.concatenate([self._table, rows]), self._solved + 1
        self._states += states

    def _window(self) -> EnergyWindow:
        sheet, momenta = self.setup.sheet, self._momenta
        if momenta:
            sheet = sheet.with_column_momenta(*[min(momenta, key=abs)] * 2)
        return EnergyWindow(sheet, self.setup.valleys, self._ends, any_ky=len(momenta) > 1)

    def _count(self, ends: tuple[float, float]) -> float:
        """Roughly the states of one problem. For rank 0."""
        sheet, momenta = self.setup.sheet, sorted(self._momenta)
        if not hasattr(self, "_samples"):
            some = [sheet.with_column_momenta(k, k) for k in momenta[:: len(momenta) // 5 + 1]]
            self._samples = [
                EnergyWindow(each, self.setup.valleys, self._ends) for each in some or [sheet]
            ]
        return float(np.mean([window.states(*ends) for window in self._samples]))

    def _require_memory(self, is_gathered: bool) -> None:
        self._node, self._is_gathered = fullest_node(self.world), is_gathered
        self._fixed_bytes = self.setup.bytes_for(12, 1) * (
            self.world.size if self._is_shared_out else 1
        )
        self.memory = self._bytes_for(self._expected)
        self.world.on_root(lambda: self._require_room(self._expected))

    def _bytes_for(self, states: float) -> float:
        """On a rank, for so many states in each problem."""
        block, whole = self.setup.block, 16 * self._dimension
        own = 32 * block.largest(0) * block.largest(1)
        kept = states * len(self._problems) * (own + whole * self._is_gathered)
        size = min(1.5 * states + 8, self._dimension)
        if self._is_dense:
            return self._fixed_bytes + kept + whole * (2 * self._dimension + 3 * states)
        return (
            self._fixed_bytes
            + kept
            + size * (2 * (whole if self._is_shared_out else own) + 96 * size)
        )

    def _require_room(self, states: float, is_counted: bool = False) -> None:
        """It is collective only in that all ranks of a problem come to the same verdict."""
        node, needed = self._node, self._bytes_for(states)
        if needed <= node.room:
            return
        (low, high), nx, ny = self._ends, *self.setup.block.shape

        def part(share: float) -> tuple[float, float]:
            anchor = min(max(0.0, low), high)  # towards the Dirac point
            return anchor + share * (low - anchor), anchor + share * (high - anchor)

        def fits(share: float) -> bool:
            count = share * states if is_counted else self._count(part(share))
            return self._bytes_for(count) <= 0.9 * node.room

        total = states * len(self._problems)
        lack = f"the search for about {total:,.0f} states on {nx} x {ny} sites {node.lack(needed)}"
        others = (
            "a smaller lattice" + ", fewer ky" * (len(self._momenta) > 1) + ", ranks on more nodes"
        )
        others += " or run.kind = spectrum"
        if share := largest_that_fits(fits):
            first, last = (f"{end * self.setup.energy_scale + 0.0:.6g}" for end in part(share))
            raise InputError(f"{lack}. The range {first}, {last} would fit. Or use {others}", _KEY)
        side = math.sqrt(0.8 * node.room / needed) if ny > 1 else 0.8 * node.room / needed
        fewer = f"{int(side * nx)} x {max(1, int(side * ny))}"
        raise InputError(
            f"{lack}. No narrower range would fit, but about {fewer} sites would. Use {others}",
            _KEY,
        )

    def _foreseen_warnings(self) -> list[str]:
        return self._window().warnings(self.setup.order)

    def _measured_warnings(self) -> Iterator[str]:
        """About states that belong to the box or the lattice, and not to the sheet. For rank 0."""
        sheet, table = self.setup.sheet, self._table
        is_sound = np.ones(len(table), bool)
        layers, seams = layer_widths(sheet.lattice), dict(self._window().seams)
        for axis in [*layers, *seams]:
            name, is_outer = "xy"[axis], table["at_edges"][:, axis] > _AT_EDGE
            if not is_outer.any():
                continue
            is_sound &= ~is_outer
            lowest = min(table["energy"][is_outer], key=abs)
            which = f"{is_outer.sum()} of the {len(table)} states"
            which += f", the first at {energy_text(sheet, lowest)},"
            if axis in layers:
                yield (
                    f"{which} reach the absorbing layers along {name}, and so are the box's: an "
                    "open sheet has only its bound states. Use a larger box, or run.kind = spectrum"
                )
            else:
                cure = "boundary = magnetic, " * (GAUGE in seams[axis] and sheet.lattice.ny > 1)
                yield (
                    f"{which} reach the seam at {name} = ±l{name}/2, where there is a jump in "
                    f"{' and '.join(seams[axis])}, and so are the box's and not the sheet's. Their "
                    f"position tells them from the others. To be rid of them, use {cure}fields "
                    "that are periodic, or a wall of mass"
                )
        if is_sound.any() and not any(map(is_about_coarseness, self.warnings)):
            wilson = table["short_waves"][is_sound].max()
            yield from short_wave_warnings(sheet, self.setup.order, wilson, self._has_steps)
