"""The kinds of calculation, each of which has a folder here."""

import pkgutil
from typing import Any

_CLASSES = {
    "spectrum": ("Spectrum", "SpectrumResults"),
    "eigenstates": ("EigenstateSearch", "Eigenstates"),
    "conductivity": ("Conductivity", "ConductivityResults"),
    "transmission": ("Transmission", "TransmissionResults"),
}
KINDS = tuple(_CLASSES)


def calculation_class(kind: str) -> Any:
    """Return the class that takes a `StaticSetup` and the keys of the kind's section."""
    return pkgutil.resolve_name(f"{__name__}.{kind}.calculation:{_CLASSES[kind][0]}")


def results_class(kind: str) -> Any:
    """Return the kind's subclass of `Results`."""
    return pkgutil.resolve_name(f"{__name__}.{kind}.results:{_CLASSES[kind][1]}")
