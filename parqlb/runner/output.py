"""From a calculation to the files of its directory, and back from a checkpoint."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from parqlb.errors import InputError
from parqlb.runner.calculation import Arrays, Calculation, RunPlan
from parqlb.runner.checks import check_same_choices, check_same_physics, past_the_end
from parqlb.storage import checkpoint
from parqlb.storage.hdf5 import DAMAGE, NewerFormatError
from parqlb.storage.series import read_series, write_series

T = TypeVar("T")


class Output:
    """Every method is collective. `confirm` raises on rank 0 if the directory is no longer ours."""

    def __init__(
        self, calculation: Calculation, plan: RunPlan, confirm: Callable[[], None]
    ) -> None:
        self._calculation, self._plan, self._confirm = calculation, plan, confirm
        self.directory = plan.paths
        self._left_at_start = 0.0  # the steps from the checkpoint that was loaded to the target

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
        """The results in the directory, if that run has already ended at the target."""
        calculation = self._calculation

        def read() -> tuple[Arrays, dict[str, Any]] | None:
            try:
                return read_series(self.directory.results)
            except NewerFormatError:
                raise
            except DAMAGE:
                return None

        def has_all_files() -> bool:
            return calculation.has_all_files(self.directory)

        if (earlier := self.on_root(lambda: (found := read()) and found[1])) is None:
            return None
        self._join(earlier)
        if not earlier["finished"]:
            return None
        self._check_not_past(earlier)
        if calculation.remaining(earlier) or not self.on_root(has_all_files):
            return None
        return self.on_root(lambda: (found := read()) and found[0])

    def begin(self) -> None:
        """Mark the run as unfinished, and drop the end of the shorter run that it continues."""
        self.write_results()
        self.on_root(self.directory.remove_ending)
        self.on_root(partial(self.directory.write_deck, self._plan.deck_text))

    def write_checkpoint(self) -> None:
        calculation = self._calculation
        path = self.directory.checkpoint(calculation.step)
        # The run before may have ended within this step, and left a checkpoint of the same name.
        is_new_end = self._left_at_start and calculation.step == calculation.target
        if self.on_root(path.exists) and not is_new_end:
            return
        calculation.check()
        fields, history = calculation.fields(), calculation.history()
        checkpoint.write_checkpoint(path, calculation.world, fields, history, self.attributes())
        self.on_root(self.directory.prune_checkpoints)

    def write_results(self, finished: bool = False) -> Arrays:
        """Replace the results file, last of all, so that one which says `finished` is true."""
        calculation = self._calculation
        results = calculation.results()
        calculation.write_beside_results(self, finished)
        attributes = self.attributes() | {"finished": finished, "target_step": calculation.target}
        self.on_root(partial(write_series, self.directory.results, results, attributes))
        return results

    def _load(self, path: Path) -> None:
        calculation = self._calculation
        header = calculation.world.on_root(lambda: checkpoint.read_header(path))
        self._join(header.attributes)
        self._check_not_past(header.attributes)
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
