"""The transmission against closed forms, mode matching, an ODE solver and tight binding."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from numpy import abs, clip, cos, exp, pi
from scipy.integrate import solve_ivp

from parqlb import Lattice, ResolutionWarning, Sheet, physical, transmission
from parqlb.deck import parse_deck

CASES = json.loads(Path(__file__).with_name("transmission_reference.json").read_text())["cases"]
ROUND_OFF = 1e-9  # where the fields are constant between jumps, which are placed to 1e-13


def layers(energy, ky, *regions, valley=1):
    """T through regions of (length, U, M, 𝒜_y), by matching plane waves. The ends are leads."""

    def waves(potential, mass, shift):
        kinetic, across = energy - potential, valley * (ky - shift)
        along = np.sqrt(kinetic**2 - mass**2 - across**2 + 0j)
        along = along * np.array([1, -1]) * (np.sign(kinetic) if along.real else 1)
        return along, np.array([[kinetic + mass] * 2, along + 1j * across])

    def current(spinor):
        return 2 * (spinor[0].conjugate() * spinor[1]).real

    (along, left), (_, right) = waves(*regions[0][1:]), waves(*regions[-1][1:])
    if not along[0].real:
        return 0.0
    spinor = right[:, 0]
    for length, *fields in regions[-2:0:-1]:
        along, basis = waves(*fields)
        spinor = basis @ (exp(-1j * along * length) * np.linalg.solve(basis, spinor))
    return current(right[:, 0]) / current(left[:, 0] * np.linalg.solve(left, spinor)[0])


def barrier(energy, ky, height, length):
    """Katsnelson, Novoselov and Geim's closed form, for any ratio of the height to the energy."""
    inside = np.sqrt((energy - height) ** 2 - ky**2 + 0j)
    reflected = (height * ky * length * abs(np.sinc(inside * length / pi))) ** 2
    return np.where(abs(ky) < abs(energy), 1 / (1 + reflected / (energy**2 - ky**2)), 0)


def hill(x, y):
    return exp(-((x - 0.3) ** 2 + (y + 0.4) ** 2) / 2)


def assert_within_errors(found, expected, slack=0.0):
    missed = abs(found.transmission - expected).max(axis=-1)
    assert np.all(missed <= found.transmission_error + slack), (missed, found.transmission_error)
    assert found.transmission_error.max() <= found.attributes["tolerance"]


def reference_case(case, strain):
    """The transmissions of its modes, and the reference's of each model."""
    height = case["height"]
    if is_bubble := "y" in height:
        height = " + ".join(height.replace("y", f"(y + {n} * ly)") for n in (-1, 0, 1))
    sheet = parse_deck(
        f"[lattice]\nnx = 64\nny = {64 if is_bubble else 1}\nlx = {2 * case['xmax']}\n"
        f"ly = {case['ly']}\n[model]\nunits = physical\nfermi_velocity = 906091\n"
        f"strain = {strain}\nzigzag_angle = {case['zigzag_angle']}\n[surface]\nheight = {height}\n"
        f"[fields]\npotential = {case['potential']}\n"
        "[run]\nkind = transmission\n[transmission]\nenergies = 0\n"
    ).sheet()
    found = transmission(sheet, energies=[each["energy"] for each in case["results"]])
    numbers = np.rint(found.ky * case["ly"] / (2 * pi))
    expected = {
        model: np.zeros_like(found.transmission) for model in ("continuum", "tight_binding")
    }
    for row, each in enumerate(case["results"]):
        assert numbers[np.isfinite(found.angle[0, row])].tolist() == each["m"]
        for model, table in expected.items():
            table[:, row, np.isin(numbers, each["m"])] = each[model]["K"], each[model]["Kp"]
    return found, expected


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_mode_and_valley_of_the_reference(case):
    found, expected = reference_case(case, "linear")
    # The reference has six decimals, and its v_F has six digits.
    assert_within_errors(found, expected["continuum"], slack=3e-6)
    assert found.unitarity.max() < 1e-8


