"""The density of states of `random` runs, or the local one of `point` runs, from several runs.

Of one run that is no evolution, it prints the table and writes the numbers as CSV.
"""

import argparse
import io
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.analysis.dos import DensityOfStates, density_by_valley, dos_figure, levels_of
from parqlb.analysis.level_results import Levels
from parqlb.analysis.run import open_run
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.reports import dos_table, report_static, say_written
from parqlb.results.choice import Range
from parqlb.storage.atomic import write_bytes


@command("parqlb-spectroscopy")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    shown_range = options.energy_range(arguments)
    runs = [open_run(path) for path in arguments.runs]
    if any(run.results is not None for run in runs):
        report_static(runs, arguments)
        return FINISHED
    options.refuse(arguments, "evolution", "at_energy", "zoom", "map_csv")
    curves = density_by_valley(runs, arguments.broadening, arguments.valley, arguments.sublattice)
    chosen = options.for_levels(arguments)
    levels = {
        name: levels_of(runs, **(chosen if name == "total" else {**chosen, "valley": name}))
        for name in curves
    }
    reports = {name: _report(curves[name], levels[name]) for name in curves}
    units = runs[0].attributes.get("units", "natural")

    if arguments.json:
        total = reports.pop("total")
        print(json.dumps({**total, "units": units, "valleys": reports}))
    else:
        tables = (dos_table(name, report, units, shown_range) for name, report in reports.items())
        print("\n\n".join(tables))
    if arguments.csv:
        _write_csv(arguments.csv, curves, units, shown_range)
    if arguments.plot:
        from parqlb.results.plots.style import AxisUnits, save

        axes, has_labels = AxisUnits.named(units), not arguments.no_labels
        save(dos_figure(curves, levels["total"], axes, shown_range, has_labels), arguments.plot)
    say_written(arguments, arguments.csv, arguments.plot)
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="parqlb-spectroscopy", description=__doc__)
    add = parser.add_argument
    add(
        "runs",
        nargs="+",
        metavar="RUN",
        help="averaged over seeds and starts, and added over sublattices and valleys",
    )
    add(
        "--broadening",
        type=float,
        metavar="E",
        help="a line's standard deviation in energy (default: a spectrum's own, or the least that "
        "the runs allow)",
    )
    add("--json", action="store_true", help="print only JSON")
    add("--csv", type=Path, metavar="FILE", help="write the curves, or the list of eigenstates")
    add("--map-csv", type=Path, metavar="FILE", help="write the LDOS maps, a row for each site")
    add("--plot", type=Path, metavar="FILE", help="draw the curve")
    options.add_all(parser)
    options.add_levels(parser, probes=False)
    # Job scripts may shorten --max-n and --at-energy so, and argparse would match younger flags.
    add("--a", dest="at_energy", type=float, help=argparse.SUPPRESS)
    add("--m", "--ma", dest="max_n", type=int, help=argparse.SUPPRESS)
    options.add_energy_range(parser)
    options.add_maps(parser)
    options.add_no_labels(parser)
    return parser


def _report(dos: DensityOfStates, levels: Levels) -> dict[str, Any]:
    """Return what --json prints of one curve, from which its table is made too."""
    found = {level.n: level for level in filter(None, (levels.zero_level, *levels.levels))}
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


def _write_csv(
    path: Path, curves: dict[str, DensityOfStates], units: str, shown_range: Range | None
) -> None:
    total = curves["total"]
    axis = "quasi_energy" if total.drive_energy else "energy"
    columns = {f"{axis}_meV" if units == "physical" else axis: total.energy}
    for name, dos in curves.items():
        heading = ("ldos" if dos.is_local else "dos") + ("" if name == "total" else f"_{name}")
        columns[heading] = dos.density
        if dos.error is not None:
            columns[f"{heading}_error"] = dos.error
    low, high = shown_range or (-np.inf, np.inf)
    table = np.column_stack(list(columns.values()))[(total.energy >= low) & (total.energy <= high)]
    text = io.BytesIO()
    np.savetxt(text, table, "%.12g", ",", header=",".join(columns), comments="")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, text.getbuffer())
