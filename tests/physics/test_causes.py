"""A jump in the surface, and a field that does not close at a seam, are named with their cure."""

import re
import warnings

import numpy as np
import pytest

import parqlb
from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.warnings import foreseen_in_time
from parqlb.operators.stencil import Stencil
from parqlb.parallel.world import get_world

BOX = Lattice(24, 24, 48)
JUMPS = {
    "on a site": (lambda x, y: 0.5 * (x > 0), "0.5 at x = 0,"),
    "along y": (lambda x, y: -0.5 * (y > 4), "0.5 at x = .*, y = 4,"),
    "between sites": (lambda x, y: 0.5 * (x > 0.37), "0.5 at x = 0.37,"),
    "on the seam in x": (lambda x, y: (x + 24) % 48 / 100, "0.48 at x = -?24,"),
    "on the seam in y": (lambda x, y: (y + 24) % 48 / 100, "0.48 at x = .*, y = -?24,"),
    "small, on a ripple": (lambda x, y: 0.002 * (x > 0) + np.sin(x * np.pi / 24) / 5, "0.002 at"),
}


def all_that_is_said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return " ".join([*(call() or ()), *(str(each.message) for each in caught)])
        except InputError as error:
            return str(error)


def foreseen(sheet):
    setup = Setup(sheet, Gaussian(6), "chebyshev", Stencil(12), 0, get_world())
    setup.examine(1.0)
    return [finding.text for finding in foreseen_in_time(setup, 2.0)]


@pytest.mark.parametrize("strain", ["linear", "bonds"])
@pytest.mark.parametrize("key", ["ux", "uy", "height"])
@pytest.mark.parametrize("place", JUMPS)
def test_a_jump_is_named_with_its_key(place, key, strain):
    field, where = JUMPS[place]
    surface = {"height": lambda x, y: np.cos(x * np.pi / 24) / 5, key: field}
    said = all_that_is_said(
        lambda: foreseen(Sheet(BOX, units="physical", strain=strain, **surface))
    )
    assert re.search(f"surface.{key}:? jumps by {where}", said)
    assert "bonds" not in said and "too coarse" not in said


@pytest.mark.parametrize(
    "calculate",
    [
        lambda sheet: parqlb.spectrum(sheet, broadening=30),
        lambda sheet: parqlb.eigenstates(sheet, energy_range=(0, 50)),
        lambda sheet: parqlb.conductivity(sheet, broadening=30),
        lambda sheet: parqlb.transmission(sheet, energies=[50]),
    ],
)
def test_the_static_kinds_name_a_jump_too(calculate):
    sheet = Sheet(BOX, units="physical", uy=lambda x, y: 0.5 * (x > 0))
    said = all_that_is_said(lambda: calculate(sheet) and ())
    assert re.search("surface.uy:? jumps by 0.5 at x = 0,", said) and "bonds" not in said


def test_a_jump_that_opens_during_a_run_ends_it_by_name():
    sheet = Sheet(Lattice(160, 1, 64), units="physical", uy=lambda x, y, t: t * (x > 0))
    simulation = Simulation(sheet, Gaussian(4), scheme="chebyshev", tolerance=0.1)
    with pytest.raises(parqlb.RunError, match=r"surface\.uy: jumps by"):
        simulation.advance(time=1)


def test_a_step_that_is_rounded_as_advised_is_accepted_and_a_steep_one_is_no_jump():
    def said(width):
        surface = {"height": lambda x, y: 0 * x, "uy": lambda x, y: np.tanh(x / width) / 20}
        return all_that_is_said(lambda: foreseen(Sheet(BOX, units="physical", **surface)))

    assert not said(8)
    assert said(0.01).startswith("surface.uy: the surface is too steep")


def test_the_field_that_a_seam_asks_for_closes_it():
    def said(boundary, b):
        sheet = Sheet(Lattice(36, 36, 36, boundary_x=boundary), b=b)
        simulation = Simulation(sheet, Gaussian(3, x0=12, kx=0.2))
        simulation.advance(time=20)
        simulation.series()
        return " ".join(simulation.warnings)

    warning = said("periodic", -0.02)
    assert "boundary = magnetic" in warning
    b = float(warning.rpartition("b = ")[2])
    assert b == pytest.approx(-4 * 2 * np.pi / 36**2) and not said("magnetic", b)
