"""The resolved text gives the same run, and `physics` sees every change that matters."""

import numpy as np
import pytest
from decks import CLEAN, changed, deck
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from parqlb.deck import parse_deck, read_deck
from parqlb.deck.schema import KEYS
from parqlb.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

GAUSSIAN = "initial.kind=gaussian initial.width=2"
RIPPLES = "surface.ripple_rms=0.1 surface.ripple_length=9"
DISORDER = "fields.disorder_rms=0.1 fields.disorder_length=9"
METRIC = "model.kind=curved surface.gxx=1.5"
SPECTRUM = "run.kind=spectrum spectrum.broadening=1"
EIGENSTATES = "run.kind=eigenstates eigenstates.energy_range=0:1"
CONDUCTIVITY = "run.kind=conductivity conductivity.broadening=1"
TRANSMISSION = "run.kind=transmission transmission.energies=1"
# The overrides that give some keys an effect, and a value other than the present one for each.
CHANGES = {
    "": """lattice.nx=500 lattice.ny=1 lattice.lx=100 lattice.ly=9 lattice.boundary=absorbing
        lattice.boundary_x=absorbing lattice.boundary_y=absorbing model.kind=curved
        model.scheme=paper model.units=physical model.mass=a0 model.charge=1 model.beta=2
        model.strain=bonds surface.relax=elastic
        model.bond_length=0.1 surface.height=a0*y surface.ux=x/99 surface.uy=x/99 fields.b=0
        fields.flux_quanta=2
        fields.ax=y fields.ay=1 fields.potential=x>0 fields.scalar_potential=1 initial.kind=random
        initial.psi1=1 initial.psi2=1j initial.psi3=x initial.psi4=0 run.courant=0.5
        run.accuracy=0.1 run.chosen=nx
        output.sample_every=4 output.probes=1,1;2,a0 output.observables=energy
        output.map_energies=0.1 parameters.a0=0.5000000000000001""",
    f"{SPECTRUM} lattice.ny=4": "lattice.angle=60",
    "lattice.boundary=absorbing": "lattice.absorber_width=0.5 lattice.absorber_strength=1",
    "model.units=physical": "model.fermi_velocity=8e5 model.zigzag_angle=30",
    "surface.relax=elastic": "surface.poisson_ratio=0.3",
    "model.scheme=chebyshev": "model.order=8 model.k_max=1 model.wilson=2 run.precision=single",
    "model.scheme=chebyshev fields.ax=sin(t)": "run.tolerance=1e-3 fields.ax=sin(2*t)",
    "output.map_energies=0.1": "run.time=20 run.steps=20",
    METRIC: "surface.gxx=2 surface.gxy=0.1 surface.gyy=0",
    RIPPLES: "surface.ripple_rms=0.2 surface.ripple_length=8 surface.ripple_seed=1",
    DISORDER: "fields.disorder_rms=0.2 fields.disorder_length=8 fields.disorder_seed=1",
    GAUSSIAN: """initial.x0=1 initial.y0=0.1 initial.width=3 initial.width_y=1 initial.kx=1
        initial.ky=1 initial.band=negative initial.sublattice=B initial.valley=both""",
    "initial.kind=oscillator initial.omega=1": "initial.omega=2 initial.n_x=1 initial.n_y=1",
    "initial.kind=random": "initial.seed=1",
    SPECTRUM: """run.valley=K model.order=8 run.k_grid=2,3 spectrum.seed=1 spectrum.points=1,0
        spectrum.line=0,0;1,0 spectrum.map_energies=1""",
    f"{SPECTRUM} spectrum.setpoint=1": """spectrum.setpoint=2 spectrum.temperature=1
        spectrum.lock_in=1 spectrum.fermi_level=1""",
    f"{SPECTRUM} spectrum.line=0,0;1,0": "spectrum.line_points=3",
    f"{SPECTRUM} spectrum.map_energies=1": "spectrum.broadening=2 spectrum.map_method=probing",
    f"{EIGENSTATES} eigenstates.k=G,X": "eigenstates.k=Gamma,(0.5,1) eigenstates.k_points=5",
    f"{EIGENSTATES} eigenstates.chern=yes": "eigenstates.chern=no eigenstates.berry_points=6",
    f"{EIGENSTATES} lattice.ny=1": "eigenstates.energy_range=0:2 eigenstates.ky=1",
    CONDUCTIVITY: "conductivity.broadening=2 conductivity.seed=1",
    TRANSMISSION: "transmission.energies=2 transmission.tolerance=0.01",
}
PAIRS = [(base, change) for base, changes in CHANGES.items() for change in changes.split()]
FREE = """run.time=99 run.steps=99 run.halo_steps=1 output.directory=out output.snapshot_every=2
    output.checkpoint_every=2 output.checkpoint_seconds=1 run.verify=no run.aim=psi
    lattice.derived=boundary""".split()  # noqa: SIM905
