"""The tables of an evolution's levels and of its density of states.

Each gives ξ and the Landau levels first, and then a few peaks. A level's row opens with its n and
its energy. A peak's row opens with its energy, so that no script takes it for a level's.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from parqlb.analysis.ladder import Level
from parqlb.analysis.level_values import LevelValues
from parqlb.analysis.peaks import Peak
from parqlb.arguments import checked_range
from parqlb.results.choice import Range
from parqlb.results.tables import MOST_ROWS, aligned, fitted_table, left_out, on_points, with_units
from parqlb.results.text import decimals_for, fixed, with_error

#: So many peaks are listed by default: below a ladder, and where there is none.
PEAKS_BESIDE_LEVELS, _PEAKS_ALONE = 4, 12
_ROUND_OFF = 1e-9  # of the first level, in a U or M that is uniform
_OF_A_COUNT = 1e-2  # its digits reach the second one of this share of the largest count


class Count(NamedTuple):
    """The states in the Landau level n, with their standard error if they have one."""

    n: int
    states: float
    error: float | None


class Counts(NamedTuple):
    """The states in the levels of a density of states, under a `heading` that names their unit.

    `own` has those of the sum, by the name "", and of each valley in its own ladder. `shares` has
    each valley's part of the sum's levels.
    """

    heading: str
    total: float
    own: Mapping[str, Sequence[Count]]
    shares: Mapping[str, Sequence[Count]]


def levels_table(found: LevelValues, energy_range: Range | None, rows: int | None) -> str:
    """Return the table of `Levels`."""
    source = found.source
    heading = "Quasi-energies" if found.drive_energy else "Peaks"
    if any(part.ladder for part in (found, *found.valleys.values())):
        heading = "Landau levels"
    heading += f" of {source.runs} ({source.signal})" if source.runs else ""
    return density_table(heading, found, None, energy_range, rows)


def density_table(
    heading: str,
    found: LevelValues,
    counts: Counts | None,
    energy_range: Range | None,
    rows: int | None,
) -> str:
    """Return the levels and peaks under a heading, with the states of each level if it has them."""
    shown = None if energy_range is None else checked_range(energy_range)
    heading += ", extrapolated" if found.extrapolated else ""
    opening = [*with_units(heading, found.units), *_drive_lines(found)]
    parts, remarks = {"": found}, []
    if found.valleys and rows is None:
        parts |= found.valleys
    elif found.valleys and not _valleys_agree(found):
        parts = dict(found.valleys)
    elif found.valleys:
        remarks.append("The valleys K and K′ are listed together, since their energies agree.")
    if counts:
        remarks.append(f"Without spin, the grid has {counts.total:.6g} {counts.heading} in all.")
    common = [note for note in found.notes if all(note in each.notes for each in parts.values())]
    is_brief = rows == MOST_ROWS and shown is None
    most_levels = max(len(part.all_levels) for part in parts.values())

    def room_for_peaks(part: LevelValues, rows: int) -> int:
        """Peaks get the rows that the levels of either valley leave, and by default only a few."""
        few = PEAKS_BESIDE_LEVELS if part.ladder else _PEAKS_ALONE
        return min(max(rows - most_levels, 0) if part.ladder else rows, few if is_brief else rows)

    def lines(rows: int | None) -> list[str]:
        text = list(opening)
        for name, part in parts.items():
            answer = _fit_lines(part)
            if name:
                text += ["", f"Valley {name}" + (f": {answer.pop(0)}" if answer else "")]
            room = None if rows is None else (rows, room_for_peaks(part, rows))
            text += [*answer, *_lists(part, name, counts, shown, room)]
            text += [_note(found, note) for note in part.notes if note not in common]
        return [*text, *remarks, *(_note(found, note) for note in common)]

    return fitted_table(lines, rows)


def slope_text(found: LevelValues) -> str:
    """Return ξ with its error or, where there is no field b, the effective field."""
    if found.xi is not None:
        return f"ξ = {with_error(found.xi, found.xi_error)}"
    field = with_error(found.effective_field or 0.0, found.effective_field_error)
    return f"effective field = {field}{_unit(found, 'T')}"


def _fit_lines(found: LevelValues) -> list[str]:
    """Return the lines with the numbers that are fitted to a ladder, if there is one."""
    if (ladder := found.ladder) is None:
        return []
    least = _ROUND_OFF * ladder.slope

    def text(value: float, error: float | None) -> str:
        value, error = (0.0 if abs(each) < least else each for each in (value, error or 0.0))
        return with_error(float(value), error) + _unit(found, "meV")

    fitted = (ladder.offset, found.offset_error), (ladder.gap, found.gap_error)
    if all(abs(value) <= max(error or 0.0, least) for value, error in fitted):
        return [slope_text(found)]
    centre, gap = text(ladder.offset, found.offset_error), text(ladder.gap, found.gap_error)
    return [slope_text(found), f"centre U = {centre}, gap |M| = {gap}"]


def _note(found: LevelValues, text: str) -> str:
    """Return the line of a note, which need not repeat the name of the run in the heading."""
    name = found.source.runs
    return "note: " + (f"the run{text[len(name) :]}" if text.startswith(f"{name} ") else text)


def _drive_lines(found: LevelValues) -> list[str]:
    if not found.drive_energy:
        return []
    text = f"Quasi-energies lie within ±ħω/2, with ħω = {found.drive_energy:.7g}"
    period = f", for the period {found.drive_period or 0:.7g}{_unit(found, 'fs')}"
    return [text + _unit(found, "meV") + (period if found.drive_period else "")]


def _lists(
    found: LevelValues,
    name: str,
    counts: Counts | None,
    shown: Range | None,
    room: tuple[int, int] | None,
) -> list[str]:
    """Return the rows of one valley or of the sum: the levels and peaks for which there is room."""
    levels = found.all_levels if found.ladder else []
    low, high = shown or (-math.inf, math.inf)
    peaks = [peak for peak in found.peaks if low <= peak.energy <= high]
    title, hidden_levels, hidden = "All peaks", 0, 0
    if room is not None:
        levels, hidden_levels = levels[: room[0]], len(levels[room[0] :])
        others = [peak for peak in peaks if not (levels and peak.n is not None and peak.n >= 0)]
        peaks = sorted(_most_telling(found, others, shown)[: room[1]], key=lambda peak: peak.energy)
        hidden = len(others) - len(peaks)
        title = "Other peaks" if levels else ""
        if hidden:
            which = "lowest" if found.source.trusted and not shown else "strongest"
            title = f"The {which} {title.lower() or 'peaks'}"
    text = _level_rows(found, levels, _columns(levels, name, counts)) if levels else []
    if peaks:
        text += [*filter(None, [title]), *_peak_rows(found, peaks)]
    if hidden_levels or hidden:
        text.append(left_out(hidden_levels + hidden, "row" if hidden_levels else "peak"))
    return text or ["no peak lies in that range" if found.peaks else "no peak stands out"]


def _most_telling(found: LevelValues, peaks: list[Peak], shown: Range | None) -> list[Peak]:
    """Sort the peaks by falling weight, or for a state of all waves from the Dirac point outwards.

    The strongest peaks of such a state are the grid's own, so they show only if they are asked for.
    """
    if (trusted := found.source.trusted) is None or shown:
        return sorted(peaks, key=lambda peak: -peak.weight)
    strong = set(found.strong_peaks).intersection(peaks)
    return sorted(strong, key=lambda peak: (abs(peak.energy - sum(trusted) / 2), peak.energy))


def _valleys_agree(found: LevelValues) -> bool:
    """Tell whether the valleys share a ladder or, if neither has one, all their strong peaks."""
    first, second = found.valleys.values()
    if found.ladder or first.ladder or second.ladder or not (first.peaks and second.peaks):
        return bool(found.ladder and first.peaks and second.peaks)
    return all(
        any(abs(peak.energy - twin.energy) <= peak.error + twin.error for twin in other.peaks)
        for one, other in ((first, second), (second, first))
        for peak in one.strong_peaks
    )


def _columns(levels: list[Level], name: str, counts: Counts | None) -> dict[str, list[str]]:
    """Return the last columns of some levels: their weights, or else their states."""
    if counts is None:
        return {"weight": _weights(levels)}
    columns = {counts.heading: counts.own[name]}
    least = _OF_A_COUNT * max(count.states for count in counts.own[name]) or 1.0
    if not name and any(
        abs(one.states - other.states) > least + 2 * math.hypot(one.error or 0, other.error or 0)
        for one, other in zip(*counts.shares.values(), strict=True)
    ):
        columns |= {f"in {valley}": own for valley, own in counts.shares.items()}

    def text(count: Count) -> str:
        if count.error:
            return with_error(count.states, count.error)
        return fixed(count.states, decimals_for(least))

    listed = {level.n for level in levels}
    return {head: [text(c) for c in own if c.n in listed] for head, own in columns.items()}


def _level_rows(found: LevelValues, levels: list[Level], last: dict[str, list[str]]) -> list[str]:
    numbers = {"n": [f"{level.n:3d}" for level in levels]}
    return _rows(numbers | _energies(found, levels) | last, levels)


def _peak_rows(found: LevelValues, peaks: list[Peak]) -> list[str]:
    columns = _energies(found, peaks) | {"weight": _weights(peaks)}
    columns["n"] = ["-" if peak.n is None else str(peak.n) for peak in peaks]
    return [f"     {line}" for line in _rows(columns, peaks)]


def _rows(columns: dict[str, list[str]], lines: Sequence[Level | Peak]) -> list[str]:
    heading, *rows = aligned([list(columns), *zip(*columns.values(), strict=True)])
    width = max(map(len, rows))
    flagged = zip(rows, lines, strict=True)
    return [heading, *(row if p.resolved else f"{row:{width}}  unresolved" for row, p in flagged)]


def _energies(found: LevelValues, lines: Sequence[Level | Peak]) -> dict[str, list[str]]:
    pairs = [(line, decimals_for(line.error or _ROUND_OFF)) for line in lines]
    energies = [fixed(line.energy, decimals) for line, decimals in pairs]
    errors = on_points([fixed(line.error, decimals) for line, decimals in pairs])
    return {f"energy{_unit(found, '(meV)')}": on_points(energies), "error": errors}


def _weights(lines: Sequence[Level | Peak]) -> list[str]:
    return on_points([fixed(line.weight, decimals_for(line.weight or 1)) for line in lines])


def _unit(found: LevelValues, unit: str) -> str:
    return f" {unit}" if found.units == "physical" else ""
