"""A formula is split into tokens, however it was typed, and parsed by precedence climbing.

No text ever reaches Python's own evaluator.
"""

import re
import unicodedata
from collections.abc import Callable
from functools import partial, reduce
from typing import Literal, NamedTuple

from parqlb.arguments import excerpt, plural, suggest
from parqlb.errors import InputError
from parqlb.keys import formula
from parqlb.keys.formula import BINDING, FUNCTIONS, OPERATORS, Formula, apply, constant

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
_RANGE = re.compile(r"(?!\s*lambda\b)[^:]+(:[^:]+)+")
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_ADVICE = {
    "=": "a comparison is written ==, and each key has a line of its own",
    ".": "a file with a surface is given as height_file",
    "!": "a comment starts with ; or #",
    "°": "write the number alone; sin() and cos() take radians",
    **dict.fromkeys("[]{}", "brackets are round"),
}

# These limits are choices, far above what is typed. They keep the parser quick, and its recursion
# within Python's limit.
MAX_LENGTH = 4000
MAX_NESTING = 40

_UNITS = ("nm", "um", "μm", "å", "fs", "ps", "mev", "ev", "t", "mt", "tesla", "deg", "degrees")
_COMMA_IN_NUMBER = re.compile(r"[0-9][0-9.]*,[0-9]+")


class SeveralValuesError(InputError):
    """The refusal of a range or a list where one value is expected."""


class Token(NamedTuple):
    kind: Literal["number", "name", "symbol", "end"]
    text: str


