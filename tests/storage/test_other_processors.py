"""A run goes on, and is combined with others, on a CPU that rounds a deck's numbers otherwise."""

import shutil

import numpy as np
import pytest
from launch import ROOT, parqlb, python
from other_processor import other_processor
from small_run import assert_same_psi, command

from parqlb import InputError, open_run
from parqlb.analysis.compare import refinement_ratio, require_same_ensemble
from parqlb.keys.formula import FUNCTIONS

# `tiny` has lost nine digits, and `none` is 0 on one processor only.
DECK = f"""\
[parameters]
a0 = exp(2.1)
tiny = 1e8 * (a0 - 8.1661699)
none = a0 - {float(np.exp(2.1))!r}
[lattice]
nx = 64
ny = 1
lx = 4 * a0
[model]
kind = curved
mass = a0 - 8
[surface]
height = tiny * cos(2*pi*x/lx) + tiny * sin(4*pi*x/lx) / 3
[fields]
potential = none
[initial]
psi1 = (1 + 1j*a0) / cosh(x)**2
[run]
time = 4
[output]
probes = (0, 0), (a0, 0)
"""


@pytest.fixture
def deck(tmp_path):
    (tmp_path / "my.ini").write_text(DECK)
    return tmp_path / "my.ini"


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    (folder / "my.ini").write_text(DECK)
    command(folder / "my.ini", "-o", folder / "run")
    return folder / "run"


@pytest.fixture
def with_file(deck):
    """Overrides for a surface whose digest takes in a number that was worked out."""
    np.save(deck.with_name("h.npy"), 0.1 * np.cos(np.arange(32) * np.pi / 16))
    return [f"surface.height_file={deck.with_name('h.npy')}", "surface.file_z_unit=a0-8"]


@pytest.mark.parametrize(
    ("scheme", "begins_elsewhere"),
    [("unitary", False), ("paper", True), ("chebyshev", False)],
)
def test_a_resume_goes_on_with_the_numbers_that_the_run_began_with(
    deck, out, tmp_path, scheme, begins_elsewhere
):
    def run(directory, time, is_elsewhere):
        arguments = deck, f"model.scheme={scheme}", f"run.time={time}", "-o", directory, "--resume"
        if not is_elsewhere:
            return command(*arguments)
        with other_processor():
            return command(*arguments)

    run(out, 4, begins_elsewhere)
    at_home = shutil.copytree(out, tmp_path / "at_home")
    run(at_home, 8, begins_elsewhere)
    assert "resuming from step" in run(out, 8, not begins_elsewhere).stdout
    assert_same_psi(out / "final.h5", at_home / "final.h5")
    assert open_run(out).physics == open_run(at_home).physics


@pytest.mark.once
@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("model.mass=(a0-8)*(1+1e-13)", "model.mass"),
        ("parameters.tiny=1e8*(a0-8.1661699)*(1+1e-9)", "surface.height"),
        ("parameters.none=1e-30", "fields.potential"),
        ("output.probes=(0, 0), (a0*(1+1e-12), 0)", "output.probes"),
    ],
)
def test_the_smallest_change_by_the_user_is_still_refused(deck, begun, change, key):
    with other_processor():
        message = command(deck, change, "-o", begun, "--resume", status=2).stderr
    assert f"{key}: cannot resume with changed physics" in message
    assert "also changed" not in message


@pytest.mark.once
@pytest.mark.parametrize(
    "changes",
    [
        ["lattice.nx=64+(none>0)"],
        ["output.map_energies=a0-8, 0.5", "run.time=4*tiny"],
        ["lattice.ny=4", "lattice.boundary=magnetic", "fields.b=2*pi/(lx*ly)"],
        [f"parameters.p{n}=sin(p{n + 1})" for n in range(45)]
        + ["parameters.p45=a0*x", "fields.ay=p0"],
    ],
    ids=["a count", "maps", "flux quanta", "too deep to type"],
)
def test_whatever_is_worked_out_from_such_a_number(deck, out, changes):
    command(deck, *changes, "-o", out)
    with other_processor():
        assert "already finished" in command(deck, *changes, "-o", out, "--resume").stdout


@pytest.mark.once
@pytest.mark.parametrize("towards", [-np.inf, np.inf])
def test_a_run_that_has_reached_such_a_time_is_finished(deck, out, towards):
    arguments = deck, "model.scheme=chebyshev", "run.time=3e4*(a0-8.166)", "-o", out, "--resume"
    command(*arguments)
    with other_processor(towards):
        assert "already finished" in command(*arguments).stdout


