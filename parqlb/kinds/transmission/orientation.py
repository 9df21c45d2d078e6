"""Finds a fold that is transparent because of its direction on the honeycomb lattice.

A fold along y scatters through the component A_y of its pseudo-gauge field, which carries the
pseudo-magnetic field. A_x(x) is a pure gauge, and changes only phases. Turning the lattice by θ
under the same strain turns A by 3θ, as `Strain.gauge_field` shows. So the field at one
`zigzag_angle` gives A_y at every other.
"""

import json
import math
from dataclasses import asdict, dataclass

import numpy as np

from parqlb.arguments import percent
from parqlb.model.fields import Vector, off_grid, terms_of
from parqlb.model.gridded import has_atoms
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE
from parqlb.model.terms import TERMS

# Two choices of wording. A direction is pointed out if it leaves at most a third of the field, and
# so a ninth of the reflection in Born's approximation. A sheet is nearly transparent if it passes
# nine tenths of the flat sheet's current.
_WEAK_FIELD, _NEARLY_TRANSPARENT = 1 / 3, 0.9
_NO_FIELD = 1e-3  # of the largest field, or of the waves' k: what is left of one that vanishes
# A fold strains the sheet along one direction, so its mean field is at least this share of the mean
# size. A bump with axes in the ratio r has (r² − 1) / (r² + 1), and so counts from r = √3.
_ONE_DIRECTION = 0.5
# In degrees. The angle is found to first order in the strain, and the field at half of this step
# from its maximum is still 99% of that.
_ANGLE_STEP = 5
_SAMPLES_IN_A_LINE, _SAMPLES_IN_A_SQUARE = (4096, 2**16), (128, 512)  # the fewest and the most


@dataclass(frozen=True)
class Transparency:
    """The reason why the strain of a sheet hardly scatters, when nothing else does either."""

    #: Whether there is no pseudo-magnetic field at all.
    is_exact: bool
    cause: str
    advice: str

    def stored(self) -> str:
        """Return the text that a run keeps among its attributes."""
        return json.dumps(asdict(self))

    @classmethod
    def from_stored(cls, text: str) -> "Transparency":
        return cls(**json.loads(text))

    def foreseen(self) -> str:
        """Return the remark for a run that has not been made yet."""
        outcome = "be transparent" if self.is_exact else "scatter only weakly"
        return f"The sheet should {outcome}: {self.cause}. {self.advice}".strip()

    def confirmed(self, passed: float, is_within_error: bool) -> str | None:
        """Return the remark for a sheet that has `passed` this share of the flat one's current."""
        if not (is_within_error or passed >= _NEARLY_TRANSPARENT):
            return None
        outcome = "transparent" if is_within_error else "nearly transparent"
        return f"The sheet is {outcome}: {self.cause}. {self.advice}".strip()


def transparency(
    sheet: Sheet, is_uniform: bool, momentum: float, accuracy: float
) -> Transparency | None:
    """Return why a sheet's strain hardly scatters, or None if it or any other field does scatter.

    A step of a wave number δ turns back up to the share δ / k of the modes. So another field counts
    if it varies by more than the `accuracy` times the largest `momentum` k. This is for rank 0.
    """
    if not (momentum and any(callable(getattr(sheet, name)) for name in (*SHAPE, *METRIC))):
        return None
    x, y = _samples(sheet, is_uniform)
    pseudo = sheet.pseudo_potential(x, y)
    applied_x, applied_y = map(np.subtract, sheet.vector_potential(x, y, +1), pseudo)
    others = [sheet.on_site(((1.0, term),), x, y, checked=False) for term in TERMS]
    if max(map(np.ptp, [*others, applied_y, applied_x - applied_x[:, :1]])) > accuracy * momentum:
        return None

    # This is A as (component, x, y), counted from its value in the left lead.
    field = np.array([np.broadcast_to(each, (x.size, y.size)) for each in pseudo])
    field -= field[:, :1].mean(axis=2, keepdims=True)
    if np.abs(field).max() < _NO_FIELD * momentum:
        return _without_pseudo_field(sheet) if is_uniform else None
    is_fold = np.hypot(*field.mean(axis=(1, 2))) >= _ONE_DIRECTION * np.hypot(*field).mean()
    if not (is_uniform or is_fold):
        return None
    # A turn by θ gives A_y cos 3θ + A_x sin 3θ, whose mean square is a quadratic form.
    along_x, along_y = field.mean(axis=2)
    parts = np.array([along_y, along_x])
    powers, directions = np.linalg.eigh(parts @ parts.T)
    if (share := math.sqrt(along_y @ along_y / powers[-1])) > _WEAK_FIELD:
        return None
    turn = math.degrees(math.atan2(directions[1, -1], directions[0, -1])) / 3
    return _of_direction(sheet, is_uniform, share, turn)


def _of_direction(sheet: Sheet, is_uniform: bool, share: float, turn: float) -> Transparency:
    """Describe a fold with this `share` of the field that a `turn` in degrees would give it."""
    angle = sheet.zigzag_angle
    best = _ANGLE_STEP * round((angle + turn) / _ANGLE_STEP) % 60
    subject = "It" if is_uniform else "Its straight part"  # the ends scatter at any angle
    place, advice = f"at zigzag_angle = {angle:g}", f"scatters most at zigzag_angle = {best}"
    if sheet.strain == "bonds" and any(map(has_atoms, terms_of(sheet.height))):
        place = "on the lattice of the file's atoms"
        advice = "would scatter most on a lattice that is turned by 30°"
    elif best == 30:
        direction = "along" if angle % 60 == 0 else "close to"
        place += f" the fold runs {direction} an armchair direction, where"
        advice += ", along zigzag"
    if not is_uniform:
        effect = "mainly its ends and its uneven parts scatter"
    elif share < _NO_FIELD:
        effect = "its strain is a pure gauge and makes no pseudo-magnetic field"
    else:
        effect = f"its pseudo-magnetic field is only {percent(share)} of the largest possible"
    is_exact = is_uniform and share < _NO_FIELD
    return Transparency(is_exact, f"{place} {effect}", f"{subject} {advice}.")


def _without_pseudo_field(sheet: Sheet) -> Transparency:
    """Describe a fold that no direction would make scatter."""
    cause = "the fold makes next to no pseudo-magnetic field at any zigzag_angle"
    if sheet.kind == "curved":
        cause = "a straight fold has no curvature, which is all that model.kind = curved feels"
        advice = "The strain of model.kind = graphene can scatter."
    elif sheet.strain_coupling[1] == math.inf:
        cause = "strain makes no pseudo-magnetic field without a bond length"
        advice = "Set model.bond_length, or model.units = physical."
    elif sheet.relax != "none":
        advice = "Relaxation spreads its strain evenly; with surface.relax = none it can scatter."
    else:
        advice = "Its strain is too small or too even."
    return Transparency(True, cause, advice)


def _samples(sheet: Sheet, is_uniform: bool) -> Vector:
    """Return even points over the box, at least as close as those of its grid if time allows."""
    lattice = sheet.lattice
    limits = _SAMPLES_IN_A_LINE if is_uniform else _SAMPLES_IN_A_SQUARE
    nx, ny = np.clip(lattice.shape, *limits).tolist()
    y = np.zeros(1) if is_uniform else off_grid(lattice.ly, ny)
    return off_grid(lattice.lx, nx)[:, None], y[None, :]
