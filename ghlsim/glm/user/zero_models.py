"""From a user's rows to a zero-inflated, hurdle or truncated model."""

from ghlsim.errors import InfeasibleTestError, Message, Option
from ghlsim.glm.batch import Estimation, is_whole
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.user.observations import Observations, as_batch
from ghlsim.glm.zero_models.count_model import CountModel, ModelPart
from ghlsim.glm.zero_models.probabilities import COUNT, CountDistribution
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit

NO_CLUSTERS = Message(
    "a zero-inflated, hurdle or truncated model cannot be tested with ",
    Option("clusters"),
    " or ",
    Option("robust", True),
    ", which leave its distribution free. To test a mean alone, fit a Poisson GLM with them.",
)


def objection_to_family(family: Family, estimation: Estimation) -> str | None:
    """Say what a count part needs, if it cannot be of this family."""
    if family.count_alpha is None or not family.has_log_link:
        return "needs the poisson or negative_binomial family, with the log link."
    if estimation.dispersion is not None:
        return "has no dispersion. For overdispersion, use the negative_binomial family."
    if family.parameter is not None and not estimation.parameter:
        return "needs alpha to be estimated, and not given."
    return None


def count_model_of(
    distribution: CountDistribution,
    family: Family,
    rows: Observations,
    zero_rows: Observations | None,
) -> CountModel:
    """Check the rows. `zero_rows` are the same ones, with the design of any zero part."""
    is_fraction = ~is_whole(rows.y)
    if is_fraction.any():
        raise InfeasibleTestError(
            f"the counts must be whole numbers, which they are not in {rows.named(is_fraction)}. "
            "For rates, fit the counts with an exposure."
        )
    count_part = ModelPart(*as_batch(rows, family))
    zero_part = None if zero_rows is None else ModelPart(*as_batch(zero_rows, family))
    return CountModel.of(distribution, family, count_part, zero_part)


def as_fitted_model(fit: ZeroModelFit, rows: Observations) -> FittedModel:
    return FittedModel(
        fits=fit,
        columns=fit.model.parts[COUNT].columns,
        row_labels=rows.labels_or_numbers,
        has_own_labels=rows.labels is not None,
        row_filters=rows.filters,
    )
