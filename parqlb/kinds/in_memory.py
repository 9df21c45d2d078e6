"""A script's call of a static kind runs it in memory, and gives every rank the results."""

from typing import Any

from parqlb.accuracy.request import Request
from parqlb.arguments import require_type
from parqlb.kinds import KINDS
from parqlb.kinds.agreement import require_agreement
from parqlb.kinds.study import planned
from parqlb.kinds.trials import Problem
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.world import get_world


def calculate(
    kind: str,
    /,
    sheet: Sheet,
    valley: str,
    comm: Any,
    order: int = DEFAULT_ORDER,
    accuracy: float | None = None,
    k_grid: Any = None,
    verify: bool = True,
    k_max: Any = None,
    wilson: float | None = None,
    precision: str | None = None,
    **keys: Any,
) -> Any:
    """Return the kind's results on every rank. The `keys` are those of its section. Collective."""
    world, shared = get_world(comm), {"run.kind": kind, "run.valley": valley, "model.order": order}
    shared |= {"run.accuracy": accuracy, "run.k_grid": k_grid, "run.verify": verify}
    shared |= {"model.k_max": k_max, "model.wilson": wilson, "run.precision": precision}
    require_agreement(world, sheet, shared | {f"{kind}.{name}": keys[name] for name in keys})
    require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
    sheet.ask_about_units(keys)
    asked = Request(accuracy, k_grid, verify, k_max=k_max, wilson=wilson, precision=precision)
    request = asked.completed(sheet.lattice.left_out, KINDS[kind].takes_k_grid)
    run = planned(Problem(kind, sheet, valley, order, request, keys), world)
    datasets, attributes = run.in_memory()
    return KINDS[kind].results_class().of(datasets, attributes, run.setup.sheet)
