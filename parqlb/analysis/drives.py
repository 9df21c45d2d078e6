"""Whether a run's fields move, and in which part of the run they are periodic."""

from dataclasses import dataclass
from typing import Any

from parqlb.analysis.run import Run, SimulatedRun
from parqlb.errors import InputError
from parqlb.model.drives.periods import STEADY, SampledDrive, whole_periods

FEWEST_PERIODS = 4
KEY = "drive_period"


class NotPeriodicError(InputError):
    """The run has no quasi-energies. The message is the cause, and then a cure."""

    @property
    def cause(self) -> str:
        return self.message.rpartition(". ")[0]


@dataclass(frozen=True)
class Cycles:
    """The fields repeat after the time `period`, through the whole periods `steady`.

    They do so to round-off from t = 0 if `is_exact`, and else to `periods.STEADY`.
    """

    period: float
    steady: range
    is_exact: bool = True
    notes: tuple[str, ...] = ()


def cycles_of(run: Run, given: float | None = None) -> Cycles:
    """With the period that the fields have, or the one that is `given`."""
    duration, drive = float(run.series["time"][-1]), _drive(run)
    if given is not None:
        return _given_cycles(run, drive, given)
    ask = "give its period, with --drive-period or drive_period="
    if drive is None:
        raise _not_periodic(run, "has no deck that tells how", f"If the drive is periodic, {ask}")
    if drive.is_still:
        raise NotPeriodicError(
            f"{run.name} has the time in {run.moving_keys}, but no change shows there, so the "
            f"drive has no period. For levels take t out, and for quasi-energies {ask}"
        )
    if (period := drive.period()) is None:
        cure = f"If it is periodic but slow, raise run.time; if only after a ramp, {ask}"
        raise _not_periodic(run, "is not periodic over the run", cure)
    count = whole_periods(duration, period)
    if count < FEWEST_PERIODS:
        raise _not_periodic(run, f"repeats only {count} times", _longer(period))
    return Cycles(period, range(count))


def _given_cycles(run: Run, drive: SampledDrive | None, given: float) -> Cycles:
    duration = float(run.series["time"][-1])
    if whole_periods(duration, given) < FEWEST_PERIODS:
        raise InputError(f"{run.name} lasts only {duration:.6g}. {_longer(given)}", KEY)
    if given < 1e-3 * duration / len(run.series["time"]):
        raise InputError(f"{given:g} is far shorter than the time between two samples", KEY)
    if drive is None:
        note = f"{run.name} has no deck, so nothing has checked that its fields have this period"
        return Cycles(given, range(whole_periods(duration, given)), False, (note,))
    period = drive.sharpened(given)
    steady, notes = drive.steady_periods(period), []
    if len(steady) < FEWEST_PERIODS:
        raise InputError(
            f"the fields of {run.name} do not repeat after {given:.10g}, to {STEADY:g} of their "
            f"swing and for {FEWEST_PERIODS} periods on end. Give the period in the deck's unit "
            "of time and with more digits, or run longer after the ramp",
            KEY,
        )
    if abs(period / given - 1) > 1e-9:
        notes.append(f"the fields' own period of {period:.12g} is used, in place of {given:.12g}")
    if len(steady) < whole_periods(duration, period):
        notes.append(
            f"only t = {steady.start * period:.6g} to {steady.stop * period:.6g} is used, where "
            "the fields repeat" + ". A weight is then a height, and no share" * (steady.start > 0)
        )
    return Cycles(period, steady, False, tuple(notes))


def _drive(run: Run) -> SampledDrive | None:
    """A deck's formulas are enough, so a run from a cluster needs no file of heights."""
    keys = run.moving_keys.split(", ")
    fields: list[Any]
    if isinstance(run, SimulatedRun) and run.sheet is not None:
        lattice, fields = run.sheet.lattice, [getattr(run.sheet, k.partition(".")[2]) for k in keys]
    elif run.attributes.get("deck"):
        from parqlb.deck.moving import MovingFormula
        from parqlb.deck.objects import build_lattice

        settings = run.deck().settings
        lattice, fields = build_lattice(settings), [MovingFormula(settings[key]) for key in keys]
    else:
        return None
    time = run.series["time"]
    return SampledDrive(fields, lattice, float(time[-1]), run.attributes.get("dt", time[1]))


def _longer(period: float) -> str:
    return (
        f"Quasi-energies need {FEWEST_PERIODS} periods of {period:.6g} at the least, and better "
        "30: raise run.time"
    )


def _not_periodic(run: Run, cause: str, cure: str) -> NotPeriodicError:
    return NotPeriodicError(
        f"{run.name} does not conserve energy, and has neither levels nor quasi-energies: its "
        f"drive ({run.moving_keys}) {cause}. {cure}"
    )
