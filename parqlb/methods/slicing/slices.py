"""A sheet cut into slices along x: edges on jumps and kinks, and short slices where fields vary.

The slices depend on the sheet alone. Each level halves them, and samples the fields anew.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parqlb.methods.slicing.cross_sections import EDGES, GAUGE, INVERSE_SPEED, TILT, CrossSections
from parqlb.model.fields import GOLDEN
from parqlb.model.sheet import Sheet
from parqlb.model.terms import TERMS

INSET = 1e-9  # of the box; keeps a field that wraps by itself on the side that is meant
_ROUND_OFF = 1e-10  # of a field's size; above that of one made by finite differences
# The fewest points of the survey: along x if the sheet is uniform along y and if not, and along y.
# They are choices. More would find narrower features, and take longer.
_FEWEST_IN_A_LINE, _FEWEST_IN_A_SQUARE, _FEWEST_ACROSS = 4096, 256, 64
# The searches end within 8⁻¹² = 1e-11 of the survey's spacing for a jump, and 4⁻⁶ for a kink.
_SECTIONS, _ROUNDS, _KINK_ROUNDS = 8, 12, 6
# Two choices for level 0, which set the cost and not the result, since the slices are then halved:
# a slice's length times the density, and the most by which lengths grow with the distance.
_FIRST_SLICE, _GRADING = 0.8, 0.7
_NODES, _WEIGHTS = 0.5 + math.sqrt(0.15) * np.arange(-1, 2), np.array([5, 8, 5]) / 18  # Gauss's


class Piece(NamedTuple):
    """The part of a sheet between two jumps.

    `slices` counts those of level 0 up to each `x`. It stays 0 if nothing varies.
    """

    x: np.ndarray
    slices: np.ndarray

    def edges(self, level: int) -> np.ndarray:
        """Return the edges of this piece's slices, after `level` halvings."""
        if not self.slices[-1]:
            return self.x[[0, -1]]
        count = math.ceil(self.slices[-1]) * 2**level
        return np.interp(np.linspace(0, self.slices[-1], count + 1), self.slices, self.x)


@dataclass(frozen=True)
class SlicingSurvey:
    """The survey of a whole sheet from which it is sliced, for one valley in internal units."""

    valley: int
    is_uniform: bool  # along y
    pieces: list[Piece]
    #: The lowest and highest of (U ± M) / |w_x|, and the largest 1/|w_x|, where fields vary.
    band_edges: tuple[float, float]
    inverse_speed: float
    #: ∫|c_n|² dx and max |c_n|² for n = 1, 2, …; c_n couples the waves along y that are n apart.
    power: np.ndarray
    peak_power: np.ndarray

    def edges_at(self, level: int) -> np.ndarray:
        """Return the edges of all slices from the left, after `level` halvings."""
        inner = [piece.edges(level)[1:] for piece in self.pieces]
        return np.concatenate([self.pieces[0].x[:1], *inner])

    def slices_at(self, level: int) -> int:
        """Return the number of slices after `level` halvings."""
        return sum(math.ceil(piece.slices[-1]) * 2**level or 1 for piece in self.pieces)

    def momentum(self, energy: float) -> float:
        """Estimate the largest wave number where the fields vary."""
        return max(abs(energy * self.inverse_speed - edge) for edge in self.band_edges)

    def first_level(self, energy: float) -> int:
        """Return the first level whose typical slice is under half a wavelength.

        The results of longer slices may agree by chance.
        """
        lengths = [np.diff(piece.edges(0)) for piece in self.pieces if piece.slices[-1]]
        phase = np.median(np.concatenate(lengths)) * self.momentum(energy) if lengths else 0
        return math.ceil(math.log2(max(1, phase / math.pi)))


