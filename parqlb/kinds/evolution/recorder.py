"""The recorder keeps the time series. Ranks add up their shares only when it is asked for."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from parqlb.errors import InputError, RunError
from parqlb.kinds.evolution.observables import KEY, NUMBERS_IN_A_SAMPLE, Observable
from parqlb.kinds.evolution.psi_error import ERROR, TIME_ERROR, Series
from parqlb.kinds.evolution.sampling import AliasingTest, Sampling
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.valley import Valley, local_integrals
from parqlb.methods.propagator import ContinuousPropagator, Samples
from parqlb.model.sheet import Sheet

SHORT_WAVES = "short_waves"
_ERROR_SO_FAR = "error_so_far"  # the two integrals behind it, and the most short waves
_INTEGRALS = "compiled integrals"
_SLOT = {+1: 0, -1: 1}  # of a valley in the series
_ABSORBED_SO_FAR = "absorbed_so_far"  # runs ahead of the series between two samples


class Recorder:
    """The recorder keeps what the propagators sample, and measures the observables."""

    def __init__(self, setup: Setup, valleys: Sequence[Valley], sampling: Sampling) -> None:
        self._setup, self._valleys, self._sampling = setup, valleys, sampling
        self._world, self._observables = setup.block.world, setup.observables
        self.aliasing = AliasingTest(setup, valleys, sampling)
        self._absorbed, self._error = np.zeros((2, 4)), np.zeros(2)
        self._shares: defaultdict[str, list[np.ndarray]] = defaultdict(list)
        self._shapes: dict[str, tuple[int, ...]] = {}  # of each observable's integral
        self._complex: set[str] = set()
        self._series: Series = {}
        self._count = 0  # of the samples that have been added up, and maybe handed over
        self.most_short_waves = self.most_time_error = 0.0

    def begin(self, probabilities: Sequence[float]) -> None:
        """Take the sample at t = 0, where the valleys have these probabilities here. Collective."""
        self.record(list(map(_first_sample, self._valleys, probabilities)))
        self.measure(0)
        if self._observables:
            for shapes in self._world.gather(self._shapes):
                for name, shape in shapes.items():
                    self._require_shape(name, shape)
            self.series()  # so that a faulty observable fails now, and not after the run

    def record(self, samples: Sequence[Samples]) -> None:
        """Keep what each valley's propagator saw during one `advance`."""
        count, probes, _ = samples[0].probes.shape
        shares = {
            "valley_norm": np.zeros((count, 2)),
            "valley_autocorrelation": np.zeros((count, 2), complex),
            "probes": np.zeros((count, probes, 4), complex),
            "absorbed": np.zeros((count, 2, 4)),
        }
        for valley, seen in zip(self._valleys, samples, strict=True):
            slot = _SLOT[valley.sign]
            shares["valley_norm"][:, slot] = seen.norm
            shares["valley_autocorrelation"][:, slot] = seen.autocorrelation
            shares["probes"][:, :, valley.components] = seen.probes
            so_far = self._absorbed[slot] + np.cumsum(seen.absorbed, axis=0)
            shares["absorbed"][:, slot], self._absorbed[slot] = so_far[:-1], so_far[-1]
        if not self._setup.absorbs:
            del shares["absorbed"]
        if measured := [seen.short_waves for seen in samples if seen.short_waves is not None]:
            shares[SHORT_WAVES] = np.sum(measured, axis=0)
        if measured := [seen.time_error for seen in samples if seen.time_error is not None]:
            shares[TIME_ERROR] = np.max(measured, axis=0)  # each is relative to its valley
        if count and self._setup.recording.compiled:
            found = [v.integrals(seen) for v, seen in zip(self._valleys, samples, strict=True)]
            shares[_INTEGRALS] = np.zeros((count, 2, found[0].shape[1]))
            for valley, integrals in zip(self._valleys, found, strict=True):
                shares[_INTEGRALS][:, _SLOT[valley.sign]] = integrals
        if count:
            for name, share in shares.items():
                self._shares[name].append(share)

    def measure(self, step: int) -> None:
        """Integrate the plain observables over the sample at this step. It is collective."""
        totals: dict[str, np.ndarray] = {}
        time, plain = step * self._sampling.steps.dt, self._setup.recording.plain
        for valley in self._valleys if plain else ():
            valley.look_at_sample(step)
            for parts in local_integrals(plain, valley, time):
                for observable, part in zip(plain, parts, strict=True):
                    name = observable.name
                    self._require_shape(name, part.shape)
                    if np.iscomplexobj(part):
                        self._complex.add(name)
                    # Always complex, so that the ranks' shares match whatever each has seen.
                    total = totals.setdefault(name, np.zeros((1, 2, *part.shape), complex))
                    total[0, _SLOT[valley.sign]] += part
        for name, total in totals.items():
            self._shares[_integral_of(name)].append(total)

    def series(self) -> Series:
        """Return the samples since the start or the last `hand_over`, in deck units. Collective."""
        if self._shares:
            new = self._finish(self._add_up())
            old = self._series
            self._series = {n: np.concatenate([old[n], new[n]]) if old else new[n] for n in new}
            self._shares.clear()
        if (broken := ~np.isfinite(self._series.get("norm", []))).any():
            raise RunError(f"the state is not finite at step {self._series['step'][broken][0]}")
        return dict(self._series)

    def hand_over(self) -> Series:
        """Return the `series`, and forget it. It is collective."""
        series, self._series = self.series(), {}
        return series

    def so_far(self) -> tuple[np.ndarray, float]:
        """Return what each edge has absorbed, and the time steps' error of Ψ. It is collective."""
        self.series()
        return self._world.sum(self._absorbed).copy(), self.most_time_error

    @property
    def error_bound(self) -> float:
        """The stencil's bound on the error of Ψ at the last sample that has been added up."""
        return min(self._error[0], self._error[1] ** 0.5) if self._error.any() else np.inf

    def history(self) -> Series:
        """Return what `restore` needs to take further samples. It is collective."""
        self.series()
        history = {_ABSORBED_SO_FAR: self._world.sum(self._absorbed)} if self._setup.absorbs else {}
        if self._setup.is_continuous:
            history[_ERROR_SO_FAR] = np.append(self._error, self.most_short_waves)
        return history

    def restore(self, step: int, history: Series) -> None:
        """Continue as if the samples up to that step had been handed over."""
        self._series, self._count = {}, step // self._sampling.every + 1
        self._shares.clear()
        self.aliasing.forget()
        so_far = history.get(_ERROR_SO_FAR, np.zeros(3))
        self._error, self.most_short_waves = so_far[:2], so_far[2]
        absorbed = history.get(_ABSORBED_SO_FAR, 0.0)
        self._absorbed[...] = absorbed if self._world.is_root else 0.0

    def _require_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if (first := self._shapes.setdefault(name, shape)) != shape:
            message = f"the density of {name!r} has {first} components here and {shape} there"
            raise InputError(message, KEY)

    def _add_up(self) -> Series:
        """Return the sums over ranks of all pending shares, from one reduction."""
        shares = {name: np.concatenate(parts) for name, parts in self._shares.items()}
        flat = [share.ravel().view(float) for share in shares.values()]
        plain = self._setup.recording.plain
        votes = [observable.name in self._complex for observable in plain]
        *totals, is_complex = np.split(
            self._world.sum(np.concatenate([*flat, votes])), np.cumsum([len(part) for part in flat])
        )
        sums = {
            name: total.view(share.dtype).reshape(share.shape)
            for (name, share), total in zip(shares.items(), totals, strict=True)
        }
        for observable, anywhere in zip(plain, is_complex, strict=True):
            name = _integral_of(observable.name)
            sums[name] = sums[name] if anywhere else sums[name].real
        if compiled := self._valleys[0].compiled:
            integrals = compiled.by_name(sums.pop(_INTEGRALS))
            sums |= {_integral_of(name): values for name, values in integrals.items()}
        return sums

    def _errors(self, mean: np.ndarray, square: np.ndarray) -> Series:
        """Return the bound on the error of Ψ, from ⟨D⟩ and ⟨D²⟩ at the new samples.

        A wave's amplitude is off by min(2, D t). That is at most D t, and at most √(2 D t). With
        the usual stencil, D is Wilson's term: see diagnostics/stencil_error.py.
        """
        rates = np.stack([np.sqrt(square), 2 * mean], axis=1)
        rates[0] *= bool(self._count)  # the first sample is the start itself
        so_far = self._error + np.cumsum(rates, axis=0) * self._sampling.spacing
        self._error = so_far[-1].copy()
        self.most_short_waves = max(self.most_short_waves, mean.max())
        error = np.minimum(np.minimum(so_far[:, 0], np.sqrt(so_far[:, 1])), 2)
        return {SHORT_WAVES: mean * self._setup.sheet.units.energy_scale, ERROR: error}

    def _finish(self, sums: Series) -> Series:
        """Turn the sums over ranks into rows of the series."""
        integrals = [sums.pop(_integral_of(observable.name)) for observable in self._observables]
        norm = sums["valley_norm"].sum(axis=1)
        step = (self._count + np.arange(len(norm))) * self._sampling.every
        time = step * self._sampling.steps.dt
        if SHORT_WAVES in sums:
            sums |= self._errors(*self._setup.stencil_error.means(sums[SHORT_WAVES], norm))
        if TIME_ERROR in sums:
            sums[ERROR] = np.minimum(sums[ERROR] + sums[TIME_ERROR], 2)
            self.most_time_error = max(self.most_time_error, sums[TIME_ERROR].max())
        named = zip(self._observables, integrals, strict=True)
        signals = {observable.name: integral.sum(axis=1) for observable, integral in named}
        overlap = sums["valley_autocorrelation"].sum(axis=1)
        signals |= {"autocorrelation": overlap, "probes": sums["probes"]}
        self.aliasing.add_samples(self._count, signals)
        self._count += len(norm)
        series = {"step": step, "time": time, "norm": norm, "autocorrelation": overlap} | sums
        left = np.where(norm > 0, norm, np.nan)  # all absorbed: there is no mean
        for observable, integral in zip(self._observables, integrals, strict=True):
            for name, values in _series_of(observable, integral, left, self._setup.sheet).items():
                if name in series or name in ("absorbed", _ABSORBED_SO_FAR, _ERROR_SO_FAR):
                    raise InputError(f"the series already has {name!r}; use another name", KEY)
                series[name] = values
        return series


