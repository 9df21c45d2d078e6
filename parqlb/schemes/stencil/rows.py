"""What a product with H does to one row of a tile. parqlb/physics/matrix.py is its plain twin.

A spinor's row is a pair of complex rows, and a spinor's value a pair of complex values.
"""

from typing import Any

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.tables import entries, table_row
from parqlb.compiler.vectors import (
    address,
    complex_row,
    differences,
    fma,
    inlined,
    load_complex,
    splat,
    store,
    store_complex,
    times,
    total,
)


@inlined
def spinor_row(planes: Any, row: int, column: int) -> Any:
    return complex_row(planes, row, 0, column), complex_row(planes, row, 2, column)


@inlined
def _load(row: Any, j: int) -> Any:
    return load_complex(row[0], j), load_complex(row[1], j)


@inlined
def _store(row: Any, j: int, value: Any) -> None:
    store_complex(row[0], j, value[0])
    store_complex(row[1], j, value[1])


@inlined
def factors_of(axis: Any, row: int, column: int) -> Any:
    return table_row(axis.up, row, column), table_row(axis.down, row, column)


@inlined
def copy_row(source: Any, target: Any, count: int) -> None:
    for j in range(0, count, WIDTH):
        _store(target, j, _load(source, j))


@inlined
def multiply_row(source: Any, factors: Any, target: Any, count: int) -> None:
    for j in range(0, count, WIDTH):
        up, down = _load(source, j)
        _store(target, j, (times(entries(factors[0], j), up), times(entries(factors[1], j), down)))


@inlined
def difference_rows(
    axis: Any, source: Any, stride: int, rows: Any, target: Any, count: int
) -> None:
    """The taps of `axis` on the sites that lie `stride` doubles apart, into the rows of `target`.

    `source` is (planes, row, column), and `rows` a tuple as long as the rows that are wanted.
    """
    planes, row, column = source
    for a in range(2):
        b, sign = axis.partners[a], splat(axis.signs[a])
        from_a, from_b = address(planes, (row, a, column)), address(planes, (row, b, column))
        for j in range(0, count, WIDTH):
            even_a, odd_a = differences(from_a, j, stride, axis.wilson, axis.momentum, rows)
            even_b, odd_b = differences(from_b, j, stride, axis.wilson, axis.momentum, rows)
            for k in range(len(rows)):
                store(address(target, (rows[k], a, 0)), j, fma(sign, odd_b[k], even_a[k]))
                store(address(target, (rows[k], b, 0)), j, fma(-sign, odd_a[k], -even_b[k]))


@inlined
def _add_conjugate_product(factor: Any, z: Any, to: Any) -> Any:
    if factor is None:
        return to[0] + z[0], to[1] + z[1]
    c, s = factor
    return fma(c, z[0], fma(s, z[1], to[0])), fma(c, z[1], fma(-s, z[0], to[1]))


@inlined
def _add_axis(axis: Any, place: Any, row: Any, j: int, to: Any) -> Any:
    if axis is None:
        return to
    factors, (up, down) = factors_of(axis, *place), _load(row, j)
    return (
        _add_conjugate_product(entries(factors[0], j), up, to[0]),
        _add_conjugate_product(entries(factors[1], j), down, to[1]),
    )


@inlined
def _add_lower(lower: Any, value: Any, to: Any) -> Any:
    if lower is None:
        return to
    return (
        _add_conjugate_product(lower, value[1], to[0]),
        _add_conjugate_product((lower[0], -lower[1]), value[0], to[1]),
    )


@inlined
def _kinetic(parts: Any, j: int, to: Any) -> Any:
    tables, place, across, along = parts
    to = _add_axis(tables.across, place, across, j, to)
    return _add_axis(tables.along, place, along, j, to)


@inlined
def recur_row(source: Any, parts: Any, local: Any, scale: float, target: Any, count: int) -> None:
    """target = scale × H source − target, given the `parts` that the two axes add."""
    factor = splat(scale)
    for j in range(0, count, WIDTH):
        value, old = _load(source, j), _load(target, j)
        (up, down), (on_up, on_down) = value, entries(local[0], j)
        h = (on_up * up[0], on_up * up[1]), (on_down * down[0], on_down * down[1])
        up, down = _kinetic(parts, j, _add_lower(entries(local[1], j), value, h))
        up = fma(factor, up[0], -old[0][0]), fma(factor, up[1], -old[0][1])
        down = fma(factor, down[0], -old[1][0]), fma(factor, down[1], -old[1][1])
        _store(target, j, (up, down))


@inlined
def _add_dot(a: Any, b: Any, to: Any) -> Any:
    return fma(a[0], b[0], fma(a[1], b[1], to))


@inlined
def measure_row(source: Any, parts: Any, result: Any, own: int, count: int) -> tuple[float, float]:
    """⟨source|W|source⟩ and |W source|² on `own` sites, where the `parts` are σz W source."""
    mean = square = zero = splat(0.0)
    for j in range(0, count, WIDTH):
        _store(result, j, _kinetic(parts, j, ((zero, zero), (zero, zero))))
    clear_from(result, own)
    for j in range(0, count, WIDTH):
        value, (up, down) = _load(source, j), _load(result, j)
        mean = _add_dot(value[0], up, mean) - _add_dot(value[1], down, zero)
        square = _add_dot(up, up, _add_dot(down, down, square))
    return total(mean), total(square)


@inlined
def clear_from(row: Any, column: int) -> None:
    """Undo what the last vector of a row has spilt beyond its own sites."""
    zero = splat(0.0), splat(0.0)
    _store(row, column, (zero, zero))


@inlined
def gather_row(terms: Any, weights: Any, into: Any, bra: Any, count: int) -> Any:
    """Add two terms, each times its weight, `into` a row; return Re and Im of ⟨bra|term⟩ of each."""
    first = splat(weights[0]), splat(-weights[1])
    second = splat(weights[2]), splat(-weights[3])
    re_a = im_a = re_b = im_b = splat(0.0)
    for j in range(0, count, WIDTH):
        for part in range(2):
            a, b = load_complex(terms[0][part], j), load_complex(terms[1][part], j)
            so_far = _add_conjugate_product(first, a, load_complex(into[part], j))
            store_complex(into[part], j, _add_conjugate_product(second, b, so_far))
            own = load_complex(bra[part], j)  # zero on the ghosts
            re_a, im_a = _add_conjugate_product(own, a, (re_a, im_a))
            re_b, im_b = _add_conjugate_product(own, b, (re_b, im_b))
    return total(re_a), total(im_a), total(re_b), total(im_b)
