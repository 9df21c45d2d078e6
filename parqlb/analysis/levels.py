"""A run's peaks with their errors and, where they form a ladder, its Landau levels and ξ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parqlb.analysis import grid_errors
from parqlb.analysis.compare import refinement_ratio
from parqlb.analysis.grid_errors import ErrorEstimator, Measured, StencilEstimator
from parqlb.analysis.ladder import RIVAL_WEIGHT, WILD_TOLERANCE, Ladder, NoLadderError, label_peaks
from parqlb.analysis.level_fit import fitted, flat_slopes, joined
from parqlb.analysis.level_results import Levels
from parqlb.analysis.level_values import Source
from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.quasi_energies import DrivenSpectra
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import EmptySignalError, Signal, folding, select_signal, spectrum_of
from parqlb.arguments import is_real, require_count, require_real, wrap_signature
from parqlb.diagnostics.level_errors import ExpectedLadder
from parqlb.errors import InputError
from parqlb.findings import Findings
from parqlb.model.sector import VALLEY_COMPONENTS, select_components
from parqlb.results.text import spans

# These are choices.
SMALLEST_ERROR = 1e-5  # the part of a line's width that the window leaves even in a perfect signal
MOST_DAMPING = 0.1  # the part of the norm that the paper's scheme may damp without a note
GIVEN_FIELD_TOLERANCE = 0.3  # the uncertainty of ln slope² where the user names the field
UNKNOWN_TOLERANCE = math.log(10)  # the same where the run has no survey


@wrap_signature
def landau_levels(
    run: Any,
    finer: Any = None,
    *,
    max_n: int = 10,
    valley: str | None = None,
    sublattice: str | None = None,
    probe: int | None = None,
    component: int | None = None,
    field: float | None = None,
    drive_period: float | None = None,
) -> Levels:
    """Find every significant peak of a run's spectrum, and its Landau levels if it has a ladder.

    The spectrum is the windowed Fourier transform of ⟨Ψ(0)|Ψ(t)⟩. A run of length T gives lines of
    width 3.5 ħ/T, or twice that if it loses norm or the signal is a probe's. A peak gets an n
    only if the peaks fit a ladder that the sheet's fields allow.

    Fields that move give no ladder. If they are periodic, the peaks are quasi-energies within
    ±ħω/2, each with all its replicas. If not, a warning says that the peaks are no levels.

    Parameters
    ----------
    run : Run, path or Simulation
        Finished or not. Under mpirun, every rank of a simulation makes this call.
    finer : Run, path or Simulation, optional
        The same problem on another grid, to extrapolate to zero spacing. With "chebyshev" it
        may differ in its order too, and the better run's peaks get their errors from the change.
    max_n : int, optional
        The highest level to label and to fit.
    valley : {"K", "Kp"}, optional
        Use only this valley.
    sublattice : {"A", "B"}, optional
        Use only this sublattice. It needs a probe, the observable "sublattice", or a start there.
    probe : int, optional
        Use Ψ at this probe, counted from 0, in place of the autocorrelation.
    component : {1, 2, 3, 4}, optional
        Use only this one of ψ1 to ψ4. It needs a probe or the observable "sublattice".
    field : float, optional
        The effective field to expect, to within 30%, if the one worked out from the sheet gives
        no ladder. In T in physical units.
    drive_period : float, optional
        The period of a drive that is periodic in only a part of the run, as after a ramp. That
        part alone is used. In fs in physical units.

    Returns
    -------
    Levels
        With energies in the run's units: meV in physical ones. ``print`` shows its table, and
        its ``plot()`` draws the spectrum.

    Examples
    --------
    Flat graphene in 10 T has its levels at v_F √(2eħBn) = 114.7 √n meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), units="physical", b=10)
    >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(3, kx=0.2))
    >>> simulation.advance(time=500)
    >>> found = parqlb.landau_levels(simulation, max_n=3)
    >>> found.energies.round()
    array([115., 162., 199.])
    """
    if isinstance(max_n, int) and max_n < 1:
        raise InputError(f"must be at least 1, not {max_n}", "max_n")
    require_count(max_n, "max_n")
    if field is not None and not (is_real(field) and 0 < abs(field) < math.inf):
        raise InputError(f"must be finite and not zero, not {field!r}", "field")
    if drive_period is not None:
        require_real(drive_period, "drive_period", positive=True)
    runs = [as_run(run)] if finer is None else [as_run(run), as_run(finer)]
    ratio = refinement_ratio(*runs) if len(runs) == 2 else 1.0
    # The better run goes last: that with finer cells, or else with the higher order.
    if (ratio, runs[-1].attributes.get("order", 0)) < (1, runs[0].attributes.get("order", 0)):
        runs, ratio = runs[::-1], 1 / ratio
    choice: dict[str, Any] = {"sublattice": sublattice, "probe": probe, "component": component}
    select_signal(runs[0], valley=valley, **choice)  # refuses a choice that the run cannot serve
    driven = None
    if runs[0].moving_keys:
        select_signal(runs[-1], valley=valley, **choice)
        driven = DrivenSpectra(runs, ratio, drive_period)
    elif drive_period is not None:
        raise InputError(f"no field of {runs[0].name} moves: leave it out", "drive_period")

    def analyse(valley: str | None) -> Levels:
        signals = [select_signal(each, valley=valley, **choice) for each in runs]
        valleys = _valleys_in(runs[0], valley, component)
        if driven:
            return driven.analyse(signals, valleys)
        measured = [
            _measure(*pair, valleys, max_n, field) for pair in zip(runs, signals, strict=True)
        ]
        return _with_errors(measured, ratio)

    def drawable(found: Levels, valley: str | None) -> Levels:
        found = replace(found, units=runs[-1].units)
        try:
            signal = select_signal(runs[-1], valley=valley, **choice)
        except EmptySignalError:  # the notes say so
            return found
        if driven:
            found, signal = driven.with_drive(found), driven.shown(signal)
        spectrum, names = spectrum_of(signal), " and ".join(dict.fromkeys(r.name for r in runs))
        trusted = None if driven else grid_errors.trusted_energies(runs[-1])
        curve = spectrum.energy, np.abs(spectrum.amplitude)
        return found.with_source(Source(names, signal.name, signal.is_driven, trusted, *curve))

    if len(_valleys_in(runs[0], valley, component)) < 2:
        found = analyse(valley)
    else:
        valleys = {}
        for name in runs[0].valleys:
            try:
                valleys[name] = drawable(analyse(name), name)
            except EmptySignalError as error:  # as a probe or a sublattice may be, in one valley
                valleys[name] = Levels(notes=(error.message,), units=runs[-1].units)
        shown = {name: part for name, part in valleys.items() if part.peaks} or valleys
        found = replace(joined([*shown.values()], "valleys", runs[-1]), valleys=valleys)
    warnings = [text for each in runs for text in each.repeat_warnings()]
    of_drive = Findings(is_issued=True)
    of_drive.add(driven.findings if driven else ())
    warnings += (finding.text for finding in of_drive)
    return drawable(replace(found, warnings=tuple(warnings)), valley)


def _valleys_in(run: Run, valley: str | None, component: int | None) -> tuple[str, ...]:
    """Return those of the run's valleys that a selection holds."""
    chosen = set(select_components(valley, None, component))
    return tuple(name for name in run.valleys if chosen & set(VALLEY_COMPONENTS[name]))


