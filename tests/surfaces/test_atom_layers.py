"""Which atoms are the sheet, where it repeats, and which boxes fit it."""

import numpy as np
import pytest
from atom_writers import HEXAGON, PRIMITIVE, WRITERS, data, dump, gro, pdb, poscar, read, sheet, xyz
from surface_files import CELL, honeycomb, load

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces.samples import digest_of

SHEET = sheet()
GRID = np.array([(i, j) for i in range(5) for j in range(5)]) / 5 @ HEXAGON[:2, :2]


def slab(*heights):
    return np.vstack([np.column_stack([GRID, np.full(25, z)]) for z in heights])


OXYGEN = slab(14, 17, 20, 23, 26, 29, 2, 5)
SURROUNDINGS = {
    "water": (
        np.vstack([OXYGEN + offset for offset in [(0, 0, 0), (0.76, 0, 0.6), (0, 0.3, -0.9)]]),
        ["O"] * 200 + ["H"] * 400,
    ),
    "copper": (slab(1, 3.5, 6), ["Cu"] * 75),
    "hBN": (sheet(z=6.6), ["B", "N"] * 36),
    "carbide": (np.vstack([slab(-3, 0.5, 4), slab(-1.2, 2.3, 5.8)]), ["C"] * 75 + ["Si"] * 75),
    "adatoms": (SHEET[::9] + np.array([0, 0, 1.1]), ["H"] * 8),
}


def with_sheet(write, name, atoms=SHEET):
    others, names = SURROUNDINGS[name]
    return write(np.vstack([others, atoms]), names=[*names, *["C"] * len(atoms)])


def assert_same_atoms(samples, atoms):
    np.testing.assert_allclose(samples.data.positions, atoms / 10, rtol=0, atol=5.1e-4)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("name", SURROUNDINGS)
def test_carbon_among_other_atoms(tmp_path, write, name):
    samples = read(tmp_path, with_sheet(write, name))
    assert_same_atoms(samples, SHEET)
    assert len(samples.data.periods) == 2
    assert samples.notes[0].startswith("the carbon is taken")
    assert not samples.warnings


@pytest.mark.parametrize("write", [xyz, poscar, gro])
def test_layers_keep_their_numbers_beside_a_substrate(tmp_path, write):
    text = with_sheet(write, "hBN", np.vstack([sheet(z=13.4), SHEET]))
    listing = "1 for the 72 atoms of B and N .*; 2 for the 72 atoms of C .*; 3 for"
    with pytest.raises(InputError, match=f"2 layers of carbon; set layer to {listing}"):
        read(tmp_path, text)
    assert_same_atoms(read(tmp_path, text, layer=2), SHEET)
    assert_same_atoms(read(tmp_path, text, layer=3), sheet(z=13.4))
    substrate = read(tmp_path, text, layer=1)
    assert_same_atoms(substrate, sheet(z=6.6))
    assert "holds no carbon" in substrate.warnings[0]


@pytest.mark.parametrize("write", WRITERS)
def test_hydrogen_at_the_edges(tmp_path, write):
    cell = HEXAGON * [[1], [2], [1]]
    edge = SHEET[SHEET[:, 1] < 1] - [0, 1.09, 0]
    atoms, names = np.vstack([SHEET, edge]) + np.array([0, 3, 0]), ["C"] * 72 + ["H"] * 6
    ribbon = read(tmp_path, write(atoms, cell, names))
    assert_same_atoms(ribbon, atoms[:72])
    np.testing.assert_allclose(ribbon.data.periods, [[1.476, 0]])


