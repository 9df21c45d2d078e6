"""SIGKILL runs at random moments, resume them on random rank counts, and compare the results.

PYTHONPATH=. python tests/kill_soak.py --kills 100 --seed 1
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from launch import environment, python_command
from small_run import (
    assert_same_run,
    assert_series_begins_like,
    command,
    listing,
    write_deck,
)

from parqlb.storage.directory import RunDirectory


def family(pid, with_watchers=False):
    """A process that we started and its descendants, which mpirun puts in sessions of their own.

    The last is a rank. The watcher beside each rank ends by itself.
    """
    table = subprocess.run(
        ["ps", "-Aww", "-o", "pid=,ppid=,args="], capture_output=True, check=True
    )
    lines = [
        line for line in table.stdout.splitlines() if with_watchers or b"watcher.py" not in line
    ]
    pairs = [tuple(map(int, line.split()[:2])) for line in lines]
    members = [pid]
    for member in members:
        members += [child for child, parent in pairs if parent == member]
    return members


def kill(pids):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def attempt(arguments, directory, ranks, rng, window):
    """Resume, and kill in start-up or within `window` seconds of work. True if it was killed."""
    early, delay, one_rank = rng.random() < 0.1, rng.random(), rng.random() < 0.3
    claims = set(directory.glob(".running-*"))
    job = subprocess.Popen(
        python_command("-m", "parqlb", *arguments, "-o", directory, "--resume", ranks=ranks),
        env=environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    try:
        deadline = time.monotonic() + 240
        while not early and job.poll() is None and set(directory.glob(".running-*")) <= claims:
            assert time.monotonic() < deadline, "the run never began"
            time.sleep(0.005)
        time.sleep(delay * (1.0 if early else window))
        was_running = job.poll() is None
        if was_running:
            members = family(job.pid)
            kill(members[-1:] if one_rank and not early else members)
        log = job.communicate(timeout=60)[0]
    finally:
        if job.poll() is None:
            kill(family(job.pid))
    assert was_running or job.returncode == 0, log
    assert "damaged" not in log and "another run" not in log, log
    return job.returncode != 0


def soak(scratch, kills, seed, steps=600, most_ranks=4, scheme="unitary", probes=1):
    """Returns a count of what happened. With many `probes` the series becomes long on the way."""
    rng, counts = random.Random(seed), Counter()
    arguments = [write_deck(scratch), f"model.scheme={scheme}"]
    arguments.append("output.probes=" + ";".join(f"{4 * k / probes},1" for k in range(probes)))
    reference, directory = scratch / "unbroken", scratch / "broken"
    files = RunDirectory(directory)
    command(*arguments, "-o", reference, "run.steps=2")  # compiles, so as not to be timed
    arguments.append(f"run.steps={steps}")
    started = time.monotonic()
    command(*arguments, "-o", reference, "--overwrite")
    window = (time.monotonic() - started) / 4  # so that kills reach all stages, on any machine
    while counts["kills"] < kills:
        reached, snapshots, finished = 0, {}, False
        while not finished and counts["kills"] < kills:
            ranks = rng.randint(1, most_ranks)
            finished = not attempt(arguments, directory, ranks, rng, window)
            counts["kills"] += not finished
            counts["kills during a write"] += bool(files.leftovers())
            counts["kills with a long series"] += not finished and bool(files.raw_files())
            if files.series.exists():
                assert_series_begins_like(directory, reference)
            assert max(files.checkpoints(), default=0) >= reached, "a checkpoint was lost"
            counts["attempts that saved progress"] += max(files.checkpoints(), default=0) > reached
            reached = max(files.checkpoints(), default=0)
            now = {p: v for p, v in listing(directory / "snapshots").items() if p.suffix == ".h5"}
            assert snapshots.items() <= now.items(), "a snapshot was replaced"
            snapshots = now
        command(*arguments, "-o", directory, "--resume")
        assert_same_run(directory, reference)
        counts["runs equal to the unbroken one"] += 1
        shutil.rmtree(directory)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--most-ranks", type=int, default=4)
    parser.add_argument("--scheme", default="unitary")
    parser.add_argument("--probes", type=int, default=1, help="1000 make the series long")
    with tempfile.TemporaryDirectory() as scratch:
        for name, count in soak(Path(scratch), **vars(parser.parse_args())).items():
            print(f"{name}: {count}")
