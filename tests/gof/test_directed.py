"""The directed tests against reference values, statsmodels and literal formulas."""

import json
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from models import (
    PAIRS,
    PARAMETERS,
    assert_identical,
    assert_same,
    glm,
    may_warn,
    run,
    setting,
    simulate,
)
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan

import ghlsim

# These are about the numbers, on samples too small for some of the asymptotic laws.
pytestmark = may_warn("Use bootstrap")
DIRECTED = [
    "link",
    "terms",
    "dispersion",
    "variance",
    "zeros",
    "stukel",
    "osius_rojek",
    "sum_of_squares",
]
families = sm.families


def computed(fit, tests=DIRECTED, **options):
    return ghlsim.gof_tests(fit, tests=tests, **options).set_index("test").dropna(subset="pvalue")


def shipped(name):
    return getattr(sm.datasets, name).load_pandas().data


# From an independent implementation, in part confirmed by R's statmod and rms.
REFERENCE = [
    (
        lambda path: smf.logit("vote ~ age + educ + selfLR", shipped("anes96")).fit(disp=0),
        {
            "link": 0.011882,
            "terms": 13.3436,
            "stukel": 4.16602,
            "sum_of_squares": -1.354718,
        },
    ),
    (
        lambda path: smf.ols("foodexp ~ income", shipped("engel")).fit(),
        {"link": 50.47685, "variance": 109.26273},
    ),
    (
        lambda path: smf.glm(
            "foodexp ~ np.log(income)",
            shipped("engel"),
            family=families.Gamma(families.links.Log()),
        ).fit(),
        {"link": 4.79049, "variance": 12.43176},
    ),
    (
        lambda path: smf.poisson("Sat ~ Width", pd.read_csv(path("HorseshoeCrabs.csv"))).fit(
            disp=0
        ),
        {"link": 8.52901, "dispersion": 17.91195, "zeros": 15.97504},
    ),
    (
        lambda path: smf.glm(
            "Q('O.ring') + I(Number - Q('O.ring')) ~ Temp",
            pd.read_csv(path("challenger.csv")),
            family=families.Binomial(),
        ).fit(),
        {"link": 0.53857, "dispersion": 1.1889},
    ),
]


@pytest.mark.parametrize("make, expected", REFERENCE)
def test_reference_values(real_data, make, expected):
    ours = computed(make(real_data))["statistic"][list(expected)]
    assert ours.to_dict() == pytest.approx(expected, abs=6e-6, rel=3e-6)


def test_the_textbooks_osius_rojek():
    fit = smf.logit("vote ~ age + educ + selfLR", shipped("anes96")).fit(disp=0)
    result = ghlsim.osius_rojek_test(fit, centre="textbook")
    assert result.statistic == pytest.approx(3.65176, rel=1e-5) and "textbook" in result.method


def test_statsmodels_own_tests():
    y, X = simulate("negative_binomial", n=300)
    poisson = glm(y, X)
    theirs = poisson.score_test(exog_extra=np.log(poisson.mu)[:, None] ** 2)
    assert ghlsim.link_test(poisson).statistic == pytest.approx(np.ravel(theirs[0])[0])
    zeros = sm.Poisson(y, X).fit(disp=0).get_diagnostic().test_poisson_zeroinflation(method="prob")
    assert ghlsim.zeros_test(poisson).statistic == pytest.approx(zeros.statistic)
    normal = sm.OLS(y, X).fit()
    koenker = het_breuschpagan(normal.resid, sm.add_constant(normal.fittedvalues))
    result = ghlsim.variance_test(normal)
    assert (result.statistic, result.pvalue) == pytest.approx(koenker[:2])


def assert_literal(fit, expected_tests):
    table, literal = computed(fit), oracles.directed(fit)
    assert set(table.index) == set(expected_tests)
    for name in table.index.drop(
        ["sum_of_squares"] * bool(np.max(fit.model.n_trials) > 1), errors="ignore"
    ):
        assert tuple(table.loc[name, ["statistic", "pvalue"]]) == pytest.approx(
            literal[name](), rel=2e-5
        ), name


