"""Reading YAML, or a user's own objects, into data that JSON can hold."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, ClassVar

import yaml

from ghlsim.errors import brief
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.callables import name_of
from ghlsim.text import GUESSED_ENCODING, decode


class _Loader(yaml.SafeLoader):
    """YAML without its traps: keys are text and unique, `010` is ten, and `no` is a word."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(
                    problem="a key must be text", problem_mark=key.start_mark
                )
            if key.value in seen:
                problem = f"the key '{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value.strip(): self.construct_object(item, deep) for key, item in node.value}


# The only unquoted values that are not text.
_TYPED_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
for _tag, _pattern in _TYPED_VALUES.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


_PLACES_OF_FUNCTIONS = re.compile(
    r"\b(generator(\.function)?|tests(\.[^.]+)?|test_options\.[^.]+\.test)$"
)


def _reference_to(function: Callable[..., Any], objects: dict[str, Any]) -> str:
    """Make up a reference of the usual form, which ends in the function's name."""
    for reference, known in objects.items():
        if known is function:
            return reference
    reference = f"<Python {len(objects) + 1}>:{name_of(function)}"
    objects[reference] = function
    return reference


def as_plain_data(node: Node, objects: dict[str, Any] | None = None) -> Any:
    """Copy a value as what JSON can hold, whether it came from YAML or is a user's own object.

    A DataFrame or a function goes into `objects`, and leaves its name there in the copy.
    """
    budget = limits.FILE_VALUES

    def convert(part: Node, depth: int) -> Any:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > 20:
            raise node.error(f"it nests too deeply, or has over {limits.FILE_VALUES:,} values.")
        if objects is not None and callable(part.value):
            if not _PLACES_OF_FUNCTIONS.search(part.key):
                raise part.error("a function belongs in tests, or is the generator.")
            return _reference_to(part.value, objects)
        if objects is not None and hasattr(part.value, "columns"):
            if not re.search(r"\b(design|published)(\.file)?$", part.key):
                raise part.error("a DataFrame belongs in design: {file: frame, rows: fixed}.")
            name = f"DataFrame {len(objects) + 1}"
            objects[name] = part.value
            return name
        value = part.value.tolist() if hasattr(part.value, "tolist") else part.value
        if isinstance(value, Mapping):
            return {str(k): convert(part.child(str(k), v), depth + 1) for k, v in value.items()}
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, Sequence) and not isinstance(value, bytes):
            return [convert(Node(item, part.source, part.key), depth + 1) for item in value]
        if isinstance(value, PurePath):
            return str(value)
        raise part.error(f"expected a number, text, list or mapping, not {brief(value)}.")

    return convert(node, 0)


def _explain(error: yaml.YAMLError, text: str) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"it is not valid YAML: {str(error).splitlines()[0]}."
    line = text.split("\n")[mark.line]
    hint = ""
    if "\t" in line:
        hint = " Use spaces, not tabs."
    elif re.search(r"\w\[|: .*: ", line):
        hint = " Put quotes around a value that has a colon or brackets, such as 'x[0]'."
    return f"line {mark.line + 1}: {getattr(error, 'problem', '')}.{hint}"


def read_yaml(path: Path) -> dict[str, Any]:
    place = Node(None, str(path))
    if path.stat().st_size > limits.FILE_BYTES:
        raise place.error(f"a setting file may have up to {limits.FILE_BYTES:,} bytes.")
    with place.blamed():
        text, encoding = decode(path.read_bytes())
    if encoding == GUESSED_ENCODING:
        logging.getLogger("ghlsim").warning(f"{path} is not UTF-8, and was read as {encoding}.")
    text = re.sub(r"[ \t]+$", "", text.replace("\u00a0", " "), flags=re.MULTILINE)
    try:
        content = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise place.error(_explain(error, text)) from None
    except (RecursionError, ValueError):
        raise place.error("it is not valid YAML.") from None
    if not isinstance(content, dict):
        raise place.error("expected 'key: value' lines. `ghlsim list` shows settings to copy.")
    return as_plain_data(Node(content, str(path)))
