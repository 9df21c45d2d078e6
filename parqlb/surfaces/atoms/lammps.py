"""Read LAMMPS's text dumps and data files.

A dump is read without ASE, which need not be installed. ASE's reader also fails on boundary flags
that stand before "xy xz yz", and ignores ITEM: UNITS.

Of a data file, ASE is given the box and the atoms alone, since it fails on some other sections. It
also drops the box's origin, and cannot tell the styles charge and molecular by their columns.
"""

import re
from itertools import islice, takewhile

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.atoms.frames import Elements, Frame, check_count, choose_frame, elements_of
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.libraries import as_file, ase_reader
from parqlb.surfaces.limits import require_atoms
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import Line, filled_lines, parse_block, three_numbers, to_float

_LAMMPS_UNITS = {"metal": ANGSTROM, "real": ANGSTROM, "nano": "nm", "si": "m", "cgs": "cm"}
_LAMMPS_ITEM = re.compile(r"^[ \t]*ITEM:[ \t]*(.*)\n", re.I | re.M)
# A pattern that starts with a plain character is found ten times faster in a long trajectory.
_ITEM_COLON = re.compile(r":(?<=[Ii][Tt][Ee][Mm]:)")
_HEAD = 10_000  # characters; chosen far above the length of a line
_MOST_ITEMS = 4_000_000  # the limit is a million frames, and a frame has four items

