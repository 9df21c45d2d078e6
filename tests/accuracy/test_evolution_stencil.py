"""An evolution chooses its stencil with its grid, and states true errors for any stencil."""

import math
import warnings

import numpy as np
import pytest
import seeded_stencils
from free_packet import PACKET, distance, free_evolution, run_deck, true_error
from small_run import assert_same_psi, command

import parqlb
from parqlb import Gaussian, InputError, Lattice, ResolutionWarning, Sheet, Simulation, Spinor
from parqlb.analysis.grid_errors import trusted_energies
from parqlb.analysis.run import Run
from parqlb.diagnostics.stencil_error import StencilError
from parqlb.operators.stencil import Stencil

pytestmark = pytest.mark.filterwarnings("error::parqlb.ResolutionWarning")

CHEBYSHEV = "model.scheme=chebyshev"
START = Gaussian(2, kx=1)


def column(nx=None, start=START, **keys):
    return Simulation(Sheet(Lattice(nx, 1, 80), mass=0.5), start, scheme="chebyshev", **keys)


def error_after(simulation, time):
    start = simulation.psi()[[0, 3], :, 0]
    simulation.advance(time=time)
    return distance(simulation.psi()[[0, 3], :, 0], free_evolution(start, 80, 0.5, time))


@pytest.mark.parametrize(("accuracy", "precision"), [(1e-3, "single"), (1e-6, "double")])
def test_a_chosen_stencil_meets_the_accuracy_on_fewer_points_than_taylors(accuracy, precision):
    chosen, taylor = (column(accuracy=accuracy, duration=20, k_max=k) for k in (None, 0))
    error = error_after(chosen, 20)
    assert error <= chosen.grid_error() == chosen.series()["psi_error"][-1] <= accuracy
    assert chosen.attributes()["precision"] == precision and not taylor.attributes()["k_max"].any()
    assert chosen.sheet.lattice.nx < taylor.sheet.lattice.nx


def test_a_step_keeps_taylors_taps():
    sheet = Sheet(Lattice(ny=1, lx=80), potential=lambda x, y: 0.3 * (abs(x) < 5.3))
    simulation = Simulation(sheet, Gaussian(3, x0=-18, kx=0.5), scheme="chebyshev", duration=10)
    assert not simulation.attributes()["k_max"].any()


def test_a_deck_records_the_stencil_and_resumes_to_the_same_bits_in_single_precision(tmp_path):
    out, err, first = run_deck(tmp_path, CHEBYSHEV)
    recorded, run = (first / "deck.ini").read_text(), parqlb.open_run(first)
    assert not err and "stencil: fitted up to" in out and "precision = single" in recorded
    assert f"k_max = {run.attributes['k_max'][0]:g}, 0" in recorded
    assert true_error(first) <= run.attributes["grid_error"] <= 0.01

    again = tmp_path / "again"
    command(first / "deck.ini", "-o", again, "run.time=10")
    command(first / "deck.ini", "-o", again, "--resume")
    assert_same_psi(again / "final.h5", first / "final.h5")
    assert parqlb.open_run(again).attributes["grid_error"] == run.attributes["grid_error"]


@pytest.mark.parametrize(("accuracy", "precision"), [(1e-2, "single"), (1e-5, "double")])
def test_a_given_grid_may_leave_the_precision_to_the_accuracy(accuracy, precision, tmp_path):
    words = "lattice.nx=400", "run.precision=auto", f"run.accuracy={accuracy}"
    _, err, run = run_deck(tmp_path, CHEBYSHEV, *words)
    assert not err and f"precision = {precision}" in (run / "deck.ini").read_text()
    assert not parqlb.open_run(run).attributes["k_max"].any()
    assert column(400, precision="auto").attributes()["precision"] == "double"  # of unknown length


@pytest.mark.parametrize("wilson", [0.05, 1.5, 3.0])
@pytest.mark.parametrize("k_max", [0, 1.0, 2.2])
def test_the_bound_holds_for_every_plane_wave(k_max, wilson):
    stencil, k = Stencil(12, (k_max, 0), wilson), np.linspace(0.3, math.pi, 1000)
    gain, offset = StencilError.of(stencil, Lattice(8, 1, 8), (1, 1), 3.0)
    momentum, of_wilson = stencil.taps(0, 1.0).symbols(k)
    # At the zone's edge the ratio is √(π² + r²) / r, which is 2.32.
    assert np.all(np.hypot(momentum - k, of_wilson) <= 2.33 * (gain * of_wilson + offset))


