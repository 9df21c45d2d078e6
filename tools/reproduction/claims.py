"""A claim of the paper, the exact value behind it, and what each scheme measures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

SCHEMES = ("unitary", "paper")


@dataclass(frozen=True)
class Claim:
    """It holds if each scheme's `measured` value lies within its `tolerance` of the target.

    The target is `exact`, or `expected` where a scheme is known to give something else. Sequences
    are in the order of `SCHEMES`, and a measurement of None does not apply to that scheme.
    `published` is what the paper says, and `style` formats the numbers.
    """

    what: str
    published: str
    exact: float | None
    measured: Sequence[float | None] | np.ndarray
    tolerance: Sequence[float]
    style: str = ".1e"
    expected: Sequence[float] = ()

    @property
    def failed_schemes(self) -> list[str]:
        return [scheme for number, scheme in enumerate(SCHEMES) if not self._holds(number)]

    def cells(self) -> list[str]:
        exact = "" if self.exact is None else self._text(self.exact)
        return [self.what, self.published, exact, *map(self._cell, range(len(SCHEMES)))]

    def _target(self, number: int) -> float:
        return self.exact if self.exact is not None and not self.expected else self.expected[number]

    def _holds(self, number: int) -> bool:
        value = self.measured[number]
        return value is None or abs(value - self._target(number)) <= self.tolerance[number]

    def _cell(self, number: int) -> str:
        value, target = self.measured[number], self._target(number)
        if value is None:
            return ""
        bound = ("" if target == self.exact else f"{target:g} ± ") + f"{self.tolerance[number]:.2g}"
        return f"{self._text(value)} ({bound})" + ("" if self._holds(number) else " FAILS")

    def _text(self, value: float) -> str:
        return f"{value:g}" if value % 1 == 0 else f"{value:{self.style}}"


def table(claims: Sequence[Claim]) -> str:
    """Markdown that also reads well in a terminal."""
    lines = [["Claim", "Published", "Exact", *(f"`{scheme}`" for scheme in SCHEMES)]]
    lines += [claim.cells() for claim in claims]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
