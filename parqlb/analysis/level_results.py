"""`Levels` is what `landau_levels` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from parqlb.analysis import level_arrays
from parqlb.analysis.level_figures import ladder_figure, spectrum_figure
from parqlb.analysis.level_tables import levels_table, slope_text
from parqlb.analysis.level_values import LevelValues
from parqlb.arguments import plural, wrap_signature
from parqlb.errors import InputError
from parqlb.results.choice import require_one_of
from parqlb.results.plots import style
from parqlb.results.result import Array, Result
from parqlb.results.tables import MOST_ROWS
from parqlb.results.text import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@wrap_signature
@dataclass(frozen=True, repr=False)
class Levels(LevelValues, Result):
    """The peaks of a spectrum and, if they form a ladder, its Landau levels.

    ``landau_levels`` returns it. The ladder is fitted as::

        E_n = offset ± √(gap² + slope² |n|)

    Without a ladder ``levels`` is empty, the fitted numbers and their errors are None, and the
    ``notes`` say why. A run whose fields move never has one. If they are periodic, its ``peaks``
    are quasi-energies. Energies are in meV and fields in T if the run has physical units.

    Public members: the attributes, ``n``, ``energies``, ``errors``, ``table``, ``plot``,
    ``plot_ladder``, ``to_csv``, ``save``, ``to_xarray`` and ``as_dict``.

    Attributes
    ----------
    peaks : tuple of Peak
        Every significant peak by rising energy, holes too.
    levels : tuple of Level
        Those n from 1 to ``max_n`` that show.
    zero_level : Level or None
        n = 0, if it shows.
    offset, gap, slope : float or None
        The ladder's three energies: the potential U, the size of the mass M, and the first level
        that it would have without them.
    xi : float or None
        The paper's ξ, which is ``slope`` over a flat sheet's, ``v_F √(2ħ|qB|)``. None if b = 0.
    effective_field : float or None
        The field that gives a flat sheet this slope.
    offset_error, gap_error, slope_error, xi_error, effective_field_error : float or None
        The errors of those five.
    extrapolated : bool
        Whether two runs were extrapolated to zero spacing.
    valleys : mapping of str to Levels
        The own results of "K" and "Kp" if the signal holds both, and else empty.
    notes : tuple of str
        Why levels are missing or unresolved.
    warnings : tuple of str
        Those of the runs, and any of a drive.
    drive_period, drive_energy : float or None
        The period T of a drive, in fs in physical units, and ħω = 2πħ/T. None unless the peaks
        are quasi-energies.
    units : str
        "natural" or "physical".

    Examples
    --------
    A flat sheet in the field B = 0.01 has ξ = 1, and its levels lie at √(2Bn). The run is that of
    ``open_run``.

    >>> import parqlb
    >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
    >>> abs(levels.xi - 1) < levels.xi_error, round(levels.effective_field, 4)
    (True, 0.01)
    >>> levels.n, abs(levels.energies - (0.02 * levels.n) ** 0.5) < levels.errors
    (array([1, 2, 3]), array([ True,  True,  True]))
    """

    valleys: Mapping[str, Levels] = field(default_factory=dict, hash=False)

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, ready for ``json.dump``.

        Returns
        -------
        dict
            What ``parqlb-levels --json`` prints. It has "valleys" only if there are two.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
        >>> round(levels.as_dict()["levels"][1]["energy"], 3)
        0.2
        """
        report = asdict(replace(self, valleys={}))
        report |= {name: list(value) for name, value in report.items() if isinstance(value, tuple)}
        report["valleys"] = {name: found.as_dict() for name, found in self.valleys.items()}
        return {name: value for name, value in report.items() if name != "valleys" or value}

    def table(
        self, *, energy_range: tuple[float, float] | None = None, rows: int | None = MOST_ROWS
    ) -> str:
        """Return the text that ``parqlb-levels`` prints: ξ, the levels, and a few strong peaks.

        Parameters
        ----------
        energy_range : tuple of float, optional
            List only the peaks at these energies, in meV in physical units.
        rows : int or None, optional
            The most rows for one valley. None lists all, and each valley after their sum. With
            the default, the table has at most 26 lines.

        Returns
        -------
        str
            The table. A level's row holds its n, energy, error and weight, in that order.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> print(parqlb.landau_levels("runs/flat", max_n=3).table().splitlines()[1][:9])
        ξ = 0.999
        """
        return levels_table(self, energy_range, rows)

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        energy_range: tuple[float, float] | None = None,
        labels: bool = True,
    ) -> Figure:
        """Draw the spectrum with a dot on each peak, as ``parqlb-levels --plot`` does.

        After an extrapolation the curve is the finer run's.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        energy_range : tuple of float, optional
            The lowest and highest energy to draw, in meV in physical units. By default they
            span the levels, the zone of the quasi-energies, or else the strong peaks.
        labels : bool, optional
            Whether to mark each level's n, a flat sheet's levels, and ξ.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
        >>> figure = levels.plot("spectrum.png")
        >>> figure.axes[0].get_ylabel()
        'spectral weight'
        """
        if not self.source.energy.size:
            is_empty = self.notes and not self.peaks
            cause = self.notes[0] if is_empty else "these levels are not as landau_levels gave them"
            raise InputError(f"there is no spectrum to draw: {cause}")
        return style.save(spectrum_figure(self, energy_range, labels), path)

    def plot_ladder(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the levels against √(2Bn) with the line of slope ξ, and their distances from it.

        Without a field b they are drawn against √n. Without ``levels`` it raises ``InputError``.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
        >>> figure = levels.plot_ladder("ladder.png")
        >>> figure.axes[0].lines[-1].get_xdata().round(3)
        array([0.141, 0.2  , 0.245])
        """
        if not self.levels:
            raise InputError(f"there is no ladder to draw: {why_no_levels(self)}")
        return style.save(ladder_figure(self), path)

    def to_csv(self, path: str | PathLike[str], what: str | None = None) -> None:
        """Write the levels or the peaks as CSV, with one line of headings.

        Parameters
        ----------
        path : str or path
            The file to write.
        what : {"levels", "peaks"}, optional
            By default the levels if there are any, and else the peaks. A peak that is no level
            has n = nan. With two valleys, the column "valley" is 0 for their sum, +1 for K and −1
            for K′. Energies are in meV in physical units.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb, pathlib
        >>> parqlb.landau_levels("runs/flat").to_csv("levels.csv")
        >>> print(pathlib.Path("levels.csv").read_text().splitlines()[0])
        n,energy,error,weight,resolved
        """
        if what is None:
            has_levels = any(part.all_levels for part in (self, *self.valleys.values()))
            what = "levels" if has_levels else "peaks"
        require_one_of(what, ("levels", "peaks"), "what")
        write_csv(path, level_arrays.csv_columns(self, what))

    def headline(self) -> str:
        if self.ladder:
            return f"Levels: {plural(len(self.all_levels), 'Landau level')}, {slope_text(self)}"
        if ladders := [(name, part) for name, part in self.valleys.items() if part.ladder]:
            return "Levels: " + ", ".join(f"{slope_text(v)} in {name}" for name, v in ladders)
        kind = "of quasi-energy" if self.drive_energy else "and no Landau ladder"
        return f"Levels: {plural(len(self.peaks), 'peak')} {kind}"

    def arrays(self) -> dict[str, Array]:
        return level_arrays.arrays_of(self)

    def metadata(self) -> Mapping[str, Any]:
        return level_arrays.metadata_of(self)

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any]) -> Levels:
        return level_arrays.restored(cls, arrays, metadata)


def why_no_levels(levels: Levels) -> str:
    """Return the reason why there are no levels with n ≥ 1."""
    return "; ".join(levels.notes) or "the run shows only holes"
