"""Densities of states against closed forms, a Fourier solution and tight binding; their errors."""

import functools
import math
import warnings

import bump
import numpy as np
import pytest
import sheets
import spectral
import tight_binding as tb
from round_dot import dot_levels

import parqlb
from parqlb import InputError, Lattice, ResolutionWarning, Sheet
from parqlb.methods.moments import TRUNCATION
from parqlb.operators.kernels import backend as stencil
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World

VALLEYS = "K", "Kp"
# These boxes are small and these grids coarse on purpose. tests/accuracy/ has the measured check.
pytestmark = pytest.mark.usefixtures("unchecked")


def lines(energies, levels, broadening):
    """Of shape (levels, energies)."""
    offsets = np.subtract.outer(levels, energies) / broadening
    return np.exp(-(offsets**2) / 2) / (math.sqrt(2 * math.pi) * broadening)


def torus(sites, quanta):
    """Its first Landau level is at 1."""
    lattice = Lattice(sites, sites, math.sqrt(4 * math.pi * quanta), 0, "magnetic", "magnetic")
    return Sheet(lattice, b=0.5)


def warned(sheet, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResolutionWarning)
        found = parqlb.spectrum(sheet, **keys)
    assert found.warnings == [str(each.message) for each in caught]
    return found, " ".join(found.warnings)


@functools.cache
def diagonalised(name, valley, shape=(14, 12)):
    sheet = sheets.sheet(name, *shape)
    levels, states = np.linalg.eigh(parqlb.hamiltonian(sheet, valley).toarray())
    return sheet, levels, np.abs(states.reshape(2, *shape, -1)) ** 2 / sheet.lattice.cell_area


def test_a_whole_basis_counts_the_flux_quanta_of_each_level_exactly():
    found, text = warned(torus(16, 5), broadening=0.04, energy_range=(-1.2, 1.2), vectors=10**6)
    assert not text and found.attributes["vectors"] == 2 * 16 * 16
    for valley in VALLEYS:
        for level in (-1, 0, 1):
            count, error = found.states_between(level - 0.2, level + 0.2, valley)
            assert count == pytest.approx(5, abs=5 * TRUNCATION) and error < 1e-3


def test_the_zero_level_lies_on_one_sublattice_everywhere_between_the_sites():
    sheet, broadening = torus(32, 20), 0.1
    half = sheet.lattice.lx / 2
    points = [(0.123, -0.4), (half - 0.1, 3.21), (-half, half - 0.2), (2.2, -half + 0.01)]
    found = parqlb.spectrum(
        sheet, broadening=broadening, energy_range=(0, 1), points=points, vectors=0
    )
    peak = 0.5 / (2 * math.pi) * lines(0, 0, broadening)
    assert np.isnan(found.dos).all()
    np.testing.assert_allclose(
        found.ldos[..., 0] / peak, [[[0, 1], [1, 0]]] * 4, atol=2 * TRUNCATION
    )


def test_the_ldos_of_the_zero_level_between_the_sites_is_the_same_in_an_odd_gauge():
    """A pure gauge turns the phase by about a radian in a cell, along x and along y."""
    side, broadening = math.sqrt(4 * math.pi * 12), 0.15  # enough quanta for an even density

    def gauge(x, y):  # ∂χ/∂x and ∂χ/∂y alike
        return 2 * np.cos(2 * np.pi * (x + y) / side) + 4 * np.pi / side

    # Zeros on every site, with nx > ny, let it share the kernel of the sheet "magnetic".
    lattice = Lattice(32, 30, side, side, "magnetic", "magnetic")
    sheet = Sheet(lattice, b=0.5, ax=gauge, ay=gauge, potential=lambda x, y: 0 * x * y)
    points = [(0.123, -0.27), (side / 2 - 0.1, 1.1), (-1.4, 0.15 - side / 2)]
    keys = {"energy_range": (0, 0.1), "points": points, "vectors": 0, "valley": "K"}
    found = parqlb.spectrum(sheet, broadening=broadening, **keys)
    peak = 0.5 / (2 * math.pi) * lines(0, 0, broadening)
    np.testing.assert_allclose(found.ldos[:, 0, :, 0] / peak, [[0, 1]] * 3, atol=2 * TRUNCATION)


