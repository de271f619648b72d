"""The paper's application: its p-values beside ours, and its one finding."""

from typing import Any

import numpy as np

from ghlsim.gof.methods import find_test
from ghlsim.report.paper.record import record
from ghlsim.report.paper.verdicts import NOT_REPRODUCED, NOT_RUN, REPRODUCED, Finding
from ghlsim.report.tables.formats import Entry, Section, Table, count, number
from ghlsim.storage.finished_run import StoredRun


def _is_the_papers(run: StoredRun) -> bool:
    entry = run.manifest["application"]
    if entry is None:
        return False
    return bool(entry["shipped"] and entry["name"] == record()["application"]["setting"])


def _our_pvalue(run: StoredRun, case: str, line: dict[str, Any]) -> float | None:
    """Find our p-value for a case and a line of the published table, if the run has one."""
    if run.application is None:
        return None
    for row in run.application.itertuples():
        groups = None if np.isnan(row.groups) else row.groups
        if (row.case, row.test, groups) == (case, line["test"], line["groups"]):
            return row.pvalue
    return None


def application_findings(run: StoredRun) -> list[Finding]:
    """Judge the claim that no test rejects the paper's final model."""
    if not _is_the_papers(run):
        return []
    published = record()["application"]
    setting = published["setting"]
    claim = published["none_reject"]["claim"]
    case = published["none_reject"]["case"]
    pvalues = np.array([_our_pvalue(run, case, line) for line in published["pvalues"]], float)
    if np.isnan(pvalues).any():
        return [Finding(setting, claim, NOT_RUN)]
    verdict = REPRODUCED if pvalues.min() > record()["alpha"] else NOT_REPRODUCED
    numbers = "p = " + ", ".join(f"{pvalue:.3f}" for pvalue in pvalues)
    return [Finding(setting, claim, verdict, numbers, simulated=False)]


def application_section(run: StoredRun) -> Section:
    if not _is_the_papers(run):
        return Section()
    published = record()["application"]
    if run.application is None:
        return Section([f"The {published['setting']} study was not run: it needs data=PATH."])

    rows = []
    differences = []
    for line in published["pvalues"]:
        for case, their_pvalue in zip(published["cases"], line["values"], strict=True):
            pvalue = _our_pvalue(run, case, line)
            if pvalue is None:
                continue
            theirs = number(their_pvalue)
            ours = number(pvalue, ".5f", marked=round(pvalue, 3) != their_pvalue)
            if ours.marked:
                differences.append(f"{ours.text} against {theirs.text}")
            label = find_test(line["test"]).label
            rows.append([Entry(case), Entry(label), count(line["groups"] or np.nan), theirs, ours])
    if not rows:
        return Section()

    equal = len(rows) - len(differences)
    headline = f"{equal} of the {len(rows)} published p-values equal ours to three decimals"
    if differences:
        headline += f" ({', '.join(differences)})"
    headline += f". {published['note']}"
    header = ["Case", "Test", "G", "Published", "Ours"]
    table = Table("agreement_pvalues", "Published p-values beside ours", header, rows, [headline])
    return Section([headline], [table])
