"""The time signals whose frequencies are a run's energies, and their Fourier transforms.

Debus et al. find the levels by this transform too, below their eq. (25), but with no window.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parqlb.analysis.run import Run
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.sector import VALLEY_COMPONENTS, describe_selection, select_components

FEWEST_SAMPLES = 16  # a choice: with fewer, one line of the window spans much of the spectrum
KAISER_BETA = 12.0  # a choice: a larger β gives lower side lobes, and lines as wide as √β
SIDE_LOBE = 3.2e-5  # the highest side lobe of that window, −90 dB, over its main lobe
_OVERSAMPLING = 4  # energies for each sample at the least, so that each line has a smooth summit


class EmptySignalError(InputError):
    """The run has no state where a signal was asked for."""


@dataclass(frozen=True)
class Signal:
    """The samples of Σ a_j exp(−i E_j t/ħ) at t = 0, h, 2h, ..., where `interval` is h/ħ.

    They tell an energy only modulo 2πħ/h, so it is taken in the period about `centre`.
    """

    values: np.ndarray
    interval: float
    is_autocorrelation: bool = True
    is_unitary: bool = True
    name: str = "autocorrelation"
    centre: float = 0.0
    is_driven: bool = False

    @property
    def duration(self) -> float:
        """The length of the record over ħ, an inverse energy."""
        return (len(self.values) - 1) * self.interval


def select_signal(
    run: Run,
    *,
    valley: str | None = None,
    sublattice: str | None = None,
    probe: int | None = None,
    component: int | None = None,
) -> Signal:
    """Return the autocorrelation ⟨Ψ(0)|Ψ(t)⟩, or Ψ at a probe, summed over chosen components."""
    components = select_components(valley, sublattice, component)
    series = run.series
    time = series["time"]
    if len(time) < FEWEST_SAMPLES:
        raise InputError(
            f"{run.name} holds {len(time)} samples, and a spectrum needs at least "
            f"{FEWEST_SAMPLES}: raise run.time or lower output.sample_every"
        )
    spacing = (time[-1] - time[0]) / (len(time) - 1)
    if time[0] != 0 or not np.allclose(np.diff(time), spacing, rtol=1e-6, atol=0):
        raise InputError(f"the samples of {run.name} are not evenly spaced from t = 0")

    whole_valleys = sublattice in (None, run.sublattice) and component is None
    if probe is not None:
        count = series["probes"].shape[1] if "probes" in series else 0
        if not (isinstance(probe, int | np.integer) and 0 <= probe < count):
            raise InputError(f"{run.name} has {count} probe(s), counted from 0", "probe")
        values = series["probes"][:, probe, components].sum(axis=1)
    elif not whole_valleys:
        if "component_autocorrelation" not in series:
            raise InputError(
                f"{run.name} has no series by sublattice: run it with "
                "output.observables=sublattice, or use a probe"
            )
        values = series["component_autocorrelation"][:, components].sum(axis=1)
    elif valley is not None:
        values = series["valley_autocorrelation"][:, list(VALLEY_COMPONENTS).index(valley)]
    else:
        values = series["autocorrelation"]

    source = "autocorrelation" if probe is None else f"probe {probe}"
    name = ", ".join([source, *describe_selection(valley, sublattice, component)])
    if not np.isfinite(values).all():
        raise InputError(f"the signal ({name}) of {run.name} is not finite")
    if not values.any():
        raise EmptySignalError(
            f"the signal ({name}) of {run.name} is zero: the run has no state there"
        )
    # One sublattice's share, ⟨Ψ(0)|P|Ψ(t)⟩, obeys c(−t) = c(t)* only if P Ψ(0) = Ψ(0).
    is_autocorrelation = probe is None and (whole_valleys or _holds_start(series, components))
    interval = spacing / run.attributes.get("hbar", 1.0)
    return Signal(
        np.asarray(values, complex),
        interval,
        is_autocorrelation,
        bool(run.attributes.get("is_unitary", False)),
        name,
        _centre(run, math.pi / interval),
        bool(run.moving_keys),
    )


def folding(run: Run, signal: Signal, peaks: Sequence[Any] = ()) -> Finding | None:
    """Return a finding if the samples are too far apart for the state's energies."""
    if run.attributes.get("sample_every") == 2 and run.attributes.get("step_multiple", 2) == 2:
        return None  # a scheme that repeats every two steps has no other energies
    if run.attributes.get("sample_every") == 1 and run.attributes.get("scheme") == "chebyshev":
        return None  # its steps are chosen so
    limit, survey = math.pi / signal.interval, run.survey
    strongest = max((peak.weight for peak in peaks), default=0)
    # A strong peak must keep a tenth of the band from its edge, and the state 2.5 deviations.
    reach = [abs(p.energy - signal.centre) / 0.9 for p in peaks if p.weight > 0.01 * strongest]
    if survey is not None:
        reach.append(abs(survey.energy - signal.centre) + 2.5 * survey.energy_spread)
    if max(reach, default=0) < limit:
        return None
    return Finding(
        "folded_spectrum",
        f"the spectrum of {run.name} reaches the sampling limit, {signal.centre:.4g} ± "
        f"{limit:.4g}, and what lies beyond is folded back: lower output.sample_every",
        {"output.sample_every": None},
    )


