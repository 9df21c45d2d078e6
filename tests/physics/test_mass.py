"""A mass that varies acts as minus the scalar potential, whose physics is tested elsewhere."""

import numpy as np
import pytest
from decks import deck

import parqlb
from parqlb import Gaussian, Lattice, Sheet, Simulation

WALL = "0.1 + 0.4 * exp(-(x - 1)**2 / 4)"


def twins(lattice, mass=WALL):
    return Sheet(lattice, mass=mass), Sheet(lattice, scalar_potential=f"-({mass})")


def test_the_mass_raises_sublattice_a():
    sheet = Sheet(Lattice(32, 1, 16), mass=lambda x, y: 0.3 + 0.2 * np.cos(np.pi * x / 8))
    simulation = Simulation(sheet, parqlb.Spinor(psi1=1), scheme="chebyshev", observables="energy")
    assert simulation.series()["energy"][0] == pytest.approx(0.3)


def test_a_formula_a_function_and_an_array_give_one_mass():
    lattice = Lattice(1000, 8, 200)
    x, y = lattice.x(range(1000)), lattice.y([0])
    values = 0.1 + 0.4 * np.exp(-((x - 1) ** 2) / 4)
    sheets = [Sheet(lattice, mass=mass) for mass in (WALL, values)]
    for sheet in (*sheets, deck(f"model.mass={WALL}").sheet()):
        np.testing.assert_allclose(sheet.mass_term(x, y), values, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["unitary", "paper", "chebyshev"])
def test_in_an_evolution(scheme):
    sheets = twins(Lattice(64, 1, 24), f"{WALL} + 0.2 * (x > 3.1)")
    runs = [Simulation(sheet, Gaussian(2, kx=0.5), scheme=scheme) for sheet in sheets]
    for run in runs:
        run.advance(time=4)
    assert np.array_equal(runs[0].psi(), runs[1].psi())
    assert runs[0].attributes()["mass"] == pytest.approx(0.1 + 0.4 * np.exp(-1 / 4))


@pytest.mark.parametrize(
    ("kind", "keys", "result"),
    [
        ("spectrum", {"broadening": 0.2, "points": (0, 0), "vectors": 1}, "ldos"),
        ("eigenstates", {"energy_range": (-0.5, 0.5)}, "energy"),
        ("transmission", {"energies": [0.4]}, "conductance"),
        pytest.param(
            "conductivity", {"broadening": 0.3, "vectors": 1}, "sigma_xy", marks=pytest.mark.slow
        ),
    ],
)
def test_in_a_static_kind(kind, keys, result):
    found = (getattr(parqlb, kind)(s, **keys, verify=False) for s in twins(Lattice(24, 6, 24, 6)))
    assert np.array_equal(*(getattr(each, result) for each in found))
