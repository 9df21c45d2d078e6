"""Transmissions without a grid, and conductances that are averaged over the momentum."""

import numpy as np
import pytest
from launch import ROOT, parqlb
from numpy import cos, exp, pi
from small_run import command

from parqlb import InputError, Lattice, Sheet, open_run, transmission
from parqlb.methods.slicing.quadrature import Quadrature

CAVITY = ROOT / "tests/cases/cavity.ini"


def barrier(energy, ky, height, length):
    """Katsnelson, Novoselov and Geim's closed form, for any ratio of the height to the energy."""
    inside = np.sqrt((energy - height) ** 2 - ky**2 + 0j)
    reflected = (height * ky * length * abs(np.sinc(inside * length / pi))) ** 2
    return 1 / (1 + reflected / (energy**2 - ky**2))


def bump(x, y):
    return exp(-(x**2)) * (1.5 + cos(2 * pi * y / 5 + 0.3))


@pytest.mark.parametrize("ny", [1, None])
def test_the_integral_over_a_sharp_barrier(ny):
    sheet = Sheet(Lattice(ny=ny, lx=30, ly=7), potential=lambda x, y: 2.0 * (abs(x) < 10))
    found = transmission(sheet, energies=[0.5, 1.3, 2.0], accuracy=1e-6)
    angles = (np.arange(20_000) + 0.5) / 20_000 * pi - pi / 2
    for row, energy in enumerate(found.energy):
        passed = barrier(energy, energy * np.sin(angles), 2, 20)
        expected = 7 * energy / 2 * np.mean(passed * cos(angles))
        assert np.all(abs(found.conductance[:, row] - expected) < found.conductance_error[:, row])
        assert found.conductance_error[0, row] < 1e-6 * expected
        fano = np.average(1 - passed, weights=passed * cos(angles))
        assert found.fano[0, row] == pytest.approx(fano, abs=1e-5)
    assert not found.warnings and "integrated over k_y" in found.table()


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
def test_no_resonance_is_too_narrow_to_be_found(width):
    """Two peaks lie between the same two nodes, where a phase would not show them."""
    places = np.array([[0.3123], [0.3131], [0.77]])

    def peaks(x):
        return (width**2 / (width**2 + (x - places) ** 2)).sum(axis=0, keepdims=True)

    found, error = Quadrature(8, 2**16, True).integral(peaks, [0, 1], 8, lambda total: total / 100)
    expected = width * np.sum(np.arctan((1 - places) / width) + np.arctan(places / width))
    assert abs(found[0] - expected) < error < expected / 100


def test_a_cavity_is_integrated_without_its_grid_and_warned_with_it(tmp_path):
    energies = "transmission.energies=92.5, 115"
    warned = command(CAVITY, energies, "-o", tmp_path / "given").stderr
    assert warned.count("warning:") == 1 and "run.k_grid = auto" in warned
    assert open_run(tmp_path / "given").results.conductance[0, 0] == pytest.approx(55.700797)
    assert not command(CAVITY, energies, "run.verify=no", "-o", tmp_path / "quiet").stderr
    for name, cure in {"cured": "run.k_grid=auto", "open": "lattice.nx="}.items():
        assert not command(CAVITY, energies, cure, "-o", tmp_path / name).stderr
        found = open_run(tmp_path / name).results
        assert found.conductance[0, 0] == pytest.approx(54.4, abs=0.05)
    command(tmp_path / "open/deck.ini", "-o", tmp_path / "again")
    assert np.array_equal(open_run(tmp_path / "again").results.conductance, found.conductance)


def test_momenta_across_the_width_are_a_wider_tube():
    found = transmission(Sheet(Lattice(16, 32, 10, 5), potential=bump), energies=[1], k_grid=(1, 3))
    wide = transmission(Sheet(Lattice(16, 96, 10, 15), potential=bump), energies=[1])
    allowed = found.conductance_error + wide.conductance_error / 3
    assert np.all(abs(found.conductance - wide.conductance / 3) < allowed)
    assert found.fano == pytest.approx(wide.fano, abs=1e-3)


