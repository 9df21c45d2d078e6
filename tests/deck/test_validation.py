"""Names, parameters, overrides, and keys that bear on one another."""

import numpy as np
import pytest
from decks import CLEAN, changed, deck, refusal

from parqlb.deck.rules import state_fields
from parqlb.deck.schema import KEYS, STATES
from parqlb.errors import InputError

FORMULAS = "psi1 = exp(-x**2 / 8)\npsi4 = 1j * exp(-x**2 / 8)"


@pytest.mark.parametrize(
    ("old", "new", "place", "cause"),
    [
        ("[lattice]", "[latice]", "4: [latice]", "did you mean lattice?"),
        ("[lattice]", "[lattice", "4: ", "expected a [section]"),
        ("height", "hieght", "12: surface.hieght", "did you mean height?"),
        ("mass", "b", "10: model.b", "did you mean fields.b?"),
        ("graphene", "graphine", "9: model.kind", "did you mean graphene?"),
        ("graphene", "1", "9: model.kind", "choose from graphene, curved"),
        ("pi*k0", "pi*k00", "12: surface.height", "did you mean k0?"),
        ("time = 10\n", "", "18: run.time", "time or steps"),
        ("[run]\ntime = 10\n", "", " run.time", "time or steps"),
        ("ny = 8", "ny = 0", "6: lattice.ny", "1 or more"),
        ("ny = 8", "ny = 1e30", "6: lattice.ny", "too large"),
        ("lx = 200", "lx = -200", "7: lattice.lx", "greater than 0"),
        ("time = 10", "time = inf", "19: run.time", "finite"),
        ("b = 0.01", "b = 1/0", "14: fields.b", "not finite"),
        ("b = 0.01", "b = 0.01*x", "14: fields.b", "cannot depend on x or y"),
        ("height = ", "height = 1j*", "12: surface.height", "must be real"),
        ("a0 = 0.5", "a0 = 9**9**9**9", "2: parameters.a0", "overflows"),
        ("a0 = 0.5", "a0 = 2*a0", "2: parameters.a0", "a0 needs a0"),
        ("lx = 200", "lx = ly", "7: lattice.lx", "lx needs ly needs lx"),
        ("k0 = 2", "Lx = 2", "3: parameters.lx", "already has a meaning"),
        ("[surface]\n", "[parameters]\n", "12: parameters.height", "did you mean surface.height?"),
        ("ny = 8", "ny = 8 % sites", "6: lattice.ny", "a comment starts with"),
        ("k0 = 2", "2k = 2", "3: parameters.2k", "starts with a letter"),
        ("time = 10", "time = 10\nsteps = 4", "20: run.steps", "only without time"),
        ("graphene", "curved\nbeta = 2", "10: model.beta", "model.kind = graphene"),
        ("mass = -0.25", "fermi_velocity = 8e5", "10: model.fermi_velocity", "units = physical"),
        ("mass = -0.25", "zigzag_angle = 30", "10: model.zigzag_angle", "bond_length"),
        ("ny = 8", "ny = 8\nabsorber_width = 5", "7: lattice.absorber_width", "absorbing"),
        ("ny = 8", "ny = 8\nboundary_y = magnetic", "7: lattice.boundary_y", "boundary_x"),
        ("ny = 8", "ny = 8\nboundary = magnetic", "15: fields.b", "flux quanta"),
        ("[fields]", "taper = 5\n[fields]", "13: surface.taper", "with height_file"),
        ("[fields]", "height_file = a\n[fields]", "13: surface.height_file", "without height"),
        ("[fields]", "gxx = 2\n[fields]", "13: surface.gxx", "curved"),
        ("[fields]", "ripple_rms = 1\n[fields]", "11: surface.ripple_length", "is missing"),
        ("k0 = 2", "k0 = 2\nm = 1\n[surface]\nfile_z_unit = m", "6: surface.file_z", "both a unit"),
        ("height =", "height_file =", "12: surface.height_file", "No such file"),
        (FORMULAS, "", "15: initial", "is empty"),
        (FORMULAS, "width = 3", "16: initial.width", "kind = gaussian"),
        (FORMULAS, "kind = gaussian", "15: initial.width", "is missing"),
        ("[run]", "kind = random\n[run]", "16: initial.psi1", "kind = formula"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_key(old, new, place, cause):
    message = refusal(text=changed(old, new))
    assert message.startswith(f"my.ini:{place}") and cause in message


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("lattice.nx", "section.key=value"),
        ("nx=8", "did you mean lattice.nx?"),
        ("a0=8", "did you mean parameters.a0?"),
        ("latice.nx=8", "did you mean lattice?"),
        ("lattice.nxx=8", "did you mean nx?"),
        ("lattice.nx=8.5", "whole number"),
        ("run.time=8 run.steps=8", "without time"),
        ("parameters.ao=3", "no such parameter; did you mean a0?"),
        ("parameters.ao=", "no such parameter; did you mean a0?"),
        ("parameters.a0=3 surface.height=0", "no value uses"),
        ("model.kind=curved model.beta=2", "model.kind = graphene"),
    ],
)
def test_bad_overrides(overrides, cause):
    message = refusal(*overrides.split())
    assert message.startswith("command line: ") and cause in message


def test_the_later_of_two_overrides_wins():
    assert deck("lattice.nx=8", "lattice.NX=24").settings.lattice.nx == 24


def test_parameters_serve_any_value_in_any_order():
    names = "bump = exp(-r^2)\nr = hypot(x, y) / lambda\nlambda = ly / angle\nangle = 0.8\nn = 4"
    text = changed("ny = 8", "ny = 2*n", changed("a0 = 0.5", f"a0 = 0.5\n{names}"))
    read = deck("fields.potential=new * bump", "parameters.new=3", "run.steps=n^2", text=text)
    assert read.parameters == {"a0": 0.5, "k0": 2, "lambda": 2, "angle": 0.8, "n": 4, "new": 3}
    assert read.run_plan().steps == 16
    potential = read.sheet().energy_term(np.array([[3.0]]), np.array([[4.0]]))
    assert potential == pytest.approx(3 * np.exp(-6.25))


def test_a_long_chain_of_parameters_is_fine_unless_it_explodes():
    chain = "".join(f"p{n} = p{n + 1} + 1\n" for n in range(1500)) + "p1500 = 0\n"
    assert deck(text=changed("a0 =", f"{chain}a0 =")).parameters["p0"] == 1500
    doubling = "".join(f"p{n + 1} = p{n} * p{n}\n" for n in range(60))
    assert "terms" in refusal(text=changed("a0 =", f"p0 = x\n{doubling}a0 ="))


def test_time_and_steps_replace_each_other():
    by_steps = deck("run.steps=6")
    assert (by_steps.run_plan().steps, by_steps.run_plan().time) == (6, None)
    by_time = deck("run.time=3", text=by_steps.text()).run_plan()
    assert (by_time.steps, by_time.time) == (None, 3)


def test_an_override_takes_the_keys_that_it_makes_idle_with_it():
    packet = deck("initial.kind=gaussian", "initial.width=2", "lattice.boundary_x=absorbing")
    assert packet.initial_state() == STATES["gaussian"](width=2)
    back = deck("initial.psi2=1", "lattice.boundary=periodic", text=packet.text())
    assert back.initial_state() == STATES["formula"](psi2=1)
    assert back.sheet().lattice.boundary_x == "periodic"
    assert deck("model.kind=curved", text=deck("model.beta=2").text()).sheet().beta is None
    assert deck("surface.height=").sheet().height is None


def test_an_override_never_drops_a_surface_in_silence():
    assert "surface.ux" in refusal("model.kind=curved", text=deck("surface.ux=x/100").text())


def test_the_schema_has_the_keys_of_the_initial_states_and_no_others():
    of_states = {key for kind in STATES for key in state_fields(kind)}
    assert of_states | {"initial.kind"} == {key for key in KEYS if key.startswith("initial.")}


@pytest.mark.parametrize(
    ("overrides", "start", "end"),
    [
        ("parameters.a0=50", "my.ini:12: surface.height: the surface is too", "parameters.a0=50)"),
        ("fields.potential=1/x", "command line: fields.potential: is not finite at x = 0", ""),
        ("initial.psi1=0*x initial.psi4=0", "my.ini:15: initial: ", ""),
        (
            "surface.height= surface.ripple_rms=9 surface.ripple_length=1",
            "command line: surface.ripple_rms: the surface is too steep",
            "",
        ),
    ],
)
def test_what_the_solver_refuses_is_traced_to_the_deck(overrides, start, end):
    with pytest.raises(InputError) as caught:
        deck(*overrides.split(), text=CLEAN).simulation()
    assert str(caught.value).startswith(start) and str(caught.value).endswith(end)


def test_random_fields_add_to_formulas():
    x, y = np.linspace(-90, 90, 7).reshape(-1, 1), np.array([[0.0, 0.4]])
    random = ["surface.ripple_rms=0.1", "surface.ripple_length=9"]
    random += ["fields.disorder_rms=0.3", "fields.disorder_length=9", "fields.disorder_seed=4"]
    alone = deck(*random, "surface.height=").sheet()
    both = deck(*random, "surface.height=x/10", "fields.potential=2").sheet()
    assert (alone.height.rms, alone.potential.rms, alone.potential.seed) == (0.1, 0.3, 4)
    np.testing.assert_allclose(both.energy_term(x, y), alone.energy_term(x, y) + 2)
    slope = alone.height.gradient(x, y)[0] + 0.1
    np.testing.assert_allclose(both.velocity(x, y)[0], 1 - slope**2 / 2)
