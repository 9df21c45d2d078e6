"""All eigenstates in a range of energy, for each valley and momentum.

Small problems, and those of bands, are shared out, a whole one to each rank. All ranks together
take a large one, each on its block.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parqlb.accuracy.request import Demand
from parqlb.accuracy.survey import provisional
from parqlb.arguments import wrap_signature
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.findings import Finding, stored_findings
from parqlb.kinds.eigenstates.chern import ZoneSurvey, zone_momenta
from parqlb.kinds.eigenstates.levels import (
    IN_RANGE,
    OF_EACH,
    Levels,
    SectorLevels,
    distance_beyond,
    is_spurious,
    may_feel_images,
    spurious_findings,
    stated_errors,
)
from parqlb.kinds.eigenstates.path import K_KEY, KY_KEY, path_of
from parqlb.kinds.eigenstates.plan import RANGE_KEY, SearchPlan
from parqlb.kinds.eigenstates.solvers import Found, advance_search, by_lapack
from parqlb.kinds.eigenstates.states import ROW, Problem, describe, edge_warnings
from parqlb.kinds.in_memory import calculate
from parqlb.kinds.spectrum.survey import landau_guesses
from parqlb.kinds.static import StaticCalculation, as_numbers, as_range
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.berry import Bands
from parqlb.methods.subspace import Stage, SubspaceSearch
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.operators.vectors import Stack, own_sites, whole_block
from parqlb.parallel.queue import share_out
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.results import BlockDataset

if TYPE_CHECKING:
    from parqlb.kinds.eigenstates.results import Eigenstates

_LEAST_ACCURACY = 1e-9  # a hundred times the residual at which the filter stops


@wrap_signature
def eigenstates(
    sheet: Sheet,
    *,
    energy_range: Sequence[float],
    ky: ArrayLike = (),
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
    k: Any = (),
    k_points: int | None = None,
    chern: bool = False,
    berry_points: int = 12,
    accuracy: float | None = None,
    verify: bool = True,
    k_max: Any = None,
    wilson: float | None = None,
    precision: str | None = None,
) -> Eigenstates:
    """Return all eigenstates of ``hamiltonian`` between two energies, each with its error.

    Parameters
    ----------
    sheet : Sheet
        An absorbing boundary does not absorb here, and a warning counts the states that reach it.
    energy_range : pair of float
        In meV in physical units. A state that lies within its own error of an end is returned, and
        marked by ``at_end``. So a range that begins at 0 holds the zero level.
    ky : list of float, optional
        With ny = 1, the wave numbers along y at which the bands are wanted, in 1/nm in physical
        units. They are canonical, in the gauge A = (0, b x), and from each valley's Dirac point.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, all of which make this call; by default all ranks.
    k : list of str or of pairs of float, optional
        The Bloch momenta at which the bands are wanted, from each valley's Dirac point. Each is a
        Cartesian (kx, ky), in 1/nm in physical units, or a name: "Gamma", "X", "Y" and "M" in a
        rectangular zone, and "Gamma", "M", "K" and "Kp" in a hexagonal one.
    k_points : int, optional
        The number of momenta on the path through ``k``. By default there are only those listed.
    chern : bool, optional
        Whether to find the Berry curvature and the Chern number of each group of bands that lies
        in the range and touches no other.
    berry_points : int, optional
        The momenta along each side of the zone, for the curvature. More are added where needed.
    accuracy : float, optional
        The error that the energies may have, as a share of the largest in the range; 0.001 by
        default. A grid that the lattice leaves out is chosen for it.
    verify : bool, optional
        Whether to check a given grid, and the images of bound states, by further calculations.
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the stencil's taps are fitted, in 1/nm in
        physical units. They are chosen with the grid. A given grid has 0, and so Taylor's taps.
    wilson : float, optional
        The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one.
    precision : {"double", "single", "auto"}, optional
        Of the products with H. "auto" takes single if the accuracy allows it, and is the default
        if the grid is chosen. On a given grid the default is "double".

    Returns
    -------
    Eigenstates
        The same on every rank.

    Examples
    --------
    Flat graphene in 10 T has its Landau levels at 114.736 √n meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=128, ny=1, lx=200), units="physical", b=10)
    >>> parqlb.eigenstates(sheet, energy_range=(50, 200), valley="K").energy.round(2)
    array([114.74, 162.26, 198.73])

    On a torus each of them is a flat band with the Chern number 1. The grid is chosen here.

    >>> box = parqlb.Lattice(lx=20, boundary_x="magnetic", boundary_y="magnetic")
    >>> sheet = parqlb.Sheet(box, units="physical", flux_quanta=1)
    >>> bands = parqlb.eigenstates(sheet, energy_range=(50, 180), valley="K", chern=True)
    >>> bands.chern, bands.group_energies[:, 0].round()
    (array([1., 1.]), array([117., 165.]))
    """
    return calculate("eigenstates", **locals())


class EigenstateSearch(StaticCalculation):
    """The calculation of eigenstates.

    A step is a whole problem, one of a `SubspaceSearch`, or at last the zone of one valley.
    """

    kind = "eigenstates"
    length_key = size_key = RANGE_KEY
    large_names = ("psi",)

    def __init__(
        self,
        setup: StaticSetup,
        *,
        energy_range: Any,
        ky: Any = (),
        k: Any = (),
        k_points: Any = None,
        chern: Any = False,
        berry_points: Any = 12,
    ) -> None:
        super().__init__(setup)
        self._range = as_range(energy_range, RANGE_KEY)
        self._ends = self._range[0] / setup.energy_scale, self._range[1] / setup.energy_scale
        lattice, of_column = setup.sheet.lattice, as_numbers(ky, "a list of wave numbers", KY_KEY)
        self._path = path = path_of(lattice, of_column, k, k_points)
        #: The k_y of a sheet that is uniform along y, if any are listed.
        self._momenta = path.points[:, 1].tolist() if path.key and lattice.ny == 1 else []
        further = zone_momenta(setup, chern, berry_points)
        self._zones = ZoneSurvey(setup, self._ends, berry_points) if chern else None
        self._plan = SearchPlan(setup, self._ends, path, self.accuracy, further)
        if self._plan.is_shared_out:
            self.step_multiple = self.batch = self.world.size
        self._solved = 0
        self._margin = self._plan.margin  # of the present problem, if all ranks take it together
        # These hold the states in the margins too, of which `_returned` picks those that count.
        self._table = np.zeros(0, ROW)
        self._states: list[np.ndarray] = []
        self._search: SubspaceSearch | None = None

    def start(self) -> None:
        setup, plan = self.setup, self._plan
        self._block = whole_block(setup.block.shape) if plan.is_shared_out else setup.block
        setup.share(self._block)
        with self.world.together() if plan.is_shared_out else nullcontext():
            self._hamiltonian = setup.hamiltonians_on(self._block)[0]
            if not plan.is_dense:
                self._backend = setup.backend(self._block, filters=1)
        # This compiles the kernel: for all ranks, or into the cache from which they then take it.
        if not plan.is_shared_out:
            self._search = self._new_search(self._problem(0))
        elif not plan.is_dense:
            self.world.on_root(lambda: bool(self._new_search(self._problem(0))))

    def work(self) -> str:
        if self._plan.is_beyond_spectrum:
            return "no states, since the range lies beyond all energies that this lattice has"
        count, name = len(self._path.points), self._path.key.partition(".")[2]
        each = f" at each of {count} {name}" if count > 1 else ""
        method = "LAPACK" if self._plan.is_dense else "a Chebyshev filter"
        text = f"about {max(2, round(self._plan.returned))} states in a valley{each}, by {method}"
        return f"{text}; then the Chern numbers" if self._zones else text

    @property
    def target(self) -> int:
        left = len(self._plan.problems) - self._solved
        if self._plan.is_shared_out or not left:
            return self._step + left + self._zones_left
        expected, search = self._plan.expected, self._search
        each = self._step // self._solved if self._solved else round(3 * expected) + 16
        present = each if search is None else search.steps_left(expected)
        return self._step + present + (left - 1) * each

    @property
    def share_done(self) -> float:
        """The zone of a valley is one step, but has many momenta."""
        if self._zones is None:
            return super().share_done
        zones, share = len(self.setup.valleys), self._plan.share_of_problems
        of_problems = (self._step - self._zones.done) / max(self.target - zones, 1)
        return share * of_problems + (1 - share) * self._zones.done / zones

    def advance(self, steps: int) -> None:
        with self.one_thread():
            if not self._plan.is_shared_out:
                self._take_steps(steps)
                return
            problems = min(steps, len(self._plan.problems) - self._solved)
            self._share_out(problems)
            # A zone takes long, so the runner gets to report after as few as it allows.
            for _ in range(min(steps - problems, self._zones_left, self.step_multiple)):
                assert self._zones is not None
                self._survey_valley(self._zones)

    def conclude(self) -> None:
        super().conclude()
        self.findings.add(self._zones.findings() if self._zones else [])
        returned = self._table[self._returned]
        found, is_sound = self._at_edges(returned)
        self.findings.add(found)
        inside = returned[is_sound & (distance_beyond(self._ends, returned["energy"]) <= 0)]
        # The check of a grid pairs only the sheet's own levels, which may all be right.
        is_told = self.world.broadcast(any(each.is_about_grid for each in self.findings))
        if self.setup.request.verify and not (self.setup.is_trial or is_told):
            known = inside, self.setup, self.demand(), self.accuracy
            self.findings.add(self.world.on_root(lambda: spurious_findings(*known)))

    def demand(self) -> Demand:
        def has_images() -> bool:
            window = EnergyWindow(provisional(self.setup.sheet), self.setup.valleys, self._ends)
            return may_feel_images(window, self._ends, self.accuracy)

        is_array = self._path.key == K_KEY or self._zones is not None
        local = (IN_RANGE,) if not is_array and self.world.on_root(has_images) else ()
        return Demand(self._ends, max(map(abs, self._ends)), _LEAST_ACCURACY, local=local)

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        return {"chern": False} if self._zones else {}

    @property
    def is_like_its_pilot(self) -> bool:
        return True

    def readings(self) -> Levels:
        table, valleys, plan = self._table, self.setup.valleys, self._plan
        is_beyond = distance_beyond(self._ends, table["energy"]) > 0
        is_sound = self._at_edges(table)[1] & ~(is_spurious(table, self.setup.sheet) & is_beyond)
        numbers = len(valleys) * table["point"] + (table["valley"] != valleys[0])
        starts = numbers.searchsorted(np.arange(len(plan.problems) + 1))
        searched = plan.sought[0] - plan.margin, plan.sought[1] + plan.margin
        parts = map(slice, starts, starts[1:])
        sectors = [SectorLevels.of(table[own], is_sound[own], searched) for own in parts]
        return Levels(sectors, self._ends, self.accuracy)

    def seconds(self) -> float:
        return self._plan.seconds()

    def results(self) -> Arrays:
        table, scale = self._table[self._returned], self.setup.energy_scale
        copied = "valley", "kx", "ky", "position", "sublattice_a"
        found = {name: table[name].copy() for name in copied}
        found |= {"energy": scale * table["energy"], "error": scale * self._errors[self._returned]}
        if self._path.key == K_KEY:
            found |= {"k_path": self._path.points, "k_index": table["point"].copy()}
        if len(self._path.points) == 1:
            known = self.setup.sheet, self.setup.valleys, self._range, np.zeros((0, 2))
            found["landau_guess"] = self.world.on_root(lambda: landau_guesses(*known))
        return found | (self._zones.datasets() if self._zones else {}) | self.setup.coordinates()

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        block, states = self.setup.block, [self._states[n] for n in self._returned]
        psi = BlockDataset((len(states), self.setup.components), complex, block, states.__getitem__)
        return {"psi": psi} if finished else {}

    def attributes(self) -> dict[str, Any]:
        search, path, found = self._search, self._path, super().attributes()
        if path.key == K_KEY:
            found["k_listed"] = json.dumps(list(zip(path.corners, path.names, strict=True)))
        if self._zones:
            found["zones"] = self._zones.done
        return found | {
            "energy_range": np.array(self._range),
            "ky_count": len(path.points),
            "solved": self._solved,
            "states": len(self._returned),
            "held_states": len(self._states),
            "search": search and np.append(search.stage.array(), search.operator.radius),
            "margin": self._margin,
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Make room for a checkpoint's fields. Only a results file says `finished`."""
        if "finished" in attributes:
            return
        block, self._search = self.setup.block, None
        self._solved = attributes["solved"]
        shape = self.setup.components, len(block.rows), len(block.columns)
        held = attributes.get("held_states", attributes["states"])
        with self.world.together():
            self._states = [np.zeros(shape, complex) for _ in range(held)]
        self._margin = attributes.get("margin", self._plan.margin)
        if "search" in attributes:
            if "margin" not in attributes:
                self._margin = self._margin_of_release_0_2()
            self._search = search = self._new_search(self._problem(self._solved))
            *stage, search.operator.radius = attributes["search"].tolist()
            search.stage = Stage.of(stage)
            search.allocate()

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        zones = len(self.setup.valleys) - attributes.get("zones", 0) if self._zones else 0
        return len(self._plan.problems) - attributes["solved"] + zones

    def fields(self) -> Mapping[str, StateArray]:
        subspace = [] if self._search is None else list(self._search.vectors)
        found = Stack.named("states", self.setup.block, self._states)
        return found | Stack.named("subspace", self.setup.block, subspace)

    def history(self) -> Arrays:
        columns = {name: self._table[name].copy() for name in ROW.names or ()}
        return columns | (self._zones.groups if self._zones else {})

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step, self._table = step, np.zeros(len(self._states), ROW)
        for name in history.keys() & set(ROW.names or ()):
            self._table[name] = history[name]
        if "point" not in history and self._momenta:  # as in the releases up to 0.3
            self._table["point"] = [self._momenta.index(ky) for ky in self._table["ky"]]
        if self._zones:
            self._zones.done = attributes["zones"]
            self._zones.groups = {name: history[name] for name in self._zones.groups}
        self.findings.add(stored_findings(attributes))

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + self.checkpoint_bytes()

    def one_thread(self) -> AbstractContextManager[Any]:
        if self._plan.is_dense or self._zones:
            import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
        return super().one_thread()

    def _problem(self, number: int) -> Problem:
        point, valley = self._plan.problems[number]
        sheet = self._path.sheet_at(self.setup.sheet, point)
        hamiltonian = replace(self._hamiltonian, sector=Sector(sheet, valley))
        return Problem(hamiltonian, self._plan.sought, self._margin, point)

    def _margin_of_release_0_2(self) -> float:
        """Return the margin with which that release began a search, which has to keep it."""
        lattice = self.setup.sheet.lattice
        return max(1e-4 * (self._ends[1] - self._ends[0]), 3e-5 / max(lattice.dx, lattice.dy))

    def _new_search(self, problem: Problem) -> SubspaceSearch:
        operator = self.setup.operator(self._backend, problem.hamiltonian)
        return SubspaceSearch(operator, self._backend, problem.searched)

    def _search_on(self, problem: Problem, search: SubspaceSearch) -> Found | None:
        """Take one step of a search, and return its states if that was the last."""
        advance_search(search, self._plan.require_room)
        if search.found is None:
            return None
        return describe(problem, self._block, *search.found, search.apply, search.operator.radius)

    def _take_steps(self, steps: int) -> None:
        """Take steps on all ranks together, but stop where their cost changes."""
        problem = self._problem(self._solved)
        search = self._search = self._search or self._new_search(problem)
        for _ in range(steps):
            found, self._step = self._search_on(problem, search), self._step + 1
            if found is not None:
                needed = self._plan.margin_needed(found[0], self._margin)
                self._search, self._margin = None, self.world.broadcast(needed)
                if self._margin == problem.margin:
                    self._margin = self._plan.margin
                    self._add(*found)
                return
            if not search.stage.filtered:
                return

    def _share_out(self, steps: int) -> None:
        """Solve so many problems, one on each rank at a time so that they come in order."""
        world, own, end = self.world, own_sites(self.setup.block), self._solved + steps
        for first in range(self._solved, end, world.size):
            numbers = range(first, min(first + world.size, end))
            for _, (rows, states) in share_out(world, numbers, self._solve_alone):
                self._add(rows, [state[own].copy() for state in states])
                self._step += 1

    def _solve_alone(self, number: int) -> Found:
        """Solve one problem on this rank, again with a wider margin if its errors call for that."""
        problem = self._problem(number)
        while True:
            found = self._solve_once(problem)
            if (margin := self._plan.margin_needed(found[0], problem.margin)) == problem.margin:
                return found
            problem = problem._replace(margin=margin)

    def _solve_once(self, problem: Problem) -> Found:
        """Solve one problem on this rank, by the filter or by LAPACK."""
        if self._plan.is_dense:
            return by_lapack(problem, self._block)
        search, found = self._new_search(problem), None
        while found is None:
            found = self._search_on(problem, search)
        return found

    def _survey_valley(self, zones: ZoneSurvey) -> None:
        """Find the Chern numbers of the next valley."""

        def by_filter(hamiltonian: Hamiltonian, searched: tuple[float, float]) -> Bands:
            search = self._new_search(Problem(hamiltonian, searched, 0.0))
            while search.found is None:
                advance_search(search, self._plan.require_room)
            near = slice(*search.found[0].searchsorted(searched))
            return Bands(search.found[0][near], search.found[1][near])

        # Each of two bands may be off by its error, so a gap of twice that counts as none.
        error = self.accuracy * max(map(abs, self._ends))
        if not self.setup.request.chooses_grid:
            error = self._table["error"][self._returned].max(initial=error)
        solver = None if self._plan.has_dense_zone else by_filter
        zones.add_valley(self._hamiltonian, 2 * error, solver)
        self._step += 1

    def _add(self, rows: np.ndarray, states: list[np.ndarray]) -> None:
        self._table, self._solved = np.concatenate([self._table, rows]), self._solved + 1
        self._states += states

    @property
    def _zones_left(self) -> int:
        return len(self.setup.valleys) - self._zones.done if self._zones else 0

    @property
    def _errors(self) -> np.ndarray:
        """The error of each state: the measured one if the grid was chosen, and else the bound."""
        if OF_EACH not in self.measured_errors:
            return self._table["error"]
        return stated_errors(self._table, self.measured_errors)

    @property
    def _returned(self) -> np.ndarray:
        """The states within their error of the range, so that one from 0 holds the zero level."""
        return np.flatnonzero(distance_beyond(self._ends, self._table["energy"]) <= self._errors)

    def _window(self) -> EnergyWindow:
        sheet, momenta = self.setup.sheet, self._momenta
        if momenta:
            sheet = sheet.with_column_momenta(*[min(momenta, key=abs)] * 2)
        return EnergyWindow(sheet, self.setup.valleys, self._ends, any_ky=len(momenta) > 1)

    def require_memory(self, is_gathered: bool) -> None:
        self.memory = self._plan.require_memory(is_gathered)

    def _foreseen_warnings(self) -> list[Finding]:
        window = self._window()
        return [*window.warnings(), *window.lost_orbits(self._momenta)]

    def _at_edges(self, rows: np.ndarray) -> tuple[list[Finding], np.ndarray]:
        """Return the findings on states that belong to the box, and mark the others."""
        sheet = self.setup.sheet
        return self.world.on_root(lambda: edge_warnings(sheet, self._window().seams, rows))
