"""The LDOS maps in a spectrum's results, which exist only at the energies that the run mapped."""

from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.kinds.spectrum.ranges import RangedResults
from parqlb.results.choice import Choice, NoDataError, Sites
from parqlb.results.counted import CountedResults
from parqlb.results.tip import Tip

_SAME_ENERGY = 0.1  # broadenings, within which a rounded energy names its map


class MappedResults(RangedResults, CountedResults):
    """The results of a spectrum, which know how to find a map and how far to trust it."""

    map_energies: np.ndarray
    ldos_map: np.ndarray
    ldos_map_error: np.ndarray

    @property
    def has_maps(self) -> bool:
        return len(self.map_energies) > 0 and self.ldos_map is not None and self.vectors > 0

    @property
    def has_speckle(self) -> bool:
        """Whether the maps come from random vectors that make no whole basis."""
        return self.attributes.get("map_method", "random") == "random" and not self.is_exact

    @property
    def shows_map_errors(self) -> bool:
        is_probed = self.attributes.get("map_method") == "probing"
        return self.has_speckle or is_probed or bool(self.measured_error("ldos_map").any())

    @property
    def own_map_energies(self) -> list[float]:
        """The energies at which maps were asked for, or else the one at the run's set point."""
        energies, count = self.map_energies.tolist(), self.attributes.get("setpoint_maps", 0)
        if len(energies) > count or not energies:
            return energies[: len(energies) - count]
        bias = self.attributes.get("fermi_level", 0) + self.attributes["setpoint"]
        return [min(energies, key=lambda energy: abs(energy - bias))]

    def measured_error(self, name: str) -> np.ndarray:
        """Return the part of a dataset's error that comes from a chosen grid and chosen momenta."""
        shape = self.ldos_map.shape[:3] if name == "ldos_map" else getattr(self, name).shape
        return np.asarray(self._datasets.get(f"measured_{name}_error", np.zeros(shape)))

    def error_of_sum(self, errors: np.ndarray) -> np.ndarray:
        """Add a map's errors in squares only if they are noise, as the grid's are not."""
        if not self.has_speckle:
            return errors.sum(axis=(0, 1))
        return np.linalg.norm(self.noise_of_valleys(errors), axis=0)

    @property
    def has_copied_valley(self) -> bool:
        """Whether K′ has the very random vectors of K, since time reversal relates the two."""
        return "valleys" in self.attributes.get("copied", "").split()

    def noise_of_valleys(self, noise: Any) -> Any:
        """Return the noise of a sum over the first axis, which is that of the valleys."""
        return np.sum(noise, axis=0) if self.has_copied_valley else np.linalg.norm(noise, axis=0)

    def mapped_energies(self, choice: Choice) -> list[float]:
        if not len(self.map_energies):
            hint = "" if choice.broadening is None else ", and exist only at its own broadening"
            raise NoDataError(f"maps need a run with spectrum.map_energies{hint}")
        if not self.has_maps:
            raise NoDataError("maps need a random vector, and the run has done none")
        energies = self.map_energies.tolist()
        if choice.energy is None:
            return self.own_map_energies
        nearest = energies[np.abs(self.map_energies - choice.energy).argmin()]
        if abs(nearest - choice.energy) > _SAME_ENERGY * self.broadening:
            raise InputError(
                f"there is no map at {choice.energy:g}{self.unit('energy')}, and the nearest is at "
                f"{nearest:.10g}: choose that, or run again with other spectrum.map_energies",
                "energy",
            )
        return [nearest]

    def comb_energies(self, tip: Tip) -> np.ndarray:
        needed, stored = tip.comb(), np.unique(self.map_energies)
        near = stored[np.abs(stored - stored.clip(needed[0], needed[-1])) <= 2 * self.broadening]
        if len(near) < 2:
            raise self.lacking_maps(tip)
        self.mapped_energies(self.choose())  # which refuses maps that have not been begun
        return near

    def map_at(self, energy: float, choice: Choice, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        index = (self.map_energies.tolist().index(energy), slice(None), slice(None), *sites)
        values, errors = self.ldos_map[index], self.ldos_map_error[index]
        return self.chosen_parts(values, choice), self.chosen_parts(errors, choice)
