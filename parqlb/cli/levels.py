"""Print a run's Landau levels and xi. Two resolutions are extrapolated to zero spacing."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis.levels import Levels, landau_levels
from parqlb.analysis.run import Run, open_run
from parqlb.analysis.signals import select_signal
from parqlb.cli.analysis_options import (
    add_energy_range,
    add_level_options,
    energy_range,
    level_options,
    signal_options,
)
from parqlb.cli.exits import FINISHED, command
from parqlb.errors import InputError


@command("parqlb-levels")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    shown_range = energy_range(arguments)
    runs = [open_run(path) for path in (arguments.run, arguments.finer_run) if path is not None]
    options = level_options(arguments)
    levels = landau_levels(*runs, **options)
    by_valley = _by_valley(runs, options)

    if arguments.json:
        report = {**levels.as_dict(), "units": runs[0].attributes.get("units", "natural")}
        if by_valley:
            report["valleys"] = {name: found.as_dict() for name, found in by_valley.items()}
        print(json.dumps(report))
    else:
        print(_table(levels, runs, select_signal(runs[0], **signal_options(arguments)).name))
        for valley, found in by_valley.items():
            print("\n" + _table(found, runs, f"valley {valley}"))

    if arguments.plot:
        from parqlb.analysis.plots.spectra import spectrum_figure
        from parqlb.analysis.plots.style import AxisUnits, save

        finest = min(runs, key=lambda run: run.attributes.get("dx", 0))
        signal = select_signal(finest, **signal_options(arguments))
        units = AxisUnits.of(finest.attributes)
        save(spectrum_figure(signal, levels, units, shown_range), arguments.plot)
        if not arguments.json:
            print(f"wrote {arguments.plot}")
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="parqlb-levels", description=__doc__)
    parser.add_argument("run", metavar="RUN", help="a run's directory, finished or not")
    parser.add_argument("finer_run", nargs="?", metavar="FINER_RUN", help="the same, with other nx")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the spectrum")
    add_level_options(parser)
    add_energy_range(parser)
    return parser


def _by_valley(runs: list[Run], options: dict) -> dict[str, Levels]:
    """Each valley's own levels, where the run has both: strain may set them apart."""
    if options["valley"] or options["component"] or len(runs[0].valleys) < 2:
        return {}
    found = {}
    for valley in runs[0].valleys:
        try:
            found[valley] = landau_levels(*runs, **{**options, "valley": valley})
        except InputError as error:  # the chosen probe or sublattice may be empty in one valley
            found[valley] = Levels(notes=(error.message,))
    return found


def _table(found: Levels, runs: list[Run], source: str) -> str:
    is_physical = runs[0].attributes.get("units") == "physical"
    energy_unit, field_unit = (" meV", " T") if is_physical else ("", "")
    names = " and ".join(run.name for run in runs)
    lines = [f"Landau levels of {names} ({source}){', extrapolated' if found.extrapolated else ''}"]
    if found.levels:
        heading = "energy (meV)" if is_physical else "energy"
        lines.append(f"{'n':>4} {heading:>14} {'error':>9} {'weight':>9}")
        decimals = 5 if is_physical else 8
        for level in filter(None, (found.zero_level, *found.levels)):
            lines.append(
                f"{level.n:4d} {round(level.energy, decimals) + 0.0:14.{decimals}f} "
                f"{level.error:9.1e} {level.weight:9.2e}{'' if level.resolved else '  unresolved'}"
            )
        if found.offset or found.gap:
            offset, gap = (f"{value:.6g}{energy_unit}" for value in (found.offset, found.gap))
            lines.append(f"centre U = {offset}, gap |M| = {gap}")
        if found.xi is None:
            lines.append(f"effective field = {found.effective_field:.5g}{field_unit}")
        else:
            lines.append(f"ξ = {found.xi:.6f} ± {found.xi_error:.1e}")
        if not found.extrapolated:
            lines.append(
                "Errors estimate the lattice's for a smooth sheet; a second nx measures it."
            )
    return "\n".join([*lines, *(f"note: {note}" for note in found.notes)])
