"""A setting's `tests` and `test_options`, and the user's own functions that it names."""

import json
import logging
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ghlsim.errors import GhlsimError, number_between, unknown
from ghlsim.gof.calibration.bootstrap import Bootstrap
from ghlsim.gof.calibration.signs import Signs, objection_to_clusters
from ghlsim.gof.calibration.zero_models import NOT_FOR_ZERO_MODELS, takes_zero_models
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.methods import TESTS, YIELDING_NAMES, find_test
from ghlsim.gof.methods.dependence import Dependence
from ghlsim.gof.options import MAX_DRAWS, USUAL_DRAWS
from ghlsim.study.model.calibrated import Calibrated, by_signs, plain
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import constant, evaluated, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.settings import NamedTest
from ghlsim.study.plugins.fingerprints import digest_of_files
from ghlsim.study.plugins.importer import file_of_module
from ghlsim.study.plugins.user_code import UserFunction, find_function, from_callable, is_reference
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.spec.presentation_keys import parse_label
from ghlsim.support.text import as_plain_text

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


def find_generator(node: Node, code: UserCode) -> UserFunction:
    if isinstance(node.value, dict):
        node = node.fields(allowed=("function", "depends_on"), required=("function",))["function"]
    return code.find(node)


def parse_generator(node: Node, code: UserCode) -> tuple[UserFunction, str | None]:
    """Find a generator, and digest any files that it is declared to depend on."""
    function = find_generator(node, code)
    if not isinstance(node.value, dict) or "depends_on" not in node.value:
        return function, None
    return function, _dependencies(node.entries()["depends_on"], function, code)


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


def _built_in(name: str, entry: Node, other_keys: Collection[str] = ()) -> tuple[GofTest, int]:
    """Build a test from its options, and return it with the draws of its bootstrap."""
    test_class = find_test(name)
    defaults = {option.name: option.default for option in fields(test_class)}
    given = entry.fields([*defaults, "bootstrap", *other_keys])
    draws = whole(given["bootstrap"], {}, 0, MAX_DRAWS) if "bootstrap" in given else 0
    options = {}
    for key, node in given.items():
        if key in defaults:
            is_a_word = isinstance(defaults[key], str)
            options[key] = node.value if is_a_word else constant(node, {})
    with entry.blamed():
        return test_class(**options), draws


def built_in_test(name: str, entry: Node) -> BatchTest:
    test, draws = _built_in(name, entry, other_keys=["clusters", "robust", "test", "label"])
    given = entry.entries()
    clusters = given["clusters"].text() if "clusters" in given else None
    is_robust = "robust" in given and given["robust"].flag()
    if clusters is None and isinstance(test, Dependence):
        raise GhlsimError(
            f"{name} needs clusters, as in test_options: {{{name}: {{clusters: litter}}}}."
        )
    if clusters is not None or is_robust:
        objection = objection_to_clusters(type(test))
        if objection:
            raise entry.error(objection)
        return Calibrated(test, Signs(draws or USUAL_DRAWS), clusters)
    if draws:
        return Calibrated(test, Bootstrap(draws))
    return test


def cluster_names(tests: Iterable[NamedTest]) -> list[str]:
    """List the covariates that give these tests their clusters."""
    clustered = [named.test for named in tests if isinstance(named.test, Calibrated)]
    return list(dict.fromkeys(test.clusters for test in clustered if test.clusters is not None))


def parse_case_options(node: Node | None) -> dict[str, tuple[GofTest, int]]:
    """Build those of an application's tests that are given options."""
    if node is None:
        return {}
    return {name: _built_in(name, entry) for name, entry in node.fields(TESTS).items()}


def function_name(reference: str) -> str:
    return re.split(r"[:.]", reference)[-1]


def _label_of(entry: Node) -> str | None:
    node = entry.entries().get("label")
    return None if node is None else parse_label(node)


def _named_test(name: str, base: Node, entry: Node, code: UserCode) -> NamedTest:
    """Build the test that `base` names, with the options in `entry`."""
    label = _label_of(entry)
    if is_reference(base.text()):
        return NamedTest(name, parse_users_test(base, entry, code), base.text(), label)
    return NamedTest(name, built_in_test(base.choice("test", TESTS), entry), base.text(), label)


def _variant(name: str, base: Node, entry: Node, code: UserCode) -> NamedTest:
    is_ours = name in TESTS and name not in YIELDING_NAMES
    if is_ours or not re.fullmatch(r"[\w-]{1,60}", name):
        raise entry.error(
            "a variant needs a name of its own, of letters, digits and _, such as ghl_boot."
        )
    return replace(_named_test(name, base, entry, code), is_variant=True)


