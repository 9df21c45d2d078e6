"""The Python API takes what a user would pass, and refuses the rest by name."""

import numpy as np
import pytest
from decks import refusal

import parqlb
from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, Spinor

LATTICE = Lattice(96, 64, 24.0, 16.0)
X, Y = LATTICE.x(range(96)), LATTICE.y(range(64))
PACKET = Gaussian(1.5, kx=0.5)


def wave(x, y):
    return 0.3 * np.sin(2 * np.pi * x / 24) * np.cos(2 * np.pi * y / 16 + 1)


def evolved(sheet, state=PACKET):
    simulation = Simulation(sheet, state)
    simulation.advance(12)
    return simulation.psi()


@pytest.mark.parametrize(
    "name", ["height", "ux", "uy", "gxx", "gxy", "gyy", "ax", "ay", "potential", "scalar_potential"]
)
def test_an_array_on_the_sites_acts_like_its_function(name):
    """A cubic spline's slope is off by (k dx)³ / 24 = 4e-5 of itself."""
    model = {"kind": "curved"} if name[0] == "g" else {"beta": 2, "bond_length": 1}

    def field(x, y):
        return wave(x, y) + (name in ("gxx", "gyy"))

    flat, exact, sampled = (
        evolved(Sheet(LATTICE, **model, **{name: given})) for given in (None, field, field(X, Y))
    )
    assert np.abs(sampled - exact).max() < 1e-3 * np.abs(flat - exact).max()


def test_an_array_that_does_not_join_up_does_not_ring_at_the_seam():
    sheet = Sheet(LATTICE, ux=0.02 * X + 0 * Y, beta=3)
    vxx, _, _ = sheet.velocity(LATTICE.x(range(96), 0.5), Y)
    assert vxx.shape == (96, 1)
    np.testing.assert_allclose(vxx, 0.96, atol=1e-6)


def test_a_state_may_be_an_array_and_a_column_a_list():
    psi = evolved(Sheet(LATTICE))
    np.testing.assert_allclose(Simulation(Sheet(LATTICE), Spinor(*psi)).psi(), psi, atol=1e-14)
    column = Sheet(Lattice(4, 1, 4.0), potential=[0, 1, 0, -1])
    assert column.energy_term(np.array([[-1.0]]), np.zeros((1, 1))) == pytest.approx(1)


def test_names_may_be_given_as_in_a_deck():
    sheet = Sheet(LATTICE, units="physical")
    assert sheet.units == parqlb.physical()
    options = {"probes": (1, 2), "map_energies": 10, "map_steps": 8}
    assert "energy" in Simulation(sheet, PACKET, observables="energy", **options).series()
    series = Simulation(sheet, PACKET, observables="position, spread").series()
    assert {"position", "spread"} <= set(series)


FLAT = Sheet(LATTICE)
REFUSED = [
    (lambda: Sheet(LATTICE, height=wave(X, Y).T), r"surface.height: .*\(96, 64\).*not \(64, 96\)"),
    (lambda: Sheet(LATTICE, potential=X.ravel()), r"fields.potential: .*\(96, 1\)"),
    (lambda: Sheet(LATTICE, ux=np.where(X > 3, np.nan, 0 * Y)), "surface.ux: is not finite at x"),
    (lambda: Sheet(LATTICE, height=np.ma.masked_less(wave(X, Y), 0)), "height: .*masked"),
    (lambda: Sheet(LATTICE, height="a*cos(x)"), "surface.height: unknown name a.*f-string"),
    (lambda: Simulation(Sheet(LATTICE, height=lambda x: x), PACKET), "height: .*two arrays"),
    (
        lambda: Simulation(Sheet(LATTICE, ax=lambda x, y: 1 if x > 0 else 0), PACKET),
        "ax: .*two arrays",
    ),
    (lambda: Sheet(LATTICE, ay=1j), "fields.ay: must be real"),
    (lambda: Simulation(Sheet(LATTICE, height=1j * wave(X, Y)), PACKET), "height: must be real"),
    (lambda: Sheet(LATTICE, b=wave), "fields.b: .*fields.ay"),
    (lambda: Sheet(LATTICE, b="10"), "fields.b"),
    (lambda: Sheet(LATTICE, charge=None), "model.charge"),
    (lambda: Sheet(LATTICE, units="SI"), "model.units"),
    (lambda: Sheet(LATTICE, units=parqlb.physical), "model.units"),
    (lambda: Sheet((96, 64)), "lattice: must be a parqlb.Lattice"),
    (lambda: Lattice(8, 8, "8"), "lattice.lx"),
    (lambda: Lattice(8, 8, 8, absorber_width="1"), "lattice.absorber_width"),
    (lambda: parqlb.physical("fast"), "model.fermi_velocity"),
    (lambda: Gaussian(None), "initial.width"),
    (lambda: Gaussian(1, kx=(1, 0)), "initial.kx"),
    (lambda: Spinor({}), "initial.psi1"),
    (lambda: Simulation(FLAT, Spinor(psi3=np.ones((3, 3)))), "initial.psi3"),
    (lambda: Simulation(FLAT, wave), "initial: must be a state"),
    (lambda: Simulation(LATTICE, PACKET), "sheet: must be a parqlb.Sheet"),
    (lambda: Simulation(FLAT, PACKET, observables="enery"), "observables: 'enery' is not one"),
    (lambda: Simulation(FLAT, PACKET, probes=[1, 2, 3]), "output.probes"),
    (lambda: Simulation(FLAT, PACKET, courant="1"), "run.courant"),
    (lambda: Simulation(FLAT, PACKET, map_energies="0"), "output.map_energies"),
    (lambda: Simulation(FLAT, PACKET, comm=2), "comm"),
    (lambda: Simulation(FLAT, PACKET).advance(time="1"), "run.time"),
    (lambda: parqlb.densities(FLAT, None), "psi"),
    (lambda: parqlb.landau_levels(FLAT), "run: must be"),
    (lambda: parqlb.open_run(None), "directory: must be"),
    (lambda: parqlb.read_deck(None), "path: must be"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_used_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_formula_for_the_mass_or_the_field_is_sent_to_its_key():
    assert "fields.ay" in refusal("fields.b=0.01*cos(x)")
