"""How a setting names a user's generator or test, with its keyword arguments and our options."""

import json
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ghlsim.errors import number_between
from ghlsim.gof.options import MAX_DRAWS
from ghlsim.study.model.expressions import evaluated, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.finding import find_function, from_callable
from ghlsim.study.plugins.fingerprints import digest_of_files
from ghlsim.study.plugins.importer import file_of_module
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest

_OUR_KEYS = ("bootstrap", "timeout", "depends_on")
_MOST_FILES = 5000  # that a function may depend on
_LONGEST_TIMEOUT = 1e6  # seconds
log = logging.getLogger("ghlsim")


@dataclass
class UserCode:
    """The user's functions that a setting names. Each is found once."""

    folders: Sequence[Path]
    objects: dict[str, Any]  # callables, by the references that stand for them
    functions: dict[str, UserFunction] = field(default_factory=dict)  # by their references
    is_stored: bool = False  # whether they come from a run's folder, with no files beside them

    def find(self, node: Node) -> UserFunction:
        reference = node.text()
        with node.blamed():
            if reference in self.functions:
                return self.functions[reference]
            if reference in self.objects:
                self.functions[reference] = from_callable(self.objects[reference])
            else:
                self.functions[reference] = find_function(reference, self.folders)
        return self.functions[reference]


def _files_of(item: Node, folders: Sequence[Path]) -> list[Path]:
    """Find a file, or the files in a folder or a package."""
    name = item.text()
    candidates = [folder / Path(name).expanduser() for folder in folders]
    place = next((path for path in candidates if path.exists()), None) or file_of_module(name)
    if not name or place is None:
        raise item.error(
            f"there is no file, folder or package '{name}' beside the setting or the function, or "
            "in the working directory. Check its path."
        )
    if place.is_file():
        return [place]
    files = []
    for path in place.rglob("*"):
        parts = path.relative_to(place).parts
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts):
            files.append(path)
        if len(files) > _MOST_FILES:
            raise item.error(f"{name} has over {_MOST_FILES:,} files. List those that matter.")
    return sorted(files)


def _dependencies(node: Node, function: UserFunction, code: UserCode) -> str:
    """Digest the files that a function is declared to depend on."""
    if code.is_stored or node.value == []:
        return ""
    folders = list(code.folders)
    if function.home is not None:
        folders.append(function.home)
    return digest_of_files(path for item in node.items() for path in _files_of(item, folders))


def parse_generator(node: Node, code: UserCode) -> tuple[UserFunction, str | None]:
    """Find a generator, and digest any files that it is declared to depend on."""
    if not isinstance(node.value, dict):
        return code.find(node), None
    keys = node.fields(allowed=("function", "depends_on"), required=("function",))
    function = code.find(keys["function"])
    if "depends_on" not in keys:
        return function, None
    return function, _dependencies(keys["depends_on"], function, code)


def _timeout(node: Node, function: UserFunction) -> float:
    if function.unpicklable and not hasattr(os, "fork"):
        raise node.error(
            f"a timeout needs a copy of {function.name}. Have it open its connections and files "
            "when it is called, or remove the timeout."
        )
    return evaluated(node, {}).checked(number_between, 0, _LONGEST_TIMEOUT)


def _require_signature(function: UserFunction, options: dict[str, Any], place: Node) -> None:
    signature = function.signature()
    if signature is None:
        return
    try:
        signature.bind("the replicate", **options)
    except TypeError as error:
        raise place.error(
            f"{function.name}{signature} cannot be called with a replicate and its options in "
            f"test_options: {error}. Our own options are {', '.join(_OUR_KEYS)} and label."
        ) from None


def parse_users_test(reference: Node, entry: Node, code: UserCode) -> UserTest:
    """Find a user's function. An option that it takes is its own, even if we have one so named."""
    function = code.find(reference)
    given = {key: node for key, node in entry.entries().items() if key not in ("test", "label")}
    with reference.blamed():
        ours = {key: given[key] for key in _OUR_KEYS if key in given and not function.takes(key)}
        options = {key: node.value for key, node in given.items() if key not in ours}
        _require_signature(function, options, place=entry if entry.key else reference)
    signature = function.signature()
    for key in _OUR_KEYS:
        if key in options and signature is not None and key not in signature.parameters:
            log.warning(f"{function.name} takes any keyword, so it gets {key}, which we ignore.")

    depends_on = None
    if "depends_on" in ours:
        depends_on = _dependencies(ours["depends_on"], function, code)
    return UserTest(
        function,
        options=json.dumps(options, sort_keys=True),
        bootstrap=whole(ours["bootstrap"], {}, 0, MAX_DRAWS) if "bootstrap" in ours else 0,
        timeout=_timeout(ours["timeout"], function) if "timeout" in ours else None,
        depends_on=depends_on,
    )
