"""Eigenstates and transmissions on many ranks: planned for thousands, and run on a few."""

import numpy as np
import pytest
import sheets
from launch import INPUTS, ROOT, parqlb, python
from planned_world import RANKS, PlannedWorld, planned_world
from small_run import command
from static_runs import DECKS, assert_same_results

from parqlb import Lattice, Sheet, eigenstates, open_run, read_deck
from parqlb.kinds import KINDS
from parqlb.kinds.static_setup import StaticSetup
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.storage.checkpoint import read_header
from parqlb.storage.directory import RunDirectory


def plan(monkeypatch, kind, sheet, ranks, room=2**36, **keys):
    setup = StaticSetup(sheet, planned_world(monkeypatch, ranks, room))
    made = KINDS[kind].calculation_class()(setup, **keys)
    made.require_memory(is_gathered=False)
    return made


def test_the_energies_of_a_small_grid_keep_more_ranks_at_work_than_it_has_points(monkeypatch):
    deck = read_deck(INPUTS / "klein_angles.ini", ["lattice.nx=16"])
    asked = vars(deck.settings.transmission)
    for ranks, idle in ((17, 0), (128, 8)):
        assert plan(monkeypatch, "transmission", deck.sheet(), ranks, **asked).division.idle == idle


def test_the_memory_of_many_energies_falls_with_the_ranks(monkeypatch):
    sheet = Sheet(Lattice(16, 1, 8, 1e4), potential=lambda x, y: 2.0 * (abs(x) < 2))
    energies = np.linspace(0.1, 1, 10_000)
    plans = [plan(monkeypatch, "transmission", sheet, n, energies=energies) for n in RANKS]
    for ranks, each in zip(RANKS, plans, strict=True):
        assert each.memory < plans[0].memory / ranks + 3e7
        assert each.seconds() <= 1.5 * plans[0].seconds() and not each.division.idle
    assert plans[0].memory > 1e9


def test_three_ranks_share_a_transmission_and_repeat_nothing():
    python(ROOT / "tests/static/transmission_on_ranks.py", ranks=3)


@pytest.mark.slow
def test_more_ranks_than_grid_points_or_energies_stop_and_resume_a_transmission(tmp_path):
    asked = INPUTS / "klein_angles.ini", "lattice.nx=2", "transmission.energies=20:80:20"
    arguments = *asked, "output.checkpoint_every=1", "-o", tmp_path / "run", "--resume"
    script = ROOT / "tests/interrupted_command.py"
    python(script, "SIGUSR1", 1, *arguments, ranks=2, status=75)
    assert "1 of the 5 ranks stays idle" in parqlb(*arguments, ranks=5).stderr
    command(*asked, "-o", tmp_path / "alone")
    found, alone = (open_run(tmp_path / name).results for name in ("run", "alone"))
    for name in ("transmission", "angle", "conductance", "flat_conductance"):
        np.testing.assert_array_equal(getattr(found, name), getattr(alone, name))


def bubble(x, y):
    return np.exp(-(x**2 + y**2) / 50)


def square(points, side, **fields):
    return Sheet(Lattice(points, points, side, side), potential=bubble, **fields)


