"""How each test is drawn. No two in a run share both colour and marker."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ghlsim.gof.definition import LineStyle
from ghlsim.report.views import SettingView

# For variants and users' tests. Markers and dashes differ too, for colour blindness.
_COLOURS = ["#8C510A", "#56B4E9", "#777777", "#E7298A", "#7B3294", "#66A61E", "#B2182B"]
_COLOURS += ["#01665E", "#DDAA33", "#253494", "#EE8866", "#B39DDB", "#4D4D00"]
_MARKERS = ["P", "X", "v", "d", "*", "<", ">", "p", "o", "s", "D", "^", "h", "1", "2", "3", "4"]
_DASHES: list[Any] = [(0, (3, 1, 1, 1, 1, 1)), "--", ":", (0, (6, 2)), "-."]

LineStyles = dict[tuple[str, str], dict[str, Any]]  # by setting and test


def _spare_looks(taken: Sequence[LineStyle]) -> Iterator[LineStyle]:
    markers = sorted(_MARKERS, key=lambda marker: marker in [look.marker for look in taken])
    for k in itertools.count():  # the lists' lengths are primes, so pairs take long to recur
        colour, marker = (x[k % len(x)] for x in (_COLOURS, markers))
        dashes = _DASHES[k % len(_DASHES)]
        yield LineStyle(colour, marker, dashes, hollow=k // len(markers) % 2 == 1)


def line_styles_of(views: Sequence[SettingView]) -> LineStyles:
    """Settings may share a figure, so a label has one look in the whole run."""
    tests = [(view, test) for view in views for test in view.entry["tests"]]
    by_label = {v.label(test): kind.style for v, test in tests if (kind := v.as_shipped(test))}
    spare, looks = _spare_looks(list(by_label.values())), {}
    for view, test in tests:
        if view.label(test) not in by_label:
            by_label[view.label(test)] = next(spare)
        colour, marker, dashes, hollow = by_label[view.label(test)]
        looks[view.name, test] = {
            "color": colour,
            "marker": marker,
            "linestyle": dashes,
            "markerfacecolor": "white" if hollow else colour,
        }
    return looks
