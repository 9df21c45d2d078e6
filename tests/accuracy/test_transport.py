"""Conductivities whose grid and Bloch momenta are chosen, or are given and checked."""

import math
import re
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from launch import ROOT, parqlb, python
from scipy import integrate, special, stats
from small_run import command

from parqlb import InputError, Lattice, Sheet, conductivity, open_run, read_deck
from parqlb.accuracy.grid_ladder import GridLadder
from parqlb.accuracy.readings import Curves
from parqlb.kinds.conductivity import calculation, pilots, plan
from parqlb.kinds.conductivity.curves import GroupCurves
from parqlb.kinds.conductivity.results import ConductivityResults
from parqlb.kinds.study import Study, drafted, planned
from parqlb.methods.kubo import HALL, PARTS, SHEAR, STATES, XX, YY
from parqlb.parallel.world import World

EXACT = 10**6  # vectors
HBAR_V = 658.2119569  # meV nm
SIGMAS = "sigma_xx", "sigma_xy", "sigma_yy"
NO_GRID = "lattice.nx=", "lattice.ny="
SMALL = """\
[lattice]
nx = 6
ny = 5
lx = 6
ly = 5
boundary = magnetic
[fields]
b = 2 * pi / 30
potential = 0.3 * cos(2*pi*x/6 + 0.4) + 0.2 * sin(2*pi*(x/6 + y/5))
[run]
kind = conductivity
k_grid = 3, 1
verify = no
[conductivity]
energy_range = -0.3, 0.5
broadening = 0.3
vectors = 3
"""


def case(name, *changes):
    """The results of a deck, in memory."""
    run = planned(read_deck(ROOT / f"tests/cases/{name}.ini", changes).problem(World()), World())

    return ConductivityResults.of(*run.in_memory(), run.setup.sheet)


def total(found, name, energies):
    """The valleys' sum and its error, at the first temperature."""
    curves = (found.totals[name + part][0] for part in ("", "_error"))
    return [np.interp(energies, found.chemical_potential, each) for each in curves]


def codes(found):
    return [finding.code for finding in found.findings]


def clean_sheet(potentials, broadening):
    """σ_xx of both valleys: each pair of bands has a mean squared velocity of 1/2."""
    k = np.linspace(0, np.max(np.abs(potentials)) + 9 * broadening, 4001)[:, None]
    lines = stats.norm.pdf(potentials, k, broadening) + stats.norm.pdf(potentials, -k, broadening)
    return math.pi * integrate.simpson(k * lines**2, x=k[:, 0], axis=0)


def weiss_peak():
    """σ_yy of both valleys at μ = 0, from the drift of the zero level, to first order in V."""
    wave, square = 2 * math.pi / 30, HBAR_V / 10  # l_B² is ħ/eB
    width = 10 * math.exp(-(wave**2) * square / 4)
    # The mean of sin² θ exp(−a cos² θ) is exp(−a/2) (I_0 + I_1)(a/2) / 2.
    half = (width / 3) ** 2 / 2
    return (width * wave / 3) ** 2 * square * (special.i0e(half) + special.i1e(half)) / 2


def uneven(lattice):
    def potential(x, y):
        return 0.3 * np.cos(2 * np.pi * x / 6 + 0.4) + 0.2 * np.sin(2 * np.pi * (x / 6 + y / 5))

    return Sheet(lattice, b=2 * np.pi / 30, mass=0.1, potential=potential)


def assert_same_curves(found, expected, atol):
    for name in (*SIGMAS, "density"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, atol)


def test_momenta_are_copies_of_the_box():
    keys = {"broadening": 0.15, "energy_range": (-0.3, 0.6), "vectors": EXACT, "verify": False}
    box = Lattice(6, 5, 6, 5, boundary_x="magnetic")
    found = conductivity(uneven(box), k_grid=(3, 1), valley="K", **keys)
    copies = conductivity(uneven(Lattice(18, 5, 18, 5, boundary_x="magnetic")), valley="K", **keys)
    assert_same_curves(found, copies, 1e-8)
    one = conductivity(uneven(box), valley="K", **keys)
    assert np.abs(one.sigma_xx - found.sigma_xx).max() > 1e-3
    assert "summed over all states at 3 x 1 momenta" in found.table()


