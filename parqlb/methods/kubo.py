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
from typing import NamedTuple

import numpy as np

from parqlb.methods.moments import POINTS_PER_BROADENING, TAIL, gaussian, quadrature
from parqlb.methods.node_share import NodeShare
from parqlb.model.fields import is_zero
from parqlb.operators.hamiltonian import Hamiltonian

#: In this order along the axis "part" of all curves. σ_xy is `shear` + `hall`.
PARTS = XX, YY, SHEAR, HALL, STATES, DOS = range(6)
#: Terms, times the broadening over the spectrum's radius. They leave 5e-6 of σ_H's kernel.
TERMS = 6.2
# In broadenings beyond the chemical potentials: how far the curves reach, where a Gaussian has
# fallen to 1e-8.
_CURVE_MARGIN = 6.0
_MOST_ANGLES = 2**21  # that are tried to count the nodes, so that an absurd plan is refused quickly
#: The nodes, and the energies of a curve, that go into one temporary array.
NODES_AT_ONCE, _ENERGIES_AT_ONCE = 16, 128


class Grading(NamedTuple):
    """How closely the nodes and their series are cut to what `TERMS` can give.

    Beyond the chemical potentials, the nodes stay dense for a `margin` of so many broadenings.
    Further out there are `density` / π nodes for each factor e in the distance.
    """

    margin: float
    density: float
    #: The number of terms is rounded up to a multiple of this even number.
    multiple: float = 48


#: Against much denser nodes on six sheets, the first added under 1e-8 of Drude's σ to σ_xx and the
#: second 1e-6. Neither changed what `TERMS` leaves in σ_H. The second has 15% fewer nodes.
GENEROUS, LEAN = Grading(3.0, 12.0), Grading(2.5, 7.0, 4)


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
        self,
        centre: float,
        radius: float,
        window: tuple[float, float],
        width: float,
        terms: int,
        grading: Grading = GENEROUS,
    ) -> None:
        self.centre, self.radius, self.terms = centre, radius, terms
        self._density = grading.density
        self._ends = window[0] - grading.margin * width, window[1] + grading.margin * width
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

    def series(self, rows: slice = slice(None)) -> np.ndarray:
        """Return the Chebyshev coefficients of some of the φ_k, of shape (node, term)."""
        _, stretched, _ = self._stretched
        count, size, numbers = self.count, len(stretched) - 1, np.arange(self.count)[rows, None]
        sine, cosine = np.sin(stretched / 2), np.cos(stretched / 2)
        wave, found = np.cos(count * stretched), np.empty((len(numbers), self.terms))
        for start in range(0, len(numbers), NODES_AT_ONCE):
            k = numbers[start : start + NODES_AT_ONCE]
            nodes = np.pi * (k + 0.5) / count
            # φ_k = (−1)^k sin s_k cos(count s) / count (cos s − cos s_k), which needs no new sine.
            a, b = sine * np.cos(nodes / 2), cosine * np.sin(nodes / 2)
            with np.errstate(divide="ignore", invalid="ignore"):
                values = (-1.0) ** k * np.sin(nodes) / (2 * count) * wave / ((b - a) * (b + a))
            # Beside its node that is 0 / 0, and Dirichlet's kernels give it instead.
            near = stretched.searchsorted(nodes) + np.array([-1, 0])
            there = (_dirichlet(stretched[near] + sign * nodes, count) for sign in (-1, 1))
            np.put_along_axis(values, near, np.add(*there), axis=1)
            found[start : start + len(k)] = 2 * np.fft.irfft(values, 2 * size)[:, : self.terms]
        found[:, 0] /= 2
        return found

    def _frequency(self, angles: np.ndarray) -> np.ndarray:
        """Return the highest frequency along θ that any of Kubo's kernels has at these angles."""
        place = np.cos(angles)
        low, high = ((end - self.centre) / self.radius for end in self._ends)
        soft = 0.25 * self._density / self.terms
        beyond = soft * (np.logaddexp(0, (place - high) / soft - 2))
        beyond += soft * (np.logaddexp(0, (low - place) / soft - 2))
        return 1 / np.hypot(1 / self.terms, beyond / self._density)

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
        weights = np.append(0, cosines[1:-1] / np.arange(1, len(cosines) - 1))
        coarse, fine = _waves(angles, len(weights))
        weights = np.append(weights, np.zeros(len(coarse) * len(fine) - len(weights)))
        wiggle = np.sum(weights.reshape(len(coarse), -1) @ fine * coarse, axis=0).imag
        return angles + 2 * wiggle / cosines[0]


