"""Read the lines around a block of numbers: their statements, and the titles of the columns.

Gwyddion translates its labels. Those that are not known are recognised by their order: channel,
width, height and value unit in a matrix; channel, lateral and value unit in a table.
"""

import csv
import re
from dataclasses import dataclass, field, replace

from parqlb.errors import InputError
from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import Line, is_number, to_float
from parqlb.surfaces.text.statements import (
    Statement,
    StatementKind,
    bare,
    is_foreign,
    statements_in,
    words_of,
)

_TITLE = re.compile(r"(.*?)(?:\s*[(\[]\s*([^\s\]]+?)\s*[)\]]+|(?: in |\s*[_/ ]\s*)([^\s_/(\[]+))")
_QUANTITY = re.compile(r"(?:.*\s)?[-+]?\d[\d.]*\s*([^\W\d]+)")
_HEIGHT = re.compile(r"\b(z|h|heights?|höhe|topo\w*|zsensor|elevation)\b")
_NOT_HEIGHT = re.compile(
    r"\b(err|error|std|amplitude|phase|deflection|deformation|indentation|adhesion|friction|"
    r"current|potential|modulus|intensity|mask|valid)\b"
)
_COORDINATE = re.compile(
    r"(?:pos(?:ition)?[ _-]?)?([xy])(?:[ _-]?(?:pos|position|coord|coordinate|axis))?"
    r"|distance|position|lateral|length",
    re.I,
)

_GWYDDION = {
    "width": "width",
    "height": "height",
    **{f"{name} unit": "xy" for name in ("lateral", "xy")},
    **{f"{name} unit": "z" for name in ("value", "z", "height")},
    "unit": "xyz",
}
_ENTRY = re.compile(r"""[\s"']*(#?)[\s#%]*([^:=]+?)\s*[:=]\s*(.*?)[\s"',;|]*""")
_LENGTH = re.compile(r"((?:\d+[.,]?\d*|\.\d+)(?:[ed][-+]?\d+)?)\s*(\S*)", re.I)
_OTHER_UNIT = re.compile(r"[pnμmkMG]?(A|V|N|Pa|Hz)|deg|°|rad|LSB")


@dataclass(frozen=True)
class Title:
    """The title of a column, such as "x [nm]", "x_nm", "x/nm", "Lateral um" or "Height(nm)"."""

    name: str
    unit: str = ""

    @property
    def axis(self) -> str:
        """The coordinate that the title names, "x", "y" or "z", or "" for any other quantity."""
        if coordinate := _COORDINATE.fullmatch(self.name):
            return (coordinate[1] or "x").lower()
        stem = re.split(r"[ _/]", self.name.lower())[0]
        return "z" if stem in ("z", "h", "height") and not names_another_signal(self.name) else ""

    @property
    def is_plain(self) -> bool:
        return self.name.lower() in ("x", "y", "z", "h", "height")


@dataclass(frozen=True)
class Convention:
    """The habits of one program, which its headers leave unsaid. `mark` matches those headers.

    `labels` picks the lines that describe the image, if the rest are the instrument's settings.
    """

    mark: str
    first_row: str = ""
    y_points_down: bool = False
    size_unit: str = ""
    labels: str = ""
    caution: str = ""


_CONVENTIONS = (
    Convention(  # Bruker's Nanoscope
        r"^\W*\\(Samps/line|Scan Size|\*File list)",
        first_row="bottom",
        labels=r"^[^\\]*$|\\(Scan Size|Samps/line|(Number of )?lines|Aspect Ratio):",
    ),
    Convention(r"^\W*x-length\s*=", first_row="top", size_unit="nm"),  # SPIP
    Convention(r"^\W*fastSize\b", size_unit="m"),  # JPK
    Convention(
        r"^\W*WSxM ASCII Matrix",
        caution="WSxM may save a matrix mirrored or turned by 180°",
    ),
    Convention(r"^\W*WSxM ASCII XYZ|^[\s\"]*Y Unit\b", y_points_down=True),
    Convention(r"^\W*DataScaleNeeded\s*=\s*no", labels=r"^(?!\W*Scale Data)"),  # NT-MDT
)


