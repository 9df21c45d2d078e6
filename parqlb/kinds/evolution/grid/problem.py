"""A problem is an evolution that may still lack its grid, with what its user asks of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from parqlb.accuracy import OF_CURVES
from parqlb.accuracy.request import Request
from parqlb.accuracy.survey import Shape, SheetSurvey, provisional
from parqlb.errors import InputError
from parqlb.kinds.evolution.observables import Observable
from parqlb.kinds.evolution.setup import SCHEMES, Setup
from parqlb.model.sheet import Sheet
from parqlb.operators.hamiltonian import cells_of
from parqlb.operators.stencil import SINGLE, WIDEST_BAND, Stencil
from parqlb.parallel.world import World
from parqlb.states.initial import InitialState

Point = tuple[float, float]

AIM_KEY, PRECISION_KEY = "run.aim", "run.precision"
#: The accuracy is a share of the norm of Ψ at the end, or of the highest level that is judged.
AUTO, PSI, LEVELS = AIMS = "auto", "psi", "levels"


@dataclass(frozen=True)
class Problem:
    """The arguments of a `Simulation` that its errors and its time depend on."""

    sheet: Sheet
    initial: InitialState
    scheme: str
    order: int
    courant: float
    tolerance: float
    sample_every: int | None
    observables: Sequence[Observable]
    map_energies: Sequence[float]
    request: Request
    aim: str

    def __post_init__(self) -> None:
        if not (isinstance(self.aim, str) and self.aim in AIMS):
            raise InputError(f"must be one of {', '.join(AIMS)}, not {self.aim!r:.60}", AIM_KEY)
        if self.aim == PSI and self.initial.is_band_limited:
            message = "a random or a point state has no limit on fine grids, so only its levels"
            raise InputError(f"{message} can have an accuracy. Leave this out", AIM_KEY)
        if self.aim == LEVELS and self.sheet.moving_keys and not self.initial.is_band_limited:
            message = "a sheet that moves has no levels, and an accurate Ψ has its quasi-energies"
            raise InputError(f"{message}. Leave this out", AIM_KEY)
        if not self.is_stencil and self.scheme in tuple(SCHEMES):
            request = self.request
            given = {"model.k_max": request.k_max, "model.wilson": request.wilson}
            given |= {PRECISION_KEY: request.precision == SINGLE or None}
            for key in (key for key, value in given.items() if value is not None):
                has = "is always in double precision" if key == PRECISION_KEY else "has no stencil"
                cure = "Leave this out, or use model.scheme = chebyshev"
                raise InputError(f"the scheme {self.scheme} {has}. {cure}", key)
        if self.request.precision == SINGLE and (moving := self.sheet.moving_keys):
            message = f"must be double, since {moving[0]} depends on time and single precision"
            cure = "Leave this out, or use auto"
            raise InputError(f"{message} could not keep to run.tolerance. {cure}", PRECISION_KEY)

    @property
    def stencil(self) -> Stencil:
        return self.request.stencil(self.order)

    @property
    def is_stencil(self) -> bool:
        return self.scheme == "chebyshev"

    @property
    def chooses_stencil(self) -> bool:
        """Whether it has a stencil on a grid that is chosen, or once was."""
        return self.is_stencil and self.request.chooses_grid

    @property
    def open_stencil(self) -> tuple[str, ...]:
        """The names of the stencil's keys that have yet to be chosen."""
        return self.request.open_stencil(self.sheet.lattice.left_out) if self.is_stencil else ()

    @property
    def allowed_round_off(self) -> float:
        """The error of Ψ that single precision may add. Levels alone do not need its phase."""
        is_for_levels = self.aim == LEVELS or self.initial.is_band_limited
        return OF_CURVES if is_for_levels else self.request.accuracy or OF_CURVES

    def choosing(self, stencil: Stencil) -> Problem:
        """Return it with the values of a stencil in the keys that are open."""
        request = self.request.choosing(self.sheet.lattice.left_out, stencil)
        return replace(self, request=request) if self.open_stencil else self

    def with_filter(self, world: World) -> Problem:
        """Return it with singular on-site fields filtered, if its grid is chosen. Collective."""
        if not self.chooses_stencil or self.sheet.moving_keys:
            return self
        # Nothing here depends on the run's length, so that a longer one has the same Hamiltonian.
        sheet = provisional(self.sheet)
        survey = SheetSurvey(sheet, world, 1 / sheet.lattice.dx, 0.0)
        is_singular = survey.has_singular_term(sheet.lattice.shape)
        return replace(self, request=replace(self.request, filters_fields=is_singular))

    def sheet_on(self, shape: Shape) -> Sheet:
        lattice = self.sheet.lattice
        is_own = shape == lattice.shape and not lattice.left_out
        return self.sheet if is_own else self.sheet.on_grid(*shape)

    def setup_of_run(
        self, sheet: Sheet, world: World, probes: Sequence[Point], halo_steps: int | None
    ) -> Setup:
        """Return the set-up of the run itself, which has yet to be examined."""
        if not self.request.chooses_grid:
            self.stencil.require_band(cells_of(sheet.lattice))
        asked = probes, self.observables, halo_steps, self.sample_every
        maps = len(self.map_energies)
        setup = Setup(sheet, self.initial, self.scheme, self.stencil, maps, world, *asked)
        setup.filters_fields = self.request.filters_fields
        return setup

    def setup_on(self, shape: Shape, world: World) -> Setup:
        """Return the examined set-up of a trial, which records nothing that it need not."""
        # Only with the stencil do the samples change Ψ, since its layers absorb between them.
        every = self.sample_every if self.is_stencil else None
        sheet, (k_x, k_y) = self.sheet_on(shape), self.stencil.k_max
        # A companion may be too coarse for the band, and then has the widest one that it can.
        k_max = min(k_x, WIDEST_BAND / sheet.lattice.dx), min(k_y, WIDEST_BAND / sheet.lattice.dy)
        stencil = replace(self.stencil, k_max=k_max)
        setup = Setup(sheet, self.initial, self.scheme, stencil, 0, world, sample_every=every)
        setup.filters_fields = self.request.filters_fields
        setup.examine(self.courant, self.tolerance)
        return setup


def refuse_steps() -> NoReturn:
    """Refuse a length in steps, of a run whose grid has yet to be chosen."""
    message = "a step has no length until the grid is chosen, and the grid depends on the length"
    raise InputError(
        f"{message} of the run. Give a time instead, or else give nx and ny", "run.steps"
    )
