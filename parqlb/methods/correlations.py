"""The moments ⟨r|φ_k(H) v φ_l(H) v|r⟩ of one random vector r, within a bound on the memory.

With v± = v_x ± i v_y, a block of the vectors v± φ_k r is made and kept. The terms T_n v± r then
stream past it a batch at a time, so that nearly all the work is products of real matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parqlb.operators.backend import Backend, Operator
from parqlb.operators.vectors import ALL_ROWS, Stack, Vector, fill

BATCH = 48  # terms; enough for BLAS to run near its peak, and a multiple of the kernel's passes
_TILE = 2**18  # numbers in a product's result, which then stays in the cache
NEUTRAL, FILTER, PLUS, MINUS = range(4)  # what a recurrence is for


class Operators(NamedTuple):
    """The operators that the conductivity of one valley needs."""

    whole: Operator
    neutral: Operator
    along_x: Operator  # [H, x]
    along_y: Operator

    @classmethod
    def of(cls, whole: Operator) -> "Operators":
        return cls(whole, whole.neutral(), whole.commutator(0), whole.commutator(1))


def steps_for(nodes: int, terms: int, held: int) -> int:
    """Return the steps of one vector in one valley, if so many nodes are `held` at a time."""
    return (1 + 3 * -(-nodes // held)) * (terms // BATCH)


class Correlations:
    """The moments of one vector, in steps that can be saved. Every method is collective.

    `series` has the Chebyshev coefficients of each φ_k. First comes a recurrence of the neutral H.
    Then each block of `held` nodes takes three: one makes φ_k r, and two overlap it with v± r.
    """

    def __init__(self, backend: Backend, series: np.ndarray, held: int) -> None:
        self._backend, self._series, self._held = backend, series, held
        self._block = block = backend.block
        nodes, self._terms = series.shape
        self.steps = steps_for(nodes, self._terms, held)
        spinor = backend.even.components, len(block.rows), len(block.columns)
        with block.world.together():
            self._kept = np.zeros((held, 2, *spinor), complex)  # v+ φ_k r and v− φ_k r
            self._batch = np.zeros((BATCH, *spinor), complex)
            # This rank's part of Re ⟨v± φ_k r|φ_l v+ r⟩, and of the same with v− on the right.
            self._overlaps = np.zeros((2, nodes, 2, nodes))
        self._densities = np.zeros((2, self._terms))  # of H, and of the neutral H

    def advance(self, step: int, of: Operators, vector: Callable[[slice], np.ndarray]) -> None:
        """Take the step of that number, from 0."""
        backend, (stage, nodes, terms) = self._backend, self._place(step)
        if not terms.start:
            self._begin(stage, len(self._series[nodes]), of, vector)
        if stage == NEUTRAL:
            backend.take(BATCH // 2)
        else:
            self._take_batch()
            self._use_batch(stage, nodes, terms)
        if terms.stop == self._terms and stage in (NEUTRAL, FILTER):
            self._densities[int(stage == NEUTRAL)] = backend.moments()[: self._terms]

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the arguments of `KuboFormula.curves`, after the last step."""
        found = self._block.world.sum(self._overlaps)
        self.clear()
        (plus, difference), (shear, minus) = found.swapaxes(1, 2)
        both = (plus + minus.T) / 2  # |v+|² = |v_x|² + |v_y|² − 2 Im v_x v_y
        total, difference, shear = ((each + each.T) / 2 for each in (both, difference, shear))
        along_both = -shear / 2 - (both - both.T) / 4
        moments = np.array([(total + difference) / 2, (total - difference) / 2, along_both])
        return moments, self._densities[0], self._densities[1]

    def clear(self) -> None:
        """Forget the present vector."""
        self._overlaps[...] = 0

    def fields(self) -> dict[str, Vector | Stack]:
        kept = Stack.named("kept", self._block, [each for pair in self._kept for each in pair])
        return {"even": self._backend.even, "odd": self._backend.odd, **kept}

    def history(self, step: int) -> dict[str, np.ndarray]:
        is_running = self._place(step)[2].start > 0
        progress, norm = self._backend.progress() if is_running else (np.zeros((0, 2)), 0.0)
        return {
            "overlaps": self._block.world.sum(self._overlaps),
            "densities": self._densities,
            "progress": progress,
            "norm": np.array([norm]),
        }

    def restore(self, step: int, of: Operators, history: dict[str, np.ndarray]) -> None:
        self._overlaps[...] = history["overlaps"] * self._block.world.is_root
        self._densities[...] = history["densities"]
        stage, _, terms = self._place(step)
        if terms.start:
            arguments = *self._series_of(stage, of), np.zeros((0, 0))
            self._backend.resume(*arguments, history["progress"], history["norm"][0])

    def _place(self, step: int) -> tuple[int, slice, slice]:
        """Return the stage, the nodes and the terms of a step."""
        number, batch = divmod(step, self._terms // BATCH)
        block, stage = divmod(number - 1, 3) if number else (0, -1)
        nodes = slice(block * self._held, (block + 1) * self._held)
        return stage + 1, nodes, slice(batch * BATCH, (batch + 1) * BATCH)

    def _series_of(self, stage: int, of: Operators) -> tuple[Operator, int]:
        return (of.neutral, self._terms // 2) if stage == NEUTRAL else (of.whole, self._terms + 1)

    def _begin(
        self, stage: int, count: int, of: Operators, vector: Callable[[slice], np.ndarray]
    ) -> None:
        """Prepare the kept vectors of `count` nodes for a stage, and begin its recurrence."""
        even, kept, spare = self._backend.even, self._kept[:count], self._batch[:2]
        if stage == FILTER:
            kept[...] = 0
        elif stage == PLUS:
            self._apply_velocities(of, kept)
        elif stage == MINUS:
            kept[:, 0] *= 1j  # so that a real part is the imaginary one, of the shear
        fill(even, vector)
        if stage in (PLUS, MINUS):
            even.read_into(spare[0])
            self._apply_velocities(of, spare[None])
            even.write(ALL_ROWS, spare[stage - PLUS])
        self._backend.begin(*self._series_of(stage, of))
        if stage != NEUTRAL:
            self._backend.take(1)

    def _apply_velocities(self, of: Operators, pairs: np.ndarray) -> None:
        """Replace each pair by v+ and v− times its first, but for a common factor i."""
        along_y = self._batch[2]
        for plus, minus in pairs:
            self._backend.multiply(of.along_y, plus, along_y)
            self._backend.multiply(of.along_x, plus, plus)
            along_y *= 1j
            np.subtract(plus, along_y, out=minus)
            plus += along_y

    def _take_batch(self) -> None:
        """Copy the next terms of the recurrence into the batch."""
        for k in range(0, BATCH, 2):
            self._backend.even.read_into(self._batch[k])
            self._backend.odd.read_into(self._batch[k + 1])
            self._backend.take(2)

    def _use_batch(self, stage: int, nodes: slice, terms: slice) -> None:
        """Add the batch to the filtered vectors, or its overlaps with them to the moments."""
        weights, batch = self._series[nodes, terms], self._batch.view(float).reshape(BATCH, -1)
        kept = self._kept[: len(weights)].view(float).reshape(2 * len(weights), -1)
        if stage == FILTER:
            width = max(_TILE // len(weights), 1)
            for start in range(0, batch.shape[1], width):
                kept[::2, start : start + width] += weights @ batch[:, start : start + width]
        else:
            overlaps = kept @ batch.T @ self._series[:, terms].T
            self._overlaps[stage - PLUS, nodes] += overlaps.reshape(len(weights), 2, -1)
