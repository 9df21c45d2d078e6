"""The lines in a signal's spectrum, each fitted by the window's line shape and given an error."""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.signals import SIDE_LOBE, Signal, SignalSpectrum, doubled_spectrum, spectrum_of

# These are choices, which trade missed lines against false ones. docs/audits.md tests them.
SIGNIFICANCE = 7.0  # a peak stands this many standard deviations above the noise
FIT_REACH = 2.3  # the line widths to each side of a peak that its fit looks at
CLOSEST_RESOLVED = 3.0  # the line widths between two peaks that count as resolved
CLOSEST_SPLIT = 1.5  # the line widths between two lines that one summit is split into
SHOULDER_MISFIT = 3e-4  # the least relative misfit that a neighbour of 1% of the weight leaves
WIDEST_RESOLVED = 0.25  # the spread in energy that a resolved peak may hold, in line widths


@dataclass(frozen=True)
class Peak:
    """A line in a run's spectrum, as ``Levels.peaks`` lists them.

    Attributes
    ----------
    energy : float
        In meV in physical units. Under a periodic drive it is a quasi-energy, within ±ħω/2.
    error : float
        In the same unit. It covers noise, the window's leakage, any spread of lines within the
        peak, and the grid.
    weight : float
        The height. For the autocorrelation it is the share of the state that has this energy.
    resolved : bool
        False if the peak holds more than one line, or overlaps the next one.
    n : int or None
        Its Landau level, negative for holes. None unless it belongs to a ladder.

    Examples
    --------
    The first level of the holes lies at −√(2B) = −0.1414. The run is that of ``open_run``.

    >>> import parqlb
    >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
    >>> [round(peak.energy, 4) for peak in levels.peaks if peak.n == -1]
    [-0.1414]
    """

    energy: float
    error: float
    weight: float
    resolved: bool
    n: int | None = None


def columns(peaks: list[Peak]) -> np.ndarray:
    """Return the peaks' energies, errors and weights as three arrays."""
    return np.array([(peak.energy, peak.error, peak.weight) for peak in peaks]).reshape(-1, 3).T


def find_peaks(signal: Signal) -> list[Peak]:
    """Return all peaks above the noise and the window's side lobes, by rising energy.

    Their errors are the spectrum's alone: `landau_levels` adds the grid's.
    """
    found = spectrum_of(signal)
    height = np.abs(found.amplitude) if np.iscomplexobj(found.amplitude) else found.amplitude
    noise, width = _noise(signal, found), found.line_width
    leakage = SIDE_LOBE * height.max()
    least = max(SIGNIFICANCE * noise, 5 * leakage)
    inner = height[1:-1]
    is_maximum = (inner > height[:-2]) & (inner >= height[2:])
    summits = 1 + np.flatnonzero(is_maximum & (inner > least))
    if not summits.size:
        return []

    start = found.energy[summits] if signal.is_unitary else found.energy[summits] + 0j
    energy, weight, misfit = _fit_lines(found, start, found.amplitude[summits])
    uncertainty = np.zeros(len(energy))
    suspects = np.flatnonzero(misfit > SHOULDER_MISFIT * np.abs(weight) + 3 * noise + leakage)
    if suspects.size:
        energy, weight, uncertainty = _with_shoulders(found, energy, weight, suspects, least)
        if uncertainty.any():
            energy, weight, misfit = _fit_lines(found, energy, weight)
    order = np.argsort(energy.real)
    energy, weight = energy.real[order], np.abs(weight)[order]
    misfit, uncertainty = misfit[order], uncertainty[order]

    # Lines a distance s to each side of the fitted one leave a misfit of 0.27 (s / width)².
    spread = 2.5 * width * np.sqrt(np.maximum(misfit - 3 * noise - leakage, 0) / weight)
    error = 5 * width * np.maximum(misfit, noise) / weight + spread + uncertainty
    resolved = (spread < WIDEST_RESOLVED * width) & (uncertainty == 0)
    overlaps = np.diff(energy) < CLOSEST_RESOLVED * width
    resolved[1:] &= ~overlaps
    resolved[:-1] &= ~overlaps
    return list(map(Peak, energy.tolist(), error.tolist(), weight.tolist(), resolved.tolist()))


def _noise(signal: Signal, found: SignalSpectrum) -> float:
    """Return the standard deviation of white noise in S.

    The median of |S| measures it unless real lines fill most of the band, so it is capped by a
    measure that lines cannot raise.
    """
    magnitude = np.abs(found.amplitude)
    typical = np.median(magnitude) / 0.6745  # the median of |x| for a unit normal x
    if signal.is_autocorrelation:
        # The doubled spectrum of an autocorrelation is not negative, even if the norm decays.
        negative = np.minimum(doubled_spectrum(signal).amplitude, 0)
        return min(typical, 3 * np.sqrt(np.mean(negative**2)))
    points = int(10 * found.line_width / (found.energy[1] - found.energy[0]))
    quietest = np.convolve(magnitude, np.full(points, 1 / points), "valid").min()
    return min(typical, 10 * quietest)


