"""Sheets in nm, fs and meV, and five solvers for them, none of which shares code with parqlb.

| Solver | Takes |
|---|---|
| plane waves with exact Fourier coefficients | a periodic box |
| Landau levels | a magnetic torus |
| radial differences | one round object, far from its images |
| Riccati's equation for the reflection matrix | a flat sheet between two leads |
| Fourier collocation, from `spectral` | an evolution |

Each has a `refinement`: 0, 1, 2 and so on. It raises all of the solver's cut-offs together, so the
change from one refinement to the next measures the solver's own error.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import spectral
from scipy import fft, linalg, special

HBAR = 658.2119569509067  # in meV fs, and likewise ħv_F in meV nm and ħ/e in T nm²
BETA, BOND_LENGTH = 3.37, 0.142


# Shapes: the fields of a sheet, with their Fourier coefficients


class Box(NamedTuple):
    lx: float
    ly: float

    @property
    def area(self):
        return self.lx * self.ly

    def sites(self, nx, ny):
        """The x of a grid as a column, and its y as a row."""
        return self.lx * (np.arange(nx)[:, None] / nx - 0.5), self.ly * (np.arange(ny) / ny - 0.5)


@dataclass(frozen=True)
class Shape:
    """A function of (x, y) with the periods of the box. One with steps overrides its integrals."""

    box: Box

    is_uniform_along_y = False

    @property
    def extent(self):
        """The interval of x outside of which it vanishes."""
        return -self.box.lx / 2, self.box.lx / 2

    def harmonics(self, m, n):
        """The coefficients of exp(2πi (mx/lx + ny/ly))."""
        return self._spectrum[m, n] * (-1.0) ** (m + n)

    def section(self, x, n):
        """The coefficients of exp(2πi ny/ly) on the line at x."""
        values = self(np.array([[x]]), self.box.sites(1, 256)[1][None])
        return fft.fft(values[0], norm="forward")[n] * (-1.0) ** n

    def band_limited(self, size):
        """Its values on size × size sites, without the harmonics that these cannot hold."""
        m = np.rint(fft.fftfreq(size, 1 / size)).astype(int)
        factor = (-1.0) ** m * (2 * abs(m) < size)
        kept = self.harmonics(m[:, None], m) * np.outer(factor, factor)
        return fft.ifft2(kept, norm="forward").real

    def slope(self, x, y, step=1e-4):
        along_x = self(x + step, y) - self(x - step, y)
        along_y = self(x, y + step) - self(x, y - step)
        return along_x / (2 * step), along_y / (2 * step)

    @cached_property
    def _spectrum(self):
        x, y = self.box.sites(2**17, 1) if self.is_uniform_along_y else self.box.sites(512, 512)
        return fft.fft2(self(x, y[None]) + 0 * x * y, norm="forward")


@dataclass(frozen=True)
class Waves(Shape):
    terms: tuple  # of (amplitude, periods along x, periods along y, phase)

    def __call__(self, x, y):
        u, v = 2 * np.pi * x / self.box.lx, 2 * np.pi * y / self.box.ly
        return sum(size * np.cos(m * u + n * v + phase) for size, m, n, phase in self.terms)


@dataclass(frozen=True)
class Window(Shape):
    """Another shape, which fades out before the leads."""

    shape: Shape

    def __call__(self, x, y):
        return self.shape(x, y) * np.exp(-((x / (0.24 * self.box.lx)) ** 4))


@dataclass(frozen=True)
class Strain(Shape):
    """The component ½ ∂_i h ∂_j h of a height's strain."""

    height: Shape
    i: int
    j: int

    @property
    def is_uniform_along_y(self):
        return self.height.is_uniform_along_y

    def __call__(self, x, y):
        slope = self.height.slope(x, y)
        return slope[self.i] * slope[self.j] / 2


@dataclass(frozen=True)
class Spot(Shape):
    """One object in each box. A round one is given by its `profile` along the radius."""

    size: float
    radius: float
    centre: tuple

    def __call__(self, x, y):
        return self.size * self.profile(np.hypot(self._offset(x, 0), self._offset(y, 1)))

    def _offset(self, position, axis):
        side = self.box[axis]
        return (position - self.centre[axis] + side / 2) % side - side / 2


class Hill(Spot):
    def profile(self, r):
        return np.exp(-((r / self.radius) ** 2) / 2)


class Cone(Spot):
    def profile(self, r):
        return np.maximum(0, 1 - r / self.radius)


