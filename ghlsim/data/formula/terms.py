"""Formulas in Wilkinson's notation, as R and patsy write them, expanded into their terms.

What would quietly mean something else than it seems to, such as x**2, is refused.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ghlsim.data.formula.expressions import FormulaExpression
from ghlsim.data.formula.functions import MAX_COLUMNS
from ghlsim.data.formula.tokens import Token, Tokeniser, depth_change
from ghlsim.errors import GhlsimError, Option, brief

FormulaTerm = tuple[FormulaExpression, ...]  # the parts of an interaction, or a single part


class Piece(NamedTuple):
    sign: str  # the one before it; empty for the first piece
    tokens: Sequence[Token]


def _split(tokens: Sequence[Token], *signs: str) -> list[Piece]:
    """Split the tokens at those of these signs that stand outside all brackets."""
    pieces = []
    sign = ""
    start = 0
    depth = 0
    for k, token in enumerate(tokens):
        depth += depth_change(token)
        if depth == 0 and token.kind == "sign" and token.text in signs:
            pieces.append(Piece(sign, tokens[start:k]))
            sign = token.text
            start = k + 1
    if depth:
        raise GhlsimError("the formula's brackets do not match.")
    return [*pieces, Piece(sign, tokens[start:])]


def _is_enclosed(tokens: Sequence[Token]) -> bool:
    """Say whether one pair of round brackets holds all the tokens."""
    depth = 0
    for k, token in enumerate(tokens):
        depth += depth_change(token)
        if depth == 0:
            return k == len(tokens) - 1 and tokens[0] == Token("sign", "(")
    return False


def _arguments_of(tokens: Sequence[Token], function: str) -> list[Sequence[Token]]:
    """List the arguments, if the tokens are one call of this function. Otherwise there are none."""
    if tokens and tokens[0] == Token("word", function) and _is_enclosed(tokens[1:]):
        return [piece.tokens for piece in _split(tokens[2:-1], ",")]
    return []


def _label(term: FormulaTerm) -> str:
    return ":".join(part.label for part in term)


def _distinct(terms: list[FormulaTerm]) -> list[FormulaTerm]:
    """Drop repeats, taking a:b and b:a as the same term."""
    found: dict[frozenset[FormulaExpression], FormulaTerm] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > 4 * MAX_COLUMNS:  # a later minus may still remove some
        raise GhlsimError(
            f"the design would have over {MAX_COLUMNS} columns, which is the limit. Fit fewer "
            "terms."
        )
    return list(found.values())


def _crossed(left: list[FormulaTerm], right: list[FormulaTerm]) -> list[FormulaTerm]:
    """List the interaction of each term on the left with each on the right."""
    crossed: list[FormulaTerm] = []
    for a in left:
        crossed = _distinct(crossed + [tuple(dict.fromkeys(a + b)) for b in right])
    return crossed


def _power_of_one_term_error(typed: str) -> GhlsimError:
    return GhlsimError(
        f"in a formula, a power of one term, such as x**2, x^2 or x*x, is just that term. Put the "
        f"arithmetic inside I(), as in I(x**2): here I({typed})."
    )


@dataclass
class RightSideParser:
    """It expands a formula's right side. Each method takes a more tightly binding operator."""

    names: Tokeniser
    dot_columns: Collection[str]  # those that a dot stands for
    notes: list[str]
    intercept: bool = True

    def parse(self, tokens: Sequence[Token], in_brackets: bool = False) -> list[FormulaTerm]:
        """Expand a + b − c."""
        terms: list[FormulaTerm] = []
        for k, (sign, piece) in enumerate(_split(tokens, "+", "-")):
            if k == 0 and tokens and not piece:
                continue  # a leading sign
            if list(piece) in ([Token("number", "0")], [Token("number", "1")]):
                self._set_intercept(sign, piece[0].text, in_brackets)
            elif sign == "-":
                terms = self._without(terms, self._product(piece))
            else:
                terms = _distinct(terms + self._product(piece))
        return terms

    def _set_intercept(self, sign: str, number: str, in_brackets: bool) -> None:
        if in_brackets:
            raise GhlsimError(
                "in a formula, + 1 and - 1 are about the intercept, and cannot stand in "
                "brackets. Put arithmetic inside I(), as in I(x**2) or I((x - 1)**2)."
            )
        if sign == "-":
            self.intercept = number == "0"
        else:
            self.intercept = number == "1"

    def _without(self, terms: list[FormulaTerm], removed: list[FormulaTerm]) -> list[FormulaTerm]:
        unwanted = {frozenset(term) for term in removed}
        left = [term for term in terms if frozenset(term) not in unwanted]
        if removed and len(left) == len(terms):
            self.notes.append(
                f"- {_label(removed[0])} has no effect: - removes a term, and none before it is "
                "that one. For a difference, write I(a - b)."
            )
        return left

    def _product(self, tokens: Sequence[Token]) -> list[FormulaTerm]:
        """Expand a * b and a / b."""
        pieces = _split(tokens, "*", "/")
        terms = self._interaction(pieces[0].tokens)
        for sign, piece in pieces[1:]:
            right = self._interaction(piece)
            if sign == "*":
                terms = _distinct(terms + right + self._cross(terms, right))
            else:
                all_parts = tuple(dict.fromkeys(part for term in terms for part in term))
                terms = _distinct(terms + self._cross([all_parts], right))
                self.notes.append("In a formula, a/b means a + a:b. For a ratio, write I(a / b).")
        return terms

    def _cross(self, left: list[FormulaTerm], right: list[FormulaTerm]) -> list[FormulaTerm]:
        if len(left) == 1 and left == right:
            raise _power_of_one_term_error(f"{_label(left[0])}**2")
        for term in left:
            if len(term) == 1 and term in right:
                label = _label(term)
                self.notes.append(
                    f"{label} crossed with itself is just {label}. For its square, add "
                    f"I({label}**2)."
                )
        return _crossed(left, right)

    def _interaction(self, tokens: Sequence[Token]) -> list[FormulaTerm]:
        """Expand a:b."""
        pieces = _split(tokens, ":")
        terms = self._power(pieces[0].tokens)
        for piece in pieces[1:]:
            terms = self._cross(terms, self._power(piece.tokens))
        return terms

    def _power(self, tokens: Sequence[Token]) -> list[FormulaTerm]:
        """Expand (a + b + c)**2, which is all their interactions up to that order."""
        pieces = _split(tokens, "**")
        base = self._atom(pieces[0].tokens)
        if len(pieces) == 1:
            return base
        exponent = pieces[1].tokens
        is_whole_number = len(pieces) == 2 and len(exponent) == 1 and exponent[0].text.isdecimal()
        order = int(exponent[0].text) if is_whole_number else 0
        if len(base) < 2 or order == 0:
            raise _power_of_one_term_error(FormulaExpression(tuple(tokens)).label)
        terms = base
        highest = base
        for _ in range(1, min(order, len(base))):
            highest = _crossed(base, highest)
            terms = _distinct(terms + highest)
        return terms

    def _atom(self, tokens: Sequence[Token]) -> list[FormulaTerm]:
        """Expand brackets, a dot, a column or a call of a function."""
        if _is_enclosed(tokens):
            return self.parse(tokens[1:-1], in_brackets=True)
        if list(tokens) == [Token("sign", ".")]:
            columns = [FormulaExpression((Token("column", name),)) for name in self.dot_columns]
            return [(column,) for column in columns]
        if not tokens:
            raise GhlsimError("the formula has an operator with no term after it.")
        expression = FormulaExpression.of(tokens, self.names)
        is_call = tokens[0].kind == "word" and _is_enclosed(tokens[1:])
        if not expression.is_one_column and not is_call:
            typed = " ".join(token.text for token in tokens)
            raise GhlsimError(
                f"cannot read {brief(typed)} as a term. Put + between terms, and arithmetic or a "
                "comparison inside I()."
            )
        if not expression.columns:
            raise GhlsimError(f"the term {expression.label} has no column in it.")
        return [(expression,)]


