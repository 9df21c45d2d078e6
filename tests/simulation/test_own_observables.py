"""Observables that a user writes, each one class, against closed forms."""

import numpy as np
import pytest
from launch import INPUTS, python

from parqlb import Gaussian, InputError, Lattice, Observable, Sheet, Simulation, Spinor, read_deck

MASSIVE = Sheet(Lattice(12, 10, 3), mass=0.7)


class Coherence(Observable):
    name = "coherence"

    def density(self, state):
        return state.psi[0].conj() * state.psi[1]


class Current(Observable):
    name, needs_neighbours = "current", True

    def density(self, state):
        return state.densities.current


def made_of(density, name="mine", **members):
    members |= {"name": name, "density": lambda self, state: density(state)}
    return type("Mine", (Observable,), members)()


@pytest.mark.parametrize("valley", [+1, -1])
def test_a_mass_turns_the_coherence_and_the_current_at_twice_its_frequency(valley):
    start = Spinor(psi1=1, psi4=1) if valley == 1 else Spinor(psi2=1, psi3=1)
    simulation = Simulation(MASSIVE, start, observables=[Coherence(), "energy", Current()])
    for steps in (6, 14):
        simulation.advance(steps)
        series = simulation.series()
    turn = np.exp(2j * 0.7 * series["time"])
    assert len(turn) == 11
    np.testing.assert_allclose(series["coherence"], turn / 2, atol=1e-13)
    np.testing.assert_allclose(series["current"].T, [turn.real, valley * turn.imag], atol=1e-13)
    assert series["current"].dtype == float


def test_the_integral_has_the_area_of_a_curved_sheet_and_the_units_of_the_deck():
    sheet = Sheet(Lattice(8, 6, 4), kind="curved", units="physical", gxx=4, gyy=9)
    area = made_of(lambda state: state.x + state.y < np.inf, "area")
    time = made_of(lambda state: state.probability * state.time, "clock")
    simulation = Simulation(sheet, Spinor(psi1=1), observables=[area, time])
    simulation.advance(4)
    series = simulation.series()
    np.testing.assert_allclose(series["area"], 4 * 3 * 6)
    np.testing.assert_allclose(series["clock"], series["time"])


def test_its_own_series_sees_the_valleys_apart():
    def series(self, integral, norm, sheet):
        return {"in_K": integral[:, 0], "in_Kp": integral[:, 1]}

    apart = made_of(lambda state: state.probability, series=series)
    found = Simulation(MASSIVE, Spinor(psi1=1, psi2=2), observables=apart).series()
    assert (found["in_K"][0], found["in_Kp"][0]) == pytest.approx((0.2, 0.8))


def test_a_deck_takes_one_beside_its_own():
    deck = read_deck(INPUTS / "ripple.ini", ["lattice.ny=1", "output.observables=position"])
    series = deck.simulation(observables=[Coherence(), "position"]).series()
    assert {"position", "coherence"} <= series.keys()


def spoil(state):
    state.psi[0] = 0


def probability(state):
    return state.probability


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ([Coherence], "give an instance"),
        ([probability], "or a parqlb.Observable"),
        ([made_of(probability, name=None)], "needs a name"),
        ([Coherence(), Coherence()], "two observables have the name 'coherence'"),
        ([made_of(probability, "energy"), "energy"], "two observables have the name 'energy'"),
        ([made_of(probability, "norm")], "already has 'norm'"),
        ([made_of(probability, "absorbed")], "already has 'absorbed'"),
        ([made_of(probability, "component_norm"), "sublattice"], "already has 'component_norm'"),
        ([made_of(lambda state: None)], r"are those of the grid points, here \(12, 10\); not None"),
        (
            [made_of(lambda state: state.probability.sum())],
            "last two axes are those of the grid points",
        ),
        ([made_of(lambda state: state.probability.T)], r"not one of shape \(10, 12\)"),
        (
            [made_of(lambda state: [state.probability, state.x])],
            "last two axes are those of the grid points",
        ),
        ([made_of(lambda state: state.densities.energy)], "needs_neighbours = True"),
        ([made_of(probability, series=lambda *_: {"one": 1.0})], "one row for each sample"),
    ],
)
def test_a_faulty_one_is_refused_before_the_first_step(observables, message):
    with pytest.raises(InputError, match=message) as failure:
        Simulation(MASSIVE, Spinor(psi1=1), observables=observables)
    assert failure.value.key == "output.observables"


def test_it_cannot_change_what_the_others_see():
    with pytest.raises(ValueError, match="read-only"):
        Simulation(MASSIVE, Gaussian(0.5), observables=[made_of(spoil)])


ON_RANKS = """
import numpy as np, parqlb
from mpi4py import MPI

class Local(parqlb.Observable):
    name, needs_neighbours = "local", True
    def density(self, state):  # which is complex on one rank alone
        return np.real_if_close(state.densities.energy * np.where(state.x + 0 * state.y > 2, 1j, 1))

sheet = parqlb.Sheet(parqlb.Lattice(21, 17, 10), b=0.1, height=lambda x, y: np.cos(x + y) / 5)
found = []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    simulation = parqlb.Simulation(
        sheet, parqlb.Gaussian(1.5, kx=1, valley="both"), observables=[Local()],
        map_energies=[1, 0.5], map_steps=8, comm=comm,
    )
    simulation.advance(8)
    found.append((simulation.series()["local"], simulation.maps()))
assert abs(found[1][0].imag).min() > 0.01
np.testing.assert_allclose(found[0][0], found[1][0], atol=1e-13)
assert np.array_equal(found[0][1], found[1][1])
"""


def test_observables_and_maps_agree_between_one_rank_and_three():
    assert python("-c", ON_RANKS + "print('same')", ranks=3).stdout.count("same") == 3


def test_a_simulation_stands_at_the_sample_that_an_observable_sees():
    clock = made_of(lambda state: state.probability * (runs[0].time if runs else 0))
    runs = []
    runs.append(Simulation(MASSIVE, Spinor(psi1=1), scheme="chebyshev", observables=[clock]))
    runs[0].advance(time=3)
    series = runs[0].series()
    np.testing.assert_allclose(series["mine"], series["time"], atol=1e-12)
