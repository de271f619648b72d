"""Score tests (Rao 1948) of each square and product of the covariates.

The test takes the one with the smallest p-value, and multiplies that by the number that were tried,
which is Bonferroni's correction. So it reads far into a score's tail, where a skewed score is not
normal: `scores/saddlepoint.py` allows for that.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ghlsim.glm.batch import FitBatch, without_repeats
from ghlsim.gof.definition import MeanTest
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.gof.scores.projection import Addition, Projection
from ghlsim.support.arrays import Bools, Floats, Ints

MOST_FOR_PRODUCTS = 30  # columns; with more, only the squares are tried
_NEGLIGIBLE = 1e-16  # with a p-value under this, no better product is sought
_BLOCK = 2**19  # values of the products that are held at once, unless a single product has more


def _centre(fits: FitBatch, projection: Projection) -> Floats:
    design = without_repeats(fits.data.design)
    constant = np.ones((1, 1, design.shape[2]))
    has_constant = projection.score_tests(constant, columns_per_test=1).df == 0
    means = design.mean(axis=-1, keepdims=True)
    centres = np.where(has_constant[: len(design), :, None], means, 0)
    return np.subtract(design, centres, order="C")


def centred_design(request: Request) -> Floats:
    """Centre the columns, for accuracy, if the model has a constant.

    The products then span the same as before. Without a constant they would not.
    """
    return request.remembered((_centre,), lambda: _centre(request.fits, request.projection))


def _usable_columns(fits: FitBatch, design: Floats) -> Bools:
    """Say which columns are neither aliased nor constant, as (replicate, column)."""
    return fits.kept & (design.max(axis=-1) > design.min(axis=-1))


@dataclass(frozen=True)
class BestProduct:
    """The product with the smallest p-value, for each fit."""

    statistic: Floats
    pvalue: Floats  # before Bonferroni's correction
    pair: Ints  # its two columns, as (replicate, 2)
    tried: Ints  # how many products the model does not span
    is_corrected: Bools  # whether the p-value is not the normal one of the largest statistic


def _column_pairs(columns: Ints, with_products: bool) -> Ints:
    """List the pairs of columns to multiply, as (pair, 2)."""
    if with_products:
        pairs = list(itertools.combinations_with_replacement(columns, 2))
    else:
        pairs = [(column, column) for column in columns]
    return np.array(pairs, int).reshape(-1, 2)


def _score_statistics(
    fits: FitBatch, projection: Projection, design: Floats
) -> tuple[Ints, Floats]:
    """Return the pairs of columns, and their statistics as (replicate, pair); −1 if not tried."""
    is_usable = _usable_columns(fits, design)
    tries_products = is_usable.sum(axis=-1, keepdims=True) <= MOST_FOR_PRODUCTS
    pairs = _column_pairs(np.flatnonzero(is_usable.any(axis=0)), bool(tries_products.any()))

    statistics = np.empty((len(fits), len(pairs)))
    block_size = max(1, _BLOCK // design[:, 0].size)
    for start in range(0, len(pairs), block_size):
        block = slice(start, start + block_size)
        first = pairs[block, 0]
        second = pairs[block, 1]
        products = design.take(first, axis=1)
        products *= design.take(second, axis=1)
        tests = projection.score_tests(products, columns_per_test=1)

        # Replicates can differ in which columns they have, and so in which pairs count.
        counts = (tests.df > 0) & is_usable[:, first] & is_usable[:, second]
        counts &= tries_products | (first == second)
        statistics[:, block] = np.where(counts, tests.statistic, -1)
    return pairs, statistics


def _find_best_product(request: Request) -> BestProduct:
    """Go down the products from the largest statistic, until none can beat the best so far.

    No p-value is under the normal one, so that usually takes one step.
    """
    fits = request.fits
    design = centred_design(request)
    pairs, statistics = _score_statistics(fits, request.projection, design)
    tried = (statistics >= 0).sum(axis=-1)
    tails = request.score_tails

    best_statistic = np.zeros(len(fits))
    best_pvalue = np.full(len(fits), np.inf)
    best_pair = np.zeros((len(fits), 2), int)
    for candidates in np.argsort(-statistics, axis=-1, kind="stable").T:
        statistic = statistics[np.arange(len(fits)), candidates]
        pair = pairs[candidates]
        pvalue = np.where(statistic >= 0, chdtrc(1, statistic), np.inf)
        could_win = (pvalue < best_pvalue) & (best_pvalue > _NEGLIGIBLE)
        if not could_win.any():
            break
        # For the others, the result after Bonferroni's correction is 1 in any case.
        active = np.flatnonzero(could_win & (pvalue < 1 / np.maximum(tried, 1)))
        if active.size:
            own_design = active % len(design)  # the replicates may share one
            product = design[own_design, pair[active, 0]] * design[own_design, pair[active, 1]]
            pvalue[active] = tails.pvalues(product, statistic[active], active, tried[active])
        wins = could_win & (pvalue < best_pvalue)
        best_statistic[wins] = statistic[wins]
        best_pvalue[wins] = pvalue[wins]
        best_pair[wins] = pair[wins]

    best_pvalue = np.minimum(best_pvalue, 1)
    is_corrected = best_pvalue > chdtrc(1, statistics.max(axis=-1, initial=0))
    return BestProduct(best_statistic, best_pvalue, best_pair, tried, is_corrected)


def best_product(request: Request) -> BestProduct:
    return request.remembered((_find_best_product,), lambda: _find_best_product(request))


@dataclass(frozen=True)
class Terms(MeanTest):
    name = "terms"
    label = "Terms"
    title = "Test of missing squares and products"
    takes_predictions = ()

    def additions(self, request: Request) -> Iterator[Addition]:
        design = centred_design(request)
        usable = np.flatnonzero(_usable_columns(request.fits, design))
        for first, second in _column_pairs(usable, len(usable) <= MOST_FOR_PRODUCTS).tolist():
            yield Addition(design[:, first] * design[:, second], choice=(first, second))

    def compute(self, request: Request) -> Outcome:
        best = best_product(request)
        outcome = chi_squared_outcome(best.statistic, df=np.minimum(best.tried, 1))
        has_result = best.tried > 0
        outcome.pvalue[has_result] = np.minimum(best.pvalue * best.tried, 1)[has_result]
        return outcome

    def cost(self, fit: FitBatch) -> float:
        d = fit.kept.size
        products = d * (d - 1) / 2 if d <= MOST_FOR_PRODUCTS + 1 else d
        return fit.mu.size * products * (1 + 0.15 * d)
