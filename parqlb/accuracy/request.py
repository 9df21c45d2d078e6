"""What a user asks of a run's accuracy, and what a calculation needs in order to give it."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, NamedTuple

from parqlb.arguments import MOST_VALUES, require_real
from parqlb.errors import InputError
from parqlb.operators.stencil import (
    DOUBLE,
    SINGLE,
    WILSON,
    Stencil,
    checked_k_max,
    require_order,
    require_wilson,
)

ACCURACY_KEY, K_GRID_KEY = "run.accuracy", "run.k_grid"
#: The keys whose values a run can choose for itself.
CHOOSABLE = ("nx", "ny", "k_grid")
#: Those of the stencil, which it chooses along with nx.
OF_STENCIL = ("k_max", "wilson", "precision")
PRECISIONS = DOUBLE, SINGLE, "auto"

KGrid = tuple[int, int] | Literal["auto"]


@dataclass(frozen=True)
class Request:
    """The keys that concern the accuracy. Each that is None has its default."""

    accuracy: float | None = None
    k_grid: KGrid | None = None
    verify: bool = True
    #: Those of `CHOOSABLE` that the run has chosen or is to choose. Their errors are stated.
    chosen: tuple[str, ...] = ()
    #: Whether the on-site fields are filtered to the grid, and v and 𝒜. No key sets these.
    filters_fields: bool = False
    filters_kinetics: bool = False
    #: The keys of the stencil, which a run that chooses its grid chooses too if they are None.
    k_max: tuple[float, float] | None = None
    wilson: float | None = None
    precision: str | None = None

    def __post_init__(self) -> None:
        if self.accuracy is not None:
            require_real(self.accuracy, ACCURACY_KEY, positive=True)
            if self.accuracy >= 1:
                message = f"is a share of the result, such as 0.01 for 1%, not {self.accuracy:g}"
                raise InputError(message, ACCURACY_KEY)
        if not isinstance(self.verify, bool):
            raise InputError(f"must be True or False, not {self.verify!r:.60}", "run.verify")
        object.__setattr__(self, "k_grid", _checked_k_grid(self.k_grid))
        if self.k_max is not None:
            object.__setattr__(self, "k_max", checked_k_max(self.k_max))
        if self.wilson is not None:
            require_wilson(self.wilson)
        if not (self.precision is None or str(self.precision) in PRECISIONS):
            message = f"must be one of {', '.join(PRECISIONS)}, not {self.precision!r:.60}"
            raise InputError(message, "run.precision")

    def stencil(self, order: int) -> Stencil:
        """Return the stencil of an order. What has not been given or chosen is Taylor's."""
        require_order(order)
        precision = SINGLE if self.precision == SINGLE else DOUBLE
        return Stencil(int(order), self.k_max or (0.0, 0.0), self.wilson or WILSON, precision)

    def open_stencil(self, left_out: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names of the stencil's keys that are to be chosen if a grid is `left_out`."""
        open_values = ("auto", None) if "nx" in left_out else ("auto",)
        return tuple(name for name in OF_STENCIL if getattr(self, name) in open_values)

    def choosing(self, left_out: tuple[str, ...], stencil: Stencil) -> "Request":
        """Return it with the values of a stencil in the keys that are to be chosen."""
        return replace(self, **{n: getattr(stencil, n) for n in self.open_stencil(left_out)})

    def completed(self, left_out: tuple[str, ...], takes_k_grid: bool) -> "Request":
        """Return it with the default momenta, and with what is `left_out` among the `chosen`."""
        k_grid = self.k_grid or ("auto" if takes_k_grid and "nx" in left_out else None)
        names = {*self.chosen, *left_out, "k_grid" if k_grid == "auto" else ""}
        return replace(self, k_grid=k_grid, chosen=tuple(n for n in CHOOSABLE if n in names))

    @property
    def chooses_grid(self) -> bool:
        return "nx" in self.chosen or "ny" in self.chosen

    @property
    def chooses_momenta(self) -> bool:
        return "k_grid" in self.chosen


class Demand(NamedTuple):
    """What a calculation asks of the grid and of the Bloch momenta, in internal units."""

    #: The lowest and the highest energy whose states matter.
    ends: tuple[float, float]
    #: An error that is a share a of the result allows a level to be off by a times this energy.
    energy: float
    #: The least accuracy that the method can give on any grid.
    least_accuracy: float
    #: The lengths that one Bloch momentum stands for along x and y, if it averages over them.
    periods: tuple[float, float] | None = None
    #: The momenta with which `k_grid = auto` begins.
    fewest_momenta: tuple[int, int] = (1, 1)
    #: The names of the readings that belong to one object in the box, and not to the box.
    local: tuple[str, ...] = ()
    #: Whether its method can do with products in single precision.
    takes_single: bool = False
    #: How far beyond the ends a whole band of states would still be felt.
    tail: float = 0.0
    #: The factor by which fitted taps may seem to miss the accuracy on a large sheet's first grid.
    leeway: float = 1.0


def _checked_k_grid(value: Any) -> KGrid | None:
    if value is None:
        return None
    if isinstance(value, str) and value == "auto":
        return "auto"
    counts = tuple(value) if hasattr(value, "__iter__") else (value, value)
    if len(counts) != 2 or not all(isinstance(n, Integral) and int(n) >= 1 for n in counts):
        message = f"must be auto, or two whole numbers from 1 up such as 4, 4, not {value!r:.60}"
        raise InputError(message, K_GRID_KEY)
    if int(counts[0]) * int(counts[1]) > MOST_VALUES:
        raise InputError(f"may have {MOST_VALUES:,} momenta at most", K_GRID_KEY)
    return int(counts[0]), int(counts[1])
