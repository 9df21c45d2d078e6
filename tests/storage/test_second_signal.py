"""One SIGTERM asks for a checkpoint, however often it arrives. A second one ends the run."""

import contextlib
import os
import signal
import subprocess
import time

import pytest
from kill_soak import family, kill
from launch import ROOT, environment, python_command
from small_run import assert_same_run, command

from parqlb.parallel.watcher import ECHO_SECONDS
from parqlb.storage.directory import RunDirectory

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def stuck(place, deck, out, ranks=1):
    launch = python_command(ROOT / "tests/stuck_command.py", place, deck, "-o", out, ranks=ranks)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        launch, env=environment(), text=True, start_new_session=True, **pipes
    ) as job:
        try:
            assert any("stuck" in line for line in job.stdout), job.stderr.read()
            yield job
        finally:
            if job.poll() is None:
                kill(family(job.pid))


@pytest.mark.parametrize(("place", "ranks"), [("write", 1), ("mpi", 2)])
def test_a_second_sigterm_ends_a_run_wherever_it_is(deck, unbroken, out, place, ranks):
    with stuck(place, deck, out, ranks) as job:
        for _ in range(20):  # a busy machine may deliver two at once
            os.killpg(job.pid, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                job.wait(1.2 * ECHO_SECONDS)
                break
        assert job.poll() not in (None, 0, 75)
        assert ranks > 1 or "second SIGTERM" in job.stderr.read()
    assert list(RunDirectory(out).checkpoints()) == [10, 20]
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)


def test_one_that_comes_soon_after_the_first_ends_it_too(deck, out):
    with stuck("kernel", deck, out) as job:
        for _ in range(3):
            job.send_signal(signal.SIGTERM)
            time.sleep(0.3 * ECHO_SECONDS)
        assert job.wait(60) == -signal.SIGKILL


def test_sigusr1_and_then_a_sigterm_with_its_echo_still_checkpoint(deck, out):
    with stuck("input", deck, out) as job:
        job.send_signal(signal.SIGUSR1)
        time.sleep(1.2 * ECHO_SECONDS)
        os.killpg(job.pid, signal.SIGTERM)
        job.send_signal(signal.SIGTERM)
        job.communicate("\n", timeout=120)
        assert job.returncode == 75
    assert max(RunDirectory(out).checkpoints()) > 20


def test_a_signal_to_the_watcher_reaches_its_rank(deck, out):
    with stuck("kernel", deck, out) as job:
        (watcher,) = set(family(job.pid, with_watchers=True)) - set(family(job.pid))
        for _ in range(20):
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.kill(watcher, signal.SIGTERM)
                job.wait(1.2 * ECHO_SECONDS)
                break
        assert job.wait(60) == -signal.SIGKILL
