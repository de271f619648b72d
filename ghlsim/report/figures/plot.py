"""Choosing, rearranging and drawing a run's figure for `Run.plot`."""

import re
from dataclasses import replace
from typing import Any

import matplotlib
from matplotlib.axes import Axes

from ghlsim.errors import GhlsimError, abridged, brief, unknown
from ghlsim.report.figures.look import (
    PLAIN_TEXT,
    Tile,
    draw_tile,
    legend_entries,
    typeset,
)
from ghlsim.report.figures.pictures import (
    OVERVIEW,
    Picture,
    by_factors,
    measure_views,
    overviews,
    pictures,
)
from ghlsim.report.tables.measures import estimands_of
from ghlsim.report.tables.views import setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.presentation_keys import factor_names, parse_layout
from ghlsim.support.fonts import give_fonts, warn_of_boxes
from ghlsim.support.text import as_plain_text


def _rearranged(run: StoredRun, given: dict[str, Any]) -> list[Picture]:
    """Lay out the figures of each setting that has these factors."""
    found: list[Picture] = []
    errors = []
    for view in setting_views(run):
        scenarios = view.entry["scenarios"]
        varied = [name for scenario in scenarios for name in scenario["varied"]]
        names = factor_names(varied, has_variants=any(x["variant"] for x in scenarios))
        lists = {key: list(x) if isinstance(x, tuple) else x for key, x in given.items()}
        try:
            layout = parse_layout(Node(lists).entries(), {} if view.entry["solve"] else names)
        except GhlsimError as error:
            errors.append(error)
            continue
        views = sorted(view.at_each_level, key=lambda each: each.alpha != view.alpha)
        views += [each for estimand in estimands_of(view) for each in measure_views(estimand)]
        found += [x for each in views if len(each.rates) for x in by_factors(each, layout)]
    if errors and not found:
        raise errors[0]
    return found


def _chosen_picture(run: StoredRun, figure: str | None, layout: dict[str, Any]) -> Picture:
    found = _rearranged(run, layout) if layout else pictures(run, in_full=True) + pictures(run)
    if not found:
        raise GhlsimError("this run has no figures, as it simulates nothing.")
    if figure is None:
        return found[0]
    by_name: dict[str, Picture] = {}
    for picture in found:
        by_name.setdefault(picture.name, picture)
    if figure == OVERVIEW and not layout:
        view = max(setting_views(run), key=lambda each: each.has_many_factors)
        if view.rates.empty and estimands_of(view):
            view = estimands_of(view)[0].of("coverage")
        if view.entry["solve"] or not view.factors.crossed:
            raise GhlsimError("an overview needs a grid of rates, with a factor that varies.")
        by_name.setdefault(OVERVIEW, next(overviews(view)))
    for picture in sorted(found, key=lambda x: len(x.name)):  # a name's start may be left out
        for start in re.finditer("_", picture.name):
            by_name.setdefault(picture.name[start.end() :], picture)
    if not isinstance(figure, str) or figure not in by_name:
        raise GhlsimError(unknown("figure", figure, [picture.name for picture in found]))
    return by_name[figure]


def _chosen_tile(picture: Picture, panel: int | str) -> Tile:
    tiles = [tile for tile in picture.page.tiles if tile.draw is not None]
    titles = [as_plain_text(tile.title) for tile in tiles]
    if isinstance(panel, str) and panel in titles:
        return tiles[titles.index(panel)]
    if isinstance(panel, int) and -len(tiles) <= panel < len(tiles):
        return tiles[panel]
    choices = abridged((f"{k} ({title!r})" for k, title in enumerate(titles)), most=16)
    raise GhlsimError(f"{picture.name} has no panel {brief(panel)}. Choose from: {choices}.")


def plot_run(
    run: StoredRun, ax: Any, figure: str | None, panel: int | str, layout: dict[str, Any]
) -> Any:
    picture = _chosen_picture(run, figure, layout)
    if ax is None:
        from matplotlib import pyplot  # so that it shows, in a notebook or with pyplot.show

        if picture.note and not picture.title:  # here no caption says what is averaged
            picture = replace(picture, title=picture.note, note="")
        with matplotlib.rc_context(picture.look.style):
            drawn = picture.draw(pyplot.figure)
            warn_of_boxes(give_fonts(drawn))
        return drawn
    if not isinstance(ax, Axes):
        raise GhlsimError("ax must be one matplotlib Axes. For several, call plot with each panel.")

    with matplotlib.rc_context(PLAIN_TEXT):  # the rest of the style is the user's
        tile = _chosen_tile(picture, panel)
        tile = replace(tile, title=". ".join(filter(None, [tile.title, picture.note])))
        draw_tile(ax, tile, with_y_label=True, inches_up=ax.bbox.height / ax.figure.dpi)
        entries = legend_entries([ax])
        ax.legend(entries.values(), entries, frameon=False)
        typeset(ax)
        warn_of_boxes(give_fonts(ax.figure))
    return ax
