"""`strain = bonds` against the cone of three hoppings, and against tight binding."""

import json
from pathlib import Path

import numpy as np
import pytest
import tight_binding as tb
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import fsolve
from scipy.sparse.linalg import expm_multiply

from parqlb import (
    Gaussian,
    InputError,
    Lattice,
    Sheet,
    Simulation,
    Spinor,
    hamiltonian,
    landau_levels,
)
from parqlb import physical as physical_units
from parqlb.deck import parse_deck

UNITS = physical_units(tb.FERMI_VELOCITY)
ORIGIN = np.zeros((1, 1)), np.zeros((1, 1))
STEEP, GENTLE = (
    json.loads(Path(__file__).with_name(f"{name}_levels.json").read_text())["cases"]
    for name in ("steep", "tight_binding")
)
VALLEYS = {"K": +1, "Kp": -1}


def displacements(case):
    names = {"cos": np.cos, "pi": np.pi}
    return {
        key: eval(f"lambda x, y: {case[key]}", names) for key in ("height", "ux") if key in case
    }


def bonds_sheet(lattice=None, **arguments):
    return Sheet(lattice or Lattice(192, 1, 160), units=UNITS, strain="bonds", **arguments)


def column_levels(sheet, valley, count=4):
    """Those of the states about x = 0, and not of the seam."""
    energies, states = tb.states_near(hamiltonian(sheet, valley), 1.0, 2 * count + 12)
    is_inner = np.tile(np.abs(sheet.lattice.x(range(sheet.lattice.nx))[:, 0]) < 60, 2)
    return energies[(energies > 5) & ((np.abs(states[is_inner]) ** 2).sum(axis=0) > 0.99)][:count]


@pytest.mark.parametrize("case", STEEP + GENTLE[:-1])
def test_the_builder_remakes_the_reference_levels(case):
    for name, valley in VALLEYS.items():
        expected = case.get("levels") or case[f"levels_{name}"]
        ribbon = 240, case.get("zigzag_angle", 0), case["b"], valley, len(expected)
        assert_allclose(tb.ribbon_levels(*ribbon, **displacements(case)), expected, atol=1e-4)


@pytest.mark.parametrize("case", STEEP, ids=lambda case: case["height"])
def test_steep_ripples_have_the_levels_of_tight_binding(case):
    angle = case["zigzag_angle"]
    sheet = bonds_sheet(
        Lattice(384, 1, 160), b=case["b"], zigzag_angle=angle, **displacements(case)
    )
    for valley in VALLEYS:
        bound = 7e-3 if angle else 7e-4
        assert_allclose(column_levels(sheet, valley), case[f"levels_{valley}"], rtol=bound)


@pytest.mark.parametrize(
    ("scheme", "nx"),
    [("chebyshev", 256), ("unitary", 1024), pytest.param("paper", 2560, marks=pytest.mark.slow)],
)
def test_every_scheme_runs_the_bonds_of_a_deck(scheme, nx):
    case = STEEP[0]  # the linear model is 1.7% off; `paper`'s damping would merge closer levels
    deck = f"""
        [lattice]
        nx = {nx}
        ny = 1
        lx = 160
        [model]
        units = physical
        fermi_velocity = {tb.FERMI_VELOCITY}
        zigzag_angle = 90
        strain = bonds
        scheme = {scheme}
        [surface]
        height = {case["height"]}
        [fields]
        b = 10
        [initial]
        psi1 = exp(-(x - 3)**2 / 32) + exp(-(x + 9)**2 / 32)
        psi4 = exp(-(x - 13)**2 / 32)
        [run]
        time = 800
    """
    simulation = parse_deck(deck).simulation()
    simulation.advance(time=800)
    peaks = np.array([peak.energy for peak in landau_levels(simulation).peaks])
    for expected in case["levels_K"]:
        assert np.abs(peaks / expected - 1).min() < 7e-3


