"""Each picture of parqlb-plot takes its data from a run or from a deck here."""

import argparse
import math
from functools import cached_property, partialmethod
from pathlib import Path
from typing import Literal

from matplotlib.figure import Figure

from parqlb.analysis.dos import density_of_states, has_density_of_states
from parqlb.analysis.level_results import Levels, why_no_levels
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.plots import states
from parqlb.analysis.quasi_energies import NotPeriodicError
from parqlb.analysis.run import Run, open_run
from parqlb.analysis.saved_states import Snapshot, density_figure, energy_maps_figure
from parqlb.analysis.signals import FEWEST_SAMPLES
from parqlb.cli import options
from parqlb.deck import read_deck
from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.model import sector
from parqlb.model.sheet import Sheet
from parqlb.results.base import Results
from parqlb.results.choice import NoDataError, Output, checked_zoom, refuse_unused
from parqlb.results.plots import sheet as sheet_plots
from parqlb.results.plots.style import VALLEY_LABELS, AxisUnits

_COUNTING = " or ".join(name for name, kind in KINDS.items() if kind.counts_states)
#: The kind to name if a run lacks a picture. Those that count states share theirs.
_KIND_WITH = {
    picture: name
    for name, kind in KINDS.items()
    for picture in kind.pictures
    if not kind.counts_states
}
#: The pictures of a sheet, each with the field that must vary for it to be drawn by default.
_OF_THE_SHEET = {
    "height": (sheet_plots.height_figure, "height"),
    "velocity": (sheet_plots.velocity_figure, None),
    "pseudo-field": (sheet_plots.pseudo_field_figure, None),
    "potential": (sheet_plots.potential_figure, "potential"),
    "mass": (sheet_plots.mass_figure, "scalar_potential"),
}


