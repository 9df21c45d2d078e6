"""The check that every field has settled where the leads begin, since a lead is uniform."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.resolution import length_text
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.methods.slicing.slices import INSET, SlicingSurvey
from parqlb.model.fields import Field, evaluate, off_grid, terms_of
from parqlb.model.on_site import Term
from parqlb.model.random_fields import RandomField
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE
from parqlb.model.terms import TERMS

# A field is judged in a window at each end of the box, and in halves of that ever nearer the lead.
# The numbers of halvings and of points are choices, which trade finer detail for time.
_WINDOW, _HALVINGS, _POINTS = 1 / 32, 8, 17
_SAMPLES = 256  # along each axis of the whole box
# A field is refused if it changes over the window by this share of its range. That is half of the
# (1 − cos(2π/32)) / 2 = 1e-2 of a cosine with its crest on the edge, which must not pass.
_UNSETTLED = 5e-3
# Two phases in radians, which are choices. A change that adds up to less than the first over the
# whole box is never refused. One that adds up to more than the second over the window is warned of.
_NEGLIGIBLE, _FELT = 1e-3, 3e-4


class _Quantity(NamedTuple):
    """A field that must settle, with the key and the words by which it is refused."""

    key: str
    name: str
    parts: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]  # as wave numbers
    cure: str


def check_leads(sheet: Sheet, survey: SlicingSurvey, momentum: float) -> list[Finding]:
    """Refuse fields that go on varying, and warn of a tail that is cut off.

    `momentum` is that of the fastest wave, by which a change of the velocity is weighed.
    """
    lattice = sheet.lattice
    y = np.zeros((1, 1)) if survey.is_uniform else off_grid(lattice.ly, 2 * lattice.ny)[None]
    findings = []
    for quantity in _quantities(sheet, max(momentum, 2 * math.pi / lattice.lx)):
        whole, tails = _largest_range(quantity, survey, y[:, :: -(-y.size // _SAMPLES)]), []
        for side, name, piece in ((-1, "left", survey.pieces[0]), (1, "right", survey.pieces[-1])):
            edge = side * (0.5 - INSET) * lattice.lx
            across = max(np.ptp(part) for part in quantity.parts(np.full((1, 1), edge), y))
            along = _change_before(quantity, edge, np.ptp(piece.x), y)
            change = max(along, across)
            if change > max(_UNSETTLED * whole, _NEGLIGIBLE / lattice.lx):
                raise InputError(
                    f"{quantity.name} does not settle before the {name} lead: at x = "
                    f"{length_text(sheet, edge)} it still varies along "
                    f"{'x' if along > across else 'y'}, and a lead is uniform. {quantity.cure}",
                    quantity.key,
                )
            if change * _WINDOW * lattice.lx > _FELT:
                tails.append(name)
        if tails:
            text = (
                f"{quantity.name} has not quite settled at the {' and the '.join(tails)} lead. "
                "The leads keep its value at x = ±lx/2, and the stated errors leave out the tail "
                "that this cuts off. Raise lx"
            )
            findings.append(Finding("unsettled_lead", text, {"lattice.lx": None}, quantity.key))
    return findings


def _quantities(sheet: Sheet, momentum: float) -> Iterator[_Quantity]:
    """Yield all that varies on this sheet: the vector potential, each term, and the strain."""
    half = f"{0.4 * sheet.lattice.lx:.3g}"
    confined = f"Raise lx, or end it before the leads, as by a factor (abs(x) < {half})"
    coupling = sheet.charge / sheet.units.field_scale

    def along_x(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [coupling * evaluate(sheet.ax, x, y, "fields.ax")]

    def along_y(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [coupling * (evaluate(sheet.ay, x, y, "fields.ay") + sheet.b * x)]

    def on_site(term: Term, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [sheet.on_site(((1.0, term),), x, y, checked=False)]

    def surface(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [*(momentum * v for v in sheet.velocity(x, y)), *sheet.pseudo_potential(x, y)]

    if sheet.b:
        cure = f"Leave b out, and end the field with ay = {sheet.b:.6g} * clip(x, -{half}, {half})"
        yield _Quantity("fields.b", "the vector potential of a uniform field", along_y, cure)
    elif callable(sheet.ay):
        cure = "Raise lx, or let it become constant there; the two leads' values may differ"
        yield _Quantity("fields.ay", "the vector potential", along_y, cure)
    if callable(sheet.ax):
        yield _Quantity("fields.ax", "the vector potential", along_x, confined)
    for term in TERMS:
        if not callable(field := getattr(sheet, term.name)):
            continue
        key, cure = term.key, confined
        if term.name == "potential" and _is_random(field):
            key = "fields.disorder_rms"
            cure = (
                "Random disorder fills the whole box. In a script, give a potential that is the "
                f"deck's times (abs(x) < {half})"
            )
        yield _Quantity(key, f"the {term.name.replace('_', ' ')}", partial(on_site, term), cure)
    if given := [n for n in (*SHAPE, *METRIC) if callable(getattr(sheet, n))]:
        key, cure = given[0], "Raise lx, or let the surface flatten before the leads"
        if _is_random(sheet.height):
            key = "ripple_rms"
            cure = (
                "Random ripples fill the whole box. In a script, give a height that is the deck's "
                f"times a smooth function, such as exp(-(x / {0.3 * sheet.lattice.lx:.3g})**8)"
            )
        elif sheet.relax != "none":
            cure += ". The strain of a relaxed sheet reaches far beyond its bumps"
        elif sheet.gridded_fields:
            key, cure = "height_file", "Raise lx beyond the file's extent, and give it a taper"
        yield _Quantity(f"surface.{key}", "the strain", surface, cure)


def _is_random(field: Field | float | None) -> bool:
    return any(isinstance(term, RandomField) for term in terms_of(field))


def _largest_range(quantity: _Quantity, survey: SlicingSurvey, y: np.ndarray) -> float:
    """Return the range between two jumps, so that the step to a doped lead excuses nothing."""
    largest, count = 0.0, _SAMPLES * (16 if y.size == 1 else 1)
    for piece in survey.pieces:
        share = np.ptp(piece.x) / (survey.pieces[-1].x[-1] - survey.pieces[0].x[0])
        x = piece.x[[0, -1]].mean() + off_grid(np.ptp(piece.x), 4 + int(share * count))
        largest = max(largest, *(np.ptp(part) for part in quantity.parts(x[:, None], y)))
    return largest


def _change_before(quantity: _Quantity, edge: float, room: float, y: np.ndarray) -> float:
    """Return the change over the window at an edge, as the parts nearest to it suggest.

    `room` is the distance from the edge to the last jump.
    """
    window = _WINDOW * 2 * abs(edge)
    widths = min(window, 0.9 * room) / 2.0 ** np.arange(_HALVINGS)
    x = edge - math.copysign(1, edge) * np.outer(widths, np.linspace(0, 1, _POINTS))
    changes = np.zeros(_HALVINGS)
    for part in quantity.parts(x.reshape(-1, 1), y):
        if len(part) > 1:
            found = np.ptp(part.reshape(*x.shape, -1), axis=1).max(axis=1)
            changes = np.maximum(changes, np.where(found > 1e-10 * np.abs(part).max(), found, 0))
    # Halving the window leaves a half of a ramp, and a quarter of a crest. A tail falls faster.
    outer, middle, inner = changes[:-2], changes[1:-1], changes[2:]
    is_tail = (middle < 0.08 * outer) & (inner <= 0.24 * middle)
    rests = middle[is_tail] ** 2 / outer[is_tail]
    return float(rests.min(initial=changes[0] * (window / widths[0]) ** 2))
