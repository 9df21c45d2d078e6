"""The lines in a signal's spectrum, each with its error."""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.signals import Signal
from parqlb.analysis.spectrum import SIDE_LOBE, Spectrum, doubled_spectrum, spectrum

SIGNIFICANCE = 7.0  # a peak stands this many standard deviations above the noise
FIT_REACH = 2.3  # line widths to each side of a peak that its fit looks at
CLOSEST_RESOLVED = 3.0  # line widths between two peaks
WIDEST_RESOLVED = 0.25  # a peak's own spread in energy, in line widths


@dataclass(frozen=True)
class Peak:
    """`error` covers noise, leakage and any spread of lines within the peak, not the lattice.

    A peak is not `resolved` if it holds more than one line, or overlaps the next one.
    """

    energy: float
    error: float
    weight: float
    resolved: bool


def find_peaks(signal: Signal) -> list[Peak]:
    """All peaks above the noise and the window's side lobes, by rising energy."""
    found = spectrum(signal)
    height = np.abs(found.amplitude) if np.iscomplexobj(found.amplitude) else found.amplitude
    noise = _noise(signal, found)
    leakage = SIDE_LOBE * height.max()
    inner = height[1:-1]
    is_maximum = (inner > height[:-2]) & (inner >= height[2:])
    summits = 1 + np.flatnonzero(is_maximum & (inner > max(SIGNIFICANCE * noise, 5 * leakage)))
    if not summits.size:
        return []

    energy, weight, misfit = _fit_lines(found, summits, may_decay=not signal.is_unitary)
    width = found.line_width
    # Lines a distance s to each side of the fitted one leave a misfit of 0.27 (s / width)².
    spread = 2.5 * width * np.sqrt(np.maximum(misfit - 3 * noise - leakage, 0) / weight)
    error = 5 * width * np.maximum(misfit, noise) / weight + spread
    resolved = spread < WIDEST_RESOLVED * width
    overlaps = np.diff(energy) < CLOSEST_RESOLVED * width
    resolved[1:] &= ~overlaps
    resolved[:-1] &= ~overlaps
    columns = (column.tolist() for column in (energy, error, weight, resolved))
    return [Peak(*row) for row in zip(*columns, strict=True)]


def _noise(signal: Signal, found: Spectrum) -> float:
    """The standard deviation of white noise in S.

    The median of |S| measures it unless real lines fill most of the band, so it is capped by a
    measure that lines cannot raise.
    """
    magnitude = np.abs(found.amplitude)
    typical = np.median(magnitude) / 0.6745
    if signal.is_autocorrelation:
        # The doubled spectrum of an autocorrelation is not negative, even if the norm decays.
        negative = np.minimum(doubled_spectrum(signal).amplitude, 0)
        return min(typical, 3 * np.sqrt(np.mean(negative**2)))
    points = int(10 * found.line_width / (found.energy[1] - found.energy[0]))
    quietest = np.convolve(magnitude, np.full(points, 1 / points), "valid").min()
    return min(typical, 10 * quietest)


def _fit_lines(
    found: Spectrum, summits: np.ndarray, may_decay: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the window's line shape to each summit, less its neighbours' lines, by Gauss–Newton.

    For a lone line this is the maximum of the windowed transform. Returns each line's energy,
    weight and root-mean-square misfit.
    """
    width, grid_step = found.line_width, found.energy[1] - found.energy[0]
    reach = int(FIT_REACH * width / grid_step)
    points = summits[:, None] + np.arange(-reach, reach + 1, max(reach // 7, 1))
    points = points.clip(0, len(found.energy) - 1)
    grid, data = found.energy[points], found.amplitude[points]
    start = found.energy[summits]
    energy = start + 0j if may_decay else start
    weight = found.amplitude[summits]

    def residual() -> np.ndarray:
        left = data - weight[:, None] * found.line_shape(grid - energy[:, None])
        for k in (1, 2):
            left[k:] -= weight[:-k, None] * found.line_shape(grid[k:] - energy[:-k, None])
            left[:-k] -= weight[k:, None] * found.line_shape(grid[:-k] - energy[k:, None])
        return left

    for _ in range(20):
        left, detuning = residual(), grid - energy[:, None]
        shape = found.line_shape(detuning)
        slope = (found.line_shape(detuning - 1e-4 * width) - shape) / (1e-4 * width)
        basis = np.stack([shape, slope * weight[:, None]], axis=-1)
        adjoint = basis.conj().swapaxes(1, 2)
        gain, shift = np.linalg.solve(adjoint @ basis, adjoint @ left[..., None])[..., 0].T
        # A line may not wander off its summit, as it would on a continuum.
        moved = energy + (shift if may_decay else shift.real) - start
        energy = start + moved / np.maximum(np.abs(moved) / width, 1)
        weight = weight + gain
    return energy.real, np.abs(weight), np.sqrt(np.mean(np.abs(residual()) ** 2, axis=1))
