"""Finds a fold that is transparent because of its direction on the honeycomb lattice.

Strain scatters through its pseudo-gauge field A, but only through the transverse part, which
carries the pseudo-magnetic field. The rest is a pure gauge, and changes only phases. Turning the
lattice by θ under the same strain turns A by 3θ, as `Strain.gauge_field` shows. So the field at one
`zigzag_angle` gives the transverse part at every other.
"""

import json
import math
from dataclasses import asdict, dataclass

import numpy as np

from parqlb.model.fields import Vector, off_grid, terms_of
from parqlb.model.gridded import has_atoms
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE
from parqlb.model.terms import TERMS
from parqlb.results.text import percent

# Two choices of wording. A direction is pointed out if it leaves at most a third of the field, and
# so a ninth of the reflection in Born's approximation. A sheet is nearly transparent if it passes
# nine tenths of the flat sheet's current.
_WEAK_FIELD, _NEARLY_TRANSPARENT = 1 / 3, 0.9
_NO_FIELD = 1e-3  # of the largest field, or of the waves' k: what is left of one that vanishes
# In degrees. The angle is found to first order in the strain, and the field at half of this step
# from its maximum is still 99% of that.
_ANGLE_STEP = 5
_SAMPLES_IN_A_LINE, _SAMPLES_IN_A_SQUARE = (4096, 2**16), (128, 512)  # the fewest and the most


@dataclass(frozen=True)
class Transparency:
    """The reason why the strain of a sheet hardly scatters, when nothing else does either."""

    #: The pseudo-magnetic field, as a share of that in the direction where it is strongest.
    field_share: float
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
        outcome = "be transparent" if self.field_share < _NO_FIELD else "scatter only weakly"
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
    others.append(_transverse((applied_x, applied_y), x, y))
    if max(map(np.ptp, others)) > accuracy * momentum:
        return None

    # The transverse part after a turn by θ is the first of these times cos 3θ, plus the second
    # times sin 3θ. Its mean square is therefore a quadratic form in (cos 3θ, sin 3θ).
    parts = np.array(
        [_transverse(each, x, y).ravel() for each in (pseudo, (-pseudo[1], pseudo[0]))]
    )
    if np.abs(parts).max() < _NO_FIELD * momentum:
        return _without_pseudo_field(sheet) if is_uniform else None
    form = parts @ parts.T
    powers, directions = np.linalg.eigh(form)
    share = math.sqrt(form[0, 0] / powers[-1])
    if share > _WEAK_FIELD:
        return None
    turn = math.degrees(math.atan2(directions[1, -1], directions[0, -1])) / 3
    return _of_direction(sheet, share, turn)


def _of_direction(sheet: Sheet, share: float, turn: float) -> Transparency:
    """Describe a strain whose field would be strongest after a `turn` of so many degrees."""
    angle = sheet.zigzag_angle
    best = _ANGLE_STEP * round((angle + turn) / _ANGLE_STEP) % 60
    place, advice = f"at zigzag_angle = {angle:g}", f"It scatters most at zigzag_angle = {best}"
    if sheet.strain == "bonds" and any(map(has_atoms, terms_of(sheet.height))):
        place = "on the lattice of the file's atoms"
        advice = "It would scatter most on a lattice that is turned by 30°"
    elif best == 30:
        direction = "along" if angle % 60 == 0 else "close to"
        place += f" the fold runs {direction} an armchair direction, where"
        advice += ", along zigzag"
    if share < _NO_FIELD:
        effect = "its strain is a pure gauge and makes no pseudo-magnetic field"
    else:
        effect = f"its pseudo-magnetic field is only {percent(share)} of the largest possible"
    return Transparency(share, f"{place} {effect}", f"{advice}.")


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
    return Transparency(0.0, cause, advice)


def _samples(sheet: Sheet, is_uniform: bool) -> Vector:
    """Return even points over the box, at least as close as those of its grid if time allows."""
    lattice = sheet.lattice
    limits = _SAMPLES_IN_A_LINE if is_uniform else _SAMPLES_IN_A_SQUARE
    nx, ny = np.clip(lattice.shape, *limits).tolist()
    y = np.zeros(1) if is_uniform else off_grid(lattice.ly, ny)
    return off_grid(lattice.lx, nx)[:, None], y[None, :]


def _transverse(field: Vector, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the part of a gauge field that lies across each of its wave vectors.

    The field is counted from its value in the left lead. Its mean along y counts as transverse,
    since it moves the Dirac point against the lead's.
    """
    whole = (np.broadcast_to(each, (x.size, y.size)) for each in field)
    along_x, along_y = (np.fft.fft2(each - each[0].mean()) for each in whole)
    qx = np.fft.fftfreq(x.size, x[1, 0] - x[0, 0])[:, None]
    qy = np.fft.fftfreq(y.size, y[0, 1] - y[0, 0] if y.size > 1 else 1.0)[None, :]
    # q and −q take the same normal, which keeps the result real.
    direction = np.arctan2(qy, qx) % math.pi
    normal_x, normal_y = -np.sin(direction), np.cos(direction)
    return np.fft.ifft2(normal_x * along_x + normal_y * along_y).real
