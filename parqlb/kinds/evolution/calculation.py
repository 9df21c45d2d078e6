"""A simulation as a calculation for the runner, with its snapshots, final state and maps."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.kinds.evolution.snapshot import write_maps, write_snapshot, write_xdmf
from parqlb.runner.calculation import Arrays, Calculation, RunFiles
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory


class Evolution(Calculation):
    """An evolution as the runner drives it. Its results are the series, a row for each sample."""

    chosen = ("dt", "sample_every")

    def __init__(self, simulation: Simulation, plan: EvolutionPlan) -> None:
        self._simulation, self._plan, steps = simulation, plan, simulation.time_steps
        self._lattice, self._end = simulation.sheet.lattice, plan.end(steps)
        self._snapshot_every = plan.snapshot_interval(steps)
        self.world, self.step_multiple = simulation.world, steps.multiple
        self.batch, self.intervals = simulation.batch, (self._snapshot_every,)
        self.length_key, self.size_key = plan.length_key, plan.size_key
        sample = sum(values[:1].nbytes for values in simulation.series().values())
        self.row_bytes_per_step = sample / simulation.sample_every
        simulation.heed_signals()
        self.ending_steps = min(simulation.measuring_steps, self.target)

    @property
    def step(self) -> int:
        """The steps so far. A last one that is cut short counts only in the run that ends there."""
        simulation = self._simulation
        return simulation.step if simulation.position == self._end else int(simulation.position)

    @property
    def target(self) -> int:
        return math.ceil(self._end)

    def advance(self, steps: int) -> None:
        step, every = self.step, self._snapshot_every
        next_look = min(self._end, step + every - step % every) if every else self._end
        self._simulation.advance_to(min(self._end, step + steps), next_look)

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        self._simulation.adopt_steps(attributes)
        self._end = self._plan.end(self._simulation.time_steps)

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        return self._plan.remaining(attributes)

    def results(self) -> Arrays:
        self._simulation.update_warnings(is_final=self.step == self.target)
        return {}

    def new_rows(self) -> Arrays:
        return self._simulation.hand_over_samples()

    def fields(self) -> Mapping[str, StateArray]:
        return self._simulation.working_arrays()

    def history(self) -> Arrays:
        return self._simulation.history()

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        position = self._simulation.time_steps.position_of(attributes)
        self._simulation.restore(position if self.remaining(attributes) else self._end, history)
        self._simulation.recall_warnings(attributes)

    def attributes(self) -> dict[str, Any]:
        return self._simulation.attributes() | {"time": self._simulation.time}

    def check(self) -> None:
        self._simulation.check_finite()

    def disk_needed(self) -> int:
        simulation, sites = self._simulation, math.prod(self._lattice.shape)
        counts = sites, len(simulation.valleys), len(simulation.map_energies)
        return self._plan.disk_needed(simulation.time_steps, *counts)

    def write_due(self, output: RunFiles) -> None:
        """Write a snapshot if one is due. One that a killed run wrote is the same, and is kept."""
        if self._snapshot_every and self._simulation.position % self._snapshot_every == 0:
            path = output.directory.snapshot(self.step)
            if not output.on_root(path.exists):
                self.check()
                self._write_psi(path, output)

    def write_beside_results(self, output: RunFiles, finished: bool) -> None:
        directory, simulation = output.directory, self._simulation

        def list_snapshots() -> None:
            snapshots = directory.snapshots().items()
            if frames := [(path, step * simulation.dt) for step, path in snapshots]:
                write_xdmf(directory.snapshots_xdmf, frames, self._lattice)

        output.on_root(list_snapshots)
        if not finished:
            return
        self._write_psi(directory.final, output)
        if simulation.map_energies:
            where, energies = (self._lattice, simulation.block), np.array(simulation.map_energies)
            write_maps(directory.maps, *where, simulation.local_maps, energies, output.attributes())
        frames = [(directory.final, simulation.time)]
        output.on_root(partial(write_xdmf, directory.final_xdmf, frames, self._lattice))
        simulation.measure_errors()  # for the series, and last, when nothing else can be lost

    def has_all_files(self, directory: RunDirectory) -> bool:
        return directory.final.exists()

    def _write_psi(self, path: Path, output: RunFiles) -> None:
        self._simulation.look()
        block, psi = self._simulation.block, self._simulation.local_psi
        write_snapshot(path, self._lattice, block, psi, output.attributes())
