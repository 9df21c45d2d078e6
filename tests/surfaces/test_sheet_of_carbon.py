"""With elements named, the sheet is the carbon: in every format, and across every face."""

import re
from pathlib import Path

import numpy as np
import pytest
import seeded_frames
from atom_writers import HEXAGON, PRIMITIVE, WRITERS, data, dump, poscar, read, sheet, xyz
from surface_files import CELL, honeycomb, lammps_frame

import parqlb
from parqlb.cli.run import main
from parqlb.errors import InputError

CASES = Path(__file__).with_name("atom_cases")
SHEET = sheet()
BOX = parqlb.Lattice(8, 8, 1.4757073, 1.704)
WHOLE = "96 atoms in .*1.4757073 × 1.704 nm", "144 bonds.*no defects"
# The file, the deck's other keys, and what its summaries of the surface and the strain say.
ROWS = [
    ("wrapped_z.vasp", {}, *WHOLE),
    ("wrapped_z.data", {}, *WHOLE),
    ("epoxide.vasp", {}, "96 atoms .* heights from 1 to 1 nm", WHOLE[1]),
    ("epoxide.extxyz", {}, "96 atoms .* heights from 1 to 1 nm", WHOLE[1]),
    ("bracket_arrays.extxyz", {}, *WHOLE),
    ("two_dimensional.dump", {}, r"96 atoms .*1\.704 × 1\.4757", WHOLE[1]),
    ("origin.dump", {}, "336 atoms", "centre is at x = 0, y = 0 nm"),
    ("origin.extxyz", {}, "336 atoms", "centre is at x = 0, y = 0 nm"),
    ("flake_on_hbn.extxyz", {"taper": 0.1}, "24 atoms in .*without 640 atoms", "29 bonds"),
    ("flake_on_hbn.extxyz", {"taper": 0.1, "layer": 1}, "24 atoms of layer 1", "29 bonds"),
]


def assert_holds(samples, atoms):
    """The samples are these atoms, which may all have moved by one step along z."""
    difference = samples.data.positions - atoms / 10
    np.testing.assert_allclose(difference - [0, 0, difference[0, 2]], 0, atol=1.1e-3)


@pytest.mark.parametrize(("name", "keys", "surface", "strain"), ROWS)
def test_the_command_and_a_script_find_the_sheet(capsys, name, keys, surface, strain):
    assert re.search(surface, parqlb.load_height(CASES / name, BOX, "physical", **keys).summary)
    overrides = [f"surface.{key}={value}" for key, value in keys.items()]
    overrides.append(f"surface.height_file={CASES / name}")
    assert main([str(CASES / "deck.ini"), *overrides, "--check"]) == 0
    printed = capsys.readouterr().out
    assert re.search(f"; surface .*{surface}.*\n; strain .*{strain}", printed)


@pytest.mark.parametrize("name", ["origin.dump", "origin.extxyz"])
def test_the_origin_of_the_cell_centres_the_bump(name):
    height = parqlb.load_height(CASES / name, parqlb.Lattice(8, 8, 2), "physical")
    assert height(0.0, 0.0).item() == pytest.approx(0.150, abs=5e-4)


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 10), marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_seeded_frames_give_their_true_sheet_in_every_format(tmp_path, seeds):
    for seed in seeds:
        for name, _, errors, bounds in seeded_frames.errors(seed, tmp_path):
            assert np.less(errors, bounds).all(), (seed, name)


FLAT = sheet(ripple=0)
SITES = {
    "top": FLAT[14] + [0, 0, 1.5],
    "bridge": (FLAT[14] + FLAT[15]) / 2 + [0, 0, 1.25],
    "hollow": 2 * FLAT[14] - FLAT[15] + [0, 0, 1.4],
}


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("names", [["C"] * 73, ["1"] * 72 + ["2"]], ids=["carbon", "types"])
def test_an_adatom_is_told_by_its_bonds_where_no_name_tells_it(tmp_path, site, names):
    samples = read(tmp_path, dump(np.vstack([FLAT, SITES[site]]), names=names))
    assert_holds(samples, FLAT)
    assert "1 of its atoms belong to no layer" in samples.notes


@pytest.mark.parametrize("write", WRITERS)
def test_graphane_with_a_sublattice_on_either_side_of_a_face(tmp_path, write):
    carbon = sheet(0, ripple=0) + np.tile([[0, 0, 0.22], [0, 0, -0.22]], (36, 1))
    atoms = np.vstack([carbon, carbon * [1, 1, 6]])
    atoms[:, 2] %= HEXAGON[2, 2]
    assert_holds(read(tmp_path, write(atoms, names=["C"] * 72 + ["H"] * 72)), carbon)


EDGED = np.vstack([SHEET, SHEET[:6] + np.array([0, 0, 3.3]), sheet(z=6.6)])
NAMES = ["C"] * 72 + ["O"] * 6 + ["B", "N"] * 36
NUMBERS = [{"B": 5, "C": 6, "N": 7, "O": 8}[name] for name in NAMES]


def with_properties(properties, names):
    return xyz(EDGED, names=names).replace('"\n', f'" Properties={properties}:pos:R:3\n', 1)


def without_masses(text):
    return re.sub(r"(?s)Masses.*(?=Atoms)", "", text)


def behind_each_atom(text, start):
    head, mark, rows = text.partition(start)
    rows = zip(rows.strip().split("\n"), NAMES, strict=True)
    return head + mark + "".join(f"{row} # {name}\n" for row, name in rows)


