"""Eigenstates and transmissions on many ranks: planned for thousands, and run on a few."""

import numpy as np
import pytest
from launch import INPUTS, ROOT, parqlb, python
from planned_world import RANKS, planned_world
from small_run import command

from parqlb import Lattice, Sheet, open_run, read_deck
from parqlb.kinds import KINDS
from parqlb.kinds.static_setup import StaticSetup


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
