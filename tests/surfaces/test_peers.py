"""The comparisons with other codes measure what they say. Nothing here is timed."""

import functools
import itertools
import json
import math
from importlib import metadata

import numpy as np
import pytest
from launch import ROOT

from parqlb.errors import InputError


@pytest.fixture(autouse=True)
def tools_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")


def test_an_absent_peer_is_reported(monkeypatch, tmp_path):
    from benchmarks.peers import dos, hall, kpm, scaled, wavepacket

    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", absent)
    for module, name in (
        (kpm, "pybinding-dev"),
        (dos, "pybinding-dev"),
        (hall, "pybinding-dev"),
        (scaled, "pybinding-dev"),
        (wavepacket, "dirac-wavepacket"),
    ):
        result = json.loads(json.dumps(module.compare()))
        assert result["installed"] is False
        assert f"{name} is not installed" in module.rows(result)[0][1]
    with pytest.raises(InputError, match="nothing to draw: dirac-wavepacket is not installed"):
        wavepacket.plot(wavepacket.compare(), tmp_path / "race.png")


def test_the_race_is_drawn_as_each_codes_error_against_its_time(monkeypatch, tmp_path):
    from benchmarks.peers import wavepacket

    def race(**entries):
        return {
            getattr(wavepacket, code).name: {"seconds": seconds, "error": error}
            for code, (seconds, error) in entries.items()
        }

    result = {
        "installed": True,
        "one_barrier": [race(Chebyshev=(1, 1e-2), Peer=(2, 2e-2)), race(Chebyshev=(3, 1e-5))],
        "squares": [race(Unitary=(4, 3e-2), Paper=(5, 4e-2))],
    }
    drawn = []
    monkeypatch.setattr("parqlb.results.plots.style.save", lambda figure, _: drawn.append(figure))
    wavepacket.plot(result, tmp_path / "race.png")
    assert {line.get_label(): line.get_xydata().tolist() for line in drawn[0].axes[0].lines} == {
        "chebyshev": [[1, 1e-2], [3, 1e-5]],
        "dirac-wavepacket": [[2, 2e-2]],
        "unitary": [[4, 3e-2]],
        "paper": [[5, 4e-2]],
    }


def test_the_search_comes_close_to_the_exhaustive_optimum():
    from benchmarks.peers.search import SIZES, cheapest

    def error(setting):
        nx, ny, steps = setting
        return (20 / nx) ** 2 + (5 / ny) ** 2 + (3 / steps) ** 2

    found = cheapest(error, lambda nx, ny: 2, max, 1e-2)
    everything = itertools.product(SIZES, SIZES, range(2, 200, 2))
    assert error(found) <= 1e-2
    assert math.prod(found) < 1.2 * min(math.prod(s) for s in everything if error(s) <= 1e-2)
    assert cheapest(error, lambda nx, ny: 2, max, 1e-9) is None


def test_distance_is_the_l2_norm_across_grids():
    from benchmarks.peers import barrier

    coarse, fine = (
        np.stack([part(*barrier.sites(*shape)) for part in (barrier.up, barrier.down)])
        for shape in ((64, 80), (96, 72))
    )
    assert barrier.distance(coarse, 0.75 * fine) == pytest.approx(0.25, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Unitary", "Peer"])
def test_both_codes_converge_to_the_reference_at_second_order(name):
    from benchmarks.peers import barrier, wavepacket

    if name == "Peer":
        pytest.importorskip("dirac_wavepacket")
    solve = functools.partial(wavepacket.solve, getattr(wavepacket, name))
    reference = barrier.reference(96)
    errors = [barrier.distance(solve((n, n, n // 2)), reference) for n in (128, 256)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_the_deck_raced_against_kpm_meets_tight_binding():
    from benchmarks.peers import kpm

    assert kpm.largest_error(kpm.parqlb_peaks()) < 2e-3


@pytest.mark.slow
def test_the_deck_of_the_large_dos_meets_tight_binding():
    """The continuum is 5e-4 off, and one vector counts 774 states to 3.6%."""
    from benchmarks.peers import dos

    found = dos.with_parqlb("spectrum.vectors=1")
    assert found["error"] < 1e-3 and 0.5 < found["noise"] / 0.036 < 1.5


@pytest.mark.slow
def test_the_small_box_of_the_hall_race_has_its_plateaus():
    """Each is 2.7 broadenings from the level 1 or 2, whose tails there are 0.007 and cancel."""
    from benchmarks.peers import hall

    assert hall.with_parqlb(*hall.EXACT)["error"] < 0.007
