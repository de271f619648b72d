"""Remedies: that they are the right ones, and that each runs as it is printed."""

import json
import pickle
import re
import shlex

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.special import expit

import ghlsim
from ghlsim.glm.estimates.likelihood import log_likelihoods, summaries_of
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.remedies import search
from ghlsim.gof.remedies.drafts import natural_spline

pytestmark = pytest.mark.filterwarnings("ignore::ghlsim.GofWarning")
LEVEL = 0.001  # so that a mended model is all but sure to pass
LOG = sm.families.links.Log()
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
}


def covariates(rng, n=500):
    return pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.uniform(-2, 2, n),
            "site": rng.choice(["north", "south", "west"], n),
            "dose": rng.uniform(0.2, 10, n),
            "hours": rng.lognormal(0, 0.7, n),
            "ward": rng.permutation(np.arange(n) // 10),
        }
    )


def normal(mean):
    return lambda d, rng: mean(d) + rng.normal(size=len(d))


def counts(factor):
    return lambda d, rng: rng.poisson(np.exp(1 + 0.3 * d.a) * factor(d, rng))


def wins(chance):
    return lambda d, rng: rng.binomial(20, chance(d, rng))


# The terms, the family, how the response is made, and the kinds of the right remedy.
MISFITS = {
    "square": ("a + b", "gaussian", normal(lambda d: d.a + 0.5 * d.b**2), "square"),
    "product": ("a + b", "gaussian", normal(lambda d: d.a + 0.5 * d.a * d.b), "product"),
    "wave": ("a + b", "gaussian", normal(lambda d: d.a + np.sin(2 * d.b)), "spline"),
    "wave past a polynomial": (
        "b + I(b**2)",
        "gaussian",
        normal(lambda d: np.sin(3 * d.b)),
        "spline",
    ),
    "bump past a spline": (
        "bs(b, df=4)",
        "gaussian",
        normal(lambda d: 4 * np.exp(-8 * d.b**2)),
        "spline",
    ),
    "slopes by site": (
        "a + C(site)",
        "gaussian",
        normal(lambda d: d.a * (d.site == "west")),
        "product",
    ),
    "no intercept": ("0 + site + b", "gaussian", normal(lambda d: np.sin(2 * d.b)), "spline"),
    "log in a product": (
        "dose * site",
        "gaussian",
        normal(lambda d: np.log(d.dose) * (1 + 2 * (d.site == "west"))),
        "transform",
    ),
    "two faults": (
        "a + b + dose",
        "gaussian",
        normal(lambda d: d.a * d.b + 2 * np.log(d.dose)),
        "transform product",
    ),
    "gamma": ("a", "gaussian", lambda d, rng: rng.gamma(4, np.exp(d.a) / 4), "family"),
    "a run": ("a", "gaussian", normal(lambda d: d.a + 9 * (d.index // 15 == 4)), "rows"),
    "typos": ("a", "poisson", counts(lambda d, rng: 1 + 30 * d.index.isin([5, 77])), "rows"),
    "exposure": ("a", "poisson", counts(lambda d, rng: d.hours), "exposure"),
    "overdispersion": ("a", "poisson", counts(lambda d, rng: rng.gamma(3, 1, len(d))), "family"),
    "underdispersion": ("a", "poisson", lambda d, rng: rng.binomial(9, expit(d.a / 9)), "family"),
    "zeros": ("a", "poisson", counts(lambda d, rng: rng.random(len(d)) > 0.3), "zeros"),
    "identity link": (
        "a + b",
        "poisson",
        lambda d, rng: rng.poisson(30 + 5 * d.a + 6 * d.b),
        "link",
    ),
    "clusters": (
        "a",
        "gaussian",
        lambda d, rng: d.a + rng.normal(size=500) + rng.normal(size=50)[d.ward],
        "clusters",
    ),
    "cloglog": (
        "a + b",
        "binomial",
        wins(lambda d, rng: -np.expm1(-np.exp(d.a / 2 + d.b / 2))),
        "link",
    ),
    "beta-binomial": (
        "a",
        "binomial",
        wins(lambda d, rng: rng.beta(4 * expit(d.a), 4 * expit(-d.a))),
        "family",
    ),
}


def example(name):
    rng = np.random.default_rng(0)
    terms, family, response, kinds = MISFITS[name]
    data = covariates(rng)
    data["y"] = response(data, rng)
    data.loc[3, ["a", "b", "dose"]] = np.nan if "bs(" not in terms else 1  # a row that is dropped
    return data, terms, family, tuple(kinds.split())


@pytest.mark.parametrize("name", MISFITS)
def test_the_first_remedy_is_right_and_its_call_gives_its_fit(name):
    table, terms, family, kinds = example(name)
    response = "y + I(20 - y)" if family == "binomial" else "y"
    fit = smf.glm(f"{response} ~ {terms}", table, family=FAMILIES[family]).fit()
    found = ghlsim.diagnose(fit, bootstrap=0, alpha=LEVEL)
    assert found.remedies[0].kinds == kinds
    assert found.remedies[0].call in str(pickle.loads(pickle.dumps(found)))
    for rank, remedy in enumerate(found.remedies):
        theirs = eval(remedy.call.replace(".fit(maxiter", ".fit(disp=0, maxiter"))
        np.testing.assert_allclose(
            theirs.predict(), found.refit(rank).fits.mu[0], rtol=2e-3, atol=1e-6
        )
        again = ghlsim.diagnose(theirs, bootstrap=0, remedies=False)
        if "alpha=" not in remedy.call:  # which is then tested as if it were known
            assert again.pvalue == pytest.approx(remedy.pvalue, rel=0.02)
    last = ghlsim.diagnose(found.refit(0), bootstrap=0, alpha=LEVEL)
    assert last.suspect is None
    assert all(remedy.gain < found.remedies[0].gain / 4 for remedy in last.remedies)
    found.plot(Figure()).savefig("figure.png", dpi=30)


@pytest.mark.parametrize("name", MISFITS)
def test_so_does_its_command(name, cli):
    data, terms, family, kinds = example(name)
    odd_names = {"dose": "dose's", "hours": "time at risk", "ward": "class"}
    for old, new in odd_names.items():
        terms = re.sub(rf"\b{old}\b", f"`{new}`", terms)
    data.rename(columns=odd_names).assign(n=20).to_csv("my data.csv", index=False)
    flags = ["--family", family, "--bootstrap=0", "--missing=-999", "--skip-rows=400"]
    flags += ["--trials", "n"] * (family == "binomial")
    answer = json.loads(cli("check", "my data.csv", f"y ~ {terms}", *flags, "--json"))
    assert tuple(answer["remedies"][0]["kinds"]) == kinds
    for remedy in answer["remedies"]:
        again = json.loads(cli(*shlex.split(remedy["call"])[1:], "--no-remedies", "--json"))
        assert again["diagnosis"]["pvalue"] == pytest.approx(remedy["pvalue"], rel=1e-4)
        assert again["remedies"] == []
    if name == "typos":
        assert answer["remedies"][0]["rows"] == [7, 79]  # the header is line 1


def test_the_gain_is_the_fall_in_aic_less_the_price():
    data, *_ = example("exposure")
    data = data.dropna()[["y", "a", "hours"]]
    before = smf.poisson("y ~ a", data).fit(disp=0)
    after = smf.poisson("y ~ a", data, exposure=data.hours).fit(disp=0)
    remedy = ghlsim.diagnose(before, bootstrap=0).remedies[0]
    assert remedy.gain == pytest.approx(before.aic - after.aic - 3)
    assert (remedy.offset, remedy.family, remedy.link) == ("np.log(hours)", "poisson", "log")


LAWS = {
    "gaussian": (sm.families.Gaussian(), lambda m, s: stats.norm(m, np.sqrt(s))),
    "gamma": (sm.families.Gamma(LOG), lambda m, s: stats.gamma(1 / s, scale=m * s)),
    "inverse": (sm.families.InverseGaussian(LOG), lambda m, s: stats.invgauss(m * s, scale=1 / s)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_likelihood_has_its_dispersion_at_the_maximum(name):
    data = example("gamma")[0].dropna()
    family, law = LAWS[name]
    fit = smf.glm("y ~ a", data, family=family, var_weights=data.hours).fit(tol=1e-12)
    best = optimize.minimize_scalar(
        lambda scale: -law(fit.mu, scale / data.hours).logpdf(data.y).sum(), bounds=(0.01, 20)
    )
    assert summaries_of(as_model(fit).fits)["aic"] == pytest.approx(2 * best.fun + 6, abs=1e-3)


def test_a_quasi_binomial_is_scored_as_a_beta_binomial():
    data = example("beta-binomial")[0].dropna()
    fit = smf.glm("y + I(20 - y) ~ a", data, family=sm.families.Binomial()).fit()
    best = optimize.minimize_scalar(
        lambda k: -stats.betabinom(20, k * fit.mu, k * (1 - fit.mu)).logpmf(data.y).sum(),
        bounds=(1, 50),
    )
    assert log_likelihoods(as_model(fit).fits).sum() == pytest.approx(fit.llf)
    assert log_likelihoods(as_model(fit, "estimated").fits).sum() == pytest.approx(-best.fun)


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), df=st.integers(3, 10))
def test_the_spline_is_patsys(seed, df):
    x = np.random.default_rng(seed).lognormal(size=60).round(1)
    theirs = patsy.cr(x, df=df, constraints="center")
    np.testing.assert_allclose(natural_spline(x, df).T, theirs, atol=1e-9)


@pytest.mark.parametrize(
    "flags, options",
    [
        ([], {}),
        (["--robust"], {"cov_type": "HC0"}),
        (["--clusters", "PID"], {"cov_type": "cluster"}),
    ],
)
def test_check_gives_what_an_analyst_looks_for(cli, flags, options):
    data = sm.datasets.anes96.load_pandas().data
    data.to_csv("data.csv", index=False)
    if "--clusters" in flags:
        options = options | {"cov_kwds": {"groups": data.PID.astype(int)}}
    fit = smf.glm("vote ~ selfLR + educ", data, family=sm.families.Binomial()).fit(**options)
    command = ["check", "data.csv", "vote ~ selfLR + educ", "--family=binomial", "--tests=ghl"]
    answer = json.loads(cli(*command, *flags, "--json"))
    assert answer["standard_errors"] == pytest.approx(fit.bse.to_dict(), rel=1e-5)
    events = data.vote == 1
    pairs = stats.mannwhitneyu(fit.mu[events], fit.mu[~events]).statistic
    assert answer["c_statistic"] == pytest.approx(pairs / events.sum() / (~events).sum())
    assert answer["brier_score"] == pytest.approx(np.mean((data.vote - fit.mu) ** 2))
    assert (answer["deviance"], answer["aic"]) == pytest.approx((fit.deviance, fit.aic))
    assert f"AIC {fit.aic:,.1f}; c statistic" in cli(*command, *flags)


def first_kinds(fit, **options):
    remedies = ghlsim.diagnose(fit, bootstrap=0, **options).remedies
    return remedies[0].kinds if remedies else ()


def test_unused_columns_are_not_hunted_for_covariates():
    rng = np.random.default_rng(0)
    data = covariates(rng).assign(age=rng.integers(30, 70, 500))
    data["y"] = rng.poisson(np.exp(0.3 * data.a) * (data.age / 40) ** 3)
    data = data.sort_values("y").assign(line=range(1, 501))
    assert first_kinds(smf.poisson("y ~ a", data).fit(disp=0)) == ("family",)


def test_a_rating_is_no_grouping():
    data = sm.datasets.anes96.load_pandas().data.query("age >= 30")
    assert "clusters" not in first_kinds(smf.logit("vote ~ age + selfLR", data).fit(disp=0))


def test_rows_that_are_sorted_by_the_response_are_no_run():
    rng = np.random.default_rng(0)
    data = covariates(rng).assign(y=rng.normal(size=500))
    data = data.sort_values("y").iloc[np.r_[200:500, 0:200]]
    assert first_kinds(smf.ols("y ~ a", data).fit()) == ()


def test_a_wild_covariate_gets_no_curve_to_itself():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=150)
    data["y"] = 2 * data.a + rng.normal(size=150)
    data.loc[11, "a"] = 25
    found = ghlsim.diagnose(smf.ols("y ~ a", data).fit(), bootstrap=0)
    assert [remedy.rows for remedy in found.remedies] == [(11,)]
    assert "never simply delete" in " ".join(str(found).split())
    assert "the frame's labels" in str(found)


def test_rows_that_a_remedy_explains_are_not_shown():
    data = sm.datasets.engel.load_pandas().data
    found = ghlsim.diagnose(smf.ols("foodexp ~ income", data).fit(), bootstrap=0)
    assert len(found.rows) == 3 and "Row 137" not in str(found)
    [panel] = [
        ax
        for ax in found.plot(Figure()).axes
        if ax.get_xlabel() == "income" and "data" in ax.get_title()
    ]
    curve = next(line for line in panel.lines if line.get_label() == "First remedy")
    np.testing.assert_allclose(curve.get_ydata()[-1], found.refit(0).fits.mu.max())


def test_a_fit_with_no_formula_takes_its_other_columns_from_data():
    data = example("exposure")[0].dropna()
    fit = sm.Poisson(data.y, sm.add_constant(data[["a"]])).fit(disp=0)
    assert first_kinds(fit) == ("family",)
    [remedy] = ghlsim.diagnose(fit, data=data[::-1], bootstrap=0).remedies
    assert (remedy.kinds, remedy.formula, remedy.call) == (("exposure",), None, "found.refit(0)")
    for wrong in (data[:100].reset_index(), [1, 2]):
        with pytest.raises(ghlsim.GhlsimError, match="data"):
            ghlsim.diagnose(fit, data=wrong)
    with pytest.raises(ghlsim.GhlsimError, match="no remedy"):
        ghlsim.diagnose(fit, bootstrap=0, remedies=False).refit(0)


def test_frequencies_give_the_remedy_of_the_rows_that_they_stand_for():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.integers(-3, 4, 600)})
    rows["y"] = rng.poisson(np.exp(1 - 0.1 * rows.x**2))
    table = rows.value_counts().reset_index()
    family = sm.families.Poisson()
    whole = smf.glm("y ~ x", rows, family=family).fit()
    weighted = smf.glm("y ~ x", table, family=family, freq_weights=table["count"]).fit()
    one = ghlsim.diagnose(whole, bootstrap=0).remedies[0]
    other = ghlsim.diagnose(weighted, bootstrap=0).remedies[0]
    assert other.gain == pytest.approx(one.gain)
    assert eval(other.call).llf == pytest.approx(eval(one.call).llf)