def survey_for_slicing(sheet: Sheet, valley: int) -> SlicingSurvey:
    """Find where a sheet jumps, how fast it varies between, and whether it does along y."""
    lattice = sheet.lattice
    count = max(2 * lattice.ny, _FEWEST_ACROSS) if may_vary_along_y(sheet) else 1
    sections = CrossSections(sheet, valley, count)
    spacing = _spacing(sheet, count) / 2
    ends = [-lattice.lx / 2, *_jumps(sections, spacing), lattice.lx / 2]
    samples = [_PieceSamples(sections, start, end, spacing) for start, end in pairwise(ends)]
    peak_power = np.max([each.peak_power for each in samples], axis=0)
    is_uniform = math.sqrt(peak_power.sum()) * lattice.lx <= 100 * _ROUND_OFF
    if is_uniform and count > 1:
        sections = replace(sections, count=1)
        samples = [_PieceSamples(sections, start, end, spacing) for start, end in pairwise(ends)]

    # The rate at which the sheet itself turns a wave, weighted to where the slices will be.
    rates = np.sqrt(np.concatenate([each.derivatives[0, 0] for each in samples]))
    rate = max(8 * math.pi / lattice.lx, 2 * np.sum(rates**1.5) / (np.sum(rates**0.5) or 1))
    varying = [each for each in samples if each.derivatives.any() or each.peak_power.any()]
    varying = varying or samples
    return SlicingSurvey(
        valley,
        is_uniform,
        [each.piece(rate) for each in samples],
        (min(each.lowest for each in varying), max(each.highest for each in varying)),
        max(each.inverse_speed for each in varying),
        np.sum([each.power for each in samples], axis=0),
        peak_power,
    )


def slice_moments(sheet: Sheet, survey: SlicingSurvey, level: int, band: int) -> np.ndarray:
    """Return ∫c dx and ∫c (x − middle) dx / length over each slice, for harmonics up to `band`.

    The shape is (slice, moment, coefficient, harmonic).
    """
    count = 1 if survey.is_uniform else max(sheet.lattice.ny, 2 * band + 2)
    shift = (level + 1) * GOLDEN % 1
    sections = CrossSections(sheet, survey.valley, count, shift)
    edges = survey.edges_at(level)
    lengths = np.diff(edges)
    panels = np.ceil(lengths * (1 + level / 7) / _spacing(sheet, count)).astype(int)
    owner = np.repeat(np.arange(len(lengths)), panels)
    within = np.arange(len(owner)) - (np.cumsum(panels) - panels)[owner]
    # Uneven panels keep the nodes off special points, such as the ridge of abs(x).
    start, end = (
        ((n + (shift - 0.5) / 2 * (n % panels[owner] > 0)) / panels[owner])[:, None]
        for n in (within, within + 1)
    )
    places = (start + (end - start) * _NODES).ravel()
    weights = (lengths[owner, None] * (end - start) * _WEIGHTS).ravel()
    owner = np.repeat(owner, len(_NODES))
    total = np.zeros((len(lengths), 2, 5, 2 * band + 1), complex)
    for rows in sections.slabs(len(owner)):
        own, starts = np.unique(owner[rows], return_index=True)
        values = sections.at(edges[owner[rows]] + places[rows] * lengths[owner[rows]])
        for moment, factor in enumerate((weights[rows], places[rows] - 0.5)):
            values *= factor[:, None]
            sums = np.add.reduceat(values, starts, axis=1)
            total[own, moment] += sections.harmonics(sums, band).swapaxes(0, 1)
    return total


def may_vary_along_y(sheet: Sheet) -> bool:
    """Tell whether any field has an axis along y, though it may yet be constant there."""
    x, y = sheet.lattice.x([0, 1]), sheet.lattice.y([0, 1])
    fields = [*sheet.velocity(x, y), *sheet.vector_potential(x, y, 1)]
    fields += [sheet.on_site(((1.0, term),), x, y, checked=False) for term in TERMS]
    return sheet.lattice.ny > 1 and any(values.shape[1] > 1 for values in fields)


