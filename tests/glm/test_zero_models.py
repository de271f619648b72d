"""Zero-inflated, hurdle and truncated fits, and the test of counts."""

import json
import re
import shlex
import warnings
from functools import cache

import measure_zero_models
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from models import glm, may_warn, run, setting, simulate
from oracles import group_labels
from scipy import stats
from scipy.special import expit
from statsmodels.discrete import truncated_model
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime

import ghlsim
from ghlsim.glm.zero_models import count_model
from ghlsim.glm.zero_models.probabilities import CountDistribution

KINDS = ("inflated", "hurdle", "truncated")
MODELS = [(kind, alpha) for kind in KINDS for alpha in (0, 0.4)]
TESTS = ["ghl", "link", "terms", "shape", "dispersion", "counts"]
COUNTS = np.arange(150)


def counts(kind, alpha, n=400, count_square=0, zero_square=0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, n), "z": rng.uniform(-1, 1, n)})
    data["time"] = rng.uniform(0.8, 1.25, n)
    mean = data.time * np.exp(1.2 + 0.4 * data.x - 0.3 * data.z + count_square * data.z**2)
    if alpha:
        mean *= rng.gamma(1 / alpha, alpha, n)
    data["y"] = rng.poisson(mean)
    if kind == "truncated":
        return data[data.y > 0]
    data.loc[rng.random(n) < expit(-0.9 + 0.5 * data.x + zero_square * data.x**2), "y"] = 0
    return data


def model_of(kind, alpha, data, **options):
    X = sm.add_constant(data[["x", "z"]])
    if kind == "inflated":
        model = sm.ZeroInflatedNegativeBinomialP if alpha else sm.ZeroInflatedPoisson
        return model(data.y, X, exog_infl=X[["const", "x"]], **options)
    if kind == "hurdle":
        return sm.HurdleCountModel(data.y, X, dist="negbin" if alpha else "poisson", **options)
    if alpha:
        return truncated_model.TruncatedLFNegativeBinomialP(data.y, X, **options)
    return truncated_model.TruncatedLFPoisson(data.y, X, **options)


def fitted(model, **options):
    with warnings.catch_warnings(record=True):  # statsmodels resets the filters
        warnings.simplefilter("ignore")
        return model.fit(**{"disp": 0, "maxiter": 1000, "gtol": 1e-9} | options)


@cache
def example(kind, alpha):
    return fitted(model_of(kind, alpha, counts(kind, alpha)))


def summary(fit, **options):
    return ghlsim.gof_tests(fit, tests=TESTS, **options)[["statistic", "df", "pvalue"]].to_numpy()


def chances(kind, alpha, X, parameters, offset=0):
    """Each row's chance of each count, for parameters in statsmodels' order."""
    zero, count = np.split(parameters, [{"inflated": 2, "hurdle": 3, "truncated": 0}[kind]])
    mean = np.exp(X @ count[:3] + offset)[:, None]
    if alpha:
        f = stats.nbinom.pmf(COUNTS, 1 / count[3], 1 / (1 + count[3] * mean))
    else:
        f = stats.poisson.pmf(COUNTS, mean)
    if kind == "inflated":
        share = expit(X[:, :2] @ zero)[:, None]
        return share * (COUNTS == 0) + (1 - share) * f
    share = np.exp(-np.exp(X @ zero))[:, None] if kind == "hurdle" else 0
    return np.where(COUNTS == 0, share, (1 - share) * f / (1 - f[:, :1]))


class Literal:
    """The statistic of the manual, from probabilities that are differentiated numerically."""

    def __init__(self, chances_at, parameters, y):
        self.y = np.asarray(y, int)
        self.p = chances_at(parameters)
        flat = approx_fprime(parameters, lambda at: chances_at(at).ravel(), centered=True)
        self.slopes = flat.reshape(*self.p.shape, -1)
        self.scores = self.slopes / np.maximum(self.p, 1e-300)[..., None]
        self.mean = self.p @ COUNTS

    def statistic(self, f):
        """Take functions as (row, count, function), and return the statistic with its df."""
        f = np.broadcast_to(f, (*self.p.shape, f.shape[-1]))
        f = f - np.einsum("ik,ikj->ij", self.p, f)[:, None]
        totals = f[np.arange(len(f)), self.y].sum(axis=0)
        products = np.einsum("ik,ikj,ikl->jl", self.p, f, f)
        B = np.einsum("ikj,ikl->jl", f, self.slopes)
        C = np.einsum("ikj,ikl->jl", self.scores, self.slopes)
        covariance = products - B @ np.linalg.solve(C, B.T)
        inverse = np.linalg.pinv(covariance, rcond=1e-8, hermitian=True)
        return totals @ inverse @ totals, round(np.trace(inverse @ covariance))

    def of_cells(self, table):
        return self.statistic((COUNTS[:, None] >= table["first"].to_numpy()[1:]).astype(float))


