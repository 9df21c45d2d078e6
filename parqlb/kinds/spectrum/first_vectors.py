"""A DOS and its pilot on the same grid have the same first vectors, so only one need run them."""

from typing import NamedTuple

import numpy as np

from parqlb.kinds.spectrum.cost import Cost
from parqlb.kinds.spectrum.sectors import Scaling
from parqlb.kinds.static_setup import GROUPS
from parqlb.model.lattice import layer_widths


class FirstVectors(NamedTuple):
    """The moments of a finished DOS, and how they were found. Only rank 0 holds them."""

    moments: np.ndarray  # (valley, vector, n)
    scaling: Scaling
    reach: float
    is_sparse: bool

    @classmethod
    def of(cls, cost: Cost, moments: np.ndarray, scaling: Scaling) -> "FirstVectors | None":
        """Return those of a calculation, if it has kept each vector's moments apart."""
        if not shares_vectors(cost) or cost.vectors > GROUPS:
            return None
        return cls(moments, scaling, cost.schedule.reach, cost.is_sparse)

    def serving(self, cost: Cost) -> tuple[Scaling | None, int]:
        """Return the scaling for another calculation, and how many vectors it can take over."""
        schedule, (centres, radius) = cost.schedule, self.scaling
        # The other backend has other last digits, and a rerun must give the same ones.
        if (
            not shares_vectors(cost)
            or self.reach < schedule.reach
            or self.is_sparse != cost.is_sparse
        ):
            return None, 0
        scaling = Scaling((2 * centres)[: len(schedule.setup.valleys)], radius)
        return scaling, min(cost.vectors, self.moments.shape[1])


def shares_vectors(cost: Cost) -> bool:
    """Tell whether all the work is for a DOS whose vectors are alike in a run and in its pilot."""
    schedule, setup = cost.schedule, cost.schedule.setup
    lattice = setup.sheet.lattice
    # A pilot's vectors fade towards an absorbing layer, and a column has its own range of k_y.
    if schedule.points or schedule.maps or layer_widths(lattice) or lattice.ny == 1:
        return False
    return setup.noise_grid in (None, lattice.shape)
