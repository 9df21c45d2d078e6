"""Figures 2 to 4: the rippled surface, a plane wave on it, and its energy against its momentum."""

from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import cm, colors
from scipy.special import ellipeinc

from parqlb.results.plots.style import COLOURS, GREY, new_figure, save
from parqlb.states.densities import densities

from .claims import ROUND_OFF, SCHEMES, Claim
from .runs import for_each, ripple_slope, sites, start

FIGURES = ("paper_surface", "paper_plane_wave", "paper_dispersion")

A0, K0, LENGTH, MASS, DURATION = 10, 2, 200, 0.1, 100  # as in inputs/curved_wave.ini
SIZES, MASSES, MODES = (256, 512, 1024), (0, 0.1, 0.2), range(-10, 11)
SNAPSHOT_TIMES = (0, 25, 50, DURATION)
PAPERS_LOSSES = (6.2e-3, 3.1e-3, 1.5e-3)  # at each size, from a separate numpy prototype


class Wave(NamedTuple):
    x: np.ndarray
    psi1: np.ndarray  # at each of the snapshot times
    exact_psi1: np.ndarray
    error: float  # relative, in L2, at the end
    time: np.ndarray
    norm: np.ndarray


def arc_length(x: np.ndarray | float) -> np.ndarray:
    """∫₀ˣ √(1 + h′²), an elliptic integral."""
    k = 2 * np.pi * K0 / LENGTH
    return ellipeinc(k * x, -((A0 * k) ** 2)) / k


def exact_wave(x: np.ndarray, time: float) -> np.ndarray:
    """The paper's solution for one wavelength along the arc, with unit norm per unit width."""
    k = 2 * np.pi / arc_length(LENGTH)
    energy = np.hypot(k, MASS)
    spinor = np.array([1, 0, 0, k / (energy + MASS)])
    spinor /= np.linalg.norm(spinor) * np.sqrt(arc_length(LENGTH))
    return np.outer(spinor, np.exp(1j * (k * arc_length(x) - energy * time)))


def follow_wave(scheme: str, nx: int) -> Wave:
    simulation = start("curved_wave", scheme, lattice={"nx": nx})
    x, found, exact = sites(simulation), [], []
    for time in SNAPSHOT_TIMES:
        simulation.advance(simulation.steps_for(time) - simulation.step)
        found.append(simulation.psi()[:, :, 0] * np.sqrt(simulation.sheet.lattice.dy))
        exact.append(exact_wave(x, simulation.time))
    error = float(np.linalg.norm(found[-1] - exact[-1]) / np.linalg.norm(exact[-1]))
    series = simulation.series()
    psi1, exact_psi1 = np.array(found)[:, 0], np.array(exact)[:, 0]
    return Wave(x, psi1, exact_psi1, error, series["time"], series["norm"])


def momentum_and_energy(scheme: str, mass: float, mode: int) -> tuple[float, float]:
    """p from the evolved wave's gradient, and E from the rate at which its phase has turned."""
    simulation = start("curved_wave", scheme, model={"mass": mass}, initial={"n_x": mode})
    simulation.advance(time=DURATION)
    series, found = simulation.series(), densities(simulation.sheet, simulation.psi())
    phase = np.unwrap(np.angle(series["autocorrelation"]))
    area = np.hypot(1, ripple_slope(A0, K0, sites(simulation)))
    momentum = area @ found.momentum[0, :, 0] / (area @ found.probability[:, 0])
    return momentum, -np.polyfit(series["time"], phase, 1)[0]


def reproduce(pool: Executor, directory: Path) -> list[Claim]:
    waves = for_each(pool, follow_wave, SCHEMES, SIZES)
    points = for_each(pool, momentum_and_energy, SCHEMES, MASSES, MODES)
    cones = {
        (scheme, mass): np.array([points[scheme, mass, mode] for mode in MODES]).T
        for scheme in SCHEMES
        for mass in MASSES
    }
    _draw_surface(directory / "paper_surface.png")
    _draw_waves(waves, directory / "paper_plane_wave.png")
    _draw_dispersion(cones, directory / "paper_dispersion.png")
    return _wave_claims(waves) + _dispersion_claims(cones)


