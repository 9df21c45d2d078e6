"""A long call shows a bar, and compiling says so, where somebody is looking."""

import sys

import pytest

import parqlb
from parqlb import progress
from parqlb.cli.run import main
from parqlb.compiler import kernels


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
        bar.show(1 / 4)
    assert ("work:  25%" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize(("flags", "count"), [([], 1), (["--quiet"], 0)])
def test_compiling_says_so_once(flags, count, tmp_path, monkeypatch, capsys):
    """The cache is empty, but the compiler is handed code that is known, which saves its time."""
    deck = tmp_path / "packet.ini"
    deck.write_text("[lattice]\nnx = 64\nny = 1\nlx = 64\n[initial]\npsi1 = 1\n[run]\nsteps = 2\n")
    assert main([str(deck), "-o", str(tmp_path / "warm"), "--quiet"]) == 0
    known = {name: getattr(each, "code", None) for name, each in kernels._loaded.items()}
    cached = kernels._cached_code

    def compiled_anew(name, *arguments):
        monkeypatch.setattr("parqlb.compiler.machine_code.compile_object", lambda *_: known[name])
        return cached(name, *arguments)

    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "_loaded", {})
    monkeypatch.setattr(kernels, "_cached_code", compiled_anew)
    kernels._announce_compiling.cache_clear()
    assert main([str(deck), "-o", str(tmp_path / "run"), *flags]) == 0
    assert capsys.readouterr().out.count("compiling for this kind of sheet") == count


def test_a_step_that_finds_eigenstates_counts_for_its_time(monkeypatch):
    shares = []
    monkeypatch.setattr(progress.Bar, "show", lambda _, share: shares.append(share))
    keys = {"broadening": 0.1, "energy_range": (0, 1), "valley": "K", "verify": False}
    sheet = parqlb.Sheet(parqlb.Lattice(nx=32, ny=1, lx=20))
    found = parqlb.spectrum(sheet, **keys, vectors=1, map_energies=0.5, map_method="eigenstates")
    # The first step filters several vectors, and all the others together only one.
    assert found.attributes["target_step"] > 5 and 0.8 < shares[0] < shares[-1] == 1
