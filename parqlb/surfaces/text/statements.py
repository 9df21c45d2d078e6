"""Turn a line of a header into statements about the scan, such as its size or its unit.

A label is judged by its words, whatever wrote it: "x-pixels", "Samps/line" and "NX" all count along
x. It is understood if every word is known. If it only resembles such a label, or gives a length
under an unknown one, the statement is not `sure`: it is never used, but may be warned of.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.text.numbers import to_float

StatementKind = Literal[
    "size", "step", "count", "aspect", "unit", "factor", "span", "channel", "void", "first row"
]


@dataclass(frozen=True)
class Statement:
    """One fact that a header gives, with the number and the text of its line.

    `axes` is "x", "y", "z", several of them, or "" if the label does not say. A "factor" turns
    stored numbers into heights, a "span" is the range of the heights, and "void" is the number that
    marks a missing one. `word` is the unit, or the value if that is no number. `paired` marks the
    halves of "16 × 8", whose order is a guess. `binding` marks Gwyddion's own forms and the titles
    x, y and z, whose meaning is certain.
    """

    line: int
    text: str
    kind: StatementKind
    axes: str = ""
    number: float = 0.0
    word: str = ""
    sure: bool = True
    paired: bool = False
    binding: bool = False

    @property
    def length(self) -> float:
        """The number in nm if its unit is a known length, and otherwise as it stands."""
        return self.number * (nanometres(self.word) or 1.0)


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# The vocabulary of labels, by what each word suggests.
_X = _set("x width horizontal fast columns cols")
_Y = _set("y height vertical slow rows lines profiles")
_Z = _set("z value values heights")
_ALONG_Z = _Z | {"height", "data", "vertical"}
_XY = _set("xy lateral spatial")
_SIZE = _set("size length lengths range extent span dimension dimensions area fov view amplitude")
_STEP = _set("step spacing pitch increment interval delta calibration scale sampling")
_PIXEL = _set("pixel px cell point")
_COUNT = _set(
    "pixels points pts samples samps n num number count res resolution shape "
    "columns cols rows lines profiles"
)
_FACTOR = _set("scale scaling factor multiplier mult gain calibration conversion coefficient")
_UNIT = _set("unit units")
_FILLER = _set(
    "scan scanned image real physical total of the in per along data map frame field axis grid "
    "direction matrix line row column array"
)
_KNOWN = _X | _Y | _Z | _XY | _SIZE | _STEP | _PIXEL | _COUNT | _FACTOR | _UNIT | _FILLER
# A label with one of these words describes something else than the image's geometry.
_OTHER_MATTERS = _set(
    "date time rate speed velocity offset origin center centre pos position location setpoint set "
    "bias angle rotation tip cantilever probe stylus cursor radius lift drive file bytes bit bits "
    "version roughness rms ra rq rz sa sq sz mean average thickness wavelength feedback integral "
    "proportional sens sensitivity scanner piezo stage color colour display filter threshold "
    "sigma lattice oxide bar"
)
_SAME_AS = {
    "i length": "x pixels",
    "j length": "y pixels",
    "samps line": "x pixels",
    "grid": "pixels",
    **dict.fromkeys(("step height", "line width", "unit cell"), "thickness"),
    **dict.fromkeys(("scan number", "image number", "frame number", "line number"), "version"),
    **dict.fromkeys(("breite", "largeur", "larghezza", "anchura", "ancho", "largura"), "width"),
    **dict.fromkeys(("höhe", "hauteur", "altezza", "altura"), "height"),
}
_CHANNEL = re.compile(r"(data |source )?(channel|kanal|canal|signal)( name)?|source name|display")
_VOID = re.compile(r"(no ?data|missing|invalid|void|bad|fill)( data| pixel)? value|no ?data")
_LETTERS = {"n": "n", "d": "step", "l": "length"}  # as in nx, dx and lx

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[edED][-+]?\d+)?"
_WORD = r"(?:[^\W\d]|[~°])+"
_PER_PIXEL = r"(?: ?/ ?| per )(?:pixel|pix|px|pxl|sample|point|pt|step|lsb|bit|count|digit)s?"
_QUANTITY = re.compile(
    rf"({_NUMBER})[\s,;]*[(\[]?((?![x×]\s*\d|by\b|to\b){_WORD}(?:{_PER_PIXEL}|/\w+|\^?2\b)?)?[)\]]?",
    re.I,
)
_PAIR = re.compile(
    rf"(?<![\w.])(?!0x){_NUMBER}\s*(?:{_WORD}\s*)??(?:[x×*]|by)\s*{_NUMBER}(?:\s*{_WORD})?", re.I
)
_IN_UNIT = re.compile(
    r"\b((?:(?:[xyz]|xy|heights?|values|data|lengths|coordinates|all)\b(?:[ ,/&]|and)*)+)"
    rf"(?:(?:is|are|given) )*in ({_WORD})",
    re.I,
)
_LABEL_UNIT = re.compile(rf"\s*(?:[(\[](?:-> *|in )?([^()\[\]]*)[)\]]|(?:_| in |/| )({_WORD}))$")
_PIXELS = _set("px pix pxl pixel pixels point points pts samples lines")


def bare(line: str) -> str:
    """Return a line without its comment marks, quotes and padding."""
    line = unicodedata.normalize("NFKC", line.replace("Âµ", "µ").replace("Î¼", "µ"))
    return re.sub(r"""^[\s#%!/\\*@,;]+|[\s,;|]+$""", "", re.sub("[\"'{}]", "", line))


def words_of(label: str) -> list[str]:
    """Split a label such as "ScanSize", "x_length" or "xpixels" into words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", label)
    phrase = " ".join(re.findall(r"[^\W_]+", spaced.casefold()))
    return [part for word in _SAME_AS.get(phrase, phrase).split() for part in _unglued(word)]


def _unglued(word: str) -> list[str]:
    if word in _KNOWN:
        return [word]
    if word[0] in _LETTERS and word[1:] in ("x", "y", "z"):
        return [_LETTERS[word[0]], word[1]]
    if word[0] in "xy" and word[1:] in ("min", "max"):
        return [word[0], word[1:]]
    halves = ([word[:cut], word[cut:]] for cut in range(1, len(word)))
    return next((pair for pair in halves if _KNOWN.issuperset(pair)), [word])


def is_foreign(label: str) -> bool:
    """Tell whether no word of a label is known, as happens in another language."""
    return not any(len(word) > 1 and word in _KNOWN | _OTHER_MATTERS for word in words_of(label))


def statements_in(number: int, line: str) -> list[Statement]:
    """Return all the statements on one line, whose number in the file is `number`."""
    text = bare(line)
    blank = Statement(number, " ".join(text.split())[:60], "unit")
    if nanometres(unit := text.strip("[]()")):
        return [replace(blank, axes="xyz", word=unit)]
    found = [
        replace(blank, axes=_axes_named(phrase[1]), word=phrase[2])
        for phrase in _IN_UNIT.finditer(text)
        if nanometres(phrase[2])
    ]
    entries = _entries(text)
    # In "Bump: height = 2 nm, width = 30 nm" the width is not that of the scan.
    in_context = any(
        is_foreign(label) or "cursor" in label.lower() for label, _ in entries[:-1] if label
    )
    for label, value in entries:
        for statement in _classified(blank, label, value):
            if not (found and statement.kind == "unit" and not nanometres(statement.word)):
                vague = in_context and words_of(label) in (["width"], ["height"], ["size"])
                found.append(replace(statement, sure=False) if vague else statement)
    if not any(statement.sure and statement.kind != "unit" for statement in found):
        found += _in_prose(blank, text, found)
    return found


def _axes_named(phrase: str) -> str:
    words = set(words_of(phrase))
    axes = "".join(axis for axis in "xy" if words & {axis, "xy"})
    return f"{axes}z" if words & (_Z | {"height", "data"}) else axes or "xyz"


def _entries(text: str) -> list[tuple[str, str]]:
    """Return the labels and values in "a: 1, b = 2", in cells "a,1,nm" or in words "a 1 nm"."""
    first, *rest = re.split(r"(?<!\d)[:=]+|[:=](?!\d)|=", text)
    if not rest:
        cells = re.fullmatch(r"([^\d,;\t]+)[,;\t]+(.*)", text) or re.fullmatch(
            rf"(\D+?) +({_NUMBER}.*)|(.*\bunits?) +(\S+)", text, re.I
        )
        return [(cells[1] or cells[3], cells[2] or cells[4] or "")] if cells else []
    entries, label = [], first
    for piece in rest[:-1]:
        quantity = _PAIR.match(piece.strip()) or _QUANTITY.match(piece.strip())
        value, _, following = re.sub(r"[;\t]|,(?!\d)", "\n", piece.strip()).rpartition("\n")
        if not value and quantity:
            value, following = quantity[0], piece.strip()[quantity.end() :]
            if not following:  # what passed for a unit is the next label
                value, _, following = value.rpartition(" ")
        elif not value:
            value, _, following = following.rpartition(" ")
        entries.append((label, value.replace("\n", ",")))
        label = following
    return [*entries, (label, rest[-1])]


def _classified(blank: Statement, label: str, value: str) -> list[Statement]:
    """Return the statements that a label and its value make, as filled copies of `blank`."""
    label, value, unit = label.strip(" \t,;"), value.strip(" \t,;"), ""
    if ending := _LABEL_UNIT.search(label):
        named = ending[1] or ending[2] or ""
        if nanometres(re.sub(_PER_PIXEL, "", named)) or (ending[1] and named.lower() in _PIXELS):
            label, unit = label[: ending.start()], named
    words = words_of(label)
    phrase = " ".join(words)
    if _CHANNEL.fullmatch(phrase):
        return [replace(blank, kind="channel", word=value)] if value else []
    if phrase in ("origin", "first row", "first line"):
        side = re.search(r"(bottom|lower)|top|upper", value, re.I)
        if not side:
            return []
        return [replace(blank, kind="first row", word="bottom" if side[1] else "top")]
    if _UNIT & set(words) and _KNOWN.issuperset(words):
        return _units(blank, set(words), value)

    if words and set(words) <= _Z | {"x", "y", "xy", "height"} and nanometres(value):
        return [replace(blank, axes=_axes_named(phrase), word=value)]

    quantities = _quantities(value, unit)
    if not quantities:  # the number may be on another line
        return [replace(blank, kind="size", sure=False)] if unit and _SIZE & set(words) else []
    blank = replace(blank, number=quantities[0][0], word=quantities[0][1])
    if _VOID.fullmatch(phrase):
        return [replace(blank, kind="void")]
    if phrase in ("voidpixels", "void pixels"):
        return [replace(blank, kind="void", sure=False)] if blank.number else []
    if phrase == "aspect ratio" and all(number > 0 for number, _ in quantities):
        ratio = blank.number / (quantities[1][0] if quantities[1:] else 1)
        return [replace(blank, kind="aspect", number=ratio)]
    if (target := re.fullmatch(r"(?:bit|lsb) ?(?:2|to) ?(\w+)", phrase)) and nanometres(target[1]):
        return [replace(blank, kind="factor", axes="z", word=target[1])]
    if re.fullmatch(r"(1|one) (lsb|bit|count|digit)", phrase) and nanometres(blank.word):
        return [replace(blank, kind="factor", axes="z")]
    if _OTHER_MATTERS & set(words):
        return []
    return _of_heights(blank, set(words), bool(unit)) or _lateral(blank, set(words), quantities)


def _units(blank: Statement, words: set[str], value: str) -> list[Statement]:
    """Return the statements of a label that names a unit, such as "Z unit: nm"."""
    units = [unit.strip("[]()") for unit in re.split(r"[\s,;]+", value)]
    if words <= _UNIT and len(units) in (2, 3) and all(map(nanometres, units)):
        axes = ("xy", "z") if len(units) == 2 else "xyz"
        return [replace(blank, axes=a, word=u) for a, u in zip(axes, units, strict=True)]
    if words & _ALONG_Z:
        named = "xyz" if words & (_XY | {"x"}) else "z"
    elif words - _UNIT:
        named = "".join(axis for axis in "xy" if axis in words) or "xy"
    else:
        named = "xyz"
    return [replace(blank, axes=named, word=value.strip("[]()"))] if value else []


def _quantities(value: str, unit: str) -> list[tuple[float, str]]:
    """Return the numbers and units that open a value. In "5 x 5 um" the unit serves both."""
    found, rest = [], value.lstrip("([ ")
    while quantity := _QUANTITY.match(rest):
        word = quantity[2] or ""
        found.append((to_float(quantity[1]), "" if word.lower() == "x" else word))
        rest = re.sub(r"^(?:[\s,;:×*]|x|by\b|to\b|\.\.+)*", "", rest[quantity.end() :], flags=re.I)
    if len(found) == 2:
        found = [(number, re.sub(r"\^?2$", "", word)) for number, word in found]
    last = next((word for _, word in reversed(found) if word), unit)
    return [(number, word or last) for number, word in found]


def _of_heights(blank: Statement, words: set[str], unit_in_label: bool) -> list[Statement]:
    """Return the statement of a factor or a range of the heights, if the label makes one."""
    if words & (_XY | _PIXEL | {"x", "y"}):
        return []
    unit, per_count = re.subn(_PER_PIXEL, "", blank.word, flags=re.I)
    along_z = words & _ALONG_Z
    if not _KNOWN.issuperset(words):
        scales = along_z and words & (_FACTOR | {"multiply", "multiplied", "divide", "divided"})
        return [replace(blank, kind="factor", axes="z", word=unit, sure=False)] if scales else []
    if words & _FACTOR and (along_z or not blank.word) and words != {"gain"}:
        sure = nanometres(unit) is not None and bool(per_count or words & {"factor", "conversion"})
        return [replace(blank, kind="factor", axes="z", word=unit, sure=sure)]
    if words & _Z or (along_z and words & {"range", "amplitude", "resolution"} and blank.word):
        spans = bool(words & _SIZE and unit and not (unit_in_label and not nanometres(unit)))
        return [replace(blank, kind="span", axes="z", sure=spans)]
    return []


def _lateral(
    blank: Statement, words: set[str], quantities: list[tuple[float, str]]
) -> list[Statement]:
    """Return the statements of a size, a step or a pixel count in the plane.

    A size that is a whole number with no unit may later prove to be a count.
    """
    unit, per_pixel = re.subn(_PER_PIXEL, "", blank.word, flags=re.I)
    is_length = nanometres(unit) is not None
    axes = "".join(axis for axis, signs in (("x", _X), ("y", _Y)) if words & signs)
    if not axes and words & _XY:
        axes = "xy"
    if words & {"per"} and words & {"line", "row", "column"}:
        axes = "y" if "column" in words else "x"
    sure = _KNOWN.issuperset(words)
    kind: StatementKind
    if unit.lower() in _PIXELS or (not unit and words & _COUNT and not words & _STEP):
        kind = "count"
        sure &= all(number.is_integer() for number, _ in quantities) and bool(words)
    elif per_pixel or words & _STEP or (words & (_PIXEL | _COUNT) and (unit or words & _SIZE)):
        kind = "step"
        if not (per_pixel or axes or words & (_PIXEL | {"spacing", "pitch"})):
            sure &= is_length and "step" in words
    elif words & (_SIZE | {"width", "height", "horizontal", "vertical", "real"}):
        kind = "size"
        if words & {"amplitude"} or words <= {"range", "data", "span", "total"}:
            sure &= bool(axes)
    elif is_length or (words & {"x", "y"} and words & {"min", "max"}):
        kind, sure = "size", False
    else:
        return []
    if words & {"min", "max", "minimum", "maximum", "peak"} and not words & {"x", "y"}:
        return []
    if unit and not is_length and kind != "count":
        if not sure or "amplitude" in words or re.fullmatch(r"[kmg]?b|bytes|m?s", unit, re.I):
            return []
        sure = unit.lower() in ("a", "in", "inch", "inches", "mil")
    if kind == "count" and not sure and not words & (_X | _Y | _PIXELS | {"resolution"}):
        return []
    blank = replace(blank, kind=kind, axes=axes, word="" if kind == "count" else unit, sure=sure)
    if len(quantities) == 1:
        return [blank] if blank.number > 0 or not sure else []
    if len(quantities) > 2 or (kind != "size" if len(axes) == 1 else min(quantities)[0] < 0):
        return [replace(blank, sure=False)]
    (first, _), (second, second_unit) = quantities
    if len(axes) == 1:  # from one end to the other
        return [replace(blank, number=abs(second - first), sure=sure and second > first)]
    if kind != "count":
        second_unit = re.sub(_PER_PIXEL, "", second_unit, flags=re.I)
    other = replace(blank, number=second, word="" if kind == "count" else second_unit)
    halves = zip("xy", (blank, other), strict=True)
    return [replace(half, axes=axis, paired=True) for axis, half in halves if first and second]


def _in_prose(blank: Statement, text: str, found: list[Statement]) -> list[Statement]:
    """Return the statements in free text, such as "Topography (128x128), 5 x 5 um"."""
    if _OTHER_MATTERS & set(words_of(text)) and not _PAIR.search(text):
        return []
    statements = []
    for pair in _PAIR.finditer(text):
        quantities = _quantities(pair[0], "")
        before = set(words_of(re.split(r"[,;\d]", text[: pair.start()])[-1]))
        if len(quantities) != 2 or before & _OTHER_MATTERS:
            continue
        if nanometres(quantities[1][1]):
            # A size is taken from a title only if it is not said to be that of something else.
            label = before if before & (_SIZE | _STEP | _PIXEL) else {"size"}
            label |= before & {"sample", "chip", "substrate", "flake", "wafer"}
            first = replace(blank, number=quantities[0][0], word=quantities[0][1])
            statements += _lateral(first, label, quantities)
        elif all(number.is_integer() and number > 0 for number, _ in quantities):
            # "7x7" may name a reconstruction.
            sure = quantities[1][1].lower() in _PIXELS
            statements += [
                replace(blank, kind="count", axes=axis, number=number, sure=sure, paired=True)
                for axis, (number, _) in zip("xy", quantities, strict=True)
            ]
    if found or ":" in text or any(statement.kind != "count" for statement in statements):
        return statements
    for quantity in _QUANTITY.finditer(text):
        unit, per_pixel = re.subn(_PER_PIXEL, "", quantity[2] or "", flags=re.I)
        if nanometres(unit):
            length = replace(blank, number=to_float(quantity[1]), word=unit, sure=bool(per_pixel))
            return [*statements, replace(length, kind="step" if per_pixel else "size")]
    return statements