@pytest.mark.slow
def test_the_ldos_between_the_sites_is_that_of_a_fourier_solution():
    """Every field varies, and the points are sites of the reference alone."""
    shape, broadening = (27, 21), 0.1
    exact = bump.solver("graphene", -1, shape)
    basis = np.eye(2 * math.prod(shape), dtype=complex).reshape(-1, 2, *shape)
    levels, states = np.linalg.eigh(np.array([exact.hamiltonian(v).ravel() for v in basis]).T)
    sites = (13, 15, 1), (10, 8, 20)
    points = np.column_stack([exact.x[sites], exact.y[sites]])
    found = parqlb.spectrum(
        bump.sheet("graphene", (56, 44)),
        broadening=broadening,
        energy_range=(-0.3, 0.3),
        points=points,
        vectors=0,
        valley="Kp",
    )
    weights = np.abs(states.reshape(2, *shape, -1)[:, sites[0], sites[1]]) ** 2 / exact.cell_area
    expected = (weights @ lines(found.energy, levels, broadening)).swapaxes(0, 1)
    # The reference's own cells limit this; the nearest site would be off by several percent.
    assert np.abs(found.ldos[:, 0] - expected).max() < 2e-3 * expected.max()


@pytest.mark.parametrize("name", ["magnetic", pytest.param("curved", marks=pytest.mark.slow)])
def test_a_whole_basis_gives_the_curves_and_maps_of_the_matrix(name):
    sheet = diagonalised(name, "K")[0]
    line = [(sheet.lattice.x(i).item(), sheet.lattice.y(5).item()) for i in (2, 10)]
    keys = {"line": line, "line_points": 3, "map_energies": [0.7, -0.2], "vectors": 336}
    found = parqlb.spectrum(sheet, broadening=0.15, energy_range=(-5, 5), **keys)
    for v, valley in enumerate(VALLEYS):
        _, levels, weights = diagonalised(name, valley)
        curves = lines(found.energy, levels, 0.15)
        assert np.all(np.abs(found.dos[v] - curves.sum(axis=0)) < found.dos_error[v])
        assert found.dos_error[v].max() < 2 * TRUNCATION * found.dos[v].max()
        ldos = (weights[:, 2:11:4, 5] @ curves).swapaxes(0, 1)
        assert np.abs(found.ldos[:, v] - ldos).max() < TRUNCATION * ldos.max()
        maps = np.moveaxis(weights @ lines([0.7, -0.2], levels, 0.15), -1, 0)
        assert np.all(np.abs(found.ldos_map[:, v] - maps) < found.ldos_map_error[:, v])


@pytest.mark.parametrize(
    "vectors",
    [1, 2, 8, pytest.param(100, marks=pytest.mark.slow)],
    ids=lambda n: f"{n} vectors",
)
def test_two_in_three_values_lie_within_their_errors(vectors):
    """Each seed has over 20 independent values of each kind, so 40 scatter by 0.016 at most."""
    sheet, levels, weights = diagonalised("magnetic", "K")
    energies, within = [-2.5, -1.5, 1.2, 2.2], []
    keys = {"broadening": 0.08, "energy_range": (-3, 3), "map_energies": energies, "valley": "K"}
    maps = np.moveaxis(weights @ lines(energies, levels, 0.08), -1, 0)
    for seed in range(40):
        found = parqlb.spectrum(sheet, vectors=vectors, seed=seed, **keys)
        dos = lines(found.energy, levels, 0.08).sum(axis=0)
        of_dos = np.abs(found.dos[0] - dos) < found.dos_error[0]
        of_maps = np.abs(found.ldos_map[:, 0] - maps) < found.ldos_map_error[:, 0]
        within.append([of_dos.mean(), of_maps.mean()])
    of_maps = 0.683 if vectors > 1 else math.exp(-0.5)  # one speckle is over half of its mean
    assert np.mean(within, axis=0) == pytest.approx([0.683, of_maps], abs=0.05)


