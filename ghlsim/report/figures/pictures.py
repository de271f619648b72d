"""Which figures a run has, and which panels go on each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ghlsim.report.figures.figure_layout import MOST_COLUMNS, MOST_ROWS, Measure, Tile, draw_page
from ghlsim.report.figures.line_styles import LineStyles, line_styles_of
from ghlsim.report.figures.panel_axes import draw_means, draw_rates, mean_scale, rate_scale
from ghlsim.report.figures.panels import (
    SCENARIO,
    Panel,
    adjusted,
    by_parameter,
    by_size,
    with_commas,
)
from ghlsim.report.figures.pvalue_figure import MOST_CURVES, draw_null_pvalues
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.finished_run import Run
from ghlsim.text import file_name

_MOST_FIGURES = 12  # of one kind, for one setting

_RATES = Measure("rates", draw_rates, rate_scale)
_ADJUSTED = Measure("rates", draw_rates, rate_scale, label="Size-adjusted power")
_MEANS = Measure("means", draw_means, mean_scale, label="Mean statistic")


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    kind: str  # "rates", "means" or "pvalues"
    setting: str | None
    draw: Callable[[], Figure]


class Arrangement(NamedTuple):
    """One way to show a setting's rates."""

    panels: list[Panel]
    sizes: list[int | None]  # with several, each has a column; with one, the panels fill the rows
    suffix: str = ""  # of the figure's name


class Page(NamedTuple):
    tiles: list[Tile]
    columns: int


def _columns_for(panels: int) -> int:
    if panels == 4:
        return 2
    return min(panels, 3)


def _pieces(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _pages(arrangement: Arrangement, measure: Measure) -> list[Page]:
    panels = arrangement.panels
    # All the panels of correct models share one scale, and all the others another.
    tops = {}
    for is_null in {panel.is_null for panel in panels}:
        tops[is_null] = measure.scale([panel for panel in panels if panel.is_null == is_null])

    sizes_are_columns = len(arrangement.sizes) > 1
    panels_a_page = MOST_ROWS if sizes_are_columns else 3 * MOST_ROWS
    pages = []
    for some_panels in _pieces(panels, panels_a_page):
        for sizes in _pieces(arrangement.sizes, MOST_COLUMNS):
            tiles = [
                Tile(x.at(n), x.categories, tops[x.is_null]) for x in some_panels for n in sizes
            ]
            columns = len(sizes) if sizes_are_columns else _columns_for(len(some_panels))
            if any(not tile.panel.rates.empty for tile in tiles):
                pages.append(Page(tiles, columns))
    return pages


def _pictures(
    arrangement: Arrangement, measure: Measure, styles: LineStyles, name: str, caption: str
) -> Iterator[Picture]:
    pages = _pages(arrangement, measure)
    if len(pages) > _MOST_FIGURES:
        caption += f" Only {_MOST_FIGURES} of {len(pages)} such figures are drawn."
    name += arrangement.suffix
    for page_number, page in enumerate(pages[:_MOST_FIGURES], start=1):
        view = page.tiles[0].panel.view
        yield Picture(
            name=name if len(pages) == 1 else f"{name}_{page_number}",
            caption=caption,
            kind=measure.kind,
            setting=view.name,
            draw=partial(draw_page, page.tiles, page.columns, measure, styles, view.title),
        )


def _rate_pictures(view: SettingView, styles: LineStyles) -> Iterator[Picture]:
    against_n = by_size(view)
    only_n_varies = len(view.labels) == 1 and not view.has_several_groups
    if against_n and only_n_varies:
        arrangements = [Arrangement(against_n, sizes=[None])]
    else:
        arrangements = [
            Arrangement(by_parameter(view), view.sizes),
            Arrangement(against_n, sizes=[None], suffix="_by_n"),
        ]

    caption = f"{view.measure}s with 95% Wilson intervals."
    for arrangement in arrangements:
        yield from _pictures(arrangement, _RATES, styles, view.stem, caption)
    caption = "Size-adjusted power, with 95% intervals that allow for the critical value's error."
    for panels, sizes, suffix in arrangements:
        arrangement = Arrangement(adjusted(panels), sizes, suffix)
        yield from _pictures(arrangement, _ADJUSTED, styles, f"{view.stem}_adjusted", caption)


def _null_pictures(view: SettingView, styles: LineStyles) -> Iterator[Picture]:
    curves = [
        panel
        for panel in by_parameter(view)
        if panel.is_null and panel.axis != SCENARIO and panel.rates["mean_df"].notna().any()
    ]
    caption = "Mean statistics with 95% intervals, beside the means of their χ² references."
    name = f"{view.stem}_mean_statistic"
    yield from _pictures(Arrangement(curves, view.sizes), _MEANS, styles, name, caption)

    for groups in view.entry["groups"][:_MOST_FIGURES]:
        name = f"{view.stem}_pvalues"
        if view.has_several_groups:
            name += f"_g{groups}"
        caption = f"Null p-values against the uniform law and its pointwise band, at G = {groups}."
        if len(view.null_labels) > MOST_CURVES:
            caption += f" Only the first {MOST_CURVES} scenarios are drawn."
        yield Picture(name, caption, "pvalues", view.name, partial(draw_null_pvalues, view, groups))


def _side_by_side(name: str, views: list[SettingView], styles: LineStyles) -> Iterator[Picture]:
    """Set the first panel of each setting in one figure, at each sample size that they share."""
    columns = len(views) if len(views) <= MOST_COLUMNS else 3
    panels_of_each = [by_parameter(view) for view in views]
    shared_sizes = set.intersection(*(set(view.entry["n"]) for view in views))
    for n in sorted(shared_sizes):
        tiles = []
        for panels in panels_of_each:
            first = next(panel for panel in panels if (panel.rates["n"] == n).any())
            titled = replace(first, title=with_commas(first.view.title, first.title))
            tiles.append(Tile(titled.at(n), first.categories, top=rate_scale([first])))
        yield Picture(
            name=f"{file_name(name)}_n{n}",
            caption=f"Rejection rates at n = {n}, with 95% Wilson intervals.",
            kind="rates",
            setting=None,
            draw=partial(draw_page, tiles, columns, _RATES, styles, title=None),
        )


def pictures(run: Run) -> list[Picture]:
    """List every figure of a run, not yet drawn."""
    views = {view.name: view for view in setting_views(run)}
    styles = line_styles_of(list(views.values()))
    found: list[Picture] = []
    for name, members in run.manifest["panels"].items():
        found += _side_by_side(name, [views[member] for member in members], styles)
    for view in views.values():
        found += _rate_pictures(view, styles)
        if view.null_labels:
            found += _null_pictures(view, styles)
    return found
