"""The guard against two live runs in one directory."""

import json
import os
import shutil
import subprocess
import time

import pytest
from launch import environment, python_command

from parqlb.errors import InputError, RunError
from parqlb.storage import claim
from parqlb.storage.claim import Claim

pytestmark = pytest.mark.once

HOLD = (
    "import pathlib, sys; from parqlb.storage.claim import Claim; "
    "Claim(pathlib.Path(sys.argv[1]), print); print('held', flush=True); input()"
)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "DYING_SECONDS", 0.05)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


def claim_from_another_node(directory, alive, **details):
    holder = Claim(directory, pytest.fail)
    path = directory / ".running-1"
    elsewhere = json.dumps({**json.loads(path.read_text()), "host": "node7", **details})
    if not alive:
        holder.release()
    path.write_text(elsewhere)
    return holder


def test_a_live_process_is_refused_and_a_killed_one_is_replaced_without_waiting(tmp_path):
    command = python_command("-c", HOLD, tmp_path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match=f"live in .*process {holder.pid} "):
            Claim(tmp_path, pytest.fail)
        holder.kill()
        holder.wait()
    Claim(tmp_path, pytest.fail).release()
    assert not list(tmp_path.iterdir())


def test_a_heartbeat_from_another_node_is_refused(tmp_path):
    holder = claim_from_another_node(tmp_path, alive=True)
    with pytest.raises(InputError, match="on node7"):
        Claim(tmp_path, print)
    holder.release()


def test_silence_from_another_node_is_waited_out(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.2)
    claim_from_another_node(tmp_path, alive=False)
    Claim(tmp_path, print).release()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("skew", [-1e8, -40, 40, 1e8])
@pytest.mark.parametrize("beat", [1, -1, 0], ids=["alive", "clock set back", "dead"])
def test_life_is_judged_by_change_whatever_the_holders_clock_says(
    tmp_path, monkeypatch, skew, beat
):
    """The holder does what release 0.1 does, on a file system that takes its time from it."""
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0)
    path, then = tmp_path / ".running-1", time.time() + skew
    holder = {"host": "node7", "process_table": "", "pid": 1, "started": "1", "job": None}
    path.write_text(json.dumps({**holder, "directory": str(tmp_path), "restart": "0"}))
    os.utime(path, (then, then))

    def while_waiting(text):
        assert "on node7" in text
        os.utime(path, (then + beat, then + beat))

    if beat:
        with pytest.raises(InputError, match="on node7"):
            Claim(tmp_path, while_waiting)
    else:
        Claim(tmp_path, while_waiting).release()
    assert path.exists() == bool(beat)


def test_a_requeued_job_takes_over_at_once_and_the_old_one_notices(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    old = claim_from_another_node(tmp_path, alive=True, restart="0")
    new = Claim(tmp_path, pytest.fail)
    with pytest.raises(RunError, match="taken over"):
        old.confirm()
    old.release()
    new.confirm()
    new.release()


def test_a_copy_of_a_live_directory_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.2)
    (tmp_path / "live").mkdir()
    holder = Claim(tmp_path / "live", pytest.fail)
    shutil.copytree(tmp_path / "live", tmp_path / "copy")
    Claim(tmp_path / "copy", print).release()
    holder.confirm()
    holder.release()


def test_of_two_that_start_together_one_wins(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_claims", lambda directory: {})  # both look before either writes
    winner = Claim(tmp_path, pytest.fail)
    with pytest.raises(InputError, match="another run is live"):
        Claim(tmp_path, pytest.fail)
    winner.confirm()
    winner.release()
