"""Inputs on which it is easy to be confidently wrong. Each gives the right value, or a warning.

Energies are in meV. The decks beside this file state their closed forms.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import shooting
from launch import INPUTS
from round_dot import dot_levels
from small_run import command

from parqlb import density_of_states, landau_levels, open_run
from parqlb.cli import gather, levels, plot, spectroscopy
from parqlb.results.text import with_error

HERE = Path(__file__).parent
HBAR_V = 658.2119569  # meV nm; the same number is ħ/e in T nm²
FIRST = np.sqrt(2 * 10 * HBAR_V)  # the first level of a flat sheet in 10 T
slow = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    """Runs a deck in a new directory, which it returns with what the command printed."""

    def start(deck, *overrides):
        directory = tmp_path / str(len(list(tmp_path.iterdir())))
        return directory, command(HERE / deck, *overrides, "-o", directory)

    return start


def printed(tool, capsys, *arguments):
    capsys.readouterr()
    assert tool.main([str(argument) for argument in arguments]) == 0
    return capsys.readouterr()


def peak_near(found, energy):
    return min(found.peaks, key=lambda peak: abs(peak.energy - energy))


def assert_covered(found, energies, digit=0.0, most=0.01):
    """`digit` is the exact values' rounding, and `most` the largest relative error to state."""
    for energy in energies:
        peak = peak_near(found, energy)
        assert abs(peak.energy - energy) < peak.error + digit
        assert peak.error < most * abs(energy)


def assert_no_ladder(found):
    assert found.peaks and all(peak.n is None for peak in found.peaks)
    assert (found.levels, found.xi, found.gap, found.effective_field) == ((), None, None, None)
    assert any("no levels" in note or "no joint levels" in note for note in found.notes)


def lattice_named_in(text):
    assert "the mass M" in text
    sizes = re.search(r"too coarse.*? (nx [=≥] \d+( and ny [=≥] \d+)?)", text)[1]
    return [f"lattice.{size.replace(' ', '').replace('≥', '=')}" for size in sizes.split(" and ")]


@pytest.mark.parametrize("change", ["lattice.nx=1000", "lattice.nx=2000", "parameters.m0=1000"])
def test_a_wall_too_high_for_the_time_step_is_warned_of(run, change):
    assert lattice_named_in(run("wall.ini", change)[1].stderr)


def test_the_lattice_that_it_names_lets_nothing_through(run):
    named = lattice_named_in(command(HERE / "wall.ini", "parameters.m0=1000", "--check").stderr)
    result = run("wall.ini", "parameters.m0=1000", *named)[1]
    assert not result.stderr
    reflected, passed = re.search(r"absorbed: (\S+) at -x, (\S+) at \+x\n", result.stdout).groups()
    assert float(passed) < 1e-4 and float(reflected) > 0.999


@slow
def test_so_does_a_dots(run):
    named = lattice_named_in(run("dot.ini", "parameters.m0=4000")[1].stderr)
    directory, result = run("dot.ini", "parameters.m0=4000", "run.time=700", *named)
    assert not result.stderr
    found = landau_levels(directory)
    lowest = min(peak.energy for peak in found.peaks if peak.energy > 0)
    assert lowest == peak_near(found, 47.02).energy
    assert_covered(found, [47.02], digit=0.005)


def test_energies_are_not_folded_about_zero(run):
    raised = ["lattice.boundary=magnetic", "fields.potential=1200"]
    directory, result = run("far.ini", *raised, "output.map_energies=1200")
    found = landau_levels(directory)
    assert not result.stderr
    assert abs(found.zero_level.energy - 1200) < found.zero_level.error < 1e-3
    assert_covered(found, 1200 + FIRST * np.sqrt(0.9970634) * np.array([-1, 1]))
    (level,) = open_run(directory).maps  # on cells of 1 nm², its norm is the level's weight
    assert np.sum(np.abs(level.psi()) ** 2) == pytest.approx(found.zero_level.weight, rel=1e-3)
    folded = run("far.ini", *raised, "output.map_energies=-868", "run.time=20")[1]
    assert "the map at -868 shows another energy" in folded.stderr
    states = density_of_states(directory).states_between(1150, 1250)
    assert states == pytest.approx(9.970634 / HBAR_V / (2 * np.pi), rel=0.01)


def test_nor_is_a_packet_that_is_sampled_seldom(run):
    changes = ["fields.b=0", "initial.width=40", "initial.kx=0.5", "output.sample_every=40"]
    found = landau_levels(run("ll.ini", *changes, "run.time=3000")[0])
    strongest = max(found.peaks, key=lambda peak: peak.weight)
    assert strongest.energy == pytest.approx(HBAR_V * 2 * np.pi * 24 / 300, rel=1e-6)


