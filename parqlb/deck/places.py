"""Find the line of a deck that an error is about."""

from collections.abc import Mapping
from dataclasses import dataclass

from parqlb.deck.entries import Entry
from parqlb.deck.resolve import has_formulas
from parqlb.deck.scope import Scope
from parqlb.errors import InputError

# The solver blames the key on the left where the deck may have set it by one on the right.
_STAND_INS = {
    "lattice.boundary_x": ("lattice.boundary",),
    "lattice.boundary_y": ("lattice.boundary",),
    "surface.height": ("surface.height_file", "surface.ripple_rms"),
    "fields.potential": ("fields.disorder_rms",),
}


@dataclass(frozen=True)
class Places:
    file: str
    headers: Mapping[str, str]
    entries: Mapping[str, Entry]
    scope: Scope | None = None

    def locate(self, error: InputError) -> InputError:
        """A key that the deck leaves out is placed at its section, or else in the file."""
        if error.key is None or error.location is not None:
            return error
        for key in (error.key, *_STAND_INS.get(error.key, ())):
            if key in self.entries:
                return self.entries[key].error(error.message + self._overrides_behind(key))
        section = error.key.partition(".")[0]
        return InputError(error.message, error.key, self.headers.get(section, self.file))

    def _overrides_behind(self, key: str) -> str:
        """The line at fault may be sound until an override changes what it uses."""
        if self.scope is None or not has_formulas(key):
            return ""
        used = self.scope.uses([key])
        changes = [
            f"{entry.key}={entry.value}"
            for entry in self.entries.values()
            if entry.is_override and entry.key in used
        ]
        return f" (with {', '.join(changes)})" if changes else ""