@pytest.mark.slow
@pytest.mark.parametrize("family, link", PAIRS)
@pytest.mark.parametrize("extras", ["none", "offset", "weights", "no intercept"])
def test_literal_formulas(family, link, extras):
    y, X = simulate(family, link, 120)
    data = {}
    if extras == "offset":
        data["offset"] = np.linspace(0, 0.01, 120)
    elif extras == "weights" and family == "binomial":
        trials = np.arange(120) % 5 + 1
        y = np.random.default_rng(0).binomial(trials, 0.5 + X[:, 1] / 5)
        y = np.c_[y, trials - y]
    elif extras == "weights":
        data["var_weights"] = np.arange(120) % 3 + 1.0
    elif extras == "no intercept":
        X = X * [0, 1, 1] + np.c_[1 + X[:, 1] ** 3 / 5, np.zeros((120, 2))]
    applies = {
        "binomial": [
            "osius_rojek",
            "sum_of_squares",
            *["stukel"] * (link == "logit"),
            *["dispersion"] * (y.ndim > 1),
        ],
        "poisson": ["dispersion", "zeros"],
        "negative_binomial": ["dispersion", "zeros"],
    }
    assert_literal(
        glm(y, X, family, link, **data), ["link", "terms", *applies.get(family, ["variance"])]
    )


def test_a_known_dispersion_and_many_zeros():
    y, X = simulate("gamma", n=90)
    assert computed(glm(y, X, "gamma"), dispersion=0.2).index.tolist() == [
        "link",
        "terms",
        "dispersion",
    ]
    assert_literal(glm(y, X, "gamma", scale=0.2), ["link", "terms", "dispersion"])
    assert_literal(glm(y // 5, X), ["link", "terms", "dispersion", "zeros"])


@pytest.mark.parametrize("columns", [6, 30, 31])
def test_terms_skips_what_the_model_spans(columns):
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(150, columns)))
    X[:, 1:3], X[:, 4] = np.eye(3)[np.arange(150) % 3, 1:], X[:, 3] ** 2
    fit = glm(rng.poisson(np.exp(1 + X[:, 5] * X[:, 6] / 3)), X)
    result = ghlsim.terms_test(fit)
    assert (result.statistic, result.pvalue) == pytest.approx(oracles.directed(fit)["terms"]())
    assert (
        f"of {columns - 3 if columns > 30 else columns * (columns + 1) // 2 - 4} " in result.method
    )
    assert ("x5 × x6 would improve" in result.finding) == (columns <= 30)


@pytest.mark.slow
@given(st.sampled_from(PAIRS), st.integers(0, 999), st.floats(-5, 5), st.floats(-1e3, 1e3))
@may_warn("look like sampling weights")
def test_row_order_units_and_frequencies(pair, seed, log_scale, shift):
    y, X = simulate(*pair, n=150, seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(y))
    rows = np.argsort(y).repeat(counts[np.argsort(y)])
    fit = glm(y, X, *pair, freq_weights=counts)
    changed = (X[rows] + [0, shift, 0]) * [1, 1, 10**log_scale]
    coefficients = np.linalg.lstsq(changed, X[rows] @ fit.params)[0]
    other = ghlsim.from_arrays(
        y[rows], changed, coefficients, family=pair[0], link=pair[1], **PARAMETERS.get(pair[0], {})
    )
    assert_same(fit, other, tests=computed(fit, [*DIRECTED, "combined"]).index)


def test_trials_against_binary_rows():
    y, X = simulate("binomial", "logit", 400, ties=True)
    patterns, which, trials = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    which = which.ravel()  # numpy 2.0.0 gives it two dimensions
    grouped = glm(
        np.c_[np.bincount(which, y), trials - np.bincount(which, y)], patterns, "binomial", "logit"
    )
    assert_same(
        glm(y, X, "binomial", "logit"), grouped, ["link", "terms", "stukel", "sum_of_squares"]
    )


