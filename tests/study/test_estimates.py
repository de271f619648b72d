"""Estimates against statsmodels, their measures against the formulas, and how they are run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_identical, glm, run, setting
from scipy import stats
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.tools.numdiff import approx_hess3

import ghlsim
from ghlsim.storage.manifest import open_run
from ghlsim.study.run.replaying import replay

TRIAL = setting(
    n=200,
    tests=["ghl"],
    vary={"b": [0, 0.2]},
    covariates={
        "x": {"dist": "normal"},
        "t": {"dist": "bernoulli", "p": "expit(x + x**2 / 2 - 1/2)"},
        "litter": {"dist": "normal", "each": 5},
    },
    mean="exp(0.5 + 0.3 * t + 0.3 * x + b * x**2)",
    fit={"terms": ["t", "x"], "family": "poisson"},
    estimates={"effect": {"term": "t", "truth": 0.3}},
)
FITS = {
    "square": {"terms": ["t", "x", "x**2"]},
    "sandwich": {"se": "robust"},
    "pretest": {"if_rejected_by": "ghl", "then": "square"},
}
ERRORS = {"robust": {"se": "robust"}, "clustered": {"se": {"clusters": "litter"}}}
KINDS = {
    "fit": {},
    "robust": {"cov_type": "HC0"},
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) // 5}},
}
NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


def one_replicate(**changes):
    """Return a replayed replicate's data, and its stored numbers by their fits."""
    study = TRIAL | {"vary": {"b": [0.1]}, "tests": [], "fits": ERRORS} | changes
    stored = run(study, replicates=4)
    found = replay(open_run(stored.folder), None, None, None, index=2)
    assert found.matches
    return found.data, stored.estimates.query("replicate == 2").set_index("fit")[NUMBERS]


def numbers_of(fit, k):
    return [np.asarray(x)[k] for x in (fit.params, fit.bse, *np.asarray(fit.conf_int()).T)]


links = sm.families.links
POSITIVE = {"dist": "gamma", "dispersion": 0.2}
SPREAD = {"dist": "negative_binomial", "alpha": 0.5}
GLMS = [
    ({"family": "poisson"}, {"dist": "poisson"}, sm.families.Poisson()),
    ({"family": "poisson", "link": "sqrt"}, {"dist": "poisson"}, sm.families.Poisson(links.Sqrt())),
    ({"family": "quasipoisson"}, SPREAD, sm.families.Poisson()),
    ({"family": "gaussian"}, {"dist": "normal"}, sm.families.Gaussian()),
    ({"family": "gamma", "link": "log"}, POSITIVE, sm.families.Gamma(links.Log())),
    (
        {"family": "inverse_gaussian", "link": "log"},
        POSITIVE,
        sm.families.InverseGaussian(links.Log()),
    ),
    ({"family": "tweedie", "var_power": 1.5}, POSITIVE, sm.families.Tweedie(var_power=1.5)),
    (
        {"family": "negative_binomial", "alpha": 0.5},
        SPREAD,
        sm.families.NegativeBinomial(alpha=0.5),
    ),
    ({"family": "binomial"}, {"dist": "bernoulli"}, sm.families.Binomial()),
    (
        {"family": "binomial", "link": "probit"},
        {"dist": "binomial", "trials": 4},
        sm.families.Binomial(links.Probit()),
    ),
    (
        {"family": "binomial", "link": "cloglog"},
        {"dist": "bernoulli"},
        sm.families.Binomial(links.CLogLog()),
    ),
]


@pytest.mark.parametrize(("keys", "response", "family"), GLMS)
def test_a_glm_has_statsmodels_numbers(keys, response, family):
    changes = {"response": response, "fit": keys | {"terms": ["t", "x"], "offset": "x / 10"}}
    if keys["family"] == "binomial":
        changes["mean"] = "expit(0.3 * t + 0.5 * x)"
    data, ours = one_replicate(**changes)
    y = np.c_[data.y, data.trials - data.y] if "trials" in data else data.y
    model = sm.GLM(y, sm.add_constant(data[["t", "x"]]), family, offset=data.x / 10)
    is_estimated = keys["family"] not in ("poisson", "binomial", "negative_binomial")
    for name, options in KINDS.items():
        fit = model.fit(
            tol=1e-13,
            use_t=is_estimated,
            scale="X2" if is_estimated and not options else None,
            **options,
        )
        assert list(ours.loc[name]) == pytest.approx(numbers_of(fit, 1), rel=1e-5, abs=1e-7), name


