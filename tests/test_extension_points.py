"""A test and a family each need one entry in a table, as docs/architecture.md says."""

import ast
import re
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import glm, run, setting, simulate

import ghlsim
from ghlsim.glm.families import FAMILIES, PARAMETERS
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.report.figures.styles import STYLES

PAGE = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
NEW_TEST, NEW_FAMILY, REFITTING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.slow
def test_the_pages_test_works_everywhere(monkeypatch, cli):
    module = types.ModuleType("ghlsim.gof.methods.cubic")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(TESTS, "cubic", "Cubic")
    exec(NEW_TEST, vars(module))
    y, X = simulate(n=400)
    fit = glm(y, X)
    eta = np.log(fit.mu)
    statistic, pvalue, *_ = fit.score_test(exog_extra=np.column_stack([eta**2, eta**3]))

    def row(fit, **options):
        return ghlsim.gof_tests(fit, tests="cubic", rng=0, **options).iloc[0]

    assert row(fit)["statistic"] == pytest.approx(np.ravel(statistic)[0])
    for options, words in [
        ({"bootstrap": 999}, "draws"),
        ({"clusters": np.arange(400) // 4}, "score bootstrap"),
    ]:
        found = row(fit, **options)
        assert words in found["method"] and found["pvalue"] == pytest.approx(pvalue, abs=0.1)
    inflated = sm.ZeroInflatedPoisson(y * (np.arange(400) % 4 > 0), X).fit(disp=0)
    assert row(inflated)["df"] == 2

    pd.DataFrame({"y": y, "x": X[:, 1]}).to_csv("data.csv")
    command = ["check", "data.csv", "y ~ x", "--family", "poisson", "--tests", "cubic"]
    assert "Cubic" in cli(*command, "--plot", "a.png")

    options = {
        "signed": {"test": "cubic", "robust": True},
        "drawn": {"test": "cubic", "bootstrap": 19},
    }
    study = setting(tests=["cubic", *options], test_options=options)
    result = run(study, chunk_size=7, report=True)
    assert result.rates["mean_df"].tolist() == [2, 2, 2]
    assert "Cubic" in result.report.read_text("utf-8")


def test_the_pages_family_works_everywhere(monkeypatch):
    namespace = {}
    exec(NEW_FAMILY, namespace)
    monkeypatch.setitem(FAMILIES, "lognormal", namespace["Lognormal"])
    y, X = simulate("gamma", "log", 200)
    fit = glm(y, X, "gamma", "log")
    model = ghlsim.from_arrays(y, X, fit.params, family="lognormal")
    exec(REFITTING, namespace := {"model": model})
    assert namespace["draws"].dispersion.mean() == pytest.approx(fit.scale, rel=0.05)
    assert 0.4 < namespace["pvalues"].mean() < 0.6
    assert (
        run(setting(mean="exp(4 + x / 9)", fit={"terms": ["x"], "family": "lognormal"}))
        .rates["replicates"]
        .min()
        == 30
    )


def test_every_public_name_is_known_to_type_checkers():
    tree = ast.parse(Path(ghlsim.__file__).read_text())
    imported = {node.asname or node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    assert set(ghlsim.__all__) <= imported
    assert all(getattr(ghlsim, name).__doc__ for name in ghlsim.__all__)
    assert all(find_test(name).name == name for name in TESTS)
    assert len({style[:2] for style in STYLES.values()}) == len(STYLES)


def test_checks_help_has_every_family_and_test(capsys):
    with pytest.raises(SystemExit):
        ghlsim.cli.main.main(["check", "--help"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in [*FAMILIES, *TESTS])
    assert all(f"--{name.replace('_', '-')}" in printed for name in PARAMETERS)
