"""A long call shows a bar, and compiling says so, where somebody is looking."""

import sys

import pytest

import parqlb
from parqlb import progress


def transmission():
    parqlb.transmission(parqlb.Sheet(parqlb.Lattice(32, 1, 32)), energies=[0.1, 0.2], valley="K")


def evolution():
    parqlb.Simulation(parqlb.Sheet(parqlb.Lattice(64, 1, 64)), parqlb.Gaussian(4)).advance(20_000)


@pytest.mark.parametrize("call", [transmission, evolution])
def test_a_long_call_shows_a_bar_on_a_terminal(call, monkeypatch, capsys):
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    call()
    printed = capsys.readouterr()
    assert f"\r{call.__name__}: " in printed.err and "%|" in printed.err and not printed.out


@pytest.mark.parametrize(
    ("is_terminal", "switch", "delay", "is_shown"),
    [
        (True, "", 0, True),
        (True, "", 100, False),
        (True, "0", 0, False),
        (False, "", 0, False),
        (False, "1", 0, True),
    ],
)
def test_where_a_bar_appears(is_terminal, switch, delay, is_shown, monkeypatch, capsys):
    monkeypatch.setenv(progress.SWITCH, switch)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress.Bar("work") as bar:
        bar.show(1, 4)
    assert ("work:  25%" in capsys.readouterr().err) == is_shown
