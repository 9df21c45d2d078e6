"""An oblique box gives the levels of plane waves, and those of a rectangle of two cells."""

import numpy as np
import pytest
from launch import python
from plane_waves import plane_wave_levels

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.deck import parse_deck
from parqlb.diagnostics.seams import jumping_seams
from parqlb.model.momenta import reciprocal_vectors
from parqlb.model.random_fields import RandomField
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelBackend
from parqlb.operators.sparse import SparseBackend
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import fill, noise, whole_block

SIDE = 10.0
HEIGHT = SIDE * 3**0.5
#: The shortest reciprocal vectors of the hexagonal lattice.
STAR = 4 * np.pi / HEIGHT * np.array([[0, 1], [3**0.5 / 2, -0.5], [-(3**0.5) / 2, -0.5]])


def pattern(size, phase):
    """A hexagonal pattern without a mirror or a centre."""
    return lambda x, y: (
        size
        * sum((1 + n / 4) * np.cos(gx * x + gy * y + n * phase) for n, (gx, gy) in enumerate(STAR))
    )


def levels(sheet, valley="K", within=1.0):
    energies = np.linalg.eigvalsh(parqlb.hamiltonian(sheet, valley).toarray())
    return energies[np.abs(energies) < within]


@pytest.mark.parametrize(("angle", "valley"), [(60, "K"), (120, "Kp")])
def test_the_levels_are_those_of_plane_waves(angle, valley):
    lattice, k = Lattice(16, 16, SIDE, SIDE, angle=angle), (0.11, -0.07)
    potential, mass = pattern(0.1, 0.4), pattern(0.06, 1.1)
    sheet = Sheet(lattice, potential=potential, scalar_potential=lambda x, y: -mass(x, y))
    exact = plane_wave_levels(lattice, k, 1 if valley == "K" else -1, potential, mass)
    found = levels(sheet.at_momentum(*k), valley)
    np.testing.assert_allclose(found, exact[np.abs(exact) < 1], atol=2e-5)


@pytest.mark.parametrize("angle", [10, 35, 60, 135])
def test_one_cone_is_left_and_the_bounds_hold(angle):
    lattice = Lattice(10, 8, 10, 9, angle=angle)
    hamiltonian = Hamiltonian(Sector(Sheet(lattice), +1), Stencil(12))
    energies = np.sort(np.abs(np.linalg.eigvalsh(hamiltonian.matrices()[0].toarray())))
    waves = (np.indices((7, 7)).reshape(2, -1).T - 3) @ reciprocal_vectors(lattice)
    exact = np.sort(np.linalg.norm(waves, axis=1)).repeat(2)
    np.testing.assert_allclose(energies[energies < 1.1], exact[exact < 1.1], atol=5e-3)
    bounds = hamiltonian.bounds()
    assert 0.9 * bounds.likely_radius < energies[-1] <= min(bounds.likely_radius, bounds.radius)


SURFACE = {"height": pattern(0.12, 0.7), "beta": 2.0, "bond_length": 0.5, "zigzag_angle": 11}
SHEETS = {
    "strain": SURFACE | {"ux": pattern(0.02, 0.2), "ay": pattern(0.05, 2), "ax": pattern(0.05, 1)},
    "bonds": SURFACE | {"uy": pattern(0.02, 0.2), "strain": "bonds"},
    "relaxed": SURFACE | {"relax": "elastic"},
    "curved": {"kind": "curved", "height": pattern(0.2, 0.7)},
    "metric": {"kind": "curved", "gxy": pattern(0.03, 0.7)},
}


@pytest.mark.parametrize("name", SHEETS)
def test_two_momenta_give_the_levels_of_the_double_cell(name):
    fields = SHEETS[name] | {"potential": pattern(0.05, 0.3)}
    cell = Sheet(Lattice(12, 12, SIDE, SIDE, angle=60), **fields)
    double = Sheet(Lattice(12, 22, SIDE, HEIGHT), **fields)
    both = [levels(cell.at_momentum(0.1, ky), within=0.55) for ky in (0, 2 * np.pi / HEIGHT)]
    expected = levels(double.at_momentum(0.1, 0), within=0.55)
    np.testing.assert_allclose(np.sort(np.concatenate(both)), expected, atol=1e-4)
    x, y = np.array([[1.3], [-2.0]]), np.array([[0.4, 3.0, -1.0]])
    for method in (Sheet.velocity, Sheet.metric):
        for own, other in zip(method(cell, x, y), method(double, x, y), strict=True):
            np.testing.assert_allclose(own, other, atol=1e-5)
    field = cell.pseudo_field(*cell.lattice.box_coordinates(x[:1], y[:, :1]))
    np.testing.assert_allclose(field, double.pseudo_field(x[:1], y[:, :1]), atol=1e-5)


