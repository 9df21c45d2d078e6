"""Figures 5 and 6: local Dirac cones in rippled graphene, its Fermi velocity and its density."""

from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parqlb.results.plots.style import COLOURS, new_figure, save
from parqlb.states.densities import densities

from .claims import SCHEMES, Claim
from .runs import for_each, ripple_slope, sites, start

FIGURES = ("paper_local_cones", "paper_fermi_velocity")

RIPPLES = ((10, 1), (10, 2), (6, 4))  # (a0, k0): the paper does not name its three sheets
MODES, DURATION, CONE_AT = range(-10, 11), 100, 37
PROFILE_MODE, PAPERS_SIZE = 1, 256


class Local(NamedTuple):
    """Densities along x, each over the mean probability density."""

    x: np.ndarray
    probability: np.ndarray
    energy: np.ndarray  # Re Ψ† i∂_t Ψ, from how the phase turns over the next two steps
    momentum: np.ndarray  # Re Ψ† (−i∂_x) Ψ, from the phase's gradient
    papers_momentum: np.ndarray  # Re Ψ† σx i∂_t Ψ / v, which has the answer in it


def fermi_velocity(ripple: tuple[int, int], x: np.ndarray) -> np.ndarray:
    return 1 - ripple_slope(*ripple, x) ** 2 / 2


def measure(scheme: str, ripple: tuple[int, int], mode: int, nx: int = PAPERS_SIZE) -> Local:
    parameters: dict[str, object] = {"a0": ripple[0], "k0": ripple[1]}
    simulation = start(
        "graphene_wave", scheme, parameters=parameters, initial={"n_x": mode}, lattice={"nx": nx}
    )
    simulation.advance(time=DURATION)
    x, before = sites(simulation), simulation.psi()
    found = densities(simulation.sheet, before)
    simulation.advance(2)
    turned = np.angle((before.conj() * simulation.psi()).sum(axis=0))
    frequency = -turned / (2 * simulation.dt)
    velocity = fermi_velocity(ripple, x[:, None])
    parts = (
        found.probability,
        found.probability * frequency,
        found.momentum[0],
        found.current[0] * frequency / velocity**2,
    )
    return Local(x, *(part[:, 0] / found.probability.mean() for part in parts))


def reproduce(pool: Executor, directory: Path) -> list[Claim]:
    found = for_each(pool, measure, SCHEMES, RIPPLES, MODES)
    finer = for_each(pool, measure, SCHEMES, RIPPLES, [PROFILE_MODE], [2 * PAPERS_SIZE])
    x = next(iter(found.values())).x
    site = int(np.argmin(abs(x - CONE_AT)))
    cones = {
        (scheme, ripple): _cone([found[scheme, ripple, mode] for mode in MODES], site)
        for scheme in SCHEMES
        for ripple in RIPPLES
    }
    profiles = {case: found[(*case, PROFILE_MODE)] for case in cones}
    _draw_cones(cones, x[site], directory / "paper_local_cones.png")
    _draw_profiles(profiles, directory / "paper_fermi_velocity.png")

    claims = []
    for ripple in RIPPLES:
        slopes = [abs(p) @ e / (p @ p) for p, e in (cones[scheme, ripple] for scheme in SCHEMES)]
        what = f"Slope of the local cone, a0 = {ripple[0]}, k0 = {ripple[1]}"
        exact = float(fermi_velocity(ripple, x[site]))
        claims.append(Claim(what, "1 − f", exact, slopes, (5e-3, 5e-3), ".4f"))
    return claims + _profile_claims(profiles, finer)


def _cone(waves: list[Local], site: int) -> np.ndarray:
    return np.array([(wave.momentum[site], wave.energy[site]) for wave in waves]).T


def _profile_claims(profiles: dict, finer: dict) -> list[Claim]:
    def worst(waves: dict) -> np.ndarray:
        by_scheme = [
            [_relative_errors(case[1], wave) for case, wave in waves.items() if case[0] == scheme]
            for scheme in SCHEMES
        ]
        return np.max(by_scheme, axis=1).T

    by_ratio, by_phase, density = worst(profiles)
    orders = np.log2(by_phase / worst(finer)[1])
    largest = "Largest relative error of"
    return [
        Claim(f"{largest} v_F(x), by the paper's ratio", "perfect", 0, by_ratio, (1e-5, 1e-5)),
        Claim(f"{largest} v_F(x), from the phase's gradient", "", 0, by_phase, (3e-3, 3e-2)),
        Claim("Order of that error", "", None, orders, (0.2, 0.2), ".2f", expected=(2, 1)),
        Claim(f"{largest} the density N / (1 − f)", "perfect", 0, density, (3e-3, 3e-2)),
    ]


def _exact_density(ripple: tuple[int, int], x: np.ndarray) -> np.ndarray:
    slowness = 1 / fermi_velocity(ripple, x)
    return slowness / slowness.mean()


def _relative_errors(ripple: tuple[int, int], local: Local) -> list[float]:
    velocity = fermi_velocity(ripple, local.x)
    ratios = (
        local.energy / local.papers_momentum / velocity,
        local.energy / local.momentum / velocity,
        local.probability / _exact_density(ripple, local.x),
    )
    return [abs(ratio - 1).max() for ratio in ratios]


def _draw_cones(cones: dict, x: np.ndarray, path: Path) -> None:
    figure, panels = new_figure(1, 2, size=(7.4, 2.8), sharey=True)
    for scheme, axes in zip(SCHEMES, panels, strict=True):
        for ripple, colour in zip(RIPPLES, COLOURS, strict=False):
            momentum, energy = cones[scheme, ripple]
            axes.plot(momentum, fermi_velocity(ripple, x) * abs(momentum), c=colour, lw=1)
            axes.plot(momentum, energy, "o", c=colour, ms=3.5, label=f"a0, k0 = {ripple}")
        axes.set(title=scheme, xlabel=f"momentum density at x = {x:.1f}")
    panels[0].set_ylabel("energy density")
    panels[0].legend(fontsize=8, loc="upper center")
    save(figure, path)


def _draw_profiles(profiles: dict, path: Path) -> None:
    figure, panels = new_figure(2, 2, size=(7.0, 3.8), sharex=True, sharey="row")
    for scheme, above, below in zip(SCHEMES, panels[:2], panels[2:], strict=True):
        for ripple in RIPPLES:
            local = profiles[scheme, ripple]
            above.plot(local.x, local.energy / local.momentum, lw=2, label=f"a0, k0 = {ripple}")
            below.plot(local.x, local.probability, lw=2)
            above.plot(local.x, fermi_velocity(ripple, local.x), "k--", lw=0.7)
            below.plot(local.x, _exact_density(ripple, local.x), "k--", lw=0.7)
        above.set_title(scheme)
        below.set_xlabel("x")
    panels[0].set_ylabel("$v_F$ from the phase")
    panels[2].set_ylabel("density / mean")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, path)
