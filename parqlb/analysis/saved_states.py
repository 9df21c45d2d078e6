"""The states that an evolution has saved. They stay in their files until they are asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.errors import InputError, Notice, warn
from parqlb.model import sector
from parqlb.operators.stencil import Stencil
from parqlb.results.choice import Box
from parqlb.results.plots.maps import MapGrid, add_contours, height_on, map_figure
from parqlb.results.plots.style import AxisUnits, name_parts, save, title_figure
from parqlb.states.densities import Densities, densities_of_patch, reach_for
from parqlb.storage.hdf5 import blaming, open_file, read_attributes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parqlb.deck import Deck
    from parqlb.model.sheet import Sheet
SITES_PER_SLAB = 2**16  # 4 MB of Ψ. A larger slab takes more memory, and a smaller one more reads.


class _SavedState(ABC):
    """A wave function in the dataset "psi" of an HDF5 file."""

    path: Path

    def psi(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Read Ψ from the file.

        Parameters
        ----------
        stride : int or tuple of int, optional
            Read only every so-many-th site, or (along x, along y), to save memory.

        Returns
        -------
        complex ndarray of shape (4, nx, ny), before the stride
            In 1/nm in physical units. (ψ1, ψ4) is valley K and (ψ2, ψ3) is K′; ψ1 and ψ2 live on
            sublattice A.

        Examples
        --------
        A state that starts in valley K never reaches K′. The run is that of ``open_run``.

        >>> import parqlb
        >>> psi = parqlb.open_run("runs/flat").final.psi(stride=4)
        >>> psi.shape, bool(psi[1:3].any())
        ((4, 128, 1), False)
        """
        along_x, along_y = stride if isinstance(stride, tuple) else (stride, stride)
        return self._psi_on(np.s_[::along_x, ::along_y])

    @wrap_signature
    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        zoom: tuple[float, float, float, float] | None = None,
    ) -> Figure:
        """Draw the density Ψ†Ψ as a map, or as a curve if ny = 1.

        A snapshot lies under the contours of the height at its time. The density of an energy map
        is divided by its maximum.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        valley : {"K", "Kp"}, optional
            Draw only this valley.
        sublattice : {"A", "B"}, optional
            Draw only this sublattice.
        zoom : tuple of float, optional
            Draw only the part (x0, x1, y0, y1), in nm in physical units.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        The packet starts at x = 0. On sublattice B the first Landau level peaks one magnetic
        length, 10, from there. The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> for figure in run.snapshots[0].plot("start.png"), run.maps[0].plot(sublattice="B"):
        ...     x, density = figure.axes[0].lines[0].get_data()
        ...     print(abs(x[density.argmax()]).round())
        0.0
        10.0
        """
        components = sector.select_components(valley, sublattice)
        name = ", ".join(sector.describe_selection(valley, sublattice))
        return save(self._figure(name, components, zoom), path)

    def density_on(self, sites: tuple[slice, slice], components: Sequence[int]) -> np.ndarray:
        """Read the density of some components on some sites."""
        return np.sum(np.abs(self._psi_on(sites)[list(components)]) ** 2, axis=0)

    @abstractmethod
    def _psi_on(self, sites: tuple[slice, slice]) -> np.ndarray: ...

    @abstractmethod
    def _figure(self, name: str, components: list[int], zoom: Box | None) -> Figure: ...

    def _read(self, *index: Any) -> np.ndarray:
        with blaming(self.path), open_file(self.path) as file:
            return file["psi"][index]

    def _attributes(self) -> Mapping[str, Any]:
        with blaming(self.path), open_file(self.path) as file:
            return read_attributes(file)


