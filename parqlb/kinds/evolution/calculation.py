"""A simulation as a calculation for the runner, with its snapshots, final state and maps."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import h5py
import numpy as np

from parqlb.errors import RunError
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.model.lattice import Lattice
from parqlb.parallel.decomposition import Block
from parqlb.runner.calculation import Arrays, Calculation, RunFiles
from parqlb.storage.atomic import write_bytes
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import stamped
from parqlb.storage.shared_file import SharedFile, SlabReader


class Evolution(Calculation):
    """An evolution as the runner drives it. Its results are the series, a row for each sample."""

    chosen = ("dt", "sample_every")

    def __init__(self, simulation: Simulation, plan: EvolutionPlan) -> None:
        self._simulation, self._plan, steps = simulation, plan, simulation.sampling.steps
        self._lattice, self._end = simulation.sheet.lattice, plan.end(steps)
        self._snapshot_every = plan.snapshot_interval(steps)
        self.world, self.step_multiple = simulation.world, steps.multiple
        self.batch, self.intervals = simulation.batch, (self._snapshot_every,)
        self.length_key, self.size_key = plan.length_key, plan.size_key
        sample = sum(values[:1].nbytes for values in simulation.series().values())
        self.row_bytes_per_step = sample / simulation.sample_every
        for propagator in simulation.driven:  # these may then stop on the way to a sample
            propagator.heeds_signals = True
        self.checkpoint_format = 3 if steps.is_continuous else 1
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
        self._end = self._plan.end(self._simulation.sampling.steps)

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        return self._plan.remaining(attributes)

    def conclude(self) -> None:
        simulation = self._simulation
        if not simulation.foresees_grid:
            simulation.update_warnings()
            simulation.review.conclude(simulation, simulation.run_warnings)

    def results(self) -> Arrays:
        self._simulation.update_warnings(is_final=self.step == self.target)
        return {}

    def new_rows(self) -> Arrays:
        self._simulation.run_warnings.update_seams()
        return self._simulation.recorder.hand_over()

    def fields(self) -> Mapping[str, StateArray]:
        return self._simulation.working_arrays()

    def history(self) -> Arrays:
        history = self._simulation.history()
        self._simulation.update_warnings(is_final=False)
        return history

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        simulation = self._simulation
        position = simulation.sampling.steps.position_of(attributes)
        simulation.restore(position if self.remaining(attributes) else self._end, history)
        simulation.run_warnings.recall(attributes, simulation.step)

    def attributes(self) -> dict[str, Any]:
        return self._simulation.attributes() | {"time": self._simulation.time}

    def check(self) -> None:
        if not all(valley.state.is_finite() for valley in self._simulation.valley_states):
            raise RunError(f"the state is not finite at step {self._simulation.step}")

    def disk_needed(self) -> int:
        simulation, sites = self._simulation, math.prod(self._lattice.shape)
        counts = sites, len(simulation.valleys), len(simulation.map_energies)
        return self._plan.disk_needed(simulation.sampling.steps, *counts)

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
            self._write_maps(directory.maps, output.attributes())
        frames = [(directory.final, simulation.time)]
        output.on_root(partial(write_xdmf, directory.final_xdmf, frames, self._lattice))
        simulation.measure_errors()  # for the series, and last, when nothing else can be lost

    def has_all_files(self, directory: RunDirectory) -> bool:
        return directory.final.exists()

    def _write_psi(self, path: Path, output: RunFiles) -> None:
        self._simulation.look()
        block, psi = self._simulation.block, self._simulation.local_psi
        write_snapshot(path, self._lattice, block, psi, output.attributes())

    def _write_maps(self, path: Path, attributes: Mapping[str, Any]) -> None:
        """Write /psi (energies, 4, nx, ny), the part of the state at each energy."""
        simulation, energies = self._simulation, np.array(self._simulation.map_energies)

        def describe(file: h5py.File) -> None:
            _describe(file, self._lattice, attributes)
            _scale(file, "energy", energies, attributes.get("energy_unit"))
            _attach(file, "psi", "energy", "component", "x", "y")

        datasets = {"psi": ((len(energies), 4, *self._lattice.shape), complex)}
        with SharedFile(path, self.world, datasets, describe) as shared:
            shared.write_block("psi", simulation.block, simulation.local_maps)
            shared.finish()


def write_snapshot(
    path: Path, lattice: Lattice, block: Block, psi: SlabReader, attributes: Mapping[str, Any]
) -> None:
    """Collectively write /psi (4, nx, ny) and /density = Ψ†Ψ, as (ny, nx) since XDMF needs that."""

    def describe(file: h5py.File) -> None:
        _describe(file, lattice, attributes)
        _attach(file, "psi", "component", "x", "y")
        _attach(file, "density", "y", "x")

    def read(rows: slice) -> np.ndarray:
        slab = psi(rows)
        density[:, rows] = np.transpose(sum(part.real**2 + part.imag**2 for part in slab))
        return slab

    datasets = {"psi": ((4, *lattice.shape), complex), "density": (lattice.shape[::-1], float)}
    density = np.empty((len(block.columns), len(block.rows)))
    with SharedFile(path, block.world, datasets, describe) as shared:
        shared.write_block("psi", block, read)
        shared.write("density", (block.columns.start, block.rows.start), density)
        shared.finish()


def _describe(file: h5py.File, lattice: Lattice, attributes: Mapping[str, Any]) -> None:
    for name, value in stamped(attributes).items():
        # netCDF, which xarray may read through, has no truth values and only 1-D attributes.
        if isinstance(value, bool | np.bool_):
            value = np.int8(value)
        file.attrs[name] = np.ravel(value) if np.ndim(value) > 1 else value
    _scale(file, "component", np.arange(1, 5), None)
    _scale(file, "x", lattice.x(np.arange(lattice.nx)).ravel(), attributes.get("length_unit"))
    _scale(file, "y", lattice.y(np.arange(lattice.ny)).ravel(), attributes.get("length_unit"))


def _scale(file: h5py.File, name: str, values: np.ndarray, unit: str | None) -> None:
    file[name] = values
    file[name].make_scale(name)
    if unit:
        file[name].attrs["units"] = unit


def _attach(file: h5py.File, name: str, *scales: str) -> None:
    for dimension, scale in zip(file[name].dims, scales, strict=True):
        dimension.attach_scale(file[scale])
        dimension.label = scale


def write_xdmf(path: Path, frames: Sequence[tuple[Path, float]], lattice: Lattice) -> None:
    """Describe the /density of each (HDF5 file, time) as one time series, replacing `path`.

    XDMF lists axes slowest first and takes the fastest as x, so /density has the shape (ny, nx).
    The grid is 3D and one point thick, because readers disagree on the plane of a 2D grid.
    Files are named relative to `path`, so that a run's directory can be moved.
    """
    root = xml.Element("Xdmf", Version="2.0")
    domain = xml.SubElement(root, "Domain")
    series = xml.SubElement(
        domain, "Grid", Name=path.stem, GridType="Collection", CollectionType="Temporal"
    )
    for file, time in frames:
        series.append(_frame(Path(os.path.relpath(file, path.parent)), time, lattice))
    xml.indent(root)
    write_bytes(path, xml.tostring(root, encoding="utf-8", xml_declaration=True))


def _frame(file: Path, time: float, lattice: Lattice) -> xml.Element:
    shape = f"1 {lattice.ny} {lattice.nx}"
    grid = xml.Element("Grid", Name=file.stem, GridType="Uniform")
    xml.SubElement(grid, "Time", Value=repr(float(time)))
    xml.SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=shape)
    geometry = xml.SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    origin = (0.0, lattice.y(0).item(), lattice.x(0).item())
    for zyx in (origin, (lattice.dx, lattice.dy, lattice.dx)):
        _data_item(geometry, "XML", "3", " ".join(repr(float(value)) for value in zyx))
    density = xml.SubElement(
        grid, "Attribute", Name="density", AttributeType="Scalar", Center="Node"
    )
    _data_item(density, "HDF", shape, f"{file.as_posix()}:/density")
    return grid


def _data_item(parent: xml.Element, storage: str, shape: str, text: str) -> None:
    item = xml.SubElement(
        parent, "DataItem", Format=storage, Dimensions=shape, NumberType="Float", Precision="8"
    )
    item.text = text
