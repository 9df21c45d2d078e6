"""A run ends exactly at its time, and can be stopped, resumed and made longer."""

import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from launch import INPUTS
from small_run import assert_same_run, command, listing

from parqlb import hamiltonian, open_run, read_deck
from parqlb.cli.sweep.cases import FINISHED, STALE, UNFINISHED, Sweep, plan_cases
from parqlb.kinds.evolution.simulation import Simulation

RIPPLE = INPUTS / "ripple.ini"
CHANGES = ["model.scheme=chebyshev", "lattice.nx=96", "lattice.ny=1"]
COLUMN = [RIPPLE, *CHANGES]


@pytest.fixture(scope="module")
def assert_is_at():
    """That ψ1 and ψ4 are the matrix's at a time."""
    simulation = read_deck(RIPPLE, CHANGES).simulation()
    energies, states = np.linalg.eigh(hamiltonian(simulation.sheet).toarray())
    amplitudes = simulation.psi()[[0, 3]].ravel() @ states.conj()

    def check(psi, time):
        expected = states @ (np.exp(-1j * energies * time) * amplitudes)
        assert np.abs(psi[[0, 3]].ravel() - expected).max() < 1e-11

    return check


@pytest.mark.parametrize("more", [[], ["output.observables=spread"], ["output.sample_every=5"]])
@pytest.mark.parametrize("time", [0, 0.01, 2.7, 37.31])
def test_a_deck_ends_at_its_time_as_foreseen(assert_is_at, tmp_path, time, more):
    arguments = [*COLUMN, f"run.time={time}", *more, "-o", tmp_path]
    foreseen = command(*arguments, "--check").stdout
    assert f"t = {time:g}," in command(*arguments).stdout
    run = open_run(tmp_path)
    assert f"dt = {run.attributes['dt']:.6g}, {run.attributes['step']} steps" in foreseen
    assert run.final.time == pytest.approx(time, rel=1e-15)
    assert_is_at(run.final.psi(), time)
    if time > 10:
        assert run.series["time"][-1] == pytest.approx(time, rel=1e-15)


@pytest.mark.parametrize("observables", [(), ("spread",)])
def test_advances_add_up(assert_is_at, observables):
    simulation, total = read_deck(RIPPLE, CHANGES).simulation(observables=observables), 0
    for time in (0, 37.31, 0.01, 0.01, 0, 2.5, 300.7, *[0.1] * 30):
        simulation.advance(time=time)
        total += time
        assert simulation.time == pytest.approx(total, rel=1e-12)
        assert_is_at(simulation.psi(), total)
    assert np.ptp(np.diff(simulation.series()["time"])) < 1e-12


def test_a_finished_run_is_made_longer_again_and_again(assert_is_at, tmp_path):
    """37.31 is whole steps, and the next three times lie within one more."""
    arguments = [*COLUMN, "output.snapshot_every=10", "-o", tmp_path, "--resume"]
    command(*arguments, "run.time=37.31")
    dt = open_run(tmp_path).attributes["dt"]
    for time in (37.4, 37.5, 37.31 + dt, 250.3):
        length = f"run.time={time}"
        assert f"dt = {dt:.6g}," in command(*arguments, length, "--check").stdout
        printed = command(*arguments, length).stdout
        assert f"dt = {dt:.6g}," in printed and "already" not in printed
        run, before = open_run(tmp_path), listing(tmp_path)
        assert run.finished and run.final.time == pytest.approx(time, rel=1e-15)
        assert_is_at(run.final.psi(), time)
        assert np.allclose(run.series["time"], dt * np.arange(int(time / dt + 1e-9) + 1))
        assert "already finished" in command(*arguments, length).stdout
        refused = command(*arguments, f"run.time={time - 0.01}", status=2)
        assert "can only be made longer" in refused.stderr
        assert listing(tmp_path) == before

    for name, states in (("snapshots", run.snapshots), ("final", [run.final])):
        listed = re.findall(r'<Time Value="(.*?)"', (tmp_path / f"{name}.xdmf").read_text())
        assert list(map(float, listed)) == pytest.approx([state.time for state in states])
    assert [state.step for state in run.snapshots] == list(range(0, int(250.3 / dt) + 1, 10))
    for state in run.snapshots:
        assert_is_at(state.psi(), state.step * dt)


def test_the_measuring_of_errors_waits_for_a_job_that_has_time_for_it(tmp_path):
    arguments = [*COLUMN, "run.steps=1", "-o", tmp_path, "--resume", "--wall-time", "0.001s"]
    assert "at step 1 of 1" in command(*arguments, status=75).stdout
    command(*arguments)
    assert "filtered_short_waves" in open_run(tmp_path).attributes


def test_a_sweep_tells_two_ends_within_one_step_apart(tmp_path):
    def status(time):
        (case,), _ = plan_cases(RIPPLE, [*CHANGES, f"run.time={time}"])
        return Sweep(tmp_path, [], [], False, {}).state(replace(case, name="one"))[0]

    command(*COLUMN, "run.time=0.2", "-o", tmp_path / "one")
    assert [status(time) for time in (0.1, 0.2, 0.3)] == [STALE, FINISHED, UNFINISHED]


@pytest.mark.parametrize("stop", ["SIGUSR1", "the wall time"])
def test_a_run_that_is_stopped_within_a_series_resumes(tmp_path, monkeypatch, stop):
    def advance(simulation, *where, advance=Simulation.advance_to):
        advance(simulation, *where)
        if simulation.step == 25:
            signal.raise_signal(signal.SIGUSR1)

    arguments = [*COLUMN, "run.time=400.1", "output.snapshot_every=25", "-o"]
    command(*arguments, tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "advance_to", advance)
        limit = ["--wall-time", "0.001s"] * (stop != "SIGUSR1")
        assert (
            f"stopped by {stop}" in command(*arguments, tmp_path / "cut", *limit, status=75).stdout
        )
    command(*arguments, tmp_path / "cut", "--resume")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
