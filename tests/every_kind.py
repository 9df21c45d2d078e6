"""Run each kind on many ranks, or under SIGKILLs, and compare it with an unbroken run on one.

PYTHONPATH=. python tests/every_kind.py --ranks 64
PYTHONPATH=. python tests/every_kind.py --kills 200 --seed 1
"""

import argparse
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import small_run
from kill_soak import attempt
from launch import parqlb
from static_runs import DECKS as STATIC

from parqlb.storage.directory import RunDirectory

TRANSMISSION = """\
[lattice]
nx = 24
ny = 32
lx = 60
ly = 40
[model]
units = physical
[surface]
height = 0.8 * exp(-(x**2 + y**2) / 6**2)
[run]
kind = transmission
[transmission]
energies = 60:200:20
"""
DECKS = {name: STATIC[name] for name in ("spectrum", "eigenstates", "conductivity")}
DECKS |= {"transmission": TRANSMISSION, "drive": small_run.DECK}
DECKS["observables"] = small_run.DECK
_DRIVE = "model.scheme=chebyshev", "fields.ax=0.2*sin(t)", "output.snapshot_every=400"
# Enough work for some seconds, and more jobs than there are ranks.
LONGER = {
    "spectrum": ["spectrum.vectors=200", "spectrum.broadening=0.03"],
    "eigenstates": ["eigenstates.k=(0.01,0.02),(0.1,0.05)", "eigenstates.k_points=3"],
    "conductivity": ["conductivity.vectors=70"],
    "transmission": ["transmission.energies=60:200:1"],
    "drive": [*_DRIVE, "run.steps=1200", "output.checkpoint_every=100", "run.verify=no"],
}
LONGER["observables"] = [
    *(word for word in LONGER["drive"] if not word.startswith("fields")),
    *("output.observables=position,energy", "output.map_energies=0.5"),
]


def write_decks(folder):
    for name, text in DECKS.items():
        (folder / f"{name}.ini").write_text(text)


def assert_same(directory, reference):
    """Sums over ranks round in another order, and a state is known to its residual over a gap."""
    if not (reference / "results.h5").exists():
        return small_run.assert_same_run(directory, reference)
    with h5py.File(directory / "results.h5") as file, h5py.File(reference / "results.h5") as other:
        assert file.attrs["finished"] and file.keys() == other.keys()
        for name, dataset in other.items():
            expected = dataset[...]
            if expected.dtype.kind not in "fc":
                np.testing.assert_array_equal(file[name], expected, err_msg=name)
                continue
            scale = max(np.abs(expected[np.isfinite(expected)]).max(initial=0), "error" in name)
            np.testing.assert_allclose(file[name], expected, 0, 1e-9 * scale, err_msg=name)


def on_one_rank(scratch, name):
    """Returns the arguments of a kind's run, the directory of its reference, and its seconds."""
    arguments, reference = [scratch / f"{name}.ini", *LONGER[name]], scratch / name
    started = time.monotonic()
    parqlb(*arguments, "-o", reference)
    return arguments, reference, time.monotonic() - started


def on_many_ranks(scratch, name, ranks):
    arguments, reference, _ = on_one_rank(scratch, name)
    printed = parqlb(*arguments, "-o", scratch / "many", "--overwrite", ranks=ranks, timeout=1800)
    assert_same(scratch / "many", reference)
    return printed.stdout.splitlines()[0]


def killed(scratch, name, kills, seed, most_ranks=3):
    """Returns a count of what happened."""
    arguments, reference, seconds = on_one_rank(scratch, name)
    rng, counts, directory = random.Random(seed), Counter(), scratch / "broken"
    files, arguments = RunDirectory(directory), [*arguments, "output.checkpoint_seconds=0.05"]
    while counts["kills"] < kills:
        finished, had_checkpoint = False, False
        while not finished and counts["kills"] < kills:
            ranks = rng.randint(1, most_ranks)
            finished = not attempt(arguments, directory, ranks, rng, min(seconds / 3, 1.0))
            counts["kills"] += not finished
            counts["kills during a write"] += bool(files.leftovers())
            assert files.checkpoints() or not had_checkpoint, "every checkpoint was lost"
            had_checkpoint = bool(files.checkpoints())
            counts["kills after a checkpoint"] += had_checkpoint and not finished
        parqlb(*arguments, "-o", directory, "--resume")
        assert_same(directory, reference)
        counts["runs equal to the unbroken one"] += 1
        shutil.rmtree(directory)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(DECKS)}")
    parser.add_argument("--ranks", type=int, default=64)
    parser.add_argument("--kills", type=int, help="in all; in place of the run on many ranks")
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    # An evolution exchanges halos for every product, which is slow on fewer cores than ranks.
    asked.kinds = asked.kinds or list(DECKS)[: None if asked.kills else 4]
    with tempfile.TemporaryDirectory() as folder:
        write_decks(Path(folder))
        for kind in asked.kinds:
            if asked.kills:
                share = -(-asked.kills // len(asked.kinds))
                print(kind, dict(killed(Path(folder), kind, share, asked.seed)), flush=True)
            else:
                print(on_many_ranks(Path(folder), kind, asked.ranks), flush=True)
