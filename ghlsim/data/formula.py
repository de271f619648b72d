"""Formulas in Wilkinson's notation, as R and patsy write them, expanded into their terms.

What would quietly mean something else than it seems to, such as x**2, is refused.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ghlsim.data.evaluation import FormulaExpression
from ghlsim.data.tokens import Token, Tokeniser
from ghlsim.errors import GhlsimError, brief

MAX_COLUMNS = 500
Term = tuple[FormulaExpression, ...]
_OPEN, _CLOSE = ("(", "["), (")", "]")


def split(tokens: Sequence[Token], *signs: str) -> list[tuple[str, Sequence[Token]]]:
    """The parts between these signs outside brackets, each with the sign before it."""
    parts, depth, start, sign = [], 0, 0, ""
    for k, (kind, text) in enumerate(tokens):
        if kind == "sign":
            depth += (text in _OPEN) - (text in _CLOSE)
            if depth == 0 and text in signs:
                parts.append((sign, tokens[start:k]))
                start, sign = k + 1, text
    if depth:
        raise GhlsimError("the formula's brackets do not match.")
    return [*parts, (sign, tokens[start:])]


def _enclosed(tokens: Sequence[Token]) -> bool:
    """Whether one pair of brackets holds them all."""
    depth = 0
    for k, (kind, text) in enumerate(tokens):
        depth += kind == "sign" and (text in _OPEN) - (text in _CLOSE)
        if not depth:
            return k == len(tokens) - 1 and tokens[0] == Token("sign", "(")
    return False


def arguments_of(tokens: Sequence[Token], function: str) -> list[Sequence[Token]] | None:
    """None unless the tokens are one call of this function."""
    if tokens and tokens[0] == Token("word", function) and _enclosed(tokens[1:]):
        return [part for _, part in split(tokens[2:-1], ",")]
    return None


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[FormulaExpression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > 4 * MAX_COLUMNS:
        raise GhlsimError(
            f"the design would have over {MAX_COLUMNS} columns, which is the limit. Fit fewer "
            "terms."
        )
    return list(found.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    crossed: list[Term] = []
    for a in left:
        crossed = _distinct(crossed + [tuple(dict.fromkeys(a + b)) for b in right])
    return crossed


def _vanishes(typed: str) -> GhlsimError:
    return GhlsimError(
        f"in a formula, a power of one term, such as x**2, x^2 or x*x, is just that term. Put the "
        f"arithmetic inside I(), as in I(x**2): here I({typed})."
    )


@dataclass
class Terms:
    """A formula's right side."""

    names: Tokeniser
    others: Collection[str]  # the columns that a dot stands for
    notes: list[str]
    terms: list[Term] = field(default_factory=list)
    intercept: bool = True

    def parse(self, tokens: Sequence[Token]) -> None:
        self.terms = self._sum(tokens, top=True)

    def _sum(self, tokens: Sequence[Token], top: bool) -> list[Term]:
        terms: list[Term] = []
        for k, (sign, part) in enumerate(split(tokens, "+", "-")):
            if not part and k == 0 and tokens:
                continue  # a leading sign
            if len(part) == 1 and part[0].kind == "number" and part[0].text in ("0", "1"):
                if not top:
                    raise GhlsimError(
                        "in a formula, + 1 and - 1 are about the intercept, and cannot stand in "
                        "brackets. Put arithmetic inside I(), as in I(x**2) or I((x - 1)**2)."
                    )
                self.intercept = (part[0].text == "1") == (sign != "-")
            elif sign == "-":
                removed = {frozenset(term): term for term in self._product(part)}
                if not removed.keys() & set(map(frozenset, terms)):
                    self.notes.append(
                        f"- {term_label(next(iter(removed.values())))} has no effect: - removes a "
                        "term, and none before it is that one. For a difference, write I(a - b)."
                    )
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                terms = _distinct(terms + self._product(part))
        return terms

    def _product(self, tokens: Sequence[Token]) -> list[Term]:
        (_, first), *rest = split(tokens, "*", "/")
        terms = self._interaction(first)
        for sign, part in rest:
            right = self._interaction(part)
            if sign == "*":
                terms = _distinct(terms + right + self._cross(terms, right))
            else:
                everything = tuple(dict.fromkeys(factor for term in terms for factor in term))
                terms = _distinct(terms + self._cross([everything], right))
                self.notes.append("In a formula, a/b means a + a:b. For a ratio, write I(a / b).")
        return terms

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) == 1 and left == right:
            raise _vanishes(f"{term_label(left[0])}**2")
        for term in (term for term in left if len(term) == 1 and term in right):
            label = term_label(term)
            self.notes.append(
                f"{label} crossed with itself is just {label}. For its square, add I({label}**2)."
            )
        return _crossed(left, right)

    def _interaction(self, tokens: Sequence[Token]) -> list[Term]:
        (_, first), *rest = split(tokens, ":")
        terms = self._power(first)
        for _, part in rest:
            terms = self._cross(terms, self._power(part))
        return terms

    def _power(self, tokens: Sequence[Token]) -> list[Term]:
        (_, first), *rest = split(tokens, "**")
        base = terms = self._atom(first)
        if not rest:
            return base
        power = rest[0][1]
        if (
            len(base) < 2
            or len(rest) > 1
            or len(power) != 1
            or not power[0].text.isdecimal()
            or not int(power[0].text)
        ):
            raise _vanishes(FormulaExpression(tuple(tokens)).label)
        highest = base
        for _ in range(1, min(int(power[0].text), len(base))):
            highest = _crossed(base, highest)
            terms = _distinct(terms + highest)
        return terms

    def _atom(self, tokens: Sequence[Token]) -> list[Term]:
        if _enclosed(tokens):
            return self._sum(tokens[1:-1], top=False)
        if list(tokens) == [Token("sign", ".")]:
            return [(FormulaExpression((Token("column", name),)),) for name in self.others]
        if not tokens:
            raise GhlsimError("the formula has an operator with no term after it.")
        expression, typed = (
            FormulaExpression.of(tokens, self.names),
            " ".join(text for _, text in tokens),
        )
        if not expression.column and not (tokens[0].kind == "word" and _enclosed(tokens[1:])):
            raise GhlsimError(
                f"cannot read {brief(typed)} as a term. Put + between terms, and arithmetic or a "
                "comparison inside I()."
            )
        if not expression.columns:
            raise GhlsimError(f"the term {expression.label} has no column in it.")
        return [(expression,)]


