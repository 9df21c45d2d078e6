"""What the lines around a block of numbers say: statements, and the titles of columns.

Gwyddion translates its labels. Those that are not known are recognised by their order:
channel, width, height and value unit in a matrix; channel, lateral and value unit in a table.
"""

import re
from dataclasses import dataclass, field, replace

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.numbers import Line, to_float
from parqlb.surfaces.text.statements import (
    Kind,
    Statement,
    bare,
    is_foreign,
    statements_in,
    words_of,
)
from parqlb.surfaces.text.titles import (
    Title,
    columns_of,
    names_a_height,
    names_another_signal,
    titles_in,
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
class Convention:
    """What a program leaves unsaid in its headers, which match `mark`.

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
    """`columns` gives the places of x, y and z in a table, and `title_line` is that of `titles`."""

    statements: tuple[Statement, ...] = ()
    titles: tuple[Title, ...] = ()
    title_line: int = 0
    columns: dict[str, int] = field(default_factory=dict)
    convention: Convention = Convention("")

    def stated(self, *kinds: Kind, sure: bool = True) -> list[Statement]:
        return [s for s in self.statements if s.kind in kinds and s.sure == sure]

    def units(self, axis: str) -> list[Statement]:
        """The statements of an axis's unit. The first, which is the most specific, counts."""
        units = [s for s in reversed(self.stated("unit")) if axis in s.axes]
        if not units and axis == "y":
            return self.units("x")
        return sorted(units, key=lambda s: (s.line != self.title_line, len(s.axes)))

    def with_titles(self, columns: dict[str, int]) -> "Header":
        """The header with the units of these columns as statements."""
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


def parse_header(lines: list[Line], column_count: int) -> Header:
    text = "\n".join(line for _, line in lines)
    matching = (c for c in _CONVENTIONS if re.search(c.mark, text, re.I | re.M))
    convention = next(matching, Convention(""))
    lines = [line for line in lines if re.search(convention.labels, line.text, re.I)]
    titles, title_line, unit_line = _titles(lines, column_count)
    gwyddion = _gwyddion_statements(lines)
    taken = {statement.line for statement in gwyddion} | {unit_line}
    others = [s for n, line in lines if n not in taken for s in statements_in(n, line)]
    if columns_of(titles):  # only "x, y in nm" says more than the titles do
        others = [s for s in others if s.line != title_line or s.kind == "unit"]
    statements = sorted(gwyddion + others, key=lambda statement: statement.line)
    if not titles:
        silent = [line for line in lines if all(s.line != line[0] for s in statements)]
        caption = _caption(silent)
        statements, title_line = caption + statements, caption[0].line if caption else 0
    return Header(tuple(statements), tuple(titles), title_line, columns_of(titles), convention)


def _caption(lines: list[Line]) -> list[Statement]:
    """The channel and the unit in one title above a matrix, such as "Height (nm)"."""
    for number, line in reversed(lines):
        for title in titles_in(line, 1):
            is_signal = names_a_height(title.name) or names_another_signal(title.name)
            if is_signal and (nanometres(title.unit) or _OTHER_UNIT.fullmatch(title.unit)):
                named = Statement(number, bare(line), "channel", word=title.name)
                return [named, replace(named, kind="unit", axes="z", word=title.unit)]
    return []


def _titles(lines: list[Line], count: int) -> tuple[list[Title], int, int]:
    """The titles, their line, and the line of units under them or 0."""
    titles: list[Title] = []
    title_line = unit_line = 0
    for number, line in lines:
        found = titles_in(line, count)
        places = list(columns_of(titles).values()) or range(count)
        if found and count > 1 and all(found[n].unit and not found[n].name for n in places):
            if not titles and count <= 3:
                titles = [Title(name) for name in ("xz" if count == 2 else "xyz")]
                title_line = number
            titles = [Title(t.name, u.unit or u.name) for t, u in zip(titles, found, strict=False)]
            unit_line = number
        elif columns_of(found) or (
            not columns_of(titles) and any(t.name and (t.unit or t.axis) for t in found)
        ):
            titles, title_line = found, number
    return titles, title_line, unit_line


def _gwyddion_statements(lines: list[Line]) -> list[Statement]:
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
