"""Observables and maps from one series for many samples: their values, their bits, their cost."""

import h5py
import numpy as np
import pytest
import sheets
from launch import parqlb
from small_run import assert_same_run, command, run_until_killed, write_deck

from parqlb import InputError, Observable, RandomState, Sheet, Simulation, hamiltonian, open_run
from parqlb.analysis.saved_states import strided_densities
from parqlb.kinds.evolution import observables, setup
from parqlb.kinds.evolution.observables import NAMES
from parqlb.methods.chebyshev.two_sided import TwoSidedPropagator
from parqlb.operators.kernels import backend
from parqlb.operators.kernels.backend import KernelOperator
from parqlb.operators.rounding import single_error
from parqlb.parallel.memory import Node

pytestmark = pytest.mark.filterwarnings("ignore::parqlb.ResolutionWarning")
ENERGIES = [0.3, -0.5, 0, 1, 0.7]  # more than the kernel takes at once
ROUND_OFF = 1e-13  # a few hundred products, each with an error of a few 1e-16


def simulation(sheet, start=sheets.STATE, **options):
    return Simulation(sheet, start, scheme="chebyshev", verify=False, **options)


def in_numpy():
    """The built-in observables as a user's own, which no kernel integrates."""
    return [type("Mine", (kind,), {})() for kind in map(observables._BUILT_IN.get, NAMES)]


class States(Observable):
    name = "states"

    def __init__(self):
        self.seen = []

    def density(self, state):
        self.seen.append((state.time, state.valley, state.psi.copy()))
        return state.probability


def assert_close(found, expected, tolerance=ROUND_OFF):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert found[name].dtype == values.dtype, name
        atol = tolerance * max(1, np.abs(values).max())
        np.testing.assert_allclose(found[name], values, rtol=0, atol=atol, err_msg=name)


@pytest.mark.parametrize("sample_every", [1, 5])
def test_states_and_maps_are_those_of_the_exact_evolution(sample_every):
    sheet, states = sheets.sheet("column", 45), States()
    options = {"sample_every": sample_every, "map_energies": ENERGIES, "map_steps": 300}
    run = simulation(sheet, observables=states, **options)
    start = run.psi()[[0, 3]].ravel()
    run.advance(300)
    energies, modes = np.linalg.eigh(hamiltonian(sheet).toarray())

    def exact(times):
        return (np.exp(-1j * np.outer(times, energies)) * (start @ modes.conj())) @ modes.T

    assert 0 < 4 * run._pace.lead < 300
    times, psi = zip(
        *((t, psi.ravel()) for t, valley, psi in states.seen if valley == 1), strict=True
    )
    np.testing.assert_allclose(psi, exact(times), rtol=0, atol=ROUND_OFF)
    series = run.series()
    assert max(times) == series["time"][-1]  # an observable sees no later time
    at_samples, count = exact(series["time"]), len(series["time"]) - 1
    overlaps = at_samples @ start.conj() * sheet.lattice.cell_area
    np.testing.assert_allclose(series["valley_autocorrelation"][:, 0], overlaps, 0, ROUND_OFF)
    window = (1 - np.cos(2 * np.pi * np.arange(count + 1) / count)) / count
    maps = (window * np.exp(1j * np.outer(ENERGIES, series["time"]))) @ at_samples
    np.testing.assert_allclose(run.maps()[:, [0, 3]].reshape(maps.shape), maps, 0, ROUND_OFF)


@pytest.mark.slow
def test_terms_are_kept_in_passes_of_several_products_and_past_the_cache(monkeypatch):
    """The states come from the kept terms, but the autocorrelation from sums within the kernel."""
    monkeypatch.setattr(backend, "products_in_a_pass", lambda layout: 3)
    sheet = sheets.sheet("magnetic", 100, 91)
    run = simulation(sheet, RandomState(1), observables="sublattice", sample_every=1)
    run.advance(12)
    assert run._pace.lead
    series = run.series()
    for name in ("norm", "autocorrelation"):
        np.testing.assert_allclose(series[f"component_{name}"].sum(1), series[name], 0, ROUND_OFF)


def gate(x, y, t):
    return 0.3 * np.sin(t) * sheets.wave(x, y)


def swell(x, y, t):
    return (1 + 0.2 * np.sin(t)) * sheets.wave(x, y)


def moving(name, **fields):
    still = sheets.sheet(name, 12, 10)
    return Sheet(still.lattice, kind=still.kind, **sheets.EVERY_FIELD | fields)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("sheet", "options"),
    [
        (sheets.sheet("magnetic", 26, 29), {"k_max": (2.0, 3.0)}),
        (sheets.sheet("magnetic", 4, 5), {}),  # thinner than the stencil
        (sheets.sheet("magnetic", 130, 25), {}),  # several tiles of rows
        (sheets.sheet("magnetic", 25, 130), {}),  # and of columns, the last one very narrow
        (sheets.sheet("curved", 25, 24), {}),
        (sheets.sheet("column", 45), {}),
        (sheets.sheet("absorbing", 25, 24), {}),
        slow(sheets.sheet("magnetic", 30, 9), {}),  # with rows along x
        slow(moving("general", ax=gate, potential=gate), {}),
        slow(moving("curved", height=swell), {}),
    ],
)
def test_the_kernel_integrates_the_densities_of_numpy(sheet, options):
    found = []
    for each in (NAMES, in_numpy()):
        run = simulation(sheet, observables=each, sample_every=1, **options)
        run.advance(3)
        found.append(run.series())
    assert_close(*found)


