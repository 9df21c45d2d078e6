"""Graphene's Dirac cone from its three bonds, with no expansion in the strain.

The hopping, the Dirac point and the gap are those of Pereira, Castro Neto and Peres,
PRB 80, 045401 (2009). "Strain to all orders" in docs/method.md derives what is here.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import ONE, ZERO, Tensor, Vector, plus, times
from parqlb.model.strain.linear import direction

#: The rows of a 2 × 2 matrix.
Matrix = tuple[Vector, Vector]
Hoppings = tuple[np.ndarray, np.ndarray, np.ndarray]

#: By how much the velocity of a level sheet may miss 1.
LEVEL_ROUNDING = 1e-12
_ROOT_3 = math.sqrt(3)
#: From an A atom to its three neighbours, in bond lengths, if x is the zigzag direction.
BOND_VECTORS = (0.0, 1.0), (-_ROOT_3 / 2, -0.5), (_ROOT_3 / 2, -0.5)


def hopping(stretch: np.ndarray, beta: float) -> np.ndarray:
    """Of a bond that is `stretch` times its length at rest, over the hopping at rest."""
    return np.exp(-beta * (stretch - 1))


class Bonds(NamedTuple):
    """The three hoppings at each point, and the matrix F that the lattice is deformed by there.

    F takes a vector of the lattice at rest, whose zigzag direction is at `zigzag_angle` degrees
    from x, to its projection on the x-y plane.
    """

    hoppings: Hoppings
    deformation: Matrix
    zigzag_angle: float

    @classmethod
    def from_strain(
        cls, green: Tensor, deformation: Matrix, beta: float, zigzag_angle: float
    ) -> "Bonds":
        """`green` is Green's strain E, by which a bond δ has the length √(δ·(1 + 2E)δ)."""
        (xx, xy, yy), (cos, sin), hoppings = green, direction(zigzag_angle), []
        for along, across in BOND_VECTORS:
            dx, dy = cos * along - sin * across, sin * along + cos * across
            strain = plus(times(xx, dx * dx), times(xy, 2 * dx * dy), times(yy, dy * dy))
            hoppings.append(hopping(np.sqrt(np.maximum(1 + 2 * strain, 0)), beta))
        return cls((hoppings[0], hoppings[1], hoppings[2]), deformation, zigzag_angle)

    @property
    def saddle(self) -> np.ndarray:
        """The energy at which the two cones join, over the hopping at rest. Below 0 is a gap."""
        first, second, third = self.hoppings
        return first + (second + third) - 2 * np.maximum(first, np.maximum(second, third))

    @property
    def swelling(self) -> np.ndarray:
        """det F. Where it is not positive, the sheet is folded."""
        (xx, xy), (yx, yy) = self.deformation
        return plus(xx * yy, -times(xy, yx))

    @property
    def area_speed(self) -> np.ndarray:
        """det v, which goes with the area of the hoppings' triangle: 0 where there is a gap."""
        first, second, third = self.hoppings
        heron = (np.square(second + third) - first * first) * (
            first * first - np.square(second - third)
        )
        return self.swelling * np.sqrt(np.maximum(heron, 0) / 3)

    def velocity(self) -> Tensor:
        """The symmetric v for which E² = k·v²k, in units of v_F, where there is a cone."""
        first, second, third = (t * t for t in self.hoppings)
        cos, sin = direction(self.zigzag_angle)
        # v² − 1 on the lattice at rest, along zigzag and armchair. So a flat sheet has exactly 1.
        change = (2 * (second + third) - first) / 3 - 1, (second - third) / _ROOT_3, first - 1
        turn = (cos * ONE, -sin * ONE), (sin * ONE, cos * ONE)
        xx, xy, yy = transformed(change, turn)
        xx, xy, yy = transformed((1 + xx, xy, 1 + yy), self.deformation)
        root = self.area_speed
        scale = 1 / np.sqrt(xx + yy + 2 * root)
        return (
            np.where(xy == 0, np.sqrt(xx), (xx + root) * scale),
            times(xy, scale),
            np.where(xy == 0, np.sqrt(yy), (yy + root) * scale),
        )

    def shift(self, bond_length: float) -> Vector:
        """K − K₀, the pseudo-gauge field of valley K, as an inverse length.

        At the Dirac point the three t exp(iK·δ) close a triangle, whose angles give K.
        """
        if bond_length == math.inf:
            return ZERO, ZERO
        first, second, third = self.hoppings
        to_third, to_second = (
            np.arccos(
                np.clip((far * far - first * first - near * near) / (2 * first * near), -1, 1)
            )
            - np.arccos(-0.5)
            for near, far in ((third, second), (second, third))
        )
        zigzag = (to_third + to_second) / (_ROOT_3 * bond_length)
        armchair = (to_second - to_third) / (3 * bond_length)
        cos, sin = direction(self.zigzag_angle)
        kx = plus(times(zigzag, cos), times(armchair, -sin))
        ky = plus(times(zigzag, sin), times(armchair, cos))
        # A wave number goes to the deck's coordinates by the inverse transpose of F.
        ((xx, xy), (yx, yy)), scale = self.deformation, 1 / self.swelling
        return (
            times(plus(times(yy, kx), -times(yx, ky)), scale),
            times(plus(times(xx, ky), -times(xy, kx)), scale),
        )


def transformed(tensor: Tensor, matrix: Matrix) -> Tensor:
    """M T Mᵀ."""
    xx, xy, yy = tensor

    def between(left: Vector, right: Vector) -> np.ndarray:
        mixed = plus(times(left[0], right[1]), times(left[1], right[0]))
        diagonal = times(xx, times(left[0], right[0])), times(yy, times(left[1], right[1]))
        return plus(*diagonal, times(xy, mixed))

    upper, lower = matrix
    return between(upper, upper), between(upper, lower), between(lower, lower)
