"""The spacing of samples at which no series of an evolution is aliased, and a test of it.

The autocorrelation and the probes oscillate at the state's energies. An observable oscillates at
their differences, which reach twice as far. A drive widens both by its strength and its frequency.

That bound holds for any observable, and many are far slower than it allows. So where the samples
break it, the series are also measured between some of them. A series is aliased if its samples do
not interpolate to those values.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parqlb.diagnostics import drive_rates as drives
from parqlb.diagnostics.start import NEGLIGIBLE, highest_energy, summarise_start
from parqlb.errors import DeadEndError
from parqlb.findings import ALIASED_SERIES, Finding
from parqlb.kinds.evolution.observables import Energy, LocalState, Observable
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.valley import Valley, local_integrals
from parqlb.model.fields import GOLDEN

#: The most by which samples are thinned unasked. This choice trades cost against detail.
MOST_THINNING = 8
#: The most by which Δt is shortened unasked, since the samples' cost and size grow as much.
MOST_SHORTENING = 32

_LARGE_LATTICE = 2**20  # sites; on fewer, the samples cost too little to thin them out
# The Nyquist energy of thinned samples, over the state's root-mean-square energy. The first is a
# chosen margin. The second serves `chebyshev`, where a sample costs more, and it folds under
# 1e-6 of a Gaussian.
_BANDWIDTH, _SERIES_BANDWIDTH = 8, 5

Signals = dict[str, np.ndarray]

# The test's choices trade its cost and its false alarms against aliasing that goes unnoticed.
_REACH = 4  # samples on each side of an interval, through which a polynomial is laid
_FIRST, _EVERY = 32, 8  # intervals: all of the first are tested, and then one in so many
_ENOUGH = 64  # samples, from which a series' swing is judged while the run goes on
# A miss counts if it exceeds each of these shares.
_OF_THE_SWING = 0.01  # of the series' swing so far
_OF_THE_SIZE = 1e-4  # of the integral of |density|, since a constant series has only noise
_OF_AN_AMPLITUDE = 1e-2  # or else of the autocorrelation at t = 0, or of a uniform Ψ
# It must also be so many times the change from the polynomial of two degrees less. That exceeds the
# miss itself up to about three quarters of Nyquist's frequency.
_OF_THE_LAST_TERM = 4
_AMPLITUDES = "autocorrelation", "probes"


class Sampling:
    """The time `steps` of a run, the number of them between two samples, and what its series need.

    Times are in the deck's units. The constructor and `foresee` are collective.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._until, self.rates = setup, 0.0, drives.DriveRates()
        sheet, self._world = setup.sheet, setup.block.world
        self.steps, self.every = setup.time_steps, setup.time_steps.rounded(setup.sample_every or 1)
        #: The observables that can oscillate. A static sheet conserves the energy.
        self.beating = [o for o in setup.observables if sheet.moving_keys or type(o) is not Energy]
        self._energy = 0.0
        if self.beating or sheet.moving_keys:
            self._energy = self._world.on_root(self._highest_energy)

    def foresee(self, time: float) -> None:
        """Look at the drive up to this time. It raises InputError for one beyond its limits."""
        sheet, dt = self._setup.sheet, self._setup.time_steps.dt
        if sheet.moving_keys and time > self._until:
            span = max(0.0, min(self._until, time - dt)), time  # a sliver shows only round-off
            found = self._world.on_root(lambda: drives.drive_rates(sheet, self._parts, *span, dt))
            self.rates, self._until = self.rates.joined(found), time

    @property
    def interval(self) -> float:
        """The longest time between two samples at which no series is aliased."""
        shift = self.rates.shift + self._energy * self.rates.speed
        copies = 2 if self.beating else 1
        highest = copies * (self._energy + shift) + self._sidebands(copies * shift)
        return math.pi / highest * self._setup.sheet.units.time_scale if highest else math.inf

    @property
    def spacing(self) -> float:
        """The time between two samples, in internal units."""
        return self.every * self.steps.dt / self._setup.sheet.units.time_scale

    @property
    def nyquist(self) -> float:
        """The highest energy that the samples resolve, in the deck's units."""
        return math.pi * self._setup.sheet.units.hbar / (self.every * self.steps.dt)

    def plan(self, time: float | None) -> None:
        """Choose steps and samples that are close enough, and that end with a run of this `time`.

        Only `chebyshev` can shorten its steps. A run whose length is given in steps keeps them, or
        else it would end sooner.
        """
        setup = self._setup
        if time is not None and self.steps.is_continuous:
            # This is sure to be a multiple of the steps between two samples.
            group = setup.sample_every or (MOST_THINNING if setup.stops_at_samples else 1)
            self.steps = steps = self.steps.fitted(time, group)
            halvings = math.ceil(math.log2(max(1.0, steps.dt / self.interval)) - 1e-9)
            if steps.dt / 2**halvings > setup.time_steps.dt / MOST_SHORTENING / 2:
                self.steps = replace(steps, dt=steps.dt / 2**halvings)
        if setup.sample_every is None:
            while self.every > self.steps.multiple and self.every * self.steps.dt > self.interval:
                self.every //= 2

    def is_too_sparse(self) -> bool:
        return self.every * self.steps.dt > self.interval * (1 + 1e-9)

    def foreseen_aliasing(self, known: Iterable[Finding]) -> str | None:
        """Say what is sure to be aliased, or cannot be tested during the run.

        If one of the `known` warnings asks for a finer grid, that also shortens the steps.
        """
        rates = self.rates
        if rates.frequency * self.spacing > math.pi and self._sidebands(rates.shift + rates.speed):
            return f"the drive in {rates.key}"
        is_finest = self.every == self.steps.multiple and not self.steps.is_continuous
        if is_finest and self.is_too_sparse():
            is_told = any(each.is_about_grid for each in known)
            return None if self._setup.initial.is_band_limited or is_told else "the observables"
        return None

    def warning(self, subject: str) -> Finding:
        """Return the finding of aliasing. Its cure is in powers of two, to change seldom."""
        setup, steps, unit = self._setup, self.steps, f" {self._setup.sheet.units.time}".rstrip()
        # A run that is sampled otherwise may be fitted to a longer step, but not beyond this one.
        longest = setup.time_steps.dt * steps.multiple
        room = 2.0 ** math.floor(math.log2(self.interval / longest))
        every = steps.multiple * max(1, int(room))
        cures: dict[str, float] = {"output.sample_every": every}
        cure = f"output.sample_every = {every}"
        if room < 1 and not steps.dt <= min(self.interval, setup.time_steps.dt / 2):
            cures["run.courant"] = courant = setup.courant * room
            cure = f"run.courant = {courant:.3g} and {cure}"
        text = (
            f"the samples are too far apart to follow {subject}: with "
            f"{self.every * steps.dt:.3g}{unit} between them, faster oscillations show at false "
            f"frequencies. Ψ itself is not affected. Start again with {cure}"
        )
        return Finding(ALIASED_SERIES, text, cures)

    @cached_property
    def _parts(self) -> list[drives.Part]:
        return list(drives.moving_parts(self._setup.sheet))

    def _sidebands(self, shift: float) -> float:
        """Return how far the drive's sidebands reach beyond the `shift` of an energy.

        Their amplitudes are J_n(shift / ω), which falls to about 1e-3 within so many ω.
        """
        frequency = self.rates.frequency
        if not frequency or (shift < NEGLIGIBLE * frequency and not self.beating):
            return 0.0
        return frequency * (1 + 2 * (shift / frequency) ** (1 / 3))

    def _highest_energy(self) -> float:
        setup = self._setup
        centre = summarise_start(setup.sheet, setup.initial).centre
        # The largest step is at most π over the highest energy that the grid holds.
        of_grid = math.pi * setup.courant / setup.dt / setup.time_steps.multiple
        return min(of_grid, highest_energy(setup.sheet, setup.initial, centre))


