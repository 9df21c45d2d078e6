"""Run a kind of calculation in memory, for the function that a script calls."""

from typing import Any

from parqlb.kinds import calculation_class, results_from
from parqlb.kinds.agreement import require_agreement
from parqlb.kinds.static import StaticSetup
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import get_world


def calculate(kind: str, sheet: Sheet, valley: str, order: int, comm: Any, **keys: Any) -> Any:
    world, shared = get_world(comm), {"run.kind": kind, "run.valley": valley, "model.order": order}
    require_agreement(world, sheet, shared | {f"{kind}.{name}": keys[name] for name in keys})
    setup = StaticSetup(sheet, world, valley, order)
    datasets, attributes = calculation_class(kind)(setup, **keys).in_memory()
    return results_from(datasets, attributes, setup.sheet)
