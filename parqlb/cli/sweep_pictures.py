"""What parqlb-plot does with a sweep."""

import argparse
from pathlib import Path

import numpy as np

from parqlb.analysis.gather import GATHERED_NAME, is_gathered
from parqlb.analysis.sweep import GatheredRuns
from parqlb.cli.analysis_options import energy_range
from parqlb.cli.gather import is_run
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS
from parqlb.results.choice import NoDataError
from parqlb.storage.series import EDGES

SWEEP_HELP = """

pictures of a sweep, in which section.key=value chooses some of the cases:
  fan           the DOS or the levels against b, or against the swept key
  COLUMN        any column of results.csv, such as xi, against the swept key"""

_MAIN_COLUMNS = ("xi", "xi_K", "xi_Kp", "E1", "states", *(f"absorbed_{edge}" for edge in EDGES))
_OPTIONS = ("source", "pictures", "output", "format", "against", "valley", "energy_range")


def is_sweep(source: Path) -> bool:
    """Or any directory of runs, or a file of gathered ones."""
    if not source.is_dir():
        return source.suffix.lower() in (".h5", ".hdf5") and is_gathered(source)
    if is_run(source):
        return False
    return is_gathered(source / GATHERED_NAME) or any(map(is_run, source.glob("*")))


def draw_sweep(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """The words name pictures, or as key=value the cases to draw."""
    from parqlb.analysis.plots.sweeps import FAN, picture_named, sweep_figure
    from parqlb.results.plots.style import save

    for option, value in vars(arguments).items():
        if option not in _OPTIONS and value != parser.get_default(option):
            flag = f"--{option.replace('_', '-')}"
            raise InputError("has no meaning for the pictures of a sweep: leave it out", flag)
    pairs = [word.split("=", 1) for word in arguments.pictures if "=" in word]
    if len(only := dict(pairs)) < len(pairs):
        raise InputError("a key is given twice: choose one of its values, or leave it out")
    runs = GatheredRuns(arguments.source, only)
    chosen = [picture_named(runs, word) for word in arguments.pictures if "=" not in word]
    of_fan = arguments.valley, energy_range(arguments)
    of_kinds = [n for kind in KINDS.values() for n in kind.drawn_columns if n in runs.columns]
    names = chosen or [
        *(of_kinds or [FAN]),
        *(_main_columns(runs) if of_fan == (None, None) else ()),
    ]

    directory = arguments.output or runs.path.parent / "plots"
    for name in names:
        options = (None, None) if name != FAN and FAN in names else of_fan
        try:
            figure = sweep_figure(runs, name, arguments.against, *options)
        except NoDataError as error:
            if chosen or len(names) == 1:
                raise InputError(error.message, name) from error
            warn(f"{name} is left out: {error.message}", Notice)
        else:
            save(figure, path := directory / f"{name}.{arguments.format}")
            print(f"wrote {path}", flush=True)


def _main_columns(runs: GatheredRuns) -> list[str]:
    found = [name for name in _MAIN_COLUMNS if name in runs.columns]
    return [name for name in found if np.nan_to_num(runs.table[name][runs.is_drawn]).any()]
