"""A sheet that moves is drawn as it is at each state's time."""

import re
import shutil

import h5py
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from parqlb import open_run
from parqlb.cli import plot
from parqlb.cli.pictures import Pictures


def bump(x, y, t):
    return 0.04 * t * np.exp(-((x - 0.3 * t) ** 2 + y**2) / 18)


def with_bump(sheet_run, directory, t):
    """A copy of the run that claims another surface, since no picture checks Ψ against it."""
    height = f"height = 0.04 * {t} * exp(-((x - 0.3 * {t})**2 + y**2) / 18)"
    shutil.copytree(sheet_run, directory)
    for path in directory.rglob("*.h5"):
        with h5py.File(path, "r+") as file:
            deck = re.sub("height = .*", height, open_run(sheet_run).attributes["deck"])
            file.attrs["deck"] = deck.replace("scheme = unitary", "scheme = chebyshev")
            file.attrs["time_dependent"] = "surface.height" * (t == "t")
    return directory


@pytest.fixture(scope="module")
def runs(sheet_run, tmp_path_factory):
    """One that moves; one that is held as the first is at its third snapshot; and that time."""
    home, time = tmp_path_factory.mktemp("moving"), open_run(sheet_run).snapshots[2].time
    return with_bump(sheet_run, home / "a", "t"), with_bump(sheet_run, home / "b", time), time


def numbers_in(figure):
    axes = figure.axes[0]
    if axes.name == "3d":
        return np.append(axes.get_zlim(), axes.collections[0]._facecolor3d)
    lines = [path.vertices for each in axes.collections for path in each.get_paths()]
    return np.concatenate([np.ravel(part) for part in (axes.images[0].get_array().data, *lines)])


@pytest.mark.parametrize("name", ["density", "surface", "energy", "height", "pseudo-field"])
def test_a_picture_is_that_of_the_sheet_held_at_its_time(runs, name):
    *directories, time = runs
    arguments = (plot._parser().parse_args([str(d), "--time", repr(time)]) for d in directories)
    moving, held = (numbers_in(Pictures(each, [], [name]).draw(name)) for each in arguments)
    assert moving == pytest.approx(held, rel=1e-6, abs=1e-9)


def test_a_snapshot_draws_its_own_contours(runs):
    moving, held = (numbers_in(open_run(run).snapshots[2].plot()) for run in runs[:2])
    assert moving == pytest.approx(held)


def test_the_animation_follows_the_sheet_on_one_scale(runs, tmp_path, monkeypatch):
    seen, draw = [], FigureCanvasAgg.draw

    def note(canvas):
        density, height = canvas.figure.axes[:2]
        (image,) = height.images
        seen.append((image.get_array().T.copy(), image.get_clim(), len(density.collections)))
        draw(canvas)

    monkeypatch.setattr(FigureCanvasAgg, "draw", note)
    assert plot.main([str(runs[0]), "animation", "-o", str(tmp_path)]) == 0
    states = open_run(runs[0]).snapshots
    heights = np.array([bump(state.x[:, None], state.y, state.time) for state in states])
    shown, scales, contours = zip(*seen[1:], strict=True)
    assert np.array(shown) == pytest.approx(heights)
    assert scales == (pytest.approx((0, heights.max())),) * 5 and set(contours) == {1}
    with Image.open(tmp_path / "animation.gif") as movie:
        assert movie.n_frames == 5
