"""The Chebyshev moments μ_n = ⟨φ|T_n(H̃)|φ⟩ give densities of states, with their errors.

This is the kernel polynomial method of Weiße et al., Rev. Mod. Phys. 78, 275 (2006). In place of a
kernel, it takes so many moments that the series of a Gaussian has converged.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

#: The number of moments, times a Gaussian's standard deviation over the spectrum's radius. Its
#: coefficients fall as exp(−n²σ² / 2R²), so this choice leaves out 7e-6 of the highest peak.
REACH = 4.5
#: The share of the highest peak that the further moments would add.
TRUNCATION = math.erfc(REACH / math.sqrt(2))
POINTS_PER_BROADENING = 5  # of a curve; a choice between a smooth plot and a short file
TAIL = 8  # standard deviations, beyond which a Gaussian is 1e-14
# The variance in theory counts as so many samples. It is a choice: with fewer, vectors that agree
# by chance would give too small an error, and with more the true scatter would hardly count.
_WORTH_OF_THEORY = 12
# The ripples of many peaks add up, which matters in a series that is short of `REACH`. On 19 such
# series of flat sheets and Landau levels, they were at most 2.5 times those of the highest peak.
_MANY_PEAKS = 3
_ENERGIES_AT_ONCE = 256  # keeps the matrix of Gaussians small

Arrays = dict[str, np.ndarray]


def gaussian(offset: np.ndarray, broadening: float) -> np.ndarray:
    """Return the normalised Gaussian whose standard deviation is `broadening`."""
    return np.exp(-0.5 * (offset / broadening) ** 2) / (math.sqrt(2 * math.pi) * broadening)


def window(energies: np.ndarray, low: float, high: float, broadening: float) -> np.ndarray:
    """Return the share of a Gaussian at each of `energies` that lies between `low` and `high`."""
    erf, scale = np.vectorize(math.erf, otypes=[float]), math.sqrt(2) * broadening
    return (erf((high - energies) / scale) - erf((low - energies) / scale)) / 2


def energy_grid(energy_range: tuple[float, float], broadening: float) -> np.ndarray:
    """Return the even energies on which a curve of this broadening is stored."""
    low, high = energy_range
    steps = math.ceil((high - low) / broadening * POINTS_PER_BROADENING * (1 - 1e-12))
    return np.linspace(low, high, steps + 1)


def quadrature(moments: np.ndarray, centre: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return rising energies E_k and weights w_k: Σ w_k f(E_k) = ⟨φ|f(H)|φ⟩ for any smooth f."""
    # Chebyshev and Gauss's quadrature, whose weights are a cosine transform of the moments.
    count = 2 * moments.shape[-1]
    turned = moments * np.exp(0.5j * np.pi * np.arange(count // 2) / count)
    weights = 2 * np.fft.irfft(turned, 2 * count)[..., count - 1 :: -1]
    return centre - radius * np.cos(np.pi * (np.arange(count) + 0.5) / count), weights


def density(
    moments: np.ndarray, centre: float, radius: float, energies: np.ndarray, broadening: float
) -> np.ndarray:
    """Return the broadened density at rising `energies`, in place of the moments' last axis."""
    nodes, weights = quadrature(moments, centre, radius)
    parts = []
    for start in range(0, len(energies), _ENERGIES_AT_ONCE):
        part = energies[start : start + _ENERGIES_AT_ONCE]
        ends = part[0] - TAIL * broadening, part[-1] + TAIL * broadening
        near = slice(*nodes.searchsorted(ends))
        parts.append(weights[..., near] @ gaussian(nodes[near, None] - part, broadening))
    return np.concatenate(parts, axis=-1)


def sampling_factor(vectors: int, basis: int) -> float:
    """Return the error of a mean over that of one sample, if no vector of a basis is repeated."""
    return math.sqrt((1 - vectors / basis) / vectors) if vectors else math.nan


def student(inverse_freedom: Any) -> Any:
    """Return the standard errors that hold 68% of Student's t, by its series in 1 / freedom."""
    return 1 + inverse_freedom / 2 + inverse_freedom**2 / 4 + inverse_freedom**3 / 12


@dataclass(frozen=True)
class Moments:
    """The moments that a spectrum stores, under its datasets' names. Energies are the deck's.

    A vector stands for one at each momentum, and its moments are their weighted sum.
    """

    moments: np.ndarray  # (valley, group, n), summed over the random vectors of a group
    vectors_in_group: np.ndarray  # (valley, group)
    ldos_moments: np.ndarray  # (point, valley, sublattice, n); NaN until a point is done
    centre: np.ndarray  # (valley,)
    radius: np.ndarray  # (valley,)
    basis: np.ndarray  # one number: the vectors that make the trace exact
    #: Equal weights, whose sum is 1; or in an integral over k_y, the range of k_y over 2π.
    momentum_weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    #: One number: the most by which the rounding of single precision has shifted a level.
    level_shift: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def among(cls, datasets: Mapping[str, np.ndarray]) -> "Moments":
        stored = (name for name in cls.__annotations__ if name in datasets)
        return cls(**{name: np.asarray(datasets[name]) for name in stored})

    @property
    def weight(self) -> float:
        """What one state of one momentum counts for."""
        return float(self.momentum_weights[0])

    @property
    def least_broadening(self) -> float:
        """The least broadening for which the moments have the full `REACH`."""
        return REACH * float(self.radius.max()) / self.moments.shape[-1]

    def datasets(self) -> Arrays:
        """Return what `among` takes. Double precision has no `level_shift`."""
        names = (
            name for name in type(self).__annotations__ if name != "level_shift" or self.level_shift
        )
        return {name: getattr(self, name) for name in names}

    def truncation(self, broadening: float) -> float:
        """Return the share of a Gaussian's height that the further moments would add."""
        return math.erfc(REACH * min(1, broadening / self.least_broadening) / math.sqrt(2))

    def rounding(self, broadening: float) -> float:
        """Return the share of its height by which the `level_shift` changes a Gaussian at most."""
        return float(self.level_shift) / (math.sqrt(math.e) * broadening)

    def curves(self, energy_range: tuple[float, float], broadening: float) -> Arrays:
        """Return the datasets `energy`, `dos`, `ldos` and their errors, with NaN if not yet run."""
        energy, peak = energy_grid(energy_range, broadening), gaussian(np.zeros(()), broadening)
        dos, error, share = [], [], self.truncation(broadening) + self.rounding(broadening)
        share *= _MANY_PEAKS if broadening < self.least_broadening else 1
        of_square = self.truncation(min(broadening, self.least_broadening) / math.sqrt(2))
        for valley, scale in enumerate(zip(self.centre, self.radius, strict=True)):
            # A Gaussian's square is narrower, so its series is cut short: only its peaks count.
            narrow = broadening / math.sqrt(2)
            squares = density(self.moments[valley].sum(axis=0), *scale, energy, narrow)
            squares = np.maximum(squares, 0) * peak / math.sqrt(2)
            uncertainty = of_square * max(squares.max(), self.weight * peak**2)
            confidence = (squares / (squares + 10 * uncertainty)) ** 2
            sums = density(self.moments[valley], *scale, energy, broadening)
            theory = squares + uncertainty * (1 - confidence)
            mean, spread = self._mean(valley, sums, theory, confidence)
            dos.append(np.maximum(mean, 0))
            error.append(np.hypot(spread, max(share * mean.max(), self.ripple(broadening))))
        ldos = self.local(energy, broadening)
        ripples = np.maximum(self.local_ripples(broadening), share * ldos.max(axis=-1))
        found = {"energy": energy, "dos": np.array(dos), "dos_error": np.array(error)}
        return found | {"ldos": ldos, "ldos_error": ripples[..., None] + 0 * ldos}

    def local(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """Return the LDOS of the shape (point, valley, component, energy), at rising energies."""
        valleys = zip(self.ldos_moments.swapaxes(0, 1), self.centre, self.radius, strict=True)
        ldos = [density(*valley, energies, broadening) for valley in valleys]
        return np.maximum(np.stack(ldos, axis=1), 0)

    def ripple(self, broadening: float) -> float:
        """Return the error that cutting off the series leaves around one state."""
        return self.truncation(broadening) * self.weight * gaussian(np.zeros(()), broadening).item()

    def local_ripples(self, broadening: float) -> np.ndarray:
        """Return the same for each LDOS, whose further moments would be as large as its last."""
        last = np.abs(self.ldos_moments[..., -self.ldos_moments.shape[-1] // 4 :]).max(axis=-1)
        return TRUNCATION * gaussian(np.zeros(()), broadening) * last

    def trace(
        self,
        valley: int,
        function: Callable[[np.ndarray], np.ndarray],
        within: tuple[float, float] = (-math.inf, math.inf),
    ) -> tuple[float, float]:
        """Return Tr f(H) and its random error, in the valley of that index.

        f must vanish outside `within`, and be as smooth as a Gaussian of `least_broadening`.
        """
        nodes, weights = self._quadratures[valley]
        near = slice(*nodes.searchsorted(within))
        values, weights = function(nodes[near]), weights[:, near]
        squares = np.abs(weights.sum(axis=0) @ values**2)
        mean, error = self._mean(valley, (weights @ values)[:, None], squares, 1.0)
        return mean.item(), error.item()

    @cached_property
    def _quadratures(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(map(quadrature, self.moments, self.centre, self.radius))

    def _mean(
        self, valley: int, sums: np.ndarray, squares: np.ndarray, confidence: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of ⟨r|f|r⟩ from its `sums` in each group, and its error for 68%.

        A few vectors may agree by chance. So their scatter is pooled with the variance that theory
        gives, Tr f², which `squares` has summed over the vectors.
        """
        counts = self.vectors_in_group[valley]
        sums, counts = sums[counts > 0], counts[counts > 0, None]
        vectors, seen = int(counts.sum()), max(len(counts) - 1, 0)
        mean, theory = sums.sum(axis=0) / (vectors or math.nan), squares / (vectors or math.nan)
        known = _WORTH_OF_THEORY * confidence if seen else _WORTH_OF_THEORY
        scatter, freedom = np.sum((sums - counts * mean) ** 2 / counts, axis=0), seen + known
        diagonal = mean**2 / (int(self.basis) * self.momentum_weights.sum())  # does not scatter
        theory = self.weight * np.maximum(theory - diagonal, 0)
        inverse_freedom = seen / freedom**2  # by Satterthwaite's formula
        spread = student(inverse_freedom) * np.sqrt((scatter + known * theory) / freedom)
        return mean, spread * sampling_factor(vectors, int(self.basis))
