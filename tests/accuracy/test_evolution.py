"""An evolution chooses its grid, states the error that it measures, and checks a given grid."""

import json
import math
import re
import time

import launch
import numpy as np
import pytest
import spectral
from free_packet import PACKET, distance, free_evolution, run_deck, true_error
from small_run import assert_same_psi, command

import parqlb
from parqlb import Gaussian, InputError, Lattice, ResolutionWarning, Sheet, Simulation, Spinor
from parqlb.cli import exits
from parqlb.kinds.evolution.grid import study
from parqlb.kinds.evolution.grid.trial import Trial
from parqlb.parallel.stopping import StopRequested

pytestmark = pytest.mark.filterwarnings("error::parqlb.ResolutionWarning")


def packet(x, y):
    return np.exp(-(x**2 + y**2) / 12 + 0.5j * x)


def gate(x, y):
    return 0.3 * np.cos(np.pi * x / 8 + 1) * np.cos(np.pi * y / 12)


@pytest.mark.parametrize(
    ("scheme", "accuracy"), [("unitary", None), ("paper", 0.1), ("chebyshev", 1e-4)]
)
def test_a_chosen_grid_meets_the_accuracy_and_states_its_error(scheme, accuracy):
    sheet = Sheet(Lattice(lx=32, ly=24), mass=0.2, potential=gate)
    start = Spinor(psi1=lambda x, y: packet(1.2 * x, 1.5 * y))
    simulation = Simulation(sheet, start, scheme=scheme, accuracy=accuracy)
    simulation.advance(time=9.7)

    solver = spectral.Solver(spectral.Problem(32, 24, mass=0.2, potential=gate), (48, 40))
    first = solver.normalise(np.stack([start.psi1(solver.x, solver.y), 0 * solver.x]))
    exact = spectral.interpolate(solver.evolve(first, simulation.time), simulation.psi().shape[1:])
    error = distance(simulation.psi()[[0, 3]], exact)
    assert error <= simulation.grid_error() <= min(accuracy or 0.01, 5 * error)
    assert error > (accuracy or 0.01) / 20  # so the grid is not needlessly fine


@pytest.mark.slow
def test_states_are_compared_across_a_magnetic_seam():
    """The zero Landau level stands still, here in a corner, where its phase turns fastest."""
    b = 2 * math.pi * 16 / 30**2
    sheet = Sheet(Lattice(lx=30, boundary_x="magnetic"), b=b)
    start = Gaussian(1 / math.sqrt(b), x0=14, y0=-13, sublattice="A")
    simulation = Simulation(sheet, start, scheme="chebyshev", duration=15)
    simulation.advance(time=15)
    assert simulation.sheet.lattice.nx <= 32
    finer = Simulation(
        sheet.on_grid(*2 * np.array(simulation.block.shape)), start, scheme="chebyshev"
    )
    finer.advance(time=15)
    assert distance(simulation.psi(), finer.psi()[:, ::2, ::2]) <= simulation.grid_error() <= 0.01


@pytest.mark.slow
def test_a_driven_sheet_gets_its_grid():
    """A uniform U(t) only turns the phase, by its integral."""
    sheet = Sheet(Lattice(ny=1, lx=80), mass=0.5, potential=lambda x, y, t: 0.3 * np.cos(t) + 0 * x)
    simulation = Simulation(sheet, Gaussian(2, kx=1), scheme="chebyshev", duration=8)
    start = simulation.psi()[[0, 3], :, 0]
    simulation.advance(time=8)
    exact = np.exp(-0.3j * np.sin(8)) * free_evolution(start, 80, 0.5, 8)
    error = distance(simulation.psi()[[0, 3], :, 0], exact)
    assert error <= simulation.grid_error() <= 0.01
    assert simulation.series()["psi_error"][-1] >= simulation.grid_error()


@pytest.mark.parametrize("scheme", ["unitary", "chebyshev"])
def test_a_long_run_in_a_field_gets_a_grid_for_its_levels(scheme):
    sheet = Sheet(Lattice(ny=1, lx=200), b=0.01)
    simulation = Simulation(sheet, Gaussian(2.5, sublattice="A"), scheme=scheme)
    simulation.advance(time=1500)
    found = parqlb.landau_levels(simulation, max_n=8)
    assert simulation.attributes()["aim"] == "levels" and simulation.sheet.lattice.nx < 500
    assert np.abs(found.energies - np.sqrt(0.02 * found.n)).max() < 1e-3 * math.sqrt(0.02 * 8)


@pytest.mark.parametrize("start", [parqlb.PointState(sublattice="B"), parqlb.RandomState(1)])
def test_a_state_of_all_waves_gets_a_grid_for_ten_levels(start):
    b = 2 * math.pi * 30 / 60**2
    simulation = Simulation(
        Sheet(Lattice(lx=60, boundary_x="magnetic"), b=b), start, scheme="chebyshev"
    )
    simulation.advance(time=500)
    found = parqlb.landau_levels(simulation)
    assert found.n.max() == 10 and simulation.sheet.lattice.nx < 80
    assert np.abs(found.energies - np.sqrt(2 * b * found.n)).max() < 1e-3 * math.sqrt(20 * b)


