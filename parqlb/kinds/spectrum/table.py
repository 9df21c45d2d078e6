"""The table of a spectrum: its peaks first, and then what is counted and what the errors hold."""

import math
from collections import Counter
from typing import Any

import numpy as np

from parqlb.arguments import percent, plural
from parqlb.kinds.spectrum.didv import didv_curve
from parqlb.kinds.spectrum.levels import LEAST_ERROR, Line, Lines, field_text, ladder_text
from parqlb.kinds.spectrum.peaks import ldos_peaks, may_hide_peaks
from parqlb.kinds.spectrum.ranges import holds, overlap
from parqlb.methods.landau_fit import Guess
from parqlb.results import text
from parqlb.results.choice import Choice, NoDataError, sites_within, spread
from parqlb.results.tables import MOST_COLUMNS

SpectrumResults = Any  # that of results.py, which imports this file

MOST_ON_LINE = 5  # of a line's points, whose spectra its picture shows better
# The maps' mean error is taken from so many maps and grid points along each axis, to read little.
_SAMPLED_MAPS, _SAMPLED_SITES = 8, 32
_SPECKLE = 0.02  # a relative noise that shows in a picture


class Table:
    """The table of a choice, with at most so many `rows` in each of its lists."""

    def __init__(self, results: SpectrumResults, choice: Choice, rows: int | None) -> None:
        self._results, self._choice, self._rows = results, choice, rows
        self._shown = overlap(choice.energy_range, results.energy_range)
        self._left_out: Counter[str] = Counter()
        self._listed: list[Line] = []  # the peaks in the block of points that is being made

    def lines(self) -> list[str]:
        results = self._results
        of_dos = results.dos_lines(self._choice.valleys) if results.vectors else []
        blocks = [self._dos_block(each) for each in of_dos]
        if len(results.points):
            has_peaks = any(each.within(self._shown) for each in of_dos)
            blocks.insert(len(blocks) if has_peaks else 0, self._point_block())
        lines = [self._title()]
        for block in filter(None, [self._stm_block(), *blocks]):
            lines += ["", *block]
        lines += ["", *self._notes()]
        if counts := [plural(count, noun) for noun, count in self._left_out.items() if count]:
            lines.append(f"Left out: {', '.join(counts)}. --all lists them (rows=None in Python).")
        return lines

    def _title(self) -> str:
        results, (low, high) = self._results, self._shown
        unit = results.unit("energy")
        title = f"Spectrum from {low:g} to {high:g}{unit}, broadening {results.broadening:g}{unit}"
        return results.title(
            f"{title} ({text.units_text(results.units)})", ": the run is unfinished"
        )

    def _dos_block(self, found: Lines) -> list[str]:
        """Return the peaks of a DOS, and the number of its states."""
        results, valleys = self._results, found.valleys
        who = "each valley" if len(valleys) > 1 else f"valley {valleys[0]}"
        states, error = results.states_between(*self._shown, None if valleys[1:] else valleys[0])
        if not math.isfinite(states):
            return []
        count = text.with_error(states / len(valleys), error / len(valleys))
        per_length = f" per{results.unit('length') or ' length'} along y" * results.is_over_ky
        heading = f"DOS of {who}: {count} states{per_length} in the range"
        if not (peaks := found.within(self._shown)):
            nothing = (
                "the DOS has no peak" if results.is_exact else "no peak stands out of the noise"
            )
            return [f"{heading}, and {nothing}"]
        kept = self._nearest(peaks, self._rows, self._dirac_point(None))
        self._left_out["DOS peak"] += len(peaks) - len(kept)
        energies = _lined_up([text.with_error(peak.energy, peak.error) for peak in kept])
        width = max(len(energies[0]), 12)
        has_indices = any(peak.n is not None for peak in kept)
        lines = [heading, f"{'n' * has_indices:>5}  {results.label('energy'):>{width}}   states"]
        for peak, energy in zip(kept, energies, strict=True):
            held = "cut off by the range"
            if peak.states is not None:
                held = text.with_error(peak.states, peak.states_error)
            index = "" if peak.n is None else peak.n
            lines.append(f"{index:>5}  {energy:>{width}}{self._mark(peak):1}  {held}")
        return (
            [*lines, ladder_text(results, found.ladder)] if found.ladder and has_indices else lines
        )

    def _point_block(self) -> list[str]:
        """Return the peaks of the LDOS at some points, with any effective field there."""
        results, choice, lines, has_indices = self._results, self._choice, [], False
        for point in self._points(is_counted=True):
            found = results.ldos_lines(point, choice)
            parts = [] if found is None else [(found, "")]
            if found is not None and not found.ladder and len(choice.valleys) > 1:
                # With a real and a pseudo-field, each valley has a ladder of its own.
                apart = [choice.replaced(valleys=[name]) for name in choice.valleys]
                own = [results.ldos_lines(point, each) for each in apart]
                if all(field_text(results, each.ladder) for each in own):
                    parts = [(each, f" in {each.valleys[0]}") for each in own]
            for each, name in parts:
                peaks, field = each.within(self._shown), field_text(results, each.ladder)
                has_indices |= any(peak.n is not None for peak in peaks)
                start, end = f"  {self._place(point)}{name}: ", f"; B = {field}" * bool(field)
                lines.append(self._peak_list(point, start, peaks, end, "LDOS peak"))
            lines += [f"  {self._place(point)}: not run yet"] * (not parts)
        heading = f"Peaks of the {results.label('LDOS')}"
        if {"valley", "sublattice"} & set(choice.given) or len(choice.valleys) == 1:
            heading += f" of valley {' + '.join(choice.valleys)}"
            heading += f", sublattice {' + '.join(choice.sublattices)}"
        heading += self._precision()
        return [heading + ", with Landau index [n] and effective field B" * has_indices, *lines]

    def _stm_block(self) -> list[str]:
        """Return the peaks of an STM's dI/dV and the size of its image, or why there are none."""
        results, lines = self._results, []
        parts = {
            self._didv_lines: results.has_didv,
            self._image_lines: "setpoint" in results.settings,
        }
        for part, is_wanted in parts.items():
            try:
                lines += part() if is_wanted and results.finished else []
            except NoDataError as error:
                lines.append(f"Not shown: {error.message}.")
        return lines

    def _didv_lines(self) -> list[str]:
        results, choice = self._results, self._choice
        tip, volts = results.tip(choice), " mV" * (results.units == "physical")
        lines = []
        for point in self._points(MOST_ON_LINE) or [None]:
            peaks, start = didv_lines(results, point, choice), f"  {self._place(point)}: "
            lines.append(self._peak_list(point, start, peaks, "", "dI/dV peak", tip.fermi_level))
        heading = f"Peaks of dI/dV{' (mV)' * bool(volts)} at {results.settings_text(choice)}"
        lines.insert(0, heading + self._precision())
        width = f"{tip.line.full_width:.3g}{volts} (full width at half maximum)"
        return [*lines, f"The resolution is {width}, including the run's broadening."]

    def _image_lines(self) -> list[str]:
        results, choice = self._results, self._choice
        sites = sites_within(results.x, results.y, results.interior, 4 * _SAMPLED_SITES)
        image, tip = results.image(choice, sites), results.tip(choice)
        if not (is_seen := np.isfinite(image.height)).any():
            return []
        added = (image.height - results.surface_height(sites))[is_seen]
        error = image.height_error[is_seen][[added.argmin(), added.argmax()]].sum()
        return [
            f"At constant current ({tip.setpoint:g}{' mV' * (results.units == 'physical')}, κ = "
            f"{tip.decay:g}{results.unit('ky')}), the LDOS adds a corrugation of "
            f"{text.with_error(float(np.ptp(added)), error)}{results.unit('length')}."
        ]

    def _points(self, most: int | None = None, is_counted: bool = False) -> list[Any]:
        """Return the numbers of the points to list: the single ones, and then some on the line."""
        results = self._results
        if self._rows is None:
            return list(range(len(results.points)))
        rows = min(self._rows, most or self._rows)
        single = list(range(results.single_points))[:rows]
        on_line = range(results.single_points, len(results.points))
        listed = single + spread(on_line, min(rows - len(single), MOST_ON_LINE))
        if is_counted:
            self._left_out["point"] = len(results.points) - len(listed)
        return listed

    def _place(self, point: int | None) -> str:
        if point is None:
            return "of the sheet's mean"
        x, y = self._results.points[point] + 0.0
        return f"at ({x:.6g}, {y:.6g}){self._results.unit('length')}"

    def _peak_list(
        self,
        point: int | None,
        start: str,
        peaks: list[Line],
        end: str,
        noun: str,
        origin: float = 0.0,
    ) -> str:
        """Return one line with as many peaks as fit, each to the first digit of its error."""

        def word(peak: Line) -> str:
            energy = text.fixed(peak.energy - origin, max(text.decimals_for(peak.error) - 1, 0))
            return energy + self._mark(peak) + ("" if peak.n is None else f" [{peak.n}]")

        centre = self._dirac_point(point)
        for count in range(len(peaks), -1, -1):
            kept = self._nearest(peaks, count, centre)
            words = ["…"] * (kept[:1] != peaks[:1]) + [*map(word, kept)]
            words += ["…"] * (kept[-1:] != peaks[-1:])
            line = f"{start}{', '.join(words) or 'no peak'}{end}"
            if self._rows is None or len(line) <= MOST_COLUMNS or count == 1:
                break
        self._left_out[noun] += len(peaks) - count
        self._listed += kept
        return line

    def _precision(self) -> str:
        """Return the words for the largest error of the peaks listed since the last call."""
        listed, self._listed = self._listed, []
        if not (error := max((peak.error for peak in listed), default=0)):
            return ""
        is_measured = any(self._results.measured_error(name).any() for name in ("ldos", "dos"))
        return f", good to ±{float(f'{error:.2g}'):g}" + " on this grid" * (not is_measured)

    def _dirac_point(self, point: int | None) -> float:
        """Return the mean potential around a point, or for None that of the whole sheet."""
        guesses = self._results.survey.get("landau_guess")
        place = 0 if point is None else 1 + point
        return 0.0 if guesses is None else Guess(*guesses[place, 0]).potential

    def _nearest(self, peaks: list[Line], count: int | None, centre: float) -> list[Line]:
        """Return so many neighbouring peaks around an energy, the checked ones before any other."""
        # Of a pair at ±E, round-off must not choose: the shift gives the electrons precedence.
        centre = np.clip(centre, *self._results.checked_range) + self._results.broadening / 4
        ranked = sorted(peaks, key=lambda peak: (self._mark(peak), abs(peak.energy - centre)))
        return sorted(ranked[:count], key=lambda peak: peak.energy)

    def _mark(self, peak: Line) -> str:
        low, high = self._results.checked_range
        is_doubtful = not holds((low, high), self._shown)
        return "?" * (is_doubtful and not low - peak.error <= peak.energy <= high + peak.error)

    def _notes(self) -> list[str]:
        """Return the lines that say what is counted, and what the errors hold."""
        results, choice = self._results, self._choice
        counted = results.spin_text + _momenta_text(results)
        if results.vectors:
            counted += ", on both sublattices" * ("sublattice" in choice.given)
            counted += ", outside the absorbing layers" * bool(results.interior)
        lines = [map_line(results)] if results.has_maps else []
        lines.append(f"States are counted {counted}.")
        if not holds(results.checked_range, self._shown):
            checked = results.range_text(results.checked_range)
            lines.append(
                f"Only {checked} is checked. A peak beyond that has a ?, and may be wrong."
            )
        return lines + _error_lines(results)


