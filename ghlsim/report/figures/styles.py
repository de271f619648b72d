"""The colour, marker and dashes of each line in a study's figures."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ghlsim.report.figures.look import look_of
from ghlsim.report.tables.factors import TEST, StudyFactor, heading_of
from ghlsim.report.tables.measures import MeasureView
from ghlsim.report.tables.views import SettingView, setting_views

# For variants and users' tests. Markers and dashes differ too, for colour blindness.
_COLOURS = ["#8C510A", "#56B4E9", "#777777", "#E7298A", "#7B3294", "#66A61E", "#B2182B"]
_COLOURS += ["#01665E", "#DDAA33", "#253494", "#EE8866"]
# None is like the cross of a published rate, or the ring of one with omitted replicates.
_MARKERS = ["P", "v", "d", "*", "<", ">", "p", "s", "D", "^", "1", "2", "3"]
_GREYS = ["0", "0.45", "0.25"]
_DASHES: list[Any] = [(0, (3, 1, 1, 1, 1, 1)), "--", ":", (0, (6, 2)), "-."]
LineStyles = dict[Any, dict[str, Any]]  # matplotlib's arguments, for each line of a panel


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False

    def arguments(self, label: str) -> dict[str, Any]:
        """The space marks a label as a line's, and shows one that starts with an underscore."""
        return {
            "color": self.colour,
            "marker": self.marker,
            "linestyle": self.dashes,
            "markerfacecolor": "white" if self.hollow else self.colour,
            "label": f" {label}",
        }

    def in_grey(self, k: int) -> "LineStyle":
        """Restyle the k-th line. The markers alone tell lines apart, and the dashes help."""
        return self._replace(colour=_GREYS[k % len(_GREYS)], dashes=_nth_dashes(k))


def _nth_dashes(k: int) -> Any:
    return ["-", *_DASHES[1:], _DASHES[0]][k % (len(_DASHES) + 1)]


STYLES = {
    "ghl": LineStyle("#0072B2", "^", "-"),
    "naive_hl": LineStyle("#E69F00", "o", "--", hollow=True),
    "hosmer_lemeshow": LineStyle("#CC79A7", "v", (0, (5, 1))),
    "su_wei": LineStyle("#009E73", "s", ":", hollow=True),
    "stute_zhu": LineStyle("#D55E00", "D", "-."),
    "pearson": LineStyle("#7B3294", "8", (0, (6, 2))),
    "deviance": LineStyle("#8C510A", "d", "--", hollow=True),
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
# For the levels of any other factor.
_LEVEL_STYLES = [STYLES[x] for x in ("ghl", "naive_hl", "su_wei", "stute_zhu", "hosmer_lemeshow")]
_LEVEL_MARKERS = ["^", "s", "v", "D", "P", "*", "<"]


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


def _legend_label(view: SettingView, test: str) -> str:
    has_usual_label = view.as_shipped(test) is not None and test not in view.entry["labels"]
    if test in view.bootstrap and has_usual_label:
        return f"{view.label(test)}, bootstrap"
    return view.label(test)


def _styles_of_levels(view: SettingView, labels: dict[Any, str]) -> LineStyles:
    spare = itertools.chain(_LEVEL_STYLES, _spare_styles(_LEVEL_STYLES))
    styles = {}
    for k, (line, style) in enumerate(zip(labels, spare, strict=False)):
        styles[line] = (style.in_grey(k) if look_of(view).grey else style).arguments(labels[line])
    return styles


def _styles_of_series(view: MeasureView) -> LineStyles:
    """Style the fits. Beside the tests, which keep their colours, a fit is thick."""
    if all(series.test is None for series in view.series.values()):
        return _styles_of_levels(view, {name: x.label for name, x in view.series.items()})
    of_tests = styles_of_tests(view.setting)
    colour = "0" if look_of(view).grey else "#B2182B"
    styles = {}
    for name, series in view.series.items():
        if series.test is None:
            styles[name] = LineStyle(colour, "o", "-").arguments(series.label) | {"linewidth": 2}
            continue
        style = of_tests[series.test]
        own = LineStyle(
            style["color"], style["marker"], ":" if series.is_dashed else "-", series.is_dashed
        )
        styles[name] = own.arguments(series.label)
    return styles


def _lines_of(view: SettingView) -> list[str]:
    return [*view.entry["tests"], *(view.entry["estimates"] if view.entry["solve"] else ())]


def styles_of_tests(view: SettingView) -> LineStyles:
    """Give each label one style in the whole run, since settings may share a figure."""
    if isinstance(view, MeasureView):
        return _styles_of_series(view)
    tests = [(each, test) for each in setting_views(view.run) for test in _lines_of(each)]
    by_label = {}
    for each, test in tests:
        shipped = each.as_shipped(test)
        if shipped is not None and shipped.name in STYLES:
            by_label[each.label(test)] = STYLES[shipped.name]
    spare = _spare_styles(taken=list(by_label.values()))
    for each, test in tests:
        if each.label(test) not in by_label:
            by_label[each.label(test)] = next(spare)

    styles = {}
    for k, test in enumerate(_lines_of(view)):
        style = by_label[view.label(test)]
        if look_of(view).grey:
            style = style.in_grey(k)
        styles[test] = style.arguments(_legend_label(view, test))
    return styles


def styles_of_lines(
    view: SettingView, factors: list[StudyFactor], lines: list[tuple[int, ...]]
) -> LineStyles:
    """Style a line for each of these combinations of levels. A test keeps its colour."""
    names = [factor.name for factor in factors]
    if TEST not in names:
        return _styles_of_levels(view, {line: heading_of(factors, line) for line in lines})

    styles: LineStyles = {}
    of_tests = list(styles_of_tests(view).values())
    place = names.index(TEST)
    others = sorted({line[:place] + line[place + 1 :] for line in lines})
    for line in lines:
        styles[line] = dict(of_tests[line[place]])
        if len(factors) > 1:
            k = others.index(line[:place] + line[place + 1 :])
            styles[line] |= {"linestyle": _nth_dashes(k), "label": f" {heading_of(factors, line)}"}
            if not look_of(view).grey:
                styles[line]["marker"] = _LEVEL_MARKERS[k % len(_LEVEL_MARKERS)]
    return styles
