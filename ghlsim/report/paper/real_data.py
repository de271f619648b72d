"""The paper's application: its p-values beside ours, and its one finding."""

import numpy as np
import pandas as pd

from ghlsim.gof.methods import find_test
from ghlsim.report.formats import Entry, Section, Table, count, number
from ghlsim.report.paper.record import record
from ghlsim.report.paper.verdicts import NOT_REPRODUCED, NOT_RUN, REPRODUCED, Finding
from ghlsim.storage.finished_run import Run


def _pvalues(run: Run) -> "pd.Series | None":
    """By case, test and groups; empty without the data file, and None if it is not the paper's."""
    entry = run.manifest["application"]
    if not (entry and entry["shipped"] and entry["name"] == record()["application"]["setting"]):
        return None
    if run.application is None:
        return pd.Series()
    return run.application.fillna({"groups": 0}).set_index(["case", "test", "groups"])["pvalue"]


def application_findings(run: Run) -> list[Finding]:
    if (ours := _pvalues(run)) is None:
        return []
    published = record()["application"]
    case, place = (
        published["none_reject"]["case"],
        (published["setting"], published["none_reject"]["claim"]),
    )
    pvalues = [ours.get((case, x["test"], x["groups"] or 0), np.nan) for x in published["pvalues"]]
    if np.isnan(pvalues).any():
        return [Finding(*place, NOT_RUN)]
    verdict = REPRODUCED if min(pvalues) > record()["alpha"] else NOT_REPRODUCED
    numbers = "p = " + ", ".join(f"{p:.3f}" for p in pvalues)
    return [Finding(*place, verdict, numbers, simulated=False)]


def application_section(run: Run) -> Section:
    published = record()["application"]
    if (ours := _pvalues(run)) is None:
        return Section()
    if ours.empty:
        return Section([f"The {published['setting']} study was not run: it needs data=PATH."])
    rows = []
    for line in published["pvalues"]:
        test, groups = line["test"], line["groups"] or 0
        for case, theirs in zip(published["cases"], line["values"], strict=True):
            if (pvalue := ours.get((case, test, groups))) is not None:
                place = [Entry(case), Entry(find_test(test).label), count(groups or np.nan)]
                own = number(pvalue, ".5f", marked=round(pvalue, 3) != theirs)
                rows.append([*place, number(theirs), own])
    if not rows:
        return Section()
    differ = [f"{row[-1].text} against {row[-2].text}" for row in rows if row[-1].marked]
    headlines = [
        f"{len(rows) - len(differ)} of the {len(rows)} published p-values equal ours to three "
        f"decimals{' (' + ', '.join(differ) + ')' if differ else ''}. {published['note']}"
    ]
    header = ["Case", "Test", "G", "Published", "Ours"]
    title = "Published p-values beside ours"
    return Section(headlines, [Table("agreement_pvalues", title, header, rows, headlines)])
