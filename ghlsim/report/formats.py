"""A table of text and numbers, in Markdown, CSV and LaTeX."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass, field

_LONG = 40  # rows that fit on a LaTeX page
_PROSE = 40  # characters from which a column must wrap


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


def _markdown_text(text: str) -> str:
    return re.sub(
        r"([\\`*\[\]<>|&$~#]|(?<!\w)_+|_+(?!\w))",
        lambda m: "".join(f"\\{c}" for c in m[0]),
        " ".join(text.split()),
    )


def to_markdown(table: Table) -> str:
    def cell(entry: Entry) -> str:
        return f"*{_markdown_text(entry.text)}*" if entry.marked else _markdown_text(entry.text)

    rows = [
        [_markdown_text(name) for name in table.header],
        ["---:" if numeric else "---" for numeric in table.numeric],
        *[[cell(entry) for entry in row] for row in table.rows],
    ]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return (
        "\n\n".join([f"### {_markdown_text(table.title)}", grid, *map(_markdown_text, table.notes)])
        + "\n"
    )


def csv_text(text: str) -> str:
    """Spreadsheets would run text that starts like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def to_csv(table: Table) -> str:
    """Numbers keep their digits. A last column lists the columns that other formats mark."""

    def cell(entry: Entry) -> str:
        if entry.value is None:
            return csv_text(entry.text)
        return "" if math.isnan(entry.value) else f"{entry.value:.10g}"

    any_marked = any(entry.marked for row in table.rows for entry in row)
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*map(csv_text, table.header), *["marked"] * any_marked])
    for row in table.rows:
        marked = "; ".join(name for name, e in zip(table.header, row, strict=True) if e.marked)
        writer.writerow([*map(cell, row), *[csv_text(marked)] * any_marked])
    return out.getvalue()


_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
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
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
_GREEK += "tau upsilon phi chi psi omega"
_LATEX |= {
    unicodedata.lookup(f"greek small letter {name.replace('lambda', 'lamda')}"): f"$\\{name}$"
    for name in _GREEK.split()
}


def _latex_text(text: str) -> str:
    def safe(character: str) -> str:
        if character in _LATEX:
            return _LATEX[character]
        if " " <= character <= "~" or ("À" <= character <= "ÿ" and character not in "ÐÞðþ"):
            return character
        return f"{{[}}U+{ord(character):04X}]"  # pdflatex has no glyph, and would stop

    return "".join(map(safe, " ".join(text.split())))


def to_latex(table: Table) -> str:
    """A fragment to \\input. It needs no package, except longtable where it passes a page."""

    def cell(entry: Entry) -> str:
        return rf"\textit{{{_latex_text(entry.text)}}}" if entry.marked else _latex_text(entry.text)

    widths = [
        max((len(row[k].text) for row in table.rows), default=0) for k in range(len(table.header))
    ]
    prose = sum(width > _PROSE for width in widths)
    columns = "".join(
        rf"p{{{0.66 / prose:.2f}\linewidth}}" if width > _PROSE else "r" if numeric else "l"
        for width, numeric in zip(widths, table.numeric, strict=True)
    )
    caption = rf"\caption{{{_latex_text(' '.join([table.title.rstrip('.') + '.', *table.notes]))}}}"
    header = [r"\hline", " & ".join(map(_latex_text, table.header)) + r" \\", r"\hline"]
    body = [*(" & ".join(map(cell, row)) + r" \\" for row in table.rows), r"\hline"]
    if len(table.rows) * (3 if prose else 1) > _LONG:
        opening = [
            "% Needs \\usepackage{longtable}",
            rf"\begin{{longtable}}{{{columns}}}",
            caption + r" \\",
        ]
        lines = [
            *opening,
            *header,
            r"\endfirsthead",
            *header,
            r"\endhead",
            *body,
            r"\end{longtable}",
        ]
    else:
        opening = [
            r"\begin{table}[htbp]",
            r"\centering",
            caption,
            rf"\begin{{tabular}}{{{columns}}}",
        ]
        lines = [*opening, *header, *body, r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def latex_document(tables: list[Table]) -> str:
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{longtable}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        r"\begin{document}",
        r"\footnotesize",
    ]
    return "\n".join(
        [*preamble, *(to_latex(t) + r"\clearpage" for t in tables), r"\end{document}", ""]
    )
