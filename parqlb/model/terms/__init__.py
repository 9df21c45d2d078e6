"""The on-site terms of the Hamiltonian. Every file in this folder defines one, as its `TERM`."""

import importlib
import pkgutil

from parqlb.model.on_site import Combination, Term

TERMS: tuple[Term, ...] = tuple(
    importlib.import_module(f"{__name__}.{module.name}").TERM
    for module in pkgutil.iter_modules(__path__)
)


def _combination(index: int) -> Combination:
    return tuple((t.weights[index], t) for t in TERMS if t.weights and t.weights[index])


#: The terms that add up to the potential U and to the mass M. Every scheme and kind takes these.
ENERGY, MASS = _combination(0), _combination(1)
