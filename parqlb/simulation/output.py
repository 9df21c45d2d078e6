"""From a simulation to the files of its directory, and back from a checkpoint."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.errors import InputError
from parqlb.simulation.admission import check_same_physics
from parqlb.simulation.plan import RunPlan
from parqlb.storage import checkpoint
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import DAMAGE, NewerFormatError
from parqlb.storage.series import read_series, write_series
from parqlb.storage.snapshot import write_maps, write_snapshot
from parqlb.storage.xdmf import write_xdmf

if TYPE_CHECKING:
    from parqlb.simulation.core import Simulation


class Output:
    """Every method is collective. `confirm` raises on rank 0 if the directory is no longer ours."""

    def __init__(
        self, simulation: Simulation, plan: RunPlan, target: int, confirm: Callable[[], None]
    ) -> None:
        self._simulation, self._plan, self._target = simulation, plan, target
        self._confirm = confirm
        self._directory = RunDirectory(plan.directory)
        self._lattice = simulation.sheet.lattice

    def restore(self, notify: Callable[[str], None]) -> None:
        """Load the newest good checkpoint, if there is any."""
        world = self._simulation.world
        damaged: dict[Path, str] = {}
        for path in reversed(world.on_root(self._directory.checkpoints).values()):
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
            if world.on_root(self._directory.results) and self.finished_series() is None:
                notify(f"{self._plan.directory} has no checkpoint: starting again from step 0")
        for path, complaint in damaged.items():
            notify(f"{complaint}. Using the checkpoint of step {self._simulation.step}")
            self._on_root(partial(self._directory.set_aside, path))

    def finished_series(self) -> dict[str, np.ndarray] | None:
        """The series in the directory, if that run has already ended at the target."""

        def read() -> dict[str, np.ndarray] | None:
            try:
                series, attributes = read_series(self._directory.series)
            except NewerFormatError:
                raise
            except DAMAGE:
                return None
            check_same_physics(self._plan, self._attributes(), attributes)
            if not attributes["finished"]:
                return None
            self._check_not_past(attributes["step"])
            is_there = attributes["step"] == self._target and self._directory.final.exists()
            return series if is_there else None

        return self._on_root(read)

    def begin(self) -> None:
        """Mark the run as unfinished, and drop the end of the shorter run that it continues."""

        def tidy() -> None:
            directory = self._directory
            for path in (directory.final, directory.final_xdmf, directory.maps):
                path.unlink(missing_ok=True)
            directory.write_deck(self._plan.deck_text)

        self.write_series()
        self._on_root(tidy)

    def write_snapshot(self) -> None:
        """One that a killed run wrote after its last checkpoint has the same bits, and is kept."""
        path = self._directory.snapshot(self._simulation.step)
        if not self._on_root(path.exists):
            self._simulation.check_finite()
            self._write_psi(path)

    def write_checkpoint(self) -> None:
        simulation = self._simulation
        path = self._directory.checkpoint(simulation.step)
        if self._on_root(path.exists):
            return
        simulation.check_finite()
        arrays, history = simulation.working_arrays(), simulation.history()
        checkpoint.write_checkpoint(path, simulation.block, arrays, history, self._attributes())
        self._on_root(self._directory.prune_checkpoints)

    def write_series(self, finished: bool = False) -> dict[str, np.ndarray]:
        """Replace series.h5 and the list of snapshots, and return the series."""
        series = self._simulation.series()
        attributes = {**self._attributes(), "finished": finished, "target_step": self._target}

        def write() -> None:
            snapshots = self._directory.snapshots().items()
            if frames := [(path, step * self._simulation.dt) for step, path in snapshots]:
                write_xdmf(self._directory.snapshots_xdmf, frames, self._lattice)
            write_series(self._directory.series, series, attributes)

        self._on_root(write)
        return series

    def write_final(self) -> None:
        simulation, directory = self._simulation, self._directory
        self._write_psi(directory.final)
        if len(simulation.map_energies):
            energies, attributes = np.array(simulation.map_energies, float), self._attributes()
            maps = simulation.local_maps
            write_maps(directory.maps, self._lattice, simulation.block, maps, energies, attributes)
        frames = [(directory.final, simulation.time)]
        self._on_root(lambda: write_xdmf(directory.final_xdmf, frames, self._lattice))

    def _load(self, path: Path) -> None:
        simulation = self._simulation
        header = simulation.world.on_root(lambda: checkpoint.read_header(path))
        check_same_physics(self._plan, self._attributes(), header.attributes)
        self._check_not_past(header.attributes["step"])
        checkpoint.read_state(path, header, simulation.block, simulation.working_arrays())
        simulation.restore(header.attributes["step"], header.history)
        simulation.recall_warnings(header.attributes)

    def _check_not_past(self, step: int) -> None:
        if step > self._target:
            raise InputError(
                f"the run in {self._plan.directory} is already at step {step}, beyond the "
                f"{self._target} asked for. A resumed run can only be made longer",
                "run.time" if self._plan.steps is None else "run.steps",
            )

    def _write_psi(self, path: Path) -> None:
        simulation = self._simulation
        write_snapshot(
            path, self._lattice, simulation.block, simulation.local_psi, self._attributes()
        )

    def _attributes(self) -> dict[str, Any]:
        simulation, plan = self._simulation, self._plan
        of_plan = {"deck": plan.deck_text, "physics": json.dumps(dict(plan.physics))}
        return (
            simulation.attributes() | of_plan | {"step": simulation.step, "time": simulation.time}
        )

    def _on_root(self, function: Callable[[], Any]) -> Any:
        def confirmed() -> Any:
            self._confirm()
            return function()

        return self._simulation.world.on_root(confirmed)
