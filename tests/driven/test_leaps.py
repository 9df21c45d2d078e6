"""A leap follows a smooth drive over many samples, at little more than a static run's products."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parqlb import Gaussian, InputError, Lattice, PointState, Sheet, Simulation, Spinor, hamiltonian
from parqlb.methods.chebyshev.forced_series import ForcedSeries
from parqlb.methods.chebyshev.magnus import Magnus
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.operators.kernels.moving import MovingOperator

COLUMN, PACKET = Lattice(45, 1, 24), Gaussian(1.5, kx=0.4, valley="both")
GATE = "0.05 * cos(2*pi*x/lx)"
DRIVE = {"ax": "0.03 * sin(t / 9)", "ay": "0.02 * sin(t / 7)", "potential": f"sin(t / 8) * {GATE}"}
STOPPING = {"map_energies": [0], "map_time": 30}  # maps need the stored state at each sample


def simulation(start=PACKET, fields=DRIVE, **options):
    return Simulation(Sheet(COLUMN, **fields), start, scheme="chebyshev", **options)


def exact(start, factors, times):
    """Return the valley K at these times, under the stencil's own matrix, as (time, 2, x)."""
    still = hamiltonian(Sheet(COLUMN)).toarray()
    gate = hamiltonian(Sheet(COLUMN, potential=GATE)).toarray() - still
    lit = [np.kron(sigma, np.eye(45)) for sigma in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]])]

    def rate(t, psi):
        terms = zip(factors(t), (*lit, gate), strict=True)
        return -1j * (still @ psi + sum(factor * (matrix @ psi) for factor, matrix in terms))

    found = solve_ivp(rate, (0, times[-1]), start.ravel(), "DOP853", times, rtol=1e-11, atol=1e-13)
    return found.y.T.reshape(-1, 2, 45)


@pytest.mark.parametrize("options", [{}, STOPPING], ids=["free", "stopping"])
def test_each_sample_is_within_its_stated_error(options):
    run = simulation(Gaussian(1.5, kx=0.4), sample_every=3, probes=[(2, 0)], **options)
    start = run.psi()[[0, 3], :, 0]
    run.advance(time=30)
    series = run.series()

    def factors(t):
        return 0.03 * np.sin(t / 9), 0.02 * np.sin(t / 7), np.sin(t / 8)

    states, root = exact(start, factors, series["time"]), np.sqrt(COLUMN.cell_area)
    overlaps = np.einsum("cx,tcx->t", start.conj(), states) * root**2
    at_probe = states[:, :, np.abs(COLUMN.x(range(45)) - 2).argmin()]
    stated = series["time_error"] + 1e-10  # with the reference's own error
    assert np.all(np.abs(series["autocorrelation"] - overlaps) < stated)
    assert np.all(np.abs(series["probes"][:, 0, [0, 3]] - at_probe).max(axis=1) * root < stated)
    assert np.linalg.norm(run.psi()[[0, 3], :, 0] - states[-1]) * root < stated[-1]
    assert stated[-1] < DEFAULT_TOLERANCE and np.abs(series["norm"] - 1).max() < 1e-11


@pytest.mark.parametrize("names", ["sublattice position current", "energy momentum"])
def test_the_observables_inside_a_leap_are_those_of_a_run_that_stops_at_each_sample(names):
    """The potential moves the centre of the spectrum, and each mean is off by twice Ψ's error."""
    fields, tolerance = DRIVE | {"potential": f"0.3 + {DRIVE['potential']}"}, 1e-8
    options = {"observables": names, "sample_every": 3, "tolerance": tolerance}
    passing, stopping = (simulation(PACKET, fields, **options | more) for more in ({}, STOPPING))
    for run in (passing, stopping):
        run.advance(time=30)
    assert [run.driven[0].stops_at_samples for run in (passing, stopping)] == [False, True]
    for name, expected in stopping.series().items():
        bound = 4 * tolerance * (COLUMN.lx if "position" in name else 1)
        if name not in ("short_waves", "psi_error"):  # which a leap measures at its end
            np.testing.assert_allclose(passing.series()[name], expected, rtol=0, atol=bound)


