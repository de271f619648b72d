"""A run's rates beside those of a published table."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scipy.special import ndtri
from scipy.stats import hypergeom

from ghlsim.errors import plural, unknown
from ghlsim.report.tables.formats import Entry, Section, Table, count, number
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.summaries.rates import POOLED

LEVEL = 0.05  # of the comparisons themselves
_FEW = 5  # expected rejections, or acceptances, under which the normal approximation fails


def z_limit(comparisons: int) -> float:
    """Return the two-sided Bonferroni limit for a family of z-scores."""
    return float(-ndtri(LEVEL / (2 * comparisons)))


def _z_from_exact_test(ours: int, replicates: int, theirs: int, their_replicates: int) -> float:
    """Turn the mid-p of Fisher's exact test of two counts of rejections into a z-score."""
    distribution = hypergeom(replicates + their_replicates, ours + theirs, replicates)
    half_of_tie = distribution.pmf(ours) / 2
    below = distribution.cdf(ours - 1) + half_of_tie
    above = distribution.sf(ours) + half_of_tie
    smaller_tail = max(min(below, above), 1e-300)
    return math.copysign(ndtri(smaller_tail), below - above)


def two_sample_z(ours: float, replicates: int, theirs: float, their_replicates: int) -> float:
    """Compare two simulated rates. Their variance is pooled, as they are equal under the null."""
    total = replicates + their_replicates
    pooled = (ours * replicates + theirs * their_replicates) / total
    if min(pooled, 1 - pooled) * min(replicates, their_replicates) < _FEW:
        our_count = round(ours * replicates)
        their_count = round(theirs * their_replicates)
        return _z_from_exact_test(our_count, replicates, their_count, their_replicates)
    variance = pooled * (1 - pooled) * total / replicates / their_replicates
    return (ours - theirs) / math.sqrt(variance)


@dataclass(frozen=True)
class Match:
    view: SettingView
    theirs: dict[str, Any]  # a row of the published table
    ours: Any  # a row of the run's rates

    def _z_against(self, rate: float) -> float:
        return two_sample_z(self.ours.rate, self.ours.replicates, rate, self.theirs["replicates"])

    @property
    def z(self) -> float:
        return self._z_against(self.theirs["rate"])

    @property
    def z_allowing_for_rounding(self) -> float:
        """The z for the rate nearest to ours that would have been rounded to the published one."""
        half_a_digit = 0.5 / 10 ** self.view.published["decimals"]
        gap = self.ours.rate - self.theirs["rate"]
        return self._z_against(
            self.theirs["rate"] + math.copysign(min(half_a_digit, abs(gap)), gap)
        )


class Unmatched(NamedTuple):
    setting: str
    theirs: dict[str, Any]
    reason: str


def _groups_to_match(view: SettingView, row: dict[str, Any]) -> int:
    """A test that uses no groups has the same rate at each number of them."""
    test = view.built_in(row["test"])
    if test is not None and not test.fewest_groups:
        rates = view.rates
        in_cell = (rates["scenario"] == row["scenario"]) & (rates["n"] == row["n"])
        return next(iter(rates.loc[in_cell, "groups"]), view.entry["groups"][0])
    return row["groups"]


def _why_unmatched(view: SettingView, row: dict[str, Any], ours: Any) -> str | None:
    if row["rate"] is None:
        return "it has no rate."
    if not math.isclose(row["alpha"], view.alpha):
        return f"it is at α = {row['alpha']:g}, unless a column named alpha says otherwise."
    if row["scenario"] not in view.labels:
        return unknown("scenario", row["scenario"], view.labels)
    if row["test"] not in view.entry["tests"]:
        return f"the run has no test '{row['test']}', but {', '.join(view.entry['tests'])}."
    if ours is not None:
        return None if ours.replicates else "every replicate of ours was omitted."
    if _groups_to_match(view, row) not in view.entry["groups"]:
        return f"it is at G = {row['groups']}, unless a column named groups says otherwise."
    return f"the run lacks this scenario and test at n = {row['n']}."


def match_published(setting: SettingView) -> tuple[list[Match], list[Unmatched]]:
    """Pair each published row with our row of rates, or say why there is none."""
    by_cell = {
        (x.alpha, x.scenario, x.n, x.test, x.groups): x
        for view in setting.at_each_level
        for x in view.rates.itertuples()
    }
    matches = []
    unmatched = []
    for row in setting.published.get("rows", []):
        alike = [view for view in setting.at_each_level if math.isclose(view.alpha, row["alpha"])]
        view = alike[0] if alike else setting
        cell = (row["scenario"], row["n"], row["test"], _groups_to_match(view, row))
        ours = by_cell.get((view.alpha, *cell))
        reason = _why_unmatched(view, row, ours)
        if reason is None:
            matches.append(Match(view, row, ours))
        else:
            unmatched.append(Unmatched(view.name, row, reason))
    return matches, unmatched


