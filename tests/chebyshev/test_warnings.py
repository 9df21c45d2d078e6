"""Each warning about the lattice names one on which it stops, and on which the levels are good."""

import re

import numpy as np
import pytest
import shooting
from launch import INPUTS
from scipy.integrate import cumulative_trapezoid as cumulative
from small_run import command

from parqlb import Gaussian, Lattice, Sheet, Simulation, hamiltonian
from parqlb.kinds.evolution.setup import Setup
from parqlb.operators.stencil import Stencil
from parqlb.parallel.world import get_world

LENGTH, FIELD, EDGE = 120.0, 0.02, 13.37
START = Gaussian(5, kx=0.1)


def wall(x):
    return (1 + np.tanh((abs(x) - EDGE) / 2)) / 2


def ripple(period, slope, pseudo):
    """Arguments of Sheet, and the slowing 1 − v."""
    k, beta = 2 * np.pi / period, 3.37 if pseudo else 1
    crystal = {"beta": beta, "bond_length": 0.142, "zigzag_angle": 90} if pseudo else {}
    arguments = {"height": lambda x, y: slope / k * np.sin(k * x), **crystal}
    return arguments, lambda x: beta * (slope * np.cos(k * x)) ** 2 / 2


def smooth(energy=np.zeros_like, mass=np.zeros_like, b=FIELD):
    arguments = {"potential": lambda x, y: energy(x), "scalar_potential": lambda x, y: -mass(x)}
    return arguments | {"b": b}, lambda x: (1 + 0 * x, energy(x), -b * x, mass(x))


def rippled(period, slope, pseudo=False):
    arguments, slowing = ripple(period, slope, pseudo)
    return arguments | {"b": FIELD}, lambda x: (
        1 - slowing(x),
        0,
        -FIELD * x - pseudo * slowing(x) / 0.284,
        0,
    )


CASES = {
    "the magnetic length, .* where": smooth(b=0.3),
    "the surface": rippled(5, 0.6),
    "the magnetic length": rippled(24, 0.4, pseudo=True),
    "the potential, which varies": smooth(lambda x: 0.3 * np.cos(np.pi * x / 1.5)),
    "the potential U": smooth(lambda x: 1.5 * wall(x), b=0.05),
    "the negative mass": smooth(mass=lambda x: -1.5 * wall(x)),
    "the sharp steps of 0.5 in U": smooth(lambda x: 0.5 * (abs(x) > EDGE)),
    "the sharp steps of 2 in M": smooth(mass=lambda x: 2.0 * (abs(x) > EDGE)),
}


def foreseen(arguments, nx, order, start=START):
    sheet = Sheet(Lattice(nx, 1, LENGTH), **arguments)
    setup = Setup(sheet, start, "chebyshev", Stencil(order), 0, get_world())
    setup.examine(1.0)
    found = setup.foreseen_warnings(setup.patch())
    return sheet, [finding.text for finding in found if finding.is_about_grid]


def named(warnings):
    return max(int(re.search(r"Use nx ≥ (\d+)", text)[1]) for text in warnings)


def level_error(sheet, order, fields):
    """The most up to a flat sheet's second level, over its first; the limits are set for those."""
    first = np.sqrt(2 * sheet.b)
    exact = shooting.levels(
        fields, LENGTH / 2, range(-28, 4), edges=[-EDGE, EDGE], step=0.05
    ).energy
    low = exact[np.abs(exact) < 1.5 * first]
    assert len(low) > 3
    energies = np.linalg.eigvalsh(hamiltonian(sheet, order=order).toarray())
    return np.abs(energies - low[:, None]).min(axis=1).max() / first


@pytest.mark.parametrize("order", [12, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("subject", CASES)
def test_the_lattice_that_is_named_gives_the_levels_to_a_percent(subject, order):
    arguments, fields = CASES[subject]
    _, warnings = foreseen(arguments, 64, order)
    assert any(re.search(f"too coarse for {subject}", text) for text in warnings)
    sheet, left = foreseen(arguments, named(warnings), order)
    assert not left
    assert level_error(sheet, order, fields) < 0.01


def test_a_packet_that_is_too_fine():
    start = Gaussian(8, kx=1.5)
    (warning,) = foreseen({}, 128, 12, start)[1]
    sheet, left = foreseen({}, named([warning]), 12, start)
    energies = np.linalg.eigvalsh(hamiltonian(sheet).toarray())
    wave = 2 * np.pi * 29 / LENGTH
    assert "the initial state" in warning and not left
    assert np.abs(energies - wave).min() < 1e-3 * wave


@pytest.mark.slow
def test_short_waves_that_come_only_during_a_run():
    """On the slope the velocity falls to 0.3, and the packet's wavelength with it."""
    time, momentum, fine_x = 60, 0.5, np.linspace(-60, 60, 24001)

    def speed(x):
        return 1 - (3 * np.pi / 8 * np.sin(np.pi * x / 60)) ** 2 / 2

    def run(nx):
        sheet = Sheet(Lattice(nx, 1, LENGTH), height=lambda x, y: 22.5 * np.cos(np.pi * x / 60))
        simulation = Simulation(sheet, Gaussian(5, kx=momentum), scheme="chebyshev")
        assert not simulation.warnings
        simulation.advance(time=time)
        # √v Ψ is constant along dx/dt = v.
        x, arrival = (
            sheet.lattice.x(range(nx))[:, 0],
            cumulative(1 / speed(fine_x), fine_x, initial=0),
        )
        start = np.interp(np.interp(x, fine_x, arrival) - time, arrival, fine_x, period=arrival[-1])
        exact = np.sqrt(speed(start) / speed(x)) * np.exp(-(start**2) / 100 + 1j * momentum * start)
        psi = simulation.psi()[0, :, 0]
        error = np.linalg.norm(psi / np.linalg.norm(psi) - exact / np.linalg.norm(exact))
        assert error < simulation.series()["psi_error"][-1]
        return error, simulation.warnings

    coarse, (warning,) = run(80)
    fine, left = run(named([warning]))
    assert "short waves that the state has developed" in warning and not left
    assert fine < 0.01 * momentum * time < coarse  # the phase that 1% of the energy makes


def test_a_seam_is_watched_between_the_ends_of_long_series():
    """A packet crosses the seam's strips once, in less than a series' longest span."""
    sheet = Sheet(Lattice(128, 1, 128.0), height=lambda x, y: 1e-3 * (x + 64) ** 2, b=1e-6)
    simulation = Simulation(sheet, Gaussian(3, kx=0.3), scheme="chebyshev")
    simulation.advance(time=30)
    simulation.series()
    assert not simulation.warnings
    simulation.advance(time=90)
    simulation.series()
    assert ["seam" in text for text in simulation.warnings] == [True]


def test_a_good_run_is_silent(tmp_path):
    changes = ["model.scheme=chebyshev", "lattice.nx=256", "lattice.ny=1", "run.time=200"]
    assert not command(INPUTS / "ripple.ini", *changes, "-o", tmp_path).stderr
