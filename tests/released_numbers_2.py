"""Calls whose results release 0.2.0 has promised. They use the public interface alone.

Run as a script under that release, this prints the record that test_released_2.py compares with.
"""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf
from released_numbers import ELECTION, FIELDS, FITS, NEWS, VOTE
from sklearn.linear_model import PoissonRegressor

import ghlsim
from ghlsim.cli.main import main

TESTS = [
    "ghl",
    "naive_hl",
    "hosmer_lemeshow",
    "su_wei",
    "stute_zhu",
    "link",
    "terms",
    "dispersion",
    "variance",
    "zeros",
    "stukel",
    "osius_rojek",
    "sum_of_squares",
    "combined",
]
RESULT_FIELDS = [*FIELDS.split(), "asymptotic_pvalue", "bootstrap", "bootstrap_distribution"]


def predicted_votes():
    return smf.logit(VOTE, ELECTION[::2]).fit(disp=0).predict(ELECTION)


def from_predictions(held_out):
    votes = ELECTION["vote"]
    return ghlsim.from_predictions(votes, predicted_votes(), family="binomial", held_out=held_out)


def from_estimator():
    covariates = ELECTION[["age", "educ"]]
    estimator = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    estimator.fit(covariates, ELECTION["TVnews"])
    return ghlsim.from_estimator(estimator, covariates, ELECTION["TVnews"])


MODELS = FITS | {
    "held out": lambda: from_predictions(held_out=True),
    "same rows": lambda: from_predictions(held_out=False),
    "estimator": from_estimator,
}
PREDICTIONS = ["--observed", "vote", "--predicted", "p", "--family", "binomial"]
CHECKS = {
    "diagnosis": [VOTE, "--family", "binomial", "--cuts", "stata", "--bootstrap", "199"],
    "factor": ["TVnews ~ log(age) + C(w)", "--family", "poisson", "--bootstrap", "0"],
    "quasi": [NEWS, "--family", "quasipoisson", "--bootstrap", "99", "--seed", "2"],
    "tweedie": [NEWS, "--family", "tweedie", "--var-power", "1.2", "--tests", "link,variance"],
    "held out": [*PREDICTIONS, "--held-out", "--bootstrap", "199"],
    "same rows": [*PREDICTIONS, "--no-held-out", "--tests", "hosmer_lemeshow", "--cuts", "r"],
}
# They ask for the diagnosis of that release, and are left out when it makes the record itself.
BASIC = {"parts": "basic"} if hasattr(ghlsim, "shape_test") else {}
BASIC_FLAGS = ["--parts", "basic"] if BASIC else []
# The keys of these are promised, but not their words.
WORDED = ("method", "note", "notes", "finding", "advice", "warnings", "bootstrap_note")


def without_words(value):
    if isinstance(value, list):
        return [without_words(item) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: type(item).__name__ if key in WORDED else without_words(item)
        for key, item in value.items()
    }


def of_test(test, model, **options):
    try:
        result = getattr(ghlsim, f"{test}_test")(model, bootstrap=39, rng=6, **options)
    except ghlsim.InfeasibleTestError:
        return "refused"
    record = {field: getattr(result, field) for field in RESULT_FIELDS}
    record["table"] = result.table.select_dtypes("number").abs().sum()[:6].to_dict()
    return record


def of_diagnosis(model):
    try:
        return without_words(ghlsim.diagnose(model, bootstrap=199, groups=8, **BASIC).to_dict())
    except ghlsim.InfeasibleTestError:
        return "refused"


def of_model(name):
    with warnings.catch_warnings(action="ignore"):
        model = MODELS[name]()
        record = {test: of_test(test, model) for test in TESTS}
        record["diagnose"] = of_diagnosis(model)
    return json.loads(json.dumps(record, default=np.generic.item))


def of_check(name):
    ELECTION.assign(p=predicted_votes()).to_csv("election.csv", index=False)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["check", "election.csv", *CHECKS[name], *BASIC_FLAGS, "--json"])
    return without_words(json.loads(printed.getvalue()))


def signatures():
    """Each public function's arguments, with their defaults."""
    public = {name: getattr(ghlsim, name) for name in ghlsim.__all__}
    return {
        name: {key: repr(value.default) for key, value in inspect.signature(x).parameters.items()}
        for name, x in public.items()
        if inspect.isfunction(x)
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(Path(folder)):
        record = {
            "names": sorted(ghlsim.__all__),
            "signatures": signatures(),
            "models": {name: of_model(name) for name in MODELS},
            "checks": {name: of_check(name) for name in CHECKS},
        }
    print(json.dumps(record))
