"""Bounds on the error that any stencil puts into an evolution, from the means of Wilson's term W.

With Taylor's taps and r = 1.5, the error ΔH of every wave has |ΔH| ≤ 2.3 W. Any other stencil has
an operator D = a W + c that bounds each wave's error as tightly. The factor a makes up for a small
r. The constant c covers the band of fitted taps, in which W changes sign, and round-off.

To first order the stencil moves the level n by ⟨n|ΔH|n⟩. Filter the state by f(H). In the mean over
time, its ⟨W⟩ is Σ_n w_n f(E_n)² ⟨n|W|n⟩, where w_n is the level's weight. With Taylor's taps no
term is negative, so ⟨n|W|n⟩ ≤ ⟨W⟩ / (w_n f(E_n)²) for any filter. With fitted taps the same holds
for W², and ⟨n|W|n⟩² ≤ ⟨n|W²|n⟩.
"""

from __future__ import annotations

import functools
import json
import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.model.lattice import Lattice
from parqlb.operators.rounding import ENERGY_SHIFT
from parqlb.operators.stencil import SINGLE, WIDEST_BAND, WILSON, Stencil, Taps, symbols, taps

_WAVES = np.linspace(0, math.pi, 257)[1:]  # radians per cell; a dozen or more between two nodes
_LEAST_WILSON = 1e-9  # below it Taylor's Π − k is round-off, and is far less than W


class StencilError(NamedTuple):
    """The `gain` a and the `offset` c of D = a W + c. The offset is in internal units."""

    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(
        cls, stencil: Stencil, lattice: Lattice, speeds: tuple[float, float], radius: float
    ) -> StencilError:
        """Return the bound on a sheet with these largest `speeds` and this `radius` of H."""
        gain = max(1.0, WILSON / stencil.wilson)
        offset = ENERGY_SHIFT * radius if stencil.precision == SINGLE else 0.0
        momentum, wilson = symbols(stencil.order, _WAVES)
        of_taylor = np.hypot(momentum - _WAVES, wilson) / wilson  # from 1 to 2.3
        of_taylor[wilson < _LEAST_WILSON] = 1
        for axis, cell in enumerate((lattice.dx, lattice.dy)[: 1 + (lattice.ny > 1)]):
            if stencil.k_max[axis]:
                own = stencil.taps(axis, cell)
                lack = _wave_errors(own, _WAVES) / of_taylor - gain * own.symbols(_WAVES)[1]
                offset += max(0.0, float(lack.max())) * speeds[axis] / cell
        return cls(gain, offset)

    def means(self, of_wilson: np.ndarray, norm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ⟨D⟩ and ⟨D²⟩ of states with this `norm`, from rows of ⟨W⟩ and ⟨W²⟩."""
        mean, square = self.gain * of_wilson[:, 0], self.gain**2 * of_wilson[:, 1]
        shifted = mean + self.offset * norm
        return np.abs(shifted), np.abs(square + self.offset * (mean + shifted))


@dataclass(frozen=True)
class ShortWaves:
    """Each valley's ⟨(a W)^power⟩ under the filters f = exp(−(E − centre)² / 4 width²).

    The `offset` is the c of `StencilError`. All energies are in the deck's units.
    """

    centre: float
    widths: list[float]
    means: dict[str, list[float]]
    power: int = 1
    offset: float = 0.0

    def text(self) -> str:
        found = asdict(self)
        if (self.power, self.offset) == (1, 0):  # as release 0.1 wrote it
            del found["power"], found["offset"]
        return json.dumps(found, separators=(",", ":"))

    @classmethod
    def read(cls, text: str) -> ShortWaves:
        return cls(**json.loads(text))

    def bound(self, valley: str, energy: float, weight: float) -> float:
        """Return a bound on the error of a level that holds the share `weight` of the state."""
        exponents = ((energy - self.centre) / np.array(self.widths)) ** 2 / 2
        bounds = self.means[valley] * np.exp(np.minimum(exponents, 100))
        of_level = (float(bounds.min()) / weight) ** (1 / self.power)
        return DIFFERENCE_OVER_WILSON * (of_level + self.offset)


@functools.lru_cache(maxsize=64)
def widest_band(order: int, error: float, wilson: float = WILSON) -> float:
    """Return the widest band, in radians per cell, in which |ΔH| is that share of its edge."""
    narrow, wide = 0.0, WIDEST_BAND
    for _ in range(8):  # to a hundredth of a radian
        band = (narrow + wide) / 2
        worst = _wave_errors(taps(order, band, wilson), band / math.pi * _WAVES).max()
        narrow, wide = (band, wide) if worst <= error * band else (narrow, band)
    return narrow or wide


def _wave_errors(own: Taps, waves: np.ndarray) -> np.ndarray:
    """Return |ΔH| for a cell of 1. Its parts σz W and σx (Π − k) anticommute."""
    momentum, wilson = own.symbols(waves)
    return np.hypot(momentum - waves, wilson)
