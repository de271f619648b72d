"""All that compares a run with what was published."""

from ghlsim.report.paper.verdicts import (
    application_findings,
    application_section,
    findings_section,
    judge_findings,
)
from ghlsim.report.tables.formats import Section
from ghlsim.report.tables.published_rates import rates_section
from ghlsim.storage.manifest import StoredRun


def agreement(run: StoredRun) -> Section:
    """Empty unless a setting has published rates, or is one of the paper's."""
    parts = [
        findings_section([*judge_findings(run), *application_findings(run)]),
        rates_section(run),
        application_section(run),
    ]
    return Section(
        [headline for part in parts for headline in part.headlines],
        [table for part in parts for table in part.tables],
    )
