"""A signal and the wall time are heard inside a step. Here that step never ends by itself."""

import signal
import threading
from concurrent import futures

import numpy as np
import pytest
from launch import ROOT, python
from small_run import command

from parqlb import open_run
from parqlb.kinds.eigenstates import plan as search_plan
from parqlb.kinds.eigenstates import solvers
from parqlb.methods import ritz, subspace
from parqlb.methods.slicing.landauer import Conductor
from parqlb.parallel import crew, stopping

DECKS = ROOT / "tests/storage/format_2"
STEPS = {
    "an energy": ("transmission", [], Conductor, "solve", "conductance"),
    "a dense eigenproblem": ("eigenstates", [], np.linalg, "eigh", "energy"),
    "exact traces": ("conductivity", ["conductivity.vectors=40"], np.linalg, "eigh", "sigma_xx"),
}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(stopping, "PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(solvers, "QUICK_ROWS", 0)


def stopped_inside(owner, name, arguments, by_signal=False, status=75):
    """Run with a step that waits until the command has returned."""
    released, real, ended = threading.Event(), getattr(owner, name), []

    def waiting(*given):
        if by_signal and not released.is_set():
            signal.raise_signal(signal.SIGTERM)
        ended.append(released.wait(60))
        return real(*given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, waiting)
        try:
            result = command(*arguments, status=status)
            assert not ended
        finally:
            released.set()
            futures.wait(stopping._abandoned)
    return result


@pytest.mark.parametrize("by_signal", [False, True], ids=["wall time", "signal"])
@pytest.mark.parametrize("step", STEPS)
def test_a_run_stops_within_a_step_and_goes_on_to_the_same_result(tmp_path, step, by_signal):
    kind, changes, owner, name, dataset = STEPS[step]
    arguments = DECKS / kind / "deck.ini", *changes, "--resume", "-o", tmp_path / "run"
    limit = [] if by_signal else ["--wall-time", "0.001s"]
    stopped = stopped_inside(owner, name, [*arguments, *limit], by_signal)
    assert f"stopped by {'SIGTERM' if by_signal else 'the wall time'} at step 0" in stopped.stdout
    assert ("before a single step" in stopped.stderr) != by_signal
    command(*arguments)
    command(*arguments[:-1], tmp_path / "unbroken")
    found, expected = (open_run(tmp_path / each).results for each in ("run", "unbroken"))
    np.testing.assert_allclose(getattr(found, dataset), getattr(expected, dataset), atol=1e-12)


def test_a_job_that_requeues_itself_gets_on_or_else_fails(tmp_path, monkeypatch):
    arguments = DECKS / "transmission/deck.ini", "--resume", "-o", tmp_path, "--wall-time", "0.001s"
    stopped_inside(Conductor, "solve", arguments)
    failed = stopped_inside(Conductor, "solve", arguments, by_signal=True, status=1)
    assert "for the second time" in failed.stderr

    def slow(*given, solve=Conductor.solve):
        threading.Event().wait(4 * stopping.PATIENCE_SECONDS)
        return solve(*given)

    monkeypatch.setattr(Conductor, "solve", slow)
    late = command(*arguments, status=75)
    assert "will finish that step" in late.stderr and "at step 1 of 5" in late.stdout


@pytest.mark.slow
def test_a_search_gives_way_anywhere_and_misses_nothing(tmp_path, monkeypatch):
    """It is stopped at every 50th chance, so within counts, filters and Rayleigh-Ritz steps."""
    deck = ROOT / "tests/cases/zero_level.ini"
    for name in ("_ALWAYS_DENSE", "_DENSE_WORK", "_LARGEST_DENSE"):
        monkeypatch.setattr(search_plan, name, 0)
    monkeypatch.setattr(subspace, "SITE_PRODUCTS", 1)
    chances, stops = iter(range(1, 10**9)), []

    def stopping_every(real, every):
        def chance(world, *work):
            if next(chances) % every == 0:
                stops.append(real)
                raise stopping.StopRequested
            return real(world, *work)

        return chance

    monkeypatch.setattr(crew, "give_way", stopping_every(stopping.give_way, 97))
    monkeypatch.setattr(ritz, "interruptibly", stopping_every(stopping.interruptibly, 29))
    command(deck, "-o", tmp_path)
    found = open_run(tmp_path).results
    assert set(stops) == {stopping.give_way, stopping.interruptibly}
    assert len(found.energy) == 24 and np.all(np.abs(found.energy) < found.error)


ENDLESS = """
import os, signal, sys, threading
from parqlb.cli.run import main
from parqlb.parallel.world import get_world
from parqlb.methods.slicing.landauer import Conductor

def solve(*_):
    if get_world().rank == get_world().size - 1:
        os.kill(os.getpid(), signal.SIGUSR1)
    threading.Event().wait()

Conductor.solve = solve
sys.exit(main())
"""


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_process_does_not_wait_for_the_step_that_it_has_given_up(tmp_path, ranks):
    deck = DECKS / "transmission/deck.ini"
    stopped = python("-c", ENDLESS, deck, "-o", tmp_path, ranks=ranks, status=75, timeout=60)
    assert "stopped by SIGUSR1 at step 0" in stopped.stdout and not list(tmp_path.glob(".*"))
