"""What `t` means in decks and functions, who refuses it, and what a run warns of as it goes."""

import functools
import math
import warnings

import numpy as np
import pytest
from decks import CLEAN, changed, deck, refusal

import parqlb
from parqlb import Gaussian, InputError, Lattice, ResolutionWarning, RunError, Sheet, Simulation
from parqlb.errors import Notice
from parqlb.model.drives.motion import MovingField, parts_of
from parqlb.model.fields import evaluate

SCHEME, LIGHT = "model.scheme=chebyshev", "fields.ax=sin(t)"
COLUMN, PACKET = Lattice(160, 1, 64), Gaussian(4)
X, Y = np.linspace(-3, 3, 5)[:, None], np.array([[0.5, 2.0]])


def light(x, y, t):
    return 0.1 * np.sin(t)


@pytest.mark.parametrize("name", ["t", "T"])
def test_a_parameter_t_keeps_its_meaning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        text = changed("k0 = 2", f"k0 = 2\n{name} = 2.7")
        sheet = deck(
            f"fields.potential={name}*x", f"model.mass={name}", "model.units=natural", text=text
        ).sheet()
    assert (sheet.moving_keys, sheet.mass) == ((), 2.7)
    assert np.array_equal(sheet.potential(X, Y), 2.7 * X)


def test_a_period_called_t_that_hides_the_time_gets_a_warning():
    with pytest.warns(ResolutionWarning, match="fields.ax is the parameter T and not the time"):
        deck(SCHEME, "fields.ax=sin(t)", text=changed("k0 = 2", "k0 = 2\nT = 5"))


def test_a_parameter_t_on_the_command_line_holds_the_sheet_still():
    text = changed("b = 0.01", "ax = y * t") + "[run]\ntolerance = 1e-3\n"
    sheet = deck("parameters.t=3", text=text).sheet()
    assert not sheet.moving_keys and np.array_equal(sheet.ax(X, Y), 3 * Y)


@pytest.mark.parametrize(
    "function",
    [
        light,
        functools.partial(lambda size, x, y, t: size * np.sin(t), 0.1),
        lambda x, y, *, time: 0.1 * math.sin(time),
        lambda x, y, t, size=0.1: size * math.sin(t),
        np.vectorize(light),
    ],
)
def test_functions_that_need_a_time(function):
    sheet = Sheet(COLUMN, potential=function)
    assert sheet.moving_keys == ("fields.potential",) and not sheet.at(2).moving_keys
    assert evaluate(sheet.at(2).potential, X, Y, "") == pytest.approx(0.1 * math.sin(2))


@pytest.mark.parametrize(
    "function",
    [lambda x, y, t=2.7: t * x, lambda *at: 2.7 * at[0], functools.partial(light, t=0), np.hypot],
)
def test_functions_that_need_none_stand_still(function):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Sheet(COLUMN, potential=function).potential is function


def test_a_time_with_the_default_zero_gets_a_notice():
    with pytest.warns(Notice, match="taken to be static"):
        assert not Sheet(COLUMN, ax=lambda x, y, t=0: t).moving_keys


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("model.scheme=unitary", "fields.ax: depends on the time t, which the scheme unitary"),
        ("model.scheme=paper", "the scheme paper cannot take. Only an evolution with model.sch"),
        ("run.kind=spectrum", "run.kind = spectrum cannot take"),
        ("run.kind=eigenstates", "run.kind = eigenstates cannot take"),
        ("run.kind=conductivity", "run.kind = conductivity cannot take"),
        ("run.kind=transmission", "run.kind = transmission cannot take"),
        ("fields.b=t", "cannot depend on the time t. Only the surface, the mass, ax"),
        ("model.charge=t", "cannot depend on the time"),
        ("initial.psi1=exp(1j*t)", "initial.psi1: cannot depend on the time t"),
        ("fields.ay=sin(time)", "the time is t"),
        ("surface.height=t*x surface.relax=elastic", "surface.relax: finds the rest of a static"),
        ("fields.ax=0 run.tolerance=1e-3", "only with a formula that holds the time t"),
    ],
)
def test_decks_that_are_refused(override, expected):
    assert expected in refusal(SCHEME, LIGHT, *override.split(), text=CLEAN)


@pytest.mark.parametrize(
    "call",
    [
        lambda sheet: Simulation(sheet, PACKET),
        lambda sheet: Simulation(sheet, PACKET, scheme="paper"),
        parqlb.hamiltonian,
        lambda sheet: parqlb.spectrum(sheet, broadening=0.1),
        lambda sheet: parqlb.eigenstates(sheet, energy_range=(0, 1)),
        lambda sheet: parqlb.conductivity(sheet, broadening=0.1),
        lambda sheet: parqlb.transmission(sheet, energies=[0.1]),
        lambda sheet: parqlb.densities(sheet, np.ones((4, 160, 1))),
    ],
)
def test_calls_that_need_a_static_sheet(call):
    with pytest.raises(InputError, match=r"depends on .*sheet\.at\(time\)"):
        call(Sheet(COLUMN, ax=light))


