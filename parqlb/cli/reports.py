"""The tables that parqlb-levels and parqlb-spectroscopy print, and their work on a static kind."""

import argparse
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from parqlb.analysis.level_results import Levels
from parqlb.analysis.run import Run
from parqlb.cli import options
from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.results.choice import Output, Range, first_output, refuse_unused
from parqlb.results.text import write_csv


def report_static(runs: Sequence[Run], arguments: argparse.Namespace, *refused: str) -> None:
    """Print the table of the one run of a static kind, and write the files that are asked for."""
    run, results = next((run, run.results) for run in runs if run.results is not None)
    if len(runs) > 1:
        raise InputError(
            f"{run.name} has run.kind = {results.calculation}, which cannot be combined "
            "with other runs: give it alone"
        )
    options.refuse(arguments, results.calculation, *options.OF_LADDER, *refused)
    choice = options.choice_of(arguments, results)
    results = results.prepared(choice)
    csv, map_csv = getattr(arguments, "csv", None), getattr(arguments, "map_csv", None)
    listing = next(iter(results.CSV.values()))  # it has the table's numbers, and so its options
    asked: dict[str, Output] = {"the table": listing}
    if map_csv:
        if "maps" not in results.CSV:
            raise InputError(f"a run of kind {results.calculation} has no maps", "--map-csv")
        asked["the maps"] = results.CSV["maps"]
    if arguments.plot:
        asked |= results.pictures()
    refuse_unused(choice.given, asked)

    run.repeat_warnings()
    if arguments.json:
        print(json.dumps(results.report(choice)))
    else:
        print("\n".join(results.lines(choice, None)))
    if csv:
        write_csv(csv, listing.make(results, choice))
    if map_csv:
        write_csv(map_csv, results.CSV["maps"].make(results, choice))
    if arguments.plot:
        from parqlb.results.plots.style import save

        pictures, given = results.pictures(), choice.given
        curves = KINDS[results.calculation].curves
        if {"energy", "zoom"} & set(given):
            given = tuple(set(given) - {"energy_range"})  # that is then for the table alone
        else:  # these commands are for what lies along the energy, and parqlb-plot for maps
            pictures = {name: pictures[name] for name in (*curves, *pictures)}
        save(first_output(pictures, None, results, replace(choice, given=given)), arguments.plot)
    say_written(arguments, csv, map_csv, arguments.plot)


def say_written(arguments: argparse.Namespace, *paths: Path | None) -> None:
    """Name the files that were written, unless the output is JSON."""
    for path in paths:
        if path and not arguments.json:
            print(f"wrote {path}")


def levels_table(found: Levels, runs: list[Run], source: str, shown: Range | None) -> str:
    """Return the peaks in the `shown` range, and the Landau levels or why there are none."""
    is_physical = runs[0].attributes.get("units") == "physical"
    energy_unit, field_unit = (" meV", " T") if is_physical else ("", "")
    subject = f"{' and '.join(run.name for run in runs)} ({source})"
    subject += ", extrapolated" if found.extrapolated else ""
    lines = [f"Peaks of {subject}", *_peak_rows(map(asdict, found.peaks), is_physical, shown)]
    if found.drive_energy:
        period = f"{found.drive_period:.10g}{' fs' if is_physical else ''}"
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


def dos_table(name: str, report: Mapping[str, Any], units: str, shown: Range | None) -> str:
    """Return the table for the report of a density of states, with the states in each level."""
    is_physical = units == "physical"
    energy_unit, states = " meV" if is_physical else "", "states"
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
        numbers = f"{row['n']:4d} {energy:12.6g} {row['error']:9.1e} {row['states']:16.5g}"
        lines.append(numbers + error)
    return "\n".join([*lines, *(f"note: {note}" for note in report["notes"])])


def _with_error(value: float | None, error: float | None) -> str:
    """Return a U or M as text. One that is uniform is not fitted, and has no error."""
    return f"{value:.6g}" + (f" ± {error:.1e}" if error else "")


def _peak_rows(
    peaks: Iterable[Mapping[str, Any]], is_physical: bool, shown: Range | None
) -> list[str]:
    """Return the rows of the peaks. n comes last, so no script takes one for a level's row."""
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
