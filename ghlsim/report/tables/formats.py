"""A table, and how it is written in Markdown and CSV."""

import csv
import io
import math
import re
from dataclasses import dataclass, field

from ghlsim.support.text import as_plain_text, on_one_line, rendered


@dataclass(frozen=True)
class Entry:
    text: str
    value: float | None = None  # None for text
    marked: bool = False


def number(value: float, form: str = ".3f", marked: bool = False, suffix: str = "") -> Entry:
    if math.isnan(value):
        return Entry("–", value)
    return Entry(f"{value:{form}}{suffix}", float(value), bool(marked))


def count(value: float) -> Entry:
    return number(value, ".0f")


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    header: list[str]
    rows: list[list[Entry]]
    notes: list[str] = field(default_factory=list)
    stubs: int = 1  # the first columns, which say what a row is of

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds numbers."""
        return [any(row[k].value is not None for row in self.rows) for k in range(len(self.header))]


@dataclass(frozen=True)
class Section:
    """Tables, and the sentences that sum them up."""

    headlines: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def _markdown_math(source: str) -> str:
    """Avoid the signs that Markdown would take for a table's rule, for HTML or for a link."""
    for sign, command in {"|": r"\vert ", "<": r"\lt ", ">": r"\gt ", "]": r"\rbrack "}.items():
        source = source.replace(sign, command)
    return f"${source.strip()}$"


def _markdown_text(text: str) -> str:
    """Escape Markdown's signs. An underscore within a word is plain already."""

    def escaped(match: re.Match[str]) -> str:
        return "".join(f"\\{character}" for character in match[0])

    def as_text(part: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&$~#]|(?<!\w)_+|_+(?!\w)", escaped, part)

    return rendered(on_one_line(text), as_text, as_math=_markdown_math)


def _markdown_cell(entry: Entry) -> str:
    text = _markdown_text(entry.text)
    return f"*{text}*" if entry.marked else text


def to_markdown(table: Table) -> str:
    rows = [
        [_markdown_text(name) for name in table.header],
        ["---:" if is_numeric else "---" for is_numeric in table.numeric],
    ]
    rows += [[_markdown_cell(entry) for entry in row] for row in table.rows]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    paragraphs = [f"### {_markdown_text(table.title)}", grid, *map(_markdown_text, table.notes)]
    return "\n\n".join(paragraphs) + "\n"


def csv_text(text: str) -> str:
    """Put a quote before text that a spreadsheet would run as a formula."""
    text = as_plain_text(text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _csv_cell(entry: Entry) -> str:
    if entry.value is None:
        return csv_text(entry.text)
    return "" if math.isnan(entry.value) else f"{entry.value:.10g}"


def to_csv(table: Table) -> str:
    """Write numbers with all their digits. A last column names those that other formats mark."""
    any_marked = any(entry.marked for row in table.rows for entry in row)
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    header = [csv_text(name) for name in table.header]
    if any_marked:
        header.append("marked")
    writer.writerow(header)
    for row in table.rows:
        cells = [_csv_cell(entry) for entry in row]
        if any_marked:
            marked = [name for name, entry in zip(table.header, row, strict=True) if entry.marked]
            cells.append(csv_text("; ".join(marked)))
        writer.writerow(cells)
    return out.getvalue()
