"""The pictures of a spectrum and of eigenstates, and zoomed maps."""

import dataclasses
import pickle

import numpy as np
import pytest
from dense_results import diagonalised, eigenstates_data, spectrum_data, written

from parqlb import InputError, Lattice, Sheet, open_run
from parqlb.analysis.plots import states
from parqlb.analysis.run import results_from
from parqlb.analysis.saved_states import strided_densities
from parqlb.cli import plot, spectroscopy
from parqlb.results.plots import maps, sheet, style

RANGE = (-400, 400)
LINE = [(i, 3) for i in range(2, 9)]


@pytest.fixture(scope="module")
def bump():
    def height(x, y):
        return 0.6 * np.exp(-((x + 2) ** 2 + (y - 1) ** 2) / 8)

    made = Sheet(Lattice(12, 10, 24, 20), units="physical", height=height)
    return made, diagonalised(made)


@pytest.fixture
def spectrum(bump):
    return spectrum_data(*bump, RANGE, 40, 4, [(5, 5), *LINE], [100, 200], line_points=len(LINE))


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The figures of parqlb-plot by name, without the time that it takes to render them."""

    def draw(*arguments, status=0):
        figures = {}

        def keep(figure, path):
            return figures.setdefault(path.stem, figure) if path else figure

        with monkeypatch.context() as patch:
            patch.setattr(style, "save", keep)
            assert plot.main([*map(str, arguments), "-o", str(tmp_path)]) == status
        return figures

    return draw


def panels(figure):
    return {axes.get_title(): axes.images[0].get_array().T for axes in figure.axes if axes.images}


def test_maps_sum_the_valleys_unless_they_differ(bump, spectrum):
    datasets, attributes = spectrum
    figure = results_from(datasets, attributes, bump[0]).plot(energy=200)
    found = panels(figure)
    assert [title.split(", ±")[0] for title in found] == [
        f"$E$ = 200 meV\nvalley K + K′, sublattice {name}" for name in "AB"
    ]
    assert np.array_equal(list(found.values()), datasets["ldos_map"][1].sum(axis=0))
    assert figure.axes[0].collections, "the contours of the height"
    assert figure.axes[-1].get_ylabel() == "LDOS (states / meV nm²)"

    datasets["ldos_map"][:, 1] *= 1.3
    found = panels(results_from(datasets, attributes, bump[0]).plot(energy=100, sublattice="B"))
    assert [title.split("\n")[1][:9] for title in found] == ["valley K,", "valley K′"]
    assert np.array_equal(list(found.values()), datasets["ldos_map"][0, :, 1])


def test_an_open_sheet_shows_its_interior_unless_it_is_zoomed(bump, spectrum):
    datasets, attributes = spectrum
    attributes |= {"boundary_x": "absorbing", "interior": np.array([-8.0, 8, -10, 10])}
    results = results_from(datasets, attributes, bump[0])
    assert "outside the absorbing layers" in str(results)
    assert results.plot(what="stm", energy=100).axes[0].get_xlim() == (-9, 9)
    (shown,) = panels(results.plot(None, "stm", energy=100, zoom=(-12, -6, 0, 4))).values()
    assert np.allclose(shown, datasets["ldos_map"][0, ..., :4, 5:8].sum(axis=(0, 1)), 1e-14, 0)


def test_curves_and_the_line_show_the_chosen_parts(spectrum):
    datasets, attributes = spectrum
    datasets["ldos"][-1] = np.nan
    results = results_from(datasets, attributes)
    axes = results.plot(what="dos", valley="Kp").axes[0]
    assert np.array_equal(axes.lines[0].get_ydata(), results.dos[1])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (results.dos[1] + results.dos_error[1]).max()
    (axes,) = results.plot(what="ldos", sublattice="B").axes
    assert np.array_equal(axes.lines[0].get_ydata(), results.ldos[0, :, 1].sum(axis=0))
    axes = results.plot(what="line", valley="K", sublattice="B").axes[0]
    shown = axes.collections[0].get_array().filled(np.nan).T
    assert np.array_equal(shown, results.ldos[1:, 0, 1], equal_nan=True)
    assert (axes.get_xlabel(), axes.get_xlim()) == ("$x$ at $y$ = −4 (nm)", (-9, 5))


def test_eigenstates_that_a_script_has_changed_or_pickled_keep_their_pictures(bump):
    results = results_from(*eigenstates_data(*bump, RANGE))
    shifted = dataclasses.replace(results, energy=results.energy / 2)
    for each in (shifted, pickle.loads(pickle.dumps(shifted))):
        (line,) = each.plot(what="levels", valley="K").axes[0].lines
        assert np.array_equal(line.get_ydata(), results.energy[results.valley == 1] / 2)


def test_a_column_has_curves_in_place_of_maps_and_bands_coloured_by_position():
    column = Sheet(Lattice(64, 1, 40), b=0.125)
    datasets, attributes = eigenstates_data(column, diagonalised(column, ["K"]), (-0.1, 0.75))
    results = results_from(datasets, attributes)
    x, density = results.plot(states=[1]).axes[0].lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1)
    curve = results.plot(energy=0.5, broadening=0.02).axes[0].lines[1].get_ydata()
    assert np.array_equal(curve, results.ldos(0.5, 0.02)[0, 1, :, 0])

    datasets |= {"ky": np.array([0.1, 0.2, 0.3]), "position": np.array([[1, 0], [2, 0], [3, 0]])}
    bands = results_from(datasets, attributes | {"ky_count": 4})
    (dots,) = bands.plot().axes[0].collections
    assert np.array_equal(dots.get_offsets().T, [bands.ky, bands.energy])
    assert dots.get_array().tolist() == [1, 2, 3]
    assert [line.split()[0] for line in str(bands).splitlines()[4:7]] == ["0.1", "0.2", "0.3"]
    bands.error[2] = 0.1  # only an error that is larger than its dot gets a bar
    (bar,) = bands.plot().axes[0].collections[1].get_segments()
    assert bar[:, 1] == pytest.approx(bands.energy[2] + np.array([-0.1, 0.1]))


@pytest.mark.slow
def test_the_command_draws_all_that_there_is_data_for(bump, spectrum, tmp_path, drawn):
    maps = {"maps", "stm", "fourier"}
    assert set(drawn(written(tmp_path, *spectrum))) == {"dos", "ldos", "line", *maps}
    assert set(drawn(tmp_path, "--broadening", 60)) == {"dos", "ldos", "line"}
    assert spectroscopy.main([str(tmp_path), "--plot", str(tmp_path / "dos.svg")]) == 0
    assert "DOS (states / meV)" in (tmp_path / "dos.svg").read_text()
    datasets, attributes = spectrum_data(*bump, RANGE, 40, 0, LINE, [100], finished=False)
    datasets["ldos"][:] = np.nan
    assert not drawn(written(tmp_path, datasets, attributes))

    written(tmp_path, *eigenstates_data(*bump, RANGE))
    found = drawn(tmp_path, "--at-energy", 100, "--broadening", 40, "--states", 2, 5)
    assert set(found) == {"levels", "states", "maps", "stm", "fourier"}
    assert [title[:7] for title in panels(found["states"])] == ["state 2", "state 5"]
    assert set(drawn(written(tmp_path, *eigenstates_data(*bump, (10, 11))))) == {"levels"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("bands", "has no such picture"),
        ("animation", "has no such picture"),
        ("dos --sublattice A", "no meaning for dos"),
        ("--time 3", "--time: has no meaning"),
        ("--states 1", "states: has no meaning"),
        ("maps --zoom 100 200 0 5", "fewer than two grid points"),
        ("--zoom 5 0 0 5", "the lower first"),
    ],
)
def test_the_command_refuses_what_it_cannot_draw(
    spectrum, tmp_path, drawn, capsys, options, message
):
    assert not drawn(written(tmp_path, *spectrum), *options.split(), status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "dos"}, "must be one of bands"),
        ({"what": "bands"}, "several eigenstates.ky"),
        ({"states": [1000]}, "numbered from 0"),
        ({"states": [0.5]}, "must be an integer"),
        ({"states": [0], "energy": 3}, "do not go together"),
        ({"energy": 390, "broadening": 40}, "widen eigenstates.energy_range"),
    ],
)
def test_plot_refuses_what_it_cannot_draw(bump, options, message):
    with pytest.raises(InputError, match=message):
        results_from(*eigenstates_data(*bump, RANGE)).plot(**options)


def test_a_zoom_shows_every_site_of_a_map_that_is_otherwise_thinned(sheet_run, monkeypatch):
    monkeypatch.setattr(maps, "MAP_POINTS", 10)
    run, zoom, sites = open_run(sheet_run), (0, 6, -5, 0), np.s_[20:29, 6:13]
    (shown,) = panels(run.final.plot(zoom=zoom)).values()
    assert np.array_equal(shown, run.final.density()[sites])

    figure = run.maps[0].plot(zoom=zoom, valley="Kp", sublattice="A")
    density = np.abs(run.maps[0].psi()[1][sites]) ** 2
    assert np.array_equal(*panels(figure).values(), density / density.max())
    assert figure.get_suptitle().endswith("energy, valley K′, sublattice A")

    own = run.deck().sheet()
    (shown,) = panels(
        states.flow_figure(run.final, "energy", style.AxisUnits(), own, zoom)
    ).values()
    assert np.allclose(shown, strided_densities(own, run.final, (1, 1)).energy[sites], 1e-12, 0)
    # The sheet itself is sampled anew, at the middles of the picture's own cells.
    (image,) = sheet.SheetPictures(own, zoom).height().axes[0].images
    (left, right, bottom, top), shown = image.get_extent(), image.get_array().T
    assert (left, right, bottom, top) == pytest.approx(zoom, abs=0.6)
    x = np.linspace(left, right, 2 * len(shown) + 1)[1::2, None]
    y = np.linspace(bottom, top, 2 * shown.shape[1] + 1)[1::2]
    assert np.allclose(shown, own.height(x, y), 1e-10, 0)


@pytest.mark.slow
def test_the_command_zooms_every_map_of_an_evolution(sheet_run, drawn):
    figures = drawn(sheet_run, "--zoom", 0, 6, -5, 0)
    limits = {name: f.axes[0].get_xlim() for name, f in figures.items() if f.axes[0].images}
    assert set(limits) == set(figures) - {"spectrum", "series", "surface"}
    of_sheet = {"sheet", "height", "strain", "pseudo-field", "velocity"}  # these have finer cells
    for name, ends in limits.items():
        assert ends == pytest.approx((0, 6) if name in of_sheet else (-0.375, 6.375)), name
