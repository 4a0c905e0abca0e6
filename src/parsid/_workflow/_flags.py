"""The fields of ``FileChoices`` and ``Recipe`` as flags: to read them from text, and to spell a command."""

import dataclasses
import re
import typing
from dataclasses import dataclass
from typing import Any

from parsid._errors import ParsidError, flag_of


@dataclass(frozen=True)
class Flag:
    """One field of a dataclass of choices."""

    field: str
    spelling: str
    help: str
    kind: type  # str, int, float or bool
    repeats: bool
    default: Any

    def parse(self, text: str) -> Any:
        """Return the value of typed ``text``; semicolons part repeated values, and a blank is the default."""
        parts = text.split(";") if self.kind is str else re.split("[;,]", text)
        try:
            values = [self.kind(part.strip()) for part in (parts if self.repeats else [text]) if part.strip()]
        except ValueError:
            wanted = "a whole number" if self.kind is int else "a number"
            raise ParsidError(f"{self.spelling} takes {wanted}, not {text!r}.") from None
        return self.default if not values else values if self.repeats else values[0]

    def text(self, value: Any) -> str:
        """Return what ``parse`` would turn into ``value``."""
        return "" if value is None else "; ".join(map(str, value if self.repeats else [value]))

    def words(self, value: Any) -> list[str]:
        """Return the words that give ``value`` on the command line."""
        if value is None or value == self.default:
            return []
        if self.kind is bool:
            return [self.spelling if value else f"--no-{self.spelling[2:]}"]
        return [word for each in (value if self.repeats else [value]) for word in (self.spelling, str(each))]

    def named_in(self, message: str) -> bool:
        """Whether a message offers this flag as a cure."""
        return bool(re.search(rf"(?<![\w-]){self.spelling}(?![\w-])", message))


def flags(choices: Any) -> dict[str, Flag]:
    """Return the flags of a dataclass of choices, by the names of its fields."""
    found = {}
    for field in dataclasses.fields(choices):
        kind, option = typing.get_args(field.type)
        kind = (typing.get_args(kind) or [kind])[0]  # without "| None"
        repeats = typing.get_origin(kind) is list
        # Inside Annotated, typer keeps the first spelling where the default would be.
        spelling = option.default if isinstance(option.default, str) else flag_of(field.name)
        kind = typing.get_args(kind)[0] if repeats else kind
        found[field.name] = Flag(field.name, spelling, option.help, kind, repeats, field.default)
    return found


def words(choices: Any) -> list[str]:
    """Return the options that differ from their defaults, as words of a command."""
    return [word for name, flag in flags(choices).items() for word in flag.words(getattr(choices, name))]
