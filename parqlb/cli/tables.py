"""The tables that parqlb-levels and parqlb-spectroscopy print."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from parqlb.analysis.level_results import Levels
from parqlb.analysis.run import Run
from parqlb.results.base import Results
from parqlb.results.choice import Choice

Range = tuple[float, float] | None  # of the peaks to list; None is all


def levels_table(found: Levels, runs: list[Run], source: str, shown: Range) -> str:
    """All peaks; then the ladder, or the reason why there is none."""
    is_physical = runs[0].attributes.get("units") == "physical"
    energy_unit, field_unit = (" meV", " T") if is_physical else ("", "")
    subject = f"{' and '.join(run.name for run in runs)} ({source})"
    subject += ", extrapolated" if found.extrapolated else ""
    lines = [f"Peaks of {subject}", *_peak_rows(map(asdict, found.peaks), is_physical, shown)]
    if found.drive_energy:
        period = f"{found.drive_period:.10g}{' fs' * is_physical}"
        drive = f"ħω = {found.drive_energy:.10g}{energy_unit}, for the period {period}"
        lines[:1] = [f"Quasi-energies of {subject}, within ±ħω/2", drive]
    if found.ladder is not None:
        lines += ["", f"Landau levels of {subject}", f"{'n':>4} {_headings(is_physical)}"]
        for level in map(asdict, filter(None, (found.zero_level, *found.levels))):
            lines.append(f"{level['n']:4d} {_numbers(level, is_physical)}{_flag(level)}")
        if found.offset or found.gap:
            offset = _with_error(found.offset, found.offset_error) + energy_unit
            gap = _with_error(found.gap, found.gap_error) + energy_unit
            lines.append(f"centre U = {offset}, gap |M| = {gap}")
        if found.xi is None:
            field = f"{found.effective_field:.5g} ± {found.effective_field_error:.1e}"
            lines.append(f"effective field = {field}{field_unit}")
        else:
            lines.append(f"ξ = {found.xi:.6f} ± {found.xi_error:.1e}")
    return "\n".join([*lines, *(f"note: {note}" for note in found.notes)])


def dos_table(name: str, report: Mapping[str, Any], units: str, shown: Range) -> str:
    """The same for the JSON report of a density of states, with the states in each level."""
    is_physical = units == "physical"
    energy_unit, states = " meV" * is_physical, "states"
    if per := report["per"]:
        states += f" per { ({'length': 'nm', 'area': 'nm²'}[per] if is_physical else per) }"
    lines = [
        f"{report['quantity']}{'' if name == 'total' else f' of valley {name}'} "
        f"from {report['runs']} run(s), broadening {report['broadening']:.4g}{energy_unit}: "
        f"{report['states']:.6g} {states} in all",
        *_peak_rows(report["peaks"], is_physical, shown),
    ]
    if drive_energy := report["drive_energy"]:
        lines.insert(1, f"Quasi-energies within ±ħω/2, with ħω = {drive_energy:.10g}{energy_unit}")
    if report["levels"]:
        heading = f"{'n':>4} {'energy' + energy_unit:>12} {'error':>9} {states:>16}"
        lines += ["", "Landau levels", heading]
    else:
        lines.append("no Landau levels; --csv and --plot give the curve")
    for row in report["levels"]:
        error = "" if row["states_error"] is None else f" ± {row['states_error']:.2g}"
        energy = round(row["energy"], 6) + 0.0
        lines.append(
            f"{row['n']:4d} {energy:12.6g} {row['error']:9.1e} {row['states']:16.5g}{error}"
        )
    return "\n".join([*lines, *(f"note: {note}" for note in report["notes"])])


def results_text(results: Results, choice: Choice, as_json: bool) -> str:
    """For a run that is no evolution: its whole table, or the same as JSON."""
    return json.dumps(results.report(choice)) if as_json else "\n".join(results.lines(choice, None))


def _with_error(value: float | None, error: float | None) -> str:
    """A U or M that is the same all over the sheet is not fitted, and has no error."""
    return f"{value:.6g}" + (f" ± {error:.1e}" if error else "")


def _peak_rows(peaks: Iterable[Mapping[str, Any]], is_physical: bool, shown: Range) -> list[str]:
    """n comes last, so that a script which looks for a level's row finds that one alone."""
    low, high = shown or (-math.inf, math.inf)
    rows = [
        f"{_numbers(peak, is_physical)} {'-' if peak['n'] is None else peak['n']:>4}{_flag(peak)}"
        for peak in peaks
        if low <= peak["energy"] <= high
    ]
    return [f"{_headings(is_physical)} {'n':>4}", *rows] if rows else []


def _headings(is_physical: bool) -> str:
    return f"{'energy (meV)' if is_physical else 'energy':>14} {'error':>9} {'weight':>9}"


def _numbers(peak: Mapping[str, Any], is_physical: bool) -> str:
    decimals = 5 if is_physical else 8
    energy = round(peak["energy"], decimals) + 0.0
    return f"{energy:14.{decimals}f} {peak['error']:9.1e} {peak['weight']:9.2e}"


def _flag(peak: Mapping[str, Any]) -> str:
    return "" if peak["resolved"] else "  unresolved"
