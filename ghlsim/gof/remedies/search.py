"""The search among changes to a model, for those that fit the same data much better.

It keeps the best few models at each number of changes. Then it asks whether a few rows explain more
than the best model does, and whether that model's rows are alike within some grouping.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.remedies.candidates import (
    OF_MEAN,
    OF_TERMS,
    conflicts,
    priced_candidates,
    with_change,
)
from ghlsim.gof.remedies.drafts import Change, Changes, Draft
from ghlsim.gof.remedies.groupings import groupings, likeliest_grouping
from ghlsim.gof.remedies.scores import has_likelihood, score_of
from ghlsim.gof.remedies.stray_rows import RowSearch, can_set_rows_aside
from ghlsim.gof.scores.projection import Projection
from ghlsim.support.arrays import Bools

CLEARLY = 4.0  # models whose scores differ by less cannot be told apart
FAR_BEHIND = 10.0  # one that is so much worse than the best is not worth showing
MOST_COEFFICIENTS = 200
_MOST_SHOWN = 3
_MOST_CHANGES = 4
_KEPT_AT_EACH_DEPTH = 3
_MOST_FITTED = 3  # of each kind of change to the terms, from each model that is kept
_MOST_ROWS = 10_000
_MOST_VALUES = 600_000  # rows × columns
_STEEPEST_EXPOSURE = 1.5
_ALL_BUT_EXACT = 0.8  # a row's leverage


class Gain(NamedTuple):
    changes: Changes
    gain: float


def rows_to_search(draft: Draft) -> Bools:
    """Take all the rows, or a sample that is always the same and keeps clusters whole."""
    n = draft.data.y.size
    wanted = min(_MOST_ROWS, _MOST_VALUES // draft.data.design.shape[1])
    if n <= wanted:
        return np.ones(n, bool)
    units = np.arange(n)
    if draft.data.clusters is not None and draft.data.clusters.max() * wanted > 100 * n:
        units = draft.data.clusters[0]
    count = units.max() + 1
    return np.random.default_rng(0).permutation(count)[units] < count * wanted / n


class _Scored(NamedTuple):
    fit: FitBatch | None
    score: float


class ModelSearch:
    """The models that have the `fixed` changes, and perhaps more."""

    def __init__(self, draft: Draft, fit: FitBatch, fixed: Changes = frozenset()) -> None:
        self.draft = draft
        self.fixed = fixed
        self.reference = None if has_likelihood(fit) else fit
        self.prices = priced_candidates(draft, fit)
        if self.reference is not None:  # only the mean can be judged
            self.prices = {
                change: price
                for change, price in self.prices.items()
                if change.kind in OF_MEAN and not any(conflicts(change, x) for x in fixed)
            }
        self.tried = {fixed: _Scored(fit, score_of(fit, self.reference))}

    def score(self, changes: Changes, near: FitBatch | None = None) -> float:
        if changes not in self.tried:
            draft = self.draft.changed(changes)
            fit = draft.fit(near)
            score = np.inf
            if fit is not None and _has_plausible_exposure(changes, fit):
                prices = sum(self.prices[change] for change in changes - self.fixed)
                score = score_of(fit, self.reference) + prices
            self.tried[changes] = _Scored(fit, score)
        return self.tried[changes].score

    def gain(self, changes: Changes) -> float:
        return self.score(self.fixed) - self.score(changes)

    def _new_terms(self, changes: Changes, fit: FitBatch, most: int) -> list[Change]:
        """Choose the changes of the terms that are worth fitting: at most so many of each kind."""
        draft = self.draft.changed(changes)
        projection = Projection(fit)
        hopes = {}
        for change, price in self.prices.items():
            if change.kind in OF_TERMS and not any(conflicts(change, old) for old in changes):
                columns = np.ascontiguousarray(draft.new_columns(change))
                statistic = projection.score_tests(columns[None], len(columns)).statistic[0, 0]
                statistic = statistic if np.isfinite(statistic) else 0.0
                hopes[change] = statistic - 2 * len(columns) - price
        ordered = sorted(hopes, key=hopes.__getitem__, reverse=True)
        worthy = [x for x in ordered if hopes[x] > 0.3 * max(hopes.values()) - CLEARLY]
        if changes == self.fixed:
            worthy += [x for x in ordered if x.kind == "transform" and x not in worthy]
        chosen = []
        for kind in OF_TERMS:
            chosen += [change for change in worthy if change.kind == kind][:most]
        return chosen

    def _extend(self, changes: Changes, most_terms: int, others: list[Change]) -> None:
        fit = self.tried[changes].fit
        assert fit is not None
        for change in [*self._new_terms(changes, fit, most_terms), *others]:
            self.score(with_change(changes, change), near=fit)

    def run(self) -> None:
        """Only the best model at each depth tries other families and the like, which are slow."""
        others = [change for change in self.prices if change.kind not in OF_TERMS]
        kept = [self.fixed]
        for depth in range(_MOST_CHANGES):
            best_so_far = min(scored.score for scored in self.tried.values())
            before = set(self.tried)
            leader, *followers = kept
            self._extend(leader, most_terms=_MOST_FITTED, others=others)
            for changes in followers:
                self._extend(changes, most_terms=1, others=[])
            if depth == 1:  # a logarithm may only pay along with another link
                singles = self._in_order(x for x in before if len(x - self.fixed) == 1)
                for changes in [x for x in singles if any(y.kind == "transform" for y in x)][:1]:
                    self._extend(changes, most_terms=1, others=others)
            if depth:
                others.sort(key=lambda change: self.score(with_change(leader, change)))
                del others[_MOST_FITTED + 1 :]
            new = self._in_order(changes for changes in self.tried if changes not in before)
            kept = [x for x in new[:_KEPT_AT_EACH_DEPTH] if self.score(x) < best_so_far + CLEARLY]
            if not kept:
                return

    def _in_order(self, models: Iterable[Changes]) -> list[Changes]:
        return sorted((x for x in models if np.isfinite(self.score(x))), key=self.score)

    def _pruned(self, changes: Changes) -> Changes:
        """Undo each change that the others can do nearly as well without, but for the last."""
        while len(changes - self.fixed) > 1:
            near = self.tried[changes].fit
            fewer = [changes - {change} for change in sorted(changes - self.fixed, key=str)]
            simpler = min(fewer, key=lambda model: self.score(model, near))
            if self.score(simpler) > self.score(changes) + CLEARLY / 2:
                break
            changes = simpler
        return changes

    def best_models(self) -> list[Changes]:
        """List the best, and those near it. Of those that are about as good, the simplest leads."""
        ordered = self._in_order(list(self.tried))
        near_best = [x for x in ordered if self.score(x) < self.score(ordered[0]) + FAR_BEHIND]
        singles = [x for x in near_best if len(x - self.fixed) == 1]
        models = self._in_order(dict.fromkeys([*map(self._pruned, near_best[:6]), *singles]))
        models = [x for x in models if x != self.fixed]
        if not models:
            return []
        first = min((x for x in models if self.score(x) < self.score(models[0]) + CLEARLY), key=len)
        # A model that only lacks some of the first's changes, or adds to them, is no alternative.
        return [first, *(x for x in models if not (x <= first or x >= first))]


def _has_plausible_exposure(changes: Changes, fit: FitBatch) -> bool:
    """Counts are proportional to an exposure. If they rise faster, it is a covariate."""
    if fit.data.offset is None or not any(change.kind == "exposure" for change in changes):
        return True
    projection = Projection(fit)
    directions = projection.directions[0]
    residual = projection.residual[0] / np.sqrt(fit.dispersion[0])
    column = (fit.data.offset * projection.root_weight)[0]
    column -= (directions @ column) @ directions
    information = max(column @ column, 1e-300)
    further_slope = column @ residual / information
    standard_error = np.sqrt(np.mean(residual**2) / information)
    return bool(1 + further_slope - 2 * standard_error < _STEEPEST_EXPOSURE)


def _bends_to_reach(search: ModelSearch, changes: Changes, rows: Gain) -> bool:
    """Say whether a model spends a term on a stray row, and is no help with the others."""
    fit = search.tried[changes].fit
    if fit is None or not can_set_rows_aside(fit):
        return False
    [positions] = (change.choice for change in rows.changes if change.kind == "rows")
    if Projection(fit).leverage[0, list(positions)].max() < _ALL_BUT_EXACT:
        return False
    without = RowSearch(search.draft.changed(changes), fit).score(positions)
    gain = search.score(search.fixed) - without - sum(search.prices[x] for x in changes)
    return gain < rows.gain + CLEARLY


def _stray_rows(search: ModelSearch) -> Gain | None:
    """Try without some rows: in the user's model, with its best changes and its best family."""
    singles = sorted((changes for changes in search.tried if len(changes) == 1), key=search.score)
    families = [changes for changes in singles if all(x.kind == "family" for x in changes)]
    found = []
    for changes in dict.fromkeys([search.fixed, *singles[:2], *families[:1]]):
        fit = search.tried[changes].fit
        if fit is None or not can_set_rows_aside(fit):
            continue
        rows, score = RowSearch(search.draft.changed(changes), fit).best()
        score += sum(search.prices[change] for change in changes)
        with_rows = changes | {Change("rows", choice=rows)}
        found.append(Gain(with_rows, search.score(search.fixed) - score))
    best = max(found, key=lambda x: x.gain - CLEARLY * len(x.changes), default=None)
    if best is None or best.gain < CLEARLY:
        return None
    rivals = [changes for changes in search.tried if search.gain(changes) > best.gain - CLEARLY]
    if all(_bends_to_reach(search, rival, best) for rival in sorted(rivals, key=search.score)):
        return best
    return None


