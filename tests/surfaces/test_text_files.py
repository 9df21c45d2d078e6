"""Matrices and tables: the right numbers in the right places, or a message that names the cause."""

import numpy as np
import pytest
from surface_files import as_text, load, sites

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.model.units import NATURAL
from parqlb.surfaces import load_height

BOX = Lattice(5, 4, 10.0, 6.0)
HEIGHTS = np.random.default_rng(1).integers(-999, 999, (5, 4)) / 100  # [x, y], nm
PICTURE = HEIGHTS.T[::-1]
TABLE = np.stack(np.broadcast_arrays(*sites(BOX), HEIGHTS), axis=-1).reshape(-1, 3)
GWYDDION = "# Channel: Z\n# Width: 0.01 µm\n# Height: 6.0 nm\n# Value units: m\n"
GWYDDION_XYZ = "# Channel: Z\n# Lateral units: m\n# Value units: m\n"
DOWNWARDS = np.column_stack([TABLE[:, 0] + 6, 2.25 - TABLE[:, 1], TABLE[:, 2]]) * 1e-9
NM = {"file_xy_unit": "nm", "file_z_unit": "nm"}

FILES = {
    "matrix": (as_text(PICTURE, spec=".2f"), {"file_z_unit": "nm"}),
    "gwyddion": (GWYDDION + as_text(PICTURE * 1e-9, "\t", ".5e"), {}),
    "table": (as_text(TABLE, spec=".2f"), NM),
    "csv": ("x (nm),y (nm),z (Å)\n" + as_text(TABLE * [1, 1, 10], ",", ".2f"), {}),
    "gwyddion xyz": (GWYDDION_XYZ + as_text(DOWNWARDS, "\t", ".5e"), {}),
}
SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "lower case": str.lower,
    "indented": lambda text: "  " + text.replace("\n", " \n\t"),
    "comments": lambda text: text[:-1] + "  # the last row, 2 of 2\n% end\n",
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "title": lambda text: "Sample 12, scan 3\n" + text,
    "unicode minus": lambda text: text.replace("-", "−"),
    "fortran": lambda text: text.replace("e-", "D-"),
    "semicolons": lambda text: "\n".join(
        line if line[:1] == "#" else (";".join(line.split(",") if "," in line else line.split()))
        for line in text.split("\n")
    ).replace(".", ","),
    "quoted": lambda text: "\n".join(
        ",".join(
            f'"{cell}"'
            for cell in (line.split(",") if line[0] in "#x" or "," in line else line.split())
        )
        + ",,"
        for line in text.splitlines()
    ),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("name", FILES)
def test_each_format_however_saved(tmp_path, name, saved_as):
    text, options = FILES[name]
    height = load(tmp_path, SAVED_AS[saved_as](text), BOX, **options)
    np.testing.assert_allclose(height(*sites(BOX)), HEIGHTS, atol=1e-9)
    assert height.digest == load(tmp_path, text, BOX, **options).digest


@pytest.mark.parametrize(
    "header",
    [
        "# Kanal: Z\n# Breite: 0,01 µm\n# Höhe: 6,0 nm\n# Einheiten: nm\n".encode(),
        "# Canal : Z\n# Largeur : 10 nm\n# Hauteur : 60 Å\n# Unités : nm\n".encode("cp1252"),
        "# Канал: 5 nm\n# Ширина: 10 nm\n# Высота: 6 nm\n# Единицы: nm\n".encode("cp1251"),
        b"# Value units: nm\n# Height: 6 nm\n# Tip radius: 8 nm\n# Width: 10 nm\n",
    ],
)
def test_translated_headers_give_the_extent(tmp_path, header):
    body = as_text(PICTURE, "\t", ".2f").replace(".", ",").encode()
    middle = Lattice(3, 2, 6.0, 3.0)
    height = load(tmp_path, header + body, middle)
    np.testing.assert_allclose(height(*sites(middle)), HEIGHTS[1:4, 1:3], atol=1e-9)


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (PICTURE, {}),
        (HEIGHTS.T, {"file_orientation": "xy"}),
        (np.asfortranarray(HEIGHTS), {"file_orientation": "ij"}),
        (TABLE[::-1], {}),
        (TABLE * [1, 1, 4], {"file_z_unit": "0.25"}),
    ],
)
def test_npy_in_natural_units(tmp_path, array, options):
    np.save(tmp_path / "h.npy", array)
    height = load_height(tmp_path / "h.npy", BOX, NATURAL, **options)
    np.testing.assert_allclose(height(*sites(BOX)), HEIGHTS, atol=1e-9)


def test_a_pickle_is_never_loaded(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "h.npy", np.array([Touch()]), allow_pickle=True)
    with pytest.raises(InputError, match="not a plain array"):
        load_height(tmp_path / "h.npy", BOX, NATURAL)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    "text",
    [
        "Z_nm;Y/nm;X [nm];z_err\n" + as_text([(z, y, x, 0.1) for x, y, z in TABLE], ";"),
        "x (nm),y (nm),z (nm),Remarks\n" + as_text(TABLE, ",").replace("\n", ',"fine, checked"\n'),
        "x\ty\tz\nnm\tnm\tnm\n" + as_text(TABLE, "\t"),
        "# x [nm] y [nm] height [nm]\n" + as_text(TABLE),
        ",x_nm,y_nm,z_nm\n" + as_text([(n, *row) for n, row in enumerate(TABLE)], ","),
    ],
)
def test_columns_go_by_their_titles(tmp_path, text):
    np.testing.assert_allclose(load(tmp_path, text, BOX)(*sites(BOX)), HEIGHTS, atol=1e-9)


