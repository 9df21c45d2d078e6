"""Exact levels of a sheet that varies along x alone, by shooting. It shares no code with parqlb.

With (ψ_A, iψ_B) √v = r (cos a, sin a), the Dirac equation in one valley is

    v a′ = U − E + P sin 2a + M cos 2a        v (ln r)′ = M sin 2a − P cos 2a        P = τ v_y 𝒜_y

The angles from the two ends meet modulo π at a level. The multiple of π counts the nodes, so it is
the level's n however far the fields have moved it.
"""

import functools
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.optimize import brentq


class Exact(NamedTuple):
    n: np.ndarray
    energy: np.ndarray
    weight: np.ndarray  # of the start


@njit
def _integrate(energy, fields, widths, angle):
    """Runge-Kutta. `fields` is (interval, start/middle/end, v/U/P/M)."""
    angles, logs = np.full(len(widths) + 1, angle), np.zeros(len(widths) + 1)
    for i, h in enumerate(widths):
        turn = growth = rate = 0.0
        for node, reach, share in ((0, 0.0, 1), (1, 0.5, 2), (1, 0.5, 2), (2, 1.0, 1)):
            v, u = fields[i, node, 0], fields[i, node, 1]  # unpacking a row is slow
            p, m = fields[i, node, 2], fields[i, node, 3]
            double = 2 * (angles[i] + reach * h * rate)
            sin, cos = np.sin(double), np.cos(double)
            rate = (u - energy + p * sin + m * cos) / v
            turn += share * rate
            growth += share * (m * sin - p * cos) / v
        angles[i + 1], logs[i + 1] = angles[i] + h * turn / 6, logs[i] + h * growth / 6
    return angles, logs


def _tabulated(fields, half_width, edges, step):
    x = np.union1d(np.linspace(-half_width, half_width, round(2 * half_width / step) + 1), edges)
    widths = np.diff(x)
    nodes = x[:-1, None] + widths[:, None] * [1e-9, 0.5, 1 - 1e-9]
    return x, widths, np.stack([values + 0 * nodes for values in fields(nodes)], axis=-1)


def levels_within(fields, half_width, low, high, edges=(), step=0.005):
    """All levels from `low` to `high`, between walls of mass that are higher than both."""
    _, widths, table = _tabulated(fields, half_width, edges, step)
    middle = len(widths) // 2

    def from_wall(energy, table, widths):
        """It starts as the solution that grows inwards, whose angle stands still."""
        _, u, p, m = table[0, 0]
        turn = np.sign(widths[0]) * np.arccos((energy - u) / np.hypot(p, m))
        return _integrate(energy, table, widths, (np.arctan2(p, m) + turn) / 2)[0][-1]

    def nodes_of(energy):
        right = from_wall(energy, table[middle:][::-1, ::-1].copy(), -widths[middle:][::-1])
        return (right - from_wall(energy, table[:middle], widths[:middle])) / np.pi

    orders = range(int(np.ceil(nodes_of(low))), int(np.ceil(nodes_of(high))))
    return np.array([brentq(lambda e, n=n: nodes_of(e) - n, low, high, xtol=1e-12) for n in orders])


def levels(fields, half_width, orders, start=None, edges=(), step=0.025):
    """The levels n in `orders`. `fields(x)` is (v, U, P, M), and may jump at the `edges`.

    P must be large at both ends, with opposite signs. `start(x)` is the pair (ψ_A, ψ_B).
    """
    x, widths, table = _tabulated(fields, half_width, edges, step)
    backwards, middle = table[::-1, ::-1].copy(), len(widths) // 2
    first = 0.0 if table[0, 0, 2] < 0 else np.pi / 2  # the solution that grows inwards

    def both(energy, stop_left=None, stop_right=None):
        left = _integrate(energy, table[:stop_left], widths[:stop_left], first)
        return left, _integrate(energy, backwards[:stop_right], -widths[::-1][:stop_right], first)

    @functools.cache
    def nodes_of(energy):
        left, right = both(energy, middle, len(widths) - middle)
        return (right[0][-1] - left[0][-1]) / np.pi

    if start:
        root_of_speed, given = np.sqrt(fields(x)[0]), np.array(start(x))

    def weight(energy):
        (angles, logs), (from_right, right_logs) = both(energy)
        from_right, right_logs = from_right[::-1], right_logs[::-1]
        top = np.argmax(logs + right_logs)
        turns = np.rint((angles[top] - from_right[top]) / np.pi)
        angle = np.append(angles[:top], from_right[top:] + turns * np.pi)
        size = np.exp(np.append(logs[:top] - logs[top], right_logs[top:] - right_logs[top]))
        state = size * np.array([np.cos(angle), -1j * np.sin(angle)]) / root_of_speed
        overlap, *norms = (
            np.trapezoid((a.conj() * b).sum(axis=0), x)
            for a, b in ((state, given), (state, state), (given, given))
        )
        return abs(overlap) ** 2 / np.prod(norms).real

    reach = np.abs(table[..., 2]).max() + abs(table[middle, 0, 3])
    grid = table[middle, 0, 1] + reach * np.linspace(-1, 1, 81)
    counts = np.array([nodes_of(energy) for energy in grid])
    n = np.array([k for k in orders if counts[0] < k < counts[-1]])
    brackets = [grid[at - 1 : at + 1] for at in counts.searchsorted(n)]
    energy = [
        brentq(lambda energy, k=k: nodes_of(energy) - k, *bracket, xtol=1e-12)
        for k, bracket in zip(n, brackets, strict=True)
    ]
    return Exact(n, np.array(energy), np.array([weight(e) if start else 1.0 for e in energy]))
