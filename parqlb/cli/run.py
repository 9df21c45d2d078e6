"""The `parqlb` command. Heavy imports wait until the signal handlers are in place."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from parqlb.cli import exits
from parqlb.cli.run_arguments import build_parser, parse_arguments
from parqlb.errors import InputError
from parqlb.parallel.launcher import LauncherError, is_first_copy
from parqlb.parallel.stopping import catching_signals
from parqlb.version import __version__

PROGRAM = "parqlb"


@exits.command(PROGRAM)
def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    with catching_signals(then_ignore=argv is None):
        try:
            arguments = parse_arguments(argv)
            if arguments.help or arguments.version or arguments.example is not None:
                return _inform(arguments) if is_first_copy() else exits.FINISHED
            return _on_all_ranks(partial(_run_deck, arguments, started))
        except (InputError, LauncherError) as error:
            if is_first_copy():
                raise
            time.sleep(2)  # a launcher may end all at the first exit, before the message is out
            return exits.status_of(error)


def _inform(arguments: argparse.Namespace) -> int:
    if arguments.help:
        build_parser().print_help()
    elif arguments.version:
        print(f"{PROGRAM} {__version__}")
    else:
        from parqlb.deck.examples import example_names, write_example

        if arguments.example:
            print(f"wrote {write_example(arguments.example, arguments.output or Path())}")
        else:
            print("\n".join(example_names()))
    return exits.FINISHED


def _on_all_ranks(work: Callable[[], int]) -> int:
    """Whichever ranks fail, the job ends with one message."""
    from parqlb.parallel.failing import FailureLine
    from parqlb.parallel.world import get_world

    line = FailureLine(get_world())
    try:
        with catching_signals():
            return work()
    except (Exception, KeyboardInterrupt) as error:
        return line.fail(exits.status_of(error), partial(exits.report, PROGRAM, error))


def _run_deck(arguments: argparse.Namespace, started: float) -> int:
    from parqlb.cli.run_deck import run_deck

    return run_deck(arguments, started)
