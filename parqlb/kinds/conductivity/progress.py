"""How far a conductivity has come, and how it goes on from a file on any other ranks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.kinds.conductivity.layout import fits, node_of, quickest, resuming, within
from parqlb.kinds.conductivity.plan import ConductivityPlan, Layout
from parqlb.kinds.conductivity.sums import NAMES, OPEN
from parqlb.kinds.conductivity.traces import ExactTraces, KuboTraces
from parqlb.kinds.conductivity.vector_traces import OVERLAPS, RECORD, Round, VectorTraces
from parqlb.methods.correlations import BATCH
from parqlb.methods.kubo import GENEROUS, Grading
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import Saved


class Progress:
    """The `plan` of a run, its `layout` on the ranks, and from its `start` on its `traces`.

    A part of a vector counts as `unit` steps. That is one if its jobs are short, and else the steps
    that they took in the first job of the run. Methods are collective.
    """

    plan: ConductivityPlan
    layout: Layout
    unit: int
    traces: KuboTraces

    def __init__(self, plan: ConductivityPlan) -> None:
        self._use(plan, quickest(plan))
        #: While a checkpoint is being read, the datasets that it lacks.
        self._absent: tuple[str, ...] | None = None

    def start(self) -> None:
        """Make the operators, and fit the plan to their spectrum."""
        self.traces = self._new_traces(self.layout)
        centre, radius = self.traces.spectrum()
        plan = replace(self.plan, centre=centre, radius=radius)
        if plan.diagonalises != self.plan.diagonalises:  # only at the very edge of the memory
            self._use(plan, quickest(plan))
            return self.start()
        self._use(plan, within(plan, self.layout.division))
        return self.traces.begin(plan, self.layout, self.unit)

    @property
    def paces(self) -> tuple[int, int]:
        """The steps in which all groups get on, and those that are best taken at once."""
        plan, layout = self.plan, self.layout
        if plan.is_long:
            of_all = layout.division.groups * self.unit
            steps = max(1, round(of_all / (plan.valleys * plan.steps_of_a_job(layout.held))))
            return steps, steps * layout.span // BATCH
        steps = self.unit * plan.parts_at_once(layout) * (plan.vectors if plan.diagonalises else 1)
        return steps, steps

    @property
    def vectors(self) -> int:
        """The number of finished vectors."""
        return self.traces.vectors

    def attributes(self) -> dict[str, Any]:
        plan, traces = self.plan, self.traces
        present = traces.saved_round if isinstance(traces, VectorTraces) else Round()
        sizes = self.unit, plan.valleys, self.layout.division.groups
        return {
            "vectors": self.vectors,
            "planned_for": np.array([*plan.window, plan.radius]),
            "grading": np.array(plan.grading),
            "held": self.layout.held,
            "rounds": np.array([*sizes, *present, traces.has_open_sums]),
        }

    def adopt(self, attributes: Mapping[str, Any], step: int) -> int:
        """Take over an earlier run's nodes and steps, and its groups if their round can go on.

        Return the `step` if the present sums are kept, as they are beside the results, or else 0.
        """
        is_checkpoint, self._absent = "finished" not in attributes, None
        now, (low, high, radius) = self.plan, attributes["planned_for"].tolist()
        grading = Grading(*map(float, attributes.get("grading", GENEROUS)))
        plan = replace(self.plan, window=(low, high), radius=radius, grading=grading)
        unit, groups, saved = _read(plan, attributes)
        is_same = (plan.window, radius, grading) == (now.window, now.radius, now.grading)
        if step and not is_checkpoint and is_same and unit == self.unit:
            return step
        layout, held = None, int(attributes["held"])
        if is_checkpoint and saved.begun:
            layout = resuming(
                plan, saved.done, groups, held, saved.steps / plan.steps_of_a_job(held)
            )
        self._saved = saved if layout else Round(saved.done)
        layout = layout or quickest(replace(plan, done=saved.done))
        if not fits(plan, layout):
            lack = node_of(plan, layout.division).lack(plan.bytes_for(layout))
            raise InputError(
                f"to go on as it began, this run {lack}. Resume it with as much memory as it had, "
                "or begin again with --overwrite"
            )
        is_other = (layout.division, plan.diagonalises) != (self.layout[0], self.plan.diagonalises)
        self.plan, self.layout, self.unit = plan, layout, unit
        if is_other:
            self.traces = self._new_traces(layout)
        self.traces.begin(plan, layout, unit)
        if is_checkpoint and isinstance(self.traces, VectorTraces):
            self.traces.round = self._saved
        if is_checkpoint and "rounds" in attributes:
            self._absent = () if attributes["rounds"][-1] else (NAMES[OPEN],)
        elif is_checkpoint:
            self._absent = *NAMES, OVERLAPS, RECORD
        return 0

    def fields(self) -> dict[str, Saved]:
        """Return the arrays of a checkpoint: of the one that is being read, or else of the next."""
        traces, absent = self.traces, self._absent
        found: dict[str, Saved] = dict(traces.sums().saved())
        if isinstance(traces, VectorTraces):
            present = traces.saved_round if absent is None else traces.round
            found |= traces.fields_of_round() if present.begun else {}
        if absent is None:
            absent = () if traces.has_open_sums else (NAMES[OPEN],)
        return {name: each for name, each in found.items() if name not in absent}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> int:
        """Go on from the checkpoint that was adopted, and return the step that it leaves."""
        traces, saved, plan = self.traces, self._saved, self.plan
        self._absent = None
        traces.restore_sums(history)
        if isinstance(traces, ExactTraces):
            traces.parts = plan.setup.world.broadcast(int(history.get("exact_parts", [0])[0]))
            return step
        assert isinstance(traces, VectorTraces)
        traces.round = saved
        if saved.done == self.vectors * plan.jobs_of_a_vector:
            traces.sums().forget_open()
        if "rounds" not in attributes and attributes["held"]:
            traces.take_over_released(history)
        traces.resume()
        first, second = (jobs * self.unit // plan.valleys for jobs in (saved.done, saved.done + 1))
        return step if saved.begun or first <= step < second else first

    def recover(self, results: Mapping[str, Any]) -> None:
        """Go on from the whole vectors of the results."""
        self.traces.restore_sums(results)

    def _use(self, plan: ConductivityPlan, layout: Layout) -> None:
        self.plan, self.layout = plan, layout
        self.unit = plan.valleys * plan.steps_of_a_job(layout.held) if plan.is_long else 1

    def _new_traces(self, layout: Layout) -> KuboTraces:
        kind = ExactTraces if self.plan.diagonalises else VectorTraces
        return kind(self.plan, layout.division)


def _read(plan: ConductivityPlan, attributes: Mapping[str, Any]) -> tuple[int, int, Round]:
    """Return the steps of a part in a file of the run, its number of groups, and its round."""
    if "rounds" in attributes:
        unit, valleys, groups, done, begun, steps, _ = attributes["rounds"].tolist()
    else:  # before ranks formed groups, a step was a whole part or else one of a single group
        held, valleys, groups = int(attributes["held"]), len(plan.setup.valleys), 1
        of_job = plan.steps_of_a_job(held)
        unit = valleys * of_job if held else 1
        done, steps = divmod(int(attributes["step"]) * valleys * of_job // unit, of_job)
        begun = int(steps > 0)
    if plan.diagonalises:
        return unit, groups, Round()
    whole = int(attributes["vectors"])
    # With another number of vectors, time reversal may now spare a valley, or no longer do so.
    if valleys != plan.valleys or not whole * plan.jobs_of_a_vector <= done < plan.jobs:
        return unit, groups, Round(whole * plan.jobs_of_a_vector)
    return unit, groups, Round(done, min(begun, plan.jobs - done), steps)
