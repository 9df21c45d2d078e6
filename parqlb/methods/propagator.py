"""A propagator is a scheme at work: it advances one valley in time, on one rank's block."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.hamiltonian import averaged_cells
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block

# A kernel adds what it observes to a row of sums. These are the places at which each part begins.
NORM, OVERLAP, ABSORBED, PROBES = 0, 1, 3, 7
_USUAL_STENCIL = Stencil()
_MARGIN = 32, 64  # ghost and spare rows and columns of a block, at the deepest automatic halo


@dataclass(frozen=True)
class Task:
    """The problem that a propagator is given. `dt` is in internal units, and `probes` are sites."""

    sheet: Sheet
    block: Block
    valley: int
    dt: float
    probes: Sequence[tuple[int, int]] = ()
    halo_steps: int | None = None
    stencil: Stencil = _USUAL_STENCIL  # for the scheme that has one
    tolerance: float = DEFAULT_TOLERANCE  # for a sheet that moves
    filters_fields: bool = False  # for the stencil; see model/low_pass.py

    def own_probes(self) -> np.ndarray:
        """Return the number, the local row and the local column of each probe on this block."""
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
        """Return M and U for these cells, and whether the sheet has steps. This is collective."""
        plain = CellFields(self.sheet, offset)
        averaged = averaged_cells(plain, self.block.world, rows, columns)
        return averaged or plain, averaged is not None


class Samples(NamedTuple):
    """This block's share of n samples; the sum over ranks is the sheet's.

    `norm` and `autocorrelation` (n,) are integrals, with the cell's area and √g. `probes`
    (n, probes, 2) is Ψ, and zero for the probes of other blocks. `absorbed` (n + 1, 4) is what the
    edges −x, +x, −y, +y took before each sample and, in the last row, after the last sample.
    `short_waves` (n, 2) is ⟨W⟩ and ⟨W²⟩ of the stencil's Wilson term, if the scheme has one.
    `time_error` (n,) is what the steps of a sheet that moves have added to Ψ; rank 0 has it all.
    `integrals` (n, ...) are those of states/integrals.py, if the scheme took them on its way.
    """

    norm: np.ndarray
    autocorrelation: np.ndarray
    probes: np.ndarray
    absorbed: np.ndarray
    short_waves: np.ndarray | None = None
    time_error: np.ndarray | None = None
    integrals: np.ndarray | None = None


class Propagator(ABC):
    """A scheme advances a field that holds the working state, in whatever basis suits it.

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
    def check_terms(sheet: Sheet) -> None:
        """Refuse an on-site term that the scheme cannot take. By default it takes only U and M."""
        for term in sheet.further_terms:
            raise InputError("needs model.scheme = chebyshev, or another run.kind", term.key)

    @staticmethod
    def crossing_rate(sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> float:
        """Return one over the largest step that the scheme can take on these sites."""
        raise NotImplementedError("a propagator defines this or `time_step`")

    @staticmethod
    def bytes_per_site(sheet: Sheet) -> float:
        """Return one valley's memory for each site: the state, the initial state and the tables."""
        raise NotImplementedError("a propagator defines this or `memory`")

    @classmethod
    def time_step(
        cls, sheet: Sheet, block: Block, valleys: Sequence[int], stencil: Stencil, courant: float
    ) -> float:
        """Return `courant` times the largest step, in internal units. The call is collective."""
        with block.world.together():
            rate = max(cls.crossing_rate(sheet, *sites) for sites in block.sites_by_slab())
        return courant / block.world.max(rate)

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, stencil: Stencil) -> int:
        """Return the bytes that one valley takes on the largest block."""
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
        """The sheet as it is at the time of the state that was last asked for."""
        return self.task.sheet

    @property
    def layout(self) -> Layout:
        return Layout(self.task.block, self.halo)

    def to_working(self, rows: slice, spinor: np.ndarray) -> np.ndarray:
        """Return the working state of Ψ on some rows, which by default is Ψ itself."""
        return spinor

    def to_spinor(self, rows: slice, working: np.ndarray) -> np.ndarray:
        """Return Ψ from the working state on some rows."""
        return working


class Pace(NamedTuple):
    """The steps of `dt` at which a `ContinuousPropagator` moves its stored state: its anchors.

    There is one at each multiple of `period`, and one every `span` steps from there. The state
    moves to an anchor `lead` steps before the run gets there.
    """

    dt: float
    span: int
    period: int
    lead: int = 0

    def anchors_around(self, step: int) -> tuple[int, int]:
        """Return the anchor whose state is stored at this step, and the next one."""
        step += self.lead
        base = step - step % self.period
        anchor = step - (step - base) % self.span
        return anchor, min(anchor + self.span, base + self.period)


class ContinuousPropagator(Propagator):
    """A propagator that is exact in time, so that it can stop between its steps.

    Its steps only count the samples. The field that it advances holds the state at an anchor
    of its `Pace`. All its methods but `set_pace` are collective.
    """

    step_multiple = 1
    #: The most steps from one anchor to the next.
    longest_span: int
    #: The position at which `present` will next be called, if that is known. Only speed changes.
    next_look: float = math.inf

    @abstractmethod
    def attach(self, state: SpinorField, initial: SpinorField) -> None:
        """Take the fields that `advance` will be given."""

    @abstractmethod
    def set_pace(self, pace: Pace) -> None:
        """Fix the anchors, at step 0 or once a checkpoint has been read."""

    @abstractmethod
    def present(self, position: float) -> SpinorField:
        """Return the state up to a step beyond the last `advance`. It holds until the next call."""

    @abstractmethod
    def initial_short_waves(self) -> np.ndarray:
        """Return the `short_waves` of the sample at t = 0."""

    @abstractmethod
    def filtered_short_waves(
        self, position: float, centre: float, widths: Sequence[float]
    ) -> np.ndarray:
        """Return this block's share of ⟨W⟩ and ⟨W²⟩ in φ = exp(−(H − centre)² / 4 width²) Ψ.

        Its shape is (2, widths, 2), for the present and the initial Ψ. The `widths` fall.
        """
