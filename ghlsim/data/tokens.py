"""Splitting formulas and filters, whose column names may have dots, spaces or keywords."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ghlsim.errors import GhlsimError, brief, unknown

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
}
_SPELLINGS |= {"true": "True", "false": "False", "factor": "C", "as.factor": "C", "as_factor": "C"}
KEYWORDS = ("and", "or", "not", "in", "True", "False")


class Token(NamedTuple):
    kind: str  # column, word, number, string or sign
    text: str


class Tokeniser:
    def __init__(self, columns: Iterable[str]) -> None:
        self.columns = {unicodedata.normalize("NFC", name): name for name in columns if name}
        bare = [name for name in self.columns if not self._could_be_arithmetic(name)]
        choices = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
        self._token = re.compile(
            r"""\s*(?:Q\((?P<mark>["'])(?P<quoted>.*?)(?P=mark)\)|`(?P<ticked>[^`]*)`"""
            r"""|(?P<string>"[^"]*"|'[^']*')"""
            rf"|(?P<column>{choices})(?![\w.]|\s*\(|\s*=(?!=))"
            r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])"
            r"|(?P<word>\w[\w.]*|\.[^\W\d][\w.]*)"
            r"|(?P<sign>\*\*|//|[<>=!]=|&&|\|\||%in%|%%|\S))"
        )

    def _could_be_arithmetic(self, name: str) -> bool:
        """Such names, like "2" or "a-b" beside columns a and b, need backticks."""
        words = re.findall(r"[^\W\d][\w.]*", name)
        if not words:
            return True
        return bool(re.search(r"[-+*/:]", name)) and all(word in self.columns for word in words)

    def column(self, name: str) -> Token:
        if name not in self.columns:
            raise self.no_column(name)
        return Token("column", self.columns[name])

    def no_column(self, name: str) -> GhlsimError:
        return GhlsimError(unknown("column", name, self.columns))

    def split(self, text: str) -> list[Token]:
        tokens = []
        for match in self._token.finditer(" ".join(unicodedata.normalize("NFC", text).split())):
            kind = str(match.lastgroup)
            if kind in ("quoted", "ticked", "column"):
                tokens.append(self.column(match[kind]))
            elif kind == "word" and match[kind].startswith("."):
                raise GhlsimError(
                    "attributes and methods are not allowed. Use a function, as in log(x)."
                )
            elif kind == "sign" and match[kind] in "'\"`":
                raise GhlsimError(f"a quote is not closed in {brief(text)}.")
            else:
                spell_out = _SPELLINGS.get(match[kind], match[kind])
                tokens.append(Token(kind, re.sub(r"^(np|numpy)\.", "", spell_out)))
        return tokens