def test_coupled_modes_are_integrated_between_their_thresholds():
    """An odd gauge couples the modes of a straight barrier, whose closed form still holds."""

    def gauge(x, y):
        return exp(-(x**2)), 2 * pi * y / 5

    sheet = Sheet(
        Lattice(lx=12, ly=5),
        ax=lambda x, y: -2 * x * gauge(x, y)[0] * np.sin(gauge(x, y)[1]) / 2,
        ay=lambda x, y: 2 * pi / 5 * gauge(x, y)[0] * cos(gauge(x, y)[1]) / 2,
        potential=lambda x, y: 2.0 * (abs(x) < 1),
    )
    found = transmission(sheet, energies=[1.1], valley="K", accuracy=3e-3)
    angles = (np.arange(2000) + 0.5) / 2000 * pi - pi / 2
    expected = 5 * 1.1 / 2 * np.mean(barrier(1.1, 1.1 * np.sin(angles), 2, 2) * cos(angles))
    assert abs(found.conductance.item() - expected) < found.conductance_error < 3e-3 * expected
    assert found.waves.item() > 5 and not found.warnings


def test_a_grid_that_is_left_out_bounds_no_waves():
    sheet = Sheet(
        Lattice(lx=4, ly=420), potential=lambda x, y: 1e-3 * cos(y * pi / 210) * (x * x < 1)
    )
    found = transmission(sheet, energies=[1.01], valley="K", k_grid=(1, 1), tolerance=1e-2)
    assert found.waves.item() > 135 and found.conductance.item() == pytest.approx(135, abs=0.01)


def test_a_small_conductance_is_found_to_its_accuracy():
    """The tolerance alone would allow an error that is larger than the conductance."""
    sheet = Sheet(Lattice(ny=1, lx=40, ly=9), scalar_potential=lambda x, y: 2 * exp(-(x**2) / 9))
    keys = {"energies": [0.9], "valley": "K", "k_grid": (1, 1)}
    found = transmission(sheet, tolerance=0.1, accuracy=1e-4, **keys)
    expected = transmission(sheet, tolerance=1e-9, **keys).conductance
    assert abs(found.conductance - expected) < found.conductance_error < 1e-4 * expected < 1e-6


def test_an_accuracy_that_is_missed_is_told_with_one_that_can_be_had():
    sheet = Sheet(Lattice(ny=12, lx=6, ly=10), potential=lambda x, y: 2.0 * (np.hypot(x, y) < 2))
    keys = {"energies": [1.5], "valley": "K", "k_grid": (1, 1), "tolerance": 0.1}
    (text,) = transmission(sheet, accuracy=1e-5, **keys).warnings
    offered = float(text.rpartition("run.accuracy = ")[2].split()[0])
    assert not transmission(sheet, accuracy=offered, **keys).warnings


@pytest.mark.parametrize(
    ("lattice", "keys", "message"),
    [
        (Lattice(lx=10, angle=60), {}, r"lattice\.angle: .*a transmission"),
        (Lattice(lx=10), {"k_grid": (4, 4)}, r"run\.k_grid: .*use 1, 4"),
    ],
)
def test_what_a_transmission_cannot_take_is_refused(lattice, keys, message):
    with pytest.raises(InputError, match=message):
        transmission(Sheet(lattice), energies=[1], **keys)


@pytest.mark.slow
def test_the_error_of_a_relaxed_strain_is_measured_on_any_ranks(tmp_path):
    changes = [
        "surface.height=0.5 * exp(-(x/7)**2) * cos(2*pi*y/ly)",
        *("surface.relax=elastic", "lattice.ly=24", "run.k_grid=1, 1"),
        "transmission.energies=180, 200",
    ]
    deck = ROOT / "tests/cases/transmission.ini"
    parqlb(deck, *changes, "lattice.nx=", "lattice.ny=", "-o", tmp_path / "open", ranks=2)
    command(tmp_path / "open/deck.ini", "-o", tmp_path / "again")
    finer = "lattice.nx=400", "lattice.ny=200", "transmission.tolerance=1e-6"
    command(deck, *changes, *finer, "-o", tmp_path / "fine")
    found, again, fine = (open_run(tmp_path / name).results for name in ("open", "again", "fine"))
    np.testing.assert_allclose(again.conductance_error, found.conductance_error, 1e-6)
    assert np.all(abs(found.conductance - fine.conductance) < found.conductance_error)
