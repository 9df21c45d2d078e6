"""Seeded problems in 2D, each of which asks parqlb a question that `solvers` can answer too.

`problem(seed)` takes its kind and its feature from a table in turn, and draws all the rest.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from accuracy import solvers
from accuracy.solvers import HBAR, Box, Sample
from scipy.interpolate import CubicSpline

import parqlb
from parqlb.model.random_fields import RandomField

WHOLE_BASIS = 10**6  # so many vectors make a trace exact
NOISE_ALLOWED = 4  # standard deviations


@dataclass(frozen=True)
class Disorder(solvers.Shape):
    """A sample of parqlb's own disorder, which the solvers take as data."""

    rms: float
    length: float
    seed: int

    @cached_property
    def _field(self):
        return RandomField(parqlb.Lattice(256, 256, *self.box), self.rms, self.length, self.seed)

    def __call__(self, x, y):
        return self._field(x, y)


class Reference(NamedTuple):
    values: np.ndarray
    error: float  # the solver's own, as a share of the scale


class Comparison(NamedTuple):
    """The errors of each value that parqlb gave, as shares of the scale that `accuracy` has."""

    true: np.ndarray
    stated: np.ndarray
    noise: np.ndarray | float = 0.0  # what random vectors may add to the true one


@dataclass(frozen=True)
class Problem:
    """A kind adds `exact(refinement)`, `solve(sheet, **options)` and `compare(found, exact)`."""

    sample: Sample
    accuracy: float

    is_endless = False

    def sheet(self, *grid):
        """The sheet on a grid of (nx, ny), or else with its grid left out."""
        sample, keys = self.sample, self.sample.box._asdict()
        if sample.flux_quanta:
            keys["boundary_x"] = "magnetic"
        return parqlb.Sheet(
            parqlb.Lattice(*grid, **keys),
            units="physical",
            potential=sample.potential,
            scalar_potential=sample.scalar_potential,
            height=sample.height,
            mass=sample.mass,
            zigzag_angle=sample.zigzag_angle,
            b=sample.b,
        )

    def reference(self):
        """Refine to a thousandth of the accuracy, or to a tenth where that would take long."""
        shares = (0.01, 0.1, 0.1) if self.is_endless else (0.001, 0.001, 0.01, 0.1, 0.1)
        values = self.exact(0)
        for refinement, share in enumerate(shares, start=1):
            coarser, values = values, self.exact(refinement)
            error = self.distance(coarser, values)
            if error < share * self.accuracy:
                break
        return Reference(values, error)

    def findings_of(self, found):
        return found.findings

    def grid_of(self, found):
        return int(found.attributes["nx"]), int(found.attributes["ny"])

    def distance(self, values, exact):
        return np.max(abs(values - exact) / self.scale(exact))

    def scale(self, exact):
        return abs(exact).max()

    @property
    def _valley(self):
        return "K" if self.sample.valley > 0 else "Kp"


@dataclass(frozen=True)
class Eigenstates(Problem):
    energy_range: tuple

    def exact(self, refinement):
        window = self._widened(0.1)
        return np.sort(solvers.levels(self.sample, refinement, window).energies)

    def solve(self, sheet, **options):
        keys = {"energy_range": self.energy_range, "valley": self._valley}
        return parqlb.eigenstates(sheet, **keys, **options)

    def scale(self, exact):
        return max(map(abs, self.energy_range))

    def distance(self, values, exact):
        return self._errors(values[_within(values, self._widened(0.03))], exact).max(initial=0)

    def compare(self, found, exact):
        near = _within(found.energy, self._widened(0.05))
        true = self._errors(found.energy[near], exact)
        stated = found.error[near] / self.scale(exact)
        return Comparison(true, np.pad(stated, (0, len(true) - len(stated))))

    def _errors(self, levels, exact):
        """Match the levels with the run of exact ones that fits best.

        An exact level that is left out is off by at least its depth in the range, and comes last.
        """
        if len(levels) > len(exact):
            return np.ones(len(levels))
        depth = np.minimum(exact - self.energy_range[0], self.energy_range[1] - exact)
        matches = []
        for first in range(len(exact) - len(levels) + 1):
            run = slice(first, first + len(levels))
            lost = np.delete(depth, run)
            matches.append(np.append(abs(levels - exact[run]), lost[lost > 0]))
        return min(matches, key=lambda errors: errors.max(initial=0)) / self.scale(exact)

    def _widened(self, share):
        return np.add(self.energy_range, np.multiply((-share, share), self.scale(None)))


