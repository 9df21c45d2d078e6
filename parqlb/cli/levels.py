"""Print a run's peaks, Landau levels and xi. Two resolutions are extrapolated to zero spacing.

Under a periodic drive the peaks are quasi-energies.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.levels import landau_levels
from parqlb.analysis.run import open_run
from parqlb.analysis.signals import select_signal
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.reports import levels_table, report_static, say_written


@command("parqlb-levels")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    shown_range = options.energy_range(arguments)
    runs = [open_run(path) for path in (arguments.run, arguments.finer_run) if path is not None]
    if any(run.results is not None for run in runs):
        report_static(runs, arguments, "sublattice")
        return FINISHED
    levels = landau_levels(*runs, **options.for_levels(arguments))

    if arguments.json:
        print(json.dumps({**levels.as_dict(), "units": runs[0].attributes.get("units", "natural")}))
    else:
        source = select_signal(runs[0], **options.for_signal(arguments)).name
        parts = {source: levels} | {f"valley {name}": part for name, part in levels.valleys.items()}
        tables = (levels_table(part, runs, name, shown_range) for name, part in parts.items())
        print("\n\n".join(tables))

    if arguments.plot:
        levels.plot(arguments.plot, energy_range=shown_range, labels=not arguments.no_labels)
    say_written(arguments, arguments.plot)
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="parqlb-levels", description=__doc__)
    parser.add_argument("run", metavar="RUN", help="a run's directory, finished or not")
    parser.add_argument("finer_run", nargs="?", metavar="FINER_RUN", help="the same, with other nx")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the spectrum")
    options.add_levels(parser)
    options.add_energy_range(parser)
    options.add_no_labels(parser)
    return parser
