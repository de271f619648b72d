"""`Run.plot`: drawing a run's figures for its user to carry on with."""

from typing import Any

import matplotlib
from matplotlib.axes import Axes

from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.fonts import give_fonts, warn_of_boxes
from ghlsim.mathematics import as_plain_text
from ghlsim.report.figures.figure_layout import Tile, draw_tile, legend_entries
from ghlsim.report.figures.look import PLAIN_TEXT, typeset
from ghlsim.report.figures.pictures import Picture, pictures
from ghlsim.storage.finished_run import StoredRun
from ghlsim.validation import one_of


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
