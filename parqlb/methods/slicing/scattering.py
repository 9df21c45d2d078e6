"""The scattering of plane waves along y by given slices, from the right lead to the left.

Over a slice, χ changes by exp Ω, with Ω = i K₀ − [K₁, K₀] from the two moments of K. That is the
Magnus method of fourth order (Blanes, Casas and Ros, BIT 40, 434), and it conserves the current.
What is carried along is the matrix R in χ− = R χ+, which cannot grow beyond 1.
"""

import math
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parqlb.methods.slicing.cross_sections import GAUGE, INVERSE_SPEED, LOWER_EDGE, TILT, UPPER_EDGE
from parqlb.methods.slicing.leads import Modes

_BATCH = 2**15  # slices times modes in one array, which keeps the temporaries to a few MB
# Two choices between speed and round-off. A Taylor series whose Ω has the norm 5 loses e⁵, or two
# digits. Solutions that outgrow each other by e¹⁰ before they are rescaled lose four.
_LARGEST_EXPONENT, _LARGEST_GROWTH = 5.0, 10.0


class Scattering(NamedTuple):
    """The transmission for each k_y of the left lead, which is 0 where that is closed."""

    transmission: np.ndarray  # of the wave that comes in from the left
    arrival: np.ndarray  # of all that come from the right, into the wave that leaves to the left
    noise: float  # Σ T (1 − T), over the eigenvalues T of t†t
    unitarity: float  # the largest element of r†r + t†t − 1


class _SeparateScattering(NamedTuple):
    """The scattering matrix between χ+ and χ− of each k_y, for slices that are uniform along y."""

    reflected: np.ndarray
    passed: np.ndarray
    reflected_back: np.ndarray
    passed_back: np.ndarray


def separate_modes(
    moments: np.ndarray, energy: float, ky: np.ndarray, left: Modes, right: Modes
) -> Scattering:
    """Return the scattering by a sheet that is uniform along y, where no k_y mix."""
    across = _separate_scattering(moments[..., 0], energy, ky)
    is_open = left.current > 0
    with np.errstate(divide="ignore", invalid="ignore"):  # a closed mode may be bound
        onward = across.passed / (1 - across.reflected_back * right.rightward)
        onward = np.where(across.passed == 0, 0, onward)
        reflection = across.reflected + across.passed_back * right.rightward * onward
        back = (reflection - left.rightward) / (1 - reflection * left.leftward)
        passed = np.abs(onward * (1 + left.leftward * back)) ** 2 * right.current / left.current
    passed = np.where(is_open, passed, 0.0)
    unitarity = np.abs(passed + np.abs(back) ** 2 - 1)[is_open].max(initial=0)
    passed = np.minimum(passed, 1)
    return Scattering(passed, passed, float(np.sum(passed * (1 - passed))), float(unitarity))


def coupled_modes(
    moments: np.ndarray, energy: float, ky: np.ndarray, left: Modes, right: Modes, precision: float
) -> Scattering:
    """Return the scattering by a sheet that mixes the k_y.

    `precision` is the least coupling that counts in a slice, as a phase.
    """
    count, middle = len(ky), moments.shape[-1] // 2
    moments = moments[..., middle - count + 1 : middle + count]
    sizes = np.abs(moments).sum(axis=1)
    sizes[:, :, count - 1] = 0
    weights = np.ones(5)
    weights[[TILT, INVERSE_SPEED]] = np.abs(ky).max(), abs(energy)
    is_flat = sizes.sum(axis=2) @ weights < precision

    reflection, is_open = np.diag(right.rightward), left.current + right.current > 0
    onward = np.diag(np.sqrt(right.current) + 0j)[right.current > 0]  # χ+ here to what leaves
    for flat, group in groupby(range(len(moments) - 1, -1, -1), is_flat.__getitem__):
        numbers = list(group)
        part = moments[numbers[-1] : numbers[0] + 1]
        if flat:
            across = _separate_scattering(part[..., count - 1], energy, ky)
            echoes = np.eye(count) - across.reflected_back[:, None] * reflection
            change = np.linalg.inv(echoes) * across.passed
            reflection = across.passed_back[:, None] * (reflection @ change)
            reflection, onward = reflection + np.diag(across.reflected), onward @ change
        else:
            reflection, onward = _carry(part, energy, ky, is_open, reflection, onward, precision)
    return _matched(reflection, onward, left)


