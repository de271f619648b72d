"""How each test is drawn. No two in a run share both colour and marker."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ghlsim.report.figures.look import look_of
from ghlsim.report.tables.views import SettingView

# For variants and users' tests. Markers and dashes differ too, for colour blindness.
_COLOURS = ["#8C510A", "#56B4E9", "#777777", "#E7298A", "#7B3294", "#66A61E", "#B2182B"]
_COLOURS += ["#01665E", "#DDAA33", "#253494", "#EE8866"]
# None is like the cross of a published rate, or the ring of one with omitted replicates.
_MARKERS = ["P", "v", "d", "*", "<", ">", "p", "s", "D", "^", "1", "2", "3"]
_GREYS = ["0", "0.45", "0.25"]
_DASHES: list[Any] = [(0, (3, 1, 1, 1, 1, 1)), "--", ":", (0, (6, 2)), "-."]
LineStyles = dict[tuple[str, str], dict[str, Any]]  # matplotlib's arguments, by setting and test


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False


STYLES = {
    "ghl": LineStyle("#0072B2", "^", "-"),
    "naive_hl": LineStyle("#E69F00", "o", "--", hollow=True),
    "hosmer_lemeshow": LineStyle("#CC79A7", "v", (0, (5, 1))),
    "su_wei": LineStyle("#009E73", "s", ":", hollow=True),
    "stute_zhu": LineStyle("#D55E00", "D", "-."),
    "combined": LineStyle("#000000", "*", "-"),
    "link": LineStyle("#882255", "<", "--", hollow=True),
    "terms": LineStyle("#117733", ">", "-."),
    "shape": LineStyle("#88CCEE", "s", "--"),
    "stukel": LineStyle("#999933", "p", "-"),
    "sum_of_squares": LineStyle("#6699CC", "v", "--", hollow=True),
    "osius_rojek": LineStyle("#661100", "P", ":"),
    "dispersion": LineStyle("#332288", "h", "--"),
    "variance": LineStyle("#AA4499", "d", ":"),
    "spread": LineStyle("#CC6677", "D", "-.", hollow=True),
    "zeros": LineStyle("#44AA99", "p", "-.", hollow=True),
    "counts": LineStyle("#997700", "s", "-."),
    "dependence": LineStyle("#555555", "<", ":"),
}


def _spare_styles(taken: Sequence[LineStyle]) -> Iterator[LineStyle]:
    """Yield new styles without end, first with the markers that are not taken."""
    taken_markers = {style.marker for style in taken}
    markers = sorted(_MARKERS, key=lambda marker: marker in taken_markers)
    for k in itertools.count():  # the lists' lengths are primes, so pairs take long to recur
        yield LineStyle(
            colour=_COLOURS[k % len(_COLOURS)],
            marker=markers[k % len(markers)],
            dashes=_DASHES[k % len(_DASHES)],
            hollow=k // len(markers) % 2 == 1,
        )


def line_styles_of(views: Sequence[SettingView]) -> LineStyles:
    """Give each label one style in the whole run, since settings may share a figure."""
    tests = [(view, test) for view in views for test in view.entry["tests"]]
    by_label = {}
    for view, test in tests:
        shipped = view.as_shipped(test)
        if shipped is not None and shipped.name in STYLES:
            by_label[view.label(test)] = STYLES[shipped.name]

    spare = _spare_styles(taken=list(by_label.values()))
    styles = {}
    for view, test in tests:
        if view.label(test) not in by_label:
            by_label[view.label(test)] = next(spare)
        style = by_label[view.label(test)]
        if look_of(view).grey:  # the markers alone tell the tests apart, and the dashes help
            k = view.entry["tests"].index(test)
            dashes = ["-", *_DASHES[1:], _DASHES[0]][k % (len(_DASHES) + 1)]
            style = style._replace(colour=_GREYS[k % len(_GREYS)], dashes=dashes)
        styles[view.name, test] = {
            "color": style.colour,
            "marker": style.marker,
            "linestyle": style.dashes,
            "markerfacecolor": "white" if style.hollow else style.colour,
        }
    return styles
