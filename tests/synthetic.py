"""Runs made from known lines, c(t) = Σ w exp(−iEt), with no solver involved."""

import numpy as np

from parqlb.analysis.run import Run

B = 0.01
SCALE = np.sqrt(2 * B)


def signal_of(energies, weights, time):
    return np.exp(-1j * np.outer(time, energies)) @ np.broadcast_to(weights, np.shape(energies))


def white_noise(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]


def ladder(n, xi=1.0, offset=0.0, gap=0.0):
    """Electrons and holes of the levels `n`; the zero level lies at offset − gap."""
    n = np.asarray(n)
    energies = np.sqrt(gap**2 + (xi * SCALE) ** 2 * n)
    return offset + np.concatenate([energies[n > 0], -energies])


def run_of(energies, weights=1.0, *, duration=1000, interval=1.0, noise=0.0, seed=0, **attributes):
    """The lattice has no extent unless `dx` is given, so that it adds nothing to the errors."""
    time = np.arange(0, duration + interval / 2, interval)
    weights = np.broadcast_to(weights, np.shape(energies))
    values = signal_of(energies, weights / (weights.sum() or 1), time)
    values = values + noise * white_noise(len(time), seed)
    series = {
        "time": time,
        "norm": np.ones_like(time),
        "autocorrelation": values,
        "probes": np.einsum("t,c->tc", values, [1j, 0, 0, 0])[:, None],
    }
    return Run(series, {"is_unitary": True, "b": B, "hbar": 1.0, **attributes})
