"""Every key of a deck is an argument in Python with the same effect, or is told where to go."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from deck.test_round_trip import FILE_CHANGES, PAIRS
from decks import deck, refusal

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.deck import scripts
from parqlb.deck.objects import as_argument
from parqlb.deck.schema import KEYS
from parqlb.keys.formula import Formula
from parqlb.parallel.world import World
from parqlb.words import missing_function

X, Y = np.linspace(-40, 40, 9)[:, None], np.array([[0.0, 0.3]])
RANDOM = {"ripple_rms": 0.3, "ripple_length": 9, "disorder_rms": 0.2, "disorder_length": 8}
OF_A_SHEET = ("lattice.", "model.", "surface.", "fields.")


def hamiltonian_terms(sheet):
    """All that the solvers take from a sheet, on a few points."""
    parts = [*sheet.velocity(X, Y), *sheet.vector_potential(X, Y, 1), sheet.mass_term(X, Y)]
    parts += [sheet.energy_term(X, Y), sheet.absorption(0, 2.4 * X), sheet.units.energy_scale]
    return repr(sheet.lattice), [np.broadcast_to(part, (9, 2)).tolist() for part in parts]


def typed_in_python(read):
    """The sheet from the keys that a deck gives, with each formula as its text."""
    keys = [key for key in read._entries if key.startswith(OF_A_SHEET)]
    arguments = {"Lattice": {}, "Sheet": {}}
    for key in keys:
        value = read.settings[key]
        for taker in arguments.keys() & scripts._takers(key):
            text = str(value) if isinstance(value, Formula) else as_argument(value)
            arguments[taker][key.partition(".")[2]] = text
    return Sheet(Lattice(**arguments["Lattice"]), **arguments["Sheet"])


@pytest.mark.parametrize("key", KEYS)
def test_every_key_is_an_argument_or_says_where_it_belongs(key):
    name = key.partition(".")[2]
    assert bool(scripts._takers(key)) != (key in scripts._WITHOUT_ARGUMENT)
    wrong = Sheet if key.startswith("lattice.") else Lattice
    with pytest.raises(TypeError, match=f"{name}: is not an argument of") as caught:
        wrong(**{name: 1})
    assert "help()" not in str(caught.value)
    for taker in scripts._takers(key) if KEYS[key].default not in (None, ()) else ():
        default = inspect.signature(getattr(parqlb, taker)).parameters[name].default
        if default is not None and key not in ("model.units", "initial.kind"):
            assert np.array_equal(np.ravel(default), np.ravel(KEYS[key].default)), taker


def test_the_keys_of_a_sheet_give_the_same_sheet():
    small = "lattice.nx=40", "lattice.ny=8", "lattice.ly=40"
    for base, change in PAIRS:
        if change.startswith(OF_A_SHEET) and change != "surface.gyy=0":
            read = deck(*small, *base.split(), change)
            assert hamiltonian_terms(typed_in_python(read)) == hamiltonian_terms(read.sheet())


def test_the_keys_of_a_calculation_give_the_same_problem(monkeypatch):
    def stop(problem, *_):
        raise StopIteration(problem)

    monkeypatch.setattr("parqlb.kinds.in_memory.planned", stop)
    static = [(base, change) for base, change in PAIRS if base.startswith("run.kind=")]
    for base, change in static:
        read = deck("model.units=natural", *base.split(), change)
        kind, expected = read.settings.run.kind, read.problem(World())
        keys = (key for key in read._entries if kind in scripts._takers(key))
        with pytest.raises(StopIteration) as caught:
            getattr(parqlb, kind)(read.sheet(), **{k.split(".")[1]: read.settings[k] for k in keys})
        found = caught.value.value
        for name, value in expected.keys.items():  # one number may stand for a list of it
            assert found.keys[name] == value or (found.keys[name],) == value, change
        for name in ("kind", "valley", "order", "request"):
            assert getattr(found, name) == getattr(expected, name), change


@pytest.fixture
def scan(tmp_path):
    np.savetxt(tmp_path / "scan.txt", np.outer(np.hanning(12), np.hanning(16)))
    return tmp_path / "scan.txt"


def test_the_keys_of_a_file_have_the_same_effect(scan):
    def outcome(make):
        try:
            return hamiltonian_terms(make())
        except InputError as error:
            return error.key, error.message

    for change in FILE_CHANGES.split():
        read = deck(f"surface.height_file={scan}", "surface.taper=2", change)
        assert outcome(lambda read=read: typed_in_python(read)) == outcome(read.sheet), change


def test_a_file_brings_its_own_box_which_is_fitted_to_the_field(scan):
    keys = {"height_file": scan, "file_size": (80, 60), "file_z_unit": "nm", "taper": 5}
    sheet = Sheet(units="physical", b=10, **keys)
    text = f"[model]\nunits=physical\n[fields]\nb=10\n[surface]\nheight_file={scan}\ntaper=5\n"
    read = deck("surface.file_size=80, 60", "surface.file_z_unit=nm", text=text)
    assert sheet.lattice.boundary_x == "magnetic"
    assert hamiltonian_terms(sheet) == hamiltonian_terms(read.sheet())


def test_a_deck_of_a_sheet_alone_is_read_but_not_run():
    read = deck(text="[lattice]\nlx = 50\n[surface]\nheight = sin(x - t)")
    assert deck(text=read.text()).sheet().moving_keys == ("surface.height",)
    for run in (read.run_plan, read.simulation):
        with pytest.raises(InputError, match="describes only a sheet"):
            run()


def test_a_copy_has_its_ripples_and_its_disorder_once():
    def make(nx=50, **changes):
        return Sheet(Lattice(nx, 50, 90, 90), height="x/50", potential=1, **RANDOM | changes)

    sheet = make()
    assert hamiltonian_terms(sheet) != hamiltonian_terms(make(ripple_rms=0))
    for copy, expected in [
        (replace(sheet, b=0.1), make(b=0.1)),
        (sheet.with_fields(b=0.1), make(b=0.1)),
        (sheet.on_grid(60, 50), make(60)),
        (replace(sheet, **RANDOM), sheet),
        (replace(sheet, ripple_seed=3, disorder_rms=0), make(ripple_seed=3, disorder_rms=0)),
    ]:
        assert hamiltonian_terms(copy) == hamiltonian_terms(expected)


def test_boundary_stands_for_both_edges():
    lattice = Lattice(lx=50, boundary="absorbing", boundary_y="periodic")
    assert (lattice.boundary_x, lattice.boundary_y) == ("absorbing", "periodic")
    assert replace(lattice, boundary="magnetic").boundary_y == "magnetic"
    assert Sheet(Lattice(lx=50, boundary="periodic"), b=0.1).lattice.ly == 50


def test_an_initial_state_takes_a_formula():
    read = deck("lattice.nx=40", "initial.psi4=exp(2j*pi*x/lx)")
    start = parqlb.Spinor(psi1="exp(-x**2 / 8)", psi4="exp(2j*pi*x/lx)")
    assert np.array_equal(parqlb.Simulation(read.sheet(), start).psi(), read.simulation().psi())


def test_formulas_know_the_constants_in_the_units_of_the_deck():
    from scipy.constants import e, h, hbar

    lab = ["model.units=physical", "model.fermi_velocity=8e5*k0/2"]
    in_lab = {"flux_quantum": h / e * 1e18, "hbar": hbar / e * 1e18, "hbar_vf": hbar / e * 8e17}
    for name, value in in_lab.items():
        assert deck(*lab, f"model.mass={name}").sheet().mass == pytest.approx(value, rel=1e-9)
        sheet = Sheet(Lattice(lx=9), units="physical", fermi_velocity=8e5, mass=name)
        assert sheet.mass == pytest.approx(value, rel=1e-9)
    assert deck("model.mass=flux_quantum + hbar + hbar_vf").sheet().mass == 2 * np.pi + 2
    assert deck(*lab, "parameters.hbar=3", "model.mass=hbar").sheet().mass == 3
    assert "depends on itself" in refusal(lab[0], "model.fermi_velocity=hbar_vf")
    box = "[model]\nunits=physical\n[lattice]\nlx=sqrt(flux_quantum)\n[fields]\nb=3"
    assert deck(text=box).sheet().lattice.ly == pytest.approx(np.sqrt(h / e) * 1e9)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: Lattice(Lx=9), "did you mean lx?"),
        (lambda: Lattice(lx=9, boundary="open"), "did you mean absorbing?"),
        (lambda: Sheet(Lattice(lx=9), B=1), "did you mean b?"),
        (lambda: Sheet(Lattice(lx=9), gap=1), "did you mean mass? The mass is half the gap"),
        (lambda: Sheet(Lattice(lx=9), hieght=1), "did you mean height?"),
        (lambda: Sheet(Lattice(lx=9), b="10 T"), "with no unit"),
        (lambda: Sheet(Lattice(lx=9), units="SI"), "did you mean physical?"),
        (lambda: Sheet(Lattice(lx=9), smoothing=2), "only with height_file"),
        (lambda: Sheet(Lattice(lx=9), ripple_rms=2), "ripple_length: is missing"),
        (lambda: Sheet(Lattice(lx=9), ripple_seed=2), "only with ripple_rms"),
        (lambda: Sheet(Lattice(lx=9), fermi_velocity=8e5), 'units="physical"'),
        (lambda: Sheet(Lattice(lx=9), height="scan.gwy"), "given as height_file"),
        (lambda: parqlb.Gaussian(sigma=1), "did you mean width?"),
        (lambda: parqlb.PointState(x=1), "did you mean x0"),
        (lambda: Sheet(lx=9), "parqlb.Lattice(lx=...)"),
        (lambda: Sheet(b=1), "lattice: is missing"),
        (lambda: parqlb.spectrum(None, eta=1), "did you mean broadening?"),
        (lambda: parqlb.spectrum(None, magnetic_field=1), "parqlb.Sheet(b=...)"),
        (lambda: parqlb.conductivity(None, T=1), "did you mean temperature?"),
        (lambda: parqlb.Simulation(None, None, time=1), "advance(time=...)"),
        (lambda: parqlb.Simulation(None, None, snapshot_every=1), "a run's directory"),
    ],
)
def test_a_wrong_argument_points_the_right_way(call, advice):
    with pytest.raises(InputError) as caught:
        call()
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("name", "function"),
    [("dos", "spectrum"), ("ldos", "spectrum"), ("bands", "eigenstates"), ("sheet", "Sheet"),
     ("conductance", "transmission"), ("hall", "conductivity")],
)  # fmt: skip
def test_a_missing_function_names_the_right_one(name, function):
    assert f"use parqlb.{function}" in missing_function(name, parqlb.__all__)
