"""Writing a table in LaTeX, so that it fits its page."""

import re
import unicodedata
from collections.abc import Iterable

from ghlsim.report.tables.formats import Entry, Table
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
