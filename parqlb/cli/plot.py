"""Draw a run, a sweep, the sheet of a deck, or a scan."""

import argparse
import contextlib
import difflib
import textwrap
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from parqlb.cli.pictures import Pictures

#: The help for the pictures of an evolution and of a sheet. Each static kind adds its own.
_OF_AN_EVOLUTION = {
    "spectrum": "the spectrum, with each level's n; or the quasi-energies of a periodic drive",
    "levels": "E_n against sqrt(2Bn), and the fit that gives xi; or the energies of eigenstates",
    "dos": "the density of states of a spectrum or a random run, or the local one of a point run",
    "series": "all time series",
    "density": "the probability density",
    "surface": "the probability density on the sheet in relief",
    "valleys": "the probability density in each valley",
    "sublattices": "the probability density on each sublattice",
    "current": "the current density",
    "energy": "the energy density",
    "momentum": "the momentum density",
    "maps": "the state at each of output.map_energies; or LDOS maps, by sublattice",
    "animation": "a GIF of the density in the snapshots, and of the sheet if it moves",
}
_OF_THE_SHEET = {
    "sheet": "the height, the strain and the pseudo-field side by side",
    "height": "the sheet's height",
    "strain": "the three components of the strain",
    "pseudo-field": "the pseudo-magnetic field",
    "potential": "the electrostatic energy U",
    "mass": "the local mass M",
    "velocity": "the velocity tensor",
}
PICTURES = _OF_AN_EVOLUTION | _OF_THE_SHEET
ALL_PICTURES = PICTURES | {
    name: text for kind in KINDS.values() for name, text in kind.pictures.items()
}
_EXAMPLES = """
  parqlb-plot runs/bump                      every picture for which the run has data
  parqlb-plot runs/bump dos -o dos.pdf       one picture, in this file
  parqlb-plot scan.gwy surface.smoothing=3   a scan's height, strain and pseudo-field, in nm and T

A scan needs no deck. It is levelled and smoothed if it needs that, and its maps are exported.
"""
_SUFFIXES = (".png", ".pdf", ".svg", ".gif", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")

# A sweep draws these by default, unless they are zero throughout.
_MAIN_COLUMNS = ("xi", "xi_K", "xi_Kp", "E1", "states", *(f"absorbed_{edge}" for edge in EDGES))
_SWEEP_OPTIONS = ("source", "pictures", "output", "format", "against", "valley", "energy_range")


@command("parqlb-plot")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    file = _single_file(arguments)
    if _is_sweep(arguments.source):
        _draw_sweep(arguments, _parser(), file)
        return FINISHED
    if arguments.against is not None:
        raise InputError(f"needs a sweep, and {arguments.source} is none", "--against")
    overrides = [word for word in arguments.pictures if "=" in word]
    names = [_known(word) for word in arguments.pictures if "=" not in word]
    if file and file.suffix.lower() == ".gif":
        names = names or ["animation"]

    from parqlb.cli.pictures import Pictures

    pictures = Pictures(arguments, overrides, names)
    try:
        exported = _report_sheet(pictures, arguments, names, file)
    finally:
        if pictures.chosen:
            print(f"Chosen for this scan, unless you give others: {' '.join(pictures.chosen)}")
    if names:
        for name in names:
            try:
                print(f"wrote {_write(pictures, name, arguments.format, file)}", flush=True)
            except NoDataError as error:
                raise InputError(error.message, name) from error
        for path in exported:
            print(f"wrote {path}")
    else:
        _draw_all(pictures, arguments.format, exported, file)
    for reason in dict.fromkeys(pictures.troubles):
        warn(f"some pictures are left out: {reason}", Notice)
    return FINISHED


def _single_file(arguments: argparse.Namespace) -> Path | None:
    """Return the output if it is the file of one picture, and None if it is a directory."""
    path: Path | None = arguments.output
    if path is None or (suffix := path.suffix.lower()) not in _SUFFIXES or path.is_dir():
        return None
    names = {word.lower() for word in arguments.pictures if "=" not in word}
    if len(names) > 1:
        message = (
            f"{path} can hold one picture, and not {len(names)}: name one, or give a directory"
        )
    elif names and (names == {"animation"}) != (suffix == ".gif"):
        message = f"the animation is a .gif, and no other picture is: change the suffix of {path}"
    elif arguments.format not in ("png", suffix[1:]):
        message = f"{path} is not in the format {arguments.format}: leave --format out"
    else:
        return path
    raise InputError(message, "--output")


def _report_sheet(
    pictures: "Pictures", arguments: argparse.Namespace, names: list[str], file: Path | None
) -> list[Path]:
    """Print the table of a deck's or a scan's sheet, export its maps, and return the files."""
    from parqlb.results.sheet_maps import write_gwyddion

    is_scan = pictures.chosen is not None
    if (pictures.is_of_run or names) and not arguments.csv:
        if is_scan:
            pictures.repeat_warnings_of_sheet()
        return []
    try:
        maps = pictures.sheet_maps()
    except NoDataError as error:
        raise InputError(error.message, "--csv") from error
    except InputError:  # the height shows where a sheet is too steep
        print(f"wrote {_write(pictures, 'height', arguments.format, file)}", flush=True)
        raise
    print(maps.table(), flush=True)
    pictures.repeat_warnings_of_sheet()
    exported, exports_all = [], is_scan and file is None
    if arguments.csv or exports_all:
        exported.append(arguments.csv or pictures.directory / "sheet.csv")
        maps.to_csv(exported[0])
    if exports_all and not names and write_gwyddion(maps, path := pictures.directory / "sheet.gwy"):
        exported.append(path)
    return exported


def _draw_all(
    pictures: "Pictures", file_format: str, exported: list[Path], file: Path | None
) -> None:
    """Draw every picture that has data, or into a `file` the most telling. List them briefly."""
    paths: list[Path] = []
    for name in pictures.most_telling_first(PICTURES):
        with contextlib.suppress(NoDataError):
            paths.append(_write(pictures, name, file_format, file))
            if file:
                print(f"wrote {file}, with the picture {name}")
                break
            if len(paths) == 1:
                print(f"wrote {paths[0]}", flush=True)
    others = [p.name if p.parent == pictures.directory else str(p) for p in paths[1:] + exported]
    if others:
        text = f"and beside it {', '.join(others)}"
        print(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def _write(pictures: "Pictures", name: str, file_format: str, file: Path | None) -> Path:
    from parqlb.results.plots.style import save

    if name == "animation":
        return pictures.animate(file or pictures.directory / "animation.gif")
    save(pictures.draw(name), path := file or pictures.directory / f"{name}.{file_format}")
    return path


def _is_sweep(source: Path) -> bool:
    """Tell whether this is a sweep, any other directory of runs, or a file of gathered ones."""
    if not source.is_dir():
        return source.suffix.lower() in (".h5", ".hdf5") and is_gathered(source)
    if is_run(source):
        return False
    return is_gathered(source / GATHERED_NAME) or any(map(is_run, source.glob("*")))


def _draw_sweep(
    arguments: argparse.Namespace, parser: argparse.ArgumentParser, file: Path | None
) -> None:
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
    words = [word.lower() for word in arguments.pictures if "=" not in word]
    chosen = [picture_named(runs, word) for word in words]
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
            save(figure, path := file or directory / f"{name}.{arguments.format}")
            note = ", which counts the states. To see them, draw one case's directory"
            print(f"wrote {path}{note if name == 'states' else ''}", flush=True)
            if file:
                break


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="parqlb-plot",
        usage="%(prog)s RUN|DECK|SCAN [PICTURE ...] [section.key=value ...] [-o PATH] [options]",
        description=f"{__doc__}\n{_EXAMPLES}\npictures:\n{_pictures_by_source()}",
        formatter_class=partial(
            argparse.RawDescriptionHelpFormatter, max_help_position=27, width=100
        ),
    )
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="RUN|DECK|SCAN",
        help="a run's or a sweep's directory, a deck, or a file of heights or atoms",
    )
    add(
        "pictures",
        nargs="*",
        metavar="PICTURE",
        help="a name from above. A word section.key=value changes a deck or a scan, or chooses "
        "some cases of a sweep",
    )
    add(
        "--list",
        action=_ListPictures,
        nargs=0,
        default=argparse.SUPPRESS,
        help="say what each picture shows, and exit",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="PATH",
        help="a directory, or a file such as a.png for one picture (default: plots/ in the run's "
        "directory, or plots/SCAN for a scan)",
    )
    add(
        "--format", choices=("png", "pdf", "svg"), default="png", help="of the files in a directory"
    )
    add("--csv", type=Path, metavar="FILE", help="export the height, strain and pseudo-field")
    options.add_energy_range(parser)
    options.add_maps(parser)
    add("--broadening", type=float, metavar="E", help="of the density of states, or an LDOS")
    add("--states", type=int, nargs="+", metavar="I", help="the eigenstates to draw, from 0")
    add(
        "--time",
        type=float,
        metavar="T",
        help="the snapshot nearest to T (default: the last), or a moving sheet at T",
    )
    add("--against", metavar="KEY", help="the swept key along a sweep's pictures, or b")
    options.add_no_labels(parser)
    options.add_levels(parser)
    # Job scripts may shorten --component and --sublattice so, which would match other flags too.
    add("--c", dest="component", type=int, choices=(1, 2, 3, 4), help=argparse.SUPPRESS)
    add("--s", dest="sublattice", type=str.upper, choices=("A", "B"), help=argparse.SUPPRESS)
    return parser


