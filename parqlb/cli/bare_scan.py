"""A surface's file that is given with no deck gets one here, with the preparation that it needs."""

import re
from collections.abc import Container
from pathlib import Path

import numpy as np

from parqlb.deck import Deck, parse_deck
from parqlb.deck.entries import read_overrides, written
from parqlb.deck.schema import NAMES_IN
from parqlb.errors import InputError, warn
from parqlb.results.sheet_fields import file_of
from parqlb.results.sheet_notes import ATOMIC_SCALE, TILTED
from parqlb.surfaces.load import HeightMap

_DECK = "[model]\nunits = physical\nstrain = bonds\n"
_LEVEL, _SMOOTHING = "surface.level", "surface.smoothing"
_STEEPEST = 0.75  # a slope; both strain models end at about 0.77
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
    given, chosen = read_overrides(overrides), dict[str, str]()
    deck, file = _opened(path, chosen, overrides)
    while new := _needs(file, {*given, *chosen}):
        chosen |= new
        deck, file = _opened(path, chosen, overrides)

    if file and file.quality and _SMOOTHING not in given and deck.sheet().kind == "graphene":
        slope = max(np.hypot(*file.gradient(*file.pixels(shift))).max() for shift in (0, 0.5))
        if slope > _STEEPEST and (width := file.gentle_smoothing()):
            warn(
                f"{path.name} has slopes of up to {slope:.2g}, which graphene cannot follow, as at "
                f"a step or on dirt. It is drawn with {_SMOOTHING} = {width:g}, so the largest "
                "strain and pseudo-field come from that choice. Leave the steep places out with "
                "surface.crop, and check the unit of the heights"
            )
            chosen[_SMOOTHING] = f"{width:g}"
            deck, file = _opened(path, chosen, overrides)
    return deck, _words(chosen)


def _needs(file: HeightMap | None, settled: Container[str]) -> dict[str, str]:
    """Return the keys that the file needs next. The best smoothing depends on the levelling."""
    if file is None or file.quality is None:
        return {}
    if file.axes[1].count == 1 and file.lattice.ny > 1 and "lattice.ny" not in settled:
        return {"lattice.ny": "1"}  # a profile is drawn as curves
    cures = file.quality.cures
    if _LEVEL not in settled and _LEVEL not in cures and file.quality.tilt > TILTED:
        return {_LEVEL: "plane"}
    if _SMOOTHING in cures:
        least = ATOMIC_SCALE if file.source.physical else 0.0
        cures[_SMOOTHING] = f"{max(float(cures[_SMOOTHING]), least):g}"
    return {key: str(value) for key, value in cures.items() if key not in settled}


def _opened(
    path: Path, chosen: dict[str, str], overrides: list[str]
) -> tuple[Deck, HeightMap | None]:
    words = [f"surface.height_file={written(str(path))}", *_words(chosen), *overrides]
    try:
        deck = parse_deck(_DECK, overrides=words, name=path.name)
        return deck, file_of(deck.sheet())
    except InputError as error:  # without its place in a deck that the user has never seen
        how = ". Add keys after the file, as in surface.file_z_unit=nm surface.file_size=80"
        is_cured_by_key = re.search(r"\bset (file_|channel|layer)", error.message)
        raise InputError(error.message + (how if is_cured_by_key else ""), error.key) from None


def _words(chosen: dict[str, str]) -> list[str]:
    return [f"{key}={value}" for key, value in chosen.items()]
