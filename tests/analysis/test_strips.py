"""A fan is smooth between its runs only where they tell what lies between them."""

import numpy as np
import pytest

from parqlb.analysis.plots.strips import Case, strips

ENERGY, WIDTH = np.linspace(-0.2, 3, 641), 0.03


def lines_at(levels):
    return np.exp(-0.5 * ((ENERGY[:, None] - levels) / WIDTH) ** 2).sum(axis=1)


def landau(field):
    return lines_at(np.sqrt(2 * abs(field) * np.arange(20)))


def drawn(spectrum_at, places, is_field=True, missing=()):
    cases = [Case(place, ENERGY, spectrum_at(place)) for place in places if place not in missing]
    return strips(cases, np.array(places), is_field)


@pytest.mark.parametrize(
    ("spectrum_at", "places"),
    [
        (landau, [1.0, 1.2, 1.4]),  # a level moves by up to nine widths
        (landau, [-1.4, -1.2, -1.0]),
        (lambda b: lines_at([1 + b / 20, 2]), [1.0, 1.2, 1.4]),  # these do not rise as √B
    ],
)
def test_what_is_drawn_between_two_runs_is_the_spectrum_there(spectrum_at, places):
    edges, values = drawn(spectrum_at, places)[1]
    exact = np.transpose([spectrum_at(place) for place in (edges[1:] + edges[:-1]) / 2])
    # Levels a third of a width apart blend to within (1/3)² / 8 of a peak; the grid adds a little.
    # Near the top only one neighbour is known, whose lines are up to a tenth too wide or narrow.
    error = np.abs(values - exact)
    assert len(edges) > 100 and error[ENERGY < 2.7].max() < 0.02 and error.max() < 0.1


def test_runs_that_are_unlike_keep_their_own_strips():
    for edges, values in drawn(landau, [1.0, 1.2, 1.4], is_field=False):
        assert len(edges) == 2 and np.array_equal(values[:, 0], landau(edges.mean().round(9)))


def test_nothing_is_drawn_in_place_of_a_run_that_is_missing():
    found = drawn(landau, [1.0, 1.2, 1.4], missing=[1.2])
    np.testing.assert_allclose([edges for edges, _ in found], [(0.9, 1.1), (1.3, 1.5)])
