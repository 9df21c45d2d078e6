"""Spinor fields, and the propagators that advance them: tables and kernels. No decks, no files."""

import pkgutil
from collections.abc import Sequence
from typing import TYPE_CHECKING

from parqlb.errors import InputError
from parqlb.physics.motion import refuse_motion

if TYPE_CHECKING:
    from parqlb.schemes.propagator import Propagator

# By name, so that a run imports only its own.
SCHEMES = {
    "unitary": "parqlb.schemes.unitary.propagator:UnitaryPropagator",
    "paper": "parqlb.schemes.paper.propagator:PaperPropagator",
    "chebyshev": "parqlb.schemes.chebyshev.propagator:ChebyshevPropagator",
}
_DRIVEN = "parqlb.schemes.chebyshev.driven:DrivenPropagator"


def propagator_class(scheme: str, moving_keys: Sequence[str] = ()) -> "type[Propagator]":
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"must be one of {', '.join(SCHEMES)}, not {scheme!r}", "model.scheme")
    if scheme != "chebyshev":
        refuse_motion(moving_keys, f"the scheme {scheme}")
    return pkgutil.resolve_name(_DRIVEN if moving_keys else SCHEMES[scheme])
