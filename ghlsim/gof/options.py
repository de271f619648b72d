"""Checks of the options that several tests share. They load quickly, for the command line."""

from typing import Literal

from ghlsim.errors import one_of, whole_number

MAX_GROUPS = 1000
MAX_DRAWS = 100_000
Grouping = Literal["variance", "size"]
USUAL_DRAWS = 999
Cuts = Literal["size", "r", "stata", "sas", "width"]
CUTS = ("size", "r", "stata", "sas", "width")
GROUPINGS = ("variance", "size")
ZEROS = ("inflated", "hurdle", "truncated")  # the kinds of count model that are no GLM
Parts = Literal["basic", "all"]
PARTS = {  # of the combined test
    "basic": ("ghl", "link", "terms", "dispersion", "variance", "zeros"),
    "all": ("ghl", "link", "terms", "shape", "dispersion", "variance", "spread", "zeros"),
}


def checked_groups(groups: object) -> int:
    return whole_number("groups", groups, 2, MAX_GROUPS)


def checked_grouping(grouping: object) -> str:
    return one_of("grouping", grouping, GROUPINGS)


def checked_cuts(cuts: object) -> str:
    return one_of("cuts", cuts, CUTS)


def checked_parts(parts: object) -> str:
    return one_of("parts", parts, PARTS)


def checked_bootstrap(draws: object) -> int:
    return whole_number("bootstrap", draws, 0, MAX_DRAWS)


def checked_resamples(draws: object) -> int:
    return whole_number("n_resamples", draws, 1, MAX_DRAWS)
