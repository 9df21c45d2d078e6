"""The table of a conductivity: what stands out, its values at chosen places, and the Hall steps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from parqlb.kinds.conductivity.curves import VALLEY_HALL
from parqlb.kinds.conductivity.features import ANISOTROPY, DISSIPATION, shown_parts
from parqlb.kinds.conductivity.staircase import HallStep, Staircase
from parqlb.kinds.conductivity.totals import Row, Totals
from parqlb.results.base import TraceResults
from parqlb.results.choice import Choice, spread
from parqlb.results.tables import MOST_COLUMNS, columns_of, left_out
from parqlb.results.text import decimals_for, fixed, units_text, with_error

SAMPLED_ROWS = 9  # of a table that has no plateaus; an odd number includes the range's middle
_ROWS_FOR_A_TEMPERATURE = 3  # a short table lists one temperature for every so many places
_PLACE_DIGITS = 1e-3  # of the largest density and of the range of μ: their least printed error


class Table:
    """The lines below the title. They have the parts of the tensor that stand out of the errors."""

    def __init__(
        self, results: TraceResults, totals: Totals, staircase: Staircase, choice: Choice
    ) -> None:
        self._results, self._totals, self._staircase = results, totals, staircase
        self._shown = results.shown(totals.chemical_potential, choice)
        self._features = totals.features(self._shown)
        self._steps = staircase.steps_within(choice.energy_range)
        self._by_warmth: list[int] = np.argsort(totals.temperature, kind="stable").tolist()
        self._dirac_point = float(results.attributes["potential_mean_and_spread"][0])

    def lines(self, rows: int | None) -> list[str]:
        """Return the lines, with at most so many places at each temperature, and so many steps."""
        totals, warmths, (places, where) = self._totals, self._by_warmth, self._places()
        temperatures = spread(warmths, -(-rows // _ROWS_FOR_A_TEMPERATURE)) if rows else warmths
        listed = [(t, totals.row(t, each)) for t in temperatures for each in sorted(places[:rows])]
        lists = {where: listed}
        if self._results.attributes.get("density") is not None:
            at_density = [(t, row) for t in temperatures if (row := totals.main_row(t))]
            lists = {"At the density that is asked for": at_density} | lists
        steps = sorted(self._steps, key=lambda step: abs(step.energy - self._dirac_point))[:rows]
        steps.sort(key=lambda step: step.energy)

        lines = [*self._answers(), *self._value_lines(lists), *self._step_lines(steps)]
        if omitted := len(places) * len(warmths) - len(listed) + len(self._steps) - len(steps):
            lines.append(left_out(omitted, "row"))
        if len(temperatures) < len(warmths):
            lines[-1] += f", at all {len(warmths)} temperatures"
        return [*lines, "", *self._notes()]

    def _answers(self) -> list[str]:
        """Return a sentence on ξ, on a difference between x and y, and on a valley Hall effect."""
        lines, (xi, error) = [], self._staircase.xi()
        if xi is not None:
            factor = f"ξ = {with_error(xi, error)}"
            lines += [f"The steps of σ_xy lie at {factor} times the Landau levels of a flat sheet."]
        elif len(self._staircase.plateaus) > 1 and not self._results.is_exact:
            lines += ["No step of σ_xy is sure enough to give ξ: more vectors may help."]
        for feature, opening, names in (
            (ANISOTROPY, "The sheet is anisotropic", ("sigma_xx", "sigma_yy")),
            (VALLEY_HALL, "There is a valley Hall effect", (VALLEY_HALL,)),
        ):
            if feature in self._features:
                row = self._totals.row(self._by_warmth[0], self._features[feature])
                values = " and ".join(f"{_symbol(name)} = {_cell(row, name)}" for name in names)
                (place,) = self._place_cells([row], "chemical_potential")
                lines += [f"{opening}: {values} at μ = {place}{self._results.unit('energy')}."]
        return lines

    def _places(self) -> tuple[list[int], str]:
        """Return the indices of the chemical potentials, the most telling first, and a caption."""
        mu, features = self._totals.chemical_potential, self._features
        within = range(len(mu))[self._shown]
        special = [features[name] for name in (ANISOTROPY, VALLEY_HALL) if name in features]
        if not (places := [each for each in self._staircase.plateaus if each in within]):
            even = spread(within, SAMPLED_ROWS)
            coarse_first = [each for count in (3, 5, SAMPLED_ROWS) for each in spread(even, count)]
            return list(dict.fromkeys(special + coarse_first)), "Across the range"
        caption = "Between the levels"
        if DISSIPATION in features:  # which vanishes between the levels
            coldest = self._totals.at(self._by_warmth[0])
            both = coldest["sigma_xx"] + coldest["sigma_yy"]
            places += [start + int(both[start:stop].argmax()) for start, stop in pairwise(places)]
        if DISSIPATION in features or special:
            caption += " and on them"
        places.sort(key=lambda each: abs(mu[each] - self._dirac_point))
        return list(dict.fromkeys(special + places)), caption

    def _value_lines(self, lists: dict[str, list[tuple[int, Row]]]) -> list[str]:
        """Return lists of (temperature, row) under their captions. ρ stands below σ if it must."""
        indices, rows = zip(*(each for one in lists.values() for each in one), strict=True)
        label, temperatures = self._results.label, self._totals.temperature[list(indices)]
        places = {
            label("T", "temperature"): [f"{each:g}" for each in temperatures],
            label("μ"): self._place_cells(rows, "chemical_potential"),
            label("density", "density"): self._place_cells(rows, "density"),
        }
        sigma, rho = (
            {_symbol(name): [_cell(row, name) for row in rows] for name in self._parts(stem)}
            for stem in ("sigma", "rho")
        )
        tables = [columns_of(places | sigma | rho)]
        if len(tables[0][0]) > MOST_COLUMNS:
            tables = [columns_of(places | sigma), columns_of(places | rho)]
        lines, start = [], 1
        for caption, listed in lists.items():
            if listed:
                lines += ["", caption]
                for table in tables:
                    lines += [table[0], *table[start : start + len(listed)]]
            start += len(listed)
        return lines

    def _step_lines(self, steps: list[HallStep]) -> list[str]:
        columns = {
            "n": ["-" if step.n is None else str(step.n) for step in steps],
            self._results.label("energy"): [with_error(step.energy, step.error) for step in steps],
            "height": [with_error(step.height, step.height_error) for step in steps],
        }
        return ["", "Steps of σ_xy at T = 0", *columns_of(columns)] if steps else []

    def _notes(self) -> list[str]:
        """Return the lines that say what is counted, in which units, and what is not listed."""
        results, listed = self._results, self._parts("sigma")
        facts = {
            "σ_xy = 0": "sigma_xy" not in listed,
            "σ_xx = σ_yy = 0": "sigma_xx" not in listed,
            "σ_yy = σ_xx": "sigma_xx" in listed and "sigma_yy" not in listed,
        }
        notes = ["σ_valley is σ_xy of K less that of Kp."] if VALLEY_HALL in listed else []
        if results.vectors > 1 and any(facts.values()):
            notes.append(f"As far as the run can tell, {' and '.join(filter(facts.get, facts))}.")
        notes.append(_scope_of_errors(self._totals.measured_keys))
        counted = f"Valley {' + '.join(results.valleys)}, {results.spin_text}."
        units = f"Units: e²/h for σ, h/e² for ρ; {units_text(results.units)}."
        return [f"{counted} {units}", " ".join(notes)]

    def _parts(self, stem: str) -> list[str]:
        return shown_parts(self._features, stem, self._results.attributes["flux_density"])

    def _place_cells(self, rows: Sequence[Row], name: str) -> list[str]:
        """Return densities or chemical potentials, to their errors and to five digits at most."""
        scale = np.ptp(self._totals.chemical_potential)
        if name == "density":  # a gap has none, so the least scale is a cone's within a broadening
            wave = self._results.broadening / self._results.attributes["energy_scale"]
            scale = max(np.abs(self._totals.at(self._by_warmth[-1])[name]).max(), wave**2)
        errors = (max(row.get(f"{name}_error") or 0, _PLACE_DIGITS * scale) for row in rows)
        pairs = zip(rows, errors, strict=True)
        return [fixed(row[name] or 0, decimals_for(error)) for row, error in pairs]


def _scope_of_errors(measured: list[str]) -> str:
    of_grid, of_box = bool(set(measured) - {"k_grid"}), "k_grid" in measured
    if of_grid == of_box:
        return f"Errors {'include' if of_grid else 'leave out'} the grid's and the box's."
    included, left = ("grid", "box") if of_grid else ("box", "grid")
    return f"Errors include the {included}'s, but not the {left}'s."


def _symbol(name: str) -> str:
    return name.removesuffix("_hall").replace("sigma", "σ").replace("rho", "ρ")


def _cell(row: Row, name: str) -> str:
    """Return a value with its error, or a dash for the resistivity of an insulator."""
    value, error = row[name], row[f"{name}_error"]
    if value is None:
        return "-"
    return fixed(value, 3) if error is None else with_error(value, error)
