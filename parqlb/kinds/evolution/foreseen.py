"""The findings that are foreseen of an evolution, and the surveys that judge its levels."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from parqlb.diagnostics import resolution
from parqlb.diagnostics.level_errors import ExpectedLadder, SamplingTerms, expect_ladder
from parqlb.diagnostics.model_limits import jump_warnings, smooth_model_warnings
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import length_text
from parqlb.diagnostics.seams import jumping_seams
from parqlb.diagnostics.stencil_error import ShortWaves, StencilError
from parqlb.diagnostics.stencil_limits import stencil_warnings
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.lattice import LAYER_DEPTH, layer_widths
from parqlb.model.sector import VALLEY_NAMES
from parqlb.operators.stencil import Stencil
from parqlb.qlb.error_model import ErrorTerms
from parqlb.states.initial import InitialState
from parqlb.states.spectroscopy import RandomState

if TYPE_CHECKING:
    from parqlb.methods.propagator import ContinuousPropagator

# The momenta times Δt at which the errors are tabulated, from the filter's edge down nine octaves.
_MOMENTA = 2 ** (-np.arange(19) / 2) * math.pi / 2

# The widths of the energy filters, times a cell. Each serves levels at about 3.5 times its width.
_WIDTHS = [0.4 * 2 ** (-k / 2) for k in range(7)]
#: All those filters cost as much as a run in which a wave crosses so many cells.
MOST_CELLS = 400
_OPEN = 1e9  # a width that filters nothing
# The least width times the run's length. A narrower filter would cost over half as much as the run,
# and serve levels whose lines are so broad that they have the larger error.
_NARROWEST = 50
_FEWEST = 3  # filters for a state that holds all waves, whose bound says nothing without one
_ROUND_OFF = 1e-15  # of ⟨W⟩ times a cell, in double precision
_SPLITTING = 0.01  # the relative error of a level at which all warnings begin
_SMOOTH_COURANT = 0.9  # chosen to keep clear of the cusps at 1, for a tenth more steps
_FEWEST_LAYER_CELLS = 6  # a wave crosses two cells between one damping and the next
_LEAST_DEPTH = 2.3  # ∫W dx across a layer that lets 1% through
_CLEAR_LEVELS = 3  # a choice: an LDOS is of use if so many levels stay clear of the absorber


@dataclass(frozen=True)
class ValleySurvey:
    """One valley's expected ladder, and each of the scheme's error `terms` at the `energies`.

    A state further than `clear_below` from the start's ⟨U⟩ reaches an absorber or a bad seam.
    """

    ladder: ExpectedLadder
    energies: list[float]
    terms: dict[str, list[float]]
    clear_below: float

    def terms_at(self, energy: float) -> dict[str, float]:
        rows = self.terms.items()
        return {name: float(np.interp(energy, self.energies, row)) for name, row in rows}


@dataclass(frozen=True)
class Survey:
    """The survey of a sheet and its initial state, with energies in the deck's units.

    `potential` and `energy` are the initial state's ⟨U⟩ and, roughly, ⟨H⟩ with its standard
    deviation. `fineness` is the sheet's variation in radians per cell.
    `cusp_splitting` is how far `unitary` can split a level, and 0 where arccos |w| is smooth.
    """

    potential: float
    energy: float
    energy_spread: float
    fineness: float
    cusp_splitting: float
    has_steps: bool
    valleys: dict[str, ValleySurvey]

    def text(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @classmethod
    def read(cls, text: str) -> "Survey":
        given = json.loads(text)
        valleys = {
            name: ValleySurvey(**{**each, "ladder": ExpectedLadder(**each["ladder"])})
            for name, each in given["valleys"].items()
        }
        return cls(**{**given, "valleys": valleys})


def survey(patch: Patch, dt: float | None, has_steps: bool, averages_steps: bool = True) -> Survey:
    """Survey a patch for the time step `dt`, in internal units; None if it is exact in time."""
    start, unit = patch.start, patch.sheet.units.energy_scale
    terms = (
        ErrorTerms(patch, dt, has_steps, averages_steps) if dt else SamplingTerms(patch, has_steps)
    )
    dt = dt or min(patch.sheet.lattice.dx, patch.sheet.lattice.dy)
    gap = patch.mass_at_start
    above = np.append(np.hypot(gap, _MOMENTA / dt), [gap, gap / 2])
    energies = np.unique(start.potential + np.concatenate([above, -above, [0]]))
    valleys = {}
    for valley in patch.gauge:
        ladder = expect_ladder(patch, valley).scaled(unit)
        table = unit * np.array([terms.at(energy, valley) for energy in energies]).T
        rows = dict(zip(terms.names, map(_three_digits, table), strict=True))
        tabulated, clear = (unit * energies).tolist(), unit * _clear_below(patch, valley, dt)
        valleys[VALLEY_NAMES[valley]] = ValleySurvey(ladder, tabulated, rows, clear)
    # A start made of all wavelengths has every energy of the grid.
    square = math.hypot(*start.momenta, gap) ** 2 - (start.energy - start.potential) ** 2
    spread = _MOMENTA[0] / dt if start.has_all_waves else math.sqrt(max(square, 0))
    means = unit * start.potential, unit * start.energy, unit * spread
    return Survey(*means, terms.fineness, unit * terms.cusp_splitting, has_steps, valleys)


def _three_digits(values: np.ndarray) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _clear_below(patch: Patch, valley: int, dt: float) -> float:
    """Return the least |E − U| at which a state reaches an absorber or a bad seam."""
    margins = layer_widths(patch.sheet.lattice)
    if patch.is_column or patch.start.has_all_waves:  # other packets are watched as they run
        margins |= {seam.axis: 0.0 for seam in jumping_seams(patch.sheet, (valley,))}
    low, high = 0.0, _MOMENTA[0] / dt
    for _ in range(10 if margins else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if patch.touches(margins, middle, valley) else (middle, high)
    return math.hypot(high, patch.mass_at_start)


def measure_short_waves(
    propagators: "Sequence[ContinuousPropagator]",
    position: float,
    time: float,
    survey: Survey,
    has_all_waves: bool,
    error: StencilError,
) -> ShortWaves:
    """Measure ⟨W⟩, or ⟨W²⟩ of fitted taps, under a series of filters in energy. Collective.

    The larger of the initial and the present state's value stands for the mean in time.
    """
    task = propagators[0].task
    lattice, units = task.sheet.lattice, task.sheet.units
    cell, unit = min(lattice.dx, lattice.dy), units.energy_scale
    narrowest = _NARROWEST * units.time_scale / time if time else math.inf
    count = max(_FEWEST * has_all_waves, sum(width / cell >= narrowest for width in _WIDTHS))
    widths = [width / cell for width in (_OPEN, *_WIDTHS[:count])]
    means, power = {}, 2 if any(task.stencil.k_max) else 1
    for propagator in propagators:
        shares = propagator.filtered_short_waves(position, survey.potential / unit, widths)
        found = abs(task.block.world.sum(shares)).max(axis=0)[:, power - 1]
        found += (_ROUND_OFF / cell) ** power
        means[VALLEY_NAMES[propagator.task.valley]] = _three_digits(
            (error.gain * unit) ** power * found
        )
    in_deck_units = [unit * width for width in widths]
    return ShortWaves(survey.potential, in_deck_units, means, power, unit * error.offset)


def foreseen_warnings(
    patch: Patch, initial: InitialState, dt: float, scheme: str, stencil: Stencil | None = None
) -> list[Finding]:
    """Return the findings about a sheet and the state that starts on it.

    `dt` is the time step, in internal units, and `stencil` is given if the scheme has one.
    """
    sheet = patch.sheet
    if jumps := jump_warnings(sheet):  # whose spike of strain would be blamed on the grid
        return [*jumps, *_absorbers(patch, initial)]
    limits = resolution.limits_of(sheet, stencil) if stencil else resolution.Limits()
    found = resolution.resolution_warnings(patch, initial, limits)
    if stencil:
        found += stencil_warnings(patch, stencil)
    else:
        found += resolution.potential_warnings(patch, dt)
    if scheme == "unitary":
        found += _cusps(patch, dt)
    return [*found, *_absorbers(patch, initial), *smooth_model_warnings(patch)]


def _cusps(patch: Patch, dt: float) -> Iterator[Finding]:
    splitting = ErrorTerms(patch, dt, has_steps=False, averages_steps=False).cusp_splitting
    if splitting > _SPLITTING * max(momentum for _, momentum in patch.typical_momenta(1)):
        text = (
            "the velocity comes close to one grid cell per time step at its maxima, where the "
            f"scheme is not smooth and can split the levels. Set run.courant = {_SMOOTH_COURANT}"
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
            "whose states add a false background to every level. Use boundary = magnetic or "
            "periodic"
        )
        yield Finding("filled_absorber", text, boundaries)
        return
    halves = lattice.lx / 2, lattice.ly / 2
    for axis, width in layers.items():
        if abs(start.centre[axis]) > halves[axis] - width:
            name = "xy"[axis]
            text = (
                f"the {'point' if start.has_all_waves else 'initial state'} is in the absorber, "
                f"which begins at |{name}| = {length_text(sheet, halves[axis] - width)}, so "
                f"absorption dominates its spectrum. Move it inwards, or raise l{name}"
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
            "them, which broadens its peaks and adds a false background. Use a larger box, or "
            "boundary = magnetic or periodic"
        )
        yield Finding("absorbed_levels", text, boundaries)
    yield from list(_poor_layers(patch, reached))[:1]


def _poor_layers(patch: Patch, layers: dict[int, float]) -> Iterator[Finding]:
    """Yield the findings about absorbers that let a wave through, or reflect it."""
    sheet, lattice, momentum = patch.sheet, patch.sheet.lattice, math.hypot(*patch.start.momenta)
    for axis, width in layers.items():
        edge = np.full((1, 1), (lattice.lx, lattice.ly)[axis] / 2)
        depth = sheet.absorption(axis, edge).item() * width / 3  # ∫W dx across the layer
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
            cure = f"Use absorber_width = {2 * needed:.3g}, with a larger box if needed"
            if used < 0.99 * width:
                cures["lattice.absorber_strength"] = None
                cure += ", and leave absorber_strength out"
            text = (
                f"the absorber is too thin: it absorbs within {length_text(sheet, used)}, and so "
                f"reflects waves. It needs at least a wavelength and {_FEWEST_LAYER_CELLS} grid "
                f"cells, which is {length_text(sheet, needed)} here. {cure}"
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
        cure = "Lower output.sample_every or use a finer grid"
        raise InputError(f"must lie {window}. {cure}", "output.map_energies")
    texts = (
        f"the map at {e:g} shows another energy: map_energies should lie {window}" for e in far
    )
    return [Finding("folded_map", text, {"output.map_energies": None}) for text in texts]
