"""Running studies: reproducibility, summaries and reuse."""

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import yaml
from models import PAIRS, PARAMETERS, assert_identical, glm, run, setting
from scipy import stats

import ghlsim
from ghlsim.study.model.identities import COMPUTATION_VERSION
from ghlsim.study.spec.setting_files import available

MIXED = setting(
    scenarios={
        "log": {},
        "twin": {},
        "sqrt": {
            "mean": "(0.6 + 0.17 * x)**2",
            "fit": {"terms": ["x"], "family": "poisson", "link": "sqrt"},
        },
        "wide": {
            "covariates": {"x": {"dist": "normal", "size": 2, "correlation": 0.5}},
            "mean": "exp(1 + sum(x) / 4)",
            "response": {"dist": "negative_binomial", "alpha": 0.2},
        },
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(available()) - {"alcohol", "paper"}))
def test_every_setting_runs(name):
    rates = run(name, replicates=8).rates
    assert (rates["replicates"] + rates["omitted"] == 8).all()
    assert (rates["replicates"] > 0).all()


@pytest.mark.slow
def test_results_depend_on_nothing_but_seed_scenario_n_and_index():
    whole = run(MIXED).replicates
    assert set(whole["status"]) > {"ok"}
    for k, options in enumerate([{"chunk_size": 1}, {"chunk_size": 7, "n_jobs": 2}]):
        assert_identical(run(MIXED, name=f"run{k}", **options).replicates, whole)
    part = run(MIXED, tests=["su_wei"], replicates=11, n=[50, 40]).replicates
    assert_identical(part.query("n == 40"), whole.query("test == 'su_wei' and replicate < 11"))
    log, twin = (whole.query("scenario == @s")["statistic"] for s in ("log", "twin"))
    assert not set(log) & set(twin)
    assert not set(log) & set(run(MIXED, seed=1).replicates["statistic"])


RESPONSES = {
    "gaussian": {"dist": "normal"},
    "binomial": {"dist": "binomial", "trials": "1 + 2 * (x > 0)"},
    "gamma": {"dist": "gamma", "dispersion": 0.2},
    "inverse_gaussian": {"dist": "inverse_gaussian", "dispersion": 0.02},
    "negative_binomial": {"dist": "negative_binomial", "alpha": 0.05},
    "tweedie": {"dist": "tweedie", "var_power": 1.5, "dispersion": 1},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, link, own",
    [(*pair, PARAMETERS.get(pair[0], {})) for pair in PAIRS]
    + [("negative_binomial", "log", {"alpha": "estimated"})],
)
def test_no_family_depends_on_its_chunk(family, link, own):
    study = setting(
        n=45,
        mean="expit(x / 2)" if family == "binomial" else "exp(1.6 + 0.2 * x)",
        response=RESPONSES.get(family, {"dist": family}),
        fit={"terms": ["x"], "family": family, "link": link} | own,
    )
    whole = run(study, replicates=13).replicates
    assert (whole["status"] == "ok").mean() > 0.9
    for size in (1, 5):
        assert_identical(
            run(study, replicates=13, chunk_size=size, name=f"by{size}").replicates, whole
        )


@pytest.mark.parametrize("intercept", [True, False])
def test_an_offset_and_the_intercept_reach_the_fit(cli, intercept):
    study = setting(
        n=90,
        covariates={
            "x": {"dist": "uniform"},
            "t": {"dist": "lognormal"},
            "g": {"dist": "categorical", "levels": 3},
        },
        mean="t * exp(1 + x)",
        scenarios={
            name: {
                "fit": {
                    "terms": terms,
                    "family": "poisson",
                    "offset": "log(t)",
                    "intercept": intercept,
                }
            }
            for name, terms in {"line": ["x"], "factor": ["x", "g"]}.items()
        },
    )
    result = run(study, tests="ghl", replicates=3)
    for row in result.replicates.query("replicate == 2").itertuples():
        cli(
            "replay",
            result.folder,
            "--scenario",
            row.scenario,
            "--replicate",
            2,
            "--output",
            "a.csv",
        )
        data = pd.read_csv("a.csv")
        formula = "y ~ x" + " + C(g)" * (row.scenario == "factor") + " - 1" * (not intercept)
        fit = smf.glm(formula, data, family=sm.families.Poisson(), exposure=data["t"]).fit()
        expected = oracles.grouped(fit, 10, "variance")
        assert (row.statistic, row.df) == (pytest.approx(expected.ghl), expected.df)
        assert row.df == (10 if (intercept, row.scenario) == (False, "line") else 9)


def test_changed_numbers_need_a_new_computation_version():
    """A tripwire, not a reference: stored chunks must not mix with those of changed code."""
    totals = run(MIXED).replicates.groupby("test")["pvalue"].sum().round(5).to_dict()
    recorded = {"ghl": 44.61002, "naive_hl": 44.83839, "stute_zhu": 52.42676, "su_wei": 44.6042}
    assert (COMPUTATION_VERSION, totals) == (1, pytest.approx(recorded, rel=1e-6))


