"""Whatever a formula or filter says has its effect, or is refused."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from ghlsim.data.frame.model_frame import fit_file
from ghlsim.data.frame.model_spec import ModelSpec

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(5, 200),
        "x": rng.uniform(1, 3, 200).round(3),
        "t": rng.integers(20, 30, 200),
        "g": rng.choice(["North", "NA", "South"], 200),
        "h": rng.choice([1, 2, 10], 200),
        "smoker": rng.random(200) < 0.4,
    }
)
PLAIN = DATA.replace("NA", "East")


@pytest.fixture
def fitted(cli):
    def run(formula, *flags, family="poisson", data=PLAIN):
        data.to_csv("data.csv", index=False)
        model = ["data.csv", formula, "--family", family, "--tests", "ghl", "--bootstrap", "0"]
        return json.loads(cli("check", *model, "--json", *flags))

    return run


@pytest.fixture
def refusal(cli_error):
    def run(formula, *flags, family="poisson", data=PLAIN):
        data.to_csv("data.csv", index=False)
        return cli_error("check", "data.csv", formula, "--family", family, *flags)

    return run


def estimates(formula, data=PLAIN, family=None, **more):
    fit = smf.glm(formula, data, family=family or sm.families.Poisson(), **more).fit(tol=1e-12)
    return pytest.approx(list(fit.params), rel=1e-5, abs=1e-7)


ATOMS = ["x", "g", "C(h)", "smoker", "I(x ** 2)", "center(t)", "C(h, Sum)", "bs(t, df=3)"]


@pytest.mark.slow
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(ATOMS), min_size=3, max_size=3, unique=True),
    st.sampled_from(
        ["{} + {} * {}", "({} + {}):{}", "{} / {} + {}", "({} + {} + {})**2", "{}:{} + {}"]
    ),
    st.sampled_from(["", " - 1"]),
)
def test_terms_have_patsys_columns_and_names(tmp_path, atoms, pattern, intercept):
    terms = pattern.format(*atoms) + intercept
    theirs = patsy.dmatrix(terms, PLAIN, return_type="dataframe")
    assume(np.linalg.matrix_rank(theirs) == theirs.shape[1])
    PLAIN.to_csv("data.csv")
    model, _ = fit_file(tmp_path / "data.csv", ModelSpec("gaussian", f"y ~ {terms}"))
    assert [x.replace(" ", "") for x in model.columns] == [x.replace(" ", "") for x in theirs]
    np.testing.assert_allclose(model.fits.data.design[0].T, theirs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ours, theirs",
    [
        ("y ~ .", "y ~ x + t + g + h + smoker"),
        ("y ~ . - h - g", "y ~ x + t + smoker"),
        ("y ~ x + I(x^2)", "y ~ x + I(x**2)"),
        ("y ~ I(x^2 + t)", "y ~ I(x**2 + t)"),
        ("y ~ poly(x, 2, raw = TRUE)", "y ~ x + I(x**2)"),
        ("y ~ factor(h) + log(x, 2)", "y ~ C(h) + np.log2(x)"),
        ("y ~ I(x / sd(x)) + I(t > median(t))", "y ~ I(x / x.std()) + I(t > t.median())"),
        ("y ~ scale(x, scale = F) + as.numeric(smoker)", "y ~ center(x) + I(1 * smoker)"),
        ("y ~ x + factor(h, labels = c('u', 'v', 'a'))", "y ~ x + C(h)"),
        ("y ~ x + I(h %in% 1:2)", "y ~ x + I(h < 3)"),
        ("y ~ t + cut(x, 3)", "y ~ t + pd.cut(x, 3)"),
        ("y ~ x + cut(t, c(20, 25, Inf), right = FALSE)", "y ~ x + I(t >= 25)"),
        ("y ~ x + cut(t, c(20, 25, 29), include.lowest = T)", "y ~ x + I(t > 25)"),
        ("y ~ maximum(x, h, 2.5)", "y ~ np.maximum(np.maximum(x, h), 2.5)"),
    ],
)
def test_what_r_users_type(fitted, ours, theirs):
    assert list(fitted(ours)["coefficients"].values()) == estimates(theirs)


def test_poly_is_orthonormal(fitted):
    data = pd.DataFrame({"x": np.tile([1, 2, 3, 4], 10), "y": PLAIN["y"][:40]})
    data["a"], data["b"] = np.tile([[-3, -1, 1, 3], [1, -1, -1, 1]], 10) / np.sqrt([[200], [40]])
    found = fitted("y ~ poly(x, 2)", "--groups", "4", data=data)["coefficients"]
    assert list(found.values()) == estimates("y ~ a + b", data)


def test_offsets_and_two_column_responses(fitted):
    found = fitted("y ~ x + offset(log(t))")["coefficients"]
    assert list(found.values()) == estimates("y ~ x", offset=np.log(PLAIN["t"]))
    found = fitted("cbind(y, t - y) ~ x", family="binomial")["coefficients"]
    assert list(found.values()) == estimates("y + I(t - y) ~ x", family=sm.families.Binomial())


@pytest.mark.parametrize(
    "formula, words",
    [
        *((f"y ~ t + {x}", "I(") for x in ("log(x)**2", "center(x)^2", "(x-1)**2", "x*x", "x:x")),
        ("y ~ log(x, t)", "base"),
        ("y ~ exp(x, t)", "exp"),
        ("y ~ poly(x, t)", "one column"),
        ("y ~ poly(x, 2, 3)", "poly"),
        ("y ~ x t", "+"),
        ("y ~ cut(t, c(20, 25, 29))", "-Inf"),
        ("y ~ scale(x, center = 2)", "TRUE or FALSE"),
        ("y ~ I(h %in% -1:2)", "c(1, 2, 3)"),
        ("y ~ factor(h, labels = c('a', 'b'))", "3 different labels"),
        ("y ~ i.g", "C(g)"),
        ("y ~ ib2.h", "C(h, Treatment(2))"),
        ("y ~ c.x#c.x", "I(x^2)"),
    ],
)
def test_a_term_never_vanishes(refusal, formula, words):
    assert words in refusal(formula)


@pytest.mark.parametrize(
    "where, kept",
    [
        ("smoker != True", "not smoker"),
        ("smoker != 1", "not smoker"),
        ("smoker == TRUE && x > 1.5", "smoker and x > 1.5"),
        ("!smoker | g == 'North'", "not smoker or g == 'North'"),
        ("h in [1, 10]", "h != 2"),
    ],
)
def test_filters(fitted, where, kept):
    found = fitted("y ~ x", "--where", where)["coefficients"]
    assert list(found.values()) == estimates("y ~ x", PLAIN.query(kept))


def test_a_level_that_does_not_exist_is_refused_with_those_that_do(refusal):
    message = refusal("y ~ x", "--where", "g != 'north'")
    assert all(level in message for level in ("East", "North", "South"))


def test_removing_an_absent_term_gets_a_note(fitted):
    assert "- t has no effect" in fitted("y ~ x - t")["data"]["notes"][0]


def test_marks_of_missing_values_are_accounted_for(fitted):
    assert "-999" in str(fitted("y ~ x", "--missing", "-999")["data"]["notes"])
    notes = fitted("y ~ x + g", data=DATA.replace("NA", "?"))["data"]["notes"]
    assert "--missing '?'" in " ".join(notes)
    kept = fitted("y ~ x + g", "--not-missing", "NA", data=DATA)["coefficients"]
    assert list(kept.values()) == estimates("y ~ x + g", DATA)


@pytest.mark.parametrize(
    "values", [("20 mg", "40 mg"), ("02jan2020", "03jan2020"), ("1:15", "2:30")]
)
def test_quantities_are_not_taken_for_factors(refusal, values):
    assert "C(g)" in refusal("y ~ x + g", data=PLAIN.assign(g=np.resize(values, 200)))


def test_a_mistyped_level_is_named_as_the_cause_of_separation(refusal):
    data = PLAIN.copy()
    data.loc[8, "g"] = "Nroth"
    message = refusal("smoker ~ x + g", family="binomial", data=data)
    assert "Nroth" in message and "row 10" in message


def test_the_advice_for_proportions_with_trials_gives_the_fit_of_the_counts(fitted, refusal):
    data = PLAIN.assign(p=PLAIN["y"] / PLAIN["t"])
    assert "I(round(p * t))" in refusal("p ~ x", "--trials", "t", family="binomial", data=data)
    found = fitted("I(round(p * t)) ~ x", "--trials", "t", family="binomial", data=data)[
        "coefficients"
    ]
    assert list(found.values()) == estimates("y + I(t - y) ~ x", family=sm.families.Binomial())


@pytest.mark.slow
def test_the_column_limit_is_met_before_the_design_is_built(refusal, fitted):
    ids = pd.DataFrame({name: rng.permutation(200) for name in "yabc"})
    assert "500 columns" in refusal("y ~ C(a) * C(b) * C(c)", data=ids)
    wide = pd.DataFrame(rng.normal(size=(700, 496)).round(2)).add_prefix("x")
    formula = "x0 ~ " + " + ".join(wide.columns[1:])
    assert len(fitted(formula, family="normal", data=wide)["coefficients"]) == 496


@pytest.mark.parametrize(
    "terms, words",
    [
        (":".join(f"I(x > {1 + k / 10})" for k in range(1, 16)), "500 columns"),
        ("bs(x, df=100000)", "500 columns"),
        ("cr(x, df=100000)", "500 columns"),
        ("bs(x, degree=100000)", "degree"),
        ("te(cr(x, df=30), cr(x + t, df=30))", "500 columns"),
        (" + ".join(f"bs(x + {k}, df=100)" for k in range(300)), "500 columns"),
        ("(" * 200 + "x" + ")" * 200, "nested 40 deep"),
        ("I(" + "-" * 5000 + "x)", "operators"),
        ("I(x %in% 1:1000000000)", "1,000"),
    ],
    ids=range(9),
)
def test_limits_come_before_the_work(refusal, monkeypatch, terms, words):
    def design_matrix_builders(*arguments, **options):
        pytest.fail("the work was started")

    monkeypatch.setattr(patsy, "design_matrix_builders", design_matrix_builders)
    assert words in refusal(f"y ~ {terms}")
