"""The conductivities at zero temperature follow from the moments Tr[φ_k(H) v φ_l(H) v].

This is the Kubo-Bastin formula in a Chebyshev expansion, as in García, Covaci and Rappoport,
Phys. Rev. Lett. 114, 116602 (2015), eq. (1). Their T_m(H) are combined here into fewer functions
φ_k, which interpolate between some energies E_k. With ħ = 1, and in e²/h on an area Ω,

    σ_xx(μ) = (2π²/Ω) Σ_ab |v^x_ab|² g(μ − E_a) g(μ − E_b)
    σ_H(μ) = (2π/Ω) Σ_ab Im(v^x_ab v^y_ba) (f_a − f_b) (1 − exp(−ω²τ²)) / ω²,    ω = E_a − E_b

g is a Gaussian of the broadening η, f its integral, and τ = √π / 2η. docs/method.md has more.
"""

import math
from functools import cached_property

import numpy as np

from parqlb.methods.moments import POINTS_PER_BROADENING, TAIL, gaussian, quadrature
from parqlb.operators.hamiltonian import Hamiltonian

#: In this order along the axis "part" of all curves. σ_xy is `shear` + `hall`.
PARTS = XX, YY, SHEAR, HALL, STATES, DOS = range(6)
#: Terms, times the broadening over the spectrum's radius. They leave 5e-6 of σ_H's kernel.
TERMS = 6.2
# In broadenings beyond the chemical potentials: how far the nodes stay dense, where a Gaussian has
# fallen to 1%; and how far the curves reach, where it has fallen to 1e-8.
_FINE_MARGIN, _CURVE_MARGIN = 3.0, 6.0
# Further out there are 12/π nodes for each factor e in the distance, which the tests against Kubo's
# sum over eigenstates show to be enough.
_GRADING = 12.0
_MOST_ANGLES = 2**21  # that are tried to count the nodes, so that an absurd plan is refused quickly
_AT_ONCE = 256  # energies or nodes in one temporary


def flight_time(broadening: float) -> float:
    """Return the time τ for which a clean sheet has Drude's σ_xx and Hall coefficient."""
    return math.sqrt(math.pi) / (2 * broadening)


def curve_energies(window: tuple[float, float], broadening: float) -> np.ndarray:
    """Return an even grid, from which the curves can be smoothed anywhere in the window."""
    low, high = window[0] - _CURVE_MARGIN * broadening, window[1] + _CURVE_MARGIN * broadening
    return np.linspace(low, high, math.ceil((high - low) / broadening * POINTS_PER_BROADENING) + 1)


