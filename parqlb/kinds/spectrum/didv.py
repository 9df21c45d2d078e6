"""The dI/dV curves of a spectrum, from its moments and the settings of an STM."""

from typing import Any, NamedTuple

import numpy as np

from parqlb.kinds.spectrum.ranges import overlap
from parqlb.methods.moments import Moments, energy_grid, quadrature
from parqlb.methods.tunnelling import LineShape
from parqlb.results.choice import Choice, NoDataError

SpectrumResults = Any  # that of results.py, which imports this file

# A bias is shown if its line has at most this share beyond the energies that the grid resolves.
# That is the default accuracy of a curve, and the error includes it.
_MOST_UNRESOLVED = 0.01
_BIASES_AT_ONCE = 256  # keeps the matrix of lines small


class Curve(NamedTuple):
    """The dI/dV against the bias, as the LDOS that the tip sees."""

    bias: np.ndarray
    didv: np.ndarray
    error: np.ndarray


def didv_curve(results: SpectrumResults, point: int | None, choice: Choice) -> Curve:
    """Return the dI/dV at a point, or for None its mean over the sheet."""
    tip = results.tip(choice)
    energies, unresolved = _energies(results, tip.line, choice)
    if point is None:
        values, error = _of_sheet(results, tip.line, energies, choice)
    else:
        values, error = _of_point(results, point, tip.line, energies, choice)
    error += unresolved * values.max()
    return Curve(energies - tip.fermi_level, values.clip(0), error)


def line_cut(results: SpectrumResults, choice: Choice) -> Curve:
    """Return the dI/dV at each point of the line, or the LDOS if there are no settings of an STM.

    The values and errors have the axes (point, bias or energy), and are NaN until a point is run.
    """
    points = np.arange(results.single_points, len(results.points))
    if not len(points):
        raise NoDataError("it needs a run with points along a line")
    ldos, error = (
        np.array([results.chosen_parts(each[point], choice).sum(axis=(0, 1)) for point in points])
        for each in (results.ldos, results.ldos_error)
    )
    if not (is_done := np.isfinite(ldos).all(axis=1)).any():
        raise NoDataError("no point of the line has been run yet")
    if not results.has_didv:
        shown = results.shown(results.energy, choice)
        return Curve(results.energy[shown], ldos[:, shown], error[:, shown])
    curves = [didv_curve(results, point, choice) for point in points[is_done]]
    found = np.full((len(points), 2, len(curves[0].bias)), np.nan)
    found[is_done] = [curve[1:] for curve in curves]
    return Curve(curves[0].bias, found[:, 0], found[:, 1])


def _energies(results: SpectrumResults, line: LineShape, choice: Choice) -> tuple[Any, Any]:
    """Return the energies of the biases, and the share of each one's line that is unresolved."""
    energies = energy_grid(overlap(choice.energy_range, results.energy_range), line.scale)
    low, high = results.usable_range
    low, high = min(low, results.energy_range[0]), max(high, results.energy_range[1])
    # The run has allowed for its own Gaussian, so only what the STM adds to that counts.
    own = LineShape(line.broadening)
    beyond = [each.below(low - energies) + each.below(energies - high) for each in (line, own)]
    unresolved = np.abs(beyond[0] - beyond[1])
    from_middle = np.abs(energies - (low + high) / 2)
    is_kept = from_middle < from_middle[unresolved > _MOST_UNRESOLVED].min(initial=np.inf)
    if is_kept.sum() < 2:
        wider = energies[0] - 2 * line.full_width, energies[-1] + 2 * line.full_width
        raise NoDataError(
            "this temperature and lock-in mix in energies that the run does not resolve. Run it "
            "again with spectrum.energy_range = {:.3g}, {:.3g}".format(*wider)
        )
    return energies[is_kept], unresolved[is_kept]


def _of_point(
    results: SpectrumResults, point: int, line: LineShape, energies: np.ndarray, choice: Choice
) -> tuple[np.ndarray, np.ndarray]:
    traces, values = results.traces, np.zeros(len(energies))
    moments = results.chosen_parts(results.moments_at(point), choice).sum(axis=1)
    if not np.isfinite(moments).all():
        raise NoDataError(f"point {point} has not been run yet")
    for own, valley in zip(moments, results.valley_indices(choice), strict=True):
        values += _convolved(
            *quadrature(own, traces.centre[valley], traces.radius[valley]), line, energies
        )
    errors = results.chosen_parts(results.ldos_error[point], choice).sum(axis=(0, 1))
    return values, _mean_error(results.energy, errors, line, energies)


def _of_sheet(
    results: SpectrumResults, line: LineShape, energies: np.ndarray, choice: Choice
) -> tuple[np.ndarray, np.ndarray]:
    if not results.vectors or choice.components != results.components:
        raise NoDataError("the mean dI/dV needs a random vector, and holds both sublattices")
    traces: Moments = results.traces
    valleys = results.valley_indices(choice)

    def at(valley: int, energy: float) -> tuple[float, float]:
        within = energy - line.reach, energy + line.reach
        return traces.trace(valley, lambda nodes: line(nodes - energy), within)

    values, noise = np.array([[at(valley, e) for e in energies] for valley in valleys]).T
    fixed = results.measured_error("dos")[valleys] + traces.ripple(results.broadening)
    fixed += traces.rounding(results.broadening) * results.dos[valleys].max()
    error = results.noise_of_valleys(noise.T)
    error += _mean_error(results.energy, fixed.sum(axis=0), line, energies)
    return values.sum(axis=1) / results.attributes["area"], error / results.attributes["area"]


def _mean_error(
    stored: np.ndarray, errors: np.ndarray, line: LineShape, energies: np.ndarray
) -> np.ndarray:
    """Return the mean of a curve's error under the line, which bounds that of the convolution."""
    weights = _convolved(stored, np.ones(len(stored)), line, energies)
    return _convolved(stored, errors, line, energies) / weights


def _convolved(
    nodes: np.ndarray, weights: np.ndarray, line: LineShape, energies: np.ndarray
) -> np.ndarray:
    """Return the sum of a line at each of the rising `nodes`, times its weight."""
    parts = []
    for start in range(0, len(energies), _BIASES_AT_ONCE):
        part = energies[start : start + _BIASES_AT_ONCE]
        near = slice(*nodes.searchsorted((part[0] - line.reach, part[-1] + line.reach)))
        parts.append(weights[near] @ line(nodes[near, None] - part))
    return np.concatenate(parts)
