"""Each format of atoms in its dialects, and when it is damaged."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from atom_writers import (
    HEXAGON,
    PRIMITIVE,
    WRITERS,
    cif,
    cryst1,
    data,
    direct,
    dump,
    gro,
    pdb,
    pdb_atoms,
    poscar,
    read,
    sheet,
    xyz,
)
from surface_files import as_text, load

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice

CASES = Path(__file__).with_name("atom_cases")
SHEET, OTHER = sheet(), sheet(z=14)
VECTORS = as_text(HEXAGON)
STILL = "0.0 0.0 0.0\n" * 72


def assert_is_sheet(samples, atoms=SHEET, within=1e-9, periods=HEXAGON[:2, :2]):
    np.testing.assert_allclose(samples.data.positions, atoms / 10, rtol=0, atol=within)
    np.testing.assert_allclose(samples.data.periods, periods / 10, rtol=0, atol=within)
    assert samples.is_atoms
    assert not samples.warnings


def rounding(write):
    return {gro: 5.1e-4, pdb: 5.1e-5}.get(write, 1e-9)


@pytest.mark.parametrize("name", ["sheet.dump", "sheet.dump.gz", "sheet.data", "POSCAR"])
def test_one_sheet_from_four_files(tmp_path, name):
    content = (CASES / name).read_bytes()
    samples = read(tmp_path, content)
    atoms = np.loadtxt(CASES / "sheet.dump", skiprows=9)[:, 2:]
    assert_is_sheet(samples, atoms, 1e-5, np.array([[19.68, 0], [-9.84, 17.0434]]))
    height = load(tmp_path, content, Lattice(16, 16, 1.968, 3.40868))
    assert re.search(r": 128 atoms .*, 1\.968 × 3\.4086(8|76) nm;[^;]*$", height.summary)
    assert [axis.periodic for axis in height.axes] == [True, True]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "saved_as",
    [
        lambda text: text,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: re.sub(" +", "\t", text),
        lambda text: "\n" + text.replace("\n", " \n\n").rstrip(),
    ],
    ids=["plain", "windows", "tabs", "empty lines"],
)
def test_every_format_however_saved(tmp_path, write, saved_as):
    assert_is_sheet(read(tmp_path, saved_as(write(SHEET))), within=rounding(write))


@pytest.mark.parametrize("flags", ["", "{} {} {}"])
@pytest.mark.parametrize("comment", [" # {}", "", " # id type x y z"])
@pytest.mark.parametrize(
    ("style", "columns"),
    [
        ("atomic", "{type}"),
        ("charge", "{type} 0"),
        ("molecular", "1 {type}"),
        ("full", "2 {type} -1"),
    ],
)
def test_styles_of_a_data_file(tmp_path, style, columns, comment, flags):
    # Only the right column of types tells the adatom from the carbon.
    atoms, names = np.vstack([SHEET, SHEET[7] + [0, 0, 1.1]]), ["C"] * 72 + ["H"]
    text = data(atoms, HEXAGON, names, columns, comment.format(style), flags)
    assert_is_sheet(read(tmp_path, text))


def test_origin_of_a_data_file(tmp_path):
    origin = np.array([-7, 3, -15])
    samples = read(tmp_path, data(SHEET + origin, origin=origin))
    assert_is_sheet(samples, SHEET + origin)
    np.testing.assert_allclose(samples.data.bounds[:, 0], [-0.7, 0.3])


def general_box(text):
    rows = zip(
        as_text([*HEXAGON, (0, 0, 0)]).splitlines(),
        ["avec", "bvec", "cvec", "abc origin"],
        strict=True,
    )
    return re.sub(r"(?s)0 \S+ xlo.* yz\n", "".join(f"{row} {key}\n" for row, key in rows), text)


def vasp(scale="1", vectors=VECTORS, title="", species="C\n", mode="Direct\n", rows=None):
    return f"{title}\n{scale}\n{vectors}{species}72\n{mode}{rows or direct(SHEET)}"


DIALECTS = {
    "data with more sections": data(SHEET).replace("Atoms", "Pair Coeffs\n\n1 0.1 3\n\nAtoms")
    + "\nVelocities\n\n"
    + as_text([(n + 1, 1, 2, 3) for n in range(72)])
    + "\nCMAP\n\n1 1 1 2 3 4 5\n",
    "data with labels": data(SHEET, columns="ca").replace(
        "Atoms", "Atom Type Labels\n\n1 ca\n\nMasses\n\nca 12\n\nAtoms"
    ),
    "data in nm": data(SHEET / 10, HEXAGON / 10).replace("A sheet", "LAMMPS data, units = nano"),
    "data with vectors": general_box(data(SHEET)),
    "data with a thin box": data(SHEET, HEXAGON * [1, 1, 0.05]),
    "cartesian": vasp(mode="cart\n", rows=as_text(SHEET)),
    "scale": vasp("2 ! scale", as_text(HEXAGON / 2), mode="K\n", rows=as_text(SHEET / 2)),
    "volume": vasp(-np.linalg.det(HEXAGON), as_text(HEXAGON / 3)),
    "three scales": vasp("1 2 3", as_text(HEXAGON / [1, 2, 3])),
    "selective": vasp(
        mode="Selective dynamics\nDirect\n", rows=direct(SHEET).replace("\n", " T T F\n")
    ),
    "no species": vasp(title="My sheet", species=""),
    "no species or mode": vasp(title="7", species="", mode="\n"),
    "contcar": vasp(species="C_s/4f2a\n") + f"\n{STILL}\n1\n0.5\n0 0 0 0\n{STILL}",
    "contcar with a mode for velocities": vasp() + f"Cartesian\n{STILL}",
    "xyz with types": xyz(SHEET, names=["1"] * 72),
    "xyz with labels": xyz(SHEET, names=[f"C{n}" for n in range(72)]),
    "wide gro": gro(SHEET, spec="15.10f", after="  0.1000 -0.2000  0.3000"),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_dialects(tmp_path, name):
    within = 5e-6 if "gro" in name else 1e-9
    assert_is_sheet(read(tmp_path, DIALECTS[name]), within=within)


@pytest.mark.parametrize("label", ["1", "C12"])
def test_xyz_without_elements_or_cell(tmp_path, label):
    text = re.sub("Lattice.*", "Atoms. Timestep: 0", xyz(SHEET, names=[label] * 72))
    assert_is_sheet(read(tmp_path, text), periods=np.zeros((0, 2)))


def test_gro_with_velocities_and_numbers_that_touch(tmp_path):
    far = SHEET - 100 * (HEXAGON[1] + 2 * HEXAGON[0])
    text = gro(far, after="  0.1000-10.2000  0.3000")
    assert re.search(r"\d-\d+\.\d{3}-\d", text)
    assert_is_sheet(read(tmp_path, text), far, rounding(gro))


@pytest.mark.parametrize(
    "atoms",
    [
        pdb_atoms(SHEET, start="HETATM{:5d}"),
        pdb_atoms(SHEET, start="ATOM  *****", residue="271a"),
        pdb_atoms(SHEET, start="ATOM  100{:03d}"),
        pdb_atoms(SHEET, start="ATOM 100{:03d}"),
    ],
    ids=["hetatm", "stars and hexadecimal", "six digits that shift the row", "six digits"],
)
def test_pdb_records(tmp_path, atoms):
    text = "REMARK  words\n" * 1000 + cryst1() + atoms
    assert_is_sheet(read(tmp_path, text), within=rounding(pdb))


@pytest.mark.parametrize(
    "cell", ["", cryst1(np.eye(3)), "CRYST1" + "    0.000" * 3 + "  90.00" * 3 + "\n"]
)
def test_pdb_without_a_cell_is_a_flake(tmp_path, cell):
    samples = read(tmp_path, cell + pdb_atoms(SHEET))
    assert_is_sheet(samples, within=rounding(pdb), periods=np.zeros((0, 2)))


def test_cif_with_symmetry(tmp_path):
    atom = np.array([[1 / 3, 2 / 3, 0.5]]) @ PRIMITIVE
    samples = read(tmp_path, cif(atom, PRIMITIVE, group="P 6/m m m"))
    assert_is_sheet(
        samples, np.array([atom[0], [1.23, 1.23 / 3**0.5, 15]]), periods=PRIMITIVE[:2, :2]
    )


FIRST, SECOND = (f"Direct configuration=     {n}\n" for n in (1, 2))
TRAJECTORIES = {
    "xdatcar": vasp(mode=FIRST) + SECOND + direct(OTHER),
    "xdatcar with cells": vasp(mode=FIRST) + vasp(title="C", mode=SECOND, rows=direct(OTHER)),
    "old xdatcar": vasp(mode="\n") + "\n" + direct(OTHER),
    "gro": gro(SHEET) + gro(OTHER),
    "pdb with one cell": pdb(SHEET).removesuffix("END\n") + pdb(OTHER).removeprefix(cryst1()),
    "pdb with cells": (cryst1() + "{}END\n")
    .join(["", "", ""])
    .format(*map(pdb_atoms, (SHEET, OTHER))),
    "cif": cif(SHEET) + cif(OTHER),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_frames(tmp_path, name):
    text = TRAJECTORIES[name]
    assert_is_sheet(read(tmp_path, text), OTHER, rounding(gro))
    first = read(tmp_path, text, frame=0)
    assert_is_sheet(first, SHEET, rounding(gro))
    with pytest.raises(InputError, match="frames 0 to 1, and no frame 2"):
        read(tmp_path, text, frame=2)
    if name != "cif":  # a trajectory that is still being written
        assert read(tmp_path, without_last(text), frame=0).digest == first.digest
        with pytest.raises(InputError, match=r"holds \d+ of its 72 atoms"):
            read(tmp_path, without_last(text))


def without_last(text):
    return "".join(text.splitlines(keepends=True)[:-5])


def with_line(text, number, line):
    lines = text.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


DAMAGED = {
    "has 67 lines, and its header 72 atoms": without_last(data(SHEET)),
    "line 20: 4 values, but line 13 has 5": with_line(data(SHEET), 20, "8 1 0 0"),
    "line 20: the position": with_line(data(SHEET), 20, "8 1 0 0 ***"),
    "line 6: xlo xhi needs 2 numbers": with_line(data(SHEET), 6, "14 xlo xhi"),
    "lacks .* its section Atoms": data(SHEET).partition("Atoms")[0],
    "the style hybrid": data(SHEET, comment=" # hybrid", after="0.1"),
    "have 8 columns": data(SHEET, after="0.1 0.2 0.3"),
    "0.142 apart, which cannot be Å": data(SHEET / 10, HEXAGON / 10),
    "LAMMPS electron units": data(SHEET).replace("A sheet", "units = electron"),
    "line 88: 2 values, but line 87 has 3": dump(SHEET) + with_line(dump(SHEET), 7, "0 1"),
    "holds 67 of its 72": without_last(vasp()),
    "line 79: more positions than its 70": vasp().replace("\n72\n", "\n70\n"),
    "line 12: the position": with_line(vasp(), 12, "0.1 0.2"),
    "header is not that of a VASP file": with_line(vasp(), 4, "1 2"),
    "not finite": with_line(vasp(), 12, "0.1 0.2 NaN"),
    "lacks its last line, the box": gro(SHEET).rpartition("\n   1.476")[0],
    "line 73: the box should follow its 70": gro(SHEET).replace("\n   72\n", "\n   70\n"),
    "line 9: the position": with_line(gro(SHEET), 9, "    1GRA      C    7   0.100   0.2"),
    "line 8: the position": with_line(pdb(SHEET), 8, "ATOM 6 C GRA 1 1.000 2.000 1.00 0.00"),
    "line 1: CRYST1 needs": with_line(pdb(SHEET), 1, "CRYST1   14.760"),
    "no ENDMDL": without_last(pdb(SHEET)),
    "no frame of atoms, read as a PDB": cryst1(),
    "not valid as a CIF .Wrong number": with_line(cif(SHEET), 20, "C 0.1 0.2 0.3 0.4"),
    "an XSF file.*ase convert": f"CRYSTAL\nPRIMVEC\n{VECTORS}PRIMCOORD\n1 1\n6 0 0 0\n",
    "line 9: these numbers have no keyword": data(SHEET).replace("xy xz yz", "tilts"),
    "are huge": with_line(vasp(), 12, "0.1 0.2 1e300"),
    "lacks the header": gro(SHEET).replace("\n   72\n", "\n"),
    "look like atoms": as_text([(72 - n, 1, *atom) for n, atom in enumerate(SHEET)]),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_damage_is_named(tmp_path, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(tmp_path, DAMAGED[cause])
    assert "matrix" not in caught.value.message


@pytest.mark.parametrize("write", WRITERS)
def test_atoms_are_never_a_matrix(tmp_path, write):
    with pytest.raises(InputError, match=r"holds atoms .* not matrix"):
        read(tmp_path, write(SHEET), file_format="matrix", file_z_unit="nm")


def test_columns_of_a_dump_under_their_title_are_a_table(tmp_path):
    units = {"file_xy_unit": "A", "file_z_unit": "A"}
    samples = read(tmp_path, "ITEM: ATOMS x y z\n" + as_text(SHEET), file_format="table", **units)
    assert "a table of 72 points" in samples.description


def test_other_units_by_key_or_warning(tmp_path):
    in_bohr = data(SHEET / 0.529, HEXAGON / 0.529)
    assert "check file_xy_unit" in read(tmp_path, in_bohr).warnings[0]
    assert_is_sheet(read(tmp_path, in_bohr, file_xy_unit=0.0529))


@pytest.mark.parametrize(
    ("write", "name"),
    [(data, "LAMMPS data"), (poscar, "VASP"), (gro, "GROMACS"), (pdb, "PDB"), (cif, "CIF")],
)
def test_without_ase_the_format_and_the_extra_are_named(tmp_path, monkeypatch, write, name):
    monkeypatch.setitem(sys.modules, "ase.io", None)
    with pytest.raises(InputError, match=rf"{name}.*parqlb\[atoms\]"):
        read(tmp_path, write(SHEET))
    assert_is_sheet(read(tmp_path, dump(SHEET)))


def test_ase_asks_nothing_of_mpi_and_is_not_heard(tmp_path, monkeypatch, capsys):
    import ase.parallel

    asked, build = [], ase.Atoms.__init__

    def noisily(*args, **kwargs):
        print("out")
        print("err", file=sys.stderr)
        warnings.warn("warning", stacklevel=1)
        build(*args, **kwargs)

    monkeypatch.setattr(type(ase.parallel.world), "__getattr__", lambda _, name: asked.append(name))
    monkeypatch.setattr(ase.Atoms, "__init__", noisily)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for write in WRITERS:
            read(tmp_path, write(SHEET))
        read(tmp_path, cif(sheet(15, cells=1, ripple=0), PRIMITIVE, group="P -1"))
    assert (asked, heard, *capsys.readouterr()) == ([], [], "", "")
