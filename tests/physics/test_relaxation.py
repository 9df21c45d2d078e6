"""`relax = elastic` against closed forms, and against a minimisation by finite elements."""

import tracemalloc

import numpy as np
import pytest
import tight_binding as tb
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize
from surface_files import sites

from parqlb import Gaussian, InputError, Lattice, ResolutionWarning, Sheet, Simulation, load_height
from parqlb.deck import parse_deck

MODELS = ["linear", "bonds"]


def relaxed(lattice, height, **arguments):
    return Sheet(lattice, units="physical", height=height, relax="elastic", **arguments)


def bump(top, width):
    return lambda x, y: top * np.exp(-(x * x + y * y) / (2 * width**2))


@pytest.mark.parametrize("ny", [1, 16])
def test_a_ripple_relaxes_to_its_mean_strain(ny):
    lattice = Lattice(128, ny, 80)
    sheet = relaxed(lattice, lambda x, y: 2 * np.cos(np.pi * x / 20), zigzag_angle=90)
    xx, xy, yy = sheet.displacement.strain(*sites(lattice)).total
    assert xx.shape == (128, 1)
    assert_allclose(xx, (np.pi / 10) ** 2 / 4, rtol=1e-9)
    assert_allclose([xy, yy, sheet.pseudo_field(*sites(lattice))], 0, atol=1e-11)


@pytest.mark.parametrize("slope", [0.3, 1.0])
def test_the_bonds_of_a_ripple_share_its_arc_length_evenly(slope):
    lattice = Lattice(128, 1, 80)
    sheet = relaxed(
        lattice, lambda x, y: slope * np.sin(np.pi * x / 20) * 20 / np.pi, strain="bonds",
        zigzag_angle=90,
    )  # fmt: skip
    stretch = quad(lambda s: np.hypot(1, slope * np.cos(s)), 0, np.pi)[0] / np.pi
    x, y = sites(lattice)
    # Along x lies a bond, so the velocity there is its hopping, times its projected length.
    projected = stretch / np.hypot(1, slope * np.cos(np.pi * x / 20))
    expected = np.exp(-tb.BETA * (stretch - 1)) * projected
    assert_allclose(sheet.velocity(x, y)[0], expected, atol=2e-5 * slope**2)
    assert np.abs(sheet.pseudo_field(x, y)).max() * sheet.units.field_scale < 1e-3


def test_an_oblique_ripple_is_uniform_too():
    lattice = Lattice(48, 32, 60, 40)
    sheet = relaxed(lattice, lambda x, y: np.sin(2 * np.pi * (x / 30 - y / 40)))
    kx, ky = 2 * np.pi / 30, -2 * np.pi / 40
    strain = sheet.displacement.strain(*sites(lattice)).total
    for found, expected in zip(strain, (kx * kx, kx * ky, ky * ky), strict=True):
        assert_allclose(found, expected / 4, rtol=1e-9)


@pytest.mark.parametrize("ratio", [0.17, 0.45])
def test_a_gaussian_bump_relaxes_to_the_closed_form(ratio):
    """In an endless sheet, with s = r²/w² and c = (top/w)², Airy's function gives the stresses

        σ_rr = c (1 − e^−s) / 8s        σ_θθ = c e^−s / 4 − σ_rr

    over Young's modulus. A box that keeps its size adds a uniform strain. The shear of the bump's
    images cancels at its centre, and grows like r² / L⁴.
    """
    top, width, box = 3.0, 10.0, 400.0
    sheet = relaxed(Lattice(128, 128, box), bump(top, width), poisson_ratio=ratio)
    x, y = np.linspace(-25, 25, 20)[:, None], np.linspace(-21, 23, 14)[None, :]
    s, c, angle = (x * x + y * y) / width**2, (top / width) ** 2, np.arctan2(y, x)
    radial = c * -np.expm1(-s) / (8 * s)
    hoop = c * np.exp(-s) / 4 - radial
    mean = (1 - ratio) * (radial + hoop) / 2 + (1 + ratio) * np.pi * top**2 / (8 * box**2)
    split = (1 + ratio) * (radial - hoop) / 2
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    expected = mean + split * cos, split * sin, mean - split * cos
    images = 3 * 3.15 * (1 + ratio) * top**2 / 8 * (x * x + y * y).max() / box**4
    assert_allclose(sheet.displacement.strain(x, y).total, expected, atol=images + 2e-5 * c)


