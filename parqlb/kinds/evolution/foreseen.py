"""The findings that can be foreseen of an evolution: of its grid, absorbers, model and maps."""

import math
from collections.abc import Iterator, Sequence

from parqlb.diagnostics.model_limits import (
    jump_warnings,
    smooth_model_warnings,
)
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import (
    Limits,
    length_text,
    potential_warnings,
    resolution_warnings,
)
from parqlb.diagnostics.stencil_limits import limits_of, stencil_warnings
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.evolution.survey import Survey
from parqlb.model.lattice import LAYER_DEPTH, layer_depth, layer_widths
from parqlb.qlb.error_model import ErrorTerms
from parqlb.states.initial import InitialState
from parqlb.states.spectroscopy import RandomState

_SPLITTING = 0.01  # the relative error of a level at which all warnings begin
_SMOOTH_COURANT = 0.9  # chosen to keep clear of the cusps at 1, for a tenth more steps
_FEWEST_LAYER_CELLS = 6  # a wave crosses two cells between one damping and the next
_LEAST_DEPTH = 2.3  # ∫W dx across a layer that lets 1% through
_CLEAR_LEVELS = 3  # a choice: an LDOS is of use if so many levels stay clear of the absorber


def foreseen_warnings(
    patch: Patch, initial: InitialState, dt: float, scheme: str, order: int | None = None
) -> list[Finding]:
    """Return the findings about a sheet and the state that starts on it.

    `dt` is the time step, in internal units, and `order` that of the stencil if the scheme has one.
    """
    sheet = patch.sheet
    if jumps := jump_warnings(sheet):  # whose spike of strain would be blamed on the grid
        return [*jumps, *_absorbers(patch, initial)]
    return [
        *resolution_warnings(patch, initial, limits_of(sheet, order) if order else Limits()),
        *(stencil_warnings(patch, order) if order else potential_warnings(patch, dt)),
        *(_cusps(patch, dt) if scheme == "unitary" else ()),
        *_absorbers(patch, initial),
        *smooth_model_warnings(patch),
    ]


def _cusps(patch: Patch, dt: float) -> Iterator[Finding]:
    splitting = ErrorTerms(patch, dt, has_steps=False, averages_steps=False).cusp_splitting
    if splitting > _SPLITTING * max(momentum for _, momentum in patch.typical_momenta(1)):
        text = (
            "the velocity nears a cell per time step at its crests, where the scheme's angles "
            f"then have cusps that can split the levels. Set run.courant = {_SMOOTH_COURANT}"
        )
        yield Finding("cusps", text, {"run.courant": _SMOOTH_COURANT})


def _absorbers(patch: Patch, initial: InitialState) -> Iterator[Finding]:
    sheet, start, lattice = patch.sheet, patch.start, patch.sheet.lattice
    layers = layer_widths(lattice)
    if not layers:
        return
    boundaries = {f"lattice.boundary_{'xy'[axis]}": None for axis in layers}
    if isinstance(initial, RandomState):
        text = (
            "the absorbers spoil this density of states: a random state also fills their layers, "
            "whose states add a false floor to every level. Use boundary = magnetic or periodic"
        )
        yield Finding("filled_absorber", text, boundaries)
        return
    halves = lattice.lx / 2, lattice.ly / 2
    for axis, width in layers.items():
        if abs(start.centre[axis]) > halves[axis] - width:
            name = "xy"[axis]
            text = (
                f"the {'point' if start.has_all_waves else 'initial state'} is in the absorber, "
                f"which begins at |{name}| = {length_text(sheet, halves[axis] - width)}, so its "
                f"spectrum is the absorber's. Move it inwards, or raise l{name}"
            )
            cures = {f"initial.{name}0": None, f"lattice.l{name}": None}
            yield Finding("start_in_absorber", text, cures)
            return
    reached = {
        axis: width
        for axis, width in layers.items()
        if any(patch.touches({axis: width}, k, v) for v, k in patch.typical_momenta(_CLEAR_LEVELS))
    }
    if reached and start.has_all_waves:
        text = (
            "the absorbers spoil this local density of states: the lowest states of a valley reach "
            "them, which broadens its peaks and leaves a false floor. Use a larger box, or "
            "boundary = magnetic or periodic"
        )
        yield Finding("absorbed_levels", text, boundaries)
    yield from list(_poor_layers(patch, reached))[:1]


def _poor_layers(patch: Patch, layers: dict[int, float]) -> Iterator[Finding]:
    """Yield the findings about absorbers that let a wave through, or reflect it."""
    sheet, lattice, momentum = patch.sheet, patch.sheet.lattice, math.hypot(*patch.start.momenta)
    for axis, width in layers.items():
        depth = layer_depth(lattice, sheet.units, axis)
        if depth < _LEAST_DEPTH:
            text = (
                f"the absorber is too thin for its strength, and lets {math.exp(-2 * depth):.0%} "
                "of a wave through. Raise absorber_width, or leave absorber_strength out"
            )
            keys = "lattice.absorber_width", "lattice.absorber_strength"
            yield Finding("leaky_absorber", text, dict.fromkeys(keys))
        # W grows as the square of the depth, so a strong layer does its work in its first part.
        used = width * min(1, LAYER_DEPTH / depth) ** (1 / 3)
        wavelength = 2 * math.pi / momentum if momentum else 0.0
        needed = max(wavelength, _FEWEST_LAYER_CELLS * (lattice.dx, lattice.dy)[axis])
        if used < needed:
            cures: dict[str, float | None] = {"lattice.absorber_width": 2 * needed}
            cure = f"absorber_width = {2 * needed:.3g}, in a box that holds it"
            if used < 0.99 * width:
                cures["lattice.absorber_strength"] = None
                cure += ", with absorber_strength left out,"
            text = (
                f"the absorber is too thin: it acts within {length_text(sheet, used)}, but needs a "
                f"wavelength and {_FEWEST_LAYER_CELLS} cells, here {length_text(sheet, needed)}, "
                f"or it reflects. {cure} would do"
            )
            yield Finding("reflecting_absorber", text, cures)


def folded_energies(energies: Sequence[float], limit: float, survey: Survey) -> list[Finding]:
    """Refuse an energy that samples up to ±`limit` cannot tell from the state's own; in deck units.

    One that they would resolve about zero is accepted, with a warning that is returned.
    """
    centres = survey.potential, survey.energy
    far = [e for e in energies if min(abs(e - centre) for centre in centres) >= limit]
    window = f"within ±{limit:.4g} of {survey.potential:.4g}, which is all that the samples resolve"
    if any(abs(energy) >= limit for energy in far):
        cure = "Lower output.sample_every or refine the lattice"
        raise InputError(f"must lie {window}. {cure}", "output.map_energies")
    texts = (
        f"the map at {e:g} shows another energy: map_energies should lie {window}" for e in far
    )
    return [Finding("folded_map", text, {"output.map_energies": None}) for text in texts]