def didv_lines(results: SpectrumResults, point: int | None, choice: Choice) -> list[Line]:
    """Return the peaks of dI/dV by their energies. One that holds a single level has its index."""
    tip, (bias, values, errors) = results.tip(choice), didv_curve(results, point, choice)
    if point is None:
        errors = 2 * errors  # noise makes peaks that are several errors high
        of_dos = results.dos_lines(choice.valleys)
        levels = of_dos[0].peaks if len(of_dos) == 1 else []
    else:
        levels = results.ldos_lines(point, choice).peaks
    found, scale = [], tip.line.scale
    for energy, error, height in ldos_peaks(bias + tip.fermi_level, values, errors, scale):
        near = [each.n for each in levels if abs(each.energy - energy) < tip.line.full_width / 2]
        error = max(error, LEAST_ERROR * scale)
        found.append(Line(energy, error, height, near[0] if len(near) == 1 else None))
    return found


def _lined_up(cells: list[str]) -> list[str]:
    """Pad numbers with errors to one width, with their decimal points and their ± in line."""
    parts = [(*cell.partition(" ± ")[0].partition("."), cell.partition(" ± ")[2]) for cell in cells]
    whole, _, decimals, error = (max(map(len, each)) for each in zip(*parts, strict=True))
    return [f"{a:>{whole}}{dot:1}{b:{decimals}} ± {c or '0':{error}}" for a, dot, b, c in parts]


