"""The place of each valley and sublattice among the components (ψ1, ψ2, ψ3, ψ4) of a saved Ψ."""

import numpy as np

from parqlb.errors import InputError
from parqlb.model.sector import COMPONENTS, VALLEY_NAMES

VALLEY_COMPONENTS = {VALLEY_NAMES[valley]: tuple(pair) for valley, pair in COMPONENTS.items()}
SUBLATTICE_COMPONENTS = dict(zip("AB", zip(*COMPONENTS.values(), strict=True), strict=True))


def select_components(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[int]:
    """Return the indices of the components that belong to all of the given choices."""
    choices: list[tuple[str, object, dict]] = [
        ("valley", valley, VALLEY_COMPONENTS),
        ("sublattice", sublattice, SUBLATTICE_COMPONENTS),
        ("component", component, {k + 1: (k,) for k in range(4)}),
    ]
    selected = set(range(4))
    for name, choice, table in choices:
        if choice is None:
            continue
        if not isinstance(choice, str | int | np.integer) or choice not in table:
            raise InputError(f"must be one of {', '.join(map(str, table))}, not {choice!r}", name)
        selected &= set(table[choice])
    if not selected:
        raise InputError(f"psi{component} is not in that valley and sublattice", "component")
    return sorted(selected)


def describe_selection(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[str]:
    """Return a phrase, such as "valley K", for each choice that was made."""
    choices = (("valley ", valley), ("sublattice ", sublattice), ("psi", component))
    return [f"{name}{choice}" for name, choice in choices if choice is not None]
