"""Remove from a scan what the microscope has added: the tilt, and the offset of each line.

The `lines` of a scan are an array indexed [line, pixel along the line].
"""

import numpy as np

#: The fewest lines, and the fewest pixels in a line, from which a background can be told.
FEWEST_LINES = 8
# The background is told from the relief over this share of the scan's side. It is a choice: a
# smaller share averages less noise, and a larger one leaves less background between bubbles.
_NEIGHBOURHOOD = 1 / 48
_BACKGROUND = 0.25  # the share of a scan that is taken to be background, at the least
_FLAT = 1e-4  # of the largest deviation; less than this is background even without noise
_MEDIAN_SIZE = 0.6745  # the median of |x| for a normal distribution with σ = 1
_ROUNDS = 6  # of reweighting; the fits change little after the third


def best_plane(heights: np.ndarray) -> np.ndarray:
    """Return the least-squares plane, term by term: 1, x and y are orthogonal on a full grid."""
    plane = np.full((1, 1), heights.mean())
    for axis, count in enumerate(heights.shape):
        if count > 1:
            ramp = np.arange(count) - (count - 1) / 2
            slope = (heights.mean(axis=1 - axis) * ramp).sum() / (ramp * ramp).sum()
            plane = plane + np.expand_dims(slope * ramp, 1 - axis)
    return plane


def level_of_edges(values: np.ndarray, taper: np.ndarray, may_tilt: bool = False) -> np.ndarray:
    """Return the level to which a taper of so many steps along each axis should fade the values.

    Fading to any other level than that of the edges would make a rim. It is found by medians over
    the outer half of the taper, so a bubble or a wrinkle that reaches an edge does not lift it.
    It is a plane if it `may_tilt`, and is 0 if the edges scatter by more than they differ from 0.
    """
    level, is_edge = np.zeros((1, 1)), np.zeros(values.shape, bool)
    for axis, count in enumerate(values.shape):
        if count > 1:
            lines, width = np.moveaxis(values, axis, 0), int(np.clip(taper[axis] / 2, 1, count / 2))
            np.moveaxis(is_edge, axis, 0)[np.arange(-width, width)] = True
            if may_tilt:
                slope = np.median(lines[-width:] - lines[:width]) / (count - width)
                level = level + np.expand_dims(slope * np.arange(count), 1 - axis)
    if not is_edge.any():
        return level
    level = level + np.median((values - level)[is_edge])
    at_edges = np.broadcast_to(level, values.shape)[is_edge]
    offset, scatter = np.square(at_edges).mean(), robust_rms(values[is_edge] - at_edges) ** 2
    return level * (1 - scatter / offset if offset > scatter else 0.0)


def straight_lines(
    lines: np.ndarray, weights: np.ndarray | None = None, noise: float = 0.0
) -> np.ndarray:
    """Return the straight line that fits each of the lines best, by weighted least squares.

    If the heights have `noise`, a slope that it leaves in doubt is drawn toward the other lines'.
    """
    weights = np.ones((1, lines.shape[1])) if weights is None else weights
    weights = weights / weights.sum(axis=1, keepdims=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return (weights * values).sum(axis=1, keepdims=True)

    ramp = np.arange(lines.shape[1]) - mean(np.arange(lines.shape[1]))
    slopes = mean(ramp * lines) / mean(ramp * ramp)
    if noise:
        variance = noise**2 * mean(weights * ramp * ramp) / mean(ramp * ramp) ** 2
        own = slopes - np.median(slopes)
        # The true slopes vary by what the noise does not explain. One that lies more than three
        # errors off is true in any case.
        spread = max(robust_rms(own) ** 2 - np.median(variance), 0.0)
        true = np.maximum(spread, own * own - 9 * variance)
        slopes = slopes - own * variance / (variance + true)
    return mean(lines) + ramp * slopes


def robust_rms(values: np.ndarray) -> float:
    """Return the rms of normally distributed values with mean 0, ignoring any outliers."""
    return float(np.median(np.abs(values))) / _MEDIAN_SIZE


def levelled_lines(lines: np.ndarray) -> np.ndarray:
    """Subtract from each line the straight line through its background.

    A fit to the whole line would be lifted by a bubble, and leave a dark stripe beside it. So the
    fit gives weight only to the background. That is first sought where the lines are straight,
    which no offset or tilt can hide, and then where the levelled scan is near zero.
    """
    from scipy.ndimage import gaussian_filter

    count, width = lines.shape[1], np.maximum(_NEIGHBOURHOOD * np.array(lines.shape), 1)
    blurred = gaussian_filter(lines - straight_lines(lines), width, mode="nearest")
    rim = min(int(2 * width[1]), (count - 3) // 2)  # which the blur has bent
    bends = np.diff(blurred[:, rim : count - rim], 2)
    straight = _weights(np.pad(bends, ((0, 0), (rim + 1, rim + 1)), "edge"), width)

    # The top of a wide bubble is straight too. So a second attempt starts from the ends of the
    # lines, and the one that leaves more of the scan at one height is kept.
    ends = np.linspace(-1, 1, count) ** 8
    attempts = [_on_background(lines, weights, width) for weights in (straight, straight * ends)]
    flat = _FLAT * np.ptp(attempts[0]) or 1.0
    return min(attempts, key=lambda each: np.log(np.abs(each - np.median(each)) + flat).mean())


def _on_background(lines: np.ndarray, weights: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Level the lines and weigh their background in turn, starting from these weights."""
    from scipy.ndimage import gaussian_filter

    # A scanner bows all lines alike. The bow stays in the scan, but must not pass for relief.
    parabola = np.square(np.linspace(-1, 1, lines.shape[1]))[None, :]
    noise = robust_rms(np.diff(lines, 2)) / 6**0.5
    for _ in range(_ROUNDS):
        levelled, bow = (each - straight_lines(each, weights) for each in (lines, parabola))
        depth = (weights * bow * levelled).sum() / (weights * bow * bow).sum()
        relief = lines - depth * parabola
        relief -= straight_lines(relief, weights, noise)
        weights = _weights(gaussian_filter(relief, width), width)
    return relief + depth * (parabola - parabola.mean())


def _weights(deviation: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return about 1 where a deviation is as small as on the background, and far less elsewhere."""
    from scipy.ndimage import maximum_filter

    # The largest deviation nearby also marks a bubble's foot, and its points of inflection.
    nearby = maximum_filter(np.abs(deviation), 2 * np.rint(2 * width).astype(int) + 1)
    usual = max(np.quantile(nearby, _BACKGROUND), _FLAT * nearby.max()) or 1.0
    return 1 / (1 + np.square(np.square(nearby / (2 * usual))))
