"""A transmission at very many energies: what its map shows, and the memory that outputs take."""

import dataclasses
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
from dense_results import written
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg

from parqlb import Lattice, Sheet, open_run, transmission
from parqlb.analysis.run import results_from
from parqlb.kinds.transmission import results as transmission_results


def made_up(energy, modes):
    """The datasets and attributes of a run in which every mode is open and half of it passes."""
    small = transmission(Sheet(Lattice(8, 1, 8, 8)), energies=[1])
    datasets = {name: getattr(small, name) for name in ("x", "y", "valley")}
    for name in ("conductance_error", "transmission_error", "fano", "unitarity", "waves", "slices"):
        datasets[name] = np.repeat(getattr(small, name), len(energy), axis=1)
    datasets |= {
        "energy": np.array(energy, float),
        "ky": np.linspace(-1, 1, modes),
        "angle": np.tile(np.linspace(-89, 89, modes), (2, len(energy), 1)),
        "transmission": np.full((2, len(energy), modes), 0.5),
        "conductance": np.full((2, len(energy)), modes / 2),
    }
    return datasets, {**small.attributes, "energy_range": np.array([min(energy), max(energy)])}


def shuffled(count):
    return np.random.default_rng(0).permutation(np.linspace(1, 2, count))


def peak_bytes(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("energy", "modes", "valleys"),
    [(shuffled(1200), 5, [0, 1]), ([1, 2, 1.6, *np.linspace(1.3, 1.3001, 30)], 2000, [0])],
    ids=["many energies", "many modes, close energies and unlike valleys"],
)
def test_a_peak_and_a_dip_at_one_energy_and_mode_show_in_the_pixels(energy, modes, valleys):
    datasets, attributes = made_up(energy, modes)
    features = {(11, modes // 4): 1.0, (20, 3 * modes // 4): 0.0}
    for place, value in features.items():
        datasets["transmission"][(valleys, *place)] = value
    figure = results_from(datasets, attributes).plot(what="transmission")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, axes = np.asarray(canvas.buffer_rgba())[::-1], figure.axes[0]
    for (row, mode), value in features.items():
        at = axes.transData.transform((datasets["angle"][0, row, mode], energy[row]))
        x, y = np.rint(at).astype(int)
        near = pixels[y - 2 : y + 3, x - 2 : x + 3].astype(int)
        assert np.abs(near - colormaps["magma"](value, bytes=True)).max(axis=-1).min() <= 1
    # No cell can fall between two pixels, and so there are no more cells than pixels.
    corners = axes.collections[0].get_coordinates()
    corners = axes.transData.transform(corners.reshape(-1, 2)).reshape(corners.shape)
    assert np.diff(corners[0, :, 0]).min() >= 1 and np.diff(corners[:, 0, 1]).min() >= 1


def test_a_map_of_many_energies_follows_a_smooth_transmission():
    datasets, attributes = made_up(shuffled(1200), 3)
    datasets["transmission"][:] = datasets["energy"][:, None] - 1
    (mesh,) = results_from(datasets, attributes).plot(what="transmission").axes[0].collections
    edges = mesh.get_coordinates()[:, 0, 1]
    drawn = mesh.get_array().filled(np.nan).T + 1
    assert np.all((edges[:-1] - 1e-12 <= drawn) & (drawn <= edges[1:] + 1e-12))


def test_energies_that_are_given_twice_are_drawn_once():
    figure = results_from(*made_up([1.5, 1, 1.5, 1.5, 1], 3)).plot(what="transmission")
    assert [line.get_label().split()[0] for line in figure.axes[0].lines] == ["1", "1.5"]


def test_large_datasets_stay_in_their_file_until_a_user_asks_for_them(tmp_path, monkeypatch):
    monkeypatch.setattr(transmission_results, "_READ_AT_ONCE", 1000)
    monkeypatch.setattr(transmission_results, "_SLAB", 48_000)
    datasets, attributes = made_up(shuffled(60), 8000)
    datasets["transmission"] *= np.random.default_rng(1).random((2, 60, 8000))
    datasets["angle"][:, :, 3:] = datasets["angle"][:, 7] = np.nan
    directory = written(tmp_path / "run", datasets, attributes)

    def tabulate():
        results = open_run(directory).results
        assert len(results.table(rows=None).splitlines()) > 60
        assert results.report()["open_modes"].count(6) == 59
        results.to_csv(tmp_path / "curves.csv")
        results.to_csv(tmp_path / "modes.csv", "modes")

    assert peak_bytes(tabulate) < datasets["angle"].nbytes / 2
    listed = np.genfromtxt(tmp_path / "modes.csv", delimiter=",", names=True)
    rows = [row for row in np.argsort(datasets["energy"]) if row != 7]
    assert listed["transmission_Kp"] == pytest.approx(datasets["transmission"][1, rows, :3].ravel())

    results, pickled = open_run(directory).results, pickle.dumps(open_run(directory).results)
    copy = dataclasses.replace(results)
    shutil.rmtree(directory)
    for each in (results, copy, pickle.loads(pickled)):
        for name in ("transmission", "angle"):
            assert type(getattr(each, name)) is np.ndarray
            assert np.array_equal(getattr(each, name), datasets[name], equal_nan=True)


def test_small_results_outlive_their_directory(tmp_path):
    results = open_run(written(tmp_path / "run", *made_up([1, 2], 400))).results
    shutil.rmtree(tmp_path / "run")
    assert results.transmission.sum() == 800


@pytest.mark.slow
def test_the_pictures_of_10_000_energies_take_less_than_one_of_their_datasets(tmp_path):
    datasets, attributes = made_up(shuffled(10_000), 400)
    datasets["transmission"][0] = 1
    directory = written(tmp_path / "run", datasets, attributes)

    def draw(what, energy):
        open_run(directory).results.plot(tmp_path / "picture.png", what, energy=energy)

    for options in (("conductance", None), ("transmission", 2), ("transmission", None)):
        assert peak_bytes(draw, *options) < datasets["transmission"].nbytes
