"""Eigenstates against closed forms, a Fourier solution and shooting; and none is ever missed."""

import math

import numpy as np
import pytest
import sheets
import shooting
import spectral
from launch import INPUTS
from round_dot import dot_levels
from scipy import optimize, special

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.kinds.eigenstates import plan as search_plan
from parqlb.methods import subspace

pytestmark = pytest.mark.usefixtures("unchecked")


@pytest.fixture
def by_filter(monkeypatch):
    """Even where LAPACK would be quicker."""
    for name in ("_ALWAYS_DENSE", "_DENSE_WORK", "_LARGEST_DENSE"):
        monkeypatch.setattr(search_plan, name, 0)


def torus(sites, quanta):
    """Its first Landau level is at 1."""
    lattice = Lattice(sites, sites, math.sqrt(4 * math.pi * quanta), 0, "magnetic", "magnetic")
    return Sheet(lattice, b=0.5)


def assert_are_those_of_the_matrix(found, sheet, low, high):
    weight = sheet.amplitude_weight(found.x[:, None], found.y[None]) * sheet.lattice.cell_area**0.5
    for sign in set(found.valley) or {1}:
        matrix, own = parqlb.hamiltonian(sheet, "K" if sign > 0 else "Kp"), found.valley == sign
        levels = np.linalg.eigvalsh(matrix.toarray())
        is_inside = (found.energy > low) & (found.energy < high)
        np.testing.assert_allclose(
            found.energy[own & is_inside], levels[(levels > low) & (levels < high)], atol=1e-12
        )
        beyond = np.maximum(low - found.energy, found.energy - high)
        assert np.all(beyond <= found.error) and found.at_end[~is_inside].all()
        states = (found.psi[own] * weight).reshape(own.sum(), matrix.shape[0]).T
        assert np.allclose(states.conj().T @ states, np.eye(own.sum()), rtol=0, atol=1e-12)
        assert np.allclose(matrix @ states, states * found.energy[own], rtol=0, atol=1e-10)


@pytest.mark.parametrize("sites", [20, 32], ids=["LAPACK", "filter"])
def test_each_landau_level_holds_its_flux_quanta(sites):
    """The range begins on the zero level, which the stencil moves down in one valley."""
    found = parqlb.eigenstates(torus(sites, 7), energy_range=(0, 1.5))
    exact = np.tile(np.repeat(np.sqrt([0, 1, 2]), 7), 2)
    assert found.valley.tolist() == [1] * 21 + [-1] * 21
    assert np.all(np.abs(found.energy - exact) < found.error) and not found.warnings
    np.testing.assert_allclose(found.sublattice_a[[0, 7, 21]], [0, 0.5, 1], atol=1e-4)


def test_the_papers_ripple_has_the_levels_of_a_fourier_solution():
    sheet = parqlb.read_deck(INPUTS / "ripple.ini", ["lattice.ny=1"]).sheet()
    found = parqlb.eigenstates(sheet, energy_range=(0.05, 0.415), valley="K")
    k = np.pi / 20
    problem = spectral.Problem(
        200, 1, slope=lambda x, y: (-5 * k * np.sin(k * x), 0), ay=lambda x, y: 0.01 * x
    )
    miss = np.abs(found.energy[:, None] - spectral.Solver(problem, (383, 1)).energies()).min(axis=1)
    assert len(miss) == 10 and np.all(miss < found.error) and found.error.max() < 1e-9


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("magnetic", -0.9, 1.1),
        ("magnetic", 2.0, 2.1),  # among the spurious cones
        ("magnetic", -100, 100),
        ("magnetic", 50, 60),
        ("magnetic", 2.5, 60),
        ("column", -0.6, 0.3),
        pytest.param("curved", 0.3, 0.9, marks=pytest.mark.slow),
    ],
)
def test_the_filter_finds_the_states_of_the_matrix(by_filter, name, low, high):
    sheet = sheets.sheet(name, 13, 11)
    found = parqlb.eigenstates(sheet, energy_range=(low, high), valley="K")
    assert_are_those_of_the_matrix(found, sheet, low, high)


