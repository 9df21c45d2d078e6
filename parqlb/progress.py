"""Long work shows that it is going on: a script's call by a bar, and compiling by a line.

Both appear on a terminal and in a notebook, and only in the first process under a launcher. The
environment variable PARQLB_PROGRESS switches them off with 0, and on everywhere with 1. A command
prints its own progress, and takes over the lines with `redirected`.
"""

import contextlib
import importlib.util
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from parqlb.parallel.launcher import is_first_copy

SWITCH = "PARQLB_PROGRESS"
DELAY_SECONDS = 1.0  # a choice: nobody wonders about a call that ends sooner
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"

_printers: list[Callable[[str], None]] = []


def is_switched_off() -> bool:
    return os.environ.get(SWITCH) == "0"


@contextlib.contextmanager
def redirected(printer: Callable[[str], None]) -> Iterator[None]:
    """Send what is announced to a command's printer, and draw no bars meanwhile."""
    _printers.append(printer)
    try:
        yield
    finally:
        _printers.pop()


def announce(text: str) -> None:
    """Tell the user of a wait whose length is not known."""
    if _printers and not is_switched_off():
        _printers[-1](text)
    elif _is_watched():
        with contextlib.suppress(OSError):  # a lost terminal is no reason to lose a result
            print(f"parqlb: {text}", file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


class Bar:
    """The progress bar of one piece of work. It appears once the work has proved to be long."""

    def __init__(self, label: str) -> None:
        self._label, self._due = label, time.monotonic() + DELAY_SECONDS
        self._bar: Any = None

    def show(self, done: float, total: float) -> None:
        """Show that so much of the total is done."""
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif done < total and time.monotonic() >= self._due and _is_watched():
            self._bar = _new_bar(desc=self._label, initial=done, total=total)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _new_bar(**contents: Any) -> Any:
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

        # A notebook paints the standard error red.
        contents |= {"file": sys.stdout if _in_notebook() else sys.stderr, "ncols": 79}
    return tqdm(leave=False, bar_format=_BAR_FORMAT, **contents)


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _is_watched() -> bool:
    """Tell whether somebody is likely to be looking at this script's output."""
    if _printers or is_switched_off() or not is_first_copy():
        return False
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal or _in_notebook() or os.environ.get(SWITCH) == "1"