def test_the_bonds_bring_a_steep_fold_nearer_to_tight_binding():
    (case,) = (each for each in CASES if each["name"] == "fold")
    misses = []
    for strain in ("linear", "bonds"):
        found, expected = reference_case(case, strain)
        misses.append(abs(found.conductance - expected["tight_binding"].sum(axis=-1)).max())
    assert misses[1] < misses[0] / 2


@pytest.mark.parametrize("nx", [7, 500])
def test_a_sharp_barrier_at_all_angles(nx):
    sheet = Sheet(Lattice(nx, 1, 40), potential=lambda x, y: 2.0 * (abs(x - 0.123) < 15))
    found = transmission(sheet, energies=[0.8, -0.5, 2.0, 3.1])
    assert 380 < np.isfinite(found.angle[0, 3]).sum() < 420
    assert_within_errors(found, barrier(found.energy[:, None], found.ky, 2.0, 30), ROUND_OFF)
    is_open = np.isfinite(found.angle[0])
    # A hole moves against its momentum.
    sines = (found.ky / found.energy[:, None])[is_open]
    assert np.sin(np.radians(found.angle[0][is_open])) == pytest.approx(sines)


def test_undoped_graphene_between_doped_leads():
    sheet = Sheet(Lattice(16, 1, 1.2, 40), potential=lambda x, y: -500.0 * (abs(x) > 0.5))
    found = transmission(sheet, energies=[0])
    # Leads of finite doping change both by about (k_F L)⁻².
    assert 2 * found.conductance.sum() / 40 == pytest.approx(4 / pi, rel=1e-4)
    assert found.fano == pytest.approx(np.full((2, 1), 1 / 3), rel=1e-4)


def test_no_magnetic_field_changes_the_dirac_point_though_waves_grow_by_e_to_the_50():
    sheet = Sheet(
        Lattice(16, 1, 1.2, 4),
        potential=lambda x, y: -3000.0 * (abs(x) > 0.5),
        ay=lambda x, y: 400 * x * (abs(x) < 0.5),
    )
    found = transmission(sheet, energies=[0], valley="K")
    near = abs(found.ky) < 20
    assert found.transmission[0, 0, near] == pytest.approx(np.cosh(found.ky[near]) ** -2, rel=1e-3)


def test_leads_of_unequal_doping_mass_and_vector_potential():
    regions = [
        (0, -1, 0.3, 0.4),
        (3, 0.9, -0.5, 0),
        (0.01, 30, 0, 0),
        (2, 0, 1, -1),
        (0, 3, 1, 0.1),
    ]
    ends = [-2.5, 0.5, 0.51, 2.51]  # the last step is 0.2% of the box from its edge

    def field(column, sign=1):
        return lambda x, y: sign * np.array(regions)[np.searchsorted(ends, x), column]

    lattice = Lattice(64, 1, 5.04, 60)
    sheet = Sheet(lattice, charge=1, potential=field(1), scalar_potential=field(2, -1), ay=field(3))
    found = transmission(sheet, energies=[0.7, -2.2, -0.9, 2.5, 4.4])
    expected = [
        [
            [layers(energy, ky, *regions, valley=valley) for ky in found.ky]
            for energy in found.energy
        ]
        for valley in (1, -1)
    ]
    assert_within_errors(found, np.array(expected), ROUND_OFF)
    assert found.conductance[0, 0] > 0.1 and not found.conductance[:, 2:4].any()


@pytest.mark.parametrize("ny", [1, 24])
def test_both_valleys_keep_the_digits_of_deep_tunnelling(ny):
    def wall(x, y):
        return (abs(x) < 10) * (-2 - 1e-6 * cos(y))

    found = transmission(Sheet(Lattice(16, ny, 24, 2 * pi), scalar_potential=wall), energies=[1.3])
    flat, mass = (0, 0, 0, 0), 2 + 1e-6 * (ny == 1)
    expected = sum(layers(1.3, ky, flat, (20, 0, mass, 0), flat) for ky in (-1, 0, 1))
    assert expected < 1e-25
    assert found.conductance[:, 0] / expected == pytest.approx([1, 1], rel=1e-6)


