"""A deck may be valid and yet not say what its author means. These notices point that out.

None of them is stored with a run. A run's own deck writes out its defaults, and so gets none again.
"""

import re
from collections.abc import Collection, Iterable, Iterator

from parqlb.deck.objects import as_argument, build_lattice
from parqlb.deck.resolve import Resolved
from parqlb.deck.schema import KEYS, has_formulas
from parqlb.errors import InputError
from parqlb.keys.formula import TIME
from parqlb.model.lab_units import lab_number, lab_units_question
from parqlb.model.sheet_keys import FIELD_KEYS


def notices(resolved: Resolved, in_doubt: Collection[str]) -> Iterator[str]:
    """Yield the text of each notice. The values of the keys `in_doubt` are not known."""
    entries, _, settings = resolved
    stated = {*entries, *in_doubt}
    if "model.units" not in stated and (key := _lab_number(resolved, in_doubt)):
        question = lab_units_question(key, "units = physical to [model]", "units = natural")
        yield f"{entries[key].location}: {question}"
    if "model.mass" not in stated and settings.fields.scalar_potential is not None:
        yield (
            f"{entries['fields.scalar_potential'].location}: scalar_potential is minus a mass, and "
            "not the deformation potential of strain, which goes in potential. A mass can be given "
            "with its own sign as mass in [model], where mass = 0 also ends this warning"
        )


def _lab_number(resolved: Resolved, in_doubt: Collection[str]) -> str | None:
    entries, _, settings = resolved
    try:
        lattice = build_lattice(settings)
    except InputError:  # the box has a mistake of its own
        return None
    keys = (key for key in entries if key in KEYS and key not in in_doubt)
    return lab_number(lattice, {key: as_argument(settings[key]) for key in keys})


def hidden_time(resolved: Resolved) -> str | None:
    """Return a warning if a field has a t that may mean the time, but is the parameter T."""
    entries, scope, _ = resolved
    if (parameter := entries.get(f"parameters.{TIME}")) is None:
        return None

    def spell(name: str, keys: Iterable[str]) -> list[str]:
        word = re.compile(rf"\b{name}\b")
        return [key for key in keys if key in entries and word.search(entries[key].value)]

    fields = spell(TIME, [*FIELD_KEYS, *sorted(scope.uses(FIELD_KEYS))])
    if not (fields and (parameter.spelling == "T" or spell("T", filter(has_formulas, entries)))):
        return None
    return (
        f"{entries[fields[0]].location}: the t in {fields[0]} is the parameter T and not the time, "
        "since letter case does not count. If the field is to move, rename the parameter"
    )
