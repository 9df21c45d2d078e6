"""The results of evolutions print their answer first and on one screen, and behave alike."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
from figure_checks import faults
from launch import INPUTS
from small_run import command
from synthetic import SCALE, ladder, run_of

import parqlb
from parqlb import InputError, density_of_states, landau_levels, open_result, open_run
from parqlb.analysis.gather import Row
from parqlb.analysis.run import Run
from parqlb.cli import answer, levels
from parqlb.cli.gather import table_text
from parqlb.findings import COARSE_GRID, Finding, Findings

POINT = {"initial_kind": "point", "spectral_weight": 9, "units": "physical"}


def two_valleys(in_k, in_kp, **attributes):
    parts = [run_of(energies).series for energies in (in_k, in_kp)]
    by_valley = np.stack([part["autocorrelation"] / 2 for part in parts], axis=1)
    series = parts[0] | {
        "autocorrelation": by_valley.sum(axis=1),
        "valley_autocorrelation": by_valley,
        "valley_norm": np.full(by_valley.shape, 0.5),
    }
    return Run(series, run_of(in_k, **attributes).attributes)


def level_rows(table):
    """What a job script reads: the rows that open with a whole number and an energy."""
    return [(int(n), float(e)) for n, e in re.findall(r"^ +(\d+) +(-?\d+\.\d+) ", table, re.M)]


def assert_fits(table):
    lines = table.splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100


@pytest.fixture(scope="module")
def tall():
    return landau_levels(run_of(ladder(np.arange(40), xi=0.9)), max_n=39)


@pytest.fixture(scope="module")
def unlike():
    """The valleys have different ladders."""
    return two_valleys(ladder(np.arange(14)), ladder(np.arange(1, 14), xi=0.8), **POINT)


def test_xi_and_the_levels_come_first_and_their_digits_stop_at_the_error():
    found = landau_levels(run_of(ladder(np.arange(12), xi=0.9), noise=1e-3))
    heading, xi, _, *rows = found.table().splitlines()
    assert "natural units" in heading and re.fullmatch(r"ξ = 0\.(90|89)\d+ ± 0\.0+[1-9]\d\d?", xi)
    assert [n for n, _ in level_rows(found.table())] == list(range(11))
    for level, row in zip(found.all_levels, rows, strict=False):
        _, energy, error, _ = row.split()
        assert abs(float(energy) - 0.9 * SCALE * level.n**0.5) < float(error)
        assert len(error.lstrip("0.")) <= 3 and len(energy.lstrip("-")) == len(error)


def test_what_a_table_leaves_out_is_counted_and_listed_on_demand(tall):
    assert_fits(tall.table())
    hidden = int(re.search(r"and (\d+) more rows: --all", tall.table())[1])
    assert len(level_rows(tall.table())) + hidden == len(tall.peaks) == 79
    assert len(level_rows(tall.table(rows=None))) == 40 and "--all" not in tall.table(rows=None)
    with pytest.raises(InputError, match="rows"):
        tall.table(rows=0)


@pytest.mark.parametrize("count", [0, 1, 13, 150])
def test_a_table_without_a_ladder_has_the_strongest_peaks(count):
    energies = np.linspace(-2.5, 2.5, count)
    found = landau_levels(run_of(energies, 1.0 + np.arange(count), b=0, noise=1e-6 * (not count)))
    assert_fits(found.table())
    listed = [float(each) for each in re.findall(r"^ +(-?\d+\.\d+) ", found.table(), re.M)]
    assert listed == pytest.approx(energies[-12:], abs=1e-4)
    assert_fits(dataclasses.replace(found, notes=tuple(f"{k} " * 90 for k in range(40))).table())


def test_valleys_are_listed_apart_only_if_they_differ(unlike):
    for table in (landau_levels(unlike).table(), density_of_states(unlike).table()):
        assert_fits(table)
        ratios = map(float, re.findall(r"^Valley Kp?: ξ = (\S+)", table, re.M))
        assert list(ratios) == pytest.approx([1, 0.8], abs=1e-4) and "meV" in table
    alike = landau_levels(two_valleys(*[ladder(np.arange(4))] * 2))
    assert len(level_rows(alike.table())) == 4 and len(level_rows(alike.table(rows=None))) == 12


@pytest.mark.parametrize("analyse", [landau_levels, density_of_states])
def test_a_saved_or_pickled_result_prints_and_draws_as_before(analyse, unlike, tmp_path):
    found = analyse(unlike)
    found.save(tmp_path / "kept.h5")
    for copy in (open_result(tmp_path / "kept.h5"), pickle.loads(pickle.dumps(found))):
        assert (repr(copy), copy.table(rows=None)) == (repr(found), found.table(rows=None))
        assert analyse is density_of_states or copy == found
    drawn = [
        each.valleys["Kp"].plot().axes[0] for each in (found, open_result(tmp_path / "kept.h5"))
    ]
    np.testing.assert_array_equal(*(axes.lines[0].get_data() for axes in drawn))
    assert len(drawn[1].texts) == len(drawn[0].texts) > 3
    assert len(repr(found)) < 100 and "<pre" in found._repr_html_()


def test_levels_give_their_numbers_to_csv_and_xarray(unlike, tmp_path):
    found = landau_levels(unlike)
    found.to_csv(tmp_path / "levels.csv")
    table = np.genfromtxt(tmp_path / "levels.csv", delimiter=",", names=True)
    in_kp = table[table["valley"] == -1]
    assert in_kp["energy_meV"] == pytest.approx(0.8 * SCALE * np.sqrt(np.arange(1, 11)), abs=1e-6)
    with pytest.raises(InputError, match="what"):
        found.to_csv(tmp_path / "levels.csv", "curves")
    pytest.importorskip("xarray")
    energy = found.to_xarray()["valley_energy"]
    assert energy.sel(valley="Kp", n=4) == pytest.approx(1.6 * SCALE, abs=1e-6)
    assert energy.attrs["units"] == "meV" and np.isnan(energy.sel(valley="Kp", n=0))
    assert density_of_states(unlike).to_xarray()["valley_ldos"].dims == ("valley", "energy")


def test_a_density_of_states_is_drawn_only_where_it_is_that_of_the_continuum():
    """A flat sheet with one k_y has 1/2π states on a sublattice, whatever the energy."""
    sheet = parqlb.Sheet(parqlb.Lattice(256, 1, 128), potential=lambda x, y: 3 + 0 * x)
    simulation = parqlb.Simulation(sheet, parqlb.PointState(), scheme="chebyshev")
    simulation.advance(time=50)
    dos = density_of_states(simulation)
    energy, density = dos.plot().axes[0].lines[0].get_data()
    assert density == pytest.approx(1 / (2 * np.pi), rel=0.02) and np.ptp(energy) > 1.5
    assert np.abs(2 * np.pi * dos.density - 1).max() > 0.5


def test_a_run_prints_exports_and_saves_its_series(sheet_run, tmp_path):
    run = open_run(sheet_run)
    start, end, _ = re.search(r"position x \(nm\) +(\S+) +(\S+) +(\S+)", run.table()).groups()
    assert (float(start), float(end)) == pytest.approx((6, run.series["position"][-1, 0]), abs=0.05)
    run.to_csv(tmp_path / "series.csv")
    table = np.genfromtxt(tmp_path / "series.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["position_1"], run.series["position"][:, 1])
    run.save(tmp_path / "kept.h5")
    for copy in (open_result(tmp_path / "kept.h5"), pickle.loads(pickle.dumps(run))):
        assert copy.series.keys() == run.series.keys() and len(repr(copy)) < 150
        assert copy.table().splitlines()[-9:] == run.table().splitlines()[-9:]
    figure = run.plot()
    assert figure.axes[0].get_title("left") == "position" and not faults(figure)
    assert "norm" not in [axes.get_ylabel() for axes in figure.axes]
    pytest.importorskip("xarray")
    assert run.to_xarray()["position"].sel(direction="y", time=0) == pytest.approx(-2.5, abs=0.01)


def test_a_packet_that_recorded_no_position_is_found_in_its_final_state(sheet_run):
    run = open_run(sheet_run)
    series = {name: v for name, v in run.series.items() if name not in ("position", "spread")}
    table = dataclasses.replace(run, series=series).table()
    ends = [float(end) for end in re.findall(r"^(?:position|spread).* - +(\S+) +-$", table, re.M)]
    assert ends == pytest.approx([*run.series["position"][-1], run.series["spread"][-1]], abs=0.05)


def test_a_static_run_hands_on_to_its_results_under_any_name(tmp_path):
    sheet = parqlb.Sheet(parqlb.Lattice(32, 1, 20), b=0.5)
    parqlb.eigenstates(sheet, energy_range=(0.8, 1.2), valley="K").save(tmp_path / "mine.h5")
    run = open_run(tmp_path / "mine.h5")
    run.save(tmp_path / "again.h5")
    assert str(run) == str(run.results) == str(open_result(tmp_path / "again.h5"))


def test_the_command_prints_the_levels_and_no_fault_in_that_fails_it(tmp_path, monkeypatch, capsys):
    arguments = INPUTS / "flat.ini", "lattice.nx=256", "run.verify=no", "-o", tmp_path, "--resume"
    printed = command(*arguments).stdout
    assert "natural units" in printed.splitlines()[0] and len(printed.splitlines()) <= 40
    assert level_rows(printed)[2] == pytest.approx((2, 0.2), abs=1e-3)
    assert f"next: parqlb-plot {tmp_path}" in printed
    assert levels.main([str(tmp_path), "--max-n", "26"]) == 0
    assert len(level_rows(capsys.readouterr().out)) == len(landau_levels(tmp_path, max_n=26).n) + 1
    monkeypatch.setattr(answer, "landau_levels", lambda run: 1 / 0)
    assert "could not be summarised" in command(*arguments).stdout


def test_a_sweeps_table_is_short_and_names_its_units():
    results = {"units": "physical", "final_time": 1, "xi": 0.912345678, "xi_error": 0.00123}
    rows = [Row(f"a={k}", {"parameters.a": str(k)}, "finished", results) for k in range(100)]
    heading, _, first, *_, last, rest = table_text(rows, names=False).splitlines()
    assert "meV" in heading and first.split() == ["0", "finished", "0.9123", "0.0012"]
    assert last.startswith("99") and "78 more runs" in rest
    assert len(table_text(rows, is_whole=True).splitlines()) == 102


def test_a_seam_is_the_one_warning_of_the_errors_that_it_causes():
    measured = [Finding(COARSE_GRID, "grid", subject="trials"), Finding("short_box", "box")]
    of_sheet = Finding(COARSE_GRID, "surface", subject="surface")
    for first, kept in (([], ["grid", "box"]), ([Finding("seam", "seam", subject="x")], ["seam"])):
        findings = Findings(is_issued=False)
        findings.add([*first, *measured, of_sheet])
        assert [finding.text for finding in findings] == [*kept, "surface"]
