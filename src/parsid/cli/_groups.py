"""Dataclasses whose fields are command-line options, so that commands can share them."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

Command = Callable[..., None]


def option_group(name: str, group: type, *, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Replace a command's parameter ``name`` by the fields of ``group``, except those in ``without``."""
    shared = [field for key, field in inspect.signature(group).parameters.items() if key not in without]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def expanded(**values: Any) -> None:
            gathered = group(**{field.name: values.pop(field.name) for field in shared})
            command(**{name: gathered}, **values)

        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command, eval_str=True).parameters.values()
            for parameter in (shared if own.name == name else [own])
        ]
        expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return expanded

    return decorate