def test_a_digest_changes_only_with_the_sheet(tmp_path):
    """A run resumes only with the digest that it has stored, which is that of the plain frame."""

    def has_plain_digest(others, element, **options):
        atoms = np.vstack([SHEET, others])
        text = xyz(atoms, names=["C"] * 72 + [element] * len(others))
        plain = digest_of(atoms, HEXAGON, [True] * 3, 0.1)
        return read(tmp_path, text, **options).digest == plain

    assert has_plain_digest([(1, 1, 20)], "Ar")
    assert has_plain_digest(sheet(z=6.6), "B", layer=2)
    assert not has_plain_digest([(SHEET[0] + SHEET[1]) / 2 + [0, 0, 0.8]], "O")
    moved = xyz(SHEET, origin=(1, 0, 0))
    assert read(tmp_path, moved).digest != read(tmp_path, xyz(SHEET)).digest


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("angle", [120, 60])
def test_primitive_cell(tmp_path, write, angle):
    cell = PRIMITIVE + np.outer([0, angle == 60, 0], PRIMITIVE[0])
    atoms = np.array([[0, 0, 10], [2.46, 2.46 / 3**0.5, 10]])
    assert read(tmp_path, write(atoms, cell)).size == pytest.approx((0.246, 0.42608), abs=2e-5)


def test_primitive_bilayer_fills_a_box(tmp_path):
    atoms = np.vstack([sheet(z, cells=1, ripple=0) for z in (10, 13.35)])
    height = load(tmp_path, poscar(atoms, PRIMITIVE), Lattice(8, 8, 2.46), layer=2)
    np.testing.assert_allclose(height(np.linspace(-1, 1, 5), np.linspace(1, -1, 5)), 1.335)


@pytest.mark.parametrize("write", [data, gro, pdb])
@pytest.mark.parametrize(
    ("margin", "note"), [(0, "overlap"), (0.2, "overlap"), (2, "do not reach"), (20, None)]
)
def test_a_box_drawn_around_a_flake_does_not_repeat_it(tmp_path, write, margin, note):
    flake = honeycomb(shape=lambda x, y: 0.3 * np.sin(x / 3))
    flake -= flake.min(axis=0)
    samples = read(tmp_path, write(flake, np.diag(np.ptp(flake, axis=0) + margin)))
    assert_same_atoms(samples, flake)
    assert len(samples.data.periods) == 0
    assert note in samples.notes[0] if note else not samples.notes


def test_a_dump_that_overlaps_itself_is_warned_of(tmp_path):
    samples = read(tmp_path, dump(honeycomb(), np.diag([CELL[0], CELL[1] - 0.71, 40])))
    assert "periodic along y, but its atoms overlap" in samples.warnings[0]


@pytest.mark.parametrize(
    ("tilt", "rows"), [(0, 1), (1 / 2, 2), (-1 / 3, 3), (5 / 12, 12), (7 / 6, 6), (-1, 1)]
)
@pytest.mark.parametrize("write", [dump, pdb])
def test_smallest_periodic_rectangle(tmp_path, write, tilt, rows):
    cell = np.round([[CELL[0], 0, 0], [tilt * CELL[0], CELL[1], 0], [0, 0, 40]], 4)
    samples = read(tmp_path, write(honeycomb(shape=lambda x, y: 0 * x), cell))
    assert samples.size == pytest.approx(CELL * [1, rows] / 10, rel=1e-4)
    assert np.diff(samples.data.bounds).prod() == pytest.approx(CELL.prod() / 100, rel=1e-4)


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return xyz(SHEET @ rotation, HEXAGON @ rotation)


def test_a_turned_cell_has_its_own_rectangle_or_none(tmp_path):
    assert read(tmp_path, turned(30)).size == pytest.approx((1.476 * 3**0.5, 1.476))
    askew = read(tmp_path, turned(17))
    assert askew.size is None
    assert "no rectangle" in askew.notes[0]


@pytest.mark.parametrize(
    ("lattice", "taper", "advice"),
    [
        (Lattice(8, 8, 2.952, 7.67), 0, None),
        (Lattice(8, 8, 1.476, 1.27825), 0, "lx = 1.476 and ly = 2.556507"),
        (Lattice(8, 8, 10, 10), 0, "lx = 10.332 and ly = 10.226028"),
        (Lattice(8, 8, 10, 10), 1, None),
        (Lattice(8, 1, 2.952), 0, None),
        (Lattice(8, 1, 10), 0, "lx = 10.332"),
    ],
)
def test_a_box_that_the_cell_does_not_tile(tmp_path, lattice, taper, advice):
    notes = read(tmp_path, dump(SHEET), lattice, taper=taper).notes
    assert [note.partition(" with ")[2] for note in notes] == ([advice] if advice else [])