class Pictures:
    """The pictures of one run or deck. `names` are those that the user has asked for, if any.

    Each picture of an evolution is made by the method of its name, and `plot.PICTURES` says what it
    shows. One that has nothing to show raises a NoDataError.
    """

    def __init__(
        self, arguments: argparse.Namespace, overrides: list[str], names: list[str]
    ) -> None:
        self._arguments, self._is_chosen = arguments, bool(names)
        self._zoom = checked_zoom(arguments.zoom)
        self._energy_range = options.energy_range(arguments)
        self._has_labels = not arguments.no_labels
        self._selection = (arguments.valley, arguments.sublattice, arguments.component)
        self._components = sector.select_components(*self._selection)
        self.troubles: list[str] = []
        if arguments.time is not None and not math.isfinite(arguments.time):
            raise InputError("must be finite", "--time")

        source: Path = arguments.source
        self._opened: Run | None = None
        self._deck_sheet: Sheet | None = None
        if source.is_file() and source.suffix != ".h5":
            deck = read_deck(source, overrides)
            self._deck_sheet = deck.sheet()
            home = deck.run_plan().directory
        else:
            if overrides:
                raise InputError(f"{overrides[0]} can change only a deck, not a run")
            self._opened = open_run(source)
            self._opened.repeat_warnings()
            home = source if source.is_dir() else source.parent
        self.directory: Path = arguments.output or home / "plots"

        self._results: Results | None = self._opened.results if self._opened else None
        if self._results is None:
            for option in ("at_energy", "states"):
                if getattr(arguments, option) is not None:
                    raise InputError(f"needs a run of kind {_COUNTING}", options.flag(option))
            return
        options.refuse(arguments, self._results.calculation, *options.OF_LADDER, "time")
        self._choice = options.choice_of(arguments, self._results)
        self._results = self._results.prepared(self._choice)
        of_sheet = dict.fromkeys(_OF_THE_SHEET, Output(self.draw, ("zoom",)))
        offered = self._results.pictures() | of_sheet
        if others := [name for name in names if name not in offered]:
            raise InputError(
                f"a run of kind {self._results.calculation} has no such picture: choose from "
                f"{', '.join(offered)}",
                others[0],
            )
        refuse_unused(self._choice.given, {name: offered[name] for name in names or offered})

    def draw(self, name: str) -> Figure:
        """Return the picture of that name."""
        if name in _OF_THE_SHEET:
            return self._of_sheet(name)
        if self._results is not None:
            if picture := self._results.pictures().get(name):
                return picture.make(self._results, self._choice)
        elif method := getattr(self, name.replace("-", "_"), None):
            return method()
        raise NoDataError(f"it needs a run of kind {_KIND_WITH.get(name, _COUNTING)}")

    def spectrum(self) -> Figure:
        return self._levels.plot(energy_range=self._energy_range, labels=self._has_labels)

    def levels(self) -> Figure:
        if not self._levels.levels:
            raise NoDataError(why_no_levels(self._levels))
        return self._levels.plot_ladder()

    def dos(self) -> Figure:
        if not has_density_of_states(self._sampled_run):
            raise NoDataError("it needs a run with initial.kind = random or point")
        given = self._arguments
        try:
            choice = {"valley": given.valley, "sublattice": given.sublattice}
            dos = density_of_states(self._run, given.broadening, **choice)
        except NotPeriodicError as error:
            raise NoDataError(error.message) from error
        dos = dos.with_levels(self._levels)
        return dos.plot(energy_range=self._energy_range, labels=self._has_labels)

    def series(self) -> Figure:
        return self._run.plot()

    def density(self) -> Figure:
        parts = {", ".join(sector.describe_selection(*self._selection)): self._components}
        return density_figure(self._state, parts, self._units, self._sheet_if_readable, self._zoom)

    def surface(self) -> Figure:
        self._skip_unless(callable(self._sheet.height))
        return states.surface_figure(
            self._state, self._components, self._units, self._sheet, self._zoom
        )

    def valleys(self) -> Figure:
        self._skip_unless(len(self._run.valleys) == 2 and not self._arguments.valley)
        parts = sector.VALLEY_COMPONENTS.items()
        return self._split({VALLEY_LABELS[name]: part for name, part in parts})

    def sublattices(self) -> Figure:
        self._skip_unless(not self._arguments.sublattice)
        parts = sector.SUBLATTICE_COMPONENTS.items()
        return self._split({f"sublattice {name}": part for name, part in parts})

    def _flow(self, quantity: Literal["current", "energy", "momentum"]) -> Figure:
        return states.flow_figure(self._state, quantity, self._units, self._sheet, self._zoom)

    current = partialmethod(_flow, "current")
    energy = partialmethod(_flow, "energy")
    momentum = partialmethod(_flow, "momentum")

    def maps(self) -> Figure:
        if not self._run.maps:
            raise NoDataError("it needs a finished run with output.map_energies")
        return energy_maps_figure(self._run.maps, self._components, self._units, self._zoom)

    def animate(self, path: Path) -> Path:
        if len(self._run.snapshots) < 2:
            raise NoDataError("it needs at least two snapshots: set output.snapshot_every")
        sheet = self._sheet_if_readable if self._run.moving_keys else None
        states.write_animation(self._states, self._components, self._units, path, self._zoom, sheet)
        return path

    def _of_sheet(self, name: str) -> Figure:
        draw, field = _OF_THE_SHEET[name]
        if field:
            self._skip_unless(callable(getattr(self._sheet, field)))
        still = self._sheet.at(self._sheet_time)
        if name == "pseudo-field":
            self._skip_unless(sheet_plots.pseudo_field_on(still).any())
        figure = draw(still, self._zoom)
        if self._sheet.moving_keys:
            units = AxisUnits.named(self._sheet.units.name)
            figure.suptitle(units.moment(self._sheet_time), fontsize=10)
        return figure

    def _skip_unless(self, is_worth_seeing: object) -> None:
        if not (is_worth_seeing or self._is_chosen):
            raise NoDataError("it would be blank")

    def _split(self, groups: dict[str, tuple[int, ...]]) -> Figure:
        parts = {
            name: [k for k in group if k in self._components] for name, group in groups.items()
        }
        return density_figure(self._state, parts, self._units, self._sheet_if_readable, self._zoom)

    @property
    def _run(self) -> Run:
        if self._opened is None:
            raise NoDataError(f"it needs a run, and {self._arguments.source} is a deck")
        return self._opened

    @property
    def _sampled_run(self) -> Run:
        if len(self._run.series["time"]) < FEWEST_SAMPLES:
            raise NoDataError(f"it needs a run with at least {FEWEST_SAMPLES} samples")
        return self._run

    @property
    def _units(self) -> AxisUnits:
        return AxisUnits.of(self._run.attributes)

    @cached_property
    def _levels(self) -> Levels:
        return landau_levels(self._sampled_run, **options.for_levels(self._arguments))

    @property
    def _states(self) -> list[Snapshot]:
        saved = filter(None, (*self._run.snapshots, self._run.final))
        return sorted({state.step: state for state in saved}.values(), key=lambda s: s.step)

    @property
    def _state(self) -> Snapshot:
        saved, time = self._states, self._arguments.time
        if not saved:
            raise NoDataError(f"{self._run.name} has saved no state yet")
        return saved[-1] if time is None else min(saved, key=lambda state: abs(state.time - time))

    @property
    def _sheet_time(self) -> float:
        """The time at which to draw a sheet: as asked, or that of the last state, or else 0."""
        if self._arguments.time is not None:
            return self._arguments.time
        has_moved = self._opened is not None and self._opened.moving_keys and self._states
        return self._state.time if has_moved else 0.0

    @cached_property
    def _sheet_if_readable(self) -> Sheet | None:
        """The sheet, unless a run that was copied from a cluster has left its height file."""
        if self._deck_sheet is not None:
            return self._deck_sheet
        try:
            return self._results.sheet() if self._results else self._run.deck().sheet()
        except InputError as error:
            self.troubles.append(str(error))
            return None

    @property
    def _sheet(self) -> Sheet:
        if self._sheet_if_readable is None:
            raise NoDataError(self.troubles[-1])
        return self._sheet_if_readable