@pytest.mark.parametrize("seconds", [math.inf, 0], ids=["short jobs", "long jobs"])
def test_a_whole_basis_of_vectors_at_each_momentum_is_exact(monkeypatch, seconds):
    keys = {"broadening": 0.5, "energy_range": (0, 0.4), "vectors": EXACT, "verify": False}
    sheet = uneven(Lattice(3, 2, 6, 5, boundary_x="magnetic"))
    expected = conductivity(sheet, k_grid=(1, 2), **keys)
    monkeypatch.setattr(plan, "_LARGEST_DENSE", 0)
    monkeypatch.setattr(plan, "_LONG_SECONDS", seconds)
    assert_same_curves(conductivity(sheet, k_grid=(1, 2), **keys), expected, 1e-4)


def test_a_clean_sheet_near_its_dirac_point_without_a_grid():
    found = case("dirac_point", *NO_GRID, "conductivity.vectors=16")
    expected = clean_sheet(found.chemical_potential, 25)
    assert clean_sheet([0, 25, 50], 25) == pytest.approx([1, 1.1147, 1.7825], abs=1e-4)
    for name in ("sigma_xx", "sigma_yy"):
        value, error = total(found, name, found.chemical_potential)
        assert np.all(np.abs(value - expected) < error) and error.max() < 0.02 * expected.max()
    assert np.all(np.abs(found.rho_xx[0] - 1 / expected) < found.rho_xx_error[0])
    mu = found.chemical_potential / 25
    states = (mu**2 + 1) * special.erf(mu / 2**0.5) + 2 * mu * stats.norm.pdf(mu)
    density = states * (25 / HBAR_V) ** 2 / (2 * math.pi)
    assert np.all(np.abs(found.density[0] - density) < found.density_error[0] + 1e-9)
    assert not found.warnings and "Errors include those from the grid spacing" in found.table()


@pytest.mark.slow
def test_a_given_box_keeps_its_number_and_is_told_the_momenta_that_serve():
    found = case("dirac_point", "run.valley=K")
    assert 2 * found.sigma_xx[0, 0, 0] == pytest.approx(1.4378, abs=1e-4)
    assert codes(found) == ["short_box"] and "leave out those from the grid" in found.table()
    cured = case(
        "dirac_point", "run.valley=K", "run.k_grid=" + found.findings[0].cures["run.k_grid"]
    )
    expected = clean_sheet(cured.chemical_potential, 25) / 2
    assert np.abs(cured.sigma_xx - expected).max() < 0.01 * expected.max() and not cured.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quanta", "given", "vectors"), [(2, 0, 16), (3, 1.965, 2000), (4, 3.77, 2000)]
)
def test_weiss_oscillations_in_a_box_of_a_few_flux_quanta(quanta, given, vectors):
    """The drift's formula leaves out the mixing of Landau levels, of the order (V / ħω)² = 1%."""
    changes = f"parameters.quanta={quanta}", "run.valley=K"
    found = case("weiss", *changes, *NO_GRID, f"conductivity.vectors={vectors}")
    value, error = 2 * np.array(total(found, "sigma_yy", 0))
    assert weiss_peak() == pytest.approx(2.33, rel=0.01) and not found.warnings
    assert abs(value - 2.33) < error + 0.005 and error < 0.011 * value
    found = case("weiss", *changes)
    assert 2 * total(found, "sigma_yy", 0)[0] == pytest.approx(given, abs=1e-3)
    assert codes(found) == ["short_box"]


