"""A test of whether samples that may be too far apart do alias a series.

The bound of `Sampling` holds for any observable, and many are far slower than it allows. So where
the samples break that bound, the series are also measured between some of them. A series is aliased
if its samples do not interpolate to those values.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parqlb.physics.start_summary import summarise_start
from parqlb.simulation.integrals import local_integrals
from parqlb.simulation.observables import LocalState, Observable
from parqlb.simulation.plan import TimeSteps
from parqlb.simulation.sampling import Sampling
from parqlb.simulation.setup import Setup
from parqlb.simulation.valley import Valley

Signals = dict[str, np.ndarray]

_REACH = 4  # samples on each side of an interval, through which a polynomial is laid
_FIRST, _EVERY = 32, 8  # intervals: all of the first are tested, and then one in so many
_OF_THE_SWING = 0.01  # the miss that counts, of a series' swing so far
_ENOUGH = 64  # samples, from which that swing is judged while the run goes on
_OF_THE_SIZE = 1e-4  # and of the integral of |density|, since a constant series has only noise
_OF_AN_AMPLITUDE = 1e-2  # and of the autocorrelation at t = 0, or of a uniform Ψ
# Times the change from the polynomial of two degrees less. That exceeds the miss itself up to about
# three quarters of Nyquist's frequency.
_OF_THE_LAST_TERM = 4
_AMPLITUDES = "autocorrelation", "probes"
_GOLDEN = (math.sqrt(5) - 1) / 2


class AliasingTest:
    """Positions are in steps. `measure` and `subject` are collective."""

    def __init__(self, setup: Setup, valleys: Sequence[Valley], sampling: Sampling) -> None:
        self._setup, self._valleys, self._sampling = setup, valleys, sampling
        self._is_driven = bool(setup.sheet.moving_keys)
        self._observables = list(map(_WithSize, sampling.beating))
        self._aliased: list[str] = []
        self.forget()

    def forget(self) -> None:
        """Drop the samples so far, which those of a resumed run do not follow."""
        self._first = self._count = 0
        self._samples: Signals = {}
        self._origins: Signals = {}  # the first sample of each series
        self._swings: Signals = {}  # the most that each component has been from that
        self._worst: Signals = {}  # the largest miss of each component
        self._pending: list[tuple[float, float, Signals]] = []  # place, spacing and this block's

    def places(
        self, start: float, end: float, steps: TimeSteps, sample_every: int
    ) -> Iterator[float]:
        """Yield the positions after `start`, and up to `end`, at which to `measure`."""
        gaps = sample_every // steps.multiple
        if not self._sampling.is_too_sparse(steps, sample_every) or self._aliased:
            return
        if gaps == 1 and not steps.is_continuous:
            return
        time = self._sampling.rates.time * self._setup.sheet.units.time_scale
        fastest = time / (steps.dt * sample_every)
        for k in range(max(1, int(start // sample_every)), int(end // sample_every) + 1):
            if k < _FIRST or k % _EVERY == 0 or abs(k - fastest) < _REACH:
                share = 0.2 + 0.6 * (k * k * _GOLDEN % 1)
                place = (k + share) * sample_every
                if not steps.is_continuous:
                    place = k * sample_every + steps.multiple * (1 + int(share * (gaps - 1)))
                if start < place <= end:
                    yield place

    def measure(self, position: float, steps: TimeSteps, sample_every: int) -> None:
        """Take the signals of the state, which has just been advanced to this position."""
        found: Signals = {}
        probes = np.zeros((len(self._valleys[0].propagator.task.probes), 4), complex)
        for valley in self._valleys:
            valley.look_at(position)
            slabs = local_integrals(self._observables, valley, position * steps.dt)
            for parts in slabs if self._observables else ():
                for observable, part in zip(self._observables, parts, strict=True):
                    found[observable.name] = found.get(observable.name, 0) + part
            if self._is_driven:
                probes[:, valley.components] = valley.at_probes()
                found["autocorrelation"] = np.add(found.get("autocorrelation", 0), valley.overlap())
                found["probes"] = probes
        world = self._setup.block.world
        totals = {
            name: world.sum(np.array(part, complex).reshape(-1).view(float)).view(complex)
            for name, part in found.items()
        }
        spacing = sample_every * steps.dt / self._setup.sheet.units.time_scale
        self._pending.append((position / sample_every, spacing, totals))

    def add_samples(self, first: int, signals: Signals) -> None:
        """Take new samples, from the one of this number, and test the intervals that they close."""
        if not self._samples:
            self._first = first
        rows = {name: values.reshape(len(values), -1) for name, values in signals.items()}
        for name, values in rows.items():
            swing = np.abs(values - self._origins.setdefault(name, values[0].copy())).max(axis=0)
            self._swings[name] = np.maximum(self._swings.get(name, 0), swing)
        old, self._count = self._samples, self._count + len(rows["probes"])
        self._samples = {n: np.concatenate([old[n], rows[n]]) if old else rows[n] for n in rows}
        end, waiting = first + len(signals["probes"]), []
        for place, spacing, totals in self._pending:
            reach = min(_REACH, int(place) + 1 - self._first)
            if int(place) + reach >= end:
                waiting.append((place, spacing, totals))
            elif reach > 1:
                for name, values in totals.items():
                    miss = self._miss(name, values, place, reach, spacing)
                    self._worst[name] = np.maximum(self._worst.get(name, 0), miss)
        self._pending, kept = waiting, max(self._first, end - 2 * _REACH)
        self._samples = {n: rows[kept - self._first :].copy() for n, rows in self._samples.items()}
        self._first = kept

    def subject(self, is_final: bool) -> str | None:
        """Name the series that are aliased. Unless the run `is_final`, the first samples wait."""
        if not self._aliased and (is_final or self._count >= _ENOUGH):
            found = [
                n
                for n, miss in self._worst.items()
                if np.any(miss > _OF_THE_SWING * self._swings[n])
            ]
            self._aliased = self._setup.block.world.broadcast(sorted(found)) if self._worst else []
        return f"the series {', '.join(self._aliased)}" if self._aliased else None

    def _miss(
        self, name: str, values: np.ndarray, place: float, reach: int, spacing: float
    ) -> np.ndarray:
        numbers = np.arange(int(place) + 1 - reach, int(place) + 1 + reach)
        samples, offsets = self._samples[name][numbers - self._first], numbers - place
        if name not in _AMPLITUDES:
            values, sizes = np.split(values, 2)
            noise = max(_OF_THE_SIZE, self._setup.tolerance * self._is_driven) * sizes.real.max()
            return _distance(samples, offsets, values, noise + np.finfo(float).eps)
        lattice = self._setup.sheet.lattice
        noise = _OF_AN_AMPLITUDE / (math.sqrt(lattice.lx * lattice.ly) if name == "probes" else 1)
        # An analysis takes their frequencies about one of these energies, and not about zero.
        turns = (np.exp(1j * centre * spacing * offsets)[:, None] for centre in self._centres)
        return np.min([_distance(samples * turn, offsets, values, noise) for turn in turns], axis=0)

    @cached_property
    def _centres(self) -> tuple[float, float]:
        setup = self._setup
        start = setup.block.world.on_root(lambda: summarise_start(setup.sheet, setup.initial))
        return start.potential, start.energy


class _WithSize(Observable):
    """An observable's density, and beside it the modulus of that."""

    def __init__(self, observable: Observable) -> None:
        self._observable, self.name = observable, observable.name
        self.needs_neighbours = observable.needs_neighbours

    def density(self, state: LocalState) -> ArrayLike:
        values = np.asarray(self._observable.density(state))
        return np.array([values, np.abs(values)])


def _distance(
    samples: np.ndarray, offsets: np.ndarray, values: np.ndarray, noise: float
) -> np.ndarray:
    """Return by how much samples at these offsets miss the `values`, or 0 if that is no sign."""
    best, rougher = _at_zero(samples, offsets), _at_zero(samples[1:-1], offsets[1:-1])
    miss = np.abs(best - values)
    return miss * (miss > np.maximum(_OF_THE_LAST_TERM * np.abs(best - rougher), noise))


def _at_zero(samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the value at the offset 0 of Lagrange's polynomial through the samples."""
    weights = [math.prod(o / (o - own) for o in offsets if o != own) for own in offsets]
    return np.einsum("s,sc->c", weights, samples)
