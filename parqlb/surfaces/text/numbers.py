"""Find the blocks of numbers in a text, however an instrument or a spreadsheet wrote them."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.options import SurfaceFile

_PLAIN = str.maketrans(dict.fromkeys("−–‐‑－", "-") | dict.fromkeys("\u00a0\u2009\u202f", " "))
# A spreadsheet's #N/A or #DIV/0! is a missing value, and "1; 2" holds no comment.
_COMMENT = re.compile(r"(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|(?<!\S)!|(?<!\S); *[^\W\d]{2}).*")
_QUOTED = re.compile(r'"[^"\n]*"')
_SEPARATORS = re.compile(r"""[\s,;|"']+""")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_DAMAGED_NUMBER = re.compile(r"[-+.]*\d.*|#.*|n/?a|null|none|[-?*]+", re.I)
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_DIGITS_ONLY = re.compile(rf"\s*{_NUMBER.pattern}(?:[\s,;|][-+.\d\s,;|e]*)?", re.I)
_LABELLED = re.compile(r"\W*[^\W\d][^:=]*[:=]")
# The longest headers have a few thousand lines, and the titles of 8192 columns take 100 kB.
_MOST_WORDED_LINES, _MOST_WORDED_CHARACTERS = 20_000, 2**21
_TELLING_CHARACTERS = 2**16  # so much of a line shows whether it is a row of numbers


class Line(NamedTuple):
    """A line of a file, whose `number` counts from 1."""

    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """The words that stand before any #."""
        return self.text.partition("#")[0].split()


@dataclass(frozen=True)
class NumberBlock:
    """Consecutive rows of numbers. `values` has a row for each of `lines`, with NaN if missing.

    `header` holds the other lines above them, and for the last block those below. `gaps` has the
    rows that follow an empty line or a comment, with that comment. If the lines differ in length,
    `values` is one row, and `ragged` is the error to raise unless a pixel count explains them.
    """

    header: list[Line]
    values: np.ndarray
    lines: list[int]
    gaps: dict[int, str]
    ragged: InputError | None = None

    @property
    def first_line(self) -> int:
        return self.lines[0]

    @property
    def is_commented(self) -> bool:
        """A flag that is set if every line of the header is a comment."""
        return not any(_words(line) for _, line in self.header)


def plain(text: str) -> str:
    """Replace typographic minus signs and spaces by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def to_float(text: str) -> float:
    """Convert a single number, which may have a decimal comma or Fortran's exponent D."""
    return float(FORTRAN_EXPONENT.sub("e", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(cell).strip().replace(",", ".")))


def three_numbers(words: Sequence[str], line: int, source: SurfaceFile) -> list[float]:
    try:
        x, y, z = map(to_float, words)
    except ValueError:
        raise source.error("the position is not three numbers", line=line) from None
    return [x, y, z]