FREE_IN_A_SPECTRUM = [
    f"spectrum.{change}"
    for change in ("vectors=3", "broadening=2", "energy_range=0:1", "temperature=4", "decay=3")
]
FREE_IN_A_CONDUCTIVITY = [
    f"conductivity.{change}"
    for change in ("vectors=3", "energy_range=0:1", "temperature=4", "density=1")
]
FILE_CHANGES = """surface.file_format=matrix surface.file_xy_unit=2 surface.file_z_unit=2
    surface.file_size=200,2.0 surface.file_orientation=xy surface.frame=0 surface.layer=1
    surface.crop=0,1,0,1 surface.level=plane surface.smoothing=1 surface.taper=1
    surface.channel=1 surface.taper_to=edges"""


def test_any_physical_change_is_seen():
    for base, change in PAIRS:
        before = deck(*base.split())
        assert deck(change, text=before.text()).physics() != before.physics(), change


def test_length_and_output_may_change():
    for change in FREE:
        assert deck(change).physics() == deck().physics(), change
    for base, changes in ((SPECTRUM, FREE_IN_A_SPECTRUM), (CONDUCTIVITY, FREE_IN_A_CONDUCTIVITY)):
        for change in changes:
            assert deck(*base.split(), change).physics() == deck(*base.split()).physics(), change


def test_the_lists_here_cover_every_key():
    changes = [*(change for _, change in PAIRS), *FREE, *FILE_CHANGES.split()]
    changes += [*FREE_IN_A_SPECTRUM, *FREE_IN_A_CONDUCTIVITY, *SPECTRUM.split()]
    assert set(KEYS) - {change.partition("=")[0] for change in changes} == {"surface.height_file"}


def test_a_parameter_that_an_override_leaves_unused_does_not_spoil_the_rerun():
    text = changed("[run]", "[parameters]\nux = x/99\n[surface]\nuy = ux\n[run]")
    assert parse_deck(deck("surface.uy=", text=text).text()).physics() == deck().physics()


def test_renaming_a_parameter_or_filling_it_in_is_no_change():
    for text in (CLEAN.replace("a0", "amplitude"), changed("= a0 * cos(2*", "= (1/2)*np.cos(2.0*")):
        assert deck(text=text).physics() == deck().physics()


@seeded
@given(
    st.lists(st.sampled_from([*PAIRS, *(("", change) for change in FREE)]), max_size=5),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_the_resolved_text_is_the_same_deck(steps, mass):
    first = deck(f"model.mass={mass!r}")
    assert first.settings.model.mass == mass
    for base, change in steps:
        overrides = {override.partition("=")[0]: override for override in [*base.split(), change]}
        try:
            following = deck(*overrides.values(), text=first.text())
            following.physics()  # which refuses a box that cannot be
        except InputError:
            continue
        first = following
    again = parse_deck(first.text(), "/somewhere/else")
    assert again.text() == first.text()
    assert again.physics() == first.physics()
    assert again.run_plan("out") == first.run_plan("out")
    if first.settings.run.kind == "evolution":
        assert again.initial_state().valleys == first.initial_state().valleys


@seeded
@given(st.text("ab ;#=%\"'“”[]\\/é", min_size=1, max_size=8))
def test_any_file_name_survives_the_resolved_text(name):
    first = deck(f"surface.height_file=/data/{name}")
    assert parse_deck(first.text()).settings.surface == first.settings.surface


@seeded
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text("[]=:;#,.()'\"\\ \n0ax-", max_size=3))
def test_a_slip_of_the_keyboard_gives_a_deck_or_a_located_error(start, length, typed):
    text = CLEAN[:start] + typed + CLEAN[start + length :]
    assume(text != CLEAN)
    try:
        first = deck(text=text)
    except InputError as error:
        assert error.location.startswith("my.ini")
    else:
        assert parse_deck(first.text()).physics() == first.physics()


@pytest.fixture
def scan(tmp_path):
    np.savetxt(tmp_path / "scan.txt", np.arange(64).reshape(8, 8) % 5 / 100)
    text = changed("height = a0 * cos(2*pi*k0*x/lx)**2", "height_file = scan.txt")
    (tmp_path / "my.ini").write_text(text)
    return tmp_path / "scan.txt"


def test_a_surface_file_counts_by_its_numbers(scan):
    first = read_deck(scan.with_name("my.ini"))
    assert parse_deck(first.text(), "/somewhere/else").physics() == first.physics()
    copy = scan.with_name("copy.txt")
    copy.write_bytes(scan.read_bytes().replace(b"\n", b"\r\n"))
    assert deck(f"surface.height_file={copy}").physics() == first.physics()
    np.savetxt(copy, 2 * np.loadtxt(scan))
    assert deck(f"surface.height_file={copy}").physics() != first.physics()


def test_the_options_of_a_surface_file_reach_its_reader_and_the_physics(scan):
    plain = read_deck(scan.with_name("my.ini"))
    doubled = read_deck(scan.with_name("my.ini"), ["surface.file_z_unit=4*a0"])
    x, y = np.linspace(-90, 90, 7).reshape(-1, 1), np.array([[0.0, 0.4]])
    np.testing.assert_allclose(doubled.sheet().height(x, y), 2 * plain.sheet().height(x, y))
    assert doubled.physics() != plain.physics()
    tapered = read_deck(scan.with_name("my.ini"), ["surface.taper=0.1"])
    to_edges = read_deck(scan.with_name("my.ini"), ["surface.taper=0.1", "surface.taper_to=edges"])
    assert plain.physics() != tapered.physics() != to_edges.physics()
