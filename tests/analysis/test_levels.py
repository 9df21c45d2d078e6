import json

import numpy as np
import pytest
from exact_levels import RIPPLES
from synthetic import SCALE, ladder, run_of

from parqlb.analysis.levels import landau_levels
from parqlb.errors import InputError

ALL = np.arange(16)
PATTERNS = {"all": ALL, "no zero": ALL[1:], "odd": ALL[1::2], "even": ALL[::2], "high": ALL[5:]}


@pytest.mark.parametrize("n", PATTERNS.values(), ids=PATTERNS)
@pytest.mark.parametrize("xi", [1.0, 0.86])
def test_levels_are_labelled_by_energy(n, xi):
    found = landau_levels(run_of(ladder(n, xi), mean_deformation=1 - xi**2))
    assert found.n.tolist() == [k for k in n if 1 <= k <= 10]
    assert np.all(np.abs(found.energies - xi * SCALE * np.sqrt(found.n)) < found.errors)
    assert abs(found.xi - xi) < found.xi_error < 1e-5
    assert (found.zero_level is not None) == (0 in n)


@pytest.mark.parametrize("odd_only", [False, True])
def test_uneven_ladders_of_the_rippled_sheets_need_no_hint(odd_only):
    for case in RIPPLES:
        levels = case.levels[:: 1 + odd_only]
        found = landau_levels(run_of(np.concatenate([levels, -levels]), duration=1000, interval=2))
        assert found.n.tolist() == list(range(1, 11, 1 + odd_only))
        assert odd_only or found.xi == pytest.approx(case.xi, abs=1e-6)


@pytest.mark.parametrize("offset", [0.0, 0.002, 0.3, -0.25])
@pytest.mark.parametrize(
    ("gap", "mass"), [(0, 0), (0.1, 0.1), (0.1, 0), (0.03, 0.1), (0.003, 0), (SCALE, 0)]
)
def test_an_offset_and_a_gap_are_found(offset, gap, mass):
    """The gap differs from the deck's mass where there is a scalar potential."""
    found = landau_levels(run_of(ladder(ALL, 1.0, offset, gap), mass=mass))
    assert found.n.tolist() == list(range(1, 11))
    assert (found.offset, found.gap, found.xi) == pytest.approx((offset, gap, 1), abs=1e-6)
    assert found.zero_level.energy == pytest.approx(offset - gap, abs=1e-6)


def test_a_pure_pseudo_field_has_a_field_and_no_xi():
    found = landau_levels(run_of(ladder(ALL, xi=2), b=0.0))
    assert found.n.tolist() == list(range(1, 11))
    assert found.xi is None
    assert found.effective_field == pytest.approx(0.04, rel=1e-6)


def test_the_expected_field_settles_a_doubled_one():
    run = run_of(ladder(ALL, np.sqrt(2)))
    assert any("only even n" in note for note in landau_levels(run).notes)
    assert landau_levels(run, field=0.022).n.tolist() == list(range(1, 11))


def test_weak_strays_between_the_levels_are_ignored():
    strays = np.random.default_rng(0).uniform(0.02, 0.12, 6)
    energies = np.concatenate([ladder(ALL), strays, [0.17]])
    found = landau_levels(run_of(energies, np.where(np.arange(len(energies)) < 31, 1, 0.03)))
    assert found.energies == pytest.approx(SCALE * np.sqrt(ALL[1:11]), abs=1e-6)


@pytest.mark.parametrize("b", [0.0, 0.01])
def test_levels_are_found_under_a_far_stronger_band_edge(b):
    """So it is for a point state on a fine lattice."""
    energies = np.append(ladder(np.arange(40)), [-2.5, 2.5])
    found = landau_levels(run_of(energies, np.where(np.abs(energies) > 2, 500, 1), b=b))
    assert found.energies == pytest.approx(SCALE * np.sqrt(ALL[1:11]), abs=1e-5)


@pytest.mark.parametrize("b", [0.0, 0.01])
def test_noise_and_other_spectra_yield_no_levels(b):
    box = 2 * np.pi / 200 * np.arange(-12, 13)
    runs = [run_of(box, b=0.0), *(run_of([], noise=1.0, seed=seed, b=b) for seed in range(5))]
    for run in runs:
        found = landau_levels(run)
        assert (found.levels, found.xi, found.zero_level) == ((), None, None)
        assert "shows no levels" in found.notes[0]


@pytest.mark.parametrize("splitting", [0.003, 0.015])
def test_a_split_level_is_unresolved_and_its_error_covers_the_split(splitting):
    pair = SCALE + np.array([-0.5, 0.5]) * splitting
    found = landau_levels(run_of(np.concatenate([pair, -pair, ladder(ALL[2:])])))
    first, *others = found.levels
    assert not first.resolved
    assert splitting / 2 < first.error < 2 * splitting
    assert all(level.resolved for level in others)
    assert found.notes[0].startswith("unresolved: n = 1.")


def test_a_probe_gives_the_levels():
    found = landau_levels(run_of(ladder(ALL[1::2], 0.91)), probe=0, component=1)
    assert found.n.tolist() == [1, 3, 5, 7, 9]
    assert found.xi == pytest.approx(0.91, abs=1e-5)


def lattice_run(nx, scheme="unitary", physics=None, **attributes):
    dx = 200 / nx
    exact = ladder(ALL)
    shift = (exact * dx) ** 2 / 48
    deck = {"lattice.nx": str(nx), "surface.height": "0", **(physics or {})}
    given = {"nx": nx, "ny": 1, "dx": dx, "dy": dx, "dt": dx, "physics": json.dumps(deck)}
    return run_of(exact * (1 - shift), scheme=scheme, **{**given, **attributes})


@pytest.mark.parametrize("sizes", [(256, 512), (512, 256), (300, 420)])
def test_extrapolation_takes_any_ratio_in_either_order(sizes):
    found = landau_levels(*map(lattice_run, sizes))
    assert found.extrapolated
    assert found.energies == pytest.approx(SCALE * np.sqrt(ALL[1:11]), rel=2e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"physics": {"surface.height": "cos(x)"}}, "surface.height: is 0 in"),
        ({"b": 0.02}, "b: is 0.01 in"),
        ({"scheme": "paper"}, "scheme"),
        ({"nx": 256}, "two different resolutions"),
        ({"dy": 200 / 256}, "dy by 1"),
        ({"dt": 0.1}, "dt by"),
    ],
)
def test_runs_of_different_problems_are_not_extrapolated(other, message):
    with pytest.raises(InputError, match=message):
        landau_levels(lattice_run(256), lattice_run(**{"nx": 512, **other}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_n": 0}, "at least 1"),
        ({"probe": 1}, "has 1 probe"),
        ({"probe": 0, "component": 2}, "is zero"),
        ({"valley": "L"}, "must be one of K, Kp"),
        ({"valley": "K", "component": 2}, "not in that valley"),
        ({"sublattice": "A"}, "observables=sublattice"),
    ],
)
def test_bad_choices_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        landau_levels(run_of(ladder(ALL)), **options)


def test_short_and_undersampled_runs_say_what_to_change():
    with pytest.raises(InputError, match=r"raise run\.time"):
        landau_levels(run_of(ladder(ALL), duration=5))
    short = landau_levels(run_of(ladder(ALL), duration=60))
    assert not any(level.resolved for level in short.levels)
    assert any("longer run" in note or "run.time" in note for note in short.notes)
    folded = landau_levels(run_of(ladder(np.arange(40)), interval=np.pi / 0.8))
    assert any("sample_every" in note for note in folded.notes)
