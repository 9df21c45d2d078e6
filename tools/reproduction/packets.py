"""Figures 9 to 12: a free particle and an oscillator on a flat sheet, at three resolutions.

The paper compares them with Schrödinger's solutions. The exact ones are Dirac's, in the same
periodic box, from the spectral solver.
"""

from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import spectral
from numpy.polynomial.hermite import hermval

from parqlb.results.plots.style import COLOURS, GREY, new_figure, save

from .claims import ROUND_OFF, SCHEMES, Claim
from .runs import for_each, start

FIGURES = (
    "paper_free_particle_density",
    "paper_free_particle_spread",
    "paper_oscillator_density",
    "paper_oscillator_spread",
)

LENGTH, SPREAD = 100, 14  # as in the two decks
SIZES, SPECTRAL_SIZE, PICTURE_SIZE = (128, 256, 512), 64, 256
INTERVAL = 2 * LENGTH / SIZES[0]  # two steps of the coarsest lattice
EXCITED = ((1, 0), (2, 1))
PICTURES = 5


class Case(NamedTuple):
    deck: str
    mass: float
    omega: float
    samples: int
    nodes: tuple[int, int] = (0, 0)

    @property
    def times(self) -> np.ndarray:
        return INTERVAL * np.arange(self.samples + 1)

    def schroedinger_spread(self) -> np.ndarray:
        return np.hypot(SPREAD, self.times / (2 * self.mass * SPREAD) * (self.omega == 0))


FREE = Case("free_particle", 0.35, 0, 64)
OSCILLATOR = Case("oscillator", 0.1, 1 / (2 * 0.1 * SPREAD**2), 160)


class History(NamedTuple):
    spread: np.ndarray  # of ψ1, at each of the case's times
    norm: np.ndarray
    pictures: np.ndarray  # the density on the spectral solver's grid, at evenly spaced times


