"""The search for the key at fault when a calculation lacks memory, and for a value that fits."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from parqlb.errors import InputError
from parqlb.parallel.memory import Node

#: The share of the memory that a suggested value may fill, since it is printed with few digits.
HEADROOM = 0.9
# The size of an ordinary run, from the larger decks of the gallery. These only decide which key a
# refusal names, since memory is a product of several requests and any of them could be cut.
USUAL_COUNT, USUAL_MAPS, USUAL_SITES = 100, 10, 1e6
USUAL_SHARPNESS = 1e3  # the spectrum's radius over the broadening
USUAL_RADIUS = 10.0  # of the spectrum, times a cell; the stencil alone gives about 4


class Remedy(NamedTuple):
    """A key of which less could be asked. The functions take the share that is still asked."""

    key: str
    excess: float  # the request over an ordinary one
    memory: Callable[[float], float]  # bytes on a rank
    text: Callable[[float], str]  # names the value, and is followed by "would fit"


def most_excessive(remedies: Iterable[Remedy]) -> list[Remedy]:
    """Return the remedies in order, from the most unusual request down."""
    return sorted(remedies, key=lambda remedy: -remedy.excess)


def require_memory(node: Node, needed: float, remedies: Iterable[Remedy]) -> None:
    """Refuse a run that does not fit, naming the most excessive request that can be cut to fit."""
    if needed <= node.room:
        return
    lack, ranked = f"this run {node.lack(needed)}", most_excessive(remedies)
    # A key with an ordinary value is not at fault, even if an absurd one would make the run fit.
    for remedy in (each for each in ranked if each.excess >= min(1, ranked[0].excess / 100)):
        share = largest_that_fits(lambda s, of=remedy: of.memory(s) <= HEADROOM * node.room)
        if share:
            raise InputError(f"{lack}. {remedy.text(share)} would fit", remedy.key)
    first, second = (remedy.key for remedy in ranked[:2])
    raise InputError(f"{lack}. No value of this key alone would fit: change {second} too", first)


def fewer(
    key: str, count: int, things: str, memory: Callable[[int], float], usual: int = USUAL_COUNT
) -> Remedy:
    """Return the remedy for a list that is too long. `memory` takes the number that is left."""

    def left(share: float) -> int:
        return min(count, max(1, int(share * count)))

    return Remedy(
        key,
        count / usual,
        lambda share: memory(left(share)),
        lambda share: f"{left(share):,} of the {count:,} {things}",
    )


def largest_that_fits(fits: Callable[..., bool]) -> float:
    """Return the largest share of a request that fits, by bisection, or 0 if none does."""
    low, high = 1e-70, 1.0
    if not fits(low):
        return 0.0
    for _ in range(18):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