def test_a_smooth_junction_in_a_magnetic_barrier_against_an_ode_solver():
    def potential(x, y=0):
        return 1.5 * np.tanh(x) + 4 * exp(-(((x - 1) / 0.05) ** 2))

    sheet = Sheet(Lattice(8, 1, 24, 9), potential=potential, ay=lambda x, y: 0.2 * clip(x, -2, 2))
    found = transmission(sheet, energies=[0.2], tolerance=1e-6, valley="K")
    expected = np.zeros(len(found.ky))
    for n in np.flatnonzero(abs(found.ky + 0.4) < 1.3):
        if abs(left := found.ky[n] - 0.4) > 1.7:
            continue

        def slope(x, spinor, ky=found.ky[n]):
            across, kinetic = ky + 0.2 * clip(x, -2, 2), 1j * (0.2 - potential(x))
            return np.array([[across, kinetic], [kinetic, -across]]) @ spinor

        spinor = np.array([1, exp(-1j * math.asin((found.ky[n] + 0.4) / 1.3))])
        passed = spinor[1].real
        for span in ((12, 2), (2, 1), (1, -2), (-2, -12)):
            spinor = solve_ivp(slope, span, spinor, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        turn = exp(1j * math.asin(left / 1.7))
        incoming = np.linalg.solve([[1, 1], [turn, -1 / turn]], spinor)[0]
        expected[n] = passed / (abs(incoming) ** 2 * turn.real)
    assert expected.max() > 0.5
    assert_within_errors(found, expected, slack=1e-8)


def test_the_error_of_a_conductance_covers_that_of_hundreds_of_modes_at_sauters_step():
    """U = tanh x has a closed form. The modes' errors have the same sign, and so add up."""
    sheet = Sheet(Lattice(16, 1, 30), potential=lambda x, y: np.tanh(x))
    found = transmission(sheet, energies=[-0.2], tolerance=1e-4, valley="K")
    is_open = abs(found.ky) < 0.8
    left, right = (np.sqrt(kinetic**2 - found.ky[is_open] ** 2) for kinetic in (0.8, 1.2))
    ends = np.sinh(pi / 2 * (2 + left + right)) * np.sinh(pi / 2 * (2 - left - right))
    apart = np.sinh(pi / 2 * (2 + left - right)) * np.sinh(pi / 2 * (2 - left + right))
    missed = abs(found.transmission[0, 0, is_open] - (1 - ends / apart))
    assert missed.max() < found.transmission_error.item() < missed.sum()
    assert missed.sum() < found.conductance_error.item()


def test_the_kinks_at_the_ends_of_a_field_do_not_limit_the_error():
    sheet = Sheet(Lattice(8, 1, 9.7, 30), ay=lambda x, y: clip(x, -0.9, 1.3))
    found = transmission(sheet, energies=[1.5], tolerance=1e-9)
    assert found.transmission_error.max() < 1e-9 and found.slices.max() < 2000


def test_a_uniform_strain_moves_and_tilts_the_cone():
    sheet = Sheet(
        Lattice(16, 1, 40, 300),
        units="physical",
        ux=lambda x, y: 0.02 * x,
        uy=lambda x, y: 0.03 * x,
        potential=lambda x, y: 150.0 * (abs(x) < 12),
    )
    found, origin = transmission(sheet, energies=[90]), np.zeros((1, 1))
    (vxx, vxy, vyy), scale = (v.item() for v in sheet.velocity(origin, origin)), physical().hbar
    metric = np.linalg.matrix_power([[vxx, vxy], [vxy, vyy]], 2)
    for index, valley in enumerate((1, -1)):
        ky = found.ky - valley * sheet.pseudo_potential(origin, origin)[1].item()
        # Shearing and stretching the plane makes the cone round again.
        across = ky * math.sqrt(np.linalg.det(metric) / metric[0, 0])
        expected = barrier(90 / scale, across, 150 / scale, 24 / math.sqrt(metric[0, 0]))
        assert found.transmission[index, 0] == pytest.approx(expected, abs=1e-8)
        is_open = expected > 0
        along_x = np.sqrt(metric[0, 0] * ((90 / scale) ** 2 - across[is_open] ** 2))
        kx = (along_x - metric[0, 1] * ky[is_open]) / metric[0, 0]
        angles = np.degrees(np.arctan2(metric[1] @ [kx, ky[is_open]], along_x))
        assert is_open.sum() > 10 and found.angle[index, 0, is_open] == pytest.approx(angles)


@pytest.mark.parametrize("lx", [20, 23, 29])
def test_a_kink_in_the_height_is_sharp_on_a_coarse_lattice(lx):
    sheet = Sheet(
        Lattice(8, 1, lx, 30),
        kind="curved",
        height=lambda x, y: clip(4 - abs(x), 0, 4),
        potential=lambda x, y: 1.0 * (abs(x) < 6),
    )
    found = transmission(sheet, energies=[0.6])
    # The barrier is as long as the path over the roof.
    assert_within_errors(found, barrier(0.6, found.ky, 1.0, 4 + 8 * math.sqrt(2)), slack=1e-5)


@pytest.mark.slow
def test_a_straight_barrier_in_bent_coordinates_and_an_odd_gauge():
    """Every coefficient varies along y and the steps are curved, yet nothing has changed."""

    def slopes(x, y):
        return -(x - 0.3) * hill(x, y), -(y + 0.4) * hill(x, y)

    def metric(i, j):  # of the true coordinates (x + 0.3 hill, y − 0.2 hill)
        def element(x, y):
            along = slopes(x, y)
            first, second = (((k == 0) + 0.3 * along[k], (k == 1) - 0.2 * along[k]) for k in (i, j))
            return first[0] * second[0] + first[1] * second[1]

        return element

    sheet = Sheet(
        Lattice(32, 63, 12, 11),
        kind="curved",
        **{"gxx": metric(0, 0), "gxy": metric(0, 1), "gyy": metric(1, 1)},
        ax=lambda x, y: slopes(x, y)[0],
        ay=lambda x, y: slopes(x, y)[1],
        potential=lambda x, y: 1.6 * (abs(x + 0.3 * hill(x, y)) < 1),
    )
    found = transmission(sheet, energies=[1.3], tolerance=1e-3)
    expected = barrier(1.3, found.ky, 1.6, 2)
    assert_within_errors(found, expected)
    assert found.fano == pytest.approx(np.sum(expected * (1 - expected)) / expected.sum(), abs=1e-3)


def matched(energy, width, length, harmonic, count):
    """T of each of 2 count + 1 modes through a potential that is uniform over `length` along x."""
    m = np.arange(-count, count + 1)
    ky, unit = np.diag(2 * pi * m / width), np.eye(len(m))
    kinetic = energy * unit - harmonic(m[:, None] - m)
    along, inside = np.linalg.eig(np.block([[-1j * ky, kinetic], [kinetic, 1j * ky]]))
    start = np.where(along.imag > 0, 0, length)
    at_left, at_right = (inside * exp(1j * along * (x - start)) for x in (0, length))
    kx = np.sqrt(energy**2 - ky.diagonal() ** 2 + 0j)
    forth, back = (np.vstack([energy * unit, np.diag(sign * kx) + 1j * ky]) for sign in (1, -1))
    system = np.block([[at_left, -back, 0 * back], [at_right, 0 * back, -forth]])
    t = np.linalg.solve(system, np.vstack([forth, 0 * forth]))[-len(m) :]
    return np.where(kx.real > 0, kx.real @ abs(t) ** 2 / abs(kx), 0)


@pytest.mark.parametrize(
    ("profile", "harmonic"),
    [
        (
            lambda y: 1.2 * (abs(y - 0.7) < 1.55),
            lambda n: 0.372 * np.sinc(0.31 * n) * exp(-0.14j * pi * n),
        ),
        # The first waves that are added couple to none of the open ones.
        (lambda y: 6 * cos(1.6 * pi * y), lambda n: 3.0 * (abs(n) == 8)),
    ],
    ids=["rectangle", "short period"],
)
def test_a_patch_of_potential_against_mode_matching(profile, harmonic):
    sheet = Sheet(Lattice(16, 101, 5, 10), potential=lambda x, y: (abs(x) < 1.3) * profile(y))
    found = transmission(sheet, energies=[1.5], valley="K", tolerance=2e-4)
    expected = matched(1.5, 10, 2.6, harmonic, 70)[20:-20]
    assert expected.sum() < 4.99
    assert_within_errors(found, expected)


def test_time_reversal_gives_what_the_other_valley_does_itself():
    sheet = Sheet(
        Lattice(32, 48, 12, 11),
        beta=3,
        bond_length=0.4,
        zigzag_angle=20,
        height=lambda x, y: 0.6 * hill(x, y),
        uy=lambda x, y: 0.03 * x,
        mass=0.2,
        potential=lambda x, y: hill(x + 1, y - 1) - 0.5 * (x > 2),
    )
    both, alone = (transmission(sheet, energies=[1.5], valley=name) for name in ("both", "Kp"))
    assert abs(both.transmission[1] - both.transmission[0, :, ::-1]).max() > 0.01
    assert_within_errors(alone, both.transmission[1], slack=both.transmission_error[1])
    # Onsager's relation, between two valleys that were each solved on their own.
    errors = both.conductance_error[0] + alone.conductance_error[0]
    assert abs(both.conductance[0] - alone.conductance[0]) < errors
    assert both.fano[1] == pytest.approx(alone.fano[0], abs=1e-3)


@pytest.mark.parametrize("ny", [1, 16])
def test_an_energy_on_the_dirac_point_or_on_a_threshold(ny):
    sheet = Sheet(Lattice(16, ny, 12, 2 * pi), potential=lambda x, y: 1e-5 * cos(y) * (x * x < 4))
    found = transmission(sheet, energies=[0, 1, -2])
    assert found.conductance == pytest.approx(np.array([[1, 1, 3]] * 2), abs=1e-4)


def test_an_energy_does_not_depend_on_the_others():
    sheet = Sheet(Lattice(16, 32, 12, 11), potential=hill)
    alone, among = (transmission(sheet, energies=each) for each in ([0.9], [1.6, 0.9]))
    assert np.array_equal(alone.transmission[:, 0], among.transmission[:, 1])


@pytest.mark.parametrize(
    ("asked", "words"),
    [({"tolerance": 2e-4}, "missed at 1 of 1 energies"), ({}, "run.accuracy = 0.01 is missed")],
)
def test_a_missed_tolerance_is_told_with_its_cure(asked, words):
    def potential(x, y):
        return (abs(x) < 1.3) * 9 * cos(2.2 * pi * y)

    with pytest.warns(ResolutionWarning, match=f"{words}.*Try ny = 24"):
        sheet = Sheet(Lattice(16, 12, 5, 10), potential=potential)
        found = transmission(sheet, energies=[1.5], **asked)
    expected = matched(1.5, 10, 2.6, lambda n: 4.5 * (abs(n) == 11), 40)[34:-34]
    assert 1e-3 < abs(found.transmission - expected).max() < found.transmission_error.min()


def test_a_tolerance_that_nobody_asked_for_is_not_warned_of():
    sheet = Sheet(Lattice(16, 24, 6, 10), potential=lambda x, y: 0.5 * (np.hypot(x, y) < 2))
    keys = {"energies": [1.5], "valley": "K"}
    found = transmission(sheet, **keys)
    assert found.transmission_error > 1e-4 and found.conductance_error < found.conductance / 100
    assert not found.warnings
    assert "tolerance of 9e-05 is missed" in transmission(sheet, tolerance=9e-5, **keys).warnings[0]
