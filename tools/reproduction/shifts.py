"""Figure 8 and the table: ξ against the ripple's amplitude, its mode and its mean deformation."""

from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import exact_levels
import numpy as np

from parqlb.analysis.levels import landau_levels
from parqlb.analysis.plots.style import BLUE, GREY, RED, new_figure, save

from .claims import SCHEMES, Claim
from .runs import for_each
from .spectra import PAPERS_SIZE, landau_run, papers_levels

MANY_LEVELS = 40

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
    claims = [Claim("Largest error of ξ in the 17 cases", "below 1e-2", 0, misses, (2e-5, 4e-3))]
    for sweep in SWEEPS:
        name = sweep.name + "²" * (sweep.power == 2)
        exact, fits = sweep.fit(EXACT), np.array([sweep.fit(values) for values in xi])
        intercept, slope = (f"{value:g} ± {error:g}" for value, error in sweep.published)
        # ξ to 2e-5 fixes a slope to 0.1%. The paper's scheme is held to the paper's error bars.
        bars = float(f"{abs(exact[1]) / 1000:.0e}"), sweep.published[1][1]
        style = ".2e" if sweep.power == 2 else ".3f"
        claims += [
            Claim(
                f"ξ against {name}: intercept", intercept, exact[0], fits[:, 0], (2e-5, 2e-3), ".4f"
            ),
            Claim(f"ξ against {name}: slope", slope, exact[1], fits[:, 1], bars, style),
        ]
    # The lattice lowers high levels most on a flat sheet, so a fit to many of them is flatter.
    sweep = SWEEPS[-1]
    terms = zip(("intercept", "slope"), sweep.published, sweep.fit(from_many[1]), strict=True)
    for name, (value, error), fitted in terms:
        what, published = f"ξ from odd n < {MANY_LEVELS} against ⟨f⟩: {name}", f"{value} ± {error}"
        claims.append(Claim(what, published, None, (None, fitted), (0, error), ".3f", (0, value)))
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
