"""The numbers that are read from a spectrum and from eigenstates."""

import json
import math
import pickle

import h5py
import numpy as np
import pytest
from dense_results import (
    diagonalised,
    eigenstates_data,
    moments_of,
    spectrum_data,
    written,
)
from launch import python

from parqlb import InputError, Lattice, Sheet, density_of_states, landau_levels, open_run
from parqlb.analysis.run import results_from
from parqlb.cli import levels, spectroscopy
from parqlb.kinds.eigenstates.degeneracy import degenerate_groups
from parqlb.kinds.spectrum.peaks import dos_peaks
from parqlb.methods.moments import TRUNCATION, Moments, gaussian, window
from parqlb.results import counted

FLUX = 4
TORUS = Lattice(16, 16, 16, boundary_x="magnetic")
FIELD = 2 * math.pi * FLUX / 16**2
LANDAU = np.sqrt(2 * FIELD * np.arange(3))
RANGE, BROADENING, SITES = (-0.02, 0.7), 0.015, [(8, 8), (2, 5)]
LATTICE_ERROR = 1e-4  # at most, up to E Δx = 0.63 and at order 12


@pytest.fixture(scope="module")
def torus():
    sheet = Sheet(TORUS, b=FIELD)
    return sheet, diagonalised(sheet)


@pytest.fixture(scope="module")
def spectrum(torus, tmp_path_factory):
    data = spectrum_data(*torus, RANGE, BROADENING, 24, SITES, [0, LANDAU[1]])
    return written(tmp_path_factory.mktemp("spectrum"), *data)


@pytest.fixture(scope="module")
def states(torus, tmp_path_factory):
    return written(tmp_path_factory.mktemp("states"), *eigenstates_data(*torus, (-0.1, 0.7)))


def printed(capsys, command, *arguments, status=0):
    assert command.main([str(each) for each in arguments]) == status
    return capsys.readouterr()[bool(status)]


