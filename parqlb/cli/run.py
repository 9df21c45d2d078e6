"""The `parqlb` command and its flags. Heavy imports wait until the signal handlers are in place."""

import argparse
import atexit
import gc
import re
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from parqlb.cli import exits
from parqlb.errors import InputError
from parqlb.parallel.launcher import LauncherError, is_first_copy
from parqlb.parallel.stopping import (
    catch_signals_until_exit,
    catching_signals,
    exit_past_abandoned_work,
)
from parqlb.version import __version__

PROGRAM = "parqlb"
_OBJECTS_OF_THE_IMPORTS = 100_000
_EXAMPLES = """\
examples:
  parqlb --example ripple
  parqlb ripple.ini lattice.ny=1 parameters.a0=3 -o runs/a3
  mpirun -n 4 parqlb ripple.ini --resume --wall-time 01:50:00

exit status:
  0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 any other failure"""


@exits.command(PROGRAM)
def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    if argv is None:  # or else another program has called, and will go on
        catch_signals_until_exit()
        _spare_the_collector()
    with catching_signals():
        try:
            arguments = _parse(argv)
            if arguments.help or arguments.version or arguments.example is not None:
                return _inform(arguments) if is_first_copy() else exits.FINISHED
            status = _run_on_all_ranks(arguments, started)
            if argv is None:
                exit_past_abandoned_work(status)
            return status
        except (InputError, LauncherError) as error:
            return exits.raise_in_first_copy(error)


def _spare_the_collector() -> None:
    """Keep Python from searching all that is imported for garbage, at the start and at the exit."""
    gc.set_threshold(_OBJECTS_OF_THE_IMPORTS)
    atexit.register(gc.freeze)


def _inform(arguments: argparse.Namespace) -> int:
    if arguments.help:
        _parser().print_help()
    elif arguments.version:
        print(f"{PROGRAM} {__version__}")
    else:
        from parqlb.deck.examples import example_list, write_example

        if arguments.example:
            print(f"wrote {write_example(arguments.example, arguments.output or Path())}")
        else:
            print(example_list())
    return exits.FINISHED


def _run_on_all_ranks(arguments: argparse.Namespace, started: float) -> int:
    """Run the deck so that the job ends with one message, whichever ranks fail."""
    from parqlb.parallel.world import FailureReporter, get_world

    reporter = FailureReporter(get_world())
    try:
        with catching_signals():
            from parqlb.cli.run_deck import run_deck

            return run_deck(arguments, started)
    except (Exception, KeyboardInterrupt) as error:
        return reporter.fail(exits.status_of(error), partial(exits.report, PROGRAM, error))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see parqlb --help)")  # so that one rank prints it, not all


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Solve the 2D Dirac equation as a deck describes it, alone or under mpirun.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("deck", nargs="?", type=Path, metavar="DECK", help="the input file that describes the run")
    add("overrides", nargs="*", metavar="section.key=value", help="replaces a value of the deck")
    add(
        "-o",
        "--output",
        type=directory,
        metavar="DIR",
        help="where the results go (default: runs/<deck name>)",
    )
    add("--resume", action="store_true", help="continue the run in DIR, or start if there is none")
    add("--overwrite", action="store_true", help="replace the run in DIR; other files are kept")
    add(
        "--wall-time",
        type=duration,
        metavar="HH:MM:SS",
        help="save a checkpoint and exit with status 75 before this time is up",
    )
    add(
        "--check",
        action="store_true",
        help="print the deck with its defaults, and the time and memory that it needs; run nothing",
    )
    add("--all", action="store_true", help="print every row of the results, not only the first")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add(
        "--example",
        nargs="?",
        const="",
        metavar="NAME",
        help="copy an example deck here, or into DIR; with no name, say what each is for",
    )
    add("--version", action="store_true", help="print the version")
    add("-h", "--help", action="store_true", help="print this help")
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments = parser.parse_intermixed_args(argv)
    if arguments.help or arguments.version:
        return arguments
    if arguments.example is not None and arguments.deck is not None:
        parser.error("--example writes a deck, and does not run one")
    if arguments.example is None and arguments.deck is None:
        parser.error("give a deck to run, or get one with --example")
    return arguments


def duration(text: str) -> float:
    """Return the seconds in SLURM's [D-]HH:MM:SS or MM:SS, or in 90s, 10m or 1.5h."""
    text = text.strip().lower()
    if match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+(?:\.\d+)?)", text):
        days, hours, minutes, rest = (float(part or 0) for part in match.groups())
        seconds = ((24 * days + hours) * 60 + minutes) * 60 + rest
    elif match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", text):
        seconds = float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    else:
        raise argparse.ArgumentTypeError(
            f"expected [D-]HH:MM:SS, MM:SS or a number with s, m, h or d, not {text!r}"
        )
    if seconds == 0:
        raise argparse.ArgumentTypeError("must be more than zero; leave it out for no limit")
    return seconds


def directory(text: str) -> Path:
    """Return the path that an argument names, with ~ expanded."""
    if not text:  # most likely an unset shell variable
        raise argparse.ArgumentTypeError("the directory's name is empty")
    return Path(text).expanduser()
