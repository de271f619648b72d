"""Warnings that several tests share."""

from ghlsim.glm.batch import FitBatch

THIN = 5  # the least variance of a count's group, and the least rows in a skewed response's


def sparse_cautions(fits: FitBatch) -> list[str]:
    """For the tests without groups, which reject far too rarely in such data."""
    if fits.family.is_discrete and fits.variance.sum() < 2 * THIN:
        return [f"Events are few (a total variance under {2 * THIN}), so the p-value is too large."]
    return []
