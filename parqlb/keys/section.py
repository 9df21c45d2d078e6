"""How a section of a deck declares its keys, and what each key bears on."""

from enum import Enum, auto
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field


class Role(Enum):
    """What a key bears on. It decides what a resume, or two runs that are combined, may change."""

    PHYSICS = auto()  # the problem, and the method that solves it
    RESOLUTION = auto()  # how finely
    START = auto()  # the initial state
    SEED = auto()  # which sample of a random sheet
    LENGTH = auto()  # how far the run goes
    RECORD = auto()  # what the series and the checkpoints hold
    VIEW = auto()  # how what is stored is shown
    OUTPUT = auto()  # which files are written and how fast; never a number in them


def key(
    description: str, default: Any = None, role: Role | None = None, is_attribute: bool = False
) -> Any:
    """With its section's role, unless it has its own. The default `...` makes it required.

    `is_attribute`: the files hold its value under its name, even for a run that has no deck.
    """
    extra: Any = {"role": role, "is_attribute": is_attribute}
    return Field(default, description=description, json_schema_extra=extra)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    role: ClassVar[Role] = Role.PHYSICS
