"""Numbers in words, and labelled lines as text or HTML."""

import html
import sys
import textwrap
from collections.abc import Iterable

from ghlsim.glm.batch import FitBatch

NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets a name with $ in it
_LEFT = 'style="text-align: left"'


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
