"""Series are sampled finely enough for what is recorded, or a warning names a cure that works."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_run import assert_same_psi, command

import parqlb
from parqlb import Gaussian, Lattice, Sheet, Simulation, Spinor, open_run
from parqlb.kinds.evolution.sampling import Sampling

HARMONICS = Path(__file__).parents[1] / "cases" / "harmonics.ini"
COLUMN = Lattice(160, 1, 64)
SIGMA_X, SIGMA_Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
slow = pytest.mark.slow


def two_levels(hamiltonian, start, times):
    """The spinor of one plane wave, with a row for each time."""
    span = times[0], times[-1]
    options = {"t_eval": times, "rtol": 1e-9, "atol": 1e-11, "max_step": (span[1] - span[0]) / 200}
    return solve_ivp(
        lambda t, psi: -1j * hamiltonian(t) @ psi, span, start, "DOP853", **options
    ).y.T


def current(spinors):
    """As j_x + i j_y."""
    return 2 * spinors[:, 0].conj() * spinors[:, 1]


def aliasing(simulation):
    simulation.series()
    return [text for text in simulation.warnings if "too far apart" in text]


def cure(warning):
    """The settings that a warning asks for, as arguments of a simulation."""
    return {name: json.loads(value) for name, value in re.findall(r"\.(\w+) = ([\d.]+)", warning)}


@slow
@pytest.mark.parametrize("overrides", [[], ["output.sample_every=1"]])
def test_the_harmonics_of_a_late_and_strong_pulse(overrides):
    hbar, kx, ky = 658.2119569, 2 * np.pi / 160, 0.08
    omega = 40 / hbar

    def powers(time, values):
        waves = np.exp(1j * omega * np.outer([1, 3, 5], time) - ((time - 1200) / 300) ** 4)
        return abs(waves @ values * time[1]) ** 2

    def hamiltonian(t):
        light = 400 * np.sin(omega * (t - 1200)) * np.exp(-(((t - 1200) / 200) ** 2))
        return (kx + light / hbar) * SIGMA_X + ky * SIGMA_Y

    times = np.linspace(0, 2000, 4001)
    start = np.linalg.eigh(hamiltonian(0))[1][:, 0]
    expected = powers(times, current(two_levels(hamiltonian, start, times)).real)
    assert expected == pytest.approx([660.5, 469.5, 43.1], abs=0.05)

    simulation = parqlb.read_deck(HARMONICS, overrides).simulation()
    simulation.advance(time=2000)
    series = simulation.series()
    assert not simulation.warnings
    # The current is off by up to twice the tolerance, over a window of 540 fs.
    found = powers(series["time"], series["current"][:, 0])
    assert np.sqrt(found) == pytest.approx(np.sqrt(expected), abs=2 * 3e-5 * 540)


def late(size, omega):
    return lambda x, y, t: size * np.sin(omega * t) * np.exp(-(((t - 90) / 2) ** 2))


def miss_between_samples(simulation, name, exact):
    """How far the band-limited curve through the samples is from the truth, around the pulse."""
    series = simulation.series()
    time, between = series["time"], np.linspace(86, 94, 201)
    values = series[name] if name == "autocorrelation" else series[name] @ [1, 1j]
    # A taper that is flat over the pulse keeps the ends of the record out of the interpolation.
    taper = np.exp(-(((time - 90) / 8) ** 16))
    curve = np.sinc((between[:, None] - time) / time[1]) @ (values * taper)
    return abs(curve - exact(np.append(0, between))[1:]).max()


def uniform_run(field, pieces=(100,), **options):
    sheet, start = Sheet(COLUMN, ax=field, ay=0.3), Spinor(psi1=1)
    simulation = Simulation(sheet, start, scheme="chebyshev", tolerance=1e-3, **options)
    for time in pieces:
        simulation.advance(time=time)

    def spinors(times):
        return two_levels(lambda t: field(0, 0, t) * SIGMA_X + 0.3 * SIGMA_Y, [1 + 0j, 0], times)

    return simulation, spinors


@pytest.mark.parametrize(("size", "omega"), [(9, 0.7), pytest.param(1, 10, marks=slow)])
def test_the_autocorrelation_under_a_late_pulse_that_is_strong_or_fast(size, omega):
    simulation, spinors = uniform_run(late(size, omega))
    assert miss_between_samples(simulation, "autocorrelation", lambda t: spinors(t)[:, 0]) < 0.01
    assert not aliasing(simulation)


@slow
@pytest.mark.parametrize("spoiler", [{"sample_every": 8}, {"pieces": (10, 90)}])
def test_the_cure_for_a_pulse_that_the_samples_miss_works(spoiler):
    """A first `advance` that ends before the pulse has chosen the samples without it."""
    field, options = late(5, 0.7), {"observables": "current"}
    simulation, spinors = uniform_run(field, **options | spoiler)
    assert miss_between_samples(simulation, "current", lambda t: current(spinors(t))) > 0.02
    (warning,) = aliasing(simulation)
    cured, _ = uniform_run(field, **options | spoiler | cure(warning))
    assert miss_between_samples(cured, "current", lambda t: current(spinors(t))) < 0.01
    assert not aliasing(cured)


def test_a_call_that_goes_on_by_round_off_sees_no_fast_drive():
    sheet = Sheet(COLUMN, ax=lambda x, y, t: 0.1 * np.sin(t))
    simulation = Simulation(sheet, Gaussian(4), scheme="chebyshev")
    for time in (3.3, 1e-13, 1e-9):
        simulation.advance(time=time)
    assert not aliasing(simulation)


class Coherence(parqlb.Observable):
    name = "coherence"

    def density(self, state):
        return state.psi[0].conj() * state.psi[1]


def trembling(scheme, observable, mass, **options):
    """A wide packet of both bands, whose velocity turns at twice the mass."""

    def packet(x, y):
        return np.exp(-((x / 12) ** 2))

    sheet, start = Sheet(COLUMN, mass=mass), Spinor(psi1=packet, psi4=packet)
    simulation = Simulation(sheet, start, scheme=scheme, observables=[observable], **options)
    simulation.advance(time=64 / mass)
    return simulation


def strongest_frequency(simulation, name):
    series = simulation.series()
    values = series[name].reshape(len(series["time"]), -1)[:, 0].real
    spectrum = abs(np.fft.rfft((values - values.mean()) * np.hanning(len(values)), 4096))
    return 2 * np.pi * np.fft.rfftfreq(4096, series["time"][1])[spectrum.argmax()]


@pytest.mark.parametrize("observable", ["position", "current", Coherence()])
def test_zitterbewegung_of_a_mass_that_sets_the_step(observable):
    simulation = trembling("chebyshev", observable, 20)
    name = getattr(observable, "name", observable)
    assert strongest_frequency(simulation, name) == pytest.approx(40, rel=0.02)
    assert not aliasing(simulation)


@pytest.mark.parametrize("scheme", ["chebyshev", "unitary", "paper"])
@pytest.mark.parametrize("observable", ["position", Coherence()])
def test_the_cure_for_zitterbewegung_between_the_samples_works(scheme, observable):
    name = getattr(observable, "name", observable)
    simulation = trembling(scheme, observable, 0.6, sample_every=10)
    assert strongest_frequency(simulation, name) < 1
    (warning,) = aliasing(simulation)
    assert name in warning
    cured = trembling(scheme, observable, 0.6, **cure(warning))
    assert strongest_frequency(cured, name) == pytest.approx(1.2, rel=0.02)
    assert not aliasing(cured)


def test_the_cure_works_where_the_fewest_steps_of_lattice_boltzmann_are_too_many():
    """The mass and both momenta are each within what the grid resolves."""
    k = 2 * np.pi * 12 / 64
    start, sheet = Spinor(psi1=lambda x, y: np.exp(1j * k * x)), Sheet(COLUMN, mass=1.2, ay=1.2)
    (warning,) = aliasing(Simulation(sheet, start, observables="current"))
    cured = Simulation(sheet, start, observables="current", **cure(warning))
    cured.advance(time=40)
    beat = 2 * np.sqrt(k**2 + 2 * 1.2**2)
    assert strongest_frequency(cured, "current") == pytest.approx(beat, rel=0.03)
    assert not cured.warnings


@pytest.mark.parametrize("scheme", ["chebyshev", "unitary"])
def test_slow_series_may_be_sampled_seldom_and_the_test_of_that_leaves_psi_alone(
    scheme, monkeypatch
):
    """Without a mass or a k_y nothing trembles, although the state holds both bands."""

    def run():
        options = {"observables": "position spread current energy momentum", "sample_every": 8}
        simulation = Simulation(
            Sheet(COLUMN), Gaussian(1.5, sublattice="A"), scheme=scheme, **options
        )
        simulation.advance(64)
        return simulation

    tested = run()
    assert tested.sampling.is_too_sparse() and not aliasing(tested)
    monkeypatch.setattr(Sampling, "is_too_sparse", lambda *_: False)
    assert np.array_equal(tested.psi(), run().psi())


def test_check_foresees_the_step_and_a_length_in_steps_keeps_its_own(tmp_path):
    where = "--check", "-o", tmp_path
    assert "dt = 1.25 fs, 1600 steps" in command(HARMONICS, *where).stdout
    in_steps = command(HARMONICS, "run.time=", "run.steps=200", "parameters.omega=0.5", *where)
    assert "dt = 10 fs" in in_steps.stdout
    assert "the drive in fields.ax" in in_steps.stderr and "run.courant = " in in_steps.stderr


@slow
def test_a_run_that_began_with_longer_steps_resumes_with_them_and_warns(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Sampling, "interval", np.inf)
        command(HARMONICS, "run.time=800", "-o", tmp_path / "begun")
        command(HARMONICS, "-o", tmp_path / "whole")
    resumed = command(HARMONICS, "-o", tmp_path / "begun", "--resume")
    assert "too far apart" in resumed.stderr
    assert open_run(tmp_path / "begun").attributes["dt"] == 10
    assert_same_psi(tmp_path / "begun" / "final.h5", tmp_path / "whole" / "final.h5")
