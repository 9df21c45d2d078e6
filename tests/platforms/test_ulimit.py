"""A plan beyond `ulimit -v` or `ulimit -d` is refused, and one that passes runs under it."""

import re
import resource
import subprocess

import pytest
from launch import INPUTS, environment, python_command
from small_run import command

from parqlb import node
from parqlb.parallel.memory import Node

pytestmark = pytest.mark.once

GIB = 2**30
LARGE = {
    "evolution": ["eggbox.ini", "lattice.nx=4000", "lattice.ny=4000"],
    "spectrum": ["stm.ini", "lattice.nx=4000", "lattice.ny=4000"],
    "eigenstates": ["dot_states.ini", "lattice.nx=1400", "lattice.ny=1400"],
    "conductivity": ["hall.ini", "lattice.nx=1400", "lattice.ny=1400", "conductivity.vectors=2"],
    "transmission": ["klein_angles.ini", "lattice.ly=2e6"],
}


def set_limits(monkeypatch, **sizes):
    """Only what the package is told changes, since the tests' own process must go on."""
    limits = {getattr(resource, f"RLIMIT_{name}"): size for name, size in sizes.items()}
    monkeypatch.setattr(
        resource, "getrlimit", lambda key: (limits.get(key, resource.RLIM_INFINITY),) * 2
    )
    monkeypatch.setattr("parqlb.parallel.memory.memory_of_node", lambda: 2**50)
    monkeypatch.setattr(node, "_taken", lambda line: GIB // 2)


def limited(limit, *arguments):
    shell = ["bash", "-c", f'ulimit {limit}; exec "$@"', "bash"]
    line = shell + python_command("-m", "parqlb", *arguments)
    return subprocess.run(line, env=environment(), capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("flags", [["--check"], []], ids=["check", "run"])
@pytest.mark.parametrize("kind", LARGE)
def test_every_kind_is_refused_beyond_the_limit(tmp_path, monkeypatch, kind, flags):
    set_limits(monkeypatch, AS=2 * GIB)
    deck, *changes = LARGE[kind]
    refused = command(INPUTS / deck, *changes, *flags, "-o", tmp_path / "run", status=2).stderr
    assert "`ulimit -v` allows a process 2.00 GiB" in refused and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("sizes", "flag"), [((2, 3), "-v"), ((3, 2), "-d")])
def test_the_tighter_limit_counts(monkeypatch, sizes, flag):
    set_limits(monkeypatch, AS=sizes[0] * GIB, DATA=sizes[1] * GIB)
    assert node.limit_of_process()[:2] == (flag, 2 * GIB)


def test_ranks_share_the_node_but_not_the_limit():
    limit = node.ProcessLimit("-v", 3 * GIB, GIB)
    few, many = Node(4, 16 * GIB, limit), Node(16, 16 * GIB, limit)
    assert few.room == 2 * GIB and "ulimit -v" in few.lack(5 * GIB)
    assert many.room == GIB and "this job may use 16.0 GiB" in many.lack(5 * GIB)


def test_a_limit_that_no_run_fits_is_not_blamed_on_the_deck(monkeypatch):
    set_limits(monkeypatch, AS=GIB // 2)
    refused = command(INPUTS / "ripple.ini", "--check", status=2).stderr
    assert "no run fits in memory: `ulimit -v`" in refused and "lattice" not in refused


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_plan_that_just_passes_runs_to_its_end(tmp_path, flag):
    deck = [INPUTS / "eggbox.ini", "run.steps=2", "lattice.nx=1200", "lattice.ny=1200"]
    refused = limited(f"{flag} 700000", *deck, "--check")
    assert refused.returncode == 2 and f"ulimit {flag}" in refused.stderr
    overhead = float(re.search(r"libraries need ([\d.]+) GiB", refused.stderr)[1]) * GIB
    plan = float(re.search(r"; memory +([\d.]+) MB", command(*deck, "--check").stdout)[1]) * 1e6
    rounding = 0.01 * GIB  # of the two figures as they are printed
    ran = limited(f"{flag} {(overhead + plan + rounding) // 1024:.0f}", *deck, "-o", tmp_path)
    assert ran.returncode == 0 and (tmp_path / "final.h5").exists(), ran.stderr


def test_a_relaxation_is_refused_beyond_the_limit(monkeypatch):
    limit = node.ProcessLimit("-v", GIB, GIB - 1000)
    monkeypatch.setattr("parqlb.model.strain.relaxation.limit_of_process", lambda: limit)
    refused = command(
        INPUTS / "nanobubble.ini", "surface.relax=elastic", "--check", status=2
    ).stderr
    assert "surface.relax" in refused and "ulimit -v" in refused