def _pictures_by_source() -> str:
    """Return the names of all pictures, on a line or two for each thing that has them."""
    counting = {name: kind for name, kind in KINDS.items() if kind.counts_states}
    of_states = [name for kind in counting.values() for name in kind.pictures]
    groups: dict[str, Iterable[str]] = {
        "any sheet or scan": _OF_THE_SHEET,
        "evolution": _OF_AN_EVOLUTION,
        ", ".join(counting): ["dos", "levels", "maps", *of_states],
        **{name: kind.pictures for name, kind in KINDS.items() if name not in counting},
        "sweep": ["fan (the DOS or the levels)", "COLUMN (any of results.csv, such as xi)"],
    }
    return "\n".join(
        textwrap.fill(
            ", ".join(names), 100, initial_indent=f"  {source + ':':25}", subsequent_indent=27 * " "
        )
        for source, names in groups.items()
        if names
    )


class _ListPictures(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("\n".join(f"{name:14}{text}" for name, text in ALL_PICTURES.items()))
        parser.exit()


def _known(word: str) -> str:
    name = word.lower().replace("_", "-")
    if name in ALL_PICTURES:
        return name
    nearest = difflib.get_close_matches(name, ALL_PICTURES, 1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(ALL_PICTURES)}"
    raise InputError(f"there is no picture {word!r}: {hint}")
