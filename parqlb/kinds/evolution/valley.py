"""One valley on one block: its state, and the maps and integrals that are taken of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from parqlb.errors import InputError
from parqlb.kinds.evolution.observables import KEY, LocalState, Observable
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.sites import slabs
from parqlb.methods.propagator import ContinuousPropagator, Pace, Samples, Task
from parqlb.model.sector import COMPONENTS, VALLEY_NAMES, Sector
from parqlb.operators.field import SpinorField, WeightedSums, normalise
from parqlb.operators.stencil import SINGLE, Stencil
from parqlb.parallel.decomposition import SLAB_SITES, Halos
from parqlb.states.densities import PatchFields, reach_for

if TYPE_CHECKING:  # the lattice Boltzmann schemes start sooner without these
    from parqlb.methods.chebyshev.two_sided import TwoSidedPropagator
    from parqlb.operators.kernels.pool import FilteredSums
    from parqlb.states.integrals import Integrals

_SLAB_SITES = SLAB_SITES // 4  # smaller than usual, since densities need many temporaries
_RANGE_OF_SINGLE = 1e12  # of a state's peak; that leaves room for its tails within 10^±38
_KEPT_SLABS = 16  # whose fields the plain observables keep from sample to sample: under 50 MB


class Valley:
    """A valley's state, its initial state, and the propagator that joins them.

    Both fields are in the propagator's working basis. The constructor is collective.
    """

    def __init__(self, setup: Setup, sign: int) -> None:
        shared = setup.dt, setup.probes, setup.halo_steps, setup.stencil, setup.tolerance
        task = Task(setup.sheet, setup.block, sign, *shared, setup.filters_fields)
        self.two_sided: TwoSidedPropagator | None = None  # the propagator again, if it is one
        if setup.recording.pools:
            from parqlb.methods.chebyshev import two_sided

            self.two_sided = two_sided.TwoSidedPropagator(task)
        self.propagator = propagator = self.two_sided or setup.propagator_class(task)
        self.sign, self.name, self.components = sign, VALLEY_NAMES[sign], COMPONENTS[sign]
        with setup.block.world.together():
            self.state = SpinorField(propagator.layout)
            self.initial = SpinorField(propagator.layout)
        self._present = self.state
        if isinstance(propagator, ContinuousPropagator):
            propagator.attach(self.state, self.initial)
        self._kept: dict[int, PatchFields] = {}
        self.compiled: Integrals | None = None
        if names := setup.recording.compiled:
            from parqlb.states import integrals

            place = Sector(setup.sheet, sign), setup.stencil, propagator.layout
            self.compiled = integrals.Integrals(names, *place, self.initial)

    def advance(self, step: int, steps: int, sample_every: int) -> Samples:
        self._present = self.state
        return self.propagator.advance(self.state, self.initial, step, steps, sample_every)

    def look_at(self, position: float) -> None:
        """Make `spinor` that of a position which need not be an anchor. Collective."""
        if isinstance(self.propagator, ContinuousPropagator):
            self._present = self.propagator.present(position)

    def look_at_sample(self, step: int) -> None:
        """Make `spinor` that of a sample of the last `advance`. Collective."""
        if self.two_sided:
            self._present = self.two_sided.sample_state(step)

    def integrals(self, seen: Samples) -> np.ndarray:
        """Return the compiled integrals at the samples of the last `advance`. Collective.

        Unless the propagator has taken them, there is one sample, and the run has stopped at it.
        """
        assert self.compiled is not None
        if seen.integrals is not None:
            return seen.integrals
        return self.compiled.of(self.state.padded[None], self.propagator.sheet)

    def fields_on(self, slab: slice) -> PatchFields:
        """Return the fields of the present sheet on some local rows."""
        propagator, task = self.propagator, self.propagator.task
        if (found := self._kept.get(slab.start)) is None:
            is_own = isinstance(propagator, ContinuousPropagator)
            stencil = task.stencil if is_own else Stencil(2 * reach_for(propagator.order))
            lines = task.block.rows[slab], task.block.columns
            found = PatchFields(task.sheet, self.sign, *lines, stencil)
            if len(self._kept) < _KEPT_SLABS * is_own:
                self._kept[slab.start] = found
        return found.at(propagator.sheet) if task.sheet.moving_keys else found

    def spinor(self, rows: slice) -> np.ndarray:
        """Return Ψ on some local rows, of shape (2, rows, columns)."""
        return self.propagator.to_spinor(rows, self._present.read(rows))

    def at_probes(self) -> np.ndarray:
        """Return Ψ at the probes, of shape (probes, 2), and zero at those of other blocks."""
        task = self.propagator.task
        probes = np.zeros((len(task.probes), 2), complex)
        numbers, rows, columns = task.own_probes().T
        for i in np.unique(rows):
            here = rows == i
            probes[numbers[here]] = self.spinor(slice(i, i + 1))[:, 0, columns[here]].T
        return probes

    def overlap(self) -> complex:
        """Return this block's share of the autocorrelation."""
        return self.initial.overlap(self._present) * self.propagator.task.sheet.lattice.cell_area

    def initial_spinor(self, rows: slice) -> np.ndarray:
        return self.propagator.to_spinor(rows, self.initial.read(rows))


