"""Rank 0 looks at the whole sheet for the ladder of grids, and tells the other ranks."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import TypeVar

from parqlb.accuracy.roughness import Cells, Roughness
from parqlb.model.lattice import PROVISIONAL_SITES
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import World

T = TypeVar("T")
Shape = tuple[int, int]


def provisional(sheet: Sheet) -> Sheet:
    """Return the sheet on the grid that one has without nx and ny, so that no choice changes it."""
    return sheet.on_grid(PROVISIONAL_SITES, PROVISIONAL_SITES if sheet.lattice.ny > 1 else 1)


class SheetSurvey:
    """The `Roughness` of a sheet on any grid. All methods are collective."""

    def __init__(self, sheet: Sheet, world: World, momentum: float, tolerance: float) -> None:
        self._sheet, self._world, self._scales = sheet, world, (momentum, tolerance)
        self._ask = cache(self._ask_root)

    @cached_property
    def varies(self) -> tuple[bool, ...]:
        return self._world.on_root(lambda: self._roughness.varies)

    def order(self, shape: Shape) -> float:
        return self._ask(Roughness.order, shape)

    def is_singular(self, shape: Shape) -> bool:
        return self._ask(Roughness.is_singular, shape)

    def has_singular_term(self, shape: Shape) -> bool:
        return self._ask(Roughness.has_singular_term, shape)

    def has_singular_kinetics(self, shape: Shape) -> bool:
        return self._ask(Roughness.has_singular_kinetics, shape)

    def cause(self, shape: Shape) -> tuple[str, str] | None:
        return self._ask(Roughness.cause, shape)

    def seeing_all(self, shape: Shape) -> Shape:
        """Return this grid, or a finer one if a feature could hide between its sites."""
        while self._ask(Roughness.hides_detail, shape):
            nx, ny = (n + n // 2 * varies for n, varies in zip(shape, self.varies, strict=True))
            shape = nx, ny
        return shape

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self._sheet, *self._scales)

    def _ask_root(self, question: Callable[[Roughness, Cells], T], shape: Shape) -> T:
        lattice = self._sheet.lattice
        cells = lattice.lx / shape[0], lattice.ly / shape[1] if shape[1] > 1 else 0.0
        return self._world.on_root(lambda: question(self._roughness, cells))