@pytest.mark.slow
@pytest.mark.parametrize("tiles", [1, 2])
def test_the_band_and_the_plateau_of_an_egg_box(tiles):
    changes = f"parameters.tiles={tiles}", "conductivity.energy_range=-1, 21"
    found = case("eggbox_hall", *changes, *NO_GRID)
    for name, energy, expected, digits in ("sigma_xx", 0, 0.96, 5e-3), ("sigma_xy", 19.9, -0.5, 0):
        value, error = total(found, name, energy)
        assert abs(value - expected) < error + digits < 0.02
    assert not found.warnings
    if tiles == 1:
        assert codes(case("eggbox_hall", *changes)) == ["short_box"]


@pytest.mark.slow
def test_smooth_disorder_is_not_warned_of_a_grid_that_serves():
    """Exact traces put the error of 20² sites at 0.3%, of 16² at 1.1%, and of the box at 5%.

    The noise of the deck's vectors exceeds them all, so they count only beside a run.accuracy.
    """
    assert not codes(case("disorder"))
    assert not codes(case("disorder", "lattice.nx=16", "lattice.ny=16"))
    coarser = case("disorder", "lattice.nx=16", "lattice.ny=16", "run.accuracy=0.01")
    assert "short_box" in codes(coarser) and not any("step" in text for text in coarser.warnings)


def test_a_grid_that_is_too_coarse_is_told_one_that_serves():
    sheet = Sheet(
        Lattice(5, 5, math.sqrt(2 * 413.5667697), boundary_x="magnetic"), units="physical", b=10
    )
    keys = {"broadening": 8, "energy_range": (140, 180), "vectors": EXACT, "valley": "K"}
    finding = conductivity(sheet, **keys).findings[0]
    found = conductivity(sheet.on_grid(*finding.cures.values()), verify=False, **keys)
    levels = 114.7355 * np.sqrt(np.arange(1, 5))[:, None]
    expected = -0.5 - special.ndtr((found.chemical_potential - levels) / 8).sum(axis=0)
    assert "too coarse" in finding.text and np.abs(found.sigma_xy - expected).max() < 0.01 * 2.5


def test_random_vectors_take_momenta_of_their_own_so_that_noise_hides_no_box(monkeypatch):
    """The ladder is made to stop at once, as noise might. At k = 0 alone, σ_yy would be 0."""
    monkeypatch.setattr(calculation.Conductivity, "_is_worth_exact", lambda *_: False)
    monkeypatch.setattr(calculation.Conductivity, "demand", lambda self: None)
    changes = "lattice.nx=6", "lattice.ny=6", "run.k_grid=auto", "run.valley=K"
    found = case("weiss", *changes, "conductivity.energy_range=-1, 1", "conductivity.vectors=12")
    value, error = 2 * np.array(total(found, "sigma_yy", 0))
    assert abs(value - 2.33) < 2.5 * error and found.vectors == 12


def test_a_hexagonal_cell_is_its_rectangular_double_cell():
    """The potential has no symmetry, so that every part of the tensor differs."""
    side, keys = 6.0, {"broadening": 0.25, "energy_range": (-0.2, 0.5), "vectors": EXACT}
    g = 4 * np.pi / (np.sqrt(3) * side) * np.array([[np.sqrt(3) / 2, -0.5], [0, 1]])

    def potential(x, y):
        first, second = (gx * x + gy * y for gx, gy in g)
        return 0.5 * np.cos(first + 0.3) + 0.2 * np.sin(second) + 0.1 * np.cos(first + second)

    hexagonal = Lattice(8, 8, side, side, angle=60)
    oblique, double = (
        conductivity(
            Sheet(box, mass=0.2, potential=potential), k_grid=k, valley="K", verify=False, **keys
        )
        for box, k in ((hexagonal, (6, 6)), (Lattice(8, 14, side, side * np.sqrt(3)), (5, 3)))
    )
    assert np.abs(double.sigma_xx - double.sigma_yy).max() > 0.01
    assert_same_curves(oblique, double, 2e-3)  # the stencil's error at about one radian in a cell


