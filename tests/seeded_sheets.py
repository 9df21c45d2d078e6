"""Seeded sheets, on which the labels and the errors are judged against exact levels.

    PYTHONPATH=. python tests/seeded_sheets.py --first 2000 --count 200 --scheme unitary

The constants in parqlb/analysis/grid_errors.py were chosen on seeds below 1000.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
import shooting

from parqlb import (
    Gaussian,
    Lattice,
    PointState,
    RandomState,
    Sheet,
    Simulation,
    Spinor,
    landau_levels,
)

LENGTH = 260.0
MIRRORED = 0.25  # of the sheets
EXACT_TO = 1e-9  # the shooting's own error


class Column:
    """A ripple from 4 to 100 long in a field, with or without a mass, a potential and walls."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed)

        def wave(amplitude):
            size, phase = amplitude * draw.uniform(0.2, 1), draw.uniform(0, 2 * np.pi)
            k = 2 * np.pi / np.exp(draw.uniform(np.log(4), np.log(100)))
            return size, k, phase

        self.b = draw.choice([-1, 1]) * draw.uniform(0.01, 0.02)
        self.strain = str(draw.choice(["paper", "zigzag", "armchair"]))
        self.beta = 1.0 if self.strain == "paper" else 3.37
        self.slope = wave({"paper": 0.7, "zigzag": 0.4, "armchair": 0.2}[self.strain])
        self.mass = draw.choice([0, 1]) * draw.uniform(-0.15, 0.15)
        self.offset = draw.choice([0, 1]) * draw.uniform(-0.5, 0.5)
        self.potential = wave(draw.choice([0, 0.04]))
        self.scalar = wave(draw.choice([0, 0, 0, 0.04]))
        self.barrier = draw.choice([0] * 7 + [1]) * draw.uniform(-0.1, 0.1)
        self.wall = draw.choice([0] * 7 + [1]) * draw.uniform(0.5, 1.5)
        self.edges = (
            np.array([-1, 1]) * draw.uniform(3, 20, 2),
            np.array([-1, 1]) * draw.uniform(25, 60, 2),
        )
        self.centre, self.width = draw.uniform(-6, 6), draw.uniform(2, 4)
        self.spinor = draw.normal(size=(2, 2)) @ [1, 1j]
        self.valleys = [(1,), (-1,), (1, -1)][draw.integers(3)]
        self.nx = int(draw.choice([640, 768, 1024]))
        self.courant = float(draw.choice([1, 1, 1, 0.99, 0.9, 0.7, 0.5]))
        self.scheme = "paper" if self.courant == 1 and draw.random() < 0.3 else "unitary"
        if draw.random() < MIRRORED:
            self._mirror(draw)

    def _mirror(self, draw):
        """A sheet that is even in x. A start at its centre, on one sublattice, hides half the n."""
        self.slope = (*self.slope[:2], np.pi / 4 if self.strain == "armchair" else np.pi / 2)
        self.potential, self.scalar = (*self.potential[:2], 0), (*self.scalar[:2], 0)
        self.edges = [np.array([-high, high]) for _, high in self.edges]
        if draw.random() < 0.5:
            self.centre, self.spinor = 0.0, np.eye(2)[draw.integers(2)]

    def energy(self, x, y=0):
        size, k, phase = self.potential
        low, high = self.edges[0]
        return self.offset + size * np.cos(k * x + phase) + self.barrier * ((low < x) & (x < high))

    def scalar_potential(self, x, y=0):
        size, k, phase = self.scalar
        low, high = self.edges[1]
        return size * np.cos(k * x + phase) - self.wall * ((x < low) | (high < x))

    def packet(self, x, y=0):
        return np.exp(-(((x - self.centre) / (2 * self.width)) ** 2))

    def simulation(self, refinement=1, **options):
        slope, k, phase = self.slope
        model = {"beta": self.beta}
        if self.strain != "paper":
            model |= {"bond_length": 0.142, "zigzag_angle": 90 * (self.strain == "armchair")}
        sheet = Sheet(
            Lattice(refinement * self.nx, 1, LENGTH),
            **model,
            mass=self.mass,
            height=lambda x, y: slope / k * np.sin(k * x + phase),
            b=self.b,
            potential=self.energy,
            scalar_potential=self.scalar_potential,
        )
        up, down = (lambda x, y, entry=entry: entry * self.packet(x) for entry in self.spinor)
        start = {"psi1": up, "psi4": down} if 1 in self.valleys else {}
        start |= {"psi2": up, "psi3": down} if -1 in self.valleys else {}
        simulation = Simulation(
            sheet, Spinor(**start), scheme=self.scheme, courant=self.courant, **options
        )
        simulation.advance(time=1200)
        return simulation

    def exact(self, valley, kinks=()):
        slope, k, phase = self.slope

        def fields(x):
            slowing = self.beta * (slope * np.cos(k * x + phase)) ** 2 / 2
            pseudo = -slowing / (2 * 0.142) * (self.strain == "armchair")
            mass = self.mass - self.scalar_potential(x)
            return 1 - slowing, self.energy(x), -valley * self.b * x + pseudo, mass

        def start(x):
            """Along zigzag the pseudo-gauge field points along x, and is a phase."""
            speed = fields(x)[0]
            along = valley * (1 - speed) / (2 * 0.142) / speed * (self.strain == "zigzag")
            gauge = np.append(0, np.cumsum(np.diff(x) * (along[1:] + along[:-1]) / 2))
            return self.spinor[:, None] * self.packet(x) * np.exp(-1j * gauge)

        edges = np.append(self.edges, kinks)
        return shooting.levels(fields, LENGTH / 2, range(-80, 81), start, edges)


