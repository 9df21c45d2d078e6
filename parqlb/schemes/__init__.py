"""Spinor fields, and the propagators that advance them: tables and kernels. No decks, no files."""

import pkgutil
from typing import TYPE_CHECKING

from parqlb.errors import InputError

if TYPE_CHECKING:
    from parqlb.schemes.propagator import Propagator

# By name, so that a run imports only its own.
SCHEMES = {
    "unitary": "parqlb.schemes.unitary.propagator:UnitaryPropagator",
    "paper": "parqlb.schemes.paper.propagator:PaperPropagator",
    "chebyshev": "parqlb.schemes.chebyshev.propagator:ChebyshevPropagator",
}


def propagator_class(scheme: str) -> "type[Propagator]":
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"must be one of {', '.join(SCHEMES)}, not {scheme!r}", "model.scheme")
    return pkgutil.resolve_name(SCHEMES[scheme])
