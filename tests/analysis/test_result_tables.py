"""What the tables and the titles of a spectrum and of eigenstates say."""

import math
import re

import numpy as np
import pytest
from dense_results import diagonalised, eigenstates_data, moments_of, spectrum_data, written

from parqlb import Lattice, Sheet, open_run
from parqlb.analysis import gather
from parqlb.analysis.run import results_from
from parqlb.methods.moments import Moments
from parqlb.results.text import spans

RING = 2 * math.pi / 16  # the lowest level above 0


@pytest.fixture(scope="module")
def ring():
    sheet = Sheet(Lattice(16, 1, 16))
    return sheet, diagonalised(sheet)


@pytest.fixture
def states_at(ring):
    """In meV, from 0 to 200, and the same in both valleys."""

    def make(energy, error, **more):
        datasets, attributes = eigenstates_data(*ring, (0, 200), units="physical", **more)
        count = len(energy)
        datasets |= {name: datasets[name][: 2 * count] for name in ("ky", "psi")}
        datasets |= {"energy": np.tile(energy, 2), "error": np.tile(error, 2)}
        datasets["valley"] = np.repeat([1, -1], count)
        return results_from(datasets, attributes | {"energy_scale": 658.0}, ring[0])

    return make


def rows(results, **options):
    return results.table(**{"valley": "K"} | options).split("\n\n")[1].splitlines()[2:]


@pytest.mark.parametrize(
    ("energy", "error", "counts"),
    [
        ([151.73, 158.14], [3, 9.9], [1, 1]),
        ([151.73, 151.73, 158.14, 158.14], [9.9] * 4, [2, 2]),
        ([100, 100.01, 100.019], [0.1, 0.03, 0.2], [3]),
        ([100, 100.015, 100.03], [2, 1, 3], [2, 1]),  # each is close enough to the middle one
        ([100, 100.01], [1e-3, 1e-3], [1, 1]),
    ],
)
def test_states_share_a_row_only_if_its_energy_is_true_of_each(states_at, energy, error, counts):
    peaks = states_at(energy, error).peaks("K")
    assert [peak.states for peak in peaks] == counts
    assert np.repeat([peak.energy for peak in peaks], counts) == pytest.approx(energy, abs=0.02)


def test_energies_have_the_digits_of_their_errors_and_differ(states_at):
    energy = [-1e-9, 46.513276, 114.123456789012, 150.01, 150.04, 190.4]
    results = states_at(energy, [1e-3, 1.7, 1e-11, 5, 5, 30])
    printed = ["0.0000", "46.5", "114.12346", "150.01", "150.04", "190"]
    lines = rows(results)
    assert [line.split()[0] for line in lines] == printed
    assert {line.index(".") for line in lines[:-1]} == {lines[-1].index("190") + 3}
    assert [peak["energy"] for peak in results.report()["valleys"]["K"]["peaks"]] == energy
    titles = [axes.get_title("left") for axes in results.plot(states=[1, 10]).axes]
    assert titles == ["state 1, $E$ = 46.5 meV", "state 10, $E$ = 150.04 meV"]


def test_a_row_names_its_states_as_psi_counts_them(states_at):
    results = states_at([50, 50, 50, 90, 120, 120], [0.1] * 6)
    assert [row.split()[-1] for row in rows(results)] == ["0-2", "3", "4-5"]
    chosen = rows(results, valley="Kp", energy_range=(80, 130))
    assert [row.split()[-1] for row in chosen] == ["9", "10-11"]
    assert spans([4, 0, 2, 1]) == "0-2, 4"


def test_bands_give_their_median_error(states_at):
    text = str(states_at([50, 90, 120.123], [1e-6, 2e-6, 0.22], ky_count=2))
    assert "(meV), with errors of up to 0.22 (median 2e-06)" in text and " 120.12\n" in text


def test_valleys_are_listed_once_only_if_they_agree(states_at):
    results = states_at([50, 50, 90], [0.1] * 3)
    lines = str(results).splitlines()
    assert "K and Kp agree" in lines[2] and lines[4].split() == ["50.00", "0.10", "2", "0-1", "3-4"]
    results = states_at([50, 50, 90.0], [0.1] * 3)
    results.energy[-1] += 0.21
    assert "Valley K: 3 states" in str(results) and "Valley Kp: 3 states" in str(results)


@pytest.mark.parametrize("momenta", [1, 2, 40])
def test_a_long_table_fits_a_screen_and_counts_what_it_leaves_out(ring, momenta):
    datasets, attributes = eigenstates_data(*ring, (-9, 9), ky_count=momenta)
    energy = np.tile(np.linspace(-8, 8, 401), 2 * momenta)
    valley = np.tile(np.repeat([1, -1], 401), momenta)
    ky = np.repeat(np.arange(momenta) / 7, 802)
    datasets |= {
        "energy": energy + 0.01 * valley,
        "error": 0 * ky + 1e-4,
        "valley": valley,
        "ky": ky,
    }
    results = results_from(datasets, attributes)
    short, whole = results.table(), results.table(rows=None)
    assert len(short.splitlines()) <= 30 and max(map(len, whole.splitlines())) <= 100
    listed = [len(re.findall(r"\d\.\d\d000\b", text)) for text in (short, whole)]
    more = sum(map(int, re.findall(r"and (\d+) more \w+: --all", short.replace(",", ""))))
    assert listed[0] + more == listed[1] == len(energy)
    assert " 0.01000" in short and "-0.01000" in short  # the levels nearest to zero


