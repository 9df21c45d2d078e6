"""The memory limit is found in the cgroup trees of SLURM and of containers."""

import pytest

from parqlb.node import memory_of_node

UNLIMITED_V1 = 9223372036854771712


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        (
            "0::/slurm/job_7/step_0/task_1\n",
            {
                "slurm/job_7/step_0/task_1/memory.max": "max",
                "slurm/job_7/step_0/memory.max": 3000,
                "slurm/job_7/memory.max": 4000,
                "slurm/job_8/memory.max": 1000,
            },
            3000,
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
            {
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
                "memory/slurm/job_7/memory.limit_in_bytes": 4000,
                "memory/other/memory.limit_in_bytes": 1000,
            },
            4000,
        ),
        ("0::/\n", {"memory.max": 2000}, 2000),
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": 2000}, 2000),
        ("0::/user.slice\n", {"user.slice/memory.max": "max"}, None),
    ],
    ids=["slurm v2", "slurm v1", "container v2", "container v1", "no limit"],
)
def test_the_tightest_limit_above_this_process(tmp_path, memberships, files, expected):
    installed = memory_of_node(tmp_path / "no cgroups")
    tree = {f"sys/fs/cgroup/{name}": f"{limit}\n" for name, limit in files.items()}
    for name, text in {"proc/self/cgroup": memberships, **tree}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert installed > 2**28
    assert memory_of_node(tmp_path) == (expected or installed)