def columns_of(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def random_traces(energies, broadening, vectors, seeds):
    """The weight of a random vector on a level is exponentially distributed."""
    polynomials, stored = moments_of([energies], np.zeros((1, vectors, len(energies))), broadening)
    for seed in seeds:
        weights = np.random.default_rng(seed).exponential(size=(1, vectors, len(energies)))
        yield Moments(**stored | {"moments": weights @ polynomials})


def test_the_peaks_are_the_landau_levels_with_their_flux_quanta(spectrum):
    results = open_run(spectrum).results
    for valley in ("K", "Kp"):
        zero, *others = peaks = results.peaks(valley)
        assert [peak.energy for peak in peaks] == pytest.approx(LANDAU, abs=LATTICE_ERROR)
        assert zero.states is None
        for peak in others:
            assert abs(peak.states - FLUX) < 4 * peak.states_error < 8 * math.sqrt(FLUX / 24)
    assert str(results).count("cut off by the range") == 1  # for both valleys
    for point in results.report()["points"]:
        found = [peak["energy"] for peak in point["peaks"]]
        assert found[-2:] == pytest.approx(LANDAU[1:], abs=LATTICE_ERROR)


@pytest.mark.parametrize("vectors", [1, 2, 16])
def test_noise_on_an_even_density_gives_no_peak(vectors):
    for traces in random_traces(np.linspace(-1, 1, 800), 0.02, vectors, range(20)):
        assert dos_peaks(traces, 0, "K", (-0.8, 0.8), 0.02) == []


def test_the_ripples_beside_a_huge_level_are_no_peaks():
    _, stored = moments_of([[-1, 0.2, 1]], np.array([[[1, 1e7, 1]]]), 0.01)
    exact = Moments(**stored | {"basis": np.array(1)})
    assert dos_peaks(exact, 0, "K", (0.35, 0.8), 0.01) == []
    (peak,) = dos_peaks(exact, 0, "K", (0, 0.8), 0.01)
    assert abs(peak.states - 1e7) < peak.states_error < 1e3


@pytest.mark.parametrize("width", [0.01, 0.06])
def test_the_errors_of_a_peak_cover_its_scatter(width):
    """Of 100 seeds 68 ± 5 lie within one error. The wide peak is five broadenings wide."""
    side = width * np.random.default_rng(0).normal(size=150)
    energies = np.concatenate([0.3 + side, 0.3 - side, [1]])
    found = [
        dos_peaks(t, 0, "K", (-0.2, 0.8), 0.0125)
        for t in random_traces(energies, 0.0125, 8, range(100))
    ]
    peaks = [max(peaks, key=lambda peak: peak.states) for peaks in found]
    assert 53 <= sum(abs(peak.energy - 0.3) < peak.error for peak in peaks) <= 83
    assert 53 <= sum(abs(peak.states - 300) < peak.states_error for peak in peaks) <= 83


def test_a_count_is_the_trace_of_its_window(spectrum):
    results = open_run(spectrum).results
    with h5py.File(spectrum / "results.h5") as file:
        moments = Moments.among(file)
    parts = [moments.trace(v, lambda e: window(e, 0.2, 0.45, BROADENING)) for v in (0, 1)]
    assert results.states_between(0.2, 0.45, "Kp") == pytest.approx(parts[1], rel=1e-6)
    total = parts[0][0] + parts[1][0], math.hypot(parts[0][1], parts[1][1])
    assert results.states_between(0.2, 0.45) == pytest.approx(total, rel=1e-6)
    with pytest.raises(InputError, match="reaches beyond"):
        results.states_between(0, 5)


def test_a_wider_broadening_gives_the_exact_ldos_and_no_maps(torus, spectrum):
    results = open_run(spectrum).results
    wider = results.broadened(0.05, (0.1, 0.6))
    energies, vectors = torus[1]["Kp"]
    weights = np.abs(vectors.reshape(2, 16, 16, -1)[1, 2, 5]) ** 2
    exact = weights @ gaussian(energies[:, None] - wider.energy, 0.05)
    assert wider.ldos[1, 1, 1] == pytest.approx(exact, abs=TRUNCATION * exact.max())
    assert (wider.energy[0], wider.energy[-1], len(wider.ldos_map)) == (0.1, 0.6, 0)
    assert len(results.broadened(BROADENING, (0.1, 0.6)).ldos_map) == 2
    with pytest.raises(InputError, match=r"allow 0\.015 or more"):
        results.broadened(0.01)


def test_a_level_holds_its_flux_quanta(states):
    peaks = open_run(states).results.peaks()
    assert [(p.valley, p.states) for p in peaks] == [("K", FLUX)] * 3 + [("Kp", FLUX)] * 3
    assert [peak.energy for peak in peaks] == pytest.approx([*LANDAU] * 2, abs=LATTICE_ERROR)


@pytest.mark.parametrize(
    ("energy", "error", "groups"),
    [
        ([1, 1 + 1e-13, 2], [0, 0, 0], [[0, 1], [2]]),
        ([1, 1.001, 1.002], [1e-3, 2e-3, 2e-3], [[0, 1, 2]]),
        ([1, 1.4, 2], [0.01, 1, 0.01], [[0], [1], [2]]),  # it could belong to either
        ([1, 1, 2], [0.01, 2, 0.01], [[0, 1], [2]]),
        ([1, 1.5], [1e-9, 1], [[0], [1]]),
        ([0, 1, 2, 3], [0.6] * 4, [[0, 1], [2, 3]]),  # no chain
        ([1, 2], [math.nan, math.inf], [[0], [1]]),
    ],
)
def test_states_are_one_level_only_if_they_agree(energy, error, groups):
    found = degenerate_groups(np.array(energy, float), np.array(error, float), 1e-12, math.inf)
    assert found == groups


@pytest.mark.parametrize("ny", [1, 4])
def test_the_ldos_of_eigenstates_is_per_area_of_the_plane(ny):
    lattice = Lattice(24, ny, 12, ly=3 if ny > 1 else None)
    sheet = Sheet(lattice, kind="curved", height=lambda x, y: np.sin(np.pi * x / 6))
    solved = diagonalised(sheet, ["Kp"])
    results = results_from(*eigenstates_data(sheet, solved, (-0.5, 1.5)), sheet)
    energies, vectors = solved["Kp"]
    exact = np.abs(vectors) ** 2 @ gaussian(energies - 0.5, 0.1) / (0.5 * (0.75 if ny > 1 else 1))
    assert results.ldos(0.5, 0.1) == pytest.approx(exact.reshape(1, 2, 24, ny), rel=1e-10)
    with pytest.raises(InputError, match=r"broadening below 0\.0811, or widen"):
        results.ldos(1.2, 0.1)


def test_what_eigenstates_cannot_give_is_refused(torus):
    datasets, attributes = eigenstates_data(*torus, (-0.1, 0.7))
    with pytest.raises(InputError, match="bands give no LDOS"):
        results_from(datasets, attributes | {"ky_count": 2}).ldos(0.3, 0.01)
    del datasets["psi"]
    unfinished = results_from(datasets, attributes | {"finished": False})
    assert "states may be missing" in str(unfinished)
    with pytest.raises(InputError, match="--resume"):
        unfinished.ldos(0.3, 0.01)


def test_a_valley_without_states_is_still_listed(torus):
    empty = results_from(*eigenstates_data(*torus, (0.1, 0.2), valley="Kp"))
    assert "\n\nValley Kp: 0 states\n" in str(empty)
    assert empty.ldos(0.15, 0.01).shape == (1, 2, 16, 16)


def test_a_spectrum_without_vectors_has_no_numbers(torus):
    datasets, attributes = spectrum_data(*torus, RANGE, 0.1, 0, SITES, [0], finished=False)
    datasets["ldos"][1] = np.nan
    results = results_from(datasets, attributes)
    report = json.loads(json.dumps(results.report(), allow_nan=False))
    assert (report["peaks"], report["states"], report["points"][1]["peaks"]) == ([], None, None)
    assert "nan" not in str(results) and "not run yet" in str(results)


def test_a_run_has_results_in_place_of_a_series(states, sheet_run):
    run = open_run(states / "results.h5")
    assert (run.series, run.finished, run.warnings, run.final) == ({}, True, [], None)
    assert open_run(sheet_run).results is None
    for function in (landau_levels, density_of_states):
        for source in (states, run, run.results):
            with pytest.raises(InputError, match=r"\.results"):
                function(source)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({}, "is not a run"),
        ({"calculation": "later"}, "upgrade"),
        ({"calculation": "spectrum"}, "cannot read"),
    ],
)
def test_another_file_of_that_name_is_refused(tmp_path, attributes, message):
    with pytest.raises(InputError, match=message):
        open_run(written(tmp_path, {}, attributes))


