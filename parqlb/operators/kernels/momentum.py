"""The tables at another Bloch momentum, from those at one, with no field evaluated again.

A momentum adds the same phase θ to all links along an axis, and so turns that axis's G by e^(iθn)
on its n-th line of sites. A single column has no links along y. There H is linear in k_y.
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.model.fields import plus
from parqlb.model.lattice import Lattice
from parqlb.operators.backend import moved_to
from parqlb.operators.field import Layout
from parqlb.operators.hamiltonian import Bounds, Extremes, Hamiltonian
from parqlb.operators.kernels.tables import Filling, Table, Tables, zeros_like

Pair = tuple[Tables, Tables]  # of H and of Wilson's term, which share their G


def with_turned_links(tables: Pair, layout: Layout, lattice: Lattice, step: np.ndarray) -> Pair:
    """Return the tables after the momentum has grown by `step`, in Cartesian components."""
    per_link = step @ np.array(lattice.cartesian(*np.diag([lattice.dx, lattice.dy])))
    columns = np.arange(layout.width) + (layout.global_columns()[0] - layout.filled_columns.start)
    lines = layout.global_rows()[:, None], columns[None]
    of_h: list[Any] = list(tables[0])
    of_wilson: list[Any] = list(tables[1])
    for k, axis in enumerate(layout.axes):
        if (term := of_h[k]) is not None and per_link[axis]:
            angles = per_link[axis] * lines[k]
            up = _turned(term.up, angles, layout)
            down = up if term.down is term.up else _turned(term.down, angles, layout)
            for each in (of_h, of_wilson):
                each[k] = each[k]._replace(up=up, down=down)
    return Tables(*of_h), Tables(*of_wilson)


def _turned(table: Table, angles: np.ndarray, layout: Layout) -> np.ndarray:
    """Return a table times e^(i angles). The angles have a row or a column of the padded arrays."""
    table = np.array([[1.0, 0.0]]) if table is None else table
    old = np.atleast_3d(table if table.strides[0] else table[:1])
    rows, columns = np.broadcast_shapes(old[:, 0].shape, angles.shape)
    new, cos, sin = aligned_zeros((rows, 2, columns), layout.dtype), np.cos(angles), np.sin(angles)
    for slab in layout.slabs() if rows > 1 else [slice(None)]:
        at, c, s = (part[slab] if len(part) > 1 else part for part in (old, cos, sin))
        new[slab, 0], new[slab, 1] = at[:, 0] * c - at[:, 1] * s, at[:, 0] * s + at[:, 1] * c
    new = new if columns > 1 else new[:, :, 0]
    return np.broadcast_to(new, (layout.height, *new.shape[1:]))


class Column:
    """The on-site part of a single column, and its slope in k_y. All methods are collective."""

    def __init__(self, hamiltonian: Hamiltonian, layout: Layout) -> None:
        self._hamiltonian, self._layout = hamiltonian, layout
        sites, sheet = (layout.global_sites(0), layout.global_sites(1)), hamiltonian.sheet
        (kx, ky), cell = sheet.bloch_momentum, sheet.lattice.dx
        with layout.block.world.together():
            self._roots, self._local = hamiltonian.roots(*sites), hamiltonian.local(*sites)
            further = moved_to(hamiltonian, kx, ky + 1 / cell).local(*sites).lower
        self._slopes = [(b - a) * cell for a, b in zip(self._local.lower, further, strict=True)]

    def after(self, step: float, tables: Pair, centre: float) -> tuple[Pair, Bounds]:
        """Return the tables and the bounds about `centre`, after k_y has grown by `step`."""
        hamiltonian, world = self._hamiltonian, self._layout.block.world
        real, imaginary = map(plus, self._local.lower, (step * each for each in self._slopes))
        (lower := Filling(self._layout)).put(slice(None), real, imaginary)
        here = Extremes.of(self._roots, self._local._replace(lower=(real, imaginary)))
        extremes = Extremes(*world.maxima(np.array(here)))
        bounds = extremes.bounds(hamiltonian.sheet.lattice, hamiltonian.stencil).about(centre)
        of_h, of_wilson = tables
        pair = of_h._replace(lower=lower.table), of_wilson._replace(lower=zeros_like(lower.table))
        return pair, world.broadcast(bounds)