@dataclass(frozen=True)
class Formula:
    response: FormulaExpression
    failures: FormulaExpression | None  # of cbind(successes, failures)
    terms: list[Term]
    intercept: bool
    offsets: list[FormulaExpression]
    mentions: Counter[str]  # of each column, on the right

    @property
    def expressions(self) -> list[FormulaExpression]:
        factors = [factor for term in self.terms for factor in term]
        return list(
            dict.fromkeys([self.response, *filter(None, [self.failures]), *factors, *self.offsets])
        )


def _response(tokens: Sequence[Token], names: Tokeniser) -> list[FormulaExpression]:
    if (parts := arguments_of(tokens, "cbind")) and len(parts) == 2:
        return [FormulaExpression.of(part, names) for part in parts]
    if len(split(tokens, "+", "-", "*", "/", ":", "**")) > 1:
        raise GhlsimError(
            "give one response. For successes and failures, write cbind(successes, failures); for "
            "arithmetic, use I(...)."
        )
    return [FormulaExpression.of(tokens, names)]


def parse_formula(
    text: str, names: Tokeniser, spoken_for: Collection[str], notes: list[str]
) -> Formula:
    """`spoken_for` are columns with another part in the model, which a dot leaves out."""
    tokens = names.split(text)
    sides = [part for _, part in split(tokens, "~")]
    if len(sides) != 2 or not all(sides):
        raise GhlsimError('a formula needs a response and terms, as in "y ~ x + z".')
    if len(split(sides[1], "|")) > 1 or any(
        len(split(part[1:-1], "|")) > 1 for _, part in split(sides[1], "+") if _enclosed(part)
    ):
        raise GhlsimError("mixed and zero-inflated models (| in a formula) cannot be tested.")
    response, *failures = _response(sides[0], names)
    offsets, rest = [], []
    for sign, part in split(sides[1], "+", "-"):
        if sign != "-" and (inner := arguments_of(part, "offset")) and len(inner) == 1:
            offsets.append(FormulaExpression.of(inner[0], names))
        else:
            rest += [*[Token("sign", sign)] * bool(sign), *part]
    taken = {*spoken_for, *(name for x in (response, *failures, *offsets) for name in x.columns)}
    right = Terms(names, [name for name in names.columns.values() if name not in taken], notes)
    right.parse(rest or [Token("number", "1")])
    if (response,) in right.terms:
        raise GhlsimError(f"{response.label} is the response, and cannot be a term too.")
    return Formula(
        response,
        next(iter(failures), None),
        right.terms,
        right.intercept,
        offsets,
        Counter(text for kind, text in rest if kind == "column"),
    )
