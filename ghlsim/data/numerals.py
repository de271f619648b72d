"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.array_types import Floats

MARKS = (".", ",")
_SPACES = " '\u2019\u00a0\u202f"  # which may also separate thousands
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_AMOUNT_OR_TIME = re.compile(
    r"[$€£¥<>(]\s*-?\d[\d., ]*\)?|-?\d[\d., ]*(?:[%$€£¥]|°\w?)|\d+[.,]\d+ ?[^\W\d]{1,3}"
    r"|\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T].*)?|\d+:\d\d(?::[\d.]+)?(?: ?[ap]m)?"
    rf"|\d{{1,2}}[- /]?{_MONTH}[- /]?\d{{2,4}}(?:[ :].*)?|{_MONTH}\.? \d{{1,2}},? \d{{4}}",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"-?\d[\d.,]*( ?)((?!st$|nd$|rd$|th$)[^\W\d][\w/]{0,9})")


def parse(texts: Any, mark: str) -> Floats:
    """Each text's value with this decimal mark; NaN where it has none."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, ten times sooner
            return _finite(texts)
    thousands, point = f"[{MARKS[mark == '.']}{_SPACES}]", re.escape(mark)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{3}})+)"
    pattern = rf"^[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?$"
    texts = pc.replace_substring(texts, "\u2212", "-")
    texts = pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)
    return _finite(pc.replace_substring(pc.replace_substring_regex(texts, thousands, ""), ",", "."))


def _finite(texts: Any) -> Floats:
    numbers = np.asarray(texts.cast(pa.float64()))
    return np.where(np.isinf(numbers), np.nan, numbers)


def parse_one(text: str) -> float:
    """With whichever mark fits, the point first; NaN if neither does."""
    point, comma = (float(parse(pa.array([text]), mark)[0]) for mark in MARKS)
    return comma if np.isnan(point) else point


def plain_text(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def are_quantities(words: list[str]) -> bool:
    """Whether all are dates, times or amounts with units, which are seldom categories."""
    if all(_AMOUNT_OR_TIME.fullmatch(word) for word in words):
        return True
    parts = [found.groups() for word in words if (found := _WITH_UNIT.fullmatch(word))]
    alike = len({unit for _, unit in parts}) == 1 or all(space for space, _ in parts)
    return len(parts) == len(words) > 1 and alike
