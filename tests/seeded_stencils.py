"""The errors that `chebyshev` states on seeded columns, from coarse to fine, against the true ones.

PYTHONPATH=. python tests/seeded_stencils.py --first 3000 --count 40
"""

import argparse
import functools
import warnings
from collections import defaultdict

import numpy as np
import spectral
from seeded_sheets import LENGTH, Column, Tally

from parqlb import Lattice, Sheet, Simulation, Spinor, landau_levels
from parqlb.analysis.run import Run

SIZES = 128, 192, 256, 384, 512, 768
ORDERS = 4, 8, 12, 16
STRENGTHS = 0.05, 0.3, 1.0, 1.5, 2.5


class KinkedColumn(Column):
    """One in three also has a kink in U, and one in three a step there that it lacked."""

    def __init__(self, seed):
        super().__init__(seed)
        draw = np.random.default_rng([seed, 1])
        self.scheme, self.courant, self.nx = "chebyshev", 1.0, int(draw.choice(SIZES))
        self.kink = draw.choice([0, 0, 1]) * draw.uniform(-0.03, 0.03)
        self.barrier = self.barrier or draw.choice([0, 0, 1]) * draw.uniform(-0.2, 0.2)
        self.tip = draw.uniform(-10, 10)

    def energy(self, x, y=0):
        return super().energy(x) + self.kink * 5 * np.exp(-abs(x - self.tip) / 5)

    def exact(self, valley):
        return super().exact(valley, kinks=[self.tip])


def drawn_stencil(seed, cell):
    """A user's own band, from none to a very wide one, and r, from very weak to strong."""
    draw = np.random.default_rng([seed, 2])
    band, wilson = draw.choice([0, 1, 1, 1]) * draw.uniform(0.5, 2.4), draw.choice(STRENGTHS)
    return {"k_max": band / cell, "wilson": wilson}


def judge_levels(seeds, orders=ORDERS, own_stencil=False):
    """A `Tally` for each way to get levels. Those of "n ≤ 10" are one run's strong peaks."""
    tallies = defaultdict(Tally)
    for seed in seeds:
        column, place = KinkedColumn(seed), seed % len(orders)
        sign, order = column.valleys[0], orders[place]
        exact, valley = column.exact(sign), "K" if sign > 0 else "Kp"
        stencil = drawn_stencil(seed, LENGTH / column.nx) if own_stencil else {}
        simulate = functools.partial(column.simulation, **stencil)
        run = simulate(order=order)
        unfinished = Run(run.series(), run.attributes() | {"finished": False})
        ways = {
            "one run": landau_levels(run, valley=valley),
            "a probe": landau_levels(run, valley=valley, probe=0),
            "unfinished": landau_levels(unfinished, valley=valley),
            "two lattices": landau_levels(run, simulate(2, order=order), valley=valley),
        }
        if len(orders) > 1:
            other = simulate(order=orders[place - 1])
            ways["two orders"] = landau_levels(run, other, valley=valley)
        for way, found in ways.items():
            tallies[way].add(f"{seed}", found, exact)
        for level in ways["one run"].levels:
            if level.weight > 0.01:
                miss = abs(level.energy - exact.energy[exact.n == level.n].item())
                tallies["n ≤ 10"].ratios.append(level.error / max(miss, 1e-9))
    return tallies


def judge_psi(seeds, orders=ORDERS, own_stencil=False):
    """Stated over true errors of Ψ, for packets on smooth periodic columns, at three times."""
    ratios = []
    for seed in seeds:
        draw, length = np.random.default_rng(seed), 80.0

        def wave(most, draw=draw, length=length):
            k = 2 * np.pi * draw.integers(1, 7) / length
            return most * draw.uniform(0.1, 1), k, draw.uniform(0, 2 * np.pi)

        def field(size, k, phase):
            return lambda x, y: size * np.cos(k * x + phase)

        slope, k, phase = wave(0.6)
        fields = {name: field(*wave(0.3)) for name in ("ay", "potential", "scalar_potential")}
        momentum, width = draw.uniform(0, 0.8), draw.uniform(2.5, 4)
        spinor = draw.normal(size=(2, 2)) @ [1, 1j]

        def packet(x, entry, momentum=momentum, width=width):
            return entry * np.exp(-((x / (2 * width)) ** 2) + 1j * momentum * x)

        nx = int(draw.choice([64, 96, 128, 192, 256]))
        height = field(slope / k, k, phase - np.pi / 2)
        up, down = (lambda x, y, entry=entry: packet(x, entry) for entry in spinor)
        simulation = Simulation(
            Sheet(Lattice(nx, 1, length), height=height, **fields),
            Spinor(psi1=up, psi4=down),
            scheme="chebyshev",
            order=orders[seed % len(orders)],
            **(drawn_stencil(seed, length / nx) if own_stencil else {}),
        )
        tilt = field(slope, k, phase)
        problem = spectral.Problem(length, 1, slope=lambda x, y, f=tilt: (f(x, y), 0), **fields)
        solver = spectral.Solver(problem, (768, 1))
        state = np.stack([packet(solver.x, entry) for entry in spinor])
        for steps in (4, 20, 100):
            simulation.advance(steps)
            state = solver.evolve(state, steps * simulation.dt)
            expected, psi = state[:, :: 768 // nx], simulation.psi()[[0, 3]]
            scale = np.linalg.norm(psi) * np.sqrt(768 / nx) / np.linalg.norm(state)
            true = np.linalg.norm(psi - scale * expected) / np.linalg.norm(psi)
            ratios.append(simulation.series()["psi_error"][-1] / true)
    return np.array(ratios)


def summary(ratios):
    low, middle, high = np.percentile(ratios, [5, 50, 95])
    return (
        f"{len(ratios)} errors, {np.mean(np.array(ratios) >= 1):.2%} cover the true one; ratio at "
        f"least {min(ratios):.2g}, median {middle:.3g}, nine in ten from {low:.2g} to {high:.2g}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--own-stencil", action="store_true", help="draw k_max and wilson too")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(given.first, given.first + given.count)
    print(f"psi_error: {summary(judge_psi(seeds, ORDERS, given.own_stencil))}")
    for way, tally in judge_levels(seeds, ORDERS, given.own_stencil).items():
        print(f"{way}: {summary(tally.ratios)}; wrong n: {tally.wrong}")
