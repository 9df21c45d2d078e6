"""A spectrum's jobs are shared among groups of ranks, and time reversal spares some of them."""

import shutil

import numpy as np
import pytest
from launch import ROOT, python
from planned_world import RANKS, planned_world
from small_run import command
from static_runs import DECKS, assert_same_results

import parqlb
from parqlb import Lattice, Sheet
from parqlb.deck import parse_deck
from parqlb.kinds import static_setup
from parqlb.kinds.spectrum.results import SpectrumResults
from parqlb.methods.moments import gaussian
from parqlb.operators.backend import Backend
from parqlb.parallel.world import World

LARGE = ["lattice.nx=2000", "lattice.ny=2000", "lattice.lx=2000", "lattice.ly=2000"]
MEDIUM = ["lattice.nx=200", "lattice.ny=200", "lattice.lx=200", "lattice.ly=200"]
ONLY_DOS = ["spectrum.points=", "spectrum.map_energies="]
SHARP = "spectrum.broadening=0.005"
#: The changes to the deck, and the least number of 4,096 ranks that they keep busy.
PLANS = {
    "one vector": ([*LARGE, *ONLY_DOS, "spectrum.vectors=1"], 500),
    "vectors": ([*MEDIUM, "spectrum.vectors=2048", SHARP], 4096),
    "brief vectors": ([*MEDIUM, *ONLY_DOS, "spectrum.vectors=2048", "spectrum.broadening=1"], 100),
    "momenta": (["run.k_grid=32, 32", SHARP], 4096),
    "line": (["spectrum.line=(-9, 0), (9, 0)", "spectrum.line_points=2000", SHARP], 4096),
    "eigenstates": ([*MEDIUM, "spectrum.map_method=eigenstates", "spectrum.broadening=0.003"], 100),
    "sparse": (["lattice.nx=6", "lattice.ny=5", "spectrum.vectors=60"], 4),
}


def plan(monkeypatch, changes, ranks, room=2**33):
    world = planned_world(monkeypatch, ranks, room)
    calculation = parse_deck(DECKS["spectrum"], overrides=changes).calculation(world)
    calculation.require_memory(is_gathered=False)
    return calculation


@pytest.mark.parametrize("name", PLANS)
def test_more_ranks_add_little_work_and_no_memory(monkeypatch, name):
    changes, busy = PLANS[name]
    one, *others = (plan(monkeypatch, changes, ranks) for ranks in RANKS)
    for other in others:
        assert other.seconds() <= 1.5 * one.seconds() and other.memory <= one.memory
    assert not others[0].division.idle and 4096 - others[-1].division.idle >= busy


def test_a_group_is_no_larger_than_memory_needs(monkeypatch):
    changes = [*LARGE, *ONLY_DOS, "spectrum.vectors=64"]
    whole = plan(monkeypatch, changes, 16)
    split = plan(monkeypatch, changes, 16, room=0.3 * whole.memory)
    assert whole.division == (16, 16, 1) and split.division == (16, 4, 4)


@pytest.mark.slow
def test_groups_hand_their_jobs_on_and_end_with_the_results_of_one_rank(tmp_path):
    python(ROOT / "tests/parallel/spectrum_in_groups.py", tmp_path, ranks=5)


def test_short_jobs_share_their_collectives(monkeypatch):
    changes = ["lattice.nx=6", "lattice.ny=5", "spectrum.vectors=60", "spectrum.broadening=1"]
    calculation = parse_deck(DECKS["spectrum"], overrides=changes).calculation(World())
    calculation.start()
    rounds = []
    monkeypatch.setattr(calculation._maps, "collect", lambda: rounds.append(1))
    calculation.advance_to_end()
    assert calculation.attributes()["vectors"] == 60 and len(rounds) == 1


def test_a_batch_that_is_open_keeps_the_vectors_before_it(tmp_path):
    """The stop comes after the first 16 vectors, when the next have had one of two momenta."""
    (deck := tmp_path / "deck.ini").write_text(DECKS["spectrum"])
    keys = [deck, *ONLY_DOS, "lattice.nx=6", "lattice.ny=5", "run.k_grid=2, 1", "run.valley=K"]
    keys += ["spectrum.broadening=1", "spectrum.vectors=20"]
    command(*keys, "-o", tmp_path / "whole")
    command(*keys, "spectrum.vectors=16", "-o", tmp_path / "parts")
    parts = "-o", tmp_path / "parts", "--resume"
    command(*keys, *parts, "--wall-time", "0.001s", status=75)
    assert "has 20 already" in command(*keys, "spectrum.vectors=18", *parts, status=2).stderr
    shutil.rmtree(tmp_path / "parts/checkpoints")
    assert "resuming from step 32\n" in command(*keys, *parts).stdout
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


