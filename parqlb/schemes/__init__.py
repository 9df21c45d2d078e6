"""Coefficient tables and compiled kernels behind one interface. No decks, no files."""

from typing import TYPE_CHECKING

from parqlb.errors import InputError

if TYPE_CHECKING:
    from parqlb.schemes.stepper import Stepper


def stepper_class(scheme: str) -> "type[Stepper]":
    """The stepper of a scheme. Only that scheme's kernels are imported."""
    if scheme == "unitary":
        from parqlb.schemes.unitary.stepper import UnitaryStepper

        return UnitaryStepper
    if scheme == "paper":
        from parqlb.schemes.paper import PaperStepper

        return PaperStepper
    raise InputError(f"must be unitary or paper, not {scheme!r}", "model.scheme")