@dataclass(frozen=True)
class Header:
    """The statements and the titles that belong to a block of numbers.

    `columns` gives the places of x, y and z in a table. The `titles` stand on `title_line`.
    """

    statements: tuple[Statement, ...] = ()
    titles: tuple[Title, ...] = ()
    title_line: int = 0
    columns: dict[str, int] = field(default_factory=dict)
    convention: Convention = Convention("")

    def stated(self, *kinds: StatementKind, sure: bool = True) -> list[Statement]:
        return [s for s in self.statements if s.kind in kinds and s.sure == sure]

    def units(self, axis: str) -> list[Statement]:
        """Return the statements of an axis's unit, with the most specific one first."""
        units = [s for s in reversed(self.stated("unit")) if axis in s.axes]
        if not units and axis == "y":
            return self.units("x")
        return sorted(units, key=lambda s: (s.line != self.title_line, len(s.axes)))

    def with_titles(self, columns: dict[str, int]) -> "Header":
        """Return the header with the units in these columns' titles added as statements."""
        titles = {axis: self.titles[place] for axis, place in columns.items()}
        binding = len(titles) > 1 and all(title.is_plain for title in titles.values())
        units = tuple(
            Statement(
                self.title_line, f"{t.name} ({t.unit})", "unit", axis, word=t.unit, binding=binding
            )
            for axis, t in titles.items()
            if t.unit
        )
        table = columns if "x" in columns else {}
        return replace(self, statements=self.statements + units, columns=table)

    @property
    def channel(self) -> str:
        return next((s.word for s in reversed(self.stated("channel"))), "")

    @property
    def gwyddion_size(self) -> list[Statement]:
        return [s for s in self.stated("size") if s.binding]

    @property
    def is_gwyddion_table(self) -> bool:
        return any(s.binding and s.axes == "xy" for s in self.stated("unit"))


@dataclass
class Remarks:
    """The notes and warnings that are gathered while one file is read."""

    source: SurfaceFile
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def refusal(self, statement: Statement, problem: str, key: str) -> InputError:
        return self.source.error(f"{statement.text!r} {problem}", key, statement.line)

    def warn_of(self, statement: Statement, problem: str) -> None:
        self.warn(f"{statement.text!r} {problem}", statement.line)

    def warn(self, message: str, line: int | None = None) -> None:
        warning = self.source.error(message, line=line).message
        if warning not in self.warnings:
            self.warnings.append(warning)


def parse_header(lines: list[Line], column_count: int) -> Header:
    """Return what these lines say about a block with so many columns."""
    text = "\n".join(line for _, line in lines)
    matching = (c for c in _CONVENTIONS if re.search(c.mark, text, re.I | re.M))
    convention = next(matching, Convention(""))
    lines = [line for line in lines if re.search(convention.labels, line.text, re.I)]
    titles, title_line, unit_line = _titles(lines, column_count)
    gwyddion = _gwyddion_statements(lines)
    taken = {statement.line for statement in gwyddion} | {unit_line}
    others = [s for n, line in lines if n not in taken for s in statements_in(n, line)]
    if _columns_of(titles):  # only "x, y in nm" says more than the titles do
        others = [s for s in others if s.line != title_line or s.kind == "unit"]
    statements = sorted(gwyddion + others, key=lambda statement: statement.line)
    if not titles:
        silent = [line for line in lines if all(s.line != line[0] for s in statements)]
        caption = _caption(silent)
        statements, title_line = caption + statements, caption[0].line if caption else 0
    return Header(tuple(statements), tuple(titles), title_line, _columns_of(titles), convention)


