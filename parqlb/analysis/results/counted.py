"""What the kinds share that count states: spectra and eigenstates."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from parqlb.analysis.results.base import Results
from parqlb.analysis.results.choice import Choice, Range
from parqlb.signatures import wrap_signature


@wrap_signature
@dataclass(frozen=True)
class CountedPeak:
    """A peak of a spectrum's DOS, or a level of eigenstates, as their ``peaks`` gives it.

    Public members: the attributes.

    Attributes
    ----------
    valley : str
        "K" or "Kp".
    energy, error : float
        In meV in physical units. A spectrum's error is the random one, without the lattice's.
    states, states_error : float or None
        How many states it holds, without spin. None if the energy range cuts the peak off.
    ky : float
        The wave number of a level of bands, in 1/nm in physical units, and else 0.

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


class CountedResults(Results):
    """Their table is a list of peaks."""

    def peaks(self, valley: str | None = None) -> list[CountedPeak]:
        """The rows of ``table``, however many they are.

        Those of a spectrum are the peaks of its DOS that stand out of the noise, each with the
        states between the dips on its two sides. Those of eigenstates are their levels: states
        are one level if their energies agree within their errors, and also within 1e-4 of the
        energy range's width. A level has the largest of its states' errors.

        Parameters
        ----------
        valley : {"K", "Kp"}, optional
            Only those of this valley.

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
        return [peak for name in self.chosen_valleys(valley) for peak in self._peaks_of(name)]

    @abstractmethod
    def _peaks_of(self, valley: str) -> list[CountedPeak]: ...

    @abstractmethod
    def _totals(self, valley: str, shown: Range) -> dict[str, Any]:
        """For the JSON of one valley."""

    def _by_valley(self, choice: Choice) -> dict[str, Any]:
        shown = choice.energy_range
        valleys = {
            name: self._totals(name, shown)
            | {
                "peaks": [
                    {**vars(peak), "weight": peak.states, "n": None}
                    for peak in self._peaks_within(name, shown)
                ]
            }
            for name in choice.valleys
        }
        peaks = [peak for part in valleys.values() for peak in part["peaks"]]
        return {"peaks": sorted(peaks, key=lambda peak: peak["energy"]), "valleys": valleys}

    def _peaks_within(self, valley: str, shown: Range) -> list[CountedPeak]:
        """The peaks in a range, with those that their errors may have put a little beyond it."""
        low = shown[0] if shown[0] > self.energy_range[0] else -math.inf
        high = shown[1] if shown[1] < self.energy_range[1] else math.inf
        peaks = self._peaks_of(valley)
        return [peak for peak in peaks if low - peak.error <= peak.energy <= high + peak.error]