@pytest.mark.once
def test_a_surface_file_in_such_a_unit_resumes_until_it_changes(deck, out, with_file):
    command(deck, *with_file, "-o", out)
    with other_processor():
        command(deck, *with_file, "run.time=8", "-o", out, "--resume")
        np.save(deck.with_name("h.npy"), np.load(deck.with_name("h.npy")) * (1 + 1e-15))
        refused = command(deck, *with_file, "run.time=9", "-o", out, "--resume", status=2)
    assert "surface.height_file: cannot resume" in refused.stderr


@pytest.mark.once
def test_the_step_stays_where_the_sheet_itself_rounds_otherwise(deck, out):
    """A difference quotient of the height magnifies the last bit of exp(x)."""
    steep = "model.kind=graphene", "surface.height=", "surface.ux=exp(9+x/4e4)", "model.beta=0"
    arguments = deck, *steep, "lattice.boundary=absorbing", "-o", out, "--resume"
    command(*arguments)
    dt = open_run(out).attributes["dt"]

    def exp(values):  # `other_processor` moves all heights alike, which a difference would not see
        return np.exp(values) * (1 + 2e-16 * np.sin(1e6 * np.exp(values)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FUNCTIONS, "exp", FUNCTIONS["exp"]._replace(function=exp))
        command(*arguments[:-3], "-o", out.with_name("fresh"))
        command(*arguments, "run.time=8")
    assert abs(open_run(out.with_name("fresh")).attributes["dt"] / dt - 1) > 1e-12
    assert open_run(out).attributes["dt"] == dt


@pytest.mark.once
@pytest.mark.parametrize("scheme", ["unitary", pytest.param("chebyshev", marks=pytest.mark.slow)])
def test_the_samples_stay_where_their_choice_was_a_close_one(deck, out, tmp_path, scheme):
    arguments = deck, f"model.scheme={scheme}", "output.map_energies=0.1", "run.time=40"
    command(*arguments, "output.checkpoint_every=20", "-o", out)
    whole = shutil.copytree(out, tmp_path / "whole")
    for path in (out / "final.h5", out / "maps.h5", max((out / "checkpoints").iterdir())):
        path.unlink()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("parqlb.kinds.evolution.stepper.automatic_interval", lambda *_: 8)
        assert "resuming" in command(*arguments, "-o", out, "--resume").stdout
    assert (
        open_run(out).attributes["sample_every"] == open_run(whole).attributes["sample_every"] < 8
    )
    assert_same_psi(out / "maps.h5", whole / "maps.h5")


@pytest.mark.once
def test_runs_of_two_processors_are_combined_unless_they_differ(deck, tmp_path, with_file):
    def run(name, *changes):
        command(deck, *with_file, "fields.b=a0/1e3", *changes, "-o", tmp_path / name)
        return open_run(tmp_path / name)

    here, stepped = run("here"), run("stepped", "model.mass=none>0")
    with other_processor():
        there, finer = run("there"), run("finer", "lattice.nx=128")
        heavier = run("heavier", "model.mass=(a0-8)*(1+1e-12)")
        stepped_there = run("stepped_there", "model.mass=none>0")
    require_same_ensemble(here, there)
    assert refinement_ratio(here, finer) == pytest.approx(2)
    for pair in ((here, heavier), (stepped, stepped_there)):
        with pytest.raises(InputError, match=r"model\.mass"):
            require_same_ensemble(*pair)


@pytest.mark.slow
def test_ranks_on_two_processors_take_the_numbers_and_the_bounds_of_rank_0(deck, out, tmp_path):
    changes = "model.scheme=chebyshev", "run.time=40*tiny", "output.observables=position"
    command(deck, *changes, "-o", tmp_path / "alone")
    python(ROOT / "tests/other_processor.py", deck, *changes, "-o", out, ranks=2, timeout=120)
    assert_same_psi(out / "final.h5", tmp_path / "alone/final.h5")


@pytest.mark.once
@pytest.mark.slow
def test_with_the_wide_vectors_of_numpy_switched_off(deck, out):
    narrow = {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    there = python("-c", "import numpy; print(numpy.exp(2.1))", env=narrow, status=None)
    if there.returncode or float(there.stdout) == np.exp(2.1):
        pytest.skip("this numpy and this processor have only one exp")
    command(deck, "-o", out)
    assert "resuming" in parqlb(deck, "run.time=8", "-o", out, "--resume", env=narrow).stdout