def _caption(lines: list[Line]) -> list[Statement]:
    """Return the channel and the unit in one title above a matrix, such as "Height (nm)"."""
    for number, line in reversed(lines):
        for title in _titles_in(line, 1):
            is_signal = names_a_height(title.name) or names_another_signal(title.name)
            if is_signal and (nanometres(title.unit) or _OTHER_UNIT.fullmatch(title.unit)):
                named = Statement(number, bare(line), "channel", word=title.name)
                return [named, replace(named, kind="unit", axes="z", word=title.unit)]
    return []


def _titles(lines: list[Line], count: int) -> tuple[list[Title], int, int]:
    """Return the titles, their line, and the line of units under them or 0."""
    titles: list[Title] = []
    title_line = unit_line = 0
    for number, line in lines:
        found = _titles_in(line, count)
        places = list(_columns_of(titles).values()) or range(count)
        if found and count > 1 and all(found[n].unit and not found[n].name for n in places):
            if not titles and count <= 3:
                titles = [Title(name) for name in ("xz" if count == 2 else "xyz")]
                title_line = number
            titles = [Title(t.name, u.unit or u.name) for t, u in zip(titles, found, strict=False)]
            unit_line = number
        elif _columns_of(found) or (
            not _columns_of(titles) and any(t.name and (t.unit or t.axis) for t in found)
        ):
            titles, title_line = found, number
    return titles, title_line, unit_line


def _gwyddion_statements(lines: list[Line]) -> list[Statement]:
    """Return the statements that have the form of Gwyddion's exports, in any language."""
    matches = {n: match for n, line in lines if (match := _ENTRY.fullmatch(line))}
    values = {n: bare(match[3]) for n, match in matches.items()}
    comments = [n for n, match in matches.items() if match[1]]
    meanings: dict[str, int] = {}
    if len(comments) in (3, 4) and not _LENGTH.fullmatch(values[comments[-1]]):
        middle = comments[1:-1]
        if len(middle) == 1 and nanometres(values[middle[0]]):
            meanings = dict(zip(("channel", "xy", "z"), comments, strict=True))
        elif len(middle) == 2 and all(_is_translated_size(matches[n]) for n in middle):
            meanings = dict(zip(("channel", "width", "height", "z"), comments, strict=True))
        if meanings and not is_foreign(matches[comments[0]][2]):
            del meanings["channel"]
    for n, match in matches.items():
        if meaning := _GWYDDION.get(" ".join(words_of(match[2])).removesuffix("s")):
            plain = re.fullmatch(r"[^\W_]+( +[^\W_]+)?", match[2])
            if plain and (meaning in ("width", "height") or " " in match[2] or meaning == "xyz"):
                meanings = {m: line for m, line in meanings.items() if line != n or m == "xy"}
                meanings[meaning] = n
    statements = []
    for meaning, n in meanings.items():
        text, value = f"{bare(matches[n][2])}: {values[n]}", values[n]
        if meaning == "channel":
            statements.append(Statement(n, text, "channel", word=value))
        elif meaning in ("width", "height"):
            if length := _LENGTH.fullmatch(value):
                axis, number = "xy"[meaning == "height"], to_float(length[1])
                statements.append(Statement(n, text, "size", axis, number, length[2], binding=True))
        elif re.fullmatch(r"[^\s\[(]+", value):
            statements.append(Statement(n, text, "unit", meaning, word=value, binding=True))
    return statements


def _is_translated_size(entry: re.Match[str]) -> bool:
    length = _LENGTH.fullmatch(entry[3])
    may_be_size = is_foreign(entry[2]) or words_of(entry[2]) in (["width"], ["height"])
    return may_be_size and length is not None and nanometres(length[2]) is not None


def names_a_height(name: str) -> bool:
    return bool(_HEIGHT.search(" ".join(words_of(name)))) and not names_another_signal(name)


def names_another_signal(name: str) -> bool:
    return bool(_NOT_HEIGHT.search(" ".join(words_of(name))))