def _within(values, interval):
    return (interval[0] < values) & (values < interval[1])


@dataclass(frozen=True)
class Curves(Problem):
    """Curves against the energy, of the box or of an endless array of it."""

    energy_range: tuple
    broadening: float
    is_endless: bool = False

    @property
    def _keys(self):
        return {
            "energy_range": self.energy_range,
            "broadening": self.broadening,
            "valley": self._valley,
            "k_grid": "auto" if self.is_endless else (1, 1),
        }

    @property
    def _energies(self):
        return np.linspace(*self.energy_range, 401)

    def _at(self, energies, curves):
        return CubicSpline(self._energies, curves, axis=-1)(energies)

    def _momenta(self, refinement):
        """So many copies of the box are too long to cross in the time that a line resolves."""
        length = (4.5 + 1.5 * refinement) * HBAR / self.broadening
        return math.ceil(length / min(self.sample.box)) if self.is_endless else 1

    def _lines(self, refinement, points=()):
        """The line of each level, and its density at the points."""
        window = np.add(self.energy_range, (-6 * self.broadening, 6 * self.broadening))
        momenta = self._momenta(refinement)
        energies, densities = solvers.levels(self.sample, refinement, window, points, momenta)
        return solvers.gaussians(energies, self._energies, self.broadening), densities, momenta**2


@dataclass(frozen=True)
class Ldos(Curves):
    points: tuple = ()

    def exact(self, refinement):
        lines, densities, copies = self._lines(refinement, self.points)
        return densities @ lines / copies

    def solve(self, sheet, **options):
        return parqlb.spectrum(sheet, points=self.points, vectors=0, **self._keys | options)

    def scale(self, exact):
        return exact.max(axis=(1, 2), keepdims=True)

    def compare(self, found, exact):
        true = abs(found.ldos[:, 0] - self._at(found.energy, exact))
        return Comparison(true / self.scale(exact), found.ldos_error[:, 0] / self.scale(exact))


@dataclass(frozen=True)
class Dos(Curves):
    vectors: int = WHOLE_BASIS

    def exact(self, refinement):
        """The DOS, and the bound Tr f² on the variance of one random vector."""
        lines, _, copies = self._lines(refinement)
        return np.array([lines.sum(axis=0), (lines**2).sum(axis=0)]) / copies

    def solve(self, sheet, **options):
        return parqlb.spectrum(sheet, vectors=self.vectors, **self._keys | options)

    def scale(self, exact):
        return exact[0].max()

    def distance(self, values, exact):
        return abs(values[0] - exact[0]).max() / self.scale(exact)

    def compare(self, found, exact):
        (dos, variance), scale = self._at(found.energy, exact), self.scale(exact)
        true, stated = abs(found.dos[0] - dos) / scale, found.dos_error[0] / scale
        if self.vectors == WHOLE_BASIS:
            return Comparison(true, stated)
        return Comparison(
            true, stated, NOISE_ALLOWED * np.sqrt(abs(variance) / self.vectors) / scale
        )


@dataclass(frozen=True)
class Conductivity(Curves):
    """Its scale is the largest value of the whole tensor, since σ_xy may vanish."""

    def exact(self, refinement):
        momenta = self._momenta(refinement + 1)  # a product of two lines is narrower than one
        return solvers.conductivity(
            self.sample, refinement, self._energies, self.broadening, momenta
        )

    def solve(self, sheet, **options):
        return parqlb.conductivity(sheet, vectors=WHOLE_BASIS, **self._keys | options)

    def compare(self, found, exact):
        values, stated = (
            np.array([getattr(found, f"sigma_{ij}{suffix}")[0, 0] for ij in ("xx", "xy", "yy")])
            for suffix in ("", "_error")
        )
        true = abs(values - self._at(found.chemical_potential, exact))
        return Comparison(true / self.scale(exact), stated / self.scale(exact))


@dataclass(frozen=True)
class Transmission(Problem):
    energies: tuple

    def exact(self, refinement):
        return solvers.conductance(self.sample, refinement, self.energies)

    def solve(self, sheet, **options):
        keys = {"energies": self.energies, "valley": self._valley, "k_grid": (1, 1)}
        return parqlb.transmission(sheet, **keys, **options)

    def compare(self, found, exact):
        true, stated = abs(found.conductance[0] - exact), found.conductance_error[0]
        return Comparison(true / self.scale(exact), stated / self.scale(exact))


