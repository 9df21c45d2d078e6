"""A deck that has been read and validated, and what can be made from it."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parqlb.arguments import require_type
from parqlb.deck import objects
from parqlb.deck.choices import choice_texts, open_keys, request_of, stored_choices, with_choices
from parqlb.deck.entries import Entry, read_entries, read_overrides, read_source
from parqlb.deck.mistakes import MOST_MISTAKES, Mistakes
from parqlb.deck.notices import hidden_time, notices
from parqlb.deck.resolve import resolve
from parqlb.deck.rules import is_sheet_alone
from parqlb.deck.schema import Settings, has_formulas
from parqlb.deck.scope import Scope
from parqlb.deck.writing import (
    canonical_physics,
    default_physics,
    resolved_text,
    with_numbers_of,
)
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS
from parqlb.kinds.evolution.observables import Observable, as_observables
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.model.sheet import Sheet
from parqlb.notices import warn_once
from parqlb.operators.stencil import Stencil
from parqlb.parallel.launcher import is_first_copy
from parqlb.parallel.world import World, get_world
from parqlb.runner.calculation import AUTO, RunPlan
from parqlb.states.initial import InitialState
from parqlb.surfaces.load import HeightMap

if TYPE_CHECKING:
    from parqlb.kinds.evolution.simulation import Simulation
    from parqlb.kinds.static import StaticCalculation
    from parqlb.kinds.trials import Problem

PathLike = str | os.PathLike[str]

# The solver blames the key on the left, which the deck may have set by one on the right.
_STAND_INS = {
    "lattice.boundary_x": ("lattice.boundary",),
    "lattice.boundary_y": ("lattice.boundary",),
    "surface.height": ("surface.height_file", "surface.ripple_rms"),
    "fields.b": ("fields.flux_quanta",),
    "fields.potential": ("fields.disorder_rms",),
}


def read_deck(path: PathLike, overrides: Iterable[str] = (), *, comm: Any = None) -> Deck:
    """Read and validate a deck.

    Parameters
    ----------
    path : str or path
        The deck's file. Paths in it are relative to its folder.
    overrides : list of str
        As on the command line, such as "lattice.nx=1024". In the deck's units.
    comm : mpi4py.MPI.Comm, optional
        Ranks that all make this call. The first reads the deck and its surface file for all, as a
        pipe needs it. By default the caller reads the deck by itself, and waits for no other rank.

    Returns
    -------
    Deck
        What it makes stays in memory; the `parqlb` command is what writes a run's directory.

    Raises
    ------
    InputError
        With the file, the line and the key at fault. Its text has a line for each further mistake.

    Examples
    --------
    >>> import pathlib, parqlb
    >>> _ = pathlib.Path("small.ini").write_text('''
    ... [parameters]
    ... a0 = 1
    ... [lattice]
    ... nx = 200
    ... ny = 1
    ... lx = 100
    ... [surface]
    ... height = a0 * cos(2*pi*x/lx)
    ... [initial]
    ... kind = gaussian
    ... width = 4
    ... [run]
    ... time = 10
    ... ''')
    >>> deck = parqlb.read_deck("small.ini", ["parameters.a0=3"])
    >>> deck.parameters
    {'a0': 3.0}
    """
    require_type(path, str | os.PathLike, "the path of a deck", "path")

    def read() -> Deck:
        deck = Deck(*read_source(path), overrides, os.fspath(path))
        deck._issues_warnings = comm is not None or is_first_copy()
        return deck

    return read() if comm is None else Deck.from_root(read, get_world(comm))


def parse_deck(
    text: str, directory: PathLike = ".", overrides: Iterable[str] = (), name: str = "deck"
) -> Deck:
    """Read a deck from a string. Paths are relative to `directory`, and messages call it `name`."""
    return Deck(text, Path(directory), overrides, name)


class Deck:
    """A deck that `read_deck` has validated. Its errors give the file, the line and the key.

    Numbers are in the deck's ``model.units``. The public members are `parameters`, `sheet`,
    `initial_state`, `simulation` and `text`; the others serve the command.

    Examples
    --------
    The deck is that of ``open_run``.

    >>> import parqlb
    >>> deck = parqlb.read_deck("flat.ini", ["lattice.nx=200", "lattice.lx=100"])
    >>> deck.sheet().lattice.dx
    0.5
    """

    # Whether `sheet` issues the warnings of the surface's reader, which one rank does. The deck of
    # a stored run leaves that to the run.
    _issues_warnings = False

    def __init__(self, text: str, directory: Path, overrides: Iterable[str], name: str) -> None:
        self._file = name
        self._headers: dict[str, str] = {}
        self._entries: dict[str, Entry] = {}
        self._scope: Scope | None = None
        mistakes = Mistakes(MOST_MISTAKES)
        with mistakes.reported(self.locate):
            own, self._headers = read_entries(text, name, mistakes)
            listed = [overrides] if isinstance(overrides, str) else overrides
            changes = read_overrides(listed, mistakes)
            # An error is placed among all that was given, until it is known what has an effect.
            self._entries = {**own, **changes}
            self._resolved = resolve(own, changes, directory, self._headers, mistakes)
            warn_once(notices(self._resolved, mistakes.in_doubt), Notice)
        self._entries, self._scope = self._resolved.entries, self._resolved.scope
        self.name: str = Path(name).stem
        if text_of_warning := hidden_time(self._resolved):
            warn(text_of_warning)

    @staticmethod
    def from_root(read: Callable[[], Deck], world: World) -> Deck:
        """Give every rank the deck that `read` returns on rank 0, with its numbers. Collective.

        Only rank 0 holds the surface of its file. A simulation hands the others their parts.
        """
        if world.size == 1:
            return read()
        own: list[Deck] = []

        def for_others() -> Deck:
            own.append(read())
            sent = copy.copy(own[0])
            with sent._located():
                surface = own[0]._height_map
            sent._height_map = surface and surface.emptied()
            sent._issues_warnings = False
            return sent

        received = world.on_root(for_others)
        return own[0] if world.is_root else received

    def continuing(self, attributes: Mapping[str, Any]) -> Deck:
        """Return a copy with the numbers of an earlier run, wherever both decks say the same."""
        deck = copy.copy(self)
        with self._located():
            chosen = with_choices(self._resolved, stored_choices(attributes))
            deck._resolved = with_numbers_of(chosen, attributes)
        vars(deck).pop("_height_map", None)
        return deck

    def choosing(
        self,
        shape: tuple[int, int],
        k_grid: tuple[int, int] = (1, 1),
        stencil: Stencil | None = None,
    ) -> Deck:
        """Return a copy that records a grid, momenta and a stencil, as far as it left them open."""
        deck, texts = copy.copy(self), choice_texts(shape, k_grid, stencil or Stencil())
        deck._resolved = with_choices(self._resolved, texts)
        return deck

    @property
    def settings(self) -> Settings:
        """The validated values, by section."""
        return self._resolved.settings

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that are real numbers, by their names in lower case."""
        formulas = self._resolved.scope.parameters.items()
        return {n: f.value.real for n, f in formulas if f.value is not None and not f.is_complex}

    @property
    def directory(self) -> Path:
        """The directory to which a run goes unless it is told otherwise."""
        return self.settings.output.directory or Path("runs", self.name)

    @property
    def surface_summary(self) -> str | None:
        """The line that gives the extent and the heights that were read from `height_file`."""
        with self._located():
            return None if self._height_map is None else self._height_map.summary

    def sheet(self) -> Sheet:
        """Return the sheet with its grid, its surface and its fields, in the deck's units.

        Returns
        -------
        Sheet
            As a `Simulation` takes it.

        Warns
        -----
        ResolutionWarning
            If the surface's file may have been misread. Under mpirun only rank 0 issues it.

        Examples
        --------
        The deck is that of ``open_run``.

        >>> import parqlb
        >>> parqlb.read_deck("flat.ini", ["fields.b=0.02"]).sheet().b
        0.02
        """
        with self._located():
            if self._issues_warnings and self._height_map is not None:
                for finding in self._height_map.outline.warnings:
                    warn(finding)
            return objects.build_sheet(self.settings, self._height_map)

    def initial_state(self) -> InitialState:
        """Return the state that the section [initial] describes.

        Returns
        -------
        Spinor, Gaussian, PlaneWave, Oscillator, RandomState or PointState
            In the deck's units.

        Examples
        --------
        The deck is that of ``open_run``.

        >>> import parqlb
        >>> deck = parqlb.read_deck("flat.ini", ["initial.kind=gaussian", "initial.width=4"])
        >>> deck.initial_state().width
        4.0
        """
        self._require_calculation()
        with self._located():
            if (kind := self.settings.run.kind) != "evolution":
                raise InputError(
                    f"a deck of the kind {kind} has no initial state and no simulation. Give its "
                    f"sheet() to parqlb.{kind}",
                    "run.kind",
                )
            return objects.build_state(self.settings)

    def simulation(
        self, comm: Any = None, *, observables: Iterable[str | Observable] = ()
    ) -> Simulation:
        """Set up the deck's simulation, at t = 0.

        Parameters
        ----------
        comm : mpi4py.MPI.Comm, optional
            The ranks that share the grid, all of which make this call; by default all ranks.
        observables : list of str or Observable
            Recorded beside those that the deck names.

        Returns
        -------
        Simulation
            In the deck's units.

        Examples
        --------
        The deck is that of ``open_run``.

        >>> import parqlb
        >>> deck = parqlb.read_deck("flat.ini", ["initial.kind=gaussian", "initial.width=4"])
        >>> deck.simulation(observables=["spread"]).series()["spread"].round(9)
        array([4.])
        """
        from parqlb.kinds.evolution.simulation import Simulation

        world = get_world(comm)
        shared = Deck.from_root(lambda: self, world)
        deck = shared if shared.text() == self.text() else self  # a script may vary it by rank
        run = deck.settings.run
        given = objects.arguments_for(Simulation, deck.settings, "model", "run", "output")
        given["observables"] = [*given["observables"], *as_observables(observables)]
        with self._located():
            with world.together():
                # Not `sheet()`, since the simulation issues the warnings of the surface's reader.
                sheet = objects.build_sheet(deck.settings, deck._height_map)
                initial = deck.initial_state()
            return Simulation(
                sheet, initial, **given, map_time=run.time, map_steps=run.steps, comm=world
            )

    def problem(self, world: World) -> Problem:
        """Return the problem that a deck of a static kind sets. Collective."""
        from parqlb.kinds.trials import Problem

        settings, run = self.settings, self.settings.run
        with world.together():
            sheet = self.sheet()
        keys = objects.arguments_for(KINDS[run.kind].calculation_class(), settings, run.kind)
        return Problem(
            run.kind, sheet, run.valley, settings.model.order, request_of(settings), keys
        )

    def calculation(self, world: World) -> StaticCalculation:
        """Return its calculation without any trials, and so perhaps on the provisional grid."""
        from parqlb.kinds.study import drafted

        return drafted(self.problem(world), world)

    def run_plan(self, directory: PathLike | None = None) -> RunPlan:
        """Return the plan of how far the command runs the deck, and what it writes where."""
        self._require_calculation()
        run, output, physics = self.settings.run, self.settings.output, self.physics()
        plan = RunPlan(
            self.directory if directory is None else Path(directory),
            checkpoint_every=output.checkpoint_every,
            checkpoint_seconds=output.checkpoint_seconds,
            deck_text=self.text(),
            physics=physics,
            defaults=default_physics(physics),
        )
        if run.kind != "evolution":
            return plan
        return EvolutionPlan(
            **vars(plan), steps=run.steps, time=run.time, snapshot_every=output.snapshot_every
        )

    def text(self) -> str:
        """Return the deck with its overrides and defaults, which gives the same run anywhere.

        It leaves `output.directory` out, so that a rerun cannot land on the run that it repeats.

        Returns
        -------
        str
            As a run's deck.ini has it.

        Examples
        --------
        The deck is that of ``open_run``.

        >>> import parqlb
        >>> "scheme = unitary" in parqlb.read_deck("flat.ini").text()
        True
        """
        return resolved_text(self._resolved)

    def physics(self) -> dict[str, str]:
        """Return all that a resume must not change, as text by key."""
        with self._located():
            known = canonical_physics(with_choices(self._resolved, {}), self._height_map)
        keys, box = open_keys(self.settings), self.settings.lattice
        if "lattice.nx" in keys and box.ny == 1 and box.ly is None:  # a column is one cell wide
            keys.append("lattice.ly")
        return known | dict.fromkeys(keys, AUTO)

    def locate(self, error: InputError) -> InputError:
        """Place an error at its key, or else at the key's section, or else in the file."""
        if error.key is None or error.location is not None:
            return error
        for key in (error.key, *_STAND_INS.get(error.key, ())):
            if key in self._entries:
                return self._entries[key].error(error.message + self._overrides_behind(key))
        section = error.key.partition(".")[0]
        return InputError(error.message, error.key, self._headers.get(section, self._file))

    def _require_calculation(self) -> None:
        if is_sheet_alone(self._entries):
            raise InputError(
                "the deck describes only a sheet, which parqlb-plot can draw. To calculate "
                "something, add one of the sections [dos], [ldos], [bands], [hall] and "
                "[conductance], or an [initial] state and a time in [run]",
                "run",
                self._file,
            )

    def _overrides_behind(self, key: str) -> str:
        """Name the overrides that a key uses, for its own line may be sound without them."""
        if self._scope is None or not has_formulas(key):
            return ""
        used = self._scope.uses([key])
        overrides = (entry for entry in self._entries.values() if entry.is_override)
        changes = [f"{entry.key}={entry.value}" for entry in overrides if entry.key in used]
        return f" (with {', '.join(changes)})" if changes else ""

    def with_parameters(self, error: InputError) -> InputError:
        """Add to the refusal of a formula the parameters that it uses, with their values."""
        scope = self._resolved.scope
        used = scope.uses([error.key or ""])
        values = [
            f"parameters.{name} = {formula.value:.4g}"
            for name, formula in scope.parameters.items()
            if f"parameters.{name}" in used and formula.value is not None
        ]
        ending = f". Its formula uses {', '.join(values)}" if values else ""
        return InputError(error.message + ending, error.key, error.location)

    @cached_property
    def _height_map(self) -> HeightMap | None:
        return objects.load_height_file(self.settings)

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.locate(error) from None
