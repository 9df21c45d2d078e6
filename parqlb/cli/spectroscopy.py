"""The density of states of `random` runs, or the local one of `point` runs, from several runs.

Of one run that is no evolution, it prints the table and writes the numbers as CSV.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.run import open_run
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.reports import report_density, report_static


@command("parqlb-spectroscopy")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    runs = [open_run(path) for path in arguments.runs]
    if any(run.results is not None for run in runs):
        report_static(runs, arguments)
        return FINISHED
    options.refuse(arguments, "evolution", "at_energy", "zoom", "map_csv")
    report_density(runs, arguments)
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
