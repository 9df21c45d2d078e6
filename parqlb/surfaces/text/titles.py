"""The titles of columns: "x [nm]", "x (nm)", "x_nm", "x/nm", "Lateral um" or "Height(nm)"."""

import csv
import re
from dataclasses import dataclass

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.numbers import is_number
from parqlb.surfaces.text.statements import bare, words_of

_MOST_HEADER_LINES = 50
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


@dataclass(frozen=True)
class Title:
    name: str
    unit: str = ""

    @property
    def axis(self) -> str:
        """ "x", "y", "z", or "" for any other quantity."""
        if coordinate := _COORDINATE.fullmatch(self.name):
            return (coordinate[1] or "x").lower()
        stem = re.split(r"[ _/]", self.name.lower())[0]
        return "z" if stem in ("z", "h", "height") and not names_another_signal(self.name) else ""

    @property
    def is_plain(self) -> bool:
        return self.name.lower() in ("x", "y", "z", "h", "height")


def names_a_height(name: str) -> bool:
    return bool(_HEIGHT.search(" ".join(words_of(name)))) and not names_another_signal(name)


def names_another_signal(name: str) -> bool:
    return bool(_NOT_HEIGHT.search(" ".join(words_of(name))))


def titles_in(line: str, count: int) -> list[Title]:
    """The line as `count` titles, or none."""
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
    """Whether the cell is of a statement, such as "Length,1500 um"."""
    quantity = _QUANTITY.fullmatch(cell)
    return bool(
        is_number(cell) or re.search("[:=]", cell) or (quantity and nanometres(quantity[1]))
    )


def _title(cell: str) -> Title:
    if nanometres(cell.strip("[]()")):
        return Title("", cell.strip("[]()"))
    match = _TITLE.fullmatch(cell)
    if match and (match[2] or nanometres(match[3])):
        return Title(match[1], match[2] or match[3])
    return Title(cell)


def columns_of(titles: list[Title]) -> dict[str, int]:
    """The places of x, y and z, if the titles are those of a table of coordinates and values."""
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
    """A spreadsheet's table of x, y and z without its unnamed columns and those that hold words."""
    *head, rest = text.split("\n", _MOST_HEADER_LINES)
    for number, line in enumerate(head):
        delimiter = max(";\t,", key=line.count)
        titles = [_title(bare(cell)) for cell in line.split(delimiter)]
        columns = columns_of(titles)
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
        kept = [
            place
            for place, title in enumerate(titles)
            if place in columns.values()
            or (title.name and all(_is_plain(row[place : place + 1], delimiter) for row in data))
        ]
        for n, row in enumerate(rows):
            is_comment = lines[n].lstrip().startswith("#") and len(row) != len(titles)
            if not (is_comment or any(row[len(titles) :])):
                cells = [row[place] if place < len(row) else "" for place in kept]
                lines[n] = delimiter.join(f'"{c}"' if delimiter in c else c for c in cells)
        return "\n".join([*head[:number], lines[0].lstrip("# "), *lines[1:]])
    return text


def _is_plain(cells: list[str], delimiter: str) -> bool:
    """Whether there is a cell, with a number that cannot get the table refused."""
    return any(
        is_number(cell) and "i" not in cell.lower() and (delimiter == ";" or "," not in cell)
        for cell in cells
    )
