"""States form one level if their energies agree within their errors."""

from bisect import bisect

import numpy as np

# A state's error counts as at most so many times that of the level which it may join. It is a
# choice, which keeps distinct levels apart.
_LOOSEST = 1000


def degenerate_groups(
    energy: np.ndarray, error: np.ndarray, round_off: float, widest: float
) -> list[list[int]]:
    """Return the indices of the states of each level, of which the first has the least error.

    The most accurate states start the levels, and the others are compared only with those, so that
    no chain of errors joins two levels. A state that could belong to either of two stays apart.
    No level spans more than `widest`, since a safe error can far exceed the gap between two.
    """
    places, reach = energy.tolist(), (np.nan_to_num(error, posinf=0) + round_off).tolist()
    waiting, groups = np.argsort(reach, kind="stable").tolist(), []
    while waiting:
        centres: list[float] = []
        levels: list[list[int]] = []
        ends: dict[int, tuple[float, float]] = {}  # of each level, by its first state
        undecided = []
        for state in waiting:
            at = bisect(centres, places[state])
            near = sorted(
                (abs(places[state] - places[level[0]]), level[0], level)
                for level in levels[max(at - 1, 0) : at + 1]
                if all(abs(places[state] - end) <= widest for end in ends[level[0]])
            )
            fitting = [
                (distance <= reach[first], level)
                for distance, first, level in near
                if distance <= reach[first] + min(reach[state], _LOOSEST * reach[first])
            ]
            if not fitting:
                centres.insert(at, places[state])
                levels.insert(at, [state])
                ends[state] = places[state], places[state]
            elif fitting[0][0] or sum(d <= reach[k] + reach[state] for d, k, _ in near) == 1:
                level = fitting[0][1]
                level.append(state)
                low, high = ends[level[0]]
                ends[level[0]] = min(low, places[state]), max(high, places[state])
            else:
                undecided.append(state)
        groups += levels
        waiting = undecided
    return sorted(groups, key=lambda group: places[group[0]])