SEARCHES = {
    "one large search": (square(512, 400), {"energy_range": (-0.05, 0.05)}),
    "two valleys": (square(256, 200, ax=0.1), {"energy_range": (0, 0.1)}),
    "a path": (square(160, 100), {"energy_range": (0, 0.2), "k": "Gamma, M", "k_points": 30}),
    "dense problems": (
        Sheet(Lattice(64, 1, 40), potential=bubble),
        {"energy_range": (-1, 1), "ky": np.linspace(0, 1, 500)},
    ),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_more_ranks_add_little_work_to_a_search_and_no_memory(monkeypatch, name):
    sheet, keys = SEARCHES[name]
    plans = [plan(monkeypatch, "eigenstates", sheet, n, **keys) for n in (1, 2, 7, 17, 64, 4096)]
    for each in plans:
        assert each.seconds() <= 1.5 * plans[0].seconds() and each.memory <= plans[0].memory
    assert plans[1].division == (2, 2, 1) and plans[4].division.idle < 32
    assert plans[4].memory < plans[0].memory / 2


def test_two_ranks_take_one_valley_each_and_so_share_the_dense_algebra_too(monkeypatch):
    deck = read_deck(ROOT / "tools/benchmarks/torus_states.ini")
    made = plan(monkeypatch, "eigenstates", deck.sheet(), 2, energy_range=(-135, 135))
    assert made._plan.crews == (2, 1, 1)


def test_the_grid_is_split_if_a_group_of_one_rank_has_no_room(monkeypatch):
    sheet, keys = square(2000, 2000), {"energy_range": (0, 0.01)}
    ample = plan(monkeypatch, "eigenstates", sheet, 16, **keys)
    short = plan(monkeypatch, "eigenstates", sheet, 16, room=0.9 * ample.memory, **keys)
    assert short.division.size > ample.division.size and short.memory < 0.9 * ample.memory


def test_only_one_rank_needs_room_for_the_matrices_of_8000_states(monkeypatch):
    sheet, keys = square(400, 400), {"energy_range": (-0.56, 0.56)}
    monkeypatch.setattr(PlannedWorld, "gather", lambda self, item: [item] * min(self.size, 128))
    made = plan(monkeypatch, "eigenstates", sheet, 1024, room=2**37, **keys)
    states = int(made.work().split()[1])
    assert states > 7700 and made.memory > 16 * (1.5 * states) ** 2 > 2**31 > 2**37 / 128


REVERSIBLE = {
    "one momentum": (Lattice(9, 8, 7, 6), {}),
    "a path": (Lattice(8, 8, 6, 6, angle=60), {"k": [(0.2, 0.1), (0, 0.3), (-0.2, -0.1)]}),
    "a column": (Lattice(32, 1, 16), {"ky": np.arange(-0.3, 0.5, 0.1)}),
}


@pytest.mark.parametrize(("name", "solves"), [("one momentum", 1), ("a path", 4), ("a column", 9)])
def test_time_reversal_gives_the_states_that_the_other_valley_has(monkeypatch, name, solves):
    (lattice, keys), built, matrices = REVERSIBLE[name], [], Hamiltonian.matrices

    def wave(x, y):
        return 0.3 * np.sin(2 * np.pi * (x / lattice.lx + y / 6) + 0.4)

    sheet = Sheet(lattice, potential=wave, mass=0.1, height=wave, strain="bonds")
    keys = {"energy_range": (-1.2, 1.2), "verify": False, **keys}
    alone = eigenstates(sheet, valley="Kp", **keys)
    monkeypatch.setattr(Hamiltonian, "matrices", lambda h: built.append(h) or matrices(h))
    both = eigenstates(sheet, **keys)
    assert len(built) == solves and len(alone.energy) > 3
    for dataset in ("energy", "error", "kx", "ky", "position", "sublattice_a", "psi"):
        found = getattr(both, dataset)[both.valley < 0]
        np.testing.assert_allclose(found, getattr(alone, dataset), 0, 1e-9, err_msg=dataset)


def test_eigenstates_say_that_they_stay_in_double_precision(monkeypatch):
    monkeypatch.setattr("parqlb.kinds.eigenstates.plan._DENSE_WORK", 0)
    sheet, keys = sheets.sheet("magnetic", 17, 15), {"energy_range": (0, 0.4), "verify": False}
    single = eigenstates(sheet, precision="single", valley="K", **keys)
    assert any("always found in double" in text for text in single.warnings)
    np.testing.assert_array_equal(single.psi, eigenstates(sheet, valley="K", **keys).psi)


@pytest.mark.slow
def test_five_ranks_find_the_states_of_one_and_send_no_whole_matrix():
    python(ROOT / "tests/static/eigenstates_on_ranks.py", ranks=5)


IN_CREWS = """if True:
    import runpy, sys
    from parqlb.kinds.eigenstates import division, plan
    crews = division.Crews(*map(int, sys.argv.pop(1)))
    plan._DENSE_WORK, plan.choices = 0, lambda *_: [crews]
    runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.mark.slow
def test_the_searches_of_some_crews_are_saved_and_resumed_by_others(tmp_path, monkeypatch):
    monkeypatch.setattr("parqlb.kinds.eigenstates.plan._DENSE_WORK", 0)
    (deck := tmp_path / "deck.ini").write_text(DECKS["eigenstates"])
    asked, run = (deck, "lattice.nx=17", "lattice.ny=15"), tmp_path / "run"

    def searches(crews, stop, ranks):
        """Return the problem and the filtered vectors of each search, at a stop."""
        script = ROOT / "tests/interrupted_command.py"
        arguments = crews, script, "SIGUSR1", stop, *asked, "-o", run, "--resume"
        python("-c", IN_CREWS, *arguments, ranks=ranks, status=75)
        header = read_header(max(RunDirectory(run).checkpoints().values()))
        return header.history["searches"][:, [1, 7]].tolist()

    ((_, before),) = searches("121", 9, ranks=2)
    assert "agree" not in open_run(run).results.table()  # no state has been found to compare
    (first, after), (second, _) = searches("211", 16, ranks=3)
    assert (first, second) == (0, 1) and after > before > 0
    assert searches("211", 19, ranks=2)[0][1] > after
    command(*asked, "-o", run, "--resume")
    command(*asked, "-o", tmp_path / "alone")
    assert_same_results(run, tmp_path / "alone")
