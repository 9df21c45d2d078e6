"""The style of all figures: size, colours, axis labels with units, and saving.

matplotlib is imported only when a figure is made, so any module may import this one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.storage.atomic import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, RED, GREEN, ORANGE, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"
GREY = "#666666"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, GREY)
VALLEY_LABELS = {"K": "K", "Kp": "K′"}
ENERGY, QUASI_ENERGY = "energy $E$", "quasi-energy $ε$"


@dataclass(frozen=True)
class AxisUnits:
    """The units as they are printed on axes. l_0 is the length unit of a deck in natural units."""

    length: str = "$l_0$"
    time: str = "$l_0$/$v_F$"
    energy: str = "$ħv_F$/$l_0$"
    field: str = "$ħ/e$$l_0^2$"
    energy_density: str = "$ħv_F$/$l_0^3$"
    current_density: str = "$v_F$/$l_0^2$"
    speed: str = "$v_F$"

    @classmethod
    def named(cls, units: str) -> AxisUnits:
        if units == "physical":
            return cls("nm", "fs", "meV", "T", "meV/nm²", "nm⁻¹ fs⁻¹", "nm/fs")
        return cls()

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> AxisUnits:
        return cls.named(attributes.get("units", "natural"))

    @property
    def per_energy(self) -> str:
        """The energy unit as it stands after a slash."""
        return self.energy if self.energy.isalpha() else f"[{self.energy}]"

    @property
    def energy_label(self) -> str:
        return f"{ENERGY} ({self.energy})"

    def moment(self, time: float) -> str:
        return f"$t$ = {time:.5g} {self.time}"

    def broadening(self, width: float) -> str:
        return f"broadening {width:.3g} {self.energy}"

    @property
    def density_label(self) -> str:
        return rf"$\Psi^\dagger\Psi$ (1/{self.length}²)"

    @property
    def dos_label(self) -> str:
        return f"DOS (states / {self.per_energy})"

    def ldos_label(self, is_column: bool) -> str:
        return f"LDOS (states / {self.per_energy} {self.length}{'' if is_column else '²'})"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.6), **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure of `size` inches, and its axes row by row."""
    from parqlb.results.plots.figure import ShowableFigure

    figure = ShowableFigure(figsize=size, dpi=150, layout="constrained")  # 960 pixels by default
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
    return figure, axes


def tiled_figure(
    count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` panels, whose last row need not be full."""
    figure, all_axes = new_figure(math.ceil(count / columns), columns, size, **options)
    for spare in all_axes[count:]:
        spare.remove()
    return figure, all_axes[:count]


def title_figure(figure: Figure, *parts: str) -> None:
    """Say above all panels what a figure shows, and then for what, as "LDOS", "valley K"."""
    figure.suptitle(_as_title(", ".join(filter(None, parts))), fontsize=11)


def title_panel(axes: Any, text: str, side: str = "center") -> None:
    """Say what one panel shows. The title goes on the "left" if a legend stands above the panel."""
    axes.set_title(text, fontsize=10, loc=side)


def _as_title(text: str) -> str:
    return text[:1].upper() + text[1:] if text[:1].isascii() else text


def name_parts(valleys: Sequence[str], sublattices: Sequence[str] = ()) -> str:
    """Return the words for a part of the results, such as "valley K + K′, sublattice A"."""
    name = "valley " + " + ".join(VALLEY_LABELS[valley] for valley in valleys)
    return f"{name}, sublattice {' + '.join(sublattices)}" if sublattices else name


def signed(value: float, digits: int = 6) -> str:
    """Return a number with a typographic minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def add_band(
    axes: Any, places: np.ndarray, values: np.ndarray, errors: np.ndarray | None, label: str
) -> None:
    """Draw a curve within a band of one error."""
    (line,) = axes.plot(places, values, linewidth=1.1, label=label)
    if errors is not None:
        band = (values - errors, values + errors)
        axes.fill_between(places, *band, color=line.get_color(), alpha=0.25, linewidth=0)


def add_legend_above(axes: Any, fontsize: int = 9, ncols: int = 4, **options: Any) -> None:
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    axes.legend(frameon=False, fontsize=fontsize, ncols=ncols, **place, **options)


def add_colour_bar(figure: Figure, scale: Any, axes: Any, label: str, **options: Any) -> None:
    bar = figure.colorbar(scale, ax=axes, label=label, **options)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True, useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.OFFSETTEXTPAD = 7  # points, which keep the power of ten clear of the top tick


def save(figure: Figure, path: str | PathLike[str] | None) -> Figure:
    """Write the figure, if there is a path, in the format that the suffix names."""
    from matplotlib.backend_bases import FigureCanvasBase

    from parqlb.results.plots.figure import image_of

    if path is None:
        return figure
    require_type(path, str | PathLike, "a file's name", "path")
    path = Path(path)
    suffix = path.suffix.removeprefix(".").lower()
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            f"cannot tell a picture's format from {path}: end it in .png, .pdf or .svg"
        )
    image = image_of(figure, suffix)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, image.getbuffer())
    return figure