def _wave_claims(waves: dict) -> list[Claim]:
    errors = np.array([[waves[scheme, nx].error for scheme in SCHEMES] for nx in SIZES])
    orders = np.log2(errors[1] / errors[2])
    claims = [
        Claim("L2 error at t = 100, nx = 256", "coincides", 0, errors[0], (3e-3, 6e-3)),
        Claim("Order of that error", "", None, orders, (0.1, 0.1), ".2f", expected=(2, 1)),
    ]
    for nx, known in zip(SIZES, PAPERS_LOSSES, strict=True):
        lost = [1 - waves[scheme, nx].norm[-1] for scheme in SCHEMES]
        what, published = f"Probability lost by t = 100, nx = {nx}", "about 1e-3" * (nx == 512)
        printed = (1e-3, 5e-4) if published else None  # all that rounds to its one digit
        claims.append(Claim(what, published, 0, lost, (1e-12, 1e-4), ".2e", (0, known), printed))
    return claims


def _dispersion_claims(cones: dict) -> list[Claim]:
    claims = []
    for mass in MASSES:
        curves = [cones[scheme, mass] for scheme in SCHEMES]
        misses = [abs(energy - np.hypot(p, mass)).max() for p, energy in curves]
        what = f"Largest error of E = √(p² + m²), m = {mass}"
        claims.append(Claim(what, "excellent", 0, misses, (3e-3, 3e-3)))
    slopes = [abs(p) @ energy / (p @ p) for p, energy in (cones[scheme, 0] for scheme in SCHEMES)]
    what, published = "Slope of the cone, m = 0", "1 to round-off"
    return [*claims, Claim(what, published, 1, slopes, (5e-3, 5e-3), ".4f", printed=(1, ROUND_OFF))]


def _draw_surface(path: Path) -> None:
    sheet = start("curved_wave", "paper").sheet
    x, y = np.linspace(-100, 100, 161)[:, None], np.array([[-100.0, 100.0]])
    assert callable(sheet.height)
    x, y, height, f = np.broadcast_arrays(x, y, sheet.height(x, y), sheet.deformation(x, y))
    figure, (axes,) = new_figure(size=(5.2, 2.6), subplot_kw={"projection": "3d"})
    scale = cm.ScalarMappable(colors.Normalize(0, f.max()), "coolwarm")
    axes.plot_surface(x, y, height, facecolors=scale.to_rgba(f), rcount=161, shade=False)
    axes.set(xlabel="x", ylabel="y", zlabel="h", zticks=[-A0, A0])
    axes.set(xticks=[-100, 0, 100], yticks=[-100, 0, 100])
    axes.set_box_aspect((1, 1, 0.2), zoom=1.15)
    figure.colorbar(scale, ax=axes, label="f = h′² / 2", shrink=0.7, pad=0.2)
    save(figure, path)


def _draw_waves(waves: dict, path: Path) -> None:
    figure, panels = new_figure(1, 2, size=(7.4, 3.0))
    snapshots, norms = panels
    for scheme, marker, first in zip(SCHEMES, "ox", (0, 6), strict=True):
        wave, shown = waves[scheme, 256], slice(first, None, 12)
        for number, colour in enumerate(COLOURS[:3]):
            snapshots.plot(wave.x[shown], wave.psi1[number, shown].real, marker, c=colour, ms=3.5)
            if scheme == SCHEMES[0]:
                label = f"t = {SNAPSHOT_TIMES[number]}"
                snapshots.plot(wave.x, wave.exact_psi1[number].real, c=colour, lw=1, label=label)
    snapshots.set(xlabel="x", ylabel="Re ψ₁", ylim=(-0.075, 0.1))
    snapshots.set_title("exact (lines), unitary (●), paper (×)", fontsize=10)
    snapshots.legend(ncols=3, fontsize=8, loc="upper center")
    for nx in SIZES:
        norms.plot(waves["paper", nx].time, waves["paper", nx].norm, label=f"paper, nx = {nx}")
    norms.plot(waves["unitary", 256].time, waves["unitary", 256].norm, c=GREY, label="unitary")
    norms.set(xlabel="t", ylabel="probability")
    norms.legend(fontsize=8)
    save(figure, path)


def _draw_dispersion(cones: dict, path: Path) -> None:
    figure, panels = new_figure(1, 2, size=(7.4, 2.8), sharey=True)
    p = np.linspace(-0.3, 0.3, 201)
    for scheme, axes in zip(SCHEMES, panels, strict=True):
        for mass, colour in zip(MASSES, COLOURS, strict=False):
            axes.plot(p, np.hypot(p, mass), c=colour, lw=1)
            axes.plot(*cones[scheme, mass], "o", c=colour, ms=3.5, label=f"m = {mass}")
        axes.set(title=scheme, xlabel="p along the surface")
    panels[0].set_ylabel("E")
    panels[0].legend(fontsize=8, loc="upper center")
    save(figure, path)