def test_measured_errors_reach_the_resistivities_and_the_values_at_a_density():
    """σ_xx and the states rise as the energy does, and the other parts are constant."""
    energy, curves = np.linspace(0, 8, 161), np.zeros((2, 2, len(PARTS), 161))
    curves[:, :, [XX, STATES]], curves[:, :, YY], curves[:, :, HALL] = energy, 2.0, -1.5
    curves[:, :, SHEAR] = 0.5
    errors = np.zeros((2, 2, 4, 161)) + np.array([0.02, 0.01, 0.03, 0.05])[:, None]
    errors[1] *= 2
    numbers = np.ones(2, int), *np.array([2, 1.0, 0])
    stored = GroupCurves(energy, curves, *numbers, errors, np.array([0.0, 0.1]))
    found = stored.datasets(energy, np.array([0.0, 0.05]))
    assert found["sigma_xy_error"][:, 0, 80] == pytest.approx([0.01, 0.02], abs=2e-5)
    sigma, signs = np.array([[8, -2], [4, 4]]), np.array(list(np.ndindex(2, 2, 2, 2))) * 2 - 1
    worst = np.linalg.inv(sigma + signs.reshape(-1, 2, 2) * [[0.04, 0.02], [0.02, 0.06]])
    worst = np.abs(worst - np.linalg.inv(sigma)).max(axis=0)
    stated = [found[f"rho_x{axis}_error"][0, 80] for axis in "xy"]
    assert np.all(worst[0] <= stated) and stated == pytest.approx(worst[0], rel=0.03)
    there = stored.at_density(8.0, energy, 0.0)
    assert there["chemical_potential_error"].item() == pytest.approx(0.05, abs=1e-3)
    assert there["sigma_xx_error"].item() == pytest.approx(0.07 + 0.07, abs=1e-3)  # K + K′


def test_an_accuracy_below_that_of_the_series_is_refused():
    with pytest.raises(InputError, match=r"run\.accuracy: can be 0\.0001 at the least"):
        conductivity(Sheet(Lattice(lx=10)), broadening=0.5, accuracy=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("vectors", "stop"), [(5, 4), (60, 60)], ids=["random", "exact"])
def test_a_stop_between_two_momenta_is_resumed_on_two_ranks(tmp_path, vectors, stop):
    (deck := tmp_path / "small.ini").write_text(SMALL)
    command(deck, "conductivity.vectors=1", "-o", tmp_path / "run")
    more = f"conductivity.vectors={vectors}", "output.checkpoint_every=1"
    arguments = deck, *more, "-o", tmp_path / "run", "--resume"
    stopped = python(ROOT / "tests/interrupted_command.py", "SIGUSR1", stop, *arguments, status=75)
    assert int(re.search(r"at step (\d+)", stopped.stdout)[1]) % 3 or vectors == 60
    assert 1 <= open_run(tmp_path / "run").results.vectors < vectors
    parqlb(*arguments, ranks=2)
    command(*arguments[:2], "-o", tmp_path / "whole")
    found, expected = (open_run(tmp_path / name).results for name in ("run", "whole"))
    assert found.finished and found.vectors == vectors
    # Exact traces that follow random vectors keep their series, which is cut off elsewhere.
    assert_same_curves(found, expected, 1e-4 if vectors == 60 else 1e-9)


