"""The peaks of a spectrum's curves as its tables and pictures show them, with Landau indices."""

import math
from typing import Any, NamedTuple

import numpy as np

from parqlb.methods.landau_fit import Guess, Ladder, Measured, Peaks, find_ladder
from parqlb.results.choice import Choice
from parqlb.results.counted import CountedPeak
from parqlb.results.text import with_error

SpectrumResults = Any  # that of results.py, which imports this file

_EDGE = 2.0  # broadenings from an end of a curve, within which a peak may go unseen
_APART = 4.5  # standard errors, which noise exceeds once in 100,000 values
#: The share of the broadening to which the top of a peak in a curve is taken to be a level.
LEAST_ERROR = 0.01


class Line(NamedTuple):
    """One peak of a curve, with its Landau index if it has one."""

    energy: float
    error: float
    height: float
    n: int | None = None
    states: float | None = None
    states_error: float | None = None


class Lines(NamedTuple):
    """The peaks of the curve of some valleys, by rising energy, and the ladder among them."""

    valleys: list[str]
    peaks: list[Line]
    ladder: Ladder | None

    def within(self, shown: tuple[float, float]) -> list[Line]:
        low, high = shown
        return [each for each in self.peaks if low - each.error <= each.energy <= high + each.error]


def dos_lines(results: SpectrumResults, peaks: dict[str, list[CountedPeak]]) -> list[Lines]:
    """Return the peaks of each valley's DOS, or those of their mean if the valleys agree."""
    valleys = list(peaks)
    each = [[_line_of(results, peak) for peak in peaks[name]] for name in valleys]
    if len(valleys) == 2 and (mean := _mean_of_valleys(results, *each)) is not None:
        return [_indexed(results, mean, 0, valleys)]
    return [_indexed(results, own, 0, [name]) for name, own in zip(valleys, each, strict=True)]


def ldos_lines(results: SpectrumResults, point: int, choice: Choice) -> Lines | None:
    """Return the peaks of the chosen LDOS at a point, or None until it is run."""
    found = results.local_peaks(point, choice.replaced(energy_range=results.energy_range))
    if found is None:
        return None
    least = LEAST_ERROR * results.broadening
    peaks = [Line(each["energy"], max(each["error"], least), each["ldos"]) for each in found]
    return _indexed(results, peaks, 1 + point, choice.valleys, len(choice.sublattices) == 2)


def summary(results: SpectrumResults, found: Lines | None, choice: Choice) -> dict[str, Any]:
    """Return the entries of the JSON report that give a curve's Landau levels and their field."""
    peaks = found.within(choice.energy_range) if found else []
    field, error = _effective_field(results, found and found.ladder) or (None, None)
    rows = [{"n": p.n, "energy": p.energy, "error": p.error} for p in peaks if p.n is not None]
    return {"levels": rows, "effective_field": field, "effective_field_error": error}


def field_text(results: SpectrumResults, ladder: Ladder | None) -> str:
    """Return the effective field with its error and unit, or "" if none is known."""
    field = _effective_field(results, ladder)
    return with_error(*field) + " T" * (results.units == "physical") if field else ""


def ladder_text(results: SpectrumResults, ladder: Ladder) -> str:
    """Return the sentence that gives a ladder's effective field, ξ, offset and gap."""
    if (field := _effective_field(results, ladder)) is None:
        return "n is the Landau index."
    text, unit = f"The effective field is {field_text(results, ladder)}", results.unit("energy")
    if applied := abs(results.attributes.get("b", 0)):
        xi = math.sqrt(field[0] / applied)
        text += f", so ξ = {with_error(xi, xi * field[1] / (2 * field[0]))}"
    for name, (value, error) in (("offset", ladder.potential), ("mass", ladder.gap)):
        if abs(value) > 3 * error + LEAST_ERROR * results.broadening:
            text += f"; the {name} is {with_error(float(value), error)}{unit}"
    return f"{text}."


def _effective_field(results: SpectrumResults, ladder: Any) -> Measured | None:
    """Return the B that would give a flat sheet the same levels, E_n = √(2Bn), and its error."""
    if ladder is None or ladder.slope is None:
        return None
    (slope, error), known = ladder.slope, results.attributes
    field = known["field_scale"] * (slope / known["energy_scale"]) ** 2 / 2
    field /= abs(known["charge"]) or 1
    return float(field), float(2 * field * error / slope)


def _line_of(results: SpectrumResults, peak: CountedPeak) -> Line:
    dos = results.dos[results.valleys.index(peak.valley)]
    height = float(np.interp(peak.energy, results.energy, dos))
    return Line(peak.energy, peak.error, height, None, peak.states, peak.states_error)


def _mean_of_valleys(
    results: SpectrumResults, first: list[Line], second: list[Line]
) -> list[Line] | None:
    """Return the peaks of both valleys as one list, or None if they differ beyond their errors."""
    low, high = results.usable_range
    differs = np.abs(results.dos[0] - results.dos[1]) > _APART * np.hypot(*results.dos_error)
    if differs[(low <= results.energy) & (results.energy <= high)].any():
        return None
    # The errors of the grid are the same in both valleys, and only noise averages out.
    is_noise = not results.is_exact and not results.measured_error("dos").any()
    is_noise &= not results.has_copied_valley

    def mean(*pairs: tuple[Any, Any]) -> tuple[Any, Any]:
        values, errors = zip(*pairs, strict=True)
        if None in values:
            return None, None
        return sum(values) / 2, (math.hypot(*errors) if is_noise else sum(errors)) / 2

    merged, left = [], list(second)
    for one in first:
        other = min(left, key=lambda each: abs(each.energy - one.energy), default=None)
        apart = math.inf if other is None else abs(other.energy - one.energy)
        if other is None or apart > results.broadening + one.error + other.error:
            merged.append(one)  # in the other valley, the noise has hidden it
            continue
        if low <= one.energy <= high and apart > _APART * math.hypot(one.error, other.error):
            return None
        left.remove(other)
        energy, error = mean(one[:2], other[:2])
        merged.append(Line(energy, error, one.height, None, *mean(one[4:], other[4:])))
    return sorted(merged + left, key=lambda each: each.energy)


def _indexed(
    results: SpectrumResults,
    peaks: list[Line],
    place: int,
    valleys: list[str],
    has_zero_level: bool = True,
) -> Lines:
    """Give each peak the index on which the ladders of all these valleys agree."""
    # Another term, such as Zeeman's, makes other ladders.
    if not peaks or len(results.components) != 2 or "landau_guess" not in results.survey:
        return Lines(valleys, peaks, None)
    (low, high), edge = results.usable_range, _EDGE * results.broadening
    low, high = max(low, results.energy_range[0]), min(high, results.energy_range[1])
    kept = [number for number, peak in enumerate(peaks) if low - edge <= peak.energy <= high + edge]
    energy, error, height = np.reshape([peaks[number][:3] for number in kept], (-1, 3)).T
    found = Peaks(energy, error, height, (low + edge, high - edge))
    guesses = results.survey["landau_guess"][place, [*map(results.valleys.index, valleys)]]
    ladders = [
        find_ladder(found, Guess(*guess), has_zero_level) for guess in np.unique(guesses, axis=0)
    ]
    ladder = ladders[0]
    if ladder is None or any(each is None or each.indices != ladder.indices for each in ladders):
        return Lines(valleys, peaks, None)
    indices = {kept[number]: n for number, n in ladder.indices.items()}
    return Lines(valleys, [peak._replace(n=indices.get(k)) for k, peak in enumerate(peaks)], ladder)