@dataclass(frozen=True, kw_only=True)
class Formula:
    response: FormulaExpression
    terms: list[FormulaTerm]
    intercept: bool
    failures: FormulaExpression | None = None  # of cbind(successes, failures)
    offsets: list[FormulaExpression] = field(default_factory=list)
    mentions: Counter[str] = field(default_factory=Counter)  # of each column, among the terms

    @property
    def term_parts(self) -> list[FormulaExpression]:
        return list(dict.fromkeys(part for term in self.terms for part in term))

    @property
    def expressions(self) -> list[FormulaExpression]:
        found = [self.response]
        if self.failures is not None:
            found.append(self.failures)
        return list(dict.fromkeys([*found, *self.term_parts, *self.offsets]))


def _left_side(tokens: Sequence[Token], names: Tokeniser) -> list[FormulaExpression]:
    """Return the response, and then any failures."""
    arguments = _arguments_of(tokens, "cbind")
    if len(arguments) == 2:
        return [FormulaExpression.of(argument, names) for argument in arguments]
    if len(_split(tokens, "+", "-", "*", "/", ":", "**")) > 1:
        raise GhlsimError(
            "give one response. For successes and failures, write cbind(successes, failures); for "
            "arithmetic, use I(...)."
        )
    return [FormulaExpression.of(tokens, names)]


