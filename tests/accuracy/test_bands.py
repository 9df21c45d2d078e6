"""The grid of eigenstates is chosen and checked, and their Chern numbers are the Hall plateaus."""

import math
from dataclasses import replace

import numpy as np
import pytest
import shooting
from launch import ROOT

import parqlb
from parqlb import Lattice, Sheet
from parqlb.kinds.eigenstates.levels import APPROACHING, IN_RANGE, OF_EACH, Levels, SectorLevels

CASES, NO_GRID = ROOT / "tests/cases", ["lattice.nx=", "lattice.ny="]
HBAR_VF = 658.2119569  # meV nm
COULOMB_LEVEL = 107.841  # meV, of coulomb_bound.ini by a radial solver


def levels(*energies, of_box=()):
    """The range is from 1 to 2, and the search from 0.5 to 2.5."""
    energy = np.array(energies, float)
    sector = SectorLevels(energy, 0 * energy, ~np.isin(energy, of_box), (0.5, 2.5))
    return Levels([sector], (1.0, 2.0), 1e-3)


@pytest.mark.parametrize(
    ("fine", "coarse", "of_each", "in_range", "approaching"),
    [
        (levels(1.001, 1.5), levels(0.999, 1.5), [0.002, 0], 0.002, 0.002),
        (levels(0.51, 1.2, 1.3), levels(1.2, 1.3, 2.49), [0.01, 0, 0], 0, 0),
        (levels(1.2, 1.5), levels(1.2), [0.7, 0.3], 0.7, 0.7),
        (levels(1.2), levels(1.2, 1.5), [0.3], 0.7, 0.7),
        (levels(1.2, 1.3, of_box=[1.2]), levels(1.3, 1.7, of_box=[1.7]), [0.1, 0], 0, 0),
        (levels(1.3, 1.5, of_box=[1.5]), levels(1.3, 1.5), [0, 0], 0, 0),
        (levels(2.2), levels(2.3), [0.1], 0, 0.1),
        (levels(2.2), levels(2.21), [0.01], 0, 0),
        (levels(), levels(), [], 0, 0),
    ],
    ids=[
        "crosses an end",
        "leaves the search",
        "missing",
        "spurious",
        "of a seam",
        "reaches a seam",
        "on its way in",
        "at rest outside",
        "none",
    ],
)
def test_the_levels_of_two_grids_are_paired(fine, coarse, of_each, in_range, approaching):
    found = fine.differences(coarse)
    assert found[OF_EACH] == pytest.approx(of_each)
    assert [*found[IN_RANGE], *found[APPROACHING]] == pytest.approx([in_range, approaching])


