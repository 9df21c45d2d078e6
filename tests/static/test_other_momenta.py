"""An operator that is moved to another Bloch momentum, against the sparse matrix built there."""

import numpy as np
import pytest
import sheets

from parqlb import Lattice, Sheet
from parqlb.model.sector import Sector
from parqlb.operators.backend import moved_to
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelBackend
from parqlb.operators.sparse import SparseBackend
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import ALL_ROWS, noise, whole_block

slow = pytest.mark.slow
OBLIQUE = Sheet(Lattice(9, 27, 20.0, 14.0, angle=70), **sheets.EVERY_FIELD | {"b": 0})


def first_term(backend, operator):
    """Return (H − centre) φ and ⟨φ|W|φ⟩ for a random φ."""
    backend.even.write(ALL_ROWS, noise(backend.block, 2, (1,)))
    backend.begin(operator, 1)
    backend.take()
    return operator.radius * backend.odd.read(ALL_ROWS), backend.short_waves()


@pytest.mark.parametrize(
    ("sheet", "momentum"),
    [
        (sheets.sheet("magnetic", 9, 27), (0.11, -0.2)),
        (sheets.sheet("magnetic", 27, 9), (0.11, -0.2)),  # transposed
        (OBLIQUE, (0.11, -0.2)),
        (sheets.sheet("column"), (0.0, 3.0)),
        pytest.param(Sheet(Lattice(9, 27, 20.0, 14.0)), (0.11, -0.2), marks=slow),  # no tables yet
    ],
)
@pytest.mark.parametrize("valley", [+1, -1])
def test_it_is_the_hamiltonian_at_that_momentum(monkeypatch, sheet, momentum, valley):
    block, start = whole_block(sheet.lattice.shape), Hamiltonian(Sector(sheet, valley), Stencil())
    kernels, sparse = KernelBackend(block, Stencil(), 0), SparseBackend(block, 2, 0)
    operator = kernels.operator(moved_to(start, 0.0, 0.05))
    exact = sparse.operator(start, operator.centre).at_momentum(*momentum)
    operator.at_momentum(0.0, 0.1)  # a column evaluates its slope once
    with monkeypatch.context() as patch:
        for name in ("roots", "local", "links"):
            patch.delattr(Hamiltonian, name)
        moved = operator.at_momentum(*momentum)
    (product, wilson), expected = first_term(kernels, moved), first_term(sparse, exact)
    assert np.abs(product - expected[0]).max() < 1e-12 * np.abs(product).max()
    assert wilson == pytest.approx(expected[1], rel=1e-12)
    assert moved.radius == pytest.approx(exact.radius, rel=1e-12)
    assert moved.hamiltonian.sheet.bloch_momentum == momentum