@pytest.mark.parametrize(("low", "high"), [(0.9, 1.1), (-0.99, 0.99), (0.5, 0.999)])
def test_a_count_that_is_far_too_low_misses_no_state(by_filter, monkeypatch, low, high):
    """The subspace begins smaller than a level, which lies within the range or just beyond it."""
    cheapest = subspace.SubspaceSearch._cheapest
    monkeypatch.setattr(subspace.SubspaceSearch, "_cheapest", lambda *a: (cheapest(*a)[0], 6))
    sheet = torus(20, 11)
    found = parqlb.eigenstates(sheet, energy_range=(low, high), valley="K")
    assert_are_those_of_the_matrix(found, sheet, low, high)


@pytest.mark.parametrize(("level", "size"), [(1, 3), (1, 6), (2, 3)])
def test_a_subspace_that_is_too_small_does_not_end_the_search(by_filter, monkeypatch, level, size):
    """After one pass it has no value in so narrow a range, and so no residual that is too large."""
    cheapest = subspace.SubspaceSearch._cheapest
    monkeypatch.setattr(subspace.SubspaceSearch, "_cheapest", lambda *a: (cheapest(*a)[0], size))
    # Zeros on every site, with nx > ny, let it share the kernel of the sheet "magnetic".
    zeros = dict.fromkeys(("ax", "ay", "potential"), lambda x, y: 0 * x * y)
    sheet = Sheet(Lattice(24, 16, 12, 8 * math.pi / 3, "magnetic", "magnetic"), b=0.5, **zeros)
    energy = math.sqrt(level)
    found = parqlb.eigenstates(sheet, energy_range=(energy - 1e-4, energy + 1e-4), valley="K")
    assert len(found.energy) == 8  # the flux quanta
    assert np.all(np.abs(found.energy - energy) < found.error)


@pytest.mark.parametrize("ny", [1, 4])
def test_a_plane_wave_on_a_ripple_has_an_even_density_per_area_of_the_surface(ny):
    """Unrolled, the sheet is flat. So the waves along y alone have |Ψ|² = 1 / area."""
    lattice, slope = Lattice(48, ny, 2 * math.pi, 20), 0.8
    sheet = Sheet(lattice, kind="curved", mass=0.3, height=lambda x, y: slope * np.sin(x))
    found = parqlb.eigenstates(sheet, energy_range=(0.29, 0.31), valley="K")
    length = 4 * math.hypot(1, slope) * special.ellipe(slope**2 / (1 + slope**2))
    width = lattice.ly if ny > 1 else lattice.dx
    assert found.energy == pytest.approx([0.3], abs=1e-6)
    assert np.sum(np.abs(found.psi[0]) ** 2, axis=0) == pytest.approx(1 / (length * width), 1e-6)


def test_a_state_has_the_same_phase_from_both_solvers(request):
    sheet, keys = sheets.sheet("magnetic", 13, 11), {"energy_range": (0.3, 0.7), "valley": "K"}
    dense = parqlb.eigenstates(sheet, **keys)
    request.getfixturevalue("by_filter")
    assert len(dense.energy) > 3
    np.testing.assert_allclose(parqlb.eigenstates(sheet, **keys).psi, dense.psi, rtol=0, atol=1e-8)


@pytest.mark.parametrize("centre", [(2, -3), (-1, 5)], ids=["inside", "across the seam"])
def test_a_bound_state_lies_at_the_centre_of_its_well(centre):
    def well(x, y):
        along_x, along_y = np.cos((x - centre[0]) * np.pi / 6), np.cos((y - centre[1]) * np.pi / 6)
        return -np.exp(3 * (along_x + along_y - 2))

    sheet = Sheet(Lattice(12, 12, 12), mass=1.5, potential=well)
    found = parqlb.eigenstates(sheet, energy_range=(0.1, 1.2), valley="K")
    # The tail half a box away has no mirror image, and holds under 1% of the state.
    assert found.position[0] == pytest.approx(centre, abs=0.01 * 6)