@dataclass(frozen=True)
class Evolution(Problem):
    """A packet in valley K runs into whatever the sheet has."""

    scheme: str
    time: float
    width: float
    x0: float
    k: tuple

    def psi_a(self, x, y):
        x = (x - self.x0 + self.sample.box.lx / 2) % self.sample.box.lx - self.sample.box.lx / 2
        return np.exp(-(x**2 + y**2) / (2 * self.width) ** 2 + 1j * (self.k[0] * x + self.k[1] * y))

    def psi_b(self, x, y):
        return self.psi_a(x, y) * complex(*self.k) / math.hypot(*self.k)

    def exact(self, refinement):
        def start(x, y):
            return self.psi_a(x, y), self.psi_b(x, y)

        return solvers.evolved(self.sample, refinement, start, self.time)

    def solve(self, sheet, **options):
        start = parqlb.Spinor(psi1=self.psi_a, psi4=self.psi_b)
        simulation = parqlb.Simulation(sheet, start, scheme=self.scheme, aim="psi", **options)
        simulation.advance(time=self.time)
        simulation.series()  # which brings the warnings up to date
        return simulation

    def findings_of(self, found):
        return list(found.run_warnings.findings)

    def grid_of(self, found):
        return found.sheet.lattice.shape

    def distance(self, values, exact):
        return self._norm(solvers.on_sites(values, *exact.shape[1:]) - exact)

    def compare(self, found, exact):
        if (overshoot := found.time - self.time) > 1e-9:  # it ends after an even number of steps
            exact = solvers.collocation(self.sample, exact.shape[-1]).evolve(exact, overshoot)
        psi = found.psi()[[0, 3]]
        true = self._norm(psi - solvers.on_sites(exact, *psi.shape[1:]))
        measured = found.attributes().get("grid_error", 0.0)
        stated = found.series().get("psi_error", [measured])[-1]
        return Comparison(np.array([true]), np.array([stated]))

    def _norm(self, psi):
        return math.sqrt(np.mean(abs(psi) ** 2) * 2 * self.sample.box.area)


