"""Each picture of parqlb-plot takes its data from a run, a deck or a surface's file here."""

import argparse
import math
from collections.abc import Iterable
from functools import cached_property, partialmethod
from pathlib import Path
from typing import Literal

import numpy as np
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
from parqlb.cli.bare_scan import deck_of_scan, is_deck
from parqlb.deck import read_deck
from parqlb.errors import InputError, warn
from parqlb.kinds import KINDS
from parqlb.model import sector
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE
from parqlb.results.base import Results
from parqlb.results.choice import NoDataError, Output, checked_zoom, refuse_unused
from parqlb.results.plots.sheet import SheetPictures, add_moment
from parqlb.results.plots.style import VALLEY_LABELS, AxisUnits
from parqlb.results.sheet_fields import regridded
from parqlb.results.sheet_maps import SheetMaps, maps_of
from parqlb.results.tip import SETTINGS

_COUNTING = " or ".join(name for name, kind in KINDS.items() if kind.counts_states)
#: The kind to name if a run lacks a picture. Those that count states share theirs.
_KIND_WITH = {
    picture: name
    for name, kind in KINDS.items()
    for picture in kind.pictures
    if not kind.counts_states
}
_OF_THE_SHEET = ("sheet", "height", "strain", "pseudo-field", "potential", "mass", "velocity")
_OF_A_SCAN = _OF_THE_SHEET[:-1]
_TABLE_POINTS = 1024  # along a side at most, so that the table of a huge deck takes seconds
#: The pictures that are drawn by default only if one of these fields varies.
_DRAWN_IF_VARYING = {
    "height": ("height",),
    "potential": ("potential",),
    "mass": ("mass", "scalar_potential"),
}


class Pictures:
    """The pictures of one run, deck or scan. `names` are those that the user has asked for.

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
        #: The overrides that were chosen for a surface's file with no deck. Otherwise it is None.
        self.chosen: list[str] | None = None
        if not source.exists() and source.suffix not in ("", ".h5"):
            raise InputError(f"{source} is not a run, a deck or a scan: there is no such file")
        if source.is_file() and source.suffix != ".h5":
            if is_deck(source):
                deck = read_deck(source, overrides)
                directory = deck.directory / "plots"
            else:
                deck, self.chosen = deck_of_scan(source, overrides)
                directory = Path("plots", source.name.replace(".", "_"))
            self._deck_sheet = deck.sheet()
        else:
            if overrides:
                raise InputError(f"{overrides[0]} can change only a deck, not a run")
            self._opened = open_run(source)
            self._opened.repeat_warnings()
            directory = (source if source.is_dir() else source.parent) / "plots"
        self.directory: Path = arguments.output or directory

        self._results: Results | None = self._opened.results if self._opened else None
        if self._results is None:
            for option in ("at_energy", "states", *SETTINGS):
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

    @property
    def is_of_run(self) -> bool:
        return self._opened is not None

    def most_telling_first(self, names: Iterable[str]) -> list[str]:
        """Return the pictures to try if none is named, opening with the one to look at first."""
        if self._opened is None:
            return list(_OF_THE_SHEET if self.chosen is None else _OF_A_SCAN)
        if self._results is not None:
            return [*self._results.pictures(), *_OF_THE_SHEET]
        if has_density_of_states(self._opened):
            first = ["dos"]
        elif len(self._run.series["time"]) >= FEWEST_SAMPLES and self._levels.levels:
            first = ["spectrum", "levels"]
        else:
            first = ["density", "series"]
        return list(dict.fromkeys([*first, *names]))

    def sheet_maps(self) -> SheetMaps:
        """Return the maps of the sheet, at the time at which it is drawn."""
        sheet, (nx, ny) = self._sheet, self._sheet.lattice.shape
        if not self._arguments.csv and min(nx, ny) > _TABLE_POINTS:
            sheet = regridded(sheet, _TABLE_POINTS, _TABLE_POINTS)
        return maps_of(sheet, self._sheet_time)

    def repeat_warnings_of_sheet(self) -> None:
        """Issue the warnings of a surface's file, and those of its bonds or its relaxation."""
        for field in self._sheet.gridded_fields:
            for finding in field.outline.warnings:
                warn(finding)

    def draw(self, name: str) -> Figure:
        """Return the picture of that name."""
        if name in _OF_THE_SHEET:
            try:
                return self._of_sheet(name)
            except InputError as error:
                # A sheet may be too steep only between the points of a run's grid.
                if isinstance(error, NoDataError) or self._is_chosen or not self.is_of_run:
                    raise
                self.troubles.append(str(error))
                raise NoDataError(error.message) from error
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
        if name == "height" and self._results is not None and self._sheet_if_readable is None:
            return SheetPictures(self._results.surface(), self._zoom).height()
        sheet = self._sheet
        if name in ("sheet", "strain", "pseudo-field"):
            self._skip_unless(sheet.given(*SHAPE, *METRIC))
        if name in ("strain", "pseudo-field"):
            fields = self._sheet_pictures.fields
            self._skip_unless(np.any(fields[1:4] if name == "strain" else fields.pseudo_field))
        if varying := _DRAWN_IF_VARYING.get(name):
            self._skip_unless(any(callable(getattr(sheet, field)) for field in varying))
        figure: Figure = getattr(self._sheet_pictures, name.replace("-", "_"))()
        if sheet.moving_keys:
            add_moment(figure, sheet, self._sheet_time)
        return figure

    @cached_property
    def _sheet_pictures(self) -> SheetPictures:
        return SheetPictures(self._sheet.at(self._sheet_time), self._zoom)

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
            what = "a deck" if self.chosen is None else "a surface"
            raise NoDataError(f"it needs a run, and {self._arguments.source} is {what}")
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
