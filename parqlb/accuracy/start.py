"""The stencil of a static run is chosen here, and with it the first grid of the ladder."""

import math
from dataclasses import replace
from typing import NamedTuple

from parqlb.accuracy.first_grid import Waves
from parqlb.accuracy.request import Demand, Request
from parqlb.accuracy.survey import Shape, SheetSurvey, provisional
from parqlb.accuracy.wave_numbers import WaveNumbers
from parqlb.model.cells import CellFields
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.rounding import ENERGY_SHIFT, single_error
from parqlb.operators.stencil import SINGLE, Stencil
from parqlb.parallel.world import World

# The share of the accuracy that round-off may take on the first grid. It grows with the number of
# points, so a singular sheet, whose ladder may climb far, leaves it less.
_FOR_ROUND_OFF, _IF_SINGULAR = 0.1, 0.02
#: From so many points up, a grid with fitted taps may be judged by a finer one. On fewer, a finer
#: grid costs little, and a pilot has too few states to judge a close call.
MANY_POINTS = 750
_SAMPLED_SITES = 32  # along each axis, for the spectrum's radius


class Start(NamedTuple):
    """The stencil of a problem, what is known of its sheet, and the coarsest grid worth trying."""

    stencil: Stencil
    survey: SheetSurvey
    first: Shape


def start_of_ladder(
    sheet: Sheet,
    valleys: tuple[int, ...],
    order: int,
    request: Request,
    demand: Demand,
    accuracy: float,
    world: World,
) -> Start:
    """Return the start, whose stencil has a value for each key that is open. It is collective.

    The first grid depends on the stencil alone, so a rerun that is given it has the same ladder.
    """
    left_out, any_grid = sheet.lattice.left_out, provisional(sheet)
    tolerance = accuracy * demand.energy
    stencil, is_open = request.stencil(order), request.open_stencil(left_out)

    def with_taylors() -> tuple[float, Shape, float]:
        waves = Waves(any_grid, valleys, demand, order)
        # Fitted taps need about half the points. With many, a first grid that is too coarse costs
        # one cheap trial, and one that is too fine a slow run.
        leeway = demand.leeway if math.prod(waves.sites(accuracy)) >= 2 * MANY_POINTS else 1.0
        return max(waves.momenta), waves.sites(accuracy, stencil.wilson), leeway

    def with_fitted() -> tuple[Stencil, Shape]:
        waves = WaveNumbers(any_grid, demand, momentum, leeway * tolerance, is_smooth)
        best = waves.stencil(request, order) if "nx" in left_out else stencil
        return request.choosing(left_out, best).stencil(order), waves.sites(best)

    momentum, first, leeway = world.on_root(with_taylors)
    survey = SheetSurvey(sheet, world, momentum, tolerance)
    # At a singular spot the grid must resolve |ψ|², whose waves are twice as short. On such cells
    # Taylor's taps serve as well, and their error has an order.
    is_smooth = not survey.is_singular(first)
    if any(stencil.k_max) or ("k_max" in is_open and is_smooth):
        fitted, coarser = world.on_root(with_fitted)
        if any(stencil.k_max) or not survey.is_singular(coarser):
            stencil, first = fitted, coarser
    first = survey.seeing_all(first)

    def error_of_single() -> float:
        on_grid = sheet.on_grid(*first) if left_out else sheet
        if math.isinf(single_error(on_grid.lattice, 1)):
            return math.inf
        cells = CellFields(on_grid, is_checked=False)  # a pole on a point then asks for double
        hamiltonian = Hamiltonian(Sector(on_grid, valleys[0]), stencil, cells)
        return round_off(hamiltonian.bounds(_SAMPLED_SITES).radius, demand)

    if "precision" in is_open and demand.takes_single:
        share = _IF_SINGULAR if survey.is_singular(first) else _FOR_ROUND_OFF
        if world.on_root(error_of_single) <= share * accuracy:
            stencil = replace(stencil, precision=SINGLE)
    return Start(stencil, survey, first)


def round_off(radius: float, demand: Demand) -> float:
    """Return a bound on the error of single precision, as a share like the accuracy."""
    return ENERGY_SHIFT * radius / demand.energy
