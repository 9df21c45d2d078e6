"""The spectrum of a run whose fields move, from series that no solver has made."""

import math
from dataclasses import replace

import numpy as np
import pytest
from floquet import SIGMA_X, SIGMA_Y, SIGMA_Z, Floquet, driven_run
from scipy.integrate import solve_ivp
from synthetic import B, ladder, run_of

from parqlb import InputError, ResolutionWarning, density_of_states, landau_levels
from parqlb.analysis import gather
from parqlb.analysis.peaks import columns
from parqlb.analysis.run import Run

pytestmark = pytest.mark.filterwarnings("error::parqlb.ResolutionWarning")

OMEGA, PERIOD = 0.5, 4 * math.pi
CIRCULAR = (SIGMA_X - 1j * SIGMA_Y) / 2  # the V of σx cos ωt + σy sin ωt
TILTED = Floquet(0.8 * SIGMA_Z + 0.3 * SIGMA_Y, 0.25 * SIGMA_X, OMEGA, (0.6, 0.8j))


def half_gap(amplitude):
    return (math.hypot(OMEGA, 2 * amplitude) - OMEGA) / 2


def assert_peaks(found, energies, within=1e-5):
    energy, error, _ = columns(found.peaks)
    assert len(energy) == len(energies)
    assert np.all(np.abs(energy - energies) <= error) and error.max() < within
    assert all(peak.n is None and peak.resolved for peak in found.peaks)


@pytest.mark.parametrize("is_unitary", [True, False])
def test_replicas_are_merged_with_their_phases(is_unitary):
    found = landau_levels(TILTED.run(is_unitary=is_unitary))
    assert_peaks(found, TILTED.energies)
    assert columns(found.peaks)[2] == pytest.approx(TILTED.weights, abs=1e-4)
    assert (found.drive_period, found.drive_energy) == pytest.approx((PERIOD, OMEGA), rel=1e-13)


def test_the_stated_errors_cover_the_true_ones_for_random_matrices():
    random, count = np.random.default_rng(7), 0
    for duration in (70, 150, 300, 600) * 3:
        static, coupling, start = random.normal(size=(3, 3, 3, 2)) @ [1, 1j]
        start = start[0] / np.linalg.norm(start[0])
        system = Floquet((static + static.conj().T) / 5, coupling / 10, OMEGA, start)
        for peak in landau_levels(system.run(duration)).peaks:
            misses = (peak.energy - system.energies + OMEGA / 2) % OMEGA - OMEGA / 2
            assert np.abs(misses).min() <= peak.error
            count += peak.error < 1e-3
    assert count > 18  # of 36


@pytest.mark.parametrize("shift", [0, 1e-9, -0.003])
def test_a_peak_on_the_edge_of_the_zone_shows_once(shift):
    time = np.arange(0, 400, 0.5)
    values = np.exp(-1j * (OMEGA / 2 + shift) * time - 0.8j * np.sin(OMEGA * time))
    (peak,) = landau_levels(driven_run(time, values, lambda x, y, t: np.cos(OMEGA * t))).peaks
    assert abs(peak.energy) == pytest.approx(OMEGA / 2 - abs(shift), abs=peak.error)
    assert peak.weight == pytest.approx(1, abs=1e-4) and peak.resolved


def test_the_errors_of_the_steps_and_of_the_stencil_count_more_for_a_weak_peak():
    plain, stepped, rough = (
        columns(landau_levels(TILTED.run(**options)).peaks)[1]
        for options in ({}, {"time_error": 0.04}, {"short_waves": 1e-4})
    )
    assert stepped - plain == pytest.approx(2 * 0.04 / 400 / TILTED.weights**0.5, rel=0.02)
    assert rough - plain == pytest.approx(2.3e-4 / TILTED.weights, rel=0.02)


def test_of_two_runs_the_change_bounds_the_error():
    def run(order, short_waves, system=TILTED):
        cells = {"nx": 8, "ny": 1, "dx": 1.0, "dy": 1.0}
        return system.run(short_waves=short_waves, order=order, **cells)

    assert_peaks(landau_levels(run(12, 1e-4), run(8, 1e-3)), TILTED.energies, within=5e-5)
    with pytest.raises(InputError, match="periods"):
        landau_levels(run(12, 0), run(8, 0, Floquet(SIGMA_Z, SIGMA_X / 9, 0.6)))
    static = replace(run(8, 0), attributes=run(8, 0).attributes | {"time_dependent": ""})
    with pytest.raises(InputError, match="time_dependent"):
        landau_levels(static, run(12, 0))


