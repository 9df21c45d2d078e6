"""Every command turns exceptions and warnings into messages and an exit status in one way."""

import contextlib
import functools
import os
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from parqlb.errors import InputError, Notice, ResolutionWarning, RunError
from parqlb.parallel.launcher import is_first_copy

FINISHED = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL: stopped early, with a checkpoint to resume
INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it


def status_of(error: BaseException) -> int:
    """Return the exit status of a command that ends with this error."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def report(program: str, error: BaseException) -> None:
    """Print one message. Only what looks like a bug of ours comes with a traceback."""
    if isinstance(error, KeyboardInterrupt):
        text = f"{program}: interrupted\n"
    elif isinstance(error, MemoryError):
        text = f"{program}: error: out of memory. {error}\n"
    elif isinstance(error, InputError) and error.others:
        lines = textwrap.indent(str(error), "  ")
        text = f"{program}: error: the deck has {1 + len(error.others)} mistakes:\n{lines}\n"
    elif isinstance(error, InputError | RunError | OSError):
        text = f"{program}: error: {error}\n"
    else:
        text = "".join(traceback.format_exception(error))
    sys.stderr.write(text)
    sys.stderr.flush()


def raise_in_first_copy(error: Exception) -> int:
    """Raise an error that all copies under a launcher have met, and give the others its status."""
    if is_first_copy():
        raise error
    time.sleep(2)  # a launcher may end all at the first exit, before the message is out
    return status_of(error)


def discard_output() -> None:
    """Let later prints, and the flush at exit, succeed although the reader of a pipe has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    """Print each of our warnings once, as a plain line, whatever Python's filters are."""
    printed: set[str] = set()
    show_foreign = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category not in (ResolutionWarning, Notice):
            show_foreign(message, category, *place, **more)
        elif str(message) not in printed:
            printed.add(str(message))
            with contextlib.suppress(OSError):  # a lost terminal is no reason to lose a run
                if bars := sys.modules.get("tqdm"):  # a progress bar steps aside
                    bars.tqdm.write(f"parqlb: warning: {message}", file=sys.stderr)
                else:
                    print(f"parqlb: warning: {message}", file=sys.stderr)
                sys.stderr.flush()

    with warnings.catch_warnings():
        for category in (ResolutionWarning, Notice):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield


def command(program: str) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Decorate a command's `main(argv)`, so that it returns a status and does not raise."""

    def decorate(main: Callable[..., int]) -> Callable[..., int]:
        @functools.wraps(main)
        def guarded(argv: Sequence[str] | None = None) -> int:
            if hasattr(sys.stdout, "reconfigure"):  # a terminal with no ξ or Δ gets an escape
                sys.stdout.reconfigure(errors="backslashreplace")
            try:
                with _printing_warnings():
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
