"""The public tests that each look for one kind of misfit."""

from typing import Any, Literal

from ghlsim.glm.families import Dispersion
from ghlsim.gof.explain.assessing import Rng, refuses_clusters, result_of
from ghlsim.gof.explain.results import GofResult
from ghlsim.gof.methods.counts import Counts
from ghlsim.gof.methods.dependence import Dependence
from ghlsim.gof.methods.dispersion import DispersionTest
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.shape import Shape
from ghlsim.gof.methods.spread import Spread
from ghlsim.gof.methods.stukel import Stukel
from ghlsim.gof.methods.sum_of_squares import SumOfSquares
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.methods.variance import Variance
from ghlsim.gof.methods.zeros import Zeros


def link_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test the link by the score for adding 1, η and η², where η is the linear predictor.

    With an intercept and no offset, it is Pregibon's (1980) link test on 1 degree of freedom.
    It finds a wrong link, and curvature along the direction in which the mean changes.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how far a curve would move the fitted means.

    References
    ----------
    Pregibon, D. (1980). Goodness of link tests for generalized linear models. Journal of the Royal
    Statistical Society, Series C 29, 15–24.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.link_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (0.01, 0.913)
    """
    return result_of(
        Link(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )


def terms_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test each square and product of two columns that the design lacks, by its score.

    The statistic is that of the most significant, and its p-value has Bonferroni's correction for
    their number. A skewed score gets its p-value from the saddlepoint approximation. With over 30
    columns besides the constant, only the squares are tried.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says which term would help most.

    References
    ----------
    Rao, C. R. (1948). Large sample tests of statistical hypotheses concerning several parameters
    with applications to problems of estimation. Mathematical Proceedings of the Cambridge
    Philosophical Society 44, 50–57.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.terms_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (13.34, 0.002)
    """
    return result_of(
        Terms(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )


def shape_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test for a curve of any shape, such as a wave or a step, along each covariate.

    It tries 4 and 8 cosines of the ranks of each covariate that has ten values or more. The
    statistic is the most significant score, and its p-value has Bonferroni's correction. Where a
    formula made several columns from one variable, as for a spline, it works along that variable.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` names the covariate.

    References
    ----------
    Rao, C. R. (1948). Large sample tests of statistical hypotheses concerning several parameters
    with applications to problems of estimation. Mathematical Proceedings of the Cambridge
    Philosophical Society 44, 50–57.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.shape_test(fit)
    >>> round(result.pvalue, 3), result.finding
    (0.689, 'no clear wave, step or bend; the nearest is along age')
    """
    return result_of(
        Shape(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )


def stukel_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Run Stukel's (1988) score test of the logit link, against links with other tails.

    It has 2 degrees of freedom, or 1 if all fitted probabilities are on one side of a half.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is referred to the chi-squared law.

    References
    ----------
    Stukel, T. A. (1988). Generalized logistic models. Journal of the American Statistical
    Association 83, 426–431.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.stukel_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (4.17, 0.125)
    """
    return result_of(
        Stukel(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )


def sum_of_squares_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test Σ(y − μ)² for binary responses, as Copas (1989) and Hosmer et al. (1997) do.

    Successes out of trials give the result of their binary rows.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is a z-score.

    References
    ----------
    Copas, J. B. (1989). Unweighted sum of squares test for proportions. Journal of the Royal
    Statistical Society, Series C 38, 71–80.

    Hosmer, D. W., Hosmer, T., le Cessie, S. and Lemeshow, S. (1997). A comparison of goodness-of-
    fit tests for the logistic regression model. Statistics in Medicine 16, 965–980.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.sum_of_squares_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (-1.35, 0.176)
    """
    return result_of(
        SumOfSquares(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )


@refuses_clusters(OsiusRojek)
def osius_rojek_test(
    fit: Any,
    *,
    centre: Literal["leverage", "textbook"] = "leverage",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """Run Osius and Rojek's (1992) two-sided test of Pearson's statistic, for a binomial fit.

    Rows are taken as they are given: binary rows with the same covariates are not pooled.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.
    centre : "leverage" or "textbook"
        What Pearson's statistic is compared with. The textbook's n − d gives published values, but
        rejects far too many correct models of binary rows.

    Returns
    -------
    GofResult
        Its statistic is a z-score.

    References
    ----------
    Osius, G. and Rojek, D. (1992). Normal goodness-of-fit tests for multinomial models with large
    degrees of freedom. Journal of the American Statistical Association 87, 1145–1152.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.osius_rojek_test(fit, bootstrap=999, rng=0)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (3.56, 0.003)
    """
    return result_of(OsiusRojek(centre), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


@refuses_clusters(DispersionTest)
def dispersion_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test for too much or too little variance, in a fit that estimates no dispersion or alpha.

    For the Poisson it is Dean and Lawless's (1989), and in general it rests on Farrington's
    (1996) residuals. The statistic is a z-score, which is positive for overdispersion. It also
    takes any zero-inflated, hurdle or truncated fit.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how the variance compares with the model's.

    References
    ----------
    Dean, C. and Lawless, J. F. (1989). Tests for detecting overdispersion in Poisson regression
    models. Journal of the American Statistical Association 84, 467–472.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.dispersion_test(fit)
    >>> result.finding
    "overdispersed: the variance is 1.7 times the model's"
    """
    return result_of(DispersionTest(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


@refuses_clusters(Variance)
def variance_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether the variance changes with the mean as the family says, up to a scale.

    The statistic is n times the squared correlation of Farrington's (1996) residuals with the
    linear predictor. For the normal family it is Koenker's (1981) form of the Breusch-Pagan test.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how the variance departs from the model's at each end.

    References
    ----------
    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107–112.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.engel.load_pandas().data
    >>> fit = smf.ols("foodexp ~ income", data).fit()
    >>> result = ghlsim.variance_test(fit, bootstrap=999, rng=0)
    >>> round(result.statistic, 1), result.pvalue
    (109.3, 0.001)
    """
    return result_of(Variance(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


@refuses_clusters(Spread)
def spread_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether the variance changes along a covariate, even one that leaves the mean alone.

    The statistic is the largest, over the covariates, of n times the squared correlation of their
    ranks with Farrington's (1996) residuals. Its p-value has Bonferroni's correction. It misses a
    variance that is large at both ends of a covariate.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` names the covariate, and gives the variance at each end of it.

    References
    ----------
    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107–112.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, numpy as np, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.engel.load_pandas().data
    >>> gamma = sm.families.Gamma(sm.families.links.Log())
    >>> fit = smf.glm("foodexp ~ np.log(income)", data, family=gamma).fit()
    >>> round(ghlsim.spread_test(fit).pvalue, 4)
    0.0088
    """
    return result_of(Spread(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


@refuses_clusters(Zeros)
def zeros_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether a Poisson or negative binomial fit expects as many zeros as there are.

    The statistic is a z-score that allows for the estimated coefficients, and is positive for
    too many zeros. Where under 5 are expected, the p-value comes from the Poisson law instead.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how many zeros are expected.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.zeros_test(fit)
    >>> result.finding
    '161 zeros, where 35 are expected'
    """
    return result_of(Zeros(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


@refuses_clusters(Counts)
def counts_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Compare how often each count occurs with how often the model expects it.

    It takes Poisson and negative binomial fits, and their zero-inflated, hurdle and truncated
    forms. Neighbouring counts share a cell until it expects 5 rows, and a twentieth of all.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `table` has each cell's `first` and `last` count, and its `observed` and `expected`
        rows. Its `plot` is a hanging rootogram.

    References
    ----------
    Andrews, D. W. K. (1988). Chi-square diagnostic tests for econometric models: theory.
    Econometrica 56, 1419–1453.

    Kleiber, C. and Zeileis, A. (2016). Visualizing count data regressions using rootograms. The
    American Statistician 70, 296–303.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> ghlsim.counts_test(fit).finding
    'the worst bin has 288 counts of 7, where 48 are expected'
    """
    return result_of(Counts(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)


def dependence_test(fit: Any, *, clusters: Any = None) -> GofResult:
    """Test whether rows in one cluster are more alike than the model says.

    The statistic is a z-score, and the test is one-sided. It allows for overdispersion. A mean that
    is wrong along a covariate of the cluster sets it off too.

    Parameters
    ----------
    fit, clusters
        As in `ghl_test`. A GEE fit, or one with clustered standard errors, has its own clusters.

    Returns
    -------
    GofResult
        Its `table` has each cluster's size and standardised residual.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> fit = smf.ols("invest ~ value + capital", data).fit()
    >>> round(ghlsim.dependence_test(fit, clusters=data.firm).statistic, 1)
    29.6
    """
    return result_of(
        Dependence(), fit, dispersion=None, bootstrap=0, rng=None, clusters=clusters, robust=None
    )
