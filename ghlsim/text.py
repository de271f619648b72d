"""Users' text on its way in from files and out to file names."""

import codecs
import re

from ghlsim.errors import GhlsimError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
GUESSED_ENCODING = "cp1252"


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    for encoding, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > len(half) / 2:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return GUESSED_ENCODING
    return "utf-8"


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text with plain line ends, and the encoding that was used."""
    chosen = encoding or _detect_encoding(content)
    try:
        guessing = encoding is None and chosen == GUESSED_ENCODING
        text = content.decode(chosen, "replace" if guessing else "strict")
    except LookupError:
        raise GhlsimError(f"unknown encoding {chosen!r}. Try utf-8 or cp1252.") from None
    except UnicodeError:
        raise GhlsimError(f"it is not valid {chosen} text. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS marks the end of a file
    if "\0" in text:
        raise GhlsimError("it is not a text file.")
    return re.sub(r"\r+\n?", "\n", text), chosen


def file_name(text: str) -> str:
    """A part of a file name that is safe on every system."""
    safe = re.sub(r"[^\w.=+-]+", "_", text).lstrip("._-").rstrip(".")
    safe = safe.encode()[:120].decode(errors="ignore") or "unnamed"
    reserved = re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe, re.IGNORECASE)
    return f"_{safe}" if reserved else safe