def test_with_clusters_a_change_is_judged_by_the_clusters():
    shown = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.normal(size=40), "u": rng.normal(size=40)}).loc[
            np.arange(800) // 20
        ]
        data = data.reset_index(names="ward")
        data["y"] = data.x + data.u + rng.normal(size=800) / 2
        shown += bool(first_kinds(smf.ols("y ~ x", data).fit(), clusters="ward"))
    assert shown <= 5  # and in nearly all, if the rows were taken as independent
    data["y"] += data.x**2
    remedy = ghlsim.diagnose(smf.ols("y ~ x", data).fit(), clusters="ward").remedies[0]
    assert remedy.kinds == ("square",) and eval(remedy.call).cov_type == "cluster"


def test_a_large_sample_is_searched_in_part_and_refitted_whole(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROWS", 300)
    data = example("exposure")[0]
    found = ghlsim.diagnose(smf.poisson("y ~ a", data).fit(disp=0), bootstrap=0)
    assert "a sample of 300 rows" in str(found)
    np.testing.assert_allclose(
        found.refit(0).fits.mu[0], eval(found.remedies[0].call).predict(), rtol=1e-6
    )
    found.plot(Figure())


def test_a_variance_that_nothing_mends_gets_honest_standard_errors():
    rng = np.random.default_rng(0)
    data = covariates(rng)
    data["y"] = data.a + rng.normal(size=len(data)) * np.exp(0.4 * data.b)
    found = ghlsim.diagnose(smf.ols("y ~ a + b", data).fit(), bootstrap=0, alpha=LEVEL)
    assert (found.suspect, found.remedies) == ("spread", ())
    assert 'cov_type="HC1"' in found.to_dict()["advice"]["try"]
    assert ghlsim.diagnose(smf.ols("y ~ a + b", data).fit(cov_type="HC1")).suspect is None


def test_truncation_is_advised_only_without_zeros():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=1000)
    data["y"] = rng.poisson(np.exp(0.3 + 0.2 * data.a))
    for kept, kind in [(data.y > 0, "truncated"), ((data.y > 0) | (data.b > 1), "hurdle")]:
        fit = smf.poisson("y ~ a", data[kept]).fit(disp=0)
        assert ghlsim.diagnose(fit, bootstrap=0).remedies[0].zeros == kind


