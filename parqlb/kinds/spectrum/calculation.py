"""Densities of states, in all, at points and as maps, by the kernel polynomial method.

Each vector takes one recurrence in one sector, and methods/moments.py turns the moments, summed
over the momenta, into curves. For a map the recurrence also filters its vector: see maps.py.
schedule.py orders the recurrences, and rounds.py shares them among the groups of ranks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import Demand
from parqlb.arguments import MOST_VALUES, plural, require_count
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.sites import points_inside
from parqlb.kinds.spectrum import LINE_POINTS, VECTORS, map_choice, maps, pilots
from parqlb.kinds.spectrum.column import ALL_KY_WITHIN, KyRange, ky_range, one_ky_findings
from parqlb.kinds.spectrum.cost import Cost, crew_of, steps_at_once
from parqlb.kinds.spectrum.first_vectors import FirstVectors
from parqlb.kinds.spectrum.function import spectrum
from parqlb.kinds.spectrum.measured import with_measured_errors
from parqlb.kinds.spectrum.pilots import Asked, Probes
from parqlb.kinds.spectrum.plan import BROADENING_KEY, MAPS_KEY, SpectrumPlan, neighbours_in
from parqlb.kinds.spectrum.precision import fit_for, level_shift, reach_for
from parqlb.kinds.spectrum.recurrences import Recurrences, counted_shares
from parqlb.kinds.spectrum.reversal import Copies
from parqlb.kinds.spectrum.rounds import Rounds
from parqlb.kinds.spectrum.schedule import MAPS, MapMethod, Schedule
from parqlb.kinds.spectrum.sectors import Scaling, Sectors, lift, momenta_of, scaling_of
from parqlb.kinds.spectrum.sums import MomentSums
from parqlb.kinds.spectrum.survey import survey
from parqlb.kinds.static import TraceCalculation, as_numbers
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.moments import REACH, Moments, sampling_factor
from parqlb.parallel.groups import Division, Groups
from parqlb.parallel.memory import fullest_node
from parqlb.results.tip import SETTINGS, Tip
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import Saved
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import BlockDataset

__all__ = ["Spectrum", "spectrum"]

_NO_PROBES = Probes()


class Spectrum(TraceCalculation):
    """The calculation of a spectrum. One of its steps is twelve products with H.

    Only a pilot has `probes`.
    """

    kind = "spectrum"
    large_names = maps.NAMES
    kept_on_root = *MomentSums.NAMES, "ldos", "ldos_error", "measured_ldos_error", "landau_guess"

    def __init__(
        self,
        setup: StaticSetup,
        *,
        broadening: float,
        energy_range: Any = None,
        vectors: int = VECTORS,
        seed: int = 0,
        points: Any = (),
        line: Any = (),
        line_points: int = LINE_POINTS,
        map_energies: Any = (),
        map_method: str | None = None,
        temperature: float | None = None,
        lock_in: float | None = None,
        fermi_level: float | None = None,
        setpoint: float | None = None,
        decay: float | None = None,
        probes: Probes = _NO_PROBES,
    ) -> None:
        super().__init__(setup, broadening, vectors, seed, fewest=0)
        lattice = setup.sheet.lattice
        on_line = _along(points_inside(lattice, line, "spectrum.line"), line_points)
        places = np.concatenate([points_inside(lattice, points, "spectrum.points"), on_line])
        mapped = as_numbers(map_energies, "a list of energies", MAPS_KEY)
        given = zip(SETTINGS, (temperature, lock_in, fermi_level, setpoint, decay), strict=True)
        self._stm = {name: value for name, value in given if value is not None}
        tip = Tip.of(self._stm, self._broadening, setup.sheet.units.name, "spectrum.")
        self._comb = tip.comb("spectrum.")
        mapped = np.append(mapped, self._comb)
        if not vectors and (len(mapped) or not len(places)):
            message = "must be 1 or more, unless all that is wanted is the LDOS at points"
            raise InputError(message, "spectrum.vectors")
        ends, self._has_range = self._choose_range(energy_range), energy_range is not None
        self._asked = Asked(self._broadening, ends, int(vectors), places, len(on_line), mapped)
        self._probes = probes
        #: The k_y over which a column is integrated, if it is.
        self._ky: KyRange | None = None
        if lattice.ny == 1 and (setup.momenta.counts[1] > 1 or setup.request.k_grid == "auto"):
            self._ky = self.world.on_root(lambda: ky_range(setup, self._ends(ALL_KY_WITHIN)))
        self._copies, self._is_started = Copies.of(setup), False
        self._rough_radius = lift(setup) * setup.rough_spectrum()[1]
        self._rough_radius += np.abs(self._ky.ends).max() if self._ky else 0
        self._planned_for = self._rough_radius, self._broadening
        self._reach = REACH
        self._method = map_choice.chosen_method(setup, self._asked, map_method, self._seconds_with)
        is_noisy = self._method.is_random and not len(places) and self._vectors < setup.size
        self._reach = reach_for(setup, self.accuracy, is_noisy)
        self._reschedule()
        self._divide(is_gathered=False)

    def demand(self) -> Demand:
        return pilots.demand(self.setup, self._asked, self._ends(0), self._ky, self.accuracy)

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        speckle = sampling_factor(self._vectors, self.setup.size) if self._method.is_random else 0
        known = self.setup, self._asked, is_of_box, self._has_range
        return pilots.pilot_keys(*known, speckle / self.accuracy)

    def readings(self) -> Readings:
        known = self.setup, self._asked, self._probes, self._stored(), self.accuracy
        map_noise = self._maps.largest_noise()
        return self.world.on_root(lambda: pilots.readings(*known, map_noise))

    def seconds(self) -> float:
        return self._cost.work(self.division)

    def start(self) -> None:
        setup, groups = self.setup, Groups.of(self.world, self.division)
        self._groups, self._block = groups, groups.block(setup.block.shape)
        setup.share(self._block)
        earlier = self.earlier_work
        scaling, vectors = self.world.on_root(
            lambda: earlier.serving(self._cost) if earlier else (None, 0)
        )
        self._make_sectors(scaling)
        self._is_started = True
        self._begin(self._scaling.radius, self._broadening)
        if vectors:
            self.world.on_root(lambda: self._sums.begin_with(earlier.moments[:, :vectors]))
            self._rounds.skip(vectors)
            self._step = self._rounds.step

    def reusable_work(self) -> FirstVectors | None:
        if not self.world.is_root:
            return None
        return FirstVectors.of(self._cost, self._stored().moments, self._scaling)

    def work(self) -> str:
        asked, momenta = self._asked, self.setup.momenta
        own_maps = len(asked.map_energies) - len(self._comb)
        wanted = {
            f"DOS from {self._vectors_text}": self._vectors,
            f"LDOS at {plural(len(asked.points), 'position')}": len(asked.points),
            plural(own_maps, "map"): own_maps,
            "STM image": len(self._comb),
        }
        text = ", ".join(words for words, count in wanted.items() if count)
        text += f" by {self._method.name}" * (not self._method.is_random)
        text += ", at {} x {} momenta".format(*momenta.counts) * (momenta.size > 1)
        return f"{text}; {self.target:,} steps"

    @property
    def target(self) -> int:
        return self._schedule.steps_of(self._schedule.jobs_with(self._vectors))

    @property
    def share_done(self) -> float:
        return self._cost.share_done(self._rounds.finished, int(self._rounds.running.sum()))

    def advance(self, steps: int) -> None:
        try:
            with self.one_thread() if self._method.is_by_eigenstates else nullcontext():
                self._rounds.advance(steps)
        finally:
            self._step = self._rounds.step

    def in_memory(self) -> tuple[Arrays, Mapping[str, Any]]:
        datasets, attributes = super().in_memory()
        curves = {name: values for name, values in datasets.items() if name not in maps.NAMES}
        return datasets | self.world.broadcast(curves), attributes

    def results(self) -> Arrays:
        """Return the datasets on rank 0, and none on the others."""
        with self.world.together():
            return self._datasets() if self.world.is_root else {}

    def _datasets(self) -> Arrays:
        asked, moments = self._asked, self._stored()
        curves = moments.curves(asked.energy_range, asked.broadening)
        labels = {"points": asked.points, "map_energies": asked.map_energies}
        labels |= {"valley": np.array(self.setup.valleys), "momenta": self._momenta}
        curves |= self._measured
        if (name := "measured_ldos_error") in curves:
            curves[name] = pilots.at_all_points(self.setup, asked, curves, self.accuracy)
        curves = with_measured_errors(curves)
        labels |= self.setup.coordinates() | self._survey
        return moments.datasets() | curves | labels | self._maps.results()

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        is_due = self._rounds.finished[MAPS] == self._schedule.stages[MAPS].jobs
        return self._maps.datasets(self._measured.get("measured_ldos_map_error"), is_due)

    def attributes(self) -> dict[str, Any]:
        counted = (counted_shares(self.setup, axis).sum() for axis in (0, 1))
        colouring = self._method.colouring
        found = super().attributes() | {
            "energy_range": np.array(self._asked.energy_range),
            "broadening": self._broadening,
            "vectors": int(self._sums.vectors.min()),
            "line_points": self._asked.line_points,
            "area": float(math.prod(counted) * self._cell),
            "planned_for": np.array(self._planned_for),
            "map_method": self._method.name,
        }
        found |= {name: float(value) for name, value in self._stm.items()}
        found |= {"setpoint_maps": len(self._comb)} if len(self._comb) else {}
        found |= {"reach": self._reach} if self._reach < REACH else {}
        found |= {"tiles": np.array(colouring.tiles)} if colouring else {}
        found |= self._copies.attributes() | self._rounds.attributes()
        return found | (self._ky.attributes() if self._ky else {})

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Take over an earlier run's choices, and its moments, which serve a wider broadening."""
        method = map_choice.stored_method(self.setup, self._asked, attributes, self._method)
        ky = self._ky and self._ky.taken_from(attributes, self._ends(0), self._width)
        planned_for = tuple(attributes["planned_for"].tolist())
        choices = planned_for, method, ky, Copies.stored(attributes), attributes.get("reach", REACH)
        if choices != (self._planned_for, self._method, self._ky, self._copies, self._reach):
            has_other_operators = (ky, method.name) != (self._ky, self._method.name)
            _, self._method, self._ky, self._copies, self._reach = choices
            if has_other_operators:
                self._reschedule()
                self._make_sectors()
            self._begin(*planned_for)
        self._refuse_fewer_vectors({"vectors": self._rounds.vectors_begun(attributes)})
        if "finished" not in attributes:  # so it is a checkpoint, whose fields are read next
            self._rounds.expect(attributes)
        least = REACH * self._scaling.radius * self.setup.energy_scale / self._schedule.moments
        least = min(least, planned_for[1])
        if self._broadening < least * (1 - 1e-12):
            raise InputError(
                f"the moments of the run that is resumed allow {1.001 * least:.4g} or more. For a "
                "narrower one, use another directory or --overwrite",
                BROADENING_KEY,
            )

    def fields(self) -> Mapping[str, Saved]:
        return self._rounds.fields() | self._maps.fields()

    def history(self) -> Arrays:
        return self._sums.history() | self._maps.history() | self._rounds.history()

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._rounds.restore(history, attributes)
        self._take_sums(history)

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the start of the jobs that were running. All before them is in the sums."""
        if not self._rounds.recover(attributes):
            return False
        self._take_sums(results)
        with self.world.together():
            self._maps.recover(results)
        return True

    def _take_sums(self, stored: Mapping[str, Any]) -> None:
        self._step = self._rounds.step
        self.world.on_root(lambda: self._sums.restore(stored))
        self._maps.restore(stored)

    def checkpoint_bytes(self) -> int:
        return self._plan(self.division).checkpoint_bytes

    def disk_needed(self) -> int:
        return self._plan(self.division).disk_needed(self._vectors)

    def has_all_files(self, directory: RunDirectory) -> bool:
        """Tell whether the stored curves are those that are now asked for."""
        with open_file(directory.results) as file:
            shown = file.attrs["broadening"], *file.attrs["energy_range"]
            stm = {name: file.attrs[name] for name in SETTINGS if name in file.attrs}
        return shown == (self._broadening, *self._asked.energy_range) and stm == self._stm

    def _make_sectors(self, scaling: Scaling | None = None) -> None:
        setup, self._sectors = self.setup, None
        with self.world.together():
            if not self._groups.is_idle:
                backend = setup.backend(self._block, self._schedule.maps, self._cost.products)
                self._sectors = Sectors(setup, backend, self._momenta)
        self._scaling = scaling or scaling_of(setup, self._groups, self._sectors)

    def _begin(self, radius: float, broadening: float) -> None:
        """Settle on a radius, in internal units, and begin with empty sums."""
        self._scaling, self._planned_for = (
            self._scaling._replace(radius=radius),
            (radius, broadening),
        )
        self._reschedule()
        schedule, measure = self._schedule, self._ky.measure if self._ky else 1.0
        ranks, recurrences = (self._groups, self._block), None
        with self.world.together():
            self._sums = MomentSums(schedule, self._cell, measure)
        shift = level_shift(self.setup, radius) / self._width
        self._maps = maps.Maps(schedule, *ranks, self._cell / measure, shift)
        if self._sectors:
            recurrences = Recurrences(
                schedule, self._sectors, self._scaling, self._asked, self._seed
            )
        self._rounds = Rounds(*ranks, self._cost, recurrences, self._sums, self._maps)
        self._step = 0

    def _reschedule(self) -> None:
        self.setup = fit_for(self._method, self.setup)
        self._schedule = self._schedule_with(self._method)
        self._cost = Cost(self._schedule, self._vectors)

    def _schedule_with(self, method: MapMethod) -> Schedule:
        (radius, broadening), asked = self._planned_for, self._asked
        sharpness = radius * self.setup.energy_scale / broadening
        counts = len(asked.points), len(asked.map_energies)
        setup = fit_for(method, self.setup)
        return Schedule(setup, *counts, method, self._copies, sharpness, self._reach)

    def _seconds_with(self, method: MapMethod) -> float:
        return Cost(self._schedule_with(method), self._vectors).work()

    def _divide(self, is_gathered: bool) -> None:
        """Choose the groups. The runner then asks for steps that keep all of them busy."""
        if self.world.size > 1:
            node = fullest_node(self.world)
            sizes = is_gathered, neighbours_in(node, is_gathered)
            self.division = self._cost.division(
                self.world.size, lambda each: self._plan(each).memory(*sizes) <= node.room
            )
        self.step_multiple = groups = self.division.groups
        self.batch = groups * steps_at_once(self.division.block(self.setup.block.shape))

    def _ends(self, broadenings: float) -> tuple[float, float]:
        """Return the lowest and highest energy asked for, with a margin, in internal units."""
        energies = np.append(self._asked.energies, self._probes.map_energies)
        margin, scale = broadenings * self._broadening, self.setup.energy_scale
        return float((energies.min() - margin) / scale), float((energies.max() + margin) / scale)

    def _stored(self) -> Moments:
        scale, centres = self.setup.energy_scale, np.array(self._scaling.centres)
        radii = np.full(len(centres), self._scaling.radius)
        return self._sums.stored(self._vectors, centres * scale, radii * scale)

    @property
    def _width(self) -> float:
        """The broadening in internal units."""
        return self._broadening / self.setup.energy_scale

    @property
    def _momenta(self) -> np.ndarray:
        return momenta_of(self.setup, self._ky.ends if self._ky else (0.0, 0.0))

    @property
    def _measured(self) -> Arrays:
        return pilots.for_datasets(self.setup, self.measured_errors)

    @cached_property
    def _survey(self) -> Arrays:
        setup, asked = self.setup, self._asked
        wanted = asked.broadening, asked.energy_range, asked.points
        return survey(setup.sheet, setup.valleys, setup.stencil, *wanted)

    @cached_property
    def _cell(self) -> float:
        lattice = self.setup.sheet.lattice
        return lattice.cell_area if lattice.ny > 1 else lattice.dx

    def _plan(self, division: Division) -> SpectrumPlan:
        asked, schedule = self._asked, self._schedule
        curves = self._broadening, np.ptp(asked.energy_range), schedule.moments, schedule.points
        crew = crew_of(schedule, division.groups, schedule.stages[MAPS].jobs)
        return SpectrumPlan(self.setup, *curves, schedule.maps, self._method, division, crew)

    def require_memory(self, is_gathered: bool) -> None:
        if is_gathered and not self._is_started:
            self._divide(is_gathered)
        is_line = 2 * self._asked.line_points > len(self._asked.points)
        key = "spectrum.line_points" if is_line else "spectrum.points"
        plan, node = self._plan(self.division), fullest_node(self.world)
        sizes = is_gathered, neighbours_in(node, is_gathered)
        self.memory = plan.memory(is_gathered)
        if self.setup.is_trial and self.memory <= node.room:
            return  # its remedies would only survey the sheet once more
        remedies = plan.remedies(self._rough_radius, key, *sizes)
        self.size_key = most_excessive(remedies)[0].key
        require_memory(node, plan.memory(*sizes), remedies)

    def _foreseen_warnings(self) -> list[Finding]:
        setup, asked, request = self.setup, self._asked, self.setup.request
        window = EnergyWindow(setup.sheet, setup.valleys, self._ends(0), self._ky is not None)
        of_edges = window.edge_warnings(self._width, asked.points, self._vectors > 0)
        found = window.warnings() + of_edges
        if setup.sheet.lattice.ny == 1 and request.k_grid is None and request.verify:
            is_along_x = asked.line_points > 0 or len(asked.map_energies) > 0
            found += one_ky_findings(setup, self._ends(0), is_along_x)
        return found


def _along(ends: np.ndarray, count: int) -> np.ndarray:
    """Return so many points from one end of a line to the other."""
    require_count(count, "spectrum.line_points", least=2, most=MOST_VALUES)
    if len(ends) not in (0, 2) or (len(ends) and (ends[0] == ends[1]).all()):
        raise InputError(
            "must be the two ends of a line, such as (-10, 0), (10, 0)", "spectrum.line"
        )
    return np.linspace(ends[0], ends[1], count) if len(ends) else ends
