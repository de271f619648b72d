"""How findings are worded, for a terminal and for a notebook."""

import html
import sys
import textwrap
from collections.abc import Iterable
from itertools import starmap
from typing import NamedTuple

from ghlsim.glm.batch import FitBatch

NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets a name with $ in it
_LEFT = 'style="text-align: left"'


class Paragraph(NamedTuple):
    label: str
    text: str
    code: str = ""  # it follows on a line of its own, which is never wrapped


def format_pvalue(pvalue: float, digits: int = 4) -> str:
    """Write a p-value. One that has underflowed is shown as a bound, and never as 0."""
    if pvalue < sys.float_info.min:
        return "< 1e-307"
    return f"{pvalue:.{digits}g}"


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


def plain_label(label: object) -> int | str:
    """Make a row's label fit for JSON. One that is not a whole number becomes text."""
    return label if isinstance(label, int) else str(label)


def labelled_text(paragraphs: Iterable[tuple[str, ...]], label_width: int = 17) -> list[str]:
    lines = []
    for label, text, code in starmap(Paragraph, paragraphs):
        lines.append(hanging_paragraph(f"  {label:<{label_width}}", text))
        if code:
            lines.append(" " * (label_width + 2) + code)
    return lines


def html_row(cells: Iterable[str], tag: str) -> str:
    inner = "".join(f"<{tag} {_LEFT}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{inner}</tr>"


def labelled_html(caption: str, paragraphs: Iterable[tuple[str, ...]]) -> str:
    rows = ""
    for label, text, code in starmap(Paragraph, paragraphs):
        shown = html.escape(text)
        if code:
            shown += f"<br><code>{html.escape(code)}</code>"
        rows += f"<tr><th {_LEFT}>{label}</th><td {_LEFT}>{shown}</td></tr>"
    return f"<table {NO_MATHS}><caption>{caption}</caption>{rows}</table>"
