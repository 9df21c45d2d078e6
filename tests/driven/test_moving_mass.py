"""A mass is followed in time, and foreseen, as minus the scalar potential is."""

import numpy as np
import pytest

from parqlb import Gaussian, Lattice, PointState, Sheet, Simulation


@pytest.mark.parametrize(
    ("mass", "lattice", "start", "scheme"),
    [
        ("0.3 * sin(t) * (x > 1.1)", Lattice(48, 1, 24), Gaussian(2), "chebyshev"),
        ("0.2 * cos(2*pi*x/3)", Lattice(24, 1, 24), Gaussian(3), "unitary"),
        ("0.2 * cos(2*pi*x/lx)", Lattice(ny=1, lx=24), PointState(), "unitary"),
    ],
)
def test_a_mass_that_varies_gives_the_state_and_the_warnings_of_its_twin(
    mass, lattice, start, scheme
):
    sheets = Sheet(lattice, mass=f"{mass} - 0.2"), Sheet(lattice, scalar_potential=f"0.2 - {mass}")
    runs = [Simulation(sheet, start, scheme=scheme, accuracy=0.02) for sheet in sheets]
    for run in runs:
        run.advance(time=3)
    np.testing.assert_allclose(runs[0].psi(), runs[1].psi(), atol=1e-12)
    assert runs[0].warnings == [w.replace("scalar potential", "mass") for w in runs[1].warnings]