def test_a_perfect_ladder_gets_no_labels_once_a_field_moves():
    static = run_of(ladder(np.arange(5)), interval=0.5)
    assert landau_levels(static).xi == pytest.approx(1)
    time, values = static.series["time"], static.series["autocorrelation"]
    periodic = driven_run(time, values, lambda x, y, t: 1e-9 * np.cos(t), b=B)
    pulsed = driven_run(time, values, lambda x, y, t: np.exp(-t), b=B)
    with pytest.warns(ResolutionWarning, match="does not conserve energy.*--drive-period"):
        both = landau_levels(periodic, field=B), landau_levels(pulsed)
        row = gather.results_of(pulsed)
    for found in both:
        assert (found.levels, found.zero_level, found.xi, found.slope) == ((), None, None, None)
        assert [peak.n for peak in found.peaks] == [None] * 9
    assert both[1].drive_energy is None and not any(peak.resolved for peak in both[1].peaks)
    assert "not conserved" in both[1].plot().axes[0].get_title("right")
    assert "peaks" not in row and "does not conserve energy" in row["warnings"]


@pytest.mark.parametrize(("omega", "interval"), [(OMEGA, 2.1), (7.0, 0.5)])
def test_aliased_replicas_are_warned_of(omega, interval):
    system = Floquet(0.9 * SIGMA_Z, 0.25 * SIGMA_X, omega, (0.6, 0.8))
    with pytest.warns(ResolutionWarning, match="false quasi-energy"):
        landau_levels(system.run(interval=interval))


def test_samples_at_whole_periods_may_alias():
    assert_peaks(landau_levels(TILTED.run(32 * PERIOD, PERIOD / 3)), TILTED.energies)


def test_a_few_periods_give_no_quasi_energies():
    with pytest.warns(ResolutionWarning, match="repeats only 3 times.*raise run.time"):
        assert landau_levels(TILTED.run(40)).drive_energy is None


@pytest.fixture(scope="module")
def ramped():
    """Circular light that comes on within five periods."""

    def envelope(t):
        return 0.2 * math.sin(min(t / (5 * PERIOD), 1) * math.pi / 2) ** 2

    def change(t, psi):
        turn = np.exp(1j * OMEGA * t)
        return -1j * envelope(t) * np.array([psi[1] / turn, psi[0] * turn])

    time, start = np.arange(0, 400, 0.5), np.array([0.6, 0.8j])
    psi = solve_ivp(change, (0, 400), start, "DOP853", time, rtol=1e-10, atol=1e-12).y
    return driven_run(time, start.conj() @ psi, lambda x, y, t: envelope(t) * np.cos(OMEGA * t))


def test_after_a_ramp_a_rough_period_is_enough(ramped):
    found = landau_levels(ramped, drive_period=12.57)
    assert_peaks(found, half_gap(0.2) * np.array([-1, 1]), within=3e-5)
    assert found.drive_period == pytest.approx(PERIOD, rel=1e-12)
    assert any("only t = 62.8319 to 389.557" in note for note in found.notes)


@pytest.mark.parametrize(
    ("period", "message"),
    [(11.0, "do not repeat"), (10 * PERIOD, "lasts only"), (1e-9, "far shorter"), (-1, "positive")],
)
def test_a_wrong_period_is_refused(ramped, period, message):
    with pytest.raises(InputError, match=f"drive_period: .*{message}"):
        landau_levels(ramped, drive_period=period)


def test_a_static_run_takes_no_period():
    with pytest.raises(InputError, match="no field of the run moves"):
        landau_levels(run_of([0.1]), drive_period=PERIOD)


def test_without_a_deck_or_a_sheet_the_period_must_be_given():
    run = Run(*(getattr(TILTED.run(), name) for name in ("series", "attributes")))
    with pytest.warns(ResolutionWarning, match="no deck"):
        assert landau_levels(run).drive_energy is None
    assert_peaks(landau_levels(run, drive_period=PERIOD), TILTED.energies, within=2e-5)


def test_the_density_of_states_is_that_of_the_quasi_energies(ramped):
    counted = {"spectral_weight": 2.0, "initial_kind": "random"}
    system = Floquet(0 * SIGMA_Z, 0.2 * CIRCULAR, OMEGA)
    with pytest.warns(ResolutionWarning, match="fold into one zone"):
        dos = density_of_states(system.run(**counted))
    assert np.ptp(dos.energy) == pytest.approx(OMEGA, rel=0.01)
    # The Jackson window's tails hold 1e-3 of a line beyond seven times its width.
    halves = dos.states_between(high=0), dos.states_between(low=0)
    assert halves == pytest.approx(2 * system.weights, abs=2e-3)
    assert dos.plot().axes[0].get_xlabel().startswith("quasi-energy")
    with pytest.raises(InputError, match="needs a static sheet, or a drive that is periodic"):
        density_of_states(replace(ramped, attributes=ramped.attributes | counted))
