"""A resolved deck is written as text for a rerun, and as canonical values for a comparison."""

from collections.abc import Mapping
from typing import Any

from parqlb.deck.entries import written
from parqlb.deck.objects import build_lattice
from parqlb.deck.resolve import Resolved, misplaced_keys
from parqlb.deck.rules import defaults, has_value, values_in_effect
from parqlb.deck.schema import ROLES, SECTIONS, STATES
from parqlb.keys.formula import Formula, number_text
from parqlb.keys.section import Role
from parqlb.kinds import KINDS
from parqlb.surfaces.heightmap import HeightMap

_ONE_IF_LEFT_OUT = ("surface.gxx", "surface.gyy")


def value_text(value: Any) -> str:
    """Return a value as a deck would give it."""
    if isinstance(value, tuple):
        items = (f"({value_text(v)})" if isinstance(v, tuple) else value_text(v) for v in value)
        return ", ".join(items)
    return number_text(value) if isinstance(value, float) else str(value)


def resolved_text(resolved: Resolved) -> str:
    """Return the deck with its values as typed, so that the parameters can still be overridden."""
    entries, scope, settings = resolved
    values = {f"parameters.{name}": formula for name, formula in scope.parameters.items()}
    values |= values_in_effect(settings, entries)
    for key in ("output.directory", *misplaced_keys(resolved)):
        values.pop(key, None)
    lines: dict[str, list[str]] = {section: [] for section in SECTIONS}
    for key, value in values.items():
        section, name = key.split(".")
        text = written(entries[key].value if key in entries else value_text(value))
        lines[section].append(f"{name} = {text}\n")
    return "\n".join(f"[{name}]\n{''.join(body)}" for name, body in lines.items() if body)


def canonical_physics(resolved: Resolved, height_map: HeightMap | None) -> dict[str, str]:
    """Return all that a resume must not change, by key, in a form that ignores spelling."""
    entries, _, settings = resolved
    lattice = build_lattice(settings)
    values = values_in_effect(settings, entries)
    values.pop("lattice.boundary", None)
    values["lattice.ly"] = lattice.ly
    values["lattice.boundary_x"], values["lattice.boundary_y"] = settings.lattice.boundaries
    if height_map is not None:
        values["surface.height_file"] = f"sha256:{height_map.digest}"
    free = {Role.OUTPUT, Role.VIEW}
    if not settings.output.map_energies:  # whose window in time spans the run, and fixes its length
        free.add(Role.LENGTH)
    fixed = [f"{kind}.{name}" for kind in KINDS for name in getattr(settings, kind).fixed_keys()]
    return {
        key: value_text(value)
        for key, value in values.items()
        if (ROLES[key] not in free or key in fixed) and not _is_as_if_left_out(key, value)
    }


def default_physics(physics: Mapping[str, str]) -> dict[str, str]:
    """Return the value of each key that a run with this `canonical_physics` may lack."""
    state = physics.get("initial.kind", "")
    found = defaults(physics.get("model.units", ""), state if state in STATES else "formula")
    return {key: value_text(value) for key, value in found.items() if has_value(value)}


def value_if_left_out(key: str) -> int:
    """Return the number for which a key that holds a formula stands if it is left out."""
    return 1 if key in _ONE_IF_LEFT_OUT else 0


def _is_as_if_left_out(key: str, value: Any) -> bool:
    return isinstance(value, Formula) and value.value == value_if_left_out(key)
