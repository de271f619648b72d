"""Values from a setting file that remember where they stand, so that errors can say so."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ghlsim.errors import GhlsimError, brief, one_of, unknown

Item = TypeVar("Item")


class SettingError(GhlsimError):
    """An error that already names its file and key."""


@dataclass(frozen=True)
class Node:
    """A value from a setting or an option, with the file and the key that it came from."""

    value: Any
    source: str = ""  # the file; empty for an option of the run
    key: str = ""

    def error(self, message: str) -> SettingError:
        # An option's own name often opens the message already.
        key = self.key
        if not self.source and message.startswith(key):
            key = ""  # an option's own name opens the message already
        return SettingError(": ".join(part for part in (self.source, key, message) if part))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add this place to any error raised in the block that has none."""
        try:
            yield
        except SettingError:
            raise
        except GhlsimError as error:
            raise self.error(str(error)) from None

    def child(self, key: str, value: Any) -> "Node":
        return Node(value, self.source, f"{self.key}.{key}" if self.key else key)

    def entries(self) -> dict[str, "Node"]:
        """Return a mapping's values by their keys."""
        if not isinstance(self.value, dict):
            raise self.error(f"expected 'key: value' pairs, not {brief(self.value)}.")
        return {str(key): self.child(str(key), value) for key, value in self.value.items()}

    def fields(self, allowed: Collection[str], required: Collection[str] = ()) -> dict[str, "Node"]:
        """Return a mapping's entries, and refuse keys that are unknown, empty or missing."""
        entries = self.entries()
        for key, entry in entries.items():
            if key not in allowed:
                hint = " A value with a comma needs quotes." if key.endswith(")") else ""
                raise entry.error(unknown("key", key, allowed) + hint)
            if entry.value is None and key != "description":
                raise entry.error("this key has no value. Give it one, or remove it.")
        self.require(entries, required)
        return entries

    def require(self, entries: Collection[str], required: Collection[str]) -> None:
        for key in required:
            if key not in entries:
                raise self.error(f"the key '{key}' is missing.")

    def items(self) -> list["Node"]:
        """Return a list's items. A single value counts as a list of one."""
        if not isinstance(self.value, list):
            return [self]
        if not self.value:
            raise self.error("the list is empty. Give at least one value.")
        return [Node(item, self.source, self.key) for item in self.value]

    def distinct(self, convert: Callable[["Node"], Item]) -> tuple[Item, ...]:
        """Convert each item of a list, and refuse any value that comes twice."""
        values = tuple(convert(item) for item in self.items())
        if len(set(values)) < len(values):
            raise self.error("a value is listed twice. Remove one.")
        return values

    def checked(self, check: Callable[..., Item], *bounds: Any) -> Item:
        """Apply a check from `errors.py`, under this key's name."""
        last_key = self.key.split(".")[-1]
        with self.blamed():
            return check(last_key, self.value, *bounds)

    def choice(self, kind: str, choices: Collection[str]) -> str:
        with self.blamed():
            return one_of(kind, self.value, choices)

    def text(self) -> str:
        if isinstance(self.value, dict | list) or self.value is None:
            raise self.error("expected text. Put it in quotes if it has a colon or brackets.")
        return str(self.value).strip()

    def flag(self) -> bool:
        word = str(self.value).lower()
        if word not in ("true", "false", "yes", "no"):
            raise self.error(f"expected true or false, not {brief(self.value)}.")
        return word in ("true", "yes")
