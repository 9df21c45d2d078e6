"""A driven run's signal at whole periods, whose frequencies are the quasi-energies.

By Floquet's theorem ⟨Ψ(0)|Ψ(t)⟩ has lines at ε + nħω, with complex weights. At t = mT they add up
to Σ w exp(−iεmT/ħ), where w is the share of the state in each Floquet state. That is the signal of
a static run, in which all replicas are merged with their phases.
"""

import math
from dataclasses import replace

import numpy as np

from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.signals import Signal
from parqlb.analysis.spectrum import spectrum

_REACH, _BETA = 64, 16.0  # of the windowed sinc: it is good to 1e-7 over 92% of the samples' band
_CLEAR = 0.92
_MOST_ORDER, _MOST_EQUATIONS = 96, 2000  # of the recurrence that continues a record
_BATCH = 4096
FAINT = 1.6e-4  # of the highest line: what `find_peaks` passes over
_ZONES = 3


def at_whole_periods(signal: Signal, period: float, periods: range) -> Signal:
    """From the start of `periods` to their end. `period` is over ħ, as the signal's interval is."""
    places = np.arange(periods.start, periods.stop + 1) * (period / signal.interval)
    turn = signal.centre * signal.interval
    slow = signal.values * np.exp(1j * turn * np.arange(len(signal.values)))
    whole = np.concatenate([_continued(slow[::-1])[::-1], slow, _continued(slow)])
    batches = np.array_split(places + _REACH, math.ceil(len(places) / _BATCH))
    values = np.concatenate([_between(whole, batch) for batch in batches])
    return replace(
        signal,
        values=values * np.exp(-1j * turn * places),
        interval=period,
        is_autocorrelation=signal.is_autocorrelation and periods.start == 0,
        centre=0.0,
    )


def over_zones(strobed: Signal) -> Signal:
    """With zeros between the samples, so that its spectrum goes on beyond the zone's edges."""
    values = np.zeros(_ZONES * (len(strobed.values) - 1) + 1, complex)
    values[::_ZONES] = _ZONES * strobed.values
    return replace(strobed, values=values, interval=strobed.interval / _ZONES)


def peaks_in_zone(strobed: Signal) -> list[Peak]:
    """From −ħω/2 to ħω/2. The zone is a circle, which is cut where it is furthest from a peak."""
    zone, peaks = 2 * math.pi / strobed.interval, find_peaks(over_zones(strobed))
    cuts = np.linspace(-0.75, -0.25, 257) * zone
    energies = np.array([peak.energy for peak in peaks])
    cut = cuts[np.abs(cuts[:, None] - energies).min(axis=1, initial=zone).argmax()]
    folded = [
        replace(peak, energy=math.remainder(peak.energy, zone))
        for peak in peaks
        if cut <= peak.energy < cut + zone
    ]
    return sorted(folded, key=lambda peak: peak.energy)


def band_of(signal: Signal, least: float = FAINT) -> tuple[float, float]:
    """The energies between which a driven run's lines reach `least` of the highest."""
    found = spectrum(replace(signal, is_autocorrelation=False))
    height = np.abs(found.amplitude)
    low, high = found.energy[height >= least * height.max()][[0, -1]]
    return float(low), float(high)


def is_aliased(signal: Signal, period: float) -> bool:
    """Whether a line, or the next replica of a strong one, is beyond what the samples tell."""
    places = period / signal.interval
    if abs(math.remainder(places, 1)) < 1e-12 * places:
        return False  # the whole periods are among the samples
    limit = _CLEAR * math.pi / signal.interval
    faint, strong = (
        np.abs(np.subtract(band_of(signal, least), signal.centre)).max() for least in (FAINT, 0.01)
    )
    return bool(max(faint, strong + 2 * math.pi / period) > limit)


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Sinc interpolation under a Kaiser window."""
    near = places.astype(int)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    distance = places[:, None] - near
    window = np.i0(_BETA * np.sqrt(1 - (distance / _REACH) ** 2)) / np.i0(_BETA)
    return np.sum(values[near] * np.sinc(distance) * window, axis=1)


def _continued(values: np.ndarray) -> np.ndarray:
    """`_REACH` more samples, by the linear recurrence that the last ones obey.

    Zeros would spoil the first periods, which count the most. c(−t) = c(t)* fails between them.
    """
    order = min(_MOST_ORDER, len(values) // 3)
    rows = np.lib.stride_tricks.sliding_window_view(values[-_MOST_EQUATIONS:], order + 1)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-10)[0]
    longer, most = np.append(values[-order:], np.zeros(_REACH)), 2 * np.abs(values).max()
    for k in range(_REACH):
        value = longer[k : k + order] @ weights
        longer[k + order] = value / max(abs(value) / most, 1)  # a recurrence may grow
    return longer[order:]
