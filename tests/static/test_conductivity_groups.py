"""A conductivity on groups of ranks: its plans, its rounds, time reversal and single precision."""

import h5py
import numpy as np
import pytest
from launch import ROOT, python
from planned_world import RANKS, planned_world
from small_run import command
from static_runs import assert_same_results

import parqlb
from parqlb import Lattice, Sheet
from parqlb.accuracy.request import Request
from parqlb.kinds.conductivity import layout, plan
from parqlb.kinds.conductivity.calculation import Conductivity
from parqlb.kinds.conductivity.results import ConductivityResults
from parqlb.kinds.conductivity.sums import Sums
from parqlb.kinds.study import drafted
from parqlb.kinds.trials import Problem
from parqlb.methods import correlations
from parqlb.methods.kubo import EnergyNodes
from parqlb.methods.node_share import NodeShare
from parqlb.parallel.memory import Node
from parqlb.parallel.world import World

LARGE = ROOT / "tests/cases/large_conductivity.ini"
SIGMAS = "sigma_xx", "sigma_xy", "sigma_yy"

pytestmark = pytest.mark.usefixtures("unchecked")


def planned(monkeypatch, ranks, node, *changes):
    monkeypatch.setattr("parqlb.kinds.conductivity.calculation.fullest_node", lambda _: node)
    world = planned_world(monkeypatch, ranks)
    made = drafted(parqlb.read_deck(LARGE, changes).problem(world), world)
    made.require_memory(is_gathered=False)
    return made


@pytest.mark.parametrize("shares_a_node", [False, True], ids=["4 GiB each", "24 GiB for all"])
def test_more_ranks_multiply_neither_the_work_nor_the_memory(monkeypatch, shares_a_node):
    def on(ranks):
        return planned(
            monkeypatch, ranks, Node(ranks, 24 * 2**30) if shares_a_node else Node(1, 2**32)
        )

    one = on(1)
    for ranks in RANKS[1:]:
        many = on(ranks)
        working = ranks - many.division.idle
        assert many.seconds() <= 1.5 * one.seconds() and many.target <= 1.5 * one.target
        assert many.memory <= one.memory
        assert not shares_a_node or working * many.memory <= 24 * 2**30
        assert working >= 0.85 * min(ranks, 16)
        assert ranks > 2 or 1.8 * many.seconds() / working <= one.seconds()


@pytest.mark.parametrize("side", range(40, 140, 11))
def test_two_ranks_take_whole_vectors_and_hold_as_many_nodes_as_one(monkeypatch, side):
    changes = f"lattice.nx={side}", f"lattice.ny={side}", "conductivity.broadening=4"
    one, two = (planned(monkeypatch, n, Node(n, 2**34), *changes) for n in (1, 2))
    assert two.division == (2, 2, 1) and (two.target, two.memory) == (one.target, one.memory)


def test_a_group_splits_the_moments_that_no_rank_could_hold(monkeypatch):
    sharp = "conductivity.broadening=0.1"
    with pytest.raises(parqlb.InputError, match="would fit"):
        planned(monkeypatch, 1, Node(1, 2**32), sharp)
    assert planned(monkeypatch, 64, Node(1, 2**32), sharp).division.size > 1


def test_a_round_in_progress_goes_on_unless_a_fresh_start_ends_sooner(monkeypatch):
    many = planned(monkeypatch, 32, Node(1, 2**32))._plan
    assert layout.resuming(many, 0, 64, 250, 0.9) is None  # for want of ranks
    assert layout.resuming(many, 0, 1, 4, 0.9) is None
    assert layout.resuming(many, 0, 2, 250, 0.9).division == (32, 2, 16)


@pytest.mark.parametrize("disk", [1e12, 1.0], ids=["saved", "done again"])
def test_a_stop_within_a_round_changes_nothing(tmp_path, monkeypatch, disk):
    monkeypatch.setattr(plan, "_LONG_SECONDS", 0)
    monkeypatch.setattr(plan, "_QUICK_DISK", disk)
    deck = ROOT / "tests/storage/format_2/conductivity/deck.ini"
    command(deck, "-o", tmp_path / "whole")
    arguments = deck, "-o", tmp_path / "run", "--resume"
    for _ in range(3):
        command(*arguments, "--wall-time", "0.001s", status=75)
    with h5py.File(max(tmp_path.glob("run/checkpoints/*"))) as file:
        assert ("kept_0" in file["state"]) == (disk > 1)
    assert "resuming from step 3" in command(*arguments).stdout
    assert_same_results(tmp_path / "run", tmp_path / "whole")


def test_five_ranks_give_the_result_of_one_through_stops_and_other_layouts(tmp_path):
    python(ROOT / "tests/static/conductivity_in_groups.py", tmp_path, ranks=5)


@pytest.mark.parametrize(("count", "size"), [(10, 3), (3, 5)])
def test_each_node_belongs_to_one_rank_and_none_to_an_idle_one(count, size):
    shares = [NodeShare(count, World(), size, rank) for rank in range(size + 1)]
    assert [n for each in shares for n in range(count)[each.own]] == list(range(count))
    assert all(list(each.block.rows) == list(range(count)[each.own]) for each in shares[:3])
    assert not shares[-1].length