def _watch(case: Case, states: Iterable[np.ndarray]) -> History:
    """`states` have ψ1 as their first component."""
    spread, norm, pictures = [], [], []
    for number, psi in enumerate(states):
        density, size = psi.real**2 + psi.imag**2, psi.shape[1]
        x = LENGTH * (np.arange(size) / size - 0.5)
        marginal = (density[0].sum(axis=0) + density[0].sum(axis=1)) / 2
        spread.append(np.sqrt(marginal @ x**2 / marginal.sum()))
        norm.append(density.sum() * (LENGTH / size) ** 2)
        if number % (case.samples // (PICTURES - 1)) == 0:
            stride = size // SPECTRAL_SIZE
            pictures.append(density[:, ::stride, ::stride].sum(axis=0))
    return History(np.array(spread), np.array(norm), np.array(pictures))


def follow(case: Case, scheme: str, size: int) -> History:
    nodes: dict[str, object] = dict(zip(("n_x", "n_y"), case.nodes, strict=True))
    lattice: dict[str, object] = {"nx": size, "ny": size}
    simulation = start(case.deck, scheme, lattice=lattice, initial=nodes if case.omega else {})

    def states() -> Iterable[np.ndarray]:
        for time in case.times:
            simulation.advance(simulation.steps_for(time) - simulation.step)
            yield simulation.psi()

    return _watch(case, states())


def solve_exactly(case: Case) -> History:
    def well(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -case.mass * case.omega**2 * (x**2 + y**2) / 2

    problem = spectral.Problem(LENGTH, LENGTH, mass=case.mass, scalar_potential=well)
    solver = spectral.Solver(problem, (SPECTRAL_SIZE, SPECTRAL_SIZE))
    psi1 = np.ones_like(solver.x)
    for nodes, coordinate in zip(case.nodes, (solver.x, solver.y), strict=True):
        scaled = coordinate / (SPREAD * np.sqrt(2))
        psi1 *= hermval(scaled, [0] * nodes + [1]) * np.exp(-(scaled**2) / 2)

    def states() -> Iterable[np.ndarray]:
        psi = solver.normalise(np.stack([psi1, 0 * psi1]))
        for _ in case.times:
            yield psi
            psi = solver.evolve(psi, INTERVAL)

    return _watch(case, states())


def reproduce(pool: Executor, directory: Path) -> list[Claim]:
    excited = [OSCILLATOR._replace(nodes=nodes) for nodes in EXCITED]
    exact = {case: pool.submit(solve_exactly, case) for case in (FREE, OSCILLATOR, *excited)}
    found = for_each(pool, follow, (OSCILLATOR, FREE), SCHEMES, SIZES[::-1])
    found |= for_each(pool, follow, excited, SCHEMES, [PICTURE_SIZE])
    found |= {(case, "exact"): future.result() for case, future in exact.items()}
    for case, shown in ((FREE, [FREE]), (OSCILLATOR, [OSCILLATOR, *excited])):
        _draw_densities(found, shown, directory / f"paper_{case.deck}_density.png")
        _draw_spreads(found, case, directory / f"paper_{case.deck}_spread.png")
    return _claims(found, FREE, [FREE]) + _claims(found, OSCILLATOR, [OSCILLATOR, *excited])


def _claims(found: dict, case: Case, shown: list[Case]) -> list[Claim]:
    name, exact = case.deck.replace("_", " ").capitalize(), found[case, "exact"].spread
    claims = []
    for size in SIZES:
        misses = [abs(found[case, scheme, size].spread / exact - 1).max() for scheme in SCHEMES]
        what = f"{name}: largest relative error of the spread, {size}²"
        refinement = SIZES[0] / size
        claims.append(Claim(what, "", 0, misses, (1e-2 * refinement**2, 1e-2 * refinement)))

    def departure(spread: np.ndarray) -> float:
        return abs(spread / case.schroedinger_spread() - 1).max()

    def misplaced(scheme: str, state: Case) -> float:
        pictures = found[state, "exact"].pictures
        difference = abs(found[state, scheme, PICTURE_SIZE].pictures - pictures)
        return np.max(difference.sum(axis=(1, 2)) / pictures.sum(axis=(1, 2)))

    departures = [departure(found[case, scheme, SIZES[-1]].spread) for scheme in SCHEMES]
    drifts = [max(abs(found[case, s, size].norm - 1).max() for size in SIZES) for s in SCHEMES]
    errors = [max(misplaced(scheme, state) for state in shown) for scheme in SCHEMES]
    # The box cuts the excited states off in a jump, which no grid resolves.
    bound = 5e-2 if len(shown) > 1 else 5e-3
    what = f"{name}: its largest departure from Schrödinger's, {SIZES[-1]}²"
    drift = f"{name}: drift of the probability"
    return [
        *claims,
        Claim(what, "small", departure(exact), departures, (2e-3, 2e-3), ".4f"),
        Claim(f"{name}: largest L1 error of a density, 256²", "", 0, errors, (bound, bound)),
        Claim(drift, "round-off", 0, drifts, (1e-12, 1e-12), printed=(0, ROUND_OFF)),
    ]


def _draw_densities(found: dict, cases: list[Case], path: Path) -> None:
    rows = [(case, scheme) for case in cases for scheme in SCHEMES]
    size = 5.0, 0.3 + 0.94 * len(rows)
    figure, panels = new_figure(len(rows), PICTURES, size, subplot_kw={"xticks": [], "yticks": []})
    for row, (case, scheme) in enumerate(rows):
        line, peak = panels[row * PICTURES :], found[case, "exact"].pictures.max()
        for axes, picture in zip(line, found[case, scheme, PICTURE_SIZE].pictures, strict=False):
            axes.imshow(picture.T, "coolwarm", vmin=0, vmax=peak, origin="lower")
        line[0].set_ylabel(f"{scheme}\n{case.nodes}" if case.omega else scheme, fontsize=9)
    for axes, time in zip(panels, np.linspace(0, cases[0].times[-1], PICTURES), strict=False):
        axes.set_title(f"t = {time:g}", fontsize=9)
    save(figure, path)


def _draw_spreads(found: dict, case: Case, path: Path) -> None:
    figure, panels = new_figure(2, 2, (7.0, 3.8), sharex=True, sharey="row", height_ratios=(5, 2))
    for scheme, above, below in zip(SCHEMES, panels[:2], panels[2:], strict=True):
        for size, colour in zip(SIZES, COLOURS, strict=False):
            history = found[case, scheme, size]
            above.plot(case.times, history.spread, c=colour, lw=1.2, label=f"{size}²")
            below.plot(case.times, (history.norm - 1) * 1e13, c=colour, lw=1)
        above.plot(case.times, found[case, "exact"].spread, "k:", lw=1, label="Dirac, exact")
        above.plot(case.times, case.schroedinger_spread(), "--", c=GREY, lw=1, label="Schrödinger")
        above.set_title(scheme)
        below.set_xlabel("t")
    panels[0].set_ylabel("spread of ψ₁")
    panels[2].set_ylabel("(P − 1) / 10⁻¹³")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, path)
