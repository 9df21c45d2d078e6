"""One Chebyshev series gives the whole state at all the samples of a span around its anchor.

Observables and maps need that state, and a series for each sample would be mostly tail. Here the
series that leads to the next anchor also serves the samples before and after its own. They lie at
most half as far away, so they need only its first terms, and the times t and −t share their sums.
A map is linear in the state, so its weights in time become one weight for each term.

A span is worked out as a whole when the run enters it, and its anchor's state is then the one
that is stored. The size of a span depends on the whole grid alone, and so do the bits of Ψ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parqlb.methods.chebyshev.propagator import ChebyshevPropagator, joined
from parqlb.methods.expansion import exponentials, terms_for
from parqlb.methods.propagator import Pace, Samples
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.kernels.pool import FilteredSums, Pairs, Pool
from parqlb.states.integrals import Integrals

# These sizes were tuned with the benchmark's section `observables`. A pool for states should fit in
# L3 cache, and one for a few maps in L2. It has fields between these limits all the same.
_OF_STATES, _OF_MAPS = 2**24, 2**21  # bytes
_FEWEST_FOR_STATES, _FEWEST_FOR_MAPS, _MOST_FIELDS = 48, 8, 128
# On a large grid memory counts for more, so a pool beyond these bytes shrinks to so many fields.
_LARGE_POOL, _FEWEST_IN_LARGE_POOL = 2**30, 24
# The measured costs, in products with H, of passing a term through the pool, of adding a batch to a
# state there, and of each term's arithmetic in one state.
_TERM, _BATCH, _ARITHMETIC = 0.7, 1.0, 0.005
# A span cannot be interrupted, so on a grid of so many points it spans only so many radians.
_LARGE_GRID, _SHORT_PHASE = 2**19, 96
_SMALLEST = 1e-15  # of the coefficients of a sample, whose error does not pile up

#: A function from some steps to the weights of their samples, with the axes (sum, step).
Weights = Callable[[np.ndarray], np.ndarray]


class _Maps(NamedTuple):
    """The sums of the state over time, and the function that gives their weights at some steps."""

    sums: FilteredSums
    weights_at: Weights


def pool_fields(layout: Layout, needs_states: bool, maps: int = 0) -> int:
    """Return the even number of fields that suits a pool on this layout's whole grid."""
    of_field = 4 * np.dtype(layout.dtype).itemsize * math.prod(layout.block.shape)
    fields = max(_OF_STATES // of_field, _FEWEST_FOR_STATES)
    fields = min(fields, max(_LARGE_POOL // of_field, _FEWEST_IN_LARGE_POOL))
    if not needs_states:  # each batch takes a pass over all maps, so many maps need long batches
        fields = min(fields, max(_OF_MAPS // of_field, _FEWEST_FOR_MAPS, 2 * maps))
    return min(fields // 2 * 2, _MOST_FIELDS)


def products_per_sample(spacing: float, times: int, fields: int) -> float:
    """Foresee the cost of a sample's state, in a span with so many `times` on each side.

    The samples are `spacing` radians apart, and the pool has so many `fields`.
    """
    states, terms = 2 * times, terms_for(times * spacing) if times else 0
    # The states near the anchor need few terms, so on average one takes half of the batches.
    batches = 1 + math.ceil(max(0, terms - fields) / (fields - states)) / 2
    of_states = terms * _TERM + states * (batches * _BATCH + terms * _ARITHMETIC)
    return (terms_for((states + 1) * spacing) + of_states) / (states + 1)


def best_times(spacing: float, most: int, fields: int) -> int:
    """Return the cheapest number of samples on each side of an anchor, up to `most`."""
    possible = range(min(most, fields // 2 - 1) + 1)
    return min(possible, key=lambda times: products_per_sample(spacing, times, fields))


class TwoSidedPropagator(ChebyshevPropagator):
    """The propagator of a static, closed sheet whose samples need the whole state.

    A span reaches `Pace.lead` steps to each side of its anchor. With no lead it is a plain
    `ChebyshevPropagator`. `equip` must come before `set_pace`.
    """

    _maps: _Maps | None = None
    _is_under_way = False  # whether the series in progress is that to the next anchor

    def equip(self, pool: Pool, integrals: Integrals | None, needs_states: bool) -> None:
        """Take a pool, which other valleys may share unless `sample_state` will be called."""
        self._pool, self._integrals, self._needs_states = pool, integrals, needs_states

    def start_maps(self, count: int, weights_at: Weights) -> FilteredSums:
        """Return so many sums of the state over the samples, to which each span will add."""
        with self.task.block.world.together():
            self._maps = _Maps(FilteredSums(self.layout, count), weights_at)
        return self._maps.sums

    def add_to_maps(self, weights: np.ndarray) -> None:
        """Add the stored state to each sum, as a run must at each sample if it has no lead."""
        assert self._maps is not None
        self._pool.add(self._state.padded, self._pool.filters(self._maps.sums, weights[:, None]))

    def best_lead(self, dt: float, span: int, sample_every: int) -> int:
        """Return the best lead, or 0, for anchors at most `span` steps apart. Collective."""
        phase = dt * self._operator.radius
        if math.prod(self.task.block.shape) >= _LARGE_GRID:
            span = min(span, int(_SHORT_PHASE / phase))
        times = max(0, span // sample_every - 1) // 2
        if self._needs_states:
            times = best_times(sample_every * phase, times, pool_fields(self.layout, True))
        return self.task.block.world.broadcast(times * sample_every)

    def set_pace(self, pace: Pace) -> None:
        super().set_pace(pace)
        self._anchor: int | None = None  # of the span that has been worked out
        for name in ("_offsets", "_coefficients", "_groups"):
            vars(self).pop(name, None)

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        if not (lead := self._pace.lead):
            return super().advance(state, initial, step, steps, sample_every)
        end, parts = step + steps, []
        while step < end:
            anchor, following = self._pace.anchors_around(step)
            if self._anchor != anchor:  # on a resume, the maps have this span already
                self._open(anchor, is_new=step == 0)
            if step + 1 == following - lead:
                state.assign(self._following())
                self._open(anchor := following, is_new=True)
            stop = min(end, anchor + self._pace.span - lead - 1)
            first, last = ((at - anchor + lead) // sample_every + 1 for at in (step, stop))
            parts.append(Samples._make(c if c is None else c[first:last] for c in self._seen))
            step = stop
        return joined(parts, np.zeros(4), len(self.task.probes))

    def present(self, position: float) -> SpinorField:
        self._is_under_way = False
        return super().present(position)

    def sample_state(self, step: int) -> SpinorField:
        """Return the state at a sample of the present span. It holds until the next call."""
        if self._anchor is None or step == self._anchor:
            return self._state
        time = abs(step - self._anchor) // self._sample_every - 1
        group, place = divmod(time, len(self._groups[0].turns))
        if group != self._held:
            self._combine(group)
        return SpinorField(self.layout, self._pool.fields[2 * place + (step < self._anchor)])

    @property
    def _sample_every(self) -> int:
        return self._pace.span - 2 * self._pace.lead

    @cached_property
    def _offsets(self) -> np.ndarray:
        """The steps from an anchor to each sample of its span."""
        return np.arange(-self._pace.lead, self._pace.lead + 1, self._sample_every)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The a_n of exp(−i t H̃), with a row for each of the `_offsets`."""
        later = self._offsets[len(self._offsets) // 2 :]
        weights = exponentials(later * self._phase, self._sample_terms(self._pace.lead))
        return np.concatenate([weights[:0:-1].conj(), weights])

    @cached_property
    def _groups(self) -> list[Pairs]:
        """The states of a span, in as many groups as the pool needs. One is the rule."""
        later = self._offsets > 0
        if not self._needs_states:
            return []
        offsets, weights, fields = (
            self._offsets[later],
            self._coefficients[later],
            self._pool.fields,
        )
        terms, turns = np.array(list(map(self._sample_terms, offsets))), self._turns(offsets)
        size = (len(fields) - 2) // 2
        parts = (slice(k, k + size) for k in range(0, len(offsets), size))
        return [self._pool.pairs(weights[part], terms[part], turns[part]) for part in parts]

    def _sample_terms(self, steps: int) -> int:
        """Return the even number of terms that a sample needs, so many steps from its anchor."""
        phase = steps * self._phase
        terms = terms_for(phase, max(_SMALLEST, self._smallest(phase)))
        return terms + terms % 2

    def _turns(self, steps: np.ndarray) -> np.ndarray:
        return np.exp(-1j * self._operator.centre * self._pace.dt * steps)

    def _open(self, anchor: int, is_new: bool) -> None:
        """Work out the span around the stored state, and add it to the maps if it `is_new`."""
        offsets, series, probes = self._offsets, self._series, len(self.task.probes)
        weights = self._turns(offsets)[:, None] * self._coefficients
        self._anchor, filters, found = anchor, None, []
        if self._maps and is_new and (in_time := self._maps.weights_at(anchor + offsets)).any():
            # Unlike BLAS, einsum gives the same bits in every process.
            filters = self._pool.filters(self._maps.sums, np.einsum("ks,sn->kn", in_time, weights))
        for group in range(len(self._groups) - 1):
            self._combine(group)
            found.append(self._integrate(self._groups[group].states))
        last, self._held = next(reversed(self._groups), None), len(self._groups) - 1
        self._begin_series()
        self._pool.combine(series, weights.shape[1] if last or filters else 0, last, filters)
        if last:
            found.append(self._integrate(last.states))
        series.extend(max(weights.shape[1], self._least_terms(anchor)))

        integrals = None
        if self._integrals:
            pairs, centre = np.concatenate(found), self._integrate(self._state.padded[None])
            integrals = np.concatenate([pairs[::-2], centre, pairs[::2]])
        values = weights @ series.moments[: weights.shape[1]]
        phases = np.maximum(np.abs(offsets) * self._phase, self._least_terms(anchor))
        self._seen = Samples(
            norm=np.full(len(offsets), self._area * self._state.squares()),
            autocorrelation=self._area * values[:, 0],
            probes=values[:, 1:].reshape(len(offsets), probes, 2) / self._probe_weights[:, None],
            absorbed=np.zeros((len(offsets), 4)),
            short_waves=self._area * series.wilson_at(phases),
            integrals=integrals,
        )

    def _begin_series(self) -> None:
        """Begin the series to the next anchor, with no fewer terms than its samples read."""
        assert self._anchor is not None
        weights = self._weights(self._pace.span)
        least = max(self._coefficients.shape[1], self._least_terms(self._anchor))
        self._series.begin(self._state, np.append(weights, np.zeros(max(0, least - len(weights)))))
        self._running, self._is_under_way = None, True

    def _following(self) -> SpinorField:
        """Finish the series to the next anchor, which starts again if another has come between."""
        if not self._is_under_way:
            self._begin_series()
        self._series.extend()
        return self._series.total

    def _combine(self, group: int) -> None:
        """Repeat the start of the series, to put another group of states into the pool."""
        pairs, self._held = self._groups[group], group
        self._begin_series()
        self._pool.combine(self._series, pairs.ends[-1], pairs, None)

    def _integrate(self, states: np.ndarray) -> np.ndarray:
        return self._integrals.of(states, self.sheet) if self._integrals else np.zeros(0)
