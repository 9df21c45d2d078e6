"""Interpolation, crop, levelling, smoothing and taper against closed forms."""

import numpy as np
import pytest
from surface_files import sites

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.model.units import NATURAL
from parqlb.surfaces import load_height

BOX = Lattice(50, 36, 20.0, 12.0)
KX, KY = 2 * np.pi / 10, 2 * np.pi / 12


def eggbox(x, y):
    return np.sin(KX * x + 1) * np.cos(KY * y + 2)


def ramp(x, y):
    return 3 + 0.3 * x - 0.2 * y


@pytest.fixture
def sampled(tmp_path):
    def load(shape, samples=(64, 48), size=(20.0, 12.0), lattice=BOX, **options):
        heights = shape(*sites(Lattice(*samples, *size)))
        np.save(tmp_path / "h.npy", np.broadcast_to(heights, samples))
        options |= {"file_size": size, "file_orientation": "ij", "file_format": "matrix"}
        return load_height(tmp_path / "h.npy", lattice, NATURAL, **options)

    return load


def test_periodic_samples_converge_at_fourth_order_up_to_the_seam(sampled):
    x, y = sites(BOX, 0.77)
    coarse, fine = (sampled(eggbox, (n, n)) for n in (32, 64))
    errors = [np.abs(height(x, y) - eggbox(x, y)).max() for height in (coarse, fine)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)
    slope_x, slope_y = fine.gradient(x, y)
    np.testing.assert_allclose(slope_x, KX * np.cos(KX * x + 1) * np.cos(KY * y + 2), atol=1e-4)
    np.testing.assert_allclose(slope_y, -KY * np.sin(KX * x + 1) * np.sin(KY * y + 2), atol=1e-4)


@pytest.mark.parametrize("smoothing", [0, 1.0])
def test_edges_that_do_not_join_get_no_cliff(sampled, smoothing):
    slope_x, slope_y = sampled(ramp, smoothing=smoothing).gradient(*sites(BOX, 0.9))
    np.testing.assert_allclose(slope_x, 0.3, atol=1e-6)
    np.testing.assert_allclose(slope_y, -0.2, atol=1e-6)


def test_crop_is_centred_on_the_box(sampled):
    height = sampled(eggbox, (200, 150), (40.0, 30.0), crop=(3.1, 23.1, 15, 27))
    x, y = sites(BOX)
    np.testing.assert_allclose(height(x, y), eggbox(x + 13.1 - 20, y + 21 - 15), atol=1e-3)


def test_levelling_removes_the_least_squares_plane(sampled):
    x, y = sites(BOX)
    tilted = eggbox(x, y) + ramp(x, y) + 0.01 * x**2
    basis = np.stack(np.broadcast_arrays(1, x, y), axis=-1)
    plane = basis @ np.linalg.lstsq(basis.reshape(-1, 3), tilted.ravel())[0]
    height = sampled(lambda x, y: tilted, BOX.shape, level="plane")
    np.testing.assert_allclose(height(x, y), tilted - plane, atol=1e-9)


def test_smoothing_damps_a_wave_by_the_gaussian_factor(sampled):
    x, y = sites(BOX)
    damping = np.exp(-(KX**2 + KY**2) * 0.8**2 / 2)
    np.testing.assert_allclose(
        sampled(eggbox, smoothing=0.8)(x, y), damping * eggbox(x, y), atol=1e-5
    )


def test_taper_fades_a_small_scan_into_a_flat_sheet(sampled):
    height = sampled(lambda x, y: 5 + eggbox(x, y), lattice=Lattice(75, 50, 30.0), taper=3.0)
    x, y = sites(Lattice(75, 50, 30.0), 0.1)
    inside, outside = (abs(x) < 7) & (abs(y) < 3), (abs(x) >= 10) | (abs(y) >= 6)
    np.testing.assert_allclose(height(x, y)[inside], eggbox(x, y)[inside], atol=1e-4)
    assert not height(x, y)[outside].any()
    step = 1e-5
    slope_x, slope_y = height.gradient(x, y)
    np.testing.assert_allclose(
        slope_x * 2 * step, height(x + step, y) - height(x - step, y), atol=1e-12
    )
    np.testing.assert_allclose(
        slope_y * 2 * step, height(x, y + step) - height(x, y - step), atol=1e-12
    )


def bubble(x, y):
    return np.clip(1 - ((x - 3) ** 2 + (y - 1) ** 2) / 9, 0, None) ** 4