def map_line(results: SpectrumResults) -> str:
    """Return the line that lists the maps, with their noise."""
    energies = np.array(results.own_map_energies)
    listed = ", ".join(f"{energy:g}" for energy in energies)
    if len(energies) > _SAMPLED_MAPS:
        listed = f"{len(energies)} energies from {energies.min():g} to {energies.max():g}"
    line = f"LDOS {'maps' if len(energies) > 1 else 'map'} at {listed}{results.unit('energy')}"
    line += f", {map_text(results)}"
    if results.has_speckle and _noise(results) > _SPECKLE:
        line += ".\nThe speckle is numerical noise: spectrum.map_method = probing or eigenstates "
        line += "would remove it."
    return f"{line.removesuffix('.')}."


def map_text(results: SpectrumResults) -> str:
    """Return the words that say how the maps were made, and how large their noise is."""
    method, noise = results.attributes.get("map_method", "random"), _noise(results)
    if method == "eigenstates":
        return "from eigenstates: no noise"
    if method == "random" and results.is_exact:
        return "from a whole basis, exact"
    source = "by probing" if method == "probing" else f"from {plural(results.vectors, 'vector')}"
    part = "sublattice" if results.components == ["A", "B"] else "component"
    if not math.isfinite(noise):
        return source
    return f"{source}: noise of {percent(noise)} in one valley and {part}"


