"""The answer that `parqlb` prints at the end of an evolution, from the files that it has written.

A run for spectroscopy gives its levels or its density of states, a periodically driven one its
quasi-energies, and any other what it has recorded.
"""

import time
import warnings
from pathlib import Path

from parqlb.analysis.dos import density_of_states, has_density_of_states
from parqlb.analysis.dos_results import DensityOfStates
from parqlb.analysis.level_results import Levels
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.quasi_energies import stroboscope_of
from parqlb.analysis.run import Run, open_run
from parqlb.analysis.series import absorbed_text
from parqlb.cli import options
from parqlb.cli.command import Command
from parqlb.errors import InputError
from parqlb.kinds.evolution.grid.levels import is_for_levels
from parqlb.kinds.evolution.grid.problem import LEVELS, Problem
from parqlb.kinds.evolution.grid.start_waves import StartWaves
from parqlb.results.tables import wrapped
from parqlb.storage.directory import SERIES_NAME

# A longer series is left to the other commands. So many samples take a second or two at most.
_MOST_SAMPLES = 6_000
_MOST_BYTES = 2**24  # of its file, which is read whole
_SPARE_SECONDS = 10.0  # of the wall time, without which a job ends at once
_READS_LEVELS = "parqlb-levels {} --all", "every peak"
_FINDS_LEVELS = "parqlb-levels {}", "Landau levels"
_READS_DENSITY = "parqlb-spectroscopy {} --csv FILE", "the curve"


def say_answer(command: Command, directory: Path, problem: Problem) -> tuple[str, ...]:
    """Print a finished run's answer, and return the command that tells more, with its purpose."""
    reader = _READS_DENSITY if problem.initial.is_band_limited else _READS_LEVELS
    if command.deadline - time.monotonic() < _SPARE_SECONDS:
        return reader
    try:
        if (directory / SERIES_NAME).stat().st_size > _MOST_BYTES:
            return reader
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run has issued its own, and notes tell the rest
            run = open_run(directory)
            is_long = len(run.series["time"]) > _MOST_SAMPLES
            found = None if is_long else _spectrum(run, problem)
            lines = [(found or run).table(rows=options.rows(command.arguments))]
    except Exception as error:  # the run is complete, and no fault of its analysis may fail it
        command.progress.say(f"note: the results could not be summarised: {error}")
        return reader
    if found:
        lines += filter(None, [absorbed_text(run.series, run.attributes)])
        notes = (f"note: {text}" for text in found.warnings if text not in run.warnings)
        lines += (part for note in notes for part in wrapped(note))
    command.progress.say("\n".join(lines))
    if found or is_long:
        return reader
    return _FINDS_LEVELS if problem.sheet.b and not run.moving_keys else ()


def _spectrum(run: Run, problem: Problem) -> Levels | DensityOfStates | None:
    """Return the run's spectrum, if it was made for one and is long enough to have it."""
    try:
        if has_density_of_states(run):
            return density_of_states(run)
        if run.moving_keys:
            stroboscope_of(run)  # which refuses a drive that is not periodic
        elif not _is_for_levels(run, problem):
            return None
        return landau_levels(run)
    except InputError:
        return None


def _is_for_levels(run: Run, problem: Problem) -> bool:
    if "aim" in run.attributes:  # which only a run whose grid has been checked has
        return run.attributes["aim"] == LEVELS
    waves = StartWaves(problem.initial.adapt(problem.sheet), problem.initial)
    return is_for_levels(problem, waves, float(run.series["time"][-1]))
