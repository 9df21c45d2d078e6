"""Single precision against double. The sheets share one compiled kernel, but in the slow test."""

import numpy as np
import pytest
import sheets

from parqlb import InputError, Lattice, RandomState, Sheet, Simulation
from parqlb.model.sector import Sector
from parqlb.operators.field import SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels import backend as kernels
from parqlb.operators.rounding import ENERGY_SHIFT, single_error
from parqlb.operators.stencil import Stencil
from parqlb.operators.vectors import ALL_ROWS, noise, whole_block

PRECISIONS = "single", "double"


def begun(sheet, products, **stencil):
    block, stencil = whole_block(sheet.lattice.shape), Stencil(**stencil)
    backend = kernels.KernelBackend(block, stencil, 1)
    operator = backend.operator(Hamiltonian(Sector(sheet, +1), stencil))
    backend.even.write(ALL_ROWS, noise(block, 2, (1,)))
    backend.begin(operator, products, np.full((products + 1, 1), 1 / products))
    return backend, operator


@pytest.mark.parametrize(
    ("shape", "stencil"),
    [
        ((37, 29), {}),
        ((2, 29), {}),
        ((3, 3), {}),
        pytest.param((70, 29), {}, marks=pytest.mark.slow),
        ((19, 270), {"k_max": (2, 9), "wilson": 0.7}),
    ],
)
@pytest.mark.parametrize("products", [12, 1200])
def test_moments_and_filters_are_within_the_bound(shape, stencil, products):
    sheet, found = sheets.sheet("magnetic", *shape), []
    for precision in PRECISIONS:
        backend, _ = begun(sheet, products, precision=precision, **stencil)
        backend.take()
        found.append((backend.moments(), backend.filtered[0].read(ALL_ROWS)))
    (moments, filtered), (exact, of_double) = found
    bound = single_error(sheet.lattice, products)
    assert 0 < np.abs(moments - exact).max() < bound * exact[0]
    assert np.linalg.norm(filtered - of_double) < bound * np.sqrt(exact[0])


def test_an_offset_of_the_potential_costs_no_digits():
    sheet = sheets.sheet("magnetic")
    moments = []
    for offset in (0, 1e5):
        shifted = sheet.with_fields(potential=lambda x, y, by=offset: by + 0.4 * sheets.wave(x, y))
        backend, _ = begun(shifted, 120, precision="single")
        backend.take()
        moments.append(backend.moments() / backend.moments()[0])
    assert np.abs(moments[0] - moments[1]).max() < single_error(sheet.lattice, 120)


def test_the_energies_shift_by_less_than_theory_allows():
    """The first term of each unit vector is a column of H, as the kernel has it."""
    sheet, levels = sheets.sheet("magnetic", 6, 7), []
    for precision in PRECISIONS:
        backend, operator = begun(sheet, 1, precision=precision)
        columns = []
        for unit in np.eye(2 * 6 * 7):
            backend.even.write(ALL_ROWS, unit.reshape(2, 6, 7))
            backend.begin(operator, 1)
            backend.take()
            columns.append(backend.odd.read(ALL_ROWS).ravel())
        levels.append(np.linalg.eigvalsh(columns))
    assert 0 < np.abs(levels[0] - levels[1]).max() < ENERGY_SHIFT


def test_the_sums_are_in_double():
    backend, _ = begun(sheets.sheet("magnetic", 150, 149), 2, precision="single")
    backend.take()
    new, old = backend.even.read(ALL_ROWS), backend.odd.read(ALL_ROWS)
    square, overlap = np.vdot(new, new).real, np.vdot(new, old)
    assert backend.even.padded.dtype == np.float32 and new.dtype == complex
    assert backend.even.squares() == pytest.approx(square, rel=1e-13)
    assert backend.even.overlap(backend.odd) == pytest.approx(overlap, abs=1e-13 * square)
    # Each grid point's share is rounded at random, so the error falls as the root of their number.
    assert backend.progress()[0][-1, 0] == pytest.approx(square, rel=2**-23 / 150 * 3)


@pytest.mark.parametrize(("shape", "together"), [((53, 170), 2), ((149, 339), 6)])
def test_the_bits_do_not_depend_on_the_passes(monkeypatch, shape, together):
    terms = []
    for cached, expected in ((0, together), (10**9, 1)):
        monkeypatch.setattr(kernels, "_CACHED_LINES", cached)
        backend, operator = begun(sheets.sheet("magnetic", *shape), 12, precision="single")
        assert kernels.products_in_a_pass(operator.layout) == expected
        backend.take()
        terms.append([vector.read(ALL_ROWS) for vector in (backend.even, *backend.filtered)])
    assert np.array_equal(*terms)


def test_a_tightened_radius_and_a_commutator_are_those_of_double():
    sheet, radii, products = sheets.sheet("magnetic"), [], []
    for precision, dtype in zip(PRECISIONS, (np.complex64, complex), strict=True):
        backend, operator = begun(sheet, 1, precision=precision)
        radii.append(backend.tighten(operator).radius)
        vector = noise(backend.block, 2, (2,)).astype(dtype)
        backend.multiply(operator.commutator(1), vector, product := np.empty_like(vector))
        products.append(product)
    assert radii[0] == radii[1]
    error = np.linalg.norm(products[0] - products[1]) / np.linalg.norm(products[1])
    assert error < single_error(sheet.lattice, 1)


def test_it_plans_half_the_memory_and_refuses_fields_of_double():
    sheet = sheets.sheet("magnetic", 2000, 2000)
    both = (Hamiltonian(Sector(sheet, +1), Stencil(precision=each)) for each in PRECISIONS)
    single, double = (kernels.stencil_bytes(h, whole_block((2000, 2000)), 5, 1) for h in both)
    assert single / double == pytest.approx(0.5, rel=0.03)  # the margins are twice as wide
    backend, operator = begun(sheets.sheet("magnetic"), 1, precision="single")
    with pytest.raises(TypeError, match="precision"):
        operator.bind(SpinorField(kernels.stencil_layout(backend.block, Stencil())))


def test_lengths_beyond_its_range_are_refused():
    sheet = Sheet(Lattice(8, 8, 1e-20))
    assert single_error(sheet.lattice, 1) == np.inf
    with pytest.raises(InputError, match=r"run\.precision.*another unit of length"):
        begun(sheet, 1, precision="single")


@pytest.mark.parametrize("name", ["magnetic", pytest.param("column", marks=pytest.mark.slow)])
def test_an_evolution_is_within_the_bound(name):
    sheet, runs = sheets.sheet(name), []
    for precision in PRECISIONS:
        keys = {"scheme": "chebyshev", "probes": [(0, 0)], "precision": precision}
        runs.append(Simulation(sheet, RandomState(1, "K"), **keys))
        runs[-1].advance(400)
    (psi, exact), (series, of_double) = zip(*((r.psi(), r.series()) for r in runs), strict=True)
    bound = single_error(sheet.lattice, 400 * np.pi)  # no step turns a state by more than π
    assert 0 < np.linalg.norm(psi - exact) < bound * np.linalg.norm(exact)
    for key in ("autocorrelation", "norm", "probes"):
        assert np.abs(series[key] - of_double[key]).max() < bound, key