def filled_lines(text: str) -> list[Line]:
    return [Line(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]


def split_blocks(
    text: str, source: SurfaceFile, opens_block: Callable[[str], bool]
) -> list[NumberBlock]:
    """Split a text into blocks of numbers, at words and at comments that `opens_block` accepts."""
    lines = plain(text).split("\n")
    sections: list[tuple[list[Line], list[int]]] = []
    between: list[Line] = []
    in_block, worded, characters = False, 0, 0
    for number, line in enumerate(lines, 1):
        start = line[:_TELLING_CHARACTERS]
        if _is_numeric(start) or (in_block and _is_spoilt_row(start) and not opens_block(start)):
            if not in_block:
                sections.append((between, []))
            sections[-1][1].append(number)
            between, in_block = [], True
        elif line.strip(" \t,;|"):
            worded, characters = worded + 1, characters + len(line)
            if worded > _MOST_WORDED_LINES or characters > _MOST_WORDED_CHARACTERS:
                raise source.error(
                    f"over {_MOST_WORDED_LINES} of its lines are no rows of numbers, or over "
                    f"{_MOST_WORDED_CHARACTERS} characters, which is the limit of a header",
                    line=number,
                )
            between.append(Line(number, line))
            in_block = in_block and not (_words(line) or opens_block(line))
    if not sections:
        last = text.rstrip().rpartition("\n")[2]
        example = f"; its last is {last[:60]!r}" if last else ""
        raise source.error(f"it holds no line of plain numbers{example}")
    blocks = [_block(lines, header, rows, source) for header, rows in sections]
    blocks[-1].header.extend(between)
    return blocks


def parse_block(text: str, source: SurfaceFile) -> np.ndarray:
    """Return the numbers of a text that must hold one rectangle of them, all finite."""
    block, *others = split_blocks(text, source, lambda line: False)
    below = [line for line in (others or [block])[0].header if line.number > block.first_line]
    for line in below:
        if _words(line.text):
            raise not_a_row(line, source)
    if block.ragged:
        raise block.ragged
    for row, column in np.argwhere(np.isnan(block.values))[:1]:
        problem = f"column {column + 1} holds 'nan', not a finite number"
        raise source.error(problem, line=block.lines[row])
    return block.values


def not_a_row(line: Line, source: SurfaceFile) -> InputError:
    return source.error(f"{line.text.strip()[:60]!r} is not a row of numbers", line=line.number)


def _block(
    lines: list[str], header: list[Line], numbers: list[int], source: SurfaceFile
) -> NumberBlock:
    """Return the block whose rows are on the lines with these `numbers`."""
    first = numbers[0]
    body, delimiter = _normalised("\n".join(lines[first - 1 : numbers[-1]]), source, first)
    cleaned = body.split("\n")
    values, ragged = _to_array({n: cleaned[n - first] for n in numbers}, delimiter, source)
    for number, line in [item for item in header if _words(item[1])][-1:]:
        if culprit := _damaged_cell(line, delimiter, values.shape[1]):
            raise source.error(f"{culprit!r} is not a number", line=number)
    gaps = {
        int(row): "".join(lines[numbers[row - 1] : numbers[row] - 1]).strip(" \t,;|")
        for row in np.flatnonzero(np.diff(numbers) > 1) + 1
    }
    return NumberBlock(header, values, numbers, {} if ragged else gaps, ragged)


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(_COMMENT.sub("", line)) if word]


def _is_numeric(line: str) -> bool:
    """Tell whether a line is mostly numbers, so that any words in it are mistakes in the data."""
    if _DIGITS_ONLY.fullmatch(line):
        return True
    words = _words(line)
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    return numbers > 0 and numbers >= 0.8 * len(words) and not _is_labelled(line)


def _is_labelled(line: str) -> bool:
    return bool(_LABELLED.match(_COMMENT.sub("", line)))


def _is_spoilt_row(line: str) -> bool:
    """Tell whether a line under a row of numbers looks like another such row, but damaged."""
    words = _words(line)
    if not words or _is_labelled(line):
        return False
    numbers = [bool(_NUMBER.fullmatch(w) or _DAMAGED_NUMBER.fullmatch(w)) for w in words]
    is_rule = bool(re.fullmatch(r"\*+|-{4,}", line.strip()))
    return not is_rule and (numbers[0] or 2 * sum(numbers) > len(words))


def _damaged_cell(line: str, delimiter: str | None, width: int) -> str | None:
    """Return the bad cell of a line that looks like a title but is the first row, or None."""
    cells = [cell.strip(' \t"') for cell in _COMMENT.sub("", line).split(delimiter)]
    cells = [cell for cell in cells if cell]
    others = [cell for cell in cells if not _NUMBER.fullmatch(cell.replace(",", "."))]
    numbers = len(cells) - len(others)
    if len(cells) < width or not numbers or not others or _is_labelled(line):
        return None
    if width == 1 and cells[0][0].isalpha():
        return None
    # Spaces also part the words of a title such as "Scan 12 2024".
    mostly_numbers = numbers >= width if delimiter is None else numbers > len(others)
    if delimiter and others[0] != cells[0] and len(cells) == width and others[0][-1].isdigit():
        return others[0]
    return others[0] if mostly_numbers or all(map(_DAMAGED_NUMBER.fullmatch, others)) else None