def plain(text: str) -> str:
    """Return typeset signs, raised exponents and wide or unbreakable characters in plain form."""
    # Exponents go first: normalisation alone would turn x² into x2.
    text = _SUPERSCRIPTS.sub(lambda raised: f"^({raised[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_TYPESET)


def tokenize(text: str) -> list[Token]:
    """Return the tokens in lower case, followed by one of kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(plain(text).lower()):
        if other := match["other"]:
            if other == ":" and _RANGE.fullmatch(text):
                raise SeveralValuesError(f"takes one value, not the range {excerpt(text)}")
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
    """Return a number token's value. It is never an int, whose powers could grow without bound."""
    value = float(text.rstrip("ij").replace("d", "e"))
    if value == float("inf"):
        raise InputError(f"{excerpt(text)} overflows: numbers end at 1.8e308")
    return complex(0, value) if text[-1] in "ij" else value


def parse_formula(text: str, lookup: Callable[[str], Formula]) -> Formula:
    """Parse `text`, taking the meaning of each name that is not a function from `lookup`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH} characters, and this has {len(text)}")
    parser = _Parser(text, lookup)
    whole = parser.expression(formula.OR, depth=0)
    if parser.next.kind != "end":
        raise parser.unexpected()
    return whole


class _Parser:
    def __init__(self, text: str, lookup: Callable[[str], Formula]) -> None:
        self.text = text
        self.lookup = lookup
        self.tokens = tokenize(text)
        self.position = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        self.position += found
        return found

    def expression(self, weakest: int, depth: int) -> Formula:
        """Parse an operand, and what follows by operators that bind at least like `weakest`."""
        if depth > MAX_NESTING:
            raise InputError(f"brackets, signs and powers may be nested {MAX_NESTING} deep at most")
        left = self.operand(weakest, depth)
        while (binding := BINDING.get(self.next.text, -1)) >= weakest:
            if binding == formula.COMPARISON:
                left = self.comparisons(left, depth)
                continue
            operator = OPERATORS[self.take().text]
            if binding == formula.POWER:
                right = self.expression(formula.SIGN, depth + 1)
            else:
                right = self.expression(binding + 1, depth)
            left = apply(operator, left, right)
        return left

    def comparisons(self, left: Formula, depth: int) -> Formula:
        """Parse a chain of comparisons, in which a < b < c means a < b and b < c."""
        tests = []
        while BINDING.get(self.next.text) == formula.COMPARISON:
            operator = OPERATORS[self.take().text]
            right = self.expression(formula.COMPARISON + 1, depth)
            tests.append(apply(operator, left, right))
            left = right
        return reduce(partial(apply, OPERATORS["and"]), tests)

    def operand(self, weakest: int, depth: int) -> Formula:
        if self.accept("+"):
            return self.expression(formula.SIGN, depth + 1)
        if self.accept("-"):
            return apply(formula.NEGATE, self.expression(formula.SIGN, depth + 1))
        if self.accept("not"):
            return apply(formula.NOT, self.expression(max(weakest, formula.NEGATION), depth + 1))
        if self.accept("("):
            inner = self.expression(formula.OR, depth + 1)
            self.close_bracket()
            return inner
        if self.next.kind == "number":
            return constant(number_value(self.take().text))
        if self.next.kind == "name":
            name = self.take().text
            return self.call(name, depth + 1) if self.accept("(") else self.meaning(name)
        raise self.missing_operand()

    def meaning(self, name: str) -> Formula:
        try:
            return self.lookup(name)
        except InputError:
            if (operator := self.tokens[self.position - 2].text) not in ("%", "//"):
                raise
        raise InputError(
            f"unknown name {name}; {operator} is an operator here, and a comment starts with ; or #"
        )

    def call(self, name: str, depth: int) -> Formula:
        function = FUNCTIONS.get(formula.FUNCTION_ALIASES.get(name, name))
        if function is None:
            raise self.unknown_function(name)
        arguments = [self.expression(formula.OR, depth)]
        while self.accept(","):
            arguments.append(self.expression(formula.OR, depth))
        self.close_bracket()
        if name == "heaviside" and len(arguments) == 1:
            arguments.append(constant(0.5))
        if len(arguments) != function.arity:
            wanted = plural(function.arity, "argument")
            advice = self.comma_advice() if len(arguments) > function.arity else ""
            raise InputError(f"{name}() takes {wanted}, not {len(arguments)}{advice}")
        return apply(function, *arguments)

    def close_bracket(self) -> None:
        if not self.accept(")"):
            raise self.unexpected()

    def comma_advice(self) -> str:
        match = _COMMA_IN_NUMBER.search(self.text)
        if match is None:
            return ""
        return (
            f": the comma in {match[0]} is ambiguous; write numbers with a decimal point, "
            "not a decimal comma, and with no thousands separator"
        )

    def unknown_function(self, name: str) -> InputError:
        try:
            self.lookup(name)
        except InputError:
            return InputError(f"unknown function {name}; {suggest(name, FUNCTIONS)}")
        return InputError(f"{name} is not a function; a product is written {name}*(...)")

    def missing_operand(self) -> InputError:
        if self.position == 0 and self.next.kind == "end":
            return InputError("a value is missing")
        if self.next.kind == "end" and self.tokens[self.position - 1].text == "%":
            return InputError("% is the remainder of a division; write 50% as 0.5")
        where = "at the end" if self.next.kind == "end" else f"before {self.next.text!r}"
        return InputError(f"a value is missing {where} in {excerpt(self.text)}")

    def unexpected(self) -> InputError:
        """Return the error for what follows a complete operand but is no operator."""
        token, previous, shown = self.next, self.tokens[self.position - 1], excerpt(self.text)
        if token.kind == "end":
            return InputError(f"a bracket is not closed in {shown}")
        if token.text == ")":
            return InputError(f"a bracket is closed but never opened in {shown}")
        if token.text == ",":
            if advice := self.comma_advice():
                return InputError(f"expected one value, not {shown}{advice}")
            return SeveralValuesError(f"takes one value, not the list {shown}")
        if previous.kind == "number" and token.text in _UNITS:
            return InputError(
                f"write {shown} without its unit; with model.units = physical, "
                "numbers are in nm, fs, meV and T"
            )
        return InputError(
            f"an operator such as * is missing between {previous.text} and {token.text} in {shown}"
        )
