"""Print a run's table of peaks, and write its curves, maps or dI/dV as CSV. Nothing is run again.

Evolutions from `random` or `point` states give a density of states, and several are averaged over
their seeds and starts, and added over their sublattices and valleys.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.run import open_run
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.reports import report_density
from parqlb.cli.static_report import report_static
from parqlb.results.tip import SETTINGS


@command("parqlb-spectroscopy")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    runs = [open_run(path) for path in arguments.runs]
    if any(run.results is not None for run in runs):
        report_static(runs, arguments)
        return FINISHED
    options.refuse(arguments, "evolution", "at_energy", "zoom", "map_csv", "what", *SETTINGS)
    report_density(runs, arguments)
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    usage = "%(prog)s RUN [RUN ...] [options]"
    parser = argparse.ArgumentParser("parqlb-spectroscopy", usage, __doc__)
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help="a run's directory")
    add(
        "--broadening",
        type=float,
        metavar="E",
        help="a line's standard deviation in energy (default: a spectrum's own, or the least that "
        "the runs allow)",
    )
    add("--json", action="store_true", help="print only JSON")
    add(
        "--csv",
        type=Path,
        metavar="FILE",
        help="write the curves, dI/dV or the list of eigenstates",
    )
    add("--what", metavar="NAME", help="for --csv: curves, didv, line, maps, topography, fourier")
    add(
        "--map-csv",
        type=Path,
        metavar="FILE",
        help="write the LDOS maps, a row for each grid point",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the curve")
    options.add_all(parser)
    options.add_levels(parser, probes=False)
    # Job scripts may shorten --max-n and --sublattice so, where argparse would match younger flags.
    add("--s", dest="sublattice", type=str.upper, choices=("A", "B"), help=argparse.SUPPRESS)
    add("--m", "--ma", dest="max_n", type=int, help=argparse.SUPPRESS)
    options.add_energy_range(parser)
    options.add_maps(parser)
    options.add_no_labels(parser)
    return parser
