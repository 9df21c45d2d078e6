"""A run's files keep all that is needed to judge its levels without the sheet.

That is a survey of the sheet and, for `chebyshev`, the state's weight near the grid's cut-off.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from parqlb.diagnostics.expected_ladder import ExpectedLadder, expect_ladder
from parqlb.diagnostics.level_errors import SamplingTerms, ShortWaves
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.seams import jumping_seams
from parqlb.model.lattice import layer_widths
from parqlb.model.sector import VALLEY_NAMES
from parqlb.qlb.error_model import ErrorTerms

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
        return {
            name: float(np.interp(energy, self.energies, row)) for name, row in self.terms.items()
        }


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
        rows = {
            name: [float(f"{v:.3g}") for v in row]
            for name, row in zip(terms.names, table, strict=True)
        }
        valleys[VALLEY_NAMES[valley]] = ValleySurvey(
            ladder, (unit * energies).tolist(), rows, unit * _clear_below(patch, valley, dt)
        )
    # A start made of all wavelengths has every energy of the grid.
    square = math.hypot(*start.momenta, gap) ** 2 - (start.energy - start.potential) ** 2
    spread = _MOMENTA[0] / dt if start.has_all_waves else math.sqrt(max(square, 0))
    means = unit * start.potential, unit * start.energy, unit * spread
    return Survey(*means, terms.fineness, unit * terms.cusp_splitting, has_steps, valleys)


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
) -> ShortWaves:
    """Measure ⟨W⟩ under a series of filters in energy. It is collective.

    The larger of the initial and the present state's value stands for the mean in time.
    """
    task = propagators[0].task
    lattice, units = task.sheet.lattice, task.sheet.units
    cell, unit = min(lattice.dx, lattice.dy), units.energy_scale
    narrowest = _NARROWEST * units.time_scale / time if time else math.inf
    count = max(_FEWEST * has_all_waves, sum(width / cell >= narrowest for width in _WIDTHS))
    widths = [width / cell for width in (_OPEN, *_WIDTHS[:count])]
    means = {}
    for propagator in propagators:
        shares = propagator.filtered_short_waves(position, survey.potential / unit, widths)
        found = abs(task.block.world.sum(shares)).max(axis=0) + _ROUND_OFF / cell
        means[VALLEY_NAMES[propagator.task.valley]] = [
            float(f"{unit * mean:.3g}") for mean in found
        ]
    return ShortWaves(survey.potential, [unit * width for width in widths], means)
