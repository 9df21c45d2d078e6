"""Decks of the kinds without a time: their keys, rank counts, kills, resumes and refusals."""

import re
import shutil
from math import erfc

import h5py
import numpy as np
import pytest
from launch import INPUTS, ROOT, parqlb, python
from small_run import command, listing
from static_runs import DECKS, assert_same_results

from parqlb import InputError, open_run, read_deck
from parqlb.deck import parse_deck
from parqlb.kinds.eigenstates import plan as search_plan
from parqlb.methods.moments import REACH, TRUNCATION

NO_MAPS = "spectrum.map_energies="


@pytest.fixture(scope="module")
def decks(tmp_path_factory):
    directory = tmp_path_factory.mktemp("decks")
    for name, text in DECKS.items():
        (directory / f"{name}.ini").write_text(text)
    return {name: directory / f"{name}.ini" for name in DECKS}


@pytest.fixture(scope="module")
def reference(decks):
    """A run of a deck in one go."""

    def run(name):
        directory = decks[name].with_suffix("")
        command(decks[name], "-o", directory, "--resume")
        return directory

    return run


def interrupted(name, step, *arguments, **options):
    return python(ROOT / "tests/interrupted_command.py", name, step, *arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps", "ranks"),
    [
        ("spectrum", (37, 121), (1, 4, 2)),
        ("eigenstates", (11, 61), (3, 1, 2)),
        ("bands", (3, 4), (1, 1, 2)),
        ("conductivity", (3, 2), (1, 1, 2)),
    ],
)
def test_a_run_is_killed_stopped_and_resumed_on_other_ranks(
    decks, reference, tmp_path, name, steps, ranks
):
    expected = reference(name)
    arguments = decks[name], "output.checkpoint_every=2", "-o", tmp_path, "--resume"
    killed = interrupted("SIGKILL", steps[0], *arguments, ranks=ranks[0], status=None)
    assert killed.returncode and not open_run(tmp_path).finished
    stopped = interrupted("SIGUSR1", steps[1], *arguments, ranks=ranks[1], status=75).stdout
    assert steps[0] - 4 <= int(re.search(r"resuming from step (\d+)", stopped)[1]) <= steps[0]
    assert "stopped by SIGUSR1" in stopped and str(open_run(tmp_path).results)
    finished = parqlb(*arguments, ranks=ranks[2]).stdout
    assert "resuming from step" in finished and re.search(r"Kp|of each valley", finished)
    assert_same_results(tmp_path, expected)

    before = listing(tmp_path)
    assert "already finished" in command(*arguments).stdout and listing(tmp_path) == before


@pytest.mark.slow
def test_a_script_on_two_ranks_gets_the_results_of_the_deck_on_each(decks, reference):
    code = """if True:
        import sys, numpy as np, parqlb
        for name, dataset in (("spectrum", "ldos_map"), ("eigenstates", "psi")):
            stored = parqlb.open_run(f"{sys.argv[1]}/{name}").results
            deck = parqlb.read_deck(f"{sys.argv[1]}/{name}.ini")
            keys = {k: v for k, v in vars(getattr(deck.settings, name)).items() if v is not None}
            found = getattr(parqlb, name)(deck.sheet(), **keys)
            print(np.allclose(getattr(found, dataset), getattr(stored, dataset), 0, 1e-9))
    """
    reference("eigenstates")
    assert python("-c", code, reference("spectrum").parent, ranks=2).stdout.count("True") == 4