STRAINED = "lattice.boundary=periodic", "fields.b=0", "fields.ax=", "lattice.nx=8", "lattice.ny=7"
CHOSEN = "run.chosen=nx, ny"  # as in the deck that a run writes once it has chosen its grid


def run_counted(monkeypatch, *changes):
    """Return a run's results without its trials, and the number of its recurrences."""
    calculation = parse_deck(DECKS["spectrum"], overrides=changes).calculation(World())
    calculation.start()
    begun = []
    with monkeypatch.context() as patch:
        patch.setattr(Backend, "begin", lambda *a, f=Backend.begin: begun.append(f(*a)))
        calculation.advance_to_end()
    return SpectrumResults.of(*calculation.in_memory(), calculation.setup.sheet), len(begun)


def test_the_vectors_of_one_valley_serve_both_on_a_chosen_grid(monkeypatch):
    keys = *STRAINED, "spectrum.broadening=0.4", "spectrum.vectors=112", "run.k_grid=3, 1"
    keys += "spectrum.points=", "spectrum.map_energies=0.4", "spectrum.map_method=random"
    (given, both), (chosen, one) = (run_counted(monkeypatch, *keys, *c) for c in ([], [CHOSEN]))
    assert both == 2 * one == 2 * 3 * 112
    assert np.all(np.abs(chosen.dos - given.dos) < given.dos_error)
    assert np.all(np.abs(chosen.ldos_map - given.ldos_map) < given.ldos_map_error)


def test_the_noise_of_a_copied_valley_does_not_average_out(monkeypatch):
    found, _ = run_counted(monkeypatch, *STRAINED, CHOSEN, "spectrum.broadening=0.4")
    both, one = found.choose(), found.choose("K")
    assert np.array_equal(found.dos[0], found.dos[1]) and "time reversal" in str(found)
    assert found.dos_of(both)[1] == pytest.approx(2 * found.dos_of(one)[1])
    assert found.states_between(-0.4, 0.4)[1] == pytest.approx(
        2 * found.states_between(-0.4, 0.4, "K")[1]
    )
    errors = found.ldos_map_error[0]
    assert found.error_of_sum(errors) == pytest.approx(2 * found.error_of_sum(errors[:1]))
    assert found.didv()[2].min() > 1.99 * (found.dos_error[0] / found.attributes["area"]).min()


def test_sublattice_a_serves_b_only_where_there_is_nothing_but_a_potential(monkeypatch):
    keys = *STRAINED, "lattice.nx=20", "lattice.ny=14", "run.k_grid=3, 1", "surface.height="
    keys += "spectrum.vectors=0", "spectrum.map_energies=", "spectrum.points=3, 2"
    keys += ("spectrum.broadening=0.2",)
    given, _ = run_counted(monkeypatch, *keys, "model.mass=0")
    chosen, count = run_counted(monkeypatch, *keys, "model.mass=0", CHOSEN)
    # Wilson's term, 1.5 sin¹²(k Δx / 2) / Δx at k ≈ 1, acts as a mass of 1e-3 broadenings.
    assert count == 3 and np.abs(chosen.ldos - given.ldos).max() < 2e-3 * given.ldos.max()
    assert run_counted(monkeypatch, *keys, CHOSEN)[1] == 6


@pytest.mark.parametrize("method", ["random", "eigenstates"])
def test_the_errors_cover_single_precision_at_a_sharp_line(monkeypatch, method):
    """The spectrum spans 50,000 broadenings, so rounding moves a level by 1e-3 of one."""
    monkeypatch.setattr(static_setup, "SPARSE_SITE_PRODUCTS", 0)
    sheet = Sheet(Lattice(12, 1, 9), potential=lambda x, y: 0.3 * np.cos(2 * np.pi * x / 9))
    levels, states = np.linalg.eigh(parqlb.hamiltonian(sheet).toarray())
    level, width = levels[15], 1e-4
    keys = {"energy_range": (level - 3 * width, level + 3 * width), "map_energies": level + width}
    keys |= {"vectors": 24, "valley": "K", "k_grid": 1, "verify": False, "map_method": method}
    found = parqlb.spectrum(sheet, broadening=width, precision="single", **keys)
    dos = gaussian(found.energy[:, None] - levels, width).sum(axis=1)
    ldos = np.abs(states) ** 2 @ gaussian(levels - level - width, width) / sheet.lattice.dx
    assert np.all(np.abs(found.dos[0] - dos) < found.dos_error[0])
    assert np.all(np.abs(found.ldos_map.ravel() - ldos) < found.ldos_map_error.ravel())
    assert found.dos_error.max() < (1e-2 if method == "random" else 1e-4) * dos.max()
