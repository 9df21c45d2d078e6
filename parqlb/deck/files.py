"""Decks as files: a user's, which may be a pipe, and the shipped examples."""

import os
import re
import select
from functools import partial
from pathlib import Path

from parqlb.arguments import excerpt, suggest
from parqlb.deck.entries import read_entries
from parqlb.errors import InputError
from parqlb.parallel.launcher import is_first_copy
from parqlb.parallel.stopping import unless_stopped
from parqlb.textfile import read_text

_STREAM = re.compile(r"/dev/stdin|/(?:dev|proc/\w+)/fd/(\d+)")
_PATIENCE_SECONDS = 10.0  # a choice: a slow writer to the pipe should have begun by then
_MOST_BYTES = 2**20  # the longest shipped deck has 2 KiB, and a list of 10,000 numbers 200 KiB
_PACKAGE = Path(__file__).resolve().parents[1]
# The examples lie in parqlb/examples in an installed copy, and in inputs/ in a checkout.
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "inputs"


def read_source(path: str | os.PathLike[str]) -> tuple[str, Path]:
    """Return a deck's text, and the folder to which its paths are relative.

    Standard input and the shell's <(...) lie in no folder, and take the current one.
    """
    stream = _STREAM.fullmatch(os.path.abspath(path))
    folder = Path() if stream else Path(path).parent
    read = partial(read_text, path, most_bytes=_MOST_BYTES)
    if os.path.isfile(path):
        return read(), folder
    if stream and stream[1] in (None, "0"):
        _require_input(path)
    return unless_stopped(read, f"the deck from {path}"), folder


def _require_input(path: str | os.PathLike[str]) -> None:
    """Refuse the input of a rank but the first, which MPICH's mpirun leaves empty and open."""
    is_starved = "MPI_LOCALRANKID" in os.environ and not is_first_copy()
    if is_starved and not select.select([0], [], [], _PATIENCE_SECONDS)[0]:
        raise InputError(
            f"cannot read {path}: mpirun gives its input to rank 0 alone. Pass "
            "comm=MPI.COMM_WORLD to read_deck, and rank 0 reads it for all"
        )


def example_names() -> list[str]:
    """Return the names of the shipped decks."""
    return sorted(path.stem for path in _FOLDER.glob("*.ini"))


def write_example(name: str, directory: str | os.PathLike[str] = ".") -> Path:
    """Copy a shipped deck, and the file that it reads, and return the deck's new path.

    A file of the same name with other content is never replaced.
    """
    stem = name.lower().removesuffix(".ini")
    if stem not in example_names():
        advice = suggest(stem, example_names())
        raise InputError(f"there is no example {excerpt(name)}; {advice}")
    deck = _FOLDER / f"{stem}.ini"
    surface = read_entries(read_text(deck), deck.name)[0].get("surface.height_file")
    names = [deck.name, surface.value] if surface else [deck.name]
    copies = {Path(directory, name): (_FOLDER / name).read_bytes() for name in names}
    for target, content in copies.items():
        if os.path.lexists(target) and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} exists and is not the example; move it away first")
    for target, content in copies.items():
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
    return Path(directory, deck.name)
