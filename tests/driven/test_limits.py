"""An evolution's numbers have limits, past which it is refused before any work, with the key."""

import math
import signal
from pathlib import Path

import numpy as np
import pytest
from small_run import assert_same_psi, command

from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, open_run
from parqlb.diagnostics.drive_rates import MOST_RADIANS, drive_rates, moving_parts
from parqlb.methods.chebyshev.magnus import Magnus
from parqlb.parallel import stopping
from parqlb.parallel.memory import Node
from parqlb.runner.pacing import Pacer

DRIVE = Path(__file__).parents[1] / "cases" / "drive.ini"
COLUMN, STILL = Lattice(160, 1, 64), "fields.ay= fields.potential="
FAST, STRONG = "is too fast a drive", "is too strong a drive"


@pytest.mark.parametrize("flags", [[], ["--check"]])
@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("parameters.omega=2*pi*10e12", f"fields.ay: {FAST}"),
        ("fields.ay=1e12*sin(omega*t)", f"fields.ay: {STRONG}"),
        ("fields.ax=(t>55)*sin(1e9*t)", f"fields.ax: {FAST}"),
        ("fields.ax=sign(sin(1e9*t))", f"fields.ax: {FAST}"),
        ("fields.ax=sin(1e9*t)*exp(-((t-5e5)/3)^2) run.time=1e6", f"fields.ax: {FAST}"),
        ("fields.ax=exp(t) run.time= run.steps=40", f"fields.ax: {STRONG}"),
        ("fields.potential=sin(1e13*t-x)", f"fields.potential: {FAST}"),
        ("fields.scalar_potential=1e12*exp(-1e4*(t-50)^2)", f"scalar_potential: {STRONG}"),
        ("surface.height=cos(2*pi*(x-1e6*t)/lx)", f"surface.height: {FAST}"),
        ("surface.ux=1e12*t*cos(2*pi*x/lx)", f"surface.ux: {STRONG}"),
        ("surface.uy=sin(1e13*t)*cos(2*pi*x/lx)", f"surface.uy: {FAST}"),
        ("model.kind=curved surface.gxx=exp(-t)", f"surface.gxx: {STRONG}"),
        ("fields.potential=1e12*cos(omega*t)*cos(x)", "fields.potential: gives energies of"),
        ("model.mass=1e12", "model.mass: gives energies of about 1e+12 meV"),
        ("fields.disorder_rms=1e12 fields.disorder_length=9 fields.potential=", "disorder_rms: gi"),
        ("fields.b=1e12 lattice.ny=1 initial.x0=40", "fields.b: gives energies of"),
        ("initial.ky=1e12 lattice.ny=1", "initial.ky: gives energies of"),
        (f"{STILL} model.scheme=paper model.kind=curved surface.gyy=1e-24", "surface.gyy: gives"),
        ("run.courant=1e-12", "run.courant: must be at least 1e-06"),
        (f"{STILL} model.scheme=unitary run.halo_steps=65", "run.halo_steps: must be"),
        ("output.probes=1e12,0", "output.probes: (1e+12, 0) lies outside"),
        ("output.map_energies=0:200:0.01", "output.map_energies: has 20,001 energies"),
        ("output.map_energies=0:99:0.01 lattice.nx=4096 lattice.ny=4096", "energies: with so many"),
    ],
)
def test_decks_that_are_refused(overrides, expected, flags, tmp_path):
    run = tmp_path / "run"
    assert expected in command(DRIVE, *overrides.split(), *flags, "-o", run, status=2).stderr
    assert not run.exists()


def test_a_frequency_in_hertz_is_traced_to_its_parameter(tmp_path):
    deck = tmp_path / "hertz.ini"
    deck.write_text(DRIVE.read_text().replace("2*pi / 100", "2*pi * f\nf = 10e12\nidle = 1"))
    refusal = command(deck, "--check", status=2).stderr
    assert "parameters.omega = 6.283e+13, parameters.f = 1e+13" in refusal
    assert "1/fs" in refusal and "idle" not in refusal