def sample_bytes(setup: Setup) -> int:
    """Return the bytes that a sample takes in the series, if all observables are built in."""
    # The step, the time and, for each valley and their sum, a norm and a complex autocorrelation.
    numbers = 11 + 8 * len(setup.probes) + 8 * setup.absorbs + 2 * setup.is_continuous
    numbers += bool(setup.sheet.moving_keys)
    return 8 * (numbers + sum(NUMBERS_IN_A_SAMPLE[each.name] for each in setup.observables))


def _first_sample(valley: Valley, probability: float) -> Samples:
    scheme, probes, norm = valley.propagator, valley.at_probes()[None], np.array([probability])
    short = scheme.initial_short_waves() if isinstance(scheme, ContinuousPropagator) else None
    of_steps = np.zeros(1) if scheme.task.sheet.moving_keys else None
    return Samples(norm, norm + 0j, probes, np.zeros((2, 4)), short, of_steps)


def _integral_of(name: str) -> str:
    return f"integral of {name}"


def _series_of(
    observable: Observable, integral: np.ndarray, norm: np.ndarray, sheet: Sheet
) -> Series:
    found = observable.series(integral, norm.copy(), sheet)
    if not isinstance(found, dict) or any(np.shape(v)[:1] != norm.shape for v in found.values()):
        message = "must be a dict of arrays with one row for each sample"
        raise InputError(f"the series of {observable.name!r} {message}", KEY)
    return {name: np.ascontiguousarray(values) for name, values in found.items()}
