"""Collectives, failing together, and launchers that do not fit the MPI library."""

import h5py
import pytest
from launch import parqlb, python
from small_run import write_deck

from parqlb.parallel.launcher import LauncherError, check_launcher

NO_MPI = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}
needs_the_wheels = pytest.mark.skipif(h5py.get_config().mpi, reason="this h5py is linked to MPI")

COLLECTIVES = """
import numpy as np
from parqlb.errors import InputError
from parqlb.parallel.world import get_world

def outcome(action):
    try:
        return action()
    except Exception as error:
        return f"{type(error).__name__} {error}"

def some_fail(error):
    with world.together():
        if world.rank:
            raise error

world = get_world()
assert list(world.sum(np.array([world.rank, 1j]))) == [3, 3j]
assert (world.max(-world.rank), world.gather(world.rank)) == (0, [0, 1, 2])
assert world.on_root(lambda: world.rank + 7) == 7
assert outcome(lambda: world.on_root(lambda: 1 / 0)).startswith("ZeroDivisionError")
assert outcome(lambda: some_fail(InputError(str(world.rank), "a.b"))) == "InputError a.b: 1"
assert "unsendable" in outcome(lambda: some_fail(ValueError("unsendable", lambda: 0)))
world.barrier()
if world.rank == 2:
    raise KeyError("only the last rank")
world.barrier()
"""


def test_collectives_and_that_an_uncaught_exception_does_not_hang():
    result = python("-c", COLLECTIVES, ranks=3, status=1, timeout=60)
    assert "KeyError: 'only the last rank'" in result.stderr
    assert "AssertionError" not in result.stderr


@needs_the_wheels
def test_one_rank_runs_with_no_mpi_library(tmp_path):
    probe = "from parqlb.parallel.world import get_world; print(get_world().comm)"
    assert python("-c", probe, env=NO_MPI).stdout == "None\n"
    parqlb(write_deck(tmp_path), "run.steps=2", cwd=tmp_path, env=NO_MPI)
    assert (tmp_path / "runs/small/final.h5").exists()


@needs_the_wheels
def test_copies_without_mpi_say_once_what_to_do(tmp_path):
    result = parqlb(write_deck(tmp_path), cwd=tmp_path, env=NO_MPI, ranks=2, status=1)
    assert result.stderr.count("2 processes were started") == 1
    assert "pip install mpich" in result.stderr
    assert not (tmp_path / "runs").exists()


def test_a_launcher_of_another_mpi_is_caught(tmp_path):
    env = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    result = parqlb(write_deck(tmp_path), cwd=tmp_path, env=env, status=1)
    assert "each is rank 0 of 1" in result.stderr
    assert "--mpi=pmi2" in result.stderr


@pytest.mark.parametrize(
    ("variables", "is_wrong"),
    [
        ({"PMI_SIZE": "2"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, True),
        ({"SLURM_NTASKS": "8"}, False),  # a batch script, which may run one process
        ({"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"}, False),  # mpirun -n 1 in a job step
    ],
)
def test_which_variables_count(monkeypatch, variables, is_wrong):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    check_launcher(2, "MPICH")
    if is_wrong:
        with pytest.raises(LauncherError):
            check_launcher(1, "MPICH")
    else:
        check_launcher(1, "MPICH")