def _with_clusters(search: ModelSearch, candidates: list[Change]) -> list[Gain]:
    """If the best model's rows are clustered, judge the changes to its mean again with that."""
    glms = [changes for changes in search.tried if all(x.kind != "zeros" for x in changes)]
    best = min(glms, key=search.score)
    best_fit = search.tried[best].fit
    assert best_fit is not None
    clusters = likeliest_grouping(search.draft, best_fit, candidates)
    if clusters is None or clusters[1] <= CLEARLY:
        return []
    grouping, gain_of_grouping = clusters
    family = frozenset(change for change in best if change.kind == "family")
    if not search.gain(family) > CLEARLY:
        family = frozenset()
    fixed = family | {grouping}
    fit = search.draft.changed(fixed).fit()
    if fit is None:
        return []
    again = ModelSearch(search.draft, fit, fixed)
    again.run()
    models = [changes for changes in again.best_models() if again.gain(changes) > CLEARLY / 2]
    gained = search.gain(family) + gain_of_grouping
    return [Gain(changes, gained + again.gain(changes)) for changes in models or [fixed]]


@dataclass(frozen=True)
class Findings:
    best: list[Gain]
    draft: Draft  # the user's model, in the rows that were searched


def search_remedies(
    draft: Draft, fit: FitBatch, *, is_rejected: bool, try_rows: bool
) -> Findings | None:
    """Find up to three remedies, best first. None means that the model could not be searched."""
    if fit.coefficient_count > MOST_COEFFICIENTS:
        return None
    possible_clusters = groupings(draft)
    in_sample = rows_to_search(draft)
    if not in_sample.all():
        draft = draft.of_rows(in_sample)
        sample_fit = draft.fit()
        if sample_fit is None:
            return None
        fit = sample_fit

    search = ModelSearch(draft, fit)
    search.run()
    found = [Gain(changes, search.gain(changes)) for changes in search.best_models()]
    clustered = _with_clusters(search, possible_clusters) if possible_clusters else []
    rows = None
    if try_rows and in_sample.all() and search.reference is None:
        rows = _stray_rows(search)
    if rows is not None:
        near = [x for x in found if x.gain > rows.gain - FAR_BEHIND]
        found = [rows, *(x for x in near if not _bends_to_reach(search, x.changes, rows))]
    if clustered and (rows is None or clustered[0].gain > rows.gain):
        found = clustered
    least = 0 if is_rejected else CLEARLY
    return Findings([x for x in found if x.gain > least][:_MOST_SHOWN], draft)
