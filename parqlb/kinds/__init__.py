"""The kinds of calculation that have no time."""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from parqlb.kinds.static import StaticCalculation

_KINDS = {
    "spectrum": "spectrum.calculation:Spectrum",
    "eigenstates": "eigenstates.calculation:EigenstateSearch",
    "conductivity": "conductivity.calculation:Conductivity",
    "transmission": "transmission.calculation:Transmission",
}
KINDS = tuple(_KINDS)
VECTORS, LINE_POINTS, TOLERANCE = 16, 41, 1e-4  # by default


def calculation_class(kind: str) -> "Callable[..., StaticCalculation]":
    """It takes a `StaticSetup` and the keys of the deck's section of that name."""
    return pkgutil.resolve_name(f"{__name__}.{_KINDS[kind]}")