def poisson_diagnosis(data, counts):
    fit = smf.glm("y ~ a", data[["a"]].assign(y=counts), family=sm.families.Poisson()).fit()
    found = ghlsim.diagnose(fit, bootstrap=0, alpha=LEVEL)
    return found.suspect, found.to_dict()["advice"]


def test_hints_of_a_ceiling_and_of_dependent_rows():
    rng = np.random.default_rng(0)
    data = covariates(rng)
    assert "ceiling" in poisson_diagnosis(data, rng.binomial(5, 0.8, 500))[1]["hint"]
    shared_by_ten = np.repeat(rng.gamma(3, 1, 50), 10)
    assert "as clusters=" in poisson_diagnosis(data, rng.poisson(shared_by_ten))[1]["hint"]


def test_a_tiny_misfit_hardly_matters():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=100_000)
    mean = np.exp(2 + 0.1 * data.a) * rng.gamma(200, 1 / 200, len(data))
    suspect, advice = poisson_diagnosis(data, rng.poisson(mean))
    assert suspect == "dispersion"
    assert "hardly matters" in advice["size"]


@pytest.mark.parametrize("seed", range(6))
def test_the_suspects_panel_shows_a_gentle_misfit(seed):
    rng = np.random.default_rng(seed)
    data = covariates(rng, n=2000)
    data["y"] = data.a + 0.1 * data.b**2 + rng.normal(size=2000)
    figure = ghlsim.diagnose(smf.ols("y ~ a + b", data).fit(), bootstrap=0).plot(Figure())
    [panel] = [ax for ax in figure.axes if ax.get_title().startswith("Suspect")]
    [trend] = [line for line in panel.lines if line.get_label() == "The misfit"]
    assert np.abs(trend.get_ydata()).max() > 1.96
