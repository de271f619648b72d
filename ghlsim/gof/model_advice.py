"""How to ask for another model of counts, in statsmodels and in `check`."""

from ghlsim.advice import Message, Option
from ghlsim.glm.families.base import Family

# statsmodels' class for each kind of zeros: with Poisson counts, and with negative binomial ones.
_CLASSES = {
    "inflated": ("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
    "hurdle": ("HurdleCountModel", "HurdleCountModel with dist='negbin'"),
    "truncated": ("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"),
}
TEST_MEAN_ALONE = Message(
    "If only the mean matters, fit a plain Poisson model, and test it with ",
    Option("robust", True),
    ".",
)


def zero_model(kind: str, family: Family) -> Option:
    """Name the model that has this kind of zeros, and the same counts as the user's."""
    with_poisson, with_negative_binomial = _CLASSES[kind]
    if family.parameter is None:
        return Option("zeros", kind, in_python=with_poisson)
    return Option("zeros", kind, in_python=with_negative_binomial)


def advise_separate_zeros(family: Family) -> Message:
    return Message(
        "Zeros from a separate process need a zero-inflated or hurdle model: use ",
        zero_model("inflated", family),
        " or ",
        zero_model("hurdle", family),
        ".",
    )


def advise_negative_binomial(kind: str) -> Message:
    """Advise overdispersed counts, in a model that has this kind of zeros."""
    _, with_negative_binomial = _CLASSES[kind]
    option = Option("family", "negative_binomial", in_python=with_negative_binomial)
    return Message("Make the count part negative binomial: use ", option, ".")
