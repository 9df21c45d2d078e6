"""A Fourier-collocation solver of the Dirac equation, which shares no code with parqlb.

    H = Σ_i ½ {σx v_1^i + τ σy v_2^i, p_i − 𝒜_i} + σz (m − V) + U,    𝒜 = q A + τ v⁻¹ A*

Derivatives are FFTs and the evolution is a Chebyshev series, so on smooth periodic fields the
error is near round-off. The surface comes with its analytic derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal, special


def nothing(x, y):
    return 0.0


@dataclass(frozen=True)
class Problem:
    """A periodic box in natural units. Each function takes (x, y)."""

    lx: float
    ly: float
    kind: str = "graphene"
    slope: Callable = lambda x, y: (0.0, 0.0)  # ∂h/∂x, ∂h/∂y
    stretch: Callable = lambda x, y: (0.0, 0.0, 0.0)  # u_xx, u_xy, u_yy
    ax: Callable = nothing
    ay: Callable = nothing
    potential: Callable = nothing
    scalar_potential: Callable = nothing
    mass: float = 0.0
    charge: float = -1.0
    beta: float = 1.0
    bond_length: float | None = None
    zigzag_angle: float = 0.0


class Solver:
    """One valley on a grid of `shape`. Spinors are Ψ, of shape (2, nx, ny)."""

    def __init__(self, problem, shape, valley=+1):
        self.shape, self.valley = shape, valley
        sides = problem.lx, problem.ly
        axes = [
            side * (np.arange(n) / n - 0.5) * (n > 1) for side, n in zip(sides, shape, strict=True)
        ]
        self.x, self.y = x, y = np.meshgrid(*axes, indexing="ij")
        self.cell_area = problem.lx * problem.ly / x.size
        self.k = np.meshgrid(*map(_wave_numbers, shape, sides), indexing="ij")

        def on_grid(*values):
            return np.stack([value + 0 * x for value in values], axis=-1)

        slope = on_grid(*problem.slope(x, y))
        tilt = slope[..., :, None] * slope[..., None, :]
        self.vector = problem.charge * on_grid(problem.ax(x, y), problem.ay(x, y))
        if problem.kind == "curved":
            values, vectors = np.linalg.eigh(np.eye(2) + tilt)
            self.v = (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
            self.weight = values.prod(axis=-1) ** 0.25
        else:
            uxx, uxy, uyy = problem.stretch(x, y)
            stretch = on_grid(uxx, uxy, uxy, uyy).reshape(*shape, 2, 2)
            strain = stretch + tilt / 2
            self.v = np.eye(2) + stretch - problem.beta * strain
            self.weight = np.ones(shape)
            if problem.bond_length:
                pseudo = _pseudo_potential(problem, strain)[..., None]
                self.vector += valley * np.linalg.solve(self.v, pseudo)[..., 0]
        self.mass = problem.mass - problem.scalar_potential(x, y) + 0 * x
        self.potential = problem.potential(x, y) + 0 * x
        # σx v_1^i + τ σy v_2^i has this below its diagonal, and the conjugate above.
        self._lower = [self.v[..., 0, i] + 1j * valley * self.v[..., 1, i] for i in (0, 1)]

    def kinetic_momentum(self, phi, axis):
        """(p − 𝒜) φ along one axis."""
        p_phi = fft.ifft(self.k[axis] * fft.fft(phi, axis=axis - 2), axis=axis - 2)
        return p_phi - self.vector[..., axis] * phi

    def velocity(self, phi, axis):
        """(σx v_1^i + τ σy v_2^i) φ for the axis i."""
        return np.stack([self._lower[axis].conj() * phi[1], self._lower[axis] * phi[0]])

    def hamiltonian(self, phi):
        """H φ, where φ = (det g)^(1/4) Ψ."""
        result = np.stack([self.potential + self.mass, self.potential - self.mass]) * phi
        for axis in (0, 1):
            result += self.velocity(self.kinetic_momentum(phi, axis), axis) / 2
            result += self.kinetic_momentum(self.velocity(phi, axis), axis) / 2
        return result

    def normalise(self, psi):
        return psi / np.sqrt(self.cell_area * np.sum(abs(self.weight * psi) ** 2))

    def evolve(self, psi, time):
        """exp(−iHt) Ψ = Σ_n (2 − δ_n0) (−i)^n J_n(Rt) T_n(H/R) Ψ, with R a bound on H."""
        radius = np.max(abs(self.mass) + abs(self.potential)) + sum(
            abs(self._lower[i]).max() * (abs(self.k[i]).max() + abs(self.vector[..., i]).max())
            for i in (0, 1)
        )
        orders = np.arange(int(radius * time + 12 * (radius * time) ** (1 / 3) + 10))
        weights = 2 * (-1j) ** (orders % 4) * special.jv(orders, radius * time)
        previous = (self.weight * psi).astype(complex)
        present = self.hamiltonian(previous) / radius
        result = weights[0] / 2 * previous + weights[1] * present
        for weight in weights[2:]:
            previous, present = present, 2 / radius * self.hamiltonian(present) - previous
            result += weight * present
        return result / self.weight

    def energies(self):
        """All eigenvalues of H, by dense diagonalisation."""
        basis = np.eye(2 * self.x.size, dtype=complex).reshape(-1, 2, *self.shape)
        return np.linalg.eigvalsh([self.hamiltonian(vector).ravel() for vector in basis])


def interpolate(values, shape):
    """Values on another grid of the same box, by Fourier series; x and y are the last axes."""
    return signal.resample(signal.resample(values, shape[0], axis=-2), shape[1], axis=-1)


def _wave_numbers(count, side):
    modes = fft.fftfreq(count, 1 / count)
    return 2 * np.pi / side * np.where(2 * abs(modes) == count, 0, modes)


def _pseudo_potential(problem, strain):
    """A*_x − i A*_y = (β / 2a) (ε_xx − ε_yy + 2i ε_xy) exp(−3iθ)."""
    shear = strain[..., 0, 0] - strain[..., 1, 1] + 2j * strain[..., 0, 1]
    turned = shear * np.exp(-3j * np.radians(problem.zigzag_angle))
    return problem.beta / (2 * problem.bond_length) * np.stack([turned.real, -turned.imag], axis=-1)
