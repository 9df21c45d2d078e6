"""A run that chooses its grid fits its stencil too, and its errors stay honest."""

import warnings

import numpy as np
import pytest
from small_run import command

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.accuracy.echo import echo_bound
from parqlb.diagnostics.energy_window import resolved_range
from parqlb.kinds import trials
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.shared_noise import SharedNoise
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import whole_block

DECK = """\
[lattice]
lx = 48
[fields]
potential = 0.1 * cos(2*pi*x/16)
[run]
kind = spectrum
valley = K
k_grid = 1, 1
[spectrum]
energy_range = -1, 1
broadening = 0.1
vectors = 8
"""


def plane_waves(length, mass, top):
    """The levels of a flat column below `top`."""
    energies = np.hypot(2 * np.pi / length * np.arange(-200, 201), mass)
    return np.sort(np.append(energies, -energies)[np.tile(energies, 2) < top])


def codes(results):
    return [finding.code for finding in results.findings]


@pytest.fixture
def tried(monkeypatch):
    """The trials that have been run."""
    found, run = [], trials.Trials._run
    monkeypatch.setattr(
        trials.Trials, "_run", lambda own, each, *more: found.append(each) or run(own, each, *more)
    )
    return found


@pytest.mark.parametrize("mass", [0.0, 0.6, -0.6])
def test_fitted_taps_need_fewer_points_and_leave_no_spurious_state(mass):
    sheet, keys = Sheet(Lattice(lx=100, ny=1), mass=mass), {"energy_range": (-1, 1), "valley": "K"}
    fitted, taylors = parqlb.eigenstates(sheet, **keys), parqlb.eigenstates(sheet, k_max=0, **keys)
    true = abs(fitted.energy - plane_waves(100, mass, 1))
    assert np.all(true <= fitted.error) and fitted.error.max() < 1e-3
    assert len(fitted.x) < 0.8 * len(taylors.x) and taylors.attributes["wilson"] == 1.5
    assert fitted.attributes["precision"] == "double"
    stencil = {name: fitted.attributes[name] for name in ("k_max", "wilson")}
    matrix = parqlb.hamiltonian(sheet.on_grid(len(fitted.x), 1), **stencil)
    levels = np.linalg.eigvalsh(matrix.toarray())
    np.testing.assert_allclose(levels[abs(levels) < 1], fitted.energy, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "size", "periods", "keys"),
    [
        ("potential", 1.0, 10, {}),  # its side band passes a zero of the fitted W
        ("mass", 1.0, 10, {}),
        ("mass", 1.0, 10, {"accuracy": 0.1}),  # two grids miss its side band alike
        ("potential", 0.6, 6, {"accuracy": 0.1, "k_max": 0}),
    ],
)
def test_an_error_that_stalls_between_two_grids_is_still_stated(term, size, periods, keys):
    field = {term: lambda x, y: size * np.cos(2 * np.pi * periods * x / 10)}
    sheet = Sheet(Lattice(lx=10, ny=1), **field)
    found = parqlb.eigenstates(sheet, energy_range=(-0.5, 0.5), valley="K", **keys)

    k = np.diag(2 * np.pi / 10 * np.arange(-60, 61))
    wave = size / 2 * (np.eye(len(k), k=periods) + np.eye(len(k), k=-periods))
    exact = np.linalg.eigvalsh(np.block([[wave, k], [k, -wave if term == "mass" else wave]]))
    true = abs(found.energy[:, None] - exact).min(axis=1)
    assert np.all(true <= found.error) and found.error.max() <= 0.5 * keys.get("accuracy", 1e-3)


def test_only_the_axis_of_a_short_wave_gets_a_wider_band_and_a_step_gets_none():
    def chosen(potential):
        sheet = Sheet(Lattice(lx=16), potential=potential)
        keys = {"energy_range": (-0.8, 0.8), "broadening": 0.3, "valley": "K", "k_grid": (1, 1)}
        return parqlb.spectrum(sheet, points=[(1, 0)], vectors=0, **keys).attributes

    short = chosen(lambda x, y: 0.3 * np.cos(np.pi * x / 2))
    assert short["k_max"][0] > short["k_max"][1] > 0 and short["nx"] > 1.3 * short["ny"]
    assert not chosen(lambda x, y: 0.3 * (abs(x) < 3))["k_max"].any()


