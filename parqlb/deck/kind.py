"""A deck's kind of calculation follows from `run.kind`, or else from the section that it has.

Words such as `ldos` and `bands` name a kind and promise one of its results. The keys that this
result needs become entries like any other, so that the resolved deck has only the kind's own name.
"""

from collections.abc import Mapping
from dataclasses import replace

from parqlb.deck.entries import CHOSEN, Entry, spelling
from parqlb.deck.schema import Settings
from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.words import KIND_OF

KIND_KEY = "run.kind"
_DOS = {"dos", "density_of_states"}
_LDOS = {"ldos", "local_density_of_states", "stm", "sts", "didv"}
_BANDS = {"bands", "band_structure", "bandstructure"}
_PATH_POINTS = 60  # a choice: enough for smooth bands along three sides of a path


def with_kind(entries: Mapping[str, Entry], headers: Mapping[str, str]) -> dict[str, Entry]:
    """Return the entries, with the own name of their kind as `run.kind`.

    That entry keeps the user's words as its `spelling`. A deck with a length in time and no kind is
    an evolution, whatever sections it has.
    """
    if given := entries.get(KIND_KEY):
        word = spelling(given.value)
        if word not in KIND_OF:
            return {**entries, KIND_KEY: replace(given, spelling=_words_for(word, headers))}
        return {**entries, KIND_KEY: replace(given, value=KIND_OF[word], spelling=word)}
    with_keys = {key.partition(".")[0] for key in entries}
    kinds = [kind for kind in KINDS if kind in with_keys] or [k for k in KINDS if k in headers]
    if not kinds or "run.time" in entries or "run.steps" in entries:
        return dict(entries)
    if len(kinds) > 1:
        sections = " and ".join(f"[{_words_for(kind, headers)}]" for kind in kinds)
        raise InputError(f"is missing, and the deck has {sections}; say which to run", KIND_KEY)
    return {**entries, KIND_KEY: Entry(KIND_KEY, kinds[0], CHOSEN, _words_for(kinds[0], headers))}


def promised(entries: Mapping[str, Entry], settings: Settings) -> dict[str, Entry]:
    """Return the entries that the user's word for the kind implies, or refuse what it lacks."""
    words, texts = set(entries[KIND_KEY].spelling.split() if KIND_KEY in entries else ()), {}
    if words & _DOS and not settings["spectrum.vectors"]:
        message = "is 0, but the density of states needs random vectors; give a number such as 16"
        raise InputError(message, "spectrum.vectors")
    if words & _LDOS and not _has_maps(settings):  # which may need the random vectors
        if not words & _DOS:
            texts["spectrum.vectors"] = "0"
        if not settings["spectrum.line"]:
            texts["spectrum.points"] = "(0, 0)"
    if words & _BANDS:
        path = settings["eigenstates.k"]
        if not (path or settings["eigenstates.ky"]):
            raise _missing_momenta(settings)
        if len(path) > 1 and (len(path) == 2 or any(isinstance(point, str) for point in path)):
            texts["eigenstates.k_points"] = str(_PATH_POINTS)
    return {key: Entry(key, text, CHOSEN) for key, text in texts.items() if key not in entries}


def _words_for(kind: str, headers: Mapping[str, str]) -> str:
    """Return the names under which the deck has a kind's section, with spaces between them."""
    return " ".join(word for word in headers if KIND_OF.get(word) == kind) or kind


def _has_maps(settings: Settings) -> bool:
    return bool(settings["spectrum.map_energies"]) or settings["spectrum.setpoint"] is not None


def _missing_momenta(settings: Settings) -> InputError:
    if settings.lattice.ny == 1:
        message = "is missing; bands need wave numbers along y, such as ky = -0.5:0.5:0.02"
        return InputError(message, "eigenstates.ky")
    path = "Gamma, X, M, Gamma" if settings.lattice.angle == 90 else "Gamma, M, K, Gamma"
    message = f"is missing; bands need a path through the Brillouin zone, such as k = {path}"
    return InputError(message, "eigenstates.k")
