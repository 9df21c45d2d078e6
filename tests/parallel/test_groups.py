from pathlib import Path

import pytest
from launch import parqlb, python
from planned_world import RANKS
from small_run import assert_same_psi, write_deck

from parqlb.parallel.groups import MOST_OVERHEAD, Division, divide, overhead


def test_jobs_are_shared_before_a_grid_is_split():
    assert divide(64, 1000, (512, 512)) == Division(64, 64, 1)
    assert divide(64, 4, (4096, 4096)) == Division(64, 4, 16)
    assert divide(17, 120) == Division(17, 17, 1)
    assert divide(17, 3).idle == 14


def test_a_grid_is_split_as_far_as_memory_needs():
    assert divide(64, 1024, (512, 512), lambda division: division.size >= 3).size == 3
    assert divide(8, 8, (512, 512), lambda division: False).size == 8


@pytest.mark.parametrize("shape", [(16, 1), (100, 60), (3000, 3000)])
def test_more_ranks_never_waste_more_than_half_nor_take_longer(shape):
    times = []
    for ranks in RANKS:
        found = divide(ranks, 10, shape)
        assert found.idle >= 0
        assert overhead(shape, found.size) <= MOST_OVERHEAD
        times.append(-(-10 // found.groups) * overhead(shape, found.size) / found.size)
    assert times == sorted(times, reverse=True)


@pytest.mark.parametrize("writer", ["mpi-io", "posix"])
def test_groups_save_their_own_arrays(tmp_path, writer):
    python(Path(__file__).with_name("in_groups.py"), tmp_path, ranks=5, env={"PARQLB_IO": writer})


def test_an_evolution_leaves_ranks_idle_that_its_grid_cannot_use(tmp_path):
    words = [write_deck(tmp_path), "lattice.nx=2", "lattice.ny=2", "run.steps=4", "run.verify=no"]
    parqlb(*words, "-o", tmp_path / "one")
    done = parqlb(*words, "-o", tmp_path / "three", ranks=3)
    assert "1 of the 3 ranks stays idle" in done.stderr
    assert_same_psi(tmp_path / "three" / "final.h5", tmp_path / "one" / "final.h5")
    refused = parqlb(*words, "run.courant=1e-99", "-o", tmp_path / "bad", ranks=3, status=2)
    assert refused.stderr.count("run.courant") == 1
    assert "mpi_abort" not in refused.stderr.lower()


def test_a_script_runs_a_grid_that_is_too_small_on_every_rank():
    script = """
import numpy as np, parqlb
from mpi4py import MPI
sheet, states = parqlb.Sheet(parqlb.Lattice(2, 2, 9)), []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    run = parqlb.Simulation(sheet, parqlb.Gaussian(4), comm=comm, verify=False)
    run.advance(4)
    states.append(run.psi())
assert np.array_equal(*states)
"""
    assert python("-c", script, ranks=3).stderr.count("Each runs the whole simulation") == 1
