"""A run's figures, for its report and for `Run.plot`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ghlsim.report.figures.curves import Limits, draw_means, draw_rates, mean_scale, rate_scale
from ghlsim.report.figures.layouts import MOST_LEVELS, laid_out
from ghlsim.report.figures.look import (
    MOST_COLUMNS,
    MOST_ROWS,
    Look,
    Page,
    Tile,
    draw_page,
    look_of,
)
from ghlsim.report.figures.overview import CAPTION, overview_page
from ghlsim.report.figures.panels import (
    Panel,
    adjusted,
    as_adjusted,
    by_parameter,
    by_size,
    with_commas,
    with_published,
)
from ghlsim.report.figures.pvalue_figure import (
    drawn_scenarios,
    null_pvalue_page,
    pooled_pvalue_page,
)
from ghlsim.report.figures.solution_figure import solution_tiles
from ghlsim.report.figures.zip_plot import zip_page
from ghlsim.report.tables.factors import TEST, varying
from ghlsim.report.tables.measures import LABELS, Estimand, MeasureView, estimands_of
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.text import file_name

_MOST_FIGURES = 12  # of one kind, for one setting
OVERVIEW = "overview"
_ESTIMATES = "estimates"
_WILSON = "with 95% Wilson intervals."
_ADJUSTED_CAPTION = (
    "Size-adjusted power, with 95% intervals that allow for the critical value's error."
)
Places = Mapping[str, Sequence[str]]  # the factors that a user has put on the axis, and so on


class Measure(NamedTuple):
    """What a figure has on its vertical axes."""

    kind: str
    draw: Callable[..., None]
    scale: Callable[[Sequence[Panel]], Limits]
    label: str = ""  # by default, a size or a rejection rate


_RATES = Measure("rates", draw_rates, rate_scale)
_ADJUSTED = Measure("rates", draw_rates, rate_scale, label="Size-adjusted power")
_MEANS = Measure("means", draw_means, mean_scale, label="Mean statistic")


@dataclass(frozen=True, kw_only=True)
class Picture:
    name: str  # of its files
    caption: str
    kind: str  # "overview", "rates", "means", "pvalues" or "estimates"
    setting: str | None
    page: Page
    title: str | None
    look: Look
    note: str = ""  # what a reader must know of its averages

    def draw(self, new_figure: Callable[..., Figure] = Figure) -> Figure:
        figure = new_figure(figsize=self.page.size(self.look), layout="constrained")
        title = self.title
        if title and self.note:  # a file with no title is left to its author's caption
            title = f"{title.rstrip('.')}. {self.note}"
        draw_page(figure, self.page, title)
        return figure


class Arrangement(NamedTuple):
    """One way to show a setting's rates."""

    panels: list[Panel]
    sizes: list[int | None]  # with several, each has a column; with one, the panels fill the rows
    suffix: str = ""  # of the figure's name


