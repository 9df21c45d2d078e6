"""Long work shows that it is going on: a script's call by a bar, and compiling by a line.

Both appear on a terminal and in a notebook, and only in the first process under a launcher. The
environment variable PARQLB_PROGRESS switches them off with 0, and on everywhere with 1. A command
prints its own progress, and takes over the lines with `redirected`.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

from parqlb.parallel.launcher import is_first_copy

SWITCH = "PARQLB_PROGRESS"
DELAY_SECONDS = 1.0  # a choice: nobody wonders about a call that ends sooner
_REDRAW_SECONDS = 0.2  # a choice: the bar moves smoothly, and a notebook gets few messages
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"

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
        self._bar: _NotebookBar | _TerminalBar | None = None

    def show(self, share: float) -> None:
        """Show that this share of the work is done."""
        if share >= 1 or time.monotonic() < self._due or not _is_watched():
            return
        label, self._due = self._label, time.monotonic() + _REDRAW_SECONDS
        if self._bar is None:
            self._bar = _NotebookBar(label) if _in_notebook() else _TerminalBar(label, share)
        self._bar.show(share)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


class _NotebookBar:
    """A bar in a cell's output, which needs no widgets and leaves nothing behind."""

    def __init__(self, label: str) -> None:
        from IPython.display import display

        self._label, self._output = label, display({"text/html": ""}, raw=True, display_id=True)

    def show(self, share: float) -> None:
        bar = f'<progress value="{share:.3f}"></progress> {self._label}: {share:.0%}'
        self._output.update({"text/html": bar}, raw=True)

    def close(self) -> None:
        self._output.update({"text/html": ""}, raw=True)


class _TerminalBar:
    """A bar on the standard error, with the time that is left."""

    def __init__(self, label: str, share: float) -> None:
        from tqdm import tqdm

        style = {"leave": False, "ncols": 79, "bar_format": _BAR_FORMAT, "file": sys.stderr}
        self._bar = tqdm(desc=label, initial=share, total=1, **style)

    def show(self, share: float) -> None:
        self._bar.update(share - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    """Tell whether somebody is likely to be looking at this script's output."""
    if _printers or is_switched_off() or not is_first_copy():
        return False
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal or _in_notebook() or os.environ.get(SWITCH) == "1"
