"""Maps are interpolated for the eye, which must neither invent structure nor hide it."""

import numpy as np
import pytest
from figure_checks import faults
from matplotlib.backends.backend_agg import FigureCanvasAgg

from parqlb.results.plots import style
from parqlb.results.plots.maps import MapGrid, map_figure
from parqlb.results.plots.smooth import fine_places, refined

POINTS = np.arange(32.0)
FINE = fine_places(POINTS)


def test_a_wave_of_five_points_is_recovered_between_them():
    def wave(x):
        return np.cos(2 * np.pi * x[:, None] / 5 + 0.6) * np.sin(2 * np.pi * x / 7)

    inner = np.ix_(*2 * [(FINE > 5) & (FINE < 26)])
    # A quintic spline errs by about 2 / (5 - 1)^6 along each axis; straight lines err by 0.19.
    assert np.abs(refined(wave(POINTS)) - wave(FINE))[inner].max() < 2e-3


def test_a_step_neither_rings_nor_leaves_its_cell():
    fine = refined(np.where(POINTS > 10, 3.0, -1.0))
    assert set(fine[FINE <= 10]) == {-1} and set(fine[FINE >= 11]) == {3}
    assert (np.diff(fine) >= 0).all()


def test_a_density_stays_positive_and_a_spike_gets_no_halo():
    assert refined(np.random.default_rng(1).random((20, 20)) ** 8).min() >= 0
    assert not refined(1.0 * (POINTS == 9))[np.abs(FINE - 9) >= 1].any()


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (4, 1), (5, 6), (512, 7), (700, 700)])
def test_the_size_is_bounded(shape):
    fine = refined(np.ones(shape))
    assert np.allclose(fine, 1)
    assert all(n <= size <= max(n, 640) for n, size in zip(shape, fine.shape, strict=True))


def test_a_coarse_map_is_drawn_without_blocks_and_keeps_its_values():
    x = POINTS[:8]
    ramp = x[:, None] + 0 * x
    figure = map_figure(MapGrid.thinned(x, x), {"": ramp}, "", style.AxisUnits(), "", "gray")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, box = np.asarray(canvas.buffer_rgba()), figure.axes[0].bbox
    row = pixels[len(pixels) // 2, int(box.x0) + 5 : int(box.x1) - 5, 0].astype(int)
    assert np.ptp(row) > 250 and np.abs(np.diff(row)).max() <= 2  # blocks would jump by 36
    assert np.array_equal(figure.axes[0].images[0].get_array(), ramp.T)


def test_the_check_of_figures_sees_collisions_and_missing_titles():
    figure, panels = style.new_figure(1, 2)
    for axes in panels:
        axes.plot([0, 1])
        axes.text(0.5, 0.5, "one")
    panels[0].text(0.52, 0.5, "two")
    assert len(faults(figure)) == 4
    panels[0].texts[1].remove()
    for axes in panels:
        style.title_panel(axes, "a line")
    assert faults(figure) == []
