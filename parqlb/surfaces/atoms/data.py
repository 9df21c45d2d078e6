"""A LAMMPS data file, through ASE.

ASE is given the box and the atoms alone: it fails on some other sections, which are not needed.
It also drops the box's origin, and cannot tell the styles charge and molecular by their columns.
"""

import re
from itertools import takewhile

import numpy as np

from parqlb.surfaces.atoms.dump import length_unit
from parqlb.surfaces.atoms.elements import Elements, elements_of
from parqlb.surfaces.atoms.frames import (
    Frame,
    as_file,
    ase_reader,
    choose_frame,
    filled_lines,
    require_room,
    three_numbers,
)
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.numbers import Line, to_float
from parqlb.surfaces.options import SurfaceFile

_WHAT = "a LAMMPS data file"
_SIGNS = [
    re.compile(rf"^[ \t]*{sign}[ \t]*(#.*)?$", re.I | re.M)
    for sign in (
        r"\d+[ \t]+atoms",
        r"\d+[ \t]+atom[ \t]+types",
        r"([-+.\d]\S*[ \t]+){2,3}(xlo[ \t]+xhi|avec)",
        r"Atoms",
    )
]
_BOX_NUMBERS = {"xlo xhi": 2, "ylo yhi": 2, "zlo zhi": 2, "xy xz yz": 3}
_BOX_NUMBERS |= dict.fromkeys(("avec", "bvec", "cvec", "abc origin"), 3)
# The column of the type, and the number of columns up to z.
_STYLES = {"atomic": (1, 5), "charge": (1, 6), "molecular": (2, 6), "full": (2, 7)}
_LIKE = {"bond": "molecular", "angle": "molecular"}
_OTHER_STYLES = re.compile(
    "amoeba|body|bpm|dielectric|dipole|[emt]?dpd|electron|ellipsoid|hybrid|line|oxdna|peri|rheo"
    "|smd|sph|sphere|spin|template|tri"
)
_NAMING_COMMENT = re.compile(r"#\W*([A-Za-z]\w*)")

Sections = dict[str, list[Line]]


def is_data(head: str) -> bool:
    return sum(bool(sign.search(head)) for sign in _SIGNS) >= 2


def read_data(text: str, source: SurfaceFile) -> Frame:
    with ase_reader("lammpsdata", _WHAT, source) as lammpsdata:
        choose_frame([text], _WHAT, source)
        header, sections = _parts(filled_lines(text), source)
        title, *lines = sections["atoms"]
        require_room(len(lines), source)
        rows = [_words(line) for line in lines]
        style = _style(title, lines, rows, header.get("atom types", [np.inf])[0], source)
        type_column, width = _STYLES[style]
        box = [
            " ".join([*map(repr, header[key]), key]) for key in _BOX_NUMBERS.keys() & header.keys()
        ]
        # Image flags are left out: the sheet is joined up by its gaps, whatever they say.
        kept = []
        for (number, _), row in zip(lines, rows, strict=True):
            position = three_numbers(row[width - 3 : width], number, source)
            kept.append(" ".join(map(repr, [number, *[1] * (width - 4), *position])))
        file = as_file(["", f"{len(rows)} atoms", *box, "Atoms", "", *kept])
        atoms = lammpsdata.read_lammps_data(
            file, sort_by_id=False, read_image_flags=False, atom_style=style
        )
        elements = _elements([row[type_column] for row in rows], sections)
    cell = atoms.cell.array
    if "abc origin" in header or "avec" in header:  # older releases of ASE skip such a box
        cell = np.array([header.get(key, [0, 0, 0]) for key in ("avec", "bvec", "cvec")], float)
    origin = header.get("abc origin") or [header.get(f"{a}lo {a}hi", [0])[0] for a in "xyz"]
    periodic = np.array([f"{a}lo {a}hi" in header or "avec" in header for a in "xyz"])
    units = re.search(r"\bunits[ \t]*=[ \t]*(\w+)", text.lstrip().partition("\n")[0], re.I)
    unit = length_unit(units[1].lower()) if units else ANGSTROM
    return Frame(atoms.positions, cell, np.array(origin, float), periodic, unit, _WHAT, *elements)


def _words(line: Line) -> list[str]:
    return line.text.partition("#")[0].split()