def test_a_few_vectors_that_agree_by_chance_claim_no_small_error():
    """With the variance known, 0.3% would be 3 errors off; it is known only as well as the DOS.

    So the range leaves out the ends of the spectrum, where a Gaussian holds less than one state.
    """
    sheet, levels, _ = diagonalised("magnetic", "K")
    misses = []
    for seed in range(20):
        keys = {"energy_range": (-2.4, 2.4), "vectors": 2, "seed": seed, "valley": "K"}
        found = parqlb.spectrum(sheet, broadening=0.1, **keys)
        misses.append((found.dos[0] - lines(found.energy, levels, 0.1).sum(0)) / found.dos_error[0])
    assert np.mean(np.abs(misses) > 3) < 0.02 and np.abs(misses).max() < 10


def test_six_products_in_a_pass_give_the_curves_and_maps_of_one_at_a_time(monkeypatch):
    keys = {"broadening": 1.5, "energy_range": (-2, 2), "vectors": 1, "map_energies": [-1, 3]}
    sheet = sheets.sheet("magnetic", 150, 149)
    plain = parqlb.spectrum(sheet, valley="K", **keys)
    monkeypatch.setattr(stencil, "_CACHED_LINES", 0)
    layout = stencil.stencil_layout(decompose((150, 149), World()), stencil.Stencil())
    assert stencil.products_in_a_pass(layout) == 6
    blocked = parqlb.spectrum(sheet, valley="K", **keys)
    for name in ("dos", "ldos_map"):
        expected = np.asarray(getattr(plain, name))
        assert np.abs(getattr(blocked, name) - expected).max() < 1e-12 * expected.max()


def test_without_a_field_time_reversal_gives_the_other_valleys_ldos():
    sheet = bump.sheet("graphene", (20, 16), ax=None, ay=None)
    keys = {"broadening": 0.1, "energy_range": (-0.5, 0.5), "points": (3.3, 1.1), "vectors": 0}
    both, alone = (parqlb.spectrum(sheet, valley=valley, **keys) for valley in ("both", "Kp"))
    np.testing.assert_allclose(
        both.ldos[:, 1], alone.ldos[:, 0], atol=2 * TRUNCATION * both.ldos.max()
    )


@pytest.mark.slow
def test_an_open_sheet_has_no_floor_between_its_levels():
    """The layers hold the orbits that touch the edge, and are left out."""
    lattice = Lattice(72, 72, 36, 0, "absorbing", "absorbing", absorber_width=9)
    keys = {"broadening": 0.05, "energy_range": (-0.2, 1.2), "valley": "K", "points": (1, 2)}
    found, text = warned(Sheet(lattice, b=0.5), vectors=8, map_energies=[0.5], **keys)
    assert not text and found.attributes["area"] == 18 * 18
    for level in (0, 1):
        count, error = found.states_between(level - 0.2, level + 0.2)
        assert abs(count - 0.5 * 18 * 18 / (2 * math.pi)) < 3 * error < 6
    gap = np.abs(found.energy - 0.5) < 0.2
    assert found.dos[0, gap].max() < 1e-4 * found.dos.max()
    assert found.ldos[..., gap].max() < 1e-4 * found.ldos.max()
    assert found.ldos_map[..., 18:54, 18:54].max() < 1e-3 * found.ldos.max()


@pytest.mark.slow
def test_a_flake_has_the_levels_of_its_wall():
    sheet = Sheet(Lattice(48, 48, 3), scalar_potential=lambda x, y: -12 * (np.hypot(x, y) > 1))
    found, text = warned(sheet, broadening=0.1, energy_range=(-2, 2), vectors=0, points=(0, 0))
    assert not text
    lowest = min(level for level in dot_levels(1, 12, 2) if level > 0)
    on_a = found.ldos[0, 0, 0]
    assert found.energy @ on_a / on_a.sum() == pytest.approx(lowest, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("box", "keys", "words"),
    [
        (("periodic", "periodic"), {}, "Use boundary = magnetic for a uniform b"),
        (("absorbing", "absorbing"), {}, "set absorber_width = "),
        (
            ("periodic", "periodic"),
            {"vectors": 0, "points": (14, 0)},
            "jump in the vector potential",
        ),
        (("periodic", "periodic"), {"vectors": 0, "points": (0, 14)}, None),
        (("absorbing", "absorbing"), {"vectors": 0, "points": (0, 0)}, None),
    ],
)
def test_an_edge_that_shows_in_the_densities_is_named(box, keys, words):
    keys = {"broadening": 0.1, "energy_range": (-1, 1), "vectors": 1, "valley": "K"} | keys
    _, text = warned(Sheet(Lattice(48, 48, 32, 0, *box), b=0.5), **keys)
    assert words in text if words else not text


