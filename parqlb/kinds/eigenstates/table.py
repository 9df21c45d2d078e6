"""The table that a run of kind eigenstates prints: its levels, or its bands and Chern numbers.

Each function takes the `Eigenstates` that call it. A list that is too long keeps the energies
nearest to zero, where the physics of a Dirac cone is.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.arguments import plural
from parqlb.kinds.eigenstates.band_table import chern_text, point_label
from parqlb.results.choice import Choice, Range, spread
from parqlb.results.counted import CountedPeak, decimals_of
from parqlb.results.tables import MOST_COLUMNS, indented, left_out
from parqlb.results.text import decimals_for, fixed, spans, units_text


def table_lines(results: Any, choice: Choice, rows: int | None) -> list[str]:
    """Return the title, the lists of each valley, and what they count."""
    shown = choice.energy_range
    lines = [_title(results, shown)]
    if not results.finished:
        lines.append("The run is unfinished, so states may be missing.")
    if results.has_groups:
        lines += _chern_lines(results, choice, rows)
    is_early = not results.finished and not len(results.energy)  # there is nothing to compare
    together = len(choice.valleys) == 2 and not is_early and valleys_agree(results, shown)
    for valleys in [choice.valleys] if together else [[name] for name in choice.valleys]:
        states = results.selected(valleys[:1], shown)
        count = plural(len(states), "state")
        both = f"Valleys K and Kp agree within their errors: {count} in each"
        lines += ["", both if together else f"Valley {valleys[0]}: {count}"]
        if len(states) and results.is_bands:
            lines += _band_lines(results, states, rows)
        elif len(states):
            lines += _level_lines(results, valleys, shown, rows)
    lines.append("")
    if at_end := int(results.near_ends(shown)[results.selected(choice.valleys, shown)].sum()):
        mark = "" if results.is_bands else "* "
        lines.append(f"{mark}{plural(at_end, 'state')} within the error of an end of the range")
    return [*lines, f"States are counted {results.spin_text}. Units: {units_text(results.units)}."]


def level_decimals(results: Any, levels: Sequence[CountedPeak]) -> list[int]:
    """Return the decimals of each level: to its error, or further to tell it from a neighbour."""
    return decimals_of([replace(peak, error=_shown_error(results, peak.error)) for peak in levels])


def _shown_error(results: Any, error: float) -> float:
    """Return the error that sets the digits. A table has seven at most, and files have all."""
    least = max(1e-6 * np.abs(results.energy).max(initial=0), 100 * results.round_off)
    return max(error, least) if math.isfinite(error) else least


def _error_text(error: float, decimals: int) -> str:
    return fixed(max(error, 10.0**-decimals), decimals) if math.isfinite(error) else "unknown"


def _title(results: Any, shown: Range) -> str:
    title = f"{'Bands' if results.is_bands else 'Eigenstates'} from {shown[0]:g} to {shown[1]:g}"
    title += results.unit("energy")
    if len(results.k_path):
        names = [point_label(name, results.k_path[at]) for at, name in results.listed_points]
        if not results.is_bands:
            return f"{title}, at k = {names[0]}"
        title += f", at {len(results.k_path)} momenta"
        route = f" along {' - '.join(names)}"
        is_named = len(results.k_path) > len(names) and len(title + route) <= MOST_COLUMNS
        return title + route if is_named else title
    if results.is_bands:
        return f"{title}, at {results.attributes['ky_count']} values of k_y"
    if results.is_column and len(results.ky) and results.ky[0]:
        return f"{title}, at k_y = {results.ky[0]:g}{results.unit('ky')}"
    return title


def valleys_agree(results: Any, shown: Range) -> bool:
    """Tell whether each state of one valley has its partner in the other, within their errors."""
    one, other = (results.selected([name], shown) for name in ("K", "Kp"))
    if not np.array_equal(results.momenta[one], results.momenta[other]):
        return False
    reach = np.nan_to_num(results.error, posinf=0) + results.round_off
    return bool(
        np.all(abs(results.energy[one] - results.energy[other]) <= reach[one] + reach[other])
    )


def _nearest_zero(energies: Any, most: int | None) -> list[int]:
    """Return the indices, in their order, of at most so many energies."""
    return sorted(np.abs(energies).argsort(kind="stable")[:most].tolist())


def _level_lines(results: Any, valleys: list[str], shown: Range, rows: int | None) -> list[str]:
    """Return a row for each level of the first valley, with the numbers of its states in all."""
    levels, at_end = results.levels_within(valleys[0], shown), results.near_ends(shown)
    kept = [levels[row] for row in _nearest_zero([peak.energy for peak, _ in levels], rows)]
    decimals = level_decimals(results, [peak for peak, _ in kept])
    # Valleys that agree have their states in the same order.
    firsts = np.array([results.selected([name], shown)[0] for name in valleys])
    numbered = ["state numbers"] if len(valleys) == 1 else ["state numbers in K", "in Kp"]
    cells = [[results.label("energy"), "error", "states", *numbered, ""]]
    for (peak, states), own in zip(kept, decimals, strict=True):
        padding = " " * (max(decimals) - own + (own == 0 < max(decimals)))  # aligns the points
        energy, error = fixed(peak.energy, own) + padding, _error_text(peak.error, own) + padding
        numbers = [spans(states + shift) for shift in firsts - firsts[0]]
        cells.append(
            [energy, error, str(peak.states), *numbers, "*" if at_end[states].any() else ""]
        )
    if any(peak.n is not None for peak, _ in kept):
        indices = ["" if peak.n is None else str(peak.n) for peak, _ in kept]
        for row, index in zip(cells, ["Landau index", *indices], strict=True):
            row.insert(-1, index)
    more = len(levels) - len(kept)
    return indented(cells) + ([left_out(more, "level")] if more else [])


def _band_lines(results: Any, states: np.ndarray, rows: int | None) -> list[str]:
    """Return the energies at the momenta that were listed, or at some that are spread over them."""
    if len(results.k_path):
        labelled = {point_label(name, results.k_path[at]): at for at, name in results.listed_points}
        points = {at: label for label, at in labelled.items()}  # a closed path names one twice
        heading = (
            "k" if all(name for _, name in results.listed_points) else results.label("k", "ky")
        )
    else:
        points = {ky: f"{round(ky, 12) + 0.0:g}" for ky in results.ky[states].tolist()}
        heading = results.label("k_y", "ky")
    listed = states[np.isin(results.momenta[states], list(points))]
    error = results.error[states].max()
    decimals = decimals_for(_shown_error(results, error))
    width = max(len(fixed(-abs(results.energy[states]).max(), decimals)), 4) + 2
    margin = max(map(len, [heading, *points.values()]))
    across = max((MOST_COLUMNS - 2 - margin) // width, 1)

    kept = spread(list(points), rows or len(points))
    most = rows and across * (rows // len(kept))
    within = f"with errors of up to {_error_text(error, decimals)}"
    if (median := np.median(results.error[states])) < error / 10:
        within += f" (median {median:.1g})"
    lines, more = [f"  {heading:{margin}}  {results.label('energies')}, {within}"], len(listed)
    for momentum in kept:
        energies = results.energy[listed[results.momenta[listed] == momentum]]
        texts = [fixed(energy, decimals) for energy in energies[_nearest_zero(energies, most)]]
        more -= len(texts)
        for start in range(0, len(texts) or 1, across):
            cells = "".join(text.rjust(width) for text in texts[start : start + across] or ["none"])
            lines.append(f"  {'' if start else points[momentum]:{margin}}{cells}")
    return lines + ([left_out(more, "state")] if more else [])


def _chern_lines(results: Any, choice: Choice, rows: int | None) -> list[str]:
    """Return the groups of bands of each valley, or of both at once if they read the same."""
    groups = {name: results.selected_groups([name], choice.energy_range) for name in choice.valleys}
    whole = [_group_lines(results, own, None) for own in groups.values()]
    named = {f"valley {name}": own for name, own in groups.items()}
    if len(whole) == 2 and whole[0] == whole[1]:
        named = {"each valley": groups["K"]}
    lines = []
    for name, own in named.items():
        lines += ["", f"Chern numbers in {name}, for each group of bands between two gaps"]
        lines += _group_lines(results, own, rows)
    return lines


def _group_lines(results: Any, groups: np.ndarray, rows: int | None) -> list[str]:
    if not len(groups):
        return ["  no bands in the range" if results.finished else "  no Chern numbers yet"]
    # The extremes are those on a mesh of momenta, which is good for about three digits.
    coarse = max(decimals_for(1e-3 * max(map(abs, results.energy_range))) - 1, 0)
    decimals = min(coarse, decimals_for(_shown_error(results, results.error.max(initial=0))))
    kept = groups[_nearest_zero(results.group_energies[groups].mean(axis=1), rows)]
    cells = [(results.label("from"), "to", "bands", "Chern number", results.label("gap above"))]
    for group in kept:
        low, high = (fixed(end, decimals) for end in results.group_energies[group])
        bands, chern = results.group_bands[group], results.chern[group]
        if bands:
            number = "unresolved" if math.isnan(chern) else chern_text(chern)
            gap = results.group_gaps[group, 1]
            gap_text = fixed(gap, decimals) if gap >= 10.0**-decimals else f"{gap:.1g}"
            cells.append((low, high, str(bands), number, gap_text))
        else:
            cells.append((low, high, "", "cut off by the range", ""))
    more = len(groups) - len(kept)
    return indented(cells) + ([left_out(more, "group")] if more else [])
