"""The changes that make sense for a model, and which of them go together.

Columns that the model does not use are looked at only as an exposure or a grouping.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ghlsim.glm.batch import FitBatch, is_whole
from ghlsim.glm.families import FAMILIES
from ghlsim.gof.remedies.drafts import RECALIBRATED, Change, Changes, Draft
from ghlsim.gof.scores.projection import SquaredResiduals

OF_TERMS = ("transform", "square", "spline", "product")
OF_MEAN = (*OF_TERMS, "exposure", "link")
_PRICE_OF_ANY_CHANGE = 3.0
_FURTHER_PRICES = {"spline": 2.0}  # or it often displaces a square that is right
_SPLINES = {5: 8, 10: 40}  # degrees of freedom, and the distinct values that they need
_MORE_DF = 3  # than the user's own curve has
_MOST_CROSSED = 20  # terms whose products are tried
_WIDEST_PRODUCT = 50  # columns
_UNDERDISPERSED = 0.8
_CONTINUOUS = ("gaussian", "gamma", "inverse_gaussian")


def _of_one_covariate(draft: Draft, subject: str) -> Iterator[Change]:
    covariate = draft.covariates[subject]
    x = covariate.values
    distinct = len(np.unique(x))
    if covariate.is_plain and x.min() > 0 and x.max() > 2 * x.min():
        yield Change("transform", (subject,), "{log}({x})")
        yield Change("transform", (subject,), "I(1 / {x})")
    if covariate.is_plain and x.min() == 0 and x.max() > 3:
        yield Change("transform", (subject,), "{log}({x} + 1)")

    splines = _SPLINES
    if covariate.terms == ((subject,),):
        yield Change("square", (subject,))
    else:
        df = sum(len(draft.terms[parts]) for parts in covariate.terms) + _MORE_DF
        splines = {df: df + 3, 2 * df: 8 * df}
    own_parts = {part for parts in covariate.terms for part in parts}
    is_in_product = any(own_parts & set(parts) for parts in draft.terms.keys() - covariate.terms)
    for df, needed in splines.items():
        if distinct >= needed and len(x) >= 4 * df and not is_in_product:
            yield Change("spline", (subject,), df)


def _main_effects(draft: Draft) -> list[str]:
    """List them, without the squares and splines that a covariate's curve is made of."""
    bends = {parts for x in draft.covariates.values() for parts in x.terms if parts != (x.code,)}
    return [parts[0] for parts in draft.terms if len(parts) == 1 and parts not in bends]


def _products(draft: Draft, fit: FitBatch) -> Iterator[Change]:
    """Cross the main effects. Of many, take those that go most with the linear predictor."""
    eta = fit.eta[0] - fit.eta.mean()

    def strength(code: str) -> float:
        columns = draft.terms[(code,)]
        return float(np.max(np.abs(columns @ eta) / np.maximum(columns.std(axis=1), 1e-300)))

    main_effects = _main_effects(draft)
    strongest = sorted(main_effects, key=strength)[-_MOST_CROSSED:]
    present = {frozenset(parts) for parts in draft.terms}
    for pair in combinations([code for code in main_effects if code in strongest], 2):
        width = len(draft.terms[pair[:1]]) * len(draft.terms[pair[1:]])
        if frozenset(pair) not in present and width <= _WIDEST_PRODUCT:
            yield Change("product", pair)


