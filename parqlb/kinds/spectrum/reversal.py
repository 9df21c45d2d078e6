"""Symmetries let a spectrum copy some of its densities instead of computing them.

Time reversal takes valley K at the momentum k to K′ at −k, and what has no noise is always copied
so. The further copies here change the noise or the grid's error, so a run makes them only if it
chooses its grid.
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
    #: Whether an LDOS without noise in K also serves the other sublattice in K′.
    mirror: bool = False

    @classmethod
    def of(cls, setup: StaticSetup) -> "Copies":
        """Return the copies that a new run makes. It is collective."""
        if not setup.request.chooses_grid:
            return cls()
        has_both = len(setup.valleys) > 1
        if setup.time_reverses_valleys:
            return cls(has_both, setup.world.on_root(lambda: _reverses_cone(setup)))
        return cls(mirror=has_both and setup.world.on_root(lambda: _mirrors_valleys(setup)))

    @classmethod
    def stored(cls, attributes: Mapping[str, Any]) -> "Copies":
        """Return those of an earlier run."""
        return cls(*(name in attributes.get("copied", "").split() for name in cls._fields))

    def partners(self, setup: StaticSetup) -> list[int] | None:
        """Return the component of K′ that has the LDOS of each one of K, if any has."""
        if len(setup.valleys) > 1 and setup.time_reverses_valleys:
            return setup.hamiltonians[0].sector.reversed_components
        return [1, 0] if self.mirror else None

    def attributes(self) -> dict[str, str]:
        names = [name for name, is_copied in zip(self._fields, self, strict=True) if is_copied]
        return {"copied": " ".join(names)} if names else {}


def _mirrors_valleys(setup: StaticSetup) -> bool:
    """Tell whether σx takes K to K′ at the same momentum, as it does in any magnetic field.

    A mass and a pseudo-magnetic field break this symmetry. So does Wilson's term, but the copy then
    merely has the grid's error that the trials measure in K.
    """
    sheet = setup.sheet
    x, y = sheet.lattice.x(np.arange(2)), sheet.lattice.y(np.arange(2))
    breaking = sheet.mass_term(x, y, checked=False), *sheet.pseudo_potential(x, y)
    return not sheet.further_terms and all(map(is_zero, breaking))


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