INFLATED = {"dist": "poisson", "zero_inflation": 0.3}
NB = {"family": "negative_binomial", "alpha": "estimated"}
COUNT_MODELS = [
    (NB, SPREAD, sm.NegativeBinomial, 1),
    ({"zeros": "inflated"}, INFLATED, sm.ZeroInflatedPoisson, 2),
    (
        NB | {"zeros": "inflated"},
        SPREAD | {"zero_inflation": 0.3},
        sm.ZeroInflatedNegativeBinomialP,
        2,
    ),
    ({"zeros": "hurdle"}, INFLATED, HurdleCountModel, 4),
    ({"zeros": "truncated"}, {"dist": "truncated_poisson"}, TruncatedLFPoisson, 1),
]


@pytest.mark.filterwarnings("ignore")  # of statsmodels' optimisers
@pytest.mark.parametrize(("keys", "response", "model_class", "position"), COUNT_MODELS)
def test_a_model_of_counts_has_statsmodels_numbers(keys, response, model_class, position):
    mean = "exp(1.2 + 0.3 * t + 0.3 * x)"
    data, ours = one_replicate(fit=TRIAL["fit"] | keys, response=response, mean=mean)
    model = model_class(data.y.to_numpy(), sm.add_constant(data[["t", "x"]].to_numpy()))
    fit = model.fit(method="bfgs", gtol=1e-9, maxiter=2000, disp=0)
    expected = numbers_of(fit, position)
    if model_class is sm.ZeroInflatedPoisson:  # its own Hessian is not quite its likelihood's
        se = np.sqrt(np.linalg.inv(-approx_hess3(fit.params, model.loglike))[position, position])
        expected[1:] = [se, *stats.norm.interval(0.95, expected[0], se)]
    assert list(ours.loc["fit"]) == pytest.approx(expected, rel=2e-5, abs=1e-5)
    if model_class in (sm.NegativeBinomial, sm.ZeroInflatedNegativeBinomialP):
        for name in ERRORS:
            fit = model.fit(method="bfgs", gtol=1e-9, maxiter=2000, disp=0, **KINDS[name])
            assert ours.loc[name, "se"] == pytest.approx(fit.bse[position], rel=2e-4)


def test_a_term_may_be_a_level_a_product_or_of_the_zero_part():
    site = {"dist": "categorical", "levels": ["a", "b", "c"]}
    terms = {"level": "site=c", "product": "x*t", "square": "x^2", "start": "Intercept"}
    study = TRIAL | {"covariates": TRIAL["covariates"] | {"site": site}, "vary": {"b": [0]}}
    study |= {
        "fit": {"terms": ["site", "t * x", "x**2"], "family": "poisson"},
        "response": INFLATED,
    }
    study["estimates"] = {
        name: {"term": term, "truth": 0, "fits": "fit"} for name, term in terms.items()
    }
    study["estimates"]["zero"] = {"term": "t", "part": "zero", "truth": 0, "fits": "hurdle"}
    study["fits"] = {"hurdle": {"zeros": "hurdle", "zero_terms": ["t"]}}
    found = replay(open_run(run(study, replicates=1).folder), None, None, None, index=0)
    theirs = smf.poisson("y ~ site + t:x + I(x**2)", found.data).fit(disp=0).params
    zeros = glm((found.data.y > 0) * 1.0, sm.add_constant(found.data.t), "binomial", "cloglog")
    expected = [
        *theirs[["site[T.c]", "t:x", "I(x ** 2)", "Intercept"]],
        np.asarray(zeros.params)[1],
    ]
    assert list(found.estimates["estimate"]) == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    return run(TRIAL | {"fits": FITS}, replicates=2000, output_dir=folder, report=True)


def literal_measures(rows, of_fit):
    n = len(rows)
    error = rows.estimate - rows.truth
    e = rows.estimate.std()
    m = np.sqrt((rows.se**2).mean())
    spread = (rows.se**2).var()

    def share(events):
        return events.mean(), np.sqrt(events.mean() * (1 - events.mean()) / n)

    def holds(value):
        return (rows.ci_low <= value) & (value <= rows.ci_high)

    width = rows.ci_high - rows.ci_low
    ratio = (of_fit.std() / e) ** 2
    unexplained = max(1 - np.corrcoef(of_fit, rows.estimate)[0, 1] ** 2, 0)
    return {
        "bias": (error.mean(), e / n**0.5),
        "empirical_se": (e, e / (2 * (n - 1)) ** 0.5),
        "mse": ((error**2).mean(), (error**2).std() / n**0.5),
        "model_se": (m, np.sqrt(spread / (4 * n * m**2))),
        "relative_se_error": (
            m / e - 1,
            m / e * np.sqrt(spread / (4 * n * m**4) + 1 / (2 * (n - 1))),
        ),
        "coverage": share(holds(rows.truth)),
        "centred_coverage": share(holds(rows.estimate.mean())),
        "rejection": share(~holds(0)),
        "width": (width.mean(), width.std() / n**0.5),
        "relative_precision": (ratio - 1, 2 * ratio * np.sqrt(unexplained / (n - 1))),
    }