def test_both_solvers_give_the_same_states_even_in_a_degenerate_level(request):
    dense = parqlb.eigenstates(torus(20, 4), energy_range=(0.5, 1.2))
    request.getfixturevalue("by_filter")
    filtered = parqlb.eigenstates(torus(20, 4), energy_range=(0.5, 1.2))
    assert len(dense.energy) == 8
    for name in ("psi", "position", "error"):
        np.testing.assert_allclose(getattr(filtered, name), getattr(dense, name), rtol=0, atol=1e-9)


@pytest.mark.parametrize("b", [0.0, 0.5])
def test_a_ribbon_between_walls_has_the_bands_of_shooting(b):
    edge, wall, momenta = 4.03, 4.0, [-1.5, 0.0, 0.7]
    sheet = Sheet(Lattice(256, 1, 14), b=b, scalar_potential=lambda x, y: -wall * (abs(x) > edge))
    found = parqlb.eigenstates(sheet, energy_range=(-2, 2), ky=momenta)
    assert found.attributes["ky_count"] == 3 and not found.warnings
    for ky in momenta:
        for valley in (1, -1):
            own = (found.ky == ky) & (found.valley == valley)

            def fields(x, ky=ky, valley=valley):
                return 1.0, 0.0, valley * (-b * x - ky), wall * (abs(x) > edge)

            exact = shooting.levels_within(fields, 7, -2, 2, edges=(-edge, edge))
            miss = np.abs(found.energy[own] - exact)
            assert len(exact) > 3 and np.all(miss < found.error[own])
            assert found.error[own].max() < 0.01


def test_an_orbit_lies_where_its_kinetic_momentum_vanishes():
    """The seam has a zero mode of its own, which is named."""
    sheet = Sheet(Lattice(256, 1, 200), b=0.01)
    found = parqlb.eigenstates(sheet, energy_range=(-0.12, 0.15), ky=[-0.2, 0.3], valley="K")
    is_seam = np.abs(found.position[:, 0]) > 95
    np.testing.assert_allclose(found.position[~is_seam, 0], [20, 20, -30, -30], atol=1e-6)
    assert np.all(np.abs(found.energy[is_seam]) < found.error[is_seam]) and is_seam.sum() == 2
    assert "2 of the 6 states" in found.warnings[0] and "seam" in found.warnings[0]


def test_the_states_of_an_open_box_are_not_passed_off_as_the_sheets():
    found = parqlb.eigenstates(Sheet(Lattice(32, 1, 20, 0, "absorbing")), energy_range=(0.1, 0.5))
    assert "4 of the 4 states" in found.warnings[0] and "absorbing" in found.warnings[0]


def test_orbits_outside_the_box_are_missed_aloud():
    sheet = Sheet(Lattice(128, 1, 200, 0, "absorbing"), b=0.01)
    found = parqlb.eigenstates(sheet, energy_range=(0.05, 0.15), ky=[0, 1.5, -2], valley="K")
    assert (
        found.ky.tolist() == [0] and "2 of the 3 ky have their orbits outside" in found.warnings[0]
    )


def test_a_large_ky_needs_no_fine_lattice():
    found = parqlb.eigenstates(
        Sheet(Lattice(64, 1, 200)), energy_range=(4.9, 5.0005), ky=5, valley="K"
    )
    exact = np.hypot(5, np.pi / 100 * np.array([0, 1, 1, 2, 2]))
    assert np.all(np.abs(found.energy - exact) < found.error) and not found.warnings


def test_a_narrow_range_from_zero_has_the_zero_level_in_both_valleys():
    found = parqlb.eigenstates(Sheet(Lattice(64, 1, 200), b=0.015), energy_range=(0, 1e-4))
    assert found.valley.tolist() == [1, -1] and found.energy.min() < -1e-8


def spike(x, y):
    return np.exp(-(((x - 0.27) / 0.1) ** 2))