@dataclass(frozen=True)
class _Labelled(Measured):
    ladder: Ladder | None
    expected: ExpectedLadder
    notes: list[str]


def _measure(
    run: Run, signal: Signal, valleys: tuple[str, ...], max_n: int, field: float | None
) -> _Labelled:
    width = spectrum_of(signal).line_width
    peaks = [replace(p, error=p.error + SMALLEST_ERROR * width) for p in find_peaks(signal)]
    notes = [] if run.finished else [f"{run.name} has not finished: these are its peaks so far"]
    ladder, reason = None, ""
    for expected in _expectations(run, valleys, field):
        try:
            ladder, peaks = label_peaks(peaks, width, expected, max_n)
            break
        except NoLadderError as error:
            reason = str(error)
    if ladder is None:
        notes.append(f"{run.name} shows no levels: {reason}")
        spacing = math.hypot(expected.slope, expected.gap) - expected.gap
        is_wild = expected.is_surveyed and expected.tolerance > WILD_TOLERANCE
        if 0 < spacing < 15 * width and not is_wild:
            notes.append("the run may be too short to separate the levels: raise run.time")
    notes += map(str, filter(None, [folding(run, signal, peaks), _damping(run)]))
    is_stencil = run.attributes.get("scheme") == "chebyshev"
    if is_stencil and not run.finished:
        notes.append("its errors are loose until it ends, when they are measured level by level")
    kind = StencilEstimator if is_stencil else ErrorEstimator
    estimator = kind(run, valleys, ladder.offset if ladder else 0.0)
    peaks = _covering_copies(peaks, expected.is_column, 3 * estimator.cusp_splitting)
    return _Labelled(peaks, estimator, ladder, expected, notes)


def _damping(run: Run) -> str | None:
    absorbed = run.series["absorbed"][-1].sum() if "absorbed" in run.series else 0.0
    damped = 1 - run.series["norm"][-1] - absorbed
    if run.attributes.get("scheme") != "paper" or damped < MOST_DAMPING:
        return None
    return (
        f"scheme paper has damped {damped:.0%} of the state in {run.name}, its short waves first, "
        "so high peaks may be weak or missing; scheme unitary keeps them"
    )


