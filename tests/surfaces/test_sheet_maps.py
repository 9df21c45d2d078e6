"""`Sheet.maps` and `Sheet.plot` against closed forms, and what their table tells."""

import pickle
import warnings

import numpy as np
import pytest
from figure_checks import faults
from launch import INPUTS
from synthetic_scans import COUPLING, bump, field_of_bump

import parqlb
from parqlb import Lattice, ResolutionWarning, Sheet


def cartesian(maps, sheet):
    return np.broadcast_arrays(*sheet.lattice.cartesian(maps.x[:, None], maps.y[None, :]))


@pytest.mark.parametrize("strain", ["linear", "bonds"])
@pytest.mark.parametrize("angle", [90, 60])
def test_triaxial_strain_gives_a_uniform_field_in_tesla(strain, angle):
    c = 1e-5  # Guinea's displacement, whose field is 8 c β ħ / 2ae
    moves = {"ux": lambda x, y: 2 * c * x * y, "uy": lambda x, y: c * (x * x - y * y)}
    sheet = Sheet(Lattice(12, 9, 10, 8, angle=angle), units="physical", strain=strain, **moves)
    maps = sheet.maps()
    x, y = cartesian(maps, sheet)
    assert maps.height.shape == maps.pseudo_field.shape == (12, 9)
    # What is of second order in the strain of 1.5e-4 is about β times that.
    np.testing.assert_allclose(maps.pseudo_field, 8 * c * COUPLING, rtol=2e-3)
    strains = maps.strain_xx, maps.strain_xy, maps.strain_yy
    np.testing.assert_allclose(strains, (2 * c * y, 2 * c * x, -2 * c * y), atol=1e-7)


@pytest.mark.parametrize(("strain", "zigzag"), [("linear", 0), ("bonds", 17)])
def test_a_gaussian_bump_has_six_lobes_that_turn_with_the_lattice(strain, zigzag):
    model = {"units": "physical", "strain": strain, "zigzag_angle": zigzag}
    sheet = Sheet(Lattice(lx=80, ly=60), height=lambda x, y: bump(x, y, 0.2, 8), **model)
    maps = sheet.maps()
    x, y = cartesian(maps, sheet)
    expected = field_of_bump(x, y, 0.2, 8, zigzag)
    np.testing.assert_allclose(maps.pseudo_field, expected, atol=1e-3 * expected.max())
    np.testing.assert_allclose(maps.strain_xy, x * y * (maps.height / 64) ** 2 / 2, atol=1e-10)
    assert f"zigzag at {zigzag}°" in maps.table() and not maps.warnings


def test_a_grid_that_is_left_out_is_refined_and_a_coarse_one_is_warned_of():
    def sheet(lattice):
        return Sheet(lattice, units="physical", height=lambda x, y: bump(x, y, 0.1, 3))

    peak = field_of_bump(0, 3 * 1.5**0.5, 0.1, 3)
    assert sheet(Lattice(lx=80)).maps().pseudo_field.max() == pytest.approx(peak, rel=0.01)
    with pytest.warns(ResolutionWarning, match="not converged on 24 × 24 points"):
        assert "not converged" in sheet(Lattice(24, 24, 80)).maps().table()


@pytest.mark.parametrize("strain", ["linear", "bonds"])
def test_a_relaxed_ripple_has_a_uniform_strain_and_exactly_no_field(strain):
    model = {"units": "physical", "relax": "elastic", "strain": strain, "zigzag_angle": 30}
    maps = Sheet(Lattice(ny=1, lx=20 * np.pi), height=lambda x, y: np.sin(x / 10), **model).maps()
    assert maps.strain_xx.shape == (len(maps.x), 1)
    np.testing.assert_allclose(maps.strain_xx, 0.1**2 / 4, rtol=2e-3)
    assert not maps.pseudo_field.any()


def test_a_curved_space_and_a_moving_sheet_say_what_they_show():
    box = Lattice(32, 1, 2 * np.pi)
    curved = Sheet(box, "curved", gxx=lambda x, y: 1 + 0.2 * np.cos(x)).maps()
    np.testing.assert_allclose(curved.strain_xx[:, 0], 0.1 * np.cos(curved.x), atol=1e-15)
    assert "no pseudo-field" in curved.table()
    moving = Sheet(box, height=lambda x, y, t: 0.1 * np.cos(x - t)).maps()
    np.testing.assert_allclose(moving.height[:, 0], 0.1 * np.cos(moving.x))
    assert "t = 0" in moving.table() and "model.bond_length" in moving.table()


def test_the_strain_of_a_turned_frame_of_atoms_is_in_the_axes_of_the_box(tmp_path):
    cells = np.indices((41, 41)).reshape(2, -1).T - 20
    centres = 0.142 * cells @ [[3**0.5, 0], [3**0.5 / 2, 1.5]]
    at_rest = np.vstack([centres, centres + np.array([0, 0.142])])
    cos, sin = np.cos(np.radians(17)), np.sin(np.radians(17))
    turned = at_rest[np.hypot(*at_rest.T) < 4] @ [[cos, sin], [-sin, cos]]
    rows = "".join(f"C {10.1 * x:.8f} {10 * y:.8f} 0\n" for x, y in turned)
    (tmp_path / "flake.xyz").write_text(f"{len(turned)}\n\n{rows}")
    keys = {"height_file": tmp_path / "flake.xyz", "crop": (-2, 2, -2, 2), "strain": "bonds"}
    maps = Sheet(units="physical", **keys).maps()
    means = [each.mean() for each in (maps.strain_xx, maps.strain_xy, maps.strain_yy)]
    assert means == pytest.approx([(1.01**2 - 1) / 2, 0, 0], abs=5e-5)


def test_the_linear_model_is_held_against_the_bonds():
    def table(top):
        return Sheet(Lattice(64, 64, 60), units="physical", height=lambda x, y: bump(x, y, top, 8))

    assert "model.strain = bonds" in table(5).maps().table()
    assert "model.strain = bonds" not in table(0.5).maps().table()


def test_maps_are_saved_pickled_exported_and_drawn(tmp_path):
    sheet = parqlb.read_deck(INPUTS / "measured.ini", ["surface.taper="]).sheet().on_grid(40, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        maps = sheet.maps()
    maps.save(tmp_path / "maps.h5")
    for copy in (parqlb.open_result(tmp_path / "maps.h5"), pickle.loads(pickle.dumps(maps))):
        assert copy.table() == maps.table() and copy.warnings == maps.warnings
        np.testing.assert_array_equal(copy.pseudo_field, maps.pseudo_field)
    lines = maps.table().splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100
    assert "smoothing = 3 nm" in maps.table() and "model.zigzag_angle" in maps.table()
    assert maps.to_xarray()["pseudo_field"].attrs["units"] == "T"

    maps.to_csv(tmp_path / "maps.csv")
    row = np.genfromtxt(tmp_path / "maps.csv", delimiter=",", names=True)[7 * 30 + 11]
    assert (row["x"], row["y"]) == pytest.approx((maps.x[7], maps.y[11]))
    assert row["strain_xy"] == pytest.approx(maps.strain_xy[7, 11])

    figure = sheet.plot()
    assert min(figure.axes[2].images[0].get_array().shape) > 200  # and not the grid's 30
    assert faults(figure) == []
