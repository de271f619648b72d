"""A setting fits the model that its author wrote, inherited or edited."""

import json
from pathlib import Path

import numpy as np
import patsy
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from models import run, setting

from ghlsim import GhlsimError, run_study
from ghlsim.study.run.simulate import samples
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

COVARIATES = {
    "x": {"dist": "uniform"},
    "z": {"dist": "uniform"},
    "b": {"dist": "bernoulli"},
    "g": {"dist": "categorical", "levels": 4},
    "h": {"dist": "categorical", "levels": 3},
}


def cell_of(terms, intercept=True, **changes):
    fit = {"terms": terms, "family": "poisson", "intercept": intercept}
    definition = setting(**{"n": 300, "covariates": COVARIATES, "mean": 3, "fit": fit} | changes)
    (cell,) = resolve_study(find_setting(definition), {}).cells
    return cell


def sample_of(*arguments, **changes):
    return next(samples(cell_of(*arguments, **changes), range(1)))[1]


@pytest.mark.parametrize(
    "terms, columns",
    [
        ("x + z", "x, z"),
        ("1 + x + z**2 + x * z", "x, z**2, x * z"),
        ("(x + z) + b", "x + z, b"),
        (["x + z"], "x + z"),
        ("(x + z)", "(x + z)"),
        ("x - 0.5", "x - 0.5"),
        ("x + h + x * h", "x, h=1, h=2, x * h=1, x * h=2"),
        (["C(h)", "C(b)"], "h=1, h=2, b=1"),
        (["x * h"], "x * h=0, x * h=1, x * h=2"),
        (["h / 2", "h * h", "x * (h == 1)"], "h / 2, h * h, x * (h == 1)"),
    ],
)
def test_the_columns_of_a_model(terms, columns):
    assert ", ".join(sample_of(terms).columns) == f"Intercept, {columns}"


PRODUCTS = st.lists(st.sampled_from("xzgh"), min_size=1, max_size=3, unique=True)


@given(st.lists(PRODUCTS, min_size=1, max_size=4, unique_by=frozenset), st.booleans())
def test_products_with_factors_span_what_patsy_spans(terms, intercept):
    sample = sample_of([" * ".join(term) for term in terms], intercept)
    formula = " + ".join([str(int(intercept)), *map(":".join, terms)])
    theirs = patsy.dmatrix(formula, sample.frame(0).astype({"g": str, "h": str}))
    ours, rank = sample.data.design[0].T, np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == theirs.shape[1] == rank(np.c_[ours, theirs])


@pytest.mark.parametrize(
    "terms, words",
    [
        ("x + z - 1", "intercept: false"),
        ("0 + x", "intercept: false"),
        ("x + z - b", "list the terms"),
        (["C(x)"], "categorical or bernoulli"),
        (["exp(C(g))"], "stands alone or in a product"),
    ],
)
def test_terms_with_no_one_meaning_are_refused(terms, words):
    with pytest.raises(GhlsimError, match=words):
        sample_of(terms)


@pytest.mark.slow
def test_a_correct_model_written_with_plus_has_its_size_and_shows_its_columns():
    fit = {"terms": "x + z", "family": "poisson"}
    model = setting(n=200, covariates=COVARIATES, mean="exp(1 + 2*x - 2*z)", fit=fit)
    found = run_study(model, replicates=400, tests=["ghl", "su_wei"], n_jobs=1)
    assert (found.rates["rate"] < 0.1).all()
    assert "Intercept, x, z</td>" in found.report.read_text()


def test_text_from_a_generator_is_a_factor():
    Path("own.py").write_text(
        "def make(n, rng):\n"
        "    g = rng.choice(['<b>', '10', '2'], n)\n"
        "    return dict(y=rng.poisson(3, n), x=rng.random(n), g=g, k=rng.choice([5, 7], n))\n"
    )
    fit = {"terms": "x + g + x * g + C(k)", "family": "poisson"}
    model = {"generator": "own.py:make", "fit": fit}
    found = run_study(model, n=100, replicates=3, tests="ghl", n_jobs=1)
    (entry,) = json.loads((found.folder / "manifest.json").read_text())["settings"][0]["models"]
    assert entry["columns"][1:] == ["x", "g=2", "g=<b>", "x * g=2", "x * g=<b>", "k=7"]
    assert "g=&lt;b&gt;" in found.report.read_text()
    with pytest.raises(GhlsimError, match="g is a factor"):
        run_study(model | {"fit": fit | {"terms": "g**2"}}, replicates=3, n_jobs=1)


def test_other_names_of_a_family_give_its_results():
    def pvalues(dist, family, **fit):
        model = {"response": {"dist": dist}, "fit": {"terms": "x", "family": family, **fit}}
        return list(run(setting(mean=0.4, **model), replicates=5).replicates["pvalue"])

    assert pvalues("bernoulli", "bernoulli") == pvalues("binomial", "binomial")
    quasi = pvalues("poisson", "poisson", dispersion="estimated")
    assert pvalues("poisson", "quasipoisson") == quasi != pvalues("poisson", "poisson")


def save(name, definition):
    Path("conf/setting").mkdir(parents=True, exist_ok=True)
    Path(f"conf/setting/{name}.yaml").write_text(yaml.safe_dump(definition))


def shown(cli, *arguments):
    return yaml.safe_load(cli(*arguments, "--cfg", "all"))["settings"][0]


@pytest.mark.parametrize("parent", ["base", "power_link"])
def test_a_parent_is_sought_in_the_users_folder_first(cli, parent):
    save(parent, setting(description="mine"))
    save("child", {"defaults": [parent, "_self_"], "fit": {"link": "sqrt"}})
    merged = setting(description="mine")
    merged["fit"] = merged["fit"] | {"link": "sqrt"}
    assert shown(cli, "+setting=child", "--config-dir", "conf")["definition"] == merged
    found = run_study("conf/setting/child.yaml", replicates=2, n_jobs=1, report=False)
    assert found.manifest["settings"][0]["definition"] == merged


def test_a_setting_extends_its_shipped_namesake_but_not_itself():
    save("power_link", {"defaults": ["power_link"], "description": "mine"})
    shipped = find_setting("power_link").definition
    assert find_setting("power_link", Path("conf")).definition == shipped | {"description": "mine"}
    save("hen", {"defaults": ["egg"]})
    save("egg", {"defaults": ["hen"]})
    with pytest.raises(GhlsimError, match="inherits from itself"):
        find_setting("hen", Path("conf"))


@pytest.mark.parametrize(
    "edit, words",
    [
        ("setting.vary={K:[1,2]}", "add '~setting.vary.J'"),
        ("setting.vary.J.x=2", "setting.vary.J has no key 'x'"),
        ("setting.vary.L=[logit,logit]", "listed twice"),
        ("seed=[1,2]", "-m seed="),
    ],
)
def test_edits_that_would_mislead_say_what_to_write(cli_error, edit, words):
    assert words in cli_error("+setting=power_overdispersion", edit)


def test_the_advice_replaces_a_varied_parameter(cli):
    edits = ["setting.vary={K:[1,2]}", "~setting.vary.J", "setting.response.alpha=K"]
    found = shown(cli, "+setting=power_overdispersion", *edits)
    assert [scenario["label"] for scenario in found["scenarios"]] == ["K=1", "K=2"]
