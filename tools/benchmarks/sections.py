"""The benchmark's sections. Each returns its figures, and the rows that show them in a table."""

import importlib
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

from benchmarks.cases import deck_of, in_worker, python
from parqlb.parallel.decomposition import Block, rank_grid
from parqlb.parallel.world import World
from parqlb.qlb.unitary.passes import choose_depth

Result = tuple[dict[str, Any], list[tuple[str, str]]]

_CASES = "ripple", "eggbox"
# The model's network, for each rank of a full node. Assumed, not measured.
_LATENCY, _BANDWIDTH = 5e-6, 0.2e9


def _millions(rate: float) -> str:
    return f"{rate / 1e6:.3g} M/s"


def kernels(size: int) -> Result:
    figures, rows = {}, []
    for case in (*_CASES, "general"):
        rates = in_worker("kernel", case=case, size=size)
        limit, bare = rates["copy_limit"], rates["bare"]
        figures[case] = found = rates | {
            "bare_of_copy_limit": bare / limit,
            "default_of_copy_limit": rates["default"] / limit,
            "default_cost": bare / rates["default"] - 1,
            "every_2_cost": bare / rates["every_2"] - 1,
        }
        text = (
            f"{_millions(bare)} = {bare / limit:.2f} of the copy limit ({_millions(limit)}); "
            f"{found['default_of_copy_limit']:.2f} with the default observables (every "
            f"{rates['sample_every']} steps), which cost {found['default_cost']:.0%}; "
            f"every 2 steps they cost {found['every_2_cost']:.0%}"
        )
        rows.append((case, text))
    return figures, rows


def paper(size: int) -> Result:
    figures, rows = {}, []
    for case in (f"paper {name}" for name in _CASES):
        rates = in_worker("paper", case=case, size=size)
        of_limit = rates["default"] / rates["copy_limit"]
        of_numpy = rates["beside_numpy"] / rates["numpy"]
        figures[case] = rates | {"default_of_copy_limit": of_limit, "times_numpy": of_numpy}
        text = f"{of_limit:.2f} of the copy limit, {of_numpy:.0f} times plain numpy"
        rows.append((case, f"{_millions(rates['default'])} = {text}"))
    return figures, rows


def _two_ranks(case: str, size: int, of_products: bool = False) -> tuple[dict[str, float], str]:
    rates = in_worker("scaling", ranks=2, case=case, size=size, of_products=of_products)
    gains = {f"{name}_gain": rates[name] / rates["one"] for name in ("strong", "weak", "copies")}
    text = (
        "two ranks give {strong_gain:.2f} times one on the same lattice and {weak_gain:.2f} on "
        "one twice as large; two independent copies give {copies_gain:.2f}"
    )
    return rates | gains, text.format(**gains)


def ranks(size: int) -> Result:
    found = {case: _two_ranks(case, size) for case in _CASES}
    return {case: pair[0] for case, pair in found.items()}, [
        (case, pair[1]) for case, pair in found.items()
    ]


def stencil(size: int) -> Result:
    """At order 12, with all fields, on a lattice of half the side."""
    size //= 2
    rates = in_worker("products", case="general", size=size)
    cost = rates["unitary"] / rates["products"]
    scaling, of_ranks = _two_ranks("general", size, of_products=True)
    memory = _bytes_per_site("chebyshev general", size, ranks=1)
    products, steps = _millions(rates["products"]), _millions(rates["unitary"])
    text = f"{products}, or {cost:.2f} steps of unitary ({steps})"
    rows = [
        (f"products on {size}²", text),
        ("two ranks", of_ranks),
        ("memory", f"{memory:.0f} bytes per site"),
    ]
    return rates | {"size": size, "cost": cost, "scaling": scaling, "bytes_per_site": memory}, rows


def column(size: int) -> Result:
    rates, rows = in_worker("column", size=size), []
    for name, end in (("unitary", ""), ("stencil", "_products")):
        thin, square = rates[f"column{end}"], rates[f"square{end}"]
        rows.append(
            (
                f"{name}, {size} x 1",
                f"{_millions(thin)} = {thin / square:.2f} of a square's {_millions(square)}",
            )
        )
    return rates, rows


def bump(size: int) -> Result:
    found = in_worker("bump", target=1e-3)
    text = "{seconds:.3g} s on {shape[0]} x {shape[1]}, to {error:.1e}"
    rows = [(name, text.format(**each)) for name, each in found.items()]
    lead = found["unitary"]["seconds"] / found["chebyshev"]["seconds"]
    return found | {"lead": lead}, [
        *rows,
        ("L2 error 1e-3", f"chebyshev is {lead:.0f} times sooner"),
    ]


