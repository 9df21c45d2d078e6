"""Figure 8 and the table: ξ against the ripple's amplitude, its mode and its mean deformation."""

from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import exact_levels
import numpy as np

from parqlb.analysis.levels import landau_levels
from parqlb.results.plots.style import BLUE, GREY, RED, new_figure, save

from .claims import SCHEMES, Claim
from .runs import for_each
from .spectra import PAPERS_SIZE, landau_run, papers_levels

FIGURES = ("paper_shifts",)

MANY_LEVELS = 40  # chosen to match the published fit: the paper does not say how many it took
TERMS = ("intercept", "slope")

RIPPLES = [(case.a0, case.k0) for case in exact_levels.RIPPLES]
A0, K0 = np.array(RIPPLES).T
MEAN_F = (np.pi * A0 * K0 / 200) ** 2
EXACT = np.array([case.xi for case in exact_levels.RIPPLES])


class Sweep(NamedTuple):
    """The fit ξ = intercept + slope × variable^power over the `chosen` ripples."""

    name: str
    variable: np.ndarray
    power: int
    chosen: np.ndarray
    published: tuple[tuple[float, float], tuple[float, float]]  # intercept, slope, with errors

    def fit(self, xi: np.ndarray) -> np.ndarray:
        abscissa = self.variable[self.chosen] ** self.power
        return np.polynomial.polynomial.polyfit(abscissa, xi[self.chosen], 1)


# The paper does not say which k0 and a0 it holds fixed; these match its coefficients.
SWEEPS = (
    Sweep("a0", A0, 2, K0 == 2, ((0.995, 0.001), (-4.9e-4, 2e-5))),
    Sweep("k0", K0, 2, A0 == 5, ((0.998, 0.006), (-3.5e-3, 3e-4))),
    Sweep("⟨f⟩", MEAN_F, 1, A0 >= 0, ((0.998, 0.003), (-0.57, 0.04))),
)


def measure(scheme: str, ripple: tuple[int, int]) -> tuple[float, float]:
    """ξ from the levels up to 10, and from those up to 40 that ψ1 shows on the paper's lattice.

    The first is extrapolated for `unitary`. For `paper` it is taken as the paper takes it.
    """
    run = landau_run(scheme, ripple, PAPERS_SIZE)
    if scheme == "unitary":
        few = landau_levels(run, landau_run(scheme, ripple, 2 * PAPERS_SIZE))
    else:
        few = papers_levels(run)
    return few.xi or np.nan, papers_levels(run, MANY_LEVELS).xi or np.nan


def reproduce(pool: Executor, directory: Path) -> list[Claim]:
    found = for_each(pool, measure, SCHEMES, RIPPLES)
    xi, from_many = np.array([[found[s, r] for r in RIPPLES] for s in SCHEMES]).transpose(2, 0, 1)
    _draw(xi, directory / "paper_shifts.png")

    misses = abs(xi - EXACT).max(axis=1)
    what = "Largest error of ξ in the 17 cases"
    claims = [Claim(what, "below 1e-2", 0, misses, (2e-5, 4e-3), printed=(0, 1e-2))]
    for sweep in SWEEPS:
        claims += _fit_claims(sweep, xi)
    return claims + _tuned_claims(from_many[1])


def _fit_claims(sweep: Sweep, xi: np.ndarray) -> list[Claim]:
    name = sweep.name + "²" * (sweep.power == 2)
    exact, fits = sweep.fit(EXACT), np.array([sweep.fit(values) for values in xi])
    # ξ to 2e-5 fixes a slope to 0.1%. The paper's scheme is held to the paper's error bars.
    bars = (2e-5, 2e-3), (float(f"{abs(exact[1]) / 1000:.0e}"), sweep.published[1][1])
    styles = ".5f", ".2e" if sweep.power == 2 else ".3f"
    claims = []
    for k, printed in enumerate(sweep.published):
        what, published = f"ξ against {name}: {TERMS[k]}", "{:g} ± {:g}".format(*printed)
        claims.append(
            Claim(what, published, exact[k], fits[:, k], bars[k], styles[k], printed=printed)
        )
    return claims


def _tuned_claims(xi: np.ndarray) -> list[Claim]:
    """The lattice lowers high levels most on a flat sheet, so a fit to many of them is flatter."""
    sweep, claims = SWEEPS[-1], []
    for term, (value, error), fitted in zip(TERMS, sweep.published, sweep.fit(xi), strict=True):
        what, published = f"ξ from odd n < {MANY_LEVELS} against ⟨f⟩: {term}", f"{value} ± {error}"
        measured, bars = (None, fitted), (0, error)
        claims.append(
            Claim(what, published, None, measured, bars, ".3f", (0, value), is_tuned=True)
        )
    return claims


def _draw(xi: np.ndarray, path: Path) -> None:
    figure, panels = new_figure(1, 3, size=(7.8, 2.9), sharey=True)
    for sweep, axes in zip(SWEEPS, panels, strict=True):
        variable = sweep.variable[sweep.chosen]
        line = np.linspace(0, variable.max())
        (intercept, _), (slope, _) = sweep.published
        axes.plot(line, intercept + slope * line**sweep.power, "--", c=GREY, label="published fit")
        axes.plot(variable, EXACT[sweep.chosen], "ko", mfc="none", ms=7, mew=0.6, label="exact")
        for scheme, values, marker, colour in zip(SCHEMES, xi, "ox", (BLUE, RED), strict=True):
            intercept, slope = sweep.fit(values)
            axes.plot(line, intercept + slope * line**sweep.power, c=colour, lw=0.6)
            axes.plot(variable, values[sweep.chosen], marker, c=colour, ms=3.5, label=scheme)
        axes.set_xlabel(sweep.name)
    panels[0].set_ylabel("ξ")
    panels[0].legend(fontsize=8, loc="lower left")
    save(figure, path)
