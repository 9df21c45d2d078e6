"""Densities of states, in all, at points and as maps, by the kernel polynomial method.

Each vector takes one recurrence in one sector, and methods/moments.py turns the moments, summed
over the momenta, into curves. For a map the recurrence also filters its vector: see maps.py.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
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
from parqlb.kinds.spectrum.function import spectrum
from parqlb.kinds.spectrum.measured import with_measured_errors
from parqlb.kinds.spectrum.pilots import Asked, Probes
from parqlb.kinds.spectrum.plan import BROADENING_KEY, MAPS_KEY, SpectrumPlan
from parqlb.kinds.spectrum.recurrences import Recurrences, counted_shares
from parqlb.kinds.spectrum.schedule import MapMethod, Schedule
from parqlb.kinds.spectrum.sectors import Sectors, lift, momenta_of
from parqlb.kinds.spectrum.sums import MomentSums
from parqlb.kinds.spectrum.survey import survey
from parqlb.kinds.static import TraceCalculation, as_numbers
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.moments import Moments
from parqlb.operators.backend import SITE_PRODUCTS, STEP
from parqlb.parallel.memory import fullest_node
from parqlb.results.tip import SETTINGS, Tip
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray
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
        sites = setup.block.largest(0) * setup.block.largest(1)
        # Below some thousand sites, a product takes no less time than the call that starts it.
        self.batch = max(1, SITE_PRODUCTS // (STEP * max(sites, 2**12)))
        self._rough_radius = lift(setup) * setup.rough_spectrum()[1]
        self._rough_radius += np.abs(self._ky.ends).max() if self._ky else 0
        self._planned_for = self._rough_radius, self._broadening
        self._method = map_choice.chosen_method(setup, self._asked, map_method, self._seconds_with)
        self._schedule = self._schedule_with(self._method)

    def demand(self) -> Demand:
        return pilots.demand(self.setup, self._ends(0), self._width, self._ky)

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        return pilots.pilot_keys(self.setup, self._asked, is_of_box, self._has_range)

    def readings(self) -> Readings:
        known = self.setup, self._asked, self._probes, self._stored(), self.accuracy
        map_noise = self._maps.largest_noise()
        return self.world.on_root(lambda: pilots.readings(*known, map_noise))

    def seconds(self) -> float:
        return self._schedule.seconds(self._vectors)

    def start(self) -> None:
        setup, filters = self.setup, len(self._asked.map_energies)
        self._backend = setup.backend(setup.block, filters, self._schedule.products(self._vectors))
        self._sectors = Sectors(setup, self._backend, self._momenta)
        self._begin(self._sectors.radius, self._broadening)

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
        return self._schedule.steps_with(self._vectors)

    @property
    def share_done(self) -> float:
        return self._schedule.share_done(self._step, self._vectors)

    def advance(self, steps: int) -> None:
        end = self._step + steps
        while self._step < end:
            job, done = self._schedule.recurrence_at(self._step)
            if job.for_maps and self._method.name == "eigenstates":
                with self.one_thread():
                    self._maps.add_factors(job, self._recurrences.factors(job, STEP * self.batch))
                self._step += job.steps
                return  # so that the runner sees how long this step has taken
            if not done:
                self._recurrences.begin(job)
            count = min(end - self._step, job.steps - done)
            self._backend.take(STEP * count)
            self._step += count
            if done + count == job.steps:
                self._sums.add(job, self._backend.moments())
                if job.for_maps:
                    self._maps.add(job, self._backend.filtered)

    def results(self) -> Arrays:
        asked, moments = self._asked, self._stored()
        stored = {name: getattr(moments, name) for name in Moments.__annotations__}
        curves = self.world.on_root(lambda: moments.curves(asked.energy_range, asked.broadening))
        labels = {"points": asked.points, "map_energies": asked.map_energies}
        labels |= {"valley": np.array(self.setup.valleys), "momenta": self._momenta}
        curves = with_measured_errors(curves | self._measured)
        labels |= self.setup.coordinates() | self._survey
        return stored | curves | labels | self._maps.results()

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        is_due = self._step >= self._schedule.maps_end
        return self._maps.datasets(self._measured.get("measured_ldos_map_error"), is_due)

    def attributes(self) -> dict[str, Any]:
        counted = (counted_shares(self.setup, axis).sum() for axis in (0, 1))
        colouring = self._method.colouring
        found = super().attributes() | {
            "energy_range": np.array(self._asked.energy_range),
            "broadening": self._broadening,
            "vectors": self._sums.vectors,
            "line_points": self._asked.line_points,
            "area": float(math.prod(counted) * self._cell),
            "planned_for": np.array(self._planned_for),
            "map_method": self._method.name,
        }
        found |= {name: float(value) for name, value in self._stm.items()}
        found |= {"setpoint_maps": len(self._comb)} if len(self._comb) else {}
        found |= {"tiles": np.array(colouring.tiles)} if colouring else {}
        return found | (self._ky.attributes() if self._ky else {})

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Take over an earlier run's choices, and its moments, which serve a wider broadening."""
        method = map_choice.stored_method(self.setup, self._asked, attributes, self._method)
        ky = self._ky and self._ky.taken_from(attributes, self._ends(0), self._width)
        planned_for = tuple(attributes["planned_for"].tolist())
        if (planned_for, method, ky) != (self._planned_for, self._method, self._ky):
            has_other_momenta, self._method, self._ky = ky != self._ky, method, ky
            if has_other_momenta:
                self._sectors = Sectors(self.setup, self._backend, self._momenta)
            self._begin(*planned_for)
        self._refuse_fewer_vectors(attributes)
        least = self._stored().least_broadening
        if self._broadening < least * (1 - 1e-12):
            raise InputError(
                f"the moments of the run that is resumed allow {1.001 * least:.4g} or more. For a "
                "narrower one, use another directory or --overwrite",
                BROADENING_KEY,
            )

    def fields(self) -> Mapping[str, StateArray]:
        backend = self._backend
        filtered = {f"filtered_{k}": field for k, field in enumerate(backend.filtered)}
        return {"even": backend.even, "odd": backend.odd, **filtered, **self._maps.fields()}

    def history(self) -> Arrays:
        is_running = self._schedule.recurrence_at(self._step)[1] > 0
        overlaps, norm = self._backend.progress() if is_running else (np.zeros((0, 2)), 0.0)
        progress = {"overlaps": overlaps, "norm": np.array([norm])}
        return self._sums.history() | self._maps.history() | progress

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step = step
        for name, values in (self._sums.history() | self._maps.history()).items():
            values[...] = history[name]
        job, done = self._schedule.recurrence_at(step)
        if done:
            self._recurrences.resume(job, history["overlaps"], history["norm"][0])

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the start of the recurrence that was running. All before it is in the sums."""
        schedule, valleys = self._schedule, range(len(self.setup.valleys))
        step = attributes["step"] - schedule.recurrence_at(attributes["step"])[1]
        if step <= self._step or not schedule.is_in_results(step):
            return False
        self._step = step
        self._sums.recover(results)
        self._maps.vectors[:] = [schedule.map_vectors(step, valley) for valley in valleys]
        with self.world.together():
            self._maps.recover(results)
        return True

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return self._plan.disk_needed(self._vectors)

    def has_all_files(self, directory: RunDirectory) -> bool:
        """Tell whether the stored curves are those that are now asked for."""
        with open_file(directory.results) as file:
            shown = file.attrs["broadening"], *file.attrs["energy_range"]
            stm = {name: file.attrs[name] for name in SETTINGS if name in file.attrs}
        return shown == (self._broadening, *self._asked.energy_range) and stm == self._stm

    def _begin(self, radius: float, broadening: float) -> None:
        """Settle on a radius, in internal units, and begin with empty sums."""
        setup, asked, method = self.setup, self._asked, self._method
        self._sectors.radius, self._planned_for = radius, (radius, broadening)
        self._schedule = schedule = self._schedule_with(method)
        measure = self._ky.measure if self._ky else 1.0
        self._sums = MomentSums(setup, len(asked.points), schedule.moments, self._cell, measure)
        self._maps = maps.Maps(setup, method, len(asked.map_energies), self._cell / measure)
        self._recurrences = Recurrences(
            setup, self._backend, self._sectors, asked, method, schedule.filter_terms, self._seed
        )

    def _schedule_with(self, method: MapMethod) -> Schedule:
        (radius, broadening), asked = self._planned_for, self._asked
        sharpness = radius * self.setup.energy_scale / broadening
        return Schedule(self.setup, len(asked.points), len(asked.map_energies), method, sharpness)

    def _seconds_with(self, method: MapMethod) -> float:
        return self._schedule_with(method).seconds(self._vectors)

    def _ends(self, broadenings: float) -> tuple[float, float]:
        """Return the lowest and highest energy asked for, with a margin, in internal units."""
        energies = np.append(self._asked.energies, self._probes.map_energies)
        margin, scale = broadenings * self._broadening, self.setup.energy_scale
        return float((energies.min() - margin) / scale), float((energies.max() + margin) / scale)

    def _stored(self) -> Moments:
        scale, centres = self.setup.energy_scale, np.array(self._sectors.centres)
        radii = np.full(len(centres), self._sectors.radius)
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
        return self.world.on_root(lambda: survey(setup.sheet, setup.valleys, setup.order, *wanted))

    @cached_property
    def _cell(self) -> float:
        lattice = self.setup.sheet.lattice
        return lattice.cell_area if lattice.ny > 1 else lattice.dx

    @property
    def _plan(self) -> SpectrumPlan:
        asked, moments = self._asked, self._schedule.moments
        width, counts = np.ptp(asked.energy_range), (len(asked.points), len(asked.map_energies))
        return SpectrumPlan(self.setup, self._broadening, width, moments, *counts, self._method)

    def require_memory(self, is_gathered: bool) -> None:
        is_line = 2 * self._asked.line_points > len(self._asked.points)
        key = "spectrum.line_points" if is_line else "spectrum.points"
        self.memory, remedies = self._plan.memory_and_remedies(self._rough_radius, key, is_gathered)
        self.size_key = most_excessive(remedies)[0].key
        require_memory(fullest_node(self.world), self.memory, remedies)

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
