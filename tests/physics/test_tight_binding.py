"""Landau levels of strained graphene against the atomistic ones in tight_binding_levels.json."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parqlb import Gaussian, Lattice, Sheet, Simulation, landau_levels, physical
from parqlb.deck import parse_deck

CASES = json.loads(Path(__file__).with_name("tight_binding_levels.json").read_text())["cases"]
*RIBBONS, TRIAXIAL = CASES
FERMI_VELOCITY = 906091


def ribbon(case):
    surface = "\n".join(f"{key} = {case[key]}" for key in ("height", "ux") if key in case)
    deck = f"""
        [lattice]
        nx = 768
        ny = 1
        lx = 150
        [model]
        units = physical
        fermi_velocity = {FERMI_VELOCITY}
        zigzag_angle = {case.get("zigzag_angle", 0)}
        [surface]
        {surface}
        [fields]
        b = {case["b"]}
        [initial]
        psi1 = exp(-(x - 3)**2 / 32)
        psi2 = exp(-(x - 3)**2 / 32)
        psi3 = exp(-(x - 3)**2 / 32) / 2
        psi4 = exp(-(x - 3)**2 / 32) / 2
        [run]
        time = 800
    """
    simulation = parse_deck(deck, Path()).simulation()
    simulation.advance(time=800)
    return simulation


@pytest.mark.parametrize("case", RIBBONS, ids=lambda case: case["name"])
def test_each_valley_of_a_ribbon_has_its_own_levels(case):
    simulation = ribbon(case)
    for valley in ("K", "Kp"):
        expected = case.get("levels") or case[f"levels_{valley}"]
        found = landau_levels(simulation, valley=valley, max_n=len(expected))
        assert_allclose(found.energies, expected, rtol=2e-3)


@pytest.mark.parametrize("sublattice", ["A", "B"])
def test_triaxial_strain_puts_the_zero_level_on_sublattice_b(sublattice):
    c = 3.2008e-4
    sheet = Sheet(
        Lattice(192, 192, 90.0, boundary_x="absorbing", boundary_y="absorbing"),
        units=physical(FERMI_VELOCITY),
        ux=lambda x, y: 2 * c * x * y,
        uy=lambda x, y: c * (x**2 - y**2),
    )
    assert sheet.pseudo_field(*np.zeros((2, 1, 1))) * sheet.units.field_scale == pytest.approx(
        20, 1e-4
    )
    simulation = Simulation(sheet, Gaussian(2.5, sublattice=sublattice, valley="both"))
    simulation.advance(time=500)
    for valley in ("K", "Kp"):
        found = landau_levels(simulation, valley=valley, max_n=3)
        assert_allclose(found.energies, TRIAXIAL["levels"], rtol=2e-3)
        assert (found.zero_level is not None) == (sublattice == TRIAXIAL["zero_level_sublattice"])