def test_the_bonds_of_a_steep_bump_are_those_of_the_least_energy():
    """Triangles of a mesh, whose corners slide on the surface, with scipy's minimiser."""
    box, n, ratio, stretch = 40.0, 64, 0.17, 0.01
    k, step = 2 * np.pi / box, box / n

    def surface(x, y):
        shape = 2.2 * np.cos(k * x) * np.cos(k * y) + 1.5 * np.sin(k * (x + y))
        hx = k * (-2.2 * np.sin(k * x) * np.cos(k * y) + 1.5 * np.cos(k * (x + y)))
        hy = k * (-2.2 * np.cos(k * x) * np.sin(k * y) + 1.5 * np.cos(k * (x + y)))
        return shape, hx, hy

    grid = np.indices((n, n)) * step - box / 2
    rest = np.array([[1 / (1 + stretch), 0], [0, 1]]) * step  # the sides of a triangle

    def tangents(moves, side):
        corners = np.array([*moves, surface(*(grid + moves))[0]])
        edges = np.array([side * (np.roll(corners, -side, axis) - corners) for axis in (1, 2)])
        edges[0, 0] += step
        edges[1, 1] += step
        return edges / np.diag(rest)[:, None, None, None]

    def green(tangent):
        return (np.einsum("aixy,bixy->abxy", tangent, tangent) - np.eye(2)[..., None, None]) / 2

    def energy(flat):
        moves, total, pull = flat.reshape(2, n, n), 0.0, np.zeros((3, n, n))
        for side in (1, -1):
            tangent = tangents(moves, side)
            strain = green(tangent)
            stress = (1 - ratio) * strain + ratio * np.trace(strain) * np.eye(2)[..., None, None]
            total += np.sum(stress * strain) / 2
            for axis, force in enumerate(np.einsum("abxy,bixy->aixy", stress, tangent)):
                pull += side * (np.roll(force, side, axis + 1) - force) / rest[axis, axis]
        return total, (pull[:2] + pull[2] * np.array(surface(*(grid + moves))[1:])).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-7}
    moves = minimize(energy, np.zeros(2 * n * n), jac=True, method="L-BFGS-B", options=options).x
    moves = moves.reshape(2, n, n)
    strain = green((tangents(moves, 1) + tangents(moves, -1)) / 2)
    sheet = relaxed(
        Lattice(32, 32, box), lambda x, y: surface(x, y)[0], strain="bonds",
        ux=lambda x, y: stretch * x,
    )  # fmt: skip
    found = sheet.displacement.bonds(*(grid + moves)).hoppings
    for hopping, turn in zip(found, np.radians([90, 210, 330]), strict=True):
        bond = np.array([np.cos(turn), np.sin(turn)])
        expected = np.sqrt(1 + 2 * np.einsum("a,abxy,b->xy", bond, strain, bond)) - 1
        # The mesh is of second order, for a strain with the wave number 2√2 k.
        bound = (2 * np.sqrt(2) * k * step) ** 2 / 6 * np.abs(strain).max()
        assert_allclose(-np.log(hopping) / tb.BETA, expected, atol=bound)


@pytest.mark.parametrize("model", MODELS)
def test_a_file_and_a_finer_lattice_relax_like_the_formula(model, tmp_path):
    coarse, fine, height = Lattice(32, 32, 120), Lattice(160, 160, 120), bump(2, 12)
    np.save(tmp_path / "bump.npy", height(*sites(fine)))
    options = {"file_z_unit": "nm", "file_orientation": "ij"}
    from_file = load_height(tmp_path / "bump.npy", coarse, "physical", **options)
    expected, *others = (
        relaxed(lattice, surface, strain=model).pseudo_field(*sites(coarse))
        for lattice, surface in ((coarse, height), (fine, height), (coarse, from_file))
    )
    for found in others:
        assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_random_ripples_come_to_rest():
    text = "[lattice]\nnx=64\nny=64\nlx=100\n[model]\nunits=physical\n[run]\ntime=1\n"
    text += "[initial]\nkind=point\n[surface]\nripple_rms=0.3\nripple_length=12\n"
    pinned, free = (parse_deck(text + more).sheet() for more in ("", "relax = elastic"))
    x, y = sites(pinned.lattice)
    # A relaxed sheet has no force on it: the divergence of its stress vanishes.
    k = 2j * np.pi * np.fft.fftfreq(64, 100 / 64)

    def force(sheet):
        xx, xy, yy = np.fft.fft2(sheet.displacement.strain(x, y).total)
        along_x = k[:, None] * (xx + 0.17 * yy) + k * 0.83 * xy
        along_y = k * (yy + 0.17 * xx) + k[:, None] * 0.83 * xy
        return np.linalg.norm([along_x, along_y])

    assert force(free) < 1e-4 * force(pinned)
    # It has the same curvature as the pinned one, so only displacements tell them apart.
    xx, xy, yy = np.fft.fft2(free.displacement.strain(x, y).in_plane)
    terms = k**2 * xx, k[:, None] ** 2 * yy, -2 * k[:, None] * k * xy
    assert np.linalg.norm(sum(terms)) < 1e-3 * np.linalg.norm(terms[2])


def test_a_surface_that_does_not_join_up_gets_a_warning():
    lattice = Lattice(32, 32, 60)
    with pytest.warns(ResolutionWarning, match="slopes do not join up"):
        Simulation(relaxed(lattice, lambda x, y: bump(2, 12)(x - 20, y)), Gaussian(8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ux": lambda x, y: np.sin(x / 9) / 10}, "surface.ux: .*can only be a uniform strain"),
        ({"poisson_ratio": 1}, "between −1 and 1"),
        ({"kind": "curved"}, "belongs to kind = graphene"),
    ],
)
def test_what_cannot_relax_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        relaxed(Lattice(32, 32, 60), bump(1, 6), **arguments)


@pytest.mark.parametrize("strain", MODELS)
def test_a_grid_is_refused_if_it_needs_more_memory_than_the_node_has(strain, monkeypatch):
    def relax(memory):
        monkeypatch.setattr("parqlb.model.strain.relaxation.memory_of_node", lambda: memory)
        return relaxed(Lattice(32, 32, 100), bump(0.3, 2), strain=strain).strain_summary()

    relax(2**40)  # so that no import is counted
    tracemalloc.start()
    summary = relax(2**40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relax(1.2 * peak) == summary
    with pytest.raises(InputError, match=r"surface.relax.* GiB on rank 0.*smoothing"):
        relax(0.9 * peak)
