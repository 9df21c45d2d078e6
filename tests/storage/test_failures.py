"""Signals and faults end all ranks, with one message and a checkpoint to go on from."""

import shutil
import signal
import subprocess
import time

import pytest
from kill_soak import family, kill
from launch import ROOT, environment, parqlb, python, python_command
from small_run import assert_same_run, command, listing

from parqlb.deck import Deck
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.storage.directory import RunDirectory
from parqlb.storage.series import read_series

slow = pytest.mark.slow
ENDLESS = ["run.steps=1e9", "output.snapshot_every=", "output.checkpoint_every="]


def faulty(fault, *arguments, **options):
    return python(ROOT / "tests" / "faulty_command.py", fault, *arguments, **options)


@pytest.mark.parametrize(
    ("fault", "ranks", "message"),
    [
        ("raise", 2, "a node lost its memory"),
        ("nan", 2, "finite"),
        ("full-disk", 1, "File too large"),
        pytest.param("full-disk", 2, "File too large", marks=slow),
        pytest.param("raise-on-most", 3, "a node lost its memory", marks=slow),
        pytest.param("raise-in-write", 2, "out of memory", marks=slow),
    ],
)
def test_a_fault_ends_all_ranks_with_one_message(deck, unbroken, out, fault, ranks, message):
    result = faulty(fault, deck, "-o", out, ranks=ranks, status=1)
    assert result.stderr.count("parqlb: error") == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert list(RunDirectory(out).checkpoints()) == [10, 20]
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)


def test_a_kill_during_a_write(deck, unbroken, out):
    faulty("kill-in-write", deck, "-o", out, "output.snapshot_every=30", status=-signal.SIGKILL)
    assert RunDirectory(out).leftovers()
    assert list(RunDirectory(out).snapshots()) == [0]
    command(deck, "-o", out, "--resume", "output.snapshot_every=60")
    assert not RunDirectory(out).leftovers()
    assert (out / "final.h5").exists()


@slow
def test_a_signal_to_one_rank_stops_all(deck, unbroken, out):
    result = faulty("SIGUSR1", deck, "-o", out, ranks=2, status=75)
    assert result.stdout.count("stopped by SIGUSR1") == 1
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_checkpoints_and_exits_75(deck, unbroken, out, monkeypatch, number):
    def advance(simulation, *where, advance=Simulation.advance_to):
        advance(simulation, *where)
        if simulation.step == 24:
            signal.raise_signal(number)

    handler = signal.getsignal(number)
    monkeypatch.setattr(Simulation, "advance_to", advance)
    assert "at step 24 of 60" in command(deck, "-o", out, status=75).stdout
    assert list(RunDirectory(out).checkpoints()) == [20, 24]
    assert not (out / "final.h5").exists()
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)
    assert signal.getsignal(number) == handler


def signalled_during_start_up(number, *arguments, status):
    def initial_state(deck, initial_state=Deck.initial_state):
        signal.raise_signal(number)
        return initial_state(deck)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Deck, "initial_state", initial_state)
        return command(*arguments, status=status)


def test_a_signal_during_start_up(deck, unbroken, out):
    result = signalled_during_start_up(signal.SIGUSR1, deck, "-o", out, status=75)
    assert "at step 0 of 60" in result.stdout
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)


def test_ctrl_c_during_start_up_takes_back_an_overwrite(deck, finished):
    before = listing(finished)
    signalled_during_start_up(signal.SIGINT, deck, "-o", finished, "--overwrite", status=1)
    assert listing(finished) == before


def test_sigusr1_to_mpirun_while_the_series_is_being_read(deck, out):
    launch = python_command("-m", "parqlb", deck, *ENDLESS, "-o", out, ranks=2)
    job = subprocess.Popen(launch, env=environment(), stdin=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 240
        while not (out / "series.h5").exists():
            assert job.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        assert not read_series(out / "series.h5")[1]["finished"]
        job.send_signal(signal.SIGUSR1)
        assert job.wait(60) == 75
    finally:
        if job.poll() is None:
            kill(family(job.pid))
    assert list(RunDirectory(out).checkpoints()) == [read_series(out / "series.h5")[1]["step"]]


def test_however_short_the_wall_time_each_job_gets_further(deck, unbroken, out):
    for step in (2, 4):
        result = command(deck, "-o", out, "--resume", "--wall-time", "0.001s", status=75)
        assert f"stopped by the wall time at step {step} " in result.stdout
    command(deck, "-o", out, "--resume", "--wall-time", "1-00:00:00")
    assert_same_run(out, unbroken)


@pytest.mark.once
@slow
def test_jobs_that_start_at_once_on_a_cold_cache_and_a_read_only_install(deck, tmp_path):
    site = tmp_path / "site"
    shutil.copytree(ROOT / "parqlb", site / "parqlb", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in the way stops root as well
    before = listing(site)
    env = environment(PYTHONPATH=str(site), NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    cases = [["fields.potential="], [], []]  # other kernels, and the same ones
    jobs = [
        subprocess.Popen(
            python_command("-m", "parqlb", deck, *case, "-o", f"cold{n}"), env=env, cwd=tmp_path
        )
        for n, case in enumerate(cases)
    ]
    assert [job.wait(240) for job in jobs] == [0, 0, 0]
    assert listing(site) == before
    assert listing(tmp_path / "cache")
    for n, case in enumerate(cases):
        command(deck, *case, "-o", tmp_path / f"reference{n}")
        assert_same_run(tmp_path / f"cold{n}", tmp_path / f"reference{n}")
    parqlb(deck, "-o", "warm", env=env, cwd=tmp_path)
    assert_same_run(tmp_path / "warm", tmp_path / "reference1")
