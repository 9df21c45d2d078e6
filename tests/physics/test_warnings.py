"""The warnings come when they should, and the lattice that they name silences them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from decks import deck
from launch import python

from parqlb import (
    Gaussian,
    Lattice,
    PointState,
    RandomState,
    ResolutionWarning,
    Sheet,
    Simulation,
    Spinor,
)
from parqlb.diagnostics import resolution
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.seams import Seam, jumping_seams

WIDE = Gaussian(20)
TRIAXIAL = {"ux": lambda x, y: 2e-4 * x * y, "uy": lambda x, y: 1e-4 * (x**2 - y**2)}


def resolution_warnings(sheet, state):
    found = resolution.resolution_warnings(Patch(sheet, state, (+1,)), state, resolution.Limits())
    return [finding.text for finding in found]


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
        return resolution_warnings(Sheet(Lattice(nx, ny, 100.0, 100.0), **fields), state)

    (warning,) = warnings(100, 100)
    assert subject in warning
    better = {"nx": 100, "ny": 100} | {n: int(v) for n, v in re.findall(r"(n.) ≥ (\d+)", warning)}
    assert not warnings(**better)
    assert warnings(**{name: sites * 3 // 4 for name, sites in better.items()})


def test_one_column_is_warned_of_fields_that_it_cannot_see():
    def warnings(**fields):
        return resolution_warnings(Sheet(Lattice(200, 1, 100.0), **fields), WIDE)

    assert "vary along y" in warnings(potential=lambda x, y: 0.01 * y)[0]
    assert "vary along y" in warnings(height=lambda x, y: y**2)[0]
    assert not warnings(uy=lambda x, y: 0.02 * y, beta=3, bond_length=0.1)  # a uniform strain


def test_a_gauge_phase_or_a_faint_roughness_needs_no_finer_lattice():
    sheet = Sheet(Lattice(100, 100, 100.0), ay=5, height=lambda x, y: 1e-3 * np.cos(5 * x))
    assert not resolution_warnings(sheet, WIDE)


@pytest.mark.parametrize(
    ("boundary", "fields", "expected"),
    [
        ("periodic", {"height": lambda x, y: np.cos(np.pi * x / 10) * np.sin(np.pi * y / 5)}, []),
        ("periodic", {"ux": lambda x, y: 0.02 * x, "ax": lambda x, y: x}, []),
        ("periodic", {"b": np.pi / 200}, [(0, ("the vector potential",))]),
        ("magnetic", {"b": np.pi / 200}, []),
        ("absorbing", {"b": np.pi / 200, "potential": lambda x, y: y}, []),
        ("magnetic", {"potential": lambda x, y: 0.1 * (y > 0)}, [(1, ("the potential",))]),
        ("periodic", {"scalar_potential": lambda x, y: x}, [(0, ("the mass",))]),
        (
            "periodic",
            {"potential": lambda x, y: np.sign(np.sin(np.pi * x / 5))},
            [],
        ),  # its own step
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


def warnings_of(state, lattice, **fields):
    return Simulation(Sheet(lattice, **fields), state).warnings


def bar(height, thickness):
    return lambda x, y: height * (abs(x - 20.3) < thickness / 2)


@pytest.mark.parametrize(
    ("fields", "subject"),
    [
        ({"scalar_potential": bar(np.pi, 30)}, "the mass M"),
        ({"scalar_potential": bar(0.8, 2)}, "the mass M"),  # thin enough to tunnel through
        ({"mass": 2.0}, "the mass M"),
        ({"potential": bar(2 * np.pi, 10)}, "the potential U"),
        ({"potential": lambda x, y: 0.1 * np.sin(0.9 * np.pi * x)}, "the potential, which varies"),
    ],
)
def test_a_potential_that_the_lattice_cannot_hold_is_named_with_one_that_can(fields, subject):
    def warnings(nx):
        return warnings_of(Gaussian(8, -40, kx=0.1), Lattice(nx, 1, 200.0), **fields)

    (warning,) = warnings(200)
    assert subject in warning
    assert not warnings(int(re.search(r"Use nx ≥ (\d+)", warning)[1]))


def test_a_short_thin_wall_on_a_large_lattice_is_not_missed():
    def wall(x, y):
        return 3.0 * (abs(x - 101.5) < 0.6) * (abs(y - 40) < 9)

    assert "the mass M" in warnings_of(WIDE, Lattice(900, 900, 900.0), scalar_potential=wall)[0]


@pytest.mark.parametrize(
    "fields",
    [
        {"potential": 50.0},
        {"scalar_potential": bar(0.8, 30)},
        {"scalar_potential": lambda x, y: -1e-3 * x**2},  # which is 10 where nothing gets
        {"b": 0.01, "potential": lambda x, y: 3.0 * (x > 80)},  # and so is this
    ],
)
def test_a_large_potential_that_does_no_harm_is_not_warned_of(fields):
    assert not warnings_of(Gaussian(8, kx=0.1), Lattice(200, 1, 200.0), **fields)


def test_disorder_needs_two_cells_in_its_length():
    def warnings(length):
        keys = ["fields.disorder_rms=0.1", f"fields.disorder_length={length}", "lattice.ny=1"]
        return deck(*keys).simulation().warnings

    assert "the disorder, whose correlation length is 0.2. Use nx ≥ 2" in warnings(0.2)[0]
    assert not warnings(0.45)


@pytest.mark.parametrize(
    ("layer", "is_thin"),
    [({}, False), ({"absorber_width": 15}, True), ({"absorber_strength": 0.01}, True),
     ({"absorber_strength": 1e3}, True)],
)  # fmt: skip
def test_an_absorber_is_called_too_thin_where_it_returns_the_wave(layer, is_thin):
    lattice = Lattice(1200, 1, 1200.0, boundary_x="absorbing", **layer)
    simulation = Simulation(Sheet(lattice), Gaussian(70, kx=0.06, ky=0.1))
    simulation.advance(time=2300)
    assert (simulation.series()["absorbed"][-1, 0, 1] < 0.97) == is_thin
    assert ["absorber is too thin" in text for text in simulation.warnings] == [True] * is_thin


def test_a_point_is_warned_of_an_edge_only_if_its_low_levels_get_there():
    def warnings(b, boundary):
        simulation = Simulation(
            Sheet(Lattice(128, 128, 256.0, 0, boundary, boundary), b=b), PointState()
        )
        simulation.advance(time=300)
        simulation.series()
        return " ".join(simulation.warnings)

    assert not warnings(0.01, "periodic") and not warnings(0.01, "absorbing")
    assert "seam" in warnings(0.001, "periodic") and "absorbing" not in warnings(0.001, "periodic")
    assert "absorbers spoil" in warnings(0.001, "absorbing")
    assert "absorbers spoil" in warnings(0, "absorbing")


def test_cusps_that_can_split_a_level_are_named_with_their_cure():
    sheet = Sheet(
        Lattice(512, 1, 200.0), "curved", b=0.01, gxx=lambda x, y: 1 + np.sin(x * 0.57) ** 2 / 2
    )
    assert "run.courant = 0.9" in Simulation(sheet, Gaussian(3)).warnings[0]
    assert not Simulation(sheet, Gaussian(3), courant=0.9).warnings


STEEP = json.loads(Path(__file__).with_name("steep_levels.json").read_text())["cases"]
GENTLE = [
    {"height": "0.6*cos(2*pi*x/40 + pi/4)", "zigzag_angle": 90, "linear_off": 1.1e-3},
    {"height": "0.8*cos(2*pi*x/20)", "zigzag_angle": 0, "linear_off": 7e-4},
]


@pytest.mark.parametrize(
    "case", [case for case in STEEP + GENTLE if not 0.007 < case["linear_off"] < 0.01], ids=str
)
def test_the_linear_strain_model_is_warned_of_where_tight_binding_differs_by_1_percent(case):
    keys = ["model.units=physical", "model.mass=0", "lattice.ny=1", "fields.b=10"]
    keys += [f"surface.height={case['height']}", f"model.zigzag_angle={case['zigzag_angle']}"]
    warnings = deck(*keys).simulation().warnings
    assert ["Set model.strain = bonds" in text for text in warnings] == [True] * (
        case["linear_off"] > 0.01
    )
    assert not deck(*keys, "model.strain=bonds").simulation().warnings


@pytest.mark.parametrize(("strain", "is_large"), [(0.02, False), (0.1, True), (0.35, True)])
def test_so_is_a_large_even_strain(strain, is_large):
    stretched = {"units": "physical", "ux": lambda x, y: strain * x}
    warnings = warnings_of(WIDE, Lattice(200, 1, 200.0), **stretched)
    assert ["whose velocity is" in text for text in warnings] == [True] * is_large


def test_the_seam_of_an_oblique_cell_is_told_by_its_lattice_vectors():
    sheet = Sheet(Lattice(8, 8, 14, 10, angle=60), units="physical")
    place = Seam(1, ("the potential",)).place(sheet)
    assert "a2 apart" in place and "a1 = (14, 0) nm and a2 = (5, 8.660254) nm" in place
