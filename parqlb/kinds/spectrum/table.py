"""The lines of a spectrum's table that say what is counted, and that list its points and maps."""

import math
from typing import Any

import numpy as np

from parqlb.arguments import plural
from parqlb.kinds.spectrum.peaks import may_hide_peaks
from parqlb.results import text
from parqlb.results.choice import Choice, Range, sites_within, spread

SpectrumResults = Any  # that of results.py, which imports this file

# The table stays short: it lists so many single points, as many of a line, and so many peaks.
MOST_POINTS, MOST_LOCAL_PEAKS = 5, 8
# The maps' mean error is taken from so many maps and sites along each axis, to read little.
_SAMPLED_MAPS, _SAMPLED_SITES = 8, 32
_SPECKLE = 0.02  # a relative noise that shows in a picture


def heading(results: SpectrumResults, choice: Choice, shown: Range) -> list[str]:
    """Return the title, and the lines that say what is counted and what the errors hold."""
    unit = results.unit("energy")
    title = f"Spectrum from {shown[0]:g} to {shown[1]:g}{unit}"
    title += f", broadening {results.broadening:g}{unit}"
    if results.is_exact:
        title += f", a whole basis of {results.vectors} vectors"
    elif results.vectors:
        title += results.title(f", {plural(results.vectors, 'random vector')}", " so far")
    lines = [results.title(title, ": the run is unfinished")]
    counted = results.spin_text + ", on both sublattices" * (
        "sublattice" in choice.given and results.vectors > 0
    )
    counted += _momenta_text(results)
    if not results.vectors:
        return [*lines, f"The LDOS is {counted}."]
    inside = ", in the interior, without the absorbing layers" if results.interior else ""
    return [*lines, f"States are counted {counted}{inside}.", *_error_lines(results)]


def point_lines(results: SpectrumResults, choice: Choice, is_whole: bool) -> list[str]:
    """Return the peaks of the LDOS at some points, or all peaks if the table `is_whole`."""
    parts = f"valley {' + '.join(choice.valleys)}, sublattice {' + '.join(choice.sublattices)}"
    lines = [f"Peaks of the {results.label('LDOS')} of {parts}"]
    decimals = text.decimals_for(results.broadening / 10)
    on_line = range(results.single_points, len(results.points))
    listed = [*range(results.single_points)[:MOST_POINTS], *spread(on_line, MOST_POINTS)]
    errors = []
    for index in listed:
        peaks = results.local_peaks(index, choice)
        kept = sorted(peaks or [], key=lambda peak: -peak["ldos"])
        kept = kept if is_whole else kept[:MOST_LOCAL_PEAKS]
        energies = sorted(peak["energy"] for peak in kept)
        errors += [peak["error"] for peak in kept]
        words = ", ".join(text.fixed(energy, decimals) for energy in energies) or "none"
        if peaks is None:
            words = "not run yet"
        elif len(peaks) > len(kept):
            words += f" and {plural(len(peaks) - len(kept), 'weaker peak')}"
        x, y = results.points[index]
        where = "on the line at" if index in on_line else "at"
        lines.append(f"  {where} ({x:g}, {y:g}){results.unit('length')}: {words}")
    if more := len(results.points) - len(listed):
        lines.append(f"  and {plural(more, 'more point')}: parqlb-spectroscopy --csv has all")
    if results.measured_error("ldos").any():
        share = text.percent(results.ldos_error.max() / (results.ldos.max() or 1))
        moved = f", and these peaks by up to {max(errors):.2g}" if errors else ""
        line = f"With the error of {_chosen(results)}, the LDOS is off by up to {share}"
        lines.append(f"{line} of its largest value{moved}{results.unit('energy') * bool(errors)}.")
    return lines


def map_line(results: SpectrumResults) -> str:
    """Return the line that lists the maps, with their noise."""
    energies = results.map_energies
    listed = ", ".join(f"{energy:g}" for energy in energies)
    if len(energies) > _SAMPLED_MAPS:
        listed = f"{len(energies)} energies from {energies.min():g} to {energies.max():g}"
    line = f"LDOS {'maps' if len(energies) > 1 else 'map'} at {listed}{results.unit('energy')}"
    line += f", {map_text(results)}"
    if results.has_speckle and _noise(results) > _SPECKLE:
        line += ".\nThat speckle is not the sheet's: spectrum.map_method = probing or eigenstates "
        line += "would remove it."
    return line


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
    return f"{source}: noise of {text.percent(noise)} in one valley and {part}"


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
    is_measured, chosen = results.measured_error("dos").any(), _chosen(results)
    errors = f"Errors include that of {chosen}." if is_measured else "Errors leave out the grid's."
    if results.is_exact:
        return [
            f"Nothing is random. {errors}",
            "A peak's states lie between its dips, and ± is what could belong to a neighbour.",
            "The other errors come from cutting off the Chebyshev series.",
        ][: 3 - is_measured]
    lines = [f"A peak's states lie between its dips. {errors}"]
    if may_hide_peaks(results.traces):
        lines.append("Weak peaks may be missing, or merged: more vectors would show them.")
    return lines