def test_a_function_is_refused_by_the_call_that_would_meet_its_fault():
    def simulation(field):
        return Simulation(Sheet(COLUMN, ax=field), Gaussian(4), scheme="chebyshev")

    with pytest.raises(InputError, match=f"fields.ax: {FAST}"):
        simulation(lambda x, y, t: math.sin(1e13 * t))
    late = simulation(lambda x, y, t: 1e12 * math.sin(t) if t > 5 else 0.0)
    late.advance(time=4)
    with pytest.raises(InputError, match=f"fields.ax: {STRONG}"):
        late.advance(time=4)
    assert late.time == pytest.approx(4)


def test_too_many_probes():
    with pytest.raises(InputError, match=r"output\.probes: .* 100,000"):
        Simulation(Sheet(COLUMN), Gaussian(4), probes=np.zeros((100_001, 2)))


def test_the_memory_of_many_probes_is_foreseen(monkeypatch):
    monkeypatch.setattr(Node, "room", 10**8)
    with pytest.raises(InputError, match=r"output\.probes: with so many, the run needs"):
        Simulation(Sheet(COLUMN), Gaussian(4), scheme="chebyshev", probes=np.zeros((5000, 2)))


def rates_of(field):
    sheet = Sheet(COLUMN, potential=field)
    return drive_rates(sheet, list(moving_parts(sheet)), 0, 200, 1.0)


@pytest.mark.parametrize("omega", [0.05, 1, 2 * np.pi, 77, MOST_RADIANS / 3])
def test_a_frequency_and_a_strength_within_the_limits_are_measured(omega):
    """The differences span at most half a radian, which makes them 1% off."""
    rates = rates_of(lambda x, y, t: 3 * np.sin(omega * t) * (t > 60))
    assert (rates.frequency, rates.shift) == pytest.approx((omega, 3), rel=0.05)


@pytest.mark.parametrize("omega", MOST_RADIANS * np.array([3, 10, 1e3, 1e20]))
def test_no_frequency_beyond_the_limit_hides_between_the_times(omega):
    with pytest.raises(InputError, match=FAST):
        rates_of(lambda x, y, t: np.sin(omega * t))


def test_a_jump_in_time_has_no_frequency_of_its_own():
    assert rates_of(lambda x, y, t: 1.0 * (t > 60.3)).frequency == 0


@pytest.mark.parametrize("reason", ["the wall time", "SIGUSR1"])
def test_a_stop_is_heard_between_two_samples_and_the_bits_stay(reason, tmp_path, monkeypatch):
    """The run's step is 0.5, and the drive takes dozens of Magnus steps in each."""
    arguments = [DRIVE, "lattice.nx=160", "lattice.ny=1", "lattice.lx=64", "model.units=natural"]
    arguments += ["fields.ay=", "fields.potential=(t>0.8)*sin(90*t)*cos(2*pi*x/lx)"]
    arguments += ["run.time=", "run.steps=2", "run.tolerance=1e-3", "initial.width=4"]
    starts = []

    def step(*given, step=Magnus.step):
        starts.append(given[3])
        if 0.9 < given[3] < 1 and reason == "SIGUSR1":
            signal.raise_signal(signal.SIGUSR1)
        elif 0.9 < given[3] < 1:
            stopping._deadline = -math.inf
        step(*given)

    def after_chunk(pacer, *given, after_chunk=Pacer.after_chunk):
        if max(starts, default=0) > 0.9:
            pacer.deadline = -math.inf
        return after_chunk(pacer, *given)

    with monkeypatch.context() as patch:
        patch.setattr(Magnus, "step", step)
        patch.setattr(Pacer, "after_chunk", after_chunk)
        stopped = command(*arguments, "-o", tmp_path / "cut", "--wall-time", "1h", status=75)
    assert f"stopped by {reason} at step 1" in stopped.stdout and max(starts) < 1
    command(*arguments, "-o", tmp_path / "cut", "--resume")
    command(*arguments, "-o", tmp_path / "whole")
    assert open_run(tmp_path / "cut").finished
    assert_same_psi(tmp_path / "cut" / "final.h5", tmp_path / "whole" / "final.h5")