@pytest.mark.parametrize("potential", [5.0, 12345.0])
def test_the_default_range_is_one_that_the_lattice_resolves(potential):
    sheet = Sheet(Lattice(200, 1, 100), potential=potential)
    found, text = warned(sheet, broadening=0.1, vectors=400, valley="K", k_grid=1)
    assert not text and found.energy[0] < potential - 1.5 and found.energy[-1] > potential + 1.5
    assert np.abs(found.dos * math.pi / 100 - 1).max() < 0.01


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"broadening": 0}, "spectrum.broadening"),
        ({"energy_range": (1, -1)}, "spectrum.energy_range"),
        ({"energy_range": 1}, "spectrum.energy_range"),
        ({"energy_range": (-1e200, 1e200)}, "spectrum.energy_range"),
        ({"energy_range": (-1e9, 1e9)}, "spectrum.energy_range"),
        ({"broadening": 1e-300}, "spectrum.broadening"),
        ({"vectors": 1.5}, "spectrum.vectors"),
        ({"vectors": 0}, "spectrum.vectors"),
        ({"vectors": 0, "points": (0, 0), "map_energies": 1}, "spectrum.vectors"),
        ({"points": (9, 0)}, "spectrum.points"),
        ({"line": (0, 0)}, "spectrum.line"),
        ({"map_energies": [np.nan]}, "spectrum.map_energies"),
        ({"valley": "K2"}, "run.valley"),
        ({"order": 5}, "model.order"),
    ],
)
def test_a_bad_argument_is_named(keys, key):
    with pytest.raises(InputError) as caught:
        parqlb.spectrum(Sheet(Lattice(8, 8, 8)), **{"broadening": 0.1} | keys)
    assert caught.value.key == key


@pytest.mark.slow
def test_the_map_of_a_bump_is_that_of_tight_binding():
    """Both are on the same torus, whose cells along zigzag put the Dirac points on its waves."""
    width, slope, energy, broadening = 5.0, 0.15, 150.0, 40.0

    def height(x, y):
        return slope * width * math.sqrt(math.e / 2) * np.exp(-(x * x + y * y) / width**2)

    atoms = tb.rectangle(123, 70)
    lx, ly = atoms.periods.diagonal()
    levels, states = tb.states_near(tb.hamiltonian(atoms.moved(height=height)).real, energy, 72)
    assert levels[-1] > energy + 5 * broadening
    expected = np.abs(states) ** 2 @ lines(energy, levels, broadening) * len(states) / (2 * lx * ly)

    units = parqlb.physical(tb.FERMI_VELOCITY)
    sheet = Sheet(Lattice(32, 32, lx, ly), units=units, height=height, strain="bonds")
    keys = {"energy_range": (0, 200), "map_energies": energy, "vectors": 2048, "valley": "K"}
    in_both_valleys = 2 * parqlb.spectrum(sheet, broadening=broadening, **keys).ldos_map[0, 0]
    for sublattice, on_sites in enumerate(in_both_valleys):
        own = atoms.sublattices == sublattice
        fine = spectral.interpolate(on_sites, (1024, 1024))
        i, j = np.rint((atoms.positions[own, :2] / (lx, ly) + 0.5) * 1024).astype(int).T % 1024
        miss = np.abs(fine[i, j] - expected[own]).max() / np.ptp(expected[own])
        assert np.ptp(expected[own]) > 0.2 * expected.mean()
        assert miss < 0.03
