"""From a calculation to the files of its directory, and back from a checkpoint."""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from parqlb.errors import InputError, warn
from parqlb.runner.calculation import Arrays, Calculation, RunPlan
from parqlb.runner.checks import check_same_choices, check_same_physics, past_the_end
from parqlb.storage import checkpoint
from parqlb.storage.growing_series import GrowingSeries
from parqlb.storage.hdf5 import DAMAGE, NewerFormatError, open_file, read_attributes
from parqlb.storage.results import write_large_results

T = TypeVar("T")


class Output:
    """Every method is collective. `confirm` raises on rank 0 if the directory is no longer ours."""

    def __init__(
        self, calculation: Calculation, plan: RunPlan, confirm: Callable[[], None]
    ) -> None:
        self._calculation, self._plan, self._confirm = calculation, plan, confirm
        self.directory = plan.paths
        self._left_at_start = 0.0  # the steps from the checkpoint that was loaded to the target
        self.series = GrowingSeries(self.directory)  # only that of rank 0 is filled
        first = calculation.new_rows()
        self._growing = list(first)
        if calculation.world.is_root:
            self.series.start(first)

    def attributes(self) -> dict[str, Any]:
        """What every file says about the run, as it stands."""
        calculation, plan = self._calculation, self._plan
        of_plan = {"deck": plan.deck_text, "physics": json.dumps(dict(plan.physics))}
        return calculation.attributes() | of_plan | {"step": calculation.step}

    def on_root(self, function: Callable[[], T]) -> T:
        """Let rank 0 look at the directory or change it, if it is still ours."""

        def confirmed() -> T:
            self._confirm()
            return function()

        return self._calculation.world.on_root(confirmed)

    def restore(self, notify: Callable[[str], None]) -> None:
        """Load the newest good checkpoint, if there is any."""
        world, directory = self._calculation.world, self.directory
        damaged: dict[Path, str] = {}
        for path in reversed(world.on_root(directory.checkpoints).values()):
            try:
                self._load(path)
                break
            except checkpoint.DamagedCheckpointError as error:
                damaged[path] = f"{path} is damaged: {error}"
        else:
            if damaged:
                raise InputError(
                    f"cannot resume: {'; '.join(damaged.values())}. To start again from step 0, "
                    "remove the checkpoints or use --overwrite"
                )
            if world.on_root(directory.files) and self.finished_results() is None:
                notify(f"{directory.path} has no checkpoint: starting again from step 0")
        for path, complaint in damaged.items():
            notify(f"{complaint}. Using the checkpoint of step {self._calculation.step}")
            self.on_root(partial(directory.set_aside, path))

    def finished_results(self) -> Arrays | None:
        """As `write_results`, if the run in the directory has already ended at the target."""
        calculation = self._calculation

        def read() -> tuple[Arrays, dict[str, Any]] | None:
            try:
                with open_file(self.directory.results) as file:
                    small = (name for name in file if name not in calculation.large_names)
                    parts = {name: np.s_[-1:] if name in self._growing else ... for name in small}
                    return {n: file[n][part] for n, part in parts.items()}, read_attributes(file)
            except NewerFormatError:
                raise
            except DAMAGE:
                return None

        def has_all_files() -> bool:
            return calculation.has_all_files(self.directory)

        if (found := self.on_root(read)) is None:
            return None
        results, earlier = found
        self._join(earlier)
        if not earlier["finished"]:
            return None
        self._check_not_past(earlier)
        if calculation.remaining(earlier) or not self.on_root(has_all_files):
            return None
        return results

    def begin(self) -> None:
        """Mark the run as unfinished, and drop the end of the shorter run that it continues."""
        self.on_root(self.series.take_up)
        self.write_results()
        self.on_root(self.series.discard_others)
        self.on_root(self.directory.remove_ending)
        self.on_root(partial(self.directory.write_deck, self._plan.deck_text))

    def add_rows(self, rows: Arrays) -> None:
        if rows:
            self.on_root(partial(self.series.append, rows))

    def write_checkpoint(self) -> None:
        calculation = self._calculation
        path = self.directory.checkpoint(calculation.step)
        # The run before may have ended within this step, and left a checkpoint of the same name.
        is_new_end = self._left_at_start and calculation.step == calculation.target
        if self.on_root(path.exists) and not is_new_end:
            return
        calculation.check()
        fields, history = calculation.fields(), dict(calculation.history())
        attributes = self.attributes()

        def add_series() -> None:
            rows, description = self.series.for_checkpoint()
            history.update(rows)
            attributes.update(description)

        self.on_root(add_series)
        checkpoint.write_checkpoint(path, calculation.world, fields, history, attributes)
        self.on_root(self.directory.prune_checkpoints)

    def write_results(self, finished: bool = False, deadline: float = math.inf) -> Arrays:
        """Replace the results file, last of all, so that one which says `finished` is true.

        Returns its datasets, and of those that grow only the last row. Raises OutOfTimeError if a
        long series cannot be copied by `deadline`, on the monotonic clock of rank 0.
        """
        calculation = self._calculation
        results = calculation.results()
        calculation.write_beside_results(self, finished)
        attributes = self.attributes() | {"finished": finished, "target_step": calculation.target}
        if large := calculation.large_results(finished):
            calculation.world.on_root(self._confirm)
            write_large_results(
                self.directory.results, calculation.world, results, large, attributes
            )
            return results
        for text in self.on_root(partial(self.series.write, results, attributes, deadline)):
            if calculation.world.is_root:
                warn(text)
        return results | calculation.world.broadcast(self.series.last)

    def _load(self, path: Path) -> None:
        calculation = self._calculation
        header = calculation.world.on_root(lambda: checkpoint.read_header(path, self._growing))
        self._join(header.attributes)
        self._check_not_past(header.attributes)
        self.on_root(partial(self.series.resume, path, header.attributes))
        checkpoint.read_state(path, header, calculation.world, calculation.fields())
        calculation.restore(header.attributes["step"], header.history, header.attributes)
        self._left_at_start = calculation.remaining(header.attributes)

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