@pytest.mark.parametrize("keys", [{"k_max": 3.5}, {"k_max": 2, "wilson": 0.1}, {"wilson": 0.02}])
def test_a_users_stencil_gets_errors_that_cover_the_true_one(keys):
    simulation = column(140, **keys)
    error = error_after(simulation, 40)
    assert error <= simulation.series()["psi_error"][-1]
    assert error <= simulation.grid_error() <= 10 * error


@pytest.mark.slow
def test_seeded_stencils_state_errors_that_cover_the_true_ones():
    warnings.simplefilter("ignore")  # some of the grids are meant to be too coarse
    assert min(seeded_stencils.judge_psi(range(8), (12,), own_stencil=True)) >= 1
    for tally in seeded_stencils.judge_levels([1, 2], (12,), own_stencil=True).values():
        assert min(tally.ratios, default=1) >= 1


def test_round_off_is_stated_and_warned_of():
    simulation = column(640, precision="single", accuracy=1e-5)
    error = error_after(simulation, 20)
    assert error > 1e-8  # which the grid alone does not cause
    with pytest.warns(ResolutionWarning, match="too long for single precision"):
        assert error <= simulation.series()["psi_error"][-1]
    assert error <= simulation.grid_error()
    with pytest.raises(InputError, match="precision: single precision may add"):
        column(precision="single", accuracy=1e-5, duration=20)


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_single_precision_takes_a_state_of_any_size(size):
    plain, scaled = (
        column(200, Spinor(psi1=lambda x, y, s=s: s * np.exp(-(x**2) / 16)), precision="single")
        for s in (1, size)
    )
    assert distance(scaled.psi(), plain.psi()) < 2e-7


def test_the_warnings_know_the_band():
    with pytest.warns(ResolutionWarning, match="too coarse for the initial state"):
        column(72)
    assert not column(72, k_max=1.7).warnings
    with pytest.warns(ResolutionWarning, match="too coarse for model.k_max") as told:
        column(100, k_max=3.2)
    assert not column(int(str(told[0].message).split("nx ≥ ")[1].split(",")[0]), k_max=3.2).warnings
    with pytest.raises(InputError, match="k_max: can be at most"):
        column(100, k_max=4)


def test_a_weak_wilson_term_keeps_its_spurious_cones_out_of_the_trusted_range():
    simulation = column(200, parqlb.RandomState(1), wilson=0.4)
    _, highest = trusted_energies(Run(simulation.series(), simulation.attributes()))
    assert 0.5 < highest < 0.5 + 0.4 / simulation.sheet.lattice.dx  # the cone's mass is M + r/Δx


def test_levels_keep_the_spurious_cones_above_them_and_state_the_measured_error():
    b = 2 * math.pi * 30 / 60**2
    sheet = Sheet(Lattice(lx=60, boundary_x="magnetic"), b=b)
    simulation = Simulation(sheet, parqlb.PointState(sublattice="B"), scheme="chebyshev")
    simulation.advance(time=500)
    found, given = parqlb.landau_levels(simulation), simulation.attributes()
    assert given["k_max"].all() and given["wilson"] / given["dx"] > given["judged_energies"][1]
    assert np.all(np.abs(found.energies - np.sqrt(2 * b * found.n)) <= found.errors)
    assert found.n.max() == 10 and found.errors.max() < 1e-3 * math.sqrt(20 * b)


@pytest.mark.parametrize(("name", "value"), [("k_max", 1), ("wilson", 1), ("precision", "single")])
def test_lattice_boltzmann_refuses_the_keys_of_the_stencil(name, value, tmp_path):
    with pytest.raises(InputError, match=rf"{name}: the scheme unitary"):
        Simulation(Sheet(Lattice(400, 1, 80)), START, **{name: value})
    key = f"{'run' if name == 'precision' else 'model'}.{name}"
    assert key in run_deck(tmp_path, f"{key}={value}", text=PACKET, status=2)[1]


@pytest.mark.parametrize("precision", ["double", "auto"])
def test_lattice_boltzmann_accepts_the_precision_that_it_has(precision, tmp_path):
    Simulation(Sheet(Lattice(400, 1, 80)), START, precision=precision)
    words = "lattice.nx=400", "run.time=1", f"run.precision={precision}"
    run_deck(tmp_path, *words)
    run_deck(tmp_path, *words, "run.time=2", "--resume")
