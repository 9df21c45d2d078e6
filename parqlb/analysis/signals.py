"""The complex time signals of a run whose frequencies are its energies."""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.run import Run
from parqlb.errors import InputError

VALLEY_COMPONENTS = {"K": (0, 3), "Kp": (1, 2)}
SUBLATTICE_COMPONENTS = {"A": (0, 1), "B": (2, 3)}
FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Signal:
    """Samples of Σ a_j exp(−i E_j t/ħ) at t = 0, h, 2h, ...; `interval` is h/ħ."""

    values: np.ndarray
    interval: float
    is_autocorrelation: bool = True
    is_unitary: bool = True
    name: str = "autocorrelation"

    @property
    def duration(self) -> float:
        """The length of the record over ħ, an inverse energy."""
        return (len(self.values) - 1) * self.interval


def select_components(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[int]:
    """The indices into (ψ1, ψ2, ψ3, ψ4) that belong to all of the given choices."""
    choices: list[tuple[str, object, dict]] = [
        ("valley", valley, VALLEY_COMPONENTS),
        ("sublattice", sublattice, SUBLATTICE_COMPONENTS),
        ("component", component, {k + 1: (k,) for k in range(4)}),
    ]
    selected = set(range(4))
    for name, choice, table in choices:
        if choice is None:
            continue
        if choice not in table:
            raise InputError(f"must be one of {', '.join(map(str, table))}, not {choice!r}", name)
        selected &= set(table[choice])
    if not selected:
        raise InputError(f"psi{component} is not in that valley and sublattice", "component")
    return sorted(selected)


def describe_selection(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[str]:
    choices = (("valley ", valley), ("sublattice ", sublattice), ("psi", component))
    return [f"{name}{choice}" for name, choice in choices if choice is not None]


def select_signal(
    run: Run,
    *,
    valley: str | None = None,
    sublattice: str | None = None,
    probe: int | None = None,
    component: int | None = None,
) -> Signal:
    """The autocorrelation ⟨Ψ(0)|Ψ(t)⟩, or Ψ at a probe, summed over the chosen components."""
    components = select_components(valley, sublattice, component)
    series = run.series
    time = series["time"]
    if len(time) < FEWEST_SAMPLES:
        raise InputError(
            f"{run.name} holds {len(time)} samples, and a spectrum needs at least "
            f"{FEWEST_SAMPLES}: raise run.time or lower output.sample_every"
        )
    spacing = (time[-1] - time[0]) / (len(time) - 1)
    if time[0] != 0 or not np.allclose(np.diff(time), spacing, rtol=1e-6, atol=0):
        raise InputError(f"the samples of {run.name} are not evenly spaced from t = 0")

    whole_valleys = sublattice is None and component is None
    if probe is not None:
        count = series["probes"].shape[1] if "probes" in series else 0
        if not 0 <= probe < count:
            raise InputError(f"{run.name} has {count} probe(s), counted from 0", "probe")
        values = series["probes"][:, probe, components].sum(axis=1)
    elif not whole_valleys:
        if "component_autocorrelation" not in series:
            raise InputError(
                f"{run.name} has no series by sublattice: run it with "
                "output.observables=sublattice, or use a probe"
            )
        values = series["component_autocorrelation"][:, components].sum(axis=1)
    elif valley is not None:
        values = series["valley_autocorrelation"][:, list(VALLEY_COMPONENTS).index(valley)]
    else:
        values = series["autocorrelation"]

    source = "autocorrelation" if probe is None else f"probe {probe}"
    name = ", ".join([source, *describe_selection(valley, sublattice, component)])
    if not np.isfinite(values).all():
        raise InputError(f"the signal ({name}) of {run.name} is not finite")
    if not values.any():
        raise InputError(f"the signal ({name}) of {run.name} is zero: the run has no state there")
    # One sublattice's share, ⟨Ψ(0)|P|Ψ(t)⟩, obeys c(−t) = c(t)* only if P Ψ(0) = Ψ(0).
    is_autocorrelation = probe is None and (whole_valleys or _holds_start(series, components))
    return Signal(
        np.asarray(values, complex),
        spacing / run.attributes.get("hbar", 1.0),
        is_autocorrelation,
        bool(run.attributes.get("is_unitary", False)),
        name,
    )


def _holds_start(series: dict[str, np.ndarray], components: list[int]) -> bool:
    """Whether each valley starts wholly inside or wholly outside the components."""
    occupied = set(np.flatnonzero(series["component_autocorrelation"][0]))
    starts = [occupied & set(pair) for pair in VALLEY_COMPONENTS.values()]
    return all(start <= set(components) or start.isdisjoint(components) for start in starts)
