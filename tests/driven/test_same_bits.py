"""Under a drive, Ψ has the same bits on any rank count, after a kill, and however long a run is."""

import itertools
import signal

import h5py
import numpy as np
import pytest
from launch import ROOT, parqlb, python
from small_run import (
    assert_same_psi,
    assert_same_run,
    assert_series_begins_like,
    command,
    write_deck,
)

from parqlb import open_run
from parqlb.methods.chebyshev.magnus import Magnus
from parqlb.storage.directory import RunDirectory

slow = pytest.mark.slow
# A step is 0.25, so step 20 is the middle of the pulse. Samples, snapshots and checkpoints differ.
COMMON = [
    "model.scheme=chebyshev",
    "model.order=16",
    "run.steps=43",
    "output.sample_every=3",
    "output.snapshot_every=8",
]
PULSE = "parameters.pulse=exp(-(t-5)^2)"
DRIVES = {
    "light": [
        PULSE,
        "fields.ax=0.1*sin(2*pi*y/ly)+0.2*pulse*sin(t)",
        "fields.ay=0.2*cos(2*pi*x/lx)+t/99",
        "run.tolerance=1e-4",
    ],
    "surface": [
        PULSE,
        "surface.height=a0*cos(2*pi*x/lx-t/4)*sin(2*pi*y/ly)",
        "fields.ax=0.1*sin(2*pi*y/ly)+0.2*pulse",
        "fields.potential=0.3*pulse*cos(2*pi*(x/lx+y/ly)-t)",
        "output.observables=energy,current",
        "run.tolerance=1e-4",
    ],
}


@pytest.fixture(scope="module", params=DRIVES)
def unbroken(request, tmp_path_factory):
    """The arguments of a run, and its directory."""
    directory = tmp_path_factory.mktemp(request.param)
    arguments = [write_deck(directory), *COMMON, *DRIVES[request.param]]
    command(*arguments, "-o", directory / "run")
    return arguments, directory / "run"


@slow
def test_a_kill_in_the_middle_of_a_pulse_and_a_resume_on_other_ranks(unbroken, tmp_path):
    arguments, reference = unbroken
    faulty = ROOT / "tests" / "faulty_command.py"
    assert python(faulty, "SIGKILL", *arguments, "-o", tmp_path, status=None).returncode
    assert list(RunDirectory(tmp_path).checkpoints())[-1] == 20
    assert open_run(reference).attributes["dt"] == pytest.approx(0.25)
    assert "from step 20" in parqlb(*arguments, "-o", tmp_path, "--resume", ranks=2).stdout
    assert_same_run(tmp_path, reference)


@slow
def test_six_ranks(unbroken, tmp_path):
    arguments, reference = unbroken
    parqlb(*arguments, "run.steps=8", "-o", tmp_path, ranks=6)
    assert_same_psi(tmp_path / "final.h5", RunDirectory(reference).snapshot(8))
    assert_series_begins_like(tmp_path, reference)


@slow
def test_a_run_that_is_made_longer_and_writes_other_files(unbroken, tmp_path):
    arguments, reference = unbroken
    others = ["output.snapshot_every=0", "output.checkpoint_every=7", "-o", tmp_path]
    command(*arguments, *others, "run.steps=19")
    command(*arguments, *others, "--resume")
    assert_same_psi(tmp_path / "final.h5", reference / "final.h5")
    assert_series_begins_like(tmp_path, reference)


COLUMN = """\
[lattice]
nx = 160
ny = 1
lx = 64
[model]
scheme = chebyshev
[surface]
height = t / 2 * sin(2*pi*x/16)
[initial]
kind = gaussian
width = 4
valley = both
[run]
time = 20
tolerance = 1e-3
[output]
observables = energy
"""
STEEP = 2 * np.sqrt(2) * 16 / (2 * np.pi)  # v = 1 − slope² / 2 vanishes then


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=slow)])
def test_a_surface_that_becomes_too_steep_ends_the_run_with_a_checkpoint(tmp_path, ranks):
    deck, run = tmp_path / "steep.ini", tmp_path / "run"
    deck.write_text(COLUMN)
    assert "the run will end early" in command(deck, "--check").stderr
    start = command if ranks == 1 else lambda *words, status: parqlb(*words, status=status, ranks=2)
    error = start(deck, "-o", run, status=1).stderr.splitlines()[-1]
    assert "surface.height: the surface is too steep" in error and "with a checkpoint" in error
    assert float(error.partition("at t = ")[2].partition(",")[0]) == pytest.approx(STEEP, rel=1e-5)

    found = open_run(run)
    assert not found.finished
    interval = found.attributes["dt"] * found.attributes["sample_every"]
    assert STEEP - interval < found.series["time"][-1] < STEEP
    with h5py.File(list(RunDirectory(run).checkpoints().values())[-1]) as file:
        steps = int(file.attrs["step"])
        assert file.attrs["time"] == pytest.approx(found.series["time"][-1])

    # That checkpoint is whole: it gives the state of a run that was meant to end there.
    command(deck, f"run.steps={steps}", "-o", run, "--resume")
    command(deck, f"run.steps={steps}", "-o", tmp_path / "short")
    assert_same_psi(run / "final.h5", tmp_path / "short" / "final.h5")


def test_a_signal_stops_a_run_that_has_thousands_of_steps_to_its_next_sample(tmp_path, monkeypatch):
    deck, tries = tmp_path / "fast.ini", itertools.count()
    deck.write_text(COLUMN.replace("t / 2 * sin", "(t > 1) * sin(500 * t) * sin"))

    def step(*arguments, step=Magnus.step):
        if arguments[3] > 1 and next(tries) == 30:
            signal.raise_signal(signal.SIGUSR1)
        step(*arguments)

    monkeypatch.setattr(Magnus, "step", step)
    assert "stopped by SIGUSR1" in command(deck, "-o", tmp_path / "run", status=75).stdout
    assert next(tries) < 100 and RunDirectory(tmp_path / "run").checkpoints()


@slow
def test_a_field_that_takes_an_array_on_one_rank_alone(tmp_path):
    (tmp_path / "spot.py").write_text(SPOT)
    one, two = (python(tmp_path / "spot.py", ranks=ranks, timeout=120).stdout for ranks in (1, 2))
    assert one == two != ""


SPOT = """
import hashlib, numpy as np, parqlb

def spot(x, y, t):
    inside = abs(x + 16) < 4
    return np.sin(t) * inside * np.cos(np.pi * x / 8) ** 6 if t > 1 and inside.any() else 0.0

height = lambda x, y: np.cos(np.pi * x / 32) * np.sin(np.pi * y / 16)
uniform = {"ax": lambda x, y, t: np.sin(t) / 9, "scalar_potential": lambda x, y: height(x, y) / 9}
sheet = parqlb.Sheet(parqlb.Lattice(64, 32, 64), height=height, potential=spot, **uniform)
options = {"scheme": "chebyshev", "order": 16, "tolerance": 1e-2}
simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4, x0=-16), **options)
simulation.advance(time=2)
digest = hashlib.sha256(simulation.psi().tobytes()).hexdigest()
if simulation.world.is_root:
    print(digest)
"""
