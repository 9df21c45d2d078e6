"""The shipped decks: inputs/ in a checkout, and parqlb/examples in an installed copy."""

import os
from pathlib import Path

from parqlb.arguments import excerpt, suggest
from parqlb.deck.entries import read_entries
from parqlb.errors import InputError
from parqlb.textfile import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "inputs"


def example_names() -> list[str]:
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
