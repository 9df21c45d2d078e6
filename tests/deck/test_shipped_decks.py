"""Every deck in inputs/ runs, and can be had with --example.

tests/manual/test_figures.py runs each to its end.
"""

import h5py
import numpy as np
import pytest
from launch import INPUTS
from scipy.interpolate import CubicSpline
from small_run import command

from parqlb import landau_levels, open_run
from parqlb.deck import read_deck
from parqlb.deck.examples import example_names, write_example
from parqlb.errors import InputError
from parqlb.runner.calculation import AUTO

NAMES = sorted(path.stem for path in INPUTS.glob("*.ini"))
SLOW = {
    "atoms",
    "charge",
    "dot_states",
    "hall",
    "hall_disorder",
    "klein",
}  # each takes several seconds


def given_grid(sites):
    """The keys of a spectrum whose maps come from the two random vectors of its DOS."""
    return [f"lattice.nx={sites}", f"lattice.ny={sites}", "spectrum.vectors=2", "run.verify=no"]


# What makes a deck short, if it has no steps to cut.
SHORT = {
    "bands": ["eigenstates.ky=-0.1,0.1"],
    "buckled": ["eigenstates.k_points=5", "eigenstates.chern=no", "run.accuracy=0.01"],
    "bump": given_grid(20),
    "charge": ["run.accuracy=0.02"],
    "conveyor": ["run.time=250"],
    "dot_states": ["eigenstates.energy_range=40,50"],
    "fan": [*given_grid(48), "spectrum.map_energies=110"],
    "floquet": [],
    "fold": ["lattice.nx=120", "run.k_grid=1,40", "spectrum.line_points=2", "run.verify=no"],
    "hall": ["lattice.ny=10", "parameters.quanta=2", "conductivity.energy_range=20,80"],
    "hall_disorder": ["run.valley=K", "conductivity.density=7.5/lx**2"],
    "hofstadter": ["parameters.periods=2", "fields.flux_quanta=3"],
    "klein_angles": ["transmission.energies=80"],
    "random_ripples": ["lattice.nx=128", "lattice.ny=128", "run.steps=4"],
    "valley_filter": ["transmission.energies=130"],
    "stm": [*given_grid(56), "spectrum.line_points=2"],
}


def test_the_examples_are_the_shipped_decks():
    assert example_names() == NAMES
    assert {"ripple", "flat", "eggbox"} <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_of_each_deck_reads_and_says_how_to_run_it(name, tmp_path):
    path = write_example(name, tmp_path)
    opening = path.read_text(encoding="utf-8").partition("\n[")[0]
    assert "Cost:" in opening and f"{name}.ini" in opening.partition("Run:")[2]
    assert read_deck(path).physics() == read_deck(INPUTS / f"{name}.ini").physics()


def assert_evolved(directory, sheet):
    with h5py.File(directory / "final.h5") as final:
        assert final.attrs["step"] == 4
        assert final["psi"].shape == (4, *sheet.lattice.shape)
        weight = sheet.amplitude_weight(final["x"][...][:, None], final["y"][...][None])
        probability = np.sum(np.abs(weight * final["psi"]) ** 2) * sheet.lattice.cell_area
    # Absorbing edges and the paper's scheme lose a little.
    assert probability == pytest.approx(1, abs=1e-2)


def assert_spectrum(directory, sheet):
    """The same vectors make the maps and the DOS, so a map sums to the DOS at its energy."""
    with h5py.File(directory / "results.h5") as results:
        assert results.attrs["finished"] and results.attrs["vectors"] == 2
        assert np.isfinite(results["ldos"]).all()
        assert results["ldos_map"].shape[-2:] == sheet.lattice.shape
        summed = np.sum(results["ldos_map"], axis=(2, 3, 4)) * sheet.lattice.cell_area
        dos = CubicSpline(results["energy"], np.transpose(results["dos"]))(results["map_energies"])
    assert np.all(dos > 0)
    # The spline's error, with four energies to a broadening, is below 1e-3 on a peak's flank.
    assert summed == pytest.approx(dos, rel=1e-3)


