"""The errors and warnings that users see, and helpers that word them."""

import difflib
from collections.abc import Iterable

from ghlsim.advice import Message

CARRY_ON = "Finished chunks are kept: run the same command to carry on."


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