def _covering_copies(peaks: list[Peak], is_column: bool, reach: float) -> list[Peak]:
    """Widen each error to cover the other parts of a level that the grid may have split.

    Those lie within `reach`. A column has one level for each n, so there all with its n count.
    """
    energy, weight, n = np.array([(p.energy, p.weight, p.n) for p in peaks], float).reshape(-1, 3).T

    def spread(k: int) -> float:
        distance = np.abs(energy - energy[k])
        is_copy = (distance <= reach) | (is_column & (n == n[k]))
        return float(distance[is_copy & (weight > RIVAL_WEIGHT * weight[k])].max(initial=0))

    return [replace(peak, error=peak.error + spread(k)) for k, peak in enumerate(peaks)]


def _expectations(run: Run, valleys: tuple[str, ...], field: float | None) -> list[ExpectedLadder]:
    """Return the ladders to try in turn: the survey's, and that of the field the user names."""
    flat, in_unit_field = flat_slopes(run)
    if run.survey is not None:
        expected = run.survey.valleys[valleys[0]].ladder
    else:
        slowing = min(max(1 - run.attributes.get("mean_deformation", 0.0), 0.5), 1)
        slope, mass = flat * math.sqrt(slowing), abs(run.attributes.get("mass", 0.0))
        unknown = UNKNOWN_TOLERANCE
        expected = ExpectedLadder(slope, unknown, 0.0, math.inf, mass, math.inf, shortfall=unknown)
    if field is None:
        return [expected]
    slope, tolerance = math.sqrt(abs(field)) * in_unit_field, GIVEN_FIELD_TOLERANCE
    named = replace(expected, slope=slope, tolerance=tolerance, shortfall=tolerance)
    if not expected.slope:  # the survey has no U and M for orbits that it did not foresee
        named = replace(named, offset_spread=math.inf, gap_spread=math.inf)
    return [expected, named] if expected.is_surveyed else [named]


def _with_errors(measured: list[_Labelled], ratio: float) -> Levels:
    """Return the levels with the grid's errors, from one run or from a coarse and a fine one."""
    *others, fine = measured
    notes = [note for each in measured for note in each.notes]
    extrapolated = False
    if others and isinstance(fine.estimator, StencilEstimator):
        peaks = grid_errors.compared(others[0], fine, ratio)
    elif others:
        peaks, left = grid_errors.extrapolate(others[0], fine, ratio)
        reason = others[0].estimator.why_no_order()
        extrapolated = reason is None
        if reason:
            notes.append(f"not extrapolated, since {reason}: these are the finer run's peaks")
        elif left:
            notes.append(
                f"not extrapolated: n = {', '.join(map(str, left))}. The coarser run lacks them, "
                "or differs by more than a second order allows"
            )
    else:
        peaks = fine.with_grid_errors()

    survey, strongest = fine.estimator.run.survey, max((peak.weight for peak in peaks), default=0)
    has_faint_strays = any(p.n is None and p.weight < 0.01 * strongest for p in peaks)
    if survey and survey.has_steps and has_faint_strays:
        notes.append(
            "sharp steps scatter a little into the grid's shortest waves, so a peak under 1% of "
            "the strongest may be an artefact. Its weight then falls on a finer grid"
        )
    found = Levels(peaks=tuple(peaks))
    if fine.ladder is not None:
        found = fitted(peaks, fine.ladder, fine.expected, fine.estimator.run)
        notes = _notes_on_levels(found, fine.estimator) + notes
    return replace(found, extrapolated=extrapolated, notes=tuple(dict.fromkeys(notes)))


def _notes_on_levels(found: Levels, estimator: ErrorEstimator) -> list[str]:
    notes, run = [], estimator.run
    if found.slope is None:
        notes.append(
            f"{run.name} shows no levels up to max_n: its ladder begins above, so raise that"
        )
    if unresolved := [level.n for level in found.levels if not level.resolved]:
        notes.append(f"unresolved: n = {spans(unresolved)}. A longer run may separate their lines")
    if run.survey is not None:
        clear = run.survey.potential + run.survey.valleys[estimator.valleys[0]].clear_below
        if reaching := [level.n for level in found.levels if level.energy > clear]:
            notes.append(
                f"from n = {reaching[0]} on, the orbits may reach a seam or an absorber. Those "
                "levels are then the box's own, and a larger box gives the sheet's"
            )
    if run.survey is None and len(found.levels) > 1 and not (found.n % 2).any():
        notes.append("only even n show: if a pseudo-field has doubled b, give the field to expect")
    return notes
