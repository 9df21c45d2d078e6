"""The numbers that `landau_levels` finds, and the spectrum in which it has found them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

import numpy as np

from parqlb.analysis.ladder import Ladder, Level
from parqlb.analysis.peaks import Peak
from parqlb.results.choice import Range

Self = TypeVar("Self", bound="LevelValues")


@dataclass(frozen=True, eq=False)
class Source:
    """The runs and the signal from which levels come, with the `height` of its spectrum.

    Only a state of all waves has a `trusted` range. Beyond it, the peaks are the grid's own.
    """

    runs: str = ""
    signal: str = ""
    is_driven: bool = False
    trusted: Range | None = None
    energy: np.ndarray = field(default_factory=lambda: np.empty(0))
    height: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, repr=False)
class LevelValues:
    """The attributes of `Levels`, which describes them. Its tables and figures take only these."""

    levels: tuple[Level, ...] = ()
    xi: float | None = None
    xi_error: float | None = None
    zero_level: Level | None = None
    slope: float | None = None
    offset: float | None = None
    gap: float | None = None
    effective_field: float | None = None
    extrapolated: bool = False
    notes: tuple[str, ...] = ()
    peaks: tuple[Peak, ...] = ()
    slope_error: float | None = None
    offset_error: float | None = None
    gap_error: float | None = None
    effective_field_error: float | None = None
    warnings: tuple[str, ...] = ()
    valleys: Mapping[str, LevelValues] = field(default_factory=dict, hash=False)
    drive_period: float | None = None
    drive_energy: float | None = None
    units: str = "natural"

    # Tables and pictures need this. It is no part of the result's value, and so no field.
    source: ClassVar[Source] = Source()

    @property
    def n(self) -> np.ndarray:
        """The number of each of the ``levels``. One that the start does not excite is left out."""
        return np.array([level.n for level in self.levels], int)

    @property
    def energies(self) -> np.ndarray:
        """The energy of each of the ``levels``, in meV in physical units."""
        return np.array([level.energy for level in self.levels])

    @property
    def errors(self) -> np.ndarray:
        """The error of each of the ``levels``, with the grid's, in meV in physical units."""
        return np.array([level.error for level in self.levels])

    @property
    def ladder(self) -> Ladder | None:
        if self.offset is None or self.gap is None or self.slope is None:
            return None
        return Ladder(self.offset, self.gap, self.slope)

    @property
    def all_levels(self) -> list[Level]:
        """The levels from n = 0 on."""
        return [level for level in (self.zero_level, *self.levels) if level]

    @property
    def strong_peaks(self) -> list[Peak]:
        """The peaks at trusted energies that have at least 1% of the weight of the strongest."""
        low, high = self.source.trusted or (-np.inf, np.inf)
        peaks = [peak for peak in self.peaks if low <= peak.energy <= high]
        strongest = max((peak.weight for peak in peaks), default=0)
        return [peak for peak in peaks if peak.weight >= 0.01 * strongest]

    def with_source(self: Self, source: Source) -> Self:
        """Return a copy that knows where it comes from, and so can draw itself."""
        copy = replace(self)
        object.__setattr__(copy, "source", source)
        return copy
