"""Users' text: decoding it, keeping it safe in names, and finding the mathematics in it.

In a string it stands between two characters that Unicode leaves unassigned. So titles and notes
are built as plain text is, and each format decides at the end how to show it.
"""

import codecs
import re
import unicodedata
from collections.abc import Callable
from functools import cache

from ghlsim.errors import GhlsimError, brief

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
GUESSED_ENCODING = "cp1252"
_OPEN = "\ufdd0"
_CLOSE = "\ufdd1"
_MARKED = re.compile(f"{_OPEN}([^{_OPEN}{_CLOSE}]*){_CLOSE}")
_LONGEST = 200
_DEEPEST = 4  # braces within braces
_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# LaTeX with no package, matplotlib and the page all know these.
_OTHER_COMMANDS = (
    "varepsilon vartheta varphi ell infty partial prime star ast cdot times pm circ "
    "leq geq neq approx sim propto in to mid perp top sum prod ldots "
    "log ln exp max min sin cos Pr hat widehat bar overline tilde widetilde dot vec sqrt frac "
    "mathrm mathbf mathit mathsf mathcal"
)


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


def _greek_letter(name: str) -> str:
    size = "capital" if name[0].isupper() else "small"
    return unicodedata.lookup(f"greek {size} letter {name.lower().replace('lambda', 'lamda')}")


GREEK = {name: _greek_letter(name) for name in f"{_SMALL_GREEK} {_CAPITAL_GREEK}".split()}
_COMMANDS = {*GREEK, *_OTHER_COMMANDS.split()}
_PLAIN = {letter: name for name, letter in GREEK.items()}
_PLAIN |= {"×": "x", "²": "^2", "³": "^3", "±": "+/-", "≤": "<=", "≥": ">=", "√": "sqrt", "÷": "/"}
_PLAIN |= {"−": "-", "–": "-", "—": "-", "─": "-", "†": "+", "‡": "#", "’": "'", "′": "'"}


def in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    """Spell what an encoding lacks: α as alpha, é as e, and anything else by its code."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or unaccented or ascii(character).strip("'"), error.start + 1


def _has_sound_braces(source: str) -> bool:
    depth = 0
    for character in source:
        if character == "{":
            depth += 1
        elif character == "}":
            depth -= 1
        if not 0 <= depth <= _DEEPEST:
            return False
    return depth == 0


@cache
def _fault_in(source: str) -> str | None:
    """Say why this is not plain mathematics that every format can typeset, if it is not."""
    if not 0 < len(source.strip()) <= _LONGEST:
        return f"it needs 1 to {_LONGEST} characters."
    for command in re.findall(r"\\([A-Za-z]+)", source):
        if command not in _COMMANDS:
            return f"\\{command} is not among the commands that it may have."
    without_commands = re.sub(r"\\([A-Za-z]+|[,;])", " ", source)
    stray = re.search(r"[^A-Za-z0-9 +\-*/=<>()\[\],.|'!:;_^{}]|\^\^", without_commands)
    if stray:
        return f"it may not have {brief(stray[0])}."
    if not _has_sound_braces(source):
        return f"its braces must match, and nest up to {_DEEPEST} deep."
    if re.search(r"[_^] *\\(?!(" + "|".join(GREEK) + r"|prime|star|ast|top|infty|ell)\b)", source):
        return "put braces around what follows _ or ^."

    from latex2mathml.converter import convert  # these are slow to import
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(f"${source}$")
        convert(source)
    except Exception:  # each has its own errors
        return "it cannot be typeset. Check that each command, _ and ^ has its argument."
    return None


def marked_as_math(source: str) -> str:
    """Check LaTeX such as \\beta_2, and return it in the form that a label can hold."""
    fault = _fault_in(source)
    if fault:
        raise GhlsimError(f"{brief(source)} is not plain mathematics: {fault}")
    return f"{_OPEN}{source.strip()}{_CLOSE}"


def has_math(text: str) -> bool:
    return _OPEN in text


def rendered(text: str, as_text: Callable[[str], str], as_math: Callable[[str], str]) -> str:
    """Write a string's text and its mathematics, each in its own way."""
    pieces = []
    for k, piece in enumerate(_MARKED.split(text)):
        # It is checked again, since any text could have the marks, and a manifest can be edited.
        is_math = k % 2 == 1 and _fault_in(piece) is None
        pieces.append(as_math(piece) if is_math else as_text(piece))
    return "".join(pieces)


def _spelled_out(source: str) -> str:
    with_letters = re.sub(r"\\([A-Za-z]+)", lambda match: GREEK.get(match[1], match[0]), source)
    return re.sub(r"\\math[a-z]+\{([^{}]*)\}", r"\1", with_letters)


def as_plain_text(text: str) -> str:
    """Write a string for the terminal or a CSV file, where \\beta_2 becomes β_2."""
    return rendered(text, as_text=str, as_math=_spelled_out)


def words_of(text: str) -> list[str]:
    """Split a string at its spaces, but not within mathematics."""
    return re.findall(f"(?:{_OPEN}[^{_CLOSE}]*{_CLOSE}|\\S)+", text)
