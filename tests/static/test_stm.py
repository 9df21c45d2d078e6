"""What an STM measures agrees with closed forms: dI/dV, constant current and Fourier transforms."""

import math
import pickle

import numpy as np
import pytest
from figure_checks import faults
from scipy.integrate import quad

import parqlb
from parqlb.cli import plot, run, spectroscopy
from parqlb.errors import InputError
from parqlb.methods.moments import gaussian
from parqlb.methods.tunnelling import LineShape

KEYS = {"verify": False, "valley": "K"}


def full_width(bias, values):
    top, half = values.argmax(), values.max() / 2
    right = np.interp(-half, -values[top:], bias[top:])
    return right - np.interp(half, values[:top], bias[:top])


@pytest.fixture(scope="module")
def level():
    """The zero level in 30 T, which is 199 meV from the next."""
    sheet = parqlb.Sheet(parqlb.Lattice(nx=32, ny=1, lx=50), units="physical", b=30)
    keys = {"energy_range": (-60, 60), "broadening": 1, "points": (0, 0), "vectors": 0}
    return parqlb.spectrum(sheet, **keys, **KEYS)


def test_a_level_is_3_5_kt_wide_and_lies_at_its_distance_from_the_fermi_level(level):
    thermal = 0.08617333 * 120
    bias, didv, _ = level.stm(temperature=120, fermi_level=20).didv(0)
    # The run's Gaussian widens the line by at most its share of the variance, 0.3%, twice over.
    assert full_width(bias, didv) == pytest.approx(4 * math.acosh(2**0.5) * thermal, rel=6e-3)
    assert bias[didv.argmax()] == pytest.approx(-20, abs=bias[1] - bias[0])
    weight = level.ldos[0].sum() * (level.energy[1] - level.energy[0])
    assert didv.max() == pytest.approx(weight / (4 * thermal), rel=6e-3)


def test_a_lock_in_gives_the_first_harmonic_of_the_current(level):
    bias, didv, error = level.stm(lock_in=10).didv(0)
    current = np.cumsum(ldos := level.ldos[0].sum(axis=(0, 1))) - ldos / 2
    current *= level.energy[1] - level.energy[0]
    phase, peak = np.linspace(0, 2 * np.pi, 2000, endpoint=False), 10 * math.sqrt(2)
    swung = np.interp(bias[:, None] + peak * np.cos(phase), level.energy, current)
    harmonic = 2 * np.mean(swung * np.cos(phase), axis=1) / peak
    assert didv == pytest.approx(harmonic, abs=2e-3 * didv.max())  # of the current's interpolation
    assert full_width(bias, didv) == pytest.approx(math.sqrt(6) * 10, rel=0.02)
    assert error.max() < 1e-3 * didv.max()


def test_the_resolution_includes_the_broadening():
    assert LineShape(2.0).full_width == pytest.approx(2 * math.sqrt(8 * math.log(2)), rel=1e-5)


@pytest.fixture(scope="module")
def flat():
    sheet = parqlb.Sheet(parqlb.Lattice(nx=48, ny=1, lx=40))
    keys = {"energy_range": (-1.5, 1.5), "broadening": 0.12, "points": (0, 0), "vectors": 3}
    return parqlb.spectrum(sheet, k_grid=(1, 44), **keys, **KEYS)


@pytest.mark.slow
def test_the_v_of_a_flat_sheet_is_rounded_by_the_temperature(flat):
    def exact(energy):
        def of_gaussian(offset):
            return 0.2 * np.logaddexp(*np.outer((1, -1), (energy + offset) / 0.4)) * 2 / math.tau

        return quad(lambda e: (gaussian(np.array(e), 0.12) * of_gaussian(e)).item(), -1, 1)[0]

    warm = flat.stm(temperature=0.2, fermi_level=0.3)
    bias, didv, error = warm.didv(0)
    expected = np.array([exact(each + 0.3) for each in bias])
    assert (np.abs(didv - expected) <= error + 1e-3 * expected.max()).all()
    assert -1.5 < bias[0] + 0.3 < -0.5  # the ends would need the k_y that the run lacks
    _, mean, noise = warm.didv()
    assert (np.abs(mean - expected) < 4 * noise).all()
    assert noise.max() < 0.05 * expected.max()
    with pytest.raises(InputError, match=r"spectrum\.energy_range"):
        flat.stm(temperature=2).didv(0)


@pytest.fixture(scope="module")
def rippled():
    """A set point's image of a small box, with the states from which it can be summed."""
    fields = {"potential": lambda x, y: 0.3 * np.cos(x / 2), "height": lambda x, y: 0.1 * np.sin(x)}
    sheet = parqlb.Sheet(parqlb.Lattice(nx=32, ny=1, lx=4 * math.pi), mass=0.2, **fields)
    stm = {"temperature": 0.03, "lock_in": 0.05, "fermi_level": 0.2, "setpoint": -0.9, "decay": 2}
    keys = {"broadening": 0.1, "vectors": 1, "map_method": "eigenstates", "energy_range": (-1, 1)}
    states = parqlb.eigenstates(sheet, energy_range=(-2, 1.5), **KEYS)
    return parqlb.spectrum(sheet, **keys, **stm, **KEYS), states, stm


