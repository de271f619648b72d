"""How a run compares with the published numbers and findings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ghlsim.gof.tests import find_test
from ghlsim.report.formats import Entry, Table, count, number
from ghlsim.report.paper.findings import CHECKS, Evidence, NotRunError, z_limit
from ghlsim.report.views import SettingView, setting_views
from ghlsim.storage.run import Run

REPRODUCED, NOT_REPRODUCED, NOT_RUN = "reproduced", "not reproduced", "not run"


@dataclass
class Agreement:
    headlines: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def two_sample_z(ours: float, replicates: int, theirs: float, their_replicates: int) -> float:
    """Allows for the Monte Carlo error of both rates, pooled as they are equal under the null."""
    pooled = (ours * replicates + theirs * their_replicates) / (replicates + their_replicates)
    return float(
        (ours - theirs) / np.sqrt(pooled * (1 - pooled) * (1 / replicates + 1 / their_replicates))
    )


def _compare_rates(
    agreement: Agreement, views: dict[str, SettingView], published: dict[str, Any]
) -> None:
    found = []
    for block in (block for block in published["rates"] if block["setting"] in views):
        rates = views[block["setting"]].rates
        rates = rates[
            (rates["n"] == block["n"]) & (rates["groups"] == 10) & (rates["replicates"] > 0)
        ]
        for row in rates[
            rates["test"].isin(block["tests"]) & rates["scenario"].isin(block["scenarios"])
        ].itertuples():
            theirs = block["tests"][row.test][block["scenarios"].index(row.scenario)]
            if theirs is not None:
                found.append(
                    (
                        row,
                        theirs,
                        two_sample_z(row.rate, row.replicates, theirs, published["replicates"]),
                    )
                )
    if not found:
        return
    limit, largest = z_limit(len(found)), max(abs(z) for *_, z in found)
    beyond = sum(abs(z) > limit for *_, z in found)
    verdict = (
        "agree with ours" if not beyond else f"do not agree with ours ({beyond} beyond the limit)"
    )
    agreement.headlines.append(
        f"The {len(found)} published rates {verdict}: the largest |z| is {largest:.2f}, and the "
        f"limit for the family is {limit:.2f}."
    )
    rows = [
        [
            *(
                Entry(row.setting),
                count(row.n),
                Entry(row.scenario),
                Entry(find_test(row.test).label),
            ),
            *(number(theirs), number(row.rate), number(z, ".2f", marked=abs(z) > limit)),
        ]
        for row, theirs, z in found
    ]
    header = ["Setting", "n", "Scenario", "Test", "Published", "Ours", "z"]
    notes = [
        "z allows for the Monte Carlo error of both rates. The limit is Bonferroni's at 5%.",
        agreement.headlines[-1],
    ]
    agreement.tables.append(
        Table("agreement_rates", "Published rates beside ours", header, rows, notes)
    )


def _compare_application(
    agreement: Agreement, run: Run, published: dict[str, Any]
) -> list[tuple[str, str, str, str]]:
    """Adds the table of p-values, and returns the application's finding."""
    entry = run.manifest["application"]
    if not (entry and entry["shipped"] and entry["name"] == published["setting"]):
        return []
    finding = published["none_reject"]
    if run.application is None:
        agreement.headlines.append(f"The {entry['name']} study was not run: it needs data=PATH.")
        return [(entry["name"], finding["claim"], NOT_RUN, "")]
    ours = run.application.fillna({"groups": 0}).set_index(["case", "test", "groups"])["pvalue"]
    rows, follow_up = [], []
    for line in published["pvalues"]:
        test, groups = line["test"], line["groups"] or 0
        follow_up.append(ours.get((finding["case"], test, groups), np.nan))
        for case, theirs in zip(published["cases"], line["values"], strict=True):
            if (pvalue := ours.get((case, test, groups))) is not None:
                place = [Entry(case), Entry(find_test(test).label), count(groups or np.nan)]
                rows.append(
                    [
                        *place,
                        number(theirs),
                        number(pvalue, ".5f", marked=round(pvalue, 3) != theirs),
                    ]
                )
    if rows:
        differ = [f"{row[-1].text} against {row[-2].text}" for row in rows if row[-1].marked]
        agreement.headlines.append(
            f"{len(rows) - len(differ)} of the {len(rows)} published p-values equal ours to three "
            f"decimals{' (' + ', '.join(differ) + ')' if differ else ''}. {published['note']}"
        )
        header = ["Case", "Test", "G", "Published", "Ours"]
        agreement.tables.append(
            Table(
                "agreement_pvalues",
                "Published p-values beside ours",
                header,
                rows,
                agreement.headlines[-1:],
            )
        )
    if np.isnan(follow_up).any():
        return [(entry["name"], finding["claim"], NOT_RUN, "")]
    verdict = REPRODUCED if min(follow_up) > 0.05 else NOT_REPRODUCED
    return [
        (
            entry["name"],
            finding["claim"],
            verdict,
            "p = " + ", ".join(f"{p:.3f}" for p in follow_up),
        )
    ]


def _check_findings(
    views: dict[str, SettingView], published: dict[str, Any]
) -> list[tuple[str, str, str, str]]:
    checked = []
    for name, view in views.items():
        for claim in published["findings"].get(name, []):
            try:
                holds, numbers = CHECKS[claim["check"]](
                    Evidence(view, claim, published["threshold"])
                )
                checked.append(
                    (name, claim["claim"], REPRODUCED if holds else NOT_REPRODUCED, numbers)
                )
            except NotRunError:
                checked.append((name, claim["claim"], NOT_RUN, ""))
    return checked


def compare_with_paper(run: Run) -> Agreement:
    """Empty unless the run has settings of the paper, unedited and at its α."""
    published = yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes())
    views = {
        v.name: v
        for v in setting_views(run)
        if v.entry["shipped"] and v.alpha == published["alpha"]
    }
    agreement = Agreement()
    _compare_rates(agreement, views, published)
    checked = _check_findings(views, published) + _compare_application(
        agreement, run, published["application"]
    )
    verdicts = [verdict for _, _, verdict, _ in checked]
    if ran := len(verdicts) - verdicts.count(NOT_RUN):
        headline = f"{verdicts.count(REPRODUCED)} of the {ran} findings checked are reproduced."
        if any(
            (v.rates["replicates"] + v.rates["omitted"]).min() < published["replicates"]
            for v in views.values()
        ):
            headline += " With fewer replicates than the paper's, expect more to fail."
        agreement.headlines.append(headline)
        rows = [
            [
                Entry(verdict, marked=verdict == NOT_REPRODUCED),
                Entry(claim),
                Entry(name),
                Entry(numbers),
            ]
            for name, claim, verdict, numbers in checked
        ]
        note = (
            "n = 100 unless stated. 'Beats' means significantly, by McNemar's test at the paper's "
            "Bonferroni threshold; '12 to 3' counts replicates in which only one test rejects. "
            "Borderline findings change with the seed."
        )
        header = ["Verdict", "Finding", "Setting", "Ours"]
        agreement.tables.insert(
            0, Table("agreement_findings", "The paper's findings", header, rows, [headline, note])
        )
    return agreement