def _waves(angles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two short tables, so that exp(inθ) = coarse[n // len(fine)] × fine[n % len(fine)]."""
    step = math.isqrt(count) + 1
    coarse, fine = np.arange(0, count, step), np.arange(step)
    return np.exp(1j * np.outer(coarse, angles)), np.exp(1j * np.outer(fine, angles))


def _dirichlet(angle: np.ndarray, count: int) -> np.ndarray:
    """Return Dirichlet's kernel (½ + Σ cos(j angle)) / count, for j from 1 to count − 1."""
    turns = angle / (2 * math.pi)
    return (1 - 0.5 / count) * np.sinc((2 * count - 1) * turns) / np.sinc(turns)


def exact_moments(
    hamiltonian: Hamiltonian, nodes: EnergyNodes, series: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the arguments of `KuboFormula.curves` with exact traces, from all eigenstates."""

    def waves_at(energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _waves(np.arccos(np.clip(energies / nodes.radius, -1, 1)), nodes.terms)

    matrix = hamiltonian.matrices()[0]
    # Unlike scipy's, numpy's LAPACK lets other threads run, and so lets a run hear of a stop.
    energies, states = np.linalg.eigh(matrix.toarray())
    of_neutral = energies
    if has_on_site_terms(hamiltonian):
        of_neutral = np.linalg.eigvalsh(hamiltonian.neutral_matrix().toarray())
    coarse, fine = waves_at(energies - nodes.centre)
    polynomials = np.concatenate([(each * fine).real for each in coarse])[: nodes.terms]
    cardinal, density = series @ polynomials, polynomials.sum(axis=1)
    # Both velocities are Hermitian, so one product of dense matrices gives them, as v_x + i v_y.
    circular = hamiltonian.velocity_matrix(0) + 1j * hamiltonian.velocity_matrix(1)
    half = states.conj().T @ (circular / 2 @ states)
    along_x = half + half.conj().T
    along_y = 1j * (along_x - 2 * half)
    del half, states
    pairs = (along_x, along_x), (along_y, along_y), (along_x, along_y)
    products = (first * second.T for first, second in pairs)
    moments = np.array([cardinal @ (each.real + each.imag) @ cardinal.T for each in products])
    coarse, fine = waves_at(of_neutral)
    return moments, density, (coarse @ fine.T).real.ravel()[: nodes.terms]


def has_on_site_terms(hamiltonian: Hamiltonian) -> bool:
    """Tell whether H differs from that of the neutral sheet, as the shapes on a few sites show."""
    sheet, sites = hamiltonian.sheet, np.arange(2)
    places = sheet.lattice.x(sites), sheet.lattice.y(sites)
    fields = (sheet.on_site(f, *places, checked=False) for f, _ in hamiltonian.sector.terms)
    return not all(map(is_zero, fields))


def cartesian(moments: np.ndarray, directions: np.ndarray, share: NodeShare) -> np.ndarray:
    """Return the moments of v_x and v_y, from those of the coordinates along the box's sides.

    The columns of `directions` are the sides' unit vectors S, so the tensor becomes S σ Sᵀ.
    """
    if np.array_equal(directions, np.eye(2)):
        return moments
    # A swap of the two velocities transposes the moments.
    tensor = np.array([[moments[0], moments[2]], [share.transposed(moments[2]), moments[1]]])
    return np.einsum("ia,ib,ab...->i...", directions[[0, 1, 0]], directions[[0, 1, 1]], tensor)


class KuboFormula:
    """The formula at some `energies`, on an `area` in the square of ħv_F over their unit.

    The ranks of a group share its matrices, as they do the moments.
    """

    def __init__(
        self,
        nodes: EnergyNodes,
        share: NodeShare,
        energies: np.ndarray,
        broadening: float,
        area: float,
    ) -> None:
        self._nodes, self._share, self._count = nodes, share, len(energies)
        self._broadening, self._area, time = broadening, area, flight_time(broadening)
        squares = np.subtract.outer(nodes.energies[share.own], nodes.energies) ** 2
        self._kernel = np.zeros_like(squares)  # on the diagonal f_a − f_b is 0
        np.divide(-np.expm1(-squares * time**2), squares, self._kernel, where=squares > 0)
        levels, _ = quadrature(np.zeros(nodes.terms), nodes.centre, nodes.radius)
        parts = [slice(n, n + _ENERGIES_AT_ONCE) for n in range(0, self._count, _ENERGIES_AT_ONCE)]
        self._at_nodes, self._at_levels = (
            [_Band(each, energies, part, broadening) for part in parts]
            for each in (nodes.energies[::-1], levels)
        )

    def curves(self, moments: np.ndarray, density: np.ndarray, neutral: np.ndarray) -> np.ndarray:
        """Return the curves of one valley, of shape (part, energy). Collective over the group.

        `moments` has this rank's rows of v_x with v_x, v_y with v_y, and v_x with v_y. The last
        holds its real part, which is symmetric, plus its imaginary part, which is antisymmetric.
        `density` has Chebyshev's moments of H. `neutral` has those of H without its on-site terms,
        about the centre 0: its states below 0 are those of a neutral sheet.
        """
        nodes, share, found = self._nodes, self._share, np.zeros((len(PARTS), self._count))
        rising, first = moments[:, ::-1, ::-1], nodes.count - share.own.stop
        for band in self._at_nodes:
            near = band.near
            if (low := max(first, near.start)) < (high := min(first + share.length, near.stop)):
                right = rising[:, low - first : high - first, near] @ band.lines
                left = band.lines[low - near.start : high - near.start]
                found[:HALL, band.part] = 2 * math.pi**2 / self._area * np.sum(left * right, axis=1)
        weighted = moments[2] * self._kernel
        curvature = -weighted.sum(axis=0)
        curvature[share.own] += weighted.sum(axis=1)
        curvature = 2 * math.pi / self._area * share.team.sum(curvature)[::-1]

        _, weights = quadrature(density, nodes.centre, nodes.radius)
        levels, of_neutral = quadrature(neutral, 0.0, nodes.radius)
        in_neutral = of_neutral @ _step(-levels / self._broadening)
        for index in range(share.rank, len(self._at_nodes), share.size):
            band = self._at_levels[index]
            found[HALL, band.part] = self._at_nodes[index].below(curvature)
            found[STATES, band.part] = band.below(weights) - in_neutral
            found[DOS, band.part] = weights[band.near] @ band.lines
        return share.team.sum(found)


class _Band:
    """The rising, broadened `levels` that are near one `part` of the energies of a curve.

    Its matrices are made only on the ranks that use them.
    """

    def __init__(
        self, levels: np.ndarray, energies: np.ndarray, part: slice, broadening: float
    ) -> None:
        ends = energies[part][[0, -1]] + np.array([-TAIL, TAIL]) * broadening
        self.part, self.near = part, slice(*levels.searchsorted(ends))
        self._energies, self._levels = energies[part], levels[self.near, None]
        self._broadening = broadening

    @cached_property
    def lines(self) -> np.ndarray:
        """The Gaussian of each level at each energy."""
        return gaussian(self._energies - self._levels, self._broadening)

    def below(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the weights of the filled levels, at each energy."""
        return weights[: self.near.start].sum() + weights[self.near] @ self._filling

    @cached_property
    def _filling(self) -> np.ndarray:
        return _step((self._energies - self._levels) / self._broadening)


def _step(offsets: np.ndarray) -> np.ndarray:
    """Return the integral of a Gaussian of width 1."""
    found, near = (offsets > 0).astype(float), np.abs(offsets) < TAIL
    found[near] = np.fromiter(map(math.erfc, (-offsets[near] / math.sqrt(2)).tolist()), float) / 2
    return found
