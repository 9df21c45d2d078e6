"""A static kind's section of the deck, with its rules and with what a resume may change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from parqlb.keys.section import Role, Rule, Section
from parqlb.model.on_site import SUBLATTICE
from parqlb.parallel.world import World
from parqlb.runner.calculation import RunPlan
from parqlb.storage.hdf5 import open_file


class Standing(NamedTuple):
    """The state of the run in a directory, compared with the one that a sweep plans there."""

    is_finished: bool
    #: The reason why no resume can turn it into the planned run, if there is one.
    difference: str = ""


@dataclass(frozen=True)
class Rerun:
    """A planned run, whose directory holds an earlier one of the same kind and physics."""

    kind: str
    plan: RunPlan
    #: The attributes of the earlier run's results.
    earlier: Mapping[str, Any]
    parse_deck: Callable[[str], Any]

    @cached_property
    def asked(self) -> Any:
        """The kind's section of the planned deck."""
        return getattr(self.parse_deck(self.plan.deck_text).settings, self.kind)

    @cached_property
    def begun(self) -> Any:
        """The kind's section of the earlier run's deck."""
        return getattr(self.parse_deck(self.earlier["deck"]).settings, self.kind)

    def calculation(self) -> Any:
        """Return the planned calculation, not yet started. Importing it takes a while."""
        return self.parse_deck(self.plan.deck_text).calculation(World())

    def standing_of_vectors(self) -> Standing:
        """Compare the numbers of random vectors, which a resume can raise up to a whole basis."""
        with open_file(self.plan.paths.results) as file:
            components = len(file.get("component", SUBLATTICE.labels))
        basis, done = components * self.earlier["nx"] * self.earlier["ny"], self.earlier["vectors"]
        wanted, begun = min(self.asked.vectors, basis), min(self.begun.vectors, basis)
        if wanted < begun and wanted <= done:
            reason = f"it is already beyond the {wanted} {self.kind}.vectors asked for"
            return Standing(False, reason)
        return Standing(self.earlier["finished"] and done >= wanted)


class KindSection(Section):
    """The base of each kind's `Keys`. A resume may change only those with a role of their own."""

    role = Role.RECORD
    #: The names of the keys that a deck of this kind must give.
    required: ClassVar[tuple[str, ...]] = ()
    #: The conditions on which its keys have an effect, beside that on `run.kind`.
    rules: ClassVar[tuple[Rule, ...]] = ()
    #: Whether the kind takes the stencil's `model.order`.
    uses_stencil: ClassVar[bool] = True

    def fixed_keys(self) -> tuple[str, ...]:
        """Return the names of keys that a resume of this run must keep, in spite of their role."""
        return ()

    @classmethod
    def standing(cls, rerun: Rerun) -> Standing:
        """Tell a sweep whether the earlier run is all that is now asked for."""
        return Standing(rerun.earlier["finished"])
