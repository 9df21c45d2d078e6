"""The sides and the boundary that a deck leaves out are worked out from its field and its file.

They become entries like any other, so that formulas see them and the resolved deck has them. That
deck lists them in `lattice.derived`, and an override of what they follow from renews them.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from parqlb.deck.entries import CHOSEN, Entry
from parqlb.deck.objects import build_units, surface_file
from parqlb.deck.rules import FILE_OPTIONS
from parqlb.deck.schema import READERS, Settings, has_formulas
from parqlb.deck.scope import Names, Scope, validated
from parqlb.errors import InputError
from parqlb.keys.formula import number_text
from parqlb.model.flux import QUANTA_KEY, fitted
from parqlb.model.lattice import MISSING_SIDE, Lattice, Leeway, with_open_side
from parqlb.surfaces.load import lattice_of_file
from parqlb.surfaces.options import FILE_KEY

Entries = Mapping[str, Entry]

_DERIVED, _TAPER = "lattice.derived", "surface.taper"
_SIDES = {"lx": "lattice.nx", "ly": "lattice.ny"}  # each with the key of its number of sites
# The keys that the flux through the box follows from, and those that a file's extent does.
_OF_FLUX = (
    *(f"lattice.{name}" for name in (*_SIDES, "angle", "boundary", "boundary_x", "boundary_y")),
    *("model.units", "model.charge", "fields.b", QUANTA_KEY),
)
_OF_FILE = (FILE_KEY, "model.units", *(set(FILE_OPTIONS) - {"surface.smoothing", _TAPER}))
#: The keys that `with_box` may read, beside the parameters that they use.
BOX_SOURCES = (*_OF_FLUX, *_OF_FILE, _TAPER, *_SIDES.values())


def with_box(entries: Entries, overridden: Collection[str]) -> dict[str, Entry]:
    """Return the entries, with the sides and the boundary that follow from them."""
    entries, renewed = _without_stale(entries, overridden)
    missing = [side for side in _SIDES if f"lattice.{side}" not in entries]
    is_of_file = "lx" in missing and FILE_KEY in entries
    open_sides = [s for s in missing if is_of_file or s in renewed or _SIDES[s] not in entries]
    if "lx" in missing and not is_of_file and (missing != ["lx"] or not open_sides):
        raise InputError(MISSING_SIDE, "lattice.lx")
    has_grid = all(key in entries for key in _SIDES.values())
    if not (open_sides or QUANTA_KEY in entries or (missing and not has_grid)):
        return entries

    is_column = "lattice.ny" in entries and _is_column(entries, missing)
    texts, leeway = {}, Leeway(open_sides[0] if open_sides else None)
    if is_of_file:
        own = _lattice_of_file(entries, is_column, open_sides)
        sides = ["lx"] if is_column else open_sides
        texts, leeway = {side: number_text(getattr(own, side)) for side in sides}, own.leeway
    elif "lx" in missing:
        texts["lx"] = "ly"
    if not is_column:
        if "ly" in missing and ("ly" in open_sides or not has_grid):
            texts.setdefault("ly", "lx")
        texts |= _fitted_texts(_with(entries, texts), leeway)
    elif "ly" in missing and not has_grid and _uses(entries, entries, ["ly"]):
        texts["ly"] = "lx"  # not one cell, since no formula may change with the grid that is tried

    derived = [side for side in open_sides if side in texts]
    if "lattice.boundary" not in entries and (derived or "boundary" in texts):
        derived.append("boundary")
    return _with(entries, texts | ({"derived": ", ".join(derived)} if derived else {}))


def _without_stale(
    entries: Entries, overridden: Collection[str]
) -> tuple[dict[str, Entry], list[str]]:
    """Take out what a resolved deck has derived, if an override bears on it, and name that."""
    sources = (*_OF_FLUX, *_OF_FILE, _TAPER, "lattice.ny")
    if _DERIVED not in entries or {*sources, *_used_by(entries, sources)}.isdisjoint(overridden):
        return dict(entries), []
    with entries[_DERIVED].blamed():
        listed = READERS[_DERIVED].read(entries[_DERIVED].value, Scope({}).parse)
    stale = [name for name in listed if f"lattice.{name}" not in overridden]
    if stale == ["boundary"] != list(listed):  # the user has changed a side, and not the boundary
        stale = []
    gone = {_DERIVED, *(f"lattice.{name}" for name in stale)}
    return {key: entry for key, entry in entries.items() if key not in gone}, stale


def _is_column(entries: Entries, missing: list[str]) -> bool:
    keys = ["lattice.ny"]
    return not _uses(entries, keys, missing) and _values(entries, keys).lattice.ny == 1


def _lattice_of_file(entries: Entries, is_column: bool, open_sides: list[str]) -> Lattice:
    for key in sorted(_OF_FILE):
        if _uses(entries, [key], open_sides):
            raise entries[key].error("cannot use lx or ly, since they are taken from the file")
    # Only whether there is a taper matters here, and its width may well be a share of the box.
    is_share = _uses(entries, [_TAPER], open_sides)
    source = surface_file(_values(entries, _OF_FILE if is_share else (*_OF_FILE, _TAPER)))
    return lattice_of_file(replace(source, taper=1) if is_share else source, is_column, open_sides)


def _fitted_texts(entries: Entries, leeway: Leeway) -> dict[str, str]:
    """Return the side and the boundary that the field asks for, if it asks for others."""
    settings = _values(entries, _OF_FLUX)
    box, side = settings.lattice, leeway.side
    edges: dict[str, Any] = {
        name: edge
        for name, edge in zip(("boundary_x", "boundary_y"), box.boundaries, strict=True)
        if "lattice.boundary" in entries or f"lattice.{name}" in entries
    }
    given = Lattice(lx=settings["lattice.lx"], ly=box.ly or 0.0, angle=box.angle, **edges)
    b = None if QUANTA_KEY in entries else settings.fields.b
    opened = with_open_side(given, side, leeway.rounding)
    found = fitted(opened, b, settings.model.charge, build_units(settings))
    texts = {}
    if side and getattr(found, side) != getattr(given, side):
        if _uses(entries, [key for key in _OF_FLUX if key != f"lattice.{side}"], [side]):
            return {}  # the flux would change with the side
        texts[side] = number_text(getattr(found, side))
    if (found.boundary_x, found.boundary_y) != box.boundaries:
        texts["boundary"] = "magnetic"
    return texts


def _with(entries: Entries, texts: Mapping[str, str]) -> dict[str, Entry]:
    added = (Entry(f"lattice.{name}", text, CHOSEN) for name, text in texts.items())
    return {**entries, **{entry.key: entry for entry in added}}


def _used_by(entries: Entries, keys: Iterable[str]) -> set[str]:
    return Names(entries).uses(key for key in keys if key in entries and has_formulas(key))


def _uses(entries: Entries, keys: Iterable[str], sides: Iterable[str]) -> bool:
    return not _used_by(entries, keys).isdisjoint(f"lattice.{side}" for side in sides)


def _values(entries: Entries, keys: Collection[str]) -> Settings:
    """Return the values of some keys alone, since others may use what is not yet known."""
    needed = {*keys, *_used_by(entries, keys)}
    some = {key: entry for key, entry in entries.items() if key in needed}
    return validated(some, Scope(some))