class Dice:
    """The draws of one seed: first a sample with some feature, and then a question about it."""

    def __init__(self, seed):
        self._generator = np.random.default_rng(seed)

    def between(self, low, high):
        return round(self._generator.uniform(low, high), 3)

    def signed(self, low, high):
        return self.one_of(1, -1) * self.between(low, high)

    def one_of(self, *choices):
        return choices[self._generator.integers(len(choices))]

    def accuracy(self, default):
        return default * self.one_of(0.2, 0.5, 1, 1, 1, 3)

    def flat(self, low, high):
        """A sample without fields, in a box whose longer side lies between two lengths."""
        side = self.between(low, high)
        box = Box(side, round(side * self.one_of(1, 1, 0.9, 0.8), 3))
        return Sample(box, valley=self.one_of(1, -1))

    def sample(self, feature, low, high):
        """Steps and kinks get smaller boxes, as they need finer cells."""
        share = 0.65 if feature in (self.patch, self.stripe, self.cone, self.ridge) else 1
        return feature(self.flat(share * low, share * high))

    def spot(self, shape, box, size, radius):
        return shape(box, size, radius, (self.between(-3, 3), self.between(-3, 3)))

    def waves(self, box, size):
        periods = (1, 0), (0, 1), self.one_of((1, 1), (1, -1), (2, 1), (0, 2))
        terms = ((self.between(size / 3, size), *each, self.between(0, 6.28)) for each in periods)
        return solvers.Waves(box, tuple(terms))

    # Features: each adds its fields to a flat sample

    def superlattice(self, flat):
        return replace(
            flat,
            potential=self.waves(flat.box, 50),
            scalar_potential=self.one_of(None, self.waves(flat.box, 25)),
            mass=self.one_of(0.0, self.signed(10, 40)),
        )

    def hill(self, flat):
        radius = min(flat.box) * self.between(0.06, 0.1)
        return self._on_site(flat, self.spot(solvers.Hill, flat.box, self.signed(80, 200), radius))

    def bump(self, flat):
        radius = min(flat.box) * self.between(0.08, 0.1)
        height = self.spot(solvers.Hill, flat.box, radius * self.between(0.15, 0.3), radius)
        return replace(flat, height=height, zigzag_angle=self.between(0, 60))

    def ripple(self, flat):
        height = self.waves(flat.box, min(flat.box) * self.between(0.008, 0.014))
        return replace(flat, height=height, zigzag_angle=self.between(0, 60))

    def disorder(self, flat):
        length, seed = min(flat.box) * self.between(0.1, 0.2), round(self.between(0, 1000))
        return replace(flat, potential=Disorder(flat.box, self.between(15, 50), length, seed))

    def torus(self, flat):
        """One of the smooth features, in a field of 6 to 20 T."""
        quanta = max(1, round(self.between(6, 20) * flat.box.area / (2 * np.pi * HBAR)))
        feature = self.one_of(self.superlattice, self.disorder, self.disorder, self.ripple)
        return replace(feature(flat), flux_quanta=quanta, mass=0.0)

    def patch(self, flat):
        shape = self.one_of(solvers.Disc, solvers.Disc, solvers.Square)
        radius = min(flat.box) * self.between(0.15, 0.3)
        return self._on_site(flat, self.spot(shape, flat.box, self.signed(40, 120), radius))

    def stripe(self, flat):
        radius = flat.box.lx * self.between(0.1, 0.3)
        return self._on_site(
            flat, self.spot(solvers.Stripe, flat.box, self.signed(40, 120), radius)
        )

    def cone(self, flat):
        radius = min(flat.box) * self.between(0.2, 0.4)
        return replace(
            flat, potential=self.spot(solvers.Cone, flat.box, self.signed(80, 200), radius)
        )

    def ridge(self, flat):
        radius = flat.box.lx * self.between(0.15, 0.3)
        height = self.spot(solvers.Ridge, flat.box, radius * self.between(0.04, 0.08), radius)
        return replace(flat, height=height, zigzag_angle=self.between(0, 60))

    def _on_site(self, flat, shape):
        return replace(flat, **{self.one_of("potential", "potential", "scalar_potential"): shape})

    def _coulomb(self, box, weakest, strongest):
        strength = -HBAR * self.between(weakest, strongest)
        return self.spot(solvers.Coulomb, box, strength, self.one_of(0.6, 1.0, 1.4, 2.0))

    def _disc(self, box, size):
        return self.spot(solvers.Disc, box, size, self.one_of(*range(60, 100)) / 5)

    # Questions

    def eigenstates(self, feature):
        low, high = self.one_of((-1, 1), (-0.5, 1), (-1, 0.2))
        top = self.between(120, 200)
        return Eigenstates(
            self.sample(feature, 65, 100), self.accuracy(1e-3), (low * top, high * top)
        )

    def coulomb_levels(self):
        flat, mass = self.flat(90, 120), self.between(160, 240)
        potential = self._coulomb(flat.box, 0.45, 0.7)
        sample = replace(flat, potential=potential, mass=mass, is_isolated=True)
        return Eigenstates(sample, self.one_of(1e-3, 1e-3, 3e-3), (0.0, 0.85 * mass))

    def dot_levels(self):
        flat, mass = self.flat(85, 100), self.between(170, 250)
        sample = replace(flat, scalar_potential=self._disc(flat.box, mass), mass=mass)
        energy_range = -0.6 * mass, 0.6 * mass
        return Eigenstates(replace(sample, is_isolated=True), self.accuracy(2e-3), energy_range)

    def ldos(self, feature, is_endless=False):
        sample, *keys = self._curves(feature, is_endless, 70, 110, narrowest=4)
        return Ldos(sample, *keys, points=self._points((0, 0), 0.4 * min(sample.box)))

    def coulomb_ldos(self):
        flat = self.flat(170, 200)
        return self._ldos_near(flat, self._coulomb(flat.box, 0.2, 0.6))

    def disc_ldos(self):
        flat = self.flat(170, 200)
        return self._ldos_near(flat, self._disc(flat.box, self.signed(50, 120)))

    def _ldos_near(self, flat, potential):
        """The images are kept away by a magnetic field, or by wide lines."""
        quanta = self.one_of(0, round(self.between(10, 16) * flat.box.area / (2 * np.pi * HBAR)))
        sample = replace(flat, potential=potential, flux_quanta=quanta, is_isolated=True)
        broadening = self.between(6, 10) if quanta else self.between(28, 34)
        points = potential.centre, *self._points(potential.centre, 6)
        return Ldos(sample, self.accuracy(0.01), (-130.0, 130.0), broadening, points=points)

    def dos(self, feature, is_endless=False, vectors=WHOLE_BASIS):
        return Dos(*self._curves(feature, is_endless, 65, 95, narrowest=6), vectors=vectors)

    def conductivity(self, feature, is_endless=False):
        return Conductivity(*self._curves(feature, is_endless, 55, 75, narrowest=10))

    def _curves(self, feature, is_endless, smallest, largest, narrowest):
        if is_endless:
            smallest, largest, narrowest = 28, 36, 20 + narrowest
        sample, top = self.sample(feature, smallest, largest), self.between(90, 170)
        broadening = self.between(narrowest, narrowest + 10)
        return sample, self.accuracy(0.01), (-top, top), broadening, is_endless

    def _points(self, centre, reach):
        return tuple(tuple(c + self.between(-reach, reach) for c in centre) for _ in range(2))

    def transmission(self, feature):
        sample = self.sample(feature, 80, 120)
        if isinstance(sample.potential, Disorder):
            sample = replace(sample, potential=solvers.Window(sample.box, sample.potential))
        energies = tuple(self.between(low, low + 50) for low in (30, 90, 150))
        return Transmission(sample, self.accuracy(0.01), energies)

    def evolution(self, feature, scheme):
        sample = replace(self.sample(feature, 115, 150), valley=1)
        k = self.between(0.15, 0.35), self.between(-0.1, 0.1)
        width, time = round(min(sample.box) / 16, 3), round(self.between(0.4, 0.6) * sample.box.lx)
        is_of_high_order = scheme == "chebyshev" and feature != self.patch
        accuracy = self.accuracy(0.01) if is_of_high_order else self.one_of(0.01, 0.01, 0.03)
        return Evolution(sample, accuracy, scheme, time, width, -0.25 * sample.box.lx, k)