def test_constant_current_follows_the_sum_over_states(rippled):
    results, states, stm = rippled
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    energy = states.energy[:, None] + 0.1 * nodes - 0.2
    density = np.sum(np.abs(states.psi[...]) ** 2, axis=1)[..., 0]

    def current(bias):
        filled = (np.tanh((energy - bias) / 0.06) - np.tanh(energy / 0.06)) / 2
        return filled @ weights @ density

    height = 0.1 * np.sin(results.x) + np.log(current(-0.9) / current(-0.9).mean()) / 4
    phases, peak = np.linspace(0, 2 * np.pi, 64, endpoint=False), 0.05 * math.sqrt(2)
    slope = -2 * np.mean([current(-0.9 + peak * c) * c for c in np.cos(phases)], axis=0) / peak
    for image in results.constant_current(), states.stm(**stm).constant_current(broadening=0.1):
        found, error, didv, didv_error = (each[:, 0] for each in image)
        assert (np.abs(found - height) < error).all()
        assert error.max() < 0.02 * np.ptp(height - 0.1 * np.sin(results.x))
        assert (np.abs(didv - 0.9 * slope / current(-0.9)) < didv_error).all()
        assert didv_error.max() < 0.03 * didv.max()


def test_another_set_point_needs_no_run_if_the_maps_reach(rippled):
    results, states, stm = rippled
    height, error, *_ = pickle.loads(pickle.dumps(results)).stm(setpoint=-0.55).constant_current()
    other, more, *_ = states.stm(**stm | {"setpoint": -0.55}).constant_current(broadening=0.1)
    assert (np.abs(height - other) < error + more).all()
    with pytest.raises(
        InputError, match=r"lacks some. Run it again with .*broadening = 0.1.*setpoint = 0.9"
    ):
        results.stm(setpoint=0.9).constant_current()
    assert "Not shown: this image needs" in results.stm(setpoint=0.9).table()


def test_no_current_flows_in_a_gap():
    sheet = parqlb.Sheet(parqlb.Lattice(nx=16, ny=1, lx=10), mass=1)
    states = parqlb.eigenstates(sheet, energy_range=(-1.1, 1.1), **KEYS).stm(setpoint=0.2, decay=1)
    with pytest.warns(UserWarning, match="smaller than its error"):
        assert np.isnan(states.constant_current(broadening=0.05)[0]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"temperature": -1}, "temperature: must be 0 or more"),
        ({"lock_in": math.nan}, "lock_in: must be finite"),
        ({"temperature": 1e9, "setpoint": 1, "decay": 1}, "check its units"),
        ({"setpoint": 0, "decay": 1}, "no current"),
        ({"setpoint": 1}, "decay: is needed"),
    ],
)
def test_bad_settings_are_named(rippled, settings, message):
    with pytest.raises(InputError, match=message):
        rippled[1].stm(**settings).constant_current(broadening=0.1)


def map_of(lattice, potential, energy, broadening, **keys):
    keys |= {"energy_range": (0, energy), "map_energies": energy, "map_method": "eigenstates"}
    sheet = parqlb.Sheet(lattice, potential=potential)
    return parqlb.spectrum(sheet, broadening=broadening, vectors=1, **keys, **KEYS)


def test_a_superlattice_in_an_oblique_box_has_its_bragg_peaks():
    waves = [(math.cos(angle), math.sin(angle)) for angle in np.radians([-30, 90, 210])]
    lattice = parqlb.Lattice(nx=8, ny=8, lx=4 * math.pi / math.sqrt(3), angle=60)

    def potential(x, y):
        return sum(0.03 * np.cos(qx * x + qy * y) for qx, qy in waves)

    results = map_of(lattice, potential, 0.6, 0.3, k_grid=(2, 2))
    qx, qy, amplitude, _ = results.fourier()
    is_strong = amplitude > amplitude.max() / 2
    angles = np.sort(np.degrees(np.arctan2(qy, qx)[is_strong]))
    assert angles == pytest.approx([-150, -90, -30, 30, 90, 150])
    assert np.hypot(qx, qy)[is_strong] == pytest.approx(1)
    assert faults(results.plot(what="fourier")) == []


@pytest.mark.slow
def test_interference_ends_at_twice_the_wave_number():
    """To first order the LDOS is −U(q) Λ / 2π, with Λ = 1 − Re √(1 − 4k²/q²).

    That is the derivative, by the Fermi energy, of the static polarisation of a Dirac cone.
    """
    waves = np.arange(1, 9) * math.tau / 16

    def potential(x, y):
        return 1e-3 * sum(np.cos(q * x) for q in waves)

    def response(q):
        def at(k):
            return gaussian(np.array(k - 0.8), 0.15) * (1 - math.sqrt(max(1 - 4 * k**2 / q**2, 0)))

        return quad(at, 0, 1.7, points=[q / 2])[0]

    results = map_of(parqlb.Lattice(nx=48, ny=1, lx=16), potential, 0.8, 0.15, k_grid=(2, 24))
    qx, _, amplitude, _ = results.fourier()
    found = np.interp(waves, qx[:, 0], amplitude[:, 0]) * math.tau / 0.5e-3
    assert found == pytest.approx([response(q) for q in waves], abs=0.01)  # second order in U


