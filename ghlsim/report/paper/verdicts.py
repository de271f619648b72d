"""Judging the paper's findings: once in a run of its size, or in each block of a larger run."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.gof.methods import find_test
from ghlsim.report.paper.findings import CHECKS, Evidence, NotRunError, SettingTables
from ghlsim.report.paper.record import paper_settings, record
from ghlsim.report.tables.formats import Entry, Section, Table, count, number
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.summaries.rates import POOLED

# The verdicts on a finding that is judged once, or not at all.
REPRODUCED = "reproduced"
NOT_REPRODUCED = "not reproduced"
NOT_RUN = "not run"
NOT_JUDGED = "not judged"
# Those in a run with a few blocks.
ALWAYS = "in every block"
SOMETIMES = "in some blocks"
NEVER = "in no block"
# Those in a run with enough blocks to apply the rule.
ROBUST = "robust"
SEED_DEPENDENT = "depends on the seed"
CONTRADICTED = "contradicted"
# How a headline says each verdict of one finding, and of several.
_PHRASES = {
    ROBUST: ("is robust", "are robust"),
    SEED_DEPENDENT: ("depends on the seed", "depend on the seed"),
    CONTRADICTED: ("is contradicted", "are contradicted"),
    ALWAYS: ("holds in every block", "hold in every block"),
    SOMETIMES: ("in some", "in some"),
    NEVER: ("in none", "in none"),
}
_DOUBTFUL_FIRST = [CONTRADICTED, NEVER, SEED_DEPENDENT, SOMETIMES]
# The rule was fixed before the precise run was looked at. Do not tune it to a result.
ROBUST_SHARE = 0.8
BLOCKS_TO_SORT = 20
RULE = (
    "A finding is contradicted if it holds in no block, or if it orders or bounds rates and the "
    "pooled ones say otherwise beyond Monte Carlo error. Failing that, it is robust if it holds in "
    f"at least {ROBUST_SHARE:.0%} of the blocks, and otherwise depends on the seed."
)


@dataclass(frozen=True)
class Finding:
    setting: str
    claim: str
    verdict: str
    numbers: str = ""
    held: int = 0
    blocks: int = 0  # none if it was judged once
    simulated: bool = True


def sorted_by_rule(held: int, blocks: int, refuted: bool) -> str:
    """Give the verdict on a finding that held in so many of the blocks."""
    if blocks < BLOCKS_TO_SORT:
        if held == blocks:
            return ALWAYS
        return SOMETIMES if held else NEVER
    if refuted or not held:
        return CONTRADICTED
    return ROBUST if held >= ROBUST_SHARE * blocks else SEED_DEPENDENT


def _judge(setting: str, pooled: Evidence, blocks: list[Evidence]) -> Finding:
    """Judge one claim. Each of the `blocks` has the paper's number of replicates."""
    check = CHECKS[pooled.claim["check"]]
    claim = pooled.claim["claim"]
    try:
        numbers = check.numbers(pooled)
    except NotRunError:
        return Finding(setting, claim, NOT_RUN)

    verdicts = []
    for block in blocks:
        with suppress(NotRunError):  # with a target precision, some cells stop sooner
            verdicts.append(check.judge(block))
    if len(verdicts) > 1:
        held = sum(bool(verdict.holds) for verdict in verdicts)
        refuted = check.refuted is not None and check.refuted(pooled)
        by_rule = sorted_by_rule(held, len(verdicts), refuted)
        return Finding(setting, claim, by_rule, numbers, held=held, blocks=len(verdicts))

    # Significance depends on the number of replicates, so it is judged only at the paper's.
    if not check.about_significance:
        once = check.judge(pooled)
    elif verdicts:
        once = verdicts[0]
    else:
        return Finding(setting, claim, NOT_JUDGED, numbers)
    return Finding(setting, claim, REPRODUCED if once.holds else NOT_REPRODUCED, once.numbers)


def _tables_by_block(run: StoredRun, setting: str) -> dict[int, SettingTables]:
    """Split a setting's tables. In a run without blocks, the cells of the paper's size are one."""
    all_rates, all_pairs = run.blocks or (run.rates, run.comparisons)
    rates = all_rates[all_rates["setting"] == setting]
    pairs = all_pairs[all_pairs["setting"] == setting]
    if run.blocks is None:
        has_papers_size = rates["replicates"] + rates["omitted"] == record()["replicates"]
        return {
            POOLED: SettingTables(rates, pairs),
            1: SettingTables(rates[has_papers_size], pairs),
        }
    return {
        block: SettingTables(own_rates, pairs[pairs["block"] == block])
        for block, own_rates in rates.groupby("block")
    }


