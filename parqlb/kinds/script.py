"""Run a static kind in memory, for the function that a script calls."""

from typing import Any

from parqlb.kinds import KINDS
from parqlb.kinds.agreement import require_agreement
from parqlb.kinds.static import StaticSetup
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.world import get_world


def calculate(
    kind: str, /, sheet: Sheet, valley: str, comm: Any, order: int = DEFAULT_ORDER, **keys: Any
) -> Any:
    """Return the kind's results on every rank. The `keys` are those of its section. Collective."""
    world, shared = get_world(comm), {"run.kind": kind, "run.valley": valley, "model.order": order}
    require_agreement(world, sheet, shared | {f"{kind}.{name}": keys[name] for name in keys})
    setup = StaticSetup(sheet, world, valley, order)
    datasets, attributes = KINDS[kind].calculation_class()(setup, **keys).in_memory()
    return KINDS[kind].results_from(datasets, attributes, setup.sheet)
