"""How far each kernel is from the processor's limits: its FMA peak, and the copy limit.

Flops and bytes are counted from the kernels' sources, for the own grid points alone. The bytes are
those of the fields and tables, as if every update read and wrote them once in main memory. So a
kernel passes the copy limit where the cache serves it.
"""

import warnings
from typing import Any

import numba
import numpy as np

from benchmarks.cases import deck_of
from benchmarks.timing import Trial, rates
from benchmarks.workers import copy_trial, simulation_of, stepping_trial
from parqlb import Lattice, Sheet
from parqlb.compiler.vectors import address, fma, inlined, lanes_of, load, total
from parqlb.deck import read_deck
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelBackend
from parqlb.operators.kernels.tables import table_numbers_per_site
from parqlb.operators.stencil import DOUBLE, SINGLE, Stencil
from parqlb.operators.vectors import ALL_ROWS, noise, whole_block

_SIDES = 128, 1536  # in the cache, and far beyond it
_UPDATES, _ROUNDS = 1e7, 5  # in a trial of the stencil; a lattice Boltzmann step is cheaper
_ORDER = 12
# On each of two axes, four planes are convolved, and take 16 flops to be mixed and scaled. The
# on-site terms take 8, and the two moments 16. G and G† take 24 more on each axis.
_FLAT_FLOPS = 2 * (4 * (2 * _ORDER + 1) + 16) + 8 + 16
_GENERAL_FLOPS = _FLAT_FLOPS + 2 * 24
# A step of `unitary` has four complex products and three rotations. A half-step of `paper` finds
# its matrix, collides, crosses and streams.
_SCHEMES = {
    "unitary": ("general", 4 * 6 + 3 * 12, 1),
    "paper": ("paper eggbox", 2 * (44 + 33 + 25 + 19), 2),
}  # the case, the flops, and the passes over the state

Counted = tuple[Trial, float, float]  # with the flops and the bytes of one update


@inlined
def _four_fmas(v: Any, x: Any) -> Any:
    return fma(v[0], x, x), fma(v[1], x, x), fma(v[2], x, x), fma(v[3], x, x)


@inlined
def _four_vectors(row: Any, j: int) -> Any:
    return load(row, j), load(row, j + 1), load(row, j + 2), load(row, j + 3)


@numba.njit
def _fmas(values: np.ndarray, turns: int) -> float:
    """Run twelve chains of FMAs, enough to hide their latency, and return the flops."""
    row = address(values, (0,))
    x, a, b, c = load(row, 12), _four_vectors(row, 0), _four_vectors(row, 4), _four_vectors(row, 8)
    for _ in range(turns):
        a, b, c = _four_fmas(a, x), _four_fmas(b, x), _four_fmas(c, x)
    for v in a + b + c:
        values[0] += total(v) * 1e-9  # or the compiler would drop the loop
    return 2 * 12 * lanes_of(values) * turns


def _products(sheet: Sheet, precision: str, flops: int) -> Counted:
    stencil, block = Stencil(_ORDER, precision=precision), whole_block(sheet.lattice.shape)
    backend, sites = KernelBackend(block, stencil, 0), sheet.lattice.nx * sheet.lattice.ny
    operator = backend.operator(Hamiltonian(Sector(sheet, +1), stencil))
    backend.even.write(ALL_ROWS, noise(block, 2, (0,)))
    products = 12 * max(1, round(_UPDATES / sites / 12))
    backend.begin(operator, products * (_ROUNDS + 1))

    def trial() -> float:
        backend.take(products)
        return sites * products

    # Of the four planes of each term, the present one is read, and the other read and written.
    numbers = 3 * 4 + table_numbers_per_site(operator.hamiltonian)
    return trial, flops, numbers * np.dtype(operator.layout.dtype).itemsize


def _steps(scheme: str, side: int) -> Counted:
    case, flops, passes = _SCHEMES[scheme]
    simulation = simulation_of(case, side, side, "output.sample_every=1000000")
    (valley,) = simulation.valley_states
    of_tables = valley.propagator.bytes_per_site(simulation.sheet) - 64  # less its two fields
    return stepping_trial(simulation, 4 * _UPDATES), flops, passes * 64 + of_tables


def compare() -> dict[str, Any]:
    """Each kernel's updates per second, and its shares of the limits that were timed beside it."""
    warnings.simplefilter("ignore")
    copy, figures = copy_trial(passes=1), {}
    values = {DOUBLE: np.full(32, 0.5), SINGLE: np.full(32, 0.5, np.float32)}
    peaks = {name: lambda row=row: _fmas(row, 10**7) for name, row in values.items()}
    for side in _SIDES:
        flat = Sheet(Lattice(side, side, side))
        general = read_deck(*deck_of("general", side, side)).sheet()
        kernels = {name: _steps(name, side) for name in _SCHEMES}
        for precision in values:
            kernels[f"stencil, flat, {precision}"] = _products(flat, precision, _FLAT_FLOPS)
            kernels[f"stencil, general, {precision}"] = _products(
                general, precision, _GENERAL_FLOPS
            )
        trials = {name: trial for name, (trial, _, _) in kernels.items()}
        found = rates({**trials, **peaks, "copy": copy}, _ROUNDS)
        limits = {name: found[name] for name in peaks} | {"bytes": 64 * found["copy"]}
        figures[f"limits, {side}²"] = limits
        for name, (_, flops, moved) in kernels.items():
            figures[f"{name}, {side}²"] = {
                "rate": found[name],
                "flops": flops,
                "bytes": moved,
                "of_peak": found[name] * flops / limits[SINGLE if SINGLE in name else DOUBLE],
                "of_copy_limit": found[name] * moved / limits["bytes"],
            }
    return figures


def rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    def text(each: dict[str, float]) -> str:
        if "rate" not in each:
            double, single, moved = (each[name] / 1e9 for name in (DOUBLE, SINGLE, "bytes"))
            return f"{double:.0f} Gflop/s in double, {single:.0f} in single; {moved:.0f} GB/s"
        return (
            f"{1e9 / each['rate']:.2f} ns; {each['flops']} flops = {each['of_peak']:.0%} of the "
            f"peak; {each['bytes']:.0f} bytes = {each['of_copy_limit']:.2f} of the copy limit"
        )

    return [(name, text(each)) for name, each in figures.items()]
