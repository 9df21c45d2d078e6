"""Five ranks hand a spectrum from one division to the next, and end with the results of one."""

import shutil
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
from static_runs import DECKS

from parqlb import read_deck
from parqlb.kinds import static_setup
from parqlb.kinds.spectrum import cost, rounds
from parqlb.parallel.groups import Division
from parqlb.parallel.world import World, get_world
from parqlb.runner.loop import run
from parqlb.runner.saving import Saver

world, folder = get_world(), Path(sys.argv[1])

SMALL = ["lattice.nx=13", "lattice.ny=8", "spectrum.broadening=0.3", "spectrum.vectors=3"]
REVERSED = ["lattice.boundary=periodic", "fields.b=0", "fields.ax=", "run.chosen=nx, ny"]
FILE = ["surface.height=", f"surface.height_file={folder}/h.npy", "lattice.nx=64", "lattice.lx=90"]
TILED = ["lattice.lx=42", "lattice.ly=36", "spectrum.broadening=0.5"]
CASES = {
    "open": [*FILE, "lattice.boundary=absorbing", "spectrum.vectors=5"],
    "momenta": [*REVERSED, "run.k_grid=2, 1", "spectrum.points=1, 2", "spectrum.vectors=7"],
    "batches": [*REVERSED, "run.k_grid=2, 1", "spectrum.map_energies=", "spectrum.vectors=18"],
    "probing": [*TILED, "spectrum.map_method=probing", "run.valley=K"],
    "eigenstates": ["spectrum.map_method=eigenstates", "run.k_grid=3, 1", "run.valley=K"],
}
# The groups and their size in each job. The third has too few groups for the jobs that are running.
JOBS = (2, 2), (5, 1), (2, 1), (1, 3)

static_setup.SPARSE_SITE_PRODUCTS, rounds._ARRIVING_BYTES = 0, 1000
warnings.simplefilter("ignore")


def started(changes, ranks, groups, size):
    cost.Cost.division = lambda *_: Division(ranks.size, groups, size)
    deck = read_deck(folder / "deck.ini", changes, comm=ranks)
    calculation = deck.calculation(ranks)
    calculation.examine()
    calculation.start()
    return deck, calculation


def prepare():
    x, y = np.ix_(*(2 * np.pi * np.arange(n) / n for n in (120, 30)))
    np.save(folder / "h.npy", (np.cos(2 * x) * np.sin(y) + np.sin(x + y)).T / 2)
    (folder / "deck.ini").write_text(DECKS["spectrum"])


def compare(name, changes):
    deck, alone = started(changes, World(), 1, 1)
    run(alone, deck.run_plan(folder / f"{name}_alone"))
    paths = (folder / each / "results.h5" for each in (name, f"{name}_alone"))
    with h5py.File(next(paths)) as found, h5py.File(next(paths)) as expected:
        assert found.keys() == expected.keys()
        for key, values in expected.items():
            scale = np.abs(expected[key.removesuffix("_error")][...]).max(initial=0)
            np.testing.assert_allclose(found[key], values, rtol=0, atol=1e-12 * scale, err_msg=key)


world.on_root(prepare)
for name in sys.argv[2:] or CASES:
    changes, reached, before = SMALL + CASES[name], 0, 0
    world.on_root((folder / name).mkdir)
    for groups, size in JOBS[:-1]:
        deck, calculation = started(changes, world, groups, size)
        saver = Saver(calculation, deck.run_plan(folder / name), lambda: None)
        saver.restore(lambda text: None)
        # Only jobs in progress may be lost, and only if they find no group.
        longest = max(stage.steps for stage in calculation._schedule.stages)
        assert 0 <= reached - calculation.step <= before * longest * (groups < before)
        saver.begin()
        reached, before = (
            min(calculation.step + calculation.target // 4 + 1, calculation.target),
            groups,
        )
        while calculation.step < reached:
            calculation.advance(reached - calculation.step)
        assert calculation.step == reached
        saver.write_checkpoint()
        assert bool(saver.write_results()) == world.is_root
        assert calculation._sums._of_dos.size == 0 or world.is_root
        assert calculation._maps._sums.size == 0 or world.rank < size
    if name in ("open", "batches"):  # which then go on from their results
        world.on_root(lambda name=name: shutil.rmtree(folder / name / "checkpoints"))
    deck, calculation = started(changes, world, *JOBS[-1])
    summary = run(calculation, deck.run_plan(folder / name), resume=True)
    assert summary.finished and summary.first_step > 0
    world.on_root(lambda name=name, changes=changes: compare(name, changes))
