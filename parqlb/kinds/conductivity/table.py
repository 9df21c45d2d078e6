"""The table of a conductivity: what stands out, its values at chosen places, and the Hall steps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from parqlb.kinds.conductivity.curves import VALLEY_HALL
from parqlb.kinds.conductivity.features import ANISOTROPY, DISSIPATION, SHEAR, shown_parts
from parqlb.kinds.conductivity.staircase import HallStep, Staircase
from parqlb.kinds.conductivity.totals import Row, Totals
from parqlb.results.base import TraceResults
from parqlb.results.choice import Choice, spread
from parqlb.results.tables import MOST_COLUMNS, columns_of, left_out
from parqlb.results.text import decimals_for, fixed, units_text, with_error

Cells = dict[str, list[str]]  # of some columns, under their headings

SAMPLED_ROWS = 9  # of a table that has no plateaus; an odd number includes the range's middle
_ROWS_FOR_A_TEMPERATURE = 3  # a short table lists one temperature for every so many places
_DISTINCT = 1.0  # broadenings, within which two rows would show the same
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
            if at_density and rows == 1:  # a whole tensor leaves room for only one list
                listed.clear()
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
        """Return a sentence each on ξ, on anisotropy and on a valley Hall effect."""
        lines, (xi, error) = [], self._staircase.xi()
        if xi is not None:
            factor = f"ξ = {with_error(xi, error)}"
            lines += [f"The steps of σ_xy lie at {factor} times the Landau levels of a flat sheet."]
        elif len(self._staircase.plateaus) > 1 and not self._results.is_exact:
            lines += ["No step of σ_xy is sure enough to give ξ: more vectors may help."]
        if ANISOTROPY in self._features:
            lines += [f"The sheet is anisotropic: {self._at(ANISOTROPY, 'sigma_xx', 'sigma_yy')}."]
        if "sigma_yx" in self._parts("sigma"):
            opening = "Anisotropy makes σ_yx differ from −σ_xy."
            lines += [f"{opening} The Hall conductivity is (σ_xy − σ_yx)/2."]
        elif SHEAR in self._features:
            lines += ["σ_xy is no Hall effect: it comes from anisotropy at an angle to the axes."]
        seeds = " and ".join(self._results.attributes.get("sample_seeds", "").split())
        if seeds and {ANISOTROPY, SHEAR} & set(self._features):
            cure = f"enlarge it, or average over {seeds}"
            lines += [f"A small sample is anisotropic by chance: {cure}."]
        if VALLEY_HALL in self._features:
            lines += [f"There is a valley Hall effect: {self._at(VALLEY_HALL, VALLEY_HALL)}."]
        return lines

    def _at(self, feature: str, *names: str) -> str:
        """Return some quantities at the place where a feature stands out most."""
        row = self._totals.row(self._by_warmth[0], self._features[feature])
        values = " and ".join(f"{_symbol(name)} = {_cell(row, name)}" for name in names)
        (place,) = self._place_cells([row], "chemical_potential")
        return f"{values} at μ = {place}{self._results.unit('energy')}"

    def _places(self) -> tuple[list[int], str]:
        """Return the indices of the chemical potentials, the most telling first, and a caption."""
        mu, features = self._totals.chemical_potential, self._features
        within = range(len(mu))[self._shown]
        special = [features[name] for name in (ANISOTROPY, VALLEY_HALL) if name in features]
        if not (places := [each for each in self._staircase.plateaus if each in within]):
            even = spread(within, SAMPLED_ROWS)
            coarse_first = [each for count in (3, 5, SAMPLED_ROWS) for each in spread(even, count)]
            return self._apart(special, coarse_first) + coarse_first, "Across the range"
        others = list(special)
        if DISSIPATION in features:  # which vanishes between the levels
            coldest = self._totals.at(self._by_warmth[0])
            both = coldest["sigma_xx"] + coldest["sigma_yy"]
            others += [start + int(both[start:stop].argmax()) for start, stop in pairwise(places)]
        others = self._apart(others, places)
        places += others
        places.sort(key=lambda each: abs(mu[each] - self._dirac_point))
        return places, "Between the levels" + " and on them" * bool(others)

    def _apart(self, wanted: list[int], listed: list[int]) -> list[int]:
        """Return those of the `wanted` places that repeat neither each other nor a listed one."""
        mu, least = self._totals.chemical_potential, _DISTINCT * self._results.broadening
        kept: list[int] = []
        for place in wanted:
            if np.abs(mu[listed + kept] - mu[place]).min() > least:
                kept.append(place)
        return kept

    def _value_lines(self, lists: dict[str, list[tuple[int, Row]]]) -> list[str]:
        """Return lists of (temperature, row) under their captions. ρ stands below σ if it must."""
        indices, rows = zip(*(each for one in lists.values() for each in one), strict=True)
        label, temperatures = self._results.label, self._totals.temperature[list(indices)]
        places, at = {label("μ"): self._place_cells(rows, "chemical_potential")}, ""
        if len(self._by_warmth) > 1:
            places = {label("T", "temperature"): [f"{each:g}" for each in temperatures]} | places
        else:
            at = f", at T = {temperatures[0]:g}{self._results.unit('temperature')}"
        density = {label("density", "density"): self._place_cells(rows, "density")}
        sigma, rho = (
            {_symbol(name): [_cell(row, name) for row in rows] for name in self._parts(stem)}
            for stem in ("sigma", "rho")
        )
        short = {label("n", "density"): cells for cells in density.values()}
        if _fits(places | short | sigma) and not _fits(places | density | sigma):
            density = short
        single = [{name: cells} for name, cells in (density | sigma | rho).items()]
        groups = [*single[: -len(rho)], rho] if _fits(places | rho) else single
        tables = _side_by_side(places, groups)
        lines, start = [], 1
        for caption, listed in lists.items():
            if listed:
                lines += ["", caption + at]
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
            "σ_yx = σ_xy": SHEAR in self._features and "sigma_yx" not in listed,
            "σ_yx = −σ_xy": SHEAR not in self._features and {"sigma_xy", "sigma_xx"} <= set(listed),
            "σ_xx = σ_yy = 0": "sigma_xx" not in listed,
            "σ_yy = σ_xx": "sigma_xx" in listed and "sigma_yy" not in listed,
        }
        notes = ["σ_valley is σ_xy of K less that of Kp."] if VALLEY_HALL in listed else []
        if results.vectors > 1 and any(facts.values()):
            notes.append(f"As far as the run can tell, {' and '.join(filter(facts.get, facts))}.")
        counted = f"Valley {' + '.join(results.valleys)}, {results.spin_text}."
        units = f"Units: e²/h for σ, h/e² for ρ; {units_text(results.units)}."
        lines = f"{counted} {units}", " ".join(notes), _scope_of_errors(self._totals.measured_keys)
        return [*filter(None, lines), *self._advice_on_noise()]

    def _advice_on_noise(self) -> list[str]:
        """Return what would reduce the noise of random vectors, if that limits the results."""
        results = self._results
        if results.is_exact or not (results.finished and self._totals.is_noisy):
            return []
        basis = len(results.components) * len(results.x) * len(results.y)
        more = min(4 * results.vectors, basis)
        effect = "removes" if more == basis else "halves"
        cure = f"conductivity.vectors={more} {effect} it, and --resume keeps what is done"
        return [f"Errors are mostly noise: {cure}."]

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


def _side_by_side(places: Cells, groups: list[Cells]) -> list[list[str]]:
    """Return as few tables as hold these groups of columns. Each opens with the `places`."""
    tables = [places | groups[0]]
    for group in groups[1:]:
        if not _fits(tables[-1] | group):
            tables.append(dict(places))
        tables[-1] |= group
    return list(map(columns_of, tables))


def _fits(columns: Cells) -> bool:
    return len(columns_of(columns)[0]) <= MOST_COLUMNS


def _scope_of_errors(measured: list[str]) -> str:
    of_grid, of_box = bool(set(measured) - {"k_grid"}), "k_grid" in measured
    grid, box = "the grid spacing", "the finite box"
    if of_grid == of_box:
        return f"Errors {'include' if of_grid else 'leave out'} those from {grid} and {box}."
    included, left = (grid, box) if of_grid else (box, grid)
    return f"Errors include that from {included}, but not from {left}."


def _symbol(name: str) -> str:
    return name.removesuffix("_hall").replace("sigma", "σ").replace("rho", "ρ")


def _cell(row: Row, name: str) -> str:
    """Return a value with its error, or a dash for the resistivity of an insulator."""
    value, error = row[name], row[f"{name}_error"]
    if value is None:
        return "-"
    return fixed(value, 3) if error is None else with_error(value, error)
