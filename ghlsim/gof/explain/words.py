"""How findings and advice are worded, for a terminal and for a notebook."""

import html
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence

from ghlsim.errors import Message, Option
from ghlsim.glm.batch import Curve, FitBatch
from ghlsim.glm.families.base import Family

NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets a name with $ in it
_LEFT = 'style="text-align: left"'
_LEVEL_OR_INDEX = re.compile(r"\[.*\]$")
_MORE_DF = 3  # than a curve has now
# statsmodels' class for each kind of zeros: with Poisson counts, and with negative binomial ones.
_CLASSES = {
    "inflated": ("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
    "hurdle": ("HurdleCountModel", "HurdleCountModel with dist='negbin'"),
    "truncated": ("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"),
}
TEST_MEAN_ALONE = Message(
    "If only the mean matters, fit a plain Poisson model, and test it with ",
    Option("robust", True),
    ".",
)


def format_pvalue(pvalue: float) -> str:
    """Write a p-value. One that has underflowed is shown as a bound, and never as 0."""
    if pvalue < sys.float_info.min:
        return "< 1e-307"
    return f"{pvalue:.4g}"


def round_number(value: float) -> str:
    """Write two or three digits, without an exponent where one is not needed."""
    if 9.95 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.2g}"


def average_change(fit: FitBatch, total: float) -> str:
    """Turn a weighted total of changes in a fit's means into an average that suits its family."""
    if fit.family.has_trials:
        return f"{round_number(100 * total / fit.data.weight.sum())} percentage points"
    if fit.family.mean_is_positive:
        return f"{round_number(100 * total / fit.data.weighted(fit.mu).sum())}%"
    return round_number(total / fit.data.weight.sum())


def hanging_paragraph(lead: str, text: str) -> str:
    """Wrap text that follows `lead`, and line up the later lines with its start."""
    return textwrap.fill(text, width=100, initial_indent=lead, subsequent_indent=" " * len(lead))


def labelled_text(lines: Iterable[tuple[str, str]], label_width: int = 17) -> list[str]:
    return [hanging_paragraph(f"  {label:<{label_width}}", text) for label, text in lines]


def html_row(cells: Iterable[str], tag: str) -> str:
    inner = "".join(f"<{tag} {_LEFT}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{inner}</tr>"


def labelled_html(caption: str, lines: Iterable[tuple[str, str]]) -> str:
    rows = ""
    for label, text in lines:
        rows += f"<tr><th {_LEFT}>{label}</th><td {_LEFT}>{html.escape(text)}</td></tr>"
    return f"<table {NO_MATHS}><caption>{caption}</caption>{rows}</table>"


def _in_formula(variable: str) -> str:
    if variable.isidentifier():
        return variable
    return f"Q({variable!r})"


def _is_whole_term(column: str) -> bool:
    """Say whether a column's name is an expression that a formula can compute with."""
    return ":" not in column and not _LEVEL_OR_INDEX.search(column)


def advise_spline(name: str, curve: Curve | None, fewest_df: int = 0) -> str:
    """Advise a spline in a covariate, which is more flexible than any curve that it has now."""
    if curve is not None:
        df = max(fewest_df, len(curve.columns) + _MORE_DF)
        spline = f"bs({_in_formula(curve.name)}, df={df})"
        return f"Give {curve.name} a more flexible curve: put {spline} in place of its terms."
    if not _is_whole_term(name):
        return f"The effect of {name} is not a straight line. Give its covariates splines."
    return (
        f"Put a spline, as bs({name}, df={fewest_df}), in place of {name}. If the plot shows a "
        "step, a cycle or a single bend, a simpler term may do."
    )


def advise_product(
    first: int, second: int, term: str, columns: Sequence[str], curves: Sequence[Curve]
) -> str:
    """Advise adding the product of two columns, which `term` describes."""
    for curve in curves:
        if first in curve.columns and second in curve.columns:
            return advise_spline(curve.name, curve)

    # A factor or a spline takes the place of one of its columns.
    factors = [_LEVEL_OR_INDEX.sub("", columns[k]) for k in (first, second)]
    if first == second and _is_whole_term(columns[first]):
        term += f" (in a formula, I({columns[first]}**2))"
    elif factors[0] != factors[1] and not any(":" in columns[k] for k in (first, second)):
        term += f" (in a formula, {factors[0]}:{factors[1]})"
    return f"Add {term} if it makes sense, or transform a covariate in it."


def zero_model(kind: str, family: Family) -> Option:
    """Name the model that has this kind of zeros, and the same counts as the user's."""
    with_poisson, with_negative_binomial = _CLASSES[kind]
    if family.parameter is None:
        return Option("zeros", kind, in_python=with_poisson)
    return Option("zeros", kind, in_python=with_negative_binomial)


def advise_separate_zeros(family: Family) -> Message:
    return Message(
        "Zeros from a separate process need a zero-inflated or hurdle model: use ",
        zero_model("inflated", family),
        " or ",
        zero_model("hurdle", family),
        ".",
    )


def advise_negative_binomial(kind: str) -> Message:
    """Advise overdispersed counts, in a model that has this kind of zeros."""
    _, with_negative_binomial = _CLASSES[kind]
    option = Option("family", "negative_binomial", in_python=with_negative_binomial)
    return Message("Make the count part negative binomial: use ", option, ".")
