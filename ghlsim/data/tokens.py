"""Splitting formulas and filters, whose column names may have dots, spaces or keywords."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

from ghlsim.data.foreign_syntax import STATA_INTERACTION, word_advice
from ghlsim.errors import GhlsimError, brief, unknown
from ghlsim.text import on_one_line

# R's spellings, and Python's for them.
_SPELLINGS = {
    "^": "**",
    "&&": "&",
    "||": "|",
    "!": "~",
    "%in%": "in",
    "%%": "%",
    "TRUE": "True",
    "FALSE": "False",
    "true": "True",
    "false": "False",
    "factor": "C",
    "as.factor": "C",
    "as_factor": "C",
    "T": "True",
    "F": "False",
    "inf": "Inf",
    "ceiling": "ceil",
    "as.double": "as.numeric",
}
KEYWORDS = ("and", "or", "not", "in", "True", "False", "Inf")
DEEPEST = 40  # brackets within brackets
MOST_TOKENS = 10_000


class Token(NamedTuple):
    kind: str  # column, word, number, string or sign
    text: str


def depth_change(token: Token) -> int:
    if token.kind == "sign" and token.text in ("(", "["):
        return 1
    if token.kind == "sign" and token.text in (")", "]"):
        return -1
    return 0


def _require_limits(tokens: list[Token]) -> None:
    if len(tokens) > MOST_TOKENS:
        raise GhlsimError(f"a formula or filter may have {MOST_TOKENS:,} names, numbers and signs.")
    if max(accumulate(map(depth_change, tokens)), default=0) > DEEPEST:
        raise GhlsimError(f"brackets may be nested {DEEPEST} deep, which is the limit. Use fewer.")


class Tokeniser:
    def __init__(self, columns: Iterable[str]) -> None:
        # Each name in the file, by the one form to which its accents are normalised.
        self.columns = {unicodedata.normalize("NFC", name): name for name in columns if name}
        bare_names = [name for name in self.columns if not self._could_be_arithmetic(name)]
        bare_names.sort(key=len, reverse=True)  # so that "age group" is tried before "age"
        any_name = "|".join(map(re.escape, bare_names)) or "(?!)"
        kinds = [
            r"""Q\((?P<mark>["'])(?P<quoted>.*?)(?P=mark)\)""",  # Q("a name")
            r"`(?P<ticked>[^`]*)`",
            r"""(?P<string>"[^"]*"|'[^']*')""",
            # A column's name, unless it opens a longer word, or names a function or an argument.
            rf"(?P<column>{any_name})(?![\w.]|\s*\(|\s*=(?!=))",
            r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])",
            r"(?P<word>\w[\w.]*|\.[^\W\d][\w.]*)",
            r"(?P<sign>\*\*|//|[<>=!]=|&&|\|\||%in%|%%|\S)",
        ]
        self._token = re.compile(rf"\s*(?:{'|'.join(kinds)})")

    def _could_be_arithmetic(self, name: str) -> bool:
        """Recognise names that need backticks, such as "2", or "a-b" beside columns a and b."""
        words = re.findall(r"[^\W\d][\w.]*", name)
        if not words:
            return True
        return bool(re.search(r"[-+*/:]", name)) and all(word in self.columns for word in words)

    def column(self, name: str) -> Token:
        if name not in self.columns:
            raise self.no_column(name)
        return Token("column", self.columns[name])

    def no_column(self, name: str) -> GhlsimError:
        return GhlsimError(word_advice(name, self.columns) or unknown("column", name, self.columns))

    def split(self, text: str) -> list[Token]:
        tokens = []
        for match in self._token.finditer(on_one_line(unicodedata.normalize("NFC", text))):
            kind = str(match.lastgroup)
            if kind in ("quoted", "ticked", "column"):
                tokens.append(self.column(match[kind]))
            elif kind == "word" and match[kind].startswith("."):
                raise GhlsimError(
                    "attributes and methods are not allowed. Use a function, as in log(x)."
                )
            elif kind == "sign" and match[kind] in "'\"`":
                raise GhlsimError(f"a quote is not closed in {brief(text)}.")
            elif kind == "sign" and match[kind] == "#":
                raise GhlsimError(STATA_INTERACTION)
            else:
                word = re.sub(r"^(np|numpy)\.", "", match[kind])
                tokens.append(Token(kind, _SPELLINGS.get(word, word)))
        _require_limits(tokens)
        return tokens
