"""The generated parts of docs/deck.md. After changing the schema, run

PYTHONPATH=. python tests/deck_reference.py
"""

import re
from dataclasses import MISSING
from pathlib import Path

from parqlb.deck.rules import FILE_OPTIONS, RULES, state_fields
from parqlb.deck.schema import KEYS, NAMES_IN, READERS, STATES
from parqlb.deck.writing import value_text
from parqlb.keys.formula import FUNCTION_ALIASES, FUNCTIONS

PAGE = Path(__file__).resolve().parents[1] / "docs" / "deck.md"


def table(head, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def key_table(keys):
    def row(key):
        info = KEYS[key]
        default = "required" if info.is_required() else value_text(info.default)
        conditions = [rule.condition for rule in RULES if key in rule.keys]
        conditions = [text for text in conditions if text != f"with run.kind = {key.split('.')[0]}"]
        # The text around the tables gives the conditions that all their rows share.
        if key not in FILE_OPTIONS and not key.startswith("initial.") and conditions:
            meaning = f"{info.description}. Only {', and '.join(conditions)}"
        else:
            meaning = info.description
        return (
            f"`{key.partition('.')[2]}`",
            READERS[key].label,
            default.replace("None", ""),
            meaning,
        )

    return table(("Key", "Value", "Default", "Meaning"), map(row, keys))


def state_table():
    def entry(key, default):
        note = (
            "required" if default is MISSING else None if default is None else value_text(default)
        )
        return f"`{key.partition('.')[2]}`" + (f" ({note})" if note else "")

    rows = (
        (f"`{kind}`", ", ".join(entry(*field) for field in state_fields(kind).items()))
        for kind in STATES
    )
    return table(("Kind", "Its keys (default)"), rows)


def function_table():
    def entry(name):
        aliases = [alias for alias, target in FUNCTION_ALIASES.items() if target == name]
        return f"`{name}`" + (f" (`{'`, `'.join(aliases)}`)" if aliases else "")

    rows = (
        (str(arity), ", ".join(entry(f.name) for f in FUNCTIONS.values() if f.arity == arity))
        for arity in (1, 2, 3)
    )
    return table(("Arguments", "Functions (other names)"), rows)


def parts():
    keys = {section: [f"{section}.{name}" for name in names] for section, names in NAMES_IN.items()}
    keys["surface"] = [key for key in keys["surface"] if key not in FILE_OPTIONS]
    tables = {name: key_table(members) for name, members in {**keys, "file": FILE_OPTIONS}.items()}
    return {**tables, "states": state_table(), "functions": function_table()}


def regenerated(page):
    for name, text in parts().items():
        pattern = rf"(<!-- generated: {name} -->\n).*?(<!-- end -->)"
        page, count = re.subn(pattern, rf"\g<1>{text}\n\g<2>", page, flags=re.DOTALL)
        assert count == 1, f"docs/deck.md has no place for {name}"
    return page


if __name__ == "__main__":
    PAGE.write_text(regenerated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
