"""Read the formats with fixed columns, GROMACS's .gro and PDB, through ASE.

ASE is given one frame at a time, and only its cell and coordinates. It reads no second frame of a
.gro file, loses a PDB file's cell after the first model, and fails on many names and on serial
numbers that have overflowed. Coordinates outside the standard columns are read here.
"""

import re
from itertools import pairwise

import numpy as np

from parqlb.surfaces.atoms.frames import Frame, check_count, choose_frame, elements_of
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.libraries import as_file, ase_reader
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import Line, filled_lines, to_float

_GRO, _PDB = "a GROMACS .gro file", "a PDB file"
_STANDARD = re.compile(r"(?:(?=.{4}\.) *-?\d*\.\d{3}){3}")
_WHOLE_WORD = re.compile(r"-?\d*\.\d[-.\d]*")
# A residue's number and name, the atom's name and number, and three coordinates.
_GRO_ATOM = r"[ \t]*\d+[ \t]*[A-Za-z\d][^\n.]{0,16}[A-Za-z][^\n.]{0,16}(\.\d+[- \t\d]{1,12}){2}\.\d"
_GRO_START = re.compile(rf"^[ \t]*\d+[ \t]*\n\s*?{_GRO_ATOM}", re.M)
_PDB_ATOM = re.compile(r"[ \t]*(ATOM|HETATM)(?![a-z])", re.I)
_PDB_START = re.compile(
    r"^[ \t]*(CRYST1[ \t]+\d|(ATOM|HETATM)[ \t]*[\d*]+[ \t]+\w.*\d\.\d)", re.I | re.M
)


def is_gro(head: str) -> bool:
    return bool(_GRO_START.search(head))


def is_pdb(head: str) -> bool:
    return bool(_PDB_START.search(head))


def read_gro(text: str, source: SurfaceFile) -> Frame:
    with ase_reader("gromacs", _GRO, source) as gromacs:
        (count, lines), description = choose_frame(_gro_frames(text), _GRO, source)
        end = next((n for n, line in enumerate(lines) if _gro_box(line)), len(lines))
        rows = lines[:end]
        if len(rows) > count:
            message = f"the box should follow its {count} atoms, as three or nine numbers"
            raise source.error(message, line=rows[count].number)
        check_count(len(rows), count, description, source)
        if end == len(lines):
            raise source.error(f"{description} lacks its last line, the box", "frame")
        standard = _standard(rows, 20)
        kept = [f"{1:5d}{'X':5}{'X':5}{1:5d}{columns}" for columns in standard]
        atoms = gromacs.read_gromacs(as_file(["", "", *kept, _gro_box(lines[end])]))
    if standard:
        positions = atoms.positions / 10  # ASE gives Å, and the file has nm
        labels = [(row.text[5:10], row.text[10:15]) for row in rows]
    else:
        positions = _loose_positions(rows, source)
        labels = [_gro_labels(row.text) for row in rows]
    residues, names = zip(*labels, strict=True)
    elements = elements_of(names, residues=residues)
    return Frame(positions, atoms.cell.array / 10, atoms.pbc, "nm", description, *elements)


def _gro_frames(text: str) -> list[tuple[int, list[Line]]]:
    """Return each frame's stated number of atoms, with its lines up to the next such number."""
    frames: list[tuple[int, list[Line]]] = []
    for line in filled_lines(text):
        if line.text.strip().isdecimal():
            if frames and not frames[-1][1]:
                frames.pop()  # a title that is a number
            frames.append((int(line.text), []))
        elif frames:
            frames[-1][1].append(line)
    return frames


def _gro_box(line: Line) -> str:
    """Return the box's three or nine numbers with spaces between, or "" for any other line."""
    words = line.words
    if re.fullmatch(r"( *-?\d+\.\d{5})+ *", line.text):  # these may touch
        words = re.findall(r"-?\d+\.\d{5}", line.text)
    try:
        return " ".join(repr(to_float(word)) for word in words) if len(words) in (3, 9) else ""
    except ValueError:
        return ""


def _gro_labels(row: str) -> tuple[str, str]:
    """Return the names of the residue and the atom, even from outside their columns."""
    if "\t" not in row and row[15:20].strip().isdecimal():
        return row[5:10], row[10:15]
    residue, name, *_ = [*row.lstrip(" \t0123456789").split(), "", ""]
    return residue, name