class Coulomb(Spot):
    """size / r, which is level within the radius and screened well before the edge of the box."""

    def profile(self, r):
        return np.exp(-((4 * r / min(self.box)) ** 4)) / np.maximum(r, self.radius)


class Ridge(Spot):
    """A parabola along x, with a kink at each foot."""

    is_uniform_along_y = True

    def __call__(self, x, y):
        return self.size * np.maximum(0, 1 - (self._offset(x, 0) / self.radius) ** 2)


class Plateau(Spot):
    """A constant on a patch whose `chord` along y and whose Fourier `transform` are known."""

    @property
    def extent(self):
        return self.centre[0] - self.radius, self.centre[0] + self.radius

    def harmonics(self, m, n):
        kx, ky = 2 * np.pi * m / self.box.lx, 2 * np.pi * n / self.box.ly
        shift = np.exp(-1j * (kx * self.centre[0] + ky * self.centre[1]))
        return self.size * self.transform(kx, ky) * shift / self.box.area

    def section(self, x, n):
        share = self.chord(x - self.centre[0]) / self.box.ly
        shift = np.exp(-2j * np.pi * n * self.centre[1] / self.box.ly)
        return self.size * share * np.sinc(n * share) * shift


class Disc(Plateau):
    def profile(self, r):
        return 1.0 * (r < self.radius)

    def chord(self, x):
        return 2 * math.sqrt(max(0, self.radius**2 - x**2))

    def transform(self, kx, ky):
        phase = np.hypot(kx, ky) * self.radius + 1e-30
        return 2 * np.pi * self.radius**2 * special.j1(phase) / phase


class Square(Plateau):
    def __call__(self, x, y):
        distance = np.maximum(abs(self._offset(x, 0)), abs(self._offset(y, 1)))
        return self.size * (distance < self.radius)

    def chord(self, x):
        return 2 * self.radius

    def transform(self, kx, ky):
        sinc_x, sinc_y = (np.sinc(k * self.radius / np.pi) for k in (kx, ky))
        return 4 * self.radius**2 * sinc_x * sinc_y


class Stripe(Plateau):
    is_uniform_along_y = True

    def __call__(self, x, y):
        return self.size * (abs(self._offset(x, 0)) < self.radius)

    def transform(self, kx, ky):
        return 2 * self.radius * self.box.ly * np.sinc(kx * self.radius / np.pi) * (ky == 0)


@dataclass(frozen=True)
class Sample:
    """One valley of a sheet of graphene. The fields mean what those of `parqlb.Sheet` do."""

    box: Box
    potential: Shape | None = None
    scalar_potential: Shape | None = None
    height: Shape | None = None
    mass: float = 0.0
    zigzag_angle: float = 0.0
    flux_quanta: int = 0
    valley: int = 1
    is_isolated: bool = False  # it has one round object, whose images do not matter

    @property
    def shapes(self):
        return [shape for shape in (self.potential, self.scalar_potential, self.height) if shape]

    @property
    def b(self):
        """The magnetic field, in T."""
        return 2 * np.pi * HBAR * self.flux_quanta / self.box.area

    @cached_property
    def strain(self):
        """The shapes ε_xx, ε_xy and ε_yy."""
        pairs = (0, 0), (0, 1), (1, 1)
        return [self.height and Strain(self.box, self.height, *pair) for pair in pairs]


# Bases: each has a size, a matrix for each momentum and for each shape, and values at points


class PlaneWaves:
    def __init__(self, box, m, n, twist):
        self.m, self.n, self.box, self.size = m, n, box, len(m)
        self.k = 2 * np.pi * (m + twist[0]) / box.lx, 2 * np.pi * (n + twist[1]) / box.ly
        self.kept = np.ones(2 * self.size, bool)

    @classmethod
    def in_circle(cls, box, count, twist):
        """About `count` waves, whose phase gains 2π times the `twist` across the box."""
        m, n = np.mgrid[-40:41, -40:41]
        squares = ((m + twist[0]) / box.lx) ** 2 + ((n + twist[1]) / box.ly) ** 2
        inside = np.pi * squares * box.area <= count
        return cls(box, m[inside], n[inside], twist)

    def along_momentum(self, matrix, axis):
        """½ {matrix, Π} for one axis."""
        return matrix * np.add.outer(self.k[axis], self.k[axis]) / 2

    def matrix(self, shape):
        return shape.harmonics(self.m[:, None] - self.m, self.n[:, None] - self.n)

    def at(self, x, y):
        return np.exp(1j * (x * self.k[0] + y * self.k[1])) / math.sqrt(self.box.area)


