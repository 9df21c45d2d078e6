"""Draw a run, a sweep, or the sheet of a deck. By default, all that there is data for."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parqlb.analysis.gather import GATHERED_NAME, is_gathered
from parqlb.analysis.sweep import GatheredRuns
from parqlb.cli import options
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.gather import is_run
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS
from parqlb.results.choice import NoDataError
from parqlb.storage.series import EDGES

#: The help for the pictures of an evolution and of a sheet. Each static kind adds its own.
PICTURES = {
    "spectrum": "the spectrum, with each level's n; or the quasi-energies of a periodic drive",
    "levels": "E_n against sqrt(2Bn), and the fit that gives xi; or the energies of eigenstates",
    "dos": "the density of states of a spectrum or a random run, or the local one of a point run",
    "series": "all time series",
    "density": "the probability density",
    "surface": "the same on the sheet in relief",
    "valleys": "the same in K and K'",
    "sublattices": "the same on A and B",
    "current": "the current density",
    "energy": "the energy density",
    "momentum": "the momentum density",
    "maps": "the state at each of output.map_energies; or LDOS maps, by sublattice",
    "animation": "a GIF of the density in the snapshots, and of the sheet if it moves",
    "height": "the sheet's height (also of a deck)",
    "velocity": "the velocity tensor (also of a deck)",
    "pseudo-field": "the pseudo-magnetic field (also of a deck)",
    "potential": "the electrostatic energy U (also of a deck)",
    "mass": "the local mass M (also of a deck)",
}
ALL_PICTURES = PICTURES | {
    name: text for kind in KINDS.values() for name, text in kind.pictures.items()
}
_SWEEP_HELP = """

pictures of a sweep, in which section.key=value chooses some of the cases:
  fan           the DOS or the levels against b, or against the swept key
  COLUMN        any column of results.csv, such as xi, against the swept key"""

# A sweep draws these by default, unless they are zero throughout.
_MAIN_COLUMNS = ("xi", "xi_K", "xi_Kp", "E1", "states", *(f"absorbed_{edge}" for edge in EDGES))
_SWEEP_OPTIONS = ("source", "pictures", "output", "format", "against", "valley", "energy_range")


@command("parqlb-plot")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    if _is_sweep(arguments.source):
        _draw_sweep(arguments, _parser())
        return FINISHED
    if arguments.against is not None:
        raise InputError(f"needs a sweep, and {arguments.source} is none", "--against")
    overrides = [word for word in arguments.pictures if "=" in word]
    names = [_known(word) for word in arguments.pictures if "=" not in word]

    from parqlb.cli.pictures import Pictures
    from parqlb.results.plots.style import save

    pictures = Pictures(arguments, overrides, names)
    for name in names or ALL_PICTURES:
        try:
            if name == "animation":
                path = pictures.animate(pictures.directory / "animation.gif")
            else:
                path = pictures.directory / f"{name}.{arguments.format}"
                save(pictures.draw(name), path)
        except NoDataError as error:
            if names:
                raise InputError(error.message, name) from error
        else:
            print(f"wrote {path}", flush=True)
    for reason in pictures.troubles:
        warn(f"some pictures are left out: {reason}", Notice)
    return FINISHED


def _is_sweep(source: Path) -> bool:
    """Tell whether this is a sweep, any other directory of runs, or a file of gathered ones."""
    if not source.is_dir():
        return source.suffix.lower() in (".h5", ".hdf5") and is_gathered(source)
    if is_run(source):
        return False
    return is_gathered(source / GATHERED_NAME) or any(map(is_run, source.glob("*")))


def _draw_sweep(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Draw a sweep. The positional words name pictures, or as key=value the cases to draw."""
    from parqlb.analysis.plots.sweeps import FAN, picture_named, sweep_figure
    from parqlb.results.plots.style import save

    for option, value in vars(arguments).items():
        if option not in _SWEEP_OPTIONS and value != parser.get_default(option):
            message = "has no meaning for the pictures of a sweep: leave it out"
            raise InputError(message, options.flag(option))
    pairs = [word.split("=", 1) for word in arguments.pictures if "=" in word]
    if len(only := dict(pairs)) < len(pairs):
        raise InputError("a key is given twice: choose one of its values, or leave it out")
    runs = GatheredRuns(arguments.source, only)
    chosen = [picture_named(runs, word) for word in arguments.pictures if "=" not in word]
    of_fan = arguments.valley, options.energy_range(arguments)
    of_kinds = [n for kind in KINDS.values() for n in kind.drawn_columns if n in runs.columns]
    names = chosen or of_kinds or [FAN]
    if not chosen and of_fan == (None, None):
        found = (name for name in _MAIN_COLUMNS if name in runs.columns)
        names += [name for name in found if np.nan_to_num(runs.table[name][runs.is_drawn]).any()]

    directory = arguments.output or runs.path.parent / "plots"
    for name in names:
        limits = (None, None) if name != FAN and FAN in names else of_fan
        try:
            figure = sweep_figure(runs, name, arguments.against, *limits)
        except NoDataError as error:
            if chosen or len(names) == 1:
                raise InputError(error.message, name) from error
            warn(f"{name} is left out: {error.message}", Notice)
        else:
            save(figure, path := directory / f"{name}.{arguments.format}")
            print(f"wrote {path}", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="parqlb-plot",
        description=__doc__,
        epilog="pictures:\n"
        + "\n".join(f"  {name:14}{text}" for name, text in ALL_PICTURES.items())
        + _SWEEP_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("source", type=Path, metavar="RUN|DECK", help="a run's or sweep's directory, or a deck")
    add(
        "pictures",
        nargs="*",
        metavar="PICTURE",
        help="see below; a deck also takes section.key=value",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="default: plots/ in the run's directory")
    add("--format", choices=("png", "pdf", "svg"), default="png")
    add(
        "--time",
        type=float,
        metavar="T",
        help="use the snapshot nearest to T (default: the last), or a moving sheet at T",
    )
    add("--broadening", type=float, metavar="E", help="of the density of states, or an LDOS")
    add("--states", type=int, nargs="+", metavar="I", help="the eigenstates to draw, from 0")
    add("--against", metavar="KEY", help="the swept key along a sweep's pictures, or b")
    options.add_maps(parser)
    options.add_levels(parser)
    # Job scripts may shorten --sublattice so, and argparse would also match --states.
    add("--s", dest="sublattice", type=str.upper, choices=("A", "B"), help=argparse.SUPPRESS)
    options.add_energy_range(parser)
    options.add_no_labels(parser)
    return parser


def _known(word: str) -> str:
    name = word.lower().replace("_", "-")
    if name in ALL_PICTURES:
        return name
    nearest = difflib.get_close_matches(name, ALL_PICTURES, 1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(ALL_PICTURES)}"
    raise InputError(f"there is no picture {word!r}: {hint}")