def test_overdispersion_agrees_with_an_independent_implementation():
    definition = yaml.safe_load(available()["power_overdispersion"].read_text()) | {
        "vary": {"J": [0.25]}
    }
    rates = run(definition, n=100, replicates=2500).rates.set_index("test")
    theirs = pd.Series({"naive_hl": 0.58, "ghl": 0.60, "su_wei": 0.04, "stute_zhu": 0.21})
    assert ((rates["rate"] - theirs).abs() < 3 * np.sqrt(2) * rates["mcse"]).all()


def test_summaries_follow_from_the_replicates():
    result = run(MIXED, replicates=120, alpha=0.2, groups=[4, 6])
    keys = ["scenario", "groups", "test"]
    pvalues = result.replicates.set_index([*keys, "replicate"])["pvalue"].sort_index()
    for row in result.rates.itertuples():
        p = pvalues[row.scenario, row.groups, row.test].dropna()
        assert (row.replicates, row.omitted, row.rejections) == (
            len(p),
            120 - len(p),
            (p <= 0.2).sum(),
        )
        interval = stats.binomtest(row.rejections, len(p)).proportion_ci(method="wilson")
        assert (row.ci_low, row.ci_high) == pytest.approx(interval)
        assert row.mcse == pytest.approx((p <= 0.2).std(ddof=0) / np.sqrt(len(p)))
    for row in result.comparisons.itertuples():
        a, b = (pvalues[row.scenario, row.groups, test] for test in (row.test_a, row.test_b))
        assert (row.only_a, row.only_b) == (
            ((a <= 0.2) & (b > 0.2)).sum(),
            ((b <= 0.2) & (a > 0.2)).sum(),
        )
        assert row.pvalue == pytest.approx(
            stats.binomtest(row.only_a, row.only_a + row.only_b).pvalue
        )
        assert (row.threshold, row.significant) == (0.2 / 24, row.pvalue < 0.2 / 24)
    assert result.omitted["replicates"].sum() == result.rates["omitted"].sum() > 0
    assert "fit on the link's boundary" in set(result.omitted["reason"])


def test_one_percentile_serves_a_cell():
    result = run("null_distribution", n=100, tests="stute_zhu", replicates=60)
    rates = result.rates.set_index("scenario")
    assert rates.loc["2", ["percentile", "omitted"]].tolist() == [0.99, 0]
    assert rates.loc["4", "percentile"] == 0.7 and rates.loc["4", "omitted"] > 5
    assert (result.replicates.groupby("scenario")["percentile"].nunique() == 1).all()


def test_short_groups_are_counted():
    rates = run(setting(patterns=8), tests="ghl", groups=[4, 10]).rates
    assert rates["short_groups"].tolist() == [0, 30]


def test_target_precision(caplog):
    study = setting(vary={"J": [0, 0.2]}, response={"dist": "negative_binomial", "alpha": "J"})
    rates = run(study, tests="ghl", target_mcse=0.015).rates
    assert (rates["mcse"] <= 0.015).all()
    assert 30 < rates["replicates"][0] < rates["replicates"][1] < 1500
    never = run(setting(), tests="ghl", alpha=1e-12, target_mcse=0.01).rates
    assert never["rate"][0] == 0 and never["replicates"][0] >= 190
    assert run(study, tests="ghl", target_mcse=1e-4, max_replicates=70).rates[
        "replicates"
    ].tolist() == [70, 70]
    assert "stopped short" in caplog.text


def test_replay_gives_the_data_behind_the_stored_results(cli, cli_error):
    result = run("power_link", n=60)
    printed = cli(
        "replay", result.folder, "--scenario", "sqrt", "--replicate", 17, "--output", "one.csv"
    )
    assert "equal the stored" in printed
    data = pd.read_csv("one.csv")
    stored = result.replicates.query("scenario == 'sqrt' and replicate == 17").set_index("test")
    fit = glm(data["y"], np.c_[np.ones(60), data["x"]])
    assert ghlsim.ghl_test(fit).statistic == pytest.approx(stored.loc["ghl", "statistic"])
    assert ghlsim.su_wei_test(fit).statistic == pytest.approx(stored.loc["su_wei", "statistic"])
    assert "0 to 29" in cli_error("replay", result.folder, "--scenario", "sqrt", "--replicate", 30)
    result.replicates.assign(pvalue=0.5).to_parquet(result.folder / "replicates.parquet")
    assert "differ" in cli_error("replay", result.folder, "--scenario", "sqrt", "--replicate", 17)


def test_a_study_in_which_nothing_works_says_why():
    with pytest.raises(ghlsim.GhlsimError, match=r"every replicate failed.*saturated"):
        run(setting(covariates={"x": {"dist": "bernoulli"}}), replicates=60)
