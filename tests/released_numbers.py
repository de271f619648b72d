"""Calls whose numbers a release has promised. They use the public interface alone.

Run as a script under a release, this prints the record that test_released.py compares with.
"""

import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ghlsim
from ghlsim.cli.main import main

ELECTION = sm.datasets.anes96.load_pandas().data[::3].assign(w=lambda d: d["educ"] % 3 + 1)
FOOD = sm.datasets.engel.load_pandas().data
VOTE, NEWS, SPENDING = "vote ~ age + selfLR", "TVnews ~ age + educ", "foodexp ~ np.log(income)"
families, links = sm.families, sm.families.links


def _glm(formula, data, family, scale=None, **columns):
    return smf.glm(formula, data, family=family, **columns).fit(scale=scale)


def _from_arrays():
    fit = smf.poisson(NEWS, ELECTION).fit(disp=0)
    return ghlsim.from_arrays(ELECTION["TVnews"], fit.model.exog, fit.params, family="poisson")


FITS = {
    "logit": lambda: smf.logit(VOTE, ELECTION).fit(disp=0),
    "cloglog": lambda: _glm(VOTE, ELECTION, families.Binomial(links.CLogLog())),
    "trials": lambda: _glm("TVnews + I(7 - TVnews) ~ age", ELECTION, families.Binomial()),
    "exposure": lambda: _glm(NEWS, ELECTION, families.Poisson(), exposure=ELECTION["w"]),
    "frequencies": lambda: _glm(NEWS, ELECTION, families.Poisson(), freq_weights=ELECTION["w"]),
    "quasi": lambda: _glm(NEWS, ELECTION, families.Poisson(), "X2"),
    "deviance": lambda: _glm(NEWS, ELECTION, families.Poisson(), "dev"),
    "nb2": lambda: smf.negativebinomial(NEWS, ELECTION).fit(method="newton", disp=0),
    "tweedie": lambda: _glm(NEWS, ELECTION, families.Tweedie(var_power=1.5)),
    "gamma": lambda: _glm(SPENDING, FOOD, families.Gamma(links.Log())),
    "inverse gaussian": lambda: _glm(SPENDING, FOOD, families.InverseGaussian(links.Log())),
    "wls": lambda: smf.wls("foodexp ~ income", FOOD, weights=1e3 / FOOD["income"]).fit(),
    "arrays": _from_arrays,
}
CALLS = {
    "ghl_test": {"groups": 7, "grouping": "size", "trim": 0.01},
    "naive_hl_test": {"dispersion": "estimated"},
    "su_wei_test": {"rng": 3, "n_resamples": 199, "supremum": "observed"},
    "stute_zhu_test": {"percentile": 0.8, "bandwidth": 0.1, "normalisation": "original"},
}
FIELDS = "test statistic df pvalue dispersion groups supremum n_resamples percentile bandwidth"
CHECKS = {
    "binomial": [VOTE, "--family", "binomial", "--link", "probit", "--seed", "4"],
    "alpha": [NEWS, "--family", "negative_binomial", "--where", "age > 30", "--resamples", "99"],
    "weights": [NEWS, "--family", "poisson", "--var-weights", "w", "--dispersion", "estimated"],
    "some": [NEWS, "--family", "poisson", "--tests", "su_wei,ghl", "--groups", "5"],
}


def _scenario(mean, response, family, **fit):
    return {"mean": mean, "response": response, "fit": {"terms": ["x"], "family": family} | fit}


GROWTH = "exp(1 + 0.3 * x)"
STUDY = {
    "n": 60,
    "groups": [4, 6],
    "covariates": {"x": {"dist": "t", "df": 9}, "e": {"dist": "lognormal", "sdlog": 0.3}},
    "scenarios": {
        "zeros": _scenario(GROWTH, {"dist": "poisson", "zero_inflation": 0.1}, "poisson"),
        "large": _scenario(f"300 * e * {GROWTH}", {"dist": "poisson"}, "poisson", offset="log(e)"),
        "alpha": _scenario(
            GROWTH,
            {"dist": "negative_binomial", "alpha": 0.3},
            "negative_binomial",
            alpha="estimated",
        ),
        "binary": _scenario("expit(x)", {"dist": "binomial"}, "binomial", intercept=False),
        "litters": _scenario(
            "expit(x)", {"dist": "beta_binomial", "trials": 6, "correlation": 0.1}, "binomial"
        ),
        "normal": _scenario(GROWTH, {"dist": "normal", "sd": 0.5}, "gaussian", link="log"),
        "gamma": _scenario(GROWTH, {"dist": "gamma", "dispersion": 0.2}, "gamma", link="log"),
        "wald": _scenario(
            GROWTH, {"dist": "inverse_gaussian", "dispersion": 0.1}, "inverse_gaussian", link="log"
        ),
    },
}


def _columns(frame):
    return json.loads(frame.to_json(orient="columns", double_precision=12))


def of_fit(name):
    with warnings.catch_warnings(action="ignore"):
        fit = FITS[name]()
        results = {call: getattr(ghlsim, call)(fit, **options) for call, options in CALLS.items()}
        table = ghlsim.gof_tests(fit, rng=np.random.default_rng(5))
    return {"gof_tests": _columns(table.set_index("test")[["statistic", "df", "pvalue"]])} | {
        call: {field: getattr(result, field) for field in FIELDS.split()}
        | {"table": result.table.abs().sum()[:6].to_dict()}
        for call, result in results.items()
    }


def of_check(name):
    ELECTION.to_csv("election.csv", index=False)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["check", "election.csv", *CHECKS[name], "--json"])
    answer = json.loads(printed.getvalue())
    for row in answer["tests"]:  # the keys are promised, but not their words
        row |= {key: type(row[key]).__name__ for key in ("method", "note")}
    return answer


def of_study():
    run = ghlsim.run_study(STUDY, replicates=12, seed=9, alpha=0.3, n_jobs=1, report=False)
    totals = run.replicates.groupby(["scenario", "test"])[["statistic", "df", "pvalue"]].sum()
    rejections = run.rates.groupby(["scenario", "test"])[["rejections", "percentile"]].sum()
    return {"design": run.manifest["design"], "totals": _columns(totals.join(rejections))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(Path(folder)):
        record = {
            "fits": {name: of_fit(name) for name in FITS},
            "checks": {name: of_check(name) for name in CHECKS},
            "study": of_study(),
        }
    print(json.dumps(record))