@dataclass
class Tally:
    """`ratios` are stated errors over true ones; the lists of faults say where."""

    ratios: list = field(default_factory=list)
    ladders: list = field(default_factory=list)
    wrong: list = field(default_factory=list)
    lost: list = field(default_factory=list)

    def add(self, name, found, exact):
        self.ladders.append(bool(found.levels))
        energies, errors = (
            np.array([getattr(p, key) for p in found.peaks]) for key in ("energy", "error")
        )
        for peak in (*found.peaks, *found.levels):
            if not exact.energy[0] < peak.energy < exact.energy[-1]:
                continue  # beyond the levels that were worked out
            nearest = np.abs(exact.energy - peak.energy).argmin()
            level = nearest if peak.n is None else exact.n.tolist().index(peak.n)
            miss = abs(exact.energy[level] - peak.energy)
            if level != nearest and miss > peak.error:
                self.wrong.append((name, peak.n, int(exact.n[nearest])))
            if peak in found.peaks:
                self.ratios.append(peak.error / max(miss, EXACT_TO))
        gaps = np.diff(exact.energy)
        room = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / 2
        for k in np.flatnonzero(exact.weight > 0.01 * exact.weight.max()):
            if not np.any(np.abs(energies - exact.energy[k]) <= np.maximum(errors, room[k] / 2)):
                self.lost.append((name, int(exact.n[k])))

    @property
    def covered(self):
        return np.mean(np.array(self.ratios) >= 1)

    def __str__(self):
        return (
            f"{len(self.ladders)} spectra, {sum(self.ladders)} with a ladder; {len(self.ratios)} "
            f"errors, {100 * self.covered:.2f}% cover the true one, median ratio "
            f"{np.median(self.ratios):.2f}; wrong n: {self.wrong}; lost: {self.lost}"
        )


def judge_one(seed, extrapolate, scheme):
    tally, column = Tally(), Column(seed)
    column.scheme = scheme or column.scheme
    runs = [column.simulation(refinement) for refinement in (1, 2)[: 1 + extrapolate]]
    for valley in column.valleys:
        found = landau_levels(*runs, valley="K" if valley > 0 else "Kp")
        tally.add(f"{seed}{valley:+}", found, column.exact(valley))
    return tally


def judge(seeds, extrapolate=False, scheme=None, each=map):
    parts = [vars(tally) for tally in each(judge_one, seeds, repeat(extrapolate), repeat(scheme))]
    return Tally(**{name: [item for part in parts for item in part[name]] for name in parts[0]})


def without_field(seed):
    """A run on a flat or rippled sheet, or on a dot, from a random state, a point or a packet."""
    draw = np.random.default_rng(seed)
    length, wall = draw.uniform(40, 80), draw.uniform(0.4, 1)
    radius, stretch = length * draw.uniform(0.2, 0.35), draw.uniform(0.75, 1.3)
    fields = [
        {},
        {"scalar_potential": lambda x, y: -wall * (np.hypot(x, y) > radius)},
        {"scalar_potential": lambda x, y: -wall * (np.hypot(x * stretch, y) > radius)},
        {"scalar_potential": lambda x, y: -wall * ((abs(x) > radius) | (abs(y) > radius))},
        # Its levels, E² = m² + const × n, are spaced like Landau levels.
        {"scalar_potential": lambda x, y: -wall * abs(x) / radius},
        {"height": lambda x, y: np.cos(4 * np.pi * x / length) * np.cos(2 * np.pi * y / length)},
    ][seed % 6]
    place = draw.uniform(-0.6, 0.6, 2) * radius
    state = [RandomState(seed, "both"), PointState(*place), Gaussian(3, *place)][draw.integers(3)]
    sheet = Sheet(Lattice(80, 80, length), mass=draw.choice([0, 0.05]), **fields)
    simulation = Simulation(sheet, state)
    simulation.advance(time=draw.uniform(200, 1500))
    return simulation


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--extrapolate", action="store_true", help="from nx and twice nx")
    parser.add_argument("--scheme", help="for all sheets; by default one in six has `paper`")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor() as pool:
        print(
            judge(
                range(given.first, given.first + given.count),
                given.extrapolate,
                given.scheme,
                pool.map,
            )
        )