def _centre(run: Run, limit: float) -> float:
    """Return the mean potential, which centres the holes too, or else the mean energy.

    The mean potential serves if the whole state lies within `limit` of it.
    """
    survey = run.survey
    if survey is None:
        return 0.0
    reach = abs(survey.energy - survey.potential) + min(3 * survey.energy_spread, limit / 4)
    return survey.potential if reach < limit else survey.energy


def _holds_start(series: dict[str, np.ndarray], components: list[int]) -> bool:
    """Tell whether each valley starts wholly inside or wholly outside the components."""
    occupied = set(np.flatnonzero(series["component_autocorrelation"][0]))
    starts = [occupied & set(pair) for pair in VALLEY_COMPONENTS.values()]
    return all(start <= set(components) or start.isdisjoint(components) for start in starts)


@dataclass(frozen=True)
class SignalSpectrum:
    """The transform S(E) = Σ w(t) c(t) exp(iE(t − t_mid)/ħ) / Σ w(t) of a signal c.

    w is a Kaiser window that reaches `half_span` (a time over ħ) to each side of t_mid. The height
    of a line is its weight.
    """

    energy: np.ndarray
    amplitude: np.ndarray
    half_span: float

    @property
    def line_width(self) -> float:
        """The standard deviation of a single line, which is close to a Gaussian."""
        return np.sqrt(KAISER_BETA) / self.half_span

    def line_shape(self, detuning: np.ndarray) -> np.ndarray:
        """Return S of a line of unit weight at E − E_line, which is complex if the line decays."""
        # The Fourier transform of the Kaiser window.
        root = np.sqrt(KAISER_BETA**2 - (detuning * self.half_span) ** 2 + 1e-30j)
        shape = np.sinh(root) / root * (KAISER_BETA / np.sinh(KAISER_BETA))
        return shape if np.iscomplexobj(detuning) else shape.real

    def height_at(self, energy: float) -> float:
        return float(np.interp(energy, self.energy, np.abs(self.amplitude)))


def spectrum_of(signal: Signal) -> SignalSpectrum:
    """Return a signal's spectrum.

    Where c(−t) = c(t)* holds, the record is doubled: S is then real and its lines half as wide.
    """
    if signal.is_autocorrelation and signal.is_unitary:
        return doubled_spectrum(signal)
    window = _kaiser(len(signal.values))
    energy, amplitude = _transform(signal.values * window, signal.interval, signal.centre)
    half_span = signal.duration / 2
    return SignalSpectrum(energy, amplitude * np.exp(-1j * energy * half_span), half_span)


def doubled_spectrum(signal: Signal) -> SignalSpectrum:
    count = len(signal.values)
    window = _kaiser(2 * count - 1)[count - 1 :]
    energy, amplitude = two_sided_transform(signal.values * window, signal.interval, signal.centre)
    return SignalSpectrum(energy, amplitude, signal.duration)


def _transform(values: np.ndarray, interval: float, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a fine grid of rising E over one period about `centre`, and Σ c_k exp(iEkh/ħ)."""
    size = 1 << int(np.ceil(np.log2(_OVERSAMPLING * len(values))))
    step = 2 * np.pi / (size * interval)
    points = np.arange(size) - size // 2 + round(centre / step)
    return points * step, np.fft.ifft(values, size, norm="forward")[points % size]


def two_sided_transform(
    values: np.ndarray, interval: float, centre: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the transform of the record, continued to negative times by c(−t) = c(t)*."""
    energy, amplitude = _transform(np.pad(values, (0, len(values))), interval, centre)
    return energy, 2 * amplitude.real - values[0].real


def _kaiser(count: int) -> np.ndarray:
    window = np.kaiser(count, KAISER_BETA)
    window[[0, -1]] /= 2  # the trapezoid rule, so that the closed form in `line_shape` holds
    return window / window.sum()