def assert_eigenstates(directory, sheet):
    with h5py.File(directory / "results.h5") as results:
        assert results.attrs["finished"]
        low, high = results.attrs["energy_range"]
        energy, psi = results["energy"][...], results["psi"][...]
    assert len(energy) and np.all((low <= energy) & (energy <= high))
    assert psi.shape == (len(energy), 2, *sheet.lattice.shape)
    assert np.sum(np.abs(psi) ** 2, axis=(1, 2, 3)) * sheet.lattice.cell_area == pytest.approx(1)


def assert_conductivity(directory, sheet):
    """Both decks have 65 meV in the gap above the zero level, or among its trapped states."""
    with h5py.File(directory / "results.h5") as results:
        assert results.attrs["finished"]
        hall = np.interp(65, results["chemical_potential"], results["sigma_xy"][0, 0])
    assert hall == pytest.approx(-0.5, abs=0.01)


def assert_transmission(directory, sheet):
    """Without a magnetic field both valleys conduct alike, and less than a flat sheet."""
    with h5py.File(directory / "results.h5") as results:
        assert results.attrs["finished"]
        in_k, in_kp = results["conductance"][:, 0]
        assert 1 < in_k < np.isfinite(results["angle"][0]).sum()
    assert in_k == pytest.approx(in_kp, abs=1e-6)


def assert_floquet_gap(directory, sheet):
    """Light of 120 meV and 6 mV/nm, whose e v_F A is ħ v_F e E / ħω."""
    gap = np.hypot(120, 2 * 658.2119569 * 6 / 120) - 120
    found = landau_levels(directory)
    lower, upper = found.peaks
    assert found.drive_energy == pytest.approx(120, rel=1e-9)
    assert abs(upper.energy - lower.energy - gap) < min(lower.error + upper.error, 1e-4 * gap)


def assert_carried_along(directory, sheet):
    """A packet that is bound to the ripple has its speed, 0.02 nm/fs."""
    series = open_run(directory).series
    time, x = series["time"], series["position"][:, 0]
    # It may shake in its well, by a small part of its width of 5 nm, while it goes as far.
    assert x == pytest.approx(-15 + 0.02 * time, abs=0.25)
    assert series["current"][:, 0].mean() == pytest.approx(0.02, abs=2 * 0.25 / time[-1])


def assert_mirrored(directory, sheet):
    """The fold is the same from both sides, and the ends of the line have like spectra."""
    left, right = open_run(directory).results.ldos.sum(axis=(1, 2))
    assert left == pytest.approx(right, rel=1e-3)


CHECKS = {
    "fold": assert_mirrored,
    "floquet": assert_floquet_gap,
    "conveyor": assert_carried_along,
    "evolution": assert_evolved,
    "spectrum": assert_spectrum,
    "eigenstates": assert_eigenstates,
    "conductivity": assert_conductivity,
    "transmission": assert_transmission,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in NAMES]
)
def test_a_copy_of_each_deck_runs(name, tmp_path):
    path, short = write_example(name, tmp_path / "decks"), SHORT.get(name, ["run.steps=4"])
    assert not command(path, *short, "-o", tmp_path / "run").stderr
    resolved = read_deck(tmp_path / "run/deck.ini")
    asked, recorded = read_deck(INPUTS / f"{name}.ini", short).physics(), resolved.physics()
    assert recorded == {key: recorded[key] if text == AUTO else text for key, text in asked.items()}
    check = CHECKS.get(name) or CHECKS[resolved.settings.run.kind]
    check(tmp_path / "run", resolved.sheet())


def test_an_example_never_replaces_a_users_file(tmp_path):
    path = write_example("Ripple.ini", tmp_path)
    assert write_example("ripple", tmp_path) == path
    path.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        write_example("ripple", tmp_path)
    assert path.read_text() == "mine"


def test_a_misspelt_example():
    with pytest.raises(InputError, match=r"did you mean eggbox\?"):
        write_example("egbox")