def _normalised(body: str, source: SurfaceFile, first_line: int) -> tuple[str, str | None]:
    """Return the rows with decimal points and without comments or quotes, and their delimiter."""
    if any(mark in body for mark in "#%/!") or re.search(r"; *[^\W\d]", body):
        body = _COMMENT.sub("", body)
    if "d" in body or "D" in body:
        body = FORTRAN_EXPONENT.sub("e", body)
    unquoted = _QUOTED.sub("0", body)
    delimiter = next((mark for mark in ";|" if mark in unquoted), None)
    if delimiter is None and "," in unquoted:
        # The commas are decimal if white space alone separates two numbers on the first line.
        is_spaced = re.search(r"\d[ \t]+[-+]?\d", unquoted.partition("\n")[0])
        delimiter = None if is_spaced else ","
    quoted_or_all = "".join(_QUOTED.findall(body)) if delimiter == "," else body
    if "," in quoted_or_all:
        _refuse_thousands(body, delimiter, source, first_line)
        if delimiter == ",":
            body = _QUOTED.sub(lambda cell: cell[0].replace(",", "."), body)
        else:
            body = body.replace(",", ".")
    return body.replace('"', "").replace("'", ""), delimiter


def _refuse_thousands(body: str, delimiter: str | None, source: SurfaceFile, line: int) -> None:
    """Refuse a number such as 1,234 if anything suggests that it means 1234 and not 1.234."""
    cells = list(re.finditer(r'"[^"\n]*"' if delimiter == "," else r"[^\s;|]+", body))
    with_comma = [cell for cell in cells if "," in cell[0]]
    grouped = all(re.fullmatch(r'"?[-+]?[1-9]\d{0,2}(,\d{3})+"?', cell[0]) for cell in with_comma)
    if "." in body:
        reason = "has a comma, but the file also uses decimal points"
    elif grouped and delimiter != ";" and (delimiter == "," or len(with_comma) < len(cells)):
        reason = "may have a decimal comma or a thousands separator"
    else:
        return
    culprit = with_comma[0]
    raise source.error(
        f"{culprit[0]} {reason}; save it with decimal points and no thousands separators",
        line=line + body.count("\n", 0, culprit.start()),
    )


def _to_array(
    rows: dict[int, str], delimiter: str | None, source: SurfaceFile
) -> tuple[np.ndarray, InputError | None]:
    """Return the rows as an array, or as one row and an error if their lengths differ."""
    if delimiter is not None:
        # A spreadsheet pads every row alike with empty cells.
        margin = min(
            re.split(r"[^\s,;|]", row, maxsplit=1)[0].count(delimiter) for row in rows.values()
        )
        rows = {n: row.split(delimiter, margin)[-1].rstrip(" \t,;|") for n, row in rows.items()}
    try:
        values = np.loadtxt(list(rows.values()), delimiter=delimiter, comments=None, ndmin=2)
        if not np.isinf(values).any():
            return values, None
    except ValueError:
        pass
    first = next(iter(rows))
    width, ragged = len(rows[first].split(delimiter)), None
    numbers: list[float] = []
    for number, row in rows.items():
        cells = [cell.strip() for cell in row.split(delimiter)]
        for column, cell in enumerate(cells, 1):
            if not (cell.isascii() and _NUMBER.fullmatch(cell)) or math.isinf(float(cell)):
                problem = f"holds {cell[:30]!r}, not a finite number" if cell else "is empty"
                raise ragged or source.error(f"column {column} {problem}", line=number)
        if len(cells) != width and not ragged:
            ragged = source.error(f"{len(cells)} values, but line {first} has {width}", line=number)
        numbers += map(float, cells)
    if not ragged:
        raise source.error("its numbers cannot be read")
    return np.array([numbers]), ragged
