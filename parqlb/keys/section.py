"""A section of a deck declares its keys with their roles, and the rules for their effect."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple


class Role(Enum):
    """A key's role decides whether a resume may change it, or combined runs differ in it."""

    PHYSICS = auto()  # the problem, and the method that solves it
    RESOLUTION = auto()  # how finely
    START = auto()  # the initial state
    SEED = auto()  # which sample of a random sheet
    LENGTH = auto()  # how far the run goes
    RECORD = auto()  # what the series and the checkpoints hold
    VIEW = auto()  # how what is stored is shown
    OUTPUT = auto()  # which files are written and how fast; never a number in them


class Key(NamedTuple):
    """The declaration of one key. Its `annotation` holds the reader of its text."""

    description: str
    default: Any
    role: Role | None
    is_attribute: bool
    annotation: Any = None

    def is_required(self) -> bool:
        return self.default is ...


def key(
    description: str, default: Any = None, role: Role | None = None, is_attribute: bool = False
) -> Any:
    """Declare a key, which has its section's role unless it is given its own.

    The default `...` makes it required. If it `is_attribute`, a run's files hold its value under
    its name, even if the run has no deck.
    """
    return Key(description, default, role, is_attribute)


class Section(SimpleNamespace):
    """The validated values of one section of a deck. Each field is declared with `key`."""

    role: ClassVar[Role] = Role.PHYSICS
    declared: ClassVar[dict[str, Key]] = {}

    def __init_subclass__(cls) -> None:
        annotations = inspect.get_annotations(cls, eval_str=True)
        own = {name: each for name, each in vars(cls).items() if isinstance(each, Key)}
        cls.declared = cls.declared | {
            name: each._replace(role=each.role or cls.role, annotation=annotations[name])
            for name, each in own.items()
        }
        for name in own:
            delattr(cls, name)

    def __init__(self, **values: Any) -> None:
        optional = {name: each for name, each in self.declared.items() if not each.is_required()}
        super().__init__(**{name: each.default for name, each in optional.items()} | values)


@dataclass(frozen=True)
class Rule:
    """The `keys` have an effect only if `holds(settings)`, and `condition` says so in words.

    An override of one of the `switches` takes the deck's own `keys` out of play. A surface has no
    switches: to lose one in silence would be worse than an error.
    """

    keys: tuple[str, ...]
    condition: str
    holds: Callable[[Any], bool]
    switches: tuple[str, ...] = ()

    @classmethod
    def needing(cls, keys: tuple[str, ...], other: str) -> "Rule":
        """Return the rule for keys that have an effect only beside another."""
        condition = f"with {other.partition('.')[2]}"
        return cls(keys, condition, lambda settings: settings[other] is not None, (other,))

    @classmethod
    def excluded_by(cls, keys: tuple[str, ...], *others: str) -> "Rule":
        """Return the rule for keys that have no effect beside any of the others."""
        condition = "without " + " or ".join(other.partition(".")[2] for other in others)
        return cls(keys, condition, lambda settings: all(settings[key] is None for key in others))
