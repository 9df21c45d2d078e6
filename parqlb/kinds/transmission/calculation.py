"""The transmission between two leads. The ranks share its energies and valleys."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from parqlb.accuracy.allowance import Allowance
from parqlb.accuracy.request import K_GRID_KEY
from parqlb.arguments import plural, require_real
from parqlb.diagnostics.memory import Remedy, fewer, largest_that_fits, require_memory
from parqlb.diagnostics.resolution import energy_text
from parqlb.errors import InputError
from parqlb.findings import Finding, stored_findings
from parqlb.kinds.sites import share_surface
from parqlb.kinds.static import StaticCalculation, as_numbers
from parqlb.kinds.static_setup import StaticSetup
from parqlb.kinds.transmission import TOLERANCE
from parqlb.kinds.transmission.foreseen import sheet_warnings
from parqlb.kinds.transmission.function import transmission
from parqlb.kinds.transmission.grid import chosen_grid, coarser, is_relaxed, require_few_sites
from parqlb.kinds.transmission.lead_checks import check_leads
from parqlb.kinds.transmission.misses import Misses
from parqlb.kinds.transmission.orientation import transparency
from parqlb.kinds.transmission.record import SCALARS, Entry, Record
from parqlb.kinds.transmission.sharing import Jobs
from parqlb.methods.slicing.landauer import LEAST_TOLERANCE, Conductor, Solution
from parqlb.methods.slicing.leads import Lead
from parqlb.methods.slicing.slices import SlicingSurvey, survey_for_slicing
from parqlb.methods.slicing.widths import Aim, Total
from parqlb.model.lattice import refuse_oblique
from parqlb.model.sector import VALLEY_NAMES, Sector
from parqlb.operators.vectors import whole_block
from parqlb.parallel.groups import divide
from parqlb.parallel.memory import fullest_node
from parqlb.parallel.parcels import exchange
from parqlb.parallel.queue import Queue, share_out
from parqlb.parallel.stopping import StopRequested
from parqlb.results.choice import spread
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import Saved
from parqlb.storage.results import BlockDataset

__all__ = ["Transmission", "transmission"]  # as the kind's entry names them

_KEY = "transmission.energies"
_TOLERANCES = LEAST_TOLERANCE, 0.1
_MOST_PHASE = 1e6  # round-off in it stays below the least tolerance; 1 eV over 0.6 mm
# A width that is not given holds so many modes, and is so many lengths at least, so that the sum
# over k_y is close to its integral.
_MODES, _LEAST_ASPECT = 400, 10
# Without ny, it takes up to so many waves, or so many times the open ones. The first is a choice,
# at which one energy takes some minutes.
_AMPLE_WAVES, _TIMES_THE_OPEN = 384, 3
_FORESEEN_ENERGIES = 8  # from which the time of all is foreseen
_SPARE_WAVES = 4  # beyond the open ones, without which no error could be measured
# Of a rank's results: themselves, the angles, and both on their way to a file. A script gets as
# many of all results.
_COPIES = 3
_MODES_AT_ONCE = 2**18  # on a rank; their solutions take 20 MB until they are recorded
# An energy is shared in parts if it takes so many seconds, and a rank would have fewer whole jobs
# than this. With more, the ranks that wait for the last job lose under 6%.
_WORTH_SPLITTING, _AMPLE_JOBS = 0.05, 8


class Transmission(StaticCalculation):
    """The calculation of a transmission. One of its steps is an energy, in all valleys."""

    kind = "transmission"
    length_key = size_key = _KEY
    large_names = ("transmission", "angle")
    kept_on_root = SCALARS

    def __init__(self, setup: StaticSetup, *, energies: Any, tolerance: float = TOLERANCE) -> None:
        super().__init__(setup)
        refuse_oblique(setup.sheet.lattice, "a transmission")
        if setup.momenta.counts[0] > 1:
            message = "can only count momenta across the width, since the leads open the sheet"
            raise InputError(f"{message} along x: use 1, {setup.momenta.counts[1]}", K_GRID_KEY)
        self._given = as_numbers(energies, "a list of energies", _KEY)
        if not len(self._given):
            raise InputError("must hold at least one energy", _KEY)
        highest = _MOST_PHASE * setup.energy_scale / setup.sheet.lattice.lx
        if np.abs(self._given).max() > highest:
            raise InputError(
                f"must lie within ±{highest:.3g}, where a wave turns by {_MOST_PHASE:.0e} radians "
                "between the leads. Check their unit",
                _KEY,
            )
        require_real(tolerance, "transmission.tolerance", positive=True)
        if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
            message = f"must be from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, not {tolerance:g}"
            raise InputError(message, "transmission.tolerance")
        self._energies: list[float] = (self._given / setup.energy_scale).tolist()
        self._tolerance = float(tolerance)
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
        self._is_integral = setup.request.chooses_momenta
        self._sheet = sheet = setup.sheet.with_column_momenta(0.0, 0.0)
        is_measured = setup.request.chooses_grid and is_relaxed(sheet)
        self._twin = coarser(sheet) if is_measured else None
        self.step_multiple = self.batch = self.world.size
        self._queue: Queue[int, tuple[Solution, Total]] | None = None
        self._has_slices, self._reads_old_layout = self.world.size == 1, False
        sector = Sector(sheet, setup.valleys[0])
        sector.require_one_cone("a transmission")
        self._solved_valleys = setup.valleys if sector.time_reverse is None else setup.valleys[:1]

    @property
    def method(self) -> str:
        return f"to {self._tolerance:g} in each mode"

    @property
    def layout(self) -> str:
        if not self.setup.request.chooses_grid or is_relaxed(self._sheet):
            return ""
        return "slices along x" + " and plane waves along y" * (not self._is_uniform)

    @property
    def target(self) -> int:
        return len(self._energies)

    @cached_property
    def _typical(self) -> list[float]:
        """A few energies that are spread over all, from which the work is foreseen."""
        return spread(sorted(self._energies), _FORESEEN_ENERGIES)

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        ends = min(self._energies), max(self._energies)
        momentum = max(self._left_leads[0].reach(energy) for energy in ends)
        asked = self._sheet, self._is_uniform, momentum, self.accuracy
        self._transparency = self.world.on_root(lambda: transparency(*asked))

    def remarks(self) -> list[str]:
        """Return a remark on a fold that is expected to be transparent."""
        return [self._transparency.foreseen()] if self._transparency else []

    def start(self) -> None:
        self.setup.share(whole_block(self.setup.block.shape))
        if self._twin is not None:
            block = replace(whole_block(self._twin.lattice.shape), world=self.world)
            share_surface(self._twin, block, self.setup.order // 2)
        self._record = Record(self.world, len(self.setup.valleys), self.target, self._numbers)
        own = self._energies[self._record.own]
        of_leads = [[self._of_open_modes(lead, e) for e in own] for lead in self._left_leads]
        parts = exchange(self.world, {0: np.array(of_leads)})
        self._flat = np.hstack([parts[n] for n in sorted(parts)]) if parts else np.zeros(0)

    def work(self) -> str:
        lead, count, momenta = self._conductors[0].leads[0], self.target, self.setup.momenta.size
        most = max(len(lead.open_numbers(end(self._energies), self._width)) for end in (min, max))
        return (
            f"{count} {'energy' if count == 1 else 'energies'} with up to "
            f"{plural(most, 'open mode')} in a valley, "
            + ("each on its own" if self._is_uniform else "which the sheet couples")
            + ", integrated over k_y" * self._is_integral
            + f", at {momenta} momenta" * (momenta > 1 and not self._is_integral)
        )

    def seconds(self) -> float:
        each = np.mean([self._seconds_of(energy, self._is_integral) for energy in self._typical])
        return self.target * float(each) + sum(c.seconds_of_sampling() for c in self._conductors)

    def conclude(self) -> None:
        """Check the modes of a width that was chosen, at as many energies as time allows."""
        request = self.setup.request  # whose k_grid = 1, 1 asks for this very tube
        is_checked = self._is_width_chosen and request.verify and request.k_grid != (1, 1)
        if self._is_integral or not is_checked:
            return
        of_one = max(self._seconds_of(end(self._energies), True) for end in (min, max))
        count = max(1, int(Allowance.of_check(self.seconds()).left / of_one))
        rows = spread(np.argsort(self._energies).tolist(), count)
        aim = Aim(self.accuracy, self.accuracy / 2, self._aim.most_waves)

        def integrals(row: int) -> list[Total]:
            found = [aim.integral(each, self._energies[row]) for each in self._conductors]
            return found * (len(self.setup.valleys) // len(found))

        with suppress(StopRequested), self.one_thread():  # the run itself is done
            done = dict(share_out(self.world, rows, integrals))
            conductance, _, error = np.transpose([done[row] for row in rows])
            compare = partial(self._misses().of_width, rows, conductance, error)
            self.findings.add(self.world.on_root(compare))

    def advance(self, steps: int) -> None:
        jobs, each = self._jobs, len(self._conductors)
        first, end = each * self._step, each * min(self._step + steps, self.target)
        if not self._has_slices:
            jobs.share_slices(self.world, self._typical)
            self._has_slices = True
        at_once = each * self.world.size * max(1, _MODES_AT_ONCE // len(self._numbers))
        for start in range(first, end, at_once):
            some = range(start, min(start + at_once, end))
            self._record.add(self._entries(self._solve(some)))
            self._step = some.stop // each
        if self._step == self.target:
            self.findings.add(self.world.on_root(self._misses().findings))

    def results(self) -> Arrays:
        """Return them on rank 0, and on the others only if each rank is to get all results."""
        found: Arrays = {name: values.copy() for name, values in self._record.scalars.items()}
        found |= {"energy": self._given, "ky": self._ky, "flat_conductance": self._flat}
        found |= {"valley": np.array(self.setup.valleys)} | self.setup.coordinates()
        del found["wave_error"]
        return self.world.broadcast(found) if self._is_gathered else found

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        record, ky = self._record, self._ky

        def angles(valley: int) -> np.ndarray:
            lead, found = self._left_leads[valley], np.empty(record.modes.shape[1:])
            for row, energy in zip(found, self._energies[record.own], strict=True):
                row[:] = lead.modes(energy, ky).angle
            return found

        modes = record.dataset(record.modes.__getitem__)
        return {"transmission": modes, "angle": record.dataset(angles)}

    def attributes(self) -> dict[str, Any]:
        found = super().attributes() | {
            "energy_range": np.array([self._given.min(), self._given.max()]),
            "tolerance": self._tolerance,
            "width": self._width,
            "width_is_chosen": self._is_width_chosen,
            "is_integral": self._is_integral,
            "is_uniform": self._is_uniform,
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
        columns = self._numbers.stop - self._numbers.start + len(SCALARS)
        return 8 * len(self.setup.valleys) * self.target * columns

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * self.checkpoint_bytes()

    @property
    def _ky(self) -> np.ndarray:
        return 2 * math.pi / self._width * np.array(self._numbers)

    def _solve(self, some: range) -> dict[int, tuple[Solution, Total]]:
        """Do the next jobs on all ranks, and return those whose results this rank has."""
        jobs = self._jobs
        if self._is_split:
            with self.one_thread():
                return jobs.solve_in_parts(self.world, some)
        if self._queue is None:
            left = range(some.start, len(jobs))
            self._queue = Queue(self.world, left, jobs.solve, self.one_thread)
        return self._queue.take(len(some))

    def _entries(self, found: Mapping[int, tuple[Solution, Total]]) -> Iterator[Entry]:
        """Yield what some jobs have found, and what time reversal gives for the other valley."""
        is_plain = not self._is_integral and self.setup.momenta.size == 1
        for job, (solution, total) in found.items():
            number, valley = divmod(job, len(self._conductors))
            yield valley, number, solution, total
            if len(self._conductors) < len(self.setup.valleys):
                other = solution.reversed()
                yield 1, number, other, Total.of(other) if is_plain else total

    def _of_open_modes(self, lead: Lead, energy: float) -> float:
        """Return the conductance of a lead alone, averaged over k_y as that of the sheet is."""
        if self._is_integral:
            return lead.reach(energy) * self._width / math.pi
        shifts = self.setup.momenta.fractions(1)
        return float(np.mean([lead.count_open(energy, self._width, each) for each in shifts]))

    def _seconds_of(self, energy: float, is_integral: bool) -> float:
        """Foresee the time of one energy, in all valleys that are solved."""
        shifts = None if is_integral else self.setup.momenta.size
        return sum(self._aim.seconds(each, energy, shifts) for each in self._conductors)

    def _divide(self) -> None:
        """Choose whether the ranks share whole jobs or their parts, and so how many can work."""
        ranks, momenta, aim = self.world.size, self.setup.momenta, self._aim
        # A run that chooses nothing is held to its tolerance alone.
        aim = aim if self.setup.request.chosen else replace(aim, accuracy=math.inf)
        shifts = None if self._is_integral else momenta.fractions(1)
        self._jobs = jobs = Jobs(self._conductors, self._energies, aim, shifts)

        def parts_of_a_job() -> int:
            first, count = self._conductors[0], None if self._is_integral else momenta.size
            energy = max(self._typical, key=lambda each: aim.seconds(first, each, count))
            is_long = aim.seconds(first, energy, count) > _WORTH_SPLITTING
            return aim.parts(first, energy, count) if is_long else 1

        are_few = ranks > 1 and len(jobs) < _AMPLE_JOBS * ranks
        parts = self.world.on_root(parts_of_a_job) if are_few else 1
        self._is_split, self.division = parts > 1, divide(ranks, len(jobs) * parts)

    def require_memory(self, is_gathered: bool) -> None:
        """Find the leads, the width and the modes, and refuse a run that does not fit."""
        lattice, node = self._sheet.lattice, fullest_node(self.world)
        self._is_gathered = is_gathered
        surveys, leads, self._lead_warnings = self.world.on_root(self._look)
        self._is_uniform = all(each.is_uniform for each in surveys)
        self._left_leads = [leads[valley][0] for valley in self.setup.valleys]
        self._is_width_chosen = lattice.ny == 1 and math.isclose(lattice.ly, lattice.dx)
        self._width = float(lattice.ly)
        ends = min(self._energies), max(self._energies)
        if self._is_width_chosen:
            reach = max(self._left_leads[0].reach(energy) for energy in ends) or math.inf
            self._width = float(f"{max(_LEAST_ASPECT * lattice.lx, math.pi * _MODES / reach):.3g}")
        self._conductors = [
            Conductor(self._sheet, each, leads[each.valley], self._width) for each in surveys
        ]
        if self._twin is not None:
            for each in self._conductors:
                each.twin = Conductor(self._twin, each.survey, each.leads, self._width)
        self._allowed_waves = most = lattice.ny
        if is_unbounded := "ny" in self.setup.request.chosen:
            counts = (len(each.open_numbers(end)) for each in self._conductors for end in ends)
            self._allowed_waves = most = max(most, _AMPLE_WAVES, _TIMES_THE_OPEN * max(counts))
        half = 0 if is_unbounded else lattice.ny // 2
        held = [lead.open_numbers(e, self._width) for lead in self._left_leads for e in ends]
        held = [each for each in held if each] + [range(-half, half + 1)]
        self._numbers = range(min(each.start for each in held), max(each.stop for each in held))

        def bytes_for(waves: float, of_results: float = 1.0) -> float:
            """Return the memory for so many waves, and for a share of the results."""
            of_each = (each.bytes_for(math.ceil(waves)) for each in self._conductors)
            return _COPIES * of_results * held_bytes + sum(of_each)

        modes, count = self._numbers.stop - self._numbers.start, self.target
        own = modes * math.ceil(count / self.world.size) + len(SCALARS) * count
        held_bytes = 8 * len(self.setup.valleys) * own + is_gathered * self.checkpoint_bytes()
        fewest = likely = modes
        if not self._is_uniform:
            fewest, likely = self.world.on_root(self._require_waves)
        unit = f" {self._sheet.units.length}".rstrip()
        narrower = Remedy(
            "lattice.ly",
            fewest / _MODES,
            lambda share: bytes_for(share * fewest, share),
            lambda share: (
                f"There are {fewest:,} modes. With energies nearer to the leads' Dirac "
                f"point, or with ly = {share * self._width:.3g}{unit}, they"
            ),
        )
        shorter = fewer(_KEY, count, "energies", lambda left: bytes_for(fewest, left / count))
        weaker = self.setup.weaker_field(lambda share: share * bytes_for(fewest))
        require_memory(node, bytes_for(fewest), [narrower, shorter, weaker])
        if not self._is_uniform and bytes_for(most) > node.room:
            share = largest_that_fits(lambda share: bytes_for(share * most) <= node.room)
            most = max(fewest, int(share * most))
        self._aim = Aim(self._tolerance, self.accuracy, most)
        self.memory = min(bytes_for(likely), node.room)
        self._divide()

    def _look(self) -> tuple[list[SlicingSurvey], dict[int, tuple[Lead, Lead]], list[Finding]]:
        """Survey the sheet and its leads on rank 0, which holds the whole surface."""
        sheet = self._sheet
        surveys = [survey_for_slicing(sheet, valley) for valley in self._solved_valleys]
        is_uniform = all(each.is_uniform for each in surveys)
        momentum = max(surveys[0].momentum(end(self._energies)) for end in (min, max))
        leads = {
            valley: (Lead.of(sheet, valley, -1, is_uniform), Lead.of(sheet, valley, 1, is_uniform))
            for valley in self.setup.valleys
        }
        return surveys, leads, check_leads(sheet, surveys[0], momentum)

    def _require_waves(self) -> tuple[int, int]:
        """Refuse more open modes than ny. Return the fewest waves, and their likely number."""
        sheet, ny = self._sheet, self._allowed_waves
        cases = ((each, energy) for each in self._conductors for energy in self._energies)
        sized = ((each.open_numbers(energy), each, energy) for each, energy in cases)
        numbers, conductor, energy = max(sized, key=lambda case: case[0].stop - case[0].start)
        if (count := numbers.stop - numbers.start) + _SPARE_WAVES > ny:
            raise InputError(
                f"at {energy_text(sheet, energy)} the leads' open modes and a few closed ones take "
                f"{count + _SPARE_WAVES:,} waves along y, and ny = {ny} is the most that are used. "
                f"Raise it to {2 * count + 32}, or use a smaller ly or energies nearer to the "
                "leads' Dirac point",
                "lattice.ny",
            )
        margins = conductor.margins(energy, self._tolerance, ny)
        return count + _SPARE_WAVES, count + 2 * margins[:3][-1]

    def _foreseen_warnings(self) -> list[Finding]:
        ends = min(self._energies), max(self._energies)
        of_sheet = sheet_warnings(self._sheet, self.setup.valleys, ends, self._is_uniform)
        return [*self._lead_warnings, *of_sheet]

    def _misses(self) -> Misses:
        limits = self._aim, self._is_uniform, self._allowed_waves, self.setup.request.chosen
        return Misses(self._sheet, self._energies, self._record.scalars, *limits)
