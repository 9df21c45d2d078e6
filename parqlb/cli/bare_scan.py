"""A surface's file that is given with no deck gets one here, with the preparation that it needs."""

import re
from pathlib import Path

from parqlb.deck import Deck, parse_deck
from parqlb.deck.entries import read_overrides, written
from parqlb.deck.schema import NAMES_IN
from parqlb.errors import InputError
from parqlb.results.sheet_fields import file_of
from parqlb.results.sheet_notes import TILTED

_DECK = "[model]\nunits = physical\nstrain = bonds\n"
_HEAD_BYTES = 2**16  # more than any deck's opening comment
_SECTION = re.compile(rf"^\W*\[\s*({'|'.join(NAMES_IN)})\s*\]", re.IGNORECASE | re.MULTILINE)


def is_deck(path: Path) -> bool:
    """Tell a deck from a surface's file, by its name or by a section that only decks have."""
    if path.suffix.lower() == ".ini":
        return True
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    return any(name.lower() != "parameters" for name in _SECTION.findall(head))


def deck_of_scan(path: Path, overrides: list[str]) -> tuple[Deck, list[str]]:
    """Return a deck for the file, and the overrides that were chosen to level and smooth it.

    A tilt and noise would pass for strain. So a scan that has them is levelled and smoothed as its
    warning would advise, unless the user gives those keys. A clean scan is left as it is.
    """
    given, chosen = read_overrides(overrides), dict[str, float | str]()
    while True:
        words = [f"{key}={value}" for key, value in chosen.items()]
        try:
            of_file = f"surface.height_file={written(str(path))}"
            deck = parse_deck(_DECK, overrides=[of_file, *words, *overrides], name=path.name)
            file = file_of(deck.sheet())
        except InputError as error:  # without its place in a deck that the user has never seen
            raise InputError(error.message, error.key) from None
        if file is None or file.quality is None:
            return deck, words
        cures = file.quality.cures
        is_open = "surface.level" not in (*given, *chosen, *cures)
        if is_open and file.quality.tilt > TILTED:
            cures = {"surface.level": "plane"}  # first, since the best smoothing depends on it
        if not (new := {key: cures[key] for key in cures if key not in (*given, *chosen)}):
            return deck, words
        chosen |= new
