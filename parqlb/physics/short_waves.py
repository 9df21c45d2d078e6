"""A state's measured weight at short waves, and the bound that it puts on the error of a level.

To first order the stencil moves the level n by ⟨n|ΔH|n⟩, and |ΔH| ≤ 2.3 W for every wave. Filter
the state by f(H). In the mean over time, its ⟨W⟩ is Σ_n w_n f(E_n)² ⟨n|W|n⟩, where w_n is the
level's weight and no term is negative. So ⟨n|W|n⟩ ≤ ⟨W⟩ / (w_n f(E_n)²), for any filter.
"""

import json
from dataclasses import asdict, dataclass

import numpy as np

# ΔH is σz W and σx (Π − k), which anticommute; and |Π − k| ≤ (π/r) W, as at the zone's edge.
DIFFERENCE_OVER_WILSON = 2.3


@dataclass(frozen=True)
class ShortWaves:
    """For each valley, ⟨W⟩ under f = exp(−(E − centre)² / 4 width²) for each of the `widths`.

    All are energies in the deck's units.
    """

    centre: float
    widths: list[float]
    means: dict[str, list[float]]

    def text(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @classmethod
    def read(cls, text: str) -> "ShortWaves":
        return cls(**json.loads(text))

    def bound(self, valley: str, energy: float, weight: float) -> float:
        """On the error of a level that holds the share `weight` of the state."""
        exponents = ((energy - self.centre) / np.array(self.widths)) ** 2 / 2
        bounds = self.means[valley] * np.exp(np.minimum(exponents, 100))
        return DIFFERENCE_OVER_WILSON * float(bounds.min()) / weight
