"""Rank 0 reads the deck and its surface file for all ranks."""

import os
import signal
import subprocess
import threading

import numpy as np
import pytest
from launch import ROOT, environment, python, python_command
from small_run import DECK, command

from parqlb import InputError, read_deck
from parqlb.deck import entries

slow = pytest.mark.slow


@slow
def test_no_other_rank_opens_a_file_and_the_bits_are_those_of_one(tmp_path):
    result = python(ROOT / "tests/parallel/only_root_reads.py", tmp_path, ranks=4)
    assert "error" not in result.stderr


@slow
@pytest.mark.parametrize(("change", "status"), [("surface.height=0", 0), ("lattice.nx=0", 2)])
def test_a_deck_on_the_input_of_mpirun(tmp_path, change, status):
    launch = python_command("-m", "parqlb", "/dev/stdin", change, "--check", ranks=2)
    done = subprocess.run(
        launch,
        input=DECK,
        capture_output=True,
        text=True,
        env=environment(),
        cwd=tmp_path,
        timeout=120,
    )
    assert done.returncode == status
    assert (done.stdout + done.stderr).count("parqlb: error" if status else "on 2 ranks") == 1


def test_paths_in_a_piped_deck_are_relative_to_the_current_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", np.zeros((16, 16)))
    reading, writing = os.pipe()
    os.write(writing, DECK.replace("height = ", "height_file = h.npy ; ").encode())
    os.close(writing)
    assert "16 × 16" in read_deck(f"/dev/fd/{reading}").surface_summary
    os.close(reading)


def test_one_sigterm_ends_the_wait_for_a_deck_that_never_comes(tmp_path):
    os.mkfifo(fifo := tmp_path / "deck")
    has_ended = threading.Event()

    def write_nothing():
        with open(fifo, "w"):  # this returns once the command is reading
            os.kill(os.getpid(), signal.SIGTERM)
            has_ended.wait(60)

    threading.Thread(target=write_nothing, daemon=True).start()
    assert "stopped while waiting for the deck" in command(fifo, status=1).stderr
    has_ended.set()


def test_a_script_that_waits_for_input_on_another_rank_is_told_why(monkeypatch):
    monkeypatch.setenv("MPI_LOCALRANKID", "1")
    monkeypatch.setattr(entries, "is_first_copy", lambda: False)
    monkeypatch.setattr(entries, "_PATIENCE_SECONDS", 0)
    own, pipe = os.dup(0), os.pipe()
    os.dup2(pipe[0], 0)
    try:
        with pytest.raises(InputError, match="comm="):
            read_deck("/dev/stdin")
    finally:
        os.dup2(own, 0)
        for descriptor in (own, *pipe):
            os.close(descriptor)
