"""What both kernels do after every second step: damp a row, and add what it holds to the sums."""

from typing import Any

from parqlb.compiler.vectors import address, complex_row, inlined
from parqlb.schemes.propagator import ABSORBED, NORM, OVERLAP, PROBES
from parqlb.schemes.unitary.rows import damp_row, sample_row


@inlined
def has_layer(absorber: Any, start: int, stop: int) -> bool:
    """Whether any of these columns absorbs."""
    return absorber.damped_before[stop] > absorber.damped_before[start]


@inlined
def observe_row(
    data: Any, plane: int, row: int, span: Any, flags: Any, observed: Any, sums: Any
) -> None:
    """Damp and sample one row of f or r, which holds the columns `span` = (first, count).

    `probes` has the number, row and column of each; all indices are those of the padded fields.
    """
    column, count = span
    in_layer, sample, own_row, transposed = flags
    initial, probes, absorber = observed
    own = address(absorber.columns, (0, column))
    keep = absorber.keep_x[row]
    if in_layer or keep != 1:
        columns = (
            own,
            address(absorber.columns, (1, column)),
            address(absorber.columns, (2, column)),
            address(absorber.columns, (3, column)),
        )
        before, low, high = damp_row(data, keep, columns, count)
        # In a corner the layer along x takes its share first.
        if transposed:
            sums[ABSORBED] += low
            sums[ABSORBED + 1] += high
            sums[ABSORBED + 2 + absorber.edge_x[row]] += (1 - keep * keep) * (before - low - high)
        elif own_row:
            sums[ABSORBED + absorber.edge_x[row]] += (1 - keep * keep) * before
            sums[ABSORBED + 2] += keep * keep * low
            sums[ABSORBED + 3] += keep * keep * high
    if not (sample and own_row):
        return
    norm, real, imaginary = sample_row(data, complex_row(initial, row, plane, column), own, count)
    sums[NORM] += norm
    sums[OVERLAP] += real
    sums[OVERLAP + 1] += imaginary
    for probe in range(len(probes)):
        j = probes[probe, 2] - column
        if probes[probe, 1] == row and 0 <= j < count:
            place = PROBES + 4 * probes[probe, 0] + plane
            sums[place], sums[place + 1] = data[0][j], data[1][j]
