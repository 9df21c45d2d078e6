"""The `parqlb` command: its arguments and what it prints."""

import re
import sys
from types import SimpleNamespace

import pytest
from launch import INPUTS, parqlb, python
from small_run import command, write_deck

from parqlb.cli import progress
from parqlb.cli.run import duration
from parqlb.deck import parse_deck, read_deck
from parqlb.parallel.world import World
from parqlb.runner import pacing
from parqlb.runner.calculation import RunPlan
from parqlb.storage.series import read_series
from parqlb.version import __version__


@pytest.fixture
def deck(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_deck(tmp_path)


def test_overrides_go_before_or_after_flags(deck):
    result = command("-o", "a b", deck, "run.steps=3", "--resume", "model.mass=0.5")
    attributes = read_series("a b/series.h5")[1]
    assert (attributes["step"], attributes["mass"]) == (4, 0.5)
    assert re.search("set-up .* compile .* stepping .* writing .* site updates", result.stdout)


def test_warnings_are_printed_once_even_when_quiet(deck):
    result = command(deck, "--quiet", "initial.psi1=exp(-9*(x**2 + y**2))")
    warnings = result.stderr.splitlines()
    assert result.stdout == ""
    assert warnings and len(set(warnings)) == len(warnings)
    assert all(line.startswith("parqlb: warning: ") for line in warnings)


def test_check_prints_the_deck_and_the_runs_figures_and_writes_nothing(deck, tmp_path):
    text = command(deck, "--check", "run.time=3").stdout
    assert list(tmp_path.iterdir()) == [deck]
    assert parse_deck(text, tmp_path).physics() == read_deck(deck).physics()
    assert all(word in text for word in ("points on 1 rank", "; memory", "; disk"))
    command(deck, "run.time=3")
    attributes = read_series("runs/small/series.h5")[1]
    assert f"dt = {attributes['dt']:.6g}, {attributes['step']} steps" in text


@pytest.mark.parametrize("flags", [[], ["--check"]])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--wall-time", "90"], "--wall-time: expected"),
        (["--resum"], "unrecognized arguments: --resum"),
        (["-o", ""], "empty"),
        (["lattice.nz=3"], "lattice.nz"),
        (["lattice.nx=1e7", "lattice.ny=1e7"], "memory"),
        (["parameters.a0=30"], r"small.ini:\d+: surface.height"),
        (["fields.potential=log(x)"], "fields.potential"),
        (["initial.psi1=0", "initial.psi2=0*x"], "initial"),
    ],
)
def test_bad_input_exits_2_before_anything_is_written(deck, tmp_path, arguments, message, flags):
    result = command(deck, *arguments, *flags, status=2)
    assert re.search(message, result.stderr)
    assert len(result.stderr.splitlines()) == 1
    assert list(tmp_path.iterdir()) == [deck]


def test_bad_input_that_one_rank_finds_is_one_message(deck, tmp_path):
    result = parqlb(deck, "fields.potential=log(4 - y) + log(4 - x)", ranks=2, status=2)
    assert result.stderr.count("fields.potential") == 1
    assert list(tmp_path.iterdir()) == [deck]


def test_version_help_and_examples(deck, tmp_path):
    assert command("--version").stdout == f"parqlb {__version__}\n"
    assert "--wall-time" in command("--help").stdout
    assert "give a deck" in command(status=2).stderr
    assert "ripple" in command("--example").stdout.split()
    command("--example", "ripple")
    assert (tmp_path / "ripple.ini").read_text() == (INPUTS / "ripple.ini").read_text()
    assert "ripple" in command("--example", "riple", status=2).stderr


def test_signal_handlers_come_before_any_heavy_import():
    loaded = python("-c", "import sys, parqlb.cli.run; print(*sys.modules)").stdout.split()
    assert not {"numpy", "numba", "h5py", "mpi4py", "parqlb.deck"} & set(loaded)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("01:50:00", 6600), ("2-00:00:01", 172801), ("10:30", 630), ("1.5h", 5400), ("90s", 90)],
)
def test_durations(text, seconds):
    assert duration(text) == seconds


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


def test_the_wall_time_leaves_room_for_the_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr(pacing, "time", clock := Clock())
    calculation = SimpleNamespace(
        world=World(), step_multiple=2, batch=16, row_bytes_per_step=0, checkpoint_bytes=lambda: 0
    )
    pacer = pacing.Pacer(calculation, RunPlan(tmp_path, checkpoint_seconds=None), wall_time=600)
    pacer.checkpoint_took(20)
    chunks, stop = 0, None
    while not stop:
        clock.now += pacer.steps * 1e-4
        stop, chunks = pacer.after_chunk(pacer.steps, pacer.steps * 1e-4).stop, chunks + 1
    assert 450 < clock.now < 600 - 20
    assert chunks < 3 * clock.now  # not a reduction on every step


def test_the_time_that_is_left_follows_the_share_and_not_the_steps(monkeypatch, capsys):
    monkeypatch.delenv("PARQLB_PROGRESS")
    monkeypatch.setattr(progress, "time", clock := Clock())
    display = progress.Progress(quiet=False)
    for clock.now, step, share in ((0, 0, 0), (12, 1, 0.25)):
        display.update(step, 2000, share)
    assert capsys.readouterr().out == "step 1 of 2000 (25%), 0:00:12 elapsed, 0:00:36 left\n"


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, capsys, on_terminal):
    monkeypatch.delenv("PARQLB_PROGRESS")
    monkeypatch.setattr(progress, "time", clock := Clock())
    monkeypatch.setattr(sys.stdout, "isatty", lambda: on_terminal)
    display = progress.Progress(quiet=False)
    for step in range(0, 100, 2):
        clock.now = step / 4
        display.update(step, 100, step / 100)
    display.close()
    out = capsys.readouterr().out
    if on_terminal:
        assert "\r" in out and "/100" in out and "\n" not in out
    else:
        assert out.splitlines()[0] == "step 20 of 100 (20%), 0:00:05 elapsed, 0:00:20 left"
        assert len(out.splitlines()) == 3  # at 5, 10 and 20 s


def test_a_small_spectrum_loads_only_what_it_uses(tmp_path):
    deck = INPUTS.parent / "tools" / "benchmarks" / "peers" / "ripple_dos.ini"
    words = [deck, "spectrum.broadening=40", "run.verify=no", "-o", tmp_path]
    script = "import sys, parqlb.cli.run as r; r.main(sys.argv[1:]); print(*sys.modules)"
    for _ in range(2):  # the first may compile
        loaded = python("-c", script, *words, "--overwrite").stdout.splitlines()[-1].split()
    unused = "mpi4py", "numba", "scipy", "matplotlib", "parqlb.surfaces.formats"
    assert "parqlb.kinds.spectrum.calculation" in loaded
    assert not {*unused, "parqlb.kinds.evolution.simulation"} & set(loaded)
