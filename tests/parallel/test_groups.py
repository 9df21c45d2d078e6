from pathlib import Path

import pytest
from launch import python
from planned_world import RANKS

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