def test_the_arrays_of_eigenstates_have_named_axes_and_units(states_at):
    arrays = states_at([50, 90], [0.1] * 2).arrays()
    assert arrays["psi"].axes == ("state", "component", "x", "y") and "chern" not in arrays
    assert (arrays["energy"].axes, arrays["energy"].unit) == (("state",), "meV")


@pytest.mark.parametrize("energy_range", [(0.2, 0.6), (0.15, 0.25)])
def test_a_whole_basis_has_no_noise(ring, energy_range):
    datasets, attributes = spectrum_data(*ring, energy_range, 0.02, 32, maps=[RING])
    levels = [energies for energies, _ in ring[1].values()]
    _, stored = moments_of(levels, np.tile(32 * np.eye(32), (2, 1, 1)), 0.02)
    stored["basis"] = np.array(32)
    datasets |= stored | Moments(**stored).curves(energy_range, 0.02)
    results = results_from(datasets, attributes, ring[0])
    text = str(results)
    assert "errors leave out the grid" in text and "could belong to a neighbour" in text
    assert not any(word in text for word in ("noise", "random vector", "%", "maps"))
    assert ("the DOS has no peak" in text) == (energy_range[1] < RING)
    for each, is_noisy in ((attributes, False), (attributes | {"vectors": 31}, True)):
        (axes,) = results_from(datasets, each, ring[0]).plot(what="stm").axes
        assert ("±" in axes.get_legend_handles_labels()[1][0]) == is_noisy


def test_the_table_has_the_users_points_and_then_all_the_line(ring):
    sites = [(3, 0), (1, 0), *((i, 0) for i in range(4, 13))]
    text = str(results_from(*spectrum_data(*ring, (0.2, 0.6), 0.02, 0, sites, line_points=9)))
    places = [line.split("(")[1].split(",")[0] for line in text.splitlines() if " at (" in line]
    assert places == ["-5", "-7", "-4", "-2", "0", "2", "4"]
    assert "Left out: 4 points" in text and "0 random" not in text


def test_a_gathered_spectrum_without_vectors_has_the_peaks_of_its_first_point(ring, tmp_path):
    data = spectrum_data(*ring, (0.2, 0.6), 0.02, 0, [(8, 0), (2, 0)])
    data[0]["ldos"][1] = 0
    run = open_run(written(tmp_path, *data))
    found = [gather.Row("ring", {}, "finished", gather.results_of(run), tmp_path)]
    table = gather.table(found)
    for energies in (table["peak1_K"] + table["peak1_Kp"], gather.peak_table(found)["energy"]):
        assert energies == pytest.approx([RING] * 2, abs=1e-4)
    assert "LDOS at (0, 0)" in table["level_notes"][0]
    assert not {"peak2_K", "peak1_K_states", "states"} & set(table)
    gather.write_series_hdf5(tmp_path / "gathered.h5", found)
    assert gather.is_gathered(tmp_path / "gathered.h5")


def with_spin(datasets, names, axis):
    """Two thirds of each density go to the spin up, and one third to the spin down."""
    labels = np.array(["A up", "B up", "A down", "B down"], "S")
    split = {n: np.concatenate([2 * datasets[n] / 3, datasets[n] / 3], axis) for n in names}
    return datasets | split | {"component": labels}


def test_a_spectrum_with_spin_lists_each_component_and_sums_them(ring, tmp_path):
    datasets, attributes = spectrum_data(*ring, (0.2, 0.6), 0.02, 2, [(3, 0)], [RING])
    names = "ldos", "ldos_error", "ldos_moments", "ldos_map", "ldos_map_error"
    plain = results_from(datasets, attributes, ring[0])
    spin = open_run(written(tmp_path, with_spin(datasets, names, 2), attributes)).results
    assert "counted with spin" in str(spin) and "counted without spin" in str(plain)
    assert spin.broadened(0.03).ldos_map.shape == (0, 2, 4, 16, 1)
    for what, name in (("curves", "ldos_0"), ("maps", "ldos")):
        spin.to_csv(tmp_path / "spin.csv", what, sublattice="B")
        plain.to_csv(tmp_path / "plain.csv", what, sublattice="B")
        four, two = (
            np.genfromtxt(tmp_path / f"{each}.csv", delimiter=",", names=True)
            for each in ("spin", "plain")
        )
        assert four[name] == pytest.approx(two[name])
        assert four[f"{name}_K_B_down"] == pytest.approx(two[f"{name}_K_B"] / 3)
    labels = [line.get_label() for line in spin.plot(what="ldos").axes[0].lines]
    assert labels == ["A + B", "A up", "B up", "A down", "B down"]


def test_eigenstates_with_spin_map_each_component(ring):
    datasets, attributes = eigenstates_data(*ring, (0.2, 0.6))
    plain = results_from(datasets, attributes, ring[0])
    spin = results_from(with_spin(datasets, ["psi"], 1), attributes, ring[0])
    assert spin.ldos(RING, 0.02)[:, 2:] == pytest.approx(plain.ldos(RING, 0.02) / 9)
    (axes,) = spin.plot(energy=RING, broadening=0.02, valley="K", sublattice="A").axes
    labels = [line.get_label() for line in axes.lines]
    assert labels == ["valley K, sublattice A up", "valley K, sublattice A down"]
