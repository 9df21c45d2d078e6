"""The moments ⟨r|φ_k(H) v φ_l(H) v|r⟩ of one random vector r, within a bound on the memory.

With v± = v_x ± i v_y, a block of the vectors v± φ_k r is made and kept. The terms T_n v± r then
stream past it a span at a time, so that nearly all the work is products of real matrices.

The φ_k vary quickly only in a narrow window of energies. Over a span of terms their coefficients
are therefore a matrix of low rank, and a few combinations of those terms can stand for them all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.methods.kubo import EnergyNodes, has_on_site_terms
from parqlb.methods.node_share import NodeShare
from parqlb.operators.backend import Backend, Operator
from parqlb.operators.stencil import DOUBLE, SINGLE
from parqlb.operators.vectors import ALL_ROWS

BATCH = 48  # terms in a step; enough for BLAS to run well, and a multiple of the kernel's passes
#: The most terms in a span. Twice as many would save under a twentieth of the operations.
SPAN = 4 * BATCH
#: The type of the vectors, and the share of the largest singular value that is left out. In single
#: precision it moved σ by under 3e-7 of Drude's on eight sheets, far within the series' error.
NUMBERS = {DOUBLE: (np.complex128, 1e-14), SINGLE: (np.complex64, 1e-5)}
#: The real numbers of each vector in one product, whose result then stays in the cache.
TILE = 2048
NEUTRAL, FILTER, PLUS, MINUS = range(4)  # what a recurrence is for


class Operators(NamedTuple):
    """The operators that the conductivity of one valley needs."""

    whole: Operator
    neutral: Operator  # the same object, if H has no on-site terms
    along_x: Operator  # [H, x]
    along_y: Operator

    @classmethod
    def of(cls, whole: Operator) -> "Operators":
        neutral = whole.neutral() if has_on_site_terms(whole.hamiltonian) else whole
        return cls(whole, neutral, whole.commutator(0), whole.commutator(1))


def steps_for(nodes: int, terms: int, held: int) -> int:
    """Return the steps of one vector in one valley, if so many nodes are `held` at a time."""
    return (1 + 3 * math.ceil(nodes / held)) * math.ceil(terms / BATCH)


class Correlations:
    """The moments of one vector, in steps that can be saved. Every method is collective.

    First comes a recurrence of the neutral H. Then each block of `held` nodes takes three: one
    makes φ_k r, and two overlap it with v± r. A `span` of terms is collected before it is used.
    """

    def __init__(
        self,
        backend: Backend,
        nodes: EnergyNodes,
        share: NodeShare,
        held: int,
        span: int,
        precision: str,
    ) -> None:
        self._backend, self._share, self._held, self._span = backend, share, held, span
        self._count, self._terms, block = nodes.count, nodes.terms, backend.block
        spinor = backend.even.components, len(block.rows), len(block.columns)
        number, least = NUMBERS[precision]
        with share.team.together():
            self._series = nodes.series(share.own)
            self._start = np.zeros(spinor, complex)
            self._collected: np.ndarray = np.zeros((span, *spinor), number)
            #: v+ φ_k r and v− φ_k r.
            self.kept: np.ndarray = np.zeros((held, 2, *spinor), number)
            #: Re ⟨v± φ_k r|φ_l v± r⟩, as (right sign, left sign, this rank's l, k).
            self.overlaps = np.zeros((2, 2, share.length, nodes.count))
        self._densities = np.zeros((2, self._terms))  # of H, and of the neutral H
        self._bases = self._compressed(least) if span > BATCH else {}
        self._step, self._pending = 0, 0  # the latter counts the terms that are not yet used

    def begin(self, operators: Operators, vector: Callable[[slice], np.ndarray]) -> None:
        """Begin with a vector, which is given by slabs of rows."""
        self._use(operators, vector, 0)
        self.overlaps[...] = 0

    def advance(self) -> None:
        """Take the next step."""
        backend, (stage, nodes, terms) = self._backend, self._place(self._step)
        self._step += 1
        if not self._is_needed(stage):
            return
        if not terms.start:
            self._begin_stage(stage, nodes.stop - nodes.start)
        if stage == NEUTRAL:
            backend.take((terms.stop - terms.start) // 2)
        else:
            self._collect(terms.stop - terms.start)
        if terms.stop == self._terms or not terms.stop % self._span:
            self._use_collected()
        if terms.stop == self._terms and stage in (NEUTRAL, FILTER):
            self._densities[int(stage == NEUTRAL)] = backend.moments()[: self._terms]

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the arguments of `KuboFormula.curves`, after the last step."""
        turned, straight = self.overlaps, self._share.transposed(self.overlaps)
        (plus, difference), (shear, minus) = (straight + turned) / 2
        # Since |v±|² = |v_x|² + |v_y|² ∓ 2 Im v_x v_y, the last is their antisymmetric part.
        odd = (straight[0, 0] - turned[0, 0] - straight[1, 1] + turned[1, 1]) / 8
        total = (plus + minus) / 2
        moments = np.array([(total + difference) / 2, (total - difference) / 2, -shear / 2 - odd])
        return moments, self._densities[0], self._densities[int(self._is_needed(NEUTRAL))]

    def pause(self) -> np.ndarray:
        """Make `kept` and `overlaps` fit to be saved, and return all else as four rows.

        The first two hold the densities, and in their last column the norm and the number of
        products of the present recurrence. The others hold its `Backend.progress`.
        """
        self._use_collected()
        record = np.zeros((4, self._terms + 1))
        record[:2, :-1] = self._densities
        if self._is_within_recurrence:
            progress, norm = self._backend.progress()
            record[2:, : len(progress)], record[:2, -1] = progress.T, (norm, len(progress))
        return record

    def resume(
        self,
        operators: Operators,
        vector: Callable[[slice], np.ndarray],
        step: int,
        record: np.ndarray,
    ) -> None:
        """Go on from what `pause` returned, once all vectors and `overlaps` have been restored."""
        self._use(operators, vector, step)
        self._densities[...], (norm, products) = record[:2, :-1], record[:2, -1]
        if self._is_within_recurrence:
            recurrence = self._recurrence(self._place(step)[0])
            self._backend.resume(*recurrence, np.zeros((0, 0)), record[2:, : int(products)].T, norm)

    def _use(self, operators: Operators, vector: Callable[[slice], np.ndarray], step: int) -> None:
        self._operators, self._step, self._pending = operators, step, 0
        for rows in self._backend.block.slabs():
            self._start[:, rows] = vector(rows)

    def _compressed(self, least: float) -> dict[tuple[int, int], np.ndarray]:
        """Return orthonormal rows that span the coefficients, for each span where that pays."""

        def basis_of(series: np.ndarray) -> np.ndarray:
            _, values, rows = np.linalg.svd(series, full_matrices=False)
            return rows[values > least * values[0]]

        bases, vectors = {}, 2 * self._held
        for start in range(0, self._terms, self._span):
            series = self._share.gathered(self._series[:, start : start + self._span])
            basis = self._share.team.on_root(partial(basis_of, series))
            rank, length = basis.shape
            if rank * (length + vectors) < length * vectors:
                bases[start, start + length] = basis
        return bases

    def _place(self, step: int) -> tuple[int, slice, slice]:
        """Return the stage, the nodes and the terms of a step."""
        number, batch = divmod(step, math.ceil(self._terms / BATCH))
        block, stage = divmod(number - 1, 3) if number else (0, -1)
        nodes = slice(block * self._held, min((block + 1) * self._held, self._count))
        return stage + 1, nodes, slice(batch * BATCH, min((batch + 1) * BATCH, self._terms))

    def _is_needed(self, stage: int) -> bool:
        return stage != NEUTRAL or self._operators.neutral is not self._operators.whole

    @property
    def _is_within_recurrence(self) -> bool:
        stage, _, terms = self._place(self._step)
        return terms.start > 0 and self._is_needed(stage)

    def _recurrence(self, stage: int) -> tuple[Operator, int]:
        """Return a stage's operator, and its number of products."""
        of = self._operators
        return (of.neutral, self._terms // 2) if stage == NEUTRAL else (of.whole, self._terms + 1)

    def _begin_stage(self, stage: int, count: int) -> None:
        """Prepare the kept vectors of `count` nodes for a stage, and begin its recurrence."""
        kept, spare, first = self.kept[:count], self._collected[:2], self._start
        if stage == FILTER:
            kept[...] = 0
        elif stage == PLUS:
            self._apply_velocities(kept)
        elif stage == MINUS:
            kept[:, 0] *= 1j  # so that a real part is the imaginary one, of the shear
        if stage in (PLUS, MINUS):
            spare[0], first = first, spare[stage - PLUS]
            self._apply_velocities(spare[None])
        self._backend.even.write(ALL_ROWS, first)
        self._backend.begin(*self._recurrence(stage))
        if stage != NEUTRAL:
            self._backend.take(1)

    def _apply_velocities(self, pairs: np.ndarray) -> None:
        """Replace each pair by v+ and v− times its first, but for a common factor i."""
        along_y, of = self._collected[2], self._operators
        for plus, minus in pairs:
            self._backend.multiply(of.along_y, plus, along_y)
            self._backend.multiply(of.along_x, plus, plus)
            along_y *= 1j
            np.subtract(plus, along_y, out=minus)
            plus += along_y

    def _collect(self, count: int) -> None:
        """Copy an even number of further terms from the recurrence."""
        for k in range(self._pending, self._pending + count, 2):
            self._backend.even.read_into(self._collected[k])
            self._backend.odd.read_into(self._collected[k + 1])
            self._backend.take(2)
        self._pending += count

    def _use_collected(self) -> None:
        """Add the collected terms to the filtered vectors, or their overlaps to the moments."""
        if not self._pending:
            return
        stage, nodes, last = self._place(self._step - 1)
        ends, self._pending = (last.stop - self._pending, last.stop), 0
        terms = _as_real(self._collected[: ends[1] - ends[0]], 1)
        kept = _as_real(self.kept[: nodes.stop - nodes.start], 2)
        weights, basis = self._series[:, slice(*ends)], self._bases.get(ends)
        if basis is not None:
            weights, basis = weights @ basis.T, basis.astype(terms.dtype)
        tiles = [slice(start, start + TILE) for start in range(0, terms.shape[1], TILE)]
        pieces = ((t, terms[:, t] if basis is None else basis @ terms[:, t]) for t in tiles)
        if stage == FILTER:
            weights = self._share.gathered(weights, nodes).astype(terms.dtype)
            for tile, piece in pieces:
                kept[::2, tile] += weights @ piece
            return
        overlaps = np.zeros((len(kept), weights.shape[1]))  # the tiles add up in double precision
        for tile, piece in pieces:
            overlaps += kept[:, tile] @ piece.T
        overlaps = self._share.team.sum(overlaps)
        for sign in (0, 1):
            self.overlaps[stage - PLUS, sign, :, nodes] += weights @ overlaps[sign::2].T


def _as_real(vectors: np.ndarray, leading: int) -> np.ndarray:
    """Return a view with a row of real numbers for each vector along so many `leading` axes."""
    return vectors.view(vectors.real.dtype).reshape(np.prod(vectors.shape[:leading]), -1)
