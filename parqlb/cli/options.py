"""The options that the commands for levels, spectroscopy and pictures have in common."""

import argparse
import math
from typing import Any

from parqlb.errors import InputError
from parqlb.results.base import Results
from parqlb.results.choice import Choice
from parqlb.results.tables import MOST_ROWS
from parqlb.results.tip import SETTINGS

MAX_N = 10  # the default of `landau_levels`
#: The options that only an evolution heeds.
OF_LADDER = ("max_n", "field", "probe", "component", "drive_period")
#: Job scripts may shorten older flags so, where argparse would now match a younger flag as well.
_ABBREVIATIONS = {
    "parqlb-plot": {"--t": "time", "--d": "drive_period"},
    "parqlb-spectroscopy": {"--a": "at_energy", "--f": "field"},
}
_STM_HELP = {
    "temperature": ("T", "for dI/dV, in K (in natural units, k_B T)"),
    "lock_in": ("V", "the rms voltage of the lock-in's modulation, in mV"),
    "fermi_level": ("E", "the energy at zero bias (default 0)"),
    "setpoint": ("V", "the sample's bias for a constant-current image, in mV"),
    "decay": ("KAPPA", "the current falls as exp(-2 KAPPA z) (default 10/nm)"),
}


def add_levels(parser: argparse.ArgumentParser, probes: bool = True) -> None:
    """Add the options that choose a signal and its Landau levels."""
    add = parser.add_argument
    add("--max-n", type=int, default=MAX_N, metavar="N", help="the highest level (default 10)")
    add("--valley", type=_valley, choices=("K", "Kp"), help="only this valley")
    add("--sublattice", type=str.upper, choices=("A", "B"), help="only this sublattice")
    if probes:
        add("--probe", type=int, metavar="I", help="use psi at probe I, counted from 0")
        add("--component", type=int, choices=(1, 2, 3, 4), help="only this component of psi")
        add(
            "--drive-period",
            type=float,
            metavar="T",
            help="for the quasi-energies of a drive that is periodic only after a ramp",
        )
    add(
        "--field",
        type=float,
        metavar="B",
        help="the effective field to expect, roughly, if the sheet's own gives no ladder",
    )


def add_all(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="list every row, not only a screenful")


def add_energy_range(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--energy-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the energies to list and draw; those of a spectrum may exceed its run's own",
    )


def add_maps(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the energy and the part of a map, and how an STM sees it."""
    add = parser.add_argument
    add(
        "--at-energy",
        type=float,
        metavar="E",
        help="the map of a spectrum at E, with --broadening that of eigenstates, or the angles of "
        "a transmission",
    )
    corners = "X0", "X1", "Y0", "Y1"
    add("--zoom", type=float, nargs=4, metavar=corners, help="only this part of each map")
    stm = parser.add_argument_group("the settings of an STM, for a spectrum or eigenstates")
    for name, (metavar, text) in _STM_HELP.items():
        stm.add_argument(flag(name), type=float, metavar=metavar, help=text)
    for short, name in _ABBREVIATIONS.get(parser.prog, {}).items():
        add(short, dest=name, type=float, help=argparse.SUPPRESS)


def add_no_labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-labels", action="store_true", help="draw no n, ladder or xi")


def for_signal(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `select_signal`."""
    return _given(arguments, "valley", "sublattice", "probe", "component")


def for_levels(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `landau_levels`."""
    return for_signal(arguments) | _given(arguments, "max_n", "field", "drive_period")


def energy_range(arguments: argparse.Namespace) -> tuple[float, float] | None:
    """Return the two ends of --energy-range, if it is given."""
    if arguments.energy_range is None:
        return None
    low, high = arguments.energy_range
    if not -math.inf < low < high < math.inf:
        raise InputError("must be two finite energies, the lower first", "--energy-range")
    return low, high


def choice_of(arguments: argparse.Namespace, results: Results) -> Choice:
    """Return what the options choose of the results of a static kind."""
    given = _given(arguments, "valley", "sublattice", "zoom", "broadening", "states")
    energy = getattr(arguments, "at_energy", None)
    choice = results.choose(**given, energy=energy, energy_range=energy_range(arguments))
    stm = {name: value for name, value in _given(arguments, *SETTINGS).items() if value is not None}
    has_labels = not getattr(arguments, "no_labels", False)
    return choice.replaced(stm=stm, given=(*choice.given, *stm), has_labels=has_labels)


def rows(arguments: argparse.Namespace) -> int | None:
    """Return the `rows` of a static kind's table: all with --all, and else a screenful."""
    return None if arguments.all else MOST_ROWS


def refuse(arguments: argparse.Namespace, kind: str, *names: str) -> None:
    """Refuse any of these options that is given, since a run of that kind has no use for it."""
    for name, value in _given(arguments, *names).items():
        if value not in (None, MAX_N if name == "max_n" else None):
            raise InputError(f"has no meaning for run.kind = {kind}: leave it out", flag(name))


def flag(name: str) -> str:
    """Return the flag of an option, as --max-n for max_n."""
    return f"--{name.replace('_', '-')}"


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name, None) for name in names}


def _valley(text: str) -> str:
    return {"k": "K", "kp": "Kp", "k'": "Kp", "k′": "Kp"}.get(text.lower(), text)
