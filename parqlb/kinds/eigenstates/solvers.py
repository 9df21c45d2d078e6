"""The states of one sector are found on one rank: by LAPACK if it is small, or by the filter."""

from collections.abc import Callable

import numpy as np

from parqlb.kinds.eigenstates.plan import OVERSAMPLING, QUICK_ROWS
from parqlb.kinds.eigenstates.states import Problem, describe
from parqlb.methods.berry import Bands
from parqlb.methods.subspace import SubspaceSearch
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.parallel.decomposition import Block

Found = tuple[np.ndarray, list[np.ndarray]]  # the table's rows, and Ψ


def by_lapack(problem: Problem, block: Block) -> Found:
    """Return the states of a problem from its dense matrix. The block is the whole grid."""
    from scipy.linalg import eigh

    matrix, wilson = problem.hamiltonian.matrices()
    dense = matrix.toarray(order="F")
    if len(dense) <= QUICK_ROWS:
        energies, columns = eigh(dense, subset_by_value=problem.searched, overwrite_a=True)
    else:  # scipy's LAPACK lets no other thread run, so a stop would go unheard
        energies, columns = np.linalg.eigh(dense)
        near = slice(*energies.searchsorted(problem.searched))
        energies, columns = energies[near], columns[:, near]

    def apply(state: np.ndarray) -> tuple[np.ndarray, float]:
        flat = state.ravel()
        return (matrix @ flat).reshape(state.shape), np.vdot(flat, wilson @ flat).real

    states = _on_sites(problem.hamiltonian, columns)
    return describe(problem, block, energies, states, apply, abs(matrix).sum(axis=1).max())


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


def advance_search(search: SubspaceSearch, require_room: Callable[[float], None]) -> None:
    """Take one step of a search, and enlarge its subspace if there is room for so many states."""
    search.advance()
    if search.found is None and search.stage.size > len(search.vectors):
        require_room(search.stage.size / OVERSAMPLING)
        search.allocate()


def _on_sites(hamiltonian: Hamiltonian, columns: np.ndarray) -> np.ndarray:
    shape = hamiltonian.components, *hamiltonian.sheet.lattice.shape
    return np.ascontiguousarray(columns.T).reshape(-1, *shape)
