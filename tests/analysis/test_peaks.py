import numpy as np
import pytest
from synthetic import signal_of, white_noise

from parqlb.analysis.peaks import find_peaks
from parqlb.analysis.signals import Signal, spectrum_of

TIME = np.arange(1001.0)
KINDS = {
    "doubled": {},
    "decaying": {"is_unitary": False},
    "probe": {"is_autocorrelation": False},
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@each_kind
def test_lines_are_found_with_their_sign_weight_and_a_covering_error(kind):
    energies, weights = np.array([-0.7, 0.1234567, 0.3]), np.array([0.2, 0.79, 0.01])
    peaks = find_peaks(Signal(signal_of(energies, weights, TIME), 1.0, **kind))
    assert [peak.weight for peak in peaks] == pytest.approx(weights, rel=1e-3)
    for peak, energy in zip(peaks, energies, strict=True):
        assert peak.resolved
        assert abs(peak.energy - energy) <= peak.error < 2e-5


def test_only_a_unitary_autocorrelation_is_doubled():
    values = signal_of([0.2], 1.0, TIME)
    doubled, *others = (spectrum_of(Signal(values, 1.0, **kind)) for kind in KINDS.values())
    assert [other.line_width / doubled.line_width for other in others] == pytest.approx([2, 2])


def test_decaying_lines_keep_their_energies():
    energies = np.array([0.1 - 1e-3j, 0.2 - 3e-3j])
    peaks = find_peaks(Signal(signal_of(energies, 0.5, TIME), 1.0, is_unitary=False))
    assert [peak.energy for peak in peaks] == pytest.approx(energies.real, abs=1e-6)
    assert all(peak.resolved for peak in peaks)


@each_kind
def test_noise_has_no_peaks(kind):
    for seed in range(40):
        assert find_peaks(Signal(white_noise(1001, seed), 1.0, **kind)) == []


@each_kind
def test_errors_in_noise_cover_the_truth_and_are_of_its_size(kind):
    misses = []
    for seed in range(25):
        values = signal_of([0.3], 1.0, TIME) + 0.05 * white_noise(1001, seed)
        (peak,) = find_peaks(Signal(values, 1.0, **kind))
        assert peak.resolved
        misses.append(abs(peak.energy - 0.3) / peak.error)
    assert 0.1 < max(misses) < 1


@each_kind
@pytest.mark.parametrize("widths_apart", [0.6, 1.0, 1.5, 2.0, 2.5])
@pytest.mark.parametrize("second_weight", [1.0, 0.4])
def test_close_lines_are_unresolved(kind, widths_apart, second_weight):
    width = spectrum_of(Signal(TIME + 0j, 1.0, **kind)).line_width
    energies = 0.3 + width * np.array([0, widths_apart])
    peaks = find_peaks(Signal(signal_of(energies, [1, second_weight], TIME), 1.0, **kind))
    assert peaks
    for peak in peaks:
        assert not peak.resolved
        assert np.abs(energies - peak.energy).min() <= peak.error


def test_a_longer_record_resolves_them():
    energies = [0.3, 0.304]
    peaks = find_peaks(Signal(signal_of(energies, 0.5, np.arange(4001.0)), 1.0))
    assert [peak.energy for peak in peaks] == pytest.approx(energies, abs=1e-7)
    assert all(peak.resolved for peak in peaks)


@each_kind
@pytest.mark.parametrize("widths_apart", [-2.0, 2.8, 3.5])
@pytest.mark.parametrize("second_weight", [0.01, 0.2])
def test_a_weak_line_on_the_flank_of_a_strong_one_is_listed(kind, widths_apart, second_weight):
    width = spectrum_of(Signal(TIME + 0j, 1.0, **kind)).line_width
    energies = 0.3 + width * np.array([0, widths_apart])
    peaks = find_peaks(Signal(signal_of(energies, [1, second_weight], TIME), 1.0, **kind))
    assert [peak.energy for peak in peaks] == pytest.approx(np.sort(energies), abs=0.05 * width)