def assert_statistic(result, expected):
    assert (result.statistic, result.df) == pytest.approx(expected, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("kind, alpha", MODELS)
def test_the_statistics_are_the_literal_ones(kind, alpha):
    data = counts(kind, alpha)
    offset = 0 if kind == "hurdle" else np.log(data.time.to_numpy())  # statsmodels' takes none
    fit = fitted(model_of(kind, alpha, data, **({} if kind == "hurdle" else {"offset": offset})))
    X = sm.add_constant(data[["x", "z"]]).to_numpy()
    parameters = fit.params.to_numpy()
    literal = Literal(lambda at: chances(kind, alpha, X, at, offset), parameters, data.y)
    assert np.log(literal.p[np.arange(len(X)), literal.y]).sum() == pytest.approx(fit.llf)

    ghl = ghlsim.ghl_test(fit)
    group = group_labels(literal.mean, sizes=ghl.table["size"])
    assert_statistic(ghl, literal.statistic(COUNTS[:, None] * np.eye(10)[group][:, None]))

    first = len(parameters) - 3 - bool(alpha)
    count_score = literal.scores[..., [first]]
    predictor = X @ parameters[first : first + 3] + offset
    added = predictor[:, None] ** ([2] if kind == "hurdle" else [1, 2])
    assert_statistic(ghlsim.link_test(fit), literal.statistic(count_score * added[:, None]))

    squares = (COUNTS - literal.mean[:, None]) ** 2
    squares /= (literal.p * squares).sum(axis=1, keepdims=True)
    z = ghlsim.dispersion_test(fit).statistic
    assert z**2 == pytest.approx(literal.statistic(squares[..., None])[0], rel=2e-3, abs=1e-5)

    result = ghlsim.counts_test(fit)
    assert_statistic(result, literal.of_cells(result.table))
    assert result.table.observed.sum() == len(X) == pytest.approx(result.table.expected.sum())
    assert result.table.expected.min() >= len(X) / 20


@pytest.mark.parametrize("link, inverse", [("log", np.exp), ("sqrt", np.square)])
def test_counts_of_a_glm_are_the_literal_ones(link, inverse):
    y, X = simulate(link=link, n=200)
    fit = glm(y, X, link=link)
    literal = Literal(lambda at: stats.poisson.pmf(COUNTS, inverse(X @ at)[:, None]), fit.params, y)
    result = ghlsim.counts_test(fit)
    assert_statistic(result, literal.of_cells(result.table))


def test_counts_allow_for_an_estimated_alpha():
    y, X = simulate("negative_binomial", n=200)
    fit = fitted(sm.NegativeBinomial(y, X))

    def chances_at(at):
        return stats.nbinom.pmf(COUNTS, 1 / at[3], 1 / (1 + at[3] * np.exp(X @ at[:3])[:, None]))

    result = ghlsim.counts_test(fit)
    assert_statistic(result, Literal(chances_at, fit.params, y).of_cells(result.table))


def test_counts_of_held_out_predictions_lose_no_degree_of_freedom():
    mean = np.full(300, 4.0)
    y = np.random.default_rng(0).poisson(mean)
    result = ghlsim.counts_test(
        ghlsim.from_predictions(y, mean + 1e-9 * np.arange(300), family="poisson", held_out=True)
    )
    pearson = stats.chisquare(result.table.observed, result.table.expected)
    assert result.pvalue == pytest.approx(pearson.pvalue)


def test_counts_with_frequencies_are_those_of_the_expanded_rows():
    y, X = simulate(n=300, ties=True, covariates=1)
    rows, frequency = np.unique(np.c_[y, X], axis=0, return_counts=True)
    table = ghlsim.counts_test(glm(rows[:, 0], rows[:, 1:], freq_weights=frequency))
    expanded = ghlsim.counts_test(glm(y, X))
    assert_statistic(table, (expanded.statistic, expanded.df))


@may_warn("stopped with")
@pytest.mark.parametrize(
    "kind, alpha, link, dispersion, cells",
    [
        ("inflated", 0, 1.0943, 27.668, (15.147, 7)),
        ("inflated", 1, 0.5156, 0.1957, (8.980, 8)),
        ("truncated", 1, 0.6812, 0.0285, (7.792, 8)),
    ],
)
def test_the_crabs_have_their_reference_values(real_data, kind, alpha, link, dispersion, cells):
    data = pd.read_csv(real_data("HorseshoeCrabs.csv"))
    X = sm.add_constant(data[["Width"]])
    if kind == "truncated":
        model = truncated_model.TruncatedLFNegativeBinomialP(data.Sat, X)
    else:
        inflated = sm.ZeroInflatedNegativeBinomialP if alpha else sm.ZeroInflatedPoisson
        model = inflated(data.Sat, X, exog_infl=X)
    fit = fitted(model)
    assert ghlsim.link_test(fit).statistic == pytest.approx(link, abs=1e-4)
    assert ghlsim.dispersion_test(fit).statistic ** 2 == pytest.approx(dispersion, rel=2e-3)
    assert_statistic(ghlsim.counts_test(fit), cells)


@given(
    st.sampled_from(KINDS),
    st.sampled_from([None, -4.0, -1.0, 1.0]),
    st.floats(-4, 4),
    st.floats(-3, 2),
)
def test_chances_moments_and_draws_agree(kind, log_alpha, count, zero):
    distribution = CountDistribution(kind)
    predictors = {"count": np.array([count]), "zero": np.array([zero])}
    if log_alpha is not None:
        predictors["alpha"] = np.array([log_alpha])
    k = np.arange(distribution.likely_range(predictors)[1][0] + 1)
    found = distribution.log_chance(predictors, k)
    p = np.exp(found.value)
    mean, variance = distribution.mean_and_variance(predictors)
    assert (p.sum(), p @ k, p @ (k - mean) ** 2) == pytest.approx((1, mean[0], variance[0]))
    assert [p @ score for score in found.scores.values()] == pytest.approx(
        [0] * len(found.scores), abs=1e-7
    )
    uniforms = (np.arange(200) + 0.5) / 200
    drawn = distribution.draw(predictors, uniforms)
    assert np.abs(np.mean(drawn[:, None] <= k, axis=0) - p.cumsum()).max() < 0.0026


@pytest.mark.parametrize("kind, alpha", MODELS)
def test_neither_the_order_of_rows_nor_the_blocks_matter(kind, alpha, monkeypatch):
    expected = summary(example(kind, alpha))
    drawn = summary(example(kind, alpha), bootstrap=9, rng=0)
    shuffled = fitted(model_of(kind, alpha, counts(kind, alpha).sample(frac=1, random_state=0)))
    np.testing.assert_allclose(summary(shuffled, bootstrap=9, rng=0), drawn, rtol=1e-5)
    monkeypatch.setattr(count_model, "_BLOCK", 256)
    np.testing.assert_allclose(summary(shuffled), expected, rtol=1e-5)


@pytest.mark.parametrize("kind, alpha", MODELS)
def test_check_gives_the_result_of_the_statsmodels_fit(cli, kind, alpha):
    counts(kind, alpha).to_csv("counts.csv", index=False)
    flags = ["--zeros", kind, "--family", "negative_binomial" if alpha else "poisson"]
    if kind == "inflated":
        flags += ["--zero-formula", "~ x"]
    printed = json.loads(cli("check", "counts.csv", "y ~ x + z", *flags, "--json"))
    fit = example(kind, alpha)
    assert printed["diagnosis"]["pvalue"] == pytest.approx(ghlsim.diagnose(fit).pvalue, rel=1e-5)
    ours = [*(printed.get("zero_coefficients") or {}).values(), *printed["coefficients"].values()]
    assert ours == pytest.approx(list(fit.params[: len(ours)]), abs=1e-4)


def test_an_exposure_is_an_offset(cli):
    data = counts("inflated", 0)
    by_offset = ghlsim.diagnose(fitted(model_of("inflated", 0, data, offset=np.log(data.time))))
    by_exposure = ghlsim.diagnose(fitted(model_of("inflated", 0, data, exposure=data.time)))
    data.to_csv("counts.csv")
    flags = ["--family=poisson", "--zeros=inflated", "--zero-formula=x", "--exposure=time"]
    printed = json.loads(cli("check", "counts.csv", "y ~ x + z", *flags, "--json"))
    assert by_exposure.pvalue == pytest.approx(by_offset.pvalue)
    assert printed["diagnosis"]["pvalue"] == pytest.approx(by_offset.pvalue)
    assert ghlsim.diagnose(example("inflated", 0)).pvalue != pytest.approx(by_offset.pvalue)


@pytest.mark.parametrize("kind", ["inflated", "hurdle"])
@pytest.mark.parametrize(
    "misfit, words",
    [
        ({"count_square": 0.8}, "in the count part, z²"),
        ({"zero_square": -2}, "in the zero part, x²"),
    ],
)
def test_a_finding_names_its_part(kind, misfit, words):
    fit = fitted(model_of(kind, 0, counts(kind, 0, n=3000, **misfit)))
    assert ghlsim.terms_test(fit).finding.startswith(words)


@pytest.mark.parametrize("kind, alpha", MODELS)
def test_a_fit_that_stopped_short_is_tested_at_the_maximum_and_told_how_to_get_there(kind, alpha):
    model = model_of(kind, alpha, counts(kind, alpha))
    with pytest.warns(ghlsim.GofWarning, match="not of your estimates"):
        result = ghlsim.ghl_test(fitted(model, maxiter=1))
    assert result.pvalue == pytest.approx(ghlsim.ghl_test(example(kind, alpha)).pvalue, rel=1e-5)

    start = np.array(json.loads(re.search(r"start_params=(\[.*\])", result.warnings[0])[1]))
    if "needs statsmodels 0.15" in result.warnings[0]:
        with pytest.raises(ValueError, match="not aligned"):
            fitted(model, start_params=start)
    else:
        assert not ghlsim.ghl_test(fitted(model, start_params=start)).warnings


def with_counts(y):
    return counts("inflated", 0).assign(y=y)


STEADY = np.random.default_rng(0).binomial(5, 0.4, 400)


@pytest.mark.parametrize(
    "kind, alpha, data, words",
    [
        (
            "inflated",
            0,
            with_counts(lambda d: (STEADY + 1) * (d.x.abs() > 0.02)),
            "no zero inflation.*plain Poisson",
        ),
        ("inflated", 0, with_counts(STEADY + 1), "no count is zero.*truncated"),
        ("truncated", 1, with_counts(STEADY + 1), "no overdispersion.*Poisson counts"),
        ("hurdle", 0, with_counts(lambda d: (STEADY + 1) * (d.x > 0)), "separation in the zero"),
        ("inflated", 0, with_counts(lambda d: d.y / 2), "whole numbers"),
    ],
)
def test_a_fit_with_no_maximum_names_the_cause(kind, alpha, data, words):
    with pytest.raises(ghlsim.InfeasibleTestError, match=words):
        ghlsim.diagnose(fitted(model_of(kind, alpha, data), maxiter=35))


def test_probabilities_that_are_not_the_fits_own_are_refused(monkeypatch):
    fit = fitted(model_of("inflated", 0, counts("inflated", 0)))
    monkeypatch.setattr(fit.model, "loglike", lambda parameters: -1000.0)
    with pytest.raises(ghlsim.InfeasibleTestError, match="its likelihood is not"):
        ghlsim.ghl_test(fit)


def test_too_many_possible_counts_are_refused(monkeypatch):
    monkeypatch.setattr(count_model, "MOST_TERMS", 1000)
    with pytest.raises(ghlsim.InfeasibleTestError, match="random sample"):
        ghlsim.diagnose(example("inflated", 0))


@pytest.mark.slow
def test_sizes_on_random_designs_are_sound():
    sizes = [x for k in range(3) for x in measure_zero_models.sizes_on_design(2, k, replicates=100)]
    assert len(sizes) >= 14 and 0.025 < np.mean([size.rate for size in sizes]) < 0.075


def test_many_coefficients_for_the_rows_get_a_warning():
    fit = fitted(model_of("hurdle", 0, counts("hurdle", 0, n=50)))
    with pytest.warns(ghlsim.GofWarning, match="6 coefficients are many for 50 rows"):
        ghlsim.link_test(fit)


def test_other_tests_say_that_they_do_not_apply():
    fit = example("hurdle", 0)
    others = ["naive_hl", "su_wei", "stute_zhu", "variance", "spread", "zeros"]
    for name in others:
        with pytest.raises(ghlsim.InfeasibleTestError, match="hurdle"):
            getattr(ghlsim, f"{name}_test")(fit)
    with pytest.raises(ghlsim.GhlsimError, match="fit a Poisson GLM"):
        ghlsim.diagnose(fit, robust=True)
    assert set(ghlsim.diagnose(fit).table.test) == set(TESTS)


def test_the_diagnosis_draws_a_rootogram():
    figure = ghlsim.diagnose(example("inflated", 0.4)).plot()
    (ax,) = [ax for ax in figure.axes if ax.get_xlabel() == "Count"]
    table = ghlsim.counts_test(example("inflated", 0.4)).table
    assert [bar.get_height() ** 2 for bar in ax.patches] == pytest.approx(list(table.observed))


@pytest.mark.slow
@pytest.mark.parametrize("kind, alpha", [("inflated", 0.4), ("hurdle", 0), ("truncated", 0)])
def test_the_bootstrap_agrees_with_the_asymptotic_law_in_an_easy_design(kind, alpha):
    table = ghlsim.gof_tests(example(kind, alpha), tests=["ghl", "counts"], bootstrap=199, rng=0)
    assert list(table.bootstrap) == [199, 199]
    assert list(table.pvalue) == pytest.approx(list(table.asymptotic_pvalue), abs=3 * 0.036)


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--zeros=truncated"], "--zeros hurdle"),
        (["--zero-formula=x"], "needs --zeros inflated"),
        (["--zeros=hurdle", "--robust"], "fit a Poisson GLM"),
        (["--zeros=hurdle", "--link=sqrt"], "log link"),
        (["--zeros=hurdle", "--var-weights=time"], "no weights"),
        (["--zeros=hurdle", "--zero-formula=w"], "--zero-formula"),
    ],
)
def test_check_refuses_what_does_not_go_with_zeros(refused, flags, words):
    counts("inflated", 0).to_csv("counts.csv", index=False)
    assert words in refused("counts.csv", "y ~ x", *flags)


