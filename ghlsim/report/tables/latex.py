"""Writing a table in LaTeX, so that it fits its page."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ghlsim.report.tables.formats import Entry, Table
from ghlsim.support.text import GREEK, as_plain_text, has_math, on_one_line, rendered, words_of

# Lengths are in em, and leave a margin on the page of LaTeX's `article` at 10 to 12 points.
_ONE_COLUMN = 22  # of a page's two
_FULL_WIDTH = 32
_SMALL_FULL_WIDTH = 38  # at \footnotesize
_GAP = 1.2  # between columns
_SMALL_GAP = 1
_LONGEST_WORD = 8  # a longer one may be broken anywhere
_MOST_LINES = 34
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
    "‡": r"\ddag{}",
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


@lru_cache(maxsize=10_000)
def _ems(text: str) -> float:
    """Estimate a text's width in Computer Modern, and err on the wide side."""
    width = 0.0
    for character in as_plain_text(text):
        if "U+" in _escaped(character):
            width += 4.6
        elif character in "mwMW%&@#—":
            width += 1
        elif character.isupper() or character in "=+<>≤≥±×−":
            width += 0.8
        elif character in " .,:;!'()-fijlrt":
            width += 0.38
        else:
            width += 0.54
    return width


def _pieces_of(word: str) -> list[str]:
    """Cut a word at the places where a line may end within it."""
    if has_math(word):
        return [word]
    pieces = []
    for piece in re.findall(r"[^-,=_/]*[-,=_/]|[^-,=_/]+", unicodedata.normalize("NFC", word)):
        pieces += [piece] if _ems(piece) <= _LONGEST_WORD else list(piece)
    return pieces


def _least_width(text: str) -> float:
    widths = [_ems(piece) for word in words_of(text) for piece in _pieces_of(word)]
    return max(*widths, min(_ems(text), 2), 0)


class _Column(NamedTuple):
    least: float  # its width with every line broken
    natural: float


def _columns(table: Table) -> list[_Column]:
    columns = []
    for k, heading in enumerate(table.header):
        entries = {(row[k].text, row[k].value is None) for row in table.rows} | {(heading, True)}
        least = max(_least_width(text) if is_text else _ems(text) for text, is_text in entries)
        columns.append(_Column(least, natural=max(_ems(text) for text, _ in entries)))
    return columns


def _least_room(columns: Iterable[_Column]) -> float:
    return sum(column.least + _SMALL_GAP for column in columns)


def _widths(columns: list[_Column], room: float) -> list[float]:
    """Narrow the widest columns first, until all of them fit."""
    widths = []
    for limit in range(int(4 * room), -1, -1):
        widths = [max(column.least, min(column.natural, limit / 4)) for column in columns]
        if sum(widths) + _SMALL_GAP * len(widths) <= room:
            break
    return widths


def _with_one_stub(table: Table) -> Table:
    """Join the columns that say what a row is of."""
    stubs = table.stubs
    rows = [
        [Entry(", ".join(entry.text for entry in row[:stubs])), *row[stubs:]] for row in table.rows
    ]
    header = [", ".join(table.header[:stubs]), *table.header[stubs:]]
    return replace(table, header=header, rows=rows, stubs=1)


def _parts(table: Table, room: float) -> list[Table]:
    """Divide a table that is too wide. Each part repeats the columns that name the rows."""
    columns = _columns(table)
    if _least_room(columns) <= room:
        return [table]
    if table.stubs > 1 and _least_room(columns[: table.stubs]) > room - _LONGEST_WORD - _SMALL_GAP:
        return _parts(_with_one_stub(table), room)

    stubs = list(range(table.stubs))
    shares = [[*stubs, table.stubs]]
    for k in range(table.stubs + 1, len(columns)):
        if _least_room(columns[j] for j in [*shares[-1], k]) > room:
            shares.append(list(stubs))
        shares[-1].append(k)
    return [
        replace(
            table,
            name=table.name if number == 1 else f"{table.name}_{number}",
            title=f"{table.title.rstrip('.')} (part {number} of {len(shares)})",
            header=[table.header[k] for k in share],
            rows=[[row[k] for k in share] for row in table.rows],
        )
        for number, share in enumerate(shares, start=1)
    ]