def test_the_measures_are_their_formulas(trial):
    for (b, fit, condition), ours in trial.performance.groupby(["b", "fit", "given"]):
        estimates = trial.estimates[trial.estimates["b"] == b].set_index(["fit", "replicate"])
        passes = (
            trial.replicates[trial.replicates["b"] == b].set_index("replicate")["pvalue"] > 0.05
        )
        rows = estimates.loc[fit]
        kept = passes | (condition == "all")
        expected = literal_measures(rows[kept], estimates.loc["fit", "estimate"][kept])
        if condition == "ghl passes":
            both = (passes & ((rows.ci_low > 0.3) | (rows.ci_high < 0.3))).mean()
            expected["missed_and_passed"] = (both, np.sqrt(both * (1 - both) / 2000))
        assert list(ours["measure"]) == list(expected)
        np.testing.assert_allclose(ours[["value", "mcse"]], list(expected.values()), atol=1e-8)
        assert ours["replicates"].iloc[0] == kept.sum()


@pytest.mark.parametrize(
    ("b", "fit", "values"),
    [
        (0, "fit", (-0.002, 0.113, 0.952)),
        (0.2, "fit", (0.071, 0.137, 0.807)),
        (0.2, "sandwich", (0.071, 0.137, 0.880)),
        (0.2, "square", (-0.001, 0.103, 0.950)),
    ],
)
def test_the_measures_agree_with_4000_replicates_of_statsmodels(trial, b, fit, values):
    ours = trial.performance.query("b == @b and fit == @fit and given == 'all'").set_index(
        "measure"
    )
    ours = ours.loc[["bias", "empirical_se", "coverage"]]
    assert (abs(ours["value"] - values) < 3.5 * ours["mcse"] * np.sqrt(1 + 2000 / 4000)).all()


def test_a_test_chooses_the_fit_at_the_runs_alpha(computed):
    for alpha in (0.05, 0.4):
        computed.clear()
        stored = run(TRIAL | {"fits": FITS}, alpha=alpha)
        by_fit = stored.estimates.pivot(index=["b", "replicate"], columns="fit", values="estimate")
        rejects = stored.replicates["pvalue"].to_numpy() <= alpha
        assert list(by_fit["pretest"]) == list(np.where(rejects, by_fit["square"], by_fit["fit"]))
        widths = (stored.estimates["ci_high"] - stored.estimates["ci_low"]) / stored.estimates["se"]
        assert list(widths) == pytest.approx([2 * stats.norm.isf(alpha / 2)] * len(widths))
    assert not computed


def test_adding_estimates_computes_no_test_again_and_changes_no_rate(computed):
    before = run({key: x for key, x in TRIAL.items() if key != "estimates"})
    assert before.estimates is None and before.performance is None
    computed.clear()
    after = run(TRIAL | {"fits": FITS})
    assert after.folder == before.folder
    assert {name for _, _, name, _, _ in computed} == {
        f"effect ({x})" for x in ("fit", "square", "sandwich")
    }
    assert_identical(after.rates, before.rates)
    assert_identical(after.replicates, before.replicates)
    computed.clear()
    moved = run(TRIAL | {"fits": FITS, "estimates": {"effect": {"term": "t", "truth": "b"}}})
    assert not computed and moved.estimates["truth"].equals(moved.estimates["b"])


def test_estimates_do_not_depend_on_chunks_or_tests():
    fits = FITS | ERRORS | {"zip": {"zeros": "inflated"}, "nb": NB}
    study = TRIAL | {"fits": fits, "response": SPREAD | {"zero_inflation": 0.2}}
    whole = run(study, name="whole", replicates=12)
    run(study, name="parts", replicates=5, chunk_size=1)
    parts = run(study, name="parts", replicates=12, chunk_size=4)
    assert_identical(whole.estimates, parts.estimates)
    assert (whole.estimates["status"] == "ok").mean() > 0.9


