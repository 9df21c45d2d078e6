"""The reference solver itself, against solutions that are known without it."""

import bump
import exact_levels
import numpy as np
import pytest
import spectral


def test_ripple_levels_are_the_exact_ones():
    k = 2 * np.pi * 5 / 200
    problem = spectral.Problem(
        200, 200, slope=lambda x, y: (-5 * k * np.sin(k * x), 0), ay=lambda x, y: 0.01 * x
    )
    energies = spectral.Solver(problem, (255, 1)).energies()
    assert energies[energies > 0.01][:10] == pytest.approx(exact_levels.ripple().levels, abs=2e-8)


@pytest.mark.parametrize("valley", [+1, -1])
def test_a_plane_wave_only_turns_its_phase(valley):
    problem = spectral.Problem(8, 6, mass=0.4, potential=lambda x, y: 0.3, ax=lambda x, y: 0.2)
    solver = spectral.Solver(problem, (8, 9), valley)
    kx, ky = 2 * np.pi / 8, -4 * np.pi / 6
    energy = np.sqrt((kx + 0.2) ** 2 + ky**2 + 0.4**2)
    spinor = np.array([energy + 0.4, kx + 0.2 + 1j * valley * ky])
    wave = spinor[:, None, None] * np.exp(1j * (kx * solver.x + ky * solver.y))
    assert abs(solver.evolve(wave, 30) - wave * np.exp(-30j * (energy + 0.3))).max() < 1e-12


@pytest.mark.slow
def test_the_bump_is_resolved_far_better_than_any_lattice_here():
    arrived = []
    for shape in (bump.SPECTRAL_SHAPE, (96, 80)):
        solver = bump.solver("graphene", +1, shape)
        start = np.stack([bump.upper(solver.x, solver.y), bump.lower(solver.x, solver.y)])
        arrived.append(spectral.interpolate(solver.evolve(start, bump.CROSSING_TIME), (128, 96)))
    assert np.linalg.norm(arrived[0] - arrived[1]) < 1e-6 * np.linalg.norm(arrived[0])
