"""How often an evolution must be sampled, so that no series is aliased.

The autocorrelation and the probes oscillate at the state's energies. An observable oscillates at
their differences, which reach twice as far. A drive widens both by its strength and its frequency.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parqlb.errors import DeadEndError
from parqlb.physics.bandwidth import NEGLIGIBLE, highest_energy
from parqlb.physics.drive_rates import DriveRates, Part, drive_rates, moving_parts
from parqlb.physics.resolution import is_about_coarseness
from parqlb.physics.start_summary import summarise_start
from parqlb.simulation.motion import drive_bandwidth
from parqlb.simulation.observables import Energy, Observable
from parqlb.simulation.plan import MOST_THINNING, TimeSteps
from parqlb.simulation.setup import Setup
from parqlb.simulation.valley import Valley

#: The most by which Δt is shortened unasked, since the samples' cost and size grow as much.
MOST_SHORTENING = 32
ALIASED = "the samples are too far apart"

_LARGE_LATTICE = 2**20  # sites; on fewer, the samples cost too little to thin them out
_BANDWIDTH = 8  # the Nyquist energy, in units of the state's root-mean-square energy
_SERIES_BANDWIDTH = 5  # where a sample costs 20 products; it folds under 1e-6 of a Gaussian


class Sampling:
    """What the series of a run need, as far as it has been foreseen.

    Times are in the deck's units. The constructor and `foresee` are collective.
    """

    def __init__(self, setup: Setup, observables: Sequence[Observable]) -> None:
        self._setup, self._until, self.rates = setup, 0.0, DriveRates()
        sheet, self._world = setup.sheet, setup.block.world
        #: The observables that can oscillate. A static sheet conserves the energy.
        self.beating = [o for o in observables if sheet.moving_keys or type(o) is not Energy]
        self._energy = 0.0
        if self.beating or sheet.moving_keys:
            self._energy = self._world.on_root(self._highest_energy)

    def foresee(self, time: float) -> None:
        """Look at the drive up to this time. It raises InputError for one beyond its limits."""
        sheet, dt = self._setup.sheet, self._setup.time_steps.dt
        if sheet.moving_keys and time > self._until:
            span = max(0.0, min(self._until, time - dt)), time  # a sliver shows only round-off
            found = self._world.on_root(lambda: drive_rates(sheet, self._parts, *span, dt))
            self.rates, self._until = self.rates.joined(found), time

    @property
    def interval(self) -> float:
        """The longest time between two samples at which no series is aliased."""
        shift = self.rates.shift + self._energy * self.rates.speed
        copies = 2 if self.beating else 1
        highest = copies * (self._energy + shift) + self._sidebands(copies * shift)
        return math.pi / highest * self._setup.sheet.units.time_scale if highest else math.inf

    def planned(self, steps: TimeSteps, time: float | None, group: int) -> TimeSteps:
        """Fit the steps of `chebyshev` to a run's `time`, and halve them until one is short enough.

        A run whose length is given in steps keeps them, or else it would end sooner.
        """
        if time is None or not steps.is_continuous:
            return steps
        steps = steps.fitted(time, group)
        halvings = math.ceil(math.log2(max(1.0, steps.dt / self.interval)) - 1e-9)
        is_allowed = steps.dt / 2**halvings > self._setup.time_steps.dt / MOST_SHORTENING / 2
        return replace(steps, dt=steps.dt / 2**halvings) if is_allowed else steps

    def thinning(self, steps: TimeSteps, most: int) -> int:
        """Halve the steps between two samples, from `most`, until they are few enough."""
        while most > steps.multiple and most * steps.dt > self.interval:
            most //= 2
        return most

    def is_too_sparse(self, steps: TimeSteps, sample_every: int) -> bool:
        return sample_every * steps.dt > self.interval * (1 + 1e-9)

    def foreseen_aliasing(
        self, steps: TimeSteps, sample_every: int, known: Sequence[str]
    ) -> str | None:
        """Say what is sure to be aliased, or cannot be tested during the run.

        If one of the `known` warnings asks for a finer grid, that also shortens the steps.
        """
        setup, rates = self._setup, self.rates
        spacing = sample_every * steps.dt / setup.sheet.units.time_scale
        if rates.frequency * spacing > math.pi and self._sidebands(rates.shift + rates.speed):
            return f"the drive in {rates.key}"
        is_finest = sample_every == steps.multiple and not steps.is_continuous
        if is_finest and self.is_too_sparse(steps, sample_every):
            is_told = any(map(is_about_coarseness, known))
            return None if setup.initial.is_band_limited or is_told else "the observables"
        return None

    def warning(self, subject: str, steps: TimeSteps, sample_every: int) -> str:
        """Name the cure. Its numbers are powers of two, so that it changes seldom during a run."""
        setup, unit = self._setup, f" {self._setup.sheet.units.time}".rstrip()
        # A run that is sampled otherwise may be fitted to a longer step, but not beyond this one.
        longest = setup.time_steps.dt * steps.multiple
        room = 2.0 ** math.floor(math.log2(self.interval / longest))
        cure = f"output.sample_every = {steps.multiple * max(1, int(room))}"
        if room < 1 and not steps.dt <= min(self.interval, setup.time_steps.dt / 2):
            cure = f"run.courant = {setup.courant * room:.3g} and {cure}"
        return (
            f"{ALIASED} to follow {subject}: with {sample_every * steps.dt:.3g}{unit} between "
            "them, faster oscillations show at false frequencies. Ψ itself is not affected. "
            f"Start again with {cure}"
        )

    @cached_property
    def _parts(self) -> list[Part]:
        return list(moving_parts(self._setup.sheet))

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


def automatic_interval(setup: Setup, valleys: Sequence[Valley], stops: bool) -> int:
    """Steps between samples: the fewest, or up to 8 times that where the state is finely resolved.

    A trial gives the state's energy, since Re c(t) = ⟨cos Et⟩. `stops`: each sample needs the whole
    state, which is all that makes the samples of a series cost anything. Collective.
    """
    block, fewest = setup.block, setup.time_steps.multiple
    if not (stops if setup.is_continuous else math.prod(block.shape) >= _LARGE_LATTICE):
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
        of_drive = block.world.on_root(lambda: drive_bandwidth(setup.sheet, setup.dt))
        widest = max(widest, widest / 2 + of_drive * setup.dt)
    return fewest * next((n for n in (MOST_THINNING, 4, 2) if n * widest <= math.pi), 1)