@pytest.mark.parametrize("lattice", [BOX, Lattice(50, 1, 20.0)])
@pytest.mark.parametrize("level", ["none", "plane"])
def test_a_taper_leaves_flat_edges_flat(sampled, level, lattice):
    background = ramp if level == "plane" else lambda x, y: 5
    height = sampled(
        lambda x, y: bubble(x, y) + background(x, y),
        BOX.shape,
        lattice=lattice,
        level=level,
        taper=2,
        taper_to="edges",
    )
    x, y = sites(lattice)
    np.testing.assert_allclose(height(x, y), bubble(x, y if lattice.ny > 1 else 0), atol=1e-9)


def test_a_wrinkle_that_crosses_the_taper_does_not_lift_the_background(sampled):
    keys = {"level": "plane", "taper": 2, "taper_to": "edges"}
    height = sampled(lambda x, y: bubble(x, 1) + ramp(x, y), BOX.shape, **keys)
    x, y = sites(BOX)
    assert np.abs(height(x[x < 0][:, None], y)).max() < 1e-9


def test_by_default_a_taper_fades_to_the_mean_and_tells_of_its_rim(sampled):
    height, mean = sampled(bubble, BOX.shape, taper=2), bubble(*sites(BOX)).mean()
    assert height(np.array([[-5.0]]), np.array([[0.0]])).item() == pytest.approx(-mean, abs=1e-9)
    assert f"a rim of {mean:.2g}, which taper_to = edges avoids" in height.summary
    assert "rim" not in sampled(bubble, BOX.shape, taper=2, taper_to="edges").summary


def test_one_number_is_the_size_of_a_square_and_an_assumed_orientation_is_told(tmp_path):
    path, heights = tmp_path / "h.txt", bubble(*sites(Lattice(16, 16, 12.0)))
    np.savetxt(path, heights, header="Width: 9 nm\nHeight: 9 nm\nValue units: nm")
    height = load_height(path, units="physical", file_size=120)
    assert (height.lattice.lx, height.lattice.ly) == (120, 120)
    assert "assumed to be the top one (file_orientation = image" in height.summary
    assert "assumed" not in load_height(path, units="physical", file_orientation="xy").summary


@pytest.mark.parametrize(("samples", "lattice"), [((64, 1), BOX), ((64, 47), Lattice(50, 1, 20.0))])
def test_a_profile_or_a_one_column_lattice_depends_on_x_alone(sampled, samples, lattice):
    height = sampled(eggbox, samples, lattice=lattice)
    x, y = sites(lattice)
    np.testing.assert_allclose(height(x, y), eggbox(x, 0), atol=1e-5)
    assert height(x, y).shape == (50, 1)
    assert height.gradient(x, y)[1].tolist() == [[0.0]]


@pytest.mark.parametrize(
    ("options", "key", "message"),
    [
        ({"size": (15.0, 12.0)}, "height_file", r"spans 15 in x, less than lattice\.lx = 20"),
        ({"crop": (5, 25, 0, 12)}, "crop", "spans x from 0 to 20"),
        ({"crop": (5, 2, 0, 12)}, "crop", "each minimum below"),
        ({"taper": 7.0}, "taper", "at most half"),
        ({"smoothing": 1e9}, "smoothing", "only 20 across"),
        ({"size": (2e9, 1e9)}, "height_file", "check the units"),
    ],
)
def test_refusals(sampled, options, key, message):
    with pytest.raises(InputError, match=message) as caught:
        sampled(eggbox, **options)
    assert caught.value.key == f"surface.{key}"


@pytest.mark.parametrize("shape", [eggbox, lambda x, y: eggbox(x, y) + ramp(x, y)])
def test_a_block_and_its_wrapped_halo_keep_their_bits_without_the_file(sampled, tmp_path, shape):
    whole, part = sampled(shape, (256, 256)), sampled(shape, (256, 256))
    part.restrict((-10 - 2 * BOX.dx, -10 + 14 * BOX.dx), (6 - 11 * BOX.dy, 6 + 2 * BOX.dy))
    (tmp_path / "h.npy").unlink()
    assert part.nbytes < whole.nbytes / 5
    rows, columns = np.arange(-2, 14), np.arange(25, 38)
    x, y = BOX.x(rows, 0.5), BOX.y(columns, 0.5)
    everywhere = sites(BOX, 0.5)
    for here, there in zip(
        (part(x, y), *part.gradient(x, y)),
        (whole(*everywhere), *whole.gradient(*everywhere)),
        strict=True,
    ):
        assert here.tobytes() == there[np.ix_(rows % 50, columns % 36)].tobytes()


def test_a_dropped_part_is_read_again_unless_the_file_has_changed(sampled):
    height = sampled(eggbox)
    before = height(*sites(BOX))
    height.restrict((0, 1), (0, 1))
    assert np.array_equal(height(*sites(BOX)), before)
    height.restrict((0, 1), (0, 1))
    sampled(ramp)
    with pytest.raises(InputError, match="has changed"):
        height(*sites(BOX))
