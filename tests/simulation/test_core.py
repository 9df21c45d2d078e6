import warnings

import numpy as np
import pytest
from sheets import STATE, sheet

from parqlb import (
    InputError,
    Lattice,
    ResolutionWarning,
    RunError,
    Sheet,
    Simulation,
    Spinor,
    physical,
)
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.plan import EvolutionPlan


def plane_waves(lattice, amplitudes):
    """Right-movers of a flat column: mode n has the energy 2π n / lx, exactly."""

    def psi(x, y):
        return sum(a * np.exp(2j * np.pi * n * x / lattice.lx) for n, a in amplitudes.items())

    return Spinor(psi1=psi, psi4=psi)


def test_an_empty_valley_is_not_evolved_and_an_empty_state_is_refused():
    flat = Sheet(Lattice(8, 1, 8))
    assert Simulation(flat, Spinor(psi1=lambda x, y: 0 * x, psi3=1)).valleys == (-1,)
    with pytest.raises(InputError, match="zero on every site"):
        Simulation(flat, Spinor(psi1=lambda x, y: 0 * x))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_state_is_normalised_whatever_its_scale(scale):
    psi = Simulation(Sheet(Lattice(8, 1, 4)), Spinor(psi1=3 * scale, psi2=4j * scale)).psi()
    np.testing.assert_allclose(psi[:, 0, 0], np.array([3, 4j, 0, 0]) / 5 / np.sqrt(2), atol=1e-15)


def test_time_is_rounded_up_to_an_even_number_of_steps():
    simulation = Simulation(Sheet(Lattice(30, 1, 3)), Spinor(psi1=1))
    assert [simulation.steps_for(t) for t in (0, 0.05, 0.2, 0.21, 0.6, 1.2)] == [0, 2, 2, 4, 6, 12]
    simulation.advance(3)
    simulation.advance(time=0.2)
    assert (simulation.step, simulation.time) == (6, pytest.approx(0.6))


def test_time_step_follows_the_fastest_crossing_of_a_cell():
    stretched = Sheet(Lattice(10, 10, 10, 5), units=physical(5e5))
    assert Simulation(stretched, Spinor(psi1=1), courant=0.8).dt == pytest.approx(0.8 * 0.5 / 0.5)


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"courant": 1.1}, "run.courant"),
        ({"halo_steps": 0}, "run.halo_steps"),
        ({"scheme": "euler"}, "model.scheme"),
        ({"probes": [(5, 0)]}, "output.probes"),
        ({"observables": ["spin"]}, "output.observables"),
        ({"map_energies": [0.1]}, "output.map_energies"),
        ({"map_energies": [2.0], "map_steps": 100}, "output.map_energies"),
    ],
)
def test_bad_options_name_their_key(options, key):
    with pytest.raises(InputError) as caught:
        Simulation(Sheet(Lattice(8, 1, 8)), Spinor(psi1=1), **options)
    assert caught.value.key == key


def test_lattice_too_large_for_the_memory_is_refused_at_once():
    with pytest.raises(InputError, match="GiB of memory"):
        Simulation(Sheet(Lattice(10**6, 10**6, 1)), Spinor(psi1=1))


def test_state_gone_nan_is_an_error(tmp_path):
    simulation = Simulation(sheet("ripple"), STATE)
    simulation.working_arrays()["state_K"].write(slice(3, 4), np.full((2, 1, 29), np.nan + 0j))
    with pytest.raises(RunError, match="not finite"):
        Evolution(simulation, EvolutionPlan(tmp_path, steps=4)).check()
    simulation.advance(4)
    with pytest.raises(RunError, match="not finite at step 2"):
        simulation.series()


def test_map_picks_out_the_stationary_state_of_its_energy():
    lattice = Lattice(64, 1, 64)
    energies = 2 * np.pi * np.array([3, 5, -3]) / 64
    simulation = Simulation(
        Sheet(lattice), plane_waves(lattice, {3: 0.6, 5: 0.8j}), map_energies=energies, map_time=640
    )
    simulation.advance(time=636)
    with pytest.warns(ResolutionWarning, match="maps are incomplete.* up to t = 638"):
        simulation.maps()
    simulation.advance(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        maps = simulation.maps()[..., 0]
    simulation.advance(time=60)
    assert np.array_equal(simulation.maps()[..., 0], maps)
    for psi, energy, amplitude in zip(maps, energies, (0.6, 0.8j, 0), strict=True):
        wave = amplitude * np.exp(1j * energy * np.arange(-32, 32)) / np.sqrt(128)
        np.testing.assert_allclose(psi, np.outer([1, 0, 0, 1], wave), atol=1e-12)


def test_a_simulation_without_map_energies_says_that_it_has_no_maps():
    with pytest.raises(InputError, match="map_energies: was not given"):
        Simulation(sheet("column"), STATE).maps()


def test_series_by_valley_and_sublattice_add_up():
    simulation = Simulation(sheet("curved"), STATE, observables=["sublattice"])
    simulation.advance(6)
    series = simulation.series()
    for name in ("norm", "autocorrelation"):
        by_component = series[f"component_{name}"]
        by_valley = by_component[:, :2] + by_component[:, :1:-1]
        np.testing.assert_allclose(by_valley, series[f"valley_{name}"], atol=1e-13)
        np.testing.assert_allclose(by_valley.sum(axis=1), series[name], atol=1e-13)


def test_restored_run_continues_exactly_even_between_samples(tmp_path):
    def start():
        return Simulation(
            sheet("absorbing"), STATE, sample_every=8, map_energies=[0.2], map_steps=32
        )

    unbroken, resumed = start(), start()
    unbroken.advance(14)
    for name, array in unbroken.working_arrays().items():
        resumed.working_arrays()[name].write(slice(None), array.read(slice(None)))
    plan = EvolutionPlan(tmp_path, steps=32)
    saved = Evolution(unbroken, plan)
    Evolution(resumed, plan).restore(14, saved.history(), saved.attributes() | {"step": 14})
    for simulation in (unbroken, resumed):
        simulation.advance(18)
    assert np.array_equal(resumed.psi(), unbroken.psi())
    assert np.array_equal(resumed.local_maps(slice(None)), unbroken.local_maps(slice(None)))
    for name, values in unbroken.series().items():
        np.testing.assert_allclose(resumed.series()[name], values[2:], rtol=0, atol=1e-15)


@pytest.mark.parametrize(("mode", "interval"), [(2, 16), (12, 4), (100, 2)])
def test_large_lattice_is_sampled_as_often_as_its_energy_needs(mode, interval):
    lattice = Lattice(1024, 1024, 1024)
    simulation = Simulation(Sheet(lattice), plane_waves(lattice, {mode: 1}))
    assert simulation.sample_every == interval
    simulation.advance(interval)
    phase = np.exp(-2j * np.pi * mode / 1024 * interval)
    np.testing.assert_allclose(simulation.series()["autocorrelation"], [1, phase], atol=1e-12)