@pytest.mark.slow
def test_a_conductivity_stops_within_a_vector_and_goes_on_as_it_began(decks, reference, tmp_path):
    """The first job takes the sheet for a large one, and has room for few nodes."""
    code = """if True:
        import runpy, sys
        from parqlb.kinds.conductivity import layout, plan
        plan._LONG_SECONDS, layout._AMPLE_BYTES, layout._AMPLE_NODES = 0, 0, 25
        runpy.run_path(sys.argv.pop(1), run_name="__main__")
    """
    arguments = decks["conductivity"], "-o", tmp_path, "--resume"
    script = ROOT / "tests/interrupted_command.py"
    first = python("-c", code, script, "SIGUSR1", 4, *arguments, ranks=2, status=75).stdout
    assert "in 3 blocks" in first and np.isnan(open_run(tmp_path).results.sigma_xy).all()
    second = python("-c", code, script, "SIGUSR1", 101, *arguments, ranks=2, status=75).stdout
    stopped_at = re.search(r"stopped by SIGUSR1 at step (\d+)", first)[1]
    assert f"resuming from step {stopped_at}\n" in second
    assert int(re.search(r"resuming from step (\d+)", command(*arguments).stdout)[1]) > 4
    assert_same_results(tmp_path, reference("conductivity"))


@pytest.mark.parametrize(("name", "count"), [("spectrum", 3), ("conductivity", 5)])
def test_more_vectors_refine_a_finished_run(decks, reference, tmp_path, name, count):
    command(decks[name], f"{name}.vectors=1", "-o", tmp_path)
    assert "resuming from" in command(decks[name], "-o", tmp_path, "--resume").stdout
    assert_same_results(tmp_path, reference(name))
    fewer = command(decks[name], f"{name}.vectors=2", "-o", tmp_path, "--resume", status=2)
    assert f"{name}.vectors" in fewer.stderr and f"has {count} already" in fewer.stderr


def test_a_wider_broadening_takes_no_new_product(decks, tmp_path):
    wider = NO_MAPS, "spectrum.broadening=0.15", "spectrum.energy_range=-0.3:0.4"
    command(decks["spectrum"], *wider, "-o", tmp_path / "fresh")
    command(decks["spectrum"], NO_MAPS, "-o", tmp_path / "run")
    before = listing(tmp_path / "run/checkpoints")
    command(decks["spectrum"], *wider, "-o", tmp_path / "run", "--resume")
    assert listing(tmp_path / "run/checkpoints") == before
    found, fresh = (open_run(tmp_path / name).results for name in ("run", "fresh"))
    assert found.energy.tolist() == fresh.energy.tolist()
    # The error takes the Gaussian's square, which is narrower.
    for name, share in (("dos", TRUNCATION), ("ldos", TRUNCATION), ("dos_error", erfc(REACH / 2))):
        expected = getattr(fresh, name)
        assert np.abs(getattr(found, name) - expected).max() < share * expected.max()

    before = listing(tmp_path)
    narrower = NO_MAPS, "spectrum.broadening=0.05", "-o", tmp_path / "run", "--resume"
    assert "or more" in command(decks["spectrum"], *narrower, status=2).stderr
    assert listing(tmp_path) == before


def test_a_whole_basis_takes_the_place_of_the_vectors_that_are_done(decks, tmp_path):
    small = decks["conductivity"], "lattice.nx=8", "lattice.ny=9"
    command(*small, "-o", tmp_path / "run")
    for name in ("run", "fresh"):
        printed = command(*small, "conductivity.vectors=999", "-o", tmp_path / name, "--resume")
        assert "summed over all states" in printed.stdout
    found, fresh = (open_run(tmp_path / name).results for name in ("run", "fresh"))
    assert np.abs(found.sigma_xy - fresh.sigma_xy).max() < found.sigma_xy_error.max() < 1e-3


def test_other_temperatures_within_the_moments_take_no_new_product(decks, reference, tmp_path):
    warmer = "conductivity.temperature=0.03", "conductivity.energy_range=-0.2:0.3"
    command(decks["conductivity"], *warmer, "-o", tmp_path / "fresh")
    run = shutil.copytree(reference("conductivity"), tmp_path / "run")
    before = listing(run / "checkpoints")
    command(decks["conductivity"], *warmer, "-o", run, "--resume")
    assert listing(run / "checkpoints") == before
    found, fresh = (open_run(tmp_path / name).results for name in ("run", "fresh"))
    assert found.temperature == 0.03 and np.abs(found.sigma_xy - fresh.sigma_xy).max() < 1e-4

    before = listing(tmp_path)
    for change in ("conductivity.temperature=0.03", "conductivity.energy_range=0:1"):
        refused = command(decks["conductivity"], change, "-o", run, "--resume", status=2).stderr
        assert f"{change.partition('=')[0]}: the moments" in refused
    assert listing(tmp_path) == before


