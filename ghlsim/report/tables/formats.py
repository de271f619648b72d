"""A table, and how it is written in Markdown, CSV and LaTeX."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

from ghlsim.support.text import GREEK, as_plain_text, on_one_line, rendered

_LONG = 40  # rows that fit on a LaTeX page
_PROSE = 40  # characters from which a column must wrap
_NARROW = 44  # characters that fit in one of a journal's two columns
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_OTHER_LETTERS = "ßÆæØøŁłŒœıȘșȚț"
_NEED_T1 = "ĄąĘęĮįŲųĐđÐðÞþŊŋ"  # LaTeX's default font encoding lacks them
_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{letter: f"$\\{name}$" for name, letter in GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # after a row's end, these two would be read as its options
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "†": r"\dag{}",
    "²": "$^2$",
    "’": "'",
}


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


def _accented(character: str) -> str | None:
    """Write a Latin letter with accents that LaTeX has, or return None."""
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not marks or not letter.isascii() or not all(mark in _ACCENTS for mark in marks):
        return None
    if character <= "ž":  # pdflatex reads these as they are
        return character
    for mark in marks:
        letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
    return letter


def _escaped(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if " " <= character <= "~" or character in _OTHER_LETTERS:
        return character
    if character in _NEED_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    # For any other, pdflatex has no glyph, and would stop.
    return _accented(character) or f"{{[}}U+{ord(character):04X}]"


def _latex_text(text: str) -> str:
    return rendered(
        unicodedata.normalize("NFC", on_one_line(text)),
        as_text=lambda part: "".join(map(_escaped, part)),
        as_math=lambda source: f"${source}$",
    )


def _cell(entry: Entry) -> str:
    text = _latex_text(entry.text)
    return rf"\textit{{{text}}}" if entry.marked else text


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _holds_prose(table: Table) -> list[bool]:
    columns = range(len(table.header))
    return [any(len(row[k].text) > _PROSE for row in table.rows) for k in columns]


def _column_types(table: Table) -> str:
    holds_prose = _holds_prose(table)
    types = ""
    for is_prose, is_numeric in zip(holds_prose, table.numeric, strict=True):
        if is_prose:
            types += rf"p{{{0.66 / sum(holds_prose):.2f}\linewidth}}"
        else:
            types += "r" if is_numeric else "l"
    return types


def _characters_across(table: Table) -> int:
    columns = zip(table.header, *([entry.text for entry in row] for row in table.rows), strict=True)
    return sum(max(len(as_plain_text(text)) for text in column) + 2 for column in columns)


def to_latex(table: Table) -> str:
    """Write a fragment to \\input. A wide table spans both columns of a page that has two."""
    columns = _column_types(table)
    key = re.sub(r"[^A-Za-z0-9_-]", lambda match: f"{ord(match[0]):x}", table.name)
    caption = rf"\caption{{{_latex_text(table.title.rstrip('.'))}.}}\label{{tab:{key}}}"
    header = [r"\toprule", _line(map(_latex_text, table.header)), r"\midrule"]
    body = [*(_line(map(_cell, row)) for row in table.rows), r"\bottomrule"]
    notes = []
    if table.notes:
        text = _latex_text(" ".join(table.notes))
        notes = [r"\par\smallskip\noindent", rf"\parbox{{\linewidth}}{{\footnotesize {text}}}"]

    lines_a_row = 3 if any(_holds_prose(table)) else 1
    if len(table.rows) * lines_a_row > _LONG:
        lines = [r"% Needs \usepackage{booktabs,longtable}", rf"\begin{{longtable}}{{{columns}}}"]
        lines += [_line([caption]), *header, r"\endfirsthead", *header, r"\endhead"]
        lines += [*body, r"\end{longtable}", *notes]
    else:
        width = _characters_across(table)
        kind = "table*" if width > _NARROW else "table"
        size = r"\footnotesize\setlength{\tabcolsep}{4pt}" if width > 2 * _NARROW else ""
        lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{{kind}}}[htbp]", r"\centering"]
        lines += [caption, rf"\smallskip{size}", rf"\begin{{tabular}}{{{columns}}}"]
        lines += [*header, *body, r"\end{tabular}", *notes, rf"\end{{{kind}}}"]
    return "\n".join(lines) + "\n"


def latex_document(tables: list[Table]) -> str:
    lines = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{booktabs,longtable}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        r"\begin{document}",
        r"\footnotesize",
    ]
    lines += [to_latex(table) + r"\clearpage" for table in tables]
    lines.append(r"\end{document}")
    return "\n".join(lines) + "\n"