def test_a_truth_may_be_drawn_in_each_replicate():
    slope = {"dist": "uniform", "low": 0, "high": 1, "each": "n"}
    study = TRIAL | {"covariates": TRIAL["covariates"] | {"slope": slope}, "vary": {"b": [0]}}
    study |= {"mean": "exp(1 + slope * t + b)", "estimates": {"e": {"term": "t", "truth": "slope"}}}
    stored = run(study, replicates=400)
    measures = stored.performance.query("given == 'all'").set_index("measure")["value"]
    assert stored.estimates["truth"].std() > 0.25 and measures["empirical_se"] < 0.12
    assert measures["coverage"] == pytest.approx(0.95, abs=0.04)


def test_a_users_function_gets_standard_errors_and_returns_estimates():
    def mine(replicate):
        b, se = replicate.coefficients[1], replicate.se[1]
        assert se**2 == pytest.approx(replicate.covariance[1, 1])
        return {
            "effect": (b, se),
            "ratio": {"estimate": np.exp(b), "ci_low": 1, "ci_high": np.exp(b) + 9},
        }

    estimates = TRIAL["estimates"] | {"ratio": {"truth": "exp(0.3)"}}
    for validate in (False, {"n": 50}):
        study = TRIAL | {"fits": {"mine": mine}, "estimates": estimates, "validate": validate}
        stored = run(study, report=True, replicates=5)
        by_fit = stored.estimates.set_index(["estimand", "fit"]).sort_index()
        np.testing.assert_allclose(
            by_fit.loc["effect", "mine"][NUMBERS], by_fit.loc["effect", "fit"][NUMBERS]
        )
        ratio = stored.performance.query("estimand == 'ratio' and given == 'all'").set_index(
            "measure"
        )
        assert set(ratio["fit"]) == {"mine"} and set(ratio.loc["coverage", "value"]) == {1}
        assert ratio.loc["model_se", "value"].isna().all()


def test_an_edited_function_is_computed_again_and_replayed(cli):
    for value in (1, 2):
        Path("mine.py").write_text(f"def mean(replicate):\n    return {{'effect': ({value}, 1)}}\n")
        stored = run(TRIAL | {"fits": {"mine": "mine.py:mean"}, "tests": []}, replicates=3)
        assert set(stored.estimates.query("fit == 'mine'")["estimate"]) == {value}
    printed = cli("replay", stored.folder, "--scenario", "b=0", "--replicate", 2)
    assert "effect    mine" in printed and "equal the stored" in printed


def test_failures_are_counted_and_wild_estimates_kept(caplog):
    def mine(replicate):
        return {"effect": (1e3 if replicate.rng.random() < 0.03 else replicate.rng.normal(), 1)}

    study = TRIAL | {"n": 20, "vary": {"b": [0]}, "response": {"dist": "bernoulli"}, "tests": []}
    study |= {"mean": "expit(1.5 * t + b)", "fit": {"terms": ["t"], "family": "binomial"}}
    stored = run(study | {"fits": {"mine": mine}}, replicates=400, report=True)
    ours = stored.estimates.query("fit == 'fit'")
    failed = ours[ours["status"] != "ok"]
    assert "perfect separation" in set(failed["status"]) and failed["estimate"].isna().all()
    assert stored.omitted.query("fit == 'fit'")["replicates"].sum() == len(failed) > 20
    assert (ours["estimate"].abs() < 1e-9).any()  # equal means are an estimate too
    assert stored.performance.query("fit == 'mine' and measure == 'bias'")["value"].item() > 5
    for text in (caplog.text, stored.report.read_text("utf-8")):
        assert "effect (mine) has a wild estimate" in text and "effect (fit) fails in" in text


def test_a_term_that_another_column_repeats_has_no_estimate():
    study = TRIAL | {
        "fits": {"twice": {"terms": ["t", "x", "2 * t"]}, "other": {"terms": ["t", "x", "2 * x"]}}
    }
    by_fit = run(study, replicates=3).estimates.set_index("fit")
    assert by_fit.loc["twice", "status"].str.contains("aliased").all()
    np.testing.assert_allclose(by_fit.loc["other", NUMBERS], by_fit.loc["fit", NUMBERS])


def test_a_target_precision_holds_for_coverage():
    stored = run(TRIAL | {"tests": []}, replicates=100, target_mcse=0.012)
    coverage = stored.performance.query("measure == 'coverage'")
    assert (coverage["mcse"] <= 0.012).all() and coverage["replicates"].is_monotonic_increasing
    assert coverage["replicates"].max() > 2 * coverage["replicates"].min()


