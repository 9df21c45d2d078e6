"""The maps of a sheet's height, strain and pseudo-field, with their table and their files."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.model.sheet import Sheet
from parqlb.notices import warn_once
from parqlb.results import sheet_notes
from parqlb.results.imaging import cartesian
from parqlb.results.plots import sheet as sheet_plots
from parqlb.results.plots import style
from parqlb.results.plots.maps import MapGrid
from parqlb.results.result import Array, Result
from parqlb.results.sheet_fields import Fields, file_of, noise_error, points_of, resolved, within
from parqlb.results.tables import wrapped
from parqlb.results.text import Columns, decimals_for, fixed, units_text, write_csv
from parqlb.storage.atomic import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_NOTE = 380  # characters, so that one note takes about four lines of the table at most
_VALUES = "units", "angle", "grid_error", "noise_error", "model", "preparation", "rim"
_TEXTS = "notes", "warnings"
_FINEST = 0.01  # of a quantity's size, so that the table gives three digits at most


@wrap_signature
@dataclass(frozen=True, eq=False, repr=False)
class SheetMaps(Result):
    """The height, the strain and the pseudo-magnetic field of a sheet, from ``Sheet.maps``.

    Public members: ``table``, ``plot``, ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    x, y : ndarray of shapes (nx,) and (ny,)
        The grid, in nm in physical units. In an oblique box they are distances along its sides.
    height : ndarray of shape (nx, ny)
        In the unit of ``x``.
    strain_xx, strain_xy, strain_yy : ndarray of shape (nx, ny)
        The strain tensor, in which 0.01 is 1%. It is sym ∇u + ½∇h∇h in the linear model, Green's
        strain of the bonds with ``strain="bonds"``, and (g − 1) / 2 in a curved space.
    pseudo_field : ndarray of shape (nx, ny)
        In T in physical units. Valley K feels b plus this field, and K′ feels b minus it.
    units : {"natural", "physical"}
        The sheet's units.
    angle : float
        Between the sides of the box, in degrees.
    grid_error : float
        How far the maps are off between the grid's points, as a share of their largest values.
    noise_error : float
        The rms error that a scan's noise and smoothing leave in the pseudo-field, as a share of it.
    model, preparation : str
        Where the strain comes from, and the keys by which a file's heights were changed.
    rim : tuple of float
        The width at the edges, along x and along y, in which smoothing has bent a scan. The table
        leaves it out.
    notes : tuple of str
        The assumptions that the maps rest on, as the table gives them.
    warnings : tuple of str
        What may spoil the maps, each with its cure.

    Examples
    --------
    A ripple with the largest slope 0.2 is strained by up to 0.2² / 2.

    >>> import numpy as np, parqlb
    >>> lattice = parqlb.Lattice(nx=64, ny=1, lx=2 * np.pi)
    >>> maps = parqlb.Sheet(lattice, height=lambda x, y: 0.2 * np.sin(x)).maps()
    >>> maps, round(float(maps.strain_xx.max()), 6)
    (<SheetMaps on 64 × 1 points>, 0.02)
    """

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    strain_xx: np.ndarray
    strain_xy: np.ndarray
    strain_yy: np.ndarray
    pseudo_field: np.ndarray
    units: str
    angle: float
    grid_error: float
    noise_error: float
    model: str
    preparation: str
    rim: tuple[float, float]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def table(self) -> str:
        """Return the range of each quantity, and the assumptions that they rest on.

        Returns
        -------
        str
            In nm and T in physical units, and with the strain in percent. The height's rms is
            taken about its mean.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(lx=50), units="physical", ux=lambda x, y: x / 50)
        >>> sheet.maps().table().splitlines()[3].split()
        ['strain_xx', '(%)', '2.00', '2.00', '2.00']
        """
        head = f"{self.model.capitalize()}, on {self._grid_text} ({units_text(self.units)})"
        rows = [("", "lowest", "highest", "rms"), *self._ranges()]
        lines = [head, *("{:18}{:>11}{:>11}{:>11}".format(*row) for row in rows)]
        for note in self.notes:
            lines += wrapped(textwrap.shorten(note, _LONGEST_NOTE, placeholder=" ..."))
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the height, the strain and the pseudo-field side by side.

        Parameters
        ----------
        path : str or path, optional
            A file to write, ending in .png, .pdf or .svg.

        Returns
        -------
        matplotlib.figure.Figure
            Its axes are in nm and T in physical units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(lx=50), height=lambda x, y: x * y / 200)
        >>> figure = sheet.maps().plot("saddle.png")
        """
        grid = MapGrid.thinned(self.x, self.y, angle=self.angle)
        shown = Fields(*(values[grid.sites] for values in self._values))
        caption = sheet_plots.Caption(self.units, self.model, self.preparation, self.rim)
        return style.save(sheet_plots.overview(grid, shown, caption), path)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a row for each point: its Cartesian x and y, height, strain and pseudo-field.

        Parameters
        ----------
        path : str or path
            The file to write. Its numbers are in nm and T in physical units.

        Examples
        --------
        >>> import pathlib, parqlb
        >>> parqlb.Sheet(parqlb.Lattice(nx=4, ny=4, lx=8)).maps().to_csv("maps.csv")
        >>> pathlib.Path("maps.csv").read_text().splitlines()[0]
        'x,y,height,strain_xx,strain_xy,strain_yy,pseudo_field'
        """

        def slab(row: int) -> Columns:
            x, y = cartesian(np.full_like(self.y, self.x[row]), self.y, self.angle)
            return {"x": x, "y": y} | {k: v[row] for k, v in self._values._asdict().items()}

        write_csv(path, map(slab, range(len(self.x))))

    def headline(self) -> str:
        return f"SheetMaps on {self._grid_text}"

    def arrays(self) -> dict[str, Array]:
        length, field = ("nm", "T") if self.units == "physical" else ("", "")
        units = {"height": length, "pseudo_field": field}
        return {"x": Array(("x",), self.x, length), "y": Array(("y",), self.y, length)} | {
            name: Array(("x", "y"), values, units.get(name, ""))
            for name, values in self._values._asdict().items()
        }

    def metadata(self) -> Mapping[str, Any]:
        texts = {name: "\n".join(getattr(self, name)) for name in _TEXTS}
        return {name: getattr(self, name) for name in _VALUES} | texts

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any]) -> SheetMaps:
        values = {name: metadata[name] for name in _VALUES}
        values["rim"] = tuple(values["rim"])
        texts: dict[str, Any] = {name: tuple(metadata[name].splitlines()) for name in _TEXTS}
        return cls(**arrays, **values, **texts)

    @property
    def _values(self) -> Fields:
        return Fields(*(getattr(self, name) for name in Fields._fields))

    @property
    def _grid_text(self) -> str:
        return f"{len(self.x)} × {len(self.y)} points"

    def _ranges(self) -> Iterator[tuple[str, ...]]:
        """Yield a row of the table for each quantity, whose digits stop at its error."""
        inside, arrays = within(self.rim, self.x, self.y), self.arrays()
        largest_strain = 100 * max(np.abs(each[inside]).max() for each in self._values[1:4])
        for name, whole in self._values._asdict().items():
            values, unit = whole[inside], arrays[name].unit
            size, error = np.abs(values).max(), max(self.grid_error, self.noise_error)
            if name == "height":  # its zero means nothing
                size, rms, error = np.ptp(values) or size, values.std(), self.grid_error
            else:
                if name != "pseudo_field":
                    values, unit, size = 100 * values, "%", largest_strain
                rms = np.sqrt(np.square(values).mean())
            decimals = decimals_for(10 * size * np.clip(error, _FINEST, 0.1)) if size else 0
            numbers = (fixed(value, decimals) for value in (values.min(), values.max(), rms))
            yield f"{name} ({unit})" if unit else name, *numbers


def maps_of(sheet: Sheet, time: float = 0.0) -> SheetMaps:
    """Return a sheet's maps, at this time if it moves. Their warnings are kept, and not issued."""
    still, fields, error = resolved(sheet.at(time))
    notes = list(sheet_notes.notes_on(still, fields))
    warnings = [each.text for field in still.gridded_fields for each in field.outline.warnings]
    if coarse := sheet_notes.grid_warning(still, error, bool(sheet.lattice.left_out)):
        notes.insert(0, f"{coarse[0].upper()}{coarse[1:]}.")
        warnings.append(coarse)
    if sheet.surface_moves:
        moment = f"{time:g} {sheet.units.time}".strip()
        notes.insert(0, f"The sheet moves, and is shown at t = {moment}.")
    return SheetMaps(
        *points_of(still),
        *fields,
        **sheet_plots.Caption.of(still)._asdict(),
        angle=sheet.lattice.angle,
        grid_error=error,
        warnings=tuple(warnings),
        notes=tuple(notes),
        noise_error=noise_error(still),
    )