def test_a_magnetic_torus_has_landau_levels_and_no_seam():
    lattice = Lattice(16, 15, 12, 11, "magnetic", "magnetic", angle=115)
    b = 2 * np.pi * 3 / (12 * 11 * np.sin(np.radians(115)))
    sheet = Sheet(lattice, b=b)
    exact = np.sqrt(2 * b * np.arange(3)).repeat(3)
    found = levels(sheet.at_momentum(0.1, 0.2), within=0.8)
    np.testing.assert_allclose(found, np.concatenate([-exact[:2:-1], exact]), atol=1e-4)
    assert not jumping_seams(sheet, (1, -1))
    with pytest.raises(InputError, match="whole number of flux quanta"):
        Sheet(lattice, b=2 * np.pi * 3 / (12 * 11))


def test_a_step_has_its_true_area():
    def dot(x, y):
        return 0.01 * (np.hypot(x - 0.3, y) < 2.9)

    sheet = Sheet(Lattice(12, 12, SIDE, SIDE, angle=60), potential=dot)
    mean = parqlb.hamiltonian(sheet).diagonal().real.mean()
    assert mean * sheet.lattice.area == pytest.approx(0.01 * np.pi * 2.9**2, rel=2e-3)


def test_an_array_holds_the_values_on_the_sites():
    lattice = Lattice(48, 48, SIDE, SIDE, angle=60)
    height, (x, y) = pattern(0.1, 0.3), (np.array([[1.3], [-2.0]]), np.array([[0.4, 3.0]]))
    values = height(*lattice.cartesian(lattice.x(range(48)), lattice.y(range(48))))
    given, exact = (Sheet(lattice, height=each).velocity(x, y) for each in (values, height))
    np.testing.assert_allclose(given, exact, atol=1e-5)


def test_disorder_repeats_with_the_box_and_is_isotropic():
    lattice = Lattice(lx=300, ly=280, angle=55)
    field = RandomField(lattice, 2.0, 4.0, seed=1)
    x, y = lattice.cartesian(lattice.x(range(128)), lattice.y(range(128)))
    values, (along_x, along_y) = field(x, y), field.gradient(x, y)
    for dx, dy in (lattice.directions * [300, 280]).T:
        np.testing.assert_allclose(field(x + dx, y + dy), values, atol=1e-7)
    assert values.std() == pytest.approx(2, rel=1e-3)
    np.testing.assert_array_equal(field(x[5:9, 120:], y[:, 120:]), values[5:9, 120:])
    np.testing.assert_allclose(field(x, y + 1e-5) - values, 1e-5 * along_y, atol=1e-6)
    # ⟨∂_i f ∂_j f⟩ is 2 rms² δ_ij / length², here to the 3% of some 2,700 independent patches.
    slopes = np.cov(along_x.ravel(), along_y.ravel())
    np.testing.assert_allclose(slopes, np.eye(2) / 2, atol=0.04)


def test_both_backends_give_the_same_moments():
    lattice = Lattice(19, 17, SIDE, SIDE, "magnetic", "magnetic", angle=60)
    sheet = Sheet(lattice, b=4 * np.pi / lattice.area, potential=pattern(0.1, 0), **SURFACE)
    hamiltonian, block = Hamiltonian(Sector(sheet, -1), Stencil(12)), whole_block(lattice.shape)
    found = []
    for backend in (SparseBackend(block, 2, 0), KernelBackend(block, Stencil(), 0)):
        operator = backend.operator(hamiltonian)
        fill(backend.even, lambda rows: noise(block, 2, (1,), rows))
        backend.begin(operator, 24)
        backend.take()
        found.append(backend.moments())
    np.testing.assert_allclose(*found, atol=1e-12 * found[0][0])


DECK = """
[lattice]
nx = 21
ny = 20
lx = 10
ly = 10
angle = 60
[surface]
ripple_rms = 0.1
ripple_length = 3
relax = elastic
[fields]
potential = 0.2 * (hypot(x, y) < 3)
disorder_rms = 0.1
disorder_length = 3
[run]
kind = eigenstates
verify = no
[eigenstates]
energy_range = -0.6, 0.9
"""


@pytest.mark.slow
def test_two_ranks_give_the_levels_of_the_matrix(tmp_path):
    (tmp_path / "cell.ini").write_text(DECK)
    python("-m", "parqlb", "cell.ini", "-o", "run", ranks=2, cwd=tmp_path)
    found, exact = (
        parqlb.open_run(tmp_path / "run").results,
        levels(parse_deck(DECK).sheet(), within=0.9),
    )
    np.testing.assert_allclose(np.sort(found.energy)[::2], exact[exact > -0.6], atol=1e-8)


@pytest.mark.parametrize("angle", [0, 5, 175, float("nan"), "60"])
def test_a_bad_angle_is_refused(angle):
    with pytest.raises(InputError, match=r"lattice\.angle: must be from 10 to 170 degrees"):
        Lattice(lx=1, angle=angle)


def test_what_needs_a_rectangle_says_so():
    with pytest.raises(InputError, match=r"lattice\.angle: is 60, but a sheet that is uniform"):
        Lattice(8, 1, 1, angle=60)