def _matched(reflection: np.ndarray, onward: np.ndarray, left: Modes) -> Scattering:
    """Join the solutions to the modes of the left lead."""
    is_open, unit = left.current > 0, np.eye(len(reflection))
    root = np.sqrt(left.current[is_open])
    back = np.linalg.solve(
        unit - reflection * left.leftward, (reflection - np.diag(left.rightward))[:, is_open]
    )
    t = onward @ (unit[:, is_open] + left.leftward[:, None] * back) / root
    r = root[:, None] * back[is_open] / root
    passed, unit = t.conj().T @ t, np.eye(len(root))
    unitarity = np.abs(passed + r.conj().T @ r - unit).max(initial=0)
    transmission, arrival = np.zeros((2, len(reflection)))
    transmission[is_open] = passed.diagonal().real
    total = transmission.sum()
    # 1 − rr† = r t†t r† + (1 − rr†)², which keeps the digits of a small transmission.
    square = np.minimum(np.sum(np.abs(unit - r @ r.conj().T) ** 2, axis=1), total**2)
    arrival[is_open] = np.sum(np.abs(r @ t.conj().T) ** 2, axis=1) + square
    noise = max(0.0, total - np.sum(np.abs(passed) ** 2))
    return Scattering(np.minimum(transmission, 1), np.minimum(arrival, 1), noise, float(unitarity))


