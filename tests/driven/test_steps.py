"""The leaps and the Magnus steps against Runge-Kutta: their order, their tolerance, and pulses."""

import math

import bump
import numpy as np
import pytest
import runge_kutta
import spectral
from scipy.integrate import quad, solve_ivp

from parqlb import (
    Gaussian,
    Lattice,
    PointState,
    ResolutionWarning,
    Sheet,
    Simulation,
    Spinor,
    hamiltonian,
)
from parqlb.deck import parse_deck
from parqlb.methods.expansion import FLATNESS, economised, exponential
from parqlb.model.drives.motion import DEFAULT_TOLERANCE

LX, K = 64.0, 2 * np.pi / 64
COLUMN, LINE = Lattice(160, 1, LX), spectral.Problem(LX, 1)


@pytest.fixture
def magnus(monkeypatch):
    """Take Magnus steps throughout, as a large grid does."""
    monkeypatch.setattr("parqlb.methods.chebyshev.driven.can_leap", lambda sheet: False)


@pytest.fixture(params=["leaps", "magnus"])
def either_method(request):
    if request.param == "magnus":
        request.getfixturevalue("magnus")


def packet(x, y):
    return np.exp(4 * np.cos(K * x) + 3j * K * x)


def error_of(sheet, problem, moving, times, **options):
    """Return the distance from Runge-Kutta's solution, and the simulation."""
    simulation = Simulation(sheet, Spinor(psi1=packet), scheme="chebyshev", **options)
    start = simulation.psi()[[0, 3]]
    simulation.advance(time=times[-1])
    expected = runge_kutta.evolve(problem, moving, sheet.lattice.shape, start, times)
    return runge_kutta.distance(simulation.psi()[[0, 3]], expected), simulation


def wave(x, t):
    return K * x - 0.4 * t


DRIVES = {
    "light": {"ax": lambda x, y, t: 0.2 * np.sin(0.3 * t), "ay": lambda x, y, t: np.cos(t / 3) / 9},
    "gates": {
        "potential": lambda x, y, t: 0.3 * np.cos(wave(x, t)),
        "scalar_potential": lambda x, y, t: 0.2 * np.sin(K * x) * math.sin(0.3 * t),
        "ay": lambda x, y, t: 0.2 * np.sin(wave(x, t)),
    },
}


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.usefixtures("either_method")
def test_the_error_is_within_its_estimate_and_that_within_the_tolerance(name):
    sheet, errors = Sheet(COLUMN, **DRIVES[name]), []
    for tolerance in (1e-4, 1e-7):
        error, simulation = error_of(sheet, LINE, DRIVES[name], (0, 16), tolerance=tolerance)
        series = simulation.series()
        assert error < series["time_error"][-1] <= series["psi_error"][-1]
        assert series["time_error"].max() < tolerance
        errors.append(error)
    assert errors[0] > 30 * errors[1]  # or a loose tolerance would save nothing


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.usefixtures("magnus")
def test_a_step_between_kicks_is_of_fourth_order(name):
    """With so wide a tolerance, the samples set the step."""
    sheet, options = Sheet(COLUMN, **DRIVES[name]), {"tolerance": 0.9}
    coarse, fine = (
        error_of(sheet, LINE, DRIVES[name], (0, 8), sample_every=n, **options)[0] for n in (2, 1)
    )
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("rate", [0.02, 0.1])
@pytest.mark.usefixtures("magnus")
def test_the_estimate_of_one_step_is_its_true_error_with_a_margin_of_a_half(rate):
    """Two half steps are off by 1/15 of their distance from the whole one, and 1/10 is stated.

    A uniform state under a mass that rises evenly has two levels, and no other error.
    """
    fields = {  # in the shapes of the gates, whose kernel they share
        "scalar_potential": lambda x, y, t: rate * t + 0 * x,
        "ay": lambda x, y, t: 0.4 + 0 * x,
    }
    sheet = Sheet(COLUMN, **fields)
    options = {"scheme": "chebyshev", "tolerance": 0.9, "sample_every": 1}
    simulation = Simulation(sheet, Spinor(psi1=1), **options)
    start = simulation.psi()[[0, 3], 0, 0]
    simulation.advance(time=simulation.dt)

    def slope(t, psi):
        return -1j * np.array([[-rate * t, -0.4j], [0.4j, rate * t]]) @ psi

    expected = solve_ivp(slope, (0, simulation.dt), start, "DOP853", rtol=1e-13, atol=1e-15).y
    error = runge_kutta.distance(simulation.psi()[[0, 3], 0, 0], expected[:, -1])
    assert simulation.series()["time_error"][-1] / error == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(
    ("mass", "ax", "time"),
    [
        (1, lambda t: 1e-4 * t, 6),
        (0.5, lambda t: 1e-2 * np.sin(t), 30),
        (1.03, lambda t: 1e-4 * t + 1e-3 * (t > 60), 34),
    ],
    ids=["at both ends", "adding up at resonance", "where a jump ahead changes the steps"],
)
@pytest.mark.usefixtures("magnus")
def test_each_part_of_the_estimate_under_light_covers_its_error_at_all_times(mass, ax, time):
    """A uniform state has two levels. Each light makes another part of the error the largest."""
    sheet = Sheet(COLUMN, mass=mass, ax=lambda x, y, t: ax(t), ay=lambda x, y, t: 0 * t)
    options = {"scheme": "chebyshev", "tolerance": 1e-4, "sample_every": 1, "probes": [(0, 0)]}
    simulation = Simulation(sheet, Spinor(psi1=1), **options)
    simulation.advance(time=time)
    series = simulation.series()
    times, psi = series["time"], series["probes"][:, 0, [0, 3]] / series["probes"][0, 0, 0]

    def slope(t, psi):
        return -1j * np.array([[mass, ax(t)], [ax(t), -mass]]) @ psi

    precision = {"rtol": 1e-13, "atol": 1e-15, "max_step": 0.15}
    expected = solve_ivp(slope, (0, times[-1]), psi[0], "DOP853", times, **precision).y.T
    errors = np.linalg.norm(psi - expected, axis=1)
    assert errors.max() > 1e-11 and np.all(errors < series["time_error"] + 1e-13)


