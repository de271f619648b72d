"""How much each factor matters: its share of the sum of squares of a test's rates."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular

from ghlsim.report.tables.factors import StudyFactor, codes_of, is_balanced, varying
from ghlsim.report.tables.formats import Entry, Table, number
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.arrays import Floats

REST = "rest"
NOISE = "Monte Carlo error"
MODELS = {False: "Wrong models", True: "Correct models"}  # by whether the null holds
_COLUMNS = ["setting", "test", "factor", "share", "null_hypothesis"]
_TIMES = " × "
_SMALL = 0.01  # a report adds up the pairs that are under this for every test


class _Fits:
    """It fits rates by least squares on the indicators of any terms' levels."""

    def __init__(self, cells: pd.DataFrame, terms: Sequence[tuple[StudyFactor, ...]]) -> None:
        blocks = [np.ones((len(cells), 1))]
        self._columns: dict[tuple[StudyFactor, ...], range] = {}
        for term in terms:
            level = cells.groupby(codes_of(term)).ngroup().to_numpy()
            start = sum(block.shape[1] for block in blocks)
            blocks.append(np.eye(level.max() + 1)[level])
            self._columns[term] = range(start, start + level.max() + 1)
        self._design = np.hstack(blocks)
        self._products = self._design.T @ self._design

    def basis(self, terms: Sequence[tuple[StudyFactor, ...]]) -> Floats:
        """Return orthonormal rows that span these terms. Pivoting drops what others repeat."""
        chosen = np.array([0, *(k for term in terms for k in self._columns[term])])
        root, order, rank, _ = lapack.dpstrf(
            self._products[np.ix_(chosen, chosen)], tol=1e-7, lower=1
        )
        kept = chosen[order[:rank] - 1]
        return solve_triangular(root[:rank, :rank], self._design[:, kept].T, lower=True)


def _sums_of_squares(
    cells: pd.DataFrame, factors: list[StudyFactor], rates: Floats, errors: Floats
) -> dict[str, Floats]:
    """Take each term after the others of its order. `rates` has a column for each test."""
    singles: list[tuple[StudyFactor, ...]] = [(factor,) for factor in factors]
    pairs: list[tuple[StudyFactor, ...]] = list(itertools.combinations(factors, 2))
    fits = _Fits(cells, singles + pairs)

    def explained(terms: list[tuple[StudyFactor, ...]]) -> Floats:
        return ((fits.basis(terms) @ rates) ** 2).sum(axis=0)

    sums = {}
    for own_order, model in [(singles, singles), (pairs, singles + pairs)]:
        by_all = explained(model)
        for term in own_order:
            by_others = explained([other for other in model if other != term])
            sums[_TIMES.join(factor.name for factor in term)] = by_all - by_others

    basis = fits.basis(singles + pairs)
    residual = ((rates - basis.T @ (basis @ rates)) ** 2).sum(axis=0)
    leverage = (basis**2).sum(axis=0)
    noise = np.minimum((1 - leverage) @ errors**2, residual)
    return sums | {REST: residual - noise, NOISE: noise}


def _shares(view: SettingView, rates: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    """Yield each test's terms and their shares. Tests with the same cells are fitted together."""
    keys = codes_of(view.factors.crossed)
    alike: dict[bytes, list[pd.DataFrame]] = {}
    for _, own in rates.dropna(subset="rate").sort_values(keys).groupby("@test"):
        alike.setdefault(own[keys].to_numpy().tobytes(), []).append(own)
    for parts in alike.values():
        factors = varying(view.factors.crossed, parts[0])
        if not factors:
            continue
        values = np.column_stack([part["rate"] - part["rate"].mean() for part in parts])
        errors = np.column_stack([part["mcse"] for part in parts])
        totals = np.where(np.ptp(values, axis=0) > 0, (values**2).sum(axis=0), np.nan)
        sums = _sums_of_squares(parts[0], factors, values, errors)
        for k, part in enumerate(parts):
            for term, of_tests in sums.items():
                yield part["test"].iloc[0], term, np.maximum(of_tests[k], 0) / totals[k]


def importance_in(view: SettingView) -> pd.DataFrame:
    """Analyse the wrong models, and then the correct ones."""
    rows = []
    if not view.entry["solve"] and len(view.rates) and view.factors.crossed:
        for is_null, rates in view.factors.coded(view.rates).groupby("is_null"):
            rows += [(view.name, *row, is_null) for row in _shares(view, rates)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def importance(run: StoredRun) -> pd.DataFrame:
    rows = [row for view in setting_views(run) for row in importance_in(view).to_numpy().tolist()]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"share": float, "null_hypothesis": bool})


def by_importance(view: SettingView, is_null: bool) -> list[StudyFactor]:
    """Order the crossed factors by their mean share over the tests."""
    shares = importance_in(view)
    means = shares[shares["null_hypothesis"] == is_null].groupby("factor")["share"].mean().dropna()
    return sorted(view.factors.crossed, key=lambda factor: -round(means.get(factor.name, 0), 9))


def _term_label(view: SettingView, term: str) -> str:
    return _TIMES.join(x.label for x in view.factors.named(term.split(_TIMES))) or term


def _ordered(shares: pd.DataFrame) -> pd.DataFrame:
    """Give each test a column and each term a row, the largest first."""
    table = shares.pivot(index="factor", columns="test", values="share")
    terms = table.drop(index=[REST, NOISE])
    terms = terms.loc[terms.mean(axis=1).round(9).sort_values(ascending=False, kind="stable").index]
    is_small_pair = terms.index.str.contains(_TIMES) & ~terms.ge(_SMALL).any(axis=1)
    parts = [terms[~is_small_pair]]
    if is_small_pair.any():
        parts.append(terms[is_small_pair].sum(min_count=1).to_frame("other pairs").T)
    return pd.concat([*parts, table.loc[[REST, NOISE]]])


def importance_table(view: SettingView, most_terms: int | None = None) -> Table:
    """With `most_terms`, show only so many, and only of the wrong models if there are any."""
    tests = view.entry["tests"]
    kinds: list[Any] = list(importance_in(view).groupby("null_hypothesis"))
    rows = []
    for is_null, shares in kinds if most_terms is None else kinds[:1]:
        table = _ordered(shares).reindex(columns=tests)
        for term, own in table.iloc[:most_terms].iterrows():
            entries = [number(100 * share, ".1f") for share in own]
            rows.append([Entry(MODELS[is_null]), Entry(_term_label(view, term)), *entries])

    notes = [
        "Each figure is a factor's or a pair's percentage of the sum of squares of a "
        f"{view.lines_are.lower()}'s {view.values_are} across the cells. It depends on the levels "
        "that were chosen."
    ]
    by_kind = view.factors.coded(view.rates).dropna(subset="rate").groupby(["is_null", "test"])
    if not all(is_balanced(rates, view.factors.crossed) for _, rates in by_kind):
        notes.append(
            "The grid has gaps, so each term is taken after the others of its order, and the "
            "shares need not sum to 100."
        )
    return Table(
        name=f"{view.stem}_importance",
        title=f"{view.title}: how much each factor matters at α = {view.alpha:g}, in percent",
        header=["Cells", "Factor", *map(view.label, tests)],
        rows=rows,
        notes=notes if most_terms is None else [],
        stubs=2,
    )
