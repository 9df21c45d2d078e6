"""A decorator that makes help() print a long signature with one parameter to a line."""

import inspect
from typing import Any, TypeVar

_Target = TypeVar("_Target")


class _WrappedSignature(inspect.Signature):
    def __str__(self) -> str:
        text = super().__str__()
        for parameter in self.parameters.values():
            for before in ("(", ", "):
                text = text.replace(f"{before}{parameter}", f"{before.strip()}\n    {parameter}", 1)
        return text


def wrap_signature(target: _Target) -> _Target:
    """Decorate a function, or a class after `dataclass`. Python 3.13 wraps signatures by itself.

    The module also needs `from __future__ import annotations`, or each alias is spelled out.
    """
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    signature = inspect.signature(function)
    function.__signature__ = _WrappedSignature(
        list(signature.parameters.values()), return_annotation=signature.return_annotation
    )
    return target
