"""Transmissions as runs: refusals, warnings, outputs, ranks and resumes."""

import json
import re

import numpy as np
import pytest
from launch import ROOT, parqlb, python
from small_run import command

from parqlb import InputError, Lattice, Sheet, open_run, read_deck, transmission
from parqlb.cli import spectroscopy
from parqlb.parallel import memory

DECK = """\
[lattice]
nx = 24
ny = 32
lx = 60
ly = 40
[model]
units = physical
strain = bonds
zigzag_angle = 90
[surface]
height = 1.2 * exp(-(x**2 + y**2) / 6**2)
[run]
kind = transmission
[transmission]
energies = 150, 60, 120, 230, 180, 140, 200
tolerance = 1e-3
"""
FLAT = "surface.height=0", "transmission.energies=150"
BOX = "(abs(x) < 20)"


@pytest.fixture(scope="module")
def deck(tmp_path_factory):
    path = tmp_path_factory.mktemp("transmission") / "bubble.ini"
    path.write_text(DECK)
    return path


@pytest.fixture(scope="module")
def run(deck):
    printed = command(deck, "-o", deck.with_suffix("")).stdout
    return deck.with_suffix(""), printed


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        (["fields.b=2"], "fields.b", "ay = 2 * clip(x, -24, 24)"),
        (["fields.ay=3 * x"], "fields.ay", "left lead"),
        (["fields.ax=3 * y"], "fields.ax", "varies along y"),
        (["fields.potential=0.5 * x * (x > 0)"], "fields.potential", "right lead"),
        (["fields.potential=20 * cos(2*pi*x/lx)"], "fields.potential", "varies along x"),
        ([f"fields.potential=0.2 * x + 9000 * {BOX}"], "fields.potential", "Raise lx"),
        (["fields.scalar_potential=90 * (abs(y) > 9)"], "fields.scalar_potential", "along y"),
        (["fields.disorder_rms=9", "fields.disorder_length=6"], "fields.disorder_rms", "script"),
        (["surface.ripple_rms=0.2", "surface.ripple_length=8"], "surface.ripple_rms", "script"),
        (["surface.height=0.3 * cos(2*pi*x/20)"], "surface.height", "flatten"),
        ([f"fields.potential=y * {BOX} - 2000"], "lattice.ny", "take 45 waves"),
        (["transmission.tolerance=0.5"], "transmission.tolerance", "to 0.1"),
        (["lattice.ny=1", "lattice.ly=1e15"], "lattice.ly", "GiB"),
    ],
)
def test_check_refuses_with_the_key_and_a_cure(deck, changes, key, words):
    printed = command(deck, *FLAT, *changes, "--check", status=2).stderr
    assert key in printed and words in printed


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["fields.potential=200 * exp(-(x/9)**2)", "lattice.boundary_x=absorbing"], None),
        (["fields.potential=200 * (x > 29.9)"], None),
        (["fields.potential=200 * tanh((x - 28) / 0.2)"], None),
        (["fields.ay=2 * clip(x, -24, 24)"], None),
        (["fields.potential=200 * exp(-(x/12)**2)"], "not quite settled at the left and the right"),
        ([f"fields.potential=y * {BOX}"], "jump in the potential at the seam"),
        (["lattice.boundary_y=absorbing"], "boundary_y = absorbing has no effect"),
        ([f"fields.potential=y * {BOX}", "lattice.ny=1"], "vary along y, but with ny = 1"),
        (["surface.height=2 * exp(-(x/6)**2)", "model.strain=linear"], "linear strain model"),
    ],
)
def test_what_is_accepted_and_what_is_warned_of(deck, changes, words):
    flat = [each for each in FLAT if not changes[0].startswith(each[:14])]
    printed = command(deck, *flat, *changes, "--check").stderr
    assert printed.count("parqlb: warning:") == bool(words) and (words or "") in printed


def test_no_more_waves_are_taken_than_fit(monkeypatch):
    sheet = Sheet(Lattice(8, 400, 5, 10), potential=lambda x, y: (abs(x) < 1) * (abs(y) < 2))
    monkeypatch.setattr(memory, "memory_of_node", lambda: 3e7)
    found = transmission(sheet, energies=[1.5], tolerance=1e-6)
    monkeypatch.setattr(memory, "memory_of_node", lambda: 2e7)
    with pytest.raises(InputError, match="GiB"):
        transmission(sheet, energies=[1.5], tolerance=1e-6)
    assert found.waves.max() < 100 and "fit in memory" in found.warnings[0]


