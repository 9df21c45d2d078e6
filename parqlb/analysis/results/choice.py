"""What a user has chosen to see of a run's results, and the outputs that can show it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from parqlb.errors import InputError

Range = tuple[float, float]
Box = tuple[float, ...]  # x0, x1, y0, y1

MAP_OPTIONS = ("sublattice", "zoom", "energy", "broadening")


class NoDataError(InputError):
    """An output has nothing to show. That is an error only if the user asked for it by name."""


@dataclass(frozen=True)
class Choice:
    """The options, checked and with their defaults. `given` names those that were not None."""

    valleys: list[str]
    sublattices: str
    energy_range: Range
    zoom: Box | None
    energy: float | None
    broadening: float | None
    states: list[int] | None
    given: tuple[str, ...]

    @property
    def sublattice_indices(self) -> list[int]:
        return ["AB".index(name) for name in self.sublattices]


class Output(NamedTuple):
    """A picture or a CSV file: its function of (results, choice), and the options that it heeds."""

    make: Callable[..., Any]
    options: tuple[str, ...]


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """So many of them at most, evenly from the first to the last."""
    count = min(len(items), most)
    return [items[round(k * (len(items) - 1) / max(count - 1, 1))] for k in range(count)]


def refuse_unused(given: Collection[str], outputs: Mapping[str, Output]) -> None:
    """An option that changes nothing must not seem to have been followed."""
    for option in given:
        if not any(option in ("valley", *output.options) for output in outputs.values()):
            raise InputError(f"has no meaning for {' or '.join(outputs)}: leave it out", option)


def first_output(outputs: Mapping[str, Output], what: Any, results: Any, choice: Choice) -> Any:
    """The one named, or else the first that heeds all the options and has something to show."""
    if what is not None:
        if not isinstance(what, str) or what not in outputs:
            raise InputError(f"must be one of {', '.join(outputs)}, not {what!r:.60}", "what")
        outputs = {what: outputs[what]}
    refuse_unused(choice.given, outputs)
    reasons = []
    for output in outputs.values():
        if set(choice.given) <= {"valley", *output.options}:
            try:
                return output.make(results, choice)
            except NoDataError as error:
                reasons.append(error.message)
    if not reasons:
        raise InputError(f"{' and '.join(choice.given)} do not go together: leave one out")
    raise InputError("; ".join(dict.fromkeys(reasons)))
