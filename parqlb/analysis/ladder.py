"""Which peaks are which Landau levels: E_n = U + √(M² + slope² n), found from energies alone."""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.peaks import Peak

RUNG_TOLERANCE = 0.3  # how far a peak's n may be from an integer
FITTED_RUNGS = 11
INNER_PEAKS = 40
WORST_MISFIT = 0.3  # peaks at random energies have a misfit of 0.6


@dataclass(frozen=True)
class Ladder:
    """`offset` is U, `gap` is |M|, and `slope` is ξ √(2|qB|)."""

    offset: float
    gap: float
    slope: float

    def energy(self, n: float) -> float:
        return self.offset + float(np.sqrt(self.gap**2 + self.slope**2 * n))

    def kinetic_squared(self, energy: np.ndarray) -> np.ndarray:
        """(E − U)² − M², which is slope² n."""
        return (energy - self.offset) ** 2 - self.gap**2


def fit_ladder(
    peaks: list[Peak], line_width: float, expected_slope: float, mass: float = 0.0
) -> Ladder | None:
    """The ladder that the lowest peaks follow, or None if they follow none.

    `expected_slope` decides between ladders that fit equally well, such as n = 2, 4, 6 and
    n = 1, 2, 3. If it is 0, as for a pure pseudo-field, the ladder with fewest gaps is taken.
    """
    if not peaks:
        return None
    energy, error, weight = np.array([(p.energy, p.error, p.weight) for p in peaks]).T
    for offset in dict.fromkeys([_mirror_centre(energy, error, line_width), 0.0]):
        shifted = energy - offset
        # A point or a random state puts most of its weight far above the levels that matter.
        reach = max(np.sort(np.abs(shifted))[:INNER_PEAKS][-1], abs(mass) + 4 * expected_slope)
        relative = weight / weight[np.abs(shifted) <= reach].max()
        fits = []
        for gap, surprise in _gap_candidates(shifted, relative, line_width, abs(mass)):
            above = shifted - gap > 2 * line_width
            squares = shifted[above] ** 2 - gap**2
            cost, slope = _best_slope(squares, relative[above], line_width, expected_slope)
            fits.append((cost + surprise, gap, slope))
        cost, gap, slope = min(fits)
        if np.isfinite(cost):
            return Ladder(offset, gap, slope)
    return None


def assign_rungs(peaks: list[Peak], ladder: Ladder, max_n: int) -> dict[int, list[Peak]]:
    """The peaks on each rung from 0 to `max_n`. Rung 0 is at U ± M, the others are above U."""
    energy = np.array([peak.energy for peak in peaks])
    on_zero = np.abs(np.abs(energy - ladder.offset) - ladder.gap) < RUNG_TOLERANCE * (
        ladder.energy(1) - ladder.energy(0)
    )
    rungs = {0: [peak for peak, chosen in zip(peaks, on_zero, strict=True) if chosen]}
    squares = np.where((energy > ladder.offset) & ~on_zero, ladder.kinetic_squared(energy), -np.inf)
    unit, drift = ladder.slope**2, 0.0
    for n in range(1, min(max_n, int(squares.max(initial=0) / unit * 1.5) + 1) + 1):
        miss = squares / unit - n - drift
        near = np.flatnonzero(np.abs(miss) < RUNG_TOLERANCE)
        rungs[n] = [peaks[k] for k in near]
        # The lattice bends the ladder at high n, so follow it.
        if n >= FITTED_RUNGS - 2 and near.size:
            drift += miss[max(near, key=lambda k: peaks[k].weight)] / 2
    return {n: members for n, members in rungs.items() if members}


def _mirror_centre(energy: np.ndarray, error: np.ndarray, line_width: float) -> float:
    """The energy about which most peaks pair up as electrons and holes; 0 if none does better."""
    sharpest = np.argsort(error)[:60]
    first, second = (sharpest[index] for index in np.triu_indices(len(sharpest), 1))
    middle = (energy[first] + energy[second]) / 2
    tolerance = np.clip(error[first] + error[second], 1e-3 * line_width, line_width / 2)
    candidates = np.append(0.0, middle[: 4 * len(sharpest)])
    paired = np.abs(candidates[:, None] - middle) <= tolerance
    evidence = paired @ np.log(3 * line_width / tolerance)
    best = evidence.argmax()
    if paired[best].sum() < 2 or evidence[0] > 0.7 * evidence[best]:
        return 0.0
    return float(np.average(middle, weights=paired[best] / (error[first] + error[second]) ** 2))


def _gap_candidates(
    shifted: np.ndarray, weight: np.ndarray, line_width: float, mass: float
) -> list[tuple[float, float]]:
    """Each possible |M| with a cost. A scalar potential changes M, so the peaks have a say."""
    distance = np.where(weight > 0.01, np.abs(shifted), np.inf)
    innermost = shifted[distance.argmin()]
    if abs(abs(innermost) - mass) < 0.1 * line_width:
        return [(mass, 0.0)]
    # In one valley the zero level is the only one without a mirror image.
    has_mirror = np.abs(shifted[:, None] + shifted).min(axis=1) < line_width
    stands_alone = has_mirror.mean() > 0.5 and not has_mirror[distance.argmin()]
    is_zero_level = stands_alone or abs(innermost) < line_width
    return [(mass, 0.0), (0.0, 0.02), (float(abs(innermost)), -0.02 if is_zero_level else 0.15)]


def _best_slope(
    squares: np.ndarray, weight: np.ndarray, line_width: float, expected: float
) -> tuple[float, float]:
    """The cost and slope of the best `squares` ≈ slope² n; the cost is infinite if none fits."""
    if not squares.size:
        return np.inf, 0.0
    lowest = squares[np.argmax(weight > 0.02 * min(weight.max(), 1))]
    least, most = (expected**2 / 10, 10 * expected**2) if expected else (lowest / 2.5, 30 * lowest)
    least = max(least, 4 * line_width * np.sqrt(lowest))  # closer rungs cannot be told apart
    unit = np.exp(np.arange(np.log(least), np.log(max(most, least)), 0.002))[:, None]

    n = squares / unit
    rung = np.rint(n).astype(int)
    first = np.maximum(np.rint(lowest / unit), 1).astype(int)
    seen = weight * (rung < first + FITTED_RUNGS)
    miss = np.where(rung > 0, np.minimum(np.abs(n - rung) / RUNG_TOLERANCE, 1), 1)
    misfit = np.sum(seen * miss**2, axis=1) / seen.sum(axis=1)

    filled = np.zeros((len(unit), FITTED_RUNGS), bool)
    trial, peak = np.nonzero((seen > 0.01 * seen.max(axis=1, keepdims=True)) & (miss < 1))
    filled[trial, np.maximum(rung[trial, peak] - first[trial, 0], 0)] = True
    count = filled.sum(axis=1)
    span = FITTED_RUNGS - filled[:, ::-1].argmax(axis=1)
    distance = np.abs(np.log(unit[:, 0] / expected**2)) if expected else 0.0

    # Symmetry can hide every other level. Wider gaps, like a box's n = 1, 4, 9, are no ladder.
    is_ladder = (misfit < WORST_MISFIT) & (2 * count >= span)
    is_ladder &= (count >= 3) | ((count > 0) & (expected > 0) & (distance < 0.4))
    cost = misfit + 0.15 * (1 - count / FITTED_RUNGS) + 0.25 * np.minimum(distance, 1)
    if not is_ladder.any():
        return np.inf, 0.0
    best = np.where(is_ladder, cost, np.inf).argmin()
    return float(cost[best]), float(np.sqrt(unit[best, 0]))
