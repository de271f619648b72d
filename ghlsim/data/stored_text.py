"""Decoding the text in a typed file, a column at a time.

One stray byte then affects only its own column, and only if that column is used.
"""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ghlsim.advice import Message, Option
from ghlsim.text import GUESSED_ENCODING

# A library that reads text in this encoding never fails, and leaves each byte recoverable.
BYTE_FOR_BYTE = "latin1"


class Decoded(NamedTuple):
    texts: list[str]
    note: str = ""
    problem: str = ""


def _is_known(encoding: str) -> bool:
    try:
        codecs.lookup(encoding)
    except LookupError:
        return False
    return True


@dataclass(frozen=True)
class Decoder:
    chosen: str | None  # by the user
    declared: str | None = None  # by the file

    def decode(self, texts: Sequence[bytes]) -> Decoded:
        encodings = [self.chosen] if self.chosen else [self.declared or "utf-8", "utf-8"]
        for encoding in filter(_is_known, encodings):
            try:
                return Decoded([text.decode(encoding) for text in texts])
            except UnicodeError:
                continue
        guessed = [text.decode(GUESSED_ENCODING, errors="replace") for text in texts]
        if self.chosen:
            cause = f"is not valid {self.chosen} text."
            return Decoded(guessed, problem=Message(cause, " Check ", Option("encoding"), "."))
        cause = f"is not UTF-8, and was read as {GUESSED_ENCODING}; "
        return Decoded(guessed, note=Message(cause, Option("encoding"), " sets another."))

    def again(self, texts: Sequence[str]) -> Decoded:
        """Decode texts that a library has read byte for byte."""
        return self.decode([text.encode(BYTE_FOR_BYTE) for text in texts])
