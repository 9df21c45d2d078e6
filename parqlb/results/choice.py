"""A user's choice of a part of a run's results, and the outputs that can show it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parqlb.arguments import real_rows
from parqlb.errors import InputError

Range = tuple[float, float]
Box = tuple[float, ...]  # x0, x1, y0, y1
Sites = tuple[slice, slice]  # along x and along y

MAP_OPTIONS = ("sublattice", "zoom", "energy", "broadening")


class NoDataError(InputError):
    """An output has nothing to show. That is an error only if the user asked for it by name."""


@dataclass(frozen=True)
class Choice:
    """The options, checked and with their defaults. `given` names those that were not None."""

    valleys: list[str]
    sublattices: str  # "A", "B" or "AB"
    components: list[str]  # the labels of those that lie on these sublattices
    energy_range: Range
    zoom: Box | None
    energy: float | None
    broadening: float | None
    states: list[int] | None
    given: tuple[str, ...]
    #: The settings of an STM that a command was given.
    stm: Mapping[str, float] = field(default_factory=dict)
    #: Whether pictures name the Landau levels.
    has_labels: bool = True

    def replaced(self, **changes: Any) -> "Choice":
        return replace(self, **changes)


class Output(NamedTuple):
    """A picture or a CSV file: its function of (results, choice), and the options that it heeds."""

    make: Callable[..., Any]
    options: tuple[str, ...]


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """Return at most so many of the items, spaced evenly from the first to the last."""
    count = min(len(items), most)
    return [items[round(k * (len(items) - 1) / max(count - 1, 1))] for k in range(count)]


def require_one_of(value: Any, names: Collection[str], key: str) -> None:
    if not isinstance(value, str) or value not in names:
        raise InputError(f"must be one of {', '.join(names)}, not {value!r:.60}", key)


def refuse_unused(given: Collection[str], outputs: Mapping[str, Output]) -> None:
    """Refuse an option that no output heeds, or it would seem to have been followed."""
    for option in given:
        if not any(option in ("valley", *output.options) for output in outputs.values()):
            raise InputError(f"has no meaning for {' or '.join(outputs)}: leave it out", option)


def first_output(outputs: Mapping[str, Output], what: Any, results: Any, choice: Choice) -> Any:
    """Make the output that is named, or else the first that heeds all options and has data."""
    if what is not None:
        require_one_of(what, outputs, "what")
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


def sites_within(
    x: np.ndarray, y: np.ndarray, box: Sequence[float] | None, most: int | None = None
) -> Sites:
    """Return the sites in a box, thinned to `most` along each axis. A lone column is kept."""
    found = []
    for axis, (name, sites) in enumerate((("x", x), ("y", y))):
        start, stop = 0, len(sites)
        if box is not None and len(sites) > 1:
            low, high = box[2 * axis : 2 * axis + 2]
            slack = 1e-9 * (sites[1] - sites[0])
            start, stop = sites.searchsorted((low - slack, high + slack)).tolist()
            if stop - start < 2:
                raise InputError(
                    f"{name} from {low:g} to {high:g} holds fewer than two grid points: they lie "
                    f"{sites[1] - sites[0]:.4g} apart, from {sites[0]:.6g} to {sites[-1]:.6g}",
                    "zoom",
                )
        found.append(slice(start, stop, math.ceil((stop - start) / most) if most else 1))
    return found[0], found[1]


def checked_zoom(zoom: Any) -> Box | None:
    if zoom is None:
        return None
    wanted = "four finite numbers x0, x1, y0, y1, each pair with the lower first"
    box = real_rows(zoom, 4, wanted, "zoom").ravel().tolist()
    if len(box) != 4 or box[0] >= box[1] or box[2] > box[3]:
        raise InputError(f"must be {wanted}, not {zoom!r:.60}", "zoom")
    return tuple(box)
