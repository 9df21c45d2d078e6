"""Five ranks take conductivities in several layouts, and resume them in others."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import parqlb
from parqlb.accuracy.request import Request
from parqlb.analysis.run import read_results
from parqlb.kinds.conductivity import plan, progress
from parqlb.kinds.conductivity.calculation import Conductivity
from parqlb.kinds.conductivity.plan import Layout
from parqlb.kinds.study import drafted
from parqlb.kinds.trials import Problem
from parqlb.parallel.groups import Division
from parqlb.parallel.stopping import request_stop
from parqlb.parallel.world import World, get_world
from parqlb.runner.calculation import RunPlan
from parqlb.runner.loop import run

world, folder = get_world(), Path(sys.argv[1])
sheet = parqlb.Sheet(
    parqlb.Lattice(5, 4, 9, 8, angle=80),
    mass=0.2,
    potential=lambda x, y: 0.3 * np.cos(2 * np.pi * y / (8 * np.sin(np.radians(80)))),
)
keys = {"broadening": 0.06, "energy_range": (0.1, 0.2), "vectors": 2}
# With a grid that counts as chosen, time reversal joins the valleys.
request = Request(k_grid=(2, 1), verify=False, chosen=("nx",))
problem = Problem("conductivity", sheet, "both", 4, request, keys)
Conductivity._is_worth_exact = lambda *_: False


def alone(problem):
    return world.on_root(lambda: drafted(problem, World()).in_memory()[0])


def force(groups, size, held):
    """Let each plan from now on have that layout."""
    layout = Layout(Division(5, groups, size), held, 96)
    progress.quickest = progress.within = progress.resuming = lambda *_: layout


def job(problem, stop=None):
    """Resume the run up to a step, and return its summary."""
    calculation = drafted(problem, world)
    calculation.examine_sheet()
    calculation.start()
    if stop:  # a stop is heard after the next chunk
        calculation.intervals = stop - 1, stop
        calculation.write_due = lambda _: calculation.step == stop - 1 and request_stop()
    return run(calculation, RunPlan(folder), resume=True, notify=print)


def assert_same(found, expected):
    for name in ("moments", "curves", "sigma_xy", "sigma_xx_error", "vectors_in_group"):
        scale = np.abs(expected[name]).max()
        np.testing.assert_allclose(found[name], expected[name], 0, 1e-11 * scale, err_msg=name)


more, exact = (replace(problem, keys=keys | {"vectors": count}) for count in (3, 40))
expected = [alone(each) for each in (problem, more, exact)]
assert_same(drafted(exact, world).in_memory()[0], expected[2])

plan._LONG_SECONDS = 0
force(2, 2, 25)
first, second = job(problem, stop=27), job(problem, stop=127)
assert (first.step, second.first_step, second.step) == (27, 27, 127)  # each within a recurrence
force(5, 1, 100)
progress.resuming = lambda *_: None
last = job(problem)
assert 27 < last.first_step < 127  # the round in progress is dropped, but no finished one
assert_same(read_results(folder / "results.h5")._datasets, expected[0])

world.barrier()
world.on_root(lambda: [each.unlink() for each in folder.glob("checkpoints/*")])
force(1, 3, 100)
assert job(more).first_step == last.step
assert_same(read_results(folder / "results.h5")._datasets, expected[1])
