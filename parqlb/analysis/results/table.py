"""The rows of a table of peaks or levels, with the digits that their errors allow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from parqlb.analysis.results.text import decimals_for, fixed, with_error

if TYPE_CHECKING:
    from parqlb.analysis.results.counted import CountedPeak

_DIGITS = 15  # that a float holds


def decimals_of(peaks: Sequence[CountedPeak]) -> list[int]:
    """For rising energies: to the second digit of the error, or on until the neighbours differ."""
    energies, found = [peak.energy for peak in peaks], []
    highest = max(map(abs, energies), default=0)
    most = _DIGITS - 1 - math.floor(math.log10(max(highest, 1)))
    for index, peak in enumerate(peaks):
        gaps = [abs(peak.energy - other) for other in energies[max(index - 1, 0) : index + 2]]
        apart = max((math.ceil(-math.log10(gap)) for gap in gaps if gap), default=0)
        found.append(min(max(decimals_for(peak.error) if peak.error else most, apart), most))
    return found


def peak_lines(
    peaks: Sequence[CountedPeak],
    unit: str,
    rows: int | None,
    numbers: Sequence[str] = (),
) -> list[str]:
    """`numbers` has those of the states of each row."""
    if not peaks:
        return []
    listed = list(zip(peaks[:rows], decimals_of(peaks), strict=False))
    most = max(decimals for _, decimals in listed)
    heading = f"energy ({unit.strip()})" if unit else "energy"
    cells = [(heading, "error", "states", "numbered" if numbers else "")]
    for row, (peak, decimals) in enumerate(listed):
        padding = " " * (most - decimals + (decimals == 0 < most))  # to align the points
        states = "cut off by the range"
        if peak.states is not None:
            states = with_error(peak.states, peak.states_error)
        energy = fixed(peak.energy, decimals) + padding
        cells.append((energy, f"{peak.error:.1e}", states, numbers[row] if numbers else ""))
    width = max(14, *(len(energy) + 2 for energy, *_ in cells))
    lines = [
        f"{energy:>{width}} {error:>9}  {states:6}  {named}".rstrip()
        for energy, error, states, named in cells
    ]
    if more := len(peaks) - len(listed):
        lines.append(f"and {more} more: parqlb-levels or peaks() lists all")
    return lines
