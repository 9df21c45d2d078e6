import tracemalloc

import numpy as np
import pytest
from surface_files import sites

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.model.random_fields import RandomField

BOX = Lattice(61, 47, 50.0, 37.0)


@pytest.mark.parametrize("lattice", [BOX, Lattice(200, 1, 50.0), Lattice(200, 4, 50.0)])
def test_the_sample_itself_has_zero_mean_and_the_stated_rms(lattice):
    values = RandomField(lattice, 0.3, 5.0, seed=1)(*sites(lattice))
    assert abs(values.mean()) < 1e-7
    assert values.std() == pytest.approx(0.3, rel=1e-6)


def test_correlation_and_distribution_are_gaussian_in_a_large_box():
    lattice = Lattice(900, 900, 900.0)
    values = RandomField(lattice, 2.0, 3.0, seed=5)(*sites(lattice)) / 2
    for lag in [(0, 0), (2, 0), (0, 3), (2, -2), (6, 0), (20, 9)]:
        measured = (values * np.roll(values, lag, (0, 1))).mean()
        assert measured == pytest.approx(np.exp(-np.dot(lag, lag) / 9), abs=0.02)
    assert (values**4).mean() / values.var() ** 2 == pytest.approx(3, abs=0.1)


def test_periodic_and_with_its_true_gradient():
    field, (x, y), step = RandomField(BOX, 1.0, 6.0, seed=2), sites(BOX, 0.37), 1e-3
    np.testing.assert_allclose(field(x + 50, y - 37), field(x, y), atol=1e-7)
    slope_x, slope_y = field.gradient(x, y)
    np.testing.assert_allclose(
        slope_x * 2 * step, field(x + step, y) - field(x - step, y), atol=1e-7
    )
    np.testing.assert_allclose(
        slope_y * 2 * step, field(x, y + step) - field(x, y - step), atol=1e-7
    )


def test_any_block_has_the_bits_of_the_whole():
    x, y = sites(BOX)
    whole, part = RandomField(BOX, 1.0, 4.0, seed=3), RandomField(BOX, 1.0, 4.0, seed=3)
    expected = np.stack([whole(x, y), *whole.gradient(x, y)])
    for rows in np.array_split(np.arange(61), [1, 20, 20, 43]):
        for columns in np.array_split(np.arange(47), [1, 18]):
            block = x[rows], y[:, columns]
            values = np.stack([part(*block), *part.gradient(*block)])
            assert values.tobytes() == expected[:, rows][:, :, columns].tobytes()


def test_refining_the_lattice_keeps_the_field():
    finer = Lattice(122, 94, 50.0, 37.0)
    coarse, fine = (RandomField(lattice, 1.0, 4.0, 7)(*sites(lattice)) for lattice in (BOX, finer))
    np.testing.assert_allclose(fine[::2, ::2], coarse, atol=1e-7)


@pytest.mark.parametrize("other", [{"seed": 2}, {"seed": 1, "stream": "disorder"}])
def test_seeds_and_streams_are_independent(other):
    lattice = Lattice(200, 200, 200.0)
    first = RandomField(lattice, 1.0, 2.0, seed=1)(*sites(lattice))
    assert abs((first * RandomField(lattice, 1.0, 2.0, **other)(*sites(lattice))).mean()) < 0.05


def test_a_block_of_a_huge_lattice_needs_no_global_array():
    lattice = Lattice(10**6, 10**6, 1e6)
    tracemalloc.start()
    field = RandomField(lattice, 1.0, 4.0, seed=1)
    values = field(lattice.x(range(100)), lattice.y(range(100)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    assert values.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("rms", "length", "key"), [(-1, 5, "rms"), (1, 0.01, "length"), (1, 26, "length")]
)
def test_refusals_name_the_key(rms, length, key):
    with pytest.raises(InputError) as caught:
        RandomField(BOX, rms, length, 1, "disorder")
    assert caught.value.key == f"fields.disorder_{key}"