def test_a_script_that_outlasts_its_first_advance_is_told():
    simulation = Simulation(Sheet(Lattice(ny=1, lx=80), mass=0.5), Gaussian(2, kx=1))
    with pytest.warns(
        ResolutionWarning, match="chosen for a run up to t = 2,.* as duration"
    ) as told:
        for _ in range(10):
            simulation.advance(time=2)
    assert len(told) == 1 and simulation.grid_error() > 0.01


@pytest.mark.parametrize(
    ("keys", "use", "message"),
    [
        ({}, lambda s: s.advance(10), "run.steps: a step has no length"),
        ({}, Simulation.psi, "lattice.nx: is left out"),
        ({}, lambda s: s.advance(time=-1), "run.time"),
        ({"map_steps": 10}, None, "run.steps"),
        ({"duration": "long"}, None, "must be a time"),
        ({"accuracy": 2}, None, "run.accuracy"),
        ({"accuracy": 1e-12, "duration": 1}, None, "at the least"),
        ({"aim": "speed"}, None, "run.aim"),
        ({"scheme": "best"}, None, "model.scheme"),
    ],
)
def test_bad_input_is_refused(keys, use, message):
    with pytest.raises(InputError, match=message):
        use(Simulation(Sheet(Lattice(ny=1, lx=80)), Gaussian(2), **keys))


def test_an_oblique_box_is_refused():
    with pytest.raises(InputError, match=r"lattice\.angle"):
        Simulation(Sheet(Lattice(16, 16, 10, angle=60)), Gaussian(2))


@pytest.mark.slow
def test_a_step_in_the_state_is_named_with_an_accuracy_that_can_be_had():
    sheet, start = Sheet(Lattice(ny=1, lx=80)), Spinor(psi1=lambda x, y: 1.0 * (abs(x) < 5.1))
    with pytest.raises(
        InputError, match=r"initial state has a step.*accuracy = \S+ can be reached"
    ):
        Simulation(sheet, start, scheme="chebyshev", accuracy=1e-4, duration=10)


def test_a_deck_records_its_choice_and_a_rerun_and_a_resume_repeat_it(tmp_path):
    out, err, first = run_deck(tmp_path)
    run = parqlb.open_run(first)
    assert not err and "the chosen grid causes an error of up to about" in out
    assert true_error(first) <= run.attributes["grid_error"] <= 0.01
    assert f"nx = {run.attributes['nx']}\n" in (first / "deck.ini").read_text()

    command(first / "deck.ini", "-o", tmp_path / "again")
    assert_same_psi(tmp_path / "again" / "final.h5", first / "final.h5")
    assert (
        parqlb.open_run(tmp_path / "again").attributes["grid_error"] == run.attributes["grid_error"]
    )

    _, err, _ = run_deck(tmp_path, "--resume", "run.time=60")
    longer = parqlb.open_run(first).attributes
    assert "chosen for a run up to t = 20," in err and longer["nx"] == run.attributes["nx"]
    assert 0.01 < true_error(first) <= longer["grid_error"]