def automatic_interval(setup: Setup, valleys: Sequence[Valley]) -> int:
    """Return the steps between samples: the fewest, or up to 8 times that for a slow state.

    A trial step gives the state's energy, since Re c(t) = ⟨cos Et⟩. The samples of `chebyshev`
    cost nothing unless the run stops at them. It is collective.
    """
    block, fewest = setup.block, setup.time_steps.multiple
    is_large = math.prod(block.shape) >= _LARGE_LATTICE
    if not (setup.stops_at_samples if setup.is_continuous else is_large):
        return fewest
    overlap = np.zeros(1)
    for valley in valleys:
        try:
            overlap += valley.advance(0, fewest, fewest).autocorrelation.real
        except DeadEndError:  # the run itself will meet it, and say so
            return fewest
        valley.state.assign(valley.initial)
        valley.propagator.rewind()
    phase = math.acos(min(1.0, max(-1.0, block.world.sum(overlap)[0])))
    phase = block.world.broadcast(phase)  # another processor may round it otherwise
    bandwidth = _SERIES_BANDWIDTH if setup.is_continuous else _BANDWIDTH
    widest = bandwidth * phase
    if setup.sheet.moving_keys:  # the bulk of the state, and not its tail, has replicas that show
        of_drive = block.world.on_root(lambda: drives.drive_bandwidth(setup.sheet, setup.dt))
        widest = max(widest, widest / 2 + of_drive * setup.dt)
    return fewest * next((n for n in (MOST_THINNING, 4, 2) if n * widest <= math.pi), 1)


