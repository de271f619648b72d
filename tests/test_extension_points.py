"""A test and a family each need one entry in a table, as docs/architecture.md says."""

import ast
import re
import sys
import types
from pathlib import Path

import pandas as pd
import pytest
from models import glm, run, setting, simulate

import ghlsim
from ghlsim.glm.families import FAMILIES, PARAMETERS
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.report.figures.panels import STYLES

PAGE = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
NEW_TEST, NEW_FAMILY, REFITTING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.slow
def test_the_pages_test_works_everywhere(monkeypatch, cli):
    module = types.ModuleType("ghlsim.gof.methods.residual_sum")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(TESTS, "residual_sum", "ResidualSum")
    exec(NEW_TEST, vars(module))
    y, X = simulate()
    fit = glm(y, X)
    assert module.residual_sum_test(fit).statistic == pytest.approx(fit.pearson_chi2)
    assert ghlsim.gof_tests(fit, tests="residual_sum")["df"][0] == fit.df_resid

    pd.DataFrame({"y": y, "x": X[:, 1]}).to_csv("data.csv")
    command = ["check", "data.csv", "y ~ x", "--family", "poisson", "--tests", "residual_sum"]
    assert "Pearson" in cli(*command, "--plot", "a.png")

    study = run(setting(), tests=["ghl", "residual_sum"], chunk_size=7, report=True)
    assert study.rates["mean_df"].tolist() == [9, 38]
    assert "Pearson" in study.report.read_text("utf-8")
    by_test = dict(list(study.replicates.groupby("test")))
    own = by_test["residual_sum"]
    assert own["ratio"].tolist() == pytest.approx((own["statistic"] / 38).tolist())
    assert by_test["ghl"]["ratio"].isna().all()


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


def test_every_test_is_public_and_known_to_type_checkers():
    tree = ast.parse(Path(ghlsim.__file__).read_text())
    imported = {node.asname or node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    assert set(ghlsim.__all__) <= imported
    for name in TESTS:
        assert find_test(name).name == name and getattr(ghlsim, f"{name}_test").__doc__
    assert len({STYLES[name][:2] for name in TESTS}) == len(TESTS)


def test_checks_help_has_every_family_and_test(capsys):
    with pytest.raises(SystemExit):
        ghlsim.cli.main.main(["check", "--help"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in [*FAMILIES, *TESTS])
    assert all(f"--{name.replace('_', '-')}" in printed for name in PARAMETERS)