@pytest.mark.parametrize("kind, alpha", [("inflated", 0.4), ("hurdle", 0), ("truncated", 0.4)])
def test_following_the_flags_that_check_advises_ends_in_a_model_that_passes(cli, kind, alpha):
    counts(kind, alpha, n=1500).to_csv("counts.csv", index=False)
    command = "ghlsim check counts.csv 'y ~ x + z' --family poisson --exposure time"
    command += " --level 0.001 --bootstrap 0"
    for _ in range(3):
        found = json.loads(cli(*shlex.split(command)[1:], "--json"))["diagnosis"]
        if found["suspect"] is None:
            break
        command = found["remedies"][0]["call"]
    assert found["suspect"] is None and "--zeros" in command


def test_a_study_fits_what_statsmodels_does():
    def theirs(replicate):
        data = replicate.data.assign(z=replicate.data.x**2)
        return ghlsim.ghl_test(fitted(model_of("hurdle", 0, data)))

    study = setting(
        n=300,
        response={"dist": "truncated_poisson", "zero_inflation": 0.3},
        fit={"terms": ["x", "x**2"], "family": "poisson", "zeros": "hurdle"},
    )
    stored = run(study, tests={"ghl": "ghl", "theirs": theirs}, replicates=2).replicates
    pvalues = stored.pivot(index="replicate", columns="test", values="pvalue")
    assert list(pvalues.ghl) == pytest.approx(list(pvalues.theirs), rel=1e-5)


def test_a_study_counts_the_fits_that_have_no_inflation():
    study = setting(
        mean="exp(0.2 * x)", fit={"terms": ["x"], "family": "poisson", "zeros": "inflated"}
    )
    omitted = run(study, tests=["link"]).omitted
    assert 5 < omitted.set_index("reason").replicates["no zero inflation"] < 28


def test_a_beta_regression_is_sent_to_a_fit_that_works():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=300))
    mean = expit(X @ [0.2, 0.5])
    y = rng.beta(10 * mean, 10 * (1 - mean))
    with pytest.raises(ghlsim.InfeasibleTestError, match="quasi-binomial") as refusal:
        ghlsim.diagnose(fitted(BetaModel(y, X)))
    advised = re.search(r"sm\.GLM.*'X2'\)", str(refusal.value))[0]
    assert ghlsim.diagnose(eval(advised), bootstrap=0, alpha=0.001).suspect is None
