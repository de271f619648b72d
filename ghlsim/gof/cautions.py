"""Warnings that several tests share."""

from ghlsim.advice import Message, Option
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.options import USUAL_DRAWS

THIN = 5  # the least variance of a count's group, and the least rows in a skewed response's


def sparse_cautions(fits: FitBatch) -> list[str]:
    """For the tests without groups, which reject far too rarely in such data."""
    if fits.family.is_discrete and fits.variance.sum() < 2 * THIN:
        return [f"Events are few (a total variance under {2 * THIN}), so the p-value is too large."]
    return []


class Doubt(Message):
    """A reason to doubt an asymptotic p-value, followed by the advice to bootstrap."""

    @classmethod
    def because(cls, *cause: object) -> "Doubt":
        return cls(*cause, " Use ", Option("bootstrap", USUAL_DRAWS), ".")

    @property
    def cause(self) -> Message:
        return Message(*self.parts[:-3])


def bootstrap_cautions(fit: FitBatch, made: int, usable: int) -> list[str]:
    if made - usable <= made / 10:
        return []
    return [
        f"{made - usable:,} of the {made:,} bootstrap draws could not be fitted or tested, and are "
        "left out. The fit is near separation or its link's boundary, or the test near its limits, "
        "so the p-value may be inaccurate. Fewer terms would help."
    ]
