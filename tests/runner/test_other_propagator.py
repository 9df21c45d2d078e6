"""Nothing outside a propagator assumes its steps: one of another kind runs, resumes and is read."""

import numpy as np
import pytest

from parqlb import (
    Gaussian,
    InputError,
    Lattice,
    Sheet,
    Simulation,
    landau_levels,
    open_run,
)
from parqlb.kinds.evolution import setup
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.methods.propagator import Propagator, Samples
from parqlb.runner.loop import run

LATTICE = Lattice(120, 1, 60)
PACKET = Gaussian(2, x0=-10, kx=1)


class Shift(Propagator):
    """Exact for a packet that moves to the right on a flat column: two cells in each step."""

    order, batch, cells_per_step, halo = 12, 1, 2, 0
    is_unitary, has_steps = True, False

    def __init__(self, task):
        self.task = task

    @staticmethod
    def crossing_rate(sheet, rows, columns):
        return 1 / (2 * sheet.lattice.dx)

    @staticmethod
    def bytes_per_site(sheet):
        return 64

    def advance(self, state, initial, step, steps, sample_every):
        assert step % self.step_multiple == steps % self.step_multiple == 0
        overlaps, whole = [], slice(None)
        for arrival in range(step + 1, step + steps + 1):
            state.write(whole, np.roll(state.read(whole), 2, axis=1))
            if arrival % sample_every == 0:
                overlaps.append(np.vdot(initial.read(whole), state.read(whole)) * LATTICE.cell_area)
        count = len(overlaps)
        probes, absorbed = np.zeros((count, 1, 2)), np.zeros((count + 1, 4))
        return Samples(np.ones(count), np.array(overlaps, complex), probes, absorbed)


@pytest.fixture(params=[1, 3])
def multiple(request, monkeypatch):
    monkeypatch.setattr(Shift, "step_multiple", request.param, raising=False)
    monkeypatch.setattr(setup, "Shift", Shift, raising=False)
    monkeypatch.setitem(setup.SCHEMES, "shift", "parqlb.kinds.evolution.setup:Shift")
    return request.param


def simulation():
    return Simulation(Sheet(LATTICE), PACKET, scheme="shift", observables=["position"])


def run_to(directory, time):
    plan = EvolutionPlan(directory, time=time, snapshot_every=5, checkpoint_every=7)
    return run(Evolution(simulation(), plan), plan, resume=True)


def test_lengths_and_intervals_are_rounded_to_its_own_multiple(multiple, tmp_path):
    first, last, snapshots = {1: (7, 19, [0, 5, 10, 15]), 3: (9, 21, [0, 6, 12, 18])}[multiple]
    assert run_to(tmp_path, 7).step == first
    summary = run_to(tmp_path, 19)
    assert (summary.first_step, summary.step) == (first, last)

    found = open_run(tmp_path)
    assert [snapshot.step for snapshot in found.snapshots] == snapshots
    assert found.series["time"].tolist() == list(range(0, last + 1, multiple))
    np.testing.assert_allclose(found.series["position"][:, 0], found.series["time"] - 10, atol=1e-9)
    assert (found.attributes["order"], found.attributes["step_multiple"]) == (12, multiple)


def test_it_is_not_given_the_errors_of_another_scheme(multiple):
    shifted = simulation()
    shifted.advance(time=180)
    with pytest.raises(InputError, match="'shift', whose error this release cannot estimate"):
        landau_levels(shifted)