def read_pdb(text: str, source: SurfaceFile) -> Frame:
    with ase_reader("proteindatabank", _PDB, source) as pdb:
        models = _pdb_models(text)
        (box, rows, is_closed), description = choose_frame(models, _PDB, source)
        if not is_closed and re.search("^MODEL", text, re.M) and len(models) == 1:
            raise source.error("its MODEL has no ENDMDL, so the file may be cut short")
        if not is_closed:  # the file may still be growing
            check_count(len(rows), max(len(rows), len(models[0][1])), description, source)
        standard = _standard(rows, 30)
        kept = [f"{'ATOM':12}{'C':18}{columns}" for columns in standard]
        atoms = pdb.read_proteindatabank(as_file([_cryst1(box, source), *kept]), read_arrays=False)
    positions = atoms.positions if standard else _loose_positions(rows, source)
    residues, names = zip(*(_pdb_labels(row.text) for row in rows), strict=True)
    elements = elements_of(names, residues=residues)
    # A cell of 1 Å is the format's way to say that there is none.
    cell, periodic = atoms.cell.array, atoms.cell.lengths() > 1.001
    return Frame(positions, cell, periodic, ANGSTROM, description, *elements, rounding=1e-4)


def _pdb_models(text: str) -> list[tuple[Line | None, list[Line], bool]]:
    """Return each model's line CRYST1, its atoms' lines, and whether a record ends it."""
    models: list[tuple[Line | None, list[Line], bool]] = []
    box, rows = None, []
    for line in filled_lines(text):
        record = line.text.lstrip()[:6].upper()
        if _PDB_ATOM.match(line.text):
            rows.append(line)
        elif record.startswith(("END", "MODEL", "CRYST1")):
            if record == "CRYST1" and box is None:
                box = line
                continue
            if rows:
                models.append((box, rows, True))
            box, rows = line if record == "CRYST1" else box, []
    return [*models, (box, rows, False)] if rows else models


def _cryst1(line: Line | None, source: SurfaceFile) -> str:
    """Rewrite the line CRYST1 in its standard columns, or return "" if it gives no cell."""
    if line is None:
        return ""
    text = line.text.lstrip()
    numbers = [word for word in text[6:].split()[:6] if re.fullmatch(r"\d+\.?\d*", word)]
    if len(numbers) < 6:  # large numbers touch
        numbers = [text[start:end] for start, end in pairwise((6, 15, 24, 33, 40, 47, 54))]
    try:
        values = [float(number) for number in numbers]
    except ValueError:
        message = "CRYST1 needs three lengths and three angles"
        raise source.error(message, line=line.number) from None
    if not any(values[:3]):
        return ""
    widths = (9, 9, 9, 7, 7, 7)
    return "CRYST1" + "".join(f"{v:.8f}"[:w] for v, w in zip(values, widths, strict=True))


def _pdb_labels(row: str) -> tuple[str, str]:
    """Return the name of the residue, and the element or else the atom's name."""
    if _STANDARD.fullmatch(row[30:54]):
        element = row[76:78].strip()
        return row[17:21], element.capitalize() if element.isalpha() else row[12:16]
    words = _PDB_ATOM.sub("", row, count=1).split()
    _, name, residue, *_ = [*words, "", "", ""]
    return residue, name


def _standard(rows: list[Line], start: int) -> list[str]:
    """Return each row's coordinates, if all are three fields of 8 from the column `start`."""
    columns = [row.text[start : start + 24] for row in rows]
    return columns if all(len(c) == 24 and _STANDARD.fullmatch(c) for c in columns) else []


def _loose_positions(rows: list[Line], source: SurfaceFile) -> np.ndarray:
    """Return each row's first three decimal numbers, which may be too wide, or shifted."""
    positions = []
    for row in rows:
        words = row.words
        first = next((n for n, word in enumerate(words) if _WHOLE_WORD.fullmatch(word)), len(words))
        values: list[str] = []
        for word in words[first:]:
            if len(values) >= 3 or not _WHOLE_WORD.fullmatch(word):
                break
            # Fields that touch have as many decimals as the last of them.
            values += re.findall(rf"-?\d*\.\d{{{len(word.rpartition('.')[2])}}}", word)
        # A row that has lost a coordinate must not make do with the column after them.
        if len(values) < 3 or len({len(v.rpartition(".")[2]) for v in values[:3]}) > 1:
            message = "the position is not three numbers with equally many decimals"
            raise source.error(message, line=row.number)
        positions.append(values[:3])
    return np.array(positions, dtype=float).reshape(-1, 3)
