"""The cheapest grid and step that reach an error, found in the same way for each code."""

import itertools
import math
from collections.abc import Callable

Setting = tuple[int, int, int]  # nx, ny, steps
Rungs = tuple[int, ...]

# Even sizes with small factors, about 9% apart, from 16 to 1920.
SIZES = [base * 2**power for power in range(1, 8) for base in range(8, 16)]
_CHEAP = 5e6  # site updates; a run this short can be tried a few hundred times


def cheapest(
    error_of: Callable[[Setting], float],
    fewest_steps: Callable[[int, int], int],
    cell_steps: Callable[[int, int], int],
    target: float,
    largest: int = SIZES[-1],
) -> Setting | None:
    """The least nx × ny × steps found with an error of at most `target`, which is a local search.

    It goes up the square grids, to `largest`, with `cell_steps(nx, ny)` steps. Then it changes nx,
    ny and the steps by a rung each (up to three, for short runs) in every combination, until no
    such neighbour is cheaper. The steps rise by 10% a rung from `fewest_steps(nx, ny)`. `error_of`
    should remember its answers.
    """

    def setting(rungs: Rungs) -> Setting:
        nx, ny = SIZES[rungs[0]], SIZES[rungs[1]]
        fewest = fewest_steps(nx, ny)
        return nx, ny, max(fewest + 2 * rungs[2], 2 * round(fewest * 1.1 ** rungs[2] / 2))

    def cost(rungs: Rungs) -> int:
        return math.prod(setting(rungs))

    def reaches(rungs: Rungs) -> bool:
        return error_of(setting(rungs)) <= target

    def square(rung: int) -> Rungs:
        choices = ((rung, rung, step_rung) for step_rung in itertools.count())
        return next(r for r in choices if setting(r)[2] >= cell_steps(SIZES[rung], SIZES[rung]))

    best = next(filter(reaches, map(square, range(SIZES.index(largest) + 1))), None)
    if best is None:
        return None
    while True:
        reach = 3 if cost(best) < _CHEAP else 1
        around = itertools.product(*(range(rung - reach, rung + reach + 1) for rung in best))
        allowed = (r for r in around if min(r) >= 0 and max(r[:2]) < len(SIZES))
        cheaper = sorted((r for r in allowed if cost(r) < cost(best)), key=cost)
        better = next(filter(reaches, cheaper), None)
        if better is None:
            return setting(best)
        best = better