def _has_bar(tokens: Sequence[Token]) -> bool:
    """Recognise x | z and x + (1 | group). A bar inside a function means "or"."""
    if len(_split(tokens, "|")) > 1:
        return True
    bracketed = [piece.tokens[1:-1] for piece in _split(tokens, "+") if _is_enclosed(piece.tokens)]
    return any(len(_split(inside, "|")) > 1 for inside in bracketed)


def _take_out_offsets(
    tokens: Sequence[Token], names: Tokeniser
) -> tuple[list[FormulaExpression], list[Token]]:
    """Return the expressions in offset(), and the other tokens."""
    offsets = []
    rest = []
    for sign, piece in _split(tokens, "+", "-"):
        arguments = [] if sign == "-" else _arguments_of(piece, "offset")
        if len(arguments) == 1:
            offsets.append(FormulaExpression.of(arguments[0], names))
            continue
        if sign:
            rest.append(Token("sign", sign))
        rest += piece
    return offsets, rest


def parse_formula(
    text: str, names: Tokeniser, used_elsewhere: Collection[str], notes: list[str]
) -> Formula:
    """Parse a formula. A dot in it leaves out the columns that are `used_elsewhere`, as weights."""
    sides = [piece.tokens for piece in _split(names.split(text), "~")]
    if len(sides) > 2 and "!" in text:
        raise GhlsimError("in a formula, put a negation inside I(), as in I(!is.na(x)).")
    if len(sides) != 2 or not all(sides):
        raise GhlsimError('a formula needs a response and terms, as in "y ~ x + z".')
    left_tokens, right_tokens = sides
    if _has_bar(right_tokens):
        raise GhlsimError(
            "a formula cannot have |. For a zero-inflated or hurdle model, use ",
            Option("zeros"),
            " and ",
            Option("zero_formula"),
            ". For a mixed model, fit its fixed effects, and give the groups as ",
            Option("clusters"),
            ".",
        )
    left = _left_side(left_tokens, names)
    response = left[0]
    offsets, term_tokens = _take_out_offsets(right_tokens, names)

    taken = set(used_elsewhere)
    for expression in [*left, *offsets]:
        taken.update(expression.columns)
    dot_columns = [name for name in names.columns.values() if name not in taken]
    parser = RightSideParser(names, dot_columns, notes)
    terms = parser.parse(term_tokens or [Token("number", "1")])
    if (response,) in terms:
        raise GhlsimError(f"{response.label} is the response, and cannot be a term too.")
    return Formula(
        response=response,
        failures=left[1] if len(left) == 2 else None,
        terms=terms,
        intercept=parser.intercept,
        offsets=offsets,
        mentions=Counter(token.text for token in term_tokens if token.kind == "column"),
    )
