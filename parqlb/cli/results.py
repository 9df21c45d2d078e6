"""What parqlb-levels and parqlb-spectroscopy do with a run that is no evolution."""

import argparse
from dataclasses import replace

from parqlb.analysis.run import Run
from parqlb.cli.analysis_options import choice_of
from parqlb.cli.tables import results_text
from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.results.base import Results
from parqlb.results.choice import Output, first_output, refuse_unused
from parqlb.results.csv import write_csv


def show_results(run: Run, results: Results, arguments: argparse.Namespace) -> None:
    """Print the table, and write the files that the arguments name."""
    choice = choice_of(arguments, results)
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
    print(results_text(results, choice, arguments.json))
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
    if not arguments.json:
        for path in filter(None, (csv, map_csv, arguments.plot)):
            print(f"wrote {path}")