def with_tests_listed(
    definition: dict[str, Any], overrides: dict[str, Node]
) -> tuple[dict[str, Any], dict[str, Node]]:
    """Rewrite `tests: {name: test}`, wherever it stands, as a list of the names of variants."""
    variants: dict[str, Any] = {}

    def listed(keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(keys.get("tests"), dict):
            return keys
        for name, test in keys["tests"].items():
            if variants.setdefault(name, test) != test:
                raise GhlsimError(f"two tests have the name '{name}'. Rename one.")
        return keys | {"tests": list(keys["tests"])}

    definition = listed(definition)
    if isinstance(definition.get("scenarios"), dict):
        scenarios = {name: listed(keys) for name, keys in definition["scenarios"].items()}
        definition = definition | {"scenarios": scenarios}
    if "tests" in overrides and isinstance(overrides["tests"].value, dict):
        variants |= overrides["tests"].value
        names = list(overrides["tests"].value)
        overrides = overrides | {"tests": replace(overrides["tests"], value=names)}

    options = Node(definition.get("test_options", {}), key="test_options").entries()
    rewritten = {name: node.value for name, node in options.items()}
    for name, test in variants.items():
        if test != name:
            own = options[name].entries() if name in options else {}
            rewritten[name] = {key: node.value for key, node in own.items()} | {"test": test}
    if rewritten:
        definition = definition | {"test_options": rewritten}
    return definition, overrides


def parse_test_options(
    node: Node | None, references: Collection[str], code: UserCode
) -> dict[str, NamedTest]:
    """Build the tests under `test_options`, by what a list of tests calls each.

    `references` are the users' tests in any such list. Their options may go by the function's name.
    """
    if node is None:
        return {}
    by_function_name = {function_name(reference): reference for reference in references}
    tests = {}
    for key, entry in node.entries().items():
        base = entry.entries().get("test")
        if base is not None and base.value != key:
            tests[key] = _variant(key, base, entry, code)
            continue
        is_taken_by_user = key in YIELDING_NAMES and key in by_function_name
        if is_reference(key) or (key in TESTS and not is_taken_by_user):
            listed_as = key
        elif key in by_function_name:
            listed_as = by_function_name[key]
        else:
            raise entry.error(
                f"{unknown('test', key, [*TESTS, *by_function_name])} A variant says what it is a "
                "variant of, as in {test: ghl}."
            )
        if listed_as in tests:
            raise entry.error(f"{listed_as} has options twice. Keep one entry.")
        base = replace(entry, value=listed_as)
        tests[listed_as] = _named_test(function_name(listed_as), base, entry, code)
    return tests


def parse_tests(
    node: Node, with_options: dict[str, NamedTest], labels: dict[str, str], code: UserCode
) -> dict[str, NamedTest]:
    """Read a list of tests, and return them by their names in the stored tables."""
    plain_names = [*TESTS, *(key for key in with_options if not is_reference(key))]
    tests: dict[str, NamedTest] = {}
    for item in node.items():
        if isinstance(item.value, dict):
            raise item.error(
                "name your own test as file.py:function, with no space after ':'. Options go under "
                "test_options."
            )
        text = item.text()
        if not is_reference(text):
            item.choice("test", plain_names)
        if text in with_options:
            named = with_options[text]
        else:
            named = _named_test(function_name(text), base=item, entry=Node({}), code=code)
        if named.name in tests:
            raise item.error(
                f"the test '{named.name}' is listed twice. Remove one, or give them names, as in "
                "tests: {first: ..., second: ...}."
            )
        tests[named.name] = replace(named, label=labels.get(named.name, named.label))
    return tests


def merge_tests(node: Node, known: dict[str, NamedTest], tests: dict[str, NamedTest]) -> None:
    """Add one scenario's tests to those of its setting, which readers must tell apart."""
    for name, named in tests.items():
        if known.setdefault(name, named).base != named.base:
            raise node.error(f"two tests have the name '{name}'. Rename yours.")
        if any(other.shown == named.shown for key, other in known.items() if key != name):
            raise node.error(
                f"two tests have the label '{as_plain_text(named.shown)}'. Change one."
            )


def _check_takes_zero_model(node: Node, name: str, test: BatchTest) -> None:
    if by_signs(test):
        raise node.error(
            f"a fit with 'zeros' takes no clusters or robust. Leave {name} out of tests."
        )
    if isinstance(test, UserTest) and test.bootstrap:
        raise node.error(f"only a GLM can calibrate your own test. Remove the bootstrap of {name}.")
    if not takes_zero_models(plain(test)):
        raise node.error(f"leave {name} out of tests: {NOT_FOR_ZERO_MODELS}")


def check_cell_tests(node: Node, cell: Cell) -> None:
    """Refuse tests that cannot work with the cell's groups, which `node` gives, or its rows."""
    scenario = cell.scenario
    rows = scenario.validation_rows or scenario.n
    for name, test in cell.tests.items():
        if test.fewest_groups > 1 and max(cell.groups) > rows:
            raise node.error(f"{max(cell.groups)} groups need more than n = {rows} rows.")
        if min(cell.groups) < test.fewest_groups:
            raise node.error(f"{name} needs {test.fewest_groups} groups or more.")
        if scenario.fit.estimation.zeros:
            _check_takes_zero_model(scenario.fit.node, name, test)
        if scenario.tests_predictions and not test.takes_predictions:
            raise scenario.fit.node.error(
                f"leave {name} out of tests: it needs the covariates, and cannot test predictions."
            )
