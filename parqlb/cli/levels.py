"""Print a run's Landau levels, their shift xi from those of a flat sheet, and its strong peaks.

Two runs on different grids are extrapolated to zero spacing. Under a periodic drive the peaks are
quasi-energies.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.run import open_run
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.reports import report_levels
from parqlb.cli.static_report import report_static


@command("parqlb-levels")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    runs = [open_run(path) for path in (arguments.run, arguments.finer_run) if path is not None]
    if any(run.results is not None for run in runs):
        report_static(runs, arguments, "sublattice")
    else:
        report_levels(runs, arguments)
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="parqlb-levels", description=__doc__)
    parser.add_argument("run", metavar="RUN", help="a run's directory, finished or not")
    parser.add_argument(
        "finer_run", nargs="?", metavar="FINER_RUN", help="a run of the same deck on another grid"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the spectrum")
    options.add_all(parser)
    options.add_levels(parser)
    options.add_energy_range(parser)
    options.add_no_labels(parser)
    return parser