@pytest.mark.parametrize(
    "nx", [1000, *(pytest.param(nx, marks=slow) for nx in (1024, 1500, 2048, 4096))]
)
def test_a_superlattice_off_the_grid(run, nx):
    directory, result = run("kp.ini", f"lattice.nx={nx}")
    found = landau_levels(directory, max_n=3)
    assert not result.stderr
    assert (found.zero_level.n, found.n.tolist(), found.gap) == (0, [1, 2, 3], 0)
    assert_covered(found, [20.782], digit=5e-4, most=0.04 * (1000 / nx) ** 2)
    assert abs(found.xi - 0.809) < found.xi_error + 5e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_sheet_without_a_field_has_no_landau_levels(run, capsys, seed):
    directory, _ = run("dos.ini", f"initial.seed={seed}")
    assert_no_ladder(landau_levels(directory))
    report = json.loads(printed(spectroscopy, capsys, directory, "--json").out)
    assert report["peaks"] and not report["levels"]
    assert "no magnetic field" in printed(spectroscopy, capsys, directory).out


def test_nor_has_a_dot_and_its_steps_are_not_extrapolated(run, capsys):
    coarse, fine = (run("dot.ini", f"lattice.nx={n}", f"lattice.ny={n}")[0] for n in (64, 128))
    exact = HBAR_V * dot_levels(20, 1000 / HBAR_V, 0.2)
    assert exact[exact > 0][0] == pytest.approx(46.45, abs=0.005)
    for runs in ([coarse], [fine], [coarse, fine]):
        found = landau_levels(*runs)
        assert_no_ladder(found)
        assert_covered(found, exact, most=0.03)
    assert not found.extrapolated
    assert any("not extrapolated, since U or M has sharp steps" in note for note in found.notes)
    assert re.search(r"\n +46\.\d+ +\S+ +\S+ +-\n", printed(levels, capsys, fine).out)


def test_valleys_with_different_ladders_keep_their_peaks_and_get_no_joint_xi(run, capsys):
    directory, result = run("steep.ini")
    assert "linear strain model" in result.stderr
    found = landau_levels(directory)
    assert_no_ladder(found)
    exact = {"K": [80.979, 159.703, 175.092, 208.593], "Kp": [98.077, 138.189, 169.534, 207.148]}
    for valley, energies in exact.items():
        for part in (found, found.valleys[valley]):
            assert_covered(part, [*energies, *np.negative(energies)], digit=5e-4)
        for n, energy in enumerate(energies, 1):
            assert peak_near(found.valleys[valley], energy).n in (None, n)

    output = printed(levels, capsys, directory, "--json")
    report = json.loads(output.out)
    assert (report["xi"], report["gap"]) == (None, None)
    for part in (report, *report["valleys"].values()):
        assert {"energy", "error", "weight", "n"} <= set(part["peaks"][0])
    assert re.fullmatch(r"parqlb: warning: .*linear strain model.*\n", output.err)


@slow
def test_a_valley_without_a_ladder_prints_its_peaks(run, capsys):
    directory, _ = run("steep.ini", "parameters.a0=2")

    def fields(x):
        slowing = 3.37 * (2 * np.pi / 20 * np.sin(np.pi * x / 20 + np.pi / 4)) ** 2 / 2
        return 1 - slowing, 0, -10 / HBAR_V * x - slowing / 0.284, 0

    exact = 0.906091 * HBAR_V * shooting.levels(fields, 120, [1, 3, 4]).energy
    found = landau_levels(directory).valleys["K"]
    assert_covered(found, exact[:1])
    table = printed(levels, capsys, directory, "--all").out.partition("Valley K\n")[2]
    peak = peak_near(found, exact[0])
    energy = with_error(peak.energy, peak.error).partition(" ")[0]
    assert f" {energy} " in table.partition("Valley Kp")[0]


def test_both_halves_of_a_level_that_an_impurity_splits(run):
    coulomb = "fields.potential=-0.3*658.2/max(hypot(x,y),0.5)"
    found = landau_levels(run("far.ini", coulomb, "initial.x0=5")[0])
    assert [peak_near(found, e).energy for e in (90, 101)] == pytest.approx([90, 101], abs=1)


@slow
def test_an_electric_field_shrinks_the_ladder(run):
    box = ["lattice.lx=1200", "lattice.nx=4096", "run.time=1500"]
    found = landau_levels(run("ll.ini", "fields.potential=9*x", *box)[0])
    assert found.n.tolist() == list(range(1, 11))
    assert np.all(np.abs(found.energies - 33.019 * np.sqrt(found.n)) < found.errors)


@pytest.mark.parametrize(
    ("deck", "change"), [("bbs.ini", "parameters.bs=10"), ("ll.ini", "fields.ay=10*x")]
)
def test_a_doubled_field_is_not_taken_for_even_levels(run, deck, change):
    found = landau_levels(run(deck, change)[0], valley="K", max_n=2)
    assert found.n.tolist() == [1, 2]
    assert abs(found.xi - np.sqrt(2)) < found.xi_error < 0.01


