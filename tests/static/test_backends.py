"""The kernels and the sparse backend are twins, and small problems compile nothing."""

import math

import numpy as np
import pytest
import sheets
from launch import ROOT, python
from small_run import command
from static_runs import DECKS, assert_same_results

from parqlb.kinds import static_setup
from parqlb.kinds.eigenstates import plan as search_plan
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.sparse import SparseBackend
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import whole_block

WITH_BACKEND = """if True:
    import runpy, sys
    from parqlb.kinds import static_setup
    from parqlb.kinds.conductivity import plan
    static_setup.SPARSE_SITE_PRODUCTS, plan._LONG_SECONDS = float(sys.argv.pop(1)), 0
    runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""
KERNELS, SPARSE = 0, math.inf


@pytest.fixture
def deck(tmp_path, name):
    (path := tmp_path / "deck.ini").write_text(DECKS[name])
    return path


@pytest.mark.parametrize("name", ["spectrum", "conductivity", "eigenstates"])
def test_both_backends_give_the_same_results(deck, tmp_path, monkeypatch):
    monkeypatch.setattr(search_plan, "_DENSE_WORK", 0)  # or LAPACK would find the eigenstates
    used = set()
    for limit in (KERNELS, SPARSE):

        def backend(*arguments, choose=static_setup.StaticSetup.backend, **keys):
            used.add(type(found := choose(*arguments, **keys)))
            return found

        with monkeypatch.context() as patch:
            patch.setattr(static_setup, "SPARSE_SITE_PRODUCTS", limit)
            patch.setattr(static_setup.StaticSetup, "backend", backend)
            command(deck, "lattice.nx=17", "lattice.ny=15", "-o", tmp_path / str(limit))
    assert len(used) == 2
    assert_same_results(tmp_path / str(SPARSE), tmp_path / str(KERNELS))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stops"), [("spectrum", (37, 101)), ("conductivity", (4, 23))])
def test_each_backend_resumes_the_other_on_other_ranks(deck, tmp_path, name, stops):
    keys = deck, f"{name}.vectors=2", "output.checkpoint_every=10"  # a stop is heard at each

    def run(limit, stop, **options):
        script, run = ROOT / "tests/interrupted_command.py", tmp_path / "run"
        arguments = limit, script, "SIGUSR1", stop, *keys, "-o", run, "--resume"
        return python("-c", WITH_BACKEND, *arguments, **options).stdout

    run(KERNELS, stops[0], ranks=4, status=75)
    assert "resuming from step" in run(SPARSE, stops[1], ranks=3, status=75)
    assert "resuming from step" in run(KERNELS, 10**6, ranks=2)
    command(*keys, "-o", tmp_path / "whole")
    assert_same_results(tmp_path / "run", tmp_path / "whole")


def test_small_problems_of_the_static_kinds_compile_nothing(tmp_path):
    code = """if True:
        import sys, parqlb, sheets
        sheet, ends = sheets.sheet("magnetic", 14, 12), (-0.5, 0.5)
        parqlb.spectrum(sheet, broadening=0.3, energy_range=ends, vectors=2, map_energies=0.1)
        parqlb.conductivity(sheet, broadening=0.5, energy_range=ends, vectors=2)
        parqlb.eigenstates(sheet, energy_range=ends)
        print(*sys.modules)
    """
    loaded = python("-c", code, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout.split()
    assert "parqlb.operators.sparse" in loaded and "numba" not in loaded


def test_a_radius_that_is_too_small_is_given_up_early(monkeypatch):
    sheet, products = sheets.sheet("magnetic", 9, 7), []
    backend = SparseBackend(whole_block((9, 7)), 2, 0)
    operator = backend.operator(Hamiltonian(Sector(sheet, +1), Stencil()))
    needed = np.abs(np.linalg.eigvalsh(operator.matrix.toarray()) - operator.centre).max()
    operator.radius, operator.likely_radius = 2 * needed, 0.8 * needed
    take = backend._take
    monkeypatch.setattr(backend, "_take", lambda some: (products.extend(some), take(some)))
    assert needed < backend.tighten(operator).radius < 1.02 * 1.08 * needed
    assert products.count(0) == 4 and products.count(max(products)) == 1  # three trials have failed
