"""A run's figures, for its report and for `Run.plot`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.errors import GhlsimError, abridged, brief, one_of
from ghlsim.report.figures.look import (
    MOST_COLUMNS,
    MOST_ROWS,
    PLAIN_TEXT,
    Look,
    Page,
    Tile,
    draw_page,
    draw_tile,
    legend_entries,
    look_of,
    typeset,
)
from ghlsim.report.figures.panels import (
    SCENARIO,
    LineStyles,
    Panel,
    adjusted,
    by_parameter,
    by_size,
    draw_means,
    draw_rates,
    line_styles_of,
    mean_scale,
    rate_scale,
    with_commas,
)
from ghlsim.report.figures.pvalue_figure import drawn_scenarios, null_pvalue_page
from ghlsim.report.figures.solution_figure import solution_tiles
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.fonts import give_fonts, warn_of_boxes
from ghlsim.support.text import as_plain_text, file_name

_MOST_FIGURES = 12  # of one kind, for one setting


class Measure(NamedTuple):
    """What a figure has on its vertical axes."""

    kind: str
    draw: Callable[..., None]
    scale: Callable[[Sequence[Panel]], float]
    label: str = ""  # by default, a size or a rejection rate


_RATES = Measure("rates", draw_rates, rate_scale)
_ADJUSTED = Measure("rates", draw_rates, rate_scale, label="Size-adjusted power")
_MEANS = Measure("means", draw_means, mean_scale, label="Mean statistic")


@dataclass(frozen=True, kw_only=True)
class Picture:
    name: str  # of its files
    caption: str
    kind: str  # "rates", "means" or "pvalues"
    setting: str | None
    page: Page
    title: str | None
    look: Look

    def draw(self, new_figure: Callable[..., Figure] = Figure) -> Figure:
        figure = new_figure(figsize=self.page.size(self.look), layout="constrained")
        draw_page(figure, self.page, self.title)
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


def _tile(panel: Panel, n: int | None, measure: Measure, styles: LineStyles, top: float) -> Tile:
    categories = panel.categories  # of all sizes, so that the columns line up
    own = panel.at(n)
    draw = partial(measure.draw, panel=own, categories=categories, styles=styles, top=top)
    inches_a_scenario = max(0.3, 0.11 * len(panel.view.entry["tests"]))
    return Tile(
        draw=None if own.rates.empty else draw,
        title=own.title,
        x_label=own.x_label,
        y_label=measure.label or ("Type 1 error rate" if own.is_null else "Rejection rate"),
        scale=(top, own.is_null),
        width=min(max(3.3, len(categories) * inches_a_scenario), 7),
        categories=categories,
    )


def _pages(arrangement: Arrangement, measure: Measure, styles: LineStyles) -> list[Page]:
    panels = arrangement.panels
    # All the panels of correct models share one scale, and all the others another.
    tops = {}
    for is_null in {panel.is_null for panel in panels}:
        tops[is_null] = measure.scale([panel for panel in panels if panel.is_null == is_null])

    def tiles_of(some_panels: list[Panel], sizes: list[int | None]) -> list[Tile]:
        return [_tile(x, n, measure, styles, tops[x.is_null]) for x in some_panels for n in sizes]

    if len(arrangement.sizes) == 1:
        return _filling_the_rows(tiles_of(panels, arrangement.sizes))
    return [
        Page(tiles_of(some_panels, sizes), columns=len(sizes))
        for some_panels in _pieces(panels, MOST_ROWS)
        for sizes in _pieces(arrangement.sizes, MOST_COLUMNS)
    ]


def _pictures(
    view: SettingView, pages: list[Page], *, name: str, kind: str, caption: str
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
        name = f"{view.stem}{arrangement.suffix}{view.level_suffix}"
        pages = _pages(arrangement, _RATES, styles)
        yield from _pictures(view, pages, name=name, kind="rates", caption=caption)
    caption = "Size-adjusted power, with 95% intervals that allow for the critical value's error."
    for panels, sizes, suffix in arrangements:
        name = f"{view.stem}_adjusted{suffix}{view.level_suffix}"
        pages = _pages(Arrangement(adjusted(panels), sizes), _ADJUSTED, styles)
        yield from _pictures(view, pages, name=name, kind="rates", caption=caption)


def _null_pictures(view: SettingView, styles: LineStyles) -> Iterator[Picture]:
    curves = [
        panel
        for panel in by_parameter(view)
        if panel.is_null and panel.axis != SCENARIO and panel.rates["mean_df"].notna().any()
    ]
    caption = "Mean statistics with 95% intervals, beside the means of their χ² references."
    pages = _pages(Arrangement(curves, view.sizes), _MEANS, styles)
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


def _solution_pictures(view: SettingView, styles: LineStyles) -> Iterator[Picture]:
    caption = "The power at each point that was tried, with 95% intervals, and the answers."
    pages = _filling_the_rows(solution_tiles(view, styles))
    return _pictures(view, pages, name=view.stem, kind="rates", caption=caption)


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
            tile = _tile(titled, n, _RATES, styles, top=rate_scale([first]))
            tiles.append(replace(tile, width=tile.width - 0.4))
        caption = f"Rejection rates at n = {n}, with 95% Wilson intervals."
        stem = f"{file_name(name)}_n{n}"
        pages = [Page(tiles, columns)]
        for picture in _pictures(views[0], pages, name=stem, kind="rates", caption=caption):
            yield replace(picture, setting=None, title=None)


def pictures(run: StoredRun) -> list[Picture]:
    """List every figure of a run, not yet drawn."""
    views = {view.name: view for view in setting_views(run)}
    styles = line_styles_of(list(views.values()))
    found: list[Picture] = []
    for name, members in run.manifest["panels"].items():
        found += _side_by_side(name, [views[member] for member in members], styles)
    for view in views.values():
        if view.entry["solve"]:
            found += _solution_pictures(view, styles)
            continue
        for at_level in sorted(view.at_each_level, key=lambda each: each.alpha != view.alpha):
            found += _rate_pictures(at_level, styles)
        if view.null_labels:
            found += _null_pictures(view, styles)
    return found


def _chosen_tile(picture: Picture, panel: int | str) -> Tile:
    tiles = [tile for tile in picture.page.tiles if tile.draw is not None]
    titles = [as_plain_text(tile.title) for tile in tiles]
    if isinstance(panel, str) and panel in titles:
        return tiles[titles.index(panel)]
    if isinstance(panel, int) and -len(tiles) <= panel < len(tiles):
        return tiles[panel]
    choices = abridged((f"{k} ({title!r})" for k, title in enumerate(titles)), most=16)
    raise GhlsimError(f"{picture.name} has no panel {brief(panel)}. Choose from: {choices}.")


def plot_run(run: StoredRun, ax: Any, figure: str | None, panel: int | str) -> Any:
    by_name = {picture.name: picture for picture in pictures(run)}
    if not by_name:
        raise GhlsimError("this run has no figures, as it simulates nothing.")
    picture = by_name[next(iter(by_name)) if figure is None else one_of("figure", figure, by_name)]
    if ax is None:
        from matplotlib import pyplot  # so that it shows, in a notebook or with pyplot.show

        with matplotlib.rc_context(picture.look.style):
            drawn = picture.draw(pyplot.figure)
            warn_of_boxes(give_fonts(drawn))
        return drawn
    if not isinstance(ax, Axes):
        raise GhlsimError("ax must be one matplotlib Axes. For several, call plot with each panel.")

    with matplotlib.rc_context(PLAIN_TEXT):  # the rest of the style is the user's
        tile = _chosen_tile(picture, panel)
        draw_tile(ax, tile, with_y_label=True, inches_up=ax.bbox.height / ax.figure.dpi)
        entries = legend_entries([ax])
        ax.legend(entries.values(), entries, frameon=False)
        typeset(ax)
        warn_of_boxes(give_fonts(ax.figure))
    return ax
