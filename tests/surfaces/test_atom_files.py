"""LAMMPS dumps and XYZ files of a honeycomb draped over a known wave."""

import sys

import numpy as np
import pytest
from surface_files import ATOM_BOX, CELL, honeycomb, lammps_frame, load, sites, wave, xyz_frame

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice

SHEET = honeycomb()
FLAT = honeycomb(shape=lambda x, y: 0 * x)
BILAYER = np.vstack([honeycomb(13.35), SHEET])
TOLERANCE = 2e-3  # nm, on a wave that is 0.7 nm from crest to trough


def assert_is_wave(height, z=10.0, lattice=ATOM_BOX, shape=wave):
    x, y = sites(lattice, 0.25)
    expected = (z + shape(10 * x + CELL[0] / 2, 10 * y + CELL[1] / 2)) / 10
    np.testing.assert_allclose(height(x, y), expected, atol=TOLERANCE)


@pytest.mark.parametrize(
    "text",
    [
        lammps_frame(FLAT) + lammps_frame(SHEET),
        lammps_frame(SHEET / [*CELL, 40], "xs ys zs"),
        lammps_frame(SHEET + np.outer(np.arange(384) % 3, [CELL[0], 0, 0]), "xu yu zu"),
        lammps_frame(np.vstack([SHEET, [(5, 5, 30)]])),
        "ITEM: UNITS\nnano\n"
        + lammps_frame(SHEET / 10, bounds=[(0, CELL[0] / 10), (0, CELL[1] / 10), (0, 4)]),
        xyz_frame(FLAT) + xyz_frame(SHEET),
    ],
    ids=["last frame", "scaled", "unwrapped", "stray atom", "nm", "xyz"],
)
def test_periodic_sheet(tmp_path, text):
    assert_is_wave(load(tmp_path, text, ATOM_BOX))


@pytest.mark.parametrize("write", [lammps_frame, xyz_frame])
@pytest.mark.parametrize(
    "saved_as",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: "My sheet\n\n" + text.replace("\n", "  \n\n  "),
        lambda text: text.replace("-", "−").lower()[:-1] + " # the last atom",
    ],
)
def test_however_saved(tmp_path, write, saved_as):
    text = write(honeycomb(17.0) - [CELL[0], 0, 0])
    assert_is_wave(load(tmp_path, saved_as(text), ATOM_BOX), z=17)


@pytest.mark.parametrize("flags", ["xy xz yz pp pp ff", "pp pp ff xy xz yz"])
def test_triclinic_cell_tiles_a_larger_box(tmp_path, flags):
    def sheared(x, y):
        return np.sin(2 * np.pi * (x / CELL[0] + y / CELL[1] / 2))

    tilt = -CELL[0] / 2
    bounds = [(tilt, CELL[0], tilt), (0, CELL[1], 0), (0, 40, 0)]
    text = lammps_frame(honeycomb(shape=sheared), flags=flags, bounds=bounds)
    box = Lattice(20, 40, CELL[0] / 10, 2 * CELL[1] / 10)
    height = load(tmp_path, text, box)
    assert_is_wave(height, lattice=box, shape=sheared)
    assert [axis.periodic for axis in height.axes] == [True, True]


def test_sheet_across_the_periodic_boundary_in_z(tmp_path):
    wrapped = honeycomb(0.5) % [*CELL, 40]
    assert_is_wave(load(tmp_path, lammps_frame(wrapped), ATOM_BOX), z=0.5)


@pytest.mark.parametrize(
    "text",
    [xyz_frame(SHEET, periodic=False), lammps_frame(SHEET, bounds=[(-20, 50)] * 3)],
    ids=["no cell", "in a vacuum"],
)
def test_flake_is_not_repeated(tmp_path, text):
    with pytest.raises(InputError, match=r"less than lattice\.lx"):
        load(tmp_path, text, Lattice(20, 20, 5.0))
    inside = Lattice(20, 20, 2.0)
    x, y = sites(inside)
    middle = SHEET[:, :2].max(axis=0) / 2
    expected = 1 + wave(10 * x + middle[0], 10 * y + middle[1]) / 10
    np.testing.assert_allclose(load(tmp_path, text, inside)(x, y), expected, atol=TOLERANCE)


def test_layers_that_overlap_in_z_are_told_apart(tmp_path):
    assert SHEET[:, 2].max() > honeycomb(13.35)[:, 2].min()
    text = lammps_frame(BILAYER)
    assert_is_wave(load(tmp_path, text, ATOM_BOX, layer=1))
    assert_is_wave(load(tmp_path, text, ATOM_BOX, layer=2), z=13.35)


def test_frame_choice_and_digest(tmp_path):
    text = lammps_frame(SHEET) + lammps_frame(FLAT)
    first = load(tmp_path, text, ATOM_BOX, frame=0)
    assert_is_wave(first)
    assert first.digest != load(tmp_path, text, ATOM_BOX).digest
    # A dump that is still growing does not spoil a checkpoint of a chosen frame.
    assert first.digest == load(tmp_path, text + text[:999], ATOM_BOX, frame=0).digest


def cut_short(text):
    return "".join(text.splitlines(keepends=True)[:-5])


@pytest.mark.parametrize(
    ("text", "options", "key", "message"),
    [
        (lammps_frame(BILAYER), {}, "layer", "2 layers; set layer to 1 for the 384 atoms"),
        (lammps_frame(BILAYER), {"layer": 0}, "layer", "2 layers"),
        (lammps_frame(SHEET), {"frame": 1}, "frame", "frames 0 to 0"),
        (cut_short(lammps_frame(SHEET)), {}, "frame", "379 of its 384 atoms"),
        (cut_short(xyz_frame(SHEET)), {}, "frame", "379 of its 384 atoms"),
        (xyz_frame(SHEET / 10, periodic=False), {}, "file_xy_unit", "0.14. apart"),
        ("ITEM: UNITS\nlj\n" + lammps_frame(SHEET), {}, "file_xy_unit", "LAMMPS lj units"),
        (lammps_frame(SHEET, "vx vy vz"), {}, "height_file", "no columns x y z"),
        (
            lammps_frame(np.vstack([FLAT, [(0, 0, 11.4), (0, 0, 12.8)]])),
            {},
            "height_file",
            "above one another",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_doubt_is_an_error_that_names_the_key(tmp_path, text, options, key, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, text, ATOM_BOX, **options)
    assert caught.value.key == f"surface.{key}"


def test_without_ase(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ase.io", None)
    with pytest.raises(InputError, match=r"parqlb\[atoms\]"):
        load(tmp_path, xyz_frame(SHEET), ATOM_BOX)
    assert_is_wave(load(tmp_path, lammps_frame(SHEET), ATOM_BOX))
