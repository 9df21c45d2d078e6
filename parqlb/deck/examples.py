"""The decks that come with parqlb, which `parqlb --example` lists and copies."""

import os
import re
import textwrap
from pathlib import Path

from parqlb.arguments import excerpt, suggest
from parqlb.deck.entries import read_entries
from parqlb.errors import InputError
from parqlb.textfile import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
# The examples lie in parqlb/examples in an installed copy, and in inputs/ in a checkout.
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "inputs"
_LINE_LENGTH = 100


def example_names() -> list[str]:
    """Return the names of the shipped decks."""
    return sorted(path.stem for path in _FOLDER.glob("*.ini"))


def example_list() -> str:
    """Return a line for each shipped deck, with its name and the first sentence of its comment."""
    names, lines = example_names(), []
    indent = max(map(len, names), default=0) + 2
    for name in names:
        opening = read_text(_FOLDER / f"{name}.ini").partition("\n[")[0]
        comment = " ".join(line.lstrip("; ") for line in opening.splitlines())
        purpose = re.split(r"(?<!\bal)\.(?:\s|$)", comment)[0]
        if len(purpose) > _LINE_LENGTH - indent:  # end at a clause, if one fits
            purpose = re.split("[,:] [^,:]*$", purpose[: _LINE_LENGTH - indent + 2])[0]
        lines.append(name.ljust(indent) + textwrap.shorten(purpose, _LINE_LENGTH - indent))
    return "\n".join(lines)


def write_example(name: str, directory: str | os.PathLike[str] = ".") -> Path:
    """Copy a shipped deck, and the file that it reads, and return the deck's new path.

    A file of the same name with other content is never replaced.
    """
    stem = name.lower().removesuffix(".ini")
    if stem not in example_names():
        raise InputError(f"there is no example {excerpt(name)}; {suggest(stem, example_names())}")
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