def _noise(results: SpectrumResults) -> float:
    """Return the maps' mean random error over their mean value."""
    sites = sites_within(results.x, results.y, results.interior, _SAMPLED_SITES)
    maps = np.s_[:: math.ceil(len(results.map_energies) / _SAMPLED_MAPS)]
    index = maps, np.s_[:], np.s_[:], *sites
    noise = (
        results.ldos_map_error[index] - results.measured_error("ldos_map")[maps, ..., None, None]
    )
    total = np.abs(results.ldos_map[index]).sum()
    return float(noise.sum() / total) if total > 0 else math.nan


def _momenta_text(results: SpectrumResults) -> str:
    along_x, along_y = results.attributes.get("k_grid", (1, 1))
    if results.is_over_ky:
        return f", integrated over {along_y} k_y" + f" at {along_x} k_x" * int(along_x > 1)
    if results.is_column:
        return ", at k_y = 0" + f", as the mean over {along_x} k_x" * int(along_x > 1)
    return f", as the mean over {along_x} x {along_y} momenta" * int(along_x * along_y > 1)


def _chosen(results: SpectrumResults) -> str:
    """Return the words for what the run has chosen, and whose error it has measured."""
    names = results.attributes.get("chosen", "").split()
    parts = ["the grid"] * ("nx" in names or "ny" in names) + ["the box"] * ("k_grid" in names)
    is_cut_short = any(each.code == "not_verified" for each in results.findings)
    return " and ".join(parts[: 1 if is_cut_short else 2])  # the grid's error is measured first


def _error_lines(results: SpectrumResults) -> list[str]:
    chosen, lines = _chosen(results), []
    if results.vectors:
        is_measured = results.measured_error("dos").any()
        grid = f"include those of {chosen}" if is_measured else "leave out the grid's"
        source = results.title(plural(results.vectors, "random vector"), " so far")
        source += " in K, which time reversal takes to K′" * results.has_copied_valley
        if results.is_exact:
            source = f"a whole basis of {results.vectors} vectors, so nothing is random"
        lines.append(f"The DOS is from {source}. Its errors {grid}.")
        if results.is_exact:
            lines.append(
                "A peak's states lie between its dips; ± is what could belong to a neighbour."
            )
        if may_hide_peaks(results.traces):
            lines.append(
                "Weak peaks of the DOS may be missing or merged: more vectors would show them."
            )
    else:
        lines.append("The DOS of the whole sheet was not computed: set spectrum.vectors for it.")
    if results.measured_error("ldos").any():
        share = percent(np.nanmax(results.ldos_error) / (np.nanmax(results.ldos) or 1))
        lines.append(f"With the error of {chosen}, the LDOS is off by up to {share} of its peak.")
    return lines