class LandauLevels:
    """The lowest levels of Π = (p_x, p_y + Bx), with a state for each flux quantum."""

    def __init__(self, sample, count, twist):
        self.box, self.quanta, self.twist = sample.box, sample.flux_quanta, twist
        self.field, self.levels = sample.b / HBAR, math.ceil(count / self.quanta)
        self.size = self.levels * self.quanta
        lowering = np.diag(np.sqrt(self.field / 2 * np.arange(1, self.levels)), 1)
        lowering = np.kron(lowering, np.eye(self.quanta))
        self.momenta = -1j * (lowering - lowering.T), lowering + lowering.T
        # The top level of one sublattice lacks its partner, and would pass for a zero mode.
        self.kept = np.ones(2 * self.size, bool)
        end = self.size if sample.valley > 0 else 2 * self.size
        self.kept[end - self.quanta : end] = False

    def along_momentum(self, matrix, axis):
        return (matrix @ self.momenta[axis] + self.momenta[axis] @ matrix) / 2

    def matrix(self, shape):
        values = self._on_sites
        weights = shape.band_limited(len(values)).ravel() * self.box.area / len(values) ** 2
        values = values.reshape(-1, self.size)
        return values.conj().T * weights @ values

    def at(self, x, y):
        values = self._on_grid(np.array([x]), np.array([y]))
        return values[0, 0]

    @cached_property
    def _on_sites(self):
        wave_number = math.sqrt(self.field) * (math.sqrt(2 * self.levels) + 3)
        size = math.ceil(2 * wave_number * max(self.box) / np.pi)
        x, y = self.box.sites(size, size)
        return self._on_grid(x.ravel(), y)

    def _on_grid(self, x, y):
        """Each state is a sum of oscillator states along x, one for each image of the box."""
        root = math.sqrt(self.field)
        most = math.ceil((math.sqrt(2 * self.levels) + 6) / (root * self.box.lx)) + 2
        image = np.arange(-most, most + 1)[:, None]
        k = 2 * np.pi * (np.arange(self.quanta) + image * self.quanta + self.twist[1]) / self.box.ly
        along_x = _oscillator(self.levels, root * x[:, None, None] + k / root)
        along_y = np.exp(1j * (k * y[:, None, None] + 2 * np.pi * self.twist[0] * image))
        values = np.einsum("nxiq,yiq->xynq", along_x, along_y, optimize=True)
        return values.reshape(len(x), len(y), -1) * math.sqrt(root / self.box.ly)


def _oscillator(count, x):
    states = [0 * x, np.exp(-(x**2) / 2) / np.pi**0.25]
    for n in range(1, count):
        states.append(math.sqrt(2 / n) * x * states[-1] - math.sqrt(1 - 1 / n) * states[-2])
    return np.array(states[1:])


def _bases(sample, refinement, momenta):
    """The bases that do not mix, for momenta × momenta Bloch momenta; one is the box itself."""
    count = (110 if momenta == 1 else 45) * 1.7**refinement
    shifts = (np.arange(momenta) - (momenta - 1) / 2) / momenta
    for twist in itertools.product(shifts, shifts):
        if sample.flux_quanta:
            yield LandauLevels(sample, count, twist)
        elif all(shape.is_uniform_along_y for shape in sample.shapes):
            m = np.arange(-12 * 2**refinement, 12 * 2**refinement + 1)
            for n in range(-4 - refinement, 5 + refinement):
                yield PlaneWaves(sample.box, m, np.full_like(m, n), twist)
        else:
            yield PlaneWaves.in_circle(sample.box, count, twist)


def _operators(sample, basis):
    """The Hamiltonian in a basis, and ħ times the two velocities."""
    one, tau = np.eye(basis.size), sample.valley
    potential, scalar, xx, xy, yy = (
        basis.matrix(shape) if shape else 0 * one
        for shape in (sample.potential, sample.scalar_potential, *sample.strain)
    )
    speeds = one - BETA * (xx + 1j * tau * xy), 1j * tau * one - BETA * (xy + 1j * tau * yy)
    # τ (A*_x + iτ A*_y), by which the pseudo-gauge field joins the sublattices
    turn = np.exp(3j * tau * np.radians(sample.zigzag_angle))
    pseudo = tau * BETA / (2 * BOND_LENGTH) * (xx - yy - 2j * tau * xy) * turn
    hop = sum(basis.along_momentum(speed, axis) for axis, speed in enumerate(speeds)) - pseudo
    mass = sample.mass * one - scalar

    def joined(lower, on_a=0 * one, on_b=0 * one):
        whole = np.block([[on_a, HBAR * lower.conj().T], [HBAR * lower, on_b]])
        return whole[np.ix_(basis.kept, basis.kept)]

    return joined(hop, potential + mass, potential - mass), map(joined, speeds)