def test_fitted_taps_give_the_momentum_of_a_wave_that_taylors_would_not(tmp_path):
    """At 2 radians in a cell, Taylor's difference of order 12 is 8% off."""
    deck = tmp_path / "wave.ini"
    deck.write_text(
        "[model]\nscheme = chebyshev\nk_max = 2.1\n[lattice]\nnx = 22\nny = 1\nlx = 22\n"
        "[initial]\nkind = plane_wave\nn_x = 7\n[run]\nsteps = 1\nverify = false\n"
        "[output]\nobservables = momentum\n"
    )
    command(deck, "-o", tmp_path / "run")
    run, k = open_run(tmp_path / "run"), pytest.approx(2 * np.pi * 7 / 22, rel=0.01)
    assert run.series["momentum"][0, 0] == k
    drawn = strided_densities(run.deck().sheet(), run.final, (1, 1))
    assert drawn.momentum[0].sum() / drawn.probability.sum() == k


@pytest.mark.slow
def test_single_precision_is_within_its_bound():
    sheet, found = sheets.sheet("magnetic"), []
    for precision in ("single", "double"):
        options = {"map_energies": ENERGIES, "map_steps": 150, "precision": precision}
        run = simulation(sheet, observables=NAMES, sample_every=1, **options)
        run.advance(150)
        series = run.series()
        assert series.pop("short_waves").min() > 0
        del series["psi_error"]
        found.append(series | {"maps": run.maps()})
    # A density is quadratic, and a step takes fewer than 6 products.
    assert_close(*found, tolerance=2 * single_error(sheet.lattice, 6 * 150))


@pytest.mark.parametrize("recorded", [{"observables": NAMES}, {"map_energies": ENERGIES}])
def test_recording_takes_few_more_products(recorded, monkeypatch):
    def recur(operator, terms, fields, products, *rest, recur=KernelOperator.recur):
        counts[-1] += len(products)
        recur(operator, terms, fields, products, *rest)

    monkeypatch.setattr(KernelOperator, "recur", recur)
    counts = []
    for options in ({}, recorded | {"map_time": 200}):
        counts.append(0)
        simulation(sheets.sheet("column", 45), RandomState(1), **options).advance(time=200)
    assert counts[0] < counts[1] < 1.5 * counts[0]


def with_room(monkeypatch, room):
    monkeypatch.setattr(setup, "fullest_node", lambda world: Node(1, room))


def test_less_memory_changes_no_bit_of_psi_or_the_maps(monkeypatch):
    def finished():
        options = {"map_energies": ENERGIES, "map_steps": 130, "sample_every": 1}
        run = simulation(sheets.sheet("column", 45), observables=["energy", States()], **options)
        run.advance(130)
        return run

    roomy = finished()
    needed = roomy._setup.memory - roomy._setup.recording.memory
    with_room(monkeypatch, needed + roomy._setup.recording.memory / 5)
    tight = finished()
    assert 4 < tight._setup.recording.pool_fields < 2 * tight._pace.lead
    assert np.array_equal(tight.psi(), roomy.psi())
    assert np.array_equal(tight.maps(), roomy.maps())
    assert_close(tight.series(), roomy.series())

    with_room(monkeypatch, needed)  # which was enough for the release
    bare = finished()
    assert bare._setup.memory == needed
    np.testing.assert_allclose(bare.maps(), roomy.maps(), rtol=0, atol=ROUND_OFF)
    with pytest.raises(InputError, match="more memory than this job has"):
        bare.restore(130, roomy.history())


@pytest.fixture
def small(tmp_path):
    recorded = f"output.observables={','.join(NAMES)}", "output.map_energies=0.3,1"
    written = "output.snapshot_every=90", "output.checkpoint_every=25", "output.sample_every=2"
    return [write_deck(tmp_path), "model.scheme=chebyshev", "run.steps=151", *recorded, *written]


def maps_of(directory):
    with h5py.File(directory / "maps.h5") as file:
        return file["psi"][...]


@pytest.mark.parametrize(("step", "ranks"), [(50, 1), (75, 1), slow(50, 4)])
def test_a_resume_on_either_side_of_an_anchor_changes_no_bit(small, tmp_path, step, ranks):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    command(*small, "-o", whole)
    run_until_killed(step, *small, "-o", cut)
    resume = *small, "-o", cut, "--resume"
    result = command(*resume) if ranks == 1 else parqlb(*resume, ranks=ranks)
    assert "resuming from step" in result.stdout
    assert_same_run(cut, whole)
    assert np.array_equal(maps_of(cut), maps_of(whole))


def test_a_checkpoint_with_an_anchor_at_each_sample_keeps_them(small, tmp_path, monkeypatch):
    """Release 0.2 wrote those."""
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    command(*small, "-o", whole)
    with monkeypatch.context() as patch:
        patch.setattr(TwoSidedPropagator, "best_lead", lambda *_: 0)
        run_until_killed(60, *small, "-o", cut)
    command(*small, "-o", cut, "--resume")
    assert 0 < np.abs(maps_of(cut) - maps_of(whole)).max() < ROUND_OFF
