"""The kernel that makes many states, and filtered sums, from the kept terms of one series.

The coefficient of T_n in exp(−i H̃ t) is real for an even n and imaginary for an odd n, and −t has
its conjugate. So with the two sums E = Σ_even c_n T_n and O = Σ_odd c_n T_n, whose c_n are real,

    Ψ(±t) = E ± i O

Each state then takes a quarter of the arithmetic of a complex series. compiler/vectors.py explains
the words of a kernel. Start with `combine_terms`.
"""

from typing import Any

from parqlb.compiler.vectors import (
    address,
    conjugate_times,
    flush_denormals,
    fma,
    inlined,
    lanes_of,
    load_complex,
    moved,
    prefetch,
    restore_denormals,
    store_complex,
    times,
)


@inlined
def _component(fields: Any, number: int, place: Any) -> Any:
    """Return the rows Re and Im of one field in a stack, from a row, a plane and a column on."""
    row, plane, column = place
    real = address(fields, (number, row, plane, column))
    return real, address(fields, (number, row, plane + 1, column))


@inlined
def _gather(terms: Any, batch: Any, place: Any, near: Any) -> None:
    """Copy one vector of each term to `near`, which stays in the cache, and prefetch the next."""
    (first, count), lanes, (row, plane, column) = batch, lanes_of(terms), place
    slot, (of_slot, of_row, of_plane, size) = first % len(terms), terms.strides
    ahead = near[1] + row * of_row + (plane + 2) * of_plane + column * size
    for n in range(count):
        store_complex(near[0], 2 * lanes * n, load_complex(_component(terms, slot, place), 0))
        prefetch(ahead + slot * of_slot)
        prefetch(ahead + slot * of_slot + of_plane)
        slot = slot + 1 if slot + 1 < len(terms) else 0


@inlined
def _two_terms(near: Any, n: int) -> Any:
    step = 2 * lanes_of(near)
    return load_complex(near, step * n), load_complex(near, step * (n + 1))


@inlined
def _begun(weights: Any, k: int, terms: Any) -> Any:
    """Return the first terms of E and O for time k. A term has the weights of four times."""
    (even, odd), a, b = terms, weights[k], weights[4 + k]
    return (a * even[0], a * even[1]), (b * odd[0], b * odd[1])


@inlined
def _continued(weights: Any, k: int, terms: Any, sums: Any) -> Any:
    (even, odd), a, b = terms, weights[k], weights[4 + k]
    of_even = fma(a, even[0], sums[0][0]), fma(a, even[1], sums[0][1])
    return of_even, (fma(b, odd[0], sums[1][0]), fma(b, odd[1], sums[1][1]))


@inlined
def _put(target: Any, value: Any, is_first: bool) -> None:
    if not is_first:
        so_far = load_complex(target, 0)
        value = so_far[0] + value[0], so_far[1] + value[1]
    store_complex(target, 0, value)


@inlined
def _put_pair(pairs: Any, k: int, place: Any, sums: Any, is_first: bool) -> None:
    """Add E ± i O, times the phase from the centre of the spectrum, to the states of time k."""
    if k < len(pairs.turns):
        (even, odd), turn = sums, (pairs.turns[k, 0], pairs.turns[k, 1])
        later = times(turn, (even[0] - odd[1], even[1] + odd[0]))
        earlier = conjugate_times(turn, (even[0] + odd[1], even[1] - odd[0]))
        _put(_component(pairs.states, 2 * k, place), later, is_first)
        _put(_component(pairs.states, 2 * k + 1, place), earlier, is_first)


@inlined
def _add_to_pairs(pairs: Any, near: Any, batch: Any, place: Any) -> None:
    """Add the terms to the states, four times at once, whose sums fill half of the registers."""
    first, count = batch
    for group in range(len(pairs.ends)):
        needed = min(count, pairs.ends[group] - first)
        if needed <= 0:
            continue
        at, terms = address(pairs.weights, (group, first, 0)), _two_terms(near, 0)
        a, b = _begun(at, 0, terms), _begun(at, 1, terms)
        c, d = _begun(at, 2, terms), _begun(at, 3, terms)
        for n in range(2, needed, 2):
            weights, terms = moved(at, 4 * n), _two_terms(near, n)
            a, b = _continued(weights, 0, terms, a), _continued(weights, 1, terms, b)
            c, d = _continued(weights, 2, terms, c), _continued(weights, 3, terms, d)
        for k, sums in enumerate((a, b, c, d)):
            _put_pair(pairs, 4 * group + k, place, sums, first == 0)


@inlined
def _added(weights: Any, k: int, term: Any, to: Any) -> Any:
    """Return to + the complex weight of sum k times the term."""
    c, s = weights[2 * k], weights[2 * k + 1]
    return fma(c, term[0], fma(-s, term[1], to[0])), fma(c, term[1], fma(s, term[0], to[1]))


@inlined
def _add_to_filters(filters: Any, near: Any, batch: Any, place: Any) -> None:
    """Add the terms to four sums at once, one term after the other, so that no batch shows."""
    (first, count), sums, last = batch, filters.sums, len(filters.sums) - 1
    for group in range(len(filters.weights)):
        k = 4 * group
        a = load_complex(_component(sums, k, place), 0)
        b = load_complex(_component(sums, min(k + 1, last), place), 0)
        c = load_complex(_component(sums, min(k + 2, last), place), 0)
        d = load_complex(_component(sums, min(k + 3, last), place), 0)
        for n in range(count):
            weights = address(filters.weights, (group, first + n, 0))
            term = load_complex(near, 2 * lanes_of(near) * n)
            a, b = _added(weights, 0, term, a), _added(weights, 1, term, b)
            c, d = _added(weights, 2, term, c), _added(weights, 3, term, d)
        for number, value in enumerate((a, b, c, d)):
            if k + number <= last:
                store_complex(_component(sums, k + number, place), 0, value)


def combine_terms(terms: Any, batch: Any, region: Any, pairs: Any, filters: Any, work: Any) -> None:
    """Add the `batch` = (first, count) of terms to `Pairs` of states and to `Filters`.

    Term n is `terms[n % len(terms)]`. The first batch sets the states, which may lie in the place
    of its terms. `work` is a scratch row and the address of `terms`. The filters' sums have no
    ghosts.
    """
    mode, (low, high, left, right), lanes = flush_denormals(), region, lanes_of(terms)
    near = address(work[0], (0,)), address(work[0], (lanes,))
    for row in range(low, high):
        for plane in range(0, 4, 2):
            for column in range(left, right, lanes):
                _gather(terms, batch, (row, plane, column), (near, work[1]))
                _add_to_pairs(pairs, near, batch, (row, plane, column))
                _add_to_filters(filters, near, batch, (row - low, plane, column - left))
    restore_denormals(mode)