@pytest.mark.parametrize("accuracy", [1e-3, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_landau_levels_meet_the_accuracy_with_errors_that_are_not_far_too_large(accuracy):
    sheet = Sheet(Lattice(lx=math.sqrt(16 * math.pi)), flux_quanta=4)
    found = parqlb.eigenstates(sheet, energy_range=(0, 1.5), accuracy=accuracy)
    miss = np.abs(found.energy - np.sqrt([0, 1, 2, 0, 1, 2]).repeat(4))
    assert np.all(miss < found.error) and np.median(found.error / miss) < 10
    assert found.error.max() < 1.5 * accuracy and np.all(found.at_end == (found.energy < 0.5))
    assert len(found.psi) == found.attributes["states"] == 24 and not found.warnings


def test_the_states_of_a_seam_do_not_hold_up_the_ladder():
    sheet = Sheet(Lattice(lx=200, ny=1), b=0.01)
    found = parqlb.eigenstates(sheet, energy_range=(-0.12, 0.15), ky=[-0.2, 0.3], valley="K")
    is_inner = np.abs(found.position[:, 0]) < 95
    assert np.all(np.abs(found.energy[is_inner] - [0, 0.02**0.5] * 2) < found.error[is_inner])
    assert len(found.x) < 120 and {each.code for each in found.findings} <= {"states_at_seam"}


@pytest.mark.slow
def test_a_range_that_is_empty_on_coarse_grids_gets_its_level():
    sheet = parqlb.read_deck(CASES / "coulomb_bound.ini", NO_GRID).sheet()
    found = parqlb.eigenstates(sheet, energy_range=(100, 109), valley="K", accuracy=0.02)
    assert len(found.energy) == 1 and abs(found.energy[0] - COULOMB_LEVEL) < found.error[0]


@pytest.mark.slow
def test_a_coulomb_level_is_right_on_a_chosen_grid_and_a_given_one_names_the_pole():
    keys = {"energy_range": (60, 117), "valley": "K"}
    found = parqlb.eigenstates(
        parqlb.read_deck(CASES / "coulomb_bound.ini", NO_GRID).sheet(), **keys
    )
    assert abs(found.energy.item() - COULOMB_LEVEL) < found.error.item() < 0.117
    assert not found.warnings
    given = parqlb.eigenstates(parqlb.read_deck(CASES / "coulomb_bound.ini").sheet(), **keys)
    (warning,) = given.warnings
    assert "fields.potential has a pole" in warning and given.energy.round(2) == 110.72


def kink_levels(sheet):
    def fields(x):
        at = np.reshape(x, (-1, 1)), np.zeros((1, 1))
        vxx, _, vyy = sheet.velocity(*at)
        parts = np.broadcast_arrays(vxx, vyy * sheet.vector_potential(*at, 1)[1], at[0])
        return parts[0].reshape(np.shape(x)), 0.0, parts[1].reshape(np.shape(x)), 0.0

    return HBAR_VF * shooting.levels_within(fields, 59, 20 / HBAR_VF, 210 / HBAR_VF, (-9.7, 10.3))


@pytest.mark.slow
def test_a_kink_is_right_on_a_chosen_grid_and_a_given_one_is_told_one_grid_that_serves():
    keys = {"energy_range": (20, 210), "valley": "K", "accuracy": 0.004}
    sheet = parqlb.read_deck(CASES / "kink.ini").sheet()
    exact = kink_levels(sheet.on_grid(4096, 1))

    def is_inner(states):
        """On some grids a state of the seam lies in the range, and is warned of."""
        return np.abs(states.position[:, 0]) < 50

    def misses(states):
        return np.abs(states.energy[is_inner(states)] - exact)

    found = parqlb.eigenstates(replace(sheet, lattice=Lattice(lx=120, ny=1)), **keys)
    assert (
        np.all(misses(found) < found.error[is_inner(found)]) and misses(found).max() < 0.004 * 210
    )
    (finding,) = parqlb.eigenstates(sheet, **keys).findings
    cured = parqlb.eigenstates(sheet.on_grid(finding.cures["lattice.nx"], 1), **keys)
    assert "surface.height has a kink" in finding.text
    assert not any(each.is_about_grid for each in cured.findings)
    assert misses(cured).max() < 0.004 * 210


def test_a_bound_state_that_feels_its_images_is_told_the_box_that_it_needs():
    def states(length):
        sheet = Sheet(
            Lattice(lx=length, ny=1), mass=1, potential=lambda x, y: -0.2 * np.exp(-x * x)
        )
        return parqlb.eigenstates(sheet, energy_range=(0.5, 0.99), valley="K")

    (finding,) = states(10).findings
    cured = states(finding.cures["lattice.lx"])
    assert finding.code == "images" and not cured.warnings
    assert cured.energy == pytest.approx(states(80).energy, abs=1e-3)


@pytest.mark.slow
def test_the_chern_numbers_of_an_egg_box_are_the_steps_between_its_hall_plateaus():
    """Three flux quanta through two periods split the zero level into three bands."""

    def egg_box(x, y):
        return 2.5 * (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y))

    sheet = Sheet(Lattice(11, 6, 2, 1), flux_quanta=3, potential=egg_box)
    keys = {"valley": "K", "verify": False}
    bands = parqlb.eigenstates(sheet, energy_range=(-2.2, 2.2), chern=True, berry_points=4, **keys)
    edges = bands.group_energies.ravel()
    gaps = np.concatenate([edges[:1] - 0.5, edges[1:-1].reshape(-1, 2).mean(1), edges[-1:] + 0.5])
    hall = parqlb.conductivity(
        sheet, energy_range=(-2.2, 2.2), broadening=0.06, vectors=10**4, k_grid=(5, 9), **keys
    )
    plateaus = np.interp(gaps, hall.chemical_potential, hall.sigma_xy[0, 0])
    assert bands.chern.tolist() == [1, -1, 1]
    np.testing.assert_allclose(plateaus, 0.5 - np.append(0, bands.chern.cumsum()), atol=0.01)
