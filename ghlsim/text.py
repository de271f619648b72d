"""Users' text on its way in from files and out to file names."""

import codecs
import re

from ghlsim.errors import GhlsimError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
GUESSED_ENCODING = "cp1252"


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is 0.
    odd_bytes = content[1:2000:2]
    even_bytes = content[0:2000:2]
    if odd_bytes.count(0) > len(odd_bytes) / 2:
        return "utf-16-le"
    if even_bytes.count(0) > len(even_bytes) / 2:
        return "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return GUESSED_ENCODING
    return "utf-8"


def require_encoding(encoding: str) -> None:
    try:
        b"text".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise GhlsimError(f"unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with plain line ends, and the encoding that was used."""
    chosen = encoding or _detect_encoding(content)
    is_a_guess = encoding is None and chosen == GUESSED_ENCODING
    try:
        text = content.decode(chosen, errors="replace" if is_a_guess else "strict")
    except UnicodeError:
        raise GhlsimError(f"it is not valid {chosen} text. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff")
    text = text.rstrip("\x1a\0")  # DOS marks the end of a file
    if "\0" in text:
        raise GhlsimError("it is not a text file.")
    return re.sub(r"\r+\n?", "\n", text), chosen


def file_name(text: str) -> str:
    """Turn any text into a part of a file name that is safe on every system."""
    safe = re.sub(r"[^\w.=+-]+", "_", text)
    safe = safe.lstrip("._-").rstrip(".")
    safe = safe.encode()[:120].decode(errors="ignore")  # file systems limit a name's bytes
    if not safe:
        return "unnamed"
    if re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe, re.IGNORECASE):
        return f"_{safe}"  # Windows reserves these for devices
    return safe


def on_one_line(text: str) -> str:
    """Trim the text, and turn each run of white space in it into one space."""
    return " ".join(text.split())


def printable(text: str) -> str:
    """Spell out the control characters, which a terminal would obey. Line breaks stay."""
    controls = r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
    return re.sub(controls, lambda match: ascii(match[0]).strip("'"), text)