@pytest.mark.usefixtures("either_method")
def test_light_on_a_state_of_all_waves_keeps_its_norm_and_its_tolerance():
    """No series may be cut short for it. The reference is the stencil's own matrix."""
    lattice, light = Lattice(32, 1, 16), DRIVES["light"]
    simulation = Simulation(Sheet(lattice, ay=light["ax"]), PointState(), scheme="chebyshev")
    start = simulation.psi()[[0, 3]].ravel()
    simulation.advance(time=20)
    still, lit = (hamiltonian(Sheet(lattice, ay=a)).toarray() for a in (0, 1))

    def rate(t, psi):
        return -1j * (still + light["ax"](0, 0, t) * (lit - still)) @ psi

    expected = solve_ivp(rate, (0, 20), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    series = simulation.series()
    error = runge_kutta.distance(simulation.psi()[[0, 3]].ravel(), expected)
    assert error < series["time_error"][-1] < DEFAULT_TOLERANCE
    assert np.abs(series["norm"] - 1).max() < 1e-10


@pytest.mark.parametrize("phase", [2.0, 6.4, 40.0])
def test_an_economised_series_is_shorter_and_keeps_its_bound(phase):
    x, slack = np.linspace(-1, 1, 2001), 1e-8
    weights = economised(phase, slack)
    miss = np.abs(np.polynomial.chebyshev.chebval(x, weights) - np.exp(-1j * phase * x))
    assert np.all(miss < slack * (2 * x) ** FLATNESS + 1e-14 * (1 + phase))
    assert len(weights) <= len(exponential(phase)) - 4


def moving_bump(kind):
    """Return a bump that travels and breathes under light. On graphene its atoms slide too."""

    def size(t):
        return 1 + 0.3 * np.sin(1.5 * t)

    def moved(function):
        return lambda x, y, t: size(t) * np.array(np.broadcast_arrays(*function(x - t / 2, y)))

    strained = kind == "graphene"
    light = {"ax": lambda x, y, t: bump.FIELDS["ax"](x, y) + 0.1 * np.sin(0.2 * t)}
    surface = {"height": bump.height} | (bump.DISPLACEMENTS if strained else {})
    fields = {n: lambda x, y, t, f=f: size(t) * f(x - t / 2, y) for n, f in surface.items()}
    moving = {"slope": moved(bump.slope)} | ({"stretch": moved(bump.stretch)} if strained else {})
    crystal = bump.CRYSTAL if strained else {}
    problem = spectral.Problem(bump.LX, bump.LY, kind, **bump.FIELDS, **crystal)
    return fields | light, problem, moving | light


@pytest.mark.parametrize("kind", ["graphene", pytest.param("curved", marks=pytest.mark.slow)])
def test_a_packet_on_a_bump_that_moves(kind):
    shape, time = (120, 96), 4.0
    fields, problem, moving = moving_bump(kind)
    sheet = bump.sheet(kind, shape, **fields)

    def upper(x, y):
        return np.exp(2 * np.cos(bump.KX * x) + np.cos(bump.KY * y) + 2j * bump.KX * x)

    def evolved(**options):
        start = Spinor(psi2=upper, psi3=upper)
        simulation = Simulation(
            sheet, start, scheme="chebyshev", order=16, probes=[(5, 4)], **options
        )
        before = simulation.psi()[[1, 2]]
        simulation.advance(time=time)
        series, psi = simulation.series(), simulation.psi()
        assert np.abs(series["norm"] - 1).max() < 1e-10
        assert series["probes"][-1, 0] == pytest.approx(psi[:, 75, 60], rel=1e-12)
        return before, psi[[1, 2]]

    start, by_default = evolved()
    expected = runge_kutta.evolve(problem, moving, shape, start, (0, time), valley=-1)
    assert runge_kutta.distance(by_default, expected) < 1e-5
    coarse, fine = (
        runge_kutta.distance(evolved(tolerance=0.9, sample_every=n)[1], expected) for n in (4, 2)
    )
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def formula(text, key="potential"):
    lattice = f"[lattice]\nnx = 160\nny = 1\nlx = {LX}\n[model]\nscheme = chebyshev\n"
    deck = f"{lattice}[initial]\npsi1 = 1\n[run]\ntime = 1\n[fields]\n{key} = {text}\n"
    return getattr(parse_deck(deck).sheet(), key)


FLASH, LATE = 1e-6, 7.3137  # its length and its time; a step is 0.4


@pytest.mark.parametrize(
    "pulse",
    [
        f"(abs(t - {LATE}) < {FLASH / 2}) / {FLASH}",
        f"(t > {LATE}) * (t < {LATE + FLASH}) / {FLASH}",
        f"(mod(t + 100 - {LATE}, 100) < {FLASH}) / {FLASH}",
        f"(abs(mod(t + 100 - {LATE}, 100) - 0.005) < 0.002) / 0.004",  # just after the wrap
        f"exp(-pi * ((mod(t + 100 - {LATE}, 100) - 0.006) / 1e-3)^2) / 1e-3",
        f"(cos((t - {LATE}) / 2) > cos(1e-3 / 4)) / 1e-3",  # whose switch has two close zeros
        f"exp(-pi * ((t - {LATE}) / {FLASH})^2) / {FLASH}",
        f"exp(0 * x - pi * ((t - {LATE}) / {FLASH})^2) / {FLASH}",  # which is no product
        lambda x, y, t: np.exp(-np.pi * ((t - LATE) / 1e-3) ** 2) / 1e-3,
        lambda x, y, t: 100.0 if 0 < t - LATE < 0.01 else 0.0,
        lambda x, y, t: 0 * x + math.exp(-np.pi * ((t - LATE) / 0.02) ** 2) / 0.02,
    ],
)
@pytest.mark.parametrize("key", ["potential", "ax"])
def test_no_step_goes_over_a_short_pulse(pulse, key):
    """Each has the area 1. A uniform state at rest feels nothing else."""
    field = formula(pulse, key) if isinstance(pulse, str) else pulse
    simulation = Simulation(Sheet(COLUMN, **{key: field}), Spinor(psi1=1), scheme="chebyshev")
    start = simulation.psi()[0, 0, 0]
    simulation.advance(time=9)
    expected = [np.exp(-1j), 0] if key == "potential" else [np.cos(1), -1j * np.sin(1)]
    assert simulation.psi()[[0, 3], 0, 0] / start == pytest.approx(expected, abs=DEFAULT_TOLERANCE)
    assert not simulation.warnings


@pytest.mark.parametrize(
    "shape", ["1", "(t - 101) / 20", "((t - 101) / 20)^2", "((t - 101) / 9)^3"]
)
@pytest.mark.usefixtures("either_method")
def test_light_that_sets_in_on_a_step_of_the_run(shape):
    """It does so between two samples, which are 8 steps apart. A uniform state turns by ∫A dt."""
    sheet = Sheet(COLUMN, ax=formula(f"0.05 * {shape} * (t > 101)", "ax"))
    simulation = Simulation(sheet, Spinor(psi1=1), scheme="chebyshev", sample_every=8)
    simulation.advance(time=112)
    assert simulation.sample_every == 8 and (101 / simulation.dt) % 8 in range(1, 8)
    angle = quad(lambda t: sheet.ax(0, 0, t).item(), 101, 112)[0]
    turned = simulation.psi()[[0, 3], 0, 0]
    expected = [np.cos(angle), -1j * np.sin(angle)]
    assert turned / np.linalg.norm(turned) == pytest.approx(expected, abs=DEFAULT_TOLERANCE)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("onset", np.linspace(2.03, 2.79, 7).tolist())
def test_the_estimate_holds_over_a_kink_in_time(onset, power):
    """A step and its halves may miss it alike. A uniform state turns by ∫A dt."""
    sheet = Sheet(COLUMN, ax=formula(f"1e-4 * max(t - {onset}, 0)^{power}", "ax"))
    simulation = Simulation(sheet, Spinor(psi1=1), scheme="chebyshev")
    simulation.advance(time=6.4)
    angle = 1e-4 * (6.4 - onset) ** (power + 1) / (power + 1)
    turned = simulation.psi()[[0, 3], 0, 0]
    expected = np.array([np.cos(angle), -1j * np.sin(angle)])
    error = runge_kutta.distance(turned / np.linalg.norm(turned), expected)
    assert error < simulation.series()["time_error"][-1] < DEFAULT_TOLERANCE


def spot(x, y, t):
    """Return a field too narrow for a first look to see, and a plain 0 away from it."""
    inside = abs(x - 0.4) < 0.01
    return 1e-3 * np.sin(t) * inside if inside.any() else 0.0


@pytest.mark.parametrize(
    ("fields", "start", "options", "time"),
    [
        (  # it gains six times its energy downhill
            {
                "ay": lambda x, y, t: np.sin(t / 20) / 50,
                "potential": lambda x, y: -np.exp(-((x / 9) ** 4)),
            },
            Gaussian(4, x0=-22, kx=0.1),
            {"sample_every": 8},
            25.6,
        ),
        (  # a whole step and its halves would both last whole turns of the state
            {"mass": 1.26, "potential": lambda x, y, t: np.sin(t / 100) * np.cos(2 * K * x) / 100},
            Spinor(psi1=1),
            {"sample_every": 20},
            100,
        ),
        ({"ay": spot}, Gaussian(4, kx=0.1), {"sample_every": 8}, 8),
    ],
)
@pytest.mark.usefixtures("either_method")
def test_the_estimate_holds_where_a_first_look_at_the_state_misleads(fields, start, options, time):
    """The reference has the stencil's own matrix, so that only the steps' error is left."""
    sheet = Sheet(COLUMN, **fields)
    simulation = Simulation(sheet, start, scheme="chebyshev", **options)
    before, (key,) = simulation.psi()[[0, 3]].ravel(), sheet.moving_keys
    simulation.advance(time=time)
    still, field = hamiltonian(simulation.sheet.at(0)), fields[key.partition(".")[2]]
    coupling, x = np.eye(2) if "potential" in key else [[0, -1j], [1j, 0]], COLUMN.x(range(160))

    def rate(t, psi):
        local = np.ravel(field(x, 0, t)) * (coupling @ psi.reshape(2, -1))
        return -1j * (still @ psi + local.ravel())

    expected = solve_ivp(rate, (0, time), before, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    error = runge_kutta.distance(simulation.psi()[[0, 3]].ravel(), expected)
    assert error < simulation.series()["time_error"][-1] < DEFAULT_TOLERANCE


def test_a_bias_across_a_junction_between_two_sites_gives_its_phase():
    """What goes to the right gains −∫A dx, which is 0.2 once the bias is on."""
    sheet = Sheet(COLUMN, ax=formula("(abs(x - 0.2) < 0.1) * (t > 0)", "ax"))
    start, found = Gaussian(2, x0=-12, kx=0.5), []
    for each in (sheet, sheet.at(0)):
        simulation = Simulation(each, start, scheme="chebyshev", tolerance=1e-3)
        simulation.advance(time=24)
        found.append(simulation.psi())
    assert np.angle(np.vdot(*found)) == pytest.approx(0.2, abs=0.01)


def test_a_pulse_of_the_surface_and_a_sudden_gate():
    def ripple(t):
        return 4 * np.exp(-(((t - 2.13) / 0.02) ** 2))

    def gate(x, y, t):
        return 0.3 * np.cos(K * x) * (t > 3.3)

    sheet = Sheet(COLUMN, height=lambda x, y, t: ripple(t) * np.sin(2 * K * x), potential=gate)
    slope = {"slope": lambda x, y, t: (2 * K * ripple(t) * np.cos(2 * K * x), 0.0)}
    error, _ = error_of(sheet, LINE, slope | {"potential": gate}, (0, 2, 2.26, 3.3, 5))
    assert error < 1e-5


@pytest.mark.parametrize("is_formula", [True, False])
def test_a_sharp_gate_that_is_switched_on_has_its_edges_where_a_static_one_has(is_formula):
    def gate(x, y):
        return 0.3 * (abs(x - 1.1) < 7.7)

    pulsed = formula("0.3 * (abs(x - 1.1) < 7.7) * (t > 0)")
    found = []
    for field in (gate, pulsed if is_formula else lambda x, y, t: gate(x, y) * (t > 0)):
        sheet = Sheet(COLUMN, potential=field)
        simulation = Simulation(sheet, Spinor(psi1=packet), scheme="chebyshev")
        simulation.advance(time=2)
        found.append(simulation.psi())
    assert runge_kutta.distance(*found) < DEFAULT_TOLERANCE


def test_an_edge_that_moves_is_followed_and_says_that_it_costs_the_tolerance():
    """A state that moves to the right gains the phase of U along its path."""
    speed, height, time = 0.25, 0.2, 2.0
    sheet = Sheet(COLUMN, potential=lambda x, y, t: height * (abs(x - speed * t) < 20))
    start = Gaussian(2, x0=19, kx=0, sublattice="A")
    simulation = Simulation(sheet, start, scheme="chebyshev", tolerance=1e-9)
    simulation.advance(time=time)
    with pytest.warns(ResolutionWarning, match="could not keep to run.tolerance"):
        series = simulation.series()
    x = COLUMN.x(range(160)).ravel() - time  # where it was
    inside = np.clip((20 - x) / (1 - speed), 0, time)
    psi, expected = simulation.psi()[[0, 3], :, 0].sum(axis=0), np.exp(-((x - 19) ** 2) / 16)
    expected = (
        expected * np.exp(-1j * height * inside) * np.linalg.norm(psi) / np.linalg.norm(expected)
    )
    assert runge_kutta.distance(psi, expected) < series["psi_error"][-1] < 0.1
