"""What a scheme declares and does: it advances one valley's field on one rank's block."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.decomposition import Block

# Where each begins in the row of sums to which a kernel adds what it observes.
NORM, OVERLAP, ABSORBED, PROBES = 0, 1, 3, 7
_MARGIN = 32, 64  # ghost and spare rows and columns of a block, at the deepest automatic halo


@dataclass(frozen=True)
class Task:
    """What a propagator evolves. `dt` is in internal units; `probes` are global site indices."""

    sheet: Sheet
    block: Block
    valley: int
    dt: float
    probes: Sequence[tuple[int, int]] = ()
    halo_steps: int | None = None
    order: int = DEFAULT_ORDER  # for a scheme that has a choice
    tolerance: float = DEFAULT_TOLERANCE  # for a sheet that moves

    def own_probes(self) -> np.ndarray:
        """The number, local row and local column of each probe on this block: shape (n, 3)."""
        rows, columns = self.block.rows, self.block.columns
        own = [
            (number, i - rows.start, j - columns.start)
            for number, (i, j) in enumerate(self.probes)
            if i in rows and j in columns
        ]
        return np.array(own, np.int64).reshape(-1, 3)

    def cell_fields(
        self, offset: float, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[CellFields, bool]:
        """M and U for these cells, and whether the sheet has steps anywhere. Collective.

        A sheet without steps keeps its values at the centres, even where it jumps at a seam.
        """
        plain = CellFields(self.sheet, offset)
        with self.block.world.together():
            averaged = plain.averaged(rows, columns)
        has_steps = bool(self.block.world.max(averaged.has_steps))
        return averaged if has_steps else plain, has_steps


class Samples(NamedTuple):
    """This block's share of n samples; the sum over ranks is the sheet's.

    `norm` and `autocorrelation` (n,) are integrals, with the cell's area and √g. `probes`
    (n, probes, 2) is Ψ, and zero for the probes of other blocks. `absorbed` (n + 1, 4) is what the
    edges −x, +x, −y, +y took before each sample and, in the last row, after the last sample.
    `short_waves` (n, 2) is ⟨W⟩ and ⟨W²⟩ of the stencil's Wilson term, if the scheme has one.
    `time_error` (n,) is what the steps of a sheet that moves have added to Ψ; rank 0 has it all.
    """

    norm: np.ndarray
    autocorrelation: np.ndarray
    probes: np.ndarray
    absorbed: np.ndarray
    short_waves: np.ndarray | None = None
    time_error: np.ndarray | None = None


class Propagator(ABC):
    """Advances a field that holds the working state, in whatever basis suits the scheme.

    The working state at a site is a fixed linear map of Ψ at that site, whenever the step is a
    multiple of `step_multiple`. The constructor and `advance` are collective. `rows` are always
    local, as in `Block.slabs`.
    """

    #: The error of an energy falls with this power of the cell.
    order: int
    #: It stops, samples and absorbs only at the multiples of this many steps.
    step_multiple: ClassVar[int]
    #: It is fastest if asked for a multiple of this many steps at once.
    batch: ClassVar[int]
    #: How far a wave can move in one step, at most.
    cells_per_step: float
    #: The ghosts that its fields need on each side.
    halo: int
    is_unitary: ClassVar[bool]
    #: The memory that a probe takes, beside its samples.
    bytes_per_probe: ClassVar[int] = 0

    task: Task
    has_steps: bool  # in U or M
    compile_seconds: float = 0.0

    @abstractmethod
    def __init__(self, task: Task) -> None: ...

    @staticmethod
    def crossing_rate(sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> float:
        """One over the largest step that it can take on these sites."""
        raise NotImplementedError("a propagator defines this or `time_step`")

    @staticmethod
    def bytes_per_site(sheet: Sheet) -> float:
        """The memory of one valley: its state, its initial state and the tables."""
        raise NotImplementedError("a propagator defines this or `memory`")

    @classmethod
    def time_step(
        cls, sheet: Sheet, block: Block, valleys: Sequence[int], order: int, courant: float
    ) -> float:
        """`courant` times its largest step on the whole sheet, in internal units. Collective."""
        with block.world.together():
            rate = max(cls.crossing_rate(sheet, *sites) for sites in block.sites_by_slab())
        return courant / block.world.max(rate)

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, order: int) -> int:
        """The bytes of one valley on the largest block."""
        rows, columns = block.largest(0), block.largest(1)
        padded_sites = (rows + _MARGIN[0]) * min(columns + _MARGIN[1], 24 * columns)
        return int(cls.bytes_per_site(sheet) * padded_sites)

    @abstractmethod
    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        """Take `state` from `step` to `step + steps`, sampling at multiples of `sample_every`.

        `initial` is the state at t = 0, with zeros on its ghosts. A sample is taken on arrival,
        and inside the kernel, where it costs no further pass over memory.
        """

    def rewind(self) -> None:  # noqa: B027
        """Forget a trial: the state is the initial one again."""

    @property
    def sheet(self) -> Sheet:
        """As it is at the time of the state that was last asked for."""
        return self.task.sheet

    @property
    def layout(self) -> Layout:
        return Layout(self.task.block, self.halo)

    def to_working(self, rows: slice, spinor: np.ndarray) -> np.ndarray:
        """The working state of Ψ, by default Ψ itself. Both are of shape (2, rows, columns)."""
        return spinor

    def to_spinor(self, rows: slice, working: np.ndarray) -> np.ndarray:
        """The inverse of `to_working`."""
        return working


class Pace(NamedTuple):
    """Steps of `dt`, with an anchor at each multiple of `period` and every `span` steps on."""

    dt: float
    span: int
    period: int

    def anchors_around(self, step: int) -> tuple[int, int]:
        """The last one at or before `step`, and the next."""
        base = step - step % self.period
        anchor = step - (step - base) % self.span
        return anchor, min(anchor + self.span, base + self.period)


class ContinuousPropagator(Propagator):
    """One that is exact in time. Its steps only count samples, and a position may lie between two.

    The field that it advances holds the state at the last anchor of its `Pace`.
    """

    step_multiple = 1
    #: The most steps from one anchor to the next.
    longest_span: int
    #: The position at which `present` will next be called, if that is known. Only speed changes.
    next_look: float = math.inf

    @abstractmethod
    def attach(self, state: SpinorField, initial: SpinorField) -> None:
        """Take the fields that `advance` will be given. Collective."""

    @abstractmethod
    def set_pace(self, pace: Pace) -> None:
        """At step 0, or once a checkpoint has been read."""

    @abstractmethod
    def present(self, position: float) -> SpinorField:
        """The state, under a step beyond the last `advance`, until the next call. Collective."""

    @abstractmethod
    def initial_short_waves(self) -> np.ndarray:
        """Those of the sample at t = 0. Collective."""

    @abstractmethod
    def filtered_short_waves(
        self, position: float, centre: float, widths: Sequence[float]
    ) -> np.ndarray:
        """This block's share of ⟨φ|W|φ⟩, with φ = exp(−(H − centre)² / 4 width²) Ψ. Collective.

        It has a row for the present Ψ and one for the initial Ψ. The `widths` fall.
        """
