"""Draw a run, a sweep, or the sheet of a deck. By default, all that there is data for."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path

from parqlb.cli.analysis_options import (
    add_energy_range,
    add_level_options,
    add_map_options,
    add_no_labels,
)
from parqlb.cli.exits import FINISHED, command
from parqlb.cli.sweep_pictures import SWEEP_HELP, draw_sweep, is_sweep
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS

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


@command("parqlb-plot")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    if is_sweep(arguments.source):
        draw_sweep(arguments, _parser())
        return FINISHED
    if arguments.against is not None:
        raise InputError(f"needs a sweep, and {arguments.source} is none", "--against")
    overrides = [word for word in arguments.pictures if "=" in word]
    names = [_known(word) for word in arguments.pictures if "=" not in word]

    from parqlb.cli.pictures import Pictures
    from parqlb.results.choice import NoDataError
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="parqlb-plot",
        description=__doc__,
        epilog="pictures:\n"
        + "\n".join(f"  {name:14}{text}" for name, text in ALL_PICTURES.items())
        + SWEEP_HELP,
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
    add_map_options(parser)
    add_level_options(parser)
    # Job scripts may shorten --sublattice so, and argparse would also match --states.
    add("--s", dest="sublattice", type=str.upper, choices=("A", "B"), help=argparse.SUPPRESS)
    add_energy_range(parser)
    add_no_labels(parser)
    return parser


def _known(word: str) -> str:
    name = word.lower().replace("_", "-")
    if name in ALL_PICTURES:
        return name
    nearest = difflib.get_close_matches(name, ALL_PICTURES, 1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(ALL_PICTURES)}"
    raise InputError(f"there is no picture {word!r}: {hint}")