@pytest.mark.parametrize("relax", ["none", "elastic"])
def test_unitary_is_of_second_order_on_bonds_that_vary_along_both_axes(relax):
    def sheet(sites):
        return Sheet(
            Lattice(sites, sites, 20), beta=3.37, bond_length=1.0, strain="bonds", relax=relax,
            height=lambda x, y: np.cos(np.pi * x / 10) * np.cos(np.pi * y / 10),
        )  # fmt: skip

    def error(sites):
        simulation = Simulation(sheet(sites), Spinor(psi1=lambda x, y: np.exp(0.1j * np.pi * x)))
        start = simulation.psi()[[0, 3], :: sites // 32, :: sites // 32]
        simulation.advance(time=5)
        exact = expm_multiply(-1j * simulation.time * hamiltonian(sheet(32)), start.ravel())
        found = simulation.psi()[[0, 3], :: sites // 32, :: sites // 32]
        return np.linalg.norm(found.ravel() - exact)

    assert np.log2(error(64) / error(256)) / 2 == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("angle", [0, 17, 90])
@pytest.mark.parametrize(
    "gradient",
    [
        [[0.1, 0], [0, 0], [0, 0]],
        [[0, 0], [0, 0.1], [0, 0]],
        [[0.1, 0], [0, 0.1], [0, 0]],
        [[0, 0.1], [0.1, 0], [0, 0]],
        [[-0.1, 0.13], [-0.04, 0.05], [0.3, -0.2]],
    ],
)
def test_a_uniform_strain_has_the_exact_cone(gradient, angle):
    """The cone of |Σ t exp(ik·d)| on the strained lattice itself, found numerically."""
    ux, uy, height = (lambda x, y, row=row: row[0] * x + row[1] * y for row in gradient)
    sheet = bonds_sheet(Lattice(8, 8, 8), ux=ux, uy=uy, height=height, zigzag_angle=angle)
    turns = np.radians(angle + np.array([90, 210, 330]))
    at_rest = tb.BOND * np.array([np.cos(turns), np.sin(turns)])
    deformation = np.eye(3, 2) + gradient
    bonds = deformation @ at_rest
    hoppings = np.exp(-tb.BETA * (np.linalg.norm(bonds, axis=0) / tb.BOND - 1))

    def band(k):
        return (hoppings * np.exp(1j * (k @ bonds[:2]))).sum() / (1.5 * tb.BOND)

    corner = np.linalg.solve(deformation[:2].T, tb.DIRAC_POINT * tb.rotation(angle)[:2, 0])
    apex = fsolve(lambda k: [band(k).real, band(k).imag], corner, xtol=1e-13)
    at = np.array([[1.5]]), np.array([[-2.0]])
    assert_allclose(np.ravel(sheet.pseudo_potential(*at)), apex - corner, atol=1e-9)
    vxx, vxy, vyy = np.ravel(sheet.velocity(*at))
    for heading in np.radians([0, 45, 90, 120]):
        k = 1e-4 * np.array([np.cos(heading), np.sin(heading)])
        speed = abs(band(apex + k) - band(apex - k)) / 2e-4
        assert np.linalg.norm([[vxx, vxy], [vxy, vyy]] @ k) / 1e-4 == pytest.approx(speed, 1e-8)


def test_a_flat_sheet_keeps_its_bits():
    sheet = bonds_sheet(height=lambda x, y: 0 * x + 0 * y, zigzag_angle=17)
    assert np.ravel(sheet.velocity(*ORIGIN)).tolist() == [1, 0, 1]
    assert np.ravel(sheet.pseudo_potential(*ORIGIN)).tolist() == [0, 0]


def test_the_linear_model_is_the_first_order():
    x, y = np.linspace(-9, 9, 7)[:, None], np.linspace(-8, 8, 5)[None, :]

    def difference(strain):
        surface = {
            "height": lambda x, y: np.sqrt(strain) * 5 * np.sin(x / 5 + y / 7),
            "ux": lambda x, y: strain * 4 * np.sin(x / 6 - y / 4),
            "uy": lambda x, y: strain * 4 * np.cos(x / 4 + y / 5),
        }
        linear, bonds = (
            np.array([*sheet.velocity(x, y), *sheet.pseudo_potential(x, y)])
            for model in ("linear", "bonds")
            for sheet in [
                Sheet(Lattice(64, 64, 20), units=UNITS, zigzag_angle=11, strain=model, **surface)
            ]
        )
        return np.abs(bonds - linear).max(axis=(1, 2))

    assert_allclose(difference(2e-4) / difference(1e-4), 4, rtol=0.01)


def test_atoms_carry_their_strain_to_where_they_go():
    """The pattern is 1.1 times as long as its formulas say, and is 4 nm further on."""
    surface = {
        "ux": lambda x, y: 4 + 0.1 * x + 0.2 * np.sin(x / 7),
        "uy": lambda x, y: 0.1 * np.cos(x / 5),
        "height": lambda x, y: np.cos(x / 6),
    }
    sheet = bonds_sheet(Lattice(384, 1, 160), b=10, **surface)
    # With zigzag along x the ribbon's valleys share k_y, so its levels are those of both.
    atoms = tb.ribbon(200, 0).moved(**surface)
    energies, states = tb.states_near(tb.hamiltonian(atoms, 10), 1.0, 24)
    is_inner = (np.abs(states[np.abs(atoms.positions[:, 0]) < 60]) ** 2).sum(axis=0) > 0.99
    found = np.sort(np.concatenate([column_levels(sheet, valley) for valley in VALLEYS]))
    assert_allclose(found, energies[is_inner & (energies > 5)][:8], rtol=7e-3)


def test_displacements_may_be_arrays_and_keep_their_axes():
    lattice = Lattice(96, 80, 48)
    x, y = lattice.x(range(96)), lattice.y(range(80))
    surface = {
        "ux": lambda x, y: 0.3 * np.sin(2 * np.pi * (x / 48 + y / 40)),
        "uy": lambda x, y: 0.2 * np.cos(2 * np.pi * x / 48) + 0 * y,
        "height": lambda x, y: np.cos(2 * np.pi * (x / 48 - y / 40)),
    }
    arrays = bonds_sheet(lattice, **{name: field(x, y) for name, field in surface.items()})
    # The slope of a cubic spline is off by (kΔ)³/125 of itself, here 4e-6.
    assert_allclose(
        arrays.velocity(x, y), bonds_sheet(lattice, **surface).velocity(x, y), atol=2e-6
    )
    whole = np.array(arrays.velocity(x, y))
    for i, j in [(0, 0), (17, 63)]:
        assert_array_equal(np.ravel(arrays.velocity(x[[i]], y[:, [j]])), whole[:, i, j])
    along_x = bonds_sheet(lattice, ux=lambda x, y: np.sin(x) / 20, uy=lambda x, y: np.cos(x) / 20)
    assert {v.shape for v in along_x.velocity(x, y)} == {(96, 1)}


def test_it_takes_a_surface_that_is_too_steep_for_the_linear_model():
    def height(x, y):
        return 0.9 * 2.5 / np.pi * np.sin(2 * np.pi * x / 5)

    arguments = {"b": 10, "zigzag_angle": 90, "height": height}
    with pytest.raises(InputError, match=r"too steep.*model\.strain = bonds"):
        hamiltonian(Sheet(Lattice(64, 1, 160), units=UNITS, **arguments))
    simulation = Simulation(bonds_sheet(Lattice(2048, 1, 40), **arguments), Gaussian(3))
    simulation.advance(steps=10)
    assert simulation.series()["norm"][-1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        ({"ux": lambda x, y: 0.3 * x}, "gap and no Dirac cone"),
        ({"height": lambda x, y: 8 * np.sin(x / 10)}, "no Dirac cone.*relax = elastic"),
        ({"ux": lambda x, y: -2 * x}, "fold"),
        ({"ux": lambda x, y: 2.0 * (x > 0)}, "surface.ux: jumps by 2 at x = 0"),
        ({"kind": "curved"}, "belongs to kind = graphene"),
    ],
)
def test_what_has_no_cone_is_refused(surface, message):
    with pytest.raises(InputError, match=message):
        hamiltonian(bonds_sheet(**surface))


@pytest.mark.parametrize(
    ("angle", "slope", "length", "cause"),
    [
        (0, 0.5, 20, None),
        (0, 0.75, 20, "too high in energy for a Dirac cone"),
        (90, 0.3, 16, None),
        (90, 0.5, 16, "moves the Dirac point so far"),
    ],
)
def test_a_run_warns_where_the_cone_is_1_percent_off(angle, slope, length, cause):
    def height(x, y):
        return slope * length / (2 * np.pi) * np.cos(2 * np.pi * x / length + np.pi / 4)

    sheet = bonds_sheet(Lattice(1024, 1, 160), b=10, zigzag_angle=angle, height=height)
    exact = tb.ribbon_levels(240, angle, 10, +1, 4, height=height)
    assert (np.abs(column_levels(sheet, "K") / exact - 1).max() > 0.01) == bool(cause)
    warnings = Simulation(sheet, Gaussian(4), scheme="chebyshev").warnings
    assert [cause in text for text in warnings] == [True] * bool(cause)