# What the eigenstates give


class Levels(NamedTuple):
    energies: np.ndarray
    densities: np.ndarray  # of the shape (point, sublattice, level)


def levels(sample, refinement, window, points=(), momenta=1):
    """All levels within the window, of momenta × momenta Bloch momenta together."""
    if sample.is_isolated:
        parts = _radial_levels(sample, refinement, window, points)
    else:
        bases = _bases(sample, refinement, momenta)
        parts = (_levels_in(basis, sample, window, points) for basis in bases)
    return Levels(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _levels_in(basis, sample, window, points):
    hamiltonian, _ = _operators(sample, basis)
    energies, vectors = linalg.eigh(hamiltonian, subset_by_value=tuple(window))
    spinors = np.zeros((2 * basis.size, len(energies)), complex)
    spinors[basis.kept] = vectors
    values = [basis.at(*point) @ spinors.reshape(2, basis.size, -1) for point in points]
    return Levels(energies, abs(np.reshape(values, (len(points), 2, len(energies)))) ** 2)


def _radial_levels(sample, refinement, window, points):
    """The two sublattices take turns along the radius, which makes H tridiagonal.

    A step must lie at a multiple of 0.2 nm. Every other refinement has its wall at the edge of the
    box and the others further out, so that their difference also bounds what the images do.
    """
    cell = 0.2 / 2**refinement
    wall = min(sample.box) * (0.5, 0.7)[refinement % 2]
    r = cell / 2 * np.arange(1, 2 * round(wall / cell))
    potential, scalar = (
        shape.size * (shape.profile(r - cell / 4) + shape.profile(r + cell / 4)) / 2 if shape else 0
        for shape in (sample.potential, sample.scalar_potential)
    )
    distances = [math.dist(point, sample.shapes[0].centre) for point in points]
    is_inner = np.arange(len(r)) % 2 == 0  # the sites of the sublattice that has the lower power
    turns = np.where(is_inner, 1, -1)
    for m, sign in itertools.product(range(8 + refinement), (1, -1)):
        field = sign * sample.valley * sample.b / HBAR
        exponent = (m + 0.5) * np.log(r) + field * r**2 / 4
        hops = HBAR / cell * np.exp(turns[:-1] * np.diff(exponent)) * turns[:-1]
        on_site = potential + sign * turns * (sample.mass - scalar)
        energies, vectors = linalg.eigh_tridiagonal(
            on_site, hops, select="v", select_range=window, tol=1e-7
        )
        densities = vectors**2 / (2 * np.pi * cell * r[:, None])
        inner = _interpolation(distances, r[::2]) @ densities[::2]
        outer = _interpolation(distances, np.append(0, r[1::2]))[:, 1:] @ densities[1::2]
        yield Levels(energies, np.stack([inner, outer][::sign], axis=1))


def _interpolation(wanted, known):
    """The matrix of linear interpolation."""
    index = np.arange(len(known))
    return np.maximum(0, 1 - abs(np.interp(wanted, known, index)[:, None] - index))


def gaussians(levels, energies, broadening):
    """Each level's line, with the shape (level, energy)."""
    offsets = (energies - levels[:, None]) / broadening
    return np.exp(-(offsets**2) / 2) / (math.sqrt(2 * np.pi) * broadening)


def conductivity(sample, refinement, energies, broadening, momenta=1):
    """σ_xx, σ_xy and σ_yy in e²/h, by the broadened formula of docs/method.md."""
    bases = _bases(sample, refinement, momenta)
    return sum(_kubo(sample, basis, energies, broadening) for basis in bases) / momenta**2


def _kubo(sample, basis, energies, broadening):
    hamiltonian, velocities = _operators(sample, basis)
    found, states = linalg.eigh(hamiltonian, driver="evd")
    vx, vy = (states.conj().T @ velocity @ states for velocity in velocities)
    lines = gaussians(found, energies, broadening)
    xx, xy, yy = (
        2 * np.pi**2 * np.sum((a * b.T).real @ lines * lines, axis=0)
        for a, b in ((vx, vx), (vx, vy), (vy, vy))
    )
    squares = np.subtract.outer(found, found) ** 2 + 1e-30
    kernel = -np.expm1(-np.pi * squares / (4 * broadening**2)) / squares
    filled = special.ndtr((energies - found[:, None]) / broadening)
    hall = 4 * np.pi * ((vx * vy.T).imag * kernel).sum(axis=1) @ filled
    # The mean mass leaves some Berry curvature in the sea below the cut-off.
    cut_off = HBAR * math.sqrt(2 * np.pi * len(found) / sample.box.area)
    x, y = (side * (np.arange(512) / 512 - 0.5) for side in sample.box)
    lowered = sample.scalar_potential
    mass = sample.mass - (np.mean(lowered(x[:, None], y[None, :])) if lowered else 0.0)
    deep_sea = -sample.valley * mass / (2 * math.hypot(cut_off, mass))
    return np.array([xx, xy + hall + deep_sea * sample.box.area, yy]) / sample.box.area


# Transmission and evolution


def conductance(sample, refinement, energies):
    """G in e²/h at positive energies, for a flat sheet with one shape between undoped leads.

    With a = ψ_A + ψ_B and b = ψ_A − ψ_B = R a, the Dirac equation is Riccati's:

        R′ = (k + iM) − i {E − U, R} − R (k − iM) R

    It is stepped from right to left in the angle whose cosine is x, in which a disc is smooth.
    """
    (shape,), most = sample.shapes, round(8 * 1.5**refinement)
    n = np.arange(-most, most + 1)
    k = sample.valley * 2 * np.pi * n / sample.box.ly
    energy = np.reshape(energies, (-1, 1)) / HBAR
    middle, half = np.mean(shape.extent), np.ptp(shape.extent) / 2

    def rate(angle, r):
        field = shape.section(middle + half * math.cos(angle), n[:, None] - n) / HBAR
        change = np.diag(k) - 2j * energy[..., None] * r - (r * k) @ r
        if sample.potential:
            change += 1j * (field @ r + r @ field)
        else:
            change -= 1j * (field + r @ field @ r)
        return -half * math.sin(angle) * change

    ratio = -1j * k / (energy + np.sqrt(energy**2 - k**2 + 0j))  # b / a of a mode that goes right
    r = in_lead = ratio[..., None] * np.eye(len(n))
    angles, h = np.linspace(0, np.pi, round(4 * half * abs(k).max()) + 30, False, True)
    for angle in angles:
        first = rate(angle, r)
        second = rate(angle + h / 2, r + h / 2 * first)
        third = rate(angle + h / 2, r + h / 2 * second)
        r = r + h / 6 * (first + 2 * second + 2 * third + rate(angle + h, r + h * third))

    reflected = abs(np.linalg.solve(np.eye(len(n)) + r @ in_lead, r - in_lead)) ** 2
    is_open = abs(k) < energy
    current = np.where(is_open, 1 - abs(ratio) ** 2, 1)
    returned = np.einsum("ei,eij,ej->e", is_open * current, reflected, is_open / current)
    return is_open.sum(axis=1) - returned


def collocation(sample, size):
    """The solver of an evolution. Its `size` is odd, or the shortest wave would stand still."""

    def on_grid(shape):
        return lambda x, y: shape.band_limited(size) / HBAR if shape else 0

    def slope(x, y):
        return sample.height.slope(x[:, :1], y[:1]) if sample.height else (0, 0)

    problem = spectral.Problem(
        *sample.box,
        slope=slope,
        potential=on_grid(sample.potential),
        scalar_potential=on_grid(sample.scalar_potential),
        mass=sample.mass / HBAR,
        beta=BETA,
        bond_length=BOND_LENGTH,
        zigzag_angle=sample.zigzag_angle,
    )
    return spectral.Solver(problem, (size, size), sample.valley)


def evolved(sample, refinement, start, time):
    """Ψ on a grid after a time. `start(x, y)` gives both sublattices."""
    solver = collocation(sample, (45, 63, 81, 105, 147, 189)[refinement])
    return solver.evolve(solver.normalise(np.array(start(solver.x, solver.y))), time)


def on_sites(psi, nx, ny):
    """The Fourier series of Ψ on the sites of another grid, without dropping any wave."""
    m = fft.fftfreq(psi.shape[-1], 1 / psi.shape[-1])
    along_x, along_y = (np.exp(2j * np.pi * np.outer(np.arange(n) / n, m)) for n in (nx, ny))
    return along_x @ fft.fft2(psi, norm="forward") @ along_y.T