def valleys_of(setup: Setup) -> list[Valley]:
    """Return the valleys that a run occupies, with the pools of their series. Collective."""
    valleys, plan, pool = [Valley(setup, sign) for sign in setup.valleys], setup.recording, None
    for valley in valleys:
        if valley.two_sided:
            from parqlb.operators.kernels.pool import Pool

            if pool is None or plan.pools > 1:
                pool = Pool(valley.two_sided.layout, plan.pool_fields)
            valley.two_sided.equip(pool, valley.compiled, bool(setup.observables))
    return valleys


def pace_for(
    setup: Setup, valleys: Sequence[Valley], dt: float, span: int, every: int, lead: int | None
) -> Pace:
    """Return the anchors for series of at most `span` steps, and a sample `every` so many.

    A checkpoint dictates the `lead`, since its state is that of one of its own anchors. Collective.
    """
    two_sided = valleys[0].two_sided
    if lead is None:
        lead = two_sided.best_lead(dt, span, every) if two_sided else 0
    if lead and not two_sided:
        message = "were recorded with more memory than this job has, and a resume needs as much"
        raise InputError(message, KEY if setup.observables else "output.map_energies")
    if lead:
        return Pace(dt, 2 * lead + every, 2 * lead + every, lead)
    return Pace(dt, span, every if setup.stops_at_samples else span)


def load_initial_state(setup: Setup, valleys: Sequence[Valley]) -> list[float]:
    """Evaluate the state once and normalise it, to the same bits on any rank count. Collective.

    Returns the probability that each valley has on this block.
    """
    sheet, block, lattice = setup.sheet, setup.block, setup.sheet.lattice
    own = list(slabs(lattice, block))

    def weight(rows: slice) -> np.ndarray:
        return sheet.amplitude_weight(lattice.x(block.rows[rows]), lattice.y(block.columns))

    def evaluate(size: float = 1.0) -> float:
        """Put Ψ itself in the place of the working state, and return its largest part."""
        peak = 0.0
        with block.world.together(), np.errstate(over="ignore"):
            for valley, (rows, x, y) in product(valleys, own):
                spinor = np.empty((2, x.size, y.size), complex)
                spinor[0], spinor[1] = setup.initial.spinor(sheet, valley.sign, x, y)
                parts = spinor.view(float)
                if not math.isfinite(peak := np.max([peak, parts.max(), -parts.min()])):
                    raise InputError("the initial state is not finite on the grid", "initial")
                valley.state.write(rows, spinor if size == 1 else (parts / size).view(complex))
        return block.world.max(peak)

    peak = evaluate()
    if setup.stencil.precision == SINGLE and not 1 / _RANGE_OF_SINGLE < peak < _RANGE_OF_SINGLE:
        evaluate(peak)
    probabilities = normalise([valley.state for valley in valleys], weight, lattice.cell_area)
    for valley in valleys:
        for rows, _, _ in own:
            spinor = valley.state.read(rows)
            if (working := valley.propagator.to_working(rows, spinor)) is not spinor:
                valley.state.write(rows, working)
        valley.initial.assign(valley.state)
    return probabilities


