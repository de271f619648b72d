"""A setting's `figure`, and fitting text into the room that it leaves."""

import warnings
from dataclasses import dataclass
from typing import Any

from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from ghlsim.mathematics import has_math, rendered, words_of
from ghlsim.report.tables.views import SettingView

_NARROW = 5  # inches, under which the text is smaller


@dataclass(frozen=True)
class Look:
    width: float | None = None  # in inches; None leaves it to the figure's content
    height: float | None = None
    grey: bool = False
    title: bool | str = True

    @property
    def is_narrow(self) -> bool:
        return self.width is not None and self.width < _NARROW

    @property
    def style(self) -> Any:
        """matplotlib's settings. No text is smaller than 7.5 points."""
        size = 8 if self.is_narrow else 9
        return {
            "font.size": size,
            "legend.fontsize": 7.5 if self.is_narrow else size,
            "axes.titlesize": size if self.is_narrow else 9.5,
            "axes.titlepad": 8,
            "figure.titlesize": 9 if self.is_narrow else 11,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
            "lines.linewidth": 1.2,
            "lines.markersize": 4,
            "pdf.fonttype": 42,
            **PLAIN_TEXT,
        }


def look_of(view: SettingView) -> Look:
    return Look(**view.entry["presentation"]["figure"])


PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # a user's $ stays a $


def for_mathtext(text: str) -> str:
    """Write a label for matplotlib's parser of mathematics, which must find only what is marked."""

    def as_text(part: str) -> str:
        # A backslash just before a dollar sign would hide it.
        return part.replace("\\", "\\\u200a").replace("$", r"\$")

    return rendered(text, as_text, as_math=lambda source: f"${source}$")


def typeset(artist: Artist) -> None:
    """Turn on the mathematics in those of an artist's texts that have some."""
    for text in artist.findobj(Text):
        if has_math(text.get_text()):
            text.set_text(for_mathtext(text.get_text()))
            text.set_parse_math(True)


def inches_of(text: str, size: Any) -> float:
    """Measure a line of text at a font size."""
    is_math = has_math(text)
    shown = for_mathtext(text) if is_math else text
    font = FontProperties(size=size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `give_fonts` sees to that later
        return float(text_to_path.get_text_width_height_descent(shown, font, is_math)[0]) / 72


def shortened(text: str, inches: float, size: Any) -> str:
    """Cut out the middle of a text that is too long. Mathematics cannot be cut."""
    kept = len(text)
    short = text
    while not has_math(text) and kept > 2 and inches_of(short, size) > inches:
        kept = min(kept - 1, int(kept * inches / inches_of(short, size)) + 1)
        short = f"{text[: (kept + 1) // 2]}…{text[len(text) - kept // 2 :]}"
    return short


def wrapped(text: str, inches: float, size: Any, most_lines: int = 3) -> str:
    """Break a text into lines that are at most so wide."""
    words: list[str] = []
    for word in words_of(text):
        if words and (word == "=" or words[-1].endswith(" =")):  # as in "n = 100"
            words[-1] += f" {word}"
        else:
            words.append(word)

    lines: list[str] = []
    for word in words:
        is_last_line = len(lines) == most_lines
        if lines and (is_last_line or inches_of(f"{lines[-1]} {word}", size) <= inches):
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(shortened(line, inches, size) for line in lines)
