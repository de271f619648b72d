"""Finding fonts for a figure's labels, which may be in any script."""

import logging
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text

_NOT_FOR_TEXT = ("Last Resort", "LastResort", ".LastResort", "cm")
log = logging.getLogger("ghlsim")


def _lacking(characters: Collection[str], font_file: str) -> set[str]:
    font = font_manager.get_font(font_file)
    return {character for character in characters if not font.get_char_index(ord(character))}


def _families_for(characters: set[str]) -> tuple[list[str], set[str]]:
    """Choose installed fonts that have the characters. Return those that none has, too."""
    families = []
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        is_regular = entry.style == "normal" and entry.weight == 400
        # These have boxes, or symbols for mathematics, in the places of other characters.
        if not characters or not is_regular or entry.name.startswith(_NOT_FOR_TEXT):
            continue
        with suppress(OSError, RuntimeError):  # it has been removed, or is only of bitmaps
            lacking = _lacking(characters, entry.fname)
            if lacking != characters:
                families.append(entry.name)
                characters = lacking
    return families, characters


def give_fonts(figure: Any) -> set[str]:
    """Add fonts for the characters that a figure's own font lacks. Return any that still do."""
    for ax in figure.axes:  # this makes the ticks' texts
        ax.get_xticklabels()
        ax.get_yticklabels()
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    lacking: set[str] = set()
    for text in texts:
        characters = [x for x in text.get_text() if x.isprintable()]
        lacking |= _lacking(characters, font_manager.findfont(text.get_fontproperties()))
    families, lacking = _families_for(lacking)
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return lacking


def warn_of_boxes(characters: Collection[str]) -> None:
    if characters:
        log.warning(
            f"No installed font has {' '.join(sorted(characters)[:8])}, so a figure shows boxes. "
            "Install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean. Then "
            "delete the fontlist file in matplotlib.get_cachedir(), and draw it again."
        )