class EnergyNodes:
    """Energies E_k, and series φ_k in H̃ with F(E) = Σ φ_k(E) F(E_k) for each of Kubo's kernels.

    Outside the `window` of chemical potentials the kernels are smooth on the scale of the distance
    from it. So the nodes are even in an angle s, which is Chebyshev's θ with those parts shrunk,
    and φ_k is the cosine series in s that is 1 at node k and 0 at the others.
    """

    def __init__(
        self, centre: float, radius: float, window: tuple[float, float], width: float, terms: int
    ) -> None:
        self.centre, self.radius, self.terms = centre, radius, terms
        self._ends = window[0] - _FINE_MARGIN * width, window[1] + _FINE_MARGIN * width
        angles = np.linspace(0, math.pi, min(2 * terms, _MOST_ANGLES) + 1)
        self.count = math.ceil(self._frequency(angles).mean()) + 1

    @cached_property
    def energies(self) -> np.ndarray:
        """The energies E_k of the nodes, from the highest to the lowest."""
        grid, stretched, _ = self._stretched
        targets = np.pi * (np.arange(self.count) + 0.5) / self.count
        angles = np.interp(targets, stretched, grid)
        for _ in range(3):  # Newton's method, on the series of s
            misses = self._angle_at(angles) - targets
            angles -= misses * self._stretched[2][0] / self._frequency(angles)
        return self.centre + self.radius * np.cos(angles)

    @cached_property
    def series(self) -> np.ndarray:
        """The Chebyshev coefficients of each φ_k, of shape (node, term)."""
        _, stretched, _ = self._stretched
        count, size = self.count, len(stretched) - 1
        found = np.empty((count, self.terms))
        for start in range(0, count, _AT_ONCE):
            nodes = np.pi * (np.arange(start, min(start + _AT_ONCE, count))[:, None] + 0.5) / count
            values = _dirichlet(stretched - nodes, count) + _dirichlet(stretched + nodes, count)
            spectrum = np.fft.irfft(values, 2 * size)[:, : self.terms]
            found[start : start + _AT_ONCE] = 2 * spectrum
        found[:, 0] /= 2
        return found

    def _frequency(self, angles: np.ndarray) -> np.ndarray:
        """Return the highest frequency along θ that any of Kubo's kernels has at these angles."""
        place = np.cos(angles)
        low, high = ((end - self.centre) / self.radius for end in self._ends)
        soft = 0.25 * _GRADING / self.terms
        beyond = soft * (np.logaddexp(0, (place - high) / soft - 2))
        beyond += soft * (np.logaddexp(0, (low - place) / soft - 2))
        return 1 / np.hypot(1 / self.terms, beyond / _GRADING)

    @cached_property
    def _stretched(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An even grid of θ from 0 to π, s on it, and the cosine series of `_frequency`."""
        size = 2 * self.terms
        grid = np.linspace(0, math.pi, size + 1)
        cosines = np.fft.irfft(self._frequency(grid), 2 * size)[: size + 1]
        sines = np.append(0, cosines[1:] / np.arange(1, size + 1))
        wiggle = 2 * size * np.fft.irfft(-1j * sines, 2 * size)[: size + 1]
        return grid, grid + wiggle / cosines[0], cosines

    def _angle_at(self, angles: np.ndarray) -> np.ndarray:
        """Return the stretched angle s at any θ, from its series."""
        cosines = self._stretched[2]
        orders = np.arange(1, len(cosines) - 1)
        wiggle = [np.sin(angle * orders) @ (cosines[1:-1] / orders) for angle in angles]
        return angles + 2 * np.array(wiggle) / cosines[0]


def _dirichlet(angle: np.ndarray, count: int) -> np.ndarray:
    """Return Dirichlet's kernel (½ + Σ cos(j angle)) / count, for j from 1 to count − 1."""
    turns = angle / (2 * math.pi)
    return (1 - 0.5 / count) * np.sinc((2 * count - 1) * turns) / np.sinc(turns)


def exact_moments(hamiltonian: Hamiltonian, nodes: EnergyNodes) -> tuple[np.ndarray, ...]:
    """Return the arguments of `KuboFormula.curves` with exact traces, from all eigenstates."""

    def series_at(energies: np.ndarray) -> np.ndarray:
        angles = np.arccos(np.clip(energies / nodes.radius, -1, 1))
        return np.cos(np.outer(np.arange(nodes.terms), angles))

    matrix, neutral = hamiltonian.matrices()[0], hamiltonian.neutral_matrix()
    # Unlike scipy's, numpy's LAPACK lets other threads run, and so lets a run hear of a stop.
    of_neutral = np.linalg.eigvalsh(neutral.toarray()) if (matrix != neutral).nnz else None
    energies, states = np.linalg.eigh(matrix.toarray())
    polynomials = series_at(energies - nodes.centre)
    cardinal, density = nodes.series @ polynomials, polynomials.sum(axis=1)
    along_x, along_y = (
        states.conj().T @ (hamiltonian.velocity_matrix(axis) @ states) for axis in (0, 1)
    )
    pairs = (along_x, along_x), (along_y, along_y), (along_x, along_y)
    products = (first * second.T for first, second in pairs)
    moments = np.array([cardinal @ (each.real + each.imag) @ cardinal.T for each in products])
    return moments, density, series_at(energies if of_neutral is None else of_neutral).sum(axis=1)


def cartesian(moments: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the moments of v_x and v_y, from those of the coordinates along the box's sides.

    The columns of `directions` are the sides' unit vectors S, so the tensor becomes S σ Sᵀ.
    """
    if np.array_equal(directions, np.eye(2)):
        return moments
    # A swap of the two velocities transposes the moments.
    tensor = np.array([[moments[0], moments[2]], [moments[2].T, moments[1]]])
    turned = np.einsum("ia,jb,ab...->ij...", directions, directions, tensor)
    return turned[[0, 1, 0], [0, 1, 1]]


class KuboFormula:
    """The formula at some `energies`, on an `area` in the square of ħv_F over their unit."""

    def __init__(
        self, nodes: EnergyNodes, energies: np.ndarray, broadening: float, area: float
    ) -> None:
        self._nodes, self._energies, self._broadening = nodes, energies, broadening
        self._area, time = area, flight_time(broadening)
        squares = np.subtract.outer(nodes.energies, nodes.energies) ** 2
        np.fill_diagonal(squares, 1.0)  # where f_a − f_b is 0
        self._kernel = -np.expm1(-squares * time**2) / squares
        self._at_nodes = _Occupation(nodes.energies[::-1], energies, broadening)
        levels, _ = quadrature(np.zeros(nodes.terms), nodes.centre, nodes.radius)
        self._at_levels = _Occupation(levels, energies, broadening)

    def curves(self, moments: np.ndarray, density: np.ndarray, neutral: np.ndarray) -> np.ndarray:
        """Return the curves of one valley, of shape (part, energy), from its moments.

        `moments` has v_x with v_x, v_y with v_y, and v_x with v_y. The last holds its real part,
        which is symmetric, plus its imaginary part, which is antisymmetric. `density` has
        Chebyshev's moments of H. `neutral` has those of H without its on-site terms, about the
        centre 0: its states below 0 are those of a neutral sheet.
        """
        nodes, found = self._nodes, np.zeros((len(PARTS), len(self._energies)))
        rising = moments[:, ::-1, ::-1]
        for part, near, _, lines in self._at_nodes.pieces:
            found[:HALL, part] = np.sum(rising[:, near, near] @ lines * lines, axis=1)
        found[:HALL] *= 2 * math.pi**2 / self._area
        curvature = np.sum((moments[2] - moments[2].T) * self._kernel, axis=1)
        found[HALL] = 2 * math.pi / self._area * self._at_nodes.below(curvature[::-1])

        _, weights = quadrature(density, nodes.centre, nodes.radius)
        levels, of_neutral = quadrature(neutral, 0.0, nodes.radius)
        found[STATES] = self._at_levels.below(weights)
        found[STATES] -= of_neutral @ _step(-levels / self._broadening)
        for part, near, _, lines in self._at_levels.pieces:
            found[DOS, part] = weights[near] @ lines
        return found


class _Occupation:
    """The filling of rising, broadened `levels` at each of `energies`, kept in narrow bands."""

    def __init__(self, levels: np.ndarray, energies: np.ndarray, broadening: float) -> None:
        self.pieces = []
        for start in range(0, len(energies), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            ends = energies[part][[0, -1]] + np.array([-TAIL, TAIL]) * broadening
            near = slice(*levels.searchsorted(ends))
            offsets = energies[part] - levels[near, None]
            steps = _step(offsets / broadening)
            self.pieces.append((part, near, steps, gaussian(offsets, broadening)))

    def below(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the weights of the filled levels, at each energy."""
        sums = (weights[: n.start].sum() + weights[n] @ steps for _, n, steps, _ in self.pieces)
        return np.concatenate(list(sums))


def _step(offsets: np.ndarray) -> np.ndarray:
    """Return the integral of a Gaussian of width 1."""
    found, near = (offsets > 0).astype(float), np.abs(offsets) < TAIL
    found[near] = [math.erfc(-offset / math.sqrt(2)) / 2 for offset in offsets[near].tolist()]
    return found
