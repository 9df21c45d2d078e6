"""Split a formula into numbers, names and symbols, however it was typed or pasted."""

import re
import unicodedata
from typing import Literal, NamedTuple

from parqlb.deck.suggestions import excerpt
from parqlb.errors import InputError

NAME = r"[^\W\d]\w*"
_DIGITS = "[0-9]+(?:_[0-9]+)*"
NUMBER = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eEdD][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER}(?:[ij](?!\w))?)"
    rf"|(?:(?:np|numpy|math)\.)?(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|//|&&|\|\||[<>=!]=|[-+*/%^<>(),&|~])"
    r"|(?P<other>\S)"
)
_SYNONYMS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "~": "not"}
WORD_OPERATORS = ("and", "or", "not")
_TYPESET = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"),  # invisible
        "÷": "/",
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
    }
)
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_ADVICE = {
    "=": "a comparison is written ==, and each key has a line of its own",
    "!": "a comment starts with ; or #",
    "°": "write the number alone; sin() and cos() take radians",
    **dict.fromkeys("[]{}", "brackets are round"),
}


class Token(NamedTuple):
    kind: Literal["number", "name", "symbol", "end"]
    text: str


def plain(text: str) -> str:
    """Typeset signs, raised exponents and wide or unbreakable characters in their plain form."""
    # Exponents go first: normalisation alone would turn x² into x2.
    text = _SUPERSCRIPTS.sub(lambda raised: f"^({raised[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_TYPESET)


def tokenize(text: str) -> list[Token]:
    """The tokens in lower case, and last one of kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(plain(text).lower()):
        if other := match["other"]:
            advice = f": {_ADVICE[other]}" if other in _ADVICE else ""
            raise InputError(f"{other!r} has no meaning in {excerpt(text)}{advice}")
        if match["number"]:
            tokens.append(Token("number", match["number"]))
        elif match["name"] and match["name"] not in WORD_OPERATORS:
            tokens.append(Token("name", match["name"]))
        else:
            symbol = match["symbol"] or match["name"]
            tokens.append(Token("symbol", _SYNONYMS.get(symbol, symbol)))
    return [*tokens, Token("end", "")]


def number_value(text: str) -> complex:
    """The value of a number token. Integers become floats, so that no power grows without bound."""
    value = float(text.rstrip("ij").replace("d", "e"))
    if value == float("inf"):
        raise InputError(f"{excerpt(text)} overflows: numbers end at 1.8e308")
    return complex(0, value) if text[-1] in "ij" else value
