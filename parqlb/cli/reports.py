"""What parqlb-levels and parqlb-spectroscopy print and write of the runs that they are given."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from parqlb.analysis.dos import density_of_states, levels_of
from parqlb.analysis.dos_results import DensityOfStates
from parqlb.analysis.level_tables import PEAKS_BESIDE_LEVELS
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.run import Run
from parqlb.cli import options
from parqlb.results.tables import MOST_ROWS


def say_written(arguments: argparse.Namespace, *paths: Path | None) -> None:
    """Name the files that were written, unless the output is JSON."""
    for path in paths:
        if path and not arguments.json:
            print(f"wrote {path}")


def report_levels(runs: Sequence[Run], arguments: argparse.Namespace) -> None:
    """Print the levels of an evolution, or of two that are extrapolated, and draw them if asked."""
    shown = options.energy_range(arguments)
    levels = landau_levels(*runs, **options.for_levels(arguments))
    if arguments.json:
        print(json.dumps(levels.as_dict()))
    else:
        print(levels.table(energy_range=shown, rows=_rows(arguments)))
    if arguments.plot:
        levels.plot(arguments.plot, energy_range=shown, labels=not arguments.no_labels)
    say_written(arguments, arguments.plot)


def report_density(runs: list[Run], arguments: argparse.Namespace) -> None:
    """Print the density of states of some evolutions, and write the files that are asked for."""
    shown = options.energy_range(arguments)
    choice = {"valley": arguments.valley, "sublattice": arguments.sublattice}
    dos = density_of_states(runs, arguments.broadening, **choice)
    dos = dos.with_levels(levels_of(runs, **options.for_levels(arguments)))
    if arguments.json:
        valleys = {name: _summary(part) for name, part in dos.valleys.items()}
        print(json.dumps({**_summary(dos), "units": dos.units, "valleys": valleys}))
    else:
        print(dos.table(energy_range=shown, rows=_rows(arguments)))
    if arguments.csv:
        dos.to_csv(arguments.csv, energy_range=shown)
    if arguments.plot:
        dos.plot(arguments.plot, energy_range=shown, labels=not arguments.no_labels)
    say_written(arguments, arguments.csv, arguments.plot)


def _rows(arguments: argparse.Namespace) -> int | None:
    """Return the `rows` of a table. All the levels that --max-n asks for are listed."""
    if arguments.all or arguments.max_n <= options.MAX_N:
        return options.rows(arguments)
    rows = arguments.max_n + 1 + PEAKS_BESIDE_LEVELS
    return rows + (rows == MOST_ROWS)  # which would stand for a screenful


def _summary(dos: DensityOfStates) -> dict[str, Any]:
    """Return what --json prints of one curve."""
    levels = dos.levels()
    found = {level.n: level for level in levels.all_levels}
    return {
        "quantity": "LDOS" if dos.is_local else "DOS",
        "per": ("length" if dos.is_column else "area") if dos.is_local else None,
        "runs": len(dos.samples),
        "broadening": dos.broadening,
        "states": dos.states_between(),
        "drive_energy": dos.drive_energy,
        "levels": [
            {
                "n": n,
                "energy": found[n].energy,
                "error": found[n].error,
                "states": states,
                "states_error": error,
            }
            for n, states, error in dos.states_per_level(levels)
            if n in found
        ],
        "peaks": [asdict(peak) for peak in levels.peaks],
        "notes": list(levels.notes),
        "warnings": list(dos.warnings),
    }
