"""The Dirac cone of strained graphene, in two models: its Fermi velocity and its shift.

`Strain` is of first order. It is Debus et al., eq. (7), who take it from Oliva-Leyva and Naumis,
arXiv:1404.2619. `Bonds` has no expansion. Its hopping, Dirac point and gap are those of Pereira,
Castro Neto and Peres, PRB 80, 045401 (2009); see "Strain to all orders" in docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import ONE, Tensor, Vector, dot, plus, times

#: The rows of a 2 × 2 matrix.
Matrix = tuple[Vector, Vector]

#: By how much the velocity of a level sheet may miss 1, through the round-off of its bonds.
LEVEL_ROUNDING = 1e-12
_ROOT_3 = math.sqrt(3)
# From an A atom to its three neighbours, in bond lengths, if x is the zigzag direction.
_BOND_VECTORS = (0.0, 1.0), (-_ROOT_3 / 2, -0.5), (_ROOT_3 / 2, -0.5)


class Strain(NamedTuple):
    """The strain in the plane, u = sym ∇(ux, uy), and the total one, ε = u + ½ ∇h ∇h."""

    in_plane: Tensor
    total: Tensor

    @classmethod
    def from_gradients(cls, height: Vector, ux: Vector, uy: Vector) -> "Strain":
        """Return the u and ε of Debus et al., eq. (7), from the gradients of the three fields."""
        hx, hy = height
        uxx, uxy, uyy = ux[0], plus(ux[1], uy[0]) / 2, uy[1]
        total = plus(uxx, hx * hx / 2), plus(uxy, times(hx, hy) / 2), plus(uyy, hy * hy / 2)
        return cls((uxx, uxy, uyy), total)

    def velocity(self, beta: float) -> Tensor:
        """Return v = 1 + u − β ε, in units of the unstrained Fermi velocity."""
        # The v* of Debus et al., eq. (7); on a ripple it is the 1 − f of eq. (21).
        xx, xy, yy = (
            plus(u, times(epsilon, -beta))
            for u, epsilon in zip(self.in_plane, self.total, strict=True)
        )
        return ONE + xx, xy, ONE + yy

    def gauge_field(self, beta: float, bond_length: float, zigzag_angle: float) -> Vector:
        """Return A*, for which A*_x − i A*_y = (β / 2a) (ε_xx − ε_yy + 2i ε_xy) exp(−3iθ).

        θ, in degrees, is the angle from x to the zigzag direction. At θ = 0 valley K lies along +x
        and an A atom has a bond along +y, and this is the A* of Debus et al., eq. (7).
        """
        xx, xy, yy = self.total
        distortion = plus(xx, -yy), 2 * xy
        cos, sin = (beta / (2 * bond_length) * part for part in _direction(3 * zigzag_angle))
        return dot(distortion, (cos, sin)), dot(distortion, (sin, -cos))


def hopping(stretch: np.ndarray, beta: float) -> np.ndarray:
    """Return the hopping of a bond that is `stretch` times as long, over the hopping at rest."""
    return np.exp(-beta * (stretch - 1))


class Bonds(NamedTuple):
    """The three hoppings at each point, and the matrix F that the lattice is deformed by there.

    F takes a vector of the lattice at rest, whose zigzag direction is at `zigzag_angle` degrees
    from x, to its projection on the x-y plane.
    """

    hoppings: tuple[np.ndarray, np.ndarray, np.ndarray]
    deformation: Matrix
    zigzag_angle: float

    @classmethod
    def from_strain(
        cls, green: Tensor, deformation: Matrix, beta: float, zigzag_angle: float
    ) -> "Bonds":
        """Return the bonds under Green's strain E, in which δ has the length √(δ·(1 + 2E)δ)."""
        (xx, xy, yy), (cos, sin), hoppings = green, _direction(zigzag_angle), []
        for along, across in _BOND_VECTORS:
            dx, dy = cos * along - sin * across, sin * along + cos * across
            strain = plus(times(xx, dx * dx), times(xy, 2 * dx * dy), times(yy, dy * dy))
            hoppings.append(hopping(np.sqrt(np.maximum(1 + 2 * strain, 0)), beta))
        return cls((hoppings[0], hoppings[1], hoppings[2]), deformation, zigzag_angle)

    def strain(self, beta: float, angle: float) -> Tensor:
        """Return Green's strain that gives these hoppings, with zigzag at `angle`° from x."""
        first, second, third = ((np.square(1 - np.log(t) / beta) - 1) / 2 for t in self.hoppings)
        at_rest = (2 * (second + third) - first) / 3, (second - third) / _ROOT_3, first
        cos, sin = _direction(angle)
        return _transformed(at_rest, ((cos * ONE, -sin * ONE), (sin * ONE, cos * ONE)))

    @property
    def saddle(self) -> np.ndarray:
        """The energy at which the two cones join, over the hopping at rest. Below 0 is a gap."""
        first, second, third = self.hoppings
        return first + (second + third) - 2 * np.maximum(first, np.maximum(second, third))

    @property
    def area_ratio(self) -> np.ndarray:
        """The ratio det F of the areas. Where it is not positive, the sheet is folded."""
        (xx, xy), (yx, yy) = self.deformation
        return plus(xx * yy, -times(xy, yx))

    @property
    def area_speed(self) -> np.ndarray:
        """The determinant of v, which goes with the area of the hoppings' triangle (Heron)."""
        first, second, third = self.hoppings
        square = first * first
        heron = (np.square(second + third) - square) * (square - np.square(second - third))
        return self.area_ratio * np.sqrt(np.maximum(heron, 0) / 3)

    def velocity(self) -> Tensor:
        """Return the symmetric v for which E² = k·v²k, in units of v_F, where there is a cone."""
        first, second, third = (t * t for t in self.hoppings)
        cos, sin = _direction(self.zigzag_angle)
        # v² − 1 on the lattice at rest, along zigzag and armchair. So a flat sheet has exactly 1.
        change = (2 * (second + third) - first) / 3 - 1, (second - third) / _ROOT_3, first - 1
        turn = (cos * ONE, -sin * ONE), (sin * ONE, cos * ONE)
        xx, xy, yy = _transformed(change, turn)
        xx, xy, yy = _transformed((1 + xx, xy, 1 + yy), self.deformation)
        # The root of a 2 × 2 matrix S is (S + √det S) / √(tr S + 2 √det S).
        root = self.area_speed
        scale = 1 / np.sqrt(xx + yy + 2 * root)
        return (
            np.where(xy == 0, np.sqrt(xx), (xx + root) * scale),
            times(xy, scale),
            np.where(xy == 0, np.sqrt(yy), (yy + root) * scale),
        )

    def shift(self, bond_length: float) -> Vector:
        """Return K − K₀, the pseudo-gauge field of valley K, as an inverse length.

        At the Dirac point the three t exp(iK·δ) close a triangle, whose angles give K.
        """
        first, second, third = self.hoppings

        def turn(near: np.ndarray, far: np.ndarray) -> np.ndarray:
            cosine = (far * far - first * first - near * near) / (2 * first * near)
            return np.arccos(np.clip(cosine, -1, 1)) - np.arccos(-0.5)

        to_third, to_second = turn(third, second), turn(second, third)
        zigzag = (to_third + to_second) / (_ROOT_3 * bond_length)
        armchair = (to_second - to_third) / (3 * bond_length)
        cos, sin = _direction(self.zigzag_angle)
        k = dot((zigzag, armchair), (cos, -sin)), dot((zigzag, armchair), (sin, cos))
        # A wave number goes to the deck's coordinates by the inverse transpose of F.
        ((xx, xy), (yx, yy)), scale = self.deformation, 1 / self.area_ratio
        return times(dot(k, (yy, -yx)), scale), times(dot(k, (-xy, xx)), scale)


def _transformed(tensor: Tensor, matrix: Matrix) -> Tensor:
    """Return the symmetric tensor M T Mᵀ."""
    xx, xy, yy = tensor

    def between(left: Vector, right: Vector) -> np.ndarray:
        diagonal = times(xx, times(left[0], right[0])), times(yy, times(left[1], right[1]))
        return plus(*diagonal, times(xy, dot(left, (right[1], right[0]))))

    upper, lower = matrix
    return between(upper, upper), between(upper, lower), between(lower, lower)


def _direction(degrees: float) -> tuple[float, float]:
    """Return the cosine and the sine, exact at right angles so that a zero part costs nothing."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return (round(cos), round(sin)) if degrees % 90 == 0 else (cos, sin)
