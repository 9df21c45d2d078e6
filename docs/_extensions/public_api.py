"""What is public beside `parqlb.__all__`: for the API reference, and the docstrings' tests."""

import inspect
import re
from functools import cached_property
from typing import Any

# Users are handed these, and never make one.
RESULTS = [
    "parqlb.deck.Deck",
    "parqlb.analysis.run.Run",
    "parqlb.analysis.saved_states.Snapshot",
    "parqlb.analysis.saved_states.EnergyMap",
    "parqlb.kinds.spectrum.results.SpectrumResults",
    "parqlb.kinds.eigenstates.results.Eigenstates",
    "parqlb.results.counted.CountedPeak",
    "parqlb.kinds.conductivity.results.ConductivityResults",
    "parqlb.kinds.conductivity.staircase.HallStep",
    "parqlb.kinds.transmission.results.TransmissionResults",
    "parqlb.analysis.level_results.Levels",
    "parqlb.analysis.ladder.Level",
    "parqlb.analysis.peaks.Peak",
    "parqlb.analysis.dos_results.DensityOfStates",
    "parqlb.results.sheet_maps.SheetMaps",
    "parqlb.states.densities.Densities",
    "parqlb.model.units.Units",
    "parqlb.kinds.evolution.observables.LocalState",
]
_LISTED_MEMBERS = re.compile(r"[Pp]ublic\s+members(?::|\s+are)(.*?)[.;](\s|$)", re.DOTALL)


def public_members(owner: type) -> dict[str, Any]:
    """Those that its docstring calls public, or else all its methods and properties.

    A name that is listed, but that the class itself lacks, has the value None.
    """
    if listed := _LISTED_MEMBERS.search(inspect.getdoc(owner) or ""):
        names = re.findall(r"`(\w+)`", listed[1])
        return {name: inspect.getattr_static(owner, name, None) for name in names}
    own = vars(owner).items()
    return {name: each for name, each in own if name[0] != "_" and is_method_or_property(each)}


def is_method_or_property(member: Any) -> bool:
    return inspect.isfunction(member) or isinstance(member, property | cached_property)
