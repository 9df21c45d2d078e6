"""These rules say which keys have an effect, which are needed, and what their defaults are."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import MISSING, fields
from functools import partial
from typing import Any

from parqlb.deck.schema import KEYS, KIND_SECTIONS, NAMES_IN, STATES, Settings
from parqlb.errors import InputError
from parqlb.keys.section import Rule
from parqlb.kinds import KINDS
from parqlb.model.drives.motion import refuse_motion
from parqlb.model.sheet_keys import FIELD_KEYS
from parqlb.model.units import GRAPHENE_BETA, GRAPHENE_BOND_LENGTH
from parqlb.operators.stencil import require_order
from parqlb.surfaces.options import SurfaceFile
from parqlb.words import KIND_OF

Check = Callable[[Settings], None]


def _keys(section: str, names: str = "") -> tuple[str, ...]:
    """Return the keys of a section that have these names, or else all of its keys."""
    return tuple(f"{section}.{name}" for name in names.split() or NAMES_IN[section])


def _has_stencil(settings: Settings) -> bool:
    kind = settings.run.kind
    return settings.model.scheme == "chebyshev" if kind == "evolution" else kind in _STENCIL_KINDS


def state_fields(kind: str) -> dict[str, Any]:
    """Return the keys of a kind of initial state, each with its default or MISSING."""
    return {f"initial.{field.name}": field.default for field in fields(STATES[kind])}


FILE_OPTIONS = tuple(
    f"surface.{f.name}" for f in fields(SurfaceFile) if f"surface.{f.name}" in KEYS
)
_METRIC = _keys("surface", "gxx gxy gyy")
_HEIGHTS = _keys("surface", "height height_file")
_ANY_HEIGHT = (*_HEIGHTS, "surface.ripple_rms")
_EDGES = _keys("lattice", "boundary_x boundary_y")
_OF_GRAPHENE = (*_keys("model", "beta bond_length zigzag_angle strain"), "surface.relax")
_COMPONENTS = tuple(state_fields("formula"))
_STATES_WITH = {
    key: [kind for kind in STATES if key in state_fields(kind)]
    for key in _keys("initial")
    if key != "initial.kind"
}
_STENCIL_KINDS = [name for name, section in KIND_SECTIONS.items() if section.uses_stencil]
_WITH_STENCIL = (
    "with scheme = chebyshev, or with run.kind = "
    f"{', '.join(_STENCIL_KINDS[:-1])} or {_STENCIL_KINDS[-1]}"
)
_EVOLUTION_KEYS = (
    "lattice.absorber_strength",
    "model.scheme",
    *_keys("initial"),
    *_keys("run", "aim time steps courant halo_steps"),
    *_keys("output", "sample_every snapshot_every probes observables map_energies"),
)
# The kinds that have a key, for each key that not all of them have.
_KINDS_WITH: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_EVOLUTION_KEYS, ("evolution",)),
    "run.valley": tuple(KINDS),
    "run.k_grid": tuple(name for name, kind in KINDS.items() if kind.takes_k_grid),
    **{key: (kind,) for kind in KINDS for key in _keys(kind)},
}
#: The same, with every word that `run.kind` takes for those kinds.
KINDS_WITH = {
    key: (*kinds, *(word for word, kind in KIND_OF.items() if kind in kinds))
    for key, kinds in _KINDS_WITH.items()
}

#: An override of a key on the left takes the place of the deck's keys on the right.
REPLACES: dict[str, tuple[str, ...]] = {
    "lattice.boundary": _EDGES,
    "surface.height": ("surface.height_file", *_METRIC),
    "surface.height_file": ("surface.height", *_METRIC),
    **dict.fromkeys(_METRIC, _HEIGHTS),
    **dict.fromkeys(_COMPONENTS, ("initial.kind",)),
    "fields.b": ("fields.flux_quanta",),
    "fields.flux_quanta": ("fields.b",),
    "initial.band": ("initial.sublattice",),
    "initial.sublattice": ("initial.band",),
    "run.time": ("run.steps",),
    "run.steps": ("run.time",),
}


def _with(keys: tuple[str, ...], other: str, *choices: str, is_switch: bool = True) -> Rule:
    """Return the rule for keys that have an effect only if another has one of these values."""
    name = other if other in ("model.kind", "run.kind") else other.partition(".")[2]
    condition = f"with {name} = {' or '.join(choices)}"
    return Rule(keys, condition, lambda s: s[other] in choices, (other,) if is_switch else ())


def _moving_keys(settings: Settings) -> list[str]:
    return [key for key in FIELD_KEYS if getattr(settings[key], "has_time", False)]


#: Of the rules that a key breaks, the first is the one that the user is told.
RULES = (
    *(_with((key,), "run.kind", *kinds) for key, kinds in _KINDS_WITH.items()),
    *(rule for section in KIND_SECTIONS.values() for rule in section.rules),
    Rule(
        ("run.tolerance",),
        "with a formula that holds the time t",
        lambda s: bool(_moving_keys(s)),
        (*FIELD_KEYS, "parameters.t"),
    ),
    Rule(
        ("lattice.boundary",),
        "if boundary_x or boundary_y is left out",
        lambda s: None in (s.lattice.boundary_x, s.lattice.boundary_y),
        _EDGES,
    ),
    Rule(
        _keys("lattice", "absorber_width absorber_strength"),
        "with an absorbing boundary",
        lambda s: "absorbing" in s.lattice.boundaries,
        ("lattice.boundary", *_EDGES),
    ),
    Rule(
        _keys("model", "order k_max wilson"),
        _WITH_STENCIL,
        _has_stencil,
        ("model.scheme", "run.kind"),
    ),
    Rule(  # lattice Boltzmann is in double precision, which it does no harm to ask for
        ("run.precision",),
        _WITH_STENCIL,
        lambda s: (
            _has_stencil(s) or (s.run.kind == "evolution" and s.run.precision in ("double", "auto"))
        ),
        ("model.scheme", "run.kind"),
    ),
    _with(_OF_GRAPHENE, "model.kind", "graphene"),
    Rule(
        ("model.zigzag_angle",),
        "with a bond_length or units = physical",
        lambda s: s.model.bond_length is not None or s.model.units == "physical",
        _keys("model", "bond_length units"),
    ),
    _with(("model.fermi_velocity",), "model.units", "physical"),
    _with(_keys("surface", "ux uy"), "model.kind", "graphene", is_switch=False),
    Rule(
        ("surface.relax",),
        "with a height, a height_file or ripple_rms",
        lambda s: any(s[key] is not None for key in _ANY_HEIGHT),
        _ANY_HEIGHT,
    ),
    _with(("surface.poisson_ratio",), "surface.relax", "elastic"),
    _with(_METRIC, "model.kind", "curved", is_switch=False),
    Rule.excluded_by(_METRIC, *_ANY_HEIGHT),
    Rule.excluded_by(("surface.height_file",), "surface.height"),
    Rule.needing(FILE_OPTIONS, "surface.height_file"),
    Rule(("surface.taper_to",), "with taper", lambda s: s.surface.taper > 0, ("surface.taper",)),
    Rule.needing(_keys("surface", "ripple_length ripple_seed"), "surface.ripple_rms"),
    Rule.excluded_by(("fields.b",), "fields.flux_quanta"),
    Rule.needing(_keys("fields", "disorder_length disorder_seed"), "fields.disorder_rms"),
    *(_with((key,), "initial.kind", *kinds) for key, kinds in _STATES_WITH.items()),
    Rule.excluded_by(("initial.band",), "initial.sublattice"),
    Rule(("initial.width_y",), "with ny > 1", lambda s: s.lattice.ny != 1, ("lattice.ny",)),
    Rule.excluded_by(("run.steps",), "run.time"),
)


def broken_rule(key: str, settings: Settings) -> Rule | None:
    """Return the rule by which a key has no effect with these settings, if there is one."""
    return next((rule for rule in RULES if key in rule.keys and not rule.holds(settings)), None)


def defaults(units: str, state: str) -> dict[str, Any]:
    """Return the default of each key, with these units and this kind of initial state."""
    physical = units == "physical"
    return {
        **{key: info.default for key, info in KEYS.items() if not info.is_required()},
        "model.beta": GRAPHENE_BETA if physical else 1.0,
        "model.bond_length": GRAPHENE_BOND_LENGTH if physical else None,
        **state_fields(state),
        "initial.band": "positive",
    }


def has_value(value: Any) -> bool:
    """Tell a value from the three ways in which a key can have none."""
    return value not in (None, MISSING, ())


def values_in_effect(settings: Settings, given: Collection[str]) -> dict[str, Any]:
    """Return the value or default of every key that has an effect, in the schema's order."""
    left_out = defaults(settings.model.units, settings.initial.kind)
    values = {key: settings[key] if key in given else left_out[key] for key in KEYS}
    return {
        key: value
        for key, value in values.items()
        if has_value(value) and not broken_rule(key, settings)
        if not is_sheet_alone(given) or is_sheet_alone([key])
    }


