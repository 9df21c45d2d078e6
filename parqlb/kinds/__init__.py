"""The kinds of calculation, each of which has a folder here."""

import pkgutil
from collections.abc import Mapping
from functools import partial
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


def results_from(datasets: Mapping[str, Any], attributes: Mapping[str, Any], sheet: Any) -> Any:
    """Return a run's `Results`. `sheet` is the `Sheet`, or a function that builds it."""
    kind = attributes["calculation"]
    pictures = partial(pkgutil.resolve_name, f"{__name__}.{kind}.plots:PICTURES")
    return results_class(kind).of(datasets, attributes, sheet, pictures)
