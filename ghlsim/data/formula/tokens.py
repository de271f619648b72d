"""Splitting formulas and filters, whose column names may have dots, spaces or keywords."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import accumulate
from typing import NamedTuple

from ghlsim.errors import GhlsimError, Message, Option, brief, unknown
from ghlsim.support.text import on_one_line

_MISSING_VALUES = "test for a missing value with is.na(x), or !is.na(x)."
_ORDERED = "choose levels with g %in% c('mid', 'high'), or code them with C(g, Poly)."
FUNCTION_ADVICE = {
    "offset": Message(
        "offset() must be a term of its own, as in y ~ x + offset(log(t)). Or use ",
        Option("offset"),
        ".",
    ),
    "cbind": "cbind() is for a binomial response, as in cbind(successes, failures) ~ x.",
    "relevel": "choose a factor's reference as in C(site, Treatment('South')).",
    "ns": "write a natural spline as cr(x, df=4, constraints='center').",
    "s": "write a smooth term as a spline, such as cr(x, df=4, constraints='center').",
    "interaction": "write an interaction as a:b, or with its main effects as a * b.",
    "as.character": "make a factor with C(x).",
    "as.integer": "write as.numeric(x), or floor(x) for the whole part of a positive number.",
    "seq": "list the values, as in c(0, 10, 20).",
    "between": "write a range as x >= 1 & x <= 5.",
    "inrange": "write a range as x >= 1 & x <= 5.",
    "inlist": "write a list of values as x %in% c(1, 2, 3).",
    **dict.fromkeys(["ordered", "as.ordered"], _ORDERED),
    **dict.fromkeys(
        ["missing", "mi", "isna", "isnan", "is.nan", "is.null", "notna", "complete.cases"],
        _MISSING_VALUES,
    ),
}
STATA_INTERACTION = "write Stata's a#b as a:b, a##b as a * b, and c.x#c.x as I(x^2)."
RANGE = "a range such as 1:3 can stand only by itself. List the values, as in c(1, 2, 3)."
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


def word_advice(word: str, columns: Collection[str]) -> str | None:
    """Advise on a word that names no column and no function, if we know what it is meant to be."""
    if word in ("NA", "NaN", "nan", "NULL", "None", "is"):
        return _MISSING_VALUES
    prefix, _, rest = word.partition(".")
    if prefix in columns and rest:
        if rest in ("isna", "notna", "isnull", "notnull"):
            return _MISSING_VALUES
        if rest == "isin":
            return f"write a list of values as {prefix} %in% c(1, 2, 3)."
    if rest not in columns:
        return None
    if prefix == "i":
        return f"write Stata's {word} as C({rest})."
    if prefix == "c":
        return f"write Stata's {word} as just {rest}."
    base = re.fullmatch(r"i?b(\d+)", prefix)
    if base:
        return f"write Stata's {word} as C({rest}, Treatment({base[1]}))."
    return None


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
