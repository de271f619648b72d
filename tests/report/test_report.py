import dataclasses
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from models import ROOT, run, setting

from ghlsim.report.agreement import agreement
from ghlsim.storage.manifest import open_run
from ghlsim.study.run import runner
from ghlsim.study.run.earlier_runs import has_grown_from
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

COMMITTED = ROOT / "studies" / "results" / "paper"
NASTY = "=1+<b>&_$x^{ \\ 50% | é 中"


def verdicts(stored):
    rows = agreement(stored).tables[0].rows
    return {claim.text: verdict.text for verdict, claim, _, _ in rows}


def test_the_committed_results_are_of_todays_settings():
    ordinary, precise = open_run(COMMITTED), open_run(COMMITTED.with_name("paper_precise"))
    today = resolve_study(find_setting("paper"), {})
    for stored in (ordinary, precise):
        assert has_grown_from(today, stored.folder, stored.manifest)
        assert len(stored.rates) == sum(len(x.tests) * len(x.groups) for x in today.cells)
    first_block = precise.blocks[0].query("block == 1")
    judged = ordinary.rates.query("setting != 'power_interaction_tabulated'")  # it has no findings
    assert first_block["rejections"].tolist() == judged["rejections"].tolist()


@pytest.mark.slow
def test_the_comparison_can_fail():
    stored = open_run(COMMITTED)
    assert "The 45 published rates agree" in agreement(stored).headlines[1]
    swap = {"ghl": "naive_hl", "naive_hl": "ghl"}
    swapped = dataclasses.replace(
        stored,
        rates=stored.rates.replace({"test": swap}),
        comparisons=stored.comparisons.replace({"test_a": swap, "test_b": swap}),
    )
    assert "do not agree" in agreement(swapped).headlines[1]
    for claim in (
        "GHL's mean stays at G − 1 at n = 500",
        "The naive test's mean falls with d at n = 100",
        "GHL has the most power at every J",
    ):
        assert (verdicts(stored)[claim], verdicts(swapped)[claim]) == (
            "reproduced",
            "not reproduced",
        )
    reversed_pairs = stored.comparisons.rename(columns={"only_a": "only_b", "only_b": "only_a"})
    claim = "GHL beats Su-Wei and Stute-Zhu at every J"
    assert (
        verdicts(dataclasses.replace(stored, comparisons=reversed_pairs))[claim] == "not reproduced"
    )


def test_an_edited_setting_is_not_compared():
    Path("power_link.yaml").write_text(
        Path(find_setting("power_link").source).read_text().replace("5 + x", "6 + x")
    )
    assert not agreement(run("power_link.yaml", n=100)).headlines
    assert agreement(run("power_link", n=100)).headlines


@pytest.mark.slow
def test_paper_without_data_and_a_rebuild_without_simulation(cli, monkeypatch):
    assert "Not run" in cli("+setting=paper", "replicates=4", "n_jobs=1")
    outputs = [
        Path("results/paper/report.html"),
        *Path().glob("results/paper/tables/*"),
        *Path().glob("figures/paper/*"),
    ]
    before = {path: path.read_bytes() for path in outputs}
    assert {
        "power_n100.pdf",
        "large_models_mean_statistic.png",
        "null_distribution_pvalues.png",
        "power_link_mcnemar.tex",
    } < {path.name for path in outputs}
    assert "not run" in Path("results/paper/tables/alcohol_pvalues.md").read_text(encoding="utf-8")
    for path in [*outputs, Path("results/paper/replicates.parquet")]:
        path.unlink()
    monkeypatch.delattr(runner, "simulate_chunk")
    cli("report", "results/paper")
    assert before == {path: path.read_bytes() for path in outputs}


@pytest.mark.slow
def test_a_run_without_the_data_file_loses_no_earlier_results(real_data):
    Path("both.yaml").write_text("include: [power_link, alcohol]")
    first = run("both.yaml", data=real_data("DeHartSimplified.csv"))
    assert run("both.yaml").application is None
    (kept,) = first.folder.glob("earlier/*.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(kept), first.application)


@pytest.fixture
def nasty_run():
    study = setting(description=NASTY, null_hypothesis=True, scenarios={NASTY: {}, "[../x": {}})
    return run(study, report=True, groups=[4, 5])


@pytest.mark.slow
def test_users_text_stays_text(nasty_run):
    page = nasty_run.report.read_text(encoding="utf-8")
    assert "<b>" not in page and "&lt;b&gt;&amp;" in page and "http" not in page
    tables = nasty_run.folder / "tables"
    assert f"'{NASTY}" in set(pd.read_csv(tables / "study_mcnemar.csv")["Scenario"])
    assert r"\<b\>\&\_\$x^{ \\ 50% \| é 中" in (tables / "study_rates.md").read_text(
        encoding="utf-8"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(nasty_run):
    for folder in (nasty_run.folder, COMMITTED):
        command = [
            "pdflatex",
            "-interaction=nonstopmode",
            "-halt-on-error",
            str(folder / "tables" / "all.tex"),
        ]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
