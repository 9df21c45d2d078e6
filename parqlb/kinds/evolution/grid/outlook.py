"""What can be foreseen of an evolution's errors without a trial, from its waves and its fields."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from parqlb.accuracy import OF_CURVES, OF_ENERGIES
from parqlb.accuracy.first_grid import FEWEST_SITES
from parqlb.accuracy.survey import Shape, SheetSurvey, provisional
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import potential_warnings
from parqlb.diagnostics.start import summarise_start
from parqlb.findings import Finding
from parqlb.kinds.evolution.grid.levels import Band, StandIn, band_of, is_for_levels
from parqlb.kinds.evolution.grid.problem import AUTO, LEVELS, PSI, Problem
from parqlb.kinds.evolution.grid.start_waves import StartWaves
from parqlb.kinds.evolution.grid.stencils import LevelWaves, error_in_band, fitted_to_packet
from parqlb.kinds.evolution.timing import Workload
from parqlb.model.fields import GOLDEN
from parqlb.model.lattice import with_sites
from parqlb.operators.rounding import ENERGY_SHIFT
from parqlb.operators.stencil import DOUBLE, SINGLE, Stencil
from parqlb.parallel.world import World
from parqlb.qlb.error_model import FACTORS

# Each number here is a choice.
_FEWEST_LATTICE_SITES = 16  # of a first trial, whose companions have a half and a quarter
_OF_A_ROUGH_STATE = 0.2  # the accuracy of the first trial of a state with a step
_RESOLVING = 4  # times the grid points of a first guess, on which only singular fields stay rough
_FELT = 0.05  # of the accuracy; the steps of a state do not matter if their error is less


class Outlook:
    """The aim of a problem that lasts for a `duration`, and guesses at its grid and its stencil.

    A run that has been made longer keeps the aim of the duration that was `planned`. The methods
    are collective unless they say otherwise.
    """

    def __init__(self, problem: Problem, duration: float, planned: float, world: World) -> None:
        self.problem, self.duration, self._world = problem, duration, world
        self._state_order = cache(lambda shape: world.on_root(lambda: self._order_of_state(shape)))

        def look() -> tuple[Band | None, float, Workload]:
            sheet, initial = problem.sheet, problem.initial
            # No choice may change these, so a sheet whose grid was chosen is seen as it was then.
            self._draft = initial.adapt(provisional(sheet) if problem.request.chosen else sheet)
            self._waves = waves = (
                None if initial.is_band_limited else StartWaves(self._draft, initial)
            )
            start = waves.start if waves else summarise_start(self._draft, initial)
            band = None
            if is_for_levels(problem, waves, planned):
                band = band_of(problem, self._draft, waves, start.potential)
            return band, start.energy, Workload.of(self._draft)

        self._band, self._energy, self._workload = world.on_root(look)
        self.aim = LEVELS if self._band else PSI
        request = problem.request
        self._is_asked = bool(request.chosen or request.accuracy or problem.aim != AUTO)
        # A grid that is given, with no word on its accuracy, is only held to 1%, and not in phase.
        self.accuracy = request.accuracy or (
            OF_ENERGIES if self._band and self._is_asked else OF_CURVES
        )
        #: The initial state of the trials.
        self._tried = problem.initial
        if self._band and problem.initial.is_band_limited:
            self._tried = StandIn(problem, self._band)

    def _first_guess(self) -> Shape:
        """Return the grid that the waves need, with the numbers of grid points that are given."""
        lattice = self.problem.sheet.lattice
        nx, ny = self._guess(self.accuracy) if lattice.left_out else lattice.shape
        return (
            nx if "nx" in lattice.left_out else lattice.nx,
            ny if "ny" in lattice.left_out else lattice.ny,
        )

    def _guess(self, accuracy: float, share: float = 1.0) -> Shape:
        """Return a share of the sites that the waves need for an accuracy, fields aside."""
        problem, lattice, varies = self.problem, self.problem.sheet.lattice, self._survey.varies
        sides = np.array([lattice.lx, lattice.ly])
        needed = np.array(self._world.on_root(lambda: self._sites_of_waves(accuracy))) * share
        is_still = (needed <= 1) & ~np.array(varies) & (not problem.sheet.b)
        # A field turns a wave from one axis to the other, and so does anything that scatters it.
        # Lattice Boltzmann is at its best on square cells.
        if problem.sheet.b or all(varies) or not problem.is_stencil:
            densest = (needed / sides)[: 1 + (lattice.ny > 1)].max()
            needed = np.where(is_still, needed, densest * sides)
        fewest = FEWEST_SITES + 2 if problem.is_stencil else _FEWEST_LATTICE_SITES
        nx, ny = (2 * math.ceil(max(count, fewest) / 2) for count in needed)
        nx, ny = self._survey.seeing_all((nx, ny if lattice.ny > 1 else 1))
        if not problem.is_stencil:
            nx, ny = self._world.on_root(lambda: self._beyond_aliases((nx, ny)))
        form = Fraction(lattice.lx / lattice.ly).limit_denominator(FEWEST_SITES**2)
        if not (problem.is_stencil or is_still.any() or lattice.ny == 1) and form:
            unit = 2 * math.ceil(max(nx / form.numerator, ny / form.denominator) / 2)
            if unit >= _FEWEST_LATTICE_SITES / 2:
                nx, ny = unit * form.numerator, unit * form.denominator
        return nx, ny

    def _fitted_stencil(self) -> Stencil:
        """Return taps for the waves, or Taylor's if a step or a kink decides the error."""
        problem, plain = self.problem, Stencil(self.problem.order)
        shape, turns = self._first_guess(), bool(problem.sheet.b) or all(self._survey.varies)
        # A jump at a seam is no cause, and smooth detail is none on a grid that resolves it.
        fine = _RESOLVING * shape[0], _RESOLVING * shape[1] if shape[1] > 1 else 1
        is_rough = self._survey.is_singular(shape) and self._survey.cause(fine) is not None
        if is_rough or self._state_order(shape) < math.inf:
            return plain

        def fit() -> Stencil:
            if self._band:
                return self._level_waves.stencil(self.accuracy)
            assert self._waves is not None
            return fitted_to_packet(problem.order, self._waves, self.accuracy, turns)

        found = self._world.on_root(fit)
        has_ny = "ny" not in problem.sheet.lattice.left_out  # whose cells may not hold the band
        return replace(found, k_max=(found.k_max[0], 0.0)) if has_ny else found

    def _hidden_errors(self, shape: Shape) -> tuple[float, float]:
        """Return the shares of the error within the band of the taps, and of round-off."""
        sheet, stencil = self.problem.sheet, self.problem.stencil
        if stencil == Stencil(stencil.order):
            return 0.0, 0.0
        cells = (sheet.lattice.lx / shape[0], sheet.lattice.ly / shape[1])[: 1 + (shape[1] > 1)]

        def in_band() -> float:
            if self._band:  # the zero Landau level lies on one sublattice
                return error_in_band(stencil, cells, math.inf) / self._band.reach
            assert self._waves is not None
            time = self.duration / sheet.units.time_scale
            return error_in_band(stencil, cells, self._waves.mass) * time

        def both() -> tuple[float, float]:
            of_taps = max(self._workload.speeds) * in_band()
            return of_taps, self._round_off(shape) if stencil.precision == SINGLE else 0.0

        return self._world.on_root(both)

    def _round_off(self, shape: Shape) -> float:
        """Return the error that single precision would add, as a share of what is aimed at."""
        if self._band:
            return ENERGY_SHIFT * self._workload.radius(self.problem, shape) / self._band.reach
        return self._workload.round_off(self.problem, shape, self.duration)

    @cached_property
    def _survey(self) -> SheetSurvey:
        """The roughness of the sheet. One that moves is seen off the nodes of its drive."""
        problem = self.problem

        def momentum() -> float:
            if self._band or self._waves is None:
                return self._band.reach if self._band else 0.0
            return max(self._waves.quantile(axis, 0.9) for axis in self._waves.axes)

        sheet = provisional(problem.sheet) if problem.request.chosen else problem.sheet
        time = max(self.duration / sheet.units.time_scale, sheet.lattice.dx)
        # An error of the energy acts on Ψ for the whole run.
        tolerance = self.accuracy * (self._band.reach if self._band else 1 / time)
        still = sheet.at(GOLDEN * self.duration)
        return SheetSurvey(still, self._world, self._world.on_root(momentum), tolerance)

    @cached_property
    def _level_waves(self) -> LevelWaves:
        """The waves of the band. They are for rank 0."""
        assert self._band is not None
        problem = self.problem
        return LevelWaves(self._draft, problem.initial.valleys, self._band, problem.order)

    def _beyond_aliases(self, shape: Shape) -> Shape:
        """Return a grid on which U and M are no larger than a trial can judge. It is for rank 0."""
        initial, draft = self._tried, self._draft
        if not (draft.mass or draft.given("potential", "scalar_potential")):
            return shape
        sheet = draft.with_fields(lattice=with_sites(draft.lattice, *shape))
        cell = min(sheet.lattice.dx, sheet.lattice.dy)
        guesses = potential_warnings(Patch(sheet, initial, initial.valleys), cell)
        nx, ny = without_aliases(shape, guesses)
        return nx + nx % 2, ny + ny % 2 * (ny > 1)

    def _sites_of_waves(self, accuracy: float) -> tuple[float, float]:
        """Return the sites along x and y that the waves need. It is for rank 0."""
        problem, sheet, band, waves = self.problem, self._draft, self._band, self._waves
        stencil = replace(problem.stencil, precision=DOUBLE) if problem.is_stencil else None
        if band is not None:
            if stencil:
                return self._level_waves.sites(stencil, accuracy)
            wave = max(self._level_waves.momenta)
            error = FACTORS["unitary"]["dispersion"] * wave**3 / (accuracy * band.reach)
            return math.sqrt(error) * sheet.lattice.lx, math.sqrt(error) * sheet.lattice.ly
        assert waves is not None
        time = self.duration / sheet.units.time_scale

        def along(axis: int) -> float:
            loose = waves.sites(axis, max(accuracy, _OF_A_ROUGH_STATE), time, stencil)
            # A smooth state needs few more sites for a far better accuracy, and a rough one many.
            return min(waves.sites(axis, accuracy, time, stencil), (3 if stencil else 5) * loose)

        nx, ny = [*map(along, waves.axes), 1.0][:2]
        return (nx if nx > 1.1 else 1.0), (ny if ny > 1.1 else 1.0)

    def _order_of_state(self, shape: Shape) -> float:
        """Return the order with which the error of a rough state falls. It is for rank 0."""
        problem, waves, lattice = self.problem, self._waves, self.problem.sheet.lattice
        if waves is None or self._band:
            return math.inf
        time = self.duration / problem.sheet.units.time_scale
        scheme = time, Stencil(problem.order) if problem.is_stencil else None, _FELT * self.accuracy
        cells = lattice.lx / shape[0], lattice.ly / shape[1]
        return min(waves.order(axis, cells[axis], *scheme) for axis in waves.axes)


def without_aliases(shape: Shape, guesses: Iterable[Finding]) -> Shape:
    """Return the grid on which a large U or M is foreseen to turn the state by little in a cell.

    Lattice Boltzmann cannot tell angles that differ by π, so coarser grids may all let a wave
    through a wall, and agree.
    """
    cures = [each.cures for each in guesses if each.subject in ("large_mass", "large_potential")]
    nx, ny = (
        max([count, *(int(each.get(key) or 0) for each in cures)])
        for count, key in zip(shape, ("lattice.nx", "lattice.ny"), strict=True)
    )
    return nx, ny
