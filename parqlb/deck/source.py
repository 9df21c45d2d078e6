"""A deck's text from a file or a pipe, and the folder to which its paths are relative."""

import os
import re
import select
from functools import partial
from pathlib import Path

from parqlb.errors import InputError
from parqlb.parallel.launcher import is_first_copy
from parqlb.parallel.stopping import unless_stopped
from parqlb.textfile import read_text

_STREAM = re.compile(r"/dev/stdin|/(?:dev|proc/\w+)/fd/(\d+)")
_PATIENCE_SECONDS = 10.0
_MOST_BYTES = 2**20  # the longest shipped deck has 2 KiB, and a list of 10,000 numbers 200 KiB


def read_source(path: str | os.PathLike[str]) -> tuple[str, Path]:
    """Standard input and the shell's <(...) lie in no folder, and take the current one."""
    stream = _STREAM.fullmatch(os.path.abspath(path))
    folder = Path() if stream else Path(path).parent
    read = partial(read_text, path, most_bytes=_MOST_BYTES)
    if os.path.isfile(path):
        return read(), folder
    if stream and stream[1] in (None, "0"):
        _require_input(path)
    return unless_stopped(read, f"the deck from {path}"), folder


def _require_input(path: str | os.PathLike[str]) -> None:
    """The mpirun of MPICH gives the ranks but the first an input that is empty and never ends."""
    is_starved = "MPI_LOCALRANKID" in os.environ and not is_first_copy()
    if is_starved and not select.select([0], [], [], _PATIENCE_SECONDS)[0]:
        raise InputError(
            f"cannot read {path}: mpirun gives its input to rank 0 alone. Pass "
            "comm=MPI.COMM_WORLD to read_deck, and rank 0 reads it for all"
        )