def test_an_array_on_the_sites_is_its_function():
    def hill(x, y):
        return np.exp(-(x**2) - 2 * np.sin(np.pi * y / 8) ** 2)

    lattice = Lattice(64, 32, 10, 8)
    fields = hill, hill(lattice.x(range(64)), lattice.y(range(32)))
    exact, spline = (transmission(Sheet(lattice, potential=u), energies=[1]) for u in fields)
    # A cubic spline is off by 5/384 of the cell to the fourth times the fourth derivative.
    assert spline.transmission == pytest.approx(exact.transmission, abs=1e-4)


def test_the_table_the_csv_and_the_json_agree_with_the_datasets(run, tmp_path, capsys):
    found = open_run(run[0]).results
    assert found.energy.tolist() == [150, 60, 120, 230, 180, 140, 200]
    order, total = np.argsort(found.energy), found.conductance.sum(axis=0)
    rows = np.array(re.findall(r"^ +(\d+) +([\d.]+) ± (\S+) +(\d+) ", run[1], re.MULTILINE), float)
    assert rows[:, 0].tolist() == sorted(found.energy)
    assert rows[:, 1] == pytest.approx(total[order], abs=1e-4)
    assert rows[:, 3].tolist() == [2, 6, 6, 6, 6, 6, 10]  # the thresholds are 103 meV apart

    assert not spectroscopy.main([str(run[0]), "--json", "--csv", str(tmp_path / "g.csv")])
    report = json.loads(capsys.readouterr().out)
    table = np.genfromtxt(tmp_path / "g.csv", delimiter=",", names=True)
    assert table["conductance"] == pytest.approx(total[order]) == report["conductance"]
    assert report["valleys"]["Kp"]["fano"] == pytest.approx(table["fano"])

    assert not spectroscopy.main([str(run[0]), "--at-energy=230", f"--csv={tmp_path}/modes.csv"])
    modes = np.genfromtxt(tmp_path / "modes.csv", delimiter=",", names=True)
    assert modes["transmission_Kp"].sum() == pytest.approx(found.conductance[1, 3])
    sines = modes["ky_per_nm"] * found.attributes["energy_scale"] / 230
    assert len(modes) == 5 and np.sin(np.radians(modes["angle_K"])) == pytest.approx(sines)
    assert found.main_values(found.choose())["conductance_2"] == total[1]
    with pytest.raises(InputError, match="nearest energies are 200 and 230"):
        found.plot(energy=229)


def test_the_pictures_show_the_datasets(run):
    found = open_run(run[0]).results
    curve = found.plot().axes[0].lines[0].get_ydata()
    assert curve == pytest.approx(found.conductance.sum(axis=0)[np.argsort(found.energy)])
    in_k, in_kp = found.transmission[:, 3, np.isfinite(found.angle[0, 3])]
    above, below = found.plot(energy=230).axes
    assert above.lines[1].get_ydata() == pytest.approx(in_kp)
    assert below.lines[0].get_ydata() == pytest.approx((in_k - in_kp) / (in_k + in_kp))
    assert len(found.plot(what="transmission", valley="K").axes) == 2  # with the colour bar
    # So few modes are drawn as lines. Each has its transmission where it passes an energy.
    lines = found.plot(what="transmission").axes[0].collections[0]
    drawn = {
        tuple(ends[0]): t for ends, t in zip(lines.get_segments(), lines.get_array(), strict=True)
    }
    angles = found.angle[0, 3, np.isfinite(found.angle[0, 3])]
    assert [drawn[angle, 230] for angle in angles] == in_k.tolist()


@pytest.mark.slow
def test_a_relaxed_sheet_is_stopped_and_resumed_on_other_ranks(deck, tmp_path):
    # A pattern along y relaxes within about its period over 2π, and so leaves the leads alone.
    changes = [
        "surface.height=0.4 * exp(-(x/7)**2) * cos(2*pi*y/ly)",
        *("surface.relax=elastic", "lattice.ly=24", "lattice.nx=48"),
    ]
    arguments = deck, *changes, "output.checkpoint_every=1", "-o", tmp_path, "--resume"
    stopped = python(ROOT / "tests/interrupted_command.py", "SIGUSR1", 2, *arguments, status=75)
    part = open_run(tmp_path).results
    done = np.isfinite(part.conductance[0])
    assert "stopped by SIGUSR1" in stopped.stdout and "unfinished" in part.table()
    assert done[0] and not done[-1] and np.isnan(part.transmission[:, -1]).all()
    assert "resuming from step" in parqlb(*arguments, ranks=2).stdout

    found, settings = open_run(tmp_path).results, read_deck(deck, changes)
    expected = transmission(settings.sheet(), **vars(settings.settings.transmission))
    assert found.finished and expected.fano.max() > 1e-4
    for name in ("transmission", "transmission_error", "fano", "waves", "slices"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, 1e-12)
