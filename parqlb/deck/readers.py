"""The types of a deck's values, as annotations that tell pydantic how to read their text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic_core import core_schema

from parqlb.deck import values
from parqlb.deck.formula import Formula


@dataclass(frozen=True)
class Reader:
    """`read` takes the text and the deck's formula parser, which is the validation context."""

    label: str
    read: Callable[[str, values.Parse], Any]
    has_formulas: bool = True

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda text, info: self.read(text, info.context)
        )


def reader_in(annotations: Sequence[Any]) -> Reader | None:
    """The reader among some annotations or inside them, as in `Count | None`."""
    for annotation in annotations:
        found = annotation if isinstance(annotation, Reader) else reader_in(get_args(annotation))
        if found:
            return found
    return None


def one_of(*choices: str) -> Reader:
    label = ", ".join(f"`{name}`" for name in choices)
    return Reader(label, lambda text, _: values.choice(text, choices), has_formulas=False)


def some_of(*choices: str) -> Reader:
    label = f"any of {one_of(*choices).label}"
    return Reader(label, lambda text, _: values.names(text, choices), has_formulas=False)


def _parsed(label: str, convert: Callable[[Formula], Any]) -> Reader:
    return Reader(label, lambda text, parse: convert(parse(text)))


Real = Annotated[float, _parsed("number", values.real)]
Positive = Annotated[float, _parsed("number > 0", values.positive)]
NonNegative = Annotated[float, _parsed("number ≥ 0", values.non_negative)]
Integer = Annotated[int, _parsed("integer", values.integer)]
Index = Annotated[int, _parsed("integer ≥ 0", values.index)]
Count = Annotated[int, _parsed("integer ≥ 1", values.count)]
RealField = Annotated[Formula, _parsed("formula", values.real_field)]
ComplexField = Annotated[Formula, _parsed("complex formula", values.finite)]
Numbers = Annotated[tuple[float, ...], Reader("numbers", values.numbers)]
Points = Annotated[tuple[tuple[float, float], ...], Reader("points", values.points)]
LengthUnit = Annotated[str | float, Reader("unit or number", values.length_unit)]
FilePath = Annotated[Path, Reader("path", lambda text, _: values.path(text), has_formulas=False)]
