"""Which values a sheet's numbers and choices may take, and which of them go together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from parqlb.arguments import is_real
from parqlb.errors import InputError
from parqlb.physics.fields import LARGEST

if TYPE_CHECKING:
    from parqlb.physics.sheet import Sheet

Kind = Literal["graphene", "curved"]
StrainModel = Literal["linear", "bonds"]
Relaxation = Literal["none", "elastic"]

_CHOICES = {"model.kind": Kind, "model.strain": StrainModel, "surface.relax": Relaxation}
METRIC = "gxx", "gxy", "gyy"
#: For each key that is one number, where its counterpart that varies over the sheet goes.
VARYING_COUNTERPARTS = {
    "model.mass": "A mass M(x, y) that varies goes in fields.scalar_potential, as −M",
    "fields.b": "A field that varies is the curl of fields.ax and fields.ay",
}


def check_numbers(sheet: Sheet) -> None:
    for key in ("model.mass", "model.charge", "model.beta", "model.zigzag_angle", "fields.b"):
        value = getattr(sheet, key.partition(".")[2])
        if (value is None and key == "model.beta") or (is_real(value) and abs(value) <= LARGEST):
            continue
        message = f"must be a finite number below {LARGEST:g}, not {value!r:.60}"
        if (callable(value) or np.size(value) > 1) and key in VARYING_COUNTERPARTS:
            message += f". {VARYING_COUNTERPARTS[key]}"
        raise InputError(message, key)
    if not (is_real(sheet.poisson_ratio) and -1 < sheet.poisson_ratio < 1):
        message = f"must lie between −1 and 1, not {sheet.poisson_ratio!r:.60}"
        raise InputError(message, "surface.poisson_ratio")
    if sheet.bond_length is not None and not (is_real(sheet.bond_length) and sheet.bond_length > 0):
        raise InputError(f"must be positive, not {sheet.bond_length!r}", "model.bond_length")


def check_model(sheet: Sheet) -> None:
    for key, choices in _CHOICES.items():
        value = getattr(sheet, key.partition(".")[2])
        if not isinstance(value, str) or value not in get_args(choices):
            raise InputError(f"must be {' or '.join(get_args(choices))}, not {value!r}", key)
    if sheet.relax != "none" and sheet.surface_moves:
        raise InputError(
            "finds the rest of a static surface, but this one depends on the time t. Leave it "
            "out, and give any motion in the plane as surface.ux and surface.uy",
            "surface.relax",
        )
    metric = sheet.given(*METRIC)
    if metric and sheet.kind == "graphene":
        message = "a metric needs kind = curved; graphene takes height, ux and uy"
        raise InputError(message, f"surface.{metric[0]}")
    if metric and sheet.height is not None:
        message = "give a height or a metric, not both: the height fixes the metric"
        raise InputError(message, f"surface.{metric[0]}")
    of_graphene = [f"surface.{name}" for name in sheet.given("ux", "uy")]
    of_graphene += [f"model.{name}" for name in sheet.given("beta", "bond_length")]
    of_graphene += ["model.zigzag_angle"] if sheet.zigzag_angle else []
    of_graphene += ["model.strain"] if sheet.strain != "linear" else []
    of_graphene += ["surface.relax"] if sheet.relax != "none" else []
    if of_graphene and sheet.kind == "curved":
        message = "belongs to kind = graphene; a curved space has no atoms to strain"
        raise InputError(message, of_graphene[0])
