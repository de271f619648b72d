"""Calls whose results release 0.3.0 has promised. They use the public interface alone.

Run as a script under that release, this prints the record that test_released_3.py compares with.
"""

import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from released_numbers import FITS
from released_numbers_2 import RESULT_FIELDS, from_predictions, signatures, without_words
from scipy.special import ndtr
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson

import ghlsim
from ghlsim.cli.main import main

ROWS = pd.read_csv(Path(__file__).parent / "stored" / "release3" / "clinics.csv")
DESIGN = sm.add_constant(ROWS[["age", "dose"]])
LATER = ("pearson_test", "deviance_test")
TESTS = sorted(name for name in ghlsim.__all__ if name.endswith("_test") and name not in LATER)
POISSON = sm.families.Poisson()


def _glm(response, family, **columns):
    return smf.glm(f"{response} ~ age + dose", ROWS, family=family, **columns)


def _truncated():
    positive = ROWS["catch"] > 0
    return TruncatedLFPoisson(ROWS["catch"][positive], DESIGN[positive]).fit(disp=0)


# Each fit, with the options that its tests get.
CLINICS = {"clusters": ROWS["clinic"]}
ROBUST = {"robust": True}
MODELS = {
    "counts in clusters": (lambda: _glm("visits", POISSON).fit(), CLINICS),
    "binary in clusters": (lambda: _glm("cured", sm.families.Binomial()).fit(), CLINICS),
    "normal in clusters": (lambda: smf.ols("score ~ age + dose", ROWS).fit(), CLINICS),
    "robust": (lambda: smf.ols("score ~ age + dose", ROWS).fit(), ROBUST),
    "weighted": (
        lambda: _glm("cured", sm.families.Binomial(), var_weights=ROWS["weight"]).fit(),
        ROBUST,
    ),
    "skewed": (lambda: smf.ols("cost ~ age + dose", ROWS).fit(), ROBUST),
    "gee": (lambda: smf.gee("visits ~ age", "clinic", ROWS, family=POISSON).fit(), {}),
    "held out": (lambda: from_predictions(held_out=True), ROBUST),
    "inflated": (lambda: sm.ZeroInflatedPoisson(ROWS["catch"], DESIGN).fit(disp=0), {}),
    "inflated nb": (
        lambda: sm.ZeroInflatedNegativeBinomialP(ROWS["catch"], DESIGN).fit(disp=0, maxiter=200),
        {},
    ),
    "hurdle": (lambda: HurdleCountModel(ROWS["catch"], DESIGN).fit(disp=0), {}),
    "truncated": (_truncated, {}),
    "poisson": (FITS["exposure"], {}),
    "gamma": (FITS["gamma"], {}),
}
COUNTS = ["catch ~ age + dose", "--bootstrap", "0", "--family"]
CHECKS = {
    "clusters": ["visits ~ age + dose", "--family", "poisson", "--clusters", "clinic"],
    "robust": ["score ~ age + dose", "--family", "gaussian", "--robust", "--seed", "3"],
    "inflated": [*COUNTS, "negative_binomial", "--zeros", "inflated", "--zero-formula", "dose"],
    "hurdle": [*COUNTS, "poisson", "--zeros", "hurdle"],
}


def z_test(replicate):
    """A test whose power is known, and is quick to simulate."""
    shift = replicate.parameters["b"] * len(replicate.y) ** 0.5
    return ndtr(-replicate.rng.normal(shift))


SQUARE = {
    "n": 100,
    "parameters": {"b": 0.1},
    "covariates": {"x": {"dist": "normal"}},
    "mean": "exp(0.5 + 0.3 * x + b * (x**2 - 1))",
    "response": {"dist": "poisson"},
    "fit": {"terms": ["x"], "family": "poisson"},
}
FOR_B = {"for": "b", "power": 0.8, "between": [0, 0.5]}
SEARCHES = {
    "n": {"tests": ["ghl", "link"], "solve": {"for": "n", "power": 0.8, "between": [50, 1000]}},
    "misfit": {"tests": ["ghl", z_test], "solve": FOR_B},
    "adjusted": {"tests": ["link"], "null_scenario": "b=0", "solve": FOR_B},
}


def _plain(record):
    return json.loads(json.dumps(record, default=np.generic.item))


def of_test(name, fit, options):
    try:
        result = getattr(ghlsim, name)(fit, rng=6, **options)
    except (ghlsim.GhlsimError, TypeError):
        return "refused"
    return {field: getattr(result, field) for field in RESULT_FIELDS}


def of_model(name):
    make, options = MODELS[name]
    with warnings.catch_warnings(action="ignore"):
        fit = make()
        record = {test: of_test(test, fit, options) for test in TESTS}
        draws = 199 if options else 0
        diagnosis = ghlsim.diagnose(fit, bootstrap=draws, **options)
    record["diagnose"] = without_words(diagnosis.to_dict())
    return _plain(record)


def of_check(name):
    ROWS.to_csv("clinics.csv", index=False)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["check", "clinics.csv", *CHECKS[name], "--json"])
    return without_words(json.loads(printed.getvalue()))


def of_search(name):
    run = ghlsim.run_study(SQUARE | SEARCHES[name], n_jobs=1, report=False, name=name)
    return _plain(run.solutions.to_dict("records"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(Path(folder)):
        record = {
            "names": sorted(ghlsim.__all__),
            "signatures": signatures(),
            "models": {name: of_model(name) for name in MODELS},
            "checks": {name: of_check(name) for name in CHECKS},
            "searches": {name: of_search(name) for name in SEARCHES},
        }
    print(json.dumps(record))
