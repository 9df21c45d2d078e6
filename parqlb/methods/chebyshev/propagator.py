"""The scheme `chebyshev` sums exp(−iHt) Ψ as a series, whose terms also give the samples.

One series spans many steps, and absorbing layers damp the state before and after it. The field that
is checkpointed moves only between fixed steps, the anchors. The state at any other time is a series
from the last anchor. So its bits do not depend on where a run stops, saves or is looked at.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from parqlb.methods.expansion import ROUND_OFF, expand, exponential, in_time, terms_for
from parqlb.methods.propagator import ContinuousPropagator, Pace, Samples, Task
from parqlb.model.fields import complex_product
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.hamiltonian import Extremes, Hamiltonian
from parqlb.operators.kernels.backend import KernelOperator, stencil_bytes, stencil_layout
from parqlb.operators.kernels.job import MEASURE_EVERY
from parqlb.operators.kernels.series import Series
from parqlb.operators.stencil import SINGLE, Stencil
from parqlb.parallel.decomposition import Block

# Radians that a series spans. It has a quarter more terms than that; a longer one would waste
# fewer, but a snapshot and a resume each repeat a part of it.
_PHASE = 256
_ROUND = 0.5, 1, 1.25, 2, 2.5, 5  # steps, over a power of ten; most lengths of runs are multiples
_FIELDS = 5  # the anchor, the start, two terms and their sum
# The smallest coefficient that is kept in single precision, for each radian of a series. It is a
# tenth of what a product rounds off; see operators/rounding.py.
_SINGLE_ROUND_OFF = 1e-8
_FILTER_TERMS = 4.3  # times the radius over a filter's width: the next term is 1e-8


class _Running(NamedTuple):
    """The series in progress, from `anchor` to `goal`, and what the layers took before it."""

    anchor: int
    goal: float
    absorbed: np.ndarray
    norm: float | None = None  # of its sum, once that is complete


class ChebyshevPropagator(ContinuousPropagator):
    """The propagator of a sheet that stands still. Its working state is (det g)^(1/4) Ψ."""

    batch = 8
    is_unitary = True
    _operator_class: type[KernelOperator] = KernelOperator
    # Two complex moments for each term, of which `in_time` holds about six copies at once.
    bytes_per_probe = 6 * 32 * terms_for(_PHASE)

    def __init__(self, task: Task) -> None:
        self.task, self.order, self.halo = task, task.stencil.order, task.stencil.order // 2
        sector = Sector(task.sheet, task.valley)
        hamiltonian = Hamiltonian(sector, task.stencil, is_filtered=task.filters_fields)
        hamiltonian = hamiltonian.on_block(task.block)
        self.has_steps, self._own_probes = hamiltonian.averaged is not None, task.own_probes()
        self._operator = self._operator_class(hamiltonian, task.block, self._own_probes)
        self.compile_seconds = self._operator.compile_seconds
        self.cells_per_step = task.dt * self._operator.crossing_rate
        self._area, self._layers = task.sheet.lattice.cell_area, Layers(task)
        self._probe_weights = weights_at(task.sheet, task.probes)
        span = round(_PHASE / (task.dt * self._operator.radius))
        if self._layers.peak:  # a damping that comes in larger pulses would reflect
            span = min(span, int(1 / (task.dt * self._layers.peak)))
        self.longest_span = max(1, span)
        self.set_pace(Pace(task.dt, 1, 1))

    @staticmethod
    def check_terms(sheet: Sheet) -> None:
        Sector(sheet, +1).require_one_cone("an evolution")

    @classmethod
    def time_step(
        cls, sheet: Sheet, block: Block, valleys: Sequence[int], stencil: Stencil, courant: float
    ) -> float:
        """Return a round time, so short that the samples fold no energy onto another."""
        # The valleys have the same bounds, unless 𝒜 or a term acts on their sites differently.
        signs = valleys if sheet.lattice.ny == 1 or sheet.further_terms else valleys[:1]
        hamiltonians = [Hamiltonian(Sector(sheet, sign), stencil) for sign in signs]
        with block.world.together():
            found = [h.extremes(*sites) for h in hamiltonians for sites in block.sites_by_slab()]
        extremes = Extremes(*block.world.maxima(np.max(found, axis=0)))
        radius = extremes.bounds(sheet.lattice, stencil).radius
        longest = math.pi / radius * sheet.units.time_scale
        decade = math.floor(math.log10(longest))
        rounded = max(dt for digits in _ROUND if (dt := float(f"{digits}e{decade}")) <= longest)
        return courant * rounded / sheet.units.time_scale

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, stencil: Stencil) -> int:
        return stencil_bytes(Hamiltonian(Sector(sheet, +1), stencil), block, _FIELDS, 1)

    @property
    def layout(self) -> Layout:
        return stencil_layout(self.task.block, self.task.stencil)

    def to_working(self, rows: slice, spinor: np.ndarray) -> np.ndarray:
        return self._weighted(rows, spinor, +1)

    def to_spinor(self, rows: slice, working: np.ndarray) -> np.ndarray:
        return self._weighted(rows, working, -1)

    def attach(self, state: SpinorField, initial: SpinorField) -> None:
        self._state, self._initial = state, initial
        self._series = Series(self._operator, initial, len(self.task.probes))

    def set_pace(self, pace: Pace) -> None:
        self._pace = pace
        self._running: _Running | None = None
        self._norm: float | None = None  # at the anchor

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        end, parts, pending = step + steps, [], np.zeros(4)
        while step < end:
            anchor, following = self._pace.anchors_around(step)
            stop = min(end, following)
            running = self._running
            if running is None or running.anchor != anchor or running.goal < stop:
                goal = min(following, self.next_look) if self.next_look >= stop else following
                running = self._begin(anchor, goal)
            first = step + sample_every - step % sample_every
            sampled = range(first - anchor, stop + 1 - anchor, sample_every)
            terms = max(self._terms_for((stop - anchor) * self._phase), self._least_terms(anchor))
            self._series.extend(terms)
            if stop == running.goal:
                running = self._complete()
            if stop == following:
                state.assign(self._series.total)
                self._norm, pending = running.norm, pending + running.absorbed
            if sampled:
                parts.append(self._samples(sampled, running, pending))
                pending = np.zeros(4)
            step = stop
        return joined(parts, pending * self._area, len(self.task.probes))

    def present(self, position: float) -> SpinorField:
        anchor, _ = self._pace.anchors_around(math.floor(position))
        if position == anchor:
            return self._state
        if self._running is None or self._running[:2] != (anchor, position):
            self._begin(anchor, position)
        self._complete()
        return self._series.total

    def initial_short_waves(self) -> np.ndarray:
        return self._area * self._series.measure(self._initial)[None]

    def filtered_short_waves(
        self, position: float, centre: float, widths: Sequence[float]
    ) -> np.ndarray:
        series, hamiltonian = self._series, self._operator
        found = np.zeros((2, len(widths), 2))
        for means, start in zip(found, (self.present(position), self._initial), strict=True):
            done = 0.0  # 1 / width² of the filters so far, which multiply
            for k, width in enumerate(widths):
                more, done = width**-2 - done, width**-2

                def gaussian(x: np.ndarray, more: float = more) -> np.ndarray:
                    energy = hamiltonian.centre + hamiltonian.radius * x
                    return np.exp(-more * (energy - centre) ** 2 / 4)

                terms = 8 + math.ceil(_FILTER_TERMS * hamiltonian.radius * math.sqrt(more))
                series.begin(series.total if k else start, expand(gaussian, terms))
                series.extend()
                means[k] = series.measure(series.total)
        self._running = None
        return self._area * found

    @property
    def _phase(self) -> float:
        """The angle by which one step turns a state at the edge of the spectrum."""
        return self._operator.radius * self._pace.dt

    def _smallest(self, phase: float) -> float:
        """Return the smallest coefficient that counts in a series of this phase."""
        is_single = self.task.stencil.precision == SINGLE
        return _SINGLE_ROUND_OFF * min(max(phase, 1), _PHASE) if is_single else ROUND_OFF

    def _terms_for(self, phase: float) -> int:
        return terms_for(phase, self._smallest(phase))

    def _weights(self, steps: float) -> np.ndarray:
        """Return the coefficients of exp(−iHt) for so many steps, forwards or backwards."""
        time = abs(steps) * self._pace.dt
        phase, turn = self._operator.radius * time, np.exp(-1j * self._operator.centre * time)
        weights = turn * exponential(phase, self._smallest(phase))
        return np.asarray(weights if steps >= 0 else weights.conj())

    def _least_terms(self, anchor: int) -> int:
        """Return how many terms it takes to measure the short waves that a smooth state gains."""
        return MEASURE_EVERY + 2 if anchor * self._phase < MEASURE_EVERY else 0

    def _begin(self, anchor: int, goal: float) -> _Running:
        """Begin the series from an anchor to `goal`, after the first half of the damping."""
        time, weights = (goal - anchor) * self._pace.dt, self._weights(goal - anchor)
        spare = np.zeros(max(0, self._least_terms(anchor) - len(weights)))
        self._series.begin(self._state, np.append(weights, spare))
        self._running = _Running(anchor, goal, self._layers.damp(self._series.first, time / 2))
        return self._running

    def _complete(self) -> _Running:
        """Finish the running series, and apply the second half of the damping."""
        running, total = self._running, self._series.total
        assert running is not None
        if running.norm is None:
            self._series.extend()
            absorbed = self._layers.damp(total, (running.goal - running.anchor) * self._pace.dt / 2)
            norm = total.squares(0, slice(None))
            running = running._replace(absorbed=running.absorbed + absorbed, norm=norm)
            self._running = running
        return running

    def _samples(self, steps: range, running: _Running, absorbed: np.ndarray) -> Samples:
        """Return the samples at these steps from the anchor, with the norm last measured."""
        count, probes = len(steps), len(self.task.probes)
        if self._layers.peak:  # each sample is then an anchor, and comes after a damping
            values = np.zeros((1, 1 + 2 * probes), complex)
            values[0, 0] = self._initial.overlap(self._state)
            numbers, rows, columns = self._own_probes.T
            values[0, 1:].reshape(-1, 2)[numbers] = self._state.at(rows, columns)
        else:
            turns = np.exp(-1j * self._operator.centre * self._pace.dt * np.array(steps))
            values = turns[:, None] * in_time(self._series.moments, self._phase, steps)
        if (norm := running.norm) is None:
            norm = self._norm = self._norm or self._state.squares(0, slice(None))
        phases = np.maximum(np.array(steps) * self._phase, self._least_terms(running.anchor))
        return Samples(
            norm=np.full(count, self._area * norm),
            autocorrelation=self._area * values[:, 0],
            probes=values[:, 1:].reshape(count, probes, 2) / self._probe_weights[:, None],
            absorbed=self._area * absorbed * (np.arange(count) == 0)[:, None],
            short_waves=self._area * self._series.wilson_at(phases),
        )

    def _weighted(self, rows: slice, values: np.ndarray, power: int) -> np.ndarray:
        sheet, block = self.sheet, self.task.block
        if sheet.kind != "curved" or not values.size:
            return values
        x, y = sheet.lattice.x(block.rows[rows]), sheet.lattice.y(block.columns)
        weight = sheet.amplitude_weight(x, y)
        return complex_product(values, weight if power > 0 else 1 / weight)


def weights_at(sheet: Sheet, sites: Iterable[tuple[int, int]]) -> np.ndarray:
    """Return (det g)^(1/4) on each of these sites."""
    x, y = sheet.lattice.x, sheet.lattice.y
    return np.array([sheet.amplitude_weight(x(i), y(j)).item() for i, j in sites])


def joined(parts: list[Samples], absorbed_after: np.ndarray, probes: int) -> Samples:
    """Return the samples of all parts, and after them what the layers took since the last."""
    none = np.zeros(0)
    empty = Samples(
        none, none + 0j, np.zeros((0, probes, 2), complex), absorbed_after[None], np.zeros((0, 2))
    )
    columns = ([c for c in column if c is not None] for column in zip(*parts, empty, strict=True))
    return Samples._make(np.concatenate(column) if column else None for column in columns)


class Layers:
    """The absorbing layers on this block. `peak` is the largest rate on the whole sheet."""

    def __init__(self, task: Task) -> None:
        sheet, block, lattice = task.sheet, task.block, task.sheet.lattice
        ends = enumerate((lattice.x(0), lattice.y(0)))
        self.peak = max(sheet.absorption(axis, end).item() for axis, end in ends)
        self._layers = []  # of each: its axis, its edge (−x, +x, −y, +y), its local lines, and W
        for axis, at in enumerate((lattice.x(block.rows), lattice.y(block.columns))):
            rates = sheet.absorption(axis, at).ravel()
            for side in (0, 1) if rates.any() else ():
                if (inside := np.flatnonzero((rates > 0) & ((at.ravel() >= 0) == side))).size:
                    lines = slice(inside[0], inside[-1] + 1)
                    self._layers.append((axis, 2 * axis + side, lines, rates[lines]))

    def damp(self, field: SpinorField, time: float) -> np.ndarray:
        """Multiply by exp(−W time), and return the Σ |value|² that each of the four edges took."""
        taken = np.zeros(4)
        for axis, edge, lines, rates in self._layers:
            taken[edge] = field.damp(axis, lines, np.exp(-time * rates))
        return taken