NAMINGS = {
    "atomic numbers": xyz(EDGED, names=NUMBERS),
    "a column Z": with_properties("Z:I:1", NUMBERS),
    "a column element": with_properties("id:I:1:element:S:1", [f"7 {name}" for name in NAMES]),
    "a column of masses": with_properties("masses:R:1", [2 * number for number in NUMBERS]),
    "full names": xyz(EDGED, names=["Carbon"] * 72 + ["Chlorine"] * 6 + ["Copper"] * 72),
    "a force field's labels": dump(EDGED, names=["ca"] * 72 + ["oh"] * 78, columns="type x y z"),
    "masses in kg": re.sub(
        r"(?m)^(\d) (1\d\.\d+)$",
        lambda m: f"{m[1]} {float(m[2]) * 1.66e-27}",
        data(EDGED, names=NAMES),
    ),
    "comments on atoms": behind_each_atom(without_masses(data(EDGED, names=NAMES)), "Atoms\n\n"),
    "symbols behind positions": behind_each_atom(
        re.sub(r"C O B.*\n.*", "150", poscar(EDGED, names=NAMES)), "Direct\n"
    ),
}


@pytest.mark.parametrize("naming", NAMINGS)
def test_ways_to_name_the_elements(tmp_path, naming):
    assert_holds(read(tmp_path, NAMINGS[naming]), SHEET)


@pytest.mark.parametrize(
    "comment",
    [
        "Lattice=[{0}, 0, 0, 0, {1}, 0, 0, 0, 40] pbc=[True, True, False]",
        "Lattice={{{0} 0 0 0 {1} 0 0 0 40}} pbc = {{T T F}}",
        'note="Lattice=none" "Lattice" = [ [{0},0,0], [0,{1},0], [0,0,0] ] stress=[[1, 2], [3, 4]]',
        'lattice="{0} {1} 40" PBC="1 1 0"',
    ],
)
def test_arrays_in_the_comment_of_an_xyz_file(tmp_path, comment):
    samples = read(tmp_path, re.sub("Lattice.*", comment.format(*CELL), xyz(honeycomb())))
    np.testing.assert_allclose(samples.data.periods, np.diag(CELL) / 10)


@pytest.mark.parametrize("half", [0.1, 0.5, 1.23])
@pytest.mark.parametrize("columns", ["x y z", "x y"])
def test_dumps_of_two_dimensions(tmp_path, half, columns):
    atoms = honeycomb(0, lambda x, y: 0 * x)
    bounds = [(0, CELL[0]), (0, CELL[1]), (-half, half)]
    text = lammps_frame(atoms[:, : len(columns.split())], columns, bounds=bounds)
    assert_holds(read(tmp_path, text), atoms)


def test_a_dump_of_three_dimensions_needs_its_z(tmp_path):
    with pytest.raises(InputError, match="no column of z"):
        read(tmp_path, lammps_frame(honeycomb()[:, :2], "x y"))


def test_without_a_sheet_of_carbon_all_atoms_count(tmp_path):
    pure = read(tmp_path, poscar(SHEET, names=["B", "N"] * 36))
    assert_holds(pure, SHEET)
    assert pure.notes[0] == "none of its atoms is named as carbon"
    doped = read(tmp_path, poscar(SHEET, names=["C", "C", *["B", "N"] * 35]))
    assert_holds(doped, SHEET)
    assert "no sheet of carbon, so its atoms of B, N and C give" in doped.warnings[0]


@pytest.mark.parametrize("write", [dump, poscar])
@pytest.mark.parametrize(
    ("height", "bottom"),
    [(30, 0), (30, -1.7), (30, -3.35), (30, -5), (12.5, -1.7), (12.5, -5), (10.05, 0), (10.05, 1)],
)
def test_layers_count_from_the_bottom_however_the_cell_wraps(tmp_path, write, height, bottom):
    """The ripples are higher than the gaps, and a height of 10.05 Å leaves no vacuum."""
    cell = np.vstack([HEXAGON[:2], (0, 0, height)])
    layers = [sheet(bottom + 3.35 * n, ripple=0.9)[n:] for n in range(3)]  # told by their sizes
    atoms = np.vstack(layers[::-1])
    atoms[:, 2] %= height
    for number, layer in enumerate(layers, 1):
        assert_holds(read(tmp_path, write(atoms, cell), layer=number), layer)


def test_the_list_of_layers_shows_their_types_from_the_bottom(tmp_path):
    atoms = np.vstack([sheet(z) for z in (1.7, 28.3)])
    text = dump(atoms, names=["1"] * 72 + ["2", "3"] * 36, columns="type x y z")
    listing = "1 for the 72 atoms of type 2 and type 3 around .*; 2 for the 72 atoms of type 1 "
    with pytest.raises(InputError, match=listing):
        read(tmp_path, text)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("axes", "told"), [([2, 0, 1], "y, z, x"), ([1, 2, 0], "z, x, y")])
def test_an_upright_sheet_is_turned(tmp_path, write, axes, told):
    atoms = honeycomb(shape=lambda x, y: np.sin(2 * np.pi * x / CELL[0]))
    samples = read(tmp_path, write(atoms[:, axes], np.diag(np.array([*CELL, 40])[axes])))
    assert_holds(samples, atoms)
    np.testing.assert_allclose(samples.size, CELL / 10, atol=1e-4)
    assert f"it stands upright and is turned: the file's {told} are x, y, z here" in samples.notes


def test_an_upright_primitive_cell_and_an_upright_flake(tmp_path):
    axes = [2, 0, 1]
    text = xyz(sheet(cells=1, ripple=0)[:, axes], PRIMITIVE[:, axes])
    assert read(tmp_path, text).size == pytest.approx((0.246, 0.42608), abs=2e-5)
    assert_holds(read(tmp_path, re.sub("Lattice.*", "a flake", xyz(SHEET[:, axes]))), SHEET)