def _pieces(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _filling_the_rows(tiles: list[Tile]) -> list[Page]:
    pieces = _pieces(tiles, 3 * MOST_ROWS)
    return [Page(piece, columns=2 if len(piece) == 4 else min(len(piece), 3)) for piece in pieces]


def _tile(panel: Panel, measure: Measure, limits: Limits) -> Tile:
    inches_a_category = max(0.3, 0.11 * len(panel.styles))
    return Tile(
        draw=None if panel.rates.empty else partial(measure.draw, panel=panel, limits=limits),
        title=panel.title,
        x_label=panel.x_label,
        y_label=measure.label or panel.y_label,
        scale=(limits, panel.shows_size),
        width=min(max(3.3, len(panel.categories) * inches_a_category), 7),
        categories=panel.categories,
    )


def _tiles(rows: list[list[Panel]], measure: Measure) -> list[list[Tile]]:
    """All the panels of sizes share one scale, and all the others another."""
    panels = [panel for row in rows for panel in row if len(panel.rates)]
    limits = {}
    for shows_size in {panel.shows_size for panel in panels}:
        limits[shows_size] = measure.scale([x for x in panels if x.shows_size == shows_size])
    return [[_tile(x, measure, limits.get(x.shows_size, (0, 1))) for x in row] for row in rows]


def _in_a_grid(rows: list[list[Tile]], most_rows: int, most_columns: int) -> list[Page]:
    pages = []
    for some_rows in _pieces(rows, most_rows):
        for parts in zip(*(_pieces(row, most_columns) for row in some_rows), strict=True):
            pages.append(Page([tile for part in parts for tile in part], columns=len(parts[0])))
    return pages


def _pages(arrangement: Arrangement, measure: Measure) -> list[Page]:
    rows = _tiles([[x.at(n) for n in arrangement.sizes] for x in arrangement.panels], measure)
    if len(arrangement.sizes) == 1:
        return _filling_the_rows([row[0] for row in rows])
    return _in_a_grid(rows, MOST_ROWS, MOST_COLUMNS)


def _pictures(
    view: SettingView, pages: list[Page], *, name: str, caption: str, kind: str = "rates"
) -> Iterator[Picture]:
    look = look_of(view)
    title = look.title if isinstance(look.title, str) else view.title
    pages = [piece for page in pages for piece in page.split_to_fit(look)]
    if len(pages) > _MOST_FIGURES:
        caption += f" Only {_MOST_FIGURES} of {len(pages)} such figures are drawn."
    for page_number, page in enumerate(pages[:_MOST_FIGURES], start=1):
        yield Picture(
            name=name if len(pages) == 1 else f"{name}_{page_number}",
            caption=caption,
            kind=kind,
            setting=view.name,
            page=page,
            title=title if look.title else None,
            look=look,
        )


def _caption(view: SettingView) -> str:
    if not isinstance(view, MeasureView):
        return f"{view.measure}s {_WILSON}"
    if view.kind in LABELS:
        return f"{view.measure} of {view.named(view.estimand)}, with 95% Monte Carlo intervals."
    return (
        f"The coverage of the interval for {view.named(view.estimand)}, each test's power, and the "
        f"chance that the interval misses while the test passes, {_WILSON}"
    )


def _by_scenario(view: SettingView) -> Iterator[Picture]:
    """Give each combination of the scenarios' levels a panel, and average over nothing."""
    against_n = by_size(view)
    only_n_varies = len(view.labels) == 1 and not view.has_several_groups
    if against_n and only_n_varies:
        arrangements = [Arrangement(against_n, sizes=[None])]
    else:
        arrangements = [
            Arrangement(by_parameter(view), view.sizes),
            Arrangement(against_n, sizes=[None], suffix="_by_n"),
        ]

    for arrangement in arrangements:
        name = f"{view.stem}{arrangement.suffix}{view.level_suffix}"
        caption = _caption(view)
        yield from _pictures(view, _pages(arrangement, _RATES), name=name, caption=caption)
    for panels, sizes, suffix in arrangements:
        name = f"{view.stem}_adjusted{suffix}{view.level_suffix}"
        pages = _pages(Arrangement(adjusted(panels), sizes), _ADJUSTED)
        yield from _pictures(view, pages, name=name, caption=_ADJUSTED_CAPTION)


def _laid_out_pictures(
    view: SettingView,
    rates: pd.DataFrame,
    layout: Places,
    measure: Measure,
    suffix: str,
    caption: str,
) -> Iterator[Picture]:
    grid = laid_out(view, rates, layout)
    rows = _tiles(grid.rows, measure)
    if len(rows[0]) > 3 or len(rows) > 3:
        rows = [[replace(x, width=x.width - 0.8, height=2.1) for x in row] for row in rows]
    pages = _in_a_grid(rows, MOST_LEVELS, MOST_LEVELS)
    name = f"{view.stem}{suffix}{view.level_suffix}"
    if grid.is_averaged:
        caption += " An average's bar is the mean of its cells' bars, and errs on the wide side."
    for picture in _pictures(view, pages, name=name, caption=f"{caption} {grid.note}".strip()):
        yield replace(picture, note=grid.note)


def by_factors(view: SettingView, layout: Places) -> Iterator[Picture]:
    """Draw the rates, the size-adjusted ones and those of the correct models in one layout."""
    rates = view.factors.coded(with_published(view))
    yield from _laid_out_pictures(view, rates, layout, _RATES, "", _caption(view))
    if len(view.adjusted):
        power = as_adjusted(view.factors.coded(view.adjusted))
        yield from _laid_out_pictures(
            view, power, layout, _ADJUSTED, "_adjusted", _ADJUSTED_CAPTION
        )
    if view.null_labels and not view.is_null and not isinstance(view, MeasureView):
        nulls = rates[rates["is_null"]]
        left = [TEST, *(x.name for x in varying(view.factors.crossed, nulls))]
        own = {place: [name for name in names if name in left] for place, names in layout.items()}
        yield from _laid_out_pictures(
            view, nulls, own, _RATES, "_size", f"Type 1 error rates {_WILSON}"
        )


def overviews(view: SettingView) -> Iterator[Picture]:
    kinds = [("", view.rates, "")]
    if len(view.adjusted):
        kinds.append(("_adjusted", as_adjusted(view.adjusted), _ADJUSTED.label))
    for suffix, rates, label in kinds:
        page = overview_page(view, view.factors.coded(rates), y_label=label)
        name = f"{view.stem}_{OVERVIEW}{suffix}"
        yield from _pictures(view, [page], name=name, kind=OVERVIEW, caption=CAPTION)


def _null_pictures(view: SettingView) -> Iterator[Picture]:
    curves = [
        panel
        for panel in by_parameter(view)
        if panel.is_null and not panel.categories and panel.rates["mean_df"].notna().any()
    ]
    caption = "Mean statistics with 95% intervals, beside the means of their χ² references."
    pages = _pages(Arrangement(curves, view.sizes), _MEANS)
    name = f"{view.stem}_mean_statistic"
    yield from _pictures(view, pages, name=name, kind="means", caption=caption)

    for groups in view.entry["groups"][:_MOST_FIGURES]:
        name = f"{view.stem}_pvalues"
        if view.has_several_groups:
            name += f"_g{groups}"
        caption = f"Null p-values against the uniform law and its pointwise band, at G = {groups}."
        if drawn_scenarios(view) != view.null_labels:
            caption += f" Only the first {len(drawn_scenarios(view))} scenarios are drawn."
        pages = [null_pvalue_page(view, groups)]
        yield from _pictures(view, pages, name=name, kind="pvalues", caption=caption)


def _pooled_pvalues(view: SettingView) -> Iterator[Picture]:
    caption = "Null p-values against the uniform law and its pointwise band, in each correct model."
    pages = [pooled_pvalue_page(view)]
    return _pictures(view, pages, name=f"{view.stem}_pvalues", kind="pvalues", caption=caption)


def _solution_pictures(view: SettingView) -> Iterator[Picture]:
    caption = "The power at each point that was tried, with 95% intervals, and the answers."
    pages = _filling_the_rows(solution_tiles(view))
    return _pictures(view, pages, name=view.stem, caption=caption)


def _first_panel(view: SettingView, n: int) -> Panel:
    """Find one that has this sample size. It may have others too."""
    if view.factors.are_plain_numbers:
        return next(panel for panel in by_parameter(view) if (panel.rates["n"] == n).any())
    rates = view.factors.coded(view.at(with_published(view), n))
    grid = laid_out(view, rates, {"x": view.layout("figure").get("x", [])})
    return replace(grid.rows[0][0], title=grid.note.removesuffix("."))


def _side_by_side(name: str, views: list[SettingView]) -> Iterator[Picture]:
    """Set the first panel of each setting in one figure, at each sample size that they share."""
    columns = len(views) if len(views) <= MOST_COLUMNS else 3
    shared_sizes = set.intersection(*(set(view.entry["n"]) for view in views))
    for n in sorted(shared_sizes):
        tiles = []
        for view in views:
            first = _first_panel(view, n)
            titled = replace(first, title=with_commas(first.view.title, first.title))
            tile = _tile(titled.at(n), _RATES, rate_scale([first]))
            tiles.append(replace(tile, width=tile.width - 0.4))
        caption = f"Rejection rates at n = {n}, with 95% Wilson intervals."
        stem = f"{file_name(name)}_n{n}"
        pages = [Page(tiles, columns)]
        for picture in _pictures(views[0], pages, name=stem, caption=caption):
            yield replace(picture, setting=None, title=None)


def _is_laid_out(view: SettingView, in_full: bool) -> bool:
    """Say whether its figures go by factors. A grid of numbers that fits a page need not."""
    if view.layout("figure") or not view.factors.are_plain_numbers:
        return True
    if in_full or not view.has_many_factors:
        return False
    return len(_pages(Arrangement(by_parameter(view), view.sizes), _RATES)) > 1


def _grid_pictures(view: SettingView, is_laid_out: bool) -> Iterator[Picture]:
    for at_level in sorted(view.at_each_level, key=lambda each: each.alpha != view.alpha):
        if is_laid_out:
            yield from by_factors(at_level, view.layout("figure"))
        else:
            yield from _by_scenario(at_level)


def measure_views(estimand: Estimand) -> list[MeasureView]:
    """List the views of an estimand that get a figure."""
    views = [estimand.of("coverage"), estimand.of("bias")]
    return [estimand.consequences(), *views] if estimand.view.entry["tests"] else views


def _estimate_pictures(estimand: Estimand, in_full: bool) -> Iterator[Picture]:
    for view in measure_views(estimand):
        if view.has_many_factors and view.kind in LABELS and not in_full:
            yield from overviews(view)
        for picture in _grid_pictures(view, _is_laid_out(view, in_full=False)):
            yield replace(picture, kind=_ESTIMATES)
    page, caption = zip_page(estimand)
    name = view.stem.removesuffix(view.kind) + "zip"
    yield from _pictures(view, [page], name=name, caption=caption, kind=_ESTIMATES)


def _rate_pictures(view: SettingView, in_full: bool) -> Iterator[Picture]:
    if view.has_many_factors and not in_full:
        yield from overviews(view)
    is_laid_out = _is_laid_out(view, in_full)
    yield from _grid_pictures(view, is_laid_out)
    if view.null_labels and is_laid_out:
        yield from _pooled_pvalues(view)
    elif view.null_labels:
        yield from _null_pictures(view)


def _setting_pictures(view: SettingView, in_full: bool) -> Iterator[Picture]:
    if view.entry["solve"]:
        yield from _solution_pictures(view)
    elif len(view.rates):
        yield from _rate_pictures(view, in_full)
    for estimand in estimands_of(view):
        yield from _estimate_pictures(estimand, in_full)


def pictures(run: StoredRun, in_full: bool = False) -> list[Picture]:
    """List every figure of a run, not yet drawn.

    With `in_full`, there is no overview, and a large grid of numbers is not averaged to fit a page.
    """
    views = {view.name: view for view in setting_views(run)}
    found: list[Picture] = []
    for name, members in run.manifest["panels"].items():
        found += _side_by_side(name, [views[member] for member in members])
    for view in views.values():
        found += _setting_pictures(view, in_full)
    return found
