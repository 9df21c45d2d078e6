"""The linear model of strained graphene: the Fermi velocity and the pseudo-gauge field.

It is Debus et al., eq. (7), who take it from Oliva-Leyva and Naumis, arXiv:1404.2619.
"""

import math
from typing import NamedTuple

from parqlb.model.fields import ONE, Tensor, Vector, plus, times


class Strain(NamedTuple):
    """u = sym ∇(ux, uy), and the whole strain ε = u + ½ ∇h ∇h."""

    in_plane: Tensor
    total: Tensor

    @classmethod
    def from_gradients(cls, height: Vector, ux: Vector, uy: Vector) -> "Strain":
        hx, hy = height
        # The u and ε of Debus et al., eq. (7).
        uxx, uxy, uyy = ux[0], plus(ux[1], uy[0]) / 2, uy[1]
        total = plus(uxx, hx * hx / 2), plus(uxy, times(hx, hy) / 2), plus(uyy, hy * hy / 2)
        return cls((uxx, uxy, uyy), total)

    def velocity(self, beta: float) -> Tensor:
        """v = 1 + u − β ε, in units of the unstrained Fermi velocity."""
        # The v* of Debus et al., eq. (7); on a ripple it is the 1 − f of eq. (21).
        xx, xy, yy = (
            plus(u, times(epsilon, -beta))
            for u, epsilon in zip(self.in_plane, self.total, strict=True)
        )
        return ONE + xx, xy, ONE + yy

    def gauge_field(self, beta: float, bond_length: float, zigzag_angle: float) -> Vector:
        """A*_x − i A*_y = (β / 2a) (ε_xx − ε_yy + 2i ε_xy) exp(−3iθ).

        θ, in degrees, is the angle from x to the zigzag direction. At θ = 0 valley K lies along +x
        and an A atom has a bond along +y.
        """
        # At θ = 0 this is the A* of Debus et al., eq. (7).
        xx, xy, yy = self.total
        stretch, shear = plus(xx, -yy), 2 * xy
        cos, sin = (beta / (2 * bond_length) * part for part in direction(3 * zigzag_angle))
        return (
            plus(times(stretch, cos), times(shear, sin)),
            plus(times(stretch, sin), times(shear, -cos)),
        )


def direction(degrees: float) -> tuple[float, float]:
    """Cosine and sine, exact at right angles so that an absent component costs nothing."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return (round(cos), round(sin)) if degrees % 90 == 0 else (cos, sin)