def test_a_job_that_stops_in_a_trial_goes_on_from_there(tmp_path, monkeypatch):
    _, _, unbroken = run_deck(tmp_path, name="unbroken")
    monkeypatch.setattr(study, "_SAVED_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(Trial, "ending", lambda *_: (_ for _ in ()).throw(StopRequested))
        out, _, broken = run_deck(tmp_path, status=exits.STOPPED)
    assert "stopped while the grid was being chosen" in out and (broken / "trials").exists()
    run_deck(tmp_path, "--resume")
    assert_same_psi(broken / "final.h5", unbroken / "final.h5")
    assert not (broken / "trials").exists()


def test_steps_are_refused_without_a_grid(tmp_path):
    for flags in ((), ("--check",)):
        _, err, _ = run_deck(tmp_path, "run.steps=40", *flags, status=2)
        assert "run.steps: a step has no length" in err


def test_a_given_grid_gets_one_warning_with_a_grid_that_serves(tmp_path):
    _, err, coarse = run_deck(tmp_path, "lattice.nx=200", "run.accuracy=0.01")
    (finding,) = json.loads(parqlb.open_run(coarse).attributes["findings"])
    stated = float(re.search(r"error of (\S+)% in Ψ", err)[1]) / 100
    assert stated == pytest.approx(true_error(coarse), rel=0.3)

    cure = f"lattice.nx={finding['cures']['lattice.nx']}"
    _, err, fine = run_deck(tmp_path, cure, "run.accuracy=0.01", name="fine")
    assert not err and 0.002 < true_error(fine) < 0.01

    out, err, unchecked = run_deck(tmp_path, "lattice.nx=200", "run.verify=no", name="unchecked")
    assert not err and "error" not in out
    assert_same_psi(unchecked / "final.h5", coarse / "final.h5")


@pytest.mark.slow
def test_a_kink_is_named(tmp_path):
    words = "lattice.nx=160", "model.scheme=chebyshev", "run.accuracy=1e-4", "initial.x0=-8"
    _, err, _ = run_deck(tmp_path, "fields.potential=0.03*abs(x)", *words, "initial.kx=0.3")
    assert err.count("warning") == 1 and "fields.potential has a kink near x = 0" in err


def test_a_uniform_negative_mass_is_not_blamed(tmp_path):
    words = "lattice.nx=128", "model.scheme=chebyshev", "initial.width=4", "initial.kx=0.2"
    _, err, _ = run_deck(tmp_path, "model.mass=-1.26", *words)
    assert not err


@pytest.mark.parametrize("name", ["flat", "superlattice"])
def test_the_phase_of_a_run_for_levels_is_not_judged(name, tmp_path):
    out, err, _ = run_deck(tmp_path, text=(launch.ROOT / "inputs" / f"{name}.ini").read_text())
    assert not err and "in the levels within" in out


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["unitary", "chebyshev"])
def test_two_ranks_choose_and_state_the_same(scheme, tmp_path):
    text = PACKET.replace("ny = 1\nlx = 80", "lx = 30\nboundary = magnetic").replace("= 20", "= 8")
    words = f"model.scheme={scheme}", "fields.b=2*pi*5/lx**2", "initial.x0=12"
    _, _, one = run_deck(tmp_path, *words, text=text)
    launch.parqlb(tmp_path / "packet.ini", "-o", tmp_path / "two", *words, ranks=2)
    assert_same_psi(tmp_path / "two" / "final.h5", one / "final.h5")
    errors = (parqlb.open_run(each).attributes["grid_error"] for each in (one, tmp_path / "two"))
    assert len(set(errors)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ripple", "cyclotron", "free_particle", "nanobubble"])
def test_check_foresees_the_time(name, tmp_path):
    """The bounds are wider than the factor of three, by what another machine may differ."""
    deck = launch.ROOT / "inputs" / f"{name}.ini"
    foreseen = float(re.search(r"time +about (\S+) s", command(deck, "--check").stdout)[1])
    command(deck, "-o", tmp_path / "warm", "run.time=4")
    began = time.process_time()
    command(deck, "-o", tmp_path / "run")
    assert 1 / 6 < (1 + time.process_time() - began) / foreseen < 6


def test_a_script_can_measure_a_given_grid_also_with_a_state_on_its_sites():
    sheet = Sheet(Lattice(400, 1, 80), mass=0.5)
    simulation = Simulation(sheet, Spinor(psi1=packet(sheet.lattice.x(range(400)), 0)))
    start = simulation.psi()[[0, 3], :, 0]
    simulation.advance(time=20)
    error = distance(simulation.psi()[[0, 3], :, 0], free_evolution(start, 80, 0.5, 20))
    assert error <= simulation.grid_error() <= 1.5 * error


@pytest.mark.slow
def test_a_barrier_meets_the_accuracy_on_a_chosen_grid():
    """A massless wave passes head on, and only gains the phase −∫U dx."""
    sheet = Sheet(Lattice(ny=1, lx=80), potential=lambda x, y: 0.7 * (abs(x) < 5.3))
    simulation = Simulation(sheet, Gaussian(2, x0=-18, kx=1), scheme="chebyshev", duration=20)
    x = simulation.sheet.lattice.x(range(simulation.sheet.lattice.nx)).ravel()
    start = simulation.psi()[[0, 3], :, 0]
    simulation.advance(time=20)
    passed = np.clip(x, -5.3, 5.3) - np.clip(x - 20, -5.3, 5.3)
    exact = np.exp(-0.7j * passed) * free_evolution(start, 80, 1e-12, 20)
    assert distance(simulation.psi()[[0, 3], :, 0], exact) <= simulation.grid_error() <= 0.01


def test_a_high_wall_holds_on_a_chosen_grid(tmp_path):
    """Every coarse grid lets the packet through, since M Δt is there a multiple of π."""
    text = (launch.ROOT / "tests" / "cases" / "wall.ini").read_text()
    _, err, run = run_deck(tmp_path, text=re.sub(r"(?m)^nx.*\n", "", text))
    reflected, passed = parqlb.open_run(run).series["absorbed"][-1, 0, :2]
    assert not err and reflected > 0.99 and passed < 1e-3


@pytest.mark.slow
def test_nor_does_a_script_foresee_a_spurious_cone_under_a_uniform_mass():
    sheet = Sheet(Lattice(128, 1, 200), units="physical", mass=-830, b=10)
    assert not Simulation(sheet, Gaussian(8), scheme="chebyshev").warnings
