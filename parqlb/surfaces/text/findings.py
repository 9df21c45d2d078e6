"""What a reader has to tell about a file: notes, warnings and refusals that quote its lines."""

from dataclasses import dataclass, field

from parqlb.errors import InputError
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.statements import Statement


@dataclass
class Findings:
    source: SurfaceFile
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def refusal(self, statement: Statement, problem: str, key: str) -> InputError:
        return self.source.error(f"{statement.text!r} {problem}", key, statement.line)

    def doubt(self, statement: Statement, problem: str) -> None:
        self.warn(f"{statement.text!r} {problem}", statement.line)

    def warn(self, message: str, line: int | None = None) -> None:
        warning = self.source.error(message, line=line).message
        if warning not in self.warnings:
            self.warnings.append(warning)
