"""Errors and warnings, the advice in them, and the checks of arguments that raise them."""

import difflib
import math
import shlex
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

CARRY_ON = "Finished chunks are kept: run the same command to carry on."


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


class GhlsimError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""

    def __init__(self, *parts: object) -> None:
        """The parts are text, and any `Option` that the remedy involves."""
        self.message = Message(*parts)
        super().__init__(self.message)

    def __str__(self) -> str:
        return str(self.message)


class InfeasibleTestError(GhlsimError):
    """A test cannot be computed, or would mean nothing, for this fit."""


class GofWarning(UserWarning):
    """A test was computed, but its p-value needs care."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Say that `name` is not among `choices`, and suggest the nearest."""
    valid = list(dict.fromkeys(choices))
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    message = f"unknown {kind} {brief(name)}."
    if nearest:
        message += f" Did you mean '{by_lower_case[nearest[0]]}'?"
    if valid:
        message += f" Choose from: {abridged(valid, most=30)}."
    return message


def abridged(items: Iterable[object], most: int = 5) -> str:
    """List the first few items, and say how many more there are."""
    texts = [str(item) for item in items]
    listing = ", ".join(texts[:most])
    if len(texts) > most:
        listing += f" and {len(texts) - most:,} more"
    return listing


def listed(names: Sequence[str]) -> str:
    """Join names as a sentence does: a, b and c."""
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def brief(value: object) -> str:
    """Return a repr that cannot flood a message."""
    text = repr(value)
    if len(text) <= 80:
        return text
    return text[:77] + "..."


def plural(count: int, noun: str) -> str:
    """Put a count before its noun, as in "1 row" or "1,200 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return the value as an int, if it is whole and lies from `low` to `high`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise GhlsimError(
        f"{name} must be a whole number from {low:,} to {high:,}, not {brief(value)}."
    )


def number_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return the value as a float, if it lies strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    if low == -math.inf:
        allowed = "that is finite"
    elif high == math.inf:
        allowed = f"above {low:g}"
    else:
        allowed = f"strictly between {low:g} and {high:g}"
    raise GhlsimError(f"{name} must be a number {allowed}, not {brief(value)}.")


def one_of(kind: str, value: object, choices: Collection[str]) -> str:
    """Return the value if it is among the choices. The error suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    raise GhlsimError(unknown(kind, value, choices))