@dataclass(frozen=True, eq=False)
class Snapshot(_SavedState):
    """The state at one time, as ``Run.snapshots`` and ``Run.final`` give it. It is read on demand.

    Public members: the attributes, ``psi``, ``density`` and ``plot``.

    Attributes
    ----------
    path : Path
        Its HDF5 file.
    time : float
        In fs in physical units.
    step : int
        The steps taken until then.
    x, y : ndarray
        The coordinates of the nx rows and the ny columns, in nm in physical units.

    Examples
    --------
    On a flat sheet a step takes Δx/v_F, here 200/512. The run is that of ``open_run``.

    >>> import parqlb
    >>> run = parqlb.open_run("runs/flat")
    >>> run.final.step, run.final.time
    (2560, 1000.0)
    """

    path: Path
    time: float
    step: int
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def density(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Read the probability density Ψ†Ψ.

        Parameters
        ----------
        stride : int or tuple of int, optional
            Read only every so-many-th site, or (along x, along y), to save memory.

        Returns
        -------
        ndarray of shape (nx, ny), before the stride
            Per area of the sheet: in 1/nm² in physical units.

        Examples
        --------
        The norm stays 1. The run is that of ``open_run``, whose cells have the side 200/512.

        >>> import parqlb
        >>> density = parqlb.open_run("runs/flat").final.density()
        >>> print((density.sum() * (200 / 512) ** 2).round(9))
        1.0
        """
        return np.sum(np.abs(self.psi(stride)) ** 2, axis=0)

    def _psi_on(self, sites: tuple[slice, slice]) -> np.ndarray:
        return self._read(slice(None), *sites)

    def _rows(self, rows: range) -> np.ndarray:
        """Read Ψ on whole rows. Rows beyond an edge wrap around."""
        wanted, order = np.unique(np.mod(rows, len(self.x)), return_inverse=True)
        return self._read(slice(None), wanted)[:, order]

    def _figure(self, name: str, components: list[int], zoom: Box | None) -> Figure:
        attributes, sheet = self._attributes(), None
        try:
            sheet = stored_deck(attributes, self.path.parent).sheet()
        except InputError as error:  # a run from a cluster may have left its height file behind
            warn(f"the contours of the height are left out: {error}", Notice)
        return density_figure(self, {name: components}, AxisUnits.of(attributes), sheet, zoom)


@dataclass(frozen=True, eq=False)
class EnergyMap(_SavedState):
    """The part of the state at one energy, as ``Run.maps`` gives it. It is read on demand.

    It is the mean of exp(iEt/ħ) Ψ(t) under a Hann window over the run, and is not normalised. A
    stationary state of that energy comes out with its amplitude in Ψ(0), and one further than
    4πħ/T from it is suppressed.

    Public members: the attributes, ``psi`` and ``plot``.

    Attributes
    ----------
    path : Path
        The HDF5 file of all the run's maps.
    index : int
        Its place in ``output.map_energies``, from 0.
    energy : float
        In meV in physical units.
    x, y : ndarray
        The coordinates of the nx rows and the ny columns, in nm in physical units.

    Examples
    --------
    In the first Landau level, ψ1 is a Gaussian whose density has the variance 1/2B = 50.
    The run is that of ``open_run``.

    >>> import parqlb
    >>> level = parqlb.open_run("runs/flat").maps[0]
    >>> density = abs(level.psi()[0, :, 0]) ** 2
    >>> print(level.energy, (density @ level.x**2 / density.sum()).round())
    0.1414 50.0
    """

    path: Path
    index: int
    energy: float
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def _psi_on(self, sites: tuple[slice, slice]) -> np.ndarray:
        return self._read(self.index, slice(None), *sites)

    def _figure(self, name: str, components: list[int], zoom: Box | None) -> Figure:
        return energy_maps_figure([self], components, AxisUnits.of(self._attributes()), zoom)


def open_snapshot(path: Path) -> Snapshot:
    with blaming(path), open_file(path) as file:
        time, step = float(file.attrs["time"]), int(file.attrs["step"])
        return Snapshot(path, time, step, file["x"][:], file["y"][:])


def open_maps(path: Path) -> list[EnergyMap]:
    with blaming(path), open_file(path) as file:
        x, y, energies = file["x"][:], file["y"][:], file["energy"][:].tolist()
    return [EnergyMap(path, index, energy, x, y) for index, energy in enumerate(energies)]


def stored_deck(attributes: Mapping[str, Any], directory: Path | None) -> Deck:
    """Return the deck that the attributes of each of a run's files hold."""
    from parqlb.deck import parse_deck

    name = directory or "the run"
    if not attributes.get("deck"):
        raise InputError(f"{name} was not made from a deck")
    return parse_deck(attributes["deck"], directory or ".", name=f"the deck of {name}")


def strided_densities(
    sheet: Sheet,
    snapshot: Snapshot,
    stride: tuple[int, int],
    window: tuple[slice, slice] = np.s_[:, :],
) -> Densities:
    """Return a snapshot's densities on every `stride`-th site from a window's start to its stop.

    Derivatives need each site's true neighbours, so whole rows are read, a slab at a time.
    """
    sheet = sheet.at(snapshot.time)
    with open_file(snapshot.path) as file:
        reach = reach_for(int(file.attrs.get("order", 2)))
        k_x, k_y = map(float, file.attrs.get("k_max", (0, 0)))
    stencil = Stencil(2 * reach, (k_x, k_y))
    (nx, ny), (along_x, along_y) = sheet.lattice.shape, stride
    first, stop, _ = window[0].indices(nx)
    columns = slice(window[1].start, window[1].stop, along_y)
    kept_per_slab = 1 if along_x > 2 * reach else max(SITES_PER_SLAB // (ny * along_x), 1)
    slabs = []
    for start in range(first, stop, kept_per_slab * along_x):
        rows = range(start, min(start + (kept_per_slab - 1) * along_x + 1, stop))
        psi = snapshot._rows(range(rows.start - reach, rows.stop + reach))
        padded = np.pad(psi, [(0, 0), (0, 0), (reach, reach)], mode="wrap")
        valleys = [
            densities_of_patch(sheet, valley, padded[components], rows, range(ny), stencil)
            for valley, components in sector.COMPONENTS.items()
            if valley == 1 or padded[components].any()
        ]
        sums = (np.sum(parts, axis=0) for parts in zip(*valleys, strict=True))
        slabs.append([each[..., ::along_x, columns].copy() for each in sums])
    return Densities(*(np.concatenate(parts, axis=-2) for parts in zip(*slabs, strict=True)))


def density_title(state: Snapshot, units: AxisUnits) -> str:
    return f"Probability density, {units.moment(state.time)}"


def density_figure(
    state: Snapshot,
    parts: Mapping[str, Sequence[int]],
    units: AxisUnits,
    sheet: Sheet | None = None,
    zoom: Box | None = None,
) -> Figure:
    """Draw Ψ†Ψ of each named group of components, under contours of the sheet at its time."""
    grid = MapGrid.thinned(state.x, state.y, zoom=zoom)
    weights = np.abs(state._psi_on(grid.sites)) ** 2
    panels = {name: weights[list(components)].sum(axis=0) for name, components in parts.items()}
    name, landscape = _landscape(grid, sheet and sheet.at(state.time))
    figure = map_figure(grid, panels, units.density_label, units, density_title(state, units))
    for axes in figure.axes[: len(panels)] if name else ():
        add_contours(axes, grid, landscape)
        axes.text(0.02, 0.02, f"lines: {name}", color="0.7", fontsize=8, transform=axes.transAxes)
    return figure


def _landscape(grid: MapGrid, sheet: Sheet | None) -> tuple[str, np.ndarray | None]:
    """Return the first of the height, the potential and the mass that varies, with its name."""
    if sheet is None or grid.is_line:
        return "", None
    if (height := height_on(grid, sheet)) is not None:
        return "height", height
    for name, term in (("potential", sheet.energy_term), ("mass", sheet.mass_term)):
        if np.ptp(values := term(grid.x[:, None], grid.y[None, :])) > 0:
            return name, grid.spread(values)
    return "", None


def energy_maps_figure(
    maps: Sequence[EnergyMap], components: Sequence[int], units: AxisUnits, zoom: Box | None = None
) -> Figure:
    """Draw |Ψ_E|² at each energy, each over its own maximum, since their weights differ widely."""
    grid = MapGrid.thinned(maps[0].x, maps[0].y, zoom=zoom)
    panels = {}
    for state in maps:
        density = state.density_on(grid.sites, components)
        panels[f"$E$ = {state.energy:.6g} {units.energy}"] = density / (density.max() or 1)
    figure = map_figure(grid, panels, r"$|\Psi_E|^2$ over its maximum", units)
    valleys, sublattices = (
        [name for name, own in table.items() if set(own) & set(components)]
        for table in (sector.VALLEY_COMPONENTS, sector.SUBLATTICE_COMPONENTS)
    )
    title_figure(figure, "the part of the state at each energy", name_parts(valleys, sublattices))
    return figure