def test_a_smooth_drive_takes_less_than_two_products_for_each_radian(monkeypatch):
    """A static run takes 1.25, and Magnus steps would take 5 or more."""
    products = []

    def recur(*given, recur=ForcedSeries._recur):
        products.append(recur(*given) + 1)
        return products[-1] - 1

    run = simulation(Gaussian(1.5), {"ax": "0.015 * sin(t / 16)"})
    monkeypatch.setattr(ForcedSeries, "_recur", recur)
    monkeypatch.delattr(Magnus, "step")
    run.advance(1024)
    radius = np.abs(np.linalg.eigvalsh(hamiltonian(Sheet(COLUMN)).toarray())).max()
    assert sum(products) < 2 * radius * run.time and len(products) <= 1024 / 16


def test_a_series_whose_terms_grow_is_given_up_for_shorter_ones(monkeypatch):
    """A point has waves at the ends of the spectrum, and nothing here foresees their growth."""
    monkeypatch.setattr("parqlb.methods.chebyshev.leaps._MOST_GROWTH", (150, 150))
    run = simulation(PointState(), {"potential": f"t / 4 * {GATE}"})
    start = run.psi()[[0, 3], :, 0]
    run.advance(time=20)
    series, expected = run.series(), exact(start, lambda t: (0, 0, t / 4), [20])[0]
    assert run.driven[0].control.failures
    error = np.linalg.norm(run.psi()[[0, 3], :, 0] - expected) / np.linalg.norm(expected)
    assert error < 1e-9 and np.abs(series["norm"] - 1).max() < 1e-11


def resumed(run, numbers=None):
    """Return a new simulation from what a checkpoint holds, with so many numbers of its control."""
    other, history = simulation(sample_every=run.sample_every), run.history()
    other.adopt_steps(run.attributes())
    for ours, theirs in zip(other.valley_states, run.valley_states, strict=True):
        ours.state.assign(theirs.state)
    other.restore(run.position, history | {"step_ledgers": history["step_ledgers"][:, :numbers]})
    return other


def test_looks_and_a_resume_inside_a_leap_and_products_from_python_change_no_bit(monkeypatch):
    whole, broken = simulation(sample_every=3), simulation(sample_every=3)
    whole.advance(70)
    expected = whole.psi()
    monkeypatch.setattr(MovingOperator, "product_call", lambda *_: None)  # as on several ranks
    for steps in (5, 32):
        broken.advance(steps)
        broken.psi()
    assert broken.driven[0].control.anchor < 36  # which is the last sample
    broken = resumed(broken)
    broken.advance(33)
    assert np.array_equal(broken.psi(), expected)
    for name in ("autocorrelation", "time_error"):
        assert np.array_equal(broken.series()[name], whole.series()[name][13:])


def test_a_checkpoint_between_the_anchors_of_magnus_steps_goes_on_by_leaps(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("parqlb.methods.chebyshev.driven.can_leap", lambda sheet: False)
        old = simulation(sample_every=7)
    old.advance(13)
    new = resumed(old, numbers=10)
    for run in (old, new):
        run.advance(17)
    assert len(new.series()["time"]) == 3
    assert np.linalg.norm(new.psi() - old.psi()) < DEFAULT_TOLERANCE * np.linalg.norm(old.psi())


@pytest.mark.parametrize("steps", [5, 32], ids=["inside a leap", "between two"])
def test_a_script_may_change_its_function_between_two_calls(steps):
    """A uniform state turns by ∫A dt."""
    slope = [1e-3]
    run = simulation(Spinor(psi1=1), {"ax": lambda x, y, t: slope[0] * t})
    run.advance(steps)
    slope[0], then = 3e-3, run.time
    run.advance(20)
    angle, turned = (3e-3 * run.time**2 - 2e-3 * then**2) / 2, run.psi()[[0, 3], 0, 0]
    expected = [np.cos(angle), -1j * np.sin(angle)]
    assert turned / np.linalg.norm(turned) == pytest.approx(expected, abs=DEFAULT_TOLERANCE)


def test_single_precision_is_refused_before_a_grid_is_chosen_and_auto_takes_double():
    sheet = Sheet(Lattice(ny=1, lx=24), ax=DRIVE["ax"])
    with pytest.raises(InputError, match=r"run\.precision: must be double, since fields\.ax"):
        Simulation(sheet, PACKET, scheme="chebyshev", precision="single")
    assert simulation(precision="auto", duration=1).attributes()["precision"] == "double"
