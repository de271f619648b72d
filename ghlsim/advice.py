"""Messages that name options as data, so that each way in can spell them its own way."""

import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Option:
    """An option that a message advises, perhaps with the value to give it."""

    name: str
    value: object = None
    in_python: str | None = None  # what takes its place there, if it is no keyword

    def as_keyword(self) -> str:
        """Spell the option for Python, as in `bootstrap=999`."""
        if self.in_python is not None:
            return self.in_python
        if self.value is None:
            return f"{self.name}="
        return f"{self.name}={self.value!r}"

    def as_flag(self) -> str:
        """Spell the option for the command line, as in `--bootstrap 999`."""
        flag = "--" + self.name.replace("_", "-")
        if self.value is None or self.value is True:
            return flag
        return f"{flag} {shlex.quote(str(self.value))}"


class Message(str):
    """Text that reads as advice for Python, and remembers which parts of it are options.

    Make one from its parts: `Message("Use ", Option("bootstrap", 999), ".")`. Adding it to other
    text, or putting it in an f-string, forgets the options, so nest it in another Message instead.
    """

    parts: tuple[object, ...]

    def __new__(cls, *parts: object) -> Self:
        flat: list[object] = []
        for part in parts:
            if isinstance(part, Message):
                flat.extend(part.parts)
            else:
                flat.append(part)
        message = super().__new__(cls, _spell_parts(flat, Option.as_keyword))
        message.parts = tuple(flat)
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        """Tell pickle how to make the message again."""
        return self.parts

    @property
    def has_options(self) -> bool:
        return any(isinstance(part, Option) for part in self.parts)


def _spell_parts(parts: Iterable[object], spell: Callable[[Option], str]) -> str:
    return "".join(spell(part) if isinstance(part, Option) else str(part) for part in parts)


def spell_out(text: str, spell: Callable[[Option], str]) -> str:
    """Return the text, with any options in it written by `spell`."""
    return _spell_parts(Message(text).parts, spell)


def in_flags(text: str) -> str:
    """Return the text as advice for the command line."""
    return spell_out(text, Option.as_flag)


def joined(separator: str, items: Iterable[object]) -> Message:
    """Join texts or options as `str.join` would, and keep the options."""
    parts: list[object] = []
    for item in items:
        if parts:
            parts.append(separator)
        parts.append(item)
    return Message(*parts)


def as_paragraph(sentences: Iterable[str]) -> Message:
    """Join sentences with spaces, and keep their options."""
    return joined(" ", sentences)
