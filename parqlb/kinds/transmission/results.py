"""The results of a run of kind transmission."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.kinds.transmission.orientation import Transparency
from parqlb.kinds.transmission.table import ROUNDING, conductance_columns
from parqlb.results.base import Results
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.result import Array
from parqlb.results.tables import columns_of, left_out
from parqlb.results.text import Columns, finite_or_none, units_text

_IN_A_SWEEP = 10  # energies that get a column in a sweep's table, which keeps it narrow
_SLAB = 2**19  # numbers of one dataset in memory at a time, which take 4 MB
_READ_AT_ONCE = 2**21  # numbers; a dataset of up to 16 MB is read when its run is opened


class Modes(NamedTuple):
    """The modes at the energy of index `row`. Both arrays have the shape (valley, ky)."""

    row: int
    angle: np.ndarray
    transmission: np.ndarray


@wrap_signature
@dataclass(eq=False, repr=False)
class TransmissionResults(Results):
    """The conductance between two leads, as ``parqlb.transmission`` and ``Run.results`` give it.

    Energies are in meV and lengths in nm in physical units. Spin is not counted. What belongs to an
    energy that has not been run yet is NaN. In a saved run, ``transmission`` and ``angle`` are read
    when they are first used if each takes over 16 MB, so results.h5 must still be there.

    Public members: the attributes, ``flat_conductance``, ``remarks``, ``finished``, ``warnings``,
    ``table``, ``plot``, ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    attributes : mapping
        Those of results.h5, such as "width", "tolerance" and "units".
    x, y : ndarray
        The coordinates of the nx rows and the ny columns.
    valley : ndarray
        +1 for K and −1 for K′, along each axis "valley".
    energy : ndarray
        In the order in which they were given.
    ky : ndarray
        The rising wave numbers 2πm / width of the modes: canonical, from each valley's Dirac point.
    transmission : ndarray of shape (valley, energy, ky)
        The probability that a mode from the left reaches the right lead. It is 0 if it is closed.
    angle : ndarray of shape (valley, energy, ky)
        From x to the velocity of that mode, in degrees. It is NaN if the mode is closed.
    conductance, conductance_error : ndarray of shape (valley, energy)
        In e²/h, with its measured error. It is the sum of ``transmission`` over the modes, or with
        ``k_grid`` the mean of that sum over the Bloch momenta.
    transmission_error : ndarray of shape (valley, energy)
        The largest measured error of any mode's transmission.
    fano : ndarray of shape (valley, energy)
        The shot noise over that of a tunnel junction. It is NaN where nothing gets through.
    unitarity : ndarray of shape (valley, energy)
        The largest element of r†r + t†t − 1, by which the current is not conserved.
    waves, slices : ndarray of shape (valley, energy)
        The plane waves along y and the slices along x that were needed.

    Examples
    --------
    A flat sheet passes each open mode. Here those are the five with ``|ky|`` below the energy.

    >>> import math, parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=16, ny=1, lx=10, ly=2 * math.pi))
    >>> parqlb.transmission(sheet, energies=[2.5]).conductance.round(6).tolist()
    [[5.0], [5.0]]
    """

    LARGE: ClassVar = ("transmission", "angle")

    valley: np.ndarray
    energy: np.ndarray
    ky: np.ndarray
    transmission: np.ndarray
    angle: np.ndarray
    conductance: np.ndarray
    conductance_error: np.ndarray
    transmission_error: np.ndarray
    fano: np.ndarray
    unitarity: np.ndarray
    waves: np.ndarray
    slices: np.ndarray

    @property
    def flat_conductance(self) -> np.ndarray:
        """The conductance of a flat sheet that passes every mode, of shape (valley, energy).

        It is in e²/h. That sheet is everywhere as the left lead is, and has the same width and the
        same average over k_y. It is NaN for a run that was saved without it.
        """
        stored = self._datasets.get("flat_conductance")
        return np.full_like(self.conductance, np.nan) if stored is None else np.asarray(stored)

    @property
    def remarks(self) -> list[str]:
        """The list of remarks on the physics, as strings. Unlike warnings, they imply no error.

        There is one if a fold is transparent, and it names the ``zigzag_angle`` that scatters most.
        """
        done = np.isfinite(self.conductance)
        passed, flat = self.conductance[done], self.flat_conductance[done]
        if not (self.attributes.get("transparency") and flat.any()):
            return []
        is_equal = np.all(flat - passed <= self.conductance_error[done] + ROUNDING * flat)
        reason = Transparency.from_stored(self.attributes["transparency"])
        remark = reason.confirmed(passed.sum() / flat.sum(), bool(is_equal))
        return [remark] if remark else []

    @property
    def width(self) -> float:
        return float(self.attributes["width"])

    @property
    def is_proportional_to_width(self) -> bool:
        """Whether the run stands for an endless sheet that is uniform along y."""
        return bool(self.attributes.get("is_uniform") and self.attributes["is_integral"])

    @property
    def averaging(self) -> str:
        """The words, after a comma, for a conductance that is no plain sum over the modes."""
        if self.attributes.get("is_integral"):
            return ", integrated over k_y"
        momenta = int(self.attributes.get("k_grid", (1, 1))[1])
        return f", averaged over {momenta} momenta" * (momenta > 1)

    def shown(self, choice: Choice, unfinished: bool = False) -> np.ndarray:
        """Return the indices of the chosen energies, by rising energy."""
        (low, high), unit = choice.energy_range, self.unit("energy")
        rows = np.argsort(self.energy, kind="stable")
        rows = rows[(low <= self.energy[rows]) & (self.energy[rows] <= high)]
        if not len(rows):
            raise NoDataError(f"the run has no energy from {low:g} to {high:g}{unit}")
        if choice.energy is not None:
            energies, place = self.energy[rows], self.energy[rows].searchsorted(choice.energy)
            rows = rows[[np.abs(energies - choice.energy).argmin()]]
            if not math.isclose(self.energy[rows[0]], choice.energy, rel_tol=1e-4):
                beside = [f"{each:.10g}" for each in energies[max(place - 1, 0) : place + 1]]
                nearest = "energies are" if beside[1:] else "energy is"
                raise NoDataError(
                    f"{choice.energy:g}{unit} was not run, and the nearest {nearest} "
                    f"{' and '.join(beside)}{unit}"
                )
        return rows if unfinished else rows[np.isfinite(self.conductance[0, rows])]

    def modes(self, rows: np.ndarray) -> Iterator[Modes]:
        """Yield the modes at the energies of these indices, holding only a slab at a time.

        Rising indices are the quickest, since the file is then read once.
        """
        height = max(1, _SLAB // max(1, len(self.valley) * len(self.ky)))
        for start in range(0, len(rows), height):
            batch = rows[start : start + height]
            arrays = (_take(vars(self)[name], batch, height) for name in ("angle", "transmission"))
            yield from map(Modes, batch.tolist(), *arrays)

    def totals(self, choice: Choice) -> dict[str, np.ndarray]:
        """Return the values of the chosen valleys together, at each energy."""
        valleys = self.valley_indices(choice)
        conductance = self.conductance[valleys]
        with np.errstate(invalid="ignore"):  # the noise F G adds, as the conductance does
            fano = np.nansum(self.fano[valleys] * conductance, axis=0) / conductance.sum(axis=0)
        modes = self.modes(np.arange(len(self.energy)))
        return {
            "conductance": conductance.sum(axis=0),
            "conductance_error": self.conductance_error[valleys].sum(axis=0),
            "fano": fano,
            "open_modes": np.array([np.isfinite(each.angle[valleys]).sum() for each in modes]),
            "unitarity": self.unitarity[valleys].max(axis=0),
        }

    def valleys_differ(self, choice: Choice, rows: np.ndarray) -> bool:
        """Tell whether two chosen valleys conduct differently at any of these energies."""
        values, errors = self.conductance[:, rows], self.conductance_error[:, rows]
        allowed = errors.sum(axis=0) + ROUNDING * values.sum(axis=0)
        return len(choice.valleys) == 2 and bool(np.any(np.ptp(values, axis=0) > allowed))

    def flat_total(self, choice: Choice) -> np.ndarray:
        """Return the flat sheet's conductance in the chosen valleys together, at each energy."""
        return self.flat_conductance[self.valley_indices(choice)].sum(axis=0)

    def main_values(self, choice: Choice) -> dict[str, float | None]:
        """Return the conductance at each energy, numbered if there are several."""
        totals, found = self.totals(choice), {}
        for row in range(min(len(self.energy), _IN_A_SWEEP)):
            name = f"conductance_{row + 1}" if len(self.energy) > 1 else "conductance"
            found[name] = finite_or_none(totals["conductance"][row])
            found[f"{name}_error"] = finite_or_none(totals["conductance_error"][row])
        if len(self.energy) == 1:
            found["fano"] = finite_or_none(totals["fano"][0])
        return found

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        title = f"Conductance of a sheet of width {self.width:g}{self.unit('length')}"
        lines = [self.title(title, ": the run is unfinished"), *self.remarks]
        if not len(done := self.shown(choice)):
            return [*lines, "No energy has been run yet."]
        listed, valleys = spread(done.tolist(), rows or len(done)), self.valley_indices(choice)
        parts, errors, fano, flat = (
            each[valleys][:, listed]
            for each in (self.conductance, self.conductance_error, self.fano, self.flat_conductance)
        )
        named = choice.valleys if self.valleys_differ(choice, done) else []
        energies = [f"{round(each, 12) + 0.0:.8g}" for each in self.energy[listed]]
        columns = conductance_columns(parts, errors, fano, flat, named)
        lines += ["", *columns_of({self.label("energy"): energies} | columns)]
        if len(listed) < len(done):
            lines.append(left_out(len(done) - len(listed), "row"))
        return [*lines, "", *self._notes(choice, done)]

    def _notes(self, choice: Choice, done: np.ndarray) -> list[str]:
        """Return the lines that say what the table's columns count, and in which units."""
        valleys = "valleys K + Kp" if len(choice.valleys) == 2 else f"valley {choice.valleys[0]}"
        lines = [f"G is that of {valleys}, without spin{self.averaging}."]
        if np.isfinite(self.flat_conductance).all():
            lines += ["G flat is that of a flat sheet like the left lead, which passes every mode."]
        bounds = (self.conductance + self.conductance_error)[self.valley_indices(choice)]
        if not bounds[:, done].sum(axis=0).all():
            lines += ["G is 0 where the leads share no open mode, as at a Dirac point or in a gap."]
        if self.attributes["width_is_chosen"]:
            lines += ["No ly was given, so the width was chosen to sample the angles finely."]
        elif self.is_proportional_to_width:
            lines += ["The sheet is uniform along y, so G is proportional to its width ly."]
        worst = self.transmission_error[self.valley_indices(choice)][:, done].max()
        of_modes = f"Each mode's transmission is within {max(worst, ROUNDING):.1e}."
        return [*lines, f"{of_modes} Units: {units_text(self.units)}."]

    def arrays(self) -> dict[str, Array]:
        unit = {name: self.unit(name).strip() for name in ("energy", "ky")}
        curve, modes = ("valley", "energy"), ("valley", "energy", "ky")
        found = {
            "valley": Array(("valley",), np.array(self.valleys)),
            "energy": Array(("energy",), self.energy, unit["energy"]),
            "ky": Array(("ky",), self.ky, unit["ky"].replace("/", "1/")),
            "transmission": Array(modes, self.transmission),
            "angle": Array(modes, self.angle, "degrees"),
        }
        for name in ("conductance", "conductance_error", "flat_conductance"):
            found[name] = Array(curve, getattr(self, name), "e²/h")
        for name in ("transmission_error", "fano", "unitarity", "waves", "slices"):
            found[name] = Array(curve, getattr(self, name))
        return found

    def _summary(self, choice: Choice) -> dict[str, Any]:
        rows = self.shown(choice, unfinished=True)
        columns = {"energy": self.energy} | self.totals(choice)
        columns["flat_conductance"] = self.flat_total(choice)
        found: dict[str, Any] = {
            name: list(map(finite_or_none, each[rows])) for name, each in columns.items()
        }
        names, valleys = ("conductance", "conductance_error", "transmission_error", "fano"), {}
        for valley, index in zip(choice.valleys, self.valley_indices(choice), strict=True):
            own = {name: getattr(self, name)[index, rows] for name in names}
            valleys[valley] = {name: list(map(finite_or_none, each)) for name, each in own.items()}
        found |= {"valleys": valleys, "remarks": self.remarks}
        return {"width": self.width, "tolerance": self.attributes["tolerance"], **found}

    def _curve_columns(self, choice: Choice) -> list[Columns]:
        """Return a row for each energy or, if one energy is chosen, for each of its modes."""
        if choice.energy is not None:
            return list(self._mode_columns(choice))
        rows = self.shown(choice, unfinished=True)
        columns = {self.heading("energy"): self.energy} | self.totals(choice)
        for name, valley in zip(choice.valleys, self.valley_indices(choice), strict=True):
            columns[f"conductance_{name}"] = self.conductance[valley]
            columns[f"conductance_{name}_error"] = self.conductance_error[valley]
        columns["flat_conductance"] = self.flat_total(choice)
        return [{name: values[rows] for name, values in columns.items()}]

    def _mode_columns(self, choice: Choice) -> Iterator[Columns]:
        """Yield a row for each energy and each k_y that is open in a chosen valley."""
        valleys = self.valley_indices(choice)
        for row, angle, transmission in self.modes(self.shown(choice, unfinished=True)):
            is_open = np.isfinite(angle[valleys]).any(axis=0)
            columns = {self.heading("energy"): self.energy[row], self.heading("ky"): self.ky}
            for name, valley in zip(choice.valleys, valleys, strict=True):
                columns[f"angle_{name}"] = angle[valley]
                columns[f"transmission_{name}"] = transmission[valley]
                columns[f"transmission_{name}_error"] = self.transmission_error[valley, row]
            yield {k: np.broadcast_to(each, is_open.shape)[is_open] for k, each in columns.items()}

    CSV: ClassVar = {
        "curves": Output(_curve_columns, ("energy_range", "energy")),
        "modes": Output(_mode_columns, ("energy_range", "energy")),
    }


def _read_on_first_use(name: str) -> property:
    """Make an attribute that is always a numpy array, though `vars` may hold a `StoredArray`."""

    def read(results: TransmissionResults) -> np.ndarray:
        vars(results)[name] = array = np.asanyarray(vars(results)[name])
        return array

    def keep(results: TransmissionResults, array: np.ndarray) -> None:
        vars(results)[name] = array if np.size(array) > _READ_AT_ONCE else np.asanyarray(array)

    return property(read, keep)


for _name in TransmissionResults.LARGE:  # in the class's body, dataclass would see a default
    setattr(TransmissionResults, _name, _read_on_first_use(_name))


def _take(array: np.ndarray, rows: np.ndarray, height: int) -> np.ndarray:
    """Return these energies as (energy, valley, ky), by slices of at most `height` energies."""
    found = np.empty((len(rows), array.shape[0], array.shape[2]))
    for slab in np.unique(rows // height):
        is_inside = rows // height == slab
        own = rows[is_inside]
        found[is_inside] = array[:, own.min() : own.max() + 1].swapaxes(0, 1)[own - own.min()]
    return found
