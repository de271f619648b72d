"""An expression in a formula or a filter, such as `log(x)` or `age > 30`."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from ghlsim.data.evaluation import SPECIAL_FUNCTIONS, Interpreter
from ghlsim.data.foreign_syntax import FUNCTION_ADVICE, RANGE, word_advice
from ghlsim.data.functions import CONTRASTS, FUNCTIONS
from ghlsim.data.tokens import KEYWORDS, Token, Tokeniser
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, brief
from ghlsim.validation import one_of

# As words, the signs of logic bind as loosely as they do in R.
_IN_PYTHON = {"&": "and", "|": "or", "~": "not", "Inf": "1e999"}
_LONGEST_RANGE = 1000
_COLON = Token("sign", ":")


def _with_ranges_listed(tokens: Sequence[Token]) -> list[Token]:
    """Write out R's 1:3 as [1, 2, 3], where no other operator could claim its ends."""
    listed = list(tokens)
    while _COLON in listed:
        k = listed.index(_COLON)
        texts = ["", "", *(token.text for token in listed), "", ""]
        before, first, _, last, after = texts[k : k + 5]
        opens = before in ("in", "=", "(", ",")
        closes = after in ("", ")", ",", "&", "|", "and", "or")
        if not (opens and closes and first.isdecimal() and last.isdecimal()):
            raise GhlsimError(RANGE)
        if not 0 <= int(last) - int(first) < _LONGEST_RANGE:
            raise GhlsimError(f"a range must go upwards, by fewer than {_LONGEST_RANGE:,} steps.")
        listed[k - 1 : k + 2] = [Token("number", str(list(range(int(first), int(last) + 1))))]
    return listed


@dataclass(frozen=True)
class FormulaExpression:
    tokens: tuple[Token, ...]

    @classmethod
    def of(cls, tokens: Sequence[Token], names: Tokeniser) -> "FormulaExpression":
        """Check the words. Any that means nothing here is a mistyped column or function."""
        for k, token in enumerate(tokens):
            if token.kind != "word" or token.text in KEYWORDS:
                continue
            before = tokens[k - 1].text if k > 0 else ""
            after = tokens[k + 1].text if k + 1 < len(tokens) else ""
            is_argument_name = after == "="
            is_contrast = token.text in CONTRASTS and before in (",", "=")
            if token.text == "ordered" and is_argument_name:
                raise GhlsimError(FUNCTION_ADVICE["ordered"])
            if is_argument_name or is_contrast:
                continue
            if after != "(":
                raise names.no_column(token.text)
            advice = FUNCTION_ADVICE.get(token.text) or word_advice(token.text, names.columns)
            if advice:
                raise GhlsimError(advice)
            one_of("function", token.text, [*FUNCTIONS, *SPECIAL_FUNCTIONS])
        return cls(tuple(tokens))

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(token.text for token in self.tokens if token.kind == "column"))

    @property
    def is_one_column(self) -> bool:
        return len(self.tokens) == 1 and bool(self.columns)

    def _placeholder(self, column: str) -> str:
        """Name a column _0_, _1_ and so on, as Python may not allow its own name."""
        return f"_{self.columns.index(column)}_"

    def _as_python(self) -> str:
        words = []
        for token in _with_ranges_listed(self.tokens):
            if token.kind == "column":
                words.append(self._placeholder(token.text))
            elif token.kind == "word":  # R's is.na and na.rm become is_na and na_rm
                words.append(_IN_PYTHON.get(token.text, token.text.replace(".", "_")))
            else:
                words.append(_IN_PYTHON.get(token.text, token.text))
        return " ".join(words)

    def _parse(self) -> ast.expr:
        in_python = self._as_python()
        try:
            return ast.parse(in_python, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            typed = " ".join(token.text for token in self.tokens)
            if Token("sign", "=") in self.tokens:
                hint = "Compare with ==."
            elif re.search(r"\d - 0\d|\d / 0\d", typed):
                hint = "Put a date in quotes."
            else:
                hint = "Check its brackets and operators."
            raise GhlsimError(f"cannot read {brief(typed)}. {hint}") from None

    @cached_property
    def label(self) -> str:
        """Its text, spaced as patsy would, so that coefficients get statsmodels' names."""
        self._parse()  # our error for a mistake is clearer than patsy's
        words = [self._placeholder(x.text) if x.kind == "column" else x.text for x in self.tokens]
        spaced = patsy.EvalFactor(" ".join(words)).name()
        return re.sub(r"\b_(\d+)_\b", lambda match: self.columns[int(match[1])], spaced)

    @contextmanager
    def _interpreter(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Iterator[Interpreter]:
        bound = {self._placeholder(name): variables[name] for name in self.columns}
        try:
            with np.errstate(all="ignore"):
                yield Interpreter(bound, notes, whole_levels)
        except (GhlsimError, MemoryError):
            raise
        except RecursionError:
            raise GhlsimError(
                f"{brief(self.label)} has too many operators in a row. Group them in brackets."
            ) from None
        except Exception:  # such as a sum of two splines of different widths
            raise GhlsimError(
                f"cannot evaluate {brief(self.label)}. Check what stands beside each operator."
            ) from None

    def __call__(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Any:
        """Evaluate it, to numbers, truth values, a `Variable` or a `Factor`."""
        with self._interpreter(variables, notes, whole_levels) as interpreter:
            return interpreter.value(self._parse())

    def lacks_data(self, variables: Mapping[str, Variable]) -> Any:
        """Find the rows where it has no value, because one of its columns is missing."""
        with self._interpreter(variables, notes=[]) as interpreter:
            return interpreter.lacks_data(self._parse())
