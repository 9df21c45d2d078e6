"""One process works without what Windows lacks, and gives the results of a usual one."""

import os
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import INPUTS, ROOT, environment, python, python_command
from small_run import assert_same_run, command, write_deck

from parqlb import RunError, open_run
from parqlb.storage import atomic
from parqlb.storage.directory import RunDirectory

pytestmark = pytest.mark.once

HERE = Path(__file__).parent
CLAIM = """
import pathlib, sys
from parqlb.storage import claim
claim.HEARTBEAT_SECONDS, claim.SILENCE_SECONDS = 0.02, float(sys.argv[2])
claim.Claim(pathlib.Path(sys.argv[1]), lambda text: None)
print("held", flush=True)
sys.stdin.read()
"""


def hiding(parts):
    path = os.pathsep.join(map(str, [HERE / "like_windows", ROOT, ROOT / "tests"]))
    return {"HIDDEN": parts, "PYTHONPATH": path, "PYTHONWARNDEFAULTENCODING": "1"}


def contents(directory):
    """The bytes of each dataset and table, which hold neither times nor absolute paths."""
    found = {}
    for path in directory.rglob("*"):
        name = path.relative_to(directory)
        if path.suffix in (".csv", ".json"):
            found[name] = path.read_bytes()
        elif path.suffix == ".h5" and "checkpoints" not in name.parts:
            with h5py.File(path) as file:
                datasets = (each for each in file.values() if isinstance(each, h5py.Dataset))
                found[name] = {
                    each.name: np.array(each[()].tolist()).tobytes()
                    if each.dtype == object
                    else each[()].tobytes()
                    for each in datasets
                }
    return found


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    deck = write_deck(tmp_path_factory.mktemp("usual"))
    command(deck, "-o", deck.parent / "run")
    return deck, deck.parent / "run"


@pytest.mark.parametrize(
    "attempt",
    [
        "import fcntl",
        "import signal; signal.SIGUSR1",
        "from parqlb.node import Path; Path('/proc/self/stat').read_bytes()",
        "import os; file = open('held', 'wb'); os.remove('held')",
    ],
)
def test_the_hiding_hides(tmp_path, attempt):
    python("-c", attempt, cwd=tmp_path)
    python("-c", attempt, cwd=tmp_path, env=hiding("all"), status=1)


@pytest.mark.slow
def test_every_command_and_kind_gives_the_same_bits(tmp_path):
    for name, variables in {"usual": {}, "hidden": hiding("all")}.items():
        (tmp_path / name).mkdir()
        python(HERE / "tour.py", cwd=tmp_path / name, env=variables)
    expected, found = contents(tmp_path / "usual"), contents(tmp_path / "hidden")
    assert len(expected) > 30 and found.keys() == expected.keys()
    assert [name for name in expected if found[name] != expected[name]] == []


@pytest.mark.parametrize(
    "parts",
    [
        "all",
        "fcntl,SIGUSR1,/proc",
        pytest.param("SIGKILL,sysconf,libc,mpi4py.MPI,statvfs", marks=pytest.mark.slow),
        pytest.param("set_blocking,siginterrupt,resource", marks=pytest.mark.slow),
    ],
)
def test_the_command_runs_whichever_parts_are_missing(usual, tmp_path, parts):
    deck, expected = usual
    assert not python("-m", "parqlb", deck, "-o", tmp_path, env=hiding(parts)).stderr.count("Error")
    assert_same_run(tmp_path, expected)


@pytest.mark.parametrize("parts", ["all", "/proc,kill"])
def test_a_live_claim_is_respected_and_a_stale_one_is_taken(tmp_path, parts):
    hold = python_command("-c", CLAIM, tmp_path, 0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(hold, env=environment(**hiding(parts)), **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        refused = python("-c", CLAIM, tmp_path, 200, env=hiding(parts), status=1)
        assert "another run is live" in refused.stderr and holder.poll() is None
        holder.kill()
    python("-c", CLAIM, tmp_path, 0, env=hiding(parts))
    assert [path.name for path in tmp_path.iterdir()] == [".running-2"]


@pytest.mark.slow
def test_a_sweep_stops_its_cases_without_a_signal(tmp_path):
    arguments = [INPUTS / "ripple.ini", "parameters.a0=4,", "lattice.ny=1", "run.steps=1e9"]
    sweep = python_command(ROOT / "tools" / "sweep.py", *arguments, "-o", tmp_path)
    with subprocess.Popen(sweep, env=environment(**hiding("all"))) as process:
        while not (tmp_path / "a0=4" / "series.h5").exists():
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert process.wait(240) == 75
    assert RunDirectory(tmp_path / "a0=4").checkpoints()


def hold_open(monkeypatch, name, is_held):
    """As on Windows, a file of that name cannot be replaced while `is_held()`."""

    def replace(source, path, replace=os.replace):
        if path.name == name and path.exists() and is_held():
            raise PermissionError(13, "Access is denied")
        replace(source, path)

    monkeypatch.setattr(os, "replace", replace)


def test_a_file_is_replaced_once_its_reader_has_closed_it(tmp_path, monkeypatch):
    path, answers = tmp_path / "table.csv", [False, True, True]
    path.write_bytes(b"old")
    hold_open(monkeypatch, path.name, answers.pop)
    monkeypatch.setattr(atomic, "IN_USE_SECONDS", 200)
    atomic.write_bytes(path, b"new")
    assert path.read_bytes() == b"new" and not answers

    hold_open(monkeypatch, path.name, lambda: True)
    monkeypatch.setattr(atomic, "IN_USE_SECONDS", 0)
    with pytest.raises(RunError, match=r"table.csv.*Close any program"):
        atomic.write_bytes(path, b"newer")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"new"


def test_a_viewer_that_keeps_the_series_open_costs_no_step(usual, tmp_path, monkeypatch):
    deck, expected = usual
    monkeypatch.setattr(atomic, "IN_USE_SECONDS", 0)
    with monkeypatch.context() as patch:
        hold_open(patch, "series.h5", lambda: True)
        assert "The run goes on" in command(deck, "-o", tmp_path, status=1).stderr
    assert max(RunDirectory(tmp_path).checkpoints()) == 60
    assert not open_run(tmp_path).attributes["finished"]
    command(deck, "-o", tmp_path, "--resume")
    assert_same_run(tmp_path, expected)


def test_a_run_may_be_shorter_than_a_tick_of_the_clock(usual, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)
    assert "finished at step 60" in command(usual[0], "-o", tmp_path).stdout
