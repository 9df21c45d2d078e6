"""Chebyshev series Σ a_n T_n(x) of functions on [−1, 1], above all of the propagator.

With x = H̃, a Hamiltonian that is scaled to this interval, such a series applies a function of H to
a state. See Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967 (1984).
"""

import functools
import math
from collections.abc import Callable

import numpy as np

ROUND_OFF = 2e-17  # the smallest coefficient that is kept: a tenth of the spacing of doubles at 1
# A looser limit is chosen where series are many and short, as their tails are most of their cost.
_SMALLEST_OF_MANY = 5e-16
FLATNESS = 10  # the error of an economised series grows like this power of x; chosen, and even


def terms_for(phase: float, smallest: float = ROUND_OFF) -> int:
    """Return the order n beyond which the Bessel function J_n(phase) is below `smallest`.

    Past n = phase it falls like Airy's Ai(z), with z = (2/phase)^(1/3) (n − phase). The factor 11.4
    makes z = 14.4, where Ai is about 2e-17. Its logarithm goes as z^(3/2).
    """
    factor = 11.4 * (math.log(smallest) / math.log(ROUND_OFF)) ** (2 / 3)
    return math.ceil(phase + factor * phase ** (1 / 3)) + 3


@functools.lru_cache(maxsize=8)
def exponential(phase: float, smallest: float = ROUND_OFF) -> np.ndarray:
    """Return the a_n of exp(−i phase x) = Σ a_n T_n(x), which are (2 − δ_n0) (−i)^n J_n(phase).

    Every series repeats their errors, so that the norm would drift with them. Miller's recurrence
    in extended precision gives each to its last bit.
    """
    count = terms_for(phase) + 6
    ratio, values = 2 / np.longdouble(max(phase, ROUND_OFF)), np.zeros(count + 1, np.longdouble)
    # J_(n−1) = (2n/phase) J_n − J_(n+1) is stable downwards, and forgets its arbitrary seed.
    above, here = np.longdouble(0), np.longdouble(1e-100)
    for n in range(count, 0, -1):
        values[n] = here
        above, here = here, n * ratio * here - above
    values[0] = here / 2
    bessel = (values / values[::2].sum()).astype(float)  # J_0 + 2 J_2 + 2 J_4 + ... = 1
    kept = np.flatnonzero(np.abs(bessel) > smallest)[-1] + 1
    return bessel[:kept] * np.array([1, -1j, -1, 1j])[np.arange(kept) % 4]


@functools.lru_cache(maxsize=64)
def economised(phase: float, slack: float) -> np.ndarray:
    """Return `exponential` with fewer terms, and an error of at most `slack` (2x)^FLATNESS.

    This is Lanczos's economisation with a weight. The last term is removed by subtracting a
    multiple of (2x)^q T_(n−q) = Σ_j C(q, j) T_(n−2j), which nearly vanishes at low energies.
    """
    weights, orders = exponential(phase, _SMALLEST_OF_MANY).copy(), np.arange(FLATNESS + 1)
    binomials = np.array([math.comb(FLATNESS, j) for j in orders])
    last = len(weights) - 1
    while last > FLATNESS and (slack := slack - abs(weights[last])) > 0:
        np.subtract.at(weights, abs(last - 2 * orders), weights[last] * binomials)
        last -= 1
    return weights[: last + 1]


def expand(function: Callable[[np.ndarray], np.ndarray], terms: int) -> np.ndarray:
    """Return the first a_n of a real function on [−1, 1], as the cosine series of f(cos θ)."""
    weights = np.fft.rfft(function(np.cos(np.pi * np.arange(2 * terms) / terms))).real / terms
    weights[0] /= 2
    return weights[:terms]


def exponentials(phases: np.ndarray, terms: int) -> np.ndarray:
    """Return the first a_n of `exponential`, with a row for each of many phases of either sign.

    They are good to about 1e-16 times the root of the phase, so they suit states that are not
    advanced further.
    """
    nodes = terms_for(np.abs(phases).max()) + terms  # with fewer, higher terms would fold back
    angles = np.outer(phases, np.cos(2 * np.pi * np.arange(nodes) / nodes))
    weights = np.fft.fft(np.exp(-1j * angles))[:, :terms] * (2 / nodes)
    weights[:, 0] /= 2
    return weights


def in_time(moments: np.ndarray, phase: float, steps: range) -> np.ndarray:
    """Return Σ_n a_n(step × phase) moments[n] for each of `steps`, with the a_n of `exponential`.

    The moments are turned into weights on Chebyshev's nodes x_k, each of which then only turns its
    phase in time.
    """
    count = len(moments)
    spectrum = np.fft.fft(np.concatenate([moments, 0 * moments[:1], moments[:0:-1]]), axis=0)
    spectrum[[0, count]] /= 2
    return _waves(count, phase, steps) @ spectrum[: count + 1] / count


@functools.lru_cache(maxsize=4)
def _waves(count: int, phase: float, steps: range) -> np.ndarray:
    """Return exp(−i step × phase × x_k), with a row for each step and a column for each node."""
    angles = -1j * phase * np.cos(np.pi * np.arange(count + 1) / count)
    waves = np.empty((len(steps), count + 1), complex)
    waves[0], waves[1:] = np.exp(steps.start * angles), np.exp(steps.step * angles)
    return np.cumprod(waves, axis=0, out=waves)
