import shutil

import h5py
import numpy as np
import pytest
from launch import INPUTS
from PIL import Image
from small_run import command
from synthetic import ladder, run_of

from parqlb import Lattice, Sheet, landau_levels, open_run
from parqlb.analysis.saved_states import density_figure
from parqlb.cli import plot
from parqlb.results.plots import maps
from parqlb.results.plots.sheet import SheetPictures
from parqlb.results.plots.style import AxisUnits


def drawn(source, directory, *arguments, status=0):
    assert plot.main([str(source), *arguments, "-o", str(directory)]) == status
    return {path.stem for path in directory.glob("*")}


@pytest.mark.parametrize("points", [512, 20])
def test_the_density_is_drawn_the_right_way_up_with_units(sheet_run, monkeypatch, points):
    monkeypatch.setattr(maps, "MAP_POINTS", points)
    run = open_run(sheet_run)
    figure = density_figure(run.snapshots[0], {"": range(4)}, AxisUnits.of(run.attributes))
    axes = figure.axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$x$ (nm)", "$y$ (nm)")
    assert max(axes.images[0].get_array().shape) <= points

    figure.draw_without_rendering()
    pixels, left, bottom, _ = axes.images[0].make_image(None)
    brightness = pixels[..., :3].sum(axis=2).astype(float) ** 4
    row, column = (np.average(index, weights=brightness) for index in np.indices(brightness.shape))
    centre = axes.transData.inverted().transform((left + column, bottom + row))
    assert centre == pytest.approx((6, -2.5), abs=0.2)


def test_pictures_are_drawn_by_name(sheet_run, tmp_path):
    names = ["valleys", "momentum", "maps", "pseudo-field"]
    assert drawn(sheet_run, tmp_path, *names) == set(names)


@pytest.mark.slow
def test_by_default_all_that_a_run_has_data_for_is_drawn(sheet_run, tmp_path):
    assert drawn(sheet_run, tmp_path) == set(plot.PICTURES) - {"levels", "dos", "potential", "mass"}
    with Image.open(tmp_path / "animation.gif") as movie:
        assert movie.n_frames == 5


def test_one_column_is_drawn_as_curves(tmp_path):
    overrides = ["lattice.nx=256", "lattice.ny=1", "output.snapshot_every=640"]
    command(INPUTS / "ripple.ini", *overrides, "-o", tmp_path / "run")
    names = ["levels", "density", "surface", "current", "animation"]
    assert drawn(tmp_path / "run", tmp_path / "plots", *names, "--time", "500") == set(names)


def test_a_deck_is_drawn_before_it_is_run(tmp_path):
    names = drawn(INPUTS / "ripple.ini", tmp_path, "lattice.ny=1", "--format", "svg")
    assert names == {"sheet", "height", "strain", "velocity"}
    assert {path.suffix for path in tmp_path.iterdir()} == {".svg"}


def test_a_run_without_its_height_file_is_drawn_as_far_as_possible(sheet_run, tmp_path, capsys):
    run = shutil.copytree(sheet_run, tmp_path / "run")
    with h5py.File(run / "series.h5", "r+") as file:
        file.attrs["deck"] = file.attrs["deck"].replace("height =", "height_file = lost.txt ;")
    assert drawn(run, tmp_path / "plots", "density") == {"density"}
    assert "lost.txt" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spectrun"], "did you mean spectrum?"),
        (["dos"], "dos: it needs a run with initial.kind"),
        (["lattice.nx=8"], "only a deck"),
    ],
)
def test_bad_requests_name_the_cause(sheet_run, tmp_path, capsys, arguments, message):
    assert drawn(sheet_run, tmp_path, *arguments, status=2) == set()
    assert message in capsys.readouterr().err


def test_the_potential_and_the_mass_are_drawn_in_the_decks_units(tmp_path):
    fields = {"potential": lambda x, y: 3 * x, "scalar_potential": lambda x, y: -20 * (x > 0)}
    sheet = Sheet(Lattice(8, 1, 8.0), units="physical", mass=5, **fields)
    pictures = SheetPictures(sheet)
    for figure, expected in (
        (pictures.potential(), lambda x: 3 * x),
        (pictures.mass(), lambda x: 5 + 20 * (x > 0)),
    ):
        (axes,) = figure.axes
        x, values = axes.lines[0].get_data()
        assert len(x) > 500 and values == pytest.approx(expected(x))
        assert axes.get_ylabel().endswith("(meV)")
    names = drawn(INPUTS / "klein.ini", tmp_path, "fields.scalar_potential=x*y/1e4")
    assert names == {"velocity", "potential", "mass"}


def test_labels_are_drawn_only_on_a_ladder_and_can_be_switched_off(sheet_run):
    def texts(run, labels):
        figure = landau_levels(run).plot(labels=labels)
        return {text.get_text() for text in figure.axes[0].texts}, figure.axes[0].get_title("right")

    numbers, title = texts(run_of(ladder(np.arange(5))), True)
    assert {"0", "1", "4"} <= numbers and title.startswith("ξ = 1.0")
    assert texts(run_of(ladder(np.arange(5))), False) == (set(), "")
    assert texts(open_run(sheet_run), True) == (set(), "no Landau ladder")