def _parts(lines: list[Line], source: SurfaceFile) -> tuple[dict[str, list[float]], Sections]:
    """The header's numbers by their keyword, and each section's lines with its title first."""
    header: dict[str, list[float]] = {}
    sections: Sections = {}
    current: list[Line] | None = None
    for line in lines:
        if not (words := _words(line)):
            continue
        name = " ".join(words).lower()
        if "atoms" in header and all(word[0].isalpha() for word in words):
            if name == "atoms" and name in sections:
                raise source.error("it has a second section Atoms", line=line.number)
            current = sections[name] = [line]
        elif current is not None:
            current.append(line)
        elif key := next((k for k in (*_BOX_NUMBERS, "atoms", "atom types") if _ends(name, k)), ""):
            try:
                header[key] = [to_float(word) for word in name.removesuffix(key).split()]
            except ValueError:
                header[key] = []
            if len(header[key]) != (count := _BOX_NUMBERS.get(key, 1)):
                del header[key]
                if line.number > 1:  # the first line is a title
                    raise source.error(f"{key} needs {count} numbers", line=line.number)
        elif header and all(word[0] in "+-.0123456789" for word in words[:2]):
            raise source.error("these numbers have no keyword of a box", line=line.number)
    if "atoms" not in header or "atoms" not in sections:
        raise source.error(f"it is {_WHAT} that lacks its number of atoms, or its section Atoms")
    found, stated = len(sections["atoms"]) - 1, header["atoms"][0]
    if found != stated or not found:
        raise source.error(
            f"its section Atoms has {found} lines, and its header {stated:.0f} atoms"
        )
    return header, sections


def _ends(name: str, key: str) -> bool:
    return name.endswith(f" {key}") and not name[0].isalpha()


def _style(
    title: Line, lines: list[Line], rows: list[list[str]], types: float, source: SurfaceFile
) -> str:
    """The style that the section's comment names if the columns fit it, else the one they fit."""
    width = len(rows[0])
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            message = f"{len(row)} values, but line {lines[0].number} has {width}"
            raise source.error(message, line=line.number)
    comment = "".join(takewhile(str.isalpha, title.text.partition("#")[2].strip().lower()))
    has_flags = all(word.lstrip("+-").isdecimal() for row in rows for word in row[-3:])
    fitting = [
        style for style, (_, n) in _STYLES.items() if width == n or (width == n + 3 and has_flags)
    ]
    if not fitting or _OTHER_STYLES.fullmatch(comment):
        what = f"the style {comment}" if fitting else f"{width} columns"
        raise source.error(
            f"its atoms have {what}; save them in the style atomic, charge, molecular or full, or "
            "as a dump",
            line=title.number,
        )
    if (named := _LIKE.get(comment, comment)) in fitting:
        return named
    # Charge and molecular have x y z in the same columns, and a type where the other has a charge.
    third = {row[2] for row in rows}
    are_types = all(w[0].isalpha() or (w.isdecimal() and 1 <= int(w) <= types) for w in third)
    return fitting[-1] if are_types else fitting[0]


def _elements(types: list[str], sections: Sections) -> Elements:
    """A type is named by its label, or by a comment on its mass, its coefficients or its atoms."""

    def table(name: str) -> dict[str, str]:
        rows = map(_words, sections.get(name, [])[1:])
        return {row[0]: row[1] for row in rows if len(row) > 1}

    labels = table("atom type labels")
    numbers = {label: number for number, label in labels.items()}
    types = [numbers.get(key, key) for key in types]
    masses = {numbers.get(key, key): mass for key, mass in table("masses").items()}
    described = [*sections.get("masses", [])[1:], *sections.get("pair coeffs", [])[1:]]
    commented = [(_words(line)[0], line) for line in described]
    for key, line in [*commented, *zip(types, sections["atoms"][1:], strict=True)]:
        if not key.isdecimal():
            labels.setdefault(numbers.get(key, key), key)
        elif comment := _NAMING_COMMENT.search(line.text):
            labels.setdefault(key, comment[1])
    names, weights = (
        [known[key] for key in types] if known.keys() >= set(types) else []
        for known in (labels, masses)
    )
    return elements_of(names, weights, [key if key.isdecimal() else "" for key in types])