def test_large_datasets_act_as_arrays_until_the_run_is_replaced(torus, tmp_path):
    datasets, attributes = eigenstates_data(*torus, (-0.1, 0.1), deck="one")
    psi, whole = open_run(written(tmp_path, datasets, attributes)).results.psi, datasets["psi"]
    for use in (abs, np.conj, lambda a: a[-1, :, ::2], lambda a: a[[3, 1]], lambda a: a.sum(0)):
        assert np.array_equal(use(pickle.loads(pickle.dumps(psi))), use(whole))
    written(tmp_path, datasets, attributes | {"deck": "another"})
    with pytest.raises(InputError, match="open the run again"):
        psi[0]


def test_the_json_has_each_valleys_peaks(spectrum, capsys):
    report = json.loads(printed(capsys, levels, spectrum, "--json", "--energy-range", 0.3, 0.55))
    assert [(peak["n"], round(peak["energy"], 3)) for peak in report["peaks"]] == [
        (None, 0.443)
    ] * 2
    (peak,) = report["valleys"]["Kp"]["peaks"]
    assert abs(peak["weight"] - FLUX) < 4 * peak["states_error"] and peak["error"] > 0


def test_the_csv_of_a_spectrum_has_its_curves_and_maps(spectrum, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(counted, "SITES_PER_SLAB", 10)
    results, curves, maps = open_run(spectrum).results, tmp_path / "a.csv", tmp_path / "b" / "m.csv"
    printed(capsys, spectroscopy, spectrum, "--csv", curves, "--broadening", 0.03)
    wider, found = results.broadened(0.03), columns_of(curves)
    assert found["dos"] == pytest.approx(wider.dos.sum(axis=0))
    assert found["dos_error"] == pytest.approx(np.hypot(*wider.dos_error))
    assert found["ldos_1_Kp_A"] == pytest.approx(wider.ldos[1, 1, 0])

    options = ["--at-energy", 0.443, "--zoom", -2, 2, 0, 3, "--sublattice", "B"]
    printed(capsys, spectroscopy, spectrum, "--map-csv", maps, *options)
    found = columns_of(maps).reshape(5, 4)
    assert (found["x"][:, 0].tolist(), found["y"][0].tolist()) == ([-2, -1, 0, 1, 2], [0, 1, 2, 3])
    assert found["ldos_Kp_B"] == pytest.approx(results.ldos_map[1, 1, 1, 6:11, 8:12])
    assert found["ldos_error"] == pytest.approx(
        np.hypot(*results.ldos_map_error[1, :, 1, 6:11, 8:12])
    )


def test_the_csv_of_eigenstates_has_a_row_for_each(states, tmp_path):
    results = open_run(states).results
    results.to_csv(tmp_path / "a.csv", valley="Kp", energy_range=(0.3, 0.5))
    found = columns_of(tmp_path / "a.csv")
    assert found["state"].tolist() == [16, 17, 18, 19] and set(found["valley"]) == {-1}
    assert found["energy"] == pytest.approx(results.energy[16:20], rel=1e-14)
    results.to_csv(tmp_path / "a.csv", energy=0.4, broadening=0.02)
    assert columns_of(tmp_path / "a.csv")["ldos_K_B"] == pytest.approx(
        results.ldos(0.4, 0.02)[0, 1].ravel()
    )


@pytest.mark.parametrize(
    ("command", "run", "options", "message"),
    [
        (levels, "spectrum", "--max-n 3", "--max-n: has no meaning"),
        (levels, "spectrum", "--energy-range 5 6", "outside the run's energies"),
        (levels, "states", "{run}", "give it alone"),
        (spectroscopy, "spectrum", "{run}", "give it alone"),
        (spectroscopy, "spectrum", "--broadening nan", "positive"),
        (spectroscopy, "spectrum", "--at-energy 0.3 --map-csv {file}", "nearest is at 0.443"),
        (spectroscopy, "spectrum", "--broadening 0.1 --map-csv {file}", "its own broadening"),
        (spectroscopy, "states", "--broadening 0.1", "broadening: has no meaning"),
        (spectroscopy, "states", "--sublattice A", "sublattice: has no meaning"),
        (spectroscopy, "states", "--at-energy 0.3 --map-csv {file}", "both an energy and"),
        (spectroscopy, "sheet_run", "--map-csv {file}", "run.kind = evolution"),
    ],
)
def test_an_option_without_meaning_is_refused(
    command, run, options, message, request, capsys, tmp_path
):
    run = request.getfixturevalue(run)
    words = [word.format(run=run, file=tmp_path / "a.csv") for word in options.split()]
    assert message in printed(capsys, command, run, *words, status=2)
    assert not list(tmp_path.iterdir())


def test_a_table_loads_nothing_heavy(spectrum, states):
    code = "import sys, parqlb; [str(parqlb.open_run(run).results) for run in sys.argv[1:]]"
    code += "; print(*sys.modules)"
    loaded = python("-c", code, str(spectrum), str(states)).stdout.split()
    assert "h5py" in loaded and not {"mpi4py", "numba", "scipy", "matplotlib"} & set(loaded)
