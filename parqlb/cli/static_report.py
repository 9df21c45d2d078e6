"""What parqlb-levels and parqlb-spectroscopy print and write of a run that is no evolution."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.run import Run
from parqlb.cli import options
from parqlb.cli.reports import say_written
from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.results.base import Results
from parqlb.results.choice import Choice, Output, first_output, refuse_unused, require_one_of
from parqlb.results.text import write_csv
from parqlb.results.tip import SETTINGS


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
    what = getattr(arguments, "what", None)
    listing = next(iter(results.CSV.values()))  # it has the table's numbers, and so its options
    of_stm = SETTINGS * ("didv" in results.CSV)
    asked: dict[str, Output] = {"the table": listing._replace(options=listing.options + of_stm)}
    if what is not None:
        if not csv:
            raise InputError("names the numbers of a CSV file: also give --csv FILE", "--what")
        require_one_of(what, results.CSV, "--what")
        asked[what] = listing = results.CSV[what]
    elif csv and (what := results.default_csv(choice)):
        asked[what] = listing = results.CSV[what]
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
        print(results.table_of(choice, options.rows(arguments)))
    if csv:
        write_csv(csv, listing.make(results, choice))
    if map_csv:
        write_csv(map_csv, results.CSV["maps"].make(results, choice))
    if arguments.plot:
        _draw(results, choice, arguments.plot)
    say_written(arguments, csv, map_csv, arguments.plot)


def _draw(results: Results, choice: Choice, path: Path) -> None:
    from parqlb.results.plots.style import save

    pictures, given = results.pictures(), choice.given
    if {"energy", "zoom", "setpoint", "decay"} & set(given):
        given = tuple(set(given) - {"energy_range"})  # that is then for the table alone
    else:  # these commands are for what lies along the energy, and parqlb-plot for maps
        curves = KINDS[results.calculation].curves
        pictures = {name: pictures[name] for name in (*curves, *pictures)}
    save(first_output(pictures, None, results, choice.replaced(given=given)), path)
