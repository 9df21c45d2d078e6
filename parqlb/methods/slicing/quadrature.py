"""An adaptive integral of a transmission over the momentum, between the thresholds of its modes.

A transmission rises from a threshold as a square root. So each stretch between two of them is
mapped from 0 ≤ u ≤ 1 by 3u² − 2u³, which makes it smooth in u. Panels of Gauss's rule are then
halved until their errors are small enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

#: Gives some rows of values at an array of places. The first row is the one that must converge.
Integrand = Callable[[np.ndarray], np.ndarray]

# A panel may hide a resonance if its polynomial misses log T by so much, which is a choice.
_UNRESOLVED = 0.02
_TINY = 1e-300
_MOST_HALVINGS = 40  # beyond which the nodes of a panel would differ only by round-off


@dataclass(frozen=True)
class Quadrature:
    """The rule of so many `nodes` on each panel, which stops at `most_panels`.

    If it `seeks_peaks`, the integrand is one mode's T, and no resonance is missed however narrow:
    T falls as 1/δ² at a distance δ from one, which shows in log T even where T is minute.
    """

    nodes: int
    most_panels: int
    seeks_peaks: bool

    def integral(
        self, integrand: Integrand, edges: list[float], panels: int, goal: Callable[[float], float]
    ) -> tuple[np.ndarray, float]:
        """Return the integral of each row, and the first one's error.

        Each stretch between two `edges` begins with so many `panels`. The `goal` gives the error
        that an integral may have.
        """
        first = [(*ends, n / panels, 1 / panels) for ends in pairwise(edges) for n in range(panels)]
        places = np.array(first)  # a row has the ends of a stretch, and a panel's u and its width
        sums, errors = self._panels(integrand, places)
        for _ in range(_MOST_HALVINGS):
            allowed, room = goal(sums[0].sum()), self.most_panels - len(places)
            if errors.sum() <= allowed or room <= 0:
                break
            # The best panels stay, as far as they use up half of what is allowed.
            order = np.argsort(errors, kind="stable")
            staying = max(np.sum(np.cumsum(errors[order]) <= allowed / 2), len(order) - room)
            kept, left = order[:staying], places[order[staying:]] * [1, 1, 1, 0.5]
            halves = np.vstack([left, left + np.outer(left[:, 3], [0, 0, 1, 0])])
            new_sums, new_errors = self._panels(integrand, halves)
            places = np.vstack([places[kept], halves])
            sums, errors = np.hstack([sums[:, kept], new_sums]), np.append(errors[kept], new_errors)
        return sums.sum(axis=1), float(errors.sum())

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes and weights from 0 to 1, and what gives the last two Legendre coefficients."""
        x, weights = legendre.leggauss(self.nodes)
        series = legendre.legvander(x, self.nodes - 1) * (np.arange(self.nodes) + 0.5)
        return (x + 1) / 2, weights / 2, (weights[:, None] * series)[:, -2:]

    def _panels(self, integrand: Integrand, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of each panel as (row, panel), and the errors of the first row."""
        (low, high, start, width), (nodes, weights, to_tail) = places.T[..., None], self._rule
        u = start + width * nodes
        weights = (high - low) * 6 * u * (1 - u) * width * weights
        values = integrand((low + (high - low) * u * u * (3 - 2 * u)).ravel()).reshape(-1, *u.shape)
        lengths, first = weights.sum(axis=1), values[0]
        errors = lengths * np.abs(first @ to_tail).sum(axis=1) / 2
        if self.seeks_peaks:
            is_rough = np.abs(np.log(np.maximum(first, _TINY)) @ to_tail).sum(axis=1) > _UNRESOLVED
            # A Lorentzian of height 1 or less, which is T at a distance δ, has under π δ √T.
            hidden = math.pi * lengths / self.nodes * np.sqrt(first.max(axis=1))
            errors = np.maximum(errors, is_rough * hidden)
        return (values * weights).sum(axis=2), errors
