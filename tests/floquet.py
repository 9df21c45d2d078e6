"""Floquet states of a small matrix H(t) = H0 + V exp(iωt) + V† exp(−iωt), with no solver."""

import numpy as np

from parqlb import Lattice, Sheet
from parqlb.analysis.run import SimulatedRun

HARMONICS = np.arange(-16, 17)
SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Floquet:
    """Shirley's matrix over the harmonics gives the `energies` in the zone, and `weights`."""

    def __init__(self, static, coupling, omega, start=(1, 0)):
        count = len(HARMONICS)
        raising = np.kron(np.eye(count, k=-1), coupling)
        matrix = np.kron(np.eye(count), static) + raising + raising.conj().T
        matrix += np.kron(np.diag(omega * HARMONICS), np.eye(len(start)))
        self.omega, (self._all, states) = omega, np.linalg.eigh(matrix)
        self._overlaps = np.conj(start) @ states.reshape(count, len(start), -1)
        in_zone = np.abs(self._all) < omega / 2
        self.energies = self._all[in_zone]
        self.weights = np.abs(self._overlaps.sum(axis=0)[in_zone]) ** 2

    def autocorrelation(self, time):
        harmonics = np.exp(1j * self.omega * np.outer(time, HARMONICS)) @ self._overlaps
        phases = np.exp(-1j * np.outer(time, self._all))
        return (harmonics * phases) @ self._overlaps[len(HARMONICS) // 2].conj()

    def run(self, duration=400, interval=0.5, **options):
        time = np.arange(0, duration + interval / 2, interval)
        options = {"ax": lambda x, y, t: np.cos(self.omega * t)} | options
        return driven_run(time, self.autocorrelation(time), **options)


def driven_run(time, values, ax, time_error=0.0, short_waves=0.0, **attributes):
    """A run in valley K whose field `ax` moves."""
    series = {
        "time": time,
        "norm": np.ones_like(time),
        "autocorrelation": values,
        "valley_norm": np.outer(np.ones_like(time), [1, 0]),
        "valley_autocorrelation": np.outer(values, [1, 0]),
        "short_waves": np.full_like(time, short_waves),
        "time_error": time_error * time / time[-1],
    }
    own = {"scheme": "chebyshev", "is_unitary": True, "time_dependent": "fields.ax"}
    return SimulatedRun(series, own | attributes, sheet=Sheet(Lattice(4, 1, 4), ax=ax))
