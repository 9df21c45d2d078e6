"""A sheet's height, strain and pseudo-field as maps in the user's units."""

import pkgutil
from os import PathLike
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Mapped:
    """The part of `Sheet` that shows it with no calculation.

    Results and pictures lie in a later layer than the model, so they are loaded by name.
    """

    def maps(self) -> Any:
        """Return the height, the strain and the pseudo-magnetic field on the sheet's grid.

        If the grid was left out, one is chosen that resolves them to 1%, starting from the pixels
        of a scan. A sheet that moves is taken at t = 0; ``at`` gives it at another time.

        Returns
        -------
        SheetMaps
            In nm and T in physical units. Printing it gives the range of each quantity.

        Warns
        -----
        ResolutionWarning
            If the grid is too coarse for the maps, or if the surface's file needs attention.

        Examples
        --------
        This threefold displacement makes a uniform pseudo-field.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(
        ...     parqlb.Lattice(nx=32, ny=32, lx=10),
        ...     units="physical",
        ...     ux=lambda x, y: 2e-4 * x * y,
        ...     uy=lambda x, y: 1e-4 * (x**2 - y**2),
        ... )
        >>> maps = sheet.maps()
        >>> maps.pseudo_field.shape, round(float(maps.pseudo_field.mean()), 1)
        ((32, 32), 6.2)
        """
        return pkgutil.resolve_name("parqlb.results.sheet_maps:maps_with_warnings")(self)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the height, the strain and the pseudo-magnetic field side by side.

        The picture has a resolution of its own, however coarse the sheet's grid is.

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
        >>> import numpy as np, parqlb
        >>> def bump(x, y):
        ...     return 2 * np.exp(-(x**2 + y**2) / 200)
        >>> sheet = parqlb.Sheet(parqlb.Lattice(lx=80), units="physical", height=bump)
        >>> figure = sheet.plot("bump.png")
        """
        return pkgutil.resolve_name("parqlb.results.plots.sheet:plot_sheet")(self, path)
