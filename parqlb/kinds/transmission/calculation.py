"""The transmission between two leads. The ranks share its energies and valleys."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parqlb.accuracy.allowance import Allowance
from parqlb.accuracy.request import K_GRID_KEY
from parqlb.arguments import plural, require_real
from parqlb.errors import InputError
from parqlb.findings import Finding, stored_findings
from parqlb.kinds.sites import share_surface
from parqlb.kinds.static import StaticCalculation, as_numbers
from parqlb.kinds.static_setup import StaticSetup
from parqlb.kinds.transmission import TOLERANCE
from parqlb.kinds.transmission.foreseen import sheet_warnings
from parqlb.kinds.transmission.function import transmission
from parqlb.kinds.transmission.grid import chosen_grid, is_relaxed, require_few_sites
from parqlb.kinds.transmission.misses import Misses
from parqlb.kinds.transmission.orientation import transparency
from parqlb.kinds.transmission.plan import ENERGIES_KEY, TransmissionPlan
from parqlb.kinds.transmission.record import SCALARS, Entry, Record
from parqlb.methods.slicing.landauer import LEAST_TOLERANCE, Solution
from parqlb.methods.slicing.widths import Aim, Total
from parqlb.model.lattice import refuse_oblique
from parqlb.model.sector import VALLEY_NAMES, Sector
from parqlb.operators.vectors import whole_block
from parqlb.parallel.parcels import exchange
from parqlb.parallel.queue import Queue, share_out
from parqlb.parallel.stopping import StopRequested
from parqlb.results.choice import spread
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import Saved
from parqlb.storage.results import BlockDataset

__all__ = ["Transmission", "transmission"]  # as the kind's entry names them

_TOLERANCES = LEAST_TOLERANCE, 0.1
_MOST_PHASE = 1e6  # round-off in it stays below the least tolerance; 1 eV over 0.6 mm
_MODES_AT_ONCE = 2**18  # on a rank; their solutions take 20 MB until they are recorded
_ANGLES_AT_ONCE = 2**13  # whose temporaries stay in the cache


class Transmission(StaticCalculation):
    """The calculation of a transmission. One of its steps is an energy, in all valleys."""

    kind = "transmission"
    length_key = size_key = ENERGIES_KEY
    large_names = ("transmission", "angle")
    kept_on_root = SCALARS

    def __init__(self, setup: StaticSetup, *, energies: Any, tolerance: float = TOLERANCE) -> None:
        super().__init__(setup)
        refuse_oblique(setup.sheet.lattice, "a transmission")
        if setup.momenta.counts[0] > 1:
            message = "can only count momenta across the width, since the leads open the sheet"
            raise InputError(f"{message} along x: use 1, {setup.momenta.counts[1]}", K_GRID_KEY)
        self._given = _checked_energies(energies, setup)
        self._tolerance = _checked_tolerance(tolerance)
        self._energies: list[float] = (self._given / setup.energy_scale).tolist()
        if setup.sheet.lattice.left_out:
            asked = setup.sheet, self._energies, self._tolerance, self.accuracy
            shape = self.world.on_root(lambda: chosen_grid(*asked))
            require_few_sites(shape, "lattice.ly")
            self.setup = setup = StaticSetup(
                setup.sheet.on_grid(*shape),
                self.world,
                VALLEY_NAMES[setup.valleys[0]] if len(setup.valleys) == 1 else "both",
                setup.order,
                setup.request,
                setup.momenta,
            )
        require_few_sites(setup.block.shape, setup.size_key)
        self._sheet = sheet = setup.sheet.with_column_momenta(0.0, 0.0)
        Sector(sheet, setup.valleys[0]).require_one_cone("a transmission")
        self.step_multiple = self.batch = self.world.size
        self._queue: Queue[int, tuple[Solution, Total]] | None = None
        self._has_slices, self._reads_old_layout = self.world.size == 1, False

    @property
    def method(self) -> str:
        return f"to {self._tolerance:g} in each mode"

    @property
    def layout(self) -> str:
        if not self.setup.request.chooses_grid or is_relaxed(self._sheet):
            return ""
        return "slices along x" + " and plane waves along y" * (not self._plan.is_uniform)

    @property
    def target(self) -> int:
        return len(self._energies)

    def require_memory(self, is_gathered: bool) -> None:
        self._is_gathered = is_gathered
        asked = self._sheet, self._energies, self._tolerance, self.accuracy
        self._plan = plan = TransmissionPlan(self.setup, *asked, is_gathered)
        self.memory, self.division = plan.memory, plan.division

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        asked = self._sheet, self._plan.is_uniform, self._plan.reach, self.accuracy
        self._transparency = self.world.on_root(lambda: transparency(*asked))

    def remarks(self) -> list[str]:
        """Return a remark on a fold that is expected to be transparent."""
        return [self._transparency.foreseen()] if self._transparency else []

    def start(self) -> None:
        plan = self._plan
        self.setup.share(whole_block(self.setup.block.shape))
        if plan.twin is not None:
            block = replace(whole_block(plan.twin.lattice.shape), world=self.world)
            share_surface(plan.twin, block, self.setup.order // 2)
        self._record = Record(self.world, len(self.setup.valleys), self.target, plan.numbers)
        own = self._energies[self._record.own]
        of_leads = [[plan.flat_conductance(lead, e) for e in own] for lead in plan.left_leads]
        parts = exchange(self.world, {0: np.array(of_leads)})
        self._flat = np.hstack([parts[n] for n in sorted(parts)]) if parts else np.zeros(0)

    def work(self) -> str:
        plan = self._plan
        lead, count, momenta = plan.conductors[0].leads[0], self.target, self.setup.momenta.size
        most = max(len(lead.open_numbers(end, plan.width)) for end in plan.ends)
        return (
            f"{count} {'energy' if count == 1 else 'energies'} with up to "
            f"{plural(most, 'open mode')} in a valley, "
            + ("each on its own" if plan.is_uniform else "which the sheet couples")
            + ", integrated over k_y" * plan.is_integral
            + f", at {momenta} momenta" * (momenta > 1 and not plan.is_integral)
        )

    def seconds(self) -> float:
        return self._plan.seconds()

    def conclude(self) -> None:
        """Check the modes of a width that was chosen, at as many energies as time allows."""
        plan, request = self._plan, self.setup.request
        # A k_grid of 1, 1 asks for this very tube.
        is_checked = plan.is_width_chosen and request.verify and request.k_grid != (1, 1)
        if plan.is_integral or not is_checked:
            return
        of_one = max(plan.seconds_of(end, True) for end in plan.ends)
        count = max(1, int(Allowance.of_check(self.seconds()).left / of_one))
        rows = spread(np.argsort(self._energies).tolist(), count)
        aim = Aim(self.accuracy, self.accuracy / 2, plan.aim.most_waves)

        def integrals(row: int) -> list[Total]:
            found = [aim.integral(each, self._energies[row]) for each in plan.conductors]
            return found * (len(self.setup.valleys) // len(found))

        with suppress(StopRequested), self.one_thread():  # the run itself is done
            done = dict(share_out(self.world, rows, integrals))
            conductance, _, error = np.transpose([done[row] for row in rows])
            compare = partial(self._misses().of_width, rows, conductance, error)
            self.findings.add(self.world.on_root(compare))

    def advance(self, steps: int) -> None:
        plan = self._plan
        jobs, each = plan.jobs, len(plan.conductors)
        first, end = each * self._step, each * min(self._step + steps, self.target)
        if not self._has_slices:
            jobs.share_slices(self.world, plan.typical)
            self._has_slices = True
        at_once = each * self.world.size * max(1, _MODES_AT_ONCE // len(plan.numbers))
        for start in range(first, end, at_once):
            some = range(start, min(start + at_once, end))
            self._record.add(self._entries(self._solve(some)))
            self._step = some.stop // each
        if self._step == self.target:
            self.findings.add(self.world.on_root(self._misses().findings))

    def results(self) -> Arrays:
        """Return them on rank 0, and on the others only if each rank is to get all results."""
        found: Arrays = {name: values.copy() for name, values in self._record.scalars.items()}
        found |= {"energy": self._given, "ky": self._plan.ky, "flat_conductance": self._flat}
        found |= {"valley": np.array(self.setup.valleys)} | self.setup.coordinates()
        del found["wave_error"]
        return self.world.broadcast(found) if self._is_gathered else found

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        record, ky = self._record, self._plan.ky
        energies = np.array(self._energies[record.own])[:, None]

        def angles(valley: int) -> np.ndarray:
            lead, found = self._plan.left_leads[valley], np.empty(record.modes.shape[1:])
            height = max(1, _ANGLES_AT_ONCE // len(ky))
            for start in range(0, len(found), height):
                rows = slice(start, start + height)
                found[rows] = lead.modes(energies[rows], ky).angle
            return found

        modes = record.dataset(record.modes.__getitem__)
        return {"transmission": modes, "angle": record.dataset(angles)}

    def attributes(self) -> dict[str, Any]:
        plan = self._plan
        found = super().attributes() | {
            "energy_range": np.array([self._given.min(), self._given.max()]),
            "tolerance": self._tolerance,
            "width": plan.width,
            "width_is_chosen": plan.is_width_chosen,
            "is_integral": plan.is_integral,
            "is_uniform": plan.is_uniform,
            "modes_in_state": True,
            "transparency": self._transparency.stored() if self._transparency else "",
        }
        return {name: value for name, value in found.items() if name != "order"}

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Note a checkpoint that has the modes in its history. A results file says `finished`."""
        self._reads_old_layout = not attributes.keys() & {"modes_in_state", "finished"}

    def fields(self) -> Mapping[str, Saved]:
        return {} if self._reads_old_layout else {"transmission": self._record.pairs}

    def history(self) -> Arrays:
        return self._record.scalars

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step, self._reads_old_layout, self._queue = step, False, None
        self._record.restore(history)
        self.findings.add(stored_findings(attributes))

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * self.checkpoint_bytes()

    def _solve(self, some: range) -> dict[int, tuple[Solution, Total]]:
        """Do the next jobs on all ranks, and return those whose results this rank has."""
        jobs = self._plan.jobs
        if self._plan.is_split:
            with self.one_thread():
                return jobs.solve_in_parts(self.world, some)
        if self._queue is None:
            left = range(some.start, len(jobs))
            self._queue = Queue(self.world, left, jobs.solve, self.one_thread)
        return self._queue.take(len(some))

    def _entries(self, found: Mapping[int, tuple[Solution, Total]]) -> Iterator[Entry]:
        """Yield what some jobs have found, and what time reversal gives for the other valley."""
        plan = self._plan
        is_plain = not plan.is_integral and self.setup.momenta.size == 1
        for job, (solution, total) in found.items():
            number, valley = divmod(job, len(plan.conductors))
            yield valley, number, solution, total
            if len(plan.conductors) < len(self.setup.valleys):
                other = solution.reversed()
                yield 1, number, other, Total.of(other) if is_plain else total

    def _foreseen_warnings(self) -> list[Finding]:
        plan = self._plan
        of_sheet = sheet_warnings(self._sheet, self.setup.valleys, plan.ends, plan.is_uniform)
        return [*plan.lead_warnings, *of_sheet]

    def _misses(self) -> Misses:
        plan = self._plan
        limits = plan.aim, plan.is_uniform, plan.allowed_waves, self.setup.request.chosen
        return Misses(self._sheet, self._energies, self._record.scalars, *limits)


def _checked_energies(energies: Any, setup: StaticSetup) -> np.ndarray:
    given = as_numbers(energies, "a list of energies", ENERGIES_KEY)
    if not len(given):
        raise InputError("must hold at least one energy", ENERGIES_KEY)
    highest = _MOST_PHASE * setup.energy_scale / setup.sheet.lattice.lx
    if np.abs(given).max() > highest:
        raise InputError(
            f"must lie within ±{highest:.3g}, where a wave turns by {_MOST_PHASE:.0e} radians "
            "between the leads. Check their unit",
            ENERGIES_KEY,
        )
    return given


def _checked_tolerance(tolerance: float) -> float:
    require_real(tolerance, "transmission.tolerance", positive=True)
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        message = f"must be from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, not {tolerance:g}"
        raise InputError(message, "transmission.tolerance")
    return float(tolerance)
