"""Whatever a release offered still holds. Each VERSION.json here is record.py's account of one."""

import json
from pathlib import Path

import pytest
from launch import ROOT, python

from parqlb.deck import parse_deck
from parqlb.deck.schema import KEYS

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("*.json"))

# Changes that were made on purpose, each with the new fact.
CHANGED = {
    # Without a ladder these were 0, which passed for a measurement.
    "json parqlb-levels no-ladder $.offset": "null",
    "json parqlb-levels no-ladder $.gap": "null",
}


def takes_old_calls(old, new):
    """Whether each call that fitted the `old` parameters means the same to the `new` ones."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return False
        new_place, new_kind, new_default = now.pop(name)
        if (
            new_kind not in (kind, "positional or keyword")
            or (kind != "keyword-only" and new_place != place)
            or default not in (new_default, "required")
        ):
            return False
    return all(default != "required" or "variadic" in kind for _, kind, default in now.values())


def covers(old, new):
    """A fact may grow: more choices, more columns, a default for what was required."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old in (new, "required")
    if "includes" in old:
        return set(old["includes"]) <= set(new["includes"])
    return all(name in new and covers(fact, new[name]) for name, fact in old.items())


def broken(released, today):
    """A line for each fact of a release that no longer holds."""
    lines = []
    for name, old in released.items():
        holds = takes_old_calls if name.startswith("signature") else covers
        if name not in today:
            lines.append(f"{name} is gone")
        elif not holds(CHANGED.get(name, old), today[name]):
            lines.append(f"{name} was {old} and is {today[name]}")
    for name, fact in today.items():
        is_required = fact == "required" or (isinstance(fact, dict) and _is_required(name, fact))
        if is_required and name not in released and _belongs_to(released, name):
            lines.append(f"{name} is new and required")
    return lines


def _is_required(name, flag):
    return flag.get("required") or ("positional" in name and flag["nargs"] not in ("?", "*"))


def _belongs_to(released, name):
    """Whether a key's section, or a flag's command, is as old as the release."""
    owner = name.partition(".")[0] + "." if name.startswith("key") else name.split()[1]
    start = owner if name.startswith("key") else f"flag {owner} "
    return any(old.startswith(start) for old in released)


def test_all_that_was_released_still_holds():
    today = json.loads(python(HERE / "record.py", ROOT).stdout)
    assert RELEASES
    lines = [
        f"{path.stem}: {line}"
        for path in RELEASES
        for line in broken(json.loads(path.read_text()), today)
    ]
    assert not lines, "\n".join(lines)


EITHER, KEYWORD = "positional or keyword", "keyword-only"
A, B, C = ["a", EITHER, "required"], ["b", EITHER, "1"], ["c", KEYWORD, "2"]
FLAG = {"default": "10", "nargs": None, "choices": {"includes": ["K", "Kp"]}, "required": False}
OLD = {"signature f": [A, B, C], "key run.courant": "1.0", "flag parqlb --valley": FLAG}


@pytest.mark.parametrize(
    ("change", "is_allowed"),
    [
        ({"signature f": [A, B, ["d", EITHER, "0"], C]}, True),
        ({"signature f": [["a", EITHER, "0"], B, ["c", EITHER, "2"]]}, True),
        ({"signature f": [A, ["d", EITHER, "0"], B, C]}, False),
        ({"signature f": [A, B, C, ["d", KEYWORD, "required"]]}, False),
        ({"signature f": [A, ["b", KEYWORD, "1"], C]}, False),
        ({"signature f": [A, ["b", EITHER, "2"], C]}, False),
        ({"signature f": [A, ["bb", EITHER, "1"], C]}, False),
        ({"key run.courant": "0.9"}, False),
        ({"key run.kind": "'evolution'", "key spectrum.range": "required"}, True),
        ({"key run.kind": "required"}, False),
        ({"flag parqlb --valley": FLAG | {"choices": {"includes": ["K", "Kp", "both"]}}}, True),
        ({"flag parqlb --valley": FLAG | {"choices": {"includes": ["K"]}}}, False),
        ({"flag parqlb --valley": FLAG | {"nargs": "+"}}, False),
        ({"flag parqlb --new": FLAG | {"required": True}}, False),
        ({"flag parqlb positional 1": {"nargs": None}}, False),
        ({"flag parqlb-new positional 1": {"nargs": None}}, True),
    ],
)
def test_a_change_is_allowed_only_if_old_uses_keep_their_meaning(change, is_allowed):
    assert len(broken(OLD, OLD | change)) == (0 if is_allowed else 1)


def test_no_new_key_refuses_an_old_deck_with_an_unused_parameter_of_its_name():
    released = json.loads(RELEASES[-1].read_text(encoding="utf-8"))
    names = {key.partition(".")[2] for key in KEYS if f"key {key}" not in released}
    names -= {key.partition(".")[2] for key in KEYS if f"key {key}" in released}
    unused = "".join(f"{name} = 1\n" for name in names)
    for kind, keys in (("spectrum", "broadening = 1"), ("eigenstates", "energy_range = 0, 1")):
        text = f"[lattice]\nnx = 8\nny = 8\nlx = 8\n[run]\nkind = {kind}\n[{kind}]\n{keys}\n"
        assert parse_deck(f"[parameters]\n{unused}{text}").parameters.keys() == names