def large(size: int) -> Result:
    figures, rows = {}, []
    for case, side in zip(_CASES, (3 * size, 2 * size), strict=True):
        shapes = [(size, size), (side, side)]
        base, rate = in_worker("sizes", case=case, shapes=shapes, rounds=5)
        figures[case] = {"size": side, "rate": rate, "base_rate": base, "kept": rate / base}
        rows.append((case, f"{side}² keeps {rate / base:.2f} of the rate on {size}²"))
    return figures, rows


def _bytes_per_site(case: str, size: int, ranks: int) -> float:
    # The first run leaves the kernel compiled, and the second is the interpreter alone.
    _, idle, peak = (in_worker("peak_memory", ranks, case=case, size=n) for n in (64, 64, size))
    return (peak - idle) / size**2


def memory(size: int) -> Result:
    figures, rows = {}, []
    for case in _CASES:
        one, two = _bytes_per_site(case, size, 1), _bytes_per_site(case, size, 2)
        figures[case] = {"one_rank": one, "each_of_two_ranks": two}
        rows.append((case, f"{one:.0f} bytes per site on one rank, {two:.0f} on each of two"))
    return figures, rows


def series(size: int) -> Result:
    most = round(1e7 * (size / 4096) ** 2)
    in_worker("long_run", samples=1)  # which leaves the kernel compiled
    figures: dict[str, Any] = {}
    for samples in (most // 100, most // 10, most):
        rounds = [in_worker("long_run", samples=samples) for _ in range(3)]
        figures[str(samples)] = {n: statistics.median(r[n] for r in rounds) for n in rounds[0]}
    return figures, [
        (f"{n} samples", f"{each['bytes'] / 1e6:.0f} MB at the peak; {each['writing']:.0%} writing")
        for n, each in figures.items()
    ]


def startup(size: int) -> Result:
    path, overrides = deck_of("ripple", 512, 1)
    seconds = []
    with tempfile.TemporaryDirectory() as directory:
        for _ in range(6):
            started = time.perf_counter()
            python("-m", "parqlb", path, *overrides, "-o", directory, "--overwrite")
            seconds.append(time.perf_counter() - started)
    warm = statistics.median(seconds[1:])
    return {"seconds": warm}, [("512 x 1 Landau run", f"{warm:.2f} s as a whole process")]


def model(size: int) -> Result:
    """Not a measurement: one block's measured rate, plus its messages on an assumed network."""
    shape, counts = (4 * size,) * 2, (64, 256, 1024, 4096)
    blocks = [Block(shape, rank_grid(shape, count), (0, 0), World()) for count in counts]
    sides = [(block.largest(0), block.largest(1)) for block in blocks]
    rates = in_worker("sizes", case="eggbox", shapes=sides, rounds=3)
    figures: dict[str, Any] = {"is_model": True, "latency": _LATENCY, "bandwidth": _BANDWIDTH}
    rows = []
    for count, block, (nx, ny), rate in zip(counts, blocks, sides, rates, strict=True):
        depth = choose_depth(block)
        halo_bytes = 2 * 32 * depth * (nx + ny + 2 * depth)
        computing, talking = depth * nx * ny / rate, 4 * _LATENCY + halo_bytes / _BANDWIDTH
        total = count * depth * nx * ny / (computing + talking)
        figures[str(count)] = {"block": [nx, ny], "block_rate": rate, "rate": total}
        text = (
            f"{total / 1e9:.3g} G/s on the {shape[0]}² eggbox: blocks of {nx} x {ny} at "
            f"{_millions(rate)}, 4 messages and {halo_bytes / 1e3:.0f} kB for {depth} steps"
        )
        rows.append((f"MODEL, {count} ranks", text))
    return figures, rows


def _comparison(name: str) -> Callable[[int], Result]:
    def section(size: int) -> Result:
        module = importlib.import_module(f"benchmarks.{name}")
        figures = module.compare()
        return figures, module.rows(figures)

    return section


SECTIONS: dict[str, Callable[[int], Result]] = {
    **{part.__name__: part for part in (kernels, paper, ranks, large, memory, startup, model)},
    **{part.__name__: part for part in (column, stencil, bump, series)},
    "driven": _comparison("driven"),
    "limits": _comparison("limits"),
    "observables": _comparison("observables"),
    "groups": _comparison("groups"),
    "release": _comparison("release"),
    "wavepacket": _comparison("peers.wavepacket"),
    "kpm": _comparison("peers.kpm"),
    "dos": _comparison("peers.dos"),
    "scaled": _comparison("peers.scaled"),
    "hall": _comparison("peers.hall"),
    "transmission": _comparison("peers.transmission"),
}