_DATA = "a LAMMPS data file"
_DATA_SIGNS = [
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
# For each atom style: the column of the type, and the number of columns up to z.
_STYLES = {"atomic": (1, 5), "charge": (1, 6), "molecular": (2, 6), "full": (2, 7)}
_LIKE = {"bond": "molecular", "angle": "molecular"}
_OTHER_STYLES = re.compile(
    "amoeba|body|bpm|dielectric|dipole|[emt]?dpd|electron|ellipsoid|hybrid|line|oxdna|peri|rheo"
    "|smd|sph|sphere|spin|template|tri"
)
_NAMING_COMMENT = re.compile(r"#\W*([A-Za-z]\w*)")

Sections = dict[str, list[Line]]


def is_dump(head: str) -> bool:
    return bool(_LAMMPS_ITEM.search(head[:_HEAD]))


def is_data(head: str) -> bool:
    return sum(bool(sign.search(head)) for sign in _DATA_SIGNS) >= 2


def read_dump(text: str, source: SurfaceFile) -> Frame:
    """Return one frame of a dump. The lines of the other frames are never parsed."""
    if not text.endswith("\n"):
        text += "\n"
    colons = [colon.start() for colon in islice(_ITEM_COLON.finditer(text), _MOST_ITEMS + 1)]
    if len(colons) > _MOST_ITEMS:
        raise source.error(f"it has over {_MOST_ITEMS // 4} frames, the limit; keep fewer of them")
    starts = dict.fromkeys(text.rfind("\n", max(0, at - _HEAD), at) + 1 for at in colons)
    items = [item for start in starts if (item := _LAMMPS_ITEM.match(text, start))]
    frames, unit = [], ANGSTROM
    pending: dict[str, tuple[list[str], slice]] = {}
    for item, end in zip(items, [*(item.start() for item in items[1:]), len(text)], strict=False):
        name, *words = item[1].partition("#")[0].lower().split() or [""]
        pending[name] = (words, slice(item.end(), end))
        if name == "units":
            unit = _length_unit(text[item.end() : end].strip().lower())
        elif name == "atoms":
            frames.append(pending)
            pending = {}
    if pending:
        frames.append(pending)
    frame, description = choose_frame(frames, "a LAMMPS dump", source)
    if not frame.keys() >= {"number", "box", "atoms"}:
        raise source.error(f"{description} lacks its count, box or atoms; choose another", "frame")

    def lines_above(name: str) -> int:
        return text.count("\n", 0, frame[name][1].start)

    def numbers(name: str) -> np.ndarray:
        try:
            return parse_block(text[frame[name][1]], source)
        except InputError as error:  # its line numbers count from the item, not from the file's top
            above = lines_above(name)
            message = re.sub(r"(?<= line )\d+", lambda n: str(int(n[0]) + above), error.message)
            raise InputError(message, error.key) from None

    names, span = frame["atoms"]
    require_atoms(text.count("\n", span.start, span.stop), source)
    positions, suffix, elements = _dump_atoms(text[span], names, lines_above("atoms") + 1, source)
    if not float(count := numbers("number")[0, 0]).is_integer():
        raise source.error(f"{description} gives {count} as its number of atoms")
    check_count(len(positions), int(count), description, source)
    box_words = frame["box"][0]
    cell, origin = _dump_box(numbers("box"), "abc" in box_words, source)
    if "s" in suffix:  # scaled coordinates are fractions of the cell's vectors
        positions = origin + np.einsum("nk,km->nm", positions, cell)
    if "z" + suffix not in names:
        # LAMMPS asks only that a 2D box enclose z = 0. We ask too that it be thin.
        if not origin[2] < 0 < origin[2] + cell[2, 2] < 0.1 * cell[0, 0]:
            raise source.error("it has no column of z, and its box is not a 2D simulation's")
        positions[:, 2] = 0
    flags = [word == "pp" for word in box_words if re.fullmatch("[pfsm]{2}", word)]
    periodic = np.array(flags if len(flags) == 3 else [True] * 3)  # LAMMPS's default
    return Frame(
        positions, cell, periodic, unit, description, *elements, origin, states_periodic=True
    )


def _dump_atoms(
    text: str, names: list[str], first_line: int, source: SurfaceFile
) -> tuple[np.ndarray, str, Elements]:
    """Return the positions, the suffix of their columns' names, and the elements."""
    choices = [(axes, s) for axes in ("xyz", "xy") for s in ("", "u", "s", "su")]
    axes, suffix = next((c for c in choices if {a + c[1] for a in c[0]} <= set(names)), ("", ""))
    if not axes:
        raise source.error("it has no columns x y z, xu yu zu, xs ys zs or xsu ysu zsu")
    columns = [names.index(axis + suffix) for axis in axes]
    rows, positions = [], []
    for number, line in enumerate(text.split("\n"), first_line):
        if not (words := line.partition("#")[0].split()):
            continue
        if len(words) != len(names):
            raise source.error(f"{len(words)} values for {len(names)} columns", line=number)
        position = [*(words[column] for column in columns), "0"][:3]
        positions.append(three_numbers(position, number, source))
        rows.append(words)
    return np.array(positions).reshape(-1, 3), suffix, _dump_elements(names, rows)


def _dump_elements(names: list[str], rows: list[list[str]]) -> Elements:
    """Return the elements, from the first column that names them and from the masses."""

    def column(name: str) -> list[str]:
        return [row[names.index(name)] for row in rows] if name in names else []

    worded = (column(name) for name in ("element", "typelabel", "type"))
    labels = next((c for c in worded if c and not any(map(str.isdecimal, c))), [])
    return elements_of(labels, column("mass"), [] if labels == column("type") else column("type"))


def _dump_box(
    bounds: np.ndarray, is_general: bool, source: SurfaceFile
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell's vectors and its origin, from the numbers under BOX BOUNDS."""
    if bounds.shape not in ([(3, 4)] if is_general else [(3, 2), (3, 3)]):
        raise source.error("its BOX BOUNDS are not those of a LAMMPS box")
    if is_general:
        return bounds[:, :3], bounds[:, 3]
    # A tilted cell is given by the box that encloses it.
    xy, xz, yz = bounds[:, 2] if bounds.shape[1] == 3 else (0.0, 0.0, 0.0)
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low


def read_data(text: str, source: SurfaceFile) -> Frame:
    """Return the only frame of a data file."""
    with ase_reader("lammpsdata", _DATA, source) as lammpsdata:
        choose_frame([text], _DATA, source)
        header, sections = _data_parts(filled_lines(text), source)
        title, *lines = sections["atoms"]
        require_atoms(len(lines), source)
        rows = [line.words for line in lines]
        style = _atom_style(title, lines, rows, header.get("atom types", [np.inf])[0], source)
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
        elements = _data_elements([row[type_column] for row in rows], sections)
    cell = atoms.cell.array
    if "abc origin" in header or "avec" in header:  # older releases of ASE skip such a box
        cell = np.array([header.get(key, [0, 0, 0]) for key in ("avec", "bvec", "cvec")], float)
    origin = header.get("abc origin") or [header.get(f"{a}lo {a}hi", [0])[0] for a in "xyz"]
    periodic = np.array([f"{a}lo {a}hi" in header or "avec" in header for a in "xyz"])
    units = re.search(r"\bunits[ \t]*=[ \t]*(\w+)", text.lstrip().partition("\n")[0], re.I)
    unit = _length_unit(units[1].lower()) if units else ANGSTROM
    return Frame(atoms.positions, cell, periodic, unit, _DATA, *elements, np.array(origin, float))


def _length_unit(style: str) -> str:
    return _LAMMPS_UNITS.get(style, f"LAMMPS {style} units")


def _data_parts(lines: list[Line], source: SurfaceFile) -> tuple[dict[str, list[float]], Sections]:
    """Return the header's numbers by keyword, and each section's lines with its title first."""
    header: dict[str, list[float]] = {}
    sections: Sections = {}
    current: list[Line] | None = None
    for line in lines:
        if not (words := line.words):
            continue
        name = " ".join(words).lower()
        keys = (key for key in (*_BOX_NUMBERS, "atoms", "atom types") if name.endswith(f" {key}"))
        if "atoms" in header and all(word[0].isalpha() for word in words):
            if name == "atoms" and name in sections:
                raise source.error("it has a second section Atoms", line=line.number)
            current = sections[name] = [line]
        elif current is not None:
            current.append(line)
        elif not name[0].isalpha() and (key := next(keys, "")):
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
        raise source.error(f"it is {_DATA} that lacks its number of atoms, or its section Atoms")
    found, stated = len(sections["atoms"]) - 1, header["atoms"][0]
    if found != stated or not found:
        raise source.error(
            f"its section Atoms has {found} lines, and its header {stated:.0f} atoms"
        )
    return header, sections


def _atom_style(
    title: Line, lines: list[Line], rows: list[list[str]], types: float, source: SurfaceFile
) -> str:
    """Return an atom style that fits the columns, preferring the one that the title names."""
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


def _data_elements(types: list[str], sections: Sections) -> Elements:
    """Return the elements, from the types' labels and masses or from comments that name them."""

    def table(name: str) -> dict[str, str]:
        rows = (line.words for line in sections.get(name, [])[1:])
        return {row[0]: row[1] for row in rows if len(row) > 1}

    labels = table("atom type labels")
    numbers = {label: number for number, label in labels.items()}
    types = [numbers.get(key, key) for key in types]
    masses = {numbers.get(key, key): mass for key, mass in table("masses").items()}
    described = [*sections.get("masses", [])[1:], *sections.get("pair coeffs", [])[1:]]
    commented = [(line.words[0], line) for line in described]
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
