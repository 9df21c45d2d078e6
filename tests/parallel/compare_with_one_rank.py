"""Under mpirun: halos and whole simulations must equal what each rank gets alone."""

import numpy as np
from ghosts import with_halo
from sheets import STATE, sheet

from parqlb import Simulation
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World, get_world

world = get_world()


def passed(name):
    world.barrier()
    if world.is_root:
        print(name)


whole = np.arange(2 * 7 * 5).reshape(2, 7, 5) * (1 + 2j)
block = decompose((7, 5), world)
for depth in (1, 2, 9):  # 9 is deeper than any block
    rows, columns = (
        np.arange(r.start - depth, r.stop + depth) for r in (block.rows, block.columns)
    )
    padded = with_halo(block, whole[:, block.rows][:, :, block.columns], depth)
    assert np.array_equal(padded, whole[:, rows % 7][:, :, columns % 5])
passed("halos")


def run(name, nx, comm, halo_steps=None):
    simulation = Simulation(
        sheet(name, nx, 59),
        STATE,
        halo_steps=halo_steps,
        probes=[(0, 0), (-10, -5), (8, 5)],
        observables=["sublattice"],
        sample_every=10,
        map_energies=[0.1],
        map_steps=20,
        comm=comm,
    )
    simulation.advance(22)
    return simulation, simulation.series()


# 103 rows are enough for the shallow halos to overlap their messages with the sweep.
for name, nx in (("ripple", 103), ("column", 7), ("magnetic", 103), ("absorbing", 103)):
    alone, series = run(name, nx, World())
    for halo_steps in (None, 1, 2, 5):
        shared, shared_series = run(name, nx, world, halo_steps)
        assert shared.psi().tobytes() == alone.psi().tobytes(), (name, halo_steps)
        maps = alone.local_maps(slice(None))[:, shared.block.rows][:, :, shared.block.columns]
        assert np.array_equal(shared.local_maps(slice(None)), maps)
        for key, values in series.items():
            np.testing.assert_allclose(shared_series[key], values, rtol=0, atol=1e-13, err_msg=key)
    passed(name)
