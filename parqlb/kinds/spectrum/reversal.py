"""Time reversal lets a spectrum copy some of its densities instead of computing them.

It takes valley K at the momentum k to K′ at −k. What has no noise is always copied so. The further
copies here change the noise or the grid's error, so a run makes them only if it chooses its grid.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.fields import is_zero


class Copies(NamedTuple):
    """The parts of the results that are copies, and so are not independent samples."""

    #: Whether the random vectors of K also serve K′.
    valleys: bool = False
    #: Whether a point's LDOS on sublattice A also serves B.
    sublattices: bool = False

    @classmethod
    def of(cls, setup: StaticSetup) -> "Copies":
        """Return the copies that a new run makes. It is collective."""
        if not (setup.request.chooses_grid and setup.time_reverses_valleys):
            return cls()
        return cls(len(setup.valleys) > 1, setup.world.on_root(lambda: _reverses_cone(setup)))

    @classmethod
    def stored(cls, attributes: Mapping[str, Any]) -> "Copies":
        """Return those of an earlier run."""
        return cls(*(name in attributes.get("copied", "").split() for name in cls._fields))

    def attributes(self) -> dict[str, str]:
        names = [name for name, is_copied in zip(self._fields, self, strict=True) if is_copied]
        return {"copied": " ".join(names)} if names else {}


def _reverses_cone(setup: StaticSetup) -> bool:
    """Tell whether σy times complex conjugation takes A at k to B at −k, within one valley.

    It does so on a flat sheet with nothing but a potential. Wilson's term breaks this symmetry as a
    mass would, but that is a part of the grid's error, which the trials measure on A.
    """
    hamiltonian, lattice = setup.hamiltonians[0], setup.sheet.lattice
    if setup.sheet.further_terms or not hamiltonian.is_flat:
        return False
    local = hamiltonian.local(*(np.arange(min(2, count)) for count in lattice.shape))
    return all(map(is_zero, (local.mass, *local.lower)))