@pytest.mark.slow
def test_the_size_of_a_two_sample_t_test_is_solved_for(cli):
    study = setting(
        covariates={"t": {"dist": "categorical", "levels": 2, "each": 1}, "x": {"dist": "normal"}},
        mean="0.5 * t",
        response={"dist": "normal"},
        fit={"terms": ["t", "x"], "family": "gaussian"},
        fits={"plain": {"terms": ["t"]}, "pretest": {"if_rejected_by": "ghl", "then": "plain"}},
        estimates={"effect": {"term": "t", "truth": 0.5}},
        null_hypothesis=True,
        tests=["ghl"],
        solve={"for": "n", "power": 0.8, "between": [40, 400]},
    )
    del study["n"]
    stored = ghlsim.run_study(study, n_jobs=1)
    answers = stored.solutions.set_index("fit")
    assert list(answers.index) == ["fit", "plain", "pretest"] and stored.rates.empty
    assert answers.loc["plain", "value"] == pytest.approx(128, abs=7)  # 64 in each group
    assert "equal the stored" in cli("replay", stored.folder, "--n", 40, "--replicate", 1)


@settings(max_examples=10, deadline=None)
@given(st.floats(-6, 6).map(lambda x: 10**x))
def test_an_estimate_follows_its_covariates_units(scale):
    fits = {"scaled": {"terms": ["x", f"t * {scale}"], "se": "robust"}, "robust": {"se": "robust"}}
    estimates = {"a": {"term": f"t * {scale}", "truth": 0, "fits": "scaled"}}
    estimates["b"] = {"term": "t", "truth": 0, "fits": "robust"}
    found = run(TRIAL | {"fits": fits, "estimates": estimates}, replicates=2).estimates.set_index(
        "fit"
    )
    np.testing.assert_allclose(
        found.loc["scaled", NUMBERS] * scale, found.loc["robust", NUMBERS], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimates": {"e": {"term": "tt", "truth": 0}}}, "estimates.e: unknown term 'tt'.* 't'"),
        ({"fits": {"bare": {"terms": ["x"]}}}, "fits.bare: for estimates.effect: unknown term 't'"),
        ({"estimates": {"e": {"term": "t", "truth": "large"}}}, "estimates.e.truth: unknown"),
        ({"estimates": {"e": {"term": "t", "truth": "1 / 0"}}}, "estimates.e.truth: .*finite"),
        ({"estimates": {"e": {"term": "t", "truth": "x"}}}, "estimates.e.truth: it must be one"),
        ({"estimates": {"e": {"term": "t"}}}, "estimates.e: the key 'truth' is missing"),
        ({"estimates": {"e": {"truth": 1}}}, "estimates.e: the key 'term' is missing"),
        ({"fits": {"a": {"se": "HC3"}}}, "fits.a.se: give model, robust"),
        ({"fits": {"a": {"se": {"clusters": "x"}}}}, "fits.a: se: x must make two clusters"),
        ({"fits": {"a": {"family": "gamma"}}}, "fits.a: the gamma family needs"),
        (
            {"fits": {"a": {"if_rejected_by": "link", "then": "fit"}}},
            "if_rejected_by: 'link' is not",
        ),
        ({"fits": {"a": {"if_rejected_by": "ghl", "then": "a"}}}, "fits.a.then: unknown fit"),
        ({"fits": {"fit": {}}}, "fits.fit: that is the name"),
        ({"fits": FITS, "estimates": {}}, "fits: say what to estimate"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(changes, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(TRIAL | changes)
    assert not Path("results").exists()


@pytest.mark.parametrize(
    "returned", [0.3, {"efect": (0.3, 1)}, {"effect": (0.3, -1)}, {"effect": {"se": 1}}]
)
def test_a_function_that_returns_no_estimate_stops_the_run(returned):
    with pytest.raises(
        ghlsim.GhlsimError, match=r"every replicate of the estimate effect \(mine\)"
    ):
        run(TRIAL | {"fits": {"mine": lambda replicate: returned}})


def test_a_users_further_numbers_have_a_monte_carlo_error():
    stored = run(setting(), tests={"mine": lambda replicate: {"pvalue": 0.5, "y0": replicate.y[0]}})
    assert stored.rates["mcse_y0"].item() == pytest.approx(stored.replicates["y0"].sem())


def test_the_report_has_the_measures_and_the_figures(trial):
    measures = trial.performance.query("fit == 'fit'").set_index(["given", "measure"]).sort_index()
    table = pd.read_csv(trial.folder / "tables" / "study_effect_measures.csv").query("Fit == 'fit'")
    assert list(table["Bias"]) == pytest.approx(list(measures.loc["all", "bias"]["value"]))
    ax = trial.plot(figure="consequences").axes[0]
    lines = {line.get_label().strip(): list(line.get_ydata()) for line in ax.get_lines()}
    assert lines["GHL rejects"] == list(trial.rates["rate"])
    assert lines["Coverage of fit"] == list(measures.loc["all", "coverage"]["value"])
    unseen = measures.loc["ghl passes", "missed_and_passed"]["value"]
    assert lines["GHL passes, interval misses"] == list(unseen)
    assert trial.plot(figure="bias", x="fit", columns="b").axes[0].get_ylabel() == "Bias"

    for ax in trial.plot(figure="zip").axes:
        place = (*ax.get_title().split(", "), "all", "coverage")
        own = trial.performance.set_index(["fit", "scenario", "given", "measure"]).loc[[place]]
        covering, missing = (len(lines.get_segments()) for lines in ax.collections)
        assert covering / (covering + missing) == pytest.approx(own["value"].iloc[0], abs=0.003)


def litters(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "pen": np.arange(n) // 4, "y": rng.poisson(np.exp(1 + 0.3 * x))}


SLOPE = {"slope": {"term": "x", "truth": 0.3}}
PENS = {"pens": {"se": {"clusters": "pen"}}}
OF_X = {"fit": {"terms": ["x"], "family": "poisson"}, "estimates": SLOPE, "fits": PENS, "tests": []}
ROWS = pd.DataFrame(litters(60, np.random.default_rng(0))).drop(columns="y")
HOSTILE = "<b>$\\x_&%"
VARIED = {
    "generator": OF_X | {"generator": litters, "n": 60},
    "design": OF_X
    | {"design": {"file": ROWS}, "mean": "exp(0.3 * x)", "response": {"dist": "poisson"}},
    "predictions": TRIAL
    | {
        "fit": {"predictions": "exp(0.5 + x / 3)", "family": "poisson"},
        "fits": {"own": {"terms": ["t"]}},
    },
    "groups": TRIAL
    | {
        "fits": FITS,
        "groups": [4, "n / 10"],
        "alpha": [0.01, 0.05],
        "table": {"rows": ["b", "fit"]},
    },
    "grid": TRIAL
    | {
        "tests": [],
        "vary": {"b": [0, 0.1], "c": [1, 2]},
        "n": [50, 60],
        "estimates": {"e": {"term": "t", "truth": "c"}},
    },
    "journal": TRIAL
    | {
        "fits": {"a": {}},
        "figure": {"width": "3.3in", "grey": True},
        "labels": {"a": HOSTILE, "effect": HOSTILE},
    },
    "scenarios": TRIAL
    | {"scenarios": {"a": {"estimates": {}}, "b": {"fits": FITS}, "c": {"tests": []}}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIED)
def test_any_kind_of_study_with_estimates_is_reported_and_replayed(name):
    stored = run(VARIED[name], replicates=5, report=True)
    assert set(stored.estimates["status"]) == {"ok"} and "bias" in stored._repr_html_()
    assert "<b>" not in stored.report.read_text("utf-8")
    assert list(stored.figure_folder.glob("*_zip*.png"))
    last = stored.estimates.iloc[-1]
    found = replay(open_run(stored.folder), None, last["scenario"], last["n"], index=4)
    assert found.matches and found.estimates["estimate"].iloc[-1] == last["estimate"]


def test_a_generators_fit_must_have_the_term():
    with pytest.raises(
        ghlsim.GhlsimError, match=r"estimates\.slope\.term: in fit: unknown term 'z'"
    ):
        run(VARIED["generator"] | {"estimates": {"slope": {"term": "z", "truth": 0}}})
    with pytest.raises(ghlsim.GhlsimError, match=r"slope \(more\) failed.*unknown variable 'z'"):
        run(VARIED["generator"] | {"fits": {"more": {"terms": ["x", "z"]}}})


@pytest.mark.slow
def test_estimates_are_the_same_on_dask():
    study = TRIAL | {"fits": FITS | {"mine": lambda replicate: {"effect": (replicate.se[1], 1)}}}
    assert_identical(run(study, backend="dask", name="there").estimates, run(study).estimates)