def is_numbers(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _exposures(draft: Draft) -> Iterator[Change]:
    is_rate = draft.data.offset is not None or draft.data.precision is not None
    if draft.family.count_alpha is None or not draft.family.has_log_link or is_rate:
        return
    for name, column in draft.source.unused.items():
        if not is_numbers(column):
            continue
        x = column.to_numpy(float, na_value=np.nan)
        if not (np.isfinite(x).all() and x.min() > 0 and x.max() > x.min()):
            continue
        is_dense = is_whole(x).all() and np.ptp(x) < 3 * column.nunique()
        numbers_the_rows = is_dense and (column.is_unique or column.is_monotonic_increasing)
        if not numbers_the_rows and not np.array_equal(x, draft.data.y[0]):
            yield Change("exposure", choice=name)


def _families_and_links(draft: Draft, fit: FitBatch) -> Iterator[Change]:
    family = draft.family
    data = draft.data
    links: tuple[str, ...] = ("identity", "log", "inverse")
    if family.has_trials:
        links = ("logit", "probit", "cloglog", "loglog")
    elif family.count_alpha is not None:
        links = ("log", "sqrt", "identity")
    # An offset means something only on the scale of its own link.
    if data.offset is not None or draft.zero_model is not None or family.name not in FAMILIES:
        links = (family.link_name,)
    for link in links:
        if link != family.link_name and data.y.min() >= 0:
            yield Change("link", choice=(None, link))

    if family.has_trials and data.trials is not None and draft.estimation.dispersion is None:
        yield Change("family", choice=("quasibinomial", None))
    if family.count_alpha is not None and not draft.estimation.parameter:
        yield Change("family", choice=("negative_binomial", None))
    is_plain_poisson = family.name == "poisson" and not fit.dispersion_estimated
    df = fit.residual_df[0]
    if is_plain_poisson and df >= 20 and SquaredResiduals(fit).pearson[0] < _UNDERDISPERSED * df:
        yield Change("family", choice=("quasipoisson", None))
    if family.name in _CONTINUOUS and data.y.min() > 0:
        for name in _CONTINUOUS:
            if name != family.name:
                yield from (Change("family", choice=(name, link)) for link in links)
    are_counts = data.y.min() == 0 and data.y.max() > 3 and is_whole(data.y).all()
    if family.is_normal and are_counts and data.offset is None and data.precision is None:
        yield Change("family", choice=("poisson", "log"))
        yield Change("family", choice=("negative_binomial", "log"))


def _zero_models(draft: Draft) -> Iterator[Change]:
    data = draft.data
    has_weights = data.frequency is not None or data.precision is not None
    if draft.family.count_alpha is None or has_weights or not data.has_whole_responses:
        return
    kinds = ("inflated", "hurdle") if data.y.min() == 0 else ("truncated",)
    yield from (Change("zeros", choice=kind) for kind in kinds if kind != draft.estimation.zeros)
    own = draft.zero_model
    if own is not None and own.has_zero_part and not draft.zero_part_follows:
        yield from (Change("zeros", (code,)) for code in _main_effects(draft))


def priced_candidates(draft: Draft, fit: FitBatch) -> dict[Change, float]:
    """List the changes, each with what it adds to the score: more, the more there are like it."""
    changes = [x for subject in draft.covariates for x in _of_one_covariate(draft, subject)]
    if not draft.estimation.predictions:
        changes += _products(draft, fit)
        changes += _exposures(draft)
        changes += _families_and_links(draft, fit)
        changes += _zero_models(draft)
    elif draft.covariates:
        changes.append(Change("link", choice=RECALIBRATED))
    counts = Counter(change.kind for change in changes)
    return {x: price_among(counts[x.kind]) + _FURTHER_PRICES.get(x.kind, 0) for x in changes}


def price_among(candidates: int) -> float:
    return _PRICE_OF_ANY_CHANGE + 2 * float(np.log(candidates))


def conflicts(one: Change, other: Change) -> bool:
    """Say whether two changes cannot both be made."""
    kinds = {one.kind, other.kind}
    if kinds in ({"spline", "product"}, {"spline", "zeros"}):
        return bool(set(one.subject) & set(other.subject))
    if kinds == {"exposure", "clusters"}:
        return one.choice == other.choice
    if kinds == {"zeros"} and not (one.subject and other.subject):
        return True
    if kinds <= {"square", "spline"} or len(kinds) == 1:
        return one.subject == other.subject
    if "link" in kinds:
        link, second = (one, other) if one.kind == "link" else (other, one)
        if link.choice == RECALIBRATED:
            return second.kind in OF_TERMS  # which recalibrate anyway
        if second.kind == "family":
            return second.choice[1] is not None
        return second.kind in ("exposure", "zeros")  # these need the log link
    return False


def with_change(changes: Changes, new: Change) -> Changes:
    """Add a change, in place of any that it conflicts with."""
    return frozenset({new, *(old for old in changes if not conflicts(old, new))})
