"""What to tell a user who types what R, Stata or pandas would take, and a formula here does not."""

import re
from collections.abc import Collection

from ghlsim.advice import Message, Option

_MISSING_VALUES = "test for a missing value with is.na(x), or !is.na(x)."
_ORDERED = "choose levels with g %in% c('mid', 'high'), or code them with C(g, Poly)."
FUNCTION_ADVICE = {
    "offset": Message(
        "offset() must be a term of its own, as in y ~ x + offset(log(t)). Or use ",
        Option("offset"),
        ".",
    ),
    "cbind": "cbind() is for a binomial response, as in cbind(successes, failures) ~ x.",
    "relevel": "choose a factor's reference as in C(site, Treatment('South')).",
    "ns": "write a natural spline as cr(x, df=4, constraints='center').",
    "s": "write a smooth term as a spline, such as cr(x, df=4, constraints='center').",
    "interaction": "write an interaction as a:b, or with its main effects as a * b.",
    "as.character": "make a factor with C(x).",
    "as.integer": "write as.numeric(x), or floor(x) for the whole part of a positive number.",
    "seq": "list the values, as in c(0, 10, 20).",
    "between": "write a range as x >= 1 & x <= 5.",
    "inrange": "write a range as x >= 1 & x <= 5.",
    "inlist": "write a list of values as x %in% c(1, 2, 3).",
    **dict.fromkeys(["ordered", "as.ordered"], _ORDERED),
    **dict.fromkeys(
        ["missing", "mi", "isna", "isnan", "is.nan", "is.null", "notna", "complete.cases"],
        _MISSING_VALUES,
    ),
}
STATA_INTERACTION = "write Stata's a#b as a:b, a##b as a * b, and c.x#c.x as I(x^2)."
RANGE = "a range such as 1:3 can stand only by itself. List the values, as in c(1, 2, 3)."


def word_advice(word: str, columns: Collection[str]) -> str | None:
    """Advise on a word that names no column and no function, if we know what it is meant to be."""
    if word in ("NA", "NaN", "nan", "NULL", "None", "is"):
        return _MISSING_VALUES
    prefix, _, rest = word.partition(".")
    if prefix in columns and rest:
        if rest in ("isna", "notna", "isnull", "notnull"):
            return _MISSING_VALUES
        if rest == "isin":
            return f"write a list of values as {prefix} %in% c(1, 2, 3)."
    if rest not in columns:
        return None
    if prefix == "i":
        return f"write Stata's {word} as C({rest})."
    if prefix == "c":
        return f"write Stata's {word} as just {rest}."
    base = re.fullmatch(r"i?b(\d+)", prefix)
    if base:
        return f"write Stata's {word} as C({rest}, Treatment({base[1]}))."
    return None