@pytest.mark.parametrize("family, link", [("gaussian", "identity"), ("gamma", "log")])
def test_the_variance_band_holds_95_percent_of_a_bins_mean(family, link):
    fit = glm(*simulate(family, link, 400), family, link)
    table = ghlsim.variance_test(fit).table
    size = (100_000, 400 // len(table))
    rng = np.random.default_rng(0)
    if family == "gaussian":
        residuals = rng.normal(size=size)
    else:
        residuals = (rng.gamma(1 / fit.scale, fit.scale, size) - 1) / np.sqrt(fit.scale)
    means = (residuals**2).mean(axis=1)
    for low, high in table[["low", "high"]].to_numpy():
        assert np.mean((low < means) & (means < high)) == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("bootstrap", [0, 99])
def test_combined_is_simes(bootstrap):
    fit = glm(*simulate(n=150))
    parts = ["ghl", "link", "terms", "dispersion", "zeros"]
    pvalues = computed(fit, parts, bootstrap=bootstrap, rng=1)["pvalue"]
    result = ghlsim.combined_test(fit, bootstrap=bootstrap, rng=1)
    assert result.pvalue == pytest.approx(stats.false_discovery_control(pvalues).min())
    assert result.table["test"].tolist() == parts


@pytest.mark.parametrize(
    "test, family, words",
    [
        ("dispersion", "binomial", "binary"),
        ("dispersion", "gamma", "Use the variance test"),
        ("variance", "poisson", "Use the dispersion test"),
        ("zeros", "gamma", "counts, not gamma"),
        ("stukel", "poisson", "logit link"),
        ("osius_rojek", "poisson", "binomial family"),
        ("sum_of_squares", "poisson", "binomial family"),
    ],
)
def test_a_test_that_does_not_apply_says_why(test, family, words):
    link = "logit" if family == "binomial" else "log"
    with pytest.raises(ghlsim.InfeasibleTestError, match=words):
        getattr(ghlsim, f"{test}_test")(glm(*simulate(family, link), family, link))


def test_a_single_factor_leaves_nothing_of_the_mean_to_test():
    y, _ = simulate("binomial", "logit", 120)
    fit = glm(y, sm.add_constant(np.eye(4)[np.arange(120) % 4, 1:]), "binomial", "logit")
    assert computed(fit, [*DIRECTED, "combined"]).empty


@pytest.mark.parametrize(
    "family, link", [("binomial", "logit"), ("poisson", "log"), ("gamma", "log")]
)
@may_warn("look like sampling weights")
def test_each_bootstraps_prints_and_plots(family, link):
    fit = glm(*simulate(family, link, 150), family, link, freq_weights=np.tile([1, 2, 60], 50))
    for name, row in computed(fit, [*DIRECTED, "combined"], bootstrap=19, rng=0).iterrows():
        result = getattr(ghlsim, f"{name}_test")(fit, bootstrap=19, rng=0)
        assert (result.pvalue, result.bootstrap) == (row["pvalue"], 19)
        assert "nan" not in str(result) and result.plot().get_xlabel()
        plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, tests",
    [
        ({}, ["link", "terms", "dispersion", "zeros", "combined"]),
        (
            {"fit": {"terms": ["x", "b"], "family": "negative_binomial", "alpha": "estimated"}},
            ["terms", "variance", "zeros"],
        ),
        (
            {
                "mean": "expit(x)",
                "response": {"dist": "binomial"},
                "fit": {"terms": ["x"], "family": "binomial"},
            },
            ["stukel", "osius_rojek", "sum_of_squares"],
        ),
    ],
)
def test_studies_give_each_replicates_own_result(cli, changes, tests):
    covariates = {"x": {"dist": "normal"}, "b": {"dist": "bernoulli", "p": 0.03}}
    study = setting(n=60, covariates=covariates, tests=tests, **changes)
    result = run(study, replicates=12)
    assert_identical(
        run(study, replicates=12, chunk_size=1, name="singly").replicates, result.replicates
    )
    cli("replay", result.folder, "--replicate", 3, "--output", "one.csv")
    fit = study["fit"]
    flags = ["--family", fit["family"], "--tests", ",".join(tests), "--bootstrap", 0, "--json"]
    rows = json.loads(cli("check", "one.csv", "y ~ " + " + ".join(fit["terms"]), *flags))["tests"]
    stored = result.replicates.query("replicate == 3")["pvalue"]
    assert [row["pvalue"] for row in rows] == pytest.approx(stored.tolist(), rel=1e-5)


def test_terms_never_holds_all_its_products():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(20_000, 30)))
    fit = sm.OLS(X[:, 1] + rng.normal(size=20_000), X).fit()
    ghlsim.terms_test(fit)  # compiling allocates too
    tracemalloc.start()
    ghlsim.terms_test(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7 * X.nbytes  # the products would take 15 times X


def test_simes_rule_counts_only_the_parts_that_have_a_result():
    # With a single factor, the tests of the mean have nothing to test.
    rng = np.random.default_rng(0)
    X = np.eye(3)[np.arange(90) % 3]
    result = ghlsim.combined_test(glm(rng.poisson(X @ [1.0, 2, 3]), X))
    assert result.table["test"].tolist() == ["dispersion", "zeros"]
    low, high = np.sort(result.table["asymptotic_pvalue"])
    assert result.pvalue == pytest.approx(min(2 * low, high))


@pytest.mark.parametrize("mean, is_poisson", [(3.4, True), (2.8, False)])
def test_under_five_expected_zeros_get_the_poisson_law(mean, is_poisson):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(120), rng.uniform(-1, 1, 120)])
    fit = glm(rng.poisson(mean, 120), X)
    expected = np.exp(-fit.mu).sum()
    assert 2 < expected < 9 and (expected < 5) == is_poisson
    zeros = (fit.model.endog == 0).sum()
    tails = stats.poisson.cdf(zeros, expected), stats.poisson.sf(zeros - 1, expected)
    assert np.isclose(ghlsim.zeros_test(fit).pvalue, min(2 * min(tails), 1)) == is_poisson