def _as_in_the_paper(view: SettingView) -> SettingView:
    """Pool any blocks, in each of which Stute-Zhu chose its percentile as the paper did."""
    if view.run.blocks is None:
        return view
    block_rates, _ = view.run.blocks
    rates = view.part(block_rates)
    if rates.empty:
        return view
    return replace(view, run=replace(view.run, rates=rates[rates["block"] == POOLED]))


def _verdict(matches: list[Match]) -> str:
    limit = z_limit(len(matches))
    beyond = [match for match in matches if abs(match.z) > limit]
    verdict = "agree with ours"
    if beyond:
        verdict = f"do not agree with ours ({len(beyond)} beyond the limit)"
    largest = max(abs(match.z) for match in matches)
    text = (
        f"The {len(matches)} published rates {verdict}: the largest |z| is {largest:.2f}, "
        f"and the limit for the family is {limit:.2f}."
    )
    explained = [match for match in beyond if abs(match.z_allowing_for_rounding) <= limit]
    if explained:
        text += f" The table's rounding could account for {len(explained)}."
    return text


def _rates_table(matches: list[Match]) -> Table:
    limit = z_limit(len(matches))
    shows_groups = len({match.ours.groups for match in matches}) > 1
    shows_level = len({match.view.alpha for match in matches}) > 1
    is_pooled = any("block" in match.view.rates.columns for match in matches)
    rows = []
    for match in matches:
        ours = match.ours
        form = ".3f" if match.view.published["decimals"] <= 3 else ".4f"
        row = [Entry(ours.setting), count(ours.n)]
        if shows_groups:
            row.append(count(ours.groups))
        if shows_level:
            row.append(number(match.view.alpha, "g"))
        row += [
            Entry(match.view.scenario_label(ours.scenario)),
            Entry(match.view.label(ours.test)),
            number(match.theirs["rate"], form),
            number(ours.rate, ".4f" if is_pooled else form),
            number(match.z, ".2f", marked=abs(match.z) > limit),
        ]
        rows.append(row)

    header = ["Setting", "n", "G"] if shows_groups else ["Setting", "n"]
    if shows_level:
        header.append("α")
    header += ["Scenario", "Test", "Published", "Ours", "z"]
    notes = [
        f"z allows for the Monte Carlo error of both rates. Where under {_FEW} rejections or "
        "acceptances are expected, it comes from Fisher's exact mid-p. The limit is Bonferroni's "
        f"at {LEVEL:.0%}."
    ]
    if is_pooled:
        notes.append(
            "Ours are pooled over blocks, in each of which Stute-Zhu chose its percentile."
        )
    notes.append(_verdict(matches))
    return Table(
        "agreement_rates", "Published rates beside ours", header, rows, notes, len(header) - 3
    )


def _unmatched_headline(unmatched: list[Unmatched]) -> str:
    first = unmatched[0]
    text = (
        f"No cell of this run matches {plural(len(unmatched), 'published row')}. "
        f"In {first.setting}, row {first.theirs['row']}: {first.reason}"
    )
    if len(unmatched) > 1:
        text += " The table agreement_unmatched has the rest."
    return text


def _unmatched_table(unmatched: list[Unmatched]) -> Table:
    rows = []
    for setting, row, reason in unmatched:
        cell = [Entry(row["scenario"]), count(row["n"]), Entry(row["test"])]
        rows.append([Entry(setting), count(row["row"]), *cell, Entry(reason)])
    header = ["Setting", "Row", "Scenario", "n", "Test", "Why"]
    return Table("agreement_unmatched", "Published rows that match no cell", header, rows)


def rates_section(run: StoredRun) -> Section:
    """Compare all the published rates of a run, as one family."""
    matches = []
    unmatched = []
    for view in setting_views(run):
        own_matches, own_unmatched = match_published(_as_in_the_paper(view))
        matches += own_matches
        unmatched += own_unmatched

    section = Section()
    if matches:
        section.headlines.append(_verdict(matches))
        section.tables.append(_rates_table(matches))
    if unmatched:
        section.headlines.append(_unmatched_headline(unmatched))
        section.tables.append(_unmatched_table(unmatched))
    return section
