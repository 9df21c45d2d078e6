"""Compares runs on thin lattices. Under mpirun: the ranks against the wide kernel on one."""

from unittest.mock import patch

import numpy as np
from sheets import STATE, sheet

from parqlb import Simulation
from parqlb.parallel.world import World, get_world
from parqlb.qlb.unitary import passes


def evolved(sheet, halo_steps=None, comm=None):
    """After stretches that end between the samples, one of them without any."""
    probes = [(0, 0), (-10, 0.1), (9.4, -0.1)]
    simulation = Simulation(
        sheet, STATE, halo_steps=halo_steps, sample_every=6, probes=probes, comm=comm
    )
    for steps in (8, 2, 74):
        simulation.advance(steps)
    return simulation


def assert_same(simulation, alone):
    """The same bits in Ψ and the working state, and the same series to round-off."""
    assert simulation.psi().tobytes() == alone.psi().tobytes()
    rows = simulation.block.rows
    for name, state in simulation.working_arrays().items():
        expected = alone.working_arrays()[name].read(slice(rows.start, rows.stop))
        assert state.read(slice(None)).tobytes() == expected.tobytes(), name
    series = simulation.series()
    for key, values in alone.series().items():
        np.testing.assert_allclose(series[key], values, rtol=0, atol=1e-14, err_msg=key)


if __name__ == "__main__":
    world = get_world()
    for case in [("ripple", 7, 1), ("ripple", 601, 1), ("magnetic", 37, 2), ("absorbing", 150, 7)]:
        with patch.object(passes, "is_thin", return_value=False):
            wide = evolved(sheet(*case), comm=World())
        for halo_steps in (None, 1, 5, 64):
            shared = evolved(sheet(*case), halo_steps, world)
            assert passes.is_thin(shared.block)
            assert_same(shared, wide)
    if world.is_root:
        print("same")
