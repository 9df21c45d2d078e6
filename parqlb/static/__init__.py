"""The kinds of calculation that have no time."""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from parqlb.static.calculation import StaticCalculation

_KINDS = {
    "spectrum": "spectrum:Spectrum",
    "eigenstates": "eigenstates:EigenstateSearch",
    "conductivity": "conductivity:Conductivity",
    "transmission": "transmission:Transmission",
}
KINDS = tuple(_KINDS)
VECTORS, LINE_POINTS, TOLERANCE = 16, 41, 1e-4  # by default


def calculation_class(kind: str) -> "Callable[..., StaticCalculation]":
    """It takes a `StaticSetup` and the keys of the deck's section of that name."""
    return pkgutil.resolve_name(f"{__name__}.{_KINDS[kind]}")
