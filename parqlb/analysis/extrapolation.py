"""Peaks at zero spacing, from those of two lattices."""

from collections import Counter
from dataclasses import replace

import numpy as np

from parqlb.analysis.lattice_error import LatticeError
from parqlb.analysis.peaks import Peak, columns


def extrapolate(
    coarse: list[Peak], fine: list[Peak], errors: tuple[LatticeError, LatticeError], ratio: float
) -> tuple[list[Peak], list[int]]:
    """The fine peaks with the lattice's share in their errors, and the n that stay as they were.

    Richardson: E = E_fine + (E_fine − E_coarse) / (ratio^order − 1). Where the order is not known
    to hold, a peak stays, and its error is at least what a first order would leave.
    """
    of_coarse, of_fine = errors
    has_order, gain = of_coarse.why_no_order() is None, 1 / (ratio**of_coarse.order - 1)
    peaks, left = [], []
    for peak, rough in zip(fine, partners(coarse, fine, of_coarse), strict=True):
        change = 0.0 if rough is None else peak.energy - rough.energy
        if (
            rough
            and has_order
            and abs(change) <= rough.error + peak.error + of_coarse.estimate(peak.energy)
        ):
            energy = peak.energy + gain * change
            error = (1 + gain) * peak.error + gain * rough.error
            error += of_coarse.remainder(energy, energy - rough.energy, ratio)
            peaks.append(
                replace(peak, energy=energy, error=error, resolved=peak.resolved and rough.resolved)
            )
            continue
        alone = peak.error + of_fine.estimate(peak.energy)
        peaks.append(replace(peak, error=max(alone, abs(change) / (ratio - 1))))
        if peak.n is not None and peak.n > 0 and peak is _strongest(fine, peak.n):
            left.append(peak.n)
    return peaks, left


def _strongest(peaks: list[Peak], n: int) -> Peak:
    return max((peak for peak in peaks if peak.n == n), key=lambda peak: peak.weight)


def partners(coarse: list[Peak], fine: list[Peak], of_coarse: LatticeError) -> list[Peak | None]:
    """For each fine peak the coarse one with its n, or else the only one that it can have been."""
    rungs = {peak.n for peak in coarse} - {None}
    energies, errors, weights = columns(coarse)
    found: list[Peak | None] = []
    for peak in fine:
        is_near = np.abs(energies - peak.energy) <= errors + peak.error + of_coarse.estimate(
            peak.energy
        )
        near = np.flatnonzero(is_near & (weights > 0.01 * peak.weight))
        if peak.n is not None and peak.n in rungs and peak is _strongest(fine, peak.n):
            found.append(_strongest(coarse, peak.n))
        else:
            found.append(coarse[near[0]] if len(near) == 1 else None)
    claims = Counter(map(id, found))
    return [
        partner
        if claims[id(partner)] == 1 or (peak.n is not None and peak is _strongest(fine, peak.n))
        else None
        for peak, partner in zip(fine, found, strict=True)
    ]
