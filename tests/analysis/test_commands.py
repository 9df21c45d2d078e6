import json

import numpy as np
import pytest
from exact_levels import ripple
from launch import INPUTS, tool
from PIL import Image
from small_run import command

from parqlb.cli import levels, spectroscopy


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    home = tmp_path_factory.mktemp("runs")
    variants = {
        "coarse": [],
        "fine": ["lattice.nx=1024"],
        "lower": ["lattice.nx=256", "parameters.a0=4"],
    }
    for name, overrides in variants.items():
        command(INPUTS / "ripple.ini", "lattice.ny=1", *overrides, "-o", home / name)
    (home / "point.ini").write_text(
        "[lattice]\nnx = 256\nny = 1\nlx = 200\n[fields]\nb = 0.01\n[run]\ntime = 1000\n"
        "[initial]\nkind = point\nx0 = 2\nvalley = both\n[output]\nobservables = sublattice\n"
    )
    command(home / "point.ini", "-o", home / "point")
    return home


def output(module, capsys, *arguments, status=0):
    assert module.main([str(argument) for argument in arguments]) == status
    return capsys.readouterr()


def test_the_tool_prints_only_json(runs):
    result = tool("landau_levels", runs / "coarse", runs / "fine", "--max-n", 4, "--json")
    report = json.loads(result.stdout)
    assert [level["n"] for level in report["levels"]] == [1, 2, 3, 4]
    for level, exact in zip(report["levels"], ripple().levels, strict=False):
        assert abs(level["energy"] - exact) < level["error"] < 1e-5
    assert report["xi"] == pytest.approx(0.91, abs=0.01)


def test_the_table_and_the_plot(runs, tmp_path, capsys):
    text = output(levels, capsys, runs / "coarse", "--plot", tmp_path / "new/spectrum.png").out
    assert "ξ = 0.910" in text
    assert "0.1304" in text
    with Image.open(tmp_path / "new/spectrum.png") as image:
        assert image.width > 600


def test_each_valley_has_its_own_levels(runs, capsys):
    """On sublattice A the zero level belongs to one valley alone."""
    report = json.loads(output(levels, capsys, runs / "point", "--sublattice", "a", "--json").out)
    valleys = report["valleys"]
    assert sorted(valleys[name]["zero_level"] is None for name in ("K", "Kp")) == [False, True]
    assert [valleys[name]["xi"] for name in ("K", "Kp")] == pytest.approx([1, 1], abs=3e-3)


def test_spectroscopy_writes_a_curve_that_sums_to_the_states(runs, tmp_path, capsys):
    files = ["--csv", tmp_path / "ldos.csv", "--plot", tmp_path / "ldos.png"]
    report = json.loads(output(spectroscopy, capsys, runs / "point", "--json", *files).out)
    table = np.genfromtxt(tmp_path / "ldos.csv", delimiter=",", names=True)
    assert table.dtype.names == ("energy", "ldos", "ldos_K", "ldos_Kp")
    np.testing.assert_allclose(table["ldos_K"] + table["ldos_Kp"], table["ldos"], atol=1e-9)
    states = table["ldos"].sum() * np.diff(table["energy"]).mean()
    assert states == pytest.approx(report["states"]) == 256 / 200
    # The lowest oscillator state's density at x = 2.34, the site nearest to the point.
    zero_level = np.sqrt(0.01 / np.pi) * np.exp(-0.01 * 2.34375**2)
    assert report["levels"][0]["states"] == pytest.approx(zero_level, rel=5e-3)
    assert "in Kp" in output(spectroscopy, capsys, runs / "point").out


@pytest.mark.parametrize(
    ("module", "arguments", "message"),
    [
        (levels, ["coarse", "lower"], "surface.height: is 5*cos"),
        (levels, ["coarse", "coarse"], "two different resolutions"),
        (levels, ["coarse", "--valley", "K'"], "is zero"),
        (levels, ["coarse", "--plot", "spectrum.doc"], "end it in .png"),
        (levels, ["coarse", "--energy-range", "1", "0"], "the lower first"),
        (levels, ["absent"], "absent is not a run"),
        (spectroscopy, ["coarse"], "needs initial.kind = random"),
    ],
)
def test_bad_input_exits_2(runs, capsys, monkeypatch, module, arguments, message):
    monkeypatch.chdir(runs)
    assert message in output(module, capsys, *arguments, status=2).err
