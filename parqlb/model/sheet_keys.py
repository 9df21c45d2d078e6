"""The deck's keys for the arguments of a sheet, and the values that they may take together."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np

from parqlb.arguments import is_real
from parqlb.errors import InputError
from parqlb.model.drives.motion import moves
from parqlb.model.fields import LARGEST
from parqlb.model.terms import TERMS

Kind = Literal["graphene", "curved"]
StrainModel = Literal["linear", "bonds"]
Relaxation = Literal["none", "elastic"]

_CHOICES = {"model.kind": Kind, "model.strain": StrainModel, "surface.relax": Relaxation}
#: The fields of a surface: either those whose slopes strain it, or the metric itself.
SHAPE, METRIC = ("height", "ux", "uy"), ("gxx", "gxy", "gyy")
#: For each key that is one number, where its counterpart that varies over the sheet goes.
VARYING_COUNTERPARTS = {
    "fields.b": "A field that varies is the curl of fields.ax and fields.ay",
}

POISSON_RATIO = 0.17  # graphene's

#: The deck's keys whose values are fields.
FIELD_KEYS = (
    *(f"surface.{name}" for name in (*SHAPE, *METRIC)),
    "fields.ax",
    "fields.ay",
    *(term.key for term in TERMS if term.is_field),
)
_NUMBER_KEYS = (
    *(term.key for term in TERMS if not term.is_field),
    *("model.charge", "model.beta", "model.zigzag_angle", "fields.b"),
)
_REQUIRED_NUMBERS = "model.charge", "model.zigzag_angle", "fields.b"  # never None
_OTHER_KEYS = "surface.poisson_ratio", "fields.flux_quanta", "lattice"
_KEYS = {
    key.rpartition(".")[2]: key for key in (*FIELD_KEYS, *_NUMBER_KEYS, *_CHOICES, *_OTHER_KEYS)
}


def key_of(name: str) -> str:
    """Return the deck's key for the sheet's argument of this name."""
    return _KEYS.get(name, f"model.{name}")


def check_together(arguments: Mapping[str, Any]) -> None:
    """Refuse those of a sheet's arguments, given by name, that contradict others."""
    values = {key_of(name): value for name, value in arguments.items()}
    for key, choices in _CHOICES.items():
        if not isinstance(value := values[key], str) or value not in get_args(choices):
            raise InputError(f"must be {' or '.join(get_args(choices))}, not {value!r}", key)
    surface = (values[key_of(name)] for name in (*SHAPE, *METRIC))
    if values["surface.relax"] != "none" and any(map(moves, surface)):
        raise InputError(
            "finds the rest of a static surface, but this one depends on the time t. Leave it "
            "out, and give any motion in the plane as surface.ux and surface.uy",
            "surface.relax",
        )
    for term in TERMS:
        if moves(values[term.key]) and not term.may_move:
            raise InputError("cannot depend on the time t", term.key)
    _check_kind(values)


def check_numbers(arguments: Mapping[str, Any]) -> None:
    """Refuse those of a sheet's arguments, given by name, that are not the number they must be."""
    values = {key_of(name): value for name, value in arguments.items()}
    if values["model.mass"] is None:
        raise InputError("must be a finite number or a field, not None", "model.mass")
    for key in _NUMBER_KEYS:
        value = values[key]
        is_left_out = value is None and key not in _REQUIRED_NUMBERS
        if is_left_out or (is_real(value) and abs(value) <= LARGEST):
            continue
        message = f"must be a finite number below {LARGEST:g}, not {value!r:.60}"
        if (callable(value) or np.size(value) > 1) and key in VARYING_COUNTERPARTS:
            message += f". {VARYING_COUNTERPARTS[key]}"
        if isinstance(value, str):
            message += '. Write it with no unit: with units="physical" it is in nm, meV or T'
        raise InputError(message, key)
    ratio, length = values["surface.poisson_ratio"], values["model.bond_length"]
    if not (is_real(ratio) and -1 < ratio < 1):
        raise InputError(f"must lie between −1 and 1, not {ratio!r:.60}", "surface.poisson_ratio")
    if length is not None and not (is_real(length) and length > 0):
        raise InputError(f"must be positive, not {length!r}", "model.bond_length")


def _check_kind(values: Mapping[str, Any]) -> None:
    """Refuse a metric for graphene, and what belongs to graphene's atoms for a curved space."""
    metric = [key for key in map(key_of, METRIC) if values[key] is not None]
    if metric and values["model.kind"] == "graphene":
        message = "a metric needs kind = curved; graphene takes height, ux and uy"
        raise InputError(message, metric[0])
    if metric and values["surface.height"] is not None:
        message = "give a height or a metric, not both: the height fixes the metric"
        raise InputError(message, metric[0])
    defaults = dict.fromkeys(("ux", "uy", "beta", "bond_length"))
    defaults |= {"zigzag_angle": 0, "strain": "linear", "relax": "none"}
    for name, default in defaults.items() if values["model.kind"] == "curved" else ():
        if values[key_of(name)] != default:
            message = "belongs to kind = graphene; a curved space has no atoms to strain"
            raise InputError(message, key_of(name))
