"""A spectrum's table is short, and gives a Landau index only to a peak that is a Landau level."""

import json
import math
import pickle
import re
import warnings

import numpy as np
import pytest
from figure_checks import faults

import parqlb
from parqlb.errors import InputError
from parqlb.methods.landau_fit import Guess, Peaks, find_ladder

B = 0.125  # so that the first level is at 0.5


def column(ends=(-0.8, 1.05), broadening=0.015, points=((0, 0),), valley="both", **fields):
    sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40, boundary="absorbing"), **fields)
    keys = {"broadening": broadening, "energy_range": ends, "points": points, "valley": valley}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the edge, which only some of these sheets feel
        return parqlb.spectrum(sheet, vectors=0, verify=False, **keys)


def indexed(text):
    return {int(n): float(energy) for energy, n in re.findall(r"(-?[\d.]+)\?? \[(-?\d+)\]", text)}


@pytest.fixture(scope="module")
def torus():
    lattice = parqlb.Lattice(nx=14, ny=14, lx=math.sqrt(4 * math.pi / B), boundary="magnetic")
    keys = {"broadening": 0.03, "energy_range": (-0.6, 0.8), "vectors": 12, "verify": False}
    return parqlb.spectrum(parqlb.Sheet(lattice, b=B), **keys)


def test_the_dos_of_both_valleys_is_listed_once_with_its_indices_and_xi(torus):
    table = torus.table()
    rows = re.findall(r"^ +(-?\d) +(\S+) +± ", table, re.MULTILINE)
    assert [int(n) for n, _ in rows] == [-1, 0, 1, 2]
    assert [float(e) for _, e in rows] == pytest.approx([-0.5, 0, 0.5, 0.5**0.5], abs=1e-3)
    assert float(re.search(r"ξ = (\S+)", table)[1]) == pytest.approx(1, abs=1e-3)
    assert "natural units" in table.splitlines()[0]
    assert [peak.n for peak in torus.peaks("Kp")] == [-1, 0, 1, 2]
    assert torus.report()["valleys"]["K"]["effective_field"] == pytest.approx(B, rel=2e-3)
    figure = torus.plot()
    assert [each.get_text() for each in figure.axes[0].texts] == ["$n$ = 0", "−1", "1", "2"]
    assert faults(figure) == []
    assert pickle.loads(pickle.dumps(torus)).table() == table  # which has no sheet


def test_a_gap_and_an_offset_move_the_ladder():
    found = indexed(column(b=B, mass=0.3, potential=0.1, valley="K").table(rows=None))
    assert abs(found.pop(0) - 0.1) == pytest.approx(0.3, abs=1e-3)
    exact = {n: 0.1 + np.sign(n) * math.sqrt(0.09 + 2 * B * abs(n)) for n in (-2, -1, 1, 2, 3)}
    assert found == pytest.approx(exact, abs=1e-3)


def test_a_range_of_high_levels_does_not_count_from_its_own_start():
    assert list(indexed(column((0.8, 1.17), b=B).table())) == [3, 4, 5]


def test_each_valley_has_its_own_ladder_in_a_real_and_a_pseudo_field():
    strain = {"uy": lambda x, y: 1e-3 * x**2, "ux": lambda x, y: 1e-4 * x**2, "bond_length": 0.005}
    results = column(b=B, **strain)
    origin = np.zeros((1, 1))
    pseudo = results.sheet().pseudo_field(origin, origin).item()
    fields = [float(each) for each in re.findall(r"; B = (\S+)", results.table())]
    assert abs(pseudo) > B / 10
    assert fields == pytest.approx([abs(B + pseudo), abs(B - pseudo)], rel=0.01)


def test_the_levels_of_an_empty_box_are_no_ladder():
    """They lie at 0, 1 and √2 times 2π/L, as a ladder's would."""
    sheet = parqlb.Sheet(parqlb.Lattice(nx=12, ny=12, lx=4 * math.pi))
    keys = {"broadening": 0.03, "energy_range": (-0.1, 0.8), "points": (0, 0), "vectors": 0}
    table = parqlb.spectrum(sheet, verify=False, **keys).table()
    assert "0.500" in table
    assert "0.707" in table
    assert "[" not in table


def test_chance_seldom_makes_a_ladder():
    random, guess = np.random.default_rng(0), Guess(0, 0, 0, 0, 1, 0.25)
    found = 0
    for _ in range(200):
        energy = np.sort(random.uniform(-0.2, 2.1, 5))
        peaks = Peaks(energy, 0 * energy, random.uniform(0.5, 1, 5), (-0.2, 2.1))
        found += find_ladder(peaks, guess) is not None
    assert found <= 2


def test_a_split_level_has_no_index_and_does_not_end_the_ladder():
    energy = np.array([0, 0.95, 1.05, 2**0.5, 3**0.5])
    peaks = Peaks(energy, 0 * energy, np.ones(5), (-0.5, 1.85))
    assert find_ladder(peaks, Guess(0, 0, 0, 0, 1.1, 0.25)).indices == {0: 0, 3: 2, 4: 3}


def test_many_points_and_peaks_fit_on_a_screen():
    results = column((-1.3, 1.3), 0.02, [(x / 7, 0) for x in range(26)], "K", b=B)
    lines = results.table().splitlines()
    assert len(lines) == 26
    assert max(map(len, lines)) <= 100
    assert "--all" in lines[-1]
    whole = results.table(rows=None)
    assert whole.count("  at (") == 26
    assert "--all" not in whole


def test_the_moments_give_energies_beyond_the_run_and_say_so(torus, tmp_path):
    with pytest.warns(UserWarning, match=r"only from -0.6 to 0.8\..*energy_range = -0.6, 0.95"):
        table = torus.table(energy_range=(0, 0.95))
    (beyond,) = re.findall(r"^ +3 +(\S+) +± \S+ *\?", table, re.MULTILINE)
    assert float(beyond) == pytest.approx(math.sqrt(6 * B), abs=1e-3)
    assert table.count("?") == 2  # the other explains it
    with pytest.warns(UserWarning, match="too coarse for the wavelength"):
        wide = torus.broadened(0.03, (-0.6, 4))
    assert "too coarse" in json.dumps(wide.report())
    assert [each.get_text() for each in wide.plot().legends[0].texts][-1] == "not resolved"
    wide.to_csv(tmp_path / "wide.csv")
    rows = np.genfromtxt(tmp_path / "wide.csv", delimiter=",", names=True)
    assert np.array_equal(rows["is_checked"], rows["energy"] <= 0.8)
    with pytest.raises(InputError, match="outside the run's energies"):
        torus.table(energy_range=(500, 600))


def test_arrays_have_named_axes(torus):
    pytest.importorskip("xarray")
    assert np.array_equal(torus.to_xarray()["dos"].sel(valley="Kp"), torus.dos[1])


def test_eigenstates_have_indices_and_are_drawn_once_for_both_valleys():
    sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
    states = parqlb.eigenstates(sheet, energy_range=(-0.6, 0.8), verify=False)
    assert [level.n for level in states.peaks("Kp")] == [-1, 0, 1, 2]
    assert "Landau index" in states.table()
    titles = [axes.get_title("left").split(",")[0] for axes in states.plot(what="states").axes]
    assert titles == [f"state {number}" for number in range(4)]

    ring = parqlb.eigenstates(parqlb.Sheet(sheet.lattice), energy_range=(-0.1, 0.4), verify=False)
    assert {level.n for level in ring.peaks()} == {None}