def judge_findings(run: StoredRun) -> Iterator[Finding]:
    for entry in paper_settings(run.manifest):
        by_block = _tables_by_block(run, entry["name"])
        scenarios = [scenario["label"] for scenario in entry["scenarios"]]
        defaults = record()["unless_given"] | {"scenarios": scenarios}
        for claim in record()["findings"][entry["name"]]:
            evidence = {
                block: Evidence(tables, defaults | claim) for block, tables in by_block.items()
            }
            pooled = evidence.pop(POOLED)
            yield _judge(entry["name"], pooled, blocks=list(evidence.values()))


def _counted(tally: Counter[str], verdict: str) -> str:
    of_one, of_several = _PHRASES[verdict]
    return f"1 {of_one}" if tally[verdict] == 1 else f"{tally[verdict]} {of_several}"


def _headline(findings: list[Finding]) -> str:
    tally = Counter(finding.verdict for finding in findings)
    size = record()["replicates"]
    sentences = []

    block_counts = sorted({finding.blocks for finding in findings if finding.blocks})
    if block_counts:
        blocks = str(block_counts[0])
        if len(block_counts) > 1:
            blocks += f" to {block_counts[-1]}"
        sentences.append(
            f"The paper's findings were judged in {blocks} blocks of {size:,} replicates."
        )
    for best, middle, worst in [(ROBUST, SEED_DEPENDENT, CONTRADICTED), (ALWAYS, SOMETIMES, NEVER)]:
        total = tally[best] + tally[middle] + tally[worst]
        if total:
            sentences.append(
                f"Of {total}, {_counted(tally, best)}, {_counted(tally, middle)}, and "
                f"{_counted(tally, worst)}."
            )

    judged_once = tally[REPRODUCED] + tally[NOT_REPRODUCED]
    if judged_once:
        sentences.append(
            f"{tally[REPRODUCED]} of the {judged_once} findings that were judged once are "
            "reproduced."
        )
    if tally[NOT_JUDGED]:
        sentences.append(
            f"{tally[NOT_JUDGED]} claims about significance are not judged: that needs blocks of "
            f"the paper's {size:,} replicates."
        )
    if not any(verdict in tally for verdict in (ROBUST, SEED_DEPENDENT, CONTRADICTED)):
        sentences.append(
            "Some findings come and go with the seed; run with "
            f"replicates={BLOCKS_TO_SORT * size} to tell which, or see "
            "studies/results/paper_precise in "
            "ghlsim's repository."
        )
    return " ".join(sentences)


def _by_rule_for_real_data(finding: Finding) -> Finding:
    """Real data have no seed, so one verdict on them is as good as many."""
    if finding.simulated:
        return finding
    certain = {REPRODUCED: ROBUST, NOT_REPRODUCED: CONTRADICTED}
    return replace(finding, verdict=certain.get(finding.verdict, finding.verdict))


def _doubt_rank(finding: Finding) -> int:
    if finding.verdict in _DOUBTFUL_FIRST:
        return _DOUBTFUL_FIRST.index(finding.verdict)
    return len(_DOUBTFUL_FIRST)


def _finding_row(finding: Finding, has_blocks: bool) -> list[Entry]:
    has_failed = finding.verdict in (NOT_REPRODUCED, CONTRADICTED, NEVER)
    row = [Entry(finding.verdict, marked=has_failed), Entry(finding.claim)]
    if has_blocks:
        blocks = finding.blocks or math.nan
        row += [number(finding.held / blocks, ".0%"), count(blocks)]
    return [*row, Entry(finding.setting), Entry(finding.numbers)]


def findings_section(findings: list[Finding]) -> Section:
    if all(finding.verdict == NOT_RUN for finding in findings):
        return Section()
    has_blocks = any(finding.blocks for finding in findings)
    applies_rule = any(finding.blocks >= BLOCKS_TO_SORT for finding in findings)
    if applies_rule:
        findings = [_by_rule_for_real_data(finding) for finding in findings]

    key = (
        "n = 100 unless stated. 'Beats' means significantly, by McNemar's test at the paper's "
        "Bonferroni threshold."
    )
    if has_blocks:
        findings = sorted(findings, key=_doubt_rank)
        header = ["Verdict", "Finding", "Holds in", "Blocks", "Setting", "Pooled estimate"]
    else:
        header = ["Verdict", "Finding", "Setting", "Ours"]
        key += " '12 to 3' counts replicates in which only one test rejects."

    headline = _headline(findings)
    notes = [headline, RULE, key] if applies_rule else [headline, key]
    rows = [_finding_row(finding, has_blocks) for finding in findings]
    return Section(
        [headline], [Table("agreement_findings", "The paper's findings", header, rows, notes)]
    )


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
