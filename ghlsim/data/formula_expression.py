"""An expression in a formula or a filter, such as `log(x)` or `age > 30`."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from ghlsim.data.evaluation import Interpreter
from ghlsim.data.functions import CONTRASTS, FUNCTIONS, R_HABITS
from ghlsim.data.tokens import KEYWORDS, Token, Tokeniser
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, brief
from ghlsim.validation import one_of

_LOGIC = {"&": "and", "|": "or", "~": "not"}  # as words, they bind as loosely as they do in R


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
            if is_argument_name or is_contrast:
                continue
            if after != "(":
                raise names.no_column(token.text)
            if token.text in R_HABITS:
                raise GhlsimError(R_HABITS[token.text])
            one_of("function", token.text, [*FUNCTIONS, "I", "C", "c"])
        return cls(tuple(tokens))

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(token.text for token in self.tokens if token.kind == "column"))

    @property
    def is_one_column(self) -> bool:
        return len(self.tokens) == 1 and bool(self.columns)

    def _as_python(self, spellings: Mapping[str, str]) -> str:
        """Write it with _0_, _1_ and so on for its columns, whose names Python may not allow."""
        words = []
        for token in self.tokens:
            if token.kind == "column":
                words.append(f"_{self.columns.index(token.text)}_")
            else:
                words.append(spellings.get(token.text, token.text))
        return " ".join(words)

    def _parse(self) -> ast.expr:
        try:
            return ast.parse(self._as_python(_LOGIC), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            typed = " ".join(token.text for token in self.tokens)
            if Token("sign", "=") in self.tokens:
                hint = "Compare with ==."
            else:
                hint = "Check its brackets and operators."
            raise GhlsimError(f"cannot read {brief(typed)}. {hint}") from None

    @cached_property
    def label(self) -> str:
        """Its text, spaced as patsy would, so that coefficients get statsmodels' names."""
        self._parse()  # our error for a mistake is clearer than patsy's
        spaced = patsy.EvalFactor(self._as_python(spellings={})).name()
        return re.sub(r"\b_(\d+)_\b", lambda match: self.columns[int(match[1])], spaced)

    def __call__(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Any:
        """Evaluate it, to numbers, booleans, a `Variable` or a `Factor`."""
        bound = {f"_{k}_": variables[name] for k, name in enumerate(self.columns)}
        try:
            with np.errstate(all="ignore"):
                return Interpreter(bound, notes, whole_levels).value(self._parse())
        except (GhlsimError, MemoryError):
            raise
        except Exception:  # numpy and patsy have many errors for a wrong argument
            raise GhlsimError(
                f"cannot evaluate {brief(self.label)}. Check the number and kind of each "
                "function's arguments; a spline needs its df, as in bs(x, df=4)."
            ) from None
