"""A name that is unknown where it stands is traced to the one that the user probably means."""

from collections.abc import Collection

from parqlb.arguments import asking, nearest, suggest
from parqlb.deck.schema import KEYS, KIND_SECTIONS, NAMES_IN, keys_named
from parqlb.words import meant


def keys_meant(name: str, own: Collection[str]) -> tuple[list[str], str]:
    """Return the keys that a name may stand for, and a note. The `own` keys are the likeliest."""
    if alike := [key for key in own if key.lower() == name]:  # a script's B or Lx
        return alike, ""
    if (found := meant(name, own))[0]:
        return found
    if homes := keys_named(name):
        return homes, ""
    if (found := meant(name, KEYS))[0]:
        # Letters in the wrong order are likelier than a word for a key of another section.
        swapped = [key for key in own if sorted(key.rpartition(".")[2]) == sorted(name)]
        return (swapped, "") if swapped else found
    for keys in (own, KEYS):
        if match := nearest(name, (key.rpartition(".")[2] for key in keys)):
            return [key for key in keys if key.rpartition(".")[2] == match], ""
    return [], ""


def key_advice(section: str, name: str) -> str:
    """Return the end of a message about a name that this section does not have."""
    own = [f"{section}.{each}" for each in NAMES_IN[section]]
    keys, note = keys_meant(name, own)
    if not keys:
        advice = suggest(name, NAMES_IN[section])
        return f"{advice}. A name of your own goes in [parameters]"
    if section in KIND_SECTIONS and all(key.partition(".")[0] in KIND_SECTIONS for key in keys):
        kinds = [key.partition(".")[0] for key in keys]
        note = note if section in kinds else f"The kind {section} has no such key"
    return asking([key.removeprefix(f"{section}.") for key in keys], note)