def test_a_cheap_pilot_judges_the_coarser_grid_and_a_rerun_repeats_it(tmp_path, tried):
    (tmp_path / "a.ini").write_text(DECK)
    said = command(tmp_path / "a.ini", "-o", tmp_path / "a").stdout
    first = parqlb.open_run(tmp_path / "a").results
    assert "\nstencil: fitted up to k_max = " in said and "single precision\n" in said
    assert len(tried) == 2 and (len(first.x), len(first.y)) == min(each.shape for each in tried)
    command(tmp_path / "a/deck.ini", "-o", tmp_path / "b")
    again = parqlb.open_run(tmp_path / "b").results
    np.testing.assert_array_equal(again.dos, first.dos)
    np.testing.assert_array_equal(again.dos_error, first.dos_error)


@pytest.mark.slow
def test_the_error_of_the_coarser_grid_covers_its_distance_from_plane_waves(tried):
    length, mass, size, periods, width = 44, -0.2, 0.15, 8, 0.08
    sheet = Sheet(
        Lattice(lx=length),
        mass=mass,
        potential=lambda x, y: size * np.cos(2 * np.pi * periods * x / length),
    )
    keys = {"energy_range": (-1, 1), "broadening": width, "valley": "K", "k_grid": (1, 1)}
    found = parqlb.spectrum(sheet, vectors=10**9, **keys)
    assert (len(found.x), len(found.y)) == min(each.shape for each in tried)

    k = 2 * np.pi / length * np.arange(-40, 41)
    one, wave = np.eye(len(k)), size / 2 * (np.eye(len(k), k=periods) + np.eye(len(k), k=-periods))
    blocks = (
        np.block(
            [[wave + mass * one, np.diag(k - 1j * ky)], [np.diag(k + 1j * ky), wave - mass * one]]
        )
        for ky in k[26:-26]
    )
    levels = np.concatenate([np.linalg.eigvalsh(each) for each in blocks])
    lines = np.exp(-(((found.energy[:, None] - levels) / width) ** 2) / 2)
    exact = lines.sum(axis=1) / (np.sqrt(2 * np.pi) * width)
    assert np.all(abs(found.dos[0] - exact) <= found.dos_error[0])
    assert found.dos_error.max() < 0.01 * exact.max()


@pytest.mark.filterwarnings("ignore::parqlb.ResolutionWarning")
@pytest.mark.parametrize(
    ("stencil", "serves"),
    [
        ({}, False),
        ({"k_max": 1.0, "wilson": 2.0}, True),
        ({"k_max": 1.65, "wilson": 2.0}, False),  # the error within so wide a band
        ({"k_max": 1.0, "wilson": 1.2}, False),  # a spurious cone in the range
    ],
)
def test_a_given_grid_is_checked_with_its_own_stencil(stencil, serves):
    sheet = Sheet(Lattice(nx=63, ny=1, lx=100), mass=0.1)
    found = parqlb.eigenstates(sheet, energy_range=(-1, 1), valley="K", **stencil)
    true = abs(found.energy[:, None] - plane_waves(100, 0.1, 2)).min(axis=1)
    assert (true.max() < 1e-3) == serves == (codes(found) == [])
    assert np.all(true <= found.error)


def test_the_resolved_range_follows_the_stencil():
    def top(**keys):
        return resolved_range(Sheet(Lattice(40, 40, 40)), Stencil(**keys), 0.01)[1]

    assert top(k_max=(1.6, 1.6), wilson=2) > 1.25 * top() > 1.25 * top(wilson=0.5)
    assert top(k_max=(1.6, 0), wilson=2) < 1.1 * top()