@pytest.mark.parametrize(
    "change", ["spectrum.broadening=0.2", "spectrum.seed=1", "spectrum.points=0, 0", "run.valley=K"]
)
def test_what_the_sums_depend_on_cannot_change_in_a_resume(decks, reference, change):
    refused = command(decks["spectrum"], change, "-o", reference("spectrum"), "--resume", status=2)
    assert f"{change.partition('=')[0]}: cannot resume" in refused.stderr


def test_one_kind_of_run_neither_resumes_nor_outlives_another(decks, tmp_path):
    evolution = INPUTS / "flat.ini", "run.steps=4", "-o", tmp_path
    bands = decks["bands"], "-o", tmp_path
    command(*evolution)
    for new, kept, gone in (
        (bands, "results.h5", "series.h5"),
        (evolution, "series.h5", "results.h5"),
    ):
        for path in (tmp_path / "checkpoints").iterdir():
            path.unlink()
        assert "already holds a run" in command(*new, status=2).stderr
        assert "run.kind: cannot resume" in command(*new, "--resume", status=2).stderr
        command(*new, "--overwrite")
        assert (tmp_path / kept).exists() and not (tmp_path / gone).exists()

    with h5py.File(tmp_path / "results.h5", "w") as file:
        file["mine"] = 1
    command(*evolution, "--overwrite")
    assert "Move it away" in command(*bands, "--overwrite", status=2).stderr


@pytest.mark.parametrize("name", DECKS)
def test_check_prints_a_deck_that_means_the_same_and_writes_nothing(decks, tmp_path, name):
    printed = command(decks[name], "--check", "-o", tmp_path / "run").stdout
    assert parse_deck(printed).physics() == read_deck(decks[name]).physics()
    assert all(f"; {line} " in printed for line in ("memory", "work", "disk"))
    assert "[initial]" not in printed and not list(tmp_path.iterdir())


LARGE = "lattice.nx=2000", "lattice.ny=2000", "lattice.lx=2000", "lattice.ly=2000"


