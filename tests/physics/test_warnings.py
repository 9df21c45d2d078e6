"""The warnings come when they should, and the lattice that they name silences them."""

import re

import numpy as np
import pytest
from launch import python

from parqlb import Gaussian, Lattice, RandomState, ResolutionWarning, Sheet, Simulation, Spinor
from parqlb.physics.resolution import resolution_warnings
from parqlb.physics.seams import jumping_seams

WIDE = Gaussian(20)
TRIAXIAL = {"ux": lambda x, y: 2e-4 * x * y, "uy": lambda x, y: 1e-4 * (x**2 - y**2)}


@pytest.mark.parametrize(
    ("fields", "state", "subject"),
    [
        ({}, Gaussian(0.7), "initial state"),
        ({}, Gaussian(20, kx=2 * np.pi), "initial state"),  # the sites see a packet at rest
        ({}, Spinor(lambda x, y: 1e200 * np.exp(1j * y - x**2 / 400)), "initial state"),
        ({"b": 0.3}, RandomState(), "magnetic length"),
        ({"bond_length": 1e-3, **TRIAXIAL}, RandomState(), "magnetic length"),
        ({"height": lambda x, y: 0.1 * np.cos(2 * np.pi * x)}, WIDE, "surface"),
        ({"height": lambda x, y: np.exp(-(x**2 + y**2) / 2)}, WIDE, "surface"),
    ],
)
def test_a_coarse_lattice_is_named_with_one_that_would_do(fields, state, subject):
    def warnings(nx, ny):
        return resolution_warnings(Sheet(Lattice(nx, ny, 100.0, 100.0), **fields), state, (0, 0))

    (warning,) = warnings(100, 100)
    assert subject in warning
    better = {"nx": 100, "ny": 100} | {n: int(v) for n, v in re.findall(r"(n.) = (\d+)", warning)}
    assert not warnings(**better)
    assert warnings(**{name: sites * 3 // 4 for name, sites in better.items()})


def test_one_column_is_warned_of_fields_that_it_cannot_see():
    def warnings(**fields):
        return resolution_warnings(Sheet(Lattice(200, 1, 100.0), **fields), WIDE, (0, 0))

    assert "vary along y" in warnings(potential=lambda x, y: 0.01 * y)[0]
    assert "vary along y" in warnings(height=lambda x, y: y**2)[0]
    assert not warnings(uy=lambda x, y: 0.02 * y, beta=3, bond_length=0.1)  # a uniform strain


def test_a_gauge_phase_or_a_faint_roughness_needs_no_finer_lattice():
    sheet = Sheet(Lattice(100, 100, 100.0), ay=5, height=lambda x, y: 1e-3 * np.cos(5 * x))
    assert not resolution_warnings(sheet, WIDE, (0, 0))


@pytest.mark.parametrize(
    ("boundary", "fields", "expected"),
    [
        ("periodic", {"height": lambda x, y: np.cos(np.pi * x / 10) * np.sin(np.pi * y / 5)}, []),
        ("periodic", {"ux": lambda x, y: 0.02 * x, "ax": lambda x, y: x}, []),
        ("periodic", {"b": np.pi / 200}, [(0, ("the vector potential",))]),
        ("magnetic", {"b": np.pi / 200}, []),
        ("absorbing", {"b": np.pi / 200, "potential": lambda x, y: y}, []),
        ("magnetic", {"potential": lambda x, y: 0.1 * (y > 0)}, [(1, ("the potential",))]),
        ("periodic", {"scalar_potential": lambda x, y: x}, [(0, ("the scalar potential",))]),
        ("periodic", {"height": lambda x, y: np.sin(y / 4 + 1)}, [(1, ("the surface",))]),
    ],
)
def test_the_seams_that_jump(boundary, fields, expected):
    sheet = Sheet(Lattice(40, 40, 20.0, 0, boundary, boundary), **fields)
    assert jumping_seams(sheet, (1, -1)) == expected


def test_a_packet_is_warned_of_once_it_reaches_a_jump():
    sheet = Sheet(Lattice(512, 1, 200.0), potential=lambda x, y: 0.1 * (x > 0))
    simulation = Simulation(sheet, Gaussian(3, kx=0.5))
    simulation.advance(time=70)
    simulation.series()
    assert not simulation.warnings
    simulation.advance(time=280)  # twice through the seam, and away from it again
    with pytest.warns(ResolutionWarning, match="seam at x") as issued:
        simulation.series()
        simulation.series()
    assert [each.filename for each in issued] == [__file__]
    (warning,) = simulation.warnings
    assert "seam at x" in warning and "the potential" in warning


def test_a_coarse_lattice_warns_the_line_that_builds_the_simulation():
    with pytest.warns(ResolutionWarning, match="too coarse for the initial state") as issued:
        Simulation(Sheet(Lattice(64, 1, 64.0)), Gaussian(0.7))
    assert [each.filename for each in issued] == [__file__]


@pytest.mark.slow
def test_all_ranks_know_the_warnings_of_one_rank():
    script = """
from parqlb import *
sheet = Sheet(Lattice(64, 160, 64.0), potential=lambda x, y: 0.01 * y)
simulation = Simulation(sheet, Gaussian(2, 9, 50, ky=0.6))
simulation.advance(64)
simulation.series()
everywhere = simulation.world.gather(simulation.warnings)
assert all(each == everywhere[0] for each in everywhere)
if simulation.world.is_root:
    print(*simulation.warnings, sep="\\n")
"""
    alone, shared = (python("-c", script, ranks=ranks).stdout for ranks in (1, 3))
    assert alone == shared
    assert "too coarse" in alone and "seam at y" in alone
