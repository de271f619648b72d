"""Formulas and row filters whose column names may have dots, spaces or Python keywords."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.errors import GhlsimError, unknown
from ghlsim.validation import one_of

_MATHS = "log log2 log10 log1p exp sqrt abs sin cos tan floor round minimum maximum mean std"
FUNCTIONS = {name: getattr(np, name) for name in _MATHS.split()}
_PATSY = ["C", "I", "center", "standardize", "scale", "bs", "cr", "cc", "te"]
_PATSY += ["Treatment", "Sum", "Poly", "Helmert", "Diff"]
_WORDS = {"and", "or", "not", "in", "True", "False", *_PATSY}
_R_HABITS = {
    "offset": Message(
        "give an offset with ", Option("offset"), ", or ", Option("exposure"), " for its logarithm."
    ),
    "cbind": Message(
        "give the successes as the response, and their total with ", Option("trials"), "."
    ),
    "poly": "write a polynomial as x + I(x**2).",
}


@dataclass
class Names:
    """Swaps the columns in a text for plain identifiers, and back."""

    columns: Iterable[str]
    used: dict[str, str] = field(default_factory=dict)  # the column for each identifier

    def __post_init__(self) -> None:
        self._known = {unicodedata.normalize("NFC", name): name for name in self.columns if name}
        bare = [name for name in self._known if not self._could_be_arithmetic(name)]
        choices = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
        self._token = re.compile(
            r"""Q\((?P<mark>["'])(?P<quoted>.*?)(?P=mark)\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'"""
            rf"|(?<![\w.])(?P<column>{choices})(?![\w.]|\s*\(|\s*=[^=])"
            r"|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<call>\s*\(|\s*=(?!=))?"
            r"|(?P<attribute>\.\s*(?![eE][-+]?\d|(?:and|or)\b)[^\W\d])"
        )

    def _could_be_arithmetic(self, name: str) -> bool:
        """Such names, like "2" or "a-b" beside columns a and b, need backticks."""
        words = re.findall(r"[^\W\d][\w.]*", name)
        if not words:
            return True
        return bool(re.search(r"[-+*/:]", name)) and all(word in self._known for word in words)

    def identifier(self, column: str) -> str:
        if column not in self._known:
            raise GhlsimError(unknown("column", column, self._known))
        identifier = f"_c{list(self._known).index(column)}_"
        self.used[identifier] = self._known[column]
        return identifier

    def _swap(self, match: re.Match[str]) -> str:
        if column := match["quoted"] or match["ticked"] or match["column"]:
            return self.identifier(column)
        word, call = match["word"], (match["call"] or "").strip()
        if match["attribute"]:
            raise GhlsimError(
                "attributes and methods are not allowed. Use a function, as in log(x)."
            )
        if not word or word in _WORDS or call == "=":
            return match[0]
        if not call:
            raise GhlsimError(unknown("column", word, self._known))
        if word in _R_HABITS:
            raise GhlsimError(_R_HABITS[word])
        function = "C" if word in ("factor", "as.factor") else word.removeprefix("np.")
        return one_of("function", function, [*FUNCTIONS, *_PATSY]) + "("

    def rewrite(self, text: str) -> str:
        return self._token.sub(self._swap, " ".join(unicodedata.normalize("NFC", text).split()))

    def restore(self, text: str) -> str:
        return re.sub(r"_c\d+_", lambda match: self.used.get(match[0], match[0]), text)

    def named_in(self, rewritten: str) -> list[str]:
        return list(dict.fromkeys(re.findall(r"_c\d+_", rewritten)))


def check_formula(rewritten: str) -> None:
    """Refuse what patsy would reject obscurely, or quietly read as something else."""
    response, tilde, terms = rewritten.partition("~")
    if not (tilde and response.strip() and terms.strip()):
        raise GhlsimError('a formula needs a response and terms, as in "y ~ x + z".')
    if "^" in rewritten:
        raise GhlsimError("write a power as I(x**2), not with ^.")
    if "|" in re.sub(r"I\(.*\)", "", rewritten):
        raise GhlsimError("mixed and zero-inflated models (| in a formula) cannot be tested.")
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", terms):
        raise GhlsimError("list the terms by name: '.' for all other columns is not supported.")
    calls: list[bool] = []
    for token in re.finditer(r"(\w?)\(|\)|_c\d+_\s*\*\*", rewritten):
        if token[0].endswith("("):
            calls.append(bool(token[1]))
        elif token[0] == ")":
            calls = calls[:-1]
        elif not any(calls):
            raise GhlsimError("in a formula, x**2 is just x. Write I(x**2) for its square.")
