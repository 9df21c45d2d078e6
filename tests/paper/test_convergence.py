"""Both schemes against the spectral solver and the paper's closed forms."""

import bump
import numpy as np
import pytest
from scipy.special import ellipeinc

from parqlb.kinds.evolution.simulation import Simulation
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.states.initial import Spinor
from parqlb.states.plane_wave import PlaneWave

SLOW = pytest.mark.slow
KINDS = ["graphene", "curved"]
KINDS_ONE_SLOW = ["graphene", pytest.param("curved", marks=SLOW)]


def bump_errors(kind, scheme, nx):
    sheet = bump.sheet(kind, (nx, nx * 5 // 8))  # Δy = 1.28 Δx
    return bump.errors(Simulation(sheet, bump.PACKET, scheme=scheme))


@pytest.mark.parametrize("kind", KINDS)
def test_unitary_is_second_order_on_the_bump_in_both_valleys(kind):
    coarse, fine = (bump_errors(kind, "unitary", nx) for nx in (128, 256))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@SLOW
@pytest.mark.parametrize("kind", KINDS)
def test_paper_is_first_order_on_the_bump_in_both_valleys(kind):
    coarse, fine = (bump_errors(kind, "paper", nx) for nx in (256, 512))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.1)


def plane_wave_error(nx, ny=1, ky=0.0, **surface):
    """The paper's wave, m = 0.1 on a0 = 10, k0 = 2, at t = 100. Its arc length is elliptic."""
    k = 2 * np.pi * 2 / 200
    sheet = Sheet(Lattice(nx, ny, 200), "curved", mass=0.1, **surface)
    simulation = Simulation(sheet, PlaneWave(n_x=1, ky=ky))
    simulation.advance(time=100)
    arc = ellipeinc(k * np.append(sheet.lattice.x(range(nx)), 200), -((10 * k) ** 2)) / k
    kx = 2 * np.pi / arc[-1]
    energy = np.sqrt(kx**2 + ky**2 + 0.1**2)
    spinor = np.array([1, 0, 0, (kx + 1j * ky) / (energy + 0.1)])
    spinor /= np.linalg.norm(spinor) * np.sqrt(arc[-1] * ny * sheet.lattice.dy)
    exact = np.outer(spinor, np.exp(1j * (kx * arc[:-1] - energy * simulation.time)))
    return np.linalg.norm(simulation.psi()[:, :, 0] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    "case",
    [
        {"height": lambda x, y: 10 * np.cos(np.pi * x / 50)},
        pytest.param({"height": lambda x, y: 10 * np.cos(np.pi * x / 50), "ky": 0.05}, marks=SLOW),
        {"gxx": lambda x, y: 1 + (np.pi / 5 * np.sin(np.pi * x / 50)) ** 2, "ny": 3},
    ],
    ids=["height", "oblique", "metric"],
)
def test_unitary_is_second_order_to_the_curved_plane_wave(case):
    coarse, fine = (plane_wave_error(nx, **case) for nx in (256, 512))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)
    if "ky" not in case:
        assert fine < 5.9e-4  # a separate numpy prototype found 5.8e-4


@pytest.mark.parametrize("kind", KINDS_ONE_SLOW)
def test_unitary_keeps_the_norm_for_10000_steps_on_the_bump(kind):
    simulation = Simulation(bump.sheet(kind, (64, 40)), bump.PACKET, sample_every=100)
    simulation.advance(10_000)
    assert abs(simulation.series()["norm"] - 1).max() < 1e-11


def gauge_error(nx, chi, gradient):
    """The largest change of the density under A → A + ∇χ, Ψ → exp(iqχ) Ψ, relative to its peak."""

    def density(strength):
        def turned(component):
            return lambda x, y: component(x, y) * np.exp(-1j * strength * chi(x, y))

        def shifted(name, axis):
            return lambda x, y: bump.FIELDS[name](x, y) + strength * gradient(x, y)[axis]

        sheet = bump.sheet("graphene", (nx, nx * 5 // 8), ax=shifted("ax", 0), ay=shifted("ay", 1))
        parts = map(turned, (bump.upper, bump.upper, bump.lower, bump.lower))
        simulation = Simulation(sheet, Spinor(*parts))
        simulation.advance(time=bump.CROSSING_TIME)
        return (abs(simulation.psi()) ** 2).sum(axis=0)

    plain = density(0)
    return abs(density(1) - plain).max() / plain.max()


def test_a_polynomial_gauge_function_changes_the_density_by_round_off():
    # Of the highest degree that two Gauss points integrate, and zero on the seams.
    def chi(x, y):
        return 3e-7 * (x * x - 400) * (y * y - 256) * (x * x + x * y - 2 * y * y + 5 * x)

    def gradient(x, y, step=1e-30):
        return chi(x + 1j * step, y).imag / step, chi(x, y + 1j * step).imag / step

    assert gauge_error(64, chi, gradient) < 1e-12


@SLOW
def test_any_other_gauge_function_changes_it_by_the_quadrature_error():
    kx, ky = 3 * bump.KX, 2 * bump.KY

    def chi(x, y):
        return 2 * np.sin(kx * x + ky * y)

    def gradient(x, y):
        return 2 * kx * np.cos(kx * x + ky * y), 2 * ky * np.cos(kx * x + ky * y)

    coarse, fine = (gauge_error(nx, chi, gradient) for nx in (64, 128))
    assert coarse < 1e-6
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)