def _around(
    found: SignalSpectrum, centres: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies and S within `reach` line widths of each centre, a row for each."""
    grid_step = found.energy[1] - found.energy[0]
    count, stride = (int(size * found.line_width / grid_step) for size in (reach, FIT_REACH / 7))
    middle = np.rint((centres.real - found.energy[0]) / grid_step).astype(int)
    points = middle[:, None] + np.arange(-count, count + 1, max(stride, 1))
    points = points.clip(0, len(found.energy) - 1)
    return found.energy[points], found.amplitude[points]


def _neighbours(
    found: SignalSpectrum,
    grid: np.ndarray,
    rows: np.ndarray,
    energy: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """Return the sum of the two lines to each side of those in `rows`, on their `grid`."""
    total = np.zeros(grid.shape, weight.dtype)
    for others in (rows - 2, rows - 1, rows + 1, rows + 2):
        exists = (others >= 0) & (others < len(energy))
        others = others[exists, None]
        total[exists] += weight[others] * found.line_shape(grid[exists] - energy[others])
    return total


def _improve(
    found: SignalSpectrum,
    grid: np.ndarray,
    data: np.ndarray,
    energy: np.ndarray,
    weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a Gauss–Newton step in the energies and weights of the lines in each row."""
    detuning, step = grid[..., None] - energy[:, None], 1e-4 * found.line_width
    shape = found.line_shape(detuning)
    slope = (found.line_shape(detuning - step) - shape) / 1e-4
    basis = np.concatenate([shape, slope], axis=-1)
    residual = data - np.sum(weight[:, None] * shape, axis=-1)
    gain, push = np.split((np.linalg.pinv(basis) @ residual[..., None])[..., 0], 2, axis=1)
    shift = push / weight * found.line_width
    return shift if np.iscomplexobj(energy) else shift.real, gain


def _clipped(moved: np.ndarray, limit: float) -> np.ndarray:
    return moved / np.maximum(np.abs(moved) / limit, 1)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=1))


def _fit_lines(
    found: SignalSpectrum, start: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the window's line shape about each start, less its neighbours' lines.

    For a lone line this is the maximum of the windowed transform. A complex start lets the lines
    decay. Returns each line's energy, weight and root-mean-square misfit.
    """
    (grid, data), rows, energy = _around(found, start, FIT_REACH), np.arange(len(start)), start
    for _ in range(20):
        own = data - _neighbours(found, grid, rows, energy, weight)
        shift, gain = _improve(found, grid, own, energy[:, None], weight[:, None])
        # A line may not wander off its summit, as it would on a continuum.
        energy = start + _clipped(energy + shift[:, 0] - start, found.line_width)
        weight = weight + gain[:, 0]
    own = data - _neighbours(found, grid, rows, energy, weight)
    return energy, weight, _rms(own - weight[:, None] * found.line_shape(grid - energy[:, None]))


def _with_shoulders(
    found: SignalSpectrum, energy: np.ndarray, weight: np.ndarray, rows: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split each line in `rows` in two where that fits far better: a weak neighbour has no summit.

    Also returns an uncertainty for each line that was split, since a broadened level fits two lines
    as well. It is 0 for the others.
    """
    width = found.line_width
    grid, data = _around(found, energy[rows], 2 * FIT_REACH)
    data = data - _neighbours(found, grid, rows, energy, weight)
    residual = data - weight[rows, None] * found.line_shape(grid - energy[rows, None])
    excess = np.abs(residual) if np.iscomplexobj(residual) else residual
    worst = np.arange(len(rows)), excess.argmax(axis=1)
    start = np.stack([energy[rows], grid[worst]], axis=1)
    pair, weights = start, np.stack([weight[rows], residual[worst]], axis=1)
    for _ in range(20):
        shift, gain = _improve(found, grid, data, pair, weights)
        pair = start + _clipped(pair + _clipped(shift, width / 4) - start, 1.5 * width)
        weights = weights + gain
    misfit = _rms(
        data - np.sum(weights[:, None] * found.line_shape(grid[..., None] - pair[:, None]), axis=-1)
    )

    distance = np.abs(np.diff(pair.real, axis=1))
    sizes = np.abs(weights) if np.iscomplexobj(weights) else weights
    good = (
        (misfit < _rms(residual) / 2)
        & (sizes.min(axis=1) > least)
        & (distance[:, 0] > CLOSEST_SPLIT * width)
    )
    energy, weight, uncertainty = energy.copy(), weight.copy(), np.zeros(len(energy))
    of_pair = distance * np.minimum(sizes[:, ::-1] / sizes.sum(axis=1, keepdims=True), 0.25)
    for k in sorted(np.flatnonzero(good), key=lambda k: -sizes[k, 0]):
        others = np.delete(energy, rows[k]).real
        if np.abs(others - pair[k, 1].real).min(initial=np.inf) > CLOSEST_SPLIT * width:
            row = rows[k]
            energy[row], weight[row], uncertainty[row] = pair[k, 0], weights[k, 0], of_pair[k, 0]
            energy, weight = np.append(energy, pair[k, 1]), np.append(weight, weights[k, 1])
            uncertainty = np.append(uncertainty, of_pair[k, 1])
    order = np.argsort(energy.real)
    return energy[order], weight[order], uncertainty[order]