@pytest.mark.parametrize("tolerance", [0, 1e-11, 1, "tight"])
def test_a_tolerance_out_of_range(tolerance):
    with pytest.raises(InputError, match=r"run\.tolerance: must be from 1e-10"):
        Simulation(Sheet(COLUMN, ax=light), PACKET, scheme="chebyshev", tolerance=tolerance)


@pytest.mark.parametrize(
    ("text", "products", "rest"),
    [
        ("3*sin(t)*exp(-x^2)/2 + y", 1, 0),
        ("-(x + t) * cos(t) / (2 + y)", 2, 0),
        ("(x + 1) / (t + 1) - sin(x - t) + (x > 0)", 1, 1),
        ("real(exp(1j*t) * x)", 0, 1),
        ("x / (x*t + 9)", 0, 1),
    ],
)
def test_the_parts_of_a_formula_add_up_to_its_change(text, products, rest):
    field = deck(SCHEME, f"fields.potential={text}").sheet().potential
    parts = parts_of(field)
    assert tuple(map(len, parts)) == (products, rest)

    def moving(t):
        of_products = sum(f(X, Y, t) * g(X, Y) for f, g in parts.products)
        return of_products + sum(term(X, Y, t) for term in parts.rest)

    assert np.allclose(moving(1.3) - moving(0), field(X, Y, 1.3) - field(X, Y, 0), 0, 1e-14)


def test_only_what_moves_is_evaluated_again():
    calls = []

    def counted(function):
        return lambda x, y: calls.append(1) or function(x)

    class Gate(MovingField):
        def parts(self):
            return parts_of(None)._replace(products=[(MovingField(light), counted(np.cos))])

    gate = Gate(lambda x, y, t: light(x, y, t) * np.cos(x))
    still = {"height": counted(lambda x: np.sin(np.pi * x / 8)), "ay": counted(np.sin)}
    simulation = Simulation(
        Sheet(COLUMN, ax=light, potential=gate, **still), PACKET, scheme="chebyshev"
    )
    before = len(calls)
    simulation.advance(time=4)
    assert len(calls) == before


def warnings_of(time, start=PACKET, **fields):
    sheet = Sheet(COLUMN, **fields)
    simulation = Simulation(sheet, start, scheme="chebyshev", tolerance=1e-2)
    assert not simulation.warnings
    simulation.advance(time=time)
    simulation.series()
    return " ".join(simulation.warnings)


def test_a_sheet_that_is_sound_only_at_the_start_gets_its_warnings():
    def ripple(size, waves):
        return lambda x, y, t: size * t * np.sin(2 * np.pi * waves * x / 64)

    assert "too coarse for the surface" in warnings_of(2, height=ripple(0.05, 70))
    strained = warnings_of(4, height=ripple(0.4, 3), units="physical")
    assert "too large for the linear strain model" in strained and "(at t = " in strained
    assert "the change of ax" in warnings_of(1, ax=lambda x, y, t: t * np.cos(5 * np.pi * x) / 9)
    assert "vary along y" in warnings_of(2, height=lambda x, y, t: ripple(1, 1)(x + y, y, t))


def test_a_jump_that_opens_at_a_seam_is_told_once_the_state_meets_it():
    ramp, start = {"potential": lambda x, y, t: 1e-3 * t * x}, Gaussian(2, x0=15, kx=1)
    assert not warnings_of(4, start, **ramp)
    assert "reaches the seam at x" in warnings_of(20, start, **ramp)


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (lambda x, y, t: np.sqrt(3.3 - t), "at t = 3.3, fields.potential: is not finite"),
        (lambda x, y, t: math.log(3.3 - t), "at t = 3.3, fields.potential: "),
        (lambda x, y, t: 1 / (3.3 - t + 1e-17), "at t = 3.3, fields.potential: changes so fast"),
    ],
)
def test_a_field_that_ends_stops_a_simulation_there_and_not_before(field, expected):
    simulation = Simulation(
        Sheet(COLUMN, potential=field), PACKET, scheme="chebyshev", tolerance=0.1
    )
    simulation.advance(time=3.2)
    with pytest.raises(RunError, match=expected):
        simulation.advance(time=2)
    assert 3.2 - 1e-9 < simulation.time < 3.3
    assert np.sum(abs(simulation.psi()) ** 2) * COLUMN.cell_area == pytest.approx(1, abs=1e-10)


def test_absorbers_take_what_light_leaves():
    lattice = Lattice(160, 1, 64, boundary_x="absorbing")
    simulation = Simulation(Sheet(lattice, ax=light), Gaussian(3, x0=15, kx=1), scheme="chebyshev")
    simulation.advance(time=40)
    series = simulation.series()
    assert series["norm"][-1] < 1e-3
    assert series["norm"] + series["absorbed"].sum(axis=(1, 2)) == pytest.approx(1, abs=1e-10)
