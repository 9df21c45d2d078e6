"""The error that single precision adds to Chebyshev's recurrence, as theory bounds it.

Rounding does two things. The taps, the tables and the scale 2 / radius are rounded once, and so
give another Hermitian H, whose energies are slightly shifted. That error grows as the number n of
products. Each product also rounds its own arithmetic, at random, and that error grows as √n.
"""

import math

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.operators.stencil import SINGLE, Stencil

_UNIT = 2.0**-24  # the largest relative error of a rounding to single precision
# The root mean square of that error, over mantissas that are even in their logarithm.
_RMS = _UNIT / math.sqrt(8 * math.log(2))
# Each independent rounding multiplies an energy that is at most some share of the radius. This sums
# the squares of those shares: 1 for the scale, and on each of two axes 1 for G and 0.25 for the
# taps. The on-site terms take their share of the radius from those.
_SQUARED_SHARES = 3.5
#: The most by which single precision shifts an energy, over the radius: three standard deviations.
ENERGY_SHIFT = 3 * _RMS * math.sqrt(_SQUARED_SHARES)
# A product of order 16 rounds each number about 25 times on each axis.
_NOISE = _RMS * math.sqrt(50)
# Ψ is about 1 / length and HΨ its square, and single precision spans 10^±38.
_SHORTEST, _LONGEST = 1e-12, 1e12


def single_error(lattice: Lattice, products: float) -> float:
    """Return a bound on the error that single precision adds in so many products with H.

    It holds for |ΔΨ| / |Ψ| after an evolution whose series have that many terms in all, and for
    the moments of a random vector, over its norm. It is infinite if the grid's lengths are beyond
    the range of single precision. Random packets on flat and strained sheets reach 1% to 15% of it.
    """
    if not _is_in_range(lattice):
        return math.inf
    return ENERGY_SHIFT * products + _NOISE * math.sqrt(products)


def require_range(stencil: Stencil, lattice: Lattice) -> None:
    """Refuse single precision on a grid whose numbers it cannot hold."""
    if stencil.precision == SINGLE and not _is_in_range(lattice):
        raise InputError(
            f"single precision needs cells longer than {_SHORTEST:g} and a box shorter than "
            f"{_LONGEST:g}. Use double, or another unit of length",
            "run.precision",
        )


def _is_in_range(lattice: Lattice) -> bool:
    return min(lattice.dx, lattice.dy) > _SHORTEST and max(lattice.lx, lattice.ly) < _LONGEST