def test_edge_states_get_no_wrong_n(run):
    walls = ["lattice.lx=100", "lattice.nx=400", "fields.scalar_potential=-1000*(abs(x)>30)"]
    found = landau_levels(
        run("ll.ini", *walls, "initial.width=4", "initial.kx=0.1", "initial.ky=0.35")[0]
    )
    assert_covered(found, [175.7, 227.9], digit=0.05)
    assert peak_near(found, 175.7).n in (None, 2) and peak_near(found, 227.9).n in (None, 3)


@pytest.mark.parametrize(("a0", "k0"), [(1.2, 20), (1, 25)])
def test_the_error_on_a_short_ripple_covers_the_true_one(run, a0, k0):
    changes = ["lattice.ny=1", f"parameters.a0={a0}", f"parameters.k0={k0}"]
    found = landau_levels(run(INPUTS / "ripple.ini", *changes)[0])
    k = 2 * np.pi * k0 / 200
    exact = shooting.levels(
        lambda x: (1 - (a0 * k * np.sin(k * x)) ** 2 / 2, 0, -0.01 * x, 0), 100, range(1, 11)
    )
    miss = np.abs(found.energies - exact.energy)
    assert np.all((miss < found.errors) & (found.errors < 5 * miss))


def test_a_gap_narrower_than_two_lines(run):
    found = landau_levels(run("ll.ini", "model.mass=5", "initial.valley=both")[0])
    assert abs(found.gap - 5) <= found.gap_error < 0.01
    assert abs(found.zero_level.energy - 5) < found.zero_level.error
    assert_covered(found, [-5, 5, np.hypot(5, FIRST)])


def test_absorbers_spoil_a_density_of_states_and_every_command_says_so(run, capsys, tmp_path):
    field = ["fields.b=10", "run.time=500"]
    advice = run("dos.ini", *field)[1].stderr
    assert "boundary = magnetic" in advice and "absorbing" not in advice
    directory, result = run("dos.ini", *field, "lattice.boundary=absorbing")
    (warning,) = open_run(directory).warnings
    assert "absorbers spoil this density of states" in warning
    assert result.stderr == f"parqlb: warning: {warning}\n"
    tools = {levels: [], spectroscopy: [], plot: ["series"], gather: ["-o", tmp_path / "all.h5"]}
    for tool, more in tools.items():
        assert (
            printed(tool, capsys, directory, *more).err
            == f"parqlb: warning: {directory}: {warning}\n"
        )


def test_a_warning_that_came_during_a_run_outlives_a_resume(run):
    changes = ["fields.b=0", "fields.potential=50*(x > 0)", "initial.x0=100"]
    directory, result = run("ll.ini", *changes, "run.time=100")
    assert "seam" in result.stderr
    command(HERE / "ll.ini", *changes, "run.time=110", "--resume", "-o", directory)
    assert ["seam" in text for text in open_run(directory).warnings] == [True]


def test_a_point_in_the_absorber_is_named(run):
    result = run("far.ini", "initial.x0=110", "lattice.boundary=absorbing", "run.time=10")[1]
    assert "the point is in the absorber" in result.stderr


def test_a_columns_ldos_is_per_length_and_sublattices_add_up(run, capsys):
    runs = {
        name: run("ll.ini", "initial.kind=point", f"initial.sublattice={name}")[0] for name in "AB"
    }
    text = printed(spectroscopy, capsys, runs["B"]).out
    assert "states per nm in all" in text and "nm²" not in text

    report = json.loads(printed(spectroscopy, capsys, *runs.values(), runs["A"], "--json").out)
    assert report["states"] == pytest.approx(1024 / 300)
    # At the centre, the oscillator's ground state: all of it in n = 0, and half in n = 1.
    ground = np.sqrt(10 / HBAR_V / np.pi)
    assert [row["n"] for row in report["levels"][:3]] == [0, 1, 2]
    assert [row["states"] for row in report["levels"][:2]] == pytest.approx(
        [ground, ground / 2], rel=5e-3
    )
    alone = density_of_states(list(runs.values()), sublattice="B")
    assert alone.density == pytest.approx(density_of_states(runs["B"]).density)


def test_valleys_add_up_too(run):
    runs = [run("dos.ini", f"initial.valley={name}", "run.time=50")[0] for name in ("K", "Kp")]
    assert density_of_states(runs).states_between() == pytest.approx(256 * 256)


def test_a_displacement_that_cancels_is_named(run):
    result = run(INPUTS / "flat.ini", "surface.ux=2*sin(2*pi*x/lx)", "run.time=10")[1]
    assert "surface.ux can have no effect: β = 1 cancels" in result.stderr
