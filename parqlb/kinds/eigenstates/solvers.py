"""The states of one sector are found by LAPACK if it is small, and else by the filter."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from parqlb.kinds.eigenstates.found import Solved
from parqlb.kinds.eigenstates.path import Path
from parqlb.kinds.eigenstates.plan import OVERSAMPLING, QUICK_ROWS, Job, SearchPlan
from parqlb.kinds.eigenstates.states import Problem, Product, describe
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.berry import Bands
from parqlb.methods.subspace import SubspaceSearch
from parqlb.model.sector import Sector
from parqlb.operators.backend import Operator
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.parallel.crew import Crew


class Solver:
    """The means with which one crew does its jobs. Methods are collective within the crew."""

    def __init__(self, setup: StaticSetup, plan: SearchPlan, path: Path, crew: Crew) -> None:
        self._setup, self._plan, self._path, self._crew = setup, plan, path, crew
        self.hamiltonian = setup.hamiltonians_on(crew.group_block)[0]
        if not plan.is_dense:
            self._backend = setup.backend(crew.group_block, filters=1)
        self._prepared: dict[Job, Operator] = {}

    def prepare(self, job: Job) -> None:
        """Build the operator of a job on the first group, which compiles its kernel."""
        if not (self._plan.is_dense or self._crew.groups.index):
            self._prepared[job] = self._operator(self._problem(job[0], 0.0).hamiltonian)

    def solve(self, job: Job) -> Solved:
        """Do a whole job, again with a wider margin if its errors call for that."""
        margin = self._plan.margin
        while True:
            if self._plan.is_dense:
                solved = self._by_lapack(job, margin)
            else:
                solved = self.described(job, margin, self._to_end(self.search(job, margin)))
            if (needed := self._plan.margin_needed(solved, margin)) == margin:
                return solved
            margin = needed

    def bands(self, hamiltonian: Hamiltonian, searched: tuple[float, float]) -> Bands:
        """Return the bands between two energies, by the filter."""
        search = SubspaceSearch(self._operator(hamiltonian), self._backend, self._crew, searched)
        found = self._to_end(search).found
        assert found is not None
        near = slice(*found[0].searchsorted(searched))
        return Bands(found[0][near], found[1][near])

    def search(self, job: Job, margin: float) -> SubspaceSearch:
        """Begin the search for the first problem of a job."""
        problem, prepared, self._prepared = self._problem(job[0], margin), self._prepared, {}
        operator = prepared.get(job) or self._operator(problem.hamiltonian)
        return SubspaceSearch(operator, self._backend, self._crew, problem.searched)

    def advance(
        self, search: SubspaceSearch, pause: Callable[[], None] | None = None, filter_steps: int = 1
    ) -> None:
        """Advance a search, and enlarge its subspace if there is room for that."""
        search.advance(pause, filter_steps)
        if search.found is None and search.stage.size > len(search.vectors):
            self._plan.require_room(search.stage.size / OVERSAMPLING)
            search.allocate()

    def described(self, job: Job, margin: float, search: SubspaceSearch) -> Solved:
        """Return the states of a job whose search has ended."""
        assert search.found is not None
        return self._described(job, margin, *search.found, search.apply, search.operator.radius)

    def _problem(self, number: int, margin: float) -> Problem:
        point, valley = self._plan.problems[number]
        sector = Sector(self._path.sheet_at(self._setup.sheet, point), valley)
        return Problem(replace(self.hamiltonian, sector=sector), self._plan.sought, margin, point)

    def _operator(self, hamiltonian: Hamiltonian) -> Operator:
        return self._setup.operator(self._backend, hamiltonian)

    def _to_end(self, search: SubspaceSearch) -> SubspaceSearch:
        while search.found is None:
            self.advance(search)
        return search

    def _by_lapack(self, job: Job, margin: float) -> Solved:
        """Return the states of a job from its dense matrix. The crew is one rank."""
        from scipy.linalg import eigh

        problem = self._problem(job[0], margin)
        matrix, wilson = problem.hamiltonian.matrices()
        dense = matrix.toarray(order="F")
        if len(dense) <= QUICK_ROWS:
            energies, columns = eigh(dense, subset_by_value=problem.searched, overwrite_a=True)
        else:  # scipy's LAPACK lets no other thread run, so a stop would go unheard
            energies, columns = np.linalg.eigh(dense)
            near = slice(*energies.searchsorted(problem.searched))
            energies, columns = energies[near], columns[:, near]

        def apply(states: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, float]]:
            for state in states:
                flat = state.ravel()
                yield (matrix @ flat).reshape(state.shape), np.vdot(flat, wilson @ flat).real

        states, radius = _on_sites(problem.hamiltonian, columns), abs(matrix).sum(axis=1).max()
        return self._described(job, margin, energies, states, apply, radius)

    def _described(
        self,
        job: Job,
        margin: float,
        energies: np.ndarray,
        states: np.ndarray,
        apply: Product,
        radius: float,
    ) -> Solved:
        """Describe the states of a job's first problem, and their time reverses for its second."""
        block, problem = self._crew.block, self._problem(job[0], margin)
        solved = {job[0]: describe(problem, block, energies, states, apply, radius)}
        if len(job) > 1:
            near, sector = (
                slice(*energies.searchsorted(problem.searched)),
                problem.hamiltonian.sector,
            )
            images = np.empty_like(states[near])
            for image, state in zip(images, states[near], strict=True):
                image[...] = sector.reversed_state(state)
            other, product = self._problem(job[1], margin), _time_reversed(apply, sector)
            solved[job[1]] = describe(other, block, energies[near], images, product, radius)
        return solved


def _time_reversed(apply: Product, sector: Sector) -> Product:
    """Return the product with Θ H Θ⁻¹. Θ² is 1, or −1 with a spin."""
    reverse, ones = sector.reversed_state, np.ones(len(sector.components))
    square = reverse(reverse(ones))[0]

    def product(states: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, float]]:
        return ((square * reverse(each), wilson) for each, wilson in apply(map(reverse, states)))

    return product


def numbered_bands(hamiltonian: Hamiltonian, searched: tuple[float, float], likely: range) -> Bands:
    """Return the bands between two energies and the next on each side, with their numbers.

    LAPACK is asked for those of the `likely` numbers, and for more until it has them all.
    """
    from scipy.linalg import eigh

    dense, spare = hamiltonian.matrices()[0].toarray(order="F"), 4 + len(likely) // 4
    while True:
        first, last = max(likely.start - spare, 0), min(likely.stop + spare, len(dense)) - 1
        energies, columns = eigh(dense, subset_by_index=(first, last))
        start, stop = energies.searchsorted(searched).tolist()
        if (start > 0 or not first) and (stop < len(energies) or last == len(dense) - 1):
            kept = slice(max(start - 1, 0), stop + 1)
            return Bands(
                energies[kept], _on_sites(hamiltonian, columns[:, kept]), first + kept.start
            )
        spare *= 4


def _on_sites(hamiltonian: Hamiltonian, columns: np.ndarray) -> np.ndarray:
    shape = hamiltonian.components, *hamiltonian.sheet.lattice.shape
    return np.ascontiguousarray(columns.T).reshape(-1, *shape)
