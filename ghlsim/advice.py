"""Messages that name options as data, so that each way in can spell them its own way."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Option:
    """An option that a message advises, perhaps with the value to give it."""

    name: str
    value: object = None

    def as_keyword(self) -> str:
        return f"{self.name}={'' if self.value is None else repr(self.value)}"

    def as_flag(self) -> str:
        flag = "--" + self.name.replace("_", "-")
        return flag if self.value is None else f"{flag} {shlex.quote(str(self.value))}"


class Message(str):
    """Text that reads as advice for Python, and remembers which parts of it are options."""

    parts: tuple[object, ...]

    def __new__(cls, *parts: object) -> Self:
        flat = tuple(
            p for part in parts for p in (part.parts if isinstance(part, Message) else [part])
        )
        message = super().__new__(cls, spell_out(flat, Option.as_keyword))
        message.parts = flat
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts

    @property
    def has_options(self) -> bool:
        return any(isinstance(part, Option) for part in self.parts)


def spell_out(parts: tuple[object, ...], spell: Callable[[Option], str]) -> str:
    return "".join(spell(part) if isinstance(part, Option) else str(part) for part in parts)


def in_flags(text: str) -> str:
    """The text as advice for the command line."""
    return spell_out(Message(text).parts, Option.as_flag)


def joined(texts: tuple[str, ...]) -> Message:
    """Sentences as one paragraph."""
    return Message(*[part for text in texts for part in (" ", text)][1:])
