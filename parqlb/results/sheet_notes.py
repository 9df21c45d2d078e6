"""Say in words how a sheet's maps came about, and what they depend on."""

import math
from collections.abc import Iterator

import numpy as np

from parqlb.arguments import percent
from parqlb.errors import InputError
from parqlb.model.fields import point
from parqlb.model.sheet import Sheet
from parqlb.results.sheet_fields import Fields, file_of, noise_error, points_of, rim_of
from parqlb.surfaces.load import HeightMap

#: A map is called unresolved if it is off by this share of its size. The value is a choice.
POOR = 0.05
#: A slope of a scan's background that is worth removing. It changes the pseudo-field of a bubble
#: with slopes of 0.1 by 1%.
TILTED = 1e-3
#: Graphene's lattice constant in nm, rounded. A blur of this width erases the pattern of the atoms.
ATOMIC_SCALE = 0.25


def model_of(sheet: Sheet) -> str:
    """Return the few words that say where the strain comes from, for a title."""
    file = file_of(sheet)
    if sheet.kind == "curved":
        return "curved space"
    if file is not None and file.has_atoms and sheet.strain == "bonds":
        return "from the atoms' bonds"
    if sheet.relax == "elastic" and callable(sheet.height):
        return "relaxed sheet"
    if sheet.given("ux", "uy"):
        return "given displacements"
    if file is not None and file.has_atoms:
        return "from the atoms' heights alone"
    return "pinned sheet" if callable(sheet.height) else "flat sheet"


def preparation_of(sheet: Sheet) -> str:
    """Return the keys by which a file's heights were changed, as a deck would give them."""
    if (file := file_of(sheet)) is None:
        return ""
    source = file.source
    keys = [f"level = {source.level}"] if source.level != "none" else []
    if source.crop is not None:
        keys.insert(0, "crop = {:g}, {:g}, {:g}, {:g}".format(*source.crop))
    lengths = {"smoothing": source.smoothing, "taper": source.taper}
    keys += [f"{key} = {value:g}{source.unit_suffix}" for key, value in lengths.items() if value]
    return "; ".join(keys)


def grid_warning(sheet: Sheet, error: float, was_chosen: bool) -> str | None:
    """Return a warning if the maps are not resolved by their grid, with its cure."""
    if error <= max(POOR, noise_error(sheet)):
        return None
    box = sheet.lattice
    if not was_chosen:
        cure = "Use a finer grid, or leave nx and ny out to have one chosen"
    elif file_of(sheet) is not None:
        cure = "The surface has details as small as the file's pixels: use more surface.smoothing"
    else:
        cure = "The surface has a kink, which needs rounding, or is very small for its box"
    return (
        f"the maps are not converged on {box.nx} × {box.ny} points: between the points they are "
        f"off by up to {percent(error)} of their largest values. {cure}"
    )


def notes_on(sheet: Sheet, fields: Fields) -> Iterator[str]:
    """Yield a sentence or two for each assumption that the maps rest on."""
    file = file_of(sheet)
    if file is not None:
        yield from _of_file(file, sheet)
        if file.source.taper:
            yield _of_taper(file, sheet, fields)
    if sheet.kind == "curved":
        yield "In a curved space the strain is (g − 1) / 2, and there is no pseudo-field."
        return
    if model_of(sheet) == "pinned sheet":
        yield "The sheet is pinned. If it can slide, as on a bubble, set surface.relax = elastic."
    elif summary := sheet.strain_summary():
        yield f"Strain: {summary}."
    if sheet.strain_coupling[1] == math.inf:
        yield "There is no pseudo-field in natural units unless model.bond_length is given."
        return
    if not any(component.any() for component in fields[1:4]):
        return
    if model_of(sheet) != "from the atoms' bonds":
        yield _of_zigzag(sheet.zigzag_angle, is_unknown=file is not None)
    if sheet.strain == "linear" and (error := _linear_error(sheet, fields)) > POOR:
        size = f"{percent(error)} off at its peak" if math.isfinite(error) else "far off"
        yield f"The linear strain model's pseudo-field is {size}: set model.strain = bonds."


def _of_zigzag(angle: float, is_unknown: bool) -> str:
    if angle or not is_unknown:
        return f"The pseudo-field is that of valley K, with zigzag at {angle:g}° from x."
    return (
        "The pseudo-field is that of valley K. It assumes zigzag along x, which heights do not "
        "show: set model.zigzag_angle. A turn by 30° changes its pattern, and one by 60° its sign."
    )


def _of_file(file: HeightMap, sheet: Sheet) -> Iterator[str]:
    source, quality, unit = file.source, file.quality, file.source.unit_suffix
    yield f"Read {file.summary}."
    if done := preparation_of(sheet):
        yield f"The heights were prepared with {done}."
    else:
        yield "The heights are used as they are, with no levelling or smoothing."
    if source.level == "lines":
        yield "Levelling assumes some flat background in each line, and removes a ridge along one."
    if quality is None:
        return
    if source.level == "none" and quality.tilt > TILTED:
        degrees = math.degrees(math.atan(quality.tilt))
        yield f"Its tilt of {degrees:.2g}° counts as strain: set surface.level = plane."
    if quality.error == math.inf:
        yield f"No pseudo-field stands out from that of its noise of {quality.noise:.2g}{unit} rms."
    elif quality.error > POOR / 5:
        cause = "and the smoothing leave" if source.smoothing else "leaves"
        size = f"about {percent(float(f'{quality.error:.2g}'))}"
        yield (
            f"Its noise of {quality.noise:.2g}{unit} rms {cause} an rms error of {size} in the "
            "pseudo-field."
        )
    if source.physical and max(source.smoothing, min(a.step for a in file.axes)) < ATOMIC_SCALE:
        yield (
            "If the scan resolves atoms, their corrugation passes for strain: set "
            f"surface.smoothing = {ATOMIC_SCALE} or more."
        )
    if rim := max(rim_of(sheet)):
        width = f"{float(f'{rim:.2g}'):g}{unit}"
        yield f"The ranges leave out {width} at the edges, where smoothing bends a scan."


def _of_taper(file: HeightMap, sheet: Sheet, fields: Fields) -> str:
    """Say how strong the pseudo-field is where the taper has changed the surface."""
    x, y = (
        (np.abs(places) > axis.extent / 2 - axis.taper) & (axis.count > 1)
        for places, axis in zip(points_of(sheet), file.axes, strict=True)
    )
    width = f"{file.source.taper:g}{file.source.unit_suffix}"
    text = f"The taper bends any relief within {width} of an edge"
    sizes = np.abs(fields.pseudo_field)
    if (there := sizes[x[:, None] | y].max(initial=0)) <= POOR * sizes.max():
        return f"{text}."
    return f"{text}. The pseudo-field there reaches {there / sizes.max():.0%} of its peak."


def _linear_error(sheet: Sheet, fields: Fields) -> float:
    """Return by what share the linear model's largest pseudo-field differs from the bonds'."""
    peak = np.unravel_index(np.abs(fields.pseudo_field).argmax(), fields.pseudo_field.shape)
    if not (linear := fields.pseudo_field[peak]):
        return 0.0
    (x, y), exact = points_of(sheet), sheet.with_fields(strain="bonds")
    try:
        field = exact.pseudo_field(*point(x[peak[0]], y[peak[1]])) * sheet.units.field_scale
    except InputError:  # the bonds have no Dirac cone there
        return math.inf
    return abs(field.item() / linear - 1)
