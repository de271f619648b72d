"""Judging the paper's findings: once in a run of its size, or in each block of a larger run."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ghlsim.report.formats import Entry, Section, Table, count, number
from ghlsim.report.paper.findings import CHECKS, Evidence, NotRunError, Summaries
from ghlsim.report.paper.record import paper_settings, record
from ghlsim.storage.finished_run import Run
from ghlsim.study.summaries.rates import POOLED

REPRODUCED, NOT_REPRODUCED = "reproduced", "not reproduced"
NOT_RUN, NOT_JUDGED = "not run", "not judged"
CONTRADICTED, SEED_DEPENDENT, ROBUST = "contradicted", "depends on the seed", "robust"
NEVER, SOMETIMES, ALWAYS = "in no block", "in some blocks", "in every block"
_SAID = {  # of several, and of one
    ROBUST: ("are robust", "is robust"),
    SEED_DEPENDENT: ("depend on the seed", "depends on the seed"),
    CONTRADICTED: ("are contradicted", "is contradicted"),
    ALWAYS: ("hold in every block", "holds in every block"),
    SOMETIMES: ("in some", "in some"),
    NEVER: ("in none", "in none"),
}
# The rule was fixed before the precise run was looked at. Do not tune it to a result.
ROBUST_SHARE, BLOCKS_TO_SORT = 0.8, 20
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
    if blocks < BLOCKS_TO_SORT:
        return ALWAYS if held == blocks else SOMETIMES if held else NEVER
    if refuted or not held:
        return CONTRADICTED
    return ROBUST if held >= ROBUST_SHARE * blocks else SEED_DEPENDENT


def _judge(setting: str, pooled: Evidence, blocks: list[Evidence]) -> Finding:
    """`blocks` have the paper's number of replicates."""
    check, place = CHECKS[pooled.claim["check"]], (setting, pooled.claim["claim"])
    try:
        numbers, verdicts = check.numbers(pooled), []
    except NotRunError:
        return Finding(*place, NOT_RUN)
    for block in blocks:
        with suppress(NotRunError):  # with a target precision, some cells stop sooner
            verdicts.append(check.judge(block))
    if len(verdicts) > 1:
        held = sum(bool(holds) for holds, _ in verdicts)
        verdict = sorted_by_rule(held, len(verdicts), bool(check.refuted and check.refuted(pooled)))
        return Finding(*place, verdict, numbers, held, len(verdicts))
    if check.about_significance and not verdicts:
        return Finding(*place, NOT_JUDGED, numbers)
    holds, numbers = verdicts[0] if check.about_significance else check.judge(pooled)
    return Finding(*place, REPRODUCED if holds else NOT_REPRODUCED, numbers)


def _by_block(run: Run, setting: str) -> dict[int, Summaries]:
    """In a run that is not split, cells of the right size are a block."""
    rates, pairs = (x[x["setting"] == setting] for x in run.blocks or (run.rates, run.comparisons))
    if run.blocks:
        return {
            k: Summaries(part, pairs[pairs["block"] == k]) for k, part in rates.groupby("block")
        }
    whole = rates["replicates"] + rates["omitted"] == record()["replicates"]
    return {POOLED: Summaries(rates, pairs), 1: Summaries(rates[whole], pairs)}


def judge_findings(run: Run) -> Iterator[Finding]:
    for entry in paper_settings(run.manifest):
        parts = _by_block(run, entry["name"])
        usual: dict[str, Any] = record()["unless_given"]
        usual = usual | {"scenarios": [scenario["label"] for scenario in entry["scenarios"]]}
        for claim in record()["findings"][entry["name"]]:
            evidence = {k: Evidence(tables, usual | claim) for k, tables in parts.items()}
            yield _judge(entry["name"], evidence.pop(POOLED), list(evidence.values()))


def _headline(findings: list[Finding]) -> str:
    tally, size = Counter(finding.verdict for finding in findings), record()["replicates"]
    sentences = []
    if counts := sorted({finding.blocks for finding in findings} - {0}):
        blocks = str(counts[0]) + f" to {counts[-1]}" * (len(counts) > 1)
        sentences.append(
            f"The paper's findings were judged in {blocks} blocks of {size:,} replicates."
        )
    for kinds in ((ROBUST, SEED_DEPENDENT, CONTRADICTED), (ALWAYS, SOMETIMES, NEVER)):
        if total := sum(tally[kind] for kind in kinds):
            best, middle, worst = (f"{tally[k]} {_SAID[k][tally[k] == 1]}" for k in kinds)
            sentences.append(f"Of {total}, {best}, {middle}, and {worst}.")
    if total := tally[REPRODUCED] + tally[NOT_REPRODUCED]:
        sentences.append(
            f"{tally[REPRODUCED]} of the {total} findings that were judged once are reproduced."
        )
    if tally[NOT_JUDGED]:
        sentences.append(
            f"{tally[NOT_JUDGED]} claims about significance are not judged: that needs blocks of "
            f"the paper's {size:,} replicates."
        )
    if not tally.keys() & {ROBUST, SEED_DEPENDENT, CONTRADICTED}:
        sentences.append(
            "Some findings come and go with the seed; run with "
            f"replicates={BLOCKS_TO_SORT * size} to tell which, or see results/paper_precise in "
            "ghlsim's repository."
        )
    return " ".join(sentences)


def findings_section(findings: list[Finding]) -> Section:
    if all(finding.verdict == NOT_RUN for finding in findings):
        return Section()
    split = any(finding.blocks for finding in findings)
    order = [CONTRADICTED, NEVER, SEED_DEPENDENT, SOMETIMES]
    if any(finding.blocks >= BLOCKS_TO_SORT for finding in findings):
        certain = {REPRODUCED: ROBUST, NOT_REPRODUCED: CONTRADICTED}  # real data have no seed
        findings = [
            f if f.simulated else replace(f, verdict=certain.get(f.verdict, f.verdict))
            for f in findings
        ]
    if split:  # the doubtful ones first
        findings = sorted(findings, key=lambda f: [*order, f.verdict].index(f.verdict))
    rows = [
        [
            Entry(f.verdict, marked=f.verdict in (NOT_REPRODUCED, CONTRADICTED, NEVER)),
            Entry(f.claim),
            *[number(f.held / f.blocks if f.blocks else float("nan"), ".0%")] * split,
            *[count(f.blocks or float("nan"))] * split,
            Entry(f.setting),
            Entry(f.numbers),
        ]
        for f in findings
    ]
    header = ["Verdict", "Finding", *["Holds in", "Blocks"] * split, "Setting"]
    header.append("Pooled estimate" if split else "Ours")
    headline = _headline(findings)
    notes = [
        headline,
        *[RULE] * any(f.blocks >= BLOCKS_TO_SORT for f in findings),
        "n = 100 unless stated. 'Beats' means significantly, by McNemar's test at the paper's "
        "Bonferroni threshold."
        + " '12 to 3' counts replicates in which only one test rejects."
        * (not split),
    ]
    return Section(
        [headline], [Table("agreement_findings", "The paper's findings", header, rows, notes)]
    )