def _breakable(text: str) -> str:
    words = [r"\allowbreak{}".join(map(_latex_text, _pieces_of(word))) for word in words_of(text)]
    return " ".join(words)


def _cell(entry: Entry, width: float, is_numeric: bool, is_heading: bool) -> str:
    text = _latex_text(entry.text)
    if _ems(entry.text) > width:
        side = r"\raggedleft" if is_numeric else r"\raggedright"
        place = "b" if is_heading else "t"
        text = rf"\parbox[{place}]{{{width:.2f}em}}{{{side}\strut {_breakable(entry.text)}\strut}}"
    return rf"\textit{{{text}}}" if entry.marked else text


def _line(
    row: list[Entry], widths: list[float], numeric: list[bool], is_heading: bool = False
) -> str:
    columns = zip(row, widths, numeric, strict=True)
    cells = [_cell(entry, width, is_numeric, is_heading) for entry, width, is_numeric in columns]
    return " & ".join(cells) + r" \\"


def _lines_of(row: list[Entry], widths: list[float]) -> int:
    """Estimate a row's height. Ragged lines are not full."""
    lines = 1
    for entry, width in zip(row, widths, strict=True):
        if _ems(entry.text) > width:
            lines = max(lines, math.ceil(1.3 * _ems(entry.text) / width))
    return lines


def _environment(table: Table, label_prefix: str, page_widths: float) -> str:
    columns = _columns(table)
    widths = [column.natural for column in columns]
    natural_width = sum(widths) + _GAP * len(widths)
    size = ""
    if natural_width > _FULL_WIDTH * page_widths:
        size = r"\footnotesize\setlength{\tabcolsep}{4pt}"
        widths = _widths(columns, _SMALL_FULL_WIDTH * page_widths)

    numeric = table.numeric
    types = "".join("r" if is_numeric else "l" for is_numeric in numeric)
    key = re.sub(r"[^A-Za-z0-9_:-]", lambda match: f"{ord(match[0]):x}", label_prefix + table.name)
    caption = rf"\caption{{{_latex_text(table.title.rstrip('.'))}.}}\label{{tab:{key}}}"
    headings = [Entry(name) for name in table.header]
    header = [r"\toprule", _line(headings, widths, numeric, is_heading=True), r"\midrule"]
    body = [*(_line(row, widths, numeric) for row in table.rows), r"\bottomrule"]
    note = " ".join(table.notes)
    notes = []
    if note:
        text = _latex_text(note)
        notes = [
            r"\par\smallskip\noindent",
            rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {text}}}",
        ]

    height = sum(_lines_of(row, widths) for row in [headings, *table.rows])
    if height + _ems(table.title + note) / (_FULL_WIDTH * page_widths) > _MOST_LINES:
        lines = [r"% Needs \usepackage{booktabs,longtable}", rf"\begingroup{size}"]
        lines += [rf"\begin{{longtable}}{{{types}}}", rf"{caption} \\"]
        lines += [*header, r"\endfirsthead", *header, r"\endhead"]
        lines += [*body, r"\end{longtable}", r"\endgroup", *notes]
    else:
        kind = "table*" if natural_width > _ONE_COLUMN else "table"
        lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{{kind}}}[htbp]", r"\centering"]
        lines += [caption, rf"\smallskip{size}", rf"\begin{{tabular}}{{{types}}}"]
        lines += [*header, *body, r"\end{tabular}", *notes, rf"\end{{{kind}}}"]
    return "\n".join(lines) + "\n"


def to_latex(table: Table, label_prefix: str = "", page_widths: float = 1) -> str:
    """Write a fragment to \\input, for a page that is `page_widths` times as wide as an article's.

    A wide table spans both columns of a page that has two. A wider one gets smaller type, then
    has its text wrapped, and at last is divided.
    """
    parts = _parts(table, room=_SMALL_FULL_WIDTH * page_widths)
    return "\n".join(_environment(part, label_prefix, page_widths) for part in parts)


def latex_document(tables: list[Table]) -> str:
    lines = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{booktabs,longtable}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        r"\begin{document}",
    ]
    lines += [to_latex(table, page_widths=2.1) + r"\clearpage" for table in tables]
    lines.append(r"\end{document}")
    return "\n".join(lines) + "\n"