def test_the_series_of_a_node_is_one_there_and_zero_at_the_others():
    """What is left is the end of the series, which is cut off at the scale of the nodes."""
    nodes = EnergyNodes(0.1, 2.0, (0.2, 0.5), 0.02, 624)
    values = np.polynomial.chebyshev.chebval((nodes.energies - 0.1) / 2, nodes.series().T)
    assert np.abs(values.sum(axis=0) - 1).max() < 1e-12
    smooth = np.exp(-(((nodes.energies - 0.3) / 0.02) ** 2) / 2)
    assert np.abs(smooth @ values - smooth).max() < 1e-6


def strained(nx=4, ny=5):
    """With no symmetry but that of time reversal."""
    return Sheet(
        Lattice(nx, ny, 9, 8),
        mass=0.2,
        height=lambda x, y: 0.5 * np.cos(2 * np.pi * (x / 9 + y / 8) + 0.3),
        potential=lambda x, y: 0.3 * np.cos(2 * np.pi * x / 9) * np.sin(2 * np.pi * y / 8),
    )


def test_a_few_combinations_of_the_terms_give_the_moments_of_all(monkeypatch):
    keys = {"broadening": 0.04, "energy_range": (0.2, 0.3), "vectors": 1, "valley": "K"}
    found, ranks, compress = [], [], correlations.Correlations._compressed

    def compressed(*arguments):
        bases = compress(*arguments)
        ranks.extend(map(len, bases.values()))
        return bases

    monkeypatch.setattr(correlations.Correlations, "_compressed", compressed)
    for span in (correlations.BATCH, correlations.SPAN):
        chosen = plan.Layout(plan.Division(1, 1, 1), 100, span)
        monkeypatch.setattr("parqlb.kinds.conductivity.progress.within", lambda *_, c=chosen: c)
        with pytest.warns(parqlb.ResolutionWarning):
            found.append(parqlb.conductivity(strained(), **keys)._datasets["moments"])
    assert 0 < np.median(ranks) < correlations.SPAN / 3
    assert np.abs(found[1] - found[0]).max() < 1e-12 * np.abs(found[0]).max()


@pytest.mark.parametrize("largest_dense", [4096, 0], ids=["eigenstates", "a whole basis"])
def test_exact_traces_of_one_valley_give_the_other(monkeypatch, largest_dense):
    keys = {"broadening": 0.4, "energy_range": (0.1, 0.5), "vectors": 99, "k_grid": (1, 3)}
    sheet, taken, add = strained(2, 3), set(), Sums.add
    expected = parqlb.conductivity(sheet, valley="Kp", **keys)
    monkeypatch.setattr(Sums, "add", lambda *given: (taken.add(given[2]), add(*given)))
    monkeypatch.setattr(plan, "_LARGEST_DENSE", largest_dense)
    found = parqlb.conductivity(sheet, **keys)
    assert taken == {0} and np.abs(expected.sigma_xy).max() > 0.05
    for name in SIGMAS:
        assert np.abs(getattr(found, name)[:, 1:] - getattr(expected, name)).max() < 2e-5
    if largest_dense:  # the nodes are then the same
        moments = found._datasets["moments"][1:], expected._datasets["moments"]
        assert np.allclose(*moments, 0, 1e-11)


def test_on_a_chosen_grid_each_valley_is_a_further_sample_of_the_other(monkeypatch):
    """The sum of both keeps its σ_xx and its error, and loses the noise of its Hall part."""
    monkeypatch.setattr(Conductivity, "_is_worth_exact", lambda *_: False)
    keys = {"broadening": 0.4, "energy_range": (0.1, 0.5), "vectors": 12}

    def on(chosen):
        problem = Problem("conductivity", strained(), "both", 12, Request(chosen=chosen), keys)
        return ConductivityResults.of(*drafted(problem, World()).in_memory(), problem.sheet)

    given, chosen = on(()), on(("nx", "ny"))
    for name in ("sigma_xx", "sigma_xx_error", "density", "density_error"):
        assert np.allclose(chosen.totals[name], given.totals[name], 0, 1e-5), name  # the series
    assert np.allclose(chosen.sigma_xx_error[:, 0], given.totals["sigma_xx_error"] / 2, 1e-4)
    hall = [
        np.abs(each.totals["sigma_xy"] - each.totals["sigma_yx"]).max() for each in (given, chosen)
    ]
    assert hall[0] > 1e-3 and hall[1] < 1e-12


def test_the_errors_count_the_rounding_of_single_precision(monkeypatch):
    """A whole basis has no noise, and the error of the series is the same in both precisions."""
    monkeypatch.setattr(plan, "_LARGEST_DENSE", 0)
    monkeypatch.setattr("parqlb.kinds.conductivity.curves._TRUNCATION", 0)
    keys = {"broadening": 0.1, "energy_range": (0.1, 0.6), "vectors": 99, "valley": "K"}
    double, single = (
        parqlb.conductivity(strained(2, 3), precision=each, **keys) for each in ("double", "single")
    )
    for name in SIGMAS:
        misses = np.abs(getattr(single, name) - getattr(double, name))
        assert misses.max() > 1e-10 and np.all(misses < getattr(single, f"{name}_error"))
        assert getattr(single, f"{name}_error").max() < 1e-4
