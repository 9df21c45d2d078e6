"""The plan of how an evolution takes its observables and maps, and of the memory for that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parqlb.kinds.evolution.observables import Observable, is_built_in
from parqlb.model.lattice import layer_widths
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block

_SHARE_OF_THE_REST = 0.5  # of the memory that the run leaves, which the pools may take


class Recording:
    """The plan for so many `valleys` and `maps`. Only `chebyshev` has a `stencil`.

    A kernel integrates the observables that are named in `compiled`, and numpy the `plain` ones.
    `pool_fields` is the size of each of the `pools` of methods/chebyshev/two_sided.py, if any.
    """

    compiled: list[str]

    def __init__(
        self,
        sheet: Sheet,
        block: Block,
        stencil: Stencil | None,
        valleys: int,
        observables: Sequence[Observable],
        maps: int,
    ) -> None:
        self._observables = observables
        self._do_without()
        if stencil is None or not (observables or maps):
            return
        # The other schemes start sooner without these modules.
        from parqlb.methods.chebyshev.two_sided import pool_fields
        from parqlb.operators.kernels.backend import stencil_layout
        from parqlb.states.integrals import Integrals

        self.compiled = [each.name for each in observables if is_built_in(each)]
        self.plain = [each for each in observables if not is_built_in(each)]
        largest = replace(block, position=(block.grid[0] - 1, block.grid[1] - 1))
        layout = stencil_layout(largest, stencil)
        self._of_number = layout.height * layout.width * np.dtype(layout.dtype).itemsize
        self._numbers = Integrals.numbers_per_site(self.compiled, Sector(sheet, +1), stencil)
        if not (sheet.moving_keys or layer_widths(sheet.lattice)):
            # The states wait in the pool until the plain observables have seen them.
            self.pools = valleys if self.plain else 1
            self.pool_fields = pool_fields(layout, bool(observables), maps)
        self._numbers *= valleys

    @property
    def memory(self) -> int:
        """The most bytes that it takes on the largest block, beside the maps themselves."""
        return self._of_number * (self._numbers + 4 * self.pools * self.pool_fields)

    def fit(self, room: float) -> None:
        """Make do with so many bytes. Smaller pools change only the speed."""
        if self.pools:
            from parqlb.operators.kernels.pool import FEWEST_FIELDS

            rest = _SHARE_OF_THE_REST * (room / self._of_number - self._numbers)
            fields = min(self.pool_fields, rest / (4 * self.pools))
            self.pool_fields = max(int(fields) // 2 * 2, FEWEST_FIELDS)
        if self.memory > room:
            self._do_without()

    def _do_without(self) -> None:
        self.compiled = []
        self.plain = list(self._observables)
        self.pools = self.pool_fields = self._numbers = self._of_number = 0
