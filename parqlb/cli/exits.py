"""From exceptions to one message and an exit status, the same for every command."""

import functools
import os
import sys
import traceback
from collections.abc import Callable, Sequence

from parqlb.errors import InputError, RunError

FINISHED = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL: stopped early, with a checkpoint to resume
INTERRUPTED = 130

Main = Callable[..., int]


def status_of(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def report(program: str, error: BaseException) -> None:
    """Print one message. Only what looks like a bug of ours comes with a traceback."""
    if isinstance(error, KeyboardInterrupt):
        text = f"{program}: interrupted\n"
    elif isinstance(error, MemoryError):
        text = f"{program}: error: out of memory. {error}\n"
    elif isinstance(error, InputError | RunError | OSError):
        text = f"{program}: error: {error}\n"
    else:
        text = "".join(traceback.format_exception(error))
    sys.stderr.write(text)
    sys.stderr.flush()


def tolerate_any_terminal() -> None:
    """Where the output's encoding has no ξ or Δ, print an escape and do not fail."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """The reader of a pipe has gone: let later prints, and the flush at exit, succeed."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def command(program: str) -> Callable[[Main], Callable[..., int]]:
    """Decorate a command's `main(argv)`, so that it returns a status and does not raise."""

    def decorate(main: Main) -> Callable[..., int]:
        @functools.wraps(main)
        def guarded(argv: Sequence[str] | None = None) -> int:
            tolerate_any_terminal()
            try:
                status = main(argv)
                sys.stdout.flush()
                return status
            except BrokenPipeError:
                discard_output()
                return FAILED
            except (Exception, KeyboardInterrupt) as error:
                report(program, error)
                return status_of(error)

        return guarded

    return decorate
