"""The peaks of a broadened density of states that are neither noise nor the series' ripples."""

import math

import numpy as np

from parqlb.kinds.spectrum.measured import MeasuredError
from parqlb.methods import moments
from parqlb.methods.moments import TAIL, Moments, sampling_factor
from parqlb.results.counted import CountedPeak

# How far a peak must rise over its dips, in errors of one value. The highest and the lowest of a
# thousand values of noise differ by about as much, and a peak needs such a dip on both sides.
SIGNIFICANCE = 6.5
# The rest are choices. A peak has ended at the first fraction of its height, and an end of the
# range does not cut it off if it has fallen to the second there.
_EMPTY, _CLOSED = 1e-4, 1e-2
_LEAST_STATES = 0.05  # below one, since on an open sheet a peak can hold a part of a state
_LEAST_LOCAL_RISE = 0.02  # by which a peak of an LDOS must stand out, over the curve's maximum
_UNMEASURED = MeasuredError()


def count_states(
    traces: Moments, valley: int, low: float, high: float, broadening: float
) -> tuple[float, float]:
    """Return the integral of the DOS, and its error from the vectors and from the series."""
    within = low - TAIL * broadening, high + TAIL * broadening
    states, error = traces.trace(valley, lambda e: moments.window(e, low, high, broadening), within)
    nearby, _ = traces.trace(valley, np.ones_like, within)
    share = traces.truncation(broadening) + traces.rounding(broadening)
    return max(states, 0.0), math.hypot(error, share * max(nearby, traces.weight))


def dos_peaks(
    traces: Moments,
    valley: int,
    name: str,
    energy_range: tuple[float, float],
    broadening: float,
    measured: MeasuredError = _UNMEASURED,
) -> list[CountedPeak]:
    """Return the peaks whose tops lie in a range, for the valley of that index and name."""
    vectors = int(traces.vectors_in_group[valley].sum())
    if not vectors:
        return []
    (low, high), margin = energy_range, TAIL * broadening  # the moments reach beyond the range
    energy = moments.energy_grid((low - margin, high + margin), broadening)
    mean = traces.moments[valley].sum(axis=0) / vectors
    dos = moments.density(mean, traces.centre[valley], traces.radius[valley], energy, broadening)
    dos = np.maximum(dos, 0)
    one_state = traces.weight * float(moments.gaussian(np.zeros(()), broadening))
    ripple = traces.truncation(broadening) * max(dos.max(), one_state)

    # One vector's variance is at most one_state × dos, so √dos has the same noise everywhere.
    # That bound is used since the scatter of a few vectors is often small by chance.
    noise = math.sqrt(one_state) / 2 * sampling_factor(vectors, int(traces.basis))
    root = np.sqrt(dos)
    rise = np.maximum(
        SIGNIFICANCE * noise, np.sqrt(dos + 10 * ripple + 2 * measured.at(energy)) - root
    )
    tops, dips = _turns(root, rise)

    found = []
    for top, left, right in zip(tops, dips, dips[1:], strict=False):
        is_near = low - broadening <= energy[top] <= high + broadening
        if not is_near or dos[top] < _LEAST_STATES * one_state or _is_ripple(dos, top):
            continue
        first, last = _extent(dos, top, left, right, _EMPTY * dos[top])
        half = _extent(dos, top, first, last, (dos[top] + max(dos[first], dos[last])) / 2)
        # A Gaussian's full width at half maximum is √(8 ln 2) standard deviations.
        width = (energy[half[1]] - energy[half[0]]) / math.sqrt(8 * math.log(2))
        place, error = _top(traces, valley, energy[top], broadening, width)
        error = math.hypot(
            error, moments.REACH * broadening * ripple / dos[top], traces.level_shift
        )
        height = dos[top] - max(dos[first], dos[last])
        error += measured.of_peak(place, height, width, broadening)
        if not low - 3 * error <= place <= high + 3 * error:
            continue
        at_ends = np.interp(energy_range, energy, dos) > _CLOSED * dos[top]
        if (energy[first] < low and at_ends[0]) or (energy[last] > high and at_ends[1]):
            found.append(CountedPeak(name, place, error, None, None))
            continue
        states, spread = count_states(traces, valley, energy[first], energy[last], broadening)
        shared = broadening * (dos[first] + dos[last]) / 2  # could belong to either side of a dip
        spread = math.hypot(spread, shared) + measured.between(energy[first], energy[last])
        found.append(CountedPeak(name, place, error, states, spread))
    return found


