"""Figure 7: the spectrum of ψ1 at the centre, flat and rippled, with its two insets."""

from concurrent.futures import Executor
from pathlib import Path

import exact_levels
import numpy as np
from matplotlib.axes import Axes

from parqlb.analysis.level_results import Levels
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import select_signal, spectrum_of
from parqlb.results.plots.style import BLUE, GREEN, ORANGE, RED, new_figure, save

from .claims import SCHEMES, Claim
from .runs import for_each, start

FIGURES = ("paper_spectrum",)

FIELD, DURATION = 0.01, 1000  # as in inputs/ripple.ini
FLAT, RIPPLED = (0, 5), (5, 5)  # (a0, k0)
SIZES, PAPERS_SIZE, HIGHEST = (256, 512, 1024), 512, 39


def landau_run(scheme: str, ripple: tuple[int, int], nx: int) -> Run:
    parameters: dict[str, object] = {"a0": ripple[0], "k0": ripple[1]}
    simulation = start("ripple", scheme, parameters=parameters, lattice={"nx": nx, "ny": 1})
    simulation.advance(time=DURATION)
    return as_run(simulation)


def papers_levels(run: Run, max_n: int = 10) -> Levels:
    """The levels in the paper's signal, ψ1 at the centre."""
    return landau_levels(run, probe=0, component=1, max_n=max_n)


def flat_levels(n: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * FIELD * n)


def reproduce(pool: Executor, directory: Path) -> list[Claim]:
    runs = for_each(pool, landau_run, SCHEMES, [FLAT], SIZES)
    runs |= for_each(pool, landau_run, SCHEMES, [RIPPLED], [PAPERS_SIZE])
    _draw(runs, directory / "paper_spectrum.png")

    flat, rippled = ([runs[s, ripple, PAPERS_SIZE] for s in SCHEMES] for ripple in (FLAT, RIPPLED))
    exact = exact_levels.ripple(*RIPPLED)
    odd_shown = [len(_odd(papers_levels(run))[0]) for run in rippled]
    even_weight = [_strongest_even_level(papers_levels(run)) for run in rippled]
    flat_misses = [
        abs(found.energies / flat_levels(found.n) - 1).max()
        for found in (papers_levels(run, 20) for run in flat)
    ]
    misses = [
        abs(found.energies / exact.levels[found.n - 1] - 1).max()
        for found in map(papers_levels, rippled)
    ]
    flat_xi, xi = ([papers_levels(run).xi or np.nan for run in group] for group in (flat, rippled))
    kept = [run.series["norm"][-1] for run in rippled]
    return [
        Claim("Odd levels n ≤ 10 that ψ1 shows, rippled", "1, 3, 5, …", 5, odd_shown, (0, 0)),
        Claim("Its strongest even level, over n = 1", "none", 0, even_weight, (1e-3, 0)),
        Claim("Largest relative error, flat, n ≤ 20", "very good", 0, flat_misses, (2e-3, 4e-3)),
        Claim("Largest relative error, rippled, n ≤ 10", "", 0, misses, (2e-3, 1e-3)),
        Claim("ξ, flat", "0.98 ± 0.01", 1, flat_xi, (2e-3, 2e-3), ".4f", printed=(0.98, 0.01)),
        Claim("ξ, rippled", "below 1", exact.xi, xi, (2e-3, 2e-3), ".4f"),
        Claim(
            "Probability left at t = 1000, rippled", "", 1, kept, (1e-11, 5e-3), ".3f", (1, 0.27)
        ),
    ]


def _strongest_even_level(found: Levels) -> float:
    even = [level.weight for level in found.levels if level.n % 2 == 0]
    return max(even, default=0) / found.levels[0].weight


def _odd(found: Levels) -> tuple[np.ndarray, np.ndarray]:
    """n and E_n of the levels that the paper shows."""
    odd = found.n % 2 == 1
    return found.n[odd], found.energies[odd]


def _draw(runs: dict, path: Path) -> None:
    figure, panels = new_figure(2, 2, size=(7.4, 5.2))
    for scheme, axes in zip(SCHEMES, panels, strict=False):
        _draw_spectra(axes, runs, scheme)
    panels[0].legend(fontsize=8)
    _draw_flat_levels(panels[2], runs)
    _draw_slopes(panels[3], runs)
    save(figure, path)


def _draw_spectra(axes: Axes, runs: dict, scheme: str) -> None:
    for ripple, label, colour, side in (
        (FLAT, "flat", BLUE, "left"),
        (RIPPLED, "rippled", RED, "right"),
    ):
        run = runs[scheme, ripple, PAPERS_SIZE]
        found = spectrum_of(select_signal(run, probe=0, component=1))
        shown, height = (found.energy > 0) & (found.energy < 0.6), abs(found.amplitude)
        axes.plot(found.energy[shown], height[shown], c=colour, lw=1, label=label)
        for n, energy in zip(*_odd(papers_levels(run)), strict=True):
            top = energy, np.interp(energy, found.energy, height)
            axes.annotate(str(n), top, c=colour, ha=side, va="bottom", fontsize=8)
    axes.set(title=scheme, xlabel="E", ylabel="spectrum of ψ₁(0, t)", ymargin=0.1)


def _draw_flat_levels(axes: Axes, runs: dict) -> None:
    line = np.linspace(0, HIGHEST + 1, 200)
    axes.plot(line, flat_levels(line), "k", lw=0.8)
    ratios = axes.inset_axes((0.55, 0.12, 0.42, 0.42))
    for nx, colour in zip(SIZES, (ORANGE, GREEN, BLUE), strict=True):
        for scheme, marker in zip(SCHEMES, "ox", strict=True):
            n, energies = _odd(papers_levels(runs[scheme, FLAT, nx], HIGHEST))
            label = f"nx = {nx}" if marker == "o" else None
            axes.plot(n, energies, marker, c=colour, ms=3, label=label)
            ratios.plot(n, energies / flat_levels(n), marker, c=colour, ms=2)
    ratios.set_title("over √(2Bn)", fontsize=8, pad=2)
    ratios.tick_params(labelsize=7)
    axes.set(xlabel="n", ylabel="$E_n$, flat")
    axes.set_title("unitary (●), paper (×)", fontsize=10)
    axes.legend(fontsize=8, loc="upper left")


def _draw_slopes(axes: Axes, runs: dict) -> None:
    for ripple, colour in ((FLAT, BLUE), (RIPPLED, RED)):
        for scheme, marker in zip(SCHEMES, "ox", strict=True):
            levels = papers_levels(runs[scheme, ripple, PAPERS_SIZE], 20)
            n, energies = _odd(levels)
            label = f"{scheme}: ξ = {levels.xi:.3f}"
            axes.plot(flat_levels(n), energies, marker, c=colour, ms=4, label=label)
            axes.plot([0, 0.65], [0, 0.65 * (levels.xi or np.nan)], c=colour, lw=0.5)
    axes.set(xlabel="√(2Bn)", ylabel="$E_n$")
    axes.legend(fontsize=8)
