"""The spectral solver of tests/spectral.py on a sheet that moves, stepped by scipy's DOP853."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import spectral
from scipy.integrate import solve_ivp


def evolve(problem, moving, shape, psi, times, valley=+1):
    """Ψ at the last of `times`, between which nothing jumps.

    `moving` has the functions of (x, y, t) that take the place of the problem's own.
    """

    def solver(t):
        frozen = {name: lambda x, y, f=f: f(x, y, t) for name, f in moving.items()}
        return spectral.Solver(replace(problem, **frozen), shape, valley)

    def rate(t, phi):
        return -1j * solver(t).hamiltonian(phi.reshape(2, *shape)).ravel()

    phi = (solver(times[0]).weight * psi).ravel()
    for start, end in pairwise(times):
        span = start + 1e-13, end - 1e-13
        limits = {"rtol": 1e-11, "atol": 1e-13, "max_step": (end - start) / 8}
        phi = solve_ivp(rate, span, phi, "DOP853", **limits).y[:, -1]
    return phi.reshape(2, *shape) / solver(times[-1]).weight


def distance(psi, reference):
    return np.linalg.norm(psi - reference) / np.linalg.norm(reference)
