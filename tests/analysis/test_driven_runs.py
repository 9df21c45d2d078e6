"""Quasi-energies of real runs, through Python and the commands."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest
from floquet import SIGMA_X, SIGMA_Y, SIGMA_Z, Floquet
from launch import INPUTS
from small_run import command

from parqlb import Lattice, Sheet, Simulation, Spinor, landau_levels, open_run, plot_sweep
from parqlb.analysis.peaks import columns
from parqlb.cli import gather, levels

PHOTONS = 80, 100


def half_gap(photon):
    return (np.hypot(photon, 2 * 658.2119569 * 6 / photon) - photon) / 2


@pytest.fixture(scope="module")
def lit(tmp_path_factory):
    """inputs/floquet.ini under light of two colours."""
    home = tmp_path_factory.mktemp("lit")
    for photon in PHOTONS:
        changes = f"parameters.photon={photon}", "run.time=400"
        command(INPUTS / "floquet.ini", *changes, "-o", home / str(photon))
    return home


def test_elliptic_light_on_a_massive_wave_splits_the_valleys_as_floquet_theory_says():
    omega, mass, ky, lattice = 0.7, 0.15, 0.2, Lattice(16, 1, 16)
    light = {
        "ax": lambda x, y, t: 0.25 * np.cos(omega * t),
        "ay": lambda x, y, t: 0.1 * np.sin(omega * t) + ky,
    }
    sheet, start = Sheet(lattice, mass=mass, **light), Spinor(psi1=1, psi2=1)
    simulation = Simulation(sheet, start, scheme="chebyshev")
    simulation.advance(time=100)
    found = landau_levels(simulation)
    for name, tau in (("K", 1), ("Kp", -1)):
        static = mass * SIGMA_Z + tau * ky * SIGMA_Y
        coupling = (0.25 * SIGMA_X - 0.1j * tau * SIGMA_Y) / 2  # an electron has p + A
        exact = Floquet(static, coupling, omega)
        energy, error, weight = columns(found.valleys[name].peaks)
        assert np.all(np.abs(energy - exact.energies) < error) and error.max() < 1e-4
        assert weight == pytest.approx(exact.weights / 2, abs=1e-4)
    assert len(found.peaks) == 4 and found.drive_energy == pytest.approx(omega)


def test_the_command_says_what_the_peaks_are(lit, capsys):
    assert levels.main([str(lit / "100")]) == levels.main([str(lit / "100"), "--json"]) == 0
    printed, warned = capsys.readouterr()
    report = json.loads(printed.splitlines()[-1])
    assert printed.startswith("Quasi-energies of") and "ħω = 100 meV" in printed and not warned
    assert (report["levels"], report["xi"]) == ([], None)
    for peak, exact in zip(report["peaks"], (-half_gap(100), half_gap(100)), strict=True):
        assert peak["n"] is None and abs(peak["energy"] - exact) < peak["error"] < 1e-3 * abs(exact)
    assert levels.main([str(lit / "100"), "--drive-period", "30"]) == 2
    assert "do not repeat after 30" in capsys.readouterr().err


def test_the_period_needs_no_height_file(lit, tmp_path):
    run = shutil.copytree(lit / "100", tmp_path / "run")
    with h5py.File(run / "series.h5", "r+") as file:
        lost = "[surface]\nheight_file = lost.txt\n"
        deck = open_run(lit / "100").attributes["deck"]
        file.attrs["deck"] = (
            deck.replace("[surface]\n", lost) if "[surface]" in deck else deck + lost
        )
    assert landau_levels(run).drive_energy == pytest.approx(100)


def test_a_table_and_its_fan_name_the_zone(lit, tmp_path):
    output, table = tmp_path / "all.h5", tmp_path / "table.csv"
    assert gather.main([str(lit), "-o", str(output), "--table", str(table)]) == 0
    rows = list(csv.DictReader(table.read_text(encoding="utf-8").splitlines()))
    assert [float(row["drive_energy"]) for row in rows] == pytest.approx(PHOTONS)
    assert [json.loads(row["peaks"])[1] for row in rows] == pytest.approx(
        half_gap(np.array(PHOTONS)), rel=1e-4
    )
    assert plot_sweep(output).axes[0].get_ylabel() == "quasi-energy $ε$ (meV)"


def test_the_series_plot_has_the_current_and_the_error_of_the_steps(lit):
    run = open_run(lit / "100")
    panels = {axes.get_ylabel(): axes.lines[-1].get_ydata() for axes in run.plot().axes}
    assert np.array_equal(panels["current (nm/fs)"], run.series["current"][:, 1])
    assert np.array_equal(panels[r"error of $\Psi$"], run.series["time_error"])
