"""Covariates from a user's data, and the further distributions."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from models import assert_identical, run, setting
from scipy import stats
from statsmodels.genmod.families import Poisson

import ghlsim
from ghlsim.study.generate.samples import draw_sample
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting


@pytest.fixture
def clinic():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "body mass": rng.uniform(1, 3, 60).round(6),
            "site": rng.choice(["Northgate", "Southgate", "Westgate"], 60),
            "unused": [np.nan, 1] * 30,
        }
    )
    frame.to_csv("clinic.csv", index=False)
    return frame


def on(file, **design):
    return {
        "design": {"file": file, **design},
        "mean": "exp(0.5 * body_mass + 0.4 * (site == 'Southgate'))",
        "response": {"dist": "poisson"},
        "fit": {"terms": ["body_mass", "site"], "family": "poisson"},
        "tests": ["ghl"],
    }


def replayed(cli, result, n):
    cli("replay", result.folder, "--n", n, "--replicate", 3, "--output", "again.csv")
    return pd.read_csv("again.csv")


def test_fixed_rows_are_the_files_and_replay_without_it(clinic, cli):
    result = run(on("clinic.csv"))
    Path("clinic.csv").unlink()
    data = replayed(cli, result, 60)
    assert data["body_mass"].tolist() == clinic["body mass"].tolist()
    assert data["site"].tolist() == clinic["site"].tolist()
    fit = smf.glm("y ~ body_mass + site", data, family=Poisson()).fit()
    assert result.replicates["pvalue"][3] == pytest.approx(ghlsim.ghl_test(fit).pvalue)


def test_resampling_draws_whole_rows_evenly(clinic, cli):
    data = replayed(cli, run(on("clinic.csv", rows="resample"), n=3000, replicates=4), 3000)
    counts = data.value_counts(["body_mass", "site"])
    assert set(counts.index) == set(zip(clinic["body mass"], clinic["site"], strict=True))
    assert stats.chisquare(counts).pvalue > 0.001
    south = data["site"] == "Southgate"
    assert data["y"][south].mean() == pytest.approx(
        np.exp(0.5 * data["body_mass"][south] + 0.4).mean(), rel=0.06
    )


def test_the_values_identify_the_design_whatever_holds_them(clinic, simulated):
    clinic.to_excel("clinic.xlsx")
    clinic.to_csv("german.csv", sep=";", decimal=",")
    first = run(on("clinic.csv"))
    for source in (clinic, "clinic.xlsx", "german.csv"):
        assert run(on(source)).folder == first.folder
    assert len(simulated) == 1
    clinic.loc[5, "body mass"] += 1e-6
    clinic.to_csv("clinic.csv")
    assert run(on("clinic.csv")).folder != first.folder


def test_dropped_rows_are_reported(clinic, caplog):
    clinic.loc[:4, "body mass"] = np.nan
    result = run(on(clinic, where="site != 'Westgate'"))
    kept = (clinic["site"][5:] != "Westgate").sum()
    assert result.rates["n"][0] == kept and f"{kept} of 60 rows are used" in caplog.text


def test_a_mistyped_level_gets_a_note(clinic, caplog):
    clinic.loc[7, "site"] = "SOUTHGATE"
    resolve_study(find_setting(on(clinic)), {})
    assert "differ only in case: SOUTHGATE, Southgate" in caplog.text


def test_the_data_stay_out_of_the_report(clinic):
    result = run(on(str(Path("clinic.csv").resolve())), report=True)
    page = result.report.read_text(encoding="utf-8")
    secrets = [*map(str, clinic["body mass"]), "Northgate", "Westgate", str(Path.cwd())]
    assert "clinic.csv" in page and not [secret for secret in secrets if secret in page]


@pytest.mark.slow
def test_the_data_reach_dask_workers(clinic):
    """A DataFrame is on no disk at all."""
    study = on(clinic, rows="resample")
    there = run(study, n=50, backend="dask", name="there")
    assert_identical(there.replicates, run(study, n=50).replicates)


def test_a_file_is_found_beside_its_setting(clinic):
    Path("conf").mkdir()
    shutil.move("clinic.csv", "conf")
    Path("conf/mine.yaml").write_text(yaml.safe_dump(on("clinic.csv")))
    assert run("conf/mine.yaml").rates["n"].tolist() == [60]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"design": "absent.csv"}, "no file absent.csv"),
        ({"design": {"file": "clinic.csv", "rows": "resampled"}}, "resample"),
        ({"design": {"rows": "fixed"}}, "file"),
        ({"design": {"file": "clinic.csv", "where": "site == 'East'"}}, "East"),
        ({"n": 100}, "fixed rows make n = 60"),
        ({"mean": "exp(site)"}, "site is text"),
        ({"mean": "exp(site == 'East')"}, "Northgate"),
        ({"mean": "body mass", "fit": {"terms": ["site"], "family": "poisson"}}, "as body_mass"),
        ({"mean": "exp(body_mas)"}, "body_mass"),
        ({"parameters": {"site": 1}}, "one of its columns"),
        ({"patterns": 10}, "resample"),
    ],
)
def test_bad_designs(clinic, changes, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(on("clinic.csv") | changes)
    assert not Path("results").exists()


def test_a_row_of_totals_is_refused_with_advice_that_works(clinic):
    with Path("clinic.csv").open("a") as file:
        file.write(f"{clinic['body mass'].sum():.6f},Total,30\n")
    with pytest.raises(ghlsim.GhlsimError, match="skip_footer: 1"):
        run(on("clinic.csv"))
    assert run(on("clinic.csv", skip_footer=1)).folder == run(on(clinic)).folder


def drawn(terms, **covariates):
    fit = {"terms": terms, "family": "poisson"}
    study = setting(covariates=covariates, mean=3, n=2000, fit=fit, tests=["ghl"])
    (cell,) = resolve_study(find_setting(study), {}).cells
    return np.hstack(draw_sample(cell.scenario, cell.streams(range(10))).data.design)[1:]


@pytest.mark.parametrize(
    "ours, law",
    [
        ({"dist": "chi2", "df": 4}, stats.chi2(4)),
        ({"dist": "gamma", "shape": 0.7, "scale": 3}, stats.gamma(0.7, scale=3)),
        ({"dist": "gamma", "shape": 2, "rate": 4}, stats.gamma(2, scale=0.25)),
        ({"dist": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
    ],
)
def test_continuous_covariates(ours, law):
    assert stats.kstest(drawn(["x"], x=ours)[0], law.cdf).pvalue > 0.001


def test_poisson_and_derived_covariates():
    x, z, k = drawn(
        ["x", "z", "k"], x={"dist": "uniform"}, z="1 + 4 * x**2", k={"dist": "poisson", "mean": "z"}
    )
    np.testing.assert_allclose(z, 1 + 4 * x**2)
    jitter = np.random.default_rng(0).random(len(k))
    levels = stats.poisson.cdf(k - 1, z) + jitter * stats.poisson.pmf(k, z)
    assert stats.kstest(levels, "uniform").pvalue > 0.001


def test_ar1():
    x = drawn(["x"], x={"dist": "normal", "size": 3, "sd": 2, "ar1": -0.6})
    expected = [[1, -0.6, 0.36], [-0.6, 1, -0.6], [0.36, -0.6, 1]]
    np.testing.assert_allclose(np.cov(x) / 4, expected, atol=0.03)


@pytest.mark.parametrize(
    "x, message",
    [
        ({"dist": "chi2"}, "df"),
        ({"dist": "chi2", "df": 0}, "above 0"),
        ({"dist": "gamma", "shape": 1, "scale": 1, "rate": 1}, "not both"),
        ({"dist": "beta", "a": 1, "b": -1}, "above 0"),
        ({"dist": "poisson", "mean": -1}, "from 0"),
        ({"dist": "normal", "size": 2, "ar1": 1}, "between -1 and 1"),
        ({"dist": "normal", "ar1": 0.5}, "size"),
        ({"dist": "normal", "size": 2, "correlation": "ar1(0.5)"}, "ar1: 0.5"),
        ("chi2(4)", "dist: chi2"),
        ("x + 1", "variable"),
    ],
)
def test_bad_covariates(x, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(setting(covariates={"x": x}))
    assert not Path("results").exists()
