"""The zip plot of Morris, White and Crowther (2019): a cell's intervals, the worst at the top."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.figures.look import Page, Tile, look_of
from ghlsim.report.figures.panels import with_commas
from ghlsim.report.tables.measures import Estimand

_MOST_CELLS = 4
_MOST_FITS = 6
_CELL = ["scenario", "n", "groups"]


def _draw(
    ax: Axes, rows: pd.DataFrame, ends: tuple[float, float], level: float, grey: bool
) -> None:
    misses = (rows["low"] > 0) | (rows["high"] < 0)
    kinds = [
        (~misses, "0.75" if grey else "#9ECAE1", " Covers"),
        (misses, "0" if grey else "#D55E00", " Misses"),
    ]
    for is_kind, colour, label in kinds:
        own = rows[is_kind]
        ax.hlines(own["centile"], own["low"], own["high"], color=colour, linewidth=0.6)
        ax.plot([], [], color=colour, label=label)
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.axhline(
        100 * level,
        color="0.2",
        linewidth=0.8,
        linestyle="--",
        label=f"Nominal coverage, {level:g}",
    )
    ax.set(xlim=ends, ylim=(0, 100))
    ax.locator_params(axis="x", nbins=4)


def zip_page(estimand: Estimand) -> tuple[Page, str]:
    """Give each fit a column, and a few cells a row each. Return the caption too."""
    view = estimand.view
    coverage = estimand.values("coverage")
    fits = estimand.fits[:_MOST_FITS]
    cells = coverage.groupby(_CELL, sort=False)["rate"].min().index.to_frame(index=False)
    cells = cells.drop_duplicates(["scenario", "n"])
    caption = (
        "Intervals less the truth, ranked by the truth's distance from the estimate in standard "
        "errors. They should start to miss at the dashed line. Up to 200 of each cell are drawn."
    )
    if len(cells) > _MOST_CELLS:
        of_first = coverage[coverage["test"] == fits[0]].merge(cells)
        cells = of_first.sort_values("rate", ascending=False, kind="stable")[_CELL]
        cells = cells.iloc[
            np.unique(np.linspace(0, len(cells) - 1, _MOST_CELLS).round().astype(int))
        ]
        caption += f" These cells run from the best coverage of {view.named(fits[0])} to its worst."
    if len(estimand.fits) > len(fits):
        caption += f" Only the first {len(fits)} fits are drawn."

    intervals = view.part(view.run.intervals)
    intervals = intervals[intervals["estimand"] == estimand.name]
    tiles = []
    for k in range(len(cells)):
        cell = cells.iloc[k]
        of_cell = intervals.merge(cells.iloc[[k]])
        finite = of_cell[np.isfinite(of_cell["low"]) & np.isfinite(of_cell["high"])]
        reach = np.nanmax([-finite["low"].quantile(0.01), finite["high"].quantile(0.99), 1e-12])
        ends = (-1.2 * reach, 1.2 * reach)  # so that one wild interval does not shrink the rest
        for fit in fits:
            rows = of_cell[of_cell["fit"] == fit]
            rows = rows.assign(low=rows["low"].clip(*ends), high=rows["high"].clip(*ends))
            scenario = (
                "" if cell["scenario"] == "default" else view.scenario_label(cell["scenario"])
            )
            size = f"{view.named('n')} = {cell['n']}" if len(view.entry["n"]) > 1 else ""
            tiles.append(
                Tile(
                    draw=partial(
                        _draw, rows=rows, ends=ends, level=1 - view.alpha, grey=look_of(view).grey
                    ),
                    title=with_commas(view.named(fit), scenario.replace(",", ", "), size),
                    x_label="Interval less the truth",
                    y_label="Rank, in percent",
                    scale=100,
                    width=2.6,
                    height=2.3,
                )
            )
    return Page(tiles, columns=len(fits)), caption
