"""The tensor of all valleys together, at any of a run's temperatures and chemical potentials."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parqlb.accuracy import OF_CURVES
from parqlb.findings import stored_findings
from parqlb.kinds.conductivity.curves import SIGMAS, VALLEY_HALL, GroupCurves, conductivities
from parqlb.kinds.conductivity.features import Features, features_of
from parqlb.results.text import Columns, finite_or_none

Row = dict[str, float | None]


class Totals:
    """The quantities of all valleys together with their errors, worked out when they are needed.

    The methods take a temperature and a place among the chemical potentials by their indices.
    """

    def __init__(
        self,
        curves: GroupCurves,
        temperature: np.ndarray,
        chemical_potential: np.ndarray,
        attributes: Mapping[str, Any],
    ) -> None:
        self.temperature, self.chemical_potential = temperature, chemical_potential
        self._curves, self._attributes = curves, attributes
        self._kept_curves: dict[int, Columns] = {}
        self._kept_features: dict[tuple[int, int], Features] = {}

    @property
    def measured_keys(self) -> list[str]:
        """The keys that the run chose itself, such as "nx", and whose errors its bars include."""
        codes = [each.code for each in stored_findings(self._attributes)]
        is_verified = self._attributes.get("finished", True) and "not_verified" not in codes
        return self._attributes.get("chosen", "").split() if is_verified else []

    @property
    def is_noisy(self) -> bool:
        """Whether the noise of the random vectors exceeds the accuracy and the other errors."""
        samples, systematic = self._samples(int(self.temperature.argmin()))
        sigmas = np.stack(list(conductivities(samples).values()), axis=-1).sum(axis=1)
        allowed = self._attributes.get("accuracy", OF_CURVES) * max(np.abs(sigmas[0]).max(), 1.0)
        others = systematic[:, : len(SIGMAS)].sum(axis=0).max()
        return bool(self._curves.error(sigmas).max() > max(allowed, others))

    def at(self, temperature: int) -> Columns:
        """Return each quantity and its error against the chemical potential."""
        if temperature not in self._kept_curves:
            self._kept_curves[temperature] = self._curves.totals(*self._samples(temperature))
        return self._kept_curves[temperature]

    def row(self, temperature: int, place: int) -> Row:
        """Return the values at one temperature and one chemical potential."""
        there = {name: each[place] for name, each in self.at(temperature).items()}
        return _as_row({"chemical_potential": self.chemical_potential[place], **there})

    def main_row(self, temperature: int) -> Row:
        """Return the row at the density that is asked for, if any, or at the range's middle."""
        thermal = self._attributes["thermal_energy"][temperature]
        if (density := self._attributes.get("density")) is not None:
            return _as_row(self._curves.at_density(density, self.chemical_potential, thermal))
        middle = np.mean(self._attributes["energy_range"], keepdims=True)
        found = self._curves.totals(*self._samples(temperature, middle))
        return _as_row({"chemical_potential": middle, **found})

    def features(self, shown: slice) -> Features:
        """Return what stands out of its errors among some of the chemical potentials.

        A higher temperature smooths the curves, but may also bring in what lies beyond their ends.
        So both the highest and the lowest are looked at.
        """
        if (ends := (shown.start, shown.stop)) not in self._kept_features:
            is_measured = {"nx", "ny"} <= set(self.measured_keys)
            accuracy = 0.0 if is_measured else self._attributes.get("accuracy", OF_CURVES)
            found = self._kept_features[ends] = {}
            for index in dict.fromkeys([self.temperature.argmax(), self.temperature.argmin()]):
                samples, systematic = (each[..., shown] for each in self._samples(int(index)))
                own = features_of(self._curves, samples, systematic, accuracy)
                found |= {name: shown.start + place for name, place in own.items()}
            if self._attributes.get("are_valleys_alike"):  # only the grid can then tell them apart
                found.pop(VALLEY_HALL, None)
        return self._kept_features[ends]

    def _samples(
        self, temperature: int, places: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the jackknife's samples and the systematic errors, by default at every μ."""
        grid, thermal = self.chemical_potential, self._attributes["thermal_energy"][temperature]
        places = grid if places is None else places
        (samples,) = self._curves.smoothed(places, thermal)
        return samples, self._curves.systematic(thermal, places, grid)


def _as_row(found: Columns) -> Row:
    return {name: finite_or_none(values.item()) for name, values in found.items()}
