"""The parts of the mechanism, on fields and on readings whose errors are known in closed form."""

import math

import numpy as np
import pytest

import parqlb
from parqlb.accuracy.allowance import BeyondReach
from parqlb.accuracy.grid_ladder import GridLadder
from parqlb.accuracy.images import isolated_axes
from parqlb.accuracy.readings import Curves
from parqlb.accuracy.roughness import Roughness
from parqlb.accuracy.survey import SheetSurvey
from parqlb.model.low_pass import FilteredTerms, LowPass
from parqlb.model.random_fields import RandomField
from parqlb.model.sector import Sector
from parqlb.model.terms import ENERGY
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.shared_noise import SharedNoise
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import whole_block
from parqlb.parallel.world import World

BOX = parqlb.Lattice(lx=120)


def radius(x, y):
    return np.hypot(x - 1, y + 2)


def roughness(**fields):
    return Roughness(parqlb.Sheet(BOX, units="physical", **fields), 0.25, 1.5e-4)


@pytest.mark.parametrize(
    ("key", "field", "name", "order"),
    [
        ("fields.potential", lambda x, y: 100.0 * (radius(x, y) < 20), "a step", 2),
        ("fields.potential", lambda x, y: 5 * np.maximum(0, 20 - radius(x, y)), "a kink", 2),
        ("fields.potential", lambda x, y: 200 / radius(x, y), "a pole", 1),
        ("fields.potential", lambda x, y: 200 / np.maximum(radius(x, y), 0.5), "a pole", 2),
        ("fields.ay", lambda x, y: 50.0 * (abs(x) < 20), "a step", 1),
        ("surface.height", lambda x, y: np.maximum(0, 1 - (x / 10) ** 2), "a kink", 1),
    ],
)
def test_a_singular_spot_is_named_and_gives_its_order(key, field, name, order):
    found = roughness(**{key.partition(".")[2]: field})
    assert found.cause((2.3, 2.3))[0] == key
    assert found.cause((2.3, 2.3))[1].startswith(f"{name} near x = ")
    assert found.order((2.3, 2.3)) == pytest.approx(order, abs=0.3)


def test_smooth_fields_have_no_singular_spot():
    disorder = RandomField(BOX, 40, 10, 0, "disorder")
    for field in (disorder, lambda x, y: 100 * np.tanh(20 - radius(x, y))):
        assert not roughness(potential=field).is_singular((6, 6))
        assert roughness(potential=field).order((0.5, 0.5)) == math.inf


def test_a_narrow_bump_between_the_sites_is_noticed():
    found = roughness(potential=lambda x, y: 1000 * np.exp(-(radius(x, y) ** 2) / 0.2))
    assert found.hides_detail((4, 4)) and not found.hides_detail((0.5, 0.5))


def test_the_filter_integrates_a_step_against_the_waves_of_the_grid():
    sheet = parqlb.Sheet(parqlb.Lattice(16, 1, 16), potential=lambda x, y: abs(x - 0.37) < 3.21)
    sites = np.arange(16), np.arange(1)
    values = FilteredTerms.of(sheet, [ENERGY], LowPass(sheet, *sites)).values(ENERGY, *sites)
    k = 2 * np.pi * 3 / 16
    exact = 2 * np.sin(k * 3.21) / k * np.exp(0.37j * k)
    # The mean over each of 75 samples to a cell leaves k Δ² / 8 at each of the two edges.
    found = np.sum(values * np.exp(1j * k * sheet.lattice.x(sites[0])))
    assert abs(found - exact) < 2 * k / 75**2 / 8


def test_shared_noise_is_the_same_function_on_two_grids_in_a_field():
    def sample_and_trace(sites):
        lattice = parqlb.Lattice(sites, sites, 12, boundary_x="magnetic")
        sheet = parqlb.Sheet(
            lattice, flux_quanta=3, ax=2.0, potential=lambda x, y: np.cos(x / 1.91) / 5
        )
        hamiltonian = Hamiltonian(Sector(sheet, 1), Stencil(12))
        energies, states = np.linalg.eigh(hamiltonian.matrices()[0].toarray())
        noise = SharedNoise(hamiltonian, whole_block(lattice.shape), 0, (12, 12))
        weights = abs(states.conj().T @ noise.vector(0, slice(None)).ravel()) ** 2
        line = np.exp(-((energies - 0.5) ** 2) / 0.02)
        return line @ weights, line.sum()

    (coarse, trace), (fine, _) = sample_and_trace(12), sample_and_trace(15)
    assert abs(fine - coarse) < 0.02 * abs(coarse - trace)


def test_only_an_object_that_fades_has_images():
    def axes(potential):
        return isolated_axes(parqlb.Sheet(BOX, potential=potential))

    assert axes(lambda x, y: np.exp(-(radius(x, y) ** 2) / 400)) == [0, 1]
    assert axes(lambda x, y: np.exp(-(x**2) / 400)) == [0]
    assert axes(lambda x, y: np.cos(2 * np.pi * x / 40)) == []
    assert axes(lambda x, y: x**2 + y**2) == []


def ladder(accuracy, most_sites=math.inf):
    """The ladder of a value 1 with the error (10 / nx)², for a scheme of second order."""

    def read(shape):
        if shape[0] > most_sites:
            raise BeyondReach("it would take too long")
        return Curves({"value": np.array([1 + (10 / shape[0]) ** 2])}, {"value": "the value"})

    survey = SheetSurvey(parqlb.Sheet(BOX), World(), 1.0, 1.0)
    return GridLadder(read, lambda shape: shape[0] <= most_sites, survey, (20, 20), accuracy, 2)


def test_a_ladder_states_richardsons_error_and_meets_the_accuracy():
    nx, _ = shape = ladder(1e-3).choose()
    (stated,) = ladder(1e-3).errors(shape, ladder(1e-3).read(shape))["value"]
    assert (10 / nx) ** 2 < stated < min(1e-3, 2 * (10 / nx) ** 2)


def test_a_refusal_names_an_accuracy_that_can_be_had():
    with pytest.raises(parqlb.InputError, match="cannot be reached") as refusal:
        ladder(1e-6, most_sites=500).choose()
    offered = float(refusal.value.message.partition("run.accuracy = ")[2].split()[0])
    assert refusal.value.key == "run.accuracy" and ladder(offered, most_sites=500).choose()


@pytest.mark.parametrize("most_sites", [math.inf, 100, 45])
def test_a_given_grid_is_judged_and_cured_however_little_time_there_is(most_sites):
    (finding,) = ladder(1e-3, most_sites).check((40, 40))
    assert 1e-3 / 4 < (10 / finding.cures["lattice.nx"]) ** 2 < 1e-3
    assert ladder(0.1, most_sites).check((40, 40)) == []


def test_the_ridge_of_a_tent_does_not_hide_its_feet():
    tent = parqlb.Sheet(
        parqlb.Lattice(ny=1, lx=120),
        units="physical",
        height=lambda x, y: np.maximum(0, 1.5 - abs(x) / 8),
    )
    assert Roughness(tent, 0.2, 2e-4).has_singular_kinetics((4, 0))