def may_hide_peaks(traces: Moments) -> bool:
    """Tell whether a lone state is under twice as high as `dos_peaks` asks, on the scale √dos."""
    vectors = int(traces.vectors_in_group.sum(axis=1).min())
    return SIGNIFICANCE * sampling_factor(vectors, int(traces.basis)) > 1


def ldos_peaks(
    energy: np.ndarray, ldos: np.ndarray, errors: np.ndarray, broadening: float
) -> list[tuple[float, float, float]]:
    """Return the energy, its error and the height of each peak of a curve without noise."""
    tops, _ = _turns(ldos, np.maximum(_LEAST_LOCAL_RISE * ldos.max(), 2 * errors))
    found, step, measured = [], energy[1] - energy[0], MeasuredError(energy, errors)
    for top in tops:
        if not _is_ripple(ldos, top):
            before, at, after = np.log(ldos[top - 1 : top + 2])  # a Gaussian's is a parabola
            bend = (2 * at - before - after) or 1
            place = float(energy[top] + step * (after - before) / (2 * bend))
            error = measured.of_peak(place, ldos[top], step / math.sqrt(bend), broadening)
            found.append((place, float(error), float(ldos[top])))
    return found


def _turns(curve: np.ndarray, rise: np.ndarray) -> tuple[list[int], list[int]]:
    """Return the tops that are over `rise` above a dip on each side, and the dips around them."""
    values, needed = curve.tolist(), rise.tolist()
    tops, dips, dip, top = [], [], 0, None
    for index, value in enumerate(values):
        if top is None:
            if value < values[dip]:
                dip = index
            elif value > values[dip] + needed[dip]:
                dips.append(dip)
                top = index
        elif value > values[top]:
            top = index
        elif values[top] > value + needed[index]:
            tops.append(top)
            dip, top = index, None
    return tops, [*dips, dip] if top is None else dips


def _is_ripple(curve: np.ndarray, top: int) -> bool:
    """Tell whether a top falls off faster than a sum of Gaussians can, as a series' ripples do."""
    step = moments.POINTS_PER_BROADENING // 2 + 1
    return bool(curve[max(top - step, 0) : top + step + 1].min() < curve[top] / 2)


def _extent(dos: np.ndarray, top: int, left: int, right: int, level: float) -> tuple[int, int]:
    """Return where the curve first falls to a level on each side of a top, or else the dips."""
    below = left + np.flatnonzero(dos[left : right + 1] <= level)
    return int(below[below < top].max(initial=left)), int(below[below > top].min(initial=right))


def _top(
    traces: Moments, valley: int, start: float, broadening: float, width: float
) -> tuple[float, float]:
    """Return the energy at which the slope of the DOS vanishes, and its error.

    On a wide peak the noise makes sharp tops of its own, so that is smoothed over its width.
    """

    def moment(place: float, scale: float, order: int) -> tuple[float, float]:
        """Return the slope (order 1) or minus the curvature (2), smoothed over `scale`."""

        def function(energy: np.ndarray) -> np.ndarray:
            offset = (energy - place) / scale
            return (offset if order == 1 else 1 - offset**2) * np.exp(-(offset**2) / 2)

        return traces.trace(valley, function, (place - TAIL * scale, place + TAIL * scale))

    place, scale = float(start), broadening
    bend, bend_error = moment(place, scale, 2)
    if width > 1.5 * broadening and bend < 10 * bend_error:
        scale = float(width)
    for _ in range(8):  # Newton's method
        (slope, error), (bend, _) = moment(place, scale, 1), moment(place, scale, 2)
        if bend <= 0 or abs(place - start) > 2 * width:
            break
        place += scale * max(min(slope / bend, 0.5), -0.5)
        if abs(slope) < 1e-3 * bend:
            return place, min(scale * error / bend, float(width))
    return float(start), float(width)