def maps_with_warnings(sheet: Sheet) -> SheetMaps:
    """Return a sheet's maps, and issue those warnings that reading its file has not."""
    maps, file = maps_of(sheet), file_of(sheet)
    issued = [finding.text for finding in file.outline.warnings] if file else []
    warn_once(text for text in maps.warnings if text not in issued)
    return maps


def write_gwyddion(maps: SheetMaps, path: Path) -> bool:
    """Write the maps as the channels of a .gwy file. Tell whether they could be written so.

    It takes the library gwyfile, physical units, and a rectangle with more than one row.
    """
    try:
        from gwyfile.objects import GwyContainer, GwyDataField
    except ImportError:
        return False
    if maps.units != "physical" or maps.angle != 90 or min(maps.height.shape) < 2:
        return False
    width, height = (1e-9 * len(places) * (places[1] - places[0]) for places in (maps.x, maps.y))
    container, in_si = GwyContainer(), {"height": (1e-9, "m"), "pseudo_field": (1.0, "T")}
    for number, name in enumerate(Fields._fields):
        scale, unit = in_si.get(name, (1.0, ""))
        picture = np.ascontiguousarray(getattr(maps, name).T[::-1] * scale)  # the top row is first
        container[f"/{number}/data"] = GwyDataField(
            picture, xreal=float(width), yreal=float(height), si_unit_xy="m", si_unit_z=unit
        )
        container[f"/{number}/data/title"] = name
    write_bytes(path, b"GWYP" + container.serialize())
    return True
