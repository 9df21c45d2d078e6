"""The compiled series against scipy's exponential of the sparse matrix."""

import numpy as np
import pytest
import sheets
from bump import COMPONENTS
from scipy.sparse.linalg import expm_multiply

from parqlb import RandomState, Simulation, hamiltonian
from parqlb.operators.kernels import backend as stencil
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World

slow = pytest.mark.slow
NAMES = {+1: "K", -1: "Kp"}


def on_sites(sheet):
    lattice = sheet.lattice
    return lattice.x(range(lattice.nx)), lattice.y(range(lattice.ny))


@pytest.mark.parametrize(
    ("name", "shape", "order"),
    [
        ("column", (37, 1), 12),
        ("column", (3, 1), 12),
        ("column", (600, 1), 12),
        *((name, (37, 29), 12) for name in ("general", "curved", "magnetic", "absorbing")),
        *(("magnetic", shape, 12) for shape in ((1, 29), (2, 29), (3, 3), (53, 270))),
        *(("magnetic", shape, 12) for shape in ((37, 2), (37, 7), (270, 23))),  # transposed
        pytest.param("ripple", (37, 29), 4, marks=slow),
        pytest.param("eggbox", (53, 7), 16, marks=slow),
    ],
)
def test_one_step_of_a_state_with_all_waves(name, shape, order):
    sheet = sheets.sheet(name, *shape)
    simulation = Simulation(sheet, RandomState(1, "both"), scheme="chebyshev", order=order)
    before, (x, y) = simulation.psi(), on_sites(sheet)
    simulation.advance(1)
    after, time, weight = simulation.psi(), simulation.time, sheet.amplitude_weight(x, y)
    kept = np.exp(-time / 2 * (sheet.absorption(0, x) + sheet.absorption(1, y)))
    for valley, components in COMPONENTS.items():
        exponent = -1j * time * hamiltonian(sheet, NAMES[valley], order)
        moved = expm_multiply(exponent, (kept * weight * before[components]).ravel())
        expected = kept / weight * moved.reshape(2, *shape)
        assert np.abs(after[components] - expected).max() < 1e-12 * np.abs(before).max()


@pytest.mark.parametrize(
    ("shape", "products"), [((53, 590), 2), ((190, 75), 3), ((101, 523), 4), ((149, 339), 6)]
)
def test_several_products_in_a_pass_give_what_single_ones_do(monkeypatch, shape, products):
    sheet = sheets.sheet("magnetic", *shape)
    x, y = on_sites(sheet)
    probes = [(x[i, 0], y[0, j]) for i, j in ((0, 0), (9, -9), (26, 40), (-1, -1))]

    def run(expected):
        simulation = Simulation(sheet, RandomState(1, "K"), scheme="chebyshev", probes=probes)
        layout = stencil.stencil_layout(Block(shape, (1, 1), (0, 0), World()), Stencil())
        assert stencil.products_in_a_pass(layout) == expected
        simulation.advance(30)
        return simulation.psi(), simulation.series()

    monkeypatch.setattr(stencil, "_CACHED_LINES", 0)
    psi, series = run(products)
    monkeypatch.setattr(stencil, "_CACHED_LINES", 10**9)
    single_psi, single_series = run(1)
    assert np.array_equal(psi, single_psi)
    for name, values in single_series.items():
        assert np.abs(series[name] - values).max() < 1e-12 * np.abs(values).max() + 1e-15, name


@pytest.mark.parametrize("sample_every", [1, 7])
@pytest.mark.parametrize(("name", "shape"), [("column", (37, 1)), ("curved", (13, 14))])
def test_every_sample_is_that_of_the_exact_evolution(name, shape, sample_every):
    """They come from the moments of series that span many samples, and are cut by each call."""
    sheet, sites = sheets.sheet(name, *shape), [(2, 0), (shape[0] - 1, shape[1] - 1)]
    x, y = on_sites(sheet)
    probes = [(x[i, 0], y[0, j]) for i, j in sites]
    simulation = Simulation(
        sheet, sheets.STATE, scheme="chebyshev", probes=probes, sample_every=sample_every
    )
    start, weight = simulation.psi(), sheet.amplitude_weight(x, y)
    for steps in (1, 30, 2 * simulation.attributes()["span"]):
        simulation.advance(steps)
        simulation.advance(time=0.4 * simulation.dt)
        simulation.psi()
    series = simulation.series()
    assert len(series["time"]) == int(simulation.position) // sample_every + 1
    for slot, (valley, components) in enumerate(COMPONENTS.items()):
        energies, states = np.linalg.eigh(hamiltonian(sheet, NAMES[valley]).toarray())
        first = (weight * start[components]).ravel()
        later = (
            np.exp(-1j * np.outer(series["time"], energies)) * (first @ states.conj())
        ) @ states.T
        overlaps = later @ first.conj() * sheet.lattice.cell_area
        psi = later.reshape(-1, 2, *shape) / weight
        assert np.abs(series["valley_autocorrelation"][:, slot] - overlaps).max() < 1e-12
        for number, (i, j) in enumerate(sites):
            assert np.abs(series["probes"][:, number, components] - psi[:, :, i, j]).max() < 1e-12
