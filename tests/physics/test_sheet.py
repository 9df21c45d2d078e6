"""The Hamiltonian's coefficients: their values, their shapes and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import constants
from sheets import sheet as sample_sheet

from parqlb import InputError, Lattice, Sheet, physical
from parqlb.model.fields import point

BOX = Lattice(16, 12, 8.0)
X, Y = BOX.x(range(16)), BOX.y(range(12))


def coefficients(sheet, x, y):
    return [
        *sheet.velocity(x, y),
        *sheet.vector_potential(x, y, -1),
        *(sheet.link_phase(axis, x, y, 0.25, +1) for axis in (0, 1)),
        sheet.mass_term(x, y),
        sheet.energy_term(x, y),
        sheet.amplitude_weight(x, y),
    ]


def test_physical_units_follow_from_the_constants():
    sheet = Sheet(BOX, units=physical(9e5), b=10)
    first_level = 9e5 * np.sqrt(2 * constants.e * constants.hbar * 10) / constants.e
    assert sheet.landau_scale == pytest.approx(first_level * 1e3, rel=1e-9)
    assert sheet.units.hbar == pytest.approx(constants.hbar / constants.e * 1e18, rel=1e-9)


def dirac_point(strain, angle, valley, beta=3.37, bond=0.142):
    """The shift of a zero of the nearest-neighbour band, found by Newton's method."""
    turns = np.radians(angle + np.array([90, 210, 330]))
    bonds = bond * np.stack([np.cos(turns), np.sin(turns)], 1)
    lengths = np.linalg.norm(bonds + bonds @ strain, axis=1)
    hopping = np.exp(-beta * (lengths / bond - 1))
    zigzag = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    k = corner = valley * 4 * np.pi / (3 * np.sqrt(3) * bond) * zigzag
    for _ in range(8):
        terms = hopping * np.exp(1j * bonds @ k)
        slope = 1j * terms @ bonds
        k = k - np.linalg.solve([slope.real, slope.imag], [terms.sum().real, terms.sum().imag])
    return k - corner


@pytest.mark.parametrize("angle", [0, 17, 30, 90])
@pytest.mark.parametrize("valley", [+1, -1])
def test_pseudo_gauge_field_is_the_shift_of_the_honeycombs_dirac_point(angle, valley):
    sheet = Sheet(
        BOX,
        units=physical(),
        zigzag_angle=angle,
        ux=lambda x, y: 1e-4 * (x + 1.4 * y),
        uy=lambda x, y: -0.5e-4 * y,
    )
    shift = [part.item() for part in sheet.vector_potential(*point(1, 2), valley)]
    expected = dirac_point(1e-4 * np.array([[1, 0.7], [0.7, -0.5]]), angle, valley)
    assert_allclose(shift, expected, atol=2e-3 * np.linalg.norm(expected))


def test_natural_units_have_no_pseudo_field_without_a_bond_length():
    bump = {"height": lambda x, y: np.exp(-(x**2 + y**2) / 4)}
    assert not Sheet(BOX, **bump).pseudo_field(X, Y).any()
    assert np.abs(Sheet(BOX, bond_length=0.5, **bump).pseudo_field(X, Y)).max() > 0.01


def test_link_phase_is_exact_for_a_cubic():
    sheet = Sheet(BOX, charge=2, ax=lambda x, y: x**3 * y, b=0.3)
    assert_allclose(sheet.link_phase(0, X, Y, 0.7, +1), 2 * Y * ((X + 0.7) ** 4 - X**4) / 4)
    assert_allclose(sheet.link_phase(1, X, Y, 0.7, -1), 2 * 0.3 * X * 0.7)


@pytest.mark.parametrize("kind", ["graphene", "curved"])
def test_coefficients_have_no_axis_that_they_do_not_depend_on(kind):
    assert {c.shape for c in coefficients(Sheet(BOX, kind), X, Y)} == {(1, 1)}
    ripple = Sheet(BOX, kind, height=lambda x, y: 0.3 * np.cos(x), b=0.1)
    vxx, vxy, vyy, ax, ay, *_ = coefficients(ripple, X, Y)
    assert vxx.shape == ay.shape == (16, 1)
    assert vxy.shape == vyy.shape == ax.shape == (1, 1)


@pytest.mark.parametrize("name", ["general", "curved"])
def test_a_value_does_not_depend_on_the_array_it_is_in(name):
    sheet = sample_sheet(name)
    whole = coefficients(sheet, X, Y)
    for i, j in [(0, 0), (8, 6), (15, 3)]:
        alone = coefficients(sheet, X[[i]], Y[:, [j]])
        assert_array_equal(
            [part.item() for part in alone],
            [np.broadcast_to(part, (16, 12))[i, j] for part in whole],
        )


@pytest.mark.parametrize(
    ("arguments", "key", "words"),
    [
        ({"gxx": 2}, "surface.gxx", "kind = curved"),
        ({"kind": "curved", "height": 1, "gyy": 2}, "surface.gyy", "not both"),
        ({"kind": "curved", "uy": 0.1}, "surface.uy", "kind = graphene"),
        ({"kind": "curved", "bond_length": 0.1}, "model.bond_length", "kind = graphene"),
        ({"kind": "flat"}, "model.kind", "graphene or curved"),
        ({"bond_length": 0}, "model.bond_length", "positive"),
        ({"ax": 1e308}, "fields.ax", "larger than"),
        ({"b": np.nan}, "fields.b", "finite"),
        ({"height": lambda x, y: np.maximum(x, 0) ** 2}, "surface.height", "steep.* x = 1,"),
        ({"kind": "curved", "gxy": lambda x, y: y + 3}, "surface.gxy", "definite.* y = -2$"),
        ({"potential": lambda x, y: 1 / (x - 1)}, "fields.potential", "not finite at x = 1,"),
        ({"ay": lambda x, y: 1j * x}, "fields.ay", "must be real"),
        ({"ax": lambda x, y: x.ravel()}, "fields.ax", "broadcast"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        coefficients(Sheet(BOX, **arguments), X, Y)
    assert refusal.value.key == key