def test_a_stop_within_a_part_on_blocks_loses_nothing(tmp_path, monkeypatch):
    def write_due(self, output):
        if self.step == 26:  # in the second valley, at the second momentum
            signal.raise_signal(signal.SIGUSR1)

    (deck := tmp_path / "small.ini").write_text(SMALL)
    monkeypatch.setattr(plan, "_LONG_SECONDS", 0)
    arguments = deck, "conductivity.vectors=2", "run.k_grid=2, 1", "-o"
    command(*arguments, tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(calculation.Conductivity, "intervals", (1,))
        patch.setattr(calculation.Conductivity, "write_due", write_due)
        command(*arguments, tmp_path / "run", status=75)
    command(*arguments, tmp_path / "run", "--resume")
    assert_same_curves(*(open_run(tmp_path / name).results for name in ("run", "whole")), 1e-12)


def test_the_recorded_deck_gives_the_same_values_and_errors(tmp_path):
    deck, lower = ROOT / "tests/cases/dirac_point.ini", "conductivity.energy_range=0, 30"
    printed = command(deck, *NO_GRID, lower, "run.valley=K", "-o", tmp_path / "first").stdout
    assert re.search(r"summed over all states at \d x \d momenta", printed)
    command(tmp_path / "first/deck.ini", "-o", tmp_path / "again")
    first, again = (open_run(tmp_path / name).results for name in ("first", "again"))
    for name in ("sigma_xx", "sigma_xx_error", "rho_xx_error", "density_error"):
        np.testing.assert_allclose(getattr(again, name), getattr(first, name), 1e-9, 1e-12)
    assert first.main_values(first.choose())["sigma_xx_error"] > 3 * first._curves.least_error


def hall_problem(*changes):
    disorder = "fields.disorder_rms=10", "fields.disorder_length=10", "run.k_grid=1"
    deck = read_deck(ROOT / "tools/benchmarks/peers/hall_plateaus.ini", (*disorder, *changes))
    return deck.problem(World())


@pytest.mark.parametrize(("of_first", "chosen"), [(0.005, 40), (0.009, 44), (0.012, 48)])
def test_a_first_grid_that_misses_narrowly_gives_way_to_half_a_rung(of_first, chosen):
    def error(n):
        return of_first * (40 / n) ** 8

    def read(shape):
        return Curves({"σ": np.full(9, 1 + error(shape[0]))}, {})

    smooth = SimpleNamespace(order=lambda _: math.inf, is_singular=lambda _: False, varies=(1, 1))
    ladder = GridLadder(read, lambda _: True, smooth, (40, 40), 0.01, 11, looks_up=True)
    shape = ladder.choose()
    assert shape == (chosen, chosen)
    assert error(chosen) < ladder.errors(shape, read(shape))["σ"].max() < 0.0101


def test_a_large_exact_sum_begins_low_and_has_random_vectors_for_its_trials(monkeypatch):
    problem = hall_problem(*NO_GRID, "parameters.quanta=70", f"conductivity.vectors={EXACT}")

    def study():
        draft = drafted(problem, World())
        return Study(problem, draft, draft.demand())

    bold = study()
    assert 8 <= bold._trials._pilot_keys[False]["vectors"] <= 32
    monkeypatch.setattr(pilots, "_LEEWAY", 1.0)
    assert math.prod(bold._first) < 0.85 * math.prod(study()._first)


@pytest.mark.slow
def test_random_vectors_state_the_error_of_an_exact_sum(monkeypatch):
    """A small sheet passes for a large one. Taylor's taps on a far finer grid give the truth."""
    for module in ("accuracy.start", "kinds.study", "kinds.conductivity.calculation"):
        monkeypatch.setattr(f"parqlb.{module}.MANY_POINTS", 100)
    keys = "parameters.quanta=12", "run.valley=K", f"conductivity.vectors={EXACT}"
    fine = "lattice.nx=22", "lattice.ny=22", "run.verify=no"
    runs = (planned(hall_problem(*keys, *grid), World()) for grid in (NO_GRID, fine))
    found, truth = (ConductivityResults.of(*run.in_memory(), run.setup.sheet) for run in runs)
    assert len(found.x) <= 16
    for name in (*SIGMAS, "density"):
        misses = np.abs(found.totals[name] - truth.totals[name])
        assert np.all(misses <= found.totals[f"{name}_error"] + truth.totals[f"{name}_error"]), name
