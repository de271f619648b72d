"""scikit-learn's and glum's estimators."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution, TweedieDistribution
from models import assert_same, glm, simulate
from scipy import sparse
from sklearn import linear_model as linear
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

import ghlsim
from ghlsim import GhlsimError, from_estimator

pytestmark = pytest.mark.filterwarnings("ignore:Input array is not contiguous")  # from glum
UNPENALISED = [
    (linear.LogisticRegression(C=np.inf), "binomial", "logit"),
    (linear.LogisticRegression(C=1e9, solver="newton-cholesky"), "binomial", "logit"),
    (linear.PoissonRegressor(alpha=0), "poisson", "log"),
    (linear.GammaRegressor(alpha=0), "gamma", "log"),
    (linear.TweedieRegressor(alpha=0, power=1.5), "tweedie", "log"),
    (linear.TweedieRegressor(alpha=0), "gaussian", "identity"),
    (linear.TweedieRegressor(alpha=0, power=3), "inverse_gaussian", "log"),
    (linear.LinearRegression(), "gaussian", "identity"),
    (GeneralizedLinearRegressor(), "gaussian", "identity"),
    (GeneralizedLinearRegressor(family="poisson"), "poisson", "log"),
    (GeneralizedLinearRegressor(family="binomial", link="cloglog"), "binomial", "cloglog"),
    (GeneralizedLinearRegressor(family=TweedieDistribution(1.5)), "tweedie", "log"),
    (
        GeneralizedLinearRegressor(family=NegativeBinomialDistribution(0.3)),
        "negative_binomial",
        "log",
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("estimator, family, link", UNPENALISED)
@pytest.mark.parametrize("weighted", [False, True])
def test_an_unpenalised_fit_gives_statsmodels_result(estimator, family, link, weighted):
    y, X = simulate(family, link, 300)
    kind, weights = (
        ("freq_weights", [1, 2, 4]) if family == "binomial" else ("var_weights", [1, 1.5, 4])
    )
    w = np.tile(weights, 100) if weighted else None
    estimator.fit(X[:, 1:], y, sample_weight=w)
    assert_same(from_estimator(estimator, X[:, 1:], y, w), glm(y, X, family, link, **{kind: w}))


@pytest.mark.slow
def test_many_rows_at_the_default_tolerance():
    y, X = simulate("binomial", "logit", 400_000, 3)
    fit = sm.Logit(y, X).fit(disp=0)
    estimator = linear.LogisticRegression(C=np.inf).fit(X[:, 1:], y)
    found = ghlsim.ghl_test(from_estimator(estimator, X[:, 1:], y))
    assert found.statistic == pytest.approx(ghlsim.ghl_test(fit).statistic)

    X[:, 3] = X[:, 1] + X[:, 3] / 400  # the solver stops before it tells these apart
    estimator.fit(X[:, 1:], y)
    with pytest.raises(GhlsimError, match="newton-cholesky"):
        from_estimator(estimator, X[:, 1:], y)


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1, 1e4])
def test_a_fit_that_is_not_the_maximum_is_refused_in_any_units(unit):
    y, X = simulate(n=400)
    features, rates = X[:, 1:], y * unit
    stopped = linear.PoissonRegressor(alpha=0).fit(features, rates)
    stopped.coef_[:], stopped.intercept_ = 0, np.log(rates.mean())
    with pytest.raises(GhlsimError, match="tol=1e-12"):
        from_estimator(stopped, features, rates)
    stopped.set_params(solver="newton-cholesky", tol=1e-12).fit(features, rates)
    slopes = from_estimator(stopped, features, rates).fits.coefficients[0, 1:]
    assert slopes == pytest.approx(glm(y, X).params[1:])

    reversed_x = -features * np.sign(slopes)
    constrained = linear.LinearRegression(positive=True).fit(reversed_x, rates)
    with pytest.raises(GhlsimError, match="positive=False"):
        from_estimator(constrained, reversed_x, rates)


def test_pipelines_of_any_shape_and_sparse_coefficients():
    y, X = simulate("binomial", "logit", 300)

    def logistic():
        return linear.LogisticRegression(C=np.inf)

    for estimator in [
        make_pipeline("passthrough", logistic()),
        make_pipeline(StandardScaler(), "passthrough", logistic()),
        make_pipeline(make_pipeline(StandardScaler()), make_pipeline(StandardScaler(), logistic())),
    ]:
        model = from_estimator(estimator.fit(X[:, 1:], y), X[:, 1:], y)
        assert_same(model, glm(y, X, "binomial", "logit"), ["ghl", "link"])
    sparsified = logistic().fit(X[:, 1:], y).sparsify()
    assert_same(from_estimator(sparsified, X[:, 1:], y), glm(y, X, "binomial", "logit"), ["ghl"])


def test_a_target_encoder_is_named_as_the_cause():
    X, y = frame()
    steps = make_column_transformer((TargetEncoder(), ["site"]), remainder="passthrough")
    pipeline = make_pipeline(steps, linear.LogisticRegression(C=np.inf)).fit(X[::2], y[::2])
    with pytest.raises(GhlsimError, match=r"TargetEncoder.*held_out=True"):
        from_estimator(pipeline, X[::2], y[::2])
    assert "held-out" in str(from_estimator(pipeline, X[1::2], y[1::2], held_out=True))


def frame():
    y, X = simulate("binomial", "logit", 400)
    site = pd.Categorical(np.array(["a", "b", "c", "d"]).repeat(100))
    return pd.DataFrame({"x": X[:, 1], "z": X[:, 2], "site": site}), pd.Series(y, name="y")


def test_a_pipeline_keeps_its_names_and_names_the_event():
    X, y = frame()
    labels = y.map({0: "alive", 1: "dead"}).rename("fate")
    steps = make_column_transformer(
        (OneHotEncoder(drop="first"), ["site"]), remainder=StandardScaler(), sparse_threshold=1
    )
    pipeline = make_pipeline(steps, linear.LogisticRegression(C=np.inf)).fit(X, labels)
    model = from_estimator(pipeline, X, labels)
    assert "the event is fate = dead" in str(model) and "remainder__x" in model.columns
    assert_same(
        model, smf.logit("y ~ x + z + site", X.assign(y=y)).fit(disp=0), ["ghl", "link", "terms"]
    )


@pytest.mark.parametrize("options", [{}, {"formula": "x + z + site"}])
def test_glum_with_factors(options):
    X, y = frame()
    estimator = GeneralizedLinearRegressor(family="binomial", drop_first=True, **options).fit(X, y)
    model = from_estimator(estimator, X, y)
    assert model.columns[:4] == ("Intercept", "x", "z", "site[b]")
    assert_same(
        model, smf.logit("y ~ x + z + site", X.assign(y=y)).fit(disp=0), ["ghl", "link", "terms"]
    )


@pytest.mark.parametrize("convert", [sparse.csr_array, pl.DataFrame, np.ndarray.tolist])
def test_other_kinds_of_x_and_no_intercept(convert):
    y, X = simulate(n=200)
    estimator = linear.PoissonRegressor(alpha=0, fit_intercept=False).fit(convert(X), y)
    assert_same(from_estimator(estimator, convert(X), y), glm(y, X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator, remedy, change",
    [
        (linear.LogisticRegression(C=1), "C=numpy.inf", {"C": np.inf}),
        (
            linear.LogisticRegression(C=np.inf, class_weight="balanced"),
            "class_weight=None",
            {"class_weight": None},
        ),
        (linear.PoissonRegressor(), "alpha=0", {"alpha": 0}),
        (GeneralizedLinearRegressor(family="poisson", alpha=0.1), "alpha=0", {"alpha": 0}),
    ],
)
def test_a_penalised_fit_is_refused_on_its_own_rows_only(estimator, remedy, change):
    pair = ("binomial", "logit") if hasattr(estimator, "C") else ("poisson", "log")
    (y, X), (new_y, new_X) = (simulate(*pair, 300, seed=seed) for seed in (0, 1))
    estimator.fit(X[:, 1:], y)
    with pytest.raises(ghlsim.InfeasibleTestError, match=f"{remedy}.*held_out=True"):
        from_estimator(estimator, X[:, 1:], y)
    mean = (
        estimator.predict_proba(new_X[:, 1:])
        if hasattr(estimator, "C")
        else estimator.predict(new_X[:, 1:])
    )
    predictions = ghlsim.from_predictions(new_y, mean, family=pair[0], held_out=True)
    assert_same(
        from_estimator(estimator, new_X[:, 1:], new_y, held_out=True), predictions, ["ghl", "link"]
    )
    estimator.set_params(**change).fit(X[:, 1:], y)
    assert_same(from_estimator(estimator, X[:, 1:], y), glm(y, X, *pair))
    with pytest.raises(GhlsimError, match="rows are new, give held_out=True"):
        from_estimator(estimator, new_X[:, 1:], new_y)


@pytest.mark.slow
def test_boosted_trees():
    (y, X), (new_y, new_X) = (simulate("binomial", "logit", 500, seed=seed) for seed in (0, 1))
    trees = HistGradientBoostingClassifier(max_iter=60).fit(X, y)
    found = ghlsim.diagnose(from_estimator(trees, new_X, new_y, held_out=True))
    assert found.suspect == "link" and found.calibration.loc["slope", "high"] < 1  # they overfit
    with pytest.raises(GhlsimError, match="not a plain GLM"):
        from_estimator(trees, X, y)
    with pytest.raises(GhlsimError, match="from_predictions"):
        from_estimator(HistGradientBoostingRegressor(max_iter=2).fit(X, y), X, y, held_out=True)


def test_mistakes():
    y, X = simulate("binomial", "logit", 90)
    logistic = linear.LogisticRegression(C=np.inf).fit(X[:, 1:], y)
    wide = sparse.csr_array((90, 3000))
    for words, arguments in {
        "not fitted": (linear.LinearRegression(), X, y),
        "expected a fitted estimator": (glm(y, X).params, X, y),
        "cannot predict from this X": (logistic, X, y),
        "classifier's classes are": (logistic, X[:, 1:], y + 1),
        "3 classes": (linear.LogisticRegression().fit(X, np.arange(90) % 3), X, y),
        "several responses": (linear.LinearRegression().fit(X, np.c_[y, y]), X, y),
        "sample_weight that it was fitted with": (logistic, X[:, 1:], y, 1 + 3 * y),
        "2,000 columns": (linear.LinearRegression().fit(wide, y), wide, y),
    }.items():
        with pytest.raises(GhlsimError, match=words):
            from_estimator(*arguments)
    with pytest.raises(GhlsimError, match="from_estimator"):
        ghlsim.diagnose(logistic)


def test_the_default_logistic_regression_gets_the_advice_for_this_version():
    y, X = simulate("binomial", "logit", 300)
    estimator = linear.LogisticRegression().fit(X[:, 1:], y)
    has_alpha = "alpha" in estimator.get_params()
    with pytest.raises(GhlsimError, match="alpha=0" if has_alpha else r"C=numpy\.inf"):
        from_estimator(estimator, X[:, 1:], y)
    estimator.set_params(**({"alpha": 0} if has_alpha else {"C": np.inf})).fit(X[:, 1:], y)
    assert_same(from_estimator(estimator, X[:, 1:], y), glm(y, X, "binomial", "logit"), ["ghl"])


def test_glums_offset_is_given_or_warned_of():
    glum = pytest.importorskip("glum")
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(600, 2)), rng.uniform(0, 2, 600)
    y = rng.poisson(np.exp(0.3 * X[:, 0] + offset))
    old, new = slice(300), slice(300, None)
    estimator = glum.GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-10)
    estimator.fit(X[old], y[old], offset=offset[old])
    fit = sm.GLM(y[old], sm.add_constant(X[old]), sm.families.Poisson(), offset=offset[old]).fit()

    own = ghlsim.from_estimator(estimator, X[old], y[old], offset=offset[old])
    assert ghlsim.ghl_test(own).pvalue == pytest.approx(ghlsim.ghl_test(fit).pvalue, rel=1e-5)
    means = fit.predict(sm.add_constant(X[new]), offset=offset[new])
    expected = ghlsim.from_predictions(y[new], means, family="poisson", held_out=True)
    given = ghlsim.from_estimator(estimator, X[new], y[new], held_out=True, offset=offset[new])
    assert ghlsim.ghl_test(given).pvalue == pytest.approx(
        ghlsim.ghl_test(expected).pvalue, rel=1e-5
    )
    with pytest.warns(ghlsim.GofWarning, match="give these rows' as offset"):
        ghlsim.ghl_test(ghlsim.from_estimator(estimator, X[new], y[new], held_out=True))
    ghlsim.ghl_test(ghlsim.from_estimator(estimator, X[new], y[new], held_out=True, offset=0))
