"""A run shows its progress as a bar on a terminal, and as plain lines in a log."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Any

from parqlb.cli.exits import discard_output
from parqlb.parallel.launcher import started_copies
from parqlb.progress import is_switched_off, redirected

# These times are choices. A short run prints no progress, and a log is never silent for long.
FIRST_LINE_SECONDS = 5.0
LONGEST_GAP_SECONDS = 300.0
_BAR_DELAY_SECONDS = 0.5
_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
_LAUNCHERS = (b"hydra_pmi_proxy", b"mpiexec", b"mpirun", b"orterun", b"prterun")


class Progress:
    """The printer of a run's lines and progress. It is `quiet` on all ranks but the first."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._on_terminal = not quiet and _reaches_terminal()
        self._bar: Any = None
        self._start: tuple[float, float] | None = None
        self._next_line = FIRST_LINE_SECONDS

    def say(self, text: str) -> None:
        if self._quiet:
            return
        try:
            print(text, flush=True)
        except OSError:  # a closed pipe or a lost terminal is no reason to lose the run
            discard_output()

    def announcing(self, as_comments: bool) -> contextlib.AbstractContextManager[None]:
        """Print what the package announces, such as compiling. In a deck it must be a comment."""
        return redirected(lambda text: self.say(f"; {text}" if as_comments else text))

    def update(self, step: int, target: int, share: float) -> None:
        """Show that so many steps are done, which take that `share` of the time, if that is due."""
        if self._start is None:
            self._start = share, time.monotonic()
            if step:
                self.say(f"resuming from step {step}")
        first, elapsed = self._start[0], time.monotonic() - self._start[1]
        if self._bar is not None:
            self._bar.set_description_str(f"{step}/{target}", refresh=False)
            self._bar.update(share - self._bar.n)
        elif not first < share < 1 or is_switched_off():
            return
        elif self._on_terminal and elapsed > _BAR_DELAY_SECONDS:
            from tqdm import tqdm

            style = {"bar_format": _BAR_FORMAT, "leave": False, "ncols": 79, "miniters": 0}
            self._bar = tqdm(None, f"{step}/{target}", 1, initial=share, file=sys.stdout, **style)
        elif not self._on_terminal and elapsed >= self._next_line:
            # The gaps double, so that a log has room for the answer.
            gap = min(elapsed, LONGEST_GAP_SECONDS)
            self._next_line = elapsed + gap
            left = elapsed * (1 - share) / (share - first)
            self.say(
                f"step {step} of {target} ({min(share, 0.99):.0%}), "
                f"{_clock(elapsed)} elapsed, {_clock(left)} left"
            )

    def close(self) -> None:
        """Take the bar off the terminal."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _reaches_terminal() -> bool:
    """Tell whether the output reaches a terminal. Under mpirun, /proc shows where its own goes."""
    pid, launcher = os.getppid(), None
    with contextlib.suppress(OSError):
        while Path(f"/proc/{pid}/comm").read_bytes().startswith(_LAUNCHERS):
            launcher = pid
            pid = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[1])
        if launcher is not None:
            return os.readlink(f"/proc/{launcher}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return started_copies() <= 1 and sys.stdout.isatty()