def is_sheet_alone(given: Collection[str]) -> bool:
    """Tell whether a deck with these keys only describes a sheet, and no calculation."""
    return not any(key.startswith(("run.", "initial.")) for key in given)


def checks_of_completeness(settings: Settings, given: Collection[str]) -> Iterator[Check]:
    """Yield the checks that refuse settings which lack a key that their other keys call for."""
    for stem in ("surface.ripple", "fields.disorder"):
        yield partial(_require, f"{stem}_length", f"{stem}_rms")
    yield lambda values: require_order(values.model.order)
    yield _check_twist
    if is_sheet_alone(given):
        return
    yield _check_motion
    if (kind := settings.run.kind) != "evolution":
        for name in KIND_SECTIONS[kind].required:
            yield partial(_require, f"{kind}.{name}", "run.kind")
        return
    for key, default in state_fields(settings.initial.kind).items():
        if default is MISSING:
            yield partial(_require, key, "initial.kind")
    yield _check_state
    yield _check_length


def _require(key: str, caller: str, settings: Settings) -> None:
    """Refuse settings that lack a key, if they have the one that calls for it."""
    if (value := settings[caller]) is not None and not has_value(settings[key]):
        name = f"{caller} = {value}".removeprefix("initial.") if isinstance(value, str) else caller
        meaning = KEYS[key].description.partition(". ")[0]
        raise InputError(f"is missing; {name} needs it. {meaning}", key)


def _check_twist(settings: Settings) -> None:
    if settings.lattice.boundaries == ("periodic", "magnetic"):
        message = "the magnetic twist lies on the seam in x, so boundary_x must be magnetic too"
        raise InputError(message, "lattice.boundary_y")


def _check_motion(settings: Settings) -> None:
    if (kind := settings.run.kind) != "evolution":
        refuse_motion(_moving_keys(settings), f"run.kind = {kind}")
    elif (scheme := settings.model.scheme) != "chebyshev":
        refuse_motion(_moving_keys(settings), f"the scheme {scheme}")


def _check_state(settings: Settings) -> None:
    is_formula = (settings.run.kind, settings.initial.kind) == ("evolution", "formula")
    if is_formula and all(settings[key] is None for key in _COMPONENTS):
        kinds = ", ".join(name for name in STATES if name != "formula")
        message = f"the initial state is empty: give one of psi1 to psi4, or a kind ({kinds})"
        raise InputError(message, "initial")


def _check_length(settings: Settings) -> None:
    run = settings.run
    if run.kind == "evolution" and run.time is None and run.steps is None:
        raise InputError("is missing; give time or steps in [run]", "run.time")
