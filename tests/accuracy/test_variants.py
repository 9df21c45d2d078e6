"""Variants of the known cases of a coarse grid and a small box, which once went wrong."""

import math

import numpy as np
import pytest

import parqlb
from parqlb import Lattice, Sheet

HBAR_VF = 658.2119569  # meV nm


def charge(x, y):
    return -0.2 * HBAR_VF / np.hypot(x, y)


def test_a_chosen_grid_takes_a_pole_at_the_origin_and_a_given_one_refuses_it():
    sheet = Sheet(Lattice(lx=60), units="physical", mass=200, potential=charge)
    keys = {"energy_range": (0, 190), "valley": "K", "accuracy": 0.03, "verify": False}
    states = parqlb.eigenstates(sheet, **keys)
    exact = 200 * math.sqrt(1 - 4 * 0.2**2)
    assert abs(states.energy[0] - exact) < states.error[0] < 0.03 * 190
    with pytest.raises(parqlb.InputError, match="pole"):
        parqlb.eigenstates(sheet.on_grid(20, 20), **keys)


def test_one_side_that_is_given_far_too_few_sites_is_warned_of():
    sheet = Sheet(Lattice(ny=2, lx=50, ly=50), units="physical")
    keys = {"energy_range": (-100, 100), "points": [(0, 0)], "vectors": 0, "valley": "K"}
    with pytest.warns(UserWarning, match="the grid is too coarse"):
        parqlb.spectrum(sheet, broadening=30, **keys)


@pytest.mark.slow
def test_the_noise_of_few_vectors_does_not_excuse_a_box_that_is_far_too_small():
    """At μ = 5 meV, σ_yy is 0.002 ± 0.003 in this box, and 0.41 in the endless sheet."""
    box = Lattice(12, 10, 30, 3 * 413.5667697 / 30, "magnetic", "magnetic")
    sheet = Sheet(box, units="physical", b=10, potential=lambda x, y: 10 * np.cos(np.pi * x / 15))
    with pytest.warns(UserWarning, match="the box is too small"):
        parqlb.conductivity(sheet, broadening=3, energy_range=(-30, 30), valley="K")


def test_a_seam_is_named_before_the_first_long_trial(monkeypatch):
    monkeypatch.setattr("parqlb.kinds.trials._SAVED_SECONDS", 0.0)
    sheet = Sheet(Lattice(ny=1, lx=60), units="physical", b=10)
    with pytest.warns(UserWarning) as caught:
        parqlb.spectrum(sheet, broadening=40, energy_range=(0, 50), vectors=2, accuracy=0.3)
    assert "trials may take very long, because there is a jump" in str(caught[0].message)


@pytest.mark.slow
def test_the_images_of_a_dot_are_named_if_only_a_map_is_asked_for():
    """At the dot, the LDOS in this box is 7% above that of one dot in an open sheet."""
    sheet = Sheet(
        Lattice(lx=50), units="physical", potential=lambda x, y: 200 * np.exp(-(x**2 + y**2) / 100)
    )
    with pytest.warns(UserWarning, match="the images of the object in it change the LDOS maps"):
        parqlb.spectrum(sheet, broadening=12, energy_range=(-40, 40), map_energies=[20], valley="K")


@pytest.mark.usefixtures("unchecked")
@pytest.mark.slow
def test_a_negative_mass_is_warned_of_only_if_spurious_states_are_listed():
    """A uniform mass has its levels at ±√(M² + k²), and a spurious cone begins at M + r/Δx."""
    sheet = parqlb.Sheet(parqlb.Lattice(12, 12, 12), mass=-2.5)
    assert not parqlb.eigenstates(sheet, energy_range=(-0.3, 0.3), valley="K").warnings
    (finding,) = parqlb.eigenstates(sheet, energy_range=(1, 2.52), valley="K").findings
    assert "spurious" in finding.text
    cured = sheet.on_grid(*finding.cures.values())
    assert parqlb.eigenstates(cured, energy_range=(1, 2.52), valley="K").energy == pytest.approx(
        [2.5]
    )
