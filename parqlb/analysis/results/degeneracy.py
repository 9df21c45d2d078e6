"""Which eigenvalues are one level."""

from bisect import bisect

import numpy as np

# A state whose error is this many times a level's says nothing of whether it belongs there.
_LOOSEST = 1000


def degenerate_groups(energy: np.ndarray, error: np.ndarray, round_off: float) -> list[list[int]]:
    """The indices of the states of each level, of which the first has the least error.

    The sharpest states found the levels, and the others are compared only with those, so that no
    chain of errors joins two levels. A state that could belong to either of two stays apart.
    """
    places, reach = energy.tolist(), (np.nan_to_num(error, posinf=0) + round_off).tolist()
    waiting, groups = np.argsort(reach, kind="stable").tolist(), []
    while waiting:
        centres: list[float] = []
        levels: list[list[int]] = []
        undecided = []
        for state in waiting:
            at = bisect(centres, places[state])
            near = sorted(
                (abs(places[state] - places[level[0]]), level[0], level)
                for level in levels[max(at - 1, 0) : at + 1]
            )
            fitting = [
                (distance <= reach[first], level)
                for distance, first, level in near
                if distance <= reach[first] + min(reach[state], _LOOSEST * reach[first])
            ]
            if not fitting:
                centres.insert(at, places[state])
                levels.insert(at, [state])
            elif fitting[0][0] or sum(d <= reach[k] + reach[state] for d, k, _ in near) == 1:
                fitting[0][1].append(state)
            else:
                undecided.append(state)
        groups += levels
        waiting = undecided
    return sorted(groups, key=lambda group: places[group[0]])
