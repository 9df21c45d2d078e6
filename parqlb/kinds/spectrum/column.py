"""A column, with ny = 1, stands for a sheet that is uniform along y only if all its k_y count."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.spectrum import ENOUGH_KY_WITHIN
from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.fields import off_grid
from parqlb.model.geometry import determinant

#: The k_y hold all states within so many broadenings of the range, where a Gaussian is 2e-8.
ALL_KY_WITHIN = 6.0
_SAMPLES = 4096  # along x; the same on any grid, and enough to see the narrowest fold


class KyRange(NamedTuple):
    """The `ends` of the k_y that hold all states between two `energies`, in internal units."""

    ends: tuple[float, float]
    energies: tuple[float, float]

    @property
    def measure(self) -> float:
        """The number of these k_y in a unit of length along y."""
        return (self.ends[1] - self.ends[0]) / (2 * math.pi)

    def attributes(self) -> dict[str, np.ndarray]:
        return {"ky_range": np.array(self.ends), "ky_energies": np.array(self.energies)}

    def taken_from(
        self, attributes: Mapping[str, Any], asked: tuple[float, float], broadening: float
    ) -> "KyRange":
        """Return the range of an earlier run, if it serves the energies that are now asked for."""
        ends, (low, high) = (tuple(attributes[name].tolist()) for name in self.attributes())
        if min(asked[0] - low, high - asked[1]) < ENOUGH_KY_WITHIN * broadening:
            raise InputError(
                "reaches, with the tails of this broadening, beyond the states of the k_y that the "
                "run has. Narrow it, or use another directory or --overwrite",
                "spectrum.energy_range",
            )
        return KyRange(ends, (low, high))


def ky_range(setup: StaticSetup, ends: tuple[float, float]) -> KyRange:
    """Return the k_y beyond which no state lies between two energies. It is for one rank.

    Where k_y − 𝒜_y keeps its sign it acts as a mass, and opens a gap that U can only shift.
    """
    gauge, reach = _gauge_and_reach(setup, ends)
    return KyRange((float(gauge.min() - reach), float(gauge.max() + reach)), ends)


def one_ky_findings(
    setup: StaticSetup, ends: tuple[float, float], is_along_x: bool
) -> list[Finding]:
    """Warn that all is at k_y = 0, unless a field binds its orbits. It is for one rank.

    One k_y has all the Landau levels, but only in one place: not if the LDOS `is_along_x`.
    """
    gauge, reach = _gauge_and_reach(setup, ends)
    has_flux = abs(gauge[0, -1] - gauge[0, 0]) > reach / 2
    has_orbits = setup.sheet.b or has_flux or np.ptp(gauge[0]) > reach
    if has_orbits and not is_along_x:
        return []
    text = (
        "with ny = 1 only the states of k_y = 0 are counted, so these are not the densities of a "
        "sheet: they lack all other angles and orbits, and may show gaps that it has not. Set "
        "run.k_grid = auto to integrate over k_y, or run.k_grid = 1, 1 if k_y = 0 is meant"
    )
    return [Finding("one_ky", text, {"run.k_grid": "auto"})]


def _gauge_and_reach(setup: StaticSetup, ends: tuple[float, float]) -> tuple[np.ndarray, float]:
    """Return 𝒜_y along x for each valley, and the most |k_y − 𝒜_y| that these energies allow."""
    sheet = setup.sheet
    x, y = off_grid(sheet.lattice.lx, _SAMPLES)[:, None], np.zeros((1, 1))
    gauge = [sheet.vector_potential(x, y, valley)[1] + 0 * x for valley in setup.valleys]
    potential, velocity = sheet.energy_term(x, y, checked=False), sheet.velocity(x, y)
    kinetic = max(np.abs(end - potential).max() for end in ends)
    for term in sheet.further_terms:
        size = np.linalg.norm(term.matrix(+1), 2)
        kinetic += size * np.abs(sheet.on_site(((1.0, term),), x, y, checked=False)).max()
    across = determinant(velocity) / np.hypot(*velocity[:2])  # the speed that no k_x can undo
    return np.array(gauge)[..., 0], float(kinetic / across.min())