@pytest.mark.parametrize(
    ("name", "changes", "key", "pattern"),
    [
        ("eigenstates", LARGE, "eigenstates.energy_range", r"The range (.*?) would fit"),
        ("spectrum", ["spectrum.broadening=1e-9"], "spectrum.broadening", r"A broadening of (\S+)"),
        (
            "spectrum",
            [*LARGE, "spectrum.map_energies=1:99"],
            "spectrum.map_energies",
            r"(\d+) of the",
        ),
        ("spectrum", ["lattice.nx=1e6", "lattice.ny=1e6"], "lattice.nx", r"About (\d+) x"),
        ("conductivity", ["lattice.nx=1e5", "lattice.ny=1e5"], "lattice.nx", r"About (\d+) x"),
        (
            "conductivity",
            ["conductivity.broadening=1e-5"],
            "conductivity.broadening",
            r"A broadening of (\S+)",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_what_would(
    decks, tmp_path, monkeypatch, name, changes, key, pattern
):
    monkeypatch.setattr("parqlb.parallel.memory.memory_of_node", lambda: 2**33)
    refused = command(decks[name], *changes, "-o", tmp_path / "run", status=2).stderr
    assert f"{key}: " in refused and "may use 8.0 GiB" in refused and not list(tmp_path.iterdir())

    value = re.search(pattern, refused)[1]
    cure = [f"{key}={'1:' * (key == 'spectrum.map_energies')}{value}"]
    cure += [f"lattice.ny={value}"] * (key == "lattice.nx")
    monkeypatch.setattr(
        "parqlb.kinds.static_setup.StaticSetup.examine", lambda self: {}
    )  # it is slow
    monkeypatch.setattr("parqlb.cli.run_deck.check_disk", lambda *_: [])
    printed = command(decks[name], *changes, *cure, "--check").stdout
    assert 2 < float(re.search(r"; memory +([\d.]+) GB", printed)[1]) < 8.6


def test_a_level_larger_than_foreseen_is_refused_before_it_is_allocated(
    decks, tmp_path, monkeypatch
):
    monkeypatch.setattr(search_plan.EnergyWindow, "states", lambda *_: 0.0)
    monkeypatch.setattr("parqlb.parallel.memory.memory_of_node", lambda: 3 * 2**20)
    wide = "eigenstates.energy_range=-1.2, 1.2"
    assert "would fit" in command(decks["eigenstates"], wide, "-o", tmp_path, status=2).stderr


def test_an_override_of_the_kind_drops_the_keys_that_it_lacks():
    changes = ["run.kind=spectrum", "spectrum.broadening=4", "model.order=8"]
    deck = read_deck(INPUTS / "klein.ini", changes)
    assert not re.search(r"\[initial\]|^time|^scheme|^probes", deck.text(), re.MULTILINE)
    with pytest.raises(InputError, match=r"run\.kind: .* parqlb\.spectrum"):
        deck.simulation()
    states = parse_deck(
        deck.text(), overrides=["run.kind=eigenstates", "eigenstates.energy_range=0,9"]
    )
    assert "[spectrum]" not in states.text() and "order = 8" in states.text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            "run.time=5",
            "run.time: cannot be used here; it has an effect only with run.kind = evolution",
        ),
        ("model.scheme=paper", "only with run.kind = evolution"),
        ("eigenstates.ky=1", "only with run.kind = eigenstates"),
        ("spectrum.broadening=", "spectrum.broadening: is missing"),
        ("spectrum.energy_range=1", "expected two numbers"),
        ("spectrum.energy_range=0,5, 1,5", "expected two numbers"),
        ("spectrum.energy_range=2, 1", "from the lower end to the higher"),
        ("spectrum.line_points=5", "only with line"),
        ("spectrum.map_energies=2:1:1", "do not lead from 2"),
        ("spectrum.map_energies=0:5:10", "do not lead from 0"),
        ("spectrum.map_energies=0:1:0", "do not lead from 0"),
        ("spectrum.map_energies=0:1:1e-9", "has more than"),
        ("spectrum.map_energies=0::1", "a range is START:STOP:STEP"),
    ],
)
def test_a_key_that_cannot_be_used_is_named(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        parse_deck(DECKS["spectrum"], overrides=[changes])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("50:56:2", [50, 52, 54, 56]),
        ("-0.3:0.1:0.1", [-0.3, -0.2, -0.1, 0, 0.1]),
        ("7, 3 : 1 : -1, 9:10.5", [7, 3, 2, 1, 9, 10]),
        ("1 2:3 5", [1, 2, 3, 5]),
        ("[-pi/lx : pi/lx : pi/lx/3]", np.pi / 60 * np.arange(-3, 4)),
    ],
)
def test_a_list_may_hold_ranges(text, expected):
    deck = parse_deck(DECKS["spectrum"].replace("-0.3, 0.4", text))
    assert deck.settings.spectrum.map_energies == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize("text", ["0,300", "0, 300", "0:300", "(0 300)", "[0, 15*lx]"])
def test_a_range_of_energies_is_read_as_people_type_it(text):
    deck = parse_deck(
        DECKS["spectrum"], overrides=[f"spectrum.energy_range={text}", "model.scheme=chebyshev"]
    )
    assert deck.settings.spectrum.energy_range == (0, 300)