def test_a_window_keeps_a_wave_that_does_not_fit_from_leaking(rippled):
    results = rippled[0]
    wave = np.cos(5.3 * results.x)[:, None] + np.zeros(results.ldos_map.shape)
    qx, _, amplitude, _ = results._changed({"ldos_map": wave}).fourier(-0.7, zoom=(-6, 6, 0, 0))
    assert amplitude.max() == pytest.approx(2 * 0.5, rel=0.16)  # Hann's loss between two samples
    assert amplitude[np.abs(np.abs(qx) - 5.3) > 2].max() < 0.01


def test_from_a_deck_and_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tip.ini").write_text(
        "[lattice]\nnx = 32\nny = 1\nlx = 50\n[model]\nunits = physical\n[fields]\nb = 30\n"
        "[run]\nverify = no\nvalley = K\n[spectrum]\nbroadening = 10\nenergy_range = -100, 250\n"
        "points = 0, 0\nvectors = 1\nmap_method = eigenstates\nfermi_level = 100\nsetpoint = 130\n"
    )
    assert run.main(["tip.ini"]) == 0
    assert "at (0, 0) nm: -100.0 [0], 98.7 [1]" in capsys.readouterr().out
    assert run.main(["tip.ini", "spectrum.decay=5", "--resume"]) == 0
    assert "κ = 5 /nm" in capsys.readouterr().out
    assert spectroscopy.main(["runs/tip", "--temperature", "77", "--csv", "didv.csv"]) == 0
    rows = np.genfromtxt("didv.csv", delimiter=",", names=True)
    results = parqlb.open_run("runs/tip").results
    assert rows["didv_0"] == pytest.approx(results.stm(temperature=77).didv(0)[1])
    assert spectroscopy.main(["runs/tip", "--csv", "z.csv", "--what", "topography"]) == 0
    heights = np.genfromtxt("z.csv", delimiter=",", names=True)["height_nm"]
    assert heights == pytest.approx(results.arrays()["apparent_height"].values[:, 0], nan_ok=True)
    assert plot.main(["runs/tip", "didv", "topography", "--lock-in", "2"]) == 0


@pytest.fixture(scope="module")
def cut():
    """A line across a column in 30 T, whose potential rises along x."""
    lattice = parqlb.Lattice(nx=48, ny=1, lx=50)
    sheet = parqlb.Sheet(lattice, units="physical", b=30, potential=lambda x, y: 100 + x / 5)
    keys = {"energy_range": (40, 160), "broadening": 4, "line": [(-4, 0), (4, 0)], "vectors": 0}
    return parqlb.spectrum(sheet, **keys, line_points=3, **KEYS)


def test_a_line_cut_is_drawn_and_written_as_the_stm_sees_it(cut, tmp_path):
    warm = cut.stm(temperature=50, fermi_level=90)
    bias, didv, _ = warm.didv(2)
    warm.to_csv(tmp_path / "line.csv")
    rows = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True).reshape(3, -1)
    assert rows["x_nm"][:, 0].tolist() == [-4, 0, 4] and rows["distance_nm"][2, 0] == 8
    assert rows["bias_mV"][2] == pytest.approx(bias)
    assert rows["didv_per_meV_nm"][2] == pytest.approx(didv)

    figure = warm.plot(what="line")
    assert "d$I$/d$V$ at 50 K" in figure.get_suptitle() and not faults(figure)
    assert figure.axes[0].get_ylim() == pytest.approx((bias[0], bias[-1]), abs=2)
    top = figure.axes[0].collections[0].get_array().max()
    assert top == pytest.approx(rows["didv_per_meV_nm"].max(), rel=0.02)
    assert "bare LDOS" in warm.plot(what="ldos").get_suptitle()

    cut.to_csv(tmp_path / "bare.csv", "line")
    rows = np.genfromtxt(tmp_path / "bare.csv", delimiter=",", names=True).reshape(3, -1)
    assert rows["ldos_per_meV_nm"] == pytest.approx(cut.ldos.sum(axis=(1, 2)))
    assert "planned_for" in cut.attributes and "planned_for" not in cut.metadata()


def test_a_list_that_is_cut_keeps_the_neighbours_of_the_dirac_point():
    # The levels of an empty ring lie 2π/L apart.
    sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=60), potential=lambda x, y: 0.3 + 0 * x)
    keys = {"energy_range": (-0.7, 1.3), "broadening": 0.015, "points": (0, 0), "vectors": 0}
    found = parqlb.spectrum(sheet, **keys, **KEYS)
    heading, line = found.table().splitlines()[2:4]
    assert heading.endswith("on this grid") and "good to ±" in heading
    first, *listed, last = line.partition(": ")[2].split(", ")
    steps = (np.array(listed, float) - 0.3) / (2 * np.pi / 60)
    assert first == last == "…"
    assert steps == pytest.approx(np.arange(len(steps)) - (len(steps) - 1) // 2, abs=0.01)
