"""The peaks and LDOS maps of the two kinds that count states: a spectrum and eigenstates."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.results.choice import MAP_OPTIONS, Choice, Output, Range, sites_within
from parqlb.results.imaging import ImagedResults
from parqlb.results.text import Columns, decimals_for

SITES_PER_SLAB = 2**16  # of a map's CSV file in memory at a time: half a megabyte in each column


@wrap_signature
@dataclass(frozen=True)
class CountedPeak:
    """A peak of a spectrum's DOS, or a level of eigenstates, as their ``peaks`` gives it.

    Attributes
    ----------
    valley : str
        "K" or "Kp".
    energy, error : float
        In meV in physical units. A spectrum's error is the random one, plus those of a grid
        and of momenta that were chosen.
    states, states_error : float or None
        How many states it holds, without spin. None if the energy range cuts the peak off.
    ky : float
        The wave number of a level of bands, in 1/nm in physical units, and else 0.
    n : int or None
        The Landau index, if it is a Landau level.

    Examples
    --------
    In natural units the first Landau level is at √(2B).

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
    >>> (level,) = parqlb.eigenstates(sheet, energy_range=(0.4, 0.6)).peaks("K")
    >>> round(level.energy, 6), level.states
    (0.5, 1)
    """

    valley: str
    energy: float
    error: float
    states: float | None
    states_error: float | None
    ky: float = 0.0
    n: int | None = None


class CountedResults(ImagedResults):
    """Results whose table is a list of peaks, and which can map the LDOS."""

    def peaks(self, valley: str | None = None) -> list[CountedPeak]:
        """Return the peaks of each valley, however many they are.

        Those of a spectrum are the peaks of its DOS that stand out of the noise, each with the
        states between the dips on its two sides. Those of eigenstates are their levels: states
        are one level if their energies agree within their errors, and also within 1e-4 of the
        energy range's width. A level has the largest of its states' errors.

        Parameters
        ----------
        valley : {"K", "Kp"}, optional
            Return only the peaks of this valley.

        Returns
        -------
        list of CountedPeak
            K before K′, each by rising energy. Bands have one k_y after another in each valley.

        Examples
        --------
        In natural units the Landau levels are at √(2Bn).

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> states = parqlb.eigenstates(sheet, energy_range=(0.4, 0.8))
        >>> [round(level.energy, 4) for level in states.peaks("K")]
        [0.5, 0.7071]
        """
        return [peak for name in self.chosen_valleys(valley) for peak in self._indexed_peaks(name)]

    def _indexed_peaks(self, valley: str) -> list[CountedPeak]:
        """Return a valley's peaks with their Landau indices, if the kind knows any."""
        return self._peaks[valley]

    @property
    @abstractmethod
    def _peaks(self) -> dict[str, list[CountedPeak]]:
        """The peaks of each valley."""

    @abstractmethod
    def _totals(self, valley: str, shown: Range) -> dict[str, Any]:
        """Return the entries of `report` that count a valley's states in a range."""

    @property
    def shows_map_errors(self) -> bool:
        """Whether the maps have errors that are worth a place in their picture."""
        return False

    @property
    def is_per_length(self) -> bool:
        """Whether an LDOS is that of one k_y, and so is per length along x."""
        return self.is_column

    @property
    def remarks(self) -> list[str]:
        """The phrases with which a picture says what its densities count."""
        return []

    @property
    def map_remarks(self) -> list[str]:
        """The lines with which a picture of maps says how they were made."""
        return []

    def substitute_peaks(self, valleys: list[str]) -> tuple[str, dict[str, list[dict]]] | None:
        """Return a note and each valley's peaks for a sweep, if the run has counted no states."""
        return None

    def _map_columns(self, choice: Choice) -> Iterator[Columns]:
        """Return the slabs of a CSV file that has a row for each energy and site."""
        energies = self.mapped_energies(choice)
        rows, columns = sites_within(self.x, self.y, choice.zoom or self.interior)
        count = max(SITES_PER_SLAB // len(self.y[columns]), 1)

        def slab(energy: float, start: int) -> Columns:
            sites = slice(start, min(start + count, rows.stop)), columns
            found = {
                self.heading("energy"): np.full(
                    (len(self.x[sites[0]]), len(self.y[columns])), energy
                ),
                **self.place_columns(sites),
                **part_columns(
                    "ldos", choice, *self.map_at(energy, choice, sites), self.error_of_sum
                ),
            }
            return {name: values.ravel() for name, values in found.items()}

        return (slab(e, start) for e in energies for start in range(rows.start, rows.stop, count))

    MAP_CSV: ClassVar = Output(_map_columns, MAP_OPTIONS)

    def _by_valley(self, choice: Choice) -> dict[str, Any]:
        """Return the entries of `report` that list the peaks, together and for each valley."""
        shown, valleys, peaks = choice.energy_range, {}, []
        for name in choice.valleys:
            within = self._peaks_within(name, shown)
            own = [{**vars(peak), "weight": peak.states, "n": None} for peak in within]
            valleys[name] = self._totals(name, shown) | {"peaks": own}
            peaks += own
        return {"peaks": sorted(peaks, key=lambda peak: peak["energy"]), "valleys": valleys}

    def _peaks_within(self, valley: str, shown: Range) -> list[CountedPeak]:
        """Return the peaks in a range, with those that their errors may have put just beyond it."""
        low = shown[0] if shown[0] > self.energy_range[0] else -math.inf
        high = shown[1] if shown[1] < self.energy_range[1] else math.inf
        peaks = self._peaks[valley]
        return [peak for peak in peaks if low - peak.error <= peak.energy <= high + peak.error]


def decimals_of(peaks: Sequence[CountedPeak]) -> list[int]:
    """Return decimals for rising energies: to the error's second digit, or to tell them apart."""
    energies, found = [peak.energy for peak in peaks], []
    highest = max(map(abs, energies), default=0)
    most = 14 - math.floor(math.log10(max(highest, 1)))  # a float holds 15 digits
    for index, peak in enumerate(peaks):
        gaps = [abs(peak.energy - other) for other in energies[max(index - 1, 0) : index + 2]]
        apart = max((math.ceil(-math.log10(gap)) for gap in gaps if gap), default=0)
        found.append(min(max(decimals_for(peak.error) if peak.error else most, apart), most))
    return found


def part_columns(
    name: str,
    choice: Choice,
    values: np.ndarray,
    errors: np.ndarray | None = None,
    error_of_sum: Callable[[np.ndarray], np.ndarray] = lambda errors: errors.sum(axis=(0, 1)),
) -> Columns:
    """Return a column for the sum over the axes (valley, component), and one for each part."""
    columns = {name: values.sum(axis=(0, 1))}
    if errors is not None:
        columns[f"{name}_error"] = error_of_sum(errors)
    for index in np.ndindex(values.shape[:2]):
        part = "_".join([name, choice.valleys[index[0]], *choice.components[index[1]].split()])
        columns[part] = values[index]
        if errors is not None:
            columns[f"{part}_error"] = errors[index]
    return columns