#: Three in five are smooth or disordered. The others have a step, a kink or a Coulomb centre.
TABLE = {
    "eigenstates, superlattice": lambda d: d.eigenstates(d.superlattice),
    "LDOS, ripple": lambda d: d.ldos(d.ripple),
    "conductivity, torus": lambda d: d.conductivity(d.torus),
    "eigenstates, patch": lambda d: d.eigenstates(d.patch),
    "LDOS, Coulomb": lambda d: d.coulomb_ldos(),
    "transmission, hill": lambda d: d.transmission(d.hill),
    "chebyshev, bump": lambda d: d.evolution(d.bump, "chebyshev"),
    "DOS, endless ripple": lambda d: d.dos(d.ripple, is_endless=True),
    "eigenstates, ridge": lambda d: d.eigenstates(d.ridge),
    "conductivity, patch": lambda d: d.conductivity(d.patch),
    "eigenstates, bump": lambda d: d.eigenstates(d.bump),
    "LDOS, torus": lambda d: d.ldos(d.torus),
    "unitary, hill": lambda d: d.evolution(d.hill, "unitary"),
    "DOS, stripe": lambda d: d.dos(d.stripe),
    "eigenstates, Coulomb": lambda d: d.coulomb_levels(),
    "conductivity, superlattice": lambda d: d.conductivity(d.superlattice),
    "LDOS, endless superlattice": lambda d: d.ldos(d.superlattice, is_endless=True),
    "eigenstates, torus": lambda d: d.eigenstates(d.torus),
    "transmission, patch": lambda d: d.transmission(d.patch),
    "LDOS, disc": lambda d: d.disc_ldos(),
    "noisy DOS, disorder": lambda d: d.dos(d.disorder, vectors=200),
    "chebyshev, disorder": lambda d: d.evolution(d.disorder, "chebyshev"),
    "conductivity, endless disorder": lambda d: d.conductivity(d.disorder, is_endless=True),
    "eigenstates, dot": lambda d: d.dot_levels(),
    "LDOS, cone": lambda d: d.ldos(d.cone),
    "eigenstates, disorder": lambda d: d.eigenstates(d.disorder),
    "transmission, disorder": lambda d: d.transmission(d.disorder),
    "LDOS, hill": lambda d: d.ldos(d.hill),
    "evolution, patch": lambda d: d.evolution(d.patch, d.one_of("chebyshev", "unitary")),
    "conductivity, cone": lambda d: d.conductivity(d.cone),
}


def title(seed):
    return list(TABLE)[seed % len(TABLE)]


def problem(seed):
    return TABLE[title(seed)](Dice(seed))
