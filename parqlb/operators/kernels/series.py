"""A Chebyshev series of one state, which the compiled kernel sums and samples term by term."""

import numpy as np

from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.backend import KernelOperator
from parqlb.operators.kernels.job import MEASURE_EVERY, OVERLAP, PROBES, WILSON


class Series:
    """A Chebyshev series with complex weights, whose sum so far is `total`.

    Each term is also sampled: against `bra`, whose ghosts must be zero, and at the `probes`. Sums
    over sites are this block's share, without the cell's area.
    """

    def __init__(self, operator: KernelOperator, bra: SpinorField, probes: int) -> None:
        self._operator, self._columns = operator, PROBES + 4 * probes
        with bra.block.world.together():
            self.first, odd, self.total = (SpinorField(operator.layout) for _ in range(3))
        self._terms = self.first, odd
        self._bound = *self._terms, self.total, bra
        self._fields, self._tables = operator.bind(*self._bound), operator.site_tables
        self._weights, self._sums, self._products = np.zeros((0, 2)), np.zeros((0, 0)), 0

    def begin(self, start: SpinorField, weights: np.ndarray) -> None:
        """Begin with φ = `start`, which is copied to `first`, and with the a_n as `weights`."""
        if start is not self.first:
            self.first.assign(start)
        if self._tables is not self._operator.site_tables:  # a drive has made one larger
            self._fields = self._operator.bind(*self._bound)
            self._tables = self._operator.site_tables
        if self._weights.size:  # or else they are as new
            self._terms[1].clear()
            self.total.clear()
        self._weights = np.zeros((len(weights) + len(weights) % 2, 2))  # terms are added in pairs
        self._weights[: len(weights)] = np.column_stack([weights.real, weights.imag])
        self._sums, self._products = np.zeros((len(self._weights), self._columns)), 0

    def extend(self, terms: int | None = None, kept: np.ndarray | None = None) -> None:
        """Go on until at least this many terms are in the sum; by default all of them.

        Each new term n is also copied to `kept[n % len(kept)]`, whose length must be even.
        """
        wanted = len(self._weights) if terms is None else terms + terms % 2
        stop = min(len(self._weights), wanted) - 1
        if stop > self._products:
            products, self._products = range(self._products, stop), stop
            fields = self._fields if kept is None else self._operator.bind(*self._bound, kept=kept)
            self._operator.recur(self._terms, fields, products, self._weights, self._sums)

    @property
    def moments(self) -> np.ndarray:
        """The samples of each term: ⟨bra|T_n φ⟩, and then the components of T_n φ at each probe."""
        sums = self._sums.view(complex)
        return np.concatenate([sums[:, OVERLAP // 2, None], sums[:, PROBES // 2 :]], axis=1)

    def wilson_at(self, phases: np.ndarray) -> np.ndarray:
        """Return ⟨W⟩ and ⟨W²⟩ in exp(−i phase H̃) φ, from the nearest term that was measured.

        Term n is half the state at the phase n and half that at −n, and so has half of its norm.
        """
        # A series in single precision ends too soon after its phase to reach the nearest term.
        early = 0.25 * (self.first.padded.dtype == np.float32)
        terms = MEASURE_EVERY * np.rint(phases / MEASURE_EVERY - early).astype(int)
        return self._sums[terms, WILSON:PROBES] * np.where(terms, 2, 1)[:, None]

    def measure(self, field: SpinorField) -> np.ndarray:
        """Return ⟨W⟩ and ⟨W²⟩ in any field. This ends the series, and is collective."""
        self.begin(field, np.ones(1))
        self.extend()
        return self._sums[0, WILSON:PROBES]
