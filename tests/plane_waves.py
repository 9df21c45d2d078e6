"""The levels of a superlattice in a basis of plane waves, for a box at any angle."""

import numpy as np


def plane_wave_levels(lattice, k, valley, potential, mass, reach=7):
    """The levels of a flat sheet, from the Fourier coefficients of U and M on 32² points."""
    sides = lattice.directions * [lattice.lx, lattice.ly]
    x, y = np.tensordot(sides, np.indices((32, 32)) / 32, 1)
    n = np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach
    px, py = 2 * np.pi * np.linalg.inv(sides).T @ n + np.reshape(k, (2, 1))
    steps = tuple(n[:, :, None] - n[:, None])
    u, m = (np.fft.fft2(f(x, y))[steps] / 32**2 for f in (potential, mass))
    lower = np.diag(px + 1j * valley * py)
    return np.linalg.eigvalsh(np.block([[u + m, lower.conj()], [lower, u - m]]))