def _titles_in(line: str, count: int) -> list[Title]:
    """Return a line as `count` titles, or [] if it cannot be read so."""
    cells = [cell.strip() for cell in re.split(r"[,;|\t]", bare(line))]
    if len(cells) != count:
        cells = [cell for cell in cells if cell]  # some programs line titles up with more tabs
    if len(cells) == 1 < count:
        for gap in (r"\s+(?![\s(\[/])(?<!/ )", r"\s{2,}", r"(?<=[)\]])\s+"):
            if len(words := re.split(gap, re.sub(r"^\w+: +", "", cells[0]))) == count:
                cells = words
                break
    if len(cells) != count or any(map(_is_value, cells)):
        return []
    return [_title(cell) for cell in cells]


def _is_value(cell: str) -> bool:
    """Tell whether a cell is a statement's value, as in "Length,1500 um", and so no title."""
    quantity = _QUANTITY.fullmatch(cell)
    is_length = quantity and nanometres(quantity[1])
    return bool(is_number(cell) or re.search("[:=]", cell) or is_length)


def _title(cell: str) -> Title:
    if nanometres(cell.strip("[]()")):
        return Title("", cell.strip("[]()"))
    match = _TITLE.fullmatch(cell)
    if match and (match[2] or nanometres(match[3])):
        return Title(match[1], match[2] or match[3])
    return Title(cell)


def _columns_of(titles: list[Title]) -> dict[str, int]:
    """Return the places of x, y and z, if the titles are those of a table of coordinates."""
    columns: dict[str, int] = {}
    # x comes before "distance", and z before "z_err".
    for place, title in sorted(enumerate(titles), key=lambda item: not item[1].is_plain):
        if title.axis:
            columns.setdefault(title.axis, place)
    others = [place for place, title in enumerate(titles) if title.axis not in ("x", "y")]
    if "x" in columns and others:
        return {"z": others[0]} | columns
    if len(titles) == 2 and [title.axis for title in titles] == ["x", "y"]:
        return {"x": 0, "z": 1}  # a profile, titled as a graph
    return {}


def without_other_columns(text: str) -> str:
    """Remove the unnamed columns, and those with words, from a spreadsheet's x y z table."""
    *head, rest = text.split("\n", 50)  # the titles are sought in the first 50 lines
    for number, line in enumerate(head):
        delimiter = max(";\t,", key=line.count)
        titles = [_title(bare(cell)) for cell in line.split(delimiter)]
        columns = _columns_of(titles)
        if not 0 < len(columns) < len(titles) or titles[columns["z"]].axis != "z":
            continue
        if not titles[columns["x"]].is_plain:
            continue  # "Length" and "Height" may head a list of results
        lines = [*head[number:], *rest.split("\n")]
        rows = [next(csv.reader([row.strip(" ")], delimiter=delimiter), []) for row in lines]
        data = [row for row in rows if any(map(is_number, row[:2]))]
        last = max(columns.values())
        if not data or len(data[0]) <= last:
            break  # only the titles are padded
        named = [at for at, title in enumerate(titles) if title.name and at not in columns.values()]
        safe = [at for at in named if all(_is_safe_number(row, at, delimiter) for row in data)]
        kept = sorted({*columns.values(), *safe})
        for n, row in enumerate(rows):
            is_comment = lines[n].lstrip().startswith("#") and len(row) != len(titles)
            if not (is_comment or any(row[len(titles) :])):
                cells = [row[place] if place < len(row) else "" for place in kept]
                lines[n] = delimiter.join(f'"{c}"' if delimiter in c else c for c in cells)
        return "\n".join([*head[:number], lines[0].lstrip("# "), *lines[1:]])
    return text


def _is_safe_number(row: list[str], place: int, delimiter: str) -> bool:
    """Tell whether a cell holds a number that cannot get the table refused."""
    cell = row[place] if place < len(row) else ""
    return is_number(cell) and "i" not in cell.lower() and (delimiter == ";" or "," not in cell)
