"""A state that lies within its own error of an end of the range is returned, and marked."""

import csv
import math

import numpy as np
import pytest
from launch import ROOT
from small_run import command

import parqlb
from parqlb import Lattice, Sheet, open_run
from parqlb.kinds.eigenstates import plan as search_plan

pytestmark = pytest.mark.usefixtures("unchecked")

CASES = ROOT / "tests/cases"


@pytest.mark.parametrize(("sites", "order"), [(22, 12), (20, 12), (18, 12), (14, 12), (18, 6)])
def test_a_range_from_zero_holds_one_zero_mode_for_each_flux_quantum(tmp_path, sites, order):
    changes = f"lattice.nx={sites}", f"lattice.ny={sites}", f"model.order={order}"
    printed = command(CASES / "zero_level.ini", *changes, "run.verify=no", "-o", tmp_path).stdout
    found = open_run(tmp_path).results
    assert len(found.energy) == 24 and np.all(np.abs(found.energy) < found.error)
    assert found.at_end.all() and "24 states within the error of an end" in printed


def test_a_buckled_sheet_has_both_zero_modes_of_its_periodic_pseudo_field(tmp_path):
    """With no net flux, the index theorem gives one on each sublattice."""
    command(CASES / "buckled.ini", "run.verify=no", "-o", tmp_path)
    found = open_run(tmp_path).results
    assert (np.abs(found.energy) < found.error).tolist() == [True, True, False, False]
    assert found.at_end.tolist() == [True, True, False, False]
    assert sorted(found.sublattice_a[:2].round(2)) == [0, 1]
    rows = [line for line in found.table().splitlines() if line.startswith("  ")][1:]
    assert [row.endswith(" *") for row in rows] == [1, 1, 0, 0]


def torus(**fields):
    side = math.sqrt(4 * math.pi * 3)
    return Sheet(Lattice(10, 10, side, 0, "magnetic", "magnetic"), b=0.5, **fields)


@pytest.mark.parametrize(
    ("fields", "ends", "level"),
    [
        ({}, (-0.5, 0), 0),
        ({}, (0, 1e-9), 0),
        ({}, (0.5, 1), 1),
        ({}, (1, 1.2), 1),
        ({"potential": 0.3}, (0.3, 0.8), 0.3),
    ],
)
def test_either_end_holds_its_whole_level_in_both_valleys(fields, ends, level):
    found = parqlb.eigenstates(torus(**fields), energy_range=ends)
    assert found.valley.tolist() == [1] * 3 + [-1] * 3 and found.at_end.all()
    assert np.all(np.abs(found.energy - level) < found.error)


def test_the_zero_modes_of_two_sharp_walls_of_mass_are_in_a_range_from_zero():
    """Jackiw and Rebbi: each change of the mass's sign binds one."""
    sheet = Sheet(Lattice(100, 1, 40), scalar_potential=lambda x, y: np.sign(abs(x) - 9.93))
    for ends in ((0, 0.01), (-0.01, 0)):
        found = parqlb.eigenstates(sheet, energy_range=ends, valley="K")
        assert len(found.energy) == 2 and np.all(np.abs(found.energy) < found.error)


@pytest.mark.parametrize("by_filter", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_level_that_the_margin_cuts_in_two_is_sought_again(monkeypatch, by_filter):
    """Here the margin is foreseen as far too small, and ends among the level's own states."""
    sheet = torus(potential=lambda x, y: 2e-6 * np.cos(2 * np.pi * x / math.sqrt(12 * math.pi)))
    level = parqlb.eigenstates(sheet, energy_range=(-0.5, 0.5), valley="K")
    assert np.ptp(level.energy) > 1e-7 and level.energy.max() < 0
    margin = -(level.energy[0] + level.energy[-1]) / 2
    monkeypatch.setattr(search_plan.EnergyWindow, "level_error", lambda *_: margin)
    for name in ("_ALWAYS_DENSE", "_DENSE_WORK", "_LARGEST_DENSE") * by_filter:
        monkeypatch.setattr(search_plan, name, 0)
    assert len(parqlb.eigenstates(sheet, energy_range=(0, 1e-5), valley="K").energy) == 3


def test_a_narrower_view_from_zero_keeps_the_zero_level_too(tmp_path):
    found = parqlb.eigenstates(torus(), energy_range=(-1.2, 1.2), valley="K")
    assert not found.at_end.any() and found.energy[3:6].max() < 0
    shown = found.report(found.choose(energy_range=(0, 0.5)))["valleys"]["K"]
    assert (
        shown["states"] == shown["states_at_end"] == sum(p["states"] for p in shown["peaks"]) == 3
    )
    found.to_csv(tmp_path / "states.csv", energy_range=(0, 1.1))
    with open(tmp_path / "states.csv", encoding="utf-8") as file:
        assert [float(row["at_end"]) for row in csv.DictReader(file)] == [1, 1, 1, 0, 0, 0]


def test_a_range_beyond_the_lattice_has_no_states_and_takes_no_search(tmp_path):
    beyond = CASES / "zero_level.ini", "eigenstates.energy_range=1e6, 2e6"
    assert "; work       no states" in command(*beyond, "--check").stdout
    command(*beyond, "-o", tmp_path)
    assert not len(open_run(tmp_path).results.energy) and open_run(tmp_path).attributes["step"] == 1
