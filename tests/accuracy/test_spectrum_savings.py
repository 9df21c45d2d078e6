"""A spectrum on a chosen grid saves products in several ways, and its errors still hold."""

import math
from dataclasses import replace

import numpy as np
import pytest

import parqlb
from parqlb import Lattice, Sheet
from parqlb.kinds.spectrum.recurrences import Recurrences

SIDE, QUANTA = 16, 8
FIELD = 2 * math.pi * QUANTA / SIDE**2
KEYS = {"broadening": 0.1, "energy_range": (-1, 1), "k_grid": (1, 1)}


def waves(x, y):
    return 0.2 * np.cos(2 * np.pi * (x + 2 * y) / SIDE + 0.4) + 0.1 * np.sin(2 * np.pi * x / SIDE)


def torus(**fields):
    return Sheet(Lattice(lx=SIDE, boundary="magnetic"), b=FIELD, **fields)


@pytest.fixture
def begun(monkeypatch):
    """The grid and the job of each recurrence that is begun."""
    jobs, begin = [], Recurrences.begin

    def noting(self, job):
        jobs.append((self.backend.block.shape, job))
        begin(self, job)

    monkeypatch.setattr(Recurrences, "begin", noting)
    return jobs


def test_a_shorter_series_states_the_ripples_that_it_leaves():
    keys = KEYS | {"vectors": 2, "valley": "K"}
    found = parqlb.spectrum(torus(), **keys)
    keys |= {name: found.attributes[name] for name in ("k_max", "wilson")}
    whole = parqlb.spectrum(torus().on_grid(len(found.x), len(found.y)), verify=False, **keys)
    assert found.traces.least_broadening > 0.1 >= whole.traces.least_broadening
    share = np.abs(found.dos - whole.dos).max() / whole.dos.max()
    as_if_exact = replace(found.traces, basis=np.array(2), ldos_moments=np.zeros((0, 1, 2, 8)))
    noiseless = as_if_exact.curves((-1, 1), 0.1)["dos_error"]
    assert 1e-5 < share < noiseless.max() / whole.dos.max() < 0.1 * 0.01
    assert found.broadened(0.3).broadened(0.1).dos == pytest.approx(found.dos)


def test_a_given_grid_is_checked_with_the_first_vectors_of_its_run(begun):
    sheet = torus(potential=waves).on_grid(8, 8)
    with pytest.warns(Warning, match="too coarse"):
        parqlb.spectrum(sheet, vectors=3, accuracy=0.01, **KEYS)
    assert sum(shape == (8, 8) for shape, _ in begun) == 2 * 3


def test_a_run_goes_on_from_its_pilot_and_has_the_same_numbers(begun, monkeypatch):
    sheet = Sheet(Lattice(lx=3 * SIDE), potential=waves)
    found = parqlb.spectrum(sheet, vectors=4, **KEYS)
    own = [job.vector for shape, job in begun if shape == (len(found.x), len(found.y))]
    assert own == [0, 1, 2, 3]
    monkeypatch.setattr("parqlb.kinds.spectrum.first_vectors.shares_vectors", lambda _: False)
    np.testing.assert_array_equal(parqlb.spectrum(sheet, vectors=4, **KEYS).dos, found.dos)


@pytest.mark.parametrize("mass", [0, 0.2])
def test_a_line_is_tried_at_a_few_points_and_mirrored_if_there_is_no_mass(begun, mass):
    sheet, keys = torus(potential=waves, mass=mass), KEYS | {"vectors": 0, "line_points": 13}
    found = parqlb.spectrum(sheet, line=[(-7, -2), (6, 3)], **keys)
    shape = len(found.x), len(found.y)
    assert max(job.point for grid, job in begun if grid != shape) < 5
    assert {job.valley for _, job in begun} == ({0, 1} if mass else {0})
    fine = parqlb.spectrum(sheet.on_grid(40, 40), line=[(-7, -2), (6, 3)], verify=False, **keys)
    assert (np.abs(found.ldos - fine.ldos) <= found.ldos_error + fine.ldos_error).all()
    assert found.ldos_error.max() < 0.01 * found.ldos.max()