def _spacing(sheet: Sheet, count: int) -> float:
    """Return the length of a cell, or less. A feature under half as wide may be missed."""
    fewest = _FEWEST_IN_A_LINE if count == 1 else _FEWEST_IN_A_SQUARE
    return sheet.lattice.lx / max(sheet.lattice.nx, fewest // 2)


def _sizes(changes: np.ndarray) -> np.ndarray:
    """Return the root mean square along y."""
    parts = changes.view(float)
    return np.sqrt(np.einsum("...i,...i", parts, parts) / changes.shape[-1])


def _jumps(sections: CrossSections, spacing: float) -> list[float]:
    """Return where a coefficient jumps or has a kink, and the sides of any very steep rise."""
    length = sections.sheet.lattice.lx
    x = np.linspace(-0.5 + INSET, 0.5 - INSET, round(length / spacing) + 2) * length
    rise, excess = np.zeros((2, 5, len(x) - 1))
    for rows in sections.slabs(len(x) - 1):
        # Beyond the ends the fields are constant.
        values = sections.at(x.take(np.arange(rows.start - 1, rows.stop + 2), mode="clip"))
        floor = 10 * _ROUND_OFF * (np.abs(values).max(axis=(1, 2))[:, None] + 1 / length)
        rise[:, rows] = _sizes(np.diff(values[:, 1:-1], axis=1)) + 20 * floor
        excess[:, rows] = _sizes(np.diff(values, 3, axis=1)) / 2
    # A jump or a kink has a third difference that is large beside the rise and its neighbours'.
    padded = np.pad(excess, ((0, 0), (1, 1)))
    is_suspect = excess > np.maximum(0.05 * rise, 0.6 * np.maximum(padded[:, 2:], padded[:, :-2]))
    is_suspect &= excess > 1e-6 * rise.max(axis=1, keepdims=True)
    cells = np.flatnonzero(is_suspect.any(axis=0))
    found: list[float] = []
    kinks: list[float] = []
    for rows in sections.slabs(len(cells) * _SECTIONS):
        some = cells[-(-rows.start // _SECTIONS) : -(-rows.stop // _SECTIONS)]
        sizes = np.where(is_suspect[:, some], excess[:, some], np.inf)
        found += _narrowed(sections, x[some], x[1] - x[0], sizes)
        kinks += _kinks(sections, x[some], x[1] - x[0], sizes)
    for kink in kinks:  # several cells find the same one, and a jump looks like one too
        found += [kink] * all(abs(kink - place) > spacing / 2 for place in [*found, x[0], x[-1]])
    inside = np.sort([place for place in found if abs(place) < x[-1]])
    return inside[np.diff(inside, prepend=-length) > INSET * length].tolist()


def _narrowed(
    sections: CrossSections, starts: np.ndarray, width: float, sizes: np.ndarray
) -> list[float]:
    """Locate jumps: follow each interval's rise into smaller parts, while it keeps its size."""
    found: list[float] = []
    for done in range(_ROUNDS):
        if not len(starts):
            break
        places = starts[:, None] + width * np.arange(_SECTIONS + 1) / _SECTIONS
        rises = np.diff(sections.at(places.ravel()).reshape(5, *places.shape, -1), axis=2)
        shares = (_sizes(rises - rises.mean(axis=2, keepdims=True)) / sizes[..., None]).max(axis=0)
        # One section has a half of all shares at a jump, and a fifth on a curve.
        is_kept = shares.max(axis=1) > 0.3 * np.maximum(1, shares.sum(axis=1))
        if done:
            found += [*(starts[~is_kept] - 4 * width), *(starts[~is_kept] + 5 * width)]
        width /= _SECTIONS
        starts, sizes = (starts + width * shares.argmax(axis=1))[is_kept], sizes[:, is_kept]
    return [*found, *(starts + width / 2)]


def _kinks(
    sections: CrossSections, starts: np.ndarray, width: float, sizes: np.ndarray
) -> list[float]:
    """Locate kinks: follow the sharpest bend of the mean along y, while it keeps its angle."""
    centres, angles, edge = starts + width / 2, sizes / width, sections.sheet.lattice.lx / 2
    offsets, least = np.arange(-_SECTIONS, _SECTIONS + 1), np.full(len(starts), 0.7)
    for _ in range(_KINK_ROUNDS):
        if not len(centres):
            break
        width /= _SECTIONS / 2
        places = np.clip(centres[:, None] + width * offsets, -edge, edge)
        means = sections.at(places.ravel()).mean(axis=2).reshape(5, *places.shape)
        shares = (np.abs(np.diff(means, 2)) / width / angles[..., None]).max(axis=0)
        is_kept = shares.max(axis=1) > least
        least = 0.4 * shares.max(axis=1)[is_kept]  # a kink keeps a half, and a curve a quarter
        centres = (centres + width * offsets[1 + shares.argmax(axis=1)])[is_kept]
        angles = angles[:, is_kept]
    return centres.tolist()


class _PieceSamples:
    """The derivatives, extremes and harmonics of the fields between two jumps, on even points."""

    def __init__(self, sections: CrossSections, start: float, end: float, spacing: float) -> None:
        count, lattice = max(16, math.ceil((end - start) / spacing)), sections.sheet.lattice
        self._ends = np.linspace(start, end, count + 1)
        self.x, step = (self._ends[1:] + self._ends[:-1]) / 2, (end - start) / count
        band = (sections.count - 1) // 2
        waves = 2 * math.pi / lattice.ly * np.abs(np.arange(-band, band + 1))
        #: The derivatives 1 to 3, of the coefficients that are wave numbers and of the others.
        self.derivatives = np.zeros((3, 2, count))
        self.power, self.peak_power = np.zeros((2, band))
        self.lowest, self.highest, self.inverse_speed = math.inf, -math.inf, 0.0
        for rows in sections.slabs(count):
            first = min(rows.start, count - 4)
            changes = values = sections.at(self.x[first : rows.stop + 3])
            floor = _ROUND_OFF * (np.abs(values).max(axis=(1, 2))[:, None] + 1 / lattice.lx)
            for order in range(3):
                changes = np.diff(changes, axis=1)
                sizes = _sizes(changes)
                sizes = np.where(sizes > floor, sizes, 0) / step ** (order + 1)
                sizes = sizes.take(np.arange(rows.start, rows.stop) - first, axis=1, mode="clip")
                self.derivatives[order, 0, rows] = sizes[[GAUGE, *EDGES]].max(0)
                self.derivatives[order, 1, rows] = sizes[[TILT, INVERSE_SPEED]].max(0)
            values = values[:, rows.start - first : rows.stop - first]
            edges = values[EDGES].real
            self.lowest = min(self.lowest, edges.min())
            self.highest = max(self.highest, edges.max())
            self.inverse_speed = max(self.inverse_speed, values[INVERSE_SPEED].real.max())
            if band:
                amplitudes = np.abs(sections.harmonics(values, band))
                amplitudes[[TILT, INVERSE_SPEED]] *= waves / 2
                power = amplitudes.max(axis=0) ** 2
                power = power[:, band + 1 :] + power[:, band - 1 :: -1]
                self.power += step * power.sum(axis=0)
                self.peak_power = np.maximum(self.peak_power, power.max(axis=0))

    def piece(self, rate: float) -> Piece:
        """Return slices of equal error, for waves whose phase turns at this rate."""
        if not self.derivatives.any():
            return Piece(self._ends[[0, -1]], np.zeros(2))
        first, second, third = self.derivatives[:, 0] + rate * self.derivatives[:, 1]
        # The method is of fourth order, so the slices per length go with the fourth root.
        density = (first * rate**2 + second * rate + third) ** 0.25
        length = _FIRST_SLICE / np.maximum(density, _FIRST_SLICE / np.ptp(self._ends))
        # Shorten the slices near short ones, from either side.
        ramp = _GRADING * self.x
        ahead = np.minimum.accumulate(length - ramp) + ramp
        behind = np.minimum.accumulate((length + ramp)[::-1])[::-1] - ramp
        slices = np.cumsum(np.diff(self._ends) / np.minimum(ahead, behind))
        return Piece(self._ends, np.append(0, slices))