class EnergyMaps:
    """One valley's state at chosen energies, accumulated over the first `steps` steps.

    The map at energy E is the mean of e^(iEt/ħ) Ψ(t) under a Hann window over the run. A stationary
    state of that energy comes out with its amplitude in Ψ(0), and one further than 4πħ/T from it is
    suppressed. The sum is taken in the working basis, and turned into Ψ only when it is read.
    `energies` and `dt` are in internal units.
    """

    def __init__(
        self, valley: Valley, energies: Sequence[float], steps: int, sample_every: int, dt: float
    ) -> None:
        self._samples = steps // sample_every
        if self._samples < 2:
            raise InputError("needs a run of at least two samples", "output.map_energies")
        self.last_step = (self._samples - 1) * sample_every  # the window is zero from the next on
        self._propagator, self._sample_every = valley.propagator, sample_every
        self._phase_per_sample = np.asarray(energies, float) * (sample_every * dt)
        self.sums: WeightedSums | FilteredSums
        if valley.two_sided:
            self.sums = valley.two_sided.start_maps(len(energies), self._weights_at)
            self._add = valley.two_sided.add_to_maps
        else:
            self.sums = WeightedSums(valley.state, len(energies))
            self._add = self.sums.add

    def add(self, sample: int) -> None:
        """Add the valley's present state, which is the sample of this number."""
        if sample < self._samples:
            window = (1 - math.cos(2 * math.pi * sample / self._samples)) / self._samples
            self._add(window * np.exp(1j * sample * self._phase_per_sample))

    def _weights_at(self, steps: np.ndarray) -> np.ndarray:
        """Return the weights that `add` has at the samples of these steps, for each energy."""
        samples = steps // self._sample_every
        window = (1 - np.cos(2 * np.pi * samples / self._samples)) / self._samples
        window *= (samples > 0) & (samples < self._samples)
        return np.asarray(window * np.exp(1j * np.outer(self._phase_per_sample, samples)))

    def spinors(self, rows: slice) -> np.ndarray:
        """Return the maps as Ψ, of shape (energies, 2, rows, columns)."""
        working = np.split(self.sums.read(rows), len(self._phase_per_sample))
        return np.stack([self._propagator.to_spinor(rows, each) for each in working])


def local_integrals(
    observables: Sequence[Observable], valley: Valley, time: float
) -> Iterator[list[np.ndarray]]:
    """Yield the observables' integrals over each slab. It is collective among neighbours only."""
    sheet, block = valley.propagator.sheet, valley.state.block
    lattice, reach = sheet.lattice, reach_for(valley.propagator.order)
    own = slice(reach, -reach)
    is_padded = any(observable.needs_neighbours for observable in observables)
    # A slab that is empty here is so for the neighbours along y too, which have the same rows.
    filled = [slab for slab in block.slabs(_SLAB_SITES) if slab.stop > slab.start]
    spinors = _padded(valley, filled, reach) if is_padded else map(valley.spinor, filled)
    for slab, values in zip(filled, spinors, strict=True):
        fields = valley.fields_on(slab)
        densities = partial(fields.densities, values)
        psi = values[:, own, own] if is_padded else values
        extras = partial(valley.initial_spinor, slab), densities if is_padded else None
        state = LocalState(sheet, valley.sign, time, fields.sites, psi, *extras)
        area = fields.weight**2 * lattice.cell_area
        yield [_integral(observable, state, area) for observable in observables]


def _integral(observable: Observable, state: LocalState, area: np.ndarray) -> np.ndarray:
    density, shape = observable.density(state), state.psi.shape[1:]
    try:
        values = np.asarray(density)
    except ValueError:  # rows of unequal shapes
        values = np.asarray(None)
    if values.dtype.kind not in "biufc" or values.shape[-2:] != shape:
        found = f"one of shape {values.shape}" if values.ndim else f"{density!r:.40}"
        raise InputError(
            f"the density of {observable.name!r} must be an array of numbers whose last two axes "
            f"are those of the grid points, here {shape}; not {found}",
            KEY,
        )
    if area.size == 1:
        total = values.sum(axis=(-2, -1), dtype=np.result_type(values, float))
        return np.asarray(total * area[0, 0])
    return np.asarray((values * area).sum(axis=(-2, -1)))


def _padded(valley: Valley, filled: Sequence[slice], reach: int) -> Iterator[np.ndarray]:
    """Yield Ψ on each slab and `reach` sites around it. No difference reads the corners."""
    block, spinor = valley.state.block, valley.spinor
    halos, count = Halos(block, reach), len(block.rows)

    def with_ghosts(values: np.ndarray, axis: int) -> np.ndarray:
        margins = [(0, 0), (0, 0), (0, 0)]
        margins[1 + axis] = reach, reach
        padded = np.pad(values, margins)
        halos.exchange(padded.swapaxes(0, 1), axis)
        return padded

    # The neighbours need only our outer rows, so a block of those alone is exchanged.
    outer = slice(0, min(reach, count)), slice(min(max(reach, count - reach), count), count)
    rim = with_ghosts(np.concatenate([spinor(s) for s in outer if s.stop > s.start], axis=1), 0)
    for slab in filled:
        low, high = slab.start - reach, slab.stop + reach
        parts = [
            rim[:, reach + min(low, 0) : reach],
            spinor(slice(max(low, 0), min(high, count))),
            rim[:, -reach:][:, : max(high - count, 0)],
        ]
        yield with_ghosts(np.concatenate(parts, axis=1), 1)
