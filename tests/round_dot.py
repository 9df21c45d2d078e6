"""Exact levels of a round dot inside a wall of finite mass, by matching Bessel functions."""

import numpy as np
from scipy import optimize, special


def dot_levels(radius, mass, highest):
    """All levels of one valley within ±`highest`, for ħ = v_F = 1. `highest` is below the mass."""

    def mismatch(energy, m):
        decay = np.sqrt(mass**2 - energy**2)
        outside = decay / (mass + energy) * special.kve(m + 1, decay * radius)
        outside /= special.kve(m, decay * radius)
        return special.jv(m + 1, energy * radius) - outside * special.jv(m, energy * radius)

    found, most = [], int(highest * radius) + 2
    for grid in (np.linspace(0.01, 1, 2000) * sign * highest for sign in (1, -1)):
        for m in range(-most, most):
            changes = np.flatnonzero(np.diff(np.sign(mismatch(grid, m))))
            found += [optimize.brentq(mismatch, *grid[k : k + 2], (m,)) for k in changes]
    return np.sort(found)
