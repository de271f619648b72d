"""A setting's `labels`, `figure` and `table`. They change its report, and none of its results."""

import re
from collections.abc import Collection
from typing import Any

from ghlsim.errors import brief, unknown
from ghlsim.study.model.nodes import Node
from ghlsim.support.text import as_plain_text, marked_as_math, on_one_line

PRESENTATION_KEYS = ("labels", "figure", "table")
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


def _figure(node: Node) -> dict[str, Any]:
    given = node.fields([*_INCHES, "grey", "title"])
    figure: dict[str, Any] = {key: _inches(key, given[key]) for key in _INCHES if key in given}
    if "grey" in given:
        figure["grey"] = given["grey"].flag()
    if "title" in given:
        title = given["title"]
        is_flag = str(title.value).lower() in ("true", "false", "yes", "no")
        figure["title"] = title.flag() if is_flag else parse_label(title, _LONGEST_TITLE)
    return figure


def parse_presentation(keys: dict[str, Node], names: Collection[str]) -> dict[str, Any]:
    """Return these keys as plain data. `names` are what may be given a label."""
    presentation: dict[str, Any] = {"labels": {}, "figure": {}, "table": {}}
    if "labels" in keys:
        presentation["labels"] = _labels(keys["labels"], names)
    if "figure" in keys:
        presentation["figure"] = _figure(keys["figure"])
    if "table" in keys:
        presentation["table"] = {key: x.flag() for key, x in keys["table"].fields(["mcse"]).items()}
    return presentation