def test_masked_pixels_are_filled_from_around_them(tmp_path):
    lattice = Lattice(12, 10, 12.0)
    x, y = sites(lattice)
    saddle = 0.01 * (x**2 - y**2) + 0.1 * x
    table = np.stack(np.broadcast_arrays(x, y, saddle), axis=-1)[(np.hypot(x, y) > 2.5) & (x != 4)]
    table = np.vstack([table, [(4, end, 0.01 * (16 - end**2) + 0.4) for end in (-5, 4)]])
    height = load(tmp_path, as_text(table), lattice, NATURAL)
    np.testing.assert_allclose(height(x, y), saddle, atol=1e-9)
    assert "29 missing" in height.summary


def test_scattered_points(tmp_path):
    x, y = np.random.default_rng(2).uniform(-7, 7, (2, 3000))
    text = as_text(np.column_stack([x, y, np.sin(x / 2) * np.cos(y / 3)]))
    x, y = sites(BOX, 0.3)
    height = load(tmp_path, text, BOX, NATURAL, file_format="table")
    np.testing.assert_allclose(height(x, y), np.sin(x / 2) * np.cos(y / 3), atol=3e-3)


def test_three_columns_are_a_matrix_when_told(tmp_path):
    narrow = Lattice(3, 4, 6.0, 6.0)
    height = load(tmp_path, as_text(PICTURE[:, :3]), narrow, NATURAL, file_format="matrix")
    np.testing.assert_allclose(height(*sites(narrow)), HEIGHTS[:3], atol=1e-9)


MATRIX = as_text(PICTURE, spec=".2f")
LABELLED = as_text(np.column_stack([np.arange(6), np.vstack([PICTURE, PICTURE[:2]])]))


@pytest.mark.parametrize(
    ("text", "options", "key", "message"),
    [
        (MATRIX, {}, "file_z_unit", "no unit for its heights"),
        (as_text(TABLE), {"file_z_unit": "nm"}, "file_xy_unit", "no unit for its x and y"),
        (MATRIX, {"file_z_unit": "furlong"}, "file_z_unit", "must be m, mm"),
        (GWYDDION.replace(": m", ": A") + MATRIX, {}, "file_z_unit", "not a known length"),
        (GWYDDION + MATRIX, {"units": NATURAL}, "file_z_unit", "natural units"),
        ("# Width: 10\n# Height: 6\n# Value units: nm\n" + MATRIX, {}, "file_size", "width as 10"),
        (as_text(PICTURE[:, :3]), NM, "file_format", "matrix of heights or a table"),
        (as_text(TABLE[:, [0, 1, 2, 2]]), NM, "file_format", "matrix of heights or a table"),
        (LABELLED, NM, "file_format", "first column looks like coordinates"),
        (MATRIX, NM, "file_xy_unit", "file_size"),
        (MATRIX, {"layer": 1}, "layer", "only for lammps"),
        ("title\n" + MATRIX + "1 2\n", {}, "height_file", "line 6: 2 values, but line 2 has 5"),
        (MATRIX + "1 2 inf 4 5\n", {}, "height_file", "line 5: column 3 holds 'inf'"),
        (MATRIX + "#N/A 2 3 4 5\n", {}, "height_file", "line 5: column 1 holds '#N/A'"),
        ("1 2.o 3\n4 5 6\n", {}, "height_file", "line 1: '2.o' is not a number"),
        ("x,y,z\nabout 1,2,3\n4,5,6\n", {}, "height_file", "line 2: 'about 1' is not a number"),
        ("1,2,3,4\n5,,7,8\n", {}, "height_file", "line 2: column 2 is empty"),
        ("0.5 1 2 3\n4 1,234 5 6\n", {}, "height_file", "line 2: 1,234 has a comma"),
        ("7\t1,234\t2\t3\n", {}, "height_file", "thousands separator"),
        (
            as_text([*TABLE, (-5, -3, 99)]),
            {**NM, "file_format": "table"},
            "height_file",
            "two heights",
        ),
        ("no numbers\n", {}, "height_file", "no line of plain numbers"),
        (b"GWYP\0\1\2\3 a binary scan", {}, "height_file", "not a text file"),
    ],
)
def test_doubt_is_an_error_that_names_the_key(tmp_path, text, options, key, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, text, BOX, **options)
    assert caught.value.key == f"surface.{key}"


@pytest.mark.parametrize(("old", "new"), [("0.01 µm", "0.011 µm"), ("e-09", "e-08")])
def test_digest_follows_heights_and_header(tmp_path, old, new):
    text = FILES["gwyddion"][0]
    changed = load(tmp_path, text.replace(old, new, 1), BOX)
    assert changed.digest != load(tmp_path, text, BOX).digest
