"""The saving of a calculation in the files of its directory, and its return from them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from parqlb.errors import InputError, Notice, warn
from parqlb.runner.calculation import Arrays, Calculation, RunFiles, RunPlan
from parqlb.runner.checks import check_same_choices, check_same_physics, past_the_end
from parqlb.storage import checkpoint, hdf5
from parqlb.storage.atomic import InUseError, discard
from parqlb.storage.results import read_datasets, write_results
from parqlb.storage.series import GrowingSeries

T = TypeVar("T")


class Saver(RunFiles):
    """The writer of a run's checkpoints and results, which also resumes from them. Collective.

    The files of a finished run stay until the run that continues it has saved at least as much.
    """

    def __init__(
        self, calculation: Calculation, plan: RunPlan, confirm: Callable[[], None]
    ) -> None:
        super().__init__(calculation, plan, confirm)
        self._left_at_start = 0.0  # the steps from the checkpoint that was loaded to the target
        self._kept_until = -1  # the step of finished results that must not yet be replaced
        self._has_written, self._loaded_step = False, 0
        #: Whether the job before this one ran out of time within its first step.
        self.has_stalled = False
        self.series = GrowingSeries(self.directory)  # only that of rank 0 is filled
        first = calculation.new_rows()
        self._growing = list(first)
        if calculation.world.is_root:
            self.series.start(first)

    def restore(self, notify: Callable[[str], None]) -> Arrays | None:
        """Go on from the newest good checkpoint, or from the results if they are further on.

        If the run in the directory has already ended at the target, its results are returned.
        """
        calculation, directory = self._calculation, self.directory
        is_loaded, damaged = self._load_newest()
        datasets, (earlier, complaint) = self._read_on_root(self._read_results)
        if earlier:
            self._join(earlier)
            if self._has_ended(earlier) and not damaged:
                return datasets
            step = earlier["step"]
            is_saved = is_loaded and calculation.step >= step
            if not is_saved and step and calculation.recover(datasets, earlier):
                self._check_not_past(earlier | {"step": calculation.step})
                is_loaded = True
            if earlier["finished"] and (not is_saved or step == calculation.target):
                self._kept_until = step
        if not is_loaded and damaged:
            raise InputError(
                f"cannot resume: {'; '.join(damaged.values())}. To start again from step 0, "
                "remove the checkpoints or use --overwrite"
            )
        if complaint:
            if not is_loaded:
                raise InputError(f"cannot resume, since no checkpoint is left: {complaint}")
            notify(f"{directory.results} is damaged, and is made anew from a checkpoint")
        elif not is_loaded and self.on_root(directory.files):
            kept = ". Its results stay until they are overtaken" if self._kept_until > 0 else ""
            notify(f"{directory.path} has no checkpoint: starting again from step 0{kept}")
        for path, text in damaged.items():
            notify(f"{text}. Going on from step {calculation.step}")
            self.on_root(partial(directory.set_aside, path))
        return None

    def begin(self) -> None:
        """Mark the run as unfinished, and drop the end of the shorter run that it continues."""
        self.on_root(self.series.take_up)
        if self._calculation.step < self._loaded_step:  # or it would outrank those to come
            self._write_checkpoint(self.directory.checkpoint(self._calculation.step), False)
            self.on_root(self._discard_later_checkpoints)
        self._replace_earlier()
        self.on_root(self.series.discard_others)
        self.on_root(partial(self.directory.write_deck, self._plan.deck_text))

    def add_rows(self, rows: Arrays) -> None:
        if rows:
            self.on_root(partial(self.series.append, rows))

    def write_checkpoint(self, is_stalled: bool = False) -> None:
        """Write a checkpoint. `is_stalled` records that time ran out within the first step."""
        calculation = self._calculation
        path = self.directory.checkpoint(calculation.step)
        # The run before may have ended within this step, and left a checkpoint of the same name.
        is_new_end = self._left_at_start and calculation.step == calculation.target
        if self.on_root(path.exists) and not (is_new_end or is_stalled):
            return
        self._write_checkpoint(path, is_stalled)
        self.on_root(self.directory.prune_checkpoints)
        if 0 <= self._kept_until <= calculation.step < calculation.target:
            self._kept_until = -1
            self._replace_earlier()

    def _discard_later_checkpoints(self) -> None:
        for step, path in self.directory.checkpoints().items():
            if step > self._calculation.step:
                discard(path)

    def _write_checkpoint(self, path: Path, is_stalled: bool) -> None:
        calculation = self._calculation
        calculation.check()
        fields, history = calculation.fields(), dict(calculation.history())
        attributes = self.attributes() | {"stalled": is_stalled or None}

        def add_series() -> None:
            rows, description = self.series.for_checkpoint()
            history.update(rows)
            attributes.update(description)

        self.on_root(add_series)
        version = calculation.checkpoint_format
        checkpoint.write_checkpoint(path, calculation.world, fields, history, attributes, version)

    def write_results(self, finished: bool = False, deadline: float = math.inf) -> Arrays:
        """Replace the results file, last of all, so that one which says `finished` is true.

        Returns its datasets, and of those that grow only the last row. Raises OutOfTimeError if a
        long series cannot be copied by `deadline`, on the monotonic clock of rank 0.
        """
        calculation = self._calculation
        results = calculation.results()
        if finished or self._kept_until < 0:
            try:
                self._write(results, finished, deadline)
            except InUseError as error:
                if finished or not self._has_written:
                    raise
                if calculation.world.is_root:  # a file that is out of date is no reason to stop
                    warn(f"{error}. The run goes on, but cannot finish until then", Notice)
            self._has_written = True
        return results | calculation.world.broadcast(self.series.last)

    def _write(self, results: Arrays, finished: bool, deadline: float) -> None:
        calculation, world = self._calculation, self._calculation.world
        calculation.write_beside_results(self, finished)
        attributes = self.attributes() | {"finished": finished, "target_step": calculation.target}
        if not self._growing:
            world.on_root(self._confirm)
            large = calculation.large_results(finished)
            write_results(self.directory.results, world, results, large, attributes)
            return
        for text in self.on_root(partial(self.series.write, results, attributes, deadline)):
            if world.is_root:
                warn(text)

    def _replace_earlier(self) -> None:
        if self._kept_until < 0:
            self.write_results()
            self.remove_ending()

    def remove_ending(self) -> None:
        """Remove the files that a run writes at its end, unless they are those that must stay."""
        if self._kept_until < 0:
            self.on_root(self.directory.remove_ending)

    def _load_newest(self) -> tuple[bool, dict[Path, str]]:
        """Load the newest good checkpoint. Return whether one loaded, and the faults found."""
        damaged: dict[Path, str] = {}
        for path in reversed(self.on_root(self.directory.checkpoints).values()):
            try:
                self._load(path)
                return True, damaged
            except checkpoint.DamagedCheckpointError as error:
                damaged[path] = f"{path} is damaged: {error}"
        return False, damaged

    def _read_results(self) -> tuple[dict[str, Any], tuple[dict[str, Any], str]]:
        """Return the results' verified datasets and attributes, or else their fault. For rank 0."""
        path, large = self.directory.results, self._calculation.large_names
        try:
            with hdf5.open_file(path) as file:
                attributes = hdf5.verified_attributes(file)
                datasets = read_datasets(path, file, [*large, *self._growing])
                for name in datasets.keys() & large:
                    datasets[name].verify(file)
                datasets |= {name: file[name][-1:] for name in self._growing}  # the last row only
                return datasets, (attributes, "")
        except hdf5.NewerFormatError:
            raise
        except hdf5.DamagedFileError as error:
            return {}, ({}, str(error))
        except hdf5.DAMAGE:
            return {}, ({}, "")

    def _read_on_root(self, read: Callable[[], tuple[Arrays, T]]) -> tuple[Arrays, T]:
        """Let rank 0 read some arrays and more, and send on all that is not `kept_on_root`."""
        kept: Arrays = {}

        def read_and_keep() -> tuple[Arrays, T]:
            arrays, more = read()
            kept.update({n: arrays.pop(n) for n in self._calculation.kept_on_root if n in arrays})
            return arrays, more

        arrays, more = self.on_root(read_and_keep)
        return arrays | kept, more

    def _has_ended(self, earlier: dict[str, Any]) -> bool:
        """Tell whether the run in the directory has finished at the target, with all its files."""
        calculation = self._calculation
        if not earlier["finished"]:
            return False
        self._check_not_past(earlier)
        has_all_files = partial(calculation.has_all_files, self.directory)
        return not calculation.remaining(earlier) and self.on_root(has_all_files)

    def _load(self, path: Path) -> None:
        calculation = self._calculation

        def read() -> tuple[Arrays, checkpoint.CheckpointHeader]:
            whole = checkpoint.read_header(path, self._growing)
            return whole.history, replace(whole, history={})

        history, header = self._read_on_root(read)
        self._join(header.attributes)
        self._check_not_past(header.attributes)
        self.on_root(partial(self.series.resume, path, header.attributes))
        checkpoint.read_state(path, header, calculation.world, calculation.fields())
        calculation.restore(header.attributes["step"], history, header.attributes)
        self._left_at_start = calculation.remaining(header.attributes)
        self._loaded_step = header.attributes["step"]
        self.has_stalled = "stalled" in header.attributes

    def _join(self, earlier: dict[str, Any]) -> None:
        """Refuse a file of another run, and follow this one's choices."""
        check_same_physics(self._plan, earlier)
        self._calculation.adopt(earlier)
        now = self.attributes()
        chosen = {name: now[name] for name in self._calculation.chosen}
        check_same_choices(self._plan, chosen, earlier)

    def _check_not_past(self, earlier: dict[str, Any]) -> None:
        if self._calculation.remaining(earlier) < 0:
            where = past_the_end(earlier["step"], self._calculation.target)
            raise InputError(
                f"the run in {self.directory.path} is {where}. "
                "A resumed run can only be made longer",
                self._calculation.length_key,
            )
