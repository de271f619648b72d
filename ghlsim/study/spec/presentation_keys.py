"""A setting's `labels`, `figure` and `table`. They change its report, and none of its results."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from ghlsim.errors import brief, unknown
from ghlsim.storage.factor_columns import VARIANT, column_of
from ghlsim.study.model.nodes import Node
from ghlsim.support.text import as_plain_text, marked_as_math, on_one_line

PRESENTATION_KEYS = ("labels", "figure", "table")
PLACES = {"figure": ("x", "lines", "rows", "columns"), "table": ("rows", "columns")}
_LONGEST_LABEL = 60
_LONGEST_TITLE = 200
_IN_AN_INCH = {"in": 1, "cm": 2.54, "mm": 25.4, "pt": 72.27}
_INCHES = {"width": (2.5, 20), "height": (2, 20)}


def parse_label(node: Node, longest: int = _LONGEST_LABEL) -> str:
    """Read text, {math: ...}, or a list of those that stand one after the other."""
    parts = []
    for part in node.items():
        if isinstance(part.value, dict):
            source = part.fields(["math"], required=["math"])["math"]
            with source.blamed():
                parts.append(marked_as_math(on_one_line(source.text())))
        else:
            parts.append(on_one_line(part.text()))
    label = " ".join(parts)
    if not 0 < len(as_plain_text(label)) <= longest:
        raise node.error(f"a label needs 1 to {longest} characters.")
    return label


def _labels(node: Node, names: Collection[str]) -> dict[str, str]:
    labels = {}
    for name, entry in node.entries().items():
        if name not in names:
            raise entry.error(unknown("parameter, scenario or test", name, names))
        labels[name] = parse_label(entry)
    return labels


def _inches(key: str, node: Node) -> float:
    least, most = _INCHES[key]
    length = re.fullmatch(r"(\d+\.?\d*) ?(in|cm|mm|pt)?", node.text())
    inches = float(length[1]) / _IN_AN_INCH[length[2] or "in"] if length else 0
    if not least <= inches <= most:
        raise node.error(
            f"give a length from {least} to {most} inches, such as 3.3in or 84mm, not "
            f"{brief(node.value)}."
        )
    return inches


def _figure(given: dict[str, Node]) -> dict[str, Any]:
    figure: dict[str, Any] = {key: _inches(key, given[key]) for key in _INCHES if key in given}
    if "grey" in given:
        figure["grey"] = given["grey"].flag()
    if "title" in given:
        title = given["title"]
        is_flag = str(title.value).lower() in ("true", "false", "yes", "no")
        figure["title"] = title.flag() if is_flag else parse_label(title, _LONGEST_TITLE)
    return figure


def factor_names(varied: Collection[str], has_variants: bool) -> dict[str, str]:
    """Map each name by which a layout can call a factor to that factor's column."""
    names = {"fit": "test"}  # in a figure or a table of estimates, the fits take the tests' place
    if has_variants:
        names["scenario"] = VARIANT
    names |= {name: column_of(name) for name in varied}
    names |= {column_of(name): column_of(name) for name in varied}
    if has_variants:
        names[VARIANT] = VARIANT
    return names | {name: name for name in ("n", "groups", "test")}


def parse_layout(given: dict[str, Node], factors: Mapping[str, str]) -> dict[str, list[str]]:
    """Read which factors go on the axis, the lines, the rows and the columns."""
    layout: dict[str, list[str]] = {}
    place_of: dict[str, str] = {}
    for place in PLACES["figure"]:
        if place not in given:
            continue
        node = given[place]
        if not factors:
            raise node.error("a setting with 'solve' has no grid of rates to lay out. Remove this.")
        layout[place] = []
        for item in node.items():
            if item.text() not in factors:
                raise node.error(unknown("factor", item.value, factors))
            name = factors[item.text()]
            if name in place_of:
                raise node.error(
                    f"{item.text()} is in '{place_of[name]}' already. Give it one place."
                )
            place_of[name] = place
            layout[place].append(name)
        if place == "x" and len(layout[place]) > 1:
            raise node.error("the axis takes one factor. Put the others in lines, rows or columns.")
    return layout


def parse_presentation(
    keys: dict[str, Node], names: Collection[str], factors: Mapping[str, str]
) -> dict[str, Any]:
    """Return these keys as plain data. `names` may be given a label, and `factors` a place."""
    figure = keys.get("figure", Node({})).fields([*_INCHES, "grey", "title", *PLACES["figure"]])
    table = keys.get("table", Node({})).fields(["mcse", *PLACES["table"]])
    return {
        "labels": _labels(keys.get("labels", Node({})), names),
        "figure": _figure(figure),
        "table": {"mcse": table["mcse"].flag()} if "mcse" in table else {},
        "layout": {"figure": parse_layout(figure, factors), "table": parse_layout(table, factors)},
    }
