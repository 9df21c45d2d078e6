"""What all calculations without a time have in common: a sheet on blocks, and its Hamiltonians.

A calculation without a time, as the runner, `--check` and a script take it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parqlb.arguments import checked_range, real_rows, require_count, require_real, require_type
from parqlb.diagnostics.energy_window import resolved_range
from parqlb.diagnostics.memory import USUAL_RADIUS, Remedy
from parqlb.diagnostics.stencil_limits import energy_text
from parqlb.errors import InputError
from parqlb.findings import Findings
from parqlb.kinds.sites import (
    energy_ranges,
    recycle_temporaries,
    require_finite_fields,
    share_surface,
    sheet_attributes,
    strongest_term,
)
from parqlb.methods.propagator import Task
from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import refuse_motion
from parqlb.model.lattice import layer_widths
from parqlb.model.sector import VALLEYS
from parqlb.model.sheet import Sheet
from parqlb.model.units import BOLTZMANN
from parqlb.operators.hamiltonian import Recurrence
from parqlb.operators.kernels.hamiltonian import Hamiltonian, stencil_bytes, stencil_layout
from parqlb.operators.stencil import DEFAULT_ORDER, Coefficients, extremes, require_order
from parqlb.operators.vectors import fill, noise
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.world import World
from parqlb.runner.calculation import Arrays, Calculation
from parqlb.states.spectroscopy import RandomState

if TYPE_CHECKING:
    pass


_MARGIN = 1.02  # on a radius that has passed the trial
_LEAST_OVERLAP = 1e-10  # of a random vector with a state, over its mean; and the chance of that
_RAISE = 1.08  # from one trial to the next
_LONGEST_SIDE = 2**21  # sites; the plan itself holds some rows and columns whole
_LARGEST = 1e30  # of an energy or a wave number, whose squares must not overflow


class StaticSetup:
    """The constructor is quick, whatever the lattice. It and `examine` are collective."""

    def __init__(
        self, sheet: Sheet, world: World, valley: str = "both", order: int = DEFAULT_ORDER
    ) -> None:
        require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
        refuse_motion(sheet.moving_keys, "a static calculation")
        require_order(order)
        if not isinstance(valley, str) or valley not in VALLEYS:
            raise InputError(f"must be K, Kp or both, not {valley!r:.60}", "run.valley")
        for key, count in zip(("lattice.nx", "lattice.ny"), sheet.lattice.shape, strict=True):
            require_count(count, key, most=_LONGEST_SIDE)
        self.sheet, self.world, self.order = sheet, world, int(order)
        self._valley = valley
        self.valleys: tuple[int, ...] = VALLEYS[valley]
        self.block = decompose(sheet.lattice.shape, world)
        self.layout = stencil_layout(self.block, self.order)
        self.energy_scale = sheet.units.energy_scale
        #: The energy k_B T of one unit of temperature.
        self.boltzmann = BOLTZMANN if sheet.units.name == "physical" else 1.0
        self.compile_seconds = 0.0
        self.share(self.block)

    def share(self, block: Block) -> None:
        """Hand this rank the part of a file's or a relaxed surface that lies on `block`."""
        share_surface(self.sheet, RandomState(), replace(block, world=self.world), (), None)

    def examine(self) -> dict[str, Any]:
        """Refuse what cannot run, and give the attributes of the sheet."""
        recycle_temporaries()
        require_finite_fields(self.sheet, self.block)
        found = sheet_attributes(self.sheet, self.block)
        return found | {
            "order": self.order,
            "valley": self._valley,
            "interior": np.ravel(self.interior),
        }

    @property
    def interior(self) -> list[tuple[float, float]]:
        """Along x and y, the box without the layers of its absorbing boundaries."""
        lattice, layers = self.sheet.lattice, layer_widths(self.sheet.lattice)
        halves = (
            side / 2 - layers.get(axis, 0) for axis, side in enumerate((lattice.lx, lattice.ly))
        )
        return [(-half, half) for half in halves]

    @property
    def size_key(self) -> str:
        """The key to blame for too many sites."""
        nx, ny = self.block.shape
        return "lattice.ny" if ny > nx else "lattice.nx"

    def coordinates(self) -> dict[str, np.ndarray]:
        lattice = self.sheet.lattice
        return {
            "x": lattice.x(range(lattice.nx)).ravel(),
            "y": lattice.y(range(lattice.ny)).ravel(),
        }

    def bytes_for(self, fields: float, hamiltonians: int) -> float:
        """On the largest block."""
        with self.world.together():
            return stencil_bytes(self.sheet, self.block, self.order, fields, hamiltonians)

    def rough_spectrum(self) -> tuple[float, float]:
        """Its centre and its radius, from a few sites, in internal units."""

        def estimate() -> tuple[float, float]:
            coefficients = Coefficients(CellFields(self.sheet), +1)
            sites = self._few_sites
            found = extremes(coefficients.roots(*sites), coefficients.local(*sites))
            centre, radius = found.spectrum(self.sheet, self.order, is_plain=True)
            return centre, _MARGIN * radius

        return self.world.on_root(estimate)

    def sharpness(self, radius: float, broadening: float) -> float:
        """How many broadenings the spectrum would span if its fields were ordinary."""
        return min(radius, USUAL_RADIUS / self._cell) / broadening

    def weaker_field(self, memory: Callable[[float], float]) -> Remedy:
        """The remedy for the term of H that is strongest, which widens the spectrum. Collective."""
        sheet, (rows, columns) = self.sheet, self._few_sites
        places = sheet.lattice.x(rows), sheet.lattice.y(columns)
        key, size = self.world.on_root(lambda: strongest_term([energy_ranges(sheet, *places)]))
        text = f"This key gives energies of about {energy_text(sheet, size)}: check its units. "
        return Remedy(
            key,
            size * self._cell / USUAL_RADIUS,
            memory,
            lambda share: text + f"Up to {energy_text(sheet, share * size)}",
        )

    @property
    def _cell(self) -> float:
        lattice = self.sheet.lattice
        return min(lattice.dx, lattice.dy)

    @property
    def _few_sites(self) -> list[np.ndarray]:
        """At most 64 rows and 64 columns, spread evenly."""
        return [np.arange(0, count, -(-count // 64)) for count in self.block.shape]

    def cell_fields(self, block: Block) -> tuple[CellFields, bool]:
        """M and U on a block, and whether they have steps. Collective on that block's ranks."""
        layout = stencil_layout(block, self.order)
        task = Task(self.sheet, block, +1, dt=0.0)
        return task.cell_fields(0.0, *map(layout.global_sites, (0, 1)))

    def hamiltonian(self, coefficients: Coefficients, recurrence: Recurrence) -> Hamiltonian:
        """On the block of `recurrence`, which is used to find how small its radius can be."""
        block = recurrence.even.block
        hamiltonian = Hamiltonian(coefficients, self.order, block, np.zeros((0, 3), np.int64))
        self.compile_seconds += hamiltonian.compile_seconds
        tighten(hamiltonian, recurrence)
        return hamiltonian

    def default_range(self, broadening: float, margin: float = 0.0) -> list[float]:
        """The energies that the lattice resolves, to three digits of their width. For rank 0.

        It leaves a `margin` at each end, as far as there is room.
        """
        scale = self.energy_scale
        ends = scale * np.array(resolved_range(self.sheet, self.order, broadening / scale))
        ends += np.array([1, -1]) * min(margin, 0.4 * np.ptp(ends))
        return ends.round(2 - math.floor(math.log10(np.ptp(ends) / 2))).tolist()


def tighten(hamiltonian: Hamiltonian, recurrence: Recurrence) -> None:
    """The rigorous radius is up to 40% too large, and the number of products goes with it.

    Beyond the radius, T_n grows exponentially. So if no term of a random vector outgrows the first,
    no state lies further out than `_MARGIN`.
    """
    bound, block = hamiltonian.radius, recurrence.even.block
    growth = 8 * math.prod(block.shape) / _LEAST_OVERLAP
    products = math.ceil(math.log(growth) / (2 * math.acosh(_MARGIN)))
    hamiltonian.radius = hamiltonian.likely_radius
    while _MARGIN * hamiltonian.radius < bound:
        fill(recurrence.even, partial(noise, block, (0,)))
        recurrence.begin(hamiltonian, products)
        recurrence.take()
        overlaps, norm = recurrence.progress()
        if overlaps[-1, 0] <= norm:
            break
        hamiltonian.radius *= _RAISE
    hamiltonian.radius = min(bound, _MARGIN * hamiltonian.radius)


def as_numbers(values: Any, wanted: str, key: str) -> np.ndarray:
    numbers = real_rows(values, 1, wanted, key)[:, 0]
    if np.any(np.abs(numbers) > _LARGEST):
        raise InputError(f"must lie within ±{_LARGEST:g}, not {values!r:.60}", key)
    return numbers


def as_broadening(value: Any, key: str) -> float:
    require_real(value, key, positive=True)
    if not 1 / _LARGEST < value < _LARGEST:
        raise InputError(f"must be between 1e-30 and 1e30, not {value!r}", key)
    return float(value)


def as_range(values: Any, key: str) -> tuple[float, float]:
    ends = checked_range(values, key)
    as_numbers(ends, "two energies", key)
    return ends


class StaticCalculation(Calculation):
    """Its constructor checks the keys, and is quick. Then comes `examine`, and then `start`.

    All three are collective.
    """

    kind: ClassVar[str]
    #: The bytes that a rank will need, as far as can be foreseen.
    memory: float

    def __init__(self, setup: StaticSetup) -> None:
        self.setup, self.world = setup, setup.world
        self.findings = Findings(is_issued=self.world.is_root)
        self._attributes: dict[str, Any] = {}

    def examine(self, is_gathered: bool = False) -> None:
        """Refuse what cannot run or fit, and warn. `is_gathered`: each rank gets all results."""
        self._require_memory(is_gathered)
        self._attributes = self.setup.examine()
        self.findings.add(self.world.on_root(self._foreseen_warnings))

    @property
    def method(self) -> str:
        """The words after its kind, in the first line of a run."""
        return f"at order {self.setup.order}"

    def one_thread(self) -> AbstractContextManager[Any]:
        """Or each rank's BLAS would start a thread for every core of the node."""
        if self.world.size == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    @abstractmethod
    def start(self) -> None:
        """Allocate and compile."""

    @abstractmethod
    def work(self) -> str:
        """A line on what is to be done."""

    @abstractmethod
    def _require_memory(self, is_gathered: bool) -> None:
        """Set `memory`, or raise an InputError that says what would fit."""

    @abstractmethod
    def _foreseen_warnings(self) -> list[Any]:
        """For rank 0."""

    def attributes(self) -> dict[str, Any]:
        return self._attributes | {"calculation": self.kind} | self.findings.attributes()

    def in_memory(self) -> tuple[Arrays, Mapping[str, Any]]:
        """Do all of it. Every rank gets the datasets and the attributes of the results file."""
        self.examine(is_gathered=True)
        self.start()
        while self.step < self.target:
            self.advance(min(self.batch, self.target - self.step))
        datasets = self.results()
        datasets |= {name: each.gathered() for name, each in self.large_results(True).items()}
        ending = {"finished": True, "step": self.step, "target_step": self.target}
        return datasets, self.attributes() | ending
