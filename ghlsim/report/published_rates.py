"""A run's rates beside those of a published table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from scipy.special import ndtri
from scipy.stats import hypergeom

from ghlsim.errors import plural, unknown
from ghlsim.report.formats import Entry, Section, Table, count, number
from ghlsim.report.views import SettingView, setting_views
from ghlsim.storage.finished_run import Run
from ghlsim.study.summaries.rates import POOLED

LEVEL = 0.05  # of the comparisons themselves
_FEW = 5  # expected rejections, or acceptances, under which the normal approximation fails


def z_limit(comparisons: int) -> float:
    """The two-sided Bonferroni limit for a family of z-scores."""
    return float(-ndtri(LEVEL / (2 * comparisons)))


def two_sample_z(ours: float, replicates: int, theirs: float, their_replicates: int) -> float:
    """Allows for the Monte Carlo error of both rates, pooled as they are equal under the null."""
    total = replicates + their_replicates
    pooled = (ours * replicates + theirs * their_replicates) / total
    if min(pooled, 1 - pooled) * min(replicates, their_replicates) < _FEW:
        own = round(ours * replicates)
        exact = hypergeom(total, own + round(theirs * their_replicates), replicates)
        below, above = (x + exact.pmf(own) / 2 for x in (exact.cdf(own - 1), exact.sf(own)))
        return math.copysign(ndtri(max(min(below, above), 1e-300)), below - above)
    return (ours - theirs) / math.sqrt(
        pooled * (1 - pooled) * total / replicates / their_replicates
    )


@dataclass(frozen=True)
class Match:
    view: SettingView
    theirs: dict[str, Any]  # a row of the published table
    ours: Any  # a row of the run's rates

    def z(self, shift: float = 0) -> float:
        """`shift` moves the published rate towards ours."""
        gap = self.ours.rate - self.theirs["rate"]
        rate = self.theirs["rate"] + math.copysign(min(shift, abs(gap)), gap)
        return two_sample_z(self.ours.rate, self.ours.replicates, rate, self.theirs["replicates"])


def _why_not(view: SettingView, row: dict[str, Any], cells: dict[tuple[Any, ...], Any]) -> str:
    if row["rate"] is None:
        return "it has no rate."
    if not math.isclose(row["alpha"], view.alpha):
        return f"it is at α = {row['alpha']:g}, unless a column named alpha says otherwise."
    if row["scenario"] not in view.labels:
        return unknown("scenario", row["scenario"], view.labels)
    if row["test"] not in view.entry["tests"]:
        return f"the run has no test '{row['test']}', but {', '.join(view.entry['tests'])}."
    if (cell := cells.get(_key(view, row))) is not None:
        return "" if cell.replicates else "every replicate of ours was omitted."
    if _key(view, row)[-1] not in view.entry["groups"]:
        return f"it is at G = {row['groups']}, unless a column named groups says otherwise."
    return f"the run lacks this scenario and test at n = {row['n']}."


def _key(view: SettingView, row: dict[str, Any]) -> tuple[Any, ...]:
    kind = view.built_in(row["test"])
    groups = view.entry["groups"][0] if kind and not kind.fewest_groups else row["groups"]
    return row["scenario"], row["n"], row["test"], groups


def paired(view: SettingView) -> Iterator[tuple[dict[str, Any], Any, str]]:
    """Each published row, with our row of rates or else the reason that there is none."""
    cells = {(x.scenario, x.n, x.test, x.groups): x for x in view.rates.itertuples()}
    for row in view.published["rows"] if view.published else []:
        reason = _why_not(view, row, cells)
        yield row, None if reason else cells[_key(view, row)], reason


def _as_in_the_paper(view: SettingView) -> SettingView:
    """Pooled over any blocks, in each of which Stute-Zhu chose its percentile as the paper did."""
    if view.run.blocks and len(rates := view.part(view.run.blocks[0])):
        return replace(view, run=replace(view.run, rates=rates[rates["block"] == POOLED]))
    return view


def _verdict(matches: list[Match], limit: float) -> str:
    beyond = [match for match in matches if abs(match.z()) > limit]
    verdict = (
        f"do not agree with ours ({len(beyond)} beyond the limit)" if beyond else "agree with ours"
    )
    largest = max(abs(match.z()) for match in matches)
    headline = (
        f"The {len(matches)} published rates {verdict}: the largest |z| is {largest:.2f}, "
        f"and the limit for the family is {limit:.2f}."
    )
    rounded = sum(abs(x.z(0.5 / 10 ** x.view.published["decimals"])) <= limit for x in beyond)
    return headline + f" The table's rounding could account for {rounded}." * bool(rounded)


def _rates_table(matches: list[Match], pooled: bool) -> Table:
    limit, several = z_limit(len(matches)), len({match.ours.groups for match in matches}) > 1
    rows = []
    for match in matches:
        ours, form = match.ours, f".{min(max(match.view.published['decimals'], 3), 4)}f"
        rows.append(
            [
                *(Entry(ours.setting), count(ours.n), *[count(ours.groups)] * several),
                *(Entry(ours.scenario), Entry(match.view.label(ours.test))),
                *(number(match.theirs["rate"], form), number(ours.rate, ".4f" if pooled else form)),
                number(match.z(), ".2f", marked=abs(match.z()) > limit),
            ]
        )
    header = ["Setting", "n", *["G"] * several, "Scenario", "Test", "Published", "Ours", "z"]
    notes = [
        f"z allows for the Monte Carlo error of both rates. Where under {_FEW} rejections or "
        "acceptances are expected, it comes from Fisher's exact mid-p. The limit is Bonferroni's "
        f"at {LEVEL:.0%}.",
        *["Ours are pooled over blocks, in each of which Stute-Zhu chose its percentile."] * pooled,
        _verdict(matches, limit),
    ]
    return Table("agreement_rates", "Published rates beside ours", header, rows, notes)


def rates_section(run: Run) -> Section:
    """All the published rates of a run are one family."""
    matches, unmatched, section = [], [], Section()
    for view in map(_as_in_the_paper, setting_views(run)):
        for row, ours, reason in paired(view):
            if reason:
                place = [Entry(view.name), count(row["row"]), Entry(row["scenario"])]
                unmatched.append([*place, count(row["n"]), Entry(row["test"]), Entry(reason)])
            else:
                matches.append(Match(view, row, ours))
    if matches:
        section.tables.append(_rates_table(matches, any(hasattr(x.ours, "block") for x in matches)))
        section.headlines.append(section.tables[0].notes[-1])
    if unmatched:
        setting, first, *_, why = (entry.text for entry in unmatched[0])
        section.headlines.append(
            f"No cell of this run matches {plural(len(unmatched), 'published row')}. "
            f"In {setting}, row {first}: {why}"
            + " The table agreement_unmatched has the rest."
            * (len(unmatched) > 1)
        )
        header = ["Setting", "Row", "Scenario", "n", "Test", "Why"]
        title = "Published rows that match no cell"
        section.tables.append(Table("agreement_unmatched", title, header, unmatched))
    return section
