"""The choice of a conductivity's groups of ranks, and of the nodes that each holds at a time."""

import math
from collections.abc import Iterator
from dataclasses import replace

from parqlb.kinds.conductivity.plan import ConductivityPlan, Layout
from parqlb.methods.correlations import BATCH, SPAN
from parqlb.parallel.decomposition import can_split
from parqlb.parallel.groups import MOST_OVERHEAD, Division
from parqlb.parallel.memory import Node

# The nodes that are held at a time. Each block of them repeats three recurrences, but beyond 256
# nodes the products of matrices take half of the time, unless more still fit into 512 MB.
_AMPLE_BYTES, _AMPLE_NODES, _FEWEST_NODES = 2**29, 256, 4
_SPANS = range(BATCH, SPAN + 1, BATCH)


def node_of(plan: ConductivityPlan, division: Division) -> Node:
    """Return the fullest node, on which the idle ranks leave their room to the others."""
    return plan.node._replace(ranks=min(plan.node.ranks, division.groups * division.size))


def quickest(plan: ConductivityPlan) -> Layout:
    """Return the layout that ends soonest, or if none fits, the one that comes nearest to it.

    No layout may need more memory on a rank than one rank alone would, or much more work. So ranks
    rather stay idle than crowd the nodes out of memory.
    """
    alone = within(plan, Division(1, 1, 1))
    if plan.setup.world.size == 1:
        return alone
    most_bytes = plan.bytes_for(alone) if fits(plan, alone) else math.inf
    layouts = [within(plan, each, most_bytes) for each in _divisions(plan)]
    fitting = [each for each in layouts if fits(plan, each) and plan.bytes_for(each) <= most_bytes]
    if not fitting:
        return min(layouts, key=lambda each: plan.bytes_for(each) / node_of(plan, each[0]).room)
    yardstick = alone if fits(plan, alone) else min(fitting, key=plan.seconds)
    seconds, steps = plan.seconds(yardstick), plan.steps_of_a_job(yardstick.held)
    thrifty = (
        each
        for each in fitting
        if plan.seconds(each) <= MOST_OVERHEAD * seconds
        and plan.steps_of_a_job(each.held) <= MOST_OVERHEAD * steps
    )
    return min(thrifty, key=plan.wall_seconds)


def resuming(
    plan: ConductivityPlan, done: int, groups: int, held: int, share: float
) -> Layout | None:
    """Return a layout that goes on with a round in progress, unless a fresh start ends sooner.

    The round follows `done` jobs, and has taken that `share` of its steps.
    """
    left, ranks, shape = replace(plan, done=done), plan.setup.world.size, plan.setup.block.shape
    fresh = quickest(left)
    sizes = {*_ladder(ranks // groups), fresh.division.size}
    sizes = {size for size in sizes if groups * size <= ranks and can_split(shape, size)}
    layouts = [
        Layout(Division(ranks, groups, size), held, span)
        for size in sorted(sizes)
        for span in _SPANS
    ]

    def time(layout: Layout) -> float:
        return left.wall_seconds(layout) - share * left.seconds_of_a_round(layout)

    best = min((each for each in layouts if fits(plan, each)), key=time, default=None)
    return best if best and time(best) <= left.wall_seconds(fresh) else None


def within(plan: ConductivityPlan, division: Division, most_bytes: float = math.inf) -> Layout:
    """Return a division's quickest layout. Its vectors take up to half of the spare room."""
    if plan.diagonalises:
        return Layout(division)
    room, count = node_of(plan, division).room, plan.nodes.count
    ample = max(_AMPLE_NODES, _AMPLE_BYTES / (2 * plan.vector_bytes(division) * division.size))

    def with_span(span: int) -> Layout:
        rest = plan.bytes_for(Layout(division, 0, span))
        each = max(plan.bytes_for(Layout(division, 1, span)) - rest, 1)  # unless absurdly large
        spare = min((room - rest) / 2, most_bytes + 1 - rest)  # a byte more, against round-off
        most = int(max(_FEWEST_NODES, min(ample, spare / each)))
        return Layout(division, math.ceil(count / math.ceil(count / most)), span)

    plain, *longer = map(with_span, _SPANS)
    fitting = (each for each in longer if plan.bytes_for(each) <= min(room, most_bytes))
    return min([plain, *fitting], key=plan.seconds)


def fits(plan: ConductivityPlan, layout: Layout) -> bool:
    return plan.bytes_for(layout) <= node_of(plan, layout.division).room


def _divisions(plan: ConductivityPlan) -> Iterator[Division]:
    """Yield the divisions that are worth trying. None has more groups than its rounds need."""
    ranks, jobs = plan.setup.world.size, max(plan.jobs - plan.done, 1)
    for size in [1] if plan.diagonalises else _ladder(ranks):
        if can_split(plan.setup.block.shape, size):
            rounds = {-(-jobs // groups) for groups in _ladder(min(ranks // size, jobs))}
            yield from (Division(ranks, -(-jobs // each), size) for each in sorted(rounds))


def _ladder(most: int) -> list[int]:
    """Return the large fractions of a number, and the round numbers up to it."""
    fractions = {most // parts for parts in range(1, 17)}
    round_ones = {m * 2**n for m in range(1, 8) for n in range(most.bit_length())}
    return sorted(each for each in fractions | round_ones if 0 < each <= most)