def _carry(
    moments: np.ndarray,
    energy: float,
    ky: np.ndarray,
    is_open: np.ndarray,
    reflection: np.ndarray,
    onward: np.ndarray,
    precision: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Carry the solutions through slices that couple the waves, from the last to the first."""
    count = len(ky)
    a, b = slice(count), slice(count, None)
    mean_ky = (ky[:, None] + ky) / 2
    scaled = energy * moments[:, :, INVERSE_SPEED]
    lines = [moments[:, :, TILT], moments[:, :, GAUGE]]
    lines += [scaled - moments[:, :, LOWER_EDGE], scaled - moments[:, :, UPPER_EDGE]]
    # Element [m, n] of each matrix is the harmonic m − n.
    blocks = sliding_window_view(np.stack(lines, axis=1)[..., ::-1].copy(), count, -1)[..., ::-1, :]
    k = np.empty((2, 2 * count, 2 * count), complex)
    solutions = np.vstack([np.eye(count) + reflection, np.eye(count) - reflection])
    growth, inner = 0.0, np.tile(is_open, 2)

    def rescale(solutions: np.ndarray, onward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = np.linalg.inv((solutions[a] + solutions[b]) / 2)
        return solutions @ change, onward @ change

    for tilt, gauge, above, below in blocks[::-1]:
        k[:, a, a] = gauge - tilt * mean_ky
        k[:, b, b] = k[:, a, a].conj().swapaxes(1, 2)
        k[:, a, b], k[:, b, a] = above, below
        exponent = k[1] @ k[0]
        quarters = exponent.reshape(2, count, 2, count)
        quarters -= quarters[::-1, :, ::-1].transpose(2, 3, 0, 1).conj()  # K₀K₁: σx K is Hermitian
        exponent -= 1j * k[0]
        sizes = np.abs(exponent).sum(axis=0)
        norm = sizes.max()
        parts = max(1, math.ceil(norm / _LARGEST_EXPONENT))
        if parts > 1:
            exponent /= parts
        # The outermost waves have the largest exponents, but hardly any amplitude.
        terms = max(
            _taylor_terms(sizes[inner].max(initial=0) / parts, precision / 1000),
            _taylor_terms(norm / parts, precision * 100),
        )
        # The even and the odd terms of the series share the powers of Ω².
        factors, square = _taylor_factors(terms), exponent @ exponent
        powers = np.empty((factors.shape[1], *solutions.shape), complex)
        for _ in range(parts):
            if growth + norm / parts > _LARGEST_GROWTH:
                (solutions, onward), growth = rescale(solutions, onward), 0.0
            powers[0], growth = solutions, growth + norm / parts
            for n in range(1, len(powers)):
                np.matmul(square, powers[n - 1], out=powers[n])
            sums = factors @ powers.view(float).reshape(len(powers), -1)
            even, odd = sums.view(complex).reshape(2, *solutions.shape)
            solutions = even + exponent @ odd
    solutions, onward = rescale(solutions, onward)
    return (solutions[a] - solutions[b]) / 2, onward


def _taylor_terms(norm: float, precision: float) -> int:
    """Return the even number of terms that the exponential of this norm needs."""
    terms, square = 2, float(norm) ** 2
    last = square / 2
    while last > precision:
        terms += 2
        last *= square / (terms * (terms - 1))
    return terms


@cache
def _taylor_factors(terms: int) -> np.ndarray:
    """Return the factors of the exponential's even terms, and those of its odd ones."""
    series = [1 / math.factorial(n) for n in range(terms)]
    return np.array([series[0::2], series[1::2]])


def _separate_scattering(moments: np.ndarray, energy: float, ky: np.ndarray) -> _SeparateScattering:
    """Multiply the slices' 2 × 2 matrices, from `moments` as (slice, moment, coefficient)."""
    total, height = None, max(1, _BATCH // len(ky))
    for start in range(0, len(moments), height):
        part = _exponentials(moments[start : start + height], energy, ky)
        part = part if total is None else np.concatenate([total, part], axis=1)
        while part.shape[1] > 1:
            pairs = part.shape[1] // 2 * 2
            products = _products(part[:, 0:pairs:2], part[:, 1:pairs:2])
            part = np.concatenate([products, part[:, pairs:]], axis=1)
        total = part
    assert total is not None
    aa, ab, ba, bb, logarithm = total[:, 0]
    sums = moments[:, 0].sum(axis=0).real
    phase = np.exp(1j * (sums[GAUGE] - sums[TILT] * ky))
    # The same matrix between χ+ and χ− is [[same, other], [other*, same*]].
    same, other = (aa + bb + 1j * (ab - ba)) / 2, (aa - bb - 1j * (ab + ba)) / 2
    passed = np.exp(-logarithm) / same
    return _SeparateScattering(other.conj() / same, passed * phase, -other / same, passed / phase)


def _exponentials(moments: np.ndarray, energy: float, ky: np.ndarray) -> np.ndarray:
    """Return exp(−Ω) on (χ_A, iχ_B), where it is real but for a phase.

    The first axis holds its four elements over a scale, and then the logarithm of that scale.
    """
    tilt, gauge, inverse_speed, lower, upper = moments.transpose(2, 1, 0)[..., None]
    a0, a1 = tilt.imag * ky - gauge.imag
    b0, b1 = (energy * inverse_speed - lower).real
    c0, c1 = (upper - energy * inverse_speed).real
    a = -(a0 + b1 * c0 - b0 * c1)
    b, c = -(b0 + 2 * (a1 * b0 - a0 * b1)), -(c0 + 2 * (c1 * a0 - c0 * a1))
    square = a * a + b * c
    root, grows = np.maximum(np.sqrt(np.abs(square)), 1e-150), square > 0
    decay = np.expm1(-2 * root)
    sine = np.where(grows, -decay / 2, np.sin(root)) / root
    # root − |a| without cancellation: at the Dirac point the small element is all that matters.
    larger = root + np.abs(a)
    small, large = (np.exp(-2 * root) + sine * each for each in (b * c / larger, larger))
    cosine = np.cos(root)
    first = np.where(grows, np.where(a > 0, large, small), cosine + sine * a)
    last = np.where(grows, np.where(a > 0, small, large), cosine - sine * a)
    return np.stack([first, sine * b, sine * c, last, root * grows])


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply matrices in the form that `_exponentials` gives, so that none overflows."""
    found = np.empty_like(left)
    for row, column in np.ndindex(2, 2):
        found[2 * row + column] = (
            left[2 * row] * right[column] + left[2 * row + 1] * right[2 + column]
        )
    scale = np.maximum(np.abs(found[:4]).max(axis=0), 1e-300)
    found[:4] /= scale
    found[4] = left[4] + right[4] + np.log(scale)
    return found
