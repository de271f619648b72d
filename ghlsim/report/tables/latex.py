"""Tables in LaTeX."""

import unicodedata
from collections.abc import Iterable

from ghlsim.report.tables.formats import Entry, Table
from ghlsim.text import on_one_line

_LONG = 40  # rows that fit on a LaTeX page


_PROSE = 40  # characters from which a column must wrap


_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)


def _greek_letter(name: str) -> str:
    return unicodedata.lookup(f"greek small letter {name.replace('lambda', 'lamda')}")


_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{_greek_letter(name): f"$\\{name}$" for name in _GREEK.split()},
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


def _escaped(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    is_ascii = " " <= character <= "~"
    is_western_letter = "À" <= character <= "ÿ" and character not in "ÐÞðþ"
    if is_ascii or is_western_letter:
        return character
    return f"{{[}}U+{ord(character):04X}]"  # pdflatex has no glyph, and would stop


def _latex_text(text: str) -> str:
    return "".join(map(_escaped, on_one_line(text)))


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


def to_latex(table: Table) -> str:
    """Write a fragment to \\input. It needs no package, but longtable where it passes a page."""
    columns = _column_types(table)
    caption_text = " ".join([table.title.rstrip(".") + ".", *table.notes])
    caption = rf"\caption{{{_latex_text(caption_text)}}}"
    header = [r"\hline", _line(map(_latex_text, table.header)), r"\hline"]
    body = [*(_line(map(_cell, row)) for row in table.rows), r"\hline"]

    lines_a_row = 3 if any(_holds_prose(table)) else 1
    if len(table.rows) * lines_a_row > _LONG:
        lines = [r"% Needs \usepackage{longtable}", rf"\begin{{longtable}}{{{columns}}}"]
        lines += [_line([caption]), *header, r"\endfirsthead", *header, r"\endhead"]
        lines += [*body, r"\end{longtable}"]
    else:
        lines = [r"\begin{table}[htbp]", r"\centering", caption, rf"\begin{{tabular}}{{{columns}}}"]
        lines += [*header, *body, r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def latex_document(tables: list[Table]) -> str:
    lines = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{longtable}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        r"\begin{document}",
        r"\footnotesize",
    ]
    lines += [to_latex(table) + r"\clearpage" for table in tables]
    lines.append(r"\end{document}")
    return "\n".join(lines) + "\n"