@pytest.mark.parametrize("ny", [1, 4])
@pytest.mark.parametrize(
    ("name", "field", "integral"),
    [
        ("ax", lambda x, y: 0.01 * (abs(x) < 20.15), 0.403),
        ("ax", lambda x, y: 0.01 * (abs(x) < 20.02), 0.4004),
        ("ax", spike, 0.1 * math.sqrt(math.pi)),
        ("ay", lambda x, y: 0.1 * spike(x, y), 0.01 * math.sqrt(math.pi)),
        ("ay", lambda x, y: 0.001 * (abs(x) < 20.15), 0.0403),
    ],
)
def test_an_error_covers_what_falls_between_the_sites_of_a_gauge_field(ny, name, field, integral):
    """It moves the two levels at zero by its mean: exactly for A_x, and to first order for A_y."""
    sheet = Sheet(Lattice(100, ny, 100), **{name: field})
    found = parqlb.eigenstates(sheet, energy_range=(-0.02, 0.02), valley="K")
    miss = np.abs(found.energy - np.array([-1, 1]) * integral / 100)
    assert np.all(miss > 1e-6) and np.all(miss < found.error) and np.all(found.error < 200 * miss)


def berry_mondragon(order):
    """J_m(k) = J_(m+1)(k), the lowest root: Proc. R. Soc. Lond. A 412, 53 (1987)."""
    ends = 0.1 + order, special.jn_zeros(order, 1)[0]
    return optimize.brentq(lambda k: special.jv(order, k) - special.jv(order + 1, k), *ends)


@pytest.mark.slow
def test_a_dot_tends_to_the_levels_of_berry_and_mondragon_as_its_wall_grows():
    """A wall of mass M is like an infinite one 1/2M further out."""
    infinite = np.array([berry_mondragon(0), berry_mondragon(1)])
    for wall, sites in ((8, 48), (16, 72), (32, 108)):
        lattice = Lattice(sites, sites, 2 + 12 / wall)
        sheet = Sheet(
            lattice, scalar_potential=lambda x, y, wall=wall: -wall * (np.hypot(x, y) > 1)
        )
        found = parqlb.eigenstates(sheet, energy_range=(0, 2.8), valley="K")
        exact = dot_levels(1, wall, 2.8)
        miss = np.abs(found.energy - exact[exact > 0])
        assert np.all(miss < found.error) and not found.warnings
        np.testing.assert_allclose(1 - found.energy / infinite, 1 / (2 * wall), rtol=0.2)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"energy_range": None}, "eigenstates.energy_range"),
        ({"energy_range": (0, math.inf)}, "eigenstates.energy_range"),
        ({"ky": [0.1]}, "eigenstates.ky"),
    ],
)
def test_a_bad_argument_is_named(keys, key):
    with pytest.raises(InputError) as caught:
        parqlb.eigenstates(Sheet(Lattice(8, 8, 8)), **{"energy_range": (0, 1)} | keys)
    assert caught.value.key == key


def stepped_ribbon(seed):
    """Walls, and a barrier in U and one in M, with edges anywhere between the sites."""
    random = np.random.default_rng(seed)
    nx, order = int(random.integers(90, 200)), int(random.choice([8, 12, 16]))
    wall, b, ky = random.uniform(3, 6), random.choice([0, 0.3]), random.uniform(-1, 1)
    half, edges = random.uniform(3.5, 4.5), np.sort(random.uniform(-3, 3, (2, 2)), axis=1)
    height, mass = random.uniform(-2, 2, 2) * random.integers(2, size=2)

    def potential(x, y=0):
        return height * (x > edges[0, 0]) * (x < edges[0, 1])

    def local_mass(x, y=0):
        return wall * (abs(x) > half) + mass * (x > edges[1, 0]) * (x < edges[1, 1])

    fields = {"potential": potential, "scalar_potential": lambda x, y: -local_mass(x)}
    found = parqlb.eigenstates(
        Sheet(Lattice(nx, 1, 14), b=b, **fields),
        energy_range=(-2, 2),
        ky=ky,
        valley="K",
        order=order,
    )
    exact = shooting.levels_within(
        lambda x: (1.0, potential(x), -b * x - ky, local_mass(x)),
        7,
        -2.2,
        2.2,
        (-half, half, *edges.flat),
    )
    return np.abs(found.energy[:, None] - exact).min(axis=1), found.error


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 50), marks=pytest.mark.slow)])
def test_the_errors_at_sharp_steps_cover_the_true_ones(seeds):
    misses, errors = np.concatenate([stepped_ribbon(seed) for seed in seeds], axis=1)
    assert len(misses) > 5 * len(seeds) and np.all(misses < errors)