def test_single_precision_is_chosen_only_where_it_serves_and_else_warned_of():
    sheet = Sheet(Lattice(nx=8, ny=1, lx=8))
    keys = {"energy_range": (-0.1, 0.1), "points": [(0, 0)], "vectors": 0, "valley": "K"}
    keys |= {"verify": False, "k_grid": (1, 1), "broadening": 1.5e-3}
    for accuracy, precision in ((0.01, "single"), (1e-4, "double")):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = parqlb.spectrum(sheet, precision="auto", accuracy=accuracy, **keys)
        assert found.attributes["precision"] == precision
    with pytest.warns(parqlb.ResolutionWarning, match="run.precision = double"):
        parqlb.spectrum(sheet, precision="single", accuracy=1e-4, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"k_max": -1}, "from 0 up"),
        ({"k_max": (1, 1, 1)}, "one for each of x and y"),
        ({"k_max": np.nan}, "model.k_max"),
        ({"k_max": (1, 3)}, "at most 2.7 / dy = 2.7 on this grid"),
        ({"wilson": 0}, "model.wilson"),
        ({"wilson": 1e9}, "from 0.01 to 100"),
        ({"precision": "half"}, "double, single, auto"),
    ],
)
def test_a_bad_stencil_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        parqlb.eigenstates(Sheet(Lattice(8, 8, 8)), energy_range=(0, 1), **keys)


def test_a_point_is_interpolated_for_the_whole_band():
    offsets, waves = np.linspace(-0.5, 0.5, 5), np.linspace(0, 1.8, 30)

    def error(k_max):
        weights = Stencil(k_max=(k_max, 0)).interpolation(0, 1.0, offsets)
        found = weights @ np.exp(1j * np.outer(np.arange(-6, 7), waves))
        return abs(found - np.exp(1j * np.outer(offsets, waves))).max()

    # Chebyshev's nodes gain 2¹¹, of which the nearness of the shortest wave takes a factor of 10.
    assert error(1.8) < error(0) / 100 and error(1e-3) == pytest.approx(error(0), rel=1e-3)


def test_shared_noise_follows_a_short_wave_in_the_gauge():
    def vector(**gauge):
        hamiltonian = Hamiltonian(Sector(Sheet(Lattice(15, 7, 12), **gauge), 1), Stencil())
        return SharedNoise(hamiltonian, whole_block((15, 7)), 0, (3, 1)).vector(0, slice(None))

    # 𝒜 is the gradient of a phase that has one value at all three places of the noise.
    start, x = -6 + 4 * 0.382, -6 + 0.8 * np.arange(15)[:, None]
    turned = vector(ax=lambda x, y: np.cos(np.pi / 2 * (x - start)))
    phase = Sheet(Lattice(15, 7, 12)).charge * np.sin(np.pi / 2 * (x - start)) / (np.pi / 2)
    np.testing.assert_allclose(turned, vector() * np.exp(1j * phase), atol=1e-8)


@pytest.mark.parametrize("length", [20, 30, 40])
def test_the_echo_of_a_flat_box_is_within_its_bound(length):
    k, energies = 2 * np.pi / length * np.arange(-40, 41), np.linspace(0.6, 1, 41)
    levels = np.hypot(*np.meshgrid(k, k)).ravel()
    dos = np.exp(-((energies[:, None] - levels) ** 2) / 0.02).sum(axis=1) / np.sqrt(0.02 * np.pi)
    echo = abs(dos / (length**2 * energies / (2 * np.pi)) - 1).max()
    assert echo < echo_bound(Sheet(Lattice(8, 8, length)), (0.6, 1), 0.1, False) < 10 * echo


def test_orbits_need_no_trial_of_the_box_unless_they_drift(tried):
    def torus(period):
        box = Lattice(lx=48, boundary_x="magnetic")
        return Sheet(box, flux_quanta=80, potential=lambda x, y: np.cos(2 * np.pi * x / period) / 5)

    def bound(period):
        return echo_bound(torus(period).on_grid(8, 8), (-0.4, 0.4), 0.02, False)

    assert bound(1.5) < 1e-6 and bound(12) > 0.1
    sheet = Sheet(Lattice(lx=16, boundary_x="magnetic"), flux_quanta=30)
    found = parqlb.spectrum(sheet, energy_range=(-0.1, 0.1), broadening=0.15, vectors=2, valley="K")
    assert list(found.attributes["k_grid"]) == [1, 1] and not any(t.is_of_box for t in tried)