class AliasingTest:
    """The test compares values measured between the samples with their interpolation.

    Positions are in steps. `measure` and `subject` are collective.
    """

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
        self._pending: list[tuple[float, Signals]] = []  # a place, in samples, and the values there

    def places(self, start: float, end: float) -> Iterator[float]:
        """Yield the positions after `start`, and up to `end`, at which to `measure`."""
        steps, sample_every = self._sampling.steps, self._sampling.every
        gaps = sample_every // steps.multiple
        is_finest = gaps == 1 and not steps.is_continuous
        if not self._sampling.is_too_sparse() or self._aliased or is_finest:
            return
        time = self._sampling.rates.time * self._setup.sheet.units.time_scale
        fastest = time / (steps.dt * sample_every)
        for k in range(max(1, int(start // sample_every)), int(end // sample_every) + 1):
            if k < _FIRST or k % _EVERY == 0 or abs(k - fastest) < _REACH:
                share = 0.2 + 0.6 * (k * k * GOLDEN % 1)
                place = (k + share) * sample_every
                if not steps.is_continuous:
                    place = k * sample_every + steps.multiple * (1 + int(share * (gaps - 1)))
                if start < place <= end:
                    yield place

    def measure(self, position: float) -> None:
        """Take the signals of the state, which has just been advanced to this position."""
        found: Signals = {}
        probes = np.zeros((len(self._setup.probes), 4), complex)
        for valley in self._valleys:
            valley.look_at(position)
            slabs = local_integrals(self._observables, valley, position * self._sampling.steps.dt)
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
        self._pending.append((position / self._sampling.every, totals))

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
        for place, totals in self._pending:
            reach = min(_REACH, int(place) + 1 - self._first)
            if int(place) + reach >= end:
                waiting.append((place, totals))
            elif reach > 1:
                for name, values in totals.items():
                    miss = self._miss(name, values, place, reach)
                    self._worst[name] = np.maximum(self._worst.get(name, 0), miss)
        self._pending, kept = waiting, max(self._first, end - 2 * _REACH)
        self._samples = {n: rows[kept - self._first :].copy() for n, rows in self._samples.items()}
        self._first = kept

    def subject(self, is_final: bool) -> str | None:
        """Name the series that are aliased. Unless the run `is_final`, the first samples wait."""
        if not self._aliased and (is_final or self._count >= _ENOUGH):
            misses = self._worst.items()
            found = [n for n, miss in misses if np.any(miss > _OF_THE_SWING * self._swings[n])]
            self._aliased = self._setup.block.world.broadcast(sorted(found)) if self._worst else []
        return f"the series {', '.join(self._aliased)}" if self._aliased else None

    def _miss(self, name: str, values: np.ndarray, place: float, reach: int) -> np.ndarray:
        numbers = np.arange(int(place) + 1 - reach, int(place) + 1 + reach)
        samples, offsets = self._samples[name][numbers - self._first], numbers - place
        if name not in _AMPLITUDES:
            values, sizes = np.split(values, 2)
            noise = max(_OF_THE_SIZE, self._setup.tolerance * self._is_driven) * sizes.real.max()
            return _distance(samples, offsets, values, noise + np.finfo(float).eps)
        lattice, spacing = self._setup.sheet.lattice, self._sampling.spacing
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
    """An observable that gives another's density together with its modulus."""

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
