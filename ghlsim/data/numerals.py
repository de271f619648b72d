"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.array_types import Floats

DECIMAL_MARKS = (".", ",")
_SPACES = " '\u2019\u00a0\u202f"  # these may separate thousands, as may the other mark
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_AMOUNTS_AND_TIMES = [
    r"[$€£¥<>(]\s*-?\d[\d., ]*\)?",  # $1,200 or <5 or (30)
    r"-?\d[\d., ]*(?:[%$€£¥]|°\w?)",  # 12% or 20°C
    r"\d+[.,]\d+ ?[^\W\d]{1,3}",  # 1.5 kg
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T].*)?",  # 2024-03-01 or 1/3/24 12:00
    r"\d+:\d\d(?::[\d.]+)?(?: ?[ap]m)?",  # 9:30 pm
    rf"\d{{1,2}}[- /]?{_MONTH}[- /]?\d{{2,4}}(?:[ :].*)?",  # 1 Mar 2024
    rf"{_MONTH}\.? \d{{1,2}},? \d{{4}}",  # March 1, 2024
]
_AMOUNT_OR_TIME = re.compile("|".join(_AMOUNTS_AND_TIMES), re.IGNORECASE)
# Such as 20mg or 3 days, but not 1st or 2nd.
_WITH_UNIT = re.compile(r"-?\d[\d.,]*(?P<space> ?)(?P<unit>(?!st$|nd$|rd$|th$)[^\W\d][\w/]{0,9})")


def _as_finite_floats(texts: Any) -> Floats:
    numbers = np.asarray(texts.cast(pa.float64()))
    return np.where(np.isinf(numbers), np.nan, numbers)


def parse_numbers(texts: Any, decimal_mark: str) -> Floats:
    """Read a pyarrow array of strings with this decimal mark. What is no number becomes NaN."""
    if decimal_mark == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, ten times sooner
            return _as_finite_floats(texts)
    other_mark = "," if decimal_mark == "." else "."
    thousands = f"[{other_mark}{_SPACES}]"
    point = re.escape(decimal_mark)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{3}})+)"
    number = rf"^[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?$"

    texts = pc.replace_substring(texts, "\u2212", "-")  # the typeset minus sign
    texts = pc.if_else(pc.match_substring_regex(texts, number), texts, None)
    texts = pc.replace_substring_regex(texts, thousands, "")
    return _as_finite_floats(pc.replace_substring(texts, ",", "."))


def parse_number(text: str) -> float:
    """Read one text with whichever mark fits, the point first. If neither does, return NaN."""
    for mark in DECIMAL_MARKS:
        number = float(parse_numbers(pa.array([text]), mark)[0])
        if not np.isnan(number):
            return number
    return np.nan


def plain_text(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def are_quantities(words: list[str]) -> bool:
    """Say whether all are dates, times or amounts with units, which are seldom categories."""
    if all(_AMOUNT_OR_TIME.fullmatch(word) for word in words):
        return True
    units = set()
    all_spaced = True
    for word in words:
        match = _WITH_UNIT.fullmatch(word)
        if match is None:
            return False
        units.add(match["unit"])
        all_spaced = all_spaced and bool(match["space"])
    # Labels such as 1a and 1b have several "units", and no space before them.
    return len(words) > 1 and (len(units) == 1 or all_spaced)
