"""The unitary scheme on thin grids, whose vectors lie along x."""

import numpy as np
import pytest
from launch import ROOT, python
from plain_unitary import evolve
from sheets import STATE, sheet
from strips import assert_same, evolved

from parqlb import Lattice, Sheet, Simulation
from parqlb.model.sector import COMPONENTS
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World
from parqlb.qlb.unitary import angles, passes


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("shape", "grid", "is_thin"),
    [
        ((1, 1), (1, 1), True),
        ((4096, 1), (6, 1), True),
        ((128, 64), (2, 1), True),
        ((127, 64), (1, 1), False),
        ((4096, 65), (1, 1), False),
        ((8, 4), (3, 2), False),
    ],
)
def test_which_lattices_are_thin(shape, grid, is_thin):
    assert passes.is_thin(Block(shape, grid, (0, 0), World())) is is_thin


@pytest.mark.parametrize("ny", [1, 2, 3, 8])
@pytest.mark.parametrize("name", ["ripple", "curved", "absorbing"])
def test_strip_matches_plain_numpy(name, ny):
    simulation = Simulation(sheet(name, 37, ny), STATE)
    start = simulation.psi()
    simulation.advance(18)
    for valley, components in COMPONENTS.items():
        expected = evolve(simulation.sheet, valley, simulation.dt, start[components], 18)
        np.testing.assert_allclose(simulation.psi()[components], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "nx", "ny"),
    [
        ("ripple", 3, 1),
        ("ripple", 300, 1),
        ("ripple", 64, 5),
        ("magnetic", 37, 2),
        ("absorbing", 150, 7),
        slow("general", 131, 1),
        slow("general", 131, 64),
        slow("curved", 131, 3),
        slow("eggbox", 131, 4),
    ],
)
def test_strip_has_the_bits_of_the_wide_kernel(name, nx, ny, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(passes, "is_thin", lambda _: False)
        wide = evolved(sheet(name, nx, ny))
    assert_same(evolved(sheet(name, nx, ny)), wide)
    for halo_steps, tile in [(1, 8), (2, 16), (7, 24), (9, 1024), (64, 16)]:
        monkeypatch.setattr(passes, "choose_strip_tile", lambda _, tile=tile: tile)
        assert_same(evolved(sheet(name, nx, ny), halo_steps), wide)


def test_tables_do_not_depend_on_their_slabs(monkeypatch):
    """Alone in its slab, a site without a mass would pass for a sheet without one."""
    half_massive = Sheet(Lattice(40, 1, 20), scalar_potential=lambda x, y: 0.3 * (x > 0), b=0.05)
    whole = evolved(half_massive)
    monkeypatch.setattr(angles, "SLAB_SITES", 1)
    assert_same(evolved(half_massive), whole)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4, 6])
def test_ranks_have_the_bits_of_the_wide_kernel(ranks):
    result = python(ROOT / "tests" / "strips.py", ranks=ranks)
    assert result.stdout.split() == ["same"]
